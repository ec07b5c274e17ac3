"""Each layer's signature, attributes, bases and parameters, against the real class."""

import inspect
import warnings

import pytest
import torch
from torch import nn

from pyroguard.library.registry import VALUES
from pyroguard.library.stdlib.builtins.reflection import unmodelled_names
from pyroguard.library.torch.nn.layers import SIGNATURES, default_of
from pyroguard.values import data, sequences
from pyroguard.values.model import Seq
from tests.library.torch.module_parameters import named_parameters
from tests.support import evaluate

ARGUMENTS = {
    **dict.fromkeys(("RNN", "GRU", "LSTM"), "2, 4"),
    **dict.fromkeys(("Sequential", "ModuleList", "ModuleDict", "ParameterList", "ParameterDict", "Module"), ""),
    "Unflatten": "1, (2, 2)",
    "Transformer": "4, 2, 1, 2, 8",
    "TransformerEncoder": "nn.TransformerEncoderLayer(4, 2, 8), 2",
    "TransformerDecoder": "nn.TransformerDecoderLayer(4, 2, 8), 2, nn.LayerNorm(4)",
}
VARIANTS = [
    "Conv2d(2, 4, (3, 1), padding='same', bias=False)",
    "ConvTranspose2d(2, 4, [3, 1], 2, groups=2)",
    "LSTM(2, 4, 2, bias=False, bidirectional=True)",
    "GRUCell(2, 4, bias=False)",
    "BatchNorm1d(2, track_running_stats=False, bias=False)",
    "MultiheadAttention(4, 2, kdim=3, add_bias_kv=True, bias=False)",
    "Embedding.from_pretrained(torch.ones(3, 2), freeze=False)",
    "MaxPool2d(2, 1)",
]
# torch keeps these for old code, and warns of them.
DEPRECATED = {"min_value", "max_value"}


def call_of(name):
    required = [p for p in inspect.signature(getattr(nn, name)).parameters.values() if p.default is p.empty]
    return f"{name}({ARGUMENTS.get(name, ', '.join('2' for p in required if p.kind is p.POSITIONAL_OR_KEYWORD))})"


CALLS = [call_of(name) for name in {**SIGNATURES, **ARGUMENTS}] + VARIANTS


@pytest.fixture(scope="module")
def layers():
    source = "from torch import nn\nlayers = [" + ", ".join(f"nn.{call}" for call in CALLS) + "]"
    namespace = {"torch": torch}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exec(source, namespace)
    evaluated = evaluate(source)
    ours = sequences.concrete(evaluated.ev.parts(evaluated.value("layers")))
    return evaluated.ev, list(zip(CALLS, ours, namespace["layers"], strict=True))


def plain(value):
    if isinstance(value, Seq):
        return tuple(map(plain, sequences.concrete(value.parts)))
    return data.python_value(value) if data.is_literal(value) else value


def test_signatures():
    wrong = {}
    for name, signature in SIGNATURES.items():
        real = inspect.signature(getattr(nn, name)).parameters.values()
        if any(p.kind is p.VAR_POSITIONAL for p in real):
            continue
        theirs = [
            ("*" * (p.kind is p.KEYWORD_ONLY) + p.name, getattr(p.default, "__name__", p.default))
            for p in real
            if p.name not in DEPRECATED
        ]
        words = (word.partition("=") for word in signature.split())
        ours = [(key, plain(default_of(default)) if default else "_empty") for key, _, default in words]
        if ours != theirs:
            wrong[name] = ours, theirs
    assert wrong == {}


def test_hasattr_is_decided_and_right(layers):
    ev, built = layers
    common = {name for name in dir(nn.Module()) if not name.startswith("__")}
    names = {name for _, _, real in built for name in dir(real) if not name.startswith("__")} - common
    wrong = {}
    for call, ours, real in built:
        classes = (ours.cls, *ours.cls.ancestors)
        known = {*ev.heap.fields(ours.address), *(n for c in classes for n in (*c.members, *unmodelled_names(c)))}
        wrong[call] = [name for name in sorted(names | common) if (name in known) != hasattr(real, name)]
    assert {call: names for call, names in wrong.items() if names} == {}


def test_settings(layers):
    ev, built = layers
    wrong = []
    for call, ours, real in built:
        for name in ev.heap.fields(ours.address):
            theirs = getattr(real, name)
            theirs = tuple(theirs) if isinstance(theirs, list) else theirs
            if isinstance(theirs, int | float | str | tuple | None) and plain(ev.attribute(ours, name)) != theirs:
                wrong.append((call, name))
    assert wrong == []


def test_parameters(layers):
    ev, built = layers
    for call, ours, real in built:
        listed = [(name, tuple(n.value for n in value.shape.dims)) for name, value in named_parameters(ev, ours)]
        assert listed == [(name, tuple(weight.shape)) for name, weight in real.named_parameters()], call


def test_bases():
    for name in SIGNATURES:
        ours = [cls.name.removeprefix("torch.nn.") for cls in VALUES[f"torch.nn.{name}"].ancestors]
        assert ours == [cls.__name__ for cls in getattr(nn, name).__mro__[1:-1]], name
