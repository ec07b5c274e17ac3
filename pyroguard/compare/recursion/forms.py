"""The forms in which a pair is compared.

Each form draws the same sites as the program does, so a derivation for any one of them is enough.
"""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.compare.recursion import procedures
from pyroguard.compare.recursion.path_measures import with_measures
from pyroguard.guidetypes.normal_form import FlatSide


def forms(model: FlatSide, guide: FlatSide, fresh: procedures.Fresh) -> Iterator[tuple[FlatSide, FlatSide]]:
    """Yield the pair with its recursion cut in each way that may make the two sides line up."""
    model, guide = (procedures.normalise(side, fresh) for side in (model, guide))
    if procedures.helpers_of(model) or procedures.helpers_of(guide):
        ours, theirs = (procedures.without_silent_helpers(side, fresh) for side in (model, guide))
        if len(ours.procedures) != len(theirs.procedures):
            ours, theirs = (procedures.without_lone_helpers(side, fresh) for side in (ours, theirs))
        yield with_measures(ours, fresh), with_measures(theirs, fresh)
    if (flat_model := procedures.inlined(model, fresh)) and (flat_guide := procedures.inlined(guide, fresh)):
        yield from _inlined_forms(with_measures(flat_model, fresh), with_measures(flat_guide, fresh), fresh)


def _inlined_forms(model: FlatSide, guide: FlatSide, fresh: procedures.Fresh) -> Iterator[tuple[FlatSide, FlatSide]]:
    looped = procedures.with_loops(model, fresh), procedures.with_loops(guide, fresh)
    if bool(looped[0].procedures) != bool(looped[1].procedures):
        looped = procedures.with_loops(model, fresh, on_paths=True), procedures.with_loops(guide, fresh, on_paths=True)
    yield looped
    if model.procedures and guide.procedures and not any(body.opaques for body in (*model.bodies, *guide.bodies)):
        if looped != (model, guide):
            yield model, guide
        aligned = procedures.hoisted(model, guide, fresh), procedures.hoisted(guide, model, fresh)
        busy = procedures.without_idle_calls(aligned[0], fresh), procedures.without_idle_calls(aligned[1], fresh)
        if busy != (model, guide):
            yield busy
        for part, grow in ((slice(1, None), procedures.unfolded), (slice(1), procedures.peeled)):
            sizes = [sum(len(body.latents) for body in side.bodies[part]) for side in (model, guide)]
            if sizes[0] != sizes[1]:
                yield (grow(model, fresh), guide) if sizes[0] < sizes[1] else (model, grow(guide, fresh))
