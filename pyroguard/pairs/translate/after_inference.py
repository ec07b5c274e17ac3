"""The effects of a run of inference on the script around it."""

from __future__ import annotations

from collections.abc import Iterable

from pyroguard.calculus import binders
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import LeafRef, Term, Var, subterms
from pyroguard.frontend.flow import control, widening
from pyroguard.frontend.flow.loop_turns import completes
from pyroguard.frontend.machine import Machine
from pyroguard.library.pyro.infer.calls import EngineCall
from pyroguard.library.pyro.primitives.params import STORE, completed
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.translate import stepping
from pyroguard.values import data
from pyroguard.values.heap import Location, owner_address, reset_of, stored
from pyroguard.values.merging import may_be_missing, merge, terms_in, transform, tuple_of, values_in
from pyroguard.values.model import MISSING, Choice, Container, Data, Seq, Value


@record
class InferenceWrites:
    read: tuple[Location, ...]  # and left as it was, so that a loop around the engine may carry it
    first_uses: dict[Location, Value]  # the library's records, such as a parameter's declaration
    changed: dict[Location, widening.WidenedValue]
    inputs: tuple[object, ...]  # what decided the declarations, as `_inputs` gives it
    stored: tuple[Location, ...]  # the parameters that it found in the store

    @classmethod
    def of(cls, ev: Machine, call_site: CallSite) -> InferenceWrites:
        """Record the writes of inference at a call site. This also translates the call site."""

        def run() -> Value:
            call_site.steps = stepping.run_steps(ev, call_site)
            return data.NONE

        outer = ev.heap.reads
        reads = ev.heap.reads = []
        try:
            done = control.speculate(ev, run)
            control.keep_new_objects(ev, done)
            first_uses, changed = {}, {}
            for location, (old, new) in done.changes().items():
                if completes(location, old, new):
                    first_uses[location] = _added(old, new) if location[0] == STORE else new
                elif stepping.overwrites(location, old, new):
                    widener = widening.Widener(ev, "state", done.born, frozenset())
                    changed[location] = widener.widen(widening.Fixed(stored(location, old)), stored(location, new))
                elif old is MISSING:
                    first_uses[location] = new
        finally:
            ev.heap.reads = outer
        kept = dict.fromkeys(
            at for at, _ in reads if owner_address(at) < done.born and at not in changed and at not in first_uses
        )
        found = tuple(at for at in kept if at[0] == STORE and ev.heap.peek(at) is not MISSING)
        return cls(tuple(kept), first_uses, changed, _inputs(ev, call_site.call, kept), found)

    def is_outdated(self, ev: Machine, call: EngineCall) -> bool:
        """Tell whether this call would put other declarations in the parameter store than the recorded run did."""
        if any(ev.heap.peek(at) is MISSING for at in self.stored):
            return True
        declares = any(at[0] == STORE and may_be_missing(ev.heap.peek(at)) for at in self.first_uses)
        return declares and not self._is_alike(_inputs(ev, call, self.read))

    def _is_alike(self, inputs: tuple[object, ...]) -> bool:
        """Tell whether the inputs differ only in unknowns that no declaration reads, as the batches of two turns do."""
        if inputs == self.inputs:
            return True
        old, new = (_unknowns(binders.terms_in(one)) for one in (self.inputs, inputs))
        renaming = {one: other for one, other in zip(old, new, strict=False) if one is not other}
        names = (name for _, name in self.first_uses if isinstance(name, Term))
        declared = _unknowns((*names, *terms_in(tuple_of(*self.first_uses.values()))))
        if len(old) != len(new) or any(one in declared or one.sort != other.sort for one, other in renaming.items()):
            return False
        return binders.map_terms(self.inputs, substitution(renaming)) == inputs

    def replay(self, ev: Machine) -> None:
        for location in self.read if ev.heap.reads is not None else ():
            ev.heap.get(*location)
        for location, value in self.first_uses.items():
            held = ev.heap.get(*location)
            if held is MISSING or (location[0] == STORE and may_be_missing(held)):
                ev.heap.set(*location, completed(held, value))
        reason = "inference changes it"
        with ev.heap.one_write():  # Otherwise each write havocs again all that its unknown object may stand for.
            for location, widened in self.changed.items():
                leaves = {v: ev.leaf(str(location[1]), v.sort, reason=reason) for v in widening.variables(widened)}
                value = ev.left_by_engines[location] = transform(widening.placeholder(widened), substitution(leaves))
                ev.heap.set(*location, value)


def _added(old: Value, new: Value) -> Value:
    """Return what a run has put on the paths that had no record. The earlier records would be copied at each replay."""
    if not isinstance(old, Choice) or not isinstance(new, Choice) or old.test is not new.test:
        return new
    if not may_be_missing(old.then):
        return _added(old.otherwise, new.otherwise)
    if not may_be_missing(old.otherwise):
        return _added(old.then, new.then)
    return merge(old.test, _added(old.then, new.then), _added(old.otherwise, new.otherwise))


def _unknowns(terms: Iterable[Term]) -> list[Term]:
    return [term for term in subterms(*terms) if isinstance(term, (Var, LeafRef))]


def _inputs(ev: Machine, call: EngineCall, read: Iterable[Location]) -> tuple[object, ...]:
    """Return the numbers, the strings and the tensors' shapes that a call is given or reads."""
    given = (Seq(ev.heap.content(one)) if isinstance(one, Container) else one for one in call.args.values())
    values = (*given, *(ev.heap.peek(at) for at in read if at[0] != STORE and at != reset_of(STORE)))
    held = (one for value in values for one in values_in(value) if isinstance(one, Data))
    return tuple(one.shape if one.kind in data.TENSOR_KINDS and one.shape else one.term for one in held)
