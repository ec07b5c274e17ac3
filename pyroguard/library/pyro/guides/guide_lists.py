"""Guides made of other guides: `AutoGuideList` and `AutoCallable`."""

from __future__ import annotations

from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Opaque, walk
from pyroguard.calculus.terms import Term
from pyroguard.library.pyro.guides.autoguides import (
    AUTO_GUIDE,
    PACKAGE,
    LatestPlates,
    SharedPlates,
    is_autoguide,
    keep_model,
    learnt,
    outside_a_pair,
)
from pyroguard.library.pyro.guides.freezing import has_run
from pyroguard.library.pyro.guides.guide_plates import GuidePlates
from pyroguard.library.pyro.guides.prototypes import run_prototype
from pyroguard.library.pyro.handlers.stack import Forward, Site, Stack, label, lost, optional
from pyroguard.library.pyro.infer.unscored_runs import run_unseen
from pyroguard.library.pyro.primitives.modules import adopt
from pyroguard.library.registry import library_class
from pyroguard.library.torch.nn.modules import on_instance
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Instance, Parts, Value
from pyroguard.values.protocol import Evaluator

_PARTS, _CALLABLE, _MEDIAN = "<parts>", "<callable>", "<median>"
_LIST_METHODS = {"insert": "insert", "__delitem__": "pop"}


def _init_callable(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    keep_model(ev, guide, args)
    ev.heap.set(guide.address, _CALLABLE, function := args.get(1, "guide") or data.NONE)
    ev.heap.set(guide.address, _MEDIAN, args.get(2, "median") or data.NONE)
    adopt(ev, guide, algebra.const("_guide"), function)
    return data.NONE


def _part_result(ev: Evaluator, part: Value, args: Arguments) -> Value:
    return optional(ev, ev.call(part, args), lambda result: result, lambda: ev.heap.allocate("dict"))


def _callable_median(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    median = sequences.bound(ev.heap.get(guide.address, _MEDIAN))
    return optional(ev, median, lambda function: ev.call(function, args), lambda: ev.heap.allocate("dict"))


library_class(
    f"{PACKAGE}.AutoCallable",
    AUTO_GUIDE,
    {
        "__init__": on_instance(_init_callable),
        "forward": on_instance(lambda ev, guide, args: _part_result(ev, ev.heap.get(guide.address, _CALLABLE), args)),
        "median": on_instance(_callable_median),
    },
)


def _init_list(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    keep_model(ev, guide, args)
    ev.heap.set(guide.address, _PARTS, ev.heap.allocate("list"))
    return data.NONE


def _listed(ev: Evaluator, guide: Instance) -> Value:
    return ev.heap.get(guide.address, _PARTS)


def _name_part(ev: Evaluator, guide: Instance, position: Value, part: Value) -> None:
    """A part is named after its position. Anything but an AutoGuide is first wrapped in an AutoCallable."""

    def name(one: Value) -> Value:
        wrapper = algebra.const("" if is_autoguide(one) else "._guide")
        adopt(ev, guide, algebra.text(ev.format(position), wrapper), one)
        return data.NONE

    ev.split(part, name)


def _append(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    part = args.get(0, "part") or ev.unknown("the part isn't visible", no_sites=False)
    _name_part(ev, guide, data.integer(ev.length(_listed(ev, guide))), part)
    return ev.call_method(_listed(ev, guide), "append", arguments(part))


def _extend(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    parts = args.get(0, "modules") or ev.unknown("the parts aren't visible", no_sites=False)
    ev.for_each(ev.parts(parts), lambda part: _append(ev, guide, arguments(part)))
    return guide


def _edit_parts(method: str, ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    ev.call_method(_listed(ev, guide), method, arguments(*args.values()))
    return guide


def _replace_part(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    position, part = args.positional[:2]
    _name_part(ev, guide, position, part)
    ev.store_subscript(_listed(ev, guide), position, part)
    return data.NONE


def _parts(ev: Evaluator, guide: Instance) -> Parts:
    attached = (held for held in ev.heap.fields(guide.address).values() if is_autoguide(held))
    return (*ev.parts(_listed(ev, guide)), *sequences.items(attached))


def _forward(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    if ev.state(Stack).party is None:
        if not has_run(ev, guide) and not args.is_open:
            run_prototype(ev, guide, args, lambda site, forward: None)
        ev.for_each(_parts(ev, guide), lambda part: run_unseen(ev, part, args))
        return outside_a_pair(ev)
    shared, drawn = ev.state(SharedPlates), ev.heap.allocate("dict")
    plates = ev.state(LatestPlates)[guide.address] = shared.get(guide.address) or GuidePlates.of_call(ev, guide, args)

    def on_latent(site: Site, forward: Forward) -> None:
        """Note a latent's plates. The list makes the plates of all its model's latents, whichever part draws them."""
        plates.note(ev, "AutoGuideList", site)
        latents.add(site.name)
        if plates.lacks_a_size(site) is not None or any(frame.dim is None for frame in site.plates):
            reason = f"the `AutoGuideList` can't rebuild the plates around `{label(site.name)}`"
            lost(ev, reason, "give each plate a size, and use it as a context manager")
            if all(fact in plates.path or fact.variables for fact in ev.path()):
                plates.failure = reason

    def run(part: Value) -> Value:
        address = part.address if isinstance(part, Instance) and is_autoguide(part) else 0
        shared[address] = plates
        try:
            ev.heap.fill(drawn, ev.heap.content(drawn) + ev.entries(_part_result(ev, part, args)))
        finally:
            shared.pop(address, None)
        return data.NONE

    latents = set[Term]()

    def first_run() -> Value:
        run_prototype(ev, guide, args, on_latent)
        return data.NONE

    ev.emit(command := ev.capture(first_run)[1])
    if guide.address not in shared:
        is_whole = not any(isinstance(one, Opaque) for one in walk(command))
        plates.listed = latents if is_whole else None
        plates.send_rebuilt(ev)
    ev.for_each(_parts(ev, guide), lambda part: ev.split(part, run))
    return drawn


def _median(ev: Evaluator, guide: Instance, args: Arguments) -> Value:
    def run(part: Value) -> Value:
        return ev.call_method(part, "median", args) if is_autoguide(part) else data.NONE

    ev.for_each(_parts(ev, guide), lambda part: ev.split(part, run))
    return learnt(ev, args)


library_class(
    f"{PACKAGE}.AutoGuideList",
    AUTO_GUIDE,
    {
        "__init__": on_instance(_init_list),
        **dict.fromkeys(("append", "add"), on_instance(_append)),
        **dict.fromkeys(("extend", "__iadd__"), on_instance(_extend)),
        **{name: on_instance(partial(_edit_parts, method)) for name, method in _LIST_METHODS.items()},
        "pop": on_instance(lambda ev, guide, args: ev.call_method(_listed(ev, guide), "pop", args)),
        "__setitem__": on_instance(_replace_part),
        "forward": on_instance(_forward),
        "median": on_instance(_median),
        "__len__": on_instance(lambda ev, guide, args: data.integer(ev.length(_listed(ev, guide)))),
        "__iter__": on_instance(lambda ev, guide, args: ev.iterator(lambda: ev.parts(_listed(ev, guide)))),
        "__getitem__": on_instance(lambda ev, guide, args: ev.subscript(_listed(ev, guide), args.positional[0])),
    },
)
