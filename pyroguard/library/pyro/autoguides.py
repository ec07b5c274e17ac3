"""The AutoGuides. Each is a library class; its instance keeps the model that it was built from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from pyroguard.library.distributions.classes import overrides
from pyroguard.library.distributions.laws import distribution_of, is_distribution, with_law
from pyroguard.library.pyro.freezing import has_run, thaw
from pyroguard.library.pyro.modules import NAME, PYRO_MODULE, set_attribute
from pyroguard.library.pyro.prototypes import Family, guide_law, run_prototype, send_guide_site
from pyroguard.library.pyro.sides import MODEL
from pyroguard.library.pyro.sites import point_law
from pyroguard.library.pyro.stack import Forward, Handler, Site, Stack, active, lost, optional, untraced
from pyroguard.library.registry import Model, library_class
from pyroguard.library.torch.modules import initialise, on_instance
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Class, Closure, Data, Instance, Value
from pyroguard.values.protocol import Evaluator

_PACKAGE = "pyro.infer.autoguide"
_PARTS, _PLATES, _CALLABLE = "<parts>", "<create_plates>", "<callable>"
_LIST_METHODS = {
    **dict.fromkeys(("append", "add"), "append"),
    **dict.fromkeys(("extend", "__iadd__"), "extend"),
    "insert": "insert",
    "__delitem__": "pop",
}
_NOISE_METHODS = ("get_posterior", "get_base_dist", "get_transform", "sample_latent")
_FIELDS = """prototype_trace plates frames groups master latent_dim loc scale scale_tril locs scales init_loc_fn
    _init_scale _init_loc _event_dims _unconstrained_shapes _cond_indep_stacks _prototype_frames args_kwargs trace"""
_QUERIES = """median quantiles get_posterior get_base_dist get_transform sample_latent _loc_scale _unpack_latent
    upstream_value get_deltas"""


def keep_model(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    initialise(ev, guide)
    thaw(ev, guide)
    model = args.get(0, "model") or ev.unknown("the guide's model isn't visible", quiet=False)
    fields = {
        MODEL: model,
        NAME: data.literal(guide.cls.name.rpartition(".")[2]),
        _PLATES: args.get(None, "create_plates") or data.NONE,
        _PARTS: ev.heap.allocate("list"),
    }
    for name, value in fields.items():
        ev.heap.set(guide.address, name, value)
    return data.NONE


def _learnt(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("it is something that the guide has learnt")


def outside_a_pair(ev: Evaluator) -> Value:
    """Calling a guide where no engine sees it. Its model doesn't run again, so it needs no arguments."""
    return lost(ev, "it is drawn from the guide")


def other_attribute(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0))
    if name == "model":
        return ev.heap.get(guide.address, MODEL)
    # A user's own guide may ask whether it has set an attribute yet.
    is_users = guide.cls.place is not None or isinstance(guide.cls.members.get("guide"), Closure)
    return MISSING if is_users and name not in _FIELDS.split() else _learnt(ev, args)


