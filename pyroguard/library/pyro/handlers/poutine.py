"""The handlers of `pyro.poutine`. Each is a wrapper, a decorator, a context manager and a Messenger class."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, Term
from pyroguard.findings import Place
from pyroguard.library.distributions.validation import set_validation
from pyroguard.library.pyro.events import ConditionBuilt, HandlerKeys, KeyMatched, ObservationDropped
from pyroguard.library.pyro.handlers.infer_discrete import InferDiscrete
from pyroguard.library.pyro.handlers.messages import message, setting
from pyroguard.library.pyro.handlers.stack import (
    Forward,
    Handler,
    Site,
    Stack,
    Transparent,
    UnknownHandler,
    Wrapped,
    entries,
    label,
    lost,
    mark,
    optional,
    send,
    untraced,
)
from pyroguard.library.pyro.handlers.weights import mask_handler, scale_handler
from pyroguard.library.pyro.primitives.name_matching import matches
from pyroguard.library.pyro.primitives.plates import conditioned
from pyroguard.library.pyro.primitives.run_once import once
from pyroguard.library.pyro.primitives.sites import is_absent
from pyroguard.library.registry import STRICT, Model, ignores, models
from pyroguard.library.stdlib.random import set_seed
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import guarded, merge
from pyroguard.values.model import MISSING, Data, Native, Parts, Value, new_address
from pyroguard.values.protocol import Evaluator

STRICT.update(("pyro.poutine", "pyro.condition", "pyro.do", "pyro.infer.config_enumerate"))
ignores("pyro.poutine.plate_messenger.PlateMessenger", use_cuda=5, device=6)
ignores("pyro.poutine.plate_messenger.block_plate", "strict")
ignores("pyro.poutine.markov", history=1, keep=2, dim=3, name=4)
_TABLE, _TABLE_NAMES = "table", ("data", "prior", "config")
_OPEN = "the arguments of this handler aren't visible"
# The classes of these handlers are stubs, so that users' classes can extend them.
_STUBBED = ("block", "condition", "do", "infer_config", "mask", "scale", "substitute", "trace", "uncondition")
DIVIDER = "$$$"
MakeHandler = Callable[[Evaluator, Arguments], Handler]


def as_function(make: MakeHandler, first: str = "fn") -> Model:
    """Model a `poutine` function: `handler(fn, ...)` wraps `fn`, and `handler(...)` returns the Messenger."""

    def model(ev: Evaluator, args: Arguments) -> Value:
        made, function = make(ev, args.without(1, first)), args.get(0, first)
        if args.is_open:
            made = UnknownHandler(_OPEN)
        return made if function is None or data.is_none(function) else made.around(ev, function)

    return model


def handler(name: str, *others: str, **harmless: int) -> Callable[[MakeHandler], MakeHandler]:
    """Register a function of `pyro.poutine`, its Messenger class, and other dotted names of the function.

    `harmless` gives the position, in the class, of each parameter that the decorated function needn't read.
    """
    function = f"pyro.poutine.{name}"
    cls = f"{function}_messenger.{name.title().replace('_', '')}Messenger"

    def register(make: MakeHandler) -> MakeHandler:
        models(function, *others)(as_function(make))
        if name not in _STUBBED:
            models(cls)(lambda ev, args: UnknownHandler(_OPEN) if args.is_open else make(ev, args))
        ignores(function, **{keyword: position + 1 for keyword, position in harmless.items()})
        ignores(cls, **harmless)
        return make

    return register


@entity
class Keyed(Handler):
    """A handler that looks sites up by name in a dict."""

    kind: ClassVar[str]

    table: Value
    place: Place | None
    address: int = field(default_factory=new_address, kw_only=True)  # holds a table that is assigned later

    def started(self, ev: Evaluator) -> Keyed:
        assigned = ev.heap.get(self.address, _TABLE)
        table = merge(sequences.presence(assigned), sequences.bound(assigned), self.table)
        if getattr(table, "kind", None) == "dict":
            mark_keys(ev, self.kind, sequences.keys(ev.entries(table)), self.place)
        return self if table is self.table else replace(self, table=table)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        return self.started(ev).table if name in _TABLE_NAMES else Handler.attribute(self, ev, name)

    def set_attribute(self, ev: Evaluator, name: str, value: Value) -> bool:
        if name in _TABLE_NAMES:
            ev.heap.set(self.address, _TABLE, value)
        return name in _TABLE_NAMES

    def with_entry(
        self,
        ev: Evaluator,
        site: Site,
        found: Callable[[Value], Value],
        absent: Callable[[], Value],
        key: Term | None = None,
    ) -> Value:
        key = site.name if key is None else key

        def one(entry: Value) -> Value:
            if entry is MISSING:
                return absent()
            if ev.state(Stack).party is not None:
                mark(ev, KeyMatched(self.kind, key, site.role, self.place), site.place)
            return found(entry)

        return ev.split(sequences.lookup(ev, ev.entries(self.table), data.string(key)), one)


def mark_keys(ev: Evaluator, kind: str, keys: Parts, place: Place | None) -> None:
    if ev.state(Stack).party is not None and (listed := sequences.concrete(keys)):
        mark(ev, HandlerKeys(kind, tuple(key.term for key in listed if isinstance(key, Data)), place), place)


@entity
class Condition(Keyed):
    kind: ClassVar[str] = "condition"

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        def observe(value: Value) -> Value:
            observed = replace(site, role="observed" if site.role == "latent" else site.role, value=value)
            latent = replace(site, role="latent", value=data.NONE)
            return ev.branch(is_absent(ev, value), lambda: forward(latent), lambda: forward(observed))

        if site.role == "plate":
            return self.with_entry(ev, site, lambda rows: forward(conditioned(ev, site, rows)), lambda: forward(site))
        return self.with_entry(ev, site, observe, lambda: forward(site)) if site.is_draw else forward(site)


@entity
class _Do(Keyed):
    """`do` leaves the site in the trace as it was, and gives the program another value."""

    kind: ClassVar[str] = "do"

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.type != "sample" or site.intervened:
            return forward(site)

        def intervene(value: Value) -> Value:
            if site.role == "plate":
                return lost(ev, f"`do` sets the indices of the plate `{label(site.name)}`")
            if site.recorder is not None:
                return lost(ev, f"`do` around an engine adds `{label(site.name)}__CF` to its traces")
            # Pyro offers the copy to the inner handlers again.
            send(ev, replace(site, plates=(), intervened=True))
            return as_tensor(ev, value)

        def unchanged() -> Value:
            return forward(site)

        return self.with_entry(ev, site, lambda value: optional(ev, value, intervene, unchanged), unchanged)


@entity
class _Substitute(Keyed):
    kind: ClassVar[str] = "substitute"
    acts_on: ClassVar[tuple[str, ...]] = ("param",)

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role != "param":
            return forward(site)

        def substituted(value: Value) -> Value:
            return optional(ev, value, lambda given: forward(replace(site, value=given)), lambda: forward(site))

        return self.with_entry(ev, site, substituted, lambda: forward(site), own_name(site.name))


def own_name(name: Term) -> Term:
    """Strip the module's prefix from a parameter's name, as `lift` and `substitute` do to look it up."""
    pieces = algebra.pieces(name)
    for at, piece in enumerate(pieces):
        if isinstance(piece, Const) and DIVIDER in piece.text:
            own, divider, _ = piece.text.partition(DIVIDER)[2].partition(DIVIDER)
            return algebra.text(algebra.const(own), *(() if divider else pieces[at + 1 :]))
    return name


def _keyed(cls: type[Keyed]) -> MakeHandler:
    return lambda ev, args: cls(args.get(0, "data") or ev.heap.allocate("dict"), ev.place)


@handler("condition", "pyro.condition")
def _condition(ev: Evaluator, args: Arguments) -> Handler:
    table = args.get(0, "data")
    if table is not None and getattr(table, "kind", None) == "dict" and ev.state(Stack).party is None:
        keys = sequences.concrete(sequences.keys(ev.entries(table))) or ()
        mark(ev, ConditionBuilt(tuple(key.term for key in keys if isinstance(key, Data)), ev.place))
    return _keyed(Condition)(ev, args)


handler("do", "pyro.do")(_keyed(_Do))
handler("substitute")(_keyed(_Substitute))

_BLOCK_OPTIONS = ("hide_fn", "expose_fn", "hide_all", "expose_all", "hide", "expose", "hide_types", "expose_types")
_ASKED_BY_BLOCK = ("name", "type", "is_observed")


@entity
class BlockHandler(Handler):
    keeps_sites: ClassVar[bool] = True

    options: dict[str, Value]
    place: Place | None

    def started(self, ev: Evaluator) -> Handler:
        for names in (self.options.get("hide"), self.options.get("expose")):
            if names is not None and getattr(names, "kind", None) in ("list", "tuple", "set"):
                mark_keys(ev, "block", ev.parts(names), self.place)
        return self

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        def by_lists() -> Value:
            kind = data.literal("observe" if site.is_observed else site.type)
            hides, is_named = self._by_lists(ev, data.string(site.name), kind)
            if is_named is not algebra.FALSE and ev.state(Stack).party is not None:
                mark(ev, KeyMatched("block", site.name, site.role, self.place), site.place)
            return hides

        hides = self._hides(ev, lambda: message(ev, site), by_lists)
        return ev.branch(hides, lambda: untraced(ev, site), lambda: forward(site))

    def relay(self, ev: Evaluator, message: Value, onward: Callable[[], Value]) -> Value:
        ev.store_subscript(message, data.literal("stop"), self.stops(ev, message))
        return onward()

    def stops(self, ev: Evaluator, message: Value) -> Value:
        """Return whether the handler hides a message that is given as a dict."""

        def by_lists() -> Value:
            name, kind, is_observed = (ev.subscript(message, data.literal(key)) for key in _ASKED_BY_BLOCK)
            observes = algebra.and_(ev.equal(kind, data.literal("sample")), ev.truth(is_observed))
            return self._by_lists(ev, name, merge(observes, data.literal("observe"), kind))[0]

        return data.boolean(self._hides(ev, lambda: message, by_lists))

    def _hides(self, ev: Evaluator, shown: Callable[[], Value], by_lists: Callable[[], Value]) -> Term:
        def ask(option: str, wanted: bool, otherwise: Callable[[], Value]) -> Value:
            def answer(function: Value) -> Value:
                said = ev.truth(ev.call(function, arguments(shown())))
                return data.boolean(said if wanted else algebra.not_(said))

            return optional(ev, self.options.get(option), answer, otherwise)

        return ev.truth(ask("hide_fn", True, lambda: ask("expose_fn", False, by_lists)))

    def _by_lists(self, ev: Evaluator, name: Value, kind: Value) -> tuple[Value, Term]:
        """Return whether the lists hide the message, and whether one of them names it."""
        others = ev.truth(self.options.get("hide_all", data.TRUE))
        listed = {}
        for option, wanted in (("hide", name), ("expose", name), ("hide_types", kind), ("expose_types", kind)):
            given = self.options.get(option, data.NONE)
            others = algebra.ite(ev.is_none(given), others, algebra.const(option.startswith("expose")))
            found = optional(ev, given, partial(_is_listed, ev, wanted), lambda: data.FALSE)
            listed[option] = ev.truth(found)
        exposed = algebra.or_(listed["expose"], listed["expose_types"])
        hides = algebra.or_(listed["hide"], listed["hide_types"], algebra.and_(others, algebra.not_(exposed)))
        return data.boolean(hides), algebra.or_(listed["hide"], listed["expose"])


def _is_listed(ev: Evaluator, wanted: Value, collection: Value) -> Value:
    return data.boolean(ev.contains(collection, wanted))


@models("_pyroguard.poutine.is_hidden_by")
def _is_hidden_by(ev: Evaluator, args: Arguments) -> Value:
    block, sent = args.positional
    return block.stops(ev, sent) if isinstance(block, BlockHandler) else lost(ev, _OPEN)


@handler("block")
def _block(ev: Evaluator, args: Arguments) -> Handler:
    given = {name: args.get(position, name) for position, name in enumerate(_BLOCK_OPTIONS)}
    return BlockHandler({name: value for name, value in given.items() if value is not None}, ev.place)


@entity
class _Uncondition(Handler):
    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.is_observed and ev.state(Stack).party == "model":
            mark(ev, ObservationDropped())
        return forward(replace(site, role="latent", value=data.NONE) if site.is_observed else site)


handler("uncondition")(lambda ev, args: _Uncondition())


@entity
class _Equalize(Handler):
    patterns: tuple[str, ...]
    keeps_law: bool
    run: int = 0

    def started(self, ev: Evaluator) -> Handler:
        return replace(self, run=new_address())

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        answers = {matches(pattern, site.name, whole=True) for pattern in self.patterns if site.type == "sample"}
        if True in answers and site.is_draw:
            copy = replace(site, role="observed" if self.keeps_law else "deterministic")
            return once(ev, self.run, "first", lambda: forward(site), lambda one: forward(replace(copy, value=one)))
        return lost(ev, f"`equalize` may or may not match `{label(site.name)}`") if answers - {False} else forward(site)


@handler("equalize")
def _equalize(ev: Evaluator, args: Arguments) -> Handler:
    sites, kind = args.get(0, "sites") or data.NONE, args.get(1, "type")
    listed = [sites] if isinstance(sites, Data) else sequences.concrete(ev.parts(sites))
    patterns = [data.text_of(pattern) for pattern in listed or ()]
    keeps_law = ev.truth(args.get(2, "keep_dist") or data.FALSE) is not algebra.FALSE
    if listed is None or None in patterns or (kind is not None and data.text_of(kind) != "sample"):
        return UnknownHandler("what `equalize` applies to isn't known")
    return _Equalize(tuple(pattern or "" for pattern in patterns), keeps_law)


@entity
class _InferConfig(Handler):
    configure: Value

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if not site.is_draw:
            return forward(site)
        sent = message(ev, site)
        settings = ev.entries(ev.call(self.configure, arguments(sent)))
        return forward(replace(site, infer=ev.entries(ev.subscript(sent, data.literal("infer"))) + settings))


handler("infer_config")(lambda ev, args: _InferConfig(args.get(0, "config_fn") or data.NONE))


@entity
class _ConfigEnumerate(Handler):
    default: Value
    expand: Value
    count: Value  # `num_samples`, which lets any latent be enumerated

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role != "latent":
            return forward(site)
        samples = algebra.not_(ev.is_none(self.count))
        applies = algebra.TRUE if site.law.enumerable else samples
        if site.law.support.measure == "unknown":
            applies = ev.leaf("has_enumerate_support", "bool", reason=site.law.support.reason)
        infer = site.infer
        for key, value, where in (
            ("enumerate", self.default, applies),
            ("expand", self.expand, applies),
            ("num_samples", self.count, samples),
        ):
            is_unset = algebra.not_(sequences.presence(setting(ev, site.infer, key)))
            infer += guarded(entries(**{key: value}), algebra.and_(where, is_unset))
        return forward(replace(site, infer=infer))


def _config_enumerate(ev: Evaluator, args: Arguments) -> Handler:
    expand, count = args.get(1, "expand") or data.FALSE, args.get(2, "num_samples") or data.NONE
    is_full = ev.equal(args.get(3, "tmc") or data.NONE, data.literal("full"))
    expands = algebra.and_(is_full, algebra.not_(ev.is_none(count)), algebra.not_(ev.equal(count, data.literal(1))))
    return _ConfigEnumerate(
        args.get(0, "default") or data.literal("parallel"), merge(expands, data.TRUE, expand), count
    )


models("pyro.infer.config_enumerate")(as_function(_config_enumerate, "guide"))


@entity
class Replay(Handler):
    """`replay` takes a latent's value from a trace. In a model, the engine's own replay overrides it."""

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role == "plate" and ev.state(Stack).party == "guide":
            return lost(ev, f"the plate `{label(site.name)}` may be replayed from a trace")
        if site.role != "latent":
            return forward(site)
        reason = "its value may be replayed from a trace"
        if ev.state(Stack).party == "guide":
            return lost(ev, f"`{label(site.name)}` may be replayed from a trace")
        return forward(replace(site, fixed=reason))


@entity
class _ReplayParams(Keyed):
    kind: ClassVar[str] = "substitute"
    acts_on: ClassVar[tuple[str, ...]] = ("param",)

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role != "param":
            return forward(site)
        return self.with_entry(ev, site, lambda value: forward(replace(site, value=value)), lambda: forward(site))


@handler("replay")
def _replay(ev: Evaluator, args: Arguments) -> Handler:
    trace, params = args.get(0, "trace"), args.get(1, "params")
    if params is None or data.is_none(params):
        return Replay()
    return _ReplayParams(params, ev.place) if data.is_none(trace) else UnknownHandler("it replays sites and parameters")


@entity
class _Enum(Handler):
    keeps_sites: ClassVar[bool] = True

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        def enumerated() -> Value:
            return lost(ev, f"`poutine.enum` gives `{label(site.name)}` all its values at once")

        marked = setting(ev, site.infer, "enumerate") if site.role == "latent" else MISSING
        return ev.branch(sequences.presence(marked), enumerated, lambda: forward(site))


handler("enum", first_available_dim=0)(lambda ev, args: _Enum())


@entity
class _Seed(Transparent):
    def started(self, ev: Evaluator) -> Handler:
        ev.note_seed()
        return self


handler("seed", rng_seed=0)(lambda ev, args: _Seed())
models("pyro.set_rng_seed", "pyro.util.set_rng_seed", "pyro.util.set_rng_state")(set_seed)
# These change weights or dimensions, and leave the sites as they are.
handler("scale")(scale_handler)
handler("mask")(mask_handler)
handler("broadcast")(lambda ev, args: Transparent())


def _unknown_handler(name: str, ev: Evaluator, args: Arguments) -> Handler:
    args.kept()  # the handler is opaque whatever its arguments are
    return UnknownHandler(f"`poutine.{name}` is not modelled")


for _name in ("collapse", "escape", "queue"):
    handler(_name)(partial(_unknown_handler, _name))
models("pyro.infer.infer_discrete")(as_function(lambda ev, args: InferDiscrete(place=ev.place)))


@models("pyro.poutine.unwrap")
def _unwrap(ev: Evaluator, args: Arguments) -> Value:
    value = args.get(0, "fn") or data.NONE
    while isinstance(value, Wrapped) and value.handler.is_unwrapped:
        value = value.function
    if isinstance(value, Native) and not isinstance(value, Wrapped) and value.wrapped() is not None:
        return ev.unknown("what `unwrap` makes of this wrapper is not modelled", no_sites=False)
    return value


@models("pyro.validation_enabled", "pyro.settings.context")
def _validation_context(ev: Evaluator, args: Arguments) -> Value:
    set_validation(ev, args)
    return Transparent()


@models("pyro.util.ignore_jit_warnings")
def _inert_context(ev: Evaluator, args: Arguments) -> Value:
    return Transparent()


@models("pyro.util.optional")
def _optional_context(ev: Evaluator, args: Arguments) -> Value:
    manager, condition = args.get(0, "context_manager"), args.get(1, "condition")
    return (
        UnknownHandler(_OPEN)
        if manager is None or condition is None
        else merge(ev.truth(condition), manager, Transparent())
    )
