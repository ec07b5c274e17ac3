"""Write procedures that call each other as one procedure, with a tag that says which of them a call means.

The program stays the same, so what is proved of the one procedure's names holds of theirs.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import map_terms, substitution
from pyroguard.calculus.commands import Call
from pyroguard.calculus.terms import Term, Variable
from pyroguard.compare.recursion.procedures import work_of
from pyroguard.guidetypes.normal_form import ENTRY_FIELDS, Entry, Flat, FlatSide
from pyroguard.logic.work import WorkLimit


def merged(side: FlatSide, work: WorkLimit) -> FlatSide:
    """Merge the procedures. They share their last parameters and their first results, which is where their state is."""
    name, first = next(iter(side.procedures.items()))
    shared = _agreeing(body.parameters[::-1] for body in side.procedures.values())
    returned = _agreeing(body.results for body in side.procedures.values())
    own = {callee: body.parameters[: len(body.parameters) - shared] for callee, body in side.procedures.items()}
    common = first.parameters[len(own[name]) :]
    tag = A.var(Variable("<procedure>", 0, "real"))  # Not an integer, since it is no counter.
    tags = {callee: A.const(number) for number, callee in enumerate(side.procedures)}
    others = {callee: A.eq(tag, number) for callee, number in tags.items() if callee != name}
    unshared = tuple(parameter for parameters in own.values() for parameter in parameters)

    def tagged(call: Entry[Call]) -> Entry[Call]:
        callee, given = call.node.procedure, call.node.arguments
        values = dict(zip(own[callee], given, strict=False))
        unread = (values.get(parameter, A.EMPTY if parameter.sort == "str" else A.ZERO) for parameter in unshared)
        arguments = (tags[callee], *unread, *given[len(values) :])
        node = replace(call.node, procedure=name, arguments=arguments, results=call.node.results[:returned])
        return replace(call, node=node)

    entries: dict[str, Any] = dict.fromkeys(ENTRY_FIELDS, ())
    results = first.results[:returned]
    for callee, body in side.procedures.items():
        assert body.activation is not None and first.activation is not None
        work.charge(work_of(body))
        renaming = dict(
            zip((*body.parameters[len(own[callee]) :], body.activation), (*common, first.activation), strict=True)
        )
        body = map_terms(replace(body, calls=tuple(map(tagged, body.calls))), substitution(renaming))
        # The first procedure takes all other values too, so that every tag means one.
        is_meant = A.not_(A.or_(*others.values())) if callee == name else others[callee]
        for kind in ENTRY_FIELDS:
            entries[kind] += tuple(replace(e, context=e.context.under(is_meant)) for e in getattr(body, kind))
        results = tuple(A.ite(is_meant, *pair) for pair in zip(body.results, results, strict=False))
    whole = Flat(
        **entries, parameters=(tag, *unshared, *common), results=results, activation=first.activation, place=first.place
    )
    return FlatSide(replace(side.main, calls=tuple(map(tagged, side.main.calls))), {name: whole})


def _agreeing(rows: Iterable[Sequence[Term]]) -> int:
    """Count the leading positions at which all the rows have one sort."""
    columns = list(zip(*rows, strict=False))
    return next((at for at, column in enumerate(columns) if len({term.sort for term in column}) > 1), len(columns))
