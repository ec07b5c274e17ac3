"""Every input is first unknown. A search is repeated with an object in its place only where a pair needs one."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from pyroguard.calculus.commands import Command, Cond, Loop, Opaque, Sample, commands_of, walk
from pyroguard.calculus.terms import LeafRef, Term, subterms
from pyroguard.frontend.effects import havoc
from pyroguard.frontend.machine import Machine
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.discover import inputs
from pyroguard.pairs.discover.inputs import Input, Supplied
from pyroguard.pairs.discover.suppliers import allowed_for, is_a_count
from pyroguard.pairs.translate.stepping import inputs_of
from pyroguard.values import data
from pyroguard.values.holders import lineage
from pyroguard.values.merging import objects_in, terms_in, values_in
from pyroguard.values.model import MISSING, Choice, Container, Data, Native, Seq


def wanted_by(ev: Machine, undecided: Iterable[CallSite]) -> set[object]:
    """Return the inputs for which the code shows an object, and that hold back a pair or hide the sides of an engine.

    Each is named together with its search, as in `Skipping.needed`. If there are none, the classes whose
    outer methods may supply more are returned.
    """
    state, undecided = ev.state(Supplied), list(undecided)
    found = [(one, False) for side in state.unseen_sides for one in _inputs_behind(ev, terms_in(side))]
    for call_site in undecided if state.leaves else ():
        tests, path = set(subterms(*_tests(call_site))), set(subterms(*call_site.path))
        # Where the model itself is unseen, the path that doesn't lead here may hold the real one.
        tests = tests | path if isinstance(call_site.call.engine.model, Data) else tests - path
        found += ((one, one in tests) for one in _inputs_behind(ev, called_unknowns(ev, call_site)))
        found += ((one, False) for one in _drawn_from(ev, call_site))
    wanted = set[object]()
    for term, is_tested in dict.fromkeys(found):
        one, search = state.leaves[term]
        if _has_a_useful_default(ev, one, is_tested=is_tested) or allowed_for(ev, one):
            wanted.add((one.place, search))
    for term in (term for one in undecided if state.leaves for term in subterms(*_counts_of_lost_objects(ev, one))):
        if term in state.leaves and is_a_count(state.leaves[term][0].value):
            wanted.add((state.leaves[term][0].place, state.leaves[term][1]))
    stuck = (one.entry.cls for one in undecided if one.entry and one.origin == "uncalled" and _may_be_settled(ev, one))
    return wanted or {(cls.place, inputs.OUTER_METHODS) for cls in stuck if cls and cls in state.with_outer_methods}


def _may_be_settled(ev: Machine, call_site: CallSite) -> bool:
    """Tell whether all that the pair's runs didn't follow are calls of objects that a caller could supply."""
    lost = (command for command in _commands(call_site) if isinstance(command, Opaque))
    return all(_callees(ev, command) and not _calls_a_lost_object(ev, command) for command in lost)


def _callees(ev: Machine, command: Command) -> Collection[Term]:
    return ev.skipping.unseen_calls.get(command.place, ()) if isinstance(command, Opaque) and command.place else ()


def _calls_a_lost_object(ev: Machine, command: Command) -> bool:
    return any(havoc.is_stand_in(ev, data.unknown(term, no_sites=False)) for term in _callees(ev, command))


def _counts_of_lost_objects(ev: Machine, call_site: CallSite) -> Iterator[Term]:
    """Yield the counts of the loops that call objects which were lost, as they are where their number is unknown."""
    for loop in (command for command in _commands(call_site) if isinstance(command, Loop)):
        if loop.count is not None and any(_calls_a_lost_object(ev, command) for command in walk(loop.body)):
            yield loop.count


def _commands(call_site: CallSite) -> Iterator[Command]:
    programs = (program for step in call_site.translated or () for program in (step.model, step.guide) if program)
    return (command for program in programs for command in commands_of(program))


def called_unknowns(ev: Machine, call_site: CallSite) -> Iterator[Term]:
    """Yield the unknown objects that the pair calls, and the loss if it is one."""
    for command in _commands(call_site):
        yield from _callees(ev, command)
    for loss in values_in(call_site.call.engine.objective or data.NONE):
        if isinstance(loss, Data) and loss.kind == "unknown":
            yield loss.term


def _drawn_from(ev: Machine, call_site: CallSite) -> Iterator[Term]:
    """Yield the inputs whose default is a library's object, such as a distribution, if a site's is unknown."""
    if any(isinstance(one, Sample) and one.law.support.measure == "unknown" for one in _commands(call_site)):
        known = ev.state(Supplied).leaves
        terms = (value.term for value in inputs_of(call_site) if isinstance(value, Data))
        yield from (term for term in terms if term in known and isinstance(known[term][0].value, Native))


def _inputs_behind(ev: Machine, terms: Iterable[Term]) -> Iterator[Term]:
    """Yield the inputs that these objects were read from, or that were called to make them."""
    pending, seen, known = list(terms), set[Term](), ev.state(Supplied).leaves
    while pending:
        *_, whole = lineage(pending.pop())
        if whole not in seen:
            seen.add(whole)
            if whole in known:
                yield whole
            elif isinstance(whole, LeafRef) and whole.leaf.place is not None:
                pending += ev.skipping.unseen_calls.get(whole.leaf.place, ())
            else:
                pending += (arg for arg in whole.args if arg.sort != "bool")


def _tests(call_site: CallSite) -> Iterator[Term]:
    yield from (command.test for command in _commands(call_site) if isinstance(command, Cond))
    held = (call_site.call.engine.objective, *(value for _, value in call_site.reads))
    yield from (value.test for value in held if isinstance(value, Choice))


def _has_a_useful_default(ev: Machine, wanted: Input, *, is_tested: bool) -> bool:
    """None is a real default only if the code asks for it. An empty collection would leave nothing to check."""
    value = wanted.value
    if isinstance(value, (Container, Seq)):
        elements = Seq(ev.parts(value, whole=False))
        return bool(objects_in(elements)) or any(isinstance(one, Native) for one in values_in(elements))
    if isinstance(value, Data):
        return is_tested if data.is_none(value) else value.kind == "unknown" and value.no_sites
    return value is not MISSING or wanted.name.startswith("**")
