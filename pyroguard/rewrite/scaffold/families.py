"""This module picks a family for each support, with parameters that stay valid however they are trained."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import BINARY
from pyroguard.calculus.terms import Vector
from pyroguard.library.distributions.supports import has_gaps

Endpoint = Literal["low", "high"]
Start = float | tuple[float, ...] | str  # A string is the code for a number.


class Unfit(Exception):
    """This way of writing the guide doesn't suit the model. The message says why."""


@dataclass(frozen=True, slots=True)
class ModuleNames:
    """These are the names under which the model's file imports the three modules."""

    pyro: str
    dist: str
    torch: str


class Dimensions(Protocol):
    """This protocol gives the code for what a site's type leaves symbolic. Each method may raise `Unfit`."""

    def batch(self) -> list[str]: ...

    def event(self) -> list[str]: ...

    def categories(self) -> str: ...

    def bound(self, end: Endpoint) -> str: ...


# This takes a parameter's name and the rest of its `pyro.param` call, and returns the code that reads it.
Declare = Callable[[str, str], str]
# This takes a parameter's name, its shape in one row, and code with a `{}` for a network's output. It returns the
# code that reads the parameter.
Encode = Callable[[str, list[str], str], str]


@dataclass(frozen=True, slots=True)
class SiteSpec:
    laws: Sequence[Law]  # one for each time that the site's line runs
    dimensions: Dimensions
    decides: bool  # A branch reads the site.
    subsampled: bool
    loc: float | None = None  # the prior's location, if that is a constant
    shape: str | None = None  # the code for a shape that varies between runs, to which scalar parameters are expanded
    encode: Encode | None = None
    masks: Sequence[tuple[str, int]] = ()  # the code for each mask, with the number of event axes that it spans


def kind_of(law: Law) -> tuple[object, ...] | None:
    """Return a key shared by the laws that take one family, or None if only the prior is sure to fit."""
    support, domain = law.support, law.support.domain
    if support.measure not in ("lebesgue", "counting", "manifold") or not support.exact or has_gaps(support):
        return None
    if support.event.rest is not None or (domain.kind == "integer" and domain.low is not ZERO):
        return None
    if domain.kind not in ("real", "integer", *_STRUCTURED):
        return None
    if domain.kind == "ordered" and (domain.low not in (MINUS_INFINITY, ZERO) or domain.high is not INFINITY):
        return None
    ends = domain.low is MINUS_INFINITY, domain.high is INFINITY
    return domain.kind, ends, domain == BINARY and not law.draws_indices, law.draws_indices, len(support.event.dims)


# This table gives the number of axes that each structured support constrains.
_STRUCTURED = {
    "simplex": 1,
    "one_hot": 1,
    "counts": 1,
    "sphere": 1,
    "ordered": 1,
    "corr_cholesky": 2,
    "corr_matrix": 2,
    "positive_definite": 2,
}
_TILTED = ("Bernoulli", "Binomial", "Categorical", "Geometric", "Poisson")
_NARROW_MIXTURE = 20.0  # At this concentration, a mixture of Poissons or Binomials is close to a single one.


def start_of(laws: Sequence[Law], family: str, name: str) -> float | tuple[float, ...] | None:
    """Return the prior's own argument as an initial value, if the prior is of this family and it is a constant."""
    terms = {one.value if law.family == family else None for law in laws for one in law.arguments if one.name == name}
    if len(terms) != 1 or (term := terms.pop()) is None:
        return None
    numbers = [algebra.number_of(one) for one in (term.args if isinstance(term, Vector) else (term,))]
    known = tuple(float(number) for number in numbers if number is not None and 0 < number < math.inf)
    return None if len(known) < len(numbers) else known if isinstance(term, Vector) else known[0]


def distribution(site: SiteSpec, modules: ModuleNames, declare: Declare) -> str:
    return _Writer(site, modules, declare).distribution()


