"""Each row for torch and numpy, on generated calls: all that it claims holds of what the real library gives.

`TENSOR_CALLS=40 TENSOR_SEED=1 pytest tests/library/torch/test_tensor_rows.py` tries more of them.
"""

import numbers
import os
import random

import numpy as np
import pytest
import torch

from pyroguard.calculus.binders import rebuild
from pyroguard.calculus.terms import Application, Const, LeafRef, Select, Vector, subterms
from pyroguard.logic.selections import selection
from pyroguard.values import data, sequences
from pyroguard.values.model import Container, Data, Seq
from tests.library.torch import tensor_calls
from tests.library.torch.torch_checks import as_real, check_elements, check_shape, claim, is_exact
from tests.support import evaluate

CALLS = int(os.environ.get("TENSOR_CALLS", "2"))  # for each spelling
SEED = int(os.environ.get("TENSOR_SEED", "0"))
BATCH = 200
TYPES = {
    "tensor": torch.Tensor,
    "array": np.ndarray | np.generic,
    "numeric": torch.Tensor | np.ndarray | np.generic | numbers.Number,
    "unknown": object,
}


def as_array(real):
    return real.detach().resolve_conj().numpy() if isinstance(real, torch.Tensor) else np.asarray(real)


def is_ordinary(array):
    """Return whether real arithmetic describes the value: no NaN, overflow, wrapping or complex number."""
    return array.dtype.name in ("bool", "int32", "int64", "float32", "float64") and (abs(array * 1) < 1e4).all()


def as_read(term):
    """With selections moved inwards, as the solver has it."""
    if isinstance(term, Select) and isinstance(term.args[1], Const):
        return selection(*map(as_read, term.args))
    return (
        term
        if isinstance(term, (Application, LeafRef, Vector, Select))
        else rebuild(term, tuple(map(as_read, term.args)))
    )


class Comparison:
    def __init__(self, evaluated):
        self.evaluated, self.ev = evaluated, evaluated.ev
        self.values = {}  # the real value of each term that reads no operand's leaf
        self.s = evaluated.value("s").term

    def reads_an_operand(self, term):
        return any(isinstance(part, LeafRef) and part is not self.s for part in subterms(term))

    def call(self, tag, names):
        operands = [self.evaluated.value(f"t{at}{tag}") for at in range(len(names["before"]))]
        self.pairs = [(value, names[f"t{at}"]) for at, value in enumerate(operands)]
        self.leaves = {self.s: as_real(tensor_calls.S)}
        for value, before in zip(operands, names["before"], strict=True):
            term = value.cells[0].original if value.cells else value.term
            if self.reads_an_operand(term):
                real = as_real(np.array(as_array(before)))
                self.leaves[term] = (
                    real.reshape(()) if real.numel() == 1 and data.shape_of(value).rest is None else real
                )
        self.is_ordinary = all(is_ordinary(as_array(before)) for before in names["before"])
        result = self.evaluated.value(f"result{tag}")
        self.value(result, names["result"], "result")
        for at, (value, real) in enumerate(self.pairs):
            self.value(value, real, f"t{at}")
        return is_exact(self.ev, result)

    def value(self, value, real, name):
        if isinstance(value, Seq | Container):
            expected = {"list": list, "size": torch.Size, "tuple": tuple}[value.kind]
            assert isinstance(real, expected), f"{name}: type"
            listed = sequences.concrete(self.ev.parts(value))
            assert listed is None or len(listed) == len(real), f"{name}: length"
            for own, theirs in zip(listed or (), real, strict=False):
                self.value(own, theirs, name)
        elif isinstance(value, Data):
            value = self.ev.heap.current(value)
            self.python_type(value, real, name)
            if isinstance(real, TYPES["numeric"]):
                self.storage(value, real, name)
                self.elements(value, as_array(real), name)

    def python_type(self, value, real, name):
        if value.kind in TYPES:
            # Some of numpy's functions give an array of no axes, or one of Python's own numbers, for its scalars.
            is_number = data.is_numpy_scalar(value) and isinstance(real, numbers.Number) and type(real) is not bool
            assert is_number or isinstance(real, TYPES[value.kind]), f"{name}: type"
        else:
            assert type(real).__name__.lower().removesuffix("type") == value.kind, f"{name}: type"

    def storage(self, value, real, name):
        for operand, theirs in self.pairs:
            if isinstance(theirs, np.generic) or isinstance(real, numbers.Number | np.generic):
                continue
            shares, claimed = np.shares_memory(as_array(real), as_array(theirs)), set(value.cells) & set(operand.cells)
            assert claimed or not shares, f"{name}: shares storage"
            is_whole = claimed and len(value.cells) == 1 and not value.view and not operand.view
            assert shares or not is_whole or not as_array(real).size, f"{name}: has storage of its own"

    def elements(self, value, array, name):
        dtype = {"f": "float", "i": "long", "u": "long", "b": "bool"}.get(array.dtype.kind)
        if dtype is None:
            return
        # torch lets some calls on empty tensors through that it would refuse on others.
        assert value.dtype in (None, dtype) or not array.size or array.dtype == np.uint8, f"{name}: dtype"
        real = as_real(np.array(array, dtype=float))
        with Labelled(f"{name}: shape"):
            check_shape(value, real, self.leaves)
        if not (self.is_ordinary and is_ordinary(array) and array.size):
            return
        expected = claim(as_read(value.term), self.leaves)
        if expected is not None and not expected.isfinite().all():
            return
        with Labelled(f"{name}: elements"):
            check_elements(Data(as_read(value.term), value.kind), real, self.leaves)
        if not self.reads_an_operand(value.term):
            earlier = self.values.setdefault((value.term, array.shape), real)
            assert torch.allclose(earlier, real, atol=1e-3, rtol=1e-3), f"{name}: one term for two values"


