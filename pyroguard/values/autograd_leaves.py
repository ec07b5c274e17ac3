"""This module tracks the tensors that are certainly no leaves of autograd's graph. An optimiser refuses them."""

from __future__ import annotations

from dataclasses import field

from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Term
from pyroguard.values.model import Data, Value


@mutable
class AutogradLeaves:
    """Evaluator state. It holds the values themselves, since equal terms may belong to different tensors."""

    requiring: set[Value] = field(default_factory=set)  # built with `requires_grad=True`
    computed: set[Value] = field(default_factory=set)  # computed from one of those
    single: set[Value] = field(default_factory=set)  # those of `requiring` that were given no dtype
    doubles: set[Term] = field(default_factory=set)  # the terms of the tensors that were built as `float64`
    has_default_dtype: bool = True  # the code has left torch's default alone

    def note_operation(self, result: Data, *operands: Data) -> None:
        if result.dtype == "float" and any(one in self.requiring or one in self.computed for one in operands):
            self.computed.add(result)
