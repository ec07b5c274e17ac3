"""This module models `bisect`, on sequences that are known to be sorted."""

from __future__ import annotations

import itertools
from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import Model
from pyroguard.library.stdlib.common import Unmodelled, elements, function, number_term
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


def _bisection(is_before: Callable[[Term, Term], Term]) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        edges = [number_term(edge) for edge in elements(ev.parts(args.positional[0]))]
        if len(args.values()) > 2 or any(algebra.le(*pair) is not algebra.TRUE for pair in itertools.pairwise(edges)):
            raise Unmodelled
        value = number_term(args.positional[1])
        return data.integer(algebra.add(ZERO, *(algebra.ite(is_before(edge, value), ONE, ZERO) for edge in edges)))

    return model


function("bisect.bisect", "bisect.bisect_right", arity=2)(_bisection(algebra.le))
function("bisect.bisect_left", arity=2)(_bisection(algebra.lt))