class _Writer:
    def __init__(self, site: SiteSpec, modules: ModuleNames, declare: Declare) -> None:
        self.site, self.declare, self.dist, self.torch = site, declare, modules.dist, modules.torch
        self.law = site.laws[0]
        self.event = [] if site.shape else site.dimensions.event()

    def distribution(self) -> str:
        kind = self.law.support.domain.kind
        code = self._real() if kind == "real" else self._integer() if kind == "integer" else self._structured(kind)
        code += f".expand({self.site.shape})" if self.site.shape else ""
        rank = len(self.law.support.event.dims) - _STRUCTURED.get(kind, 0)
        for mask, spanned in sorted(self.site.masks, key=lambda mask: -mask[1]):
            code += f".to_event({rank - spanned})" * (rank > spanned) + f".mask({mask})"
            rank = min(rank, spanned)
        return f"{code}.to_event({rank})" if rank else code

    def _constrained(self, start: Start, constraint: str) -> str:
        """Return the code that maps a network's output, `{}`, into the constraint. An output of 0 is near `start`."""
        match constraint:
            case "":
                return "{}" if start == 0 else f"{start} + {{}}"
            case "positive":
                return "{}.exp()" if start == 1 else f"{start} * {{}}.exp()"
            case "unit_interval":
                return "{}.sigmoid()"
            case "simplex":
                return "{}.softmax(-1)"
        return f"{self.dist}.transforms.transform_to({self.dist}.constraints.{constraint})({{}})"

    def _param(self, name: str, start: Start, constraint: str = "", event: list[str] | None = None) -> str:
        event = self.event if event is None else event
        shape = [] if self.site.shape else [*self.site.dimensions.batch(), *event]
        if self.site.encode is not None:
            return self.site.encode(name, shape[1:], self._constrained(start, constraint))
        while len(shape) > len(event) and shape[0] == "1":
            del shape[0]
        is_open = any(size.startswith("*") for size in shape)
        sizes = ", ".join(shape)
        together = f"({sizes}{',' * (len(shape) == 1)})"
        if isinstance(start, tuple):
            value = f"{self.torch}.tensor([{', '.join(f'{one:.4g}' for one in start)}])"
            value += f".repeat({', '.join((*shape[:-1], '1'))})" if len(shape) > 1 else ""
        elif constraint == "lower_cholesky":
            value = f"{self.torch}.eye({shape[-1]})" + f".repeat({', '.join((*shape[:-2], '1, 1'))})" * (len(shape) > 2)
        elif not shape:
            value = f"{self.torch}.tensor({start})"
        elif start in (0, 1):
            value = f"{self.torch}.{'ones' if start else 'zeros'}({together if is_open else sizes})"
        else:
            value = f"{self.torch}.full({together}, {start})"
        value += f", constraint={self.dist}.constraints.{constraint}" if constraint else ""
        return self.declare(name, value + (f", event_dim={len(event)}" if self.site.subsampled else ""))

    def _start(self, family: str, name: str, default: float) -> float:
        start = start_of(self.site.laws, family, name)
        return start if isinstance(start, float) else default

    def _family(self, name: str, *arguments: str, has_rsample: bool = True) -> str:
        """Return the code for a distribution, without `rsample` if a branch reads it: that gradient misses the jump."""
        return f"{self.dist}.{name}({', '.join(arguments)})" + ".has_rsample_(False)" * (
            has_rsample and self.site.decides
        )

    def _located(self, name: str) -> str:
        loc = self.site.loc if self.law.family == name else None
        scale = min(self._start(name, "scale", 0.5), 1.0)
        return self._family(name, self._param("loc", loc or 0.0), self._param("scale", scale, "positive"))

    def _moved(self, base: str, loc: str, scale: str) -> str:
        return f"{self.dist}.TransformedDistribution({base}, {self.dist}.transforms.AffineTransform({loc}, {scale}))"

    def _real(self) -> str:
        domains, bound = [law.support.domain for law in self.site.laws], self.site.dimensions.bound
        from_zero = all(domain.low is ZERO for domain in domains)
        if domains[0].low is MINUS_INFINITY:
            return (
                self._located("Normal")
                if domains[0].high is INFINITY
                else self._moved(self._located("LogNormal"), bound("high"), "-1.0")
            )
        if domains[0].high is INFINITY:
            base = self._located("LogNormal")
            return base if from_zero else self._moved(base, bound("low"), "1.0")
        shapes = self._beta(self._start("Beta", "concentration1", 1.0), self._start("Beta", "concentration0", 1.0))
        if from_zero and all(domain.high is ONE for domain in domains):
            return self._family("Beta", *shapes)
        low, high = bound("low"), bound("high")
        width = high if from_zero else f"{_operand(high)} - {_operand(low)}"
        if self.site.decides:  # An `AffineBeta` is always reparameterised.
            return self._moved(self._family("Beta", *shapes), low, width)
        return self._family("AffineBeta", *shapes, low, width)

    def _beta(self, alpha: float, beta: float) -> tuple[str, str]:
        """Return a Beta's arguments. With a parameter of its own, the spread narrows in far fewer steps."""
        mean = self._param("mean", float(f"{alpha / (alpha + beta):.6g}"), "unit_interval")
        concentration = self._param("concentration", alpha + beta, "positive")
        return f"{concentration} * {mean}", f"{concentration} * (1 - {mean})"

    def _integer(self) -> str:
        domain = self.law.support.domain
        if self.law.draws_indices:
            return self._family(
                "Categorical", self._chances([*self.event, self.site.dimensions.categories()]), has_rsample=False
            )
        if domain.high is INFINITY:
            mean = self._param("mean", self._start("Poisson", "rate", 1.0), "positive")
            concentration = self._param("concentration", _NARROW_MIXTURE, "positive")
            return self._family("GammaPoisson", concentration, f"{concentration} / {mean}", has_rsample=False)
        if all(law.support.domain == BINARY for law in self.site.laws):
            chance = self._param("chance", self._start("Bernoulli", "probs", 0.5), "unit_interval")
            return self._family("Bernoulli", chance, has_rsample=False)
        start = min(self._start("Binomial", "probs", 0.5), 0.99)
        shapes = self._beta(start * _NARROW_MIXTURE, (1 - start) * _NARROW_MIXTURE)
        return self._family("BetaBinomial", *shapes, self.site.dimensions.bound("high"), has_rsample=False)

    def _chances(self, event: list[str]) -> str:
        start = start_of(self.site.laws, self.law.family, "probs")
        if isinstance(start, tuple) and str(len(start)) == event[-1]:
            return self._param("chances", tuple(one / sum(start) for one in start), "simplex", event)
        return "logits=" + self._param("logits", 0.0, event=event)

    def _structured(self, kind: str) -> str:
        *outer, size = self.event
        once, transforms = [*outer, "1"], f"{self.dist}.transforms"
        match kind:
            case "simplex":
                mean = self._param("mean", f"1 / {_operand(size)}", "simplex")
                start = float(size) if size.isdigit() else f"float({size})"
                return self._family("Dirichlet", f"{self._param('concentration', start, 'positive', once)} * {mean}")
            case "one_hot":
                return self._family("OneHotCategorical", self._chances(self.event), has_rsample=False)
            case "counts":
                return self._family(
                    "Multinomial", self.site.dimensions.bound("high"), self._chances(self.event), has_rsample=False
                )
            case "sphere":
                direction = self._param("direction", 0.1)
                concentration = self._param("concentration", 1.0, "positive", once)
                return self._family("ProjectedNormal", f"{concentration} * {direction}")
            case "positive_definite":
                freedom = f"{size} + {self._param('freedom', 3.0, 'positive', outer[:-1])}"
                factor = self._param("mean_tril", 0.0, "lower_cholesky")
                return self._family("Wishart", freedom, f"scale_tril={factor} / ({freedom}).sqrt()[..., None, None]")
            case "ordered":
                steps = f"{transforms}.OrderedTransform()"
                is_positive = self.law.support.domain.low is ZERO
                return self._through(f"[{steps}, {transforms}.ExpTransform()]" if is_positive else steps, self.event)
        # An LKJ distribution is always centred on the identity, so it could learn no correlation.
        side = _operand(size)
        free = str(math.comb(int(size), 2)) if size.isdigit() else f"{side} * ({side} - 1) // 2"
        return self._through(f"{transforms}.biject_to({self.dist}.constraints.{kind})", [*outer[:-1], free])

    def _through(self, bijection: str, event: list[str]) -> str:
        """Return the code for a Normal over vectors, mapped onto the support."""
        base = self._family(
            "Normal", self._param("loc", 0.0, event=event), self._param("scale", 0.1, "positive", event)
        )
        return f"{self.dist}.TransformedDistribution({base}.to_event(1), {bijection})"


def tilted(laws: Sequence[Law], modules: ModuleNames, prior: Callable[[], str], declare: Declare) -> str | None:
    """Return the code for the prior with a learnt shift of its log-odds or log-rate, or None if it has neither.

    The shift starts at zero and training reaches finitely many sites, so a recursion ends if the prior's does.
    """
    family = laws[0].family
    if family not in _TILTED or any(law.family != family or law.support.event.dims for law in laws):
        return None
    member = f"{prior()}.{'rate' if family == 'Poisson' else 'logits'}"
    shift = declare("shift", f"{modules.torch}.zeros_like({member})")
    if family == "Poisson":
        return f"{modules.dist}.Poisson({member}.detach() * {shift}.exp())"
    count = f"{prior()}.total_count, " * (family == "Binomial")
    return f"{modules.dist}.{family}({count}logits={member}.detach() + {shift})"


def _operand(code: str) -> str:
    node = ast.parse(f"({code})", mode="eval").body
    return code if isinstance(node, ast.Name | ast.Constant | ast.Attribute | ast.Subscript | ast.Call) else f"({code})"
