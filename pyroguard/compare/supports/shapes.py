"""A latent must have one shape on both sides. Leading batch axes of size 1 don't count."""

from __future__ import annotations

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.terms import Application, Const, Ite, LeafRef, Select, SizeOf, Term, UnaryCall, subterms
from pyroguard.compare.messages import axes as axes_words
from pyroguard.compare.messages import shapes as words
from pyroguard.compare.messages.phrases import equal_shapes, equal_sizes
from pyroguard.compare.scope import PairScope
from pyroguard.compare.sites.names import NameMatch
from pyroguard.compare.supports.skipped_calls import (
    has_rank_from_skipped_call,
    is_from_skipped_call,
    skipped_call_matters,
)
from pyroguard.compare.topics import Topic
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.logic import engine_axes
from pyroguard.logic.atoms import implies, outer_atoms
from pyroguard.logic.entries import bare, function_name
from pyroguard.logic.shapes import as_term, is_number, sizes_of_unknown_rank, with_numbers
from pyroguard.logic.shown import is_looped_constant
from pyroguard.logic.solver import Question
from pyroguard.logic.subsamples import turns_that_decide

MAX_SKIPPED_TESTS = 3  # nested in one size; each doubles the questions


def check_shapes(scope: PairScope, site: SiteEntry, match: NameMatch[Sample]) -> bool:
    """Report shapes that differ, and return whether the supports are still worth comparing."""
    model, guide = site.node.law, match.entry.node.law
    events = model.support.event, match.fixed(guide.support.event)
    batches = _batch(site.node), match.fixed(_batch(match.entry.node))
    if (events[0] == events[1] and batches[0] == batches[1]) or "unknown" in (
        model.support.measure,
        guide.support.measure,
    ):
        return True
    key = scope.key(site.node.place, match.entry.node.place, name=site.address)
    both = A.and_(site.guard, match.when)
    if numbers := _single_sizes(scope, both, *events, *batches):
        events, batches = ((with_numbers(one, numbers), with_numbers(two, numbers)) for one, two in (events, batches))
    assumed: list[str] = []
    differs, shown = _difference(scope, site, events, batches, assumed)
    sizes = (size for shape in (*events, *batches) for size in shape.dims if differs is not FALSE)
    fault = A.and_(both, differs, not_negative(*sizes))
    if fault is not FALSE:
        if scope.diagnostics.is_full("shape-mismatch", key):
            return False
        granted = scope.granted("model", site.context, [match.fixed(match.entry.context)])
        if "unplaced" in (site.node.extra_axis, match.entry.node.extra_axis):
            scope.ask(Question(fault, FALSE, granted), site, lambda: axes_words.doubt_of_axes(site))
            return True
        question = Question(fault, shown, granted, inputs_vary=True)
        topic = Topic((differs,), shapes=batches if events[0] == events[1] else events)
        if witness := scope.ask(question, site, lambda: words.doubt(site, events, batches), topic=topic):
            finding = words.mismatch(scope.message_context, site, match.entry, events, batches, witness)
            scope.diagnostics.add(key, axes_words.with_extra_axis(finding, site, match.entry))
            return False
    if assumed and not scope.solver().plainly_impossible(both):
        scope.diagnostics.assume(assumed)
        if not site.indices and len(events[0].dims) == len(events[1].dims):
            scope.equal_events.append(implies(both, A.and_(*map(A.eq, events[0].dims, events[1].dims))))
    return True


def _single_sizes(scope: PairScope, guard: Term, *shapes: Shape) -> list[Term]:
    """Return the sizes in these shapes that could have been tuples, and that the code uses as numbers elsewhere."""
    sizes, known = sizes_of_unknown_rank(*subterms(*map(as_term, shapes))), set(subterms(*scope.setting.path))
    facts = ((size, is_number(size)) for size in sizes)
    return [
        size
        for size, fact in facts
        if fact in scope.setting.path or (fact in known and scope.solver().impossible(A.and_(guard, A.not_(fact))))
    ]


def _batch(site: Sample) -> Shape:
    return site.law.batch if site.engine_axes is None else engine_axes.without(site.law.batch, site.engine_axes, 0)


def not_negative(*sizes: Term) -> Term:
    """torch raises at a negative size, so a flag that sets one has no such value in any run that counts."""
    flagged = (
        size for size in sizes if all(isinstance(atom, LeafRef) and atom.leaf.free for atom in outer_atoms(size))
    )
    return A.and_(*(A.le(ZERO, size) for size in flagged if size.sort == "int"))


