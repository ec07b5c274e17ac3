"""This module turns one of the model's `sample` calls into the guide's."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.commands import Law, PlateFrame, Sample
from pyroguard.calculus.terms import Application, Const, Latent, LeafRef, SizeOf, Term, Vector, subterms
from pyroguard.frontend.syntax.scopes import statements_in, targets_of
from pyroguard.rewrite.scaffold import families
from pyroguard.rewrite.scaffold.families import Endpoint, Unfit
from pyroguard.rewrite.scaffold.spelling import identifier, spell
from pyroguard.rewrite.scaffold.survey import Survey, family_call
from pyroguard.rewrite.tree import Tree, argument, last_name

# This table says which argument of a family's call gives each end of its support.
_BOUNDS: dict[tuple[str | None, Endpoint], tuple[int, str]] = {
    ("Uniform", "low"): (0, "low"),
    ("Uniform", "high"): (1, "high"),
    ("Pareto", "low"): (0, "scale"),
    ("Binomial", "high"): (0, "total_count"),
    ("Multinomial", "high"): (0, "total_count"),
    ("BetaBinomial", "high"): (2, "total_count"),
    ("DirichletMultinomial", "high"): (1, "total_count"),
}
_CONSTANT_CHANCES = (("Bernoulli", "probs"), ("Categorical", "probs"), ("Binomial", "probs"), ("Poisson", "rate"))
Bind = Callable[[str, str], str]  # binds code to a variable if it can, and returns the variable or the code


@dataclass(slots=True)
class GuideDraw:
    """A draw takes the site's dimensions from the plates, the type or the prior, whichever holds for most inputs."""

    survey: Survey
    tree: Tree
    call: cst.Call
    samples: Sequence[Sample]
    bind: Bind
    tilts: bool = True  # A computed chance in a recursion gets a learnt shift.
    data: Sequence[str] = ()  # the code for the rows from which an encoder computes the parameters
    _prior: str = ""

    def distribution(self, name: str, mask: str | None = None) -> str | None:
        """Return code for the distribution, or None to use the prior. Raises `Unfit` if its kind varies."""
        survey, laws, first = self.survey, [sample.law for sample in self.samples], self.samples[0]
        kinds = set(map(families.kind_of, laws))
        if None in kinds:
            return None
        if len(kinds) > 1:
            raise Unfit(f"line {self.tree.source.span(self.call).line} draws from several kinds of support")
        sites = survey.actual if self.call in survey.actual.at else survey.general
        stem = (
            identifier(first.address) if len({identifier(one.address) for one in self.samples}) == 1 else self._stem()
        )
        shared = any(one.address is first.address and one.place != first.place for one in sites.latents())
        mark = f".{laws[0].family.lower()}." if shared else "."

        def declare(parameter: str, rest: str) -> str:
            code = f"{survey.modules.pyro}.param({suffixed(name, mark + parameter)}, {rest})"
            return self.bind(f"{stem}_{parameter}", code)

        decides = any(sample.address in sites.deciding for sample in self.samples)
        resized = self._is_resized()
        if self.call in sites.open_ended and _has_computed_chance(laws, decides):
            # The prior's runs end, but a run with a fixed chance of going on may not.
            if resized or not self.tilts:
                return None
            if (code := families.tilted(laws, survey.modules, self.prior, declare)) or laws[0].support.weights:
                return code
        if resized and (laws[0].draws_indices or laws[0].support.domain.kind not in ("real", "integer")):
            return None
        frames = (frame for one in (*self.samples, *survey.general.at.get(self.call, ())) for frame in one.plates)
        subsampled = any(frame.subsampled and frame.dim is not None for frame in frames)
        shape = f"{self.prior()}.batch_shape + {self.prior()}.event_shape" if resized else None
        self.data = () if resized else self.data

        def encode(parameter: str, sizes: list[str], constrained: str) -> str:
            survey.is_encoded = True
            given = ", ".join((suffixed(name, mark + parameter), f"[{', '.join(self.data)}]", *sizes))
            code = constrained.replace("{}", f"{survey.encoder_call()}({given})")
            bound = self.bind(f"{stem}_{parameter}", code)
            return bound if bound.isidentifier() else f"({bound})"

        masks = [*self._masks(), *([(mask, 0)] if mask else [])]
        loc = survey.loc_of(first)
        site = families.SiteSpec(laws, self, decides, subsampled, loc, shape, encode if self.data else None, masks)
        return families.distribution(site, survey.modules, declare)

    def _masks(self) -> Iterator[tuple[str, int]]:
        """Yield the code for each mask on the prior, with the number of event axes that are declared after it."""
        node, spanned = self._assigned(argument(self.call, 1, "fn")), 0
        while isinstance(node, cst.Call) and isinstance(node.func, cst.Attribute):
            given = argument(node, 0, "mask", "reinterpreted_batch_ndims")
            # `mask(False)` makes the prior flat, and the guide's density still counts there.
            if node.func.attr.value == "mask" and given is not None and last_name(given) not in ("False", "True"):
                yield self._code(given), spanned
            elif node.func.attr.value in ("to_event", "independent"):
                whole = len(self.samples[0].law.support.event.dims)
                spanned += given.evaluated_value if isinstance(given, cst.Integer) else whole
            node = node.func.value

    def _assigned(self, node: cst.BaseExpression | None) -> cst.BaseExpression | None:
        """Return the value of a variable that the function assigns only once, or else the node itself."""
        function = self.tree.function_of(self.call)
        if not isinstance(node, cst.Name) or function is None:
            return node
        binders = [one for one in statements_in(function.body) if node.value in map(last_name, targets_of(one))]
        return binders[0].value if len(binders) == 1 and isinstance(binders[0], cst.Assign) else node

    def _is_resized(self) -> bool:
        """Tell whether an axis outside the plates can have another size in the next run."""
        for sample in self.samples:
            plated = {frame.dim for frame in sample.plates}
            batch = sample.law.batch.dims
            own = (size for axis, size in enumerate(batch, -len(batch)) if axis not in plated)
            if any(_is_random(size) for size in (*own, *sample.law.support.event.dims)):
                return True
        return False

    def _stem(self) -> str:
        name = argument(self.call, 0, "name")
        literal = re.sub(r"\{.*?\}|^f", " ", self._code(name)) if isinstance(name, cst.FormattedString) else ""
        return identifier(algebra.const(literal))

    def _code(self, node: object) -> str:
        return self.tree.source.text_of(node)

    def prior(self) -> str:
        if not self._prior:
            node = argument(self.call, 1, "fn")
            code = self._code(node)
            self._prior = (
                code
                if isinstance(node, cst.Name)
                else self.bind("prior", code if isinstance(node, cst.Call) else f"({code})")
            )
        return self._prior

    def batch(self) -> list[str]:
        shapes = [sample.law.batch for sample in self.samples]
        frames = {frame.dim: frame for frame in self.samples[0].plates if frame.dim is not None}
        if len({tuple(frame.dim for frame in one.plates if frame.dim) for one in self.samples}) > 1:
            raise Unfit(f"line {self.tree.source.span(self.call).line} runs under several sets of plates")
        if not frames and (len({len(shape.dims) for shape in shapes}) > 1 or any(s.rest is not None for s in shapes)):
            return [f"*{self.prior()}.batch_shape"]
        sizes: list[str] = []
        for axis in range(-min(len(shape.dims) for shape in shapes), 0):
            if self.data and not sizes:
                sizes.append(f"len({self.data[0]})")
            elif axis in frames and self.survey.is_minibatch(frames[axis]):
                self.survey.shares_rows = True
                sizes.append("1")
            elif axis in frames and frames[axis].size is not None:
                sizes.append(self._plate_size(axis, frames[axis]))
            else:
                sizes.append(self._size(partial(_batch_size, axis), f".batch_shape[{axis}]"))
        return sizes

    def event(self) -> list[str]:
        axes = range(-len(self.samples[0].law.support.event.dims), 0)
        return [self._size(partial(_event_size, axis), f".event_shape[{axis}]") for axis in axes]

    def categories(self) -> str:
        inner = ".base_dist" * bool(self.samples[0].law.support.event.dims)
        return self._size(lambda law: algebra.add(law.support.domain.high, ONE), f"{inner}.probs.shape[-1]")

    def bound(self, end: Endpoint) -> str:
        call = family_call(argument(self.call, 1, "fn"))
        if (
            call is not None
            and (where := _BOUNDS.get((last_name(call.func), end)))
            and (given := argument(call, *where))
        ):
            return self._code(given)
        member = "lower_bound" if end == "low" else "upper_bound"
        return self._size(lambda law: getattr(law.support.domain, end), f".support.{member}")

    def _plate_size(self, axis: int, frame: PlateFrame) -> str:
        """Return the code for a plate's size, or "1" if the size varies, since a parameter keeps its first shape."""
        frames = [one for sample in self.samples for one in sample.plates if one.dim == axis]
        sizes = {one.size for one in frames if one.size is not None}
        by_name = {one.name: one.size for one in frames}
        if any(one.size is not by_name[one.name] for one in frames) or any(
            _varies(size, self.samples) for size in sizes
        ):
            return "1"
        for node, samples in self.survey.actual.at.items():
            if isinstance(node, cst.Call) and any(one.role == "plate" and one.address is frame.name for one in samples):
                given = argument(node, 1, "size")
                if (
                    given is not None
                    and last_name(node.func) != "plate_stack"
                    and self.tree.function_of(node) is self.tree.function_of(self.call)
                ):
                    return self._code(given)
        return self._size(lambda law: None if frame.subsampled else _batch_size(axis, law), "", sizes)

    def _size(self, of: Callable[[Law], Term | None], member: str, actual: set[Term] | None = None) -> str:
        """Return the code for a size, or read it from the prior's `member`, if one is given and the type can't tell."""
        general = [one.law for one in self.survey.general.at.get(self.call, ()) if one.role == "latent"]
        ranks_known = bool(general) and all(
            law.batch.rest is None and law.support.event.rest is None for law in general
        )
        terms = {of(law) for law in general}
        if len(terms) == 1 and (term := terms.pop()) is not None and (ranks_known or not member):
            in_scope = self.survey.inputs if self.tree.function_of(self.call) is self.survey.function else {}
            try:
                return spell(term, in_scope)
            except Unfit:
                if member:
                    return self.prior() + member
        known = {of(sample.law) for sample in self.samples} if actual is None else actual
        if len(known) == 1 and (term := next(iter(known))) is not None and isinstance(term, Const):
            return spell(term, {})
        return self.prior() + member if member else "1"


