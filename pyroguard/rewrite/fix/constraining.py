"""This module mends a free parameter that is passed where only some values are allowed.

A constraint is the mend unless the parameter is meant as a logarithm or as logits. Then it must stay free, and its use
changes instead.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import libcst as cst

from pyroguard.findings import HOLE, Label, Repair, Span
from pyroguard.rewrite.draft import Refusal
from pyroguard.rewrite.fix.changes import Change, replaced, with_keyword
from pyroguard.rewrite.fix.document import Document, StringNode
from pyroguard.rewrite.fix.imports import constraints_at
from pyroguard.rewrite.tree import Tree, argument, descendants, last_name

_FROM_THE_REAL_LINE = frozenset({"exp", "softplus", "sigmoid", "expit", "softmax", "log_softmax"})
_WORDS_FOR_FREE = frozenset(
    {"log", "ln", "logit", "logits", "logvar", "logstd", "logsigma", "logscale", "unconstrained"}
)
_READING_METHODS = frozenset(
    {"item", "detach", "tolist", "numpy", "cpu", "clone", "shape", "size", "mean", "sum", "min", "max", "log", "sqrt"}
    | {"pow", "abs", "argmax", "squeeze", "unsqueeze", "expand", "reshape", "view", "flatten", "round", "to"}
)
_READING_NODES = (
    *(cst.BinaryOperation, cst.UnaryOperation, cst.Comparison, cst.ComparisonTarget, cst.FormattedStringExpression),
    *(cst.Return, cst.Expr, cst.DictElement),
)
_LOCATIONS = ("Normal", "LogNormal", "Cauchy", "Laplace", "Gumbel", "Logistic", "MultivariateNormal", "Delta")
_TAKE_PROBS_FIRST = ("Bernoulli", "Categorical", "OneHotCategorical", "Geometric", "ContinuousBernoulli")
_TAKE_PROBS_SECOND = ("Binomial", "Multinomial", "NegativeBinomial")

Use = tuple[Document, cst.BaseExpression]


def constrain(repair: Repair, document: Document, distribution: Span, project: Sequence[Document]) -> Change:
    call = document.call_at(repair.span)
    if not call.args or any(given.star for given in call.args) or argument(call, 2, "constraint") is not None:
        raise Refusal("it may have a constraint already")
    name = argument(call, 0, "name")
    is_spelt = name is not None and any(isinstance(node, StringNode) for node in descendants(name))
    if last_name(call.func) != "PyroParam" and not is_spelt:
        raise Refusal("callers elsewhere may declare other parameters through it")
    calls = {(document, call), *_other_calls(repair.subject, project)}
    uses = [(one, use) for one, node in calls for use in _uses(one, node)]
    words = {word for name in (repair.subject, *(last_name(use) or "" for _, use in uses)) for word in _words(name)}
    applied = {_applied_function(one.tree, use) for one, use in uses} & _FROM_THE_REAL_LINE
    if applied or words & _WORDS_FOR_FREE:
        is_variance = not words.isdisjoint(("var", "logvar", "variance"))
        if "softplus" in applied or is_variance:
            raise Refusal("it is meant to be free, and there is no one way to map it")
        return _mapped_where_used(repair, distribution, uses)
    module, edits = constraints_at(call, document)
    code = f"constraint={module}.{repair.value}"
    is_safe = repair.safe and all(_suits_a_constraint(one.tree, use) for one, use in uses)
    is_safe &= not _is_shared(argument(call, 1, "init_tensor"), document)
    summary = Label(repair.span, f"added `{code}` to `{repair.subject}`")
    return Change.within(document, [*edits, with_keyword(call, code, document)], summary, is_safe)


def _is_shared(initial: cst.BaseExpression | None, document: Document) -> bool:
    """Tell whether other code reads the initial tensor. Training changes it only while the parameter is free."""
    tree = document.tree
    for name in document.names.get(last_name(initial) or "", ()):
        owner = tree.parents[name]
        use = owner if isinstance(owner, cst.Attribute) and owner.attr is name else name
        call = tree.enclosing(use, cst.Call)
        if _is_read(tree, use) and not (call is not None and last_name(call.func) == "param"):
            return True
    return False


def _mapped_where_used(repair: Repair, distribution: Span, uses: Sequence[Use]) -> Change:
    """Pass the parameter as `logits=`, or its exponential. It is unsafe, since the initial value changes meaning."""
    for document, use in uses:
        given, source = document.tree.parents[use], document.tree.source
        call = document.tree.parents[given]
        if not (isinstance(given, cst.Arg) and isinstance(call, cst.Call) and _covers(distribution, source.span(call))):
            continue
        family = last_name(call.func)
        position = 0 if family in _TAKE_PROBS_FIRST else 1 if family in _TAKE_PROBS_SECOND else None
        if argument(call, position, "probs") is use and (given.keyword or given is call.args[-1]):
            edits = replaced(given.keyword, "logits", document) if given.keyword else ()
            edits = edits or (document.before(source.span(use.lpar[0] if use.lpar else use), "logits="),)
            done = f"passed `{repair.subject}` as `logits=`"
        elif repair.value == "positive":
            edits, done = replaced(use, f"{HOLE}.exp()", document), f"added `.exp()` to `{repair.subject}`"
        else:
            continue
        return Change.within(document, edits, Label(source.span(use), done), safe=False)
    raise Refusal("it is meant to be free, and isn't passed straight to the distribution")


def _covers(outer: Span, inner: Span) -> bool:
    is_near = (outer.path, outer.cell) == (inner.path, inner.cell)
    return (
        is_near
        and outer.order <= inner.order
        and (inner.end_line, inner.end_column) <= (outer.end_line, outer.end_column)
    )


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+", name)]


def _other_calls(name: str, project: Sequence[Document]) -> Iterator[Use]:
    """Yield each `pyro.param(name)`, and each lookup of the name in the store."""
    for document in project:
        for node in document.literals.get(name, ()) if document.may_spell(name) else ():
            call = document.tree.enclosing(node, cst.Call)
            subscript = document.tree.enclosing(node, cst.Subscript)
            if subscript is not None and isinstance(document.tree.parents[node], cst.Index):
                yield document, subscript
            elif (
                call is not None
                and last_name(call.func) in ("param", "get_param")
                and argument(call, 0, "name") is node
            ):
                yield document, call


def _uses(document: Document, value: cst.BaseExpression) -> list[cst.BaseExpression]:
    """Return the expression or, if it is assigned to a variable or an attribute, the other appearances of that."""
    tree = document.tree
    match tree.parents[value]:
        case cst.Assign(targets=[cst.AssignTarget(cst.Name() as target)]) | cst.AnnAssign(cst.Name() as target):
            scope = tree.function_of(value)
            return [
                name
                for name in document.names[target.value]
                if (scope is None or scope in tree.ancestors(name)) and _is_read(tree, name)
            ]
        case cst.Assign(targets=[cst.AssignTarget(cst.Attribute(attr=field))]):
            owners = (tree.parents[name] for name in document.names[field.value])
            return [owner for owner in owners if isinstance(owner, cst.Attribute) and _is_read(tree, owner)]
    return [value]


def _is_read(tree: Tree, node: cst.BaseExpression) -> bool:
    match tree.parents[node]:
        case cst.Attribute(attr=label) | cst.Arg(keyword=label) | cst.Param(name=label) | cst.AnnAssign(target=label):
            return label is not node
    return not isinstance(tree.parents[node], cst.AssignTarget)


def _applied_function(tree: Tree, use: cst.CSTNode) -> str | None:
    """Return the first function or method that does more to the value than to hand it on."""
    parent = tree.parents[use]
    outer = tree.parents[parent]
    if isinstance(parent, cst.Arg) and isinstance(outer, cst.Call):
        return last_name(outer.func)
    if isinstance(parent, cst.Attribute) and parent.attr.value not in ("detach", "cpu", "numpy", "item", "data"):
        return parent.attr.value
    return _applied_function(tree, parent) if isinstance(parent, cst.Attribute | cst.Call | cst.Subscript) else None


def _suits_a_constraint(tree: Tree, use: cst.CSTNode) -> bool:
    """Tell whether the use only reads a value. A constrained parameter is computed, so it is no leaf tensor."""
    match parent := tree.parents[use]:
        case cst.Arg():
            call = tree.parents[parent]
            # A location that is the same parameter would be confined too.
            return isinstance(call, cst.Call) and not (
                last_name(call.func) in _LOCATIONS and argument(call, 0, "loc", "v") is use
            )
        case cst.Attribute(attr=cst.Name("data")) | cst.Subscript():
            return _suits_a_constraint(tree, parent)
        case cst.Attribute(attr=cst.Name(method)):
            return method in _READING_METHODS
        case cst.Element():
            return isinstance(tree.parents[tree.parents[parent]], cst.Return | cst.BinaryOperation)
    return isinstance(parent, _READING_NODES)
