"""Hold the shapes that pyroguard infers for a script's sites against those of Pyro's real traces."""

import re
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import torch
from pyro.poutine.util import site_is_subsample

from ci.campaign.scripts import oracle
from pyroguard import api
from pyroguard.analysis.runs import runs_of
from pyroguard.analysis.site_shapes import step_shapes
from pyroguard.api.large_stack import with_large_stack
from pyroguard.api.plan import open_project
from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Const
from pyroguard.session import Session

KINDS = ("exact", "symbolic", "not inferred", "wrong")


def real_shapes(source):
    """Return each site's side, name, and batch, event and log-density shapes. None unless the sides agree."""
    seen = set()

    def watching(party, method):
        real = getattr(oracle.Step, method)

        def watched(step, site):
            if not (step.is_rehearsal or site_is_subsample(site) or (party == "guide" and step.is_whole)):
                batch, event, value = site["fn"].batch_shape, site["fn"].event_shape, site["value"].shape
                density = torch.broadcast_shapes(batch, value[: max(0, len(value) - len(event))])
                seen.add((party, site["name"], *map(tuple, (batch, event, density))))
            return real(step, site)

        return mock.patch.object(oracle.Step, method, watched)

    with watching("guide", "_drawn"), watching("model", "_replayed"):
        truth, _ = oracle.Run(0).outcome(compile(source, oracle.SCRIPT, "exec"))
    return seen if truth == "agrees" else None


def inferred_shapes(source):
    """Return each side's shapes, for every step at every engine call."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder).resolve() / "script.py"
        path.write_text(source, encoding="utf-8")
        project, _ = open_project(api.Request((path,)), Session())
        runs = with_large_stack(lambda: runs_of(project, path))
    return [side for run in runs for step in step_shapes(run) for side in step.items()]


def _is_named(site, name):
    pieces = algebra.pieces(site.address)
    return re.fullmatch("".join(re.escape(one.text) if isinstance(one, Const) else ".*" for one in pieces), name)


def _fit(shape, real):
    """Return `exact`, `symbolic` where all that is known is right, or `wrong`."""
    sizes = [algebra.integer_of(axis.size) for axis in shape.axes]
    if len(sizes) > len(real) or (shape.is_whole and len(sizes) < len(real)):
        return "wrong"
    if any(size not in (None, other) for size, other in zip(reversed(sizes), reversed(real), strict=False)):
        return "wrong"
    return "exact" if shape.is_whole and None not in sizes else "symbolic"


def judge(source):
    """Count the real sites by how well they were inferred, and list the wrong ones.

    A site isn't traced back to its engine call, so it is right if the inference for any call gives its shapes.
    """
    counts, wrong = Counter(), []
    seen = real_shapes(source)
    sides = inferred_shapes(source) if seen else []
    for party, name, *real in sorted(seen or ()):
        own = [side for whose, side in sides if whose == party]
        claims = [one for side in own for one in side.sites if _is_named(one.site, name)]
        fits = [max(map(_fit, (one.batch, one.event, one.log_prob), real), key=KINDS.index) for one in claims]
        if not claims or any(side.unseen for side in own):
            fits.append("not inferred")
        counts[kind := min(fits, key=KINDS.index)] += 1
        if kind == "wrong":
            said = {tuple(tuple(a.size for a in s.axes) for s in (c.batch, c.event, c.log_prob)) for c in claims}
            wrong.append(f"the {party}'s {name} has {real}, not {' or '.join(sorted(map(str, said)))}")
    return counts, wrong
