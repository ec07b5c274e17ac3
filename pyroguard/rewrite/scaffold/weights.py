"""This module copies the model's scales and masks. Without them, the ELBO weighs a latent's two densities unequally."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE
from pyroguard.calculus.commands import Program, Sample
from pyroguard.calculus.domains import SCALAR
from pyroguard.calculus.terms import And, Const, Not, Or, Term, Truth
from pyroguard.findings import Place
from pyroguard.frontend.syntax.scopes import names_in
from pyroguard.library.pyro.events import Weight
from pyroguard.rewrite.scaffold.families import Unfit
from pyroguard.rewrite.scaffold.pruning import reads
from pyroguard.rewrite.scaffold.spelling import spell
from pyroguard.rewrite.scaffold.survey import SitesByCall, Survey
from pyroguard.rewrite.tree import argument
from pyroguard.values.model import Native, Value


def weights_around(side: Value | None) -> Iterator[Weight]:
    """Yield the weight of each `scale` and `mask` that is wrapped around a side, or around its engine's call."""
    while isinstance(side, Native):
        for handler in (getattr(side, "handler", None), *getattr(side, "handlers", ())):
            if isinstance(weight := getattr(handler, "weight", None), Weight):
                yield weight
        side = side.wrapped()


def _kinds(weight: Weight) -> set[str]:
    # A site that is masked out altogether has a flat prior, and the guide's density still counts there.
    present = {"scale": weight.scale is not ONE, "mask": weight.mask not in (TRUE, FALSE)}
    return {kind for kind in present if present[kind]}


def _given_kinds(survey: Survey) -> set[str]:
    """Return the kinds of weight that the script itself puts around the guide."""
    return {kind for weight in weights_around(survey.engine.guide) for kind in _kinds(weight)}


def outer_handlers(survey: Survey) -> Iterator[str]:
    """Yield the code for the handlers that the script puts around the model, and not around the guide."""
    for weight in weights_around(survey.engine.model):
        for kind in sorted(_kinds(weight) - _given_kinds(survey)):
            place, term = (weight.scale_place, weight.scale) if kind == "scale" else (weight.mask_place, weight.mask)
            if place is not None and survey.tree.enclosing(place.node, cst.Decorator) is not None:
                continue  # The model's decorators are copied with its source.
            if code := _global_argument(survey, place, kind) or (isinstance(term, Const) and spell(term, {})):
                yield _handler(survey, kind, code)


def _global_argument(survey: Survey, place: Place | None, keyword: str) -> str | None:
    """Return the code of a handler's argument, if it would mean the same inside the guide."""
    tree = survey.tree
    if place is None or place.node not in tree or not isinstance(place.node, cst.Call):
        return None
    given = argument(place.node, 1, keyword)
    outer = (tree.function_of(place.node), survey.function)
    hidden = {name for function in outer if function is not None for name in names_in(function).local}
    if given is None or not hidden.isdisjoint(name.partition(".")[0] for name in reads(given)):
        return None
    return tree.source.text_of(given)


def site_handlers(survey: Survey, weight: Weight, names: Mapping[Term, str]) -> list[str]:
    """Return the code for the handlers that give a site its weight, as far as its terms can be written back."""
    scale, handlers = weight.scale, []
    for given in weights_around(survey.engine.guide):
        if given.scale is not ONE:
            scale = ONE if scale is given.scale else algebra.div(scale, given.scale)
    with contextlib.suppress(Unfit):
        if scale is not ONE:
            handlers.append(_handler(survey, "scale", spell(scale, names)))
    with contextlib.suppress(Unfit):
        if "mask" in _kinds(weight):
            code = spell(weight.mask, names) if weight.mask_shape == SCALAR else _elementwise(weight.mask, names)
            handlers.append(_handler(survey, "mask", code))
    return handlers


def _elementwise(mask: Term, names: Mapping[Term, str]) -> str:
    if isinstance(mask, Truth):
        return spell(mask.args[0], names)
    if not isinstance(mask, Not | And | Or):
        return spell(mask, names)
    parts = [code if (code := _elementwise(one, names)).isidentifier() else f"({code})" for one in mask.args]
    return f"~{parts[0]}" if isinstance(mask, Not) else (" & " if isinstance(mask, And) else " | ").join(parts)


def _handler(survey: Survey, kind: str, code: str) -> str:
    return f"{survey.modules.pyro}.poutine.{kind}({kind}={code})"


def missing_weights(survey: Survey, model: Program, guide: Program) -> Iterator[tuple[Sample, str]]:
    """Yield each of the model's latents that has a kind of weight which the guide's site lacks."""
    theirs, ours, given = SitesByCall([model]), SitesByCall([guide]), _given_kinds(survey)
    held: dict[tuple[Term, ...], set[str]] = {}
    for sample in ours.latents():
        held.setdefault(_literal_parts(sample), set(given)).update(_kinds(ours.weight_of(sample)))
    for sample in theirs.latents():
        if _literal_parts(sample) in held:
            for kind in sorted(_kinds(theirs.weight_of(sample)) - held[_literal_parts(sample)]):
                yield sample, kind


def _literal_parts(sample: Sample) -> tuple[Term, ...]:
    return tuple(piece for piece in algebra.pieces(sample.address) if isinstance(piece, Const))
