"""Move a selection inwards, so that it picks from a leaf or from a table."""

from __future__ import annotations

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import rebuild
from pyroguard.calculus.terms import (
    Application,
    Const,
    Div,
    Eq,
    Function,
    Ite,
    Max,
    Min,
    Mul,
    Or,
    Pow,
    Select,
    Sum,
    Term,
    UnaryCall,
    Vector,
    Within,
    once_per_term,
    subterms,
)
from pyroguard.logic.ranges import INCREASING

MAX_TABLE_ROWS = 32
_RANKINGS = frozenset({"min", "max", "median", "sort", "topk", "unique"})
SELECTION_ENTERS = (Within, UnaryCall, Sum, Mul, Pow, Div, Min, Max)


@once_per_term
def selection(tensor: Term, selector: Term) -> Term:
    """Return `select(tensor, selector)`.

    An operation on one tensor is elementwise, so it commutes with the selection.
    """
    args = tensor.args
    varying = {arg for arg in args if not isinstance(arg, Const)}
    if isinstance(tensor, SELECTION_ENTERS) and len(varying) == 1:
        return rebuild(tensor, tuple(arg if isinstance(arg, Const) else selection(arg, selector) for arg in args))
    if isinstance(tensor, Ite) and _is_table(tensor):
        return A.ite(args[0], selection(args[1], selector), selection(args[2], selector))
    if (
        isinstance(tensor, Vector)
        and selector.sort == "int"
        and not isinstance(selector, Const)
        and len(args) <= MAX_TABLE_ROWS
    ):
        picked = args[-1]
        for row in reversed(range(len(args) - 1)):
            here = A.or_(A.eq(selector, A.const(row)), A.eq(selector, A.const(row - len(args))))
            picked = A.ite(here, args[row], picked)
        return picked
    return A.select(tensor, selector)


def by_rank(which: str, tensor: Term, *details: Term) -> Term:
    """Return the elements that have some rank in the tensor's order, such as its "max".

    A selection moves inwards, so the selector has to say whose order it is: `(-x).max()` is not `-(x.max())`.
    """
    ranked = tensor
    while isinstance(ranked, Within) or rises_with_operand(ranked):
        ranked = ranked.args[0]
    return A.select(tensor, A.apply(Function(which), ranked, *details))


def rises_with_operand(term: Term) -> bool:
    """Return whether the term is an increasing function of its one argument."""
    if isinstance(term, Sum):
        return len(term.args) == 1 and term.weights[0] > 0
    return isinstance(term, UnaryCall) and term.name in INCREASING


def within_extremes(part: Term) -> Term:
    """Return the condition that a tensor's elements lie between its least and its greatest, and those of what it was
    selected from.
    """
    facts: list[Term] = []
    whole = part
    while True:
        facts += A.le(by_rank("min", whole), part), A.le(part, by_rank("max", whole))
        if not isinstance(whole, Select):
            return A.and_(*facts)
        whole = whole.args[0]


def extreme_facts(formula: Term) -> Term:
    """Return how the elements that a formula reads compare with the least and the greatest that it reads."""
    parts = list(subterms(formula))
    ranked = {part.args[0] for part in parts if isinstance(part, Select) and _is_whole_extreme(part.args[1])}
    read = (part for part in parts if part in ranked or (isinstance(part, Select) and part.args[0] in ranked))
    return A.and_(*map(within_extremes, read))


def is_ranking(selector: Term) -> bool:
    return isinstance(selector, Application) and selector.function.name in _RANKINGS


def picks_by_rank(selector: Term) -> bool:
    """Return whether the picked elements stand in an order to the others, of which `extreme_facts` says nothing."""
    return is_ranking(selector) and not _is_whole_extreme(selector)


def _is_whole_extreme(selector: Term) -> bool:
    return isinstance(selector, Application) and selector.function.name in ("min", "max") and len(selector.args) == 1


def _is_table(choice: Term) -> bool:
    """Return whether this is a row picked from a table above: its test is one truth value, not one for each element."""
    test = choice.args[0]
    return (
        isinstance(test, Or)
        and all(isinstance(member, Eq) and member.args[1].sort == "int" for member in test.args)
        and any(isinstance(member.args[1], Const) and member.args[1].number < 0 for member in test.args)
    )
