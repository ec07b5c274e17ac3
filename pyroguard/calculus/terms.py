"""Terms: the pure expressions of the calculus.

Terms are hash-consed, so `is` decides structural equality and both sides of a pair share their leaves.
Build them with `calculus.algebra`, which keeps them in normal form.

A term denotes a Python scalar or a tensor. Arithmetic is over the reals and elementwise, so a term reads as
"any one element", and `1`, `1.0` and `torch.ones(3)` are all the constant 1: types and shapes live outside terms.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeVar, cast

from pyroguard.calculus.records import entity, record
from pyroguard.findings import Place

Sort = Literal["bool", "int", "real", "str", "any"]
Constant = bool | int | float | str | None

Unary = Literal["abs", "exp", "log", "sqrt", "sigmoid", "softplus", "tanh", "floor", "ceil", "trunc", "sin", "cos"]
Op = Literal[
    # Atoms.
    "const",  # data: the value
    "var",  # data: Variable. A loop index, or a procedure's parameter
    "leaf",  # data: Leaf. args: the loop indices and activations in whose scope it was made
    "latent",  # args: address. The value that the guide drew there
    "param",  # args: name. A free leaf that both sides share
    "received",  # args: address. The branch that the model sends there
    "apply",  # data: Function. A pure function that the calculus doesn't interpret
    "within",  # args: term, low, high. data: (kind, low_open, high_open). `term`, which is known to lie in that domain
    # Numbers.
    "sum",  # data: (constant, coefficients), one coefficient for each argument
    "mul",
    "div",
    "floordiv",
    "mod",
    "pow",
    "min",
    "max",
    "unary",  # data: Unary
    # Truth values. `a <= b` is `not (b < a)`.
    "lt",
    "eq",
    "not",
    "and",
    "or",
    "ite",
    "truth",  # Python's bool() of a value of unknown type
    "is_none",
    # Names.
    "text",  # args: string terms, joined
    "spell",  # data: "int", "float", "bool", "any" (str() of a value of unknown type), or another way to format
    "plus",  # `+` on two values of unknown type, which may yet be numbers or strings
    # Tensors.
    "vector",  # args: the rows of a tensor
    "select",  # args: tensor, selector. Some of its elements, as indexing and reshaping give; an integer picks a row
    "size",  # args: shape. data: axis, which may be negative. A natural number
    # Binders.
    "fold",  # args: start, step, count. data: (accumulator, index), both bound in `step`
    "first",  # args: test. data: (index,). The least natural number that passes the test
]


@record
class Variable:
    name: str
    number: int  # tells namesakes apart; negative in a binder
    sort: Sort = "int"


@entity
class Leaf:
    """A value that the code doesn't determine. Each Leaf object is a different one."""

    name: str  # as a user would write it: `args.lags`, `torch.rand(())`
    number: int
    sort: Sort = "any"
    free: bool = False  # it can really take any value in its range, so it may carry a witness
    random: bool = False  # drawn anew on each run
    data: bool = False  # an input of the pair
    reason: str = ""  # why an opaque leaf isn't known, as a clause: "`load()` is not modelled"
    place: Place | None = None
    flag: bool = False  # a free one that comes from the command line, and so stays as it is
    skipped: Place | None = None  # the function whose call was skipped, where following it would give the value


class Function(NamedTuple):
    name: str
    sort: Sort = "any"
    free: bool = False  # whatever the arguments, the result can be anything in its range: a linear layer


class Term:
    # `__hash__` is a slot that holds a builtin which returns `order`: a method would cost a Python call each time.
    __slots__ = ("__hash__", "args", "data", "is_const", "op", "order", "sort", "variables")

    op: Op
    args: tuple[Term, ...]
    data: Any
    sort: Sort
    order: int  # a structural hash that sorts commutative arguments alike in every process
    variables: frozenset[Term]  # the free `var` terms
    is_const: bool

    def __bool__(self) -> bool:
        raise TypeError("a term has no truth value; compare it with `is`")

    def __repr__(self) -> str:
        if self.op == "const":
            return repr(self.data)
        head = getattr(self.data, "name", None) or (self.op if self.data is None else f"{self.op}[{self.data}]")
        return f"{head}({', '.join(map(repr, self.args))})" if self.args else str(head)


_TERMS: dict[tuple[object, ...], Term] = {}
_NO_VARIABLES: frozenset[Term] = frozenset()
_FORGETTERS: list[Callable[[], None]] = []
F = TypeVar("F", bound=Callable[..., Any])


def once_per_term(function: F) -> F:
    """Remember a pure function's results. Terms share their parts, so a plain recursion can take exponential time."""
    remembering = lru_cache(maxsize=1 << 14, typed=True)(function)
    _FORGETTERS.append(remembering.cache_clear)
    return cast(F, remembering)


def table_by_term() -> dict[Term, Any]:
    table: dict[Term, Any] = {}
    _FORGETTERS.append(table.clear)
    return table


def forget_results() -> None:
    """Each file numbers its leaves afresh, so its terms hash like the last file's and would collide with them."""
    for forget in _FORGETTERS:
        forget()


def make(op: Op, args: tuple[Term, ...] = (), data: Any = None, sort: Sort = "any") -> Term:
    """The one term with these parts, as they are. `calculus.algebra` is the way in for everything else."""
    key = (op, data, sort, *map(id, args))  # terms live for good; see `forget_results` on their hashes
    term = _TERMS.get(key)
    if term is None:
        term = Term()
        term.op, term.args, term.data, term.sort, term.is_const = op, args, data, sort, op == "const"
        term.order = hash((_text_hash(op), 0 if data is None else _data_hash(data), *args))
        term.__hash__ = term.order.__index__  # type: ignore[method-assign]
        variables = _NO_VARIABLES
        for arg in args:
            if arg.variables and not arg.variables <= variables:
                variables = variables | arg.variables if variables else arg.variables
        if op == "var":
            variables = frozenset((term,))
        elif op in ("fold", "first"):
            variables = variables.difference(data)
        term.variables = variables
        _TERMS[key] = term  # last, so that a RecursionError leaves no half-made term behind
    return term


@lru_cache(maxsize=4096)
def _text_hash(text: str) -> int:
    return zlib.crc32(text.encode("utf-8", "surrogatepass"))


def _data_hash(data: object) -> int:
    if isinstance(data, Function):
        return _text_hash(data.name)
    if isinstance(data, (Leaf, Variable)):
        return data.number
    if isinstance(data, str):
        return _text_hash(data)
    if data is None:
        return 0
    if isinstance(data, tuple):
        return hash(tuple(map(_data_hash, data)))
    return hash(data)


def subterms(*roots: Term) -> Iterator[Term]:
    """Each term at or below the roots, once."""
    seen = set(roots)
    pending = list(dict.fromkeys(reversed(roots)))
    while pending:
        term = pending.pop()
        yield term
        for arg in reversed(term.args):
            if arg not in seen:
                seen.add(arg)
                pending.append(arg)
