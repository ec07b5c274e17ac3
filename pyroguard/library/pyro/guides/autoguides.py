"""The AutoGuides. Each is a library class; its instance keeps the model that it was built from."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Law, Sample, walk
from pyroguard.calculus.domains import REAL, SCALAR, Shape, Support, within
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.distributions.classes import overrides
from pyroguard.library.distributions.laws import distribution_of, is_distribution, with_law
from pyroguard.library.distributions.supports import draws_in
from pyroguard.library.pyro.guides import guide_params
from pyroguard.library.pyro.guides.freezing import has_run, unfreeze
from pyroguard.library.pyro.guides.guide_params import AMORTIZED_PLATES, OWNS_PARAMS, send_with_parameter
from pyroguard.library.pyro.guides.guide_plates import CREATE_PLATES, GuidePlates, size_at
from pyroguard.library.pyro.guides.guide_setup import SET_UP, FirstRun, SetUps, keeps_first_run
from pyroguard.library.pyro.guides.initialization import INIT_LOC_FN, cannot_start
from pyroguard.library.pyro.guides.prototypes import GuideFamily, guide_law, run_prototype, send_guide_site
from pyroguard.library.pyro.handlers.stack import (
    Forward,
    Handler,
    Site,
    Stack,
    active,
    entries,
    in_prototype,
    label,
    lost,
    mark,
    name_of,
    send,
    untraced,
)
from pyroguard.library.pyro.infer.sides import MODEL
from pyroguard.library.pyro.infer.unscored_runs import run_unseen
from pyroguard.library.pyro.primitives.modules import NAME, PYRO_MODULE, set_attribute
from pyroguard.library.pyro.primitives.params import surely_differ
from pyroguard.library.pyro.primitives.sites import point_law
from pyroguard.library.pyro.script_events import GuideRun, summary_of
from pyroguard.library.registry import STRICT, Model, ignores, library_class
from pyroguard.library.torch.nn.modules import initialise, on_instance
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Class, Closure, Data, Instance, Value
from pyroguard.values.protocol import Evaluator

PACKAGE = "pyro.infer.autoguide"
_NOISE_METHODS = ("get_posterior", "get_base_dist", "get_transform", "sample_latent")
# A subclass that has one of these changes the sites in a way that isn't followed.
_UNFOLLOWED_METHODS = ("_prototype_hide_fn", "_create_plates", "_unpack_latent", "_get_loc_and_scale", "_adjust_plates")
_FIELDS = """prototype_trace plates frames groups master latent_dim loc scale scale_tril locs scales init_loc_fn
    _init_scale _init_loc _event_dims _unconstrained_shapes _cond_indep_stacks _prototype_frames args_kwargs trace"""
_QUERIES = """get_posterior get_base_dist get_transform sample_latent _loc_scale _unpack_latent
    upstream_value get_deltas"""


class SharedPlates(dict[int, GuidePlates]):
    """Evaluator state: for each part that an AutoGuideList is running, the list's plates."""


class LatestPlates(dict[int, GuidePlates]):
    """Evaluator state: the plates of each guide's latest call in a pair."""


def _option(ev: Evaluator, args: Arguments, position: int | None, name: str) -> Value | None:
    given = args.get(position, name)
    if given is None and args.more_keywords:
        given = sequences.bound(sequences.lookup(ev, args.more_keywords, data.literal(name)))
    return None if given is MISSING else given


def _create_plates_in_kwargs(ev: Evaluator, args: Arguments) -> Value:
    """Return the `create_plates` function that `**kwargs` may hold."""

    def function(one: Value) -> Value:
        if one is MISSING or data.is_none(one):
            return data.NONE
        return ev.unknown("`**kwargs` may hold `create_plates`") if isinstance(one, Data) else one

    return ev.split(sequences.lookup(ev, args.more_keywords, data.literal(CREATE_PLATES)), function)


