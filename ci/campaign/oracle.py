"""Run a pair in real Pyro, step after step, and look for a step on which its sides disagree.

The program defines `model`, `guide` and `data`. Each step traces the guide and replays the model on it, as Pyro's
engines do, and compares the two distributions at each site. Supports are compared as sets, so one visit to a site shows
a fault there, however seldom a draw would. That trusts `.support`, which is right for the families that are generated.
"""

import math
import random
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import constraints

TOLERANCE = 1e-9
STREAK = 120  # sites
MAX_SITES = 2000  # in one run; a fault can make a program endless


class Disagreement(Exception):
    pass


class Endless(Exception):
    pass


class Support(NamedTuple):
    measure: str
    low: float
    high: float

    def holds(self, other):
        return self.low - TOLERANCE <= other.low and other.high <= self.high + TOLERANCE


def support_of(law):
    while isinstance(law, torch.distributions.Independent):
        law = law.base_dist
    if isinstance(law, dist.Delta):
        return Support("point", law.v.min().item(), law.v.max().item())
    declared = law.support
    while isinstance(declared, constraints.independent):
        declared = declared.base_constraint
    if declared is constraints.simplex:
        return Support("simplex", 0, 1)
    if declared is constraints.boolean:
        return Support("counting", 0, 1)
    low = torch.as_tensor(getattr(declared, "lower_bound", -math.inf)).max().item()
    high = torch.as_tensor(getattr(declared, "upper_bound", math.inf)).min().item()
    return Support("counting" if declared.is_discrete else "lebesgue", low, high)


def is_latent(site):
    return site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)


class ValueChooser(Messenger):
    """This handler gives latents and parameters the values in `forced`, or else widely spread valid ones."""

    def __init__(self, rng, forced, is_extreme):
        super().__init__()
        self.rng, self.forced, self.params, self.sites = rng, forced, {}, 0
        self.spread = rng.choice((0.5, 1, 1, 3))
        self.lean = rng.choice((0, 0, -1, 1))
        self.streak = STREAK * is_extreme  # A long streak of like values would otherwise never occur.
        # Otherwise an earlier loop on a coin would use up the streak.
        self.spares_counts = is_extreme and rng.random() < 0.5

    def _pyro_param(self, site):
        name = site["name"]
        if name not in self.params:
            allowed = site["kwargs"].get("constraint", constraints.real)
            value = torch.tensor(float(self.forced.get((name, ()), math.nan)))
            if not allowed.check(value):
                value = torch.distributions.transform_to(allowed)(torch.tensor(self.rng.gauss(0, self.spread)))
            self.params[name] = value
        site["value"] = self.params[name]

    def _pyro_sample(self, site):
        self.sites += 1
        if self.sites > MAX_SITES:
            raise Endless
        if not is_latent(site):
            return
        law = site["fn"]
        site["support"] = support = support_of(law)  # The program may write to the bounds later.
        if site["value"] is None and support.measure != "point":
            shape = law.batch_shape + law.event_shape
            places = [(at,) for at in range(shape.numel())] if shape else [()]
            values = [self._value(site["name"], at, law, support) for at in places]
            dtype = torch.long if isinstance(law, dist.Categorical) else torch.float64
            site["value"] = torch.tensor(values, dtype=dtype).reshape(shape)

    def _value(self, name, at, law, support):
        rng, (measure, low, high) = self.rng, support
        wanted = self.forced.get((name, at), self.forced.get((name, ())))
        push = self.lean * (self.sites < self.streak)
        if measure == "counting":
            if wanted is not None and low <= wanted <= high and wanted == int(wanted):
                return wanted
            if push and not self.spares_counts:
                return low if push < 0 else min(high, 6)
            if isinstance(law, dist.Bernoulli):  # Recursion ends only at the program's own odds.
                return rng.random() < law.probs.mean().item() + 0.1 * self.lean
            return rng.randint(low, int(min(high, 1 + 2 * self.spread)))
        if wanted is not None and low < wanted < high:
            return wanted
        noise = rng.gauss(self.lean + 4 * push, 1) * self.spread
        if math.isfinite(low):
            return low + ((high - low) / (1 + math.exp(-noise)) if math.isfinite(high) else math.exp(noise))
        return noise


def _compare(name, ours, theirs, inference):
    """Raise `Disagreement` if the model's site doesn't agree with the guide's."""
    model, guide = ours["support"], theirs["support"]
    if (ours["fn"].batch_shape, ours["fn"].event_shape) != (theirs["fn"].batch_shape, theirs["fn"].event_shape):
        raise Disagreement(f"{name}: the shapes differ")
    fits = model.measure == guide.measure or (guide.measure == "point" and inference == "svi")
    if not (fits and model.holds(guide) and (inference == "svi" or guide.holds(model))):
        raise Disagreement(f"{name}: {model} in the model, {guide} in the guide")


class Judge(Messenger):
    """This handler stops the model at the first latent that differs, before a wrong value can crash it."""

    def __init__(self, drawn, inference):
        super().__init__()
        self.drawn, self.inference = drawn, inference

    def _pyro_sample(self, site):
        if is_latent(site):
            if site["name"] not in self.drawn:
                raise Disagreement(f"{site['name']}: only the model samples it")
            _compare(site["name"], site, self.drawn[site["name"]], self.inference)


def _step(program, inference, chooser):
    with chooser:
        guide = poutine.trace(program["guide"]).get_trace(program["data"])
    drawn = {name: site for name, site in guide.nodes.items() if is_latent(site)}
    for name in guide.observation_nodes:
        raise Disagreement(f"{name}: the guide observes it")
    with Judge(drawn, inference), chooser:
        model = poutine.trace(poutine.replay(program["model"], trace=guide)).get_trace(program["data"])
    for name in drawn:
        if name not in model or not is_latent(model.nodes[name]):
            raise Disagreement(f"{name}: only the guide samples it")


@contextmanager
def _isolated():
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    torch.default_generator.manual_seed(0)
    try:
        with pyro.validation_enabled(False), pyro.get_param_store().scope(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        torch.set_default_dtype(dtype)


def disagreement(source, inference, sites, forced=None):
    """Return the first disagreement, or None. The pair runs for at least three steps, and for about `sites` sites.

    `forced` maps a name and an index, which is () for the whole tensor, to a value.
    """
    rng, program, steps = random.Random(0), {"__name__": "pair"}, 0
    with _isolated():
        exec(source, program)
        while sites > 0 or steps < 3:
            chooser = ValueChooser(rng, forced or {}, is_extreme=steps % 8 == 7)
            try:
                _step(program, inference, chooser)
            except Disagreement as found:
                return str(found)
            except Endless:
                pass
            except RuntimeError as error:
                if not str(error).startswith("Multiple sample sites"):
                    raise
                return str(error).splitlines()[0]
            sites, steps = sites - chooser.sites - 1, steps + 1
    return None
