"""One way in which a pair is run: its two values, their arguments, and the world at that moment."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import ClassVar

from pyroguard.calculus.commands import Event, Opaque, Program
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.findings import Origin, Place
from pyroguard.frontend.machine import Machine
from pyroguard.library.pyro.infer.calls import EngineCall
from pyroguard.values.heap import Heap, Location
from pyroguard.values.model import Class, Closure, Value, new_address
from pyroguard.values.taint import Taint, Taints


@record
class DisplayName:
    name: str
    place: Place


@record
class Entry:
    """What a search runs on unknown inputs: a function, a class's constructor, or both."""

    function: Closure | None
    cls: Class | None = None


@record
class Step:
    """Both sides of one step of inference."""

    model: Program
    guide: Program | None


@dataclass(slots=True, eq=False)
class CallSite:
    keeps_terms: ClassVar[bool] = True

    call: EngineCall  # its model and guide are no Choices
    model: DisplayName
    guide: DisplayName | None
    origin: Origin
    heap: Heap
    taints: dict[Hashable, Taint]  # of the script, or of its search
    path: tuple[Term, ...]
    indices: tuple[Term, ...]
    solutions: dict[Term, Term] = field(default_factory=dict)  # for what the enclosing loops carry
    # That no earlier turn has ended those loops. It limits a witness, but is no branch that the pair runs under.
    turn_facts: tuple[Term, ...] = ()
    has_engine: bool = True
    guess: int = 0  # shared by the call sites of one guess by `conventions`; 0 if it is no guess
    steps: list[Step] | None = None  # its translation, if that was made on the spot
    born: int = field(default_factory=new_address)
    reads: list[tuple[Location, Value]] = field(default_factory=list)  # those of the heap, by its steps
    doubts: list[Opaque] = field(default_factory=list)  # code that isn't followed, and may run the pair too
    assumes: tuple[str, ...] = ()  # what its search took for the objects that no visible call supplies
    entry: Entry | None = None
    supplies: tuple[DisplayName, ...] = ()  # the functions and classes to which it gives inputs
    translated: list[Step] | None = None  # the finished steps, once it is known to be worth checking

    @classmethod
    def here(
        cls, ev: Machine, call: EngineCall, model: DisplayName, guide: DisplayName | None, origin: Origin
    ) -> CallSite:
        return cls(call, model, guide, origin, ev.heap.snapshot(), ev.state(Taints).by_object, ev.path(), ev.indices)


@record
class CallSiteReached(Event):
    """The mark of a call site in the script's own commands, so that it is dropped with any trial that is taken back."""

    call_site: CallSite
    placeholders: list[Term]  # a list, which substitution leaves alone
    solutions: tuple[Term, ...]  # the same terms, which it replaces as the loops are solved
