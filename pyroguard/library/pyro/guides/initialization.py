"""`init_loc_fn`: the value that an AutoGuide starts a site from, which gives the site's parameters their shape."""

from __future__ import annotations

from pyroguard.calculus.domains import within
from pyroguard.calculus.records import entity, replace
from pyroguard.library.distributions.laws import distribution_of, draw, with_law
from pyroguard.library.distributions.supports import draws_in, full_shape
from pyroguard.library.pyro.handlers.stack import Forward, Handler, Site, Stack, in_prototype, label, lost, mark
from pyroguard.library.pyro.infer.unscored_runs import hidden
from pyroguard.library.pyro.primitives.params import surely_differ
from pyroguard.library.registry import define, models
from pyroguard.library.stdlib.common import new_dict
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Builtin, Data, Instance, Native, Value
from pyroguard.values.protocol import Assumed, Evaluator

INIT_LOC_FN = "init_loc_fn"
_HAS_OWN_SHAPE = Assumed("`init_loc_fn` gives each site a value of the site's own shape")
_OTHER_KEYS = ("args", "kwargs", "scale", "mask", "cond_indep_stack", "done", "stop", "continuation", "infer")


@entity
class _Strategy(Native):
    """One of Pyro's `init_to_*` functions.

    It returns the values that it was given, and otherwise a value of the prior's shape.
    """

    takes_values: bool = False
    values: Value | None = None
    fallback: Value | None = None

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        site = args.get(0, "site")
        values = (args.get(1, "values") if self.takes_values else None) or self.values
        fallback = (args.get(None, "fallback") if self.takes_values else None) or self.fallback
        if site is None or data.is_none(site):
            return _Strategy(self.takes_values, values, fallback)

        def otherwise() -> Value:
            if fallback is not None and not data.is_none(fallback):
                return ev.call(fallback, arguments(site))
            start = ev.leaf("the initial value", reason="the guide chooses it")
            prior = ev.subscript(site, data.literal("fn"))
            return with_law(ev, prior, lambda law: draw(law, within(start, draws_in(law.support))))

        if values is None:
            return otherwise()
        name = ev.subscript(site, data.literal("name"))
        return ev.branch(ev.contains(values, name), lambda: ev.subscript(values, name), otherwise)


for _name in ("feasible", "sample", "median", "mean", "uniform", "value"):
    define(_Strategy(takes_values=_name == "value"), f"pyro.infer.autoguide.init_to_{_name}")


@models("pyro.infer.autoguide.init_to_generated")
def _init_to_generated(ev: Evaluator, args: Arguments) -> Value:
    def start(ev: Evaluator, given: Arguments) -> Value:
        return ev.call(_Strategy() if generate is None else ev.call(generate, arguments()), given)

    site, generate = args.get(0, "site"), args.get(1, "generate")
    return (
        Builtin("init_to_generated(...)", start) if site is None or data.is_none(site) else start(ev, arguments(site))
    )


@entity
class _Initialise(Handler):
    """`InitMessenger` chooses each latent's value. That is harmless in the run from which a guide takes its sites."""

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role != "latent":
            return forward(site)
        if in_prototype(ev):
            mark(ev, _HAS_OWN_SHAPE)
        elif ev.state(Stack).party == "guide":
            return lost(ev, f"`InitMessenger` chooses the value of `{label(site.name)}`")
        return forward(replace(site, fixed="`InitMessenger` chooses its value"))


models("pyro.infer.autoguide.InitMessenger")(lambda ev, args: _Initialise())


def _own_function(ev: Evaluator, guide: Instance) -> Value | None:
    """Return the guide's `init_loc_fn`, or None if that only draws from the prior."""
    function = sequences.bound(ev.heap.get(guide.address, INIT_LOC_FN))
    draws = function is MISSING or (isinstance(function, _Strategy) and function.values is None)
    return None if draws or data.is_none(function) else function


def cannot_start(ev: Evaluator, guide: Instance, site: Site) -> str | None:
    if site.law.family == "ImproperUniform" and not site.derivations and _own_function(ev, guide) is None:
        return "it starts each site from a draw, and an ImproperUniform has none; use `init_to_value`"
    return None


def initial_value(ev: Evaluator, guide: Instance, site: Site) -> Data | None:
    """Return the site's value from `init_loc_fn`, or None if it is only known to look like a draw from the prior."""
    function = _own_function(ev, guide)
    if function is None:
        return None
    if site.derivations:  # a reparameteriser computes it from the value of the site that it replaces
        return None
    known = {"type": data.literal("sample"), "name": data.string(site.name), "fn": distribution_of(site.law)}
    other = dict.fromkeys(_OTHER_KEYS, ev.unknown("it is a part of Pyro's message"))
    message = new_dict(ev, {**known, "is_observed": data.FALSE, "value": data.NONE, **other}.items())
    given: list[Value] = []

    def call() -> Value:
        given.append(ev.call(function, arguments(message)))
        return data.NONE

    # The call is made in a branch, so that a function that seems to raise doesn't end the script.
    with hidden(ev):
        ev.attempt(lambda: ev.branch(ev.leaf("is called", "bool"), call, lambda: data.NONE))
    value = given[0] if given else None
    start = ev.heap.current(value) if isinstance(value, Data) and value.kind == "tensor" else None
    shapes = None if start is None else (data.shape_of(start), full_shape(site.law))
    if shapes is None or (shapes[0] != shapes[1] and not surely_differ(*shapes)):
        mark(ev, _HAS_OWN_SHAPE)
    return start
