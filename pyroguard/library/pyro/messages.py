"""Sites as users' callbacks see them, and the settings in their `infer` dicts."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import PlateFrame
from pyroguard.calculus.terms import Term
from pyroguard.library.pyro.stack import Site, entries
from pyroguard.library.registry import library_class, models
from pyroguard.values import data, sequences
from pyroguard.values.merging import alternatives
from pyroguard.values.model import MISSING, Instance, Parts, Seq, Value
from pyroguard.values.protocol import Arguments, Evaluator

_SUBSAMPLE = library_class("pyro.poutine.subsample_messenger._Subsample")
_FRAME_FIELDS = ("name", "dim", "size", "full_size", "vectorized")


def _frame(frame: PlateFrame) -> Value:
    sizes = (data.literal(-1) if size is None else data.integer(size) for size in (frame.length, frame.size))
    fields = (data.string(frame.name), data.literal(frame.dim), *sizes, data.literal(frame.dim is not None))
    return Seq(sequences.items(fields), "tuple", _FRAME_FIELDS)


def message(ev: Evaluator, site: Site) -> Value:
    """The dict that a `hide_fn` or a `config_fn` is given."""
    unread = ev.unknown("this part of a site's message isn't modelled")
    content = entries(
        type=data.literal(site.type),
        name=data.string(site.name),
        fn=Instance(_SUBSAMPLE) if site.role == "plate" else site.distribution if site.is_draw else unread,
        is_observed=data.literal(site.is_observed),
        value=site.value if site.is_observed else unread,
        infer=ev.heap.allocate("dict", site.infer),
        cond_indep_stack=sequences.tuple_of(*map(_frame, site.plates)),
    )
    others = entries(**dict.fromkeys(("args", "kwargs", "scale", "mask", "done", "stop"), unread))
    return ev.heap.allocate("dict", content + others)


def holds(value: Value, test: Callable[[Value], Term]) -> Term:
    """Where a value that may be MISSING is there and passes the test."""
    return algebra.or_(*(algebra.and_(guard, test(one)) for guard, one in alternatives(value) if one is not MISSING))


def setting(ev: Evaluator, infer: Parts, key: str) -> Value:
    return sequences.lookup(ev, infer, data.literal(key)) if infer else MISSING


@models("pyro.poutine.util.site_is_subsample")
def _site_is_subsample(ev: Evaluator, args: Arguments) -> Value:
    site = args.get(0, "site")
    distribution = data.NONE if site is None else ev.subscript(site, data.literal("fn"))
    if isinstance(distribution, Instance) and distribution.cls is _SUBSAMPLE:
        return data.TRUE
    if site is None or getattr(distribution, "kind", None) == "unknown":
        return ev.unknown("the site comes from a trace", kind="bool")
    return data.FALSE
