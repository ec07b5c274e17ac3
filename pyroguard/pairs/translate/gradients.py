"""A second translation of a call site marks where gradients are cut, and notes where each jump is written.

No verdict reads it, and it is made only where a warning has something to confirm.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import libcst as cst

from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Latent, Param, Term, Within, subterms
from pyroguard.findings import Place
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax.scopes import Definition, statements_in
from pyroguard.library.torch.gradients import Autograd, Cut, cut_value, is_jump, may_read_sources
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.translate.stepping import translate
from pyroguard.values.merging import terms_in
from pyroguard.values.model import Closure, Data, Value, new_address


@record
class UnreadName:
    """A local variable is assigned these terms, and its function never mentions it again."""

    name: str
    terms: tuple[Term, ...]
    place: Place


class Retraced:
    def __init__(self, ev: Machine, call_site: CallSite) -> None:
        self.jumps: dict[Term, Place] = {}  # each with the innermost expression that gave it
        self.tested: set[Term] = set()  # the jumps that Python's own control flow reads
        self.unread: list[UnreadName] = []
        self._ev = ev
        self._seen: set[Term] = set()
        self._unread_names: dict[cst.CSTNode, dict[cst.CSTNode, str]] = {}
        self._last_address = new_address()
        autograd, hooks = ev.state(Autograd), (ev.on_value, ev.on_test)
        marked = autograd.marked = {}
        ev.on_value, ev.on_test = self._on_value, self._on_test
        try:
            self.steps = translate(ev, call_site, ev.limits)
        finally:
            autograd.marked, (ev.on_value, ev.on_test) = None, hooks
        self.cuts: list[Cut] = list(marked)

    def _on_test(self, node: cst.BaseExpression, holds: Term) -> None:
        self._note_jumps(node, holds)
        self.tested.update(filter(is_jump, subterms(holds)))

    def _on_value(self, node: cst.BaseExpression, value: Value) -> Value:
        ev = self._ev
        active = [function for function, _ in ev.context.activations]
        if isinstance(value, Data) and may_read_sources(value.term):
            self._note_jumps(node, value.term)
            if self._is_computed(value) and (mode := self._no_grad(active)) is not None:
                value = cut_value(ev, value, mode)
        if active and not ev.frame.scope.is_stub and (name := self._unread_in(active[-1]).get(node)) is not None:
            self.unread.append(UnreadName(name, tuple(terms_in(value)), ev.place_of(node)))
        self._last_address = new_address()
        return value

    def _is_computed(self, value: Data) -> bool:
        """Tell whether the expression has just made this tensor, and it is no latent or parameter itself."""
        term = value.term.args[0] if isinstance(value.term, Within) else value.term
        is_new = bool(value.cells) and all(cell.address > self._last_address for cell in value.cells)
        return is_new and not isinstance(term, (Latent, Param))

    def _no_grad(self, active: list[Closure]) -> Cut | None:
        """Return the `no_grad` that is in force, unless something that is open turns gradients on again."""
        autograd = self._ev.state(Autograd)
        modes = list(autograd.blocks)
        for function in active:
            if function in autograd.decorated:
                mode = autograd.decorated[function]
                modes += [mode] if mode is None or _is_decorator(mode.place, function) else []
        return None if not modes or None in modes else modes[-1]

    def _note_jumps(self, node: cst.CSTNode, term: Term) -> None:
        pending = [term]
        while pending:
            part = pending.pop()
            if part not in self._seen and may_read_sources(part):
                self._seen.add(part)
                pending += part.args
                if is_jump(part):
                    self.jumps[part] = self._ev.place_of(node)

    def _unread_in(self, function: Closure) -> dict[cst.CSTNode, str]:
        assert isinstance(function.definition, Definition)
        node = function.definition.node
        if node not in self._unread_names:
            self._unread_names[node] = _unread_assignments(node) if isinstance(node, cst.FunctionDef) else {}
        return self._unread_names[node]


def _is_decorator(place: Place | None, function: Closure) -> bool:
    """Tell `@torch.no_grad()` from `torch.no_grad()(f)`, which leaves `f` itself as it was."""
    assert isinstance(function.definition, Definition)
    decorators = getattr(function.definition.node, "decorators", ())
    return place is not None and any(place.node is decorator.decorator for decorator in decorators)


def _unread_assignments(function: cst.FunctionDef) -> dict[cst.CSTNode, str]:
    """Return the right side of each plain assignment to a name that nothing in the function reads."""
    assigned: dict[cst.CSTNode, str] = {
        statement.value: statement.targets[0].target.value
        for statement in statements_in(function.body)
        if isinstance(statement, cst.Assign)
        and len(statement.targets) == 1
        and isinstance(statement.targets[0].target, cst.Name)
    }
    reads = Counter(_variables(function.body)) - Counter(assigned.values())
    if any(name in reads for name in ("locals", "vars", "eval", "exec")):
        return {}
    return {value: name for value, name in assigned.items() if name not in reads and not name.startswith("_")}


def _variables(root: cst.CSTNode) -> Iterator[str]:
    pending = [root]
    while pending:
        node = pending.pop()
        if isinstance(node, cst.Name):
            yield node.value
        pending += (node.value,) if isinstance(node, (cst.Attribute, cst.Arg)) else node.children
