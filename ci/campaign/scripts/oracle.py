"""Run a script in real Pyro, and compare the two sides of each step that its engines really take.

The engines are left to do their work. Each side gets one more handler, which sees the sites that the engine's trace
sees, and the run ends at the first disagreement. Supports are compared as sets, so no unlucky draw is needed.
"""

import contextlib
import io
import random
import re
import sys
import traceback
import warnings
from types import SimpleNamespace
from unittest import mock

import pyro
import pyro.distributions as dist
import torch
from pyro import infer, poutine
from pyro.infer import autoguide
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from ci.campaign.oracle import is_latent, support_of

SCRIPT = "<script>"
PUSH = 4.0  # how far a pushed run moves each unconstrained parameter
# Pyro raises these for a name that is used twice, and for a discrete latent under an AutoGuide.
REFUSED = re.compile("Multiple sample sites|is already in the trace|duplicate plate|cannot handle discrete")
# An AutoGuide raises these for a model that it can't serve: a support with no bijection, or other sites or shapes.
UNSERVED = re.compile("^KeyError|Cannot transform|shape|size|dim", re.IGNORECASE)
BAD_NUMBER = re.compile("Expected (parameter|value)")
ELBOS = (infer.Trace_ELBO, infer.TraceGraph_ELBO, infer.TraceEnum_ELBO, infer.RenyiELBO)  # the others inherit


class Disagreement(BaseException):
    """The sides disagree. This is not an `Exception`, so that no code between a site and the oracle handles it."""


def _innermost_autoguide(frames):
    """Return the AutoGuide whose own code is running, unless it has called back into the script."""
    for frame in frames:
        if frame.f_code.co_filename == SCRIPT:
            break
        if isinstance(owner := frame.f_locals.get("self"), (autoguide.AutoGuide, GuideMessenger)):
            return owner
    return None


def _bare(law):
    while isinstance(law, (torch.distributions.Independent, dist.MaskedDistribution)):
        law = law.base_dist
    return law


def _rows(plate):
    """Return how many rows a side asks of a plate in one step. The guide's draw replaces the model's own."""
    return min(plate["fn"].subsample_size or plate["fn"].size, plate["fn"].size)


def _value_range(site, enumerates):
    """Return the set of values that a guide's site can take."""
    law = _bare(site["fn"])
    if isinstance(law, dist.Delta):
        owner = _innermost_autoguide(frame for frame, _ in traceback.walk_stack(sys._getframe()))
        is_joint = isinstance(owner, (autoguide.AutoContinuous, autoguide.AutoStructured))
        if is_joint and any(plate.size != plate.full_size for plate in site["cond_indep_stack"]):
            raise Disagreement(f"{site['name']}: its guide has parameters for one subsample only")
        if (is_joint or isinstance(owner, autoguide.AutoNormal)) and not isinstance(
            owner, autoguide.AutoLaplaceApproximation
        ):
            # It maps noise onto the support that the site declared in the model's first run.
            first = dict(getattr(owner, "_sorted_sites", owner.prototype_trace.nodes))
            return support_of(SimpleNamespace(support=first[site["name"]]["fn"].support))
    support = support_of(law)
    if isinstance(law, dist.Categorical) and not (enumerates and site["infer"].get("enumerate")):
        # Only enumeration visits a category of probability zero.
        return support._replace(high=law.probs.nonzero()[:, -1].max().item())
    return support


