"""Translate recursive functions into procedures.

A procedure's parameters are the terms that change from call to call, in its arguments or on the heap. They are found
by widening: each body is translated again until every call fits. Procedures that call each other share their state.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.commands import Call, Mark, Procedure, Signal, walk
from pyroguard.calculus.terms import Term
from pyroguard.frontend.budget import OutOfFuel
from pyroguard.frontend.flow import control, memos, widening
from pyroguard.frontend.flow.unwinding import PathEnds, Unwind
from pyroguard.frontend.flow.widening import Fixed, WidenedValue, Widener
from pyroguard.values.heap import CONTENT, Location, owner_address, stored
from pyroguard.values.merging import objects_in, terms_in, transform, tuple_of
from pyroguard.values.model import MISSING, Closure, Data, Value, new_address

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

K = TypeVar("K", str, Location)
RunBody = Callable[[dict[str, Value]], Value]
MAX_WIDENINGS = 24  # for each procedure
PREFIX = "<scope>"  # one more argument: what the handlers between the levels put before each name


class Widened(Unwind):
    """An argument or the result of `builder` was widened. With no builder, the group's shared state was."""

    def __init__(self, group: Group, builder: ProcedureBuilder | None = None) -> None:
        self.group, self.builder = group, builder


class Group:
    """A group holds the procedures of one recursion. Each body is translated at the place of the outermost call."""

    def __init__(self, ev: Machine) -> None:
        self.ev, self.born = ev, new_address()
        self.outer = (*ev.indices, *ev.context.placeholders)  # the variables in scope, which every call passes on
        self.scope = ev.indices  # the loop indices among those variables
        self.state: dict[Location, WidenedValue] = {}
        self.builders: list[ProcedureBuilder] = []  # the procedures that have been called
        self.stale: dict[ProcedureBuilder, None] = {}  # the procedures whose bodies must be translated
        self.translating: ProcedureBuilder | None = None
        self.entry = 0  # the heap's mark at the start of that body
        self.emits = True
        self.hands_objects_down = False  # whether a procedure has been called with an object that a body made

    def build(self, root: ProcedureBuilder, values: dict[str, Value], before_each_body: Callable[[], None]) -> Value:
        """Translate the root and all that it calls, and then make the outermost call."""
        root.start({name: Fixed(value) for name, value in values.items()})
        widenings = 0
        while widenings < MAX_WIDENINGS * len(self.builders):
            try:
                self.emits = True
                while self.stale:
                    before_each_body()
                    self._translate(next(reversed(self.stale)))
                if never := next((builder for builder in self.builders if builder.result is None), None):
                    never.result = self.widener("result").anything()
                    raise Widened(self, never)
                self.emits = self._has_effects()
                return root.call(values)
            except Widened as widened:
                if widened.group is not self:
                    raise
                widenings += 1
                changed = widened.builder
                self.stale |= dict.fromkeys(self.builders if changed is None else (*changed.callers, changed))
        reason = f"the arguments of the recursive function `{root.function.name}` don't settle"
        if not self.ev.in_pair():  # Its effect summary then stands for its writes and its engine calls.
            raise OutOfFuel(reason, self.ev.place)
        return self.ev.opaque(reason)

    def _translate(self, builder: ProcedureBuilder) -> None:
        self.translating = builder
        try:
            self.ev.procedures[builder.name] = builder.translate()
        finally:
            self.translating = None
        del self.stale[builder]

    def _has_effects(self) -> bool:
        bodies = {builder.name: self.ev.procedures[builder.name].body for builder in self.builders}
        effects = (command for body in bodies.values() for command in control.drawing_commands(body))
        # The script's marks hold its engine calls.
        kept = Signal if self.ev.in_pair() or self.ev.context.probes else (Signal, Mark)
        return any(not isinstance(command, Call) or command.procedure not in bodies for command in effects) or any(
            isinstance(command, kept) for body in bodies.values() for command in walk(body)
        )

    def widener(self, name: object) -> Widener:
        ev = self.ev
        shown = name if isinstance(name, str) and name.isidentifier() else "scope" if name == PREFIX else "state"
        local = frozenset((*ev.indices, *ev.context.placeholders)).difference(self.outer)
        return Widener(ev, shown, self.born, local, name == CONTENT, self.scope)

    def has_made(self, values: dict[str, Value]) -> bool:
        """Tell whether any argument holds an object that one of the bodies made."""
        return any(getattr(held, "address", 0) > self.born for held in objects_in(tuple_of(*values.values())))

    def first_widened(self, name: str, value: Value) -> WidenedValue:
        """Widen an argument of a procedure's first call, so that it mentions nothing local to the calling body."""
        if isinstance(value, Data) and all(cell.address < self.born for cell in value.cells):
            terms = (*terms_in(value), *(cell.original for cell in value.cells), *(value.seen or ()))
            if all(term.variables.issubset(self.outer) for term in terms):
                return Fixed(value)
        given = self.builders[0].arguments.values()
        if any(isinstance(widened, Fixed) and widened.value is value for widened in given):
            return Fixed(value)
        return self.widener(name).widen(None, value)

    def track(self, mark: int) -> None:
        """Add to the shared state each location from before the recursion that the body has changed."""
        known = len(self.state)
        for location, (old, new) in self.ev.heap.changes(mark).items():
            if owner_address(location) < self.born and location not in self.state and _is_state(location, old):
                old, new = stored(location, old), stored(location, new)
                if not widening.unchanged(old, new):
                    self.state[location] = self.widener(location[1]).widen(Fixed(old), new)
        if len(self.state) > known:
            raise Widened(self)

    def fit(
        self, table: dict[K, WidenedValue], values: dict[K, Value], owner: ProcedureBuilder | None = None
    ) -> widening.Bindings:
        bindings: widening.Bindings = {}
        fits = True
        for key, widened in table.items():
            found = widening.bind(self.ev, widened, values[key])
            if found is None:
                table[key] = self.widener(key[1] if isinstance(key, tuple) else key).widen(widened, values[key])
                fits = False
            bindings |= found or {}
        if not fits:
            raise Widened(self, owner)
        return bindings

    def fit_state(self) -> widening.Bindings:
        return self.fit(self.state, {at: stored(at, self.ev.heap.get(*at)) for at in self.state})