def keep_model(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    initialise(ev, guide)
    unfreeze(ev, guide)
    model = args.get(0, "model") or ev.unknown("the guide's model isn't visible", no_sites=False)
    is_named = is_autoguide(guide) and GUIDE_MESSENGER not in guide.cls.ancestors
    fields = {
        MODEL: model,
        NAME: data.literal(guide.cls.name.rpartition(".")[2] if is_named else ""),
        CREATE_PLATES: args.get(None, CREATE_PLATES) or _create_plates_in_kwargs(ev, args),
    }
    for name, value in fields.items():
        ev.heap.set(guide.address, name, value)
    return data.NONE


def _init_with(**positions: int | None) -> Model:
    """Build an `__init__` that also stores these arguments on the guide."""

    def init(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
        keep_model(ev, guide, args)
        for name, position in positions.items():
            if (given := _option(ev, args, position, name)) is not None:
                ev.heap.set(guide.address, name, given)
        return data.NONE

    return on_instance(init)


def is_autoguide(value: Value) -> bool:
    return isinstance(value, Instance) and AUTO_GUIDE in value.cls.ancestors


def learnt(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("it is something that the guide has learnt")


def _summary(method: str, ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    return summary_of(ev, guide, method, ev.unknown("it is something that the guide has learnt"))


def outside_a_pair(ev: Evaluator) -> Value:
    """Return the result of a guide that is called where no engine traces it."""
    return lost(ev, "it is drawn from the guide")


def other_attribute(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0))
    if name == "model":
        return ev.heap.get(guide.address, MODEL)
    if name == "prototype_trace" and guide.address in ev.state(SetUps):
        return FirstRun(guide.address)
    if name == "plates" and ev.state(Stack).party is not None:
        plates = ev.state(LatestPlates).get(guide.address)
        return lost(ev, "the guide's plates aren't known here") if plates is None else plates.by_name(ev)
    # A user's own guide may ask whether it has set an attribute yet.
    is_users = guide.cls.place is not None or isinstance(guide.cls.members.get("guide"), Closure)
    return MISSING if is_users and name not in _FIELDS.split() else learnt(ev, args)


def _set_attribute(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    name, value = data.text_of(args.get(0)), args.get(1) or data.NONE
    if name == "prototype_trace" and data.is_none(value):
        unfreeze(ev, guide)
    elif name == "_model":
        ev.heap.set(guide.address, MODEL, ev.subscript(value, data.literal(0)))
    elif name == "prototype_trace" and guide.cls.place is None:
        reason = "the guide is given a first run that isn't its own"
        ev.heap.set(guide.address, MODEL, ev.unknown(reason, no_sites=False))
    else:
        set_attribute(ev, guide, args)
    return data.NONE


def _set_up(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    """Model `_setup_prototype`, which fixes the guide's sites and leaves the store alone."""
    if not ev.in_pair():
        mark(ev, GuideRun(guide))
    if (own := ev.state(SetUps).get(guide.address)) is not None:
        own.base_calls.append((args, len(ev.path()) == own.path_length))
    elif not has_run(ev, guide) and not args.is_open:
        ev.capture(partial(_first_run, ev, guide, args))
    return learnt(ev, args)


def _first_run(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    run_prototype(ev, guide, args, lambda site, forward: None)
    return data.NONE


def _noise(name: Term, batch: Shape, event: Shape, like: Site) -> Site:
    law = Law("Normal", Support("lebesgue", REAL, event), batch, has_rsample=True)
    infer = entries(is_auxiliary=data.TRUE)
    return replace(like, name=name, law=law, distribution=distribution_of(law), infer=infer, law_place=None)


def _send_drawn(ev: Evaluator, family: GuideFamily, site: Site, forward: Forward, *, in_model: bool) -> Value:
    """Send a latent that the guide computes from auxiliary noise, as a `Delta`.

    Its density spreads that over the support only on the guide's side.
    """
    law, support = site.law, site.law.support
    if family.noise == "sites" and isinstance(site.name, Const):
        name = algebra.text(site.name, algebra.const("_unconstrained"))
        forward(_noise(name, law.batch, guide_params.unconstrained(support.event, support.domain), site))
    if in_model and family.draws == "spread":
        point = within(ev.leaf(label(site.name), reason="an AutoGuide computes it from its noise"), draws_in(support))
        law = replace(law, family="Delta", support=replace(support, measure="point", point=point))
        site = replace(site, law=law, distribution=distribution_of(law))
    return forward(site)


def _draw_sites(
    ev: Evaluator, guide: Instance, family: GuideFamily, args: Arguments, plates: GuidePlates | None
) -> Value:
    """Send the guide's sites and declare its parameters.

    Without `plates`, no engine traces the guide, so only the parameters matter.
    """
    drawn, in_model = ev.heap.allocate("dict"), ev.state(Stack).party == "model" or in_prototype(ev)
    keeps = family.keeps

    def on_latent(site: Site, forward: Forward) -> None:
        def onward(made: Site) -> Value:
            if plates is None:
                return data.NONE
            made = plates.applied(ev, made) if family.subsamples and family.draws != "discrete" else made
            return _send_drawn(ev, family, made, forward, in_model=in_model)

        def with_parameter(made: Site) -> Value:
            if made.auto is not None and made.auto[1] is not None:
                return data.NONE if plates is None else forward(made)
            if keeps == "vector":
                return guide_params.send_packed(ev, guide, made, onward)
            return onward(made) if keeps == "nothing" else send_with_parameter(ev, guide, family, made, onward)

        if plates is not None:
            plates.note(ev, family.name, site)
        refused = (plates.refusal(site) if plates else None) or cannot_start(ev, guide, site)
        value = send_guide_site(ev, family, site, with_parameter, refused)
        ev.store_subscript(drawn, data.string(site.name), value)

    def run() -> Value:
        run_prototype(ev, guide, args, on_latent)
        return drawn

    command = ev.capture(run)[1]
    size = guide_params.latent_dim(ev, command) if keeps == "vector" else algebra.size(ev.leaf("latent_dim", "any"), 0)
    if keeps == "vector" and size is algebra.ZERO and not any(isinstance(step, Sample) for step in walk(command)):
        lost(ev, f"`{family.name}` raises an error where it finds no latent")
    if family.noise == "vector" and plates is not None:
        name = algebra.text(
            algebra.const("_"), name_of(ev, sequences.bound(ev.heap.get(guide.address, NAME))), algebra.const("_latent")
        )
        site = Site(name, "latent", place=guide.place or ev.place, auto=(family.name, None))
        send(ev, _noise(name, SCALAR, Shape((size,)), site))
    if keeps == "vector":
        guide_params.emit_with_vector(ev, guide, command, size)
    else:
        ev.emit(command)
    return drawn


def _frozen_forward(family: GuideFamily, ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    if any(overrides(ev, guide, name) for name in _NOISE_METHODS):
        family = replace(family, exact=False, noise="none" if overrides(ev, guide, "sample_latent") else family.noise)
    if ev.state(Stack).party is None:
        mark(ev, GuideRun(guide))
        is_set_up = family.keeps == "nothing" or guide_params.holds_params(ev, guide)
        if not (is_set_up if has_run(ev, guide) else args.is_open):
            _draw_sites(ev, guide, family, args, None)
        return outside_a_pair(ev)
    if own := next((name for name in _UNFOLLOWED_METHODS if overrides(ev, guide, name)), None):
        return lost(ev, f"`{guide.cls.name}` has its own `{own}`")
    if overrides(ev, guide, SET_UP) and not keeps_first_run(ev, guide, args):
        return lost(ev, f"the `{SET_UP}` of `{guide.cls.name}` may change the guide's first run")
    shared = ev.state(SharedPlates).get(guide.address)
    if shared is not None and not isinstance(sequences.bound(ev.heap.get(guide.address, CREATE_PLATES)), Data):
        lost(ev, "Pyro refuses `create_plates` on a part of an `AutoGuideList`", "give it to the list instead")
    plates = ev.state(LatestPlates)[guide.address] = shared or GuidePlates.of_call(ev, guide, args)
    drawn = _draw_sites(ev, guide, family, args, plates)
    if shared is None:
        plates.send_rebuilt(ev)
    return drawn


def _call_guide(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    ev.call(guide, args)
    return learnt(ev, args)


def _point_estimate(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    ev.call(guide, args)
    return _summary("median()", ev, guide, args)


AUTO_GUIDE = library_class(
    f"{PACKAGE}.AutoGuide",
    PYRO_MODULE,
    {
        "__init__": on_instance(keep_model),
        "__getattr__": on_instance(other_attribute),
        "__setattr__": on_instance(_set_attribute),
        SET_UP: on_instance(_set_up),
        "_create_plates": lambda ev, args: lost(ev, "the plates that a guide makes for its own code aren't followed"),
        "call": on_instance(_call_guide),
        **dict.fromkeys(_QUERIES.split(), learnt),
        **{name: on_instance(partial(_summary, f"{name}()")) for name in ("median", "quantiles")},
    },
)


def _frozen(family: GuideFamily, base: Class = AUTO_GUIDE, **members: Model) -> Class:
    forward = on_instance(partial(_frozen_forward, family))
    return library_class(f"{PACKAGE}.{family.name}", base, {"forward": forward, **members})


def _packing(name: str) -> GuideFamily:
    return GuideFamily(name, subsamples=False, keeps="vector", noise="vector")


def _laplace_approximation(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    run_unseen(ev, guide, args)
    gaussian = ev.call(_MULTIVARIATE, arguments(ev.heap.get(guide.address, MODEL)))
    if isinstance(gaussian, Instance):
        ev.heap.set(gaussian.address, OWNS_PARAMS, data.TRUE)
        _set_up(ev, gaussian, args)
    return gaussian


_INIT_SECOND, _INIT_BY_NAME = _init_with(init_loc_fn=1), _init_with(init_loc_fn=None)
_CONTINUOUS = _frozen(replace(_packing("AutoContinuous"), keeps="nothing"), __init__=_INIT_SECOND)
_MULTIVARIATE = _frozen(_packing("AutoMultivariateNormal"), _CONTINUOUS)
_frozen(_packing("AutoDiagonalNormal"), _CONTINUOUS)
_frozen(_packing("AutoLowRankMultivariateNormal"), _CONTINUOUS)
# A flow's weights live in a module, so the guide keeps none. Only a flow that Pyro picks is known to be surjective.
_FLOW = _frozen(
    replace(_packing("AutoNormalizingFlow"), keeps="nothing", exact=False), _CONTINUOUS, __init__=_init_with()
)
_frozen(replace(_packing("AutoIAFNormal"), keeps="nothing"), _FLOW, __init__=_init_with())
_frozen(
    replace(_packing("AutoLaplaceApproximation"), draws="point"),
    _CONTINUOUS,
    laplace_approximation=on_instance(_laplace_approximation),
)
_frozen(GuideFamily("AutoNormal", keeps="sites", noise="sites"), __init__=_INIT_BY_NAME)
_frozen(
    GuideFamily("AutoDelta", "point", bijects=False, keeps="sites"),
    __init__=_INIT_SECOND,
    median=on_instance(_point_estimate),
)
_frozen(GuideFamily("AutoDiscreteParallel", "discrete", keeps="other"))
_frozen(GuideFamily("AutoGaussian", subsamples=False, keeps="other", noise="vector"), __init__=_INIT_BY_NAME)
_frozen(GuideFamily("AutoStructured", subsamples=False, exact=False, keeps="other"), __init__=_INIT_BY_NAME)


# Guides that run their model at every step


class _LastRequestedSites(dict[int, Site]):
    """Evaluator state: the site that each Messenger guide was last asked for."""


@entity
class _Interleaved(Handler):
    guide: Instance
    family: GuideFamily
    drawn: Value

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.is_observed:
            return untraced(ev, site)
        if site.role != "latent":
            return forward(site)
        if overrides(ev, self.guide, "get_posterior"):
            ev.state(_LastRequestedSites)[self.guide.address] = site
            posterior = ev.call_method(
                self.guide, "get_posterior", arguments(data.string(site.name), site.distribution)
            )
            value = ev.split(posterior, lambda one: _send_posterior(ev, site, one, forward))
        else:
            value = send_guide_site(ev, self.family, site, partial(_send_located, ev, self.guide, self.family, forward))
        ev.store_subscript(self.drawn, data.string(site.name), value)
        return value


def _send_located(ev: Evaluator, guide: Instance, family: GuideFamily, forward: Forward, site: Site) -> Value:
    if (site.auto is not None and site.auto[1] is not None) or family.keeps == "nothing":
        return forward(site)
    if own := next((name for name in ("_get_params", *_UNFOLLOWED_METHODS) if overrides(ev, guide, name)), None):
        return lost(ev, f"`{guide.cls.name}` has its own `{own}`")
    for frame in site.plates:
        if frame.size is None and frame.dim is not None and size_at(site.law.batch, frame.dim) is not algebra.ONE:
            reason = f"its parameters don't fit the plate `{label(frame.name)}`, which has no size"
            return forward(replace(site, auto=(family.name, reason)))
    return send_with_parameter(ev, guide, family, site, forward, interleaved=True)


def _send_posterior(ev: Evaluator, site: Site, posterior: Value, forward: Forward) -> Value:
    if isinstance(posterior, Data) and posterior.kind == "tensor":
        posterior = distribution_of(point_law(posterior, len(site.law.support.event.dims)))
    site, prior = replace(site, distribution=posterior, infer=()), site.law.batch

    def send_expanded(law: Law) -> Value:
        batch = guide_params.expanded(law.batch, prior)
        return forward(replace(site, law=replace(law, batch=batch if surely_differ(batch, prior) else prior)))

    return with_law(ev, posterior, send_expanded)


def _messenger(family: GuideFamily, base: Class, package: str = PACKAGE, **members: Model) -> Class:
    def call(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
        drawn = ev.heap.allocate("dict")
        if not ev.in_pair():
            mark(ev, GuideRun(guide))
        with active(ev, _Interleaved(guide, family, drawn)):
            ev.call(ev.heap.get(guide.address, MODEL), args)
        return outside_a_pair(ev) if ev.state(Stack).party is None else drawn

    def get_posterior(ev: Evaluator, guide: Instance, args: Arguments) -> Value | None:
        name, prior = args.get(0, "name"), args.get(1, "prior")
        if not isinstance(name, Data) or prior is None or not is_distribution(prior):
            return None

        def posterior(law: Law) -> Value:
            asked = ev.state(_LastRequestedSites).get(guide.address)
            is_asked = asked is not None and asked.name is name.term and asked.distribution is prior
            site = asked if asked is not None and is_asked else Site(name.term, "latent", law)
            made = guide_law(family, site)
            site = replace(site, law=made, distribution=distribution_of(made))
            return (
                _send_located(ev, guide, family, lambda one: one.distribution, site) if is_asked else site.distribution
            )

        return with_law(ev, prior, posterior)

    methods = {"__call__": on_instance(call), "get_posterior": on_instance(get_posterior), **members}
    return library_class(f"{package}.{family.name}", base, methods)


GUIDE_MESSENGER = _messenger(GuideFamily("GuideMessenger"), AUTO_GUIDE, "pyro.poutine.guide")
_AUTO_MESSENGER = _messenger(
    GuideFamily("AutoMessenger"), GUIDE_MESSENGER, __init__=_init_with(**{INIT_LOC_FN: None, AMORTIZED_PLATES: None})
)
_NORMAL_MESSENGER = _messenger(
    GuideFamily("AutoNormalMessenger", keeps="sites"), _AUTO_MESSENGER, median=on_instance(_call_guide)
)
_messenger(GuideFamily("AutoHierarchicalNormalMessenger", keeps="sites"), _NORMAL_MESSENGER)
_messenger(GuideFamily("AutoRegressiveMessenger", keeps="sites"), _AUTO_MESSENGER)


def _harmless(classes: str, *keywords: str, **positions: int) -> None:
    """Declare the constructor arguments that are safe to ignore. Any other unread argument makes the guide opaque."""
    names = [f"{PACKAGE}.{name}.__init__" for name in classes.split()]
    STRICT.update(names)
    ignores(" ".join(names), *keywords, **positions)


_harmless("AutoGuide AutoGuideList AutoCallable AutoDelta")
_harmless("AutoContinuous", init_scale=3, rank=4)
_harmless("AutoNormalizingFlow", init_transform_fn=2)
_harmless(
    "AutoIAFNormal",
    *("log_scale_min_clip", "log_scale_max_clip", "sigmoid_bias", "stable"),
    hidden_dim=2,
    init_loc_fn=3,
    num_transforms=4,
)
_harmless("AutoNormal", "init_scale")
_harmless("AutoGaussian", "init_scale", "backend")
_harmless("AutoStructured", "init_scale", "conditionals", "dependencies")
_harmless("AutoMessenger", "init_scale", "init_weight", "hierarchical_sites")
