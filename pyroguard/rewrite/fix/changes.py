"""This module turns a repair into edits of the user's text. A new check then decides whether they help."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import libcst as cst
from typing_extensions import assert_never

from pyroguard.findings import HOLE, Label, Repair, Span
from pyroguard.rewrite.draft import Edit, Refusal
from pyroguard.rewrite.fix.document import Document
from pyroguard.rewrite.fix.imports import constraints_at
from pyroguard.rewrite.tree import Tree, argument, descendants, last_name

_STRINGS = (cst.SimpleString, cst.FormattedStringText)
_PLACEHOLDER = re.compile(r"(\{[^{}]*\}|%[-+0#.\d]*[a-z])")


@dataclass(frozen=True, slots=True)
class Change:
    document: Document
    edits: tuple[Edit, ...]
    summary: Label


def change_for(repair: Repair, document: Document, others: Sequence[Document]) -> Change:
    """Turn a repair in `document` into a change. `others` may hold a helper's argument. Raises `Refusal`."""
    node = _expression_at(document.tree, repair.span)
    match repair.kind:
        case "rename":
            return _rename(repair, _call(node), document, others)
        case "constrain":
            return _constrain(repair, _call(node), document)
        case "to-event":
            return _to_event(repair, node, document)
        case "replace":
            return Change(document, _replaced(node, repair.value, document), Label(repair.span, repair.subject))
        case "keyword":
            edit = _with_keyword(_call(node), repair.value, document)
            return Change(document, (edit,), Label(repair.span, repair.subject))
        case _:
            assert_never(repair.kind)


def _replaced(node: cst.BaseExpression, code: str, document: Document) -> tuple[Edit, ...]:
    span = document.tree.source.span(node)
    before, hole, after = code.partition(HOLE)
    if not hole:
        return (document.replacing(span, code),)
    is_argument = before.endswith("(") and after.startswith((")", ","))
    if not is_argument and not isinstance(node, cst.Call | cst.Name | cst.Attribute | cst.Subscript):
        before, after = f"{before}(", f"){after}"
    return document.before(span, before), document.after(span, after)


def _with_keyword(call: cst.Call, code: str, document: Document) -> Edit:
    """Set a keyword argument, written as `name=value`, or add it after the last argument."""
    source = document.tree.source
    name, _, value = code.partition("=")
    whole = source.span(call)
    if (old := argument(call, None, name)) is not None:
        return document.replacing(source.span(old), value)
    if any(given.star == "**" for given in call.args):
        raise Refusal("it may be given that argument already")
    if not call.args:
        return document.before(replace(whole, line=whole.end_line, column=whole.end_column - 1), code)
    last = call.args[-1]
    span = source.span(last.value.rpar[-1] if last.value.rpar else last.value)
    start = source.span(last.keyword or (last.value.lpar[0] if last.value.lpar else last.value))
    if isinstance(last.comma, cst.Comma) and span.end_line < whole.end_line and _ends_on_own_line(call):
        return document.line_above(whole.end_line, f"{code},", like=start)
    return document.after(span, f", {code}")


def _expression_at(tree: Tree, span: Span) -> cst.BaseExpression:
    for node in tree.nodes:
        if isinstance(node, cst.BaseExpression) and _span(tree, node) == span:
            return node
    raise Refusal("no expression is there")


def _span(tree: Tree, node: cst.CSTNode) -> Span | None:
    try:
        return tree.source.span(node)
    except LookupError:
        return None


def _call(node: cst.BaseExpression) -> cst.Call:
    if not isinstance(node, cst.Call):
        raise Refusal("it is not a call")
    return node


