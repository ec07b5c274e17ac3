"""This module applies shape annotations: `pyroguard.shape("n d")` and jaxtyping's `Float[Tensor, "n d"]`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, Term
from pyroguard.logic import shapes
from pyroguard.values import data
from pyroguard.values.model import Data, Value
from pyroguard.values.protocol import Assumed

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


@record
class AxisNamed(Event):
    name: str
    size: Term


class _Sizes(dict[tuple[int, str], tuple[Term, tuple[Term, ...]]]):
    """Evaluator state: the size that each name stands for in a frame, and the path on which it got that."""


def with_shape(ev: Machine, value: Value, text: str) -> Value:
    """Give a tensor of unknown rank these axes. A shape that the code shows is kept, and only names its sizes."""
    words = text.split()
    has_batch = bool(words) and words[0].startswith(("...", "*", "#*"))
    words = words[has_batch:]
    if not isinstance(value, Data) or value.kind not in ("unknown", *data.TENSOR_KINDS):
        return value
    own = data.shape_of(value)
    if any(word.startswith(("...", "*", "#*")) for word in words):  # Only leading axes can be left open.
        return value
    if own.rest is None or (len(own.dims) >= len(words) > 0):
        if len(own.dims) == len(words) or (has_batch and len(own.dims) > len(words)):
            for word, size in zip(reversed(words), reversed(own.dims), strict=False):
                _size(ev, word, size)
        if own.rest is None or has_batch or len(own.dims) > len(words):
            return value
    leading, last = shapes.split(own, len(words))
    # Code asks for the first size as `len(x)`, and for the others from the right.
    found = last if has_batch or not last or len(own.dims) == len(words) else (shapes.dim(own, 0), *last[1:])
    dims = tuple(_size(ev, word, size) for word, size in zip(words, found, strict=True))
    ev.emit(Mark(Assumed(f'a value has the shape "{text}" that its annotation states'), ev.place))
    return replace(value, shape=Shape(dims, leading.rest if has_batch else None))


def _size(ev: Machine, word: str, own: Term) -> Term:
    """Return the size that a word stands for. An expression, and a size that may broadcast, say nothing."""
    word = word.rpartition("=")[2]
    if word.isdecimal():
        return own if isinstance(own, Const) else algebra.const(int(word))
    if not word.isidentifier() or word.startswith("_"):
        return own
    sizes, key, path = ev.state(_Sizes), (ev.frame.address, word), ev.path()
    size, named_on = sizes.get(key, (own, path))
    if isinstance(own, Const) or size.variables or path[: len(named_on)] != named_on:
        size, named_on = own, path
    sizes[key] = size, named_on
    if ev.in_pair() and not isinstance(size, Const):
        ev.emit(Mark(AxisNamed(word, size), ev.place))
    return size
