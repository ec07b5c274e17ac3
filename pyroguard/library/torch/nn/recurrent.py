"""Recurrent layers and their cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO, const, mul
from pyroguard.calculus.domains import NONNEGATIVE, REAL, Domain, Shape
from pyroguard.calculus.terms import Const, LeafRef, Term
from pyroguard.library.stdlib.builtins.reflection import UNLISTED
from pyroguard.library.torch.nn.layers import (
    PLACEMENT,
    RESETS,
    Settings,
    abstract,
    add_parameter,
    forward_other,
    input_call,
    layer,
    size_of,
)
from pyroguard.library.torch.nn.parameters import is_free
from pyroguard.library.torch.tensors.operations import TensorCall
from pyroguard.logic import shapes
from pyroguard.logic.entries import function_name
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Data, Instance, Value
from pyroguard.values.protocol import Evaluator

_GATES = {"RNN": 1, "GRU": 3, "LSTM": 4}
_SIGNED_UNIT = Domain("real", const(-1), ONE, low_open=True, high_open=True)
_WEIGHTS, _IDENTITY = "<weights>", "<identity>"
MAX_LAYERS = 8


def _suffixes(ev: Evaluator, settings: Settings) -> list[str] | None:
    """Return the suffixes of the parameters' names, or None if they aren't known."""
    if "num_layers" not in settings:
        return [""]
    layers, both = data.integer_of(settings["num_layers"]), ev.truth(settings["bidirectional"])
    if (
        layers is None
        or layers > MAX_LAYERS
        or not isinstance(both, Const)
        or data.integer_of(settings.get("proj_size"))
    ):
        return None
    return [f"_l{at}{way}" for at in range(layers) for way in ("", "_reverse")[: 1 + both.integer]]


def _build(kind: str, ev: Evaluator, module: Instance, settings: Settings) -> None:
    hidden, suffixes = size_of(ev, settings["hidden_size"]), _suffixes(ev, settings)
    height, names = mul(const(_GATES[kind]), hidden), []
    ev.heap.set(module.address, _IDENTITY, data.unknown(ev.leaf(f"nn.{kind}(...)"), no_sites=True))
    if kind != "LSTM" and "num_layers" in settings:
        ev.set_attribute(module, "proj_size", data.literal(0))
    if suffixes is None:
        ev.heap.set(module.address, UNLISTED, data.TRUE)
    for suffix in suffixes or ():
        stacked = mul(hidden, const(1 + any(end.endswith("reverse") for end in suffixes or ())))
        width = size_of(ev, settings["input_size"]) if suffix[:3] in ("", "_l0") else stacked
        for name, shape in (("weight_ih", (height, width)), ("weight_hh", (height, hidden))):
            add_parameter(ev, module, name + suffix, Shape(shape))
        has_biases = "num_layers" not in settings or ev.truth(settings["bias"]) is not algebra.FALSE
        biases = ("bias_ih", "bias_hh") if has_biases else ()  # a cell without them has None in their place
        for name in biases:
            add_parameter(ev, module, name + suffix, Shape((height,)), settings["bias"])
        names += [f"{name}{suffix}" for name in ("weight_ih", "weight_hh", *biases)]
    ev.heap.set(module.address, _WEIGHTS, sequences.tuple_of(*map(data.literal, names)))


def _hidden_domain(kind: str, module: Instance, call: TensorCall) -> Domain:
    if kind == "RNN":
        name = data.text_of(call.ev.attribute(module, "nonlinearity"))
        return {"tanh": _SIGNED_UNIT, "relu": NONNEGATIVE}.get(name or "", REAL)
    # A GRU mixes its first state, which may be anything, into all the later ones.
    return _SIGNED_UNIT if kind == "LSTM" or call.given(0, "hx") is None else REAL


def _details(ev: Evaluator, module: Instance, call: TensorCall) -> list[Term]:
    """Return the terms that determine the result.

    The final bias comes last: if it is trained, the result can be anything in range.
    """
    names = sequences.concrete(ev.parts(ev.heap.get(module.address, _WEIGHTS))) or []
    if not names:
        forward_other(ev, module, Arguments())  # any of its attributes may be a weight with a prior
    weights = [ev.describe(ev.attribute(module, data.text_of(name) or "")) for name in names]
    weights += [] if names and "bias" in (data.text_of(names[-1]) or "") else [algebra.NONE]
    return [ev.describe(ev.heap.get(module.address, _IDENTITY)), *call.described(), *weights]


def _is_trained(described: Term) -> bool:
    return (
        function_name(described) == "shaped" and is_free(described.args[0]) and isinstance(described.args[0], LeafRef)
    )


def _result(call: TensorCall, which: int, details: Sequence[Term], domain: Domain, shape: Shape) -> Data:
    return call.fresh(call.applied(which, *details, domain=domain, free=_is_trained(details[-1])), shape, "float")


def _cell(kind: str, ev: Evaluator, module: Instance, args: Arguments) -> Value:
    call = input_call(ev, kind, args)
    shape = shapes.extended(shapes.split(call.shape, 1)[0], size_of(ev, ev.attribute(module, "hidden_size")))
    details = _details(ev, module, call)
    hidden = _result(call, 0, details, _hidden_domain(kind, module, call), shape)
    return sequences.tuple_of(hidden, _result(call, 1, details, REAL, shape)) if kind == "LSTM" else hidden


def _sequence(kind: str, ev: Evaluator, module: Instance, args: Arguments) -> Value:
    call = input_call(ev, kind, args)
    projected = size_of(ev, ev.attribute(module, "proj_size")) if kind == "LSTM" else ZERO
    hidden, layers, rate = (
        size_of(ev, ev.attribute(module, name)) for name in ("hidden_size", "num_layers", "dropout")
    )
    ways = algebra.ite(ev.truth(ev.attribute(module, "bidirectional")), const(2), ONE)
    details, domain = _details(ev, module, call), _hidden_domain(kind, module, call)
    width = algebra.ite(algebra.lt(ZERO, projected), projected, hidden)
    domain = domain if projected is ZERO else REAL
    if algebra.number_of(rate) != 0 and layers is not ONE:
        details.insert(0, ev.leaf("dropout", random=True, reason="the layer drops units at random"))
    leading = shapes.split(call.shape, 1)[0]
    batch_first = ev.truth(ev.attribute(module, "batch_first"))
    batch = shapes.join(batch_first, shapes.split(leading, 1)[0], shapes.without_first(leading, 1))
    states = shapes.concatenated(Shape((mul(layers, ways),)), batch)
    output = _result(call, 0, details, domain, shapes.extended(leading, mul(width, ways)))
    if isinstance(call.first, Data) and call.first.kind == "unknown":  # a packed input gives a packed output
        output = replace(output, kind="unknown")
    state: Value = _result(call, 1, details, domain, shapes.extended(states, width))
    if kind == "LSTM":
        state = sequences.tuple_of(state, _result(call, 2, details, REAL, shapes.extended(states, hidden)))
    return sequences.tuple_of(output, state)


def _flatten(ev: Evaluator, args: Arguments) -> Value:
    return data.NONE


_CELL = abstract("RNNCellBase")
_STACK = abstract(
    "RNNBase",
    """_all_weights _flat_weight_refs _flat_weights _flat_weights_names _init_flat_weights _update_flat_weights
    _weights_have_changed all_weights check_forward_args check_hidden_size check_input get_expected_hidden_size mode
    permute_hidden""",
)
_OPTIONS = "bias=True batch_first=False dropout=0.0 bidirectional=False"
for _kind, _layer, _step in (
    ("RNN", f"nonlinearity=tanh {_OPTIONS}", "nonlinearity=tanh"),
    ("GRU", _OPTIONS, ""),
    ("LSTM", f"{_OPTIONS} proj_size=0", ""),
):
    layer(
        f"{_kind}Cell",
        f"input_size hidden_size bias=True {_step} {PLACEMENT}",
        partial(_cell, _kind),
        partial(_build, _kind),
        base=_CELL,
        unstored="",
        members=RESETS,
    )
    layer(
        _kind,
        f"input_size hidden_size num_layers=1 {_layer} {PLACEMENT}",
        partial(_sequence, _kind),
        partial(_build, _kind),
        base=_STACK,
        unstored="",
        unmodelled="get_expected_cell_size" if _kind == "LSTM" else "",
        members={**RESETS, "flatten_parameters": _flatten},
    )
