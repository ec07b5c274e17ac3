"""An `EasyGuide` runs the user's `guide` method, and helps it to draw the model's sites by name or by pattern."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Function, Term
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.laws import with_law
from pyroguard.library.pyro.guides.autoguides import keep_model, other_attribute, outside_a_pair
from pyroguard.library.pyro.guides.guide_params import send_with_parameter
from pyroguard.library.pyro.guides.guide_plates import GuidePlates
from pyroguard.library.pyro.guides.prototypes import GuideFamily, refusal, run_prototype, send_guide_site
from pyroguard.library.pyro.handlers.stack import Forward, Site, Stack, entries, label, lost, name_of, send
from pyroguard.library.pyro.infer.sides import EASY_GUIDE
from pyroguard.library.pyro.primitives.modules import PYRO_MODULE
from pyroguard.library.pyro.primitives.name_matching import matches
from pyroguard.library.pyro.primitives.plates import Plate, plate
from pyroguard.library.pyro.primitives.run_once import once
from pyroguard.library.registry import library_class, models
from pyroguard.library.torch.nn.modules import on_instance
from pyroguard.library.torch.tensors.sizes import size_value
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Builtin, Class, Instance, Native, Value, new_address
from pyroguard.values.protocol import Evaluator

_POINT = GuideFamily("EasyGuide", "point", bijects=False, keeps="sites")
_GROUP_SIZE = Function("group_size")


class _Calls(dict[int, tuple[Arguments, int]]):
    """Evaluator state: for each guide that is running, its arguments and the owner of its plates."""


def _forward(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    if ev.state(Stack).party is None:
        return outside_a_pair(ev)
    calls = ev.state(_Calls)
    calls[guide.address] = args, new_address()
    try:
        return ev.call_method(guide, "guide", args)
    finally:
        calls.pop(guide.address, None)


def _plate(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    call = ev.state(_Calls).get(guide.address)
    name = name_of(ev, args.get(0, "name") or data.NONE)
    return plate(ev, args) if call is None or name.variables else once(ev, call[1], name, lambda: plate(ev, args))


def _draw_matching(ev: Evaluator, guide: Instance, family: GuideFamily, wanted: Callable[[Term], Term | None]) -> Value:
    """Draw the model's latents with the wanted names, and return them as a dict."""
    call, drawn = ev.state(_Calls).get(guide.address), ev.heap.allocate("dict")
    if call is None:
        return lost(ev, "the guide's helpers are used outside a call of the guide")

    def on_latent(site: Site, forward: Forward) -> None:
        def take() -> Value:
            # Pyro adds the site's plates to those that the guide has open.
            others = [one for one in open_plates if all(one.name is not frame.name for frame in site.plates)]

            def pass_on(passed: Site, count: int = len(others)) -> Value:
                if count == 0:
                    return forward(passed)
                return others[count - 1].handle(ev, passed, lambda expanded: pass_on(expanded, count - 1))

            dims = {frame.name: frame.dim for frame in site.plates}
            if any(dims.get(one.name, one.frame.dim) != one.frame.dim for one in open_plates):
                lost(ev, f"the guide puts a plate around `{label(site.name)}` at another dim than the model does")
            # The guide's own plates say how many rows this call has, whatever the first run had.
            moved = GuidePlates(ev.path(), {one.name: one for one in open_plates}).applied(ev, site)

            def with_parameter(made: Site) -> Value:
                is_kept = family.keeps == "sites" and refusal(family, site) is None
                return send_with_parameter(ev, guide, family, made, pass_on) if is_kept else pass_on(made)

            ev.store_subscript(drawn, data.string(site.name), send_guide_site(ev, family, moved, with_parameter))
            return data.NONE

        test = wanted(site.name)
        if test is None:
            lost(ev, f"the group's pattern may or may not match `{label(site.name)}`")
        else:
            ev.branch(test, take, lambda: data.NONE)

    # The model's first run comes before the guide opens any plate.
    stack = ev.state(Stack)
    handlers = stack.handlers
    open_plates = [one for one in handlers if isinstance(one, Plate)]
    stack.handlers = tuple(one for one in handlers if not isinstance(one, Plate))
    try:
        run_prototype(ev, guide, call[0], on_latent)
    finally:
        stack.handlers = handlers
    return drawn


def _map_estimate(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    name = name_of(ev, args.get(0, "name") or data.NONE)
    drawn = _draw_matching(ev, guide, _POINT, lambda other: algebra.eq(other, name))
    value = sequences.bound(sequences.lookup(ev, ev.entries(drawn), data.string(name)))
    return lost(ev, f"the model has no latent `{label(name)}`") if value is MISSING else value


@entity
class _Group(Native):
    guide: Instance
    pattern: str | None

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "event_shape":
            return size_value(Shape((algebra.size(algebra.apply(_GROUP_SIZE, algebra.const(self.pattern)), 0),)))
        if name == "sample":
            return Builtin("Group.sample", self._sample)
        if name == "map_estimate":
            return Builtin("Group.map_estimate", lambda ev, args: _draw_matching(ev, self.guide, _POINT, self._holds))
        return self.guide if name == "guide" else ev.unknown("it is read from the guide's prototype")

    def _holds(self, name: Term) -> Term | None:
        answer = None if self.pattern is None else matches(self.pattern, name, whole=False)
        return None if answer is None else algebra.const(answer)

    def _sample(self, ev: Evaluator, args: Arguments) -> Value:
        name, distribution = args.get(0, "guide_name") or data.NONE, args.get(1, "fn") or data.NONE
        site = Site(name_of(ev, name), "latent", distribution=distribution, place=ev.place)

        def draw(law: Law) -> Value:
            noise = send(
                ev, replace(site, law=law, infer=entries(is_auxiliary=data.TRUE), law_place=args.place_of(1, "fn"))
            )
            family = GuideFamily("EasyGuide", exact=supports.is_whole_line(law.support))
            return sequences.tuple_of(noise, _draw_matching(ev, self.guide, family, self._holds))

        return with_law(ev, distribution, draw)

    def has_no_sites(self) -> bool:
        return False


_EASY_GUIDE = library_class(
    EASY_GUIDE,
    PYRO_MODULE,
    {
        "__init__": on_instance(keep_model),
        "__getattr__": on_instance(other_attribute),
        "forward": on_instance(_forward),
        "plate": on_instance(_plate),
        "map_estimate": on_instance(_map_estimate),
        "group": on_instance(
            lambda ev, guide, args: _Group(guide, data.text_of(args.get(0, "match") or data.literal(".*")))
        ),
    },
)


@models("pyro.contrib.easyguide.easy_guide")
def _easy_guide(ev: Evaluator, args: Arguments) -> Value:
    def decorate(ev: Evaluator, decorated: Arguments) -> Value:
        function = decorated.get(0, "fn") or data.NONE
        cls = Class(getattr(function, "name", "guide"), (_EASY_GUIDE, *_EASY_GUIDE.ancestors), {"guide": function})
        return ev.call(cls, arguments(args.get(0, "model") or data.NONE))

    return Builtin("easy_guide(...)", decorate)