def _to_event(repair: Repair, node: cst.BaseExpression, document: Document) -> Change:
    count, span = int(repair.value), repair.span
    match node:
        case cst.Call(cst.Attribute(attr=cst.Name("to_event")), [cst.Arg(cst.Integer() as old)]):
            count += old.evaluated_value
            edits = [document.replacing(document.tree.source.span(old), str(count))]
        case cst.Call() | cst.Name() | cst.Attribute() | cst.Subscript():
            edits = [document.after(span, f".to_event({count})")]
        case _:
            edits = [document.before(span, "("), document.after(span, f").to_event({count})")]
    return Change(document, tuple(edits), Label(span, f"added `.to_event({repair.value})` to `{repair.subject}`"))


def _constrain(repair: Repair, call: cst.Call, document: Document) -> Change:
    if not call.args or any(given.star for given in call.args) or argument(call, 2, "constraint") is not None:
        raise Refusal("it may have a constraint already")
    name = argument(call, 0, "name")
    if last_name(call.func) != "PyroParam" and not (name and any(isinstance(n, _STRINGS) for n in descendants(name))):
        raise Refusal("callers elsewhere may declare other parameters through it")
    module, edits = constraints_at(call, document)
    code = f"constraint={module}.{repair.value}"
    edits.append(_with_keyword(call, code, document))
    return Change(document, tuple(edits), Label(repair.span, f"added `{code}` to `{repair.subject}`"))


def _ends_on_own_line(call: cst.Call) -> bool:
    """Tell whether the last argument starts a line, as it does when a formatter has wrapped the call."""
    comma = call.args[-2].comma if len(call.args) > 1 else None
    gap = comma.whitespace_after if isinstance(comma, cst.Comma) else call.whitespace_before_args
    return isinstance(gap, cst.ParenthesizedWhitespace)


def _rename(repair: Repair, call: cst.Call, document: Document, others: Sequence[Document]) -> Change:
    name = argument(call, 0, "name")
    found = [(document, *fit) for node in (descendants(name) if name else ()) for fit in _fits(node, repair)]
    if not found:
        # The name comes from a variable or an argument. Any other string that contains it would have to change too.
        strings = [(one, node) for one in (document, *others) for node in one.tree.nodes if isinstance(node, _STRINGS)]
        found = [(one, *fit) for one, node in strings for fit in _fits(node, repair)]
        if found and sum(found[0][2] in node.value for one, node in strings if not _is_prose(one.tree, node)) > 1:
            raise Refusal("the name is spelt in several places")
    if len(found) != 1:
        raise Refusal("no one string spells the name")
    ((document, node, old, new, code),) = found
    span = document.tree.source.span(node)
    return Change(document, (document.replacing(span, code),), Label(span, f"renamed `{old}` to `{new}`"))


def _is_prose(tree: Tree, node: cst.CSTNode) -> bool:
    return isinstance(tree.parents[node], cst.Expr)


def _fits(node: cst.CSTNode, repair: Repair) -> Iterator[tuple[cst.CSTNode, str, str, str]]:
    """Yield each stretch of a string that can fix the name, as the node, the old text, the new text and the code."""
    if not isinstance(node, _STRINGS) or "\n" in node.value:
        return
    inside = node.raw_value if isinstance(node, cst.SimpleString) else node.value
    opening, closing = (node.prefix + node.quote, node.quote) if isinstance(node, cst.SimpleString) else ("", "")
    parts = _PLACEHOLDER.split(inside)
    written, wanted = repair.subject, repair.value
    for at in range(0, len(parts), 2):
        for found in re.finditer(re.escape(parts[at]), written) if parts[at] else ():
            before, after = written[: found.start()], written[found.end() :]
            new = wanted[len(before) : len(wanted) - len(after)]
            is_word = not before[-1:].isalpha() or not parts[at][0].isalpha()
            is_word &= not after[:1].isalpha() or not parts[at][-1].isalpha()
            if is_word and before + new + after == wanted and new.isprintable() and not set(new) & {HOLE, *"\\'\"{}%"}:
                code = "".join((*parts[:at], new, *parts[at + 1 :]))
                yield node, parts[at], new, node.value[: len(opening)] + code + closing
