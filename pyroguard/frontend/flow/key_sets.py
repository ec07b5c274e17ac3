"""A dict that serves as a record has constant keys, and may gain some on the way, as a lazy set-up adds them.

It is widened once for each list of keys that it may have, which keeps their order and the values that go with them.
"""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import TRUE
from pyroguard.calculus.terms import Term
from pyroguard.logic.tableau import contradictory
from pyroguard.values import data
from pyroguard.values.merging import entry
from pyroguard.values.model import Choice, Data, Item, Seq, Value

MAX_GUARDS = 5


def keys_of(value: Value) -> list[Term] | None:
    """Return the keys of a dict, if all are constants."""
    if not isinstance(value, Seq) or value.kind != "dict":
        return None
    keys = [entry(part.value)[0] for part in value.parts if isinstance(part, Item) and isinstance(part.value, Seq)]
    terms = [key.term for key in keys if isinstance(key, Data) and data.is_literal(key)]
    return terms if len(terms) == len(value.parts) else None


def by_keys(value: Value) -> Value:
    """Split a record whose entries have guards into a `Choice` of records whose entries have none."""
    if not isinstance(value, Seq) or keys_of(value) is None:
        return value
    entries = [part for part in value.parts if isinstance(part, Item)]
    guards = list(dict.fromkeys(one.guard for one in entries if one.guard is not TRUE))

    def split(at: int, holding: tuple[Term, ...]) -> Value:
        if at == len(guards):
            return Seq(tuple(Item(one.value) for one in entries if one.guard is TRUE or one.guard in holding), "dict")
        tests = (test for test in (guards[at], algebra.not_(guards[at])) if not contradictory(*holding, test))
        arms = [split(at + 1, (*holding, test)) for test in tests] or [split(at + 1, holding)]
        return Choice(guards[at], *arms) if len(arms) == 2 else arms[0]

    return split(0, ()) if 0 < len(guards) <= MAX_GUARDS else value
