"""Layers whose weights aren't listed, but whose settings give the shape of their result: attention and others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.terms import Function, Term
from pyroguard.library.registry import ALIASES, VALUES
from pyroguard.library.torch.layers import forward_other, init_other, other_layer, size_of
from pyroguard.library.torch.modules import on_instance
from pyroguard.library.torch.operations import Declined, describe_all, needed
from pyroguard.library.torch.sizes import as_tensor, elements
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Data, Instance, Value
from pyroguard.values.protocol import Evaluator

_IDENTITY = "<identity>"


@dataclass(frozen=True, slots=True)
class Use:
    """One call of a layer."""

    ev: Evaluator
    module: Instance
    args: Arguments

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
        identity = ev.describe(needed(self.setting(_IDENTITY)))
        name = self.module.cls.name.rpartition(".")[2]
        term = algebra.apply(Function(name, "real", free), identity, *describe_all(ev, self.args))
        return data.tensor(term, shape, "float")

    def noisy(self, shape: Shape) -> Data:
        name = self.module.cls.name.rpartition(".")[2]
        term = self.ev.leaf(f"{name}(...)", random=True, reason=f"`{name}` may drop units at random")
        return data.tensor(term, shape, "float")


def _attention(use: Use) -> Value:
    keys, batch_first = use.shape(1, "key"), use.ev.truth(use.setting("batch_first") or data.FALSE)
    length = algebra.ite(batch_first, shapes.dim(keys, -2), shapes.dim(keys, 0))
    extra = (use.ev.truth(use.setting(name) or data.FALSE) for name in ("add_bias_kv", "add_zero_attn"))
    leading = use.ev.leaf("shape", "any", reason="it depends on the layer's options")
    weights = use.noisy(Shape((algebra.add(length, *extra),), leading))
    wanted = use.args.get(4, "need_weights")
    has_weights = algebra.TRUE if wanted is None else use.ev.truth(wanted)
    second = use.ev.branch(has_weights, lambda: weights, lambda: data.NONE)
    return sequences.tuple_of(use.noisy(use.shape(0, "query")), second)


def _bag(use: Use) -> Value:
    shape = use.shape(0, "input")
    if shape.rest is not None or len(shape.dims) != 2:
        raise Declined
    return use.result(use.with_width(use.size("embedding_dim")))


def _widths(use: Use) -> list[Term]:
    listed = use.setting("param_dims")
    sizes = [data.literal(1)] * 2 if listed is None else needed(elements(use.ev, listed))
    return [size_of(use.ev, size) for size in sizes]


def _dense(use: Use) -> Value:
    """The output of a linear layer, cut into pieces."""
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


def _block(name: str, signature: str, forward: Callable[[Use], Value]) -> None:
    """`signature` lists the first of the constructor's parameters."""

    def init(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        init_other(ev, module, args)
        ev.heap.set(module.address, _IDENTITY, data.unknown(ev.leaf(f"{name}(...)"), quiet=True))
        for position, key in enumerate(signature.split()):
            given = args.get(position, key) or (ev.unknown(f"its `{key}` isn't known") if args.is_open else None)
            if given is not None:
                ev.heap.set(module.address, key, given)
        return data.NONE

    def call(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        unknown = forward_other(ev, module, args)  # for the effects of the functions and modules that it holds
        try:
            return unknown if args.is_open or ev.may_sample(module) else forward(Use(ev, module, args))
        except Declined:
            return unknown

    VALUES[name] = other_layer(name, __init__=on_instance(init), forward=on_instance(call))


_block(
    "torch.nn.MultiheadAttention",
    "embed_dim num_heads dropout bias add_bias_kv add_zero_attn kdim vdim batch_first",
    _attention,
)
for _name in ("EncoderLayer", "DecoderLayer"):
    _block(f"torch.nn.Transformer{_name}", "d_model nhead", lambda use: use.noisy(use.shape(0, "src", "tgt")))
for _name in ("Encoder", "Decoder"):
    _block(f"torch.nn.Transformer{_name}", "", lambda use: use.noisy(use.shape(0, "src", "tgt")))
_block("torch.nn.Transformer", "d_model nhead", lambda use: use.noisy(use.shape(1, "tgt")))
for _name in ("AlphaDropout", "RReLU"):
    _block(f"torch.nn.{_name}", "", lambda use: use.noisy(use.shape(0, "input")))
_block("torch.nn.RMSNorm", "normalized_shape", lambda use: use.result(use.shape(0, "x")))
_block("torch.nn.EmbeddingBag", "num_embeddings embedding_dim", _bag)
_block(
    "torch.nn.Bilinear",
    "in1_features in2_features out_features bias",
    lambda use: use.result(use.with_width(use.size("out_features")), free=use.setting("bias") is None),
)
_block(
    "torch.nn.LazyLinear",
    "out_features bias",
    lambda use: use.result(use.with_width(use.size("out_features")), free=use.setting("bias") is None),
)
_block("pyro.nn.DenseNN", "input_dim hidden_dims param_dims", _dense)
_block("pyro.nn.AutoRegressiveNN", "input_dim hidden_dims param_dims", _autoregressive)
ALIASES.update(dict.fromkeys(("pyro.nn.dense_nn", "pyro.nn.auto_reg_nn"), "pyro.nn"))
