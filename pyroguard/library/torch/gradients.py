"""The tables say what each operation does to a gradient. An operation that has no row passes it on.

`z.item()` and `z` are one term to the prover, so a pair's own translation only notes that a cut was made. A warning
that needs to know where can ask for a second translation, in which each cut value is wrapped in a marker.
"""

from __future__ import annotations

import math
from dataclasses import field, replace
from typing import Literal

from pyroguard.calculus import algebra
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.sources import may_be_same
from pyroguard.calculus.terms import (
    Application,
    Const,
    Eq,
    FloorDiv,
    Function,
    Latent,
    Leaf,
    LeafRef,
    Lt,
    Param,
    SizeOf,
    Term,
    Truth,
    UnaryCall,
    expect,
    once_per_term,
    subterms,
)
from pyroguard.findings import Place
from pyroguard.values import data
from pyroguard.values.merging import transform_parts
from pyroguard.values.model import Cell, Container, Data, Value, new_address
from pyroguard.values.protocol import Evaluator

# "number" gives Python's own numbers, "copy" builds a tensor from those, and "detach" is asked for by name.
CutKind = Literal["number", "copy", "detach"]
_FROM_LISTS = ("torch.as_tensor", "torch.asarray", *(f"torch.{dtype}Tensor" for dtype in ("", "Float", "Double")))
CUTS: dict[str, CutKind] = {
    **dict.fromkeys(("item", "tolist", "builtins.float", "builtins.int"), "number"),
    **dict.fromkeys((f"math.{name}" for name in dir(math) if name != "prod"), "number"),
    **dict.fromkeys(("torch.tensor", "new_tensor", "numpy", *_FROM_LISTS), "copy"),
    **dict.fromkeys(("detach", "torch.detach", "data"), "detach"),
}
# These are constant between their steps.
JUMPS = frozenset(
    """floor ceil trunc fix round around rint sign sgn signbit heaviside argmax argmin argsort bucketize searchsorted
    digitize floor_divide count_nonzero nonzero argwhere eight_bits""".split()  # noqa: SIM905
)
INDEXES = frozenset(("row", "index", "vindex"))  # the selectors that are constant between the steps of their keys
# These read a tensor's shape, type or health, and none of its values.
_READ_NO_VALUES = frozenset(
    """shape axes shape_or_size batch_shape event_shape rank numel dtype float_dtype integer_dtype bool_dtype device
    is_mutable isinstance isnan isinf isfinite subsampled_rows subsample_row""".split()  # noqa: SIM905
)
_MARKER = "<cut>"


@record
class Cut:
    spelling: str  # as a user would write it: "`.item()`"
    kind: CutKind
    place: Place | None


@mutable
class KeptParam:
    """A parameter's value that the script has read outside any step."""

    name: Term
    is_constrained: bool  # it is computed from the stored tensor, so training leaves it as it was
    born: int = field(default_factory=new_address)
    last_use: tuple[int, Place | None] = (0, None)  # the time at which its number was last taken, and the place


@mutable
class Autograd:
    """Evaluator state: what the code has done to gradients."""

    cut_sources: set[Term] = field(default_factory=set)  # the latents and parameters that a pair has cut anywhere
    switches_off: bool = False  # a pair has run under `no_grad`, or cut a value that a loop carries
    blocks: tuple[Cut | None, ...] = ()  # the open `with` blocks that set the mode; None turns gradients on
    decorated: dict[Value, Cut | None] = field(default_factory=dict)
    kept: dict[Leaf, KeptParam] = field(default_factory=dict)
    marked: dict[Cut, int] | None = None  # in a second translation, the number of each cut's marker

    def may_cut(self, source: Term) -> bool:
        return source in self.cut_sources or any(may_be_same(source, other) for other in self.cut_sources)


def short_name(term: Term) -> str:
    name = term.function.name if isinstance(term, Application) else term.name if isinstance(term, UnaryCall) else ""
    return name.rpartition(".")[2]


def is_jump(term: Term) -> bool:
    return isinstance(term, (Lt, Eq, Truth, FloorDiv)) or short_name(term) in JUMPS


def reads_no_values(term: Term) -> bool:
    return isinstance(term, SizeOf) or short_name(term) in _READ_NO_VALUES


def marker_number(term: Term) -> int | None:
    """Return the number of the cut, if the term is a marker. The value that was cut is its first argument."""
    is_marker = isinstance(term, Application) and term.function.name == _MARKER
    return expect(Const, term.args[1]).integer if is_marker else None


@once_per_term
def sources_of(term: Term) -> frozenset[Term]:
    """Return the latents and parameters whose values the term reads."""
    if isinstance(term, (Latent, Param)):
        return frozenset((term,))
    found = [] if reads_no_values(term) else [own for own in map(sources_of, term.args) if own]
    return found[0] if len(found) == 1 else frozenset().union(*found)


def _is_carried(term: Term) -> bool:
    return any(variable.sort != "int" for variable in term.variables)


def may_read_sources(term: Term) -> bool:
    """Tell whether the term reads a latent or a parameter, or may once the loops around it are solved."""
    return bool(sources_of(term)) or _is_carried(term)


def after_cut(ev: Evaluator, name: str, result: Value) -> Value:
    """Apply a row of `CUTS` to the result of its function."""
    if name in _FROM_LISTS and isinstance(result, Data) and result.view:  # It was given a tensor, and keeps it.
        return result
    autograd = ev.state(Autograd)
    if not ev.in_pair():
        for part in subterms(result.term) if autograd.kept and isinstance(result, Data) else ():
            if isinstance(part, LeafRef) and part.leaf in autograd.kept:
                autograd.kept[part.leaf].last_use = new_address(), ev.place
        return result
    spelling = ".data" if name == "data" else name.removeprefix("builtins.") if "." in name else f".{name}()"
    return cut_value(ev, result, Cut(f"`{spelling}`", CUTS[name], ev.place))


def cut_value(ev: Evaluator, value: Value, cut: Cut) -> Value:
    autograd = ev.state(Autograd)

    def marked(term: Term) -> Term:
        if term.sort in ("bool", "str") or not may_read_sources(term):
            return term
        autograd.cut_sources |= sources_of(term)
        autograd.switches_off |= _is_carried(term)
        if autograd.marked is None:
            return term
        number = autograd.marked.setdefault(cut, len(autograd.marked))
        return algebra.apply(Function(_MARKER, term.sort), term, algebra.const(number))

    if isinstance(value, Container) and value.kind == "list":
        parts = transform_parts(ev.heap.content(value), marked)
        return value if autograd.marked is None else ev.heap.allocate("list", parts)
    if not isinstance(value, Data) or (term := marked(value.term)) is value.term:
        return value
    # It gets storage of its own, since `p.data.clamp_()` leaves the gradient of `p` alone.
    cells = (Cell(new_address(), term),) if value.cells else ()
    return replace(value, term=term, shape=data.shape_of(value) if cells else value.shape, cells=cells, seen=())