def _difference(
    scope: PairScope, site: SiteEntry, events: tuple[Shape, Shape], batches: tuple[Shape, Shape], assumed: list[str]
) -> tuple[Term, Term]:
    """Return the condition that the shapes may differ, and what a witness must show besides."""
    if events[0].rest is not events[1].rest:
        return TRUE, FALSE
    if len(events[0].dims) != len(events[1].dims):
        return TRUE, TRUE
    model, guide = batches[0].dims, batches[1].dims
    pairs = [*zip(events[0].dims, events[1].dims, strict=True), *zip(model[::-1], guide[::-1], strict=False)]
    longer, shorter = (model, batches[1]) if len(model) > len(guide) else (guide, batches[0])
    extra = [size for size in longer[: abs(len(model) - len(guide))] if size is not ONE]
    differences = [_unequal(scope, site, *pair, assumed) for pair in pairs]
    if shorter.rest is None:
        differences += (A.not_(A.eq(size, ONE)) for size in extra)
    # No witness rests on a skipped call, and a search for one is slow. The file is run again for such a call.
    shown = A.or_(*(one for one in differences if not is_from_skipped_call(one)))
    if batches[0].rest is not batches[1].rest or (extra and shorter.rest is not None):
        has_skipped_rank = any(map(has_rank_from_skipped_call, batches))
        if is_from_skipped_call(*extra) or (has_skipped_rank and skipped_call_matters(*map(as_term, batches))):
            return TRUE, shown
        assumed.append(equal_shapes(site, *batches))
    differs = A.or_(*differences)
    return differs, TRUE if shown is differs else shown


def _unequal(scope: PairScope, site: SiteEntry, left: Term, right: Term, assumed: list[str], depth: int = 0) -> Term:
    """Return the condition that two sizes differ.

    Those that the code doesn't show are taken to be equal, unless they can't be.
    """
    equal = A.eq(left, right)
    if isinstance(equal, Const):
        return A.not_(equal)
    if depth < MAX_SKIPPED_TESTS and (test := _skipped_test(left, right)) is not None:
        arms = ((_arm(left, test, at), _arm(right, test, at)) for at in (1, 2))
        return A.ite(test, *(_unequal(scope, site, *sizes, assumed, depth + 1) for sizes in arms))
    parts = list(subterms(equal))
    unseen = any(
        isinstance(part, (SizeOf, Application))
        or (isinstance(part, LeafRef) and (part.leaf.data or not part.leaf.free))
        for part in parts
    )
    solver = scope.solver()
    indices = set(site.indices).union(*(fact.variables for fact in scope.setting.path))  # the script's loops too
    # A size that is computed from the turn, as that of a last, short batch is, isn't the same in all turns.
    outer = indices.difference(site.indices)
    is_uneven = turns_that_decide(left, outer) - right.variables or turns_that_decide(right, outer) - left.variables
    varies = not equal.variables <= indices or bool(is_uneven)
    are_two_settings = len({_setting_name(left), _setting_name(right)} - {None}) == 2
    if (
        not unseen
        or varies
        or are_two_settings
        or _differ_by_lengths(left, right)
        or is_looped_constant(equal)
        or skipped_call_matters(left, right)
        or solver.plainly_impossible(equal)
    ):
        return A.not_(equal)
    if not solver.plainly_impossible(A.and_(site.guard, A.not_(equal))):
        assumed.append(equal_sizes(site, left, right))
    return FALSE


def _differ_by_lengths(left: Term, right: Term) -> bool:
    """Tell whether one size is the other plus some lengths, so that they are equal only for empty data."""
    offset, atoms = A.linear_form(A.sub(left, right))
    signs = {weight > 0 for weight in (offset, *atoms.values()) if weight}
    return len(signs) == 1 and all(isinstance(atom, SizeOf) for atom in atoms)


def _skipped_test(*sizes: Term) -> Term | None:
    """Return the test of a skipped call that picks one of the sizes. It doesn't matter if either choice would do."""
    return next((size.args[0] for size in sizes if isinstance(size, Ite) and is_from_skipped_call(size.args[0])), None)


def _arm(size: Term, test: Term, at: int) -> Term:
    return size.args[at] if isinstance(size, Ite) and size.args[0] is test else size


def _setting_name(size: Term) -> str | None:
    """Return the attribute or the key under which a size is read from an object that the code doesn't show."""
    size = bare(size.args[0] if isinstance(size, UnaryCall) and size.name == "trunc" else size)
    if isinstance(size, Select) and isinstance(size.args[1], Const) and size.args[1].sort == "str":
        return str(size.args[1].value)
    return function_name(size)[1:] if function_name(size).startswith(".") and len(size.args) == 1 else None
