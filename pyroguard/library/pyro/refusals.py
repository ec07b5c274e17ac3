"""These functions record the arguments that Pyro refuses or ignores. They change no value and no verdict."""

from __future__ import annotations

from typing import Literal

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import TRUE, ZERO
from pyroguard.calculus.commands import Event
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, LeafRef, Term
from pyroguard.findings import Place
from pyroguard.library.pyro.handlers.stack import Site, in_prototype, label, mark
from pyroguard.library.pyro.script_events import note_use
from pyroguard.library.torch.training_events import TorchOptimisers
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import entry
from pyroguard.values.model import Bound, Closure, Container, Data, External, Instance, Item, Seq, Value
from pyroguard.values.protocol import Evaluator, WatchedTables

Refusal = Literal[
    "optimiser",
    "optimiser-class",
    "guide-and-samples",
    "guide-as-samples",
    "no-sample-count",
    "infer-key",
    "factor-in-guide",
    "plain-module",
    "observation",
    "plate-size",
    "long-subsample",
    "large-subsample",
    "subsample-size",
    "no-plate",
    "no-leaf",
    "no-location",
    "log-location",
    "tail-adaptive",
]
INFER_KEYS = ("enumerate", "expand", "num_samples", "baseline", "is_auxiliary", "is_observed", "tmc", "prior")
_NO_TENSORS = {"int": "a Python number", "float": "a Python number", "array": "a NumPy array", "list": "a list"}
# Their constructors broadcast their arguments, and torch broadcasts only tensors and numbers.
BROADCASTING = frozenset(
    """Bernoulli Beta Binomial Cauchy Exponential Gamma Geometric Gumbel HalfCauchy HalfNormal Laplace LogNormal
    NegativeBinomial Normal Pareto Poisson StudentT Uniform Weibull""".split()  # noqa: SIM905
)
_WITHOUT_LOCATION = (BROADCASTING - {"Cauchy", "Gumbel", "Laplace", "LogNormal", "Normal", "StudentT"}) | {
    *("Categorical", "Chi2", "Dirichlet", "InverseGamma", "Kumaraswamy", "LKJCholesky"),
}


@record
class Refused(Event):
    kind: Refusal
    subject: str = ""  # the user's name for what is refused
    detail: str = ""


@record
class ScaleSet(Event):
    """`poutine.scale` is given a factor that isn't positive, or that a loop changes."""

    factor: Term


def refuse(ev: Evaluator, kind: Refusal, subject: str = "", detail: str = "", place: Place | None = None) -> None:
    if not ev.in_try:
        mark(ev, Refused(kind, subject, detail), place)


def check_optimiser(ev: Evaluator, optimiser: Value | None) -> None:
    if isinstance(optimiser, External) and optimiser.name.startswith(("torch.optim.", "pyro.optim.")):
        refuse(ev, "optimiser-class", optimiser.name)
    elif isinstance(optimiser, Data) and (name := ev.state(TorchOptimisers).get(optimiser.term)):
        refuse(ev, "optimiser", f"a `{name}`")
    elif isinstance(optimiser, (Data, Container)) and optimiser.kind in ("str", "dict"):
        refuse(ev, "optimiser", "a string" if optimiser.kind == "str" else "a dict")


def check_predictive(ev: Evaluator, args: Arguments) -> None:
    samples, guide = args.get(1, "posterior_samples"), args.get(2, "guide")
    note_use(ev, samples)
    is_module = isinstance(samples, Instance) and any(
        getattr(base, "name", "") == "pyro.nn.PyroModule" for base in samples.cls.ancestors
    )
    if is_module or isinstance(samples, (Closure, Bound)):
        refuse(ev, "guide-as-samples")
    elif isinstance(guide, (Closure, Bound, Instance)) and _has_entries(ev, samples):
        refuse(ev, "guide-and-samples")
    elif not args.is_open and data.is_none(samples) and data.is_none(args.get(3, "num_samples")):
        refuse(ev, "no-sample-count")


def _has_entries(ev: Evaluator, table: Value | None) -> bool:
    if isinstance(table, Container):
        return any(isinstance(part, Item) and part.guard is TRUE for part in ev.heap.content(table))
    return isinstance(table, Data) and isinstance(table.term, LeafRef) and table.term.leaf in ev.state(WatchedTables)


def check_site(ev: Evaluator, site: Site, observation: Value | None) -> None:
    """Record the faults in the arguments of one `pyro.sample` call in a model or a guide."""
    if not ev.in_pair() or in_prototype(ev):
        return
    if isinstance(observation, (Data, Container, Seq)) and observation.kind in _NO_TENSORS:
        refuse(ev, "observation", label(site.name), _NO_TENSORS[observation.kind])


def check_infer(ev: Evaluator, site: Site) -> None:
    keys = (data.text_of(entry(part.value)[0]) for part in site.infer if isinstance(part, Item))
    for key in keys if ev.in_pair() else ():
        if key and key not in INFER_KEYS and not key.startswith("_"):
            refuse(ev, "infer-key", label(site.name), key)


def check_factor(ev: Evaluator, name: Term, args: Arguments) -> None:
    if ev.in_pair() and not args.is_open and data.is_none(args.get(None, "has_rsample")):
        refuse(ev, "factor-in-guide", label(name))


def check_scale(ev: Evaluator, factor: Value | None) -> None:
    if isinstance(factor, Data) and factor.kind in ("int", "float", "tensor"):
        term = data.number(factor)
        if term.variables or (isinstance(term, Const) and term.number <= 0):
            mark(ev, ScaleSet(term))


def check_plate(ev: Evaluator, name: Term, size: Term, count: Value | None, subsample: Value | None) -> None:
    if isinstance(size, Const) and algebra.lt(size, ZERO) is TRUE:
        refuse(ev, "plate-size", label(name), str(size.value))
    elif data.is_none(subsample):
        if isinstance(size, Const) and (asked := data.integer_of(count)) is not None and asked > size.number:
            refuse(ev, "large-subsample", label(name), f"{asked} of its {size.value} rows")
    elif isinstance(subsample, Data) and subsample.kind == "tensor" and subsample.shape and subsample.shape.dims:
        length = ev.length(subsample)
        if isinstance(size, Const) and isinstance(length, Const) and size.number < length.number:
            refuse(ev, "long-subsample", label(name), f"{length.value} indices for {size.value} rows")
        elif isinstance(length, Const) and (asked := data.integer_of(count)) not in (None, length.value):
            refuse(ev, "subsample-size", label(name), f"{length.value} indices and a `subsample_size` of {asked}")


def check_loc_scale(ev: Evaluator, site: Site, family: str) -> None:
    if family == "LogNormal" or family in _WITHOUT_LOCATION:
        refuse(ev, "log-location" if family == "LogNormal" else "no-location", label(site.name), family, site.place)