class Side(Messenger):
    def __init__(self, on_site, on_end=None):
        super().__init__()
        self.on_site, self.on_end, self.sites = on_site, on_end, {}

    def __enter__(self):
        self._reset()
        return super().__enter__()

    def _reset(self):  # Sequential enumeration calls this too, when it restarts the guide.
        self.sites = {}

    def _pyro_post_sample(self, site):
        self.sites[site["name"]] = self.on_site(site)

    def __exit__(self, kind, error, trace):
        super().__exit__(kind, error, trace)
        if error is None and self.on_end:
            self.on_end()
        elif isinstance(error, Exception):
            said = f"{kind.__name__}: {error}".splitlines()[0]
            frames = [frame for frame, _ in traceback.walk_tb(trace)]
            if any(frame.f_code.co_filename == __file__ for frame in frames[-2:]):
                return  # The oracle's own failure is no disagreement.
            owner = _innermost_autoguide(reversed(frames))
            if REFUSED.search(said):
                raise Disagreement(said)
            if owner is not None and UNSERVED.search(said) and not BAD_NUMBER.search(said):
                raise Disagreement(f"{type(owner).__name__} can't serve the model: {said}")


class Step:
    """A step watches an engine run a guide and then a model. In a rehearsal, an ELBO is only counting plates."""

    def __init__(self, run, engine, guide, is_rehearsal=False):
        self.run, self.engine, self.is_rehearsal = run, engine, is_rehearsal
        self.is_importance = isinstance(engine, infer.Importance)
        self.enumerates = isinstance(engine, infer.TraceEnum_ELBO) and not is_rehearsal
        self.is_whole = isinstance(poutine.unwrap(guide), GuideMessenger)  # It runs the model's observations too.
        self.guide, self.model = Side(self._drawn), Side(self._replayed, self._ended)

    def _drawn(self, site):
        name, notes = site["name"], site["infer"]
        if "prior" in notes:  # A messenger is both sides at once, and maps its noise onto the prior's support.
            if site["is_observed"]:  # Pyro would score the observation under the guide's distribution.
                raise Disagreement(f"{name}: the guide observes it")
            if isinstance(_bare(notes["prior"]), dist.Delta):
                raise Disagreement(f"{name}: a point in the model, and spread in the guide")
            if notes["prior"].event_shape != site["fn"].event_shape:
                raise Disagreement(f"{name}: the event shapes differ")
        elif is_latent(site) and not notes.get("is_auxiliary"):
            return SimpleNamespace(law=site["fn"], reach=_value_range(site, self.enumerates))
        elif site_is_subsample(site):
            return _rows(site)
        elif site["is_observed"] and not (notes.get("_deterministic") or notes.get("is_auxiliary") or self.is_whole):
            raise Disagreement(f"{name}: the guide observes it")
        return None

    def _replayed(self, site):
        if not is_latent(site):
            return _rows(site) if site_is_subsample(site) else None
        name, drawn = site["name"], self.guide.sites.get(site["name"])
        if drawn is not None:
            for plate in site["cond_indep_stack"]:
                sizes = {side.sites.get(plate.name) for side in (self.guide, self.model)} - {None}
                if len(sizes) > 1:
                    raise Disagreement(f"{name}: its plate's rows number {sorted(sizes)}")
            self._compare_shapes(name, site["fn"], drawn.law)
            self._compare_supports(site, drawn.reach)
        elif not self.is_rehearsal and (name in self.guide.sites or "_enumerate_dim" not in site["infer"]):
            raise Disagreement(f"{name}: only the model samples it")
        return site

    def _compare_shapes(self, name, *laws):
        """Compare shapes as Pyro does, ignoring the axes that enumeration adds on the left."""
        depth = self.engine.max_plate_nesting if self.enumerates else max(len(law.batch_shape) for law in laws)
        shapes = [((*reversed(law.batch_shape), *[1] * depth)[:depth], law.event_shape) for law in laws]
        if shapes[0] != shapes[1]:
            told = " against ".join(f"{list(law.batch_shape)} | {list(law.event_shape)}" for law in laws)
            raise Disagreement(f"{name}: the shapes differ: {told}")

    def _compare_supports(self, site, guide):
        model = support_of(_bare(site["fn"]))
        if guide.measure == "point" and model.measure != "point":
            self.run.has_bounded_point |= model.low > -float("inf")
            fits = not self.is_importance and site["fn"].support.check(site["value"]).all()
        else:
            fits = model.measure == guide.measure and model.holds(guide)
            fits = fits and (guide.holds(model) or not self.is_importance)
        if not fits:
            raise Disagreement(f"{site['name']}: {model} in the model, {guide} in the guide")

    def _ended(self):
        for name, drawn in self.guide.sites.items():
            is_unmatched = isinstance(drawn, SimpleNamespace) and self.model.sites.get(name) is None
            if is_unmatched and not self.is_rehearsal:
                raise Disagreement(f"{name}: only the guide samples it")


