"""Layers for which little more than the result's shape is modelled."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import cast

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Function, Term
from pyroguard.library.registry import ALIASES, VALUES
from pyroguard.library.stdlib.builtins.reflection import UNLISTED
from pyroguard.library.torch.nn.layer_table import DROPOUT, LINEAR, build_embedding
from pyroguard.library.torch.nn.layers import (
    PLACEMENT,
    RESETS,
    ForwardMethod,
    Settings,
    add_parameter,
    forward_other,
    init_other,
    layer,
    other_layer,
    per_axis_settings,
    size_of,
)
from pyroguard.library.torch.nn.modules import MODULE, NESTED, on_instance
from pyroguard.library.torch.nn.parameters import is_free
from pyroguard.library.torch.tensors.operations import Declined, describe_all, needed
from pyroguard.library.torch.tensors.sizes import as_tensor, elements, shape_argument
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Class, Container, Data, Instance, Seq, Value
from pyroguard.values.protocol import Evaluator


@record
class Use:
    """One call of a layer."""

    ev: Evaluator
    module: Instance
    args: Arguments
    weights: tuple[Value, ...] = ()  # as they were read for this call

    def setting(self, name: str) -> Value | None:
        held = self.ev.heap.get(self.module.address, name)
        return None if held is MISSING or data.is_none(held) else held

    def size(self, name: str) -> Term:
        return size_of(self.ev, needed(self.setting(name)))

    def shape(self, position: int, *names: str) -> Shape:
        return data.shape_of(as_tensor(self.ev, needed(self.args.get(position, *names))))

    def with_width(self, width: Term) -> Shape:
        return shapes.extended(shapes.split(self.shape(0, "input", "input1", "x"), 1)[0], width)

    def result(self, shape: Shape, *, free: bool = False) -> Data:
        ev = self.ev
        identity = map(ev.describe, (self.module, *self.weights))
        name = self.module.cls.name.rpartition(".")[2]
        term = algebra.apply(Function(name, "real", free), *identity, *describe_all(ev, self.args))
        return data.tensor(term, shape, "float")

    def noisy(self, shape: Shape) -> Data:
        name = self.module.cls.name.rpartition(".")[2]
        term = self.ev.leaf(f"{name}(...)", random=True, reason=f"`{name}` may drop units at random")
        return data.tensor(term, shape, "float")


def shaped(rule: Callable[[Use], Value], weights: str = "") -> ForwardMethod:
    """Build a `forward` that first reads these weights, and so draws those that have priors."""

    def forward(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        read = tuple(reduce(ev.attribute, path.split("."), cast(Value, module)) for path in weights.split())
        try:
            return rule(Use(ev, module, args, read))
        except Declined:
            return ev.unknown(f"the result of this `{module.cls.name.rpartition('.')[2]}` isn't known")

    return forward


def _bag(use: Use) -> Value:
    shape = use.shape(0, "input")
    if shape.rest is not None or len(shape.dims) != 2:
        raise Declined
    return use.result(use.with_width(shapes.dim(data.shape_of(as_tensor(use.ev, use.weights[0])), -1)))


def _widths(use: Use) -> list[Term]:
    listed = use.setting("<param_dims>")
    sizes = [data.literal(1)] * 2 if listed is None else needed(elements(use.ev, listed))
    return [size_of(use.ev, size) for size in sizes]


def _dense(use: Use) -> Value:
    """Model `DenseNN`, whose result is the output of a linear layer, split into pieces."""
    leading, widths = shapes.split(use.shape(0, "x"), 1)[0], _widths(use)
    whole = use.result(shapes.extended(leading, algebra.add(*widths)), free=True)
    if len(widths) == 1:
        return whole
    sizes = sequences.tuple_of(*map(data.integer, widths))
    return use.ev.call_method(whole, "split", arguments(sizes, data.literal(-1)))


def _autoregressive(use: Use) -> Value:
    leading, size, widths = shapes.split(use.shape(0, "x"), 1)[0], use.size("input_dim"), _widths(use)
    total = algebra.add(*widths)
    if needed(algebra.integer_of(total)) == 1:
        return use.result(shapes.extended(leading, size), free=True)
    whole = use.result(shapes.extended(leading, total, size), free=True)
    if all(width is algebra.ONE for width in widths):
        return use.ev.call_method(whole, "unbind", arguments(data.literal(-2)))
    return use.ev.call_method(
        whole, "split", arguments(sequences.tuple_of(*map(data.integer, widths)), data.literal(-2))
    )


def _block(name: str, signature: str, forward: Callable[[Use], Value], base: Class = MODULE) -> None:
    """Register a layer whose weights aren't listed. `signature` lists the first of the constructor's parameters."""

    def init(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        init_other(ev, module, args, (UNLISTED, NESTED) if base is MODULE else (UNLISTED,))
        for position, key in enumerate(signature.split()):
            given = args.get(position, key) or (ev.unknown(f"its `{key}` isn't known") if args.is_open else None)
            if given is not None:
                ev.heap.set(module.address, "<bias>" if key == "bias" else key, given)
            if given is not None and key == "param_dims":  # The constructor lays out the result once and for all.
                sizes = Seq(ev.heap.content(given)) if isinstance(given, Container) else given
                ev.heap.set(module.address, "<param_dims>", sizes)
        return data.NONE

    def call(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        unknown = forward_other(ev, module, args)  # for the effects of the functions and modules that it holds
        try:
            return unknown if args.is_open or ev.may_sample(module) else forward(Use(ev, module, args))
        except Declined:
            return unknown

    VALUES[name] = other_layer(name, base, __init__=on_instance(init), forward=on_instance(call))


def _build_bilinear(ev: Evaluator, module: Instance, settings: Settings) -> None:
    sizes = [size_of(ev, settings[f"{name}_features"]) for name in ("out", "in1", "in2")]
    add_parameter(ev, module, "weight", Shape(tuple(sizes)))
    add_parameter(ev, module, "bias", Shape((sizes[0],)), settings["bias"])


def _bilinear(use: Use) -> Value:
    weight, bias = use.weights
    width = shapes.dim(data.shape_of(as_tensor(use.ev, weight)), -3)
    return use.result(use.with_width(width), free=isinstance(bias, Data) and is_free(bias.term))


def _build_rms(ev: Evaluator, module: Instance, settings: Settings) -> None:
    per_axis_settings(1, "normalized_shape", ev, module, settings)
    shape = shape_argument(ev, [settings["normalized_shape"]])
    add_parameter(ev, module, "weight", shape, settings["elementwise_affine"])


_NOISY = shaped(lambda use: use.noisy(use.shape(0, "input")))
layer("AlphaDropout", "p=0.5 inplace=False", _NOISY, base=DROPOUT)
layer("RReLU", f"lower=0.125 upper={1 / 3} inplace=False", _NOISY)
layer(
    "RMSNorm",
    f"normalized_shape eps=None elementwise_affine=True {PLACEMENT}",
    shaped(lambda use: use.result(use.shape(0, "x")), "weight"),
    _build_rms,
    members=RESETS,
)
layer(
    "EmbeddingBag",
    "num_embeddings embedding_dim max_norm=None norm_type=2.0 scale_grad_by_freq=False mode=mean sparse=False "
    f"_weight=None include_last_offset=False padding_idx=None {PLACEMENT}",
    shaped(_bag, "weight"),
    build_embedding,
    unstored="_weight",
    unmodelled="_fill_padding_idx_with_zero from_pretrained",
    members=RESETS,
)
layer(
    "Bilinear",
    f"in1_features in2_features out_features bias=True {PLACEMENT}",
    shaped(_bilinear, "weight bias"),
    _build_bilinear,
    members=RESETS,
)
_block(
    "torch.nn.LazyLinear",
    "out_features bias",
    lambda use: use.result(use.with_width(use.size("out_features")), free=use.setting("<bias>") is None),
    LINEAR,
)
_block("pyro.nn.DenseNN", "input_dim hidden_dims param_dims", _dense)
_block("pyro.nn.AutoRegressiveNN", "input_dim hidden_dims param_dims", _autoregressive)
ALIASES.update(dict.fromkeys(("pyro.nn.dense_nn", "pyro.nn.auto_reg_nn"), "pyro.nn"))