class Labelled:
    def __init__(self, label):
        self.label = label

    def __enter__(self):
        return self

    def __exit__(self, kind, error, traceback):
        if isinstance(error, Exception):
            raise AssertionError(self.label) from error


def compare(calls):
    """The differences, and the share of the calls on tensors of known shapes whose results have known shapes."""
    failures, exact, listed = [], [], list(calls.items())
    for start in range(0, len(listed), BATCH):
        batch = [
            (call, names, call.may_hide and random.Random(str(call)).random() < 0.2)
            for call, names in listed[start : start + BATCH]
        ]
        sources = (call.source(f"_{at}", hide) for at, (call, _, hide) in enumerate(batch))
        comparison = Comparison(evaluate(tensor_calls.IMPORTS + "".join(sources)))
        for at, (call, names, hide) in enumerate(batch):
            try:
                exact += [comparison.call(f"_{at}", names)] * (not hide)
            except AssertionError as error:
                failures.append(f"{str(error).splitlines()[0]}{' (hidden)' * hide} | {call}")
    return failures, sum(exact) / len(exact)


def seeded(name):
    """Each spelling has its own stream, so that a new row doesn't change the calls of the others."""
    torch.default_generator.manual_seed(SEED)
    np.random.seed(SEED)
    return random.Random(f"{SEED} {name}")


@pytest.mark.filterwarnings("ignore")
def test_functions_and_methods():
    calls = {}
    for form, library, keywords in tensor_calls.forms():
        calls |= tensor_calls.calls_of(seeded(form), form, library, keywords, wanted=CALLS, tries=15 * CALLS)
    failures, exact = compare(calls)
    assert not failures, "\n".join(failures)
    assert len(calls) > 500 * CALLS and exact > 0.6


@pytest.mark.filterwarnings("ignore")
def test_operators_and_subscripts():
    chance = seeded("operators")
    generated = (tensor_calls.operator_call(chance) for _ in range(400 * CALLS))
    calls = {call: names for call in generated if (names := tensor_calls.run(call)) is not None}
    failures, exact = compare(calls)
    assert not failures, "\n".join(failures)
    assert len(calls) > 150 * CALLS and exact > 0.7
