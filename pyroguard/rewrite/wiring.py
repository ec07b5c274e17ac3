"""This module decides where `couple` goes, and checks that it covers every use of a guide that receives."""

from __future__ import annotations

from dataclasses import dataclass, field

import libcst as cst

from pyroguard.findings import Place
from pyroguard.frontend.syntax.scopes import parameters
from pyroguard.library.pyro.infer.coupling import CoupledGuide
from pyroguard.library.pyro.infer.sides import model_of
from pyroguard.pairs.call_sites import CallSite
from pyroguard.report.common import location
from pyroguard.rewrite.draft import Edit, Refusal, Text
from pyroguard.rewrite.tree import FunctionNode, Tree, argument, descendants, last_name, unused
from pyroguard.rewrite.watch import Watch
from pyroguard.values.model import Native, Value

_UNFIT_ENGINES = {
    "CSIS": "CSIS calls the guide with other arguments than the model",
    "SMCFilter": "SMCFilter runs the pair's methods one by one",
    "vi_eig": "`vi_eig` builds its own model",
}
_PREDICTORS = ("Predictive", "WeighedPredictive")
_WRAPPERS = ("partial", "block", "condition", "config_enumerate", "do", "mask", "reparam", "scale", "scope", "seed")
_CARRIERS = cst.Element | cst.DictElement | cst.Tuple | cst.List | cst.Dict | cst.IfExp | cst.Subscript


@dataclass(slots=True)
class Wiring:
    edits: list[Edit] = field(default_factory=list)
    guides: set[cst.CSTNode] = field(default_factory=set)  # the expressions that are coupled, or need not be
    rebound: set[cst.CSTNode] = field(default_factory=set)  # the functions whose names now mean the coupled guide


def wire(text: Text, tree: Tree, watch: Watch, call_sites: list[CallSite]) -> Wiring:
    wiring, spelling = Wiring(), set()
    taken = {node.value for node in tree.nodes if isinstance(node, cst.Name)}
    by_engine: dict[object, list[CallSite]] = {}
    for call_site in call_sites:
        by_engine.setdefault(call_site.call.engine.place or call_site.guide, []).append(call_site)
    for group in by_engine.values():
        engine = group[0].call.engine
        if all(one.guide is None or _is_autoguide(watch, one) for one in group):
            continue
        if engine.place is None:
            _rebind(text, tree, group, wiring)
            continue
        model, guide = _arguments(tree, engine.place, engine.name)
        wiring.guides.add(guide)
        if any(one.guide is None for one in group):
            raise Refusal(f"the engine at {_where(engine.place)} doesn't always have a guide")
        if not engine.answers and not all(_is_coupled(one.call.engine.guide) for one in group):
            wiring.edits += _couple(text, tree, model, guide, taken)
            spelling.add((tree.source.text_of(model), tree.source.text_of(guide)))
    for call in tree.nodes:
        if isinstance(call, cst.Call) and last_name(call.func) in (*_PREDICTORS, "couple"):
            model_at, guide_at = (
                argument(call, 0, "model"),
                argument(call, 1 if last_name(call.func) == "couple" else 2, "guide"),
            )
            if model_at is None or guide_at is None or guide_at in wiring.guides:
                continue
            if last_name(call.func) == "couple":
                wiring.guides.add(guide_at)
            elif (tree.source.text_of(model_at), tree.source.text_of(guide_at)) in spelling:
                wiring.guides.add(guide_at)
                wiring.edits += _couple(text, tree, model_at, guide_at, taken)
    return wiring


def _where(place: Place) -> str:
    return location(place.span(), column=False)


def _is_autoguide(watch: Watch, call_site: CallSite) -> bool:
    """Tell whether the guide is an AutoGuide, which has no tests that the user wrote."""
    guide, ev = call_site.call.engine.guide, watch.module_run.ev
    ev.heap.become(call_site.heap)
    is_users = call_site.guide is not None and isinstance(call_site.guide.place.node, FunctionNode)
    return guide is not None and not is_users and model_of(ev, guide) is not None


def _is_coupled(guide: Value | None) -> bool:
    while isinstance(guide, Native) and not isinstance(guide, CoupledGuide):
        guide = guide.wrapped()
    return isinstance(guide, CoupledGuide)


def _arguments(tree: Tree, place: Place, engine: str) -> tuple[cst.BaseExpression, cst.BaseExpression]:
    if engine in _UNFIT_ENGINES:
        raise Refusal(_UNFIT_ENGINES[engine])
    if place.node not in tree:
        raise Refusal(f"its engine is built in another file, at {_where(place)}")
    if isinstance(place.node, cst.Call):
        model, guide = (
            argument(place.node, 0, "model"),
            argument(place.node, 2 if engine in _PREDICTORS else 1, "guide", "propose"),
        )
        if model is not None and guide is not None:
            return model, guide
    raise Refusal(f"the call at {_where(place)} doesn't show which arguments are the model and the guide")


def _couple(
    text: Text, tree: Tree, model: cst.BaseExpression, guide: cst.BaseExpression, taken: set[str]
) -> list[Edit]:
    """Wrap the guide in `couple`. A model built inside the call gets a name, since both must share one model."""
    span, edits = tree.source.span(model), []
    name = text.at(span)
    if (
        any(isinstance(node, cst.Call | cst.Lambda | cst.NamedExpr) for node in descendants(model))
        or span.line != span.end_line
    ):
        line = tree.enclosing(model, cst.SimpleStatementLine)
        if line is None or len(line.body) > 1 or not tree.always_runs(model, line):
            raise Refusal(
                f"the model is built inside the call at {location(span, column=False)}; assign it to a name first"
            )
        first, built, name = tree.source.span(line).line, name, unused("coupled_model", taken)
        if span.line != span.end_line and not isinstance(model, cst.Call):
            built = f"({built})"
        edits = [text.above(first, [f"{text.indent(first)}{name} = {built}"]), text.replacing(span, name)]
    return [*edits, *text.around(tree.source.span(guide), f"pyroguard.couple({name}, ", ")")]