def _has_computed_chance(laws: Sequence[Law], decides: bool) -> bool:
    """Tell whether a discrete site's chances are other than constants, at which a guide's could start."""
    weights = laws[0].support.weights
    if weights is not None and not all(isinstance(term, (Const, Vector)) for term in subterms(weights)):
        return True
    starts = (families.start_of(laws, *one) for one in _CONSTANT_CHANCES)
    return decides and laws[0].support.measure == "counting" and all(start is None for start in starts)


def _batch_size(axis: int, law: Law) -> Term | None:
    return law.batch.dims[axis] if -axis <= len(law.batch.dims) else None


def _event_size(axis: int, law: Law) -> Term | None:
    return law.support.event.dims[axis] if -axis <= len(law.support.event.dims) else None


def _is_random(size: Term) -> bool:
    """Tell whether a size depends on a drawn value. Depending on that value's shape doesn't count."""
    if isinstance(size, SizeOf) or (isinstance(size, Application) and size.function.name == "shape"):
        return False
    return (
        isinstance(size, Latent) or (isinstance(size, LeafRef) and size.leaf.random) or any(map(_is_random, size.args))
    )


def _varies(size: Term, samples: Sequence[Sample]) -> bool:
    named = frozenset[Term]().union(*(sample.address.variables for sample in samples))
    return not size.variables <= named or _is_random(size)


def suffixed(name: str, suffix: str) -> str:
    """Return the code for a site's name with a suffix."""
    node = cst.parse_expression(f"({name})")
    if isinstance(node, cst.SimpleString | cst.FormattedString):
        return f"{name[: -len(node.quote)]}{suffix}{node.quote}"
    if (
        isinstance(node, cst.BinaryOperation)
        and isinstance(node.operator, cst.Add)
        and isinstance(node.right, cst.SimpleString)
    ):
        return f"{name[: -len(node.right.quote)]}{suffix}{node.right.quote}"
    return (
        f'{name if isinstance(node, cst.Name | cst.Attribute | cst.Call | cst.Subscript) else f"({name})"} + "{suffix}"'
    )