def _set_attribute(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    if data.text_of(args.get(0)) == "prototype_trace" and data.is_none(args.get(1)):
        thaw(ev, guide)
        return data.NONE
    return set_attribute(ev, guide, args)


def _create_plates(ev: Evaluator, guide: Instance, args: Arguments) -> None:
    optional(ev, ev.heap.get(guide.address, _PLATES), lambda create: ev.call(create, args), lambda: data.NONE)


def freeze(ev: Evaluator, guide: Value, args: Arguments) -> None:
    """A call that no engine sees. If it is an AutoGuide's first, it fixes the sites."""
    if not (isinstance(guide, Instance) and _is_autoguide(guide)) or GUIDE_MESSENGER in guide.cls.ancestors:
        return
    parts = sequences.concrete(ev.parts(sequences.bound(ev.heap.get(guide.address, _PARTS))))
    for part in parts or ():
        freeze(ev, part, args)
    if not parts and not has_run(ev, guide) and not args.is_open:
        ev.attempt(partial(_first_run, ev, guide, args))


def _first_run(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    run_prototype(ev, guide, args, lambda site, forward: None)
    return data.NONE


def _set_up(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    freeze(ev, guide, args)
    return _learnt(ev, args)


def _frozen_forward(family: Family, ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    if ev.state(Stack).party is None:
        freeze(ev, guide, args)
        return outside_a_pair(ev)
    if overrides(ev, guide, "_prototype_hide_fn"):
        return lost(ev, f"`{guide.cls.name}` has its own way to pick the sites that it draws")
    if any(overrides(ev, guide, name) for name in _NOISE_METHODS):
        family = replace(family, exact=False)
    drawn = ev.heap.allocate("dict")

    def on_latent(site: Site, forward: Forward) -> None:
        ev.store_subscript(drawn, data.string(site.name), send_guide_site(ev, family, site, forward))

    _create_plates(ev, guide, args)
    run_prototype(ev, guide, args, on_latent)
    return drawn


def _call_for_tuple(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    ev.call(guide, args)
    return _learnt(ev, args)


AUTO_GUIDE = library_class(
    f"{_PACKAGE}.AutoGuide",
    PYRO_MODULE,
    {
        "__init__": on_instance(keep_model),
        "__getattr__": on_instance(other_attribute),
        "__setattr__": on_instance(_set_attribute),
        "_setup_prototype": on_instance(_set_up),
        "call": on_instance(_call_for_tuple),
        **dict.fromkeys(_QUERIES.split(), _learnt),
    },
)


def _frozen(family: Family, base: Class = AUTO_GUIDE, **members: Model) -> Class:
    forward = on_instance(partial(_frozen_forward, family))
    return library_class(f"{_PACKAGE}.{family.name}", base, {"forward": forward, **members})


def _laplace_approximation(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    return ev.call(_MULTIVARIATE, arguments(ev.heap.get(guide.address, MODEL)))


_CONTINUOUS = _frozen(Family("AutoContinuous", subsamples=False))
_MULTIVARIATE = _frozen(Family("AutoMultivariateNormal", subsamples=False), _CONTINUOUS)
for _name in ("AutoDiagonalNormal", "AutoLowRankMultivariateNormal", "AutoNormalizingFlow", "AutoIAFNormal"):
    _frozen(Family(_name, subsamples=False), _CONTINUOUS)
_frozen(
    Family("AutoLaplaceApproximation", "point", subsamples=False),
    _CONTINUOUS,
    laplace_approximation=on_instance(_laplace_approximation),
)
_frozen(Family("AutoNormal"))
_frozen(Family("AutoDelta", "point", bijects=False))
_frozen(Family("AutoDiscreteParallel", "discrete"))
_frozen(Family("AutoGaussian", subsamples=False))
_frozen(Family("AutoStructured", subsamples=False, exact=False))


# Guides made of other guides


def _init_callable(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    ev.heap.set(guide.address, _CALLABLE, args.get(1, "guide") or data.NONE)
    return keep_model(ev, guide, args)


def _part_result(ev: Evaluator, part: Value, args: Arguments) -> Value:
    return optional(ev, ev.call(part, args), lambda result: result, lambda: ev.heap.allocate("dict"))


def _edit_parts(method: str, ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    ev.call_method(ev.heap.get(guide.address, _PARTS), method, arguments(*args.values()))
    return guide


def _replace_part(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    ev.store_subscript(ev.heap.get(guide.address, _PARTS), *args.positional[:2])
    return data.NONE


def _is_autoguide(value: Value) -> bool:
    return isinstance(value, Instance) and AUTO_GUIDE in value.cls.ancestors


def _list_forward(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    inside, drawn = ev.state(Stack).party is not None, ev.heap.allocate("dict")

    def run(part: Value) -> None:
        if inside:
            ev.heap.fill(drawn, ev.heap.content(drawn) + ev.entries(_part_result(ev, part, args)))
        else:
            freeze(ev, part, args)

    if inside:
        _create_plates(ev, guide, args)
    attached = (held for held in ev.heap.fields(guide.address).values() if _is_autoguide(held))
    ev.for_each((*ev.parts(ev.heap.get(guide.address, _PARTS)), *sequences.items(attached)), run)
    return drawn if inside else outside_a_pair(ev)


library_class(
    f"{_PACKAGE}.AutoCallable",
    AUTO_GUIDE,
    {
        "__init__": on_instance(_init_callable),
        "forward": on_instance(lambda ev, guide, args: _part_result(ev, ev.heap.get(guide.address, _CALLABLE), args)),
    },
)
library_class(
    f"{_PACKAGE}.AutoGuideList",
    AUTO_GUIDE,
    {
        **{name: on_instance(partial(_edit_parts, method)) for name, method in _LIST_METHODS.items()},
        "pop": on_instance(lambda ev, guide, args: ev.call_method(ev.heap.get(guide.address, _PARTS), "pop", args)),
        "__setitem__": on_instance(_replace_part),
        "forward": on_instance(_list_forward),
        "__len__": on_instance(lambda ev, guide, args: data.integer(ev.length(ev.heap.get(guide.address, _PARTS)))),
        "__iter__": on_instance(
            lambda ev, guide, args: ev.iterator(lambda: ev.parts(ev.heap.get(guide.address, _PARTS)))
        ),
        "__getitem__": on_instance(
            lambda ev, guide, args: ev.subscript(ev.heap.get(guide.address, _PARTS), args.positional[0])
        ),
    },
)


# Guides that run their model at every step


@dataclass(frozen=True, slots=True, eq=False)
class _Interleaved(Handler):
    guide: Instance
    family: Family
    drawn: Value

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.is_observed:
            return untraced(ev, site)
        if site.role != "latent":
            return forward(site)
        if overrides(ev, self.guide, "get_posterior"):
            posterior = ev.call_method(
                self.guide, "get_posterior", arguments(data.string(site.name), site.distribution)
            )
            value = ev.split(posterior, lambda one: _send_posterior(ev, site, one, forward))
        else:
            value = send_guide_site(ev, self.family, site, forward)
        ev.store_subscript(self.drawn, data.string(site.name), value)
        return value


def _send_posterior(ev: Evaluator, site: Site, posterior: Value, forward: Forward) -> Value:
    if isinstance(posterior, Data) and posterior.kind == "tensor":
        posterior = distribution_of(point_law(posterior, len(site.law.support.event.dims)))
    site = replace(site, distribution=posterior, infer=())
    return with_law(ev, posterior, lambda law: forward(replace(site, law=replace(law, batch=site.law.batch))))


def _messenger(name: str, base: Class, package: str = _PACKAGE) -> Class:
    family = Family(name)

    def call(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
        if ev.state(Stack).party is None:
            return outside_a_pair(ev)
        drawn = ev.heap.allocate("dict")
        with active(ev, _Interleaved(guide, family, drawn)):
            ev.call(ev.heap.get(guide.address, MODEL), args)
        return drawn

    def get_posterior(ev: Evaluator, guide: Instance, args: Arguments) -> Value | None:
        name, prior = args.get(0, "name"), args.get(1, "prior")
        if not isinstance(name, Data) or prior is None or not is_distribution(prior):
            return None
        return with_law(ev, prior, lambda law: distribution_of(guide_law(family, Site(name.term, "latent", law))))

    return library_class(
        f"{package}.{name}", base, {"__call__": on_instance(call), "get_posterior": on_instance(get_posterior)}
    )


GUIDE_MESSENGER = _messenger("GuideMessenger", AUTO_GUIDE, "pyro.poutine.guide")
_AUTO_MESSENGER = _messenger("AutoMessenger", GUIDE_MESSENGER)
for _name in ("AutoNormalMessenger", "AutoHierarchicalNormalMessenger", "AutoRegressiveMessenger"):
    _messenger(_name, _AUTO_MESSENGER)