def _rebind(text: Text, tree: Tree, group: list[CallSite], wiring: Wiring) -> None:
    """Rebind the guide's name to the coupled guide, for a pair that has no visible engine call."""
    model, guide, engine = group[0].model, group[0].guide, group[0].call.engine
    assert guide is not None
    nodes = [node for node in (model.place.node, guide.place.node) if isinstance(node, cst.FunctionDef)]
    is_done = any(
        isinstance(node, cst.Call)
        and last_name(node.func) == "couple"
        and last_name(argument(node, 1, "guide")) == guide.name
        for node in tree.nodes
    )
    if engine.passes_old_state or is_done:
        wiring.rebound.update(nodes[1:])
        return
    if len(nodes) < 2 or not all(isinstance(tree.parents.get(node), cst.Module) for node in nodes):
        raise Refusal(
            f"no engine call shows where to couple `{guide.name}`, and the pair is not two of this file's own functions"
        )
    if len({call_site.model for call_site in group}) > 1:
        raise Refusal(f"`{guide.name}` serves several models, and no engine call shows which to couple it to")
    if any(isinstance(node, cst.Name) and node.value == guide.name for node in descendants(nodes[1].body)):
        raise Refusal(f"`{guide.name}` refers to itself, and no engine call shows where to couple it")
    line = max(map(tree.last_line, nodes)) + 1
    wiring.edits.append(text.above(line, ["", "", f"{guide.name} = pyroguard.couple({model.name}, {guide.name})"]))
    wiring.rebound.add(nodes[1])


class Uses:
    """This analysis follows names to find every place that can run a piece of a guide."""

    def __init__(self, tree: Tree, watch: Watch, wiring: Wiring) -> None:
        self._tree, self._watch, self._wiring = tree, watch, wiring
        self._references: dict[str | None, list[cst.CSTNode]] = {}
        self._definitions: dict[str | None, cst.FunctionDef] = {}
        for node in tree.nodes:
            if isinstance(node, cst.Name | cst.Attribute) and tree.is_read(node):
                self._references.setdefault(last_name(node), []).append(node)
            elif isinstance(node, cst.FunctionDef):
                owner = tree.class_of(node) if node.name.value == "__init__" else None
                self._definitions[(owner or node).name.value] = node
        self._seen: set[tuple[str | None, bool]] = set()

    def uncoupled(self, node: cst.CSTNode) -> cst.CSTNode | None:
        """Return a use through which the node may run uncoupled, with no model to ask, or None."""
        self._seen = set()
        function = self._tree.function_of(node)
        return node if function is None else self._function(function)

    def names_leading_to(self, node: cst.CSTNode) -> set[str]:
        """Return the names through which another file can run the node, which every use in this file couples."""
        self.uncoupled(node)
        return {name for name, _ in self._seen if name is not None}

    def _function(self, function: FunctionNode, makes: bool = False) -> cst.CSTNode | None:
        if function in self._wiring.rebound:
            return None
        if isinstance(function, cst.Lambda):
            return self._flow(function)
        owner = self._tree.class_of(function)
        if owner is not None and function.name.value in ("forward", "__call__"):
            return self._name(owner.name.value, makes=True)
        return self._name(function.name.value, makes)

    def _name(self, name: str | None, makes: bool = False) -> cst.CSTNode | None:
        """Find an uncoupled use of the name. With `makes`, the name is a factory that returns the guide."""
        if (name, makes) in self._seen:
            return None
        self._seen.add((name, makes))
        for node in self._references.get(name, ()):
            parent = self._tree.parents[node]
            if makes and isinstance(parent, cst.Arg) and isinstance(child := self._tree.parents[parent], cst.ClassDef):
                found = self._name(child.name.value, makes)
            else:
                found = self._flow(parent if makes and isinstance(parent, cst.Call) else node)
            if found is not None:
                return found
        return None

    def _flow(self, node: cst.CSTNode) -> cst.CSTNode | None:
        tree = self._tree
        if not self._wiring.guides.isdisjoint((node, *tree.ancestors(node))):
            return None
        function, parent = tree.function_of(node), tree.parents[node]
        if function is not None and self._watch.functions.get(function) == {"guide"}:
            return self._function(function)
        match parent:
            case cst.Assign(targets=[cst.AssignTarget(target=target)]) | cst.AnnAssign(target=target):
                return self._name(last_name(target)) if last_name(target) else node
            case cst.Attribute(attr=cst.Name(value=member)):
                return node if member in ("forward", "__call__") else None
            case cst.Return() if function is not None:
                return self._function(function, makes=True)
            case cst.Arg() if isinstance(call := tree.parents[parent], cst.Call):
                return self._passed(node, parent, call)
        return self._flow(parent) if isinstance(parent, _CARRIERS) else node

    def _passed(self, node: cst.CSTNode, given: cst.Arg, call: cst.Call) -> cst.CSTNode | None:
        callee = last_name(call.func)
        if callee not in self._definitions:
            return None if callee == "super" else self._flow(call) if callee in _WRAPPERS else node
        definition = self._definitions[callee]
        names = [one.name.value for one in parameters(definition)][self._tree.class_of(definition) is not None :]
        name = next((name for at, name in enumerate(names) if argument(call, at, name) is given.value), None)
        return node if name is None else self._name(name)
