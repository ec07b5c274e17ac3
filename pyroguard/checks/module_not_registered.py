"""Weights feed a site under `SVI.step`, and nothing tells Pyro to train them."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.commands import Opaque, walk
from pyroguard.calculus.terms import Leaf, LeafRef, SizeOf, Term, subterms
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.library.pyro.events import ModuleRegistered, SiteFed
from pyroguard.library.torch.nn.managed_weights import GradientCut
from pyroguard.values.merging import terms_in

_MAX_LABELS = 3


def check(file: File) -> Iterator[Fault]:
    # Code that isn't seen, and the caller of a function that nothing calls, may have trained or loaded the weights.
    runs = [run for run in file.runs if _trains(run) and run.call_site.origin in ("engine", "named")]
    if not (runs and file.unmanaged_weights) or any(isinstance(one, Opaque) for one in walk(file.timelines[0])):
        return
    # Weights that one fit trains and the next leaves alone are held still on purpose.
    registered = [reached.what for run in file.runs for side in run.sides for reached in side.of(ModuleRegistered)]
    if any(not event.weights for event in registered) or not all(run.is_complete for run in file.runs):
        return
    kept = {weight.leaf for event in registered for weight, _ in event.weights if isinstance(weight, LeafRef)}
    loose = {weight.leaf for weight in file.unmanaged_weights if isinstance(weight, LeafRef)} - kept
    for run in runs if loose else ():
        yield from _faults(run, loose)


def _trains(run: Run) -> bool:
    return run.engine.name == "SVI" and run.call_site.call.trains and run.engine.elbo is not None


def _faults(run: Run, loose: set[Leaf]) -> Iterator[Fault]:
    cuts = [reached.what.value for side in run.sides for reached in side.of(GradientCut)]
    if None in cuts:
        return
    done = set(subterms(*(cut for cut in cuts if cut is not None)))
    for side in run.sides:
        for reached in side.of(SiteFed):
            found = _new_weights(terms_in(reached.what.distribution), loose, done) if run.reaches(reached) else []
            if found:
                places = list(dict.fromkeys(weight.leaf.place for weight in found))[:_MAX_LABELS]
                yield Fault(
                    run,
                    reached.place,
                    f"{quoted(reached.what.name)} is computed from weights that neither side registers; "
                    "SVI silently never trains them",
                    reached.what.name,
                    "this depends on weights that keep their initial values",
                    f'call `pyro.module("name", module)` in the {side.party}, or freeze it: `.requires_grad_(False)`',
                    tuple((place, "these weights aren't registered") for place in places),
                )


def _new_weights(terms: list[Term], loose: set[Leaf], done: set[Term]) -> list[LeafRef]:
    found = []
    while terms:
        term = terms.pop()
        if term not in done and not isinstance(term, SizeOf):
            done.add(term)
            terms += term.args
            if isinstance(term, LeafRef) and term.leaf in loose:
                found.append(term)
    return sorted(found, key=lambda weight: weight.leaf.number)
