"""Pyro refuses the arguments of a call, or silently ignores them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import REAL
from pyroguard.calculus.terms import Const, Term
from pyroguard.checks.observed_outside_support import VALIDATING
from pyroguard.checks.runs import Fault, File, Run, is_shown, quoted
from pyroguard.library.distributions.family import ArrayGiven
from pyroguard.library.pyro.refusals import BROADCASTING, INFER_KEYS, Refusal, Refused, ScaleSet
from pyroguard.library.pyro.script_events import ChainStarted, RunResultUsed
from pyroguard.logic.tableau import contradictory
from pyroguard.values.protocol import NameUnbound

_PYRO_OPTIMISER = 'use one of Pyro\'s, such as `pyro.optim.Adam({"lr": 0.01})`'
# Each refusal has a message and a cure. `{0}` is its subject, and `{1}` its detail.
_WORDING: dict[Refusal, tuple[str, str]] = {
    "optimiser": ("the optimiser of `SVI` is {0}, not a `PyroOptim`; Pyro raises `ValueError`", _PYRO_OPTIMISER),
    "optimiser-class": ("`SVI` is given `{0}` itself, not an optimiser; Pyro raises `ValueError`", _PYRO_OPTIMISER),
    "guide-and-samples": (
        "`Predictive` is given both `guide` and `posterior_samples`; Pyro raises `ValueError`",
        "keep one of the two",
    ),
    "guide-as-samples": (
        "`Predictive` is given a guide in the place of `posterior_samples`; Pyro raises `AttributeError`",
        "pass it as `guide=...`",
    ),
    "no-sample-count": (
        "`Predictive` is given neither `posterior_samples` nor `num_samples`; Pyro raises `ValueError`",
        "pass `num_samples=...`",
    ),
    "infer-key": ("the `infer` key `{1}` of `{0}` means nothing there; Pyro silently ignores it", ""),
    "factor-in-guide": (
        "the guide's factor `{0}` doesn't say whether it is reparameterised; Pyro raises `ValueError`",
        "pass `has_rsample=True` if gradients flow through the draws that it reads, or else `has_rsample=False`",
    ),
    "plain-module": (
        "`{0}` is a `{1}` on a module that is no `PyroModule`; Pyro raises when it is assigned or used",
        "build that very layer as `PyroModule[Layer](...)`, or call `to_pyro_module_` on its owner first",
    ),
    "observation": (
        "the observation of `{0}` is {1}, not a tensor; Pyro raises `ValueError`",
        "wrap it in `torch.tensor`",
    ),
    "plate-size": (
        "the plate `{0}` has the size {1}; given indices, Pyro silently negates its sites' densities, or else fails",
        "give the number of rows in the whole data set",
    ),
    "long-subsample": (
        "the plate `{0}` is given {1}; Pyro silently scales its sites down",
        "give the number of rows in the whole data set as its size",
    ),
    "large-subsample": (
        "the plate `{0}` is asked for {1}; Pyro raises `ValueError`",
        "make `subsample_size` no larger than the size, as with `min`",
    ),
    "subsample-size": ("the plate `{0}` is given {1}; Pyro raises `ValueError`", "leave `subsample_size` out"),
    "no-plate": (
        "`block_plate` matches no open plate; Pyro raises `ValueError`",
        "name a plate that encloses it, or pass `strict=False`",
    ),
    "no-leaf": (
        "the initial value of `{0}` is computed from a tensor that requires gradients, so it can't be optimised; "
        "Pyro raises `ValueError`",
        "leave `requires_grad=True` out: the store sets it",
    ),
    "no-location": (
        "`LocScaleReparam` is applied to `{0}`, whose `{1}` has no location and scale; Pyro raises `AttributeError`",
        "leave this site out of the `config`",
    ),
    "log-location": (
        "`LocScaleReparam` is applied to `{0}`, whose `loc` and `scale` act on its logarithm; "
        "Pyro silently changes its prior",
        "reparameterise a `Normal` site, and take its `exp`",
    ),
    "tail-adaptive": (
        "`TraceTailAdaptive_ELBO` needs several vectorised particles; Pyro {0}",
        "pass `vectorize_particles=True` and a `num_particles` above 1",
    ),
}
_BASELINE_KEYS = ("nn_baseline", "nn_baseline_input", "use_decaying_avg_baseline", "baseline_beta", "baseline_value")
_SIMILAR = 0.8
# No one means to start a chain this far out on the unconstrained scale, unless the prior is as wide.
_FAR_OUT = 5


def check(file: File) -> Iterator[Fault]:
    for run, event, place in file.reached(Refused):
        message, cure = _WORDING[event.kind]
        cure = _cure_for_key(event.detail) if event.kind == "infer-key" else cure
        if cure and _matters(file, run, event):
            site = A.const(event.subject) if run is not None and event.kind != "tail-adaptive" else None
            yield Fault(run, place, message.format(event.subject, event.detail), site, "", cure)
    for run, unbound, place in file.reached(NameUnbound):
        message = f"nothing binds the name `{unbound.name}`; Pyro raises `NameError` when it runs this"
        # A function that the script never runs may be a fragment in a tutorial.
        if run is not None and run.call_site.origin == "engine" and file.is_followed:
            yield Fault(run, place, message, None, "", "define or import it, or correct its spelling")
    for run, given, place in file.reached(ArrayGiven):
        if given.family in BROADCASTING:
            message = f"the `{given.parameter}` of `{given.family}` is a NumPy array, not a tensor; Pyro raises"
            yield Fault(run, place, message, None, "", "convert it with `torch.as_tensor`")
    yield from _scales(file)
    yield from _results_of_run(file)
    yield from _initial_params(file)


def _cure_for_key(key: str) -> str:
    """Return the cure for a key that Pyro doesn't read, or "" if it may be meant for a handler of the user's."""
    from difflib import get_close_matches

    if key in _BASELINE_KEYS:
        return f'nest it: `infer={{"baseline": {{"{key}": ...}}}}`'
    close = get_close_matches(key, INFER_KEYS, 1, _SIMILAR) or [one for one in INFER_KEYS if key == one[:4] == "enum"]
    return f"did you mean `{close[0]}`?" if close else ""


def _matters(file: File, run: Run | None, event: Refused) -> bool:
    """Return whether the engine goes on to do what Pyro refuses. A handler may hide the site from it."""
    if event.kind not in ("factor-in-guide", "observation", "no-leaf"):
        return True
    if run is None:
        return event.kind == "no-leaf"
    if event.kind == "no-leaf":
        return run.call_site.call.trains
    name = A.const(event.subject)
    if event.kind == "factor-in-guide":
        is_scored = any(side is run.guide and site.what.address is name for side, site in run.sites("factor"))
        return is_scored and file.validates and run.engine.elbo is not None and not _runs_its_model(run)
    laws = [site.what.law for _, site in run.sites("observed") if site.what.address is name]
    return (
        file.validates
        and run.engine.name not in ("", "CSIS")  # CSIS simulates its observations.
        and any(law.validated and law.family in VALIDATING | BROADCASTING for law in laws)
    )


def _runs_its_model(run: Run) -> bool:
    return any(reached.what.auto is not None for reached in run.guide.of(Sample))


def _scales(file: File) -> Iterator[Fault]:
    cure = "keep it above 0, as with `max(1e-6, scale)`, or use `poutine.mask` to switch sites off"
    for run in file.runs:
        at_first = substitution(dict.fromkeys(run.call_site.indices, A.ZERO))
        for reached in (reached for side in run.sides for reached in side.of(ScaleSet)):
            factor = at_first(reached.what.factor)
            if A.le(factor, A.ZERO) is not A.TRUE or not run.reaches(reached):
                continue
            path = map(substitution(run.call_site.solutions), run.call_site.path)
            tests = [at_first(test) for test in (*path, *(reached.guard or ()))]
            if all(is_shown(test) for test in tests if test.variables) and not contradictory(*tests):
                when = "" if factor is reached.what.factor else " at the first step"
                message = f"`poutine.scale` is given a scale that isn't positive{when}; Pyro raises `ValueError`"
                related = ((run.call_site.call.place, "the step is here"),) if when else ()
                yield Fault(run, reached.place, message, None, "", cure, related)
    for moment in file.scripts[0].of(ScaleSet):
        at_first = substitution(dict.fromkeys(moment.what.factor.variables, A.ZERO))
        if not (moment.tests and moment.what.factor.variables) and A.le(at_first(moment.what.factor), A.ZERO) is A.TRUE:
            message = "`poutine.scale` is given a scale that isn't positive; Pyro raises `ValueError`"
            yield Fault(None, moment.place, message, None, "", cure)


def _results_of_run(file: File) -> Iterator[Fault]:
    for use in (moment for script in file.scripts for moment in script.of(RunResultUsed)):
        yield Fault(
            None,
            use.what.run_place,
            "`MCMC.run` returns `None`, yet its result is used as a posterior; Pyro raises",
            None,
            "this gives `None`",
            "keep the `MCMC` object, and call its `get_samples()` after the run",
            ((use.place, "it is used here"),),
        )


def _initial_params(file: File) -> Iterator[Fault]:
    for moment in (moment for script in file.scripts for moment in script.of(ChainStarted)):
        values = {A.const(name): value for name, value in moment.what.values}
        for run in (run for run in file.runs if run.engine.place == moment.place):
            for density in run.graph.densities:
                name = density.site.address
                if name in values and _looks_constrained(values[name], density.site, density.terms):
                    yield Fault(
                        run,
                        moment.what.argument_place or moment.place,
                        f"`initial_params` gives {quoted(name)} a value on its own scale; "
                        "Pyro silently reads it as unconstrained, and starts the chain far from it",
                        name,
                        "these values must be unconstrained",
                        "give the kernel `init_strategy=init_to_value(values=...)` instead",
                        ((density.site.place, "this site is constrained"),),
                    )


def _looks_constrained(value: Term, site: Sample, arguments: Collection[Term]) -> bool:
    """Return whether the value is a round number that fits the prior only on the site's own scale."""
    support = site.law.support
    if site.role != "latent" or support.measure != "lebesgue" or support.domain == REAL:
        return False
    terms = (value, *(one for one in arguments if one is not A.NONE))
    numbers = [abs(one.number) for one in terms if isinstance(one, Const) and isinstance(one.value, (int, float))]
    if len(numbers) != len(terms) or A.le(A.const(_FAR_OUT), value) is not A.TRUE:
        return False
    start, *sizes = numbers
    logarithms = sizes if site.law.family == "LogNormal" else [abs(math.log(size or 1)) for size in sizes]
    return round(start, 2) == start and start > max(logarithms, default=math.inf) + _FAR_OUT / 2