class Run:
    """A run executes a script once. Seed 0 is the plain run; other seeds push the parameters, as long training may."""

    def __init__(self, seed):
        self.seed, self.random, self.pushed = seed, random.Random(seed), set()
        self.steps, self.has_bounded_point = 0, False

    def _push(self):
        for name, parameter in pyro.get_param_store().named_parameters():
            if parameter not in self.pushed and "$$$" not in name:  # A network's weights would only overflow.
                self.pushed.add(parameter)
                parameter.data += PUSH * {1: -1, 2: 1}.get(self.seed, self.random.uniform(-1, 1))

    def _watching_elbo(self, owner, method, is_rehearsal=False):
        real = getattr(owner, method)

        def watched(elbo, model, guide, args, kwargs):
            self.steps += 1
            step = Step(self, elbo, guide, is_rehearsal)
            return real(elbo, step.model(model), step.guide(guide), args, kwargs)

        return mock.patch.object(owner, method, watched)

    def _watching_importance(self):
        real = infer.Importance._traces

        def watched(engine, *args, **kwargs):
            self.steps += 1
            step = Step(self, engine, engine.guide)
            with mock.patch.multiple(engine, model=step.model(engine.model), guide=step.guide(engine.guide)):
                yield from real(engine, *args, **kwargs)

        return mock.patch.object(infer.Importance, "_traces", watched)

    def _pushing(self):
        """Return a patch that pushes each parameter when a step first reads it."""
        real = type(pyro.get_param_store()).__getitem__

        def read(store, name):
            if any(isinstance(handler, Side) for handler in poutine.runtime._PYRO_STACK):
                self._push()
            return real(store, name)

        return mock.patch.object(type(pyro.get_param_store()), "__getitem__", read)

    def outcome(self, code):
        contexts = [
            *(self._watching_elbo(elbo, "_get_trace") for elbo in ELBOS),
            self._watching_elbo(infer.ELBO, "_guess_max_plate_nesting", is_rehearsal=True),
            self._watching_importance(),
            *([self._pushing()] if self.seed else []),
            pyro.get_param_store().scope(),
            pyro.validation_enabled(True),
            contextlib.redirect_stdout(io.StringIO()),
            mock.patch.object(infer.elbo.logger, "disabled", True),
            warnings.catch_warnings(),
        ]
        with contextlib.ExitStack() as stack:
            for context in contexts:
                stack.enter_context(context)
            warnings.simplefilter("ignore")
            pyro.set_rng_seed(self.seed)
            try:
                exec(code, {"__name__": "__main__"})
            except Disagreement as found:
                return "disagrees", str(found)
            except Exception as error:
                return "raises", f"{type(error).__name__}: {error}".splitlines()[0]
            finally:
                # An exception inside a plate's `__enter__` leaves Pyro's own state behind.
                poutine.runtime._PYRO_STACK.clear()
                poutine.runtime._DIM_ALLOCATOR._stack.clear()
        return ("agrees", "") if self.steps else ("raises", "no engine ran")


def outcome(source, runs=0):
    """Return `agrees`, `disagrees` or `raises`, with a detail. `runs` pushed runs follow the plain one.

    A point that must stay within bounds always gets two, since a few steps don't move it far.
    """
    code, plain = compile(source, SCRIPT, "exec"), Run(0)
    first = plain.outcome(code)
    if first[0] != "disagrees":
        for seed in range(1, 1 + max(runs, 2 * plain.has_bounded_point)):
            if (pushed := Run(seed).outcome(code))[0] == "disagrees":
                return pushed
    return first
