"""A model of `poutine.trace`. A trace lists its sites if each was seen individually; otherwise it is unknown."""

from __future__ import annotations

from functools import partial
from typing import ClassVar, NamedTuple

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Call, Opaque, walk
from pyroguard.calculus.records import entity, mutable
from pyroguard.calculus.terms import Term
from pyroguard.library.pyro.handlers.enclosing import enclosing_handlers
from pyroguard.library.pyro.handlers.messages import is_final, is_subsample, message
from pyroguard.library.pyro.handlers.poutine import handler
from pyroguard.library.pyro.handlers.stack import Forward, Handler, Site, Stack, active, entries
from pyroguard.library.registry import models
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import entry
from pyroguard.values.model import MISSING, Bound, Builtin, Container, Data, Native, Parts, Rest, Value
from pyroguard.values.protocol import Evaluator

_AT_RUN_TIME = "it is read from a trace, which exists only when the program runs"
# These methods change nothing that is tracked.
_QUERIES = ("compute_log_prob", "compute_score_parts", "detach_", "format_shapes", "log_prob_sum")


def _unknown(ev: Evaluator, args: Arguments | None = None) -> Data:
    return ev.unknown(_AT_RUN_TIME)


def _field(ev: Evaluator, node: Value, key: str) -> Value:
    return ev.subscript(node, data.literal(key))


@entity
class _Trace(Native):
    nodes: Container

    def type_names(self) -> tuple[str, ...]:
        return ("pyro.poutine.Trace",)

    def parts(self, ev: Evaluator) -> Parts | None:
        return ev.parts(self.nodes)

    def samples(self, ev: Evaluator, *, observed: bool | None = None) -> Parts:
        def kept(pair: Value) -> Value:
            node = entry(pair)[1]

            def wanted() -> Value:
                is_observed = ev.truth(_field(ev, node, "is_observed"))
                fits = algebra.TRUE if observed is None else is_observed if observed else algebra.not_(is_observed)
                return ev.branch(fits, lambda: pair, lambda: MISSING)

            return ev.branch(ev.equal(_field(ev, node, "type"), data.literal("sample")), wanted, lambda: MISSING)

        return ev.collect(sequences.pairs(ev, ev.entries(self.nodes)), kept)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name in ("stochastic_nodes", "observation_nodes"):
            return ev.heap.allocate("list", sequences.keys(self.samples(ev, observed=name == "observation_nodes")))
        if name == "iter_stochastic_nodes":
            return Builtin(f"Trace.{name}", lambda ev, args: ev.iterator(partial(self.samples, ev, observed=False)))
        if name == "copy":
            return Builtin("Trace.copy", lambda ev, args: _Trace(ev.heap.allocate("dict", ev.entries(self.nodes))))
        if name in _QUERIES:
            return Builtin(f"Trace.{name}", self._compute)
        if name in ("add_node", "remove_node"):
            ev.havoc(self.nodes, f"`{name}` changes the trace")
        return self.nodes if name == "nodes" else None if name.startswith("__") else _unknown(ev)

    def _compute(self, ev: Evaluator, args: Arguments) -> Value:
        return ev.unmodelled("Trace", args, no_sites=True, mutates=False)


@entity
class _Recorder(Handler):
    """This handler records the sites of one run under `trace`."""

    acts_on: ClassVar[tuple[str, ...]] = ("param",)
    keeps_sites: ClassVar[bool] = True
    only_watches: ClassVar[bool] = True

    nodes: Container
    scope: tuple[Term, ...]

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        value = forward(site)
        if site.role in ("subsample", "scope"):
            return value
        if ev.loop_indices() != self.scope or not is_final(ev, self):
            ev.state(Stack).losses += 1
        else:
            computed = dict.fromkeys(("log_prob", "log_prob_sum", "scale", "mask"), _unknown(ev))
            held = _unknown(ev) if site.role == "plate" else value
            ev.store_subscript(self.nodes, data.string(site.name), message(ev, site, value=held, **computed))
        return value


@entity
class _Tracing(Handler):
    """The messenger of `poutine.trace`. It wraps functions; as a context manager, its trace is unknown."""

    keeps_sites: ClassVar[bool] = True
    only_watches: ClassVar[bool] = True

    is_plain: bool  # it records every site

    def around(self, ev: Evaluator, function: Value) -> Value:
        return _Traced(function, self.is_plain)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "get_trace":
            return Builtin("TraceMessenger.get_trace", _unknown)
        return _unknown(ev) if name == "trace" else Handler.attribute(self, ev, name)


@entity
class _Traced(Native):
    function: Value
    is_plain: bool

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        return ev.call(self.function, args)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "get_trace":
            return Bound(_GET_TRACE if self.is_plain else _GET_PART, self.function)
        return _unknown(ev) if name == "trace" else None

    def wrapped(self) -> Value | None:
        return self.function


class TracedCall(NamedTuple):
    function: Value
    args: Arguments
    context: tuple[Term, ...]  # the loops and the conditions around it
    handlers: tuple[Handler, ...]  # those around it that may change a site


@mutable
class TracedCalls:
    """Evaluator state: the calls of `get_trace`, collected while a user's loss function runs."""

    listening: list[TracedCall] | None = None


def _get_trace(ev: Evaluator, args: Arguments) -> Value:
    stack, recorder = ev.state(Stack), _Recorder(ev.heap.allocate("dict"), ev.loop_indices())
    losses = stack.losses
    if (calls := ev.state(TracedCalls).listening) is not None:
        calls.append(
            TracedCall(
                args.positional[0], args.without(1).kept(), (*ev.loop_indices(), *ev.path()), enclosing_handlers(ev)
            )
        )
    with active(ev, recorder):
        result, command = ev.capture(lambda: ev.call(args.positional[0], args.without(1)))
    ev.emit(command)
    if stack.losses != losses or any(isinstance(inner, (Opaque, Call)) for inner in walk(command)):
        return _unknown(ev)

    def node(name: str, kind: str, value: Value) -> Value:
        held = entries(name=data.literal(name), type=data.literal(kind), value=value)
        return sequences.tuple_of(data.literal(name), ev.heap.allocate("dict", (Rest(_unknown(ev)), *held)))

    ends = sequences.items((node("_INPUT", "args", _unknown(ev)), node("_RETURN", "return", result)))
    return _Trace(ev.heap.allocate("dict", (ends[0], *ev.entries(recorder.nodes), ends[1])))


def _get_part(ev: Evaluator, args: Arguments) -> Value:
    ev.call(args.positional[0], args.without(1))
    return _unknown(ev)


_GET_TRACE = Builtin("TraceHandler.get_trace", _get_trace, True, keeps_choices=True)
_GET_PART = Builtin("TraceHandler.get_trace", _get_part, True, keeps_choices=True)
handler("trace", graph_type=0)(lambda ev, args: _Tracing(data.is_none(args.get(1, "param_only"))))


@models("pyro.poutine.util.prune_subsample_sites")
def _prune(ev: Evaluator, args: Arguments) -> Value:
    trace = args.get(0, "trace")
    if not isinstance(trace, _Trace):
        return _unknown(ev)

    def kept(pair: Value) -> Value:
        return ev.branch(ev.truth(is_subsample(ev, entry(pair)[1])), lambda: MISSING, lambda: pair)

    return _Trace(ev.heap.allocate("dict", ev.collect(sequences.pairs(ev, ev.entries(trace.nodes)), kept)))