@dataclass(slots=True, eq=False)
class ProcedureBuilder:
    """A builder translates one function into a procedure, and emits the calls to it."""

    group: Group
    function: Closure
    run: RunBody
    name: str = ""  # It is empty until the first call.
    arguments: dict[str, WidenedValue] = field(default_factory=dict)
    result: WidenedValue | None = None  # None until a call is seen to return
    callers: dict[ProcedureBuilder, None] = field(default_factory=dict)

    def start(self, arguments: dict[str, WidenedValue]) -> None:
        group, counts, name = self.group, self.group.ev.procedure_names, self.function.name
        counts[name] = counts.get(name, 0) + 1
        self.name, self.arguments = name + (f"#{counts[name]}" if counts[name] > 1 else ""), arguments
        group.builders.append(self)
        group.stale[self] = None

    def _inputs(self) -> list[Term]:
        return [
            v for widened in (*self.arguments.values(), *self.group.state.values()) for v in widening.variables(widened)
        ]

    def _outputs(self) -> list[Term]:
        held = (*self.group.state.values(), *([self.result] if self.result else []))
        return [variable for widened in held for variable in widening.variables(widened)]

    def translate(self) -> Procedure:
        group, ev = self.group, self.group.ev
        activation, inputs = ev.variable("call"), self._inputs()
        ends: list[Term] = []

        def body() -> Value:
            for location, widened in group.state.items():
                ev.heap.set(*location, widening.placeholder(widened))
            mark = ev.heap.mark()
            result = self.run({name: widening.placeholder(widened) for name, widened in self.arguments.items()})
            group.track(mark)
            bindings = group.fit_state()
            found = None if self.result is None else widening.bind(ev, self.result, result)
            if found is None:
                self.result = group.widener("result").widen(self.result, result)
                raise Widened(group, self)
            bindings |= found
            ends.extend(bindings.get(variable, _unused(variable)) for variable in self._outputs())
            return result

        group.entry = ev.heap.mark()
        with ev.within(indices=(*ev.indices, activation), placeholders=(*ev.context.placeholders, *inputs)):
            done = control.speculate(ev, body)
        memos.rule_out_younger(ev, group.born)
        parameters = (*inputs, *group.outer)
        return Procedure(self.name, parameters, control.closed(ev, done), activation, tuple(ends), self.function.place)

    def call(self, values: dict[str, Value]) -> Value:
        group, ev = self.group, self.group.ev
        if not self.name:
            self.start({name: group.first_widened(name, value) for name, value in values.items()})
        if group.translating is not None:
            self.callers[group.translating] = None
            group.track(group.entry)
            if not group.hands_objects_down and group.has_made(values):
                group.hands_objects_down = True
                raise Widened(group)
        bindings = group.fit(self.arguments, values, self) | group.fit_state()
        if self.result is None:
            raise PathEnds(None, ev.place)
        reason = f"it comes from the recursive function `{self.function.name}`"
        results = {v: ev.leaf(f"{self.function.name}(...)", v.sort, reason=reason) for v in self._outputs()}
        if group.emits:
            arguments = (*(bindings.get(v, _unused(v)) for v in self._inputs()), *group.outer)
            ev.emit(Call(self.name, arguments, tuple(results.values()), ev.place))
        for name, widened in self.arguments.items():
            # The body sees such an object as an unknown one, so its writes to it don't show.
            if isinstance(widened, widening.Anything):
                ev.havoc(tuple_of(*objects_in(values[name])), f"`{self.function.name}` may change it")
        replace = substitution(results)
        for location, widened in group.state.items():
            ev.heap.set(*location, transform(widening.placeholder(widened), replace))
        return transform(widening.placeholder(self.result), replace)


def _is_state(location: Location, old: Value) -> bool:
    """Tell whether a changed location counts as state. The library's record of a first use doesn't."""
    name = location[1]
    return stored(location, old) is not MISSING or (isinstance(name, str) and not name.startswith("<"))


def _unused(variable: Term) -> Term:
    """Return a dummy argument for a variable that belongs to an alternative which this call doesn't have."""
    return {"bool": algebra.FALSE, "str": algebra.EMPTY}.get(variable.sort, algebra.ZERO)
