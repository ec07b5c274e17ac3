"""Each site that an engine scores gets an event with the terms that its density is computed from."""

from __future__ import annotations

from pyroguard.calculus.commands import Event
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.library.distributions.laws import Distribution, Switched
from pyroguard.library.pyro.handlers.stack import Site, Stack
from pyroguard.values.merging import values_in
from pyroguard.values.model import Choice, Closure, Container, Data, Instance, Native, Seq
from pyroguard.values.protocol import Evaluator


@record
class Scored(Event):
    """The next site's density, or its recorded value, is a function of these terms."""

    terms: tuple[Term, ...]
    is_complete: bool  # False where an object that isn't looked into, such as a user's distribution, takes part
    step_began: int  # a leaf with a higher number was made in this step, and may stand for a function of its latents
    is_switched: bool  # the code has set `has_rsample` in place, which the site's law doesn't show


def scored(ev: Evaluator, site: Site) -> Scored:
    terms: list[Term] = [argument.value for argument in site.law.arguments]
    given = site.distribution
    is_complete = site.role == "deterministic" or bool(
        isinstance(given, Distribution) and (given.parameters or given.inner or terms)
    )
    for value in (given, site.value, Seq(site.infer)):
        for held in values_in(value):
            if isinstance(held, Data):
                terms.append(ev.heap.current(held).term if held is site.value else held.term)
            elif isinstance(held, Choice):
                terms.append(held.test)
            elif isinstance(held, (Instance, Closure, Container)):
                is_complete = False
            elif isinstance(held, Native) and not isinstance(held, Distribution):
                terms += _own_terms(held)
    terms += site.weight.scale, site.weight.mask
    switched = ev.state(Switched)
    is_switched = bool(switched) and any(held in switched for held in values_in(given))
    is_complete &= site.weight.is_known
    return Scored(tuple(terms), is_complete, ev.state(Stack).step_began, is_switched)


def _own_terms(held: Native) -> list[Term]:
    """Return the terms that a transform keeps in its own fields."""
    fields = [getattr(held, name) for name in getattr(held, "__dataclass_fields__", ())]
    parts = (part for one in fields for part in (one if isinstance(one, tuple) else (one,)))
    return [part for part in parts if isinstance(part, Term)]
