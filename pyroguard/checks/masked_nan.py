"""An observation's NaNs are masked, but not replaced."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.terms import Select, Term, Vector, subterms
from pyroguard.checks.runs import Fault, File, quoted
from pyroguard.checks.weights import weighted_sites
from pyroguard.logic.entries import bare, function_name

_FINDS_NAN = frozenset(("isnan", "isfinite"))


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        for reached, weight in weighted_sites(run.model, "observed"):
            site = reached.what
            if site.observation is None or weight.mask in (A.TRUE, A.FALSE) or site.law.support.measure == "unknown":
                continue
            raises = file.validates and site.law.validated
            takes_gradients = run.engine.inference == "svi" or run.engine.name in ("NUTS", "HMC")
            if site.law.family.startswith("NanMasked") or not (raises or takes_gradients):
                continue
            if _keeps_nan(site.observation, weight.mask) and run.reaches(reached):
                harm = "raises `ValueError`" if raises else "gives NaN gradients"
                yield Fault(
                    run,
                    reached.place,
                    f"the NaNs in the data of {quoted(site.address)} are masked but not replaced; "
                    f"a mask applies only after scoring, so Pyro {harm}",
                    site.address,
                    "the NaNs are scored here",
                    "keep the mask, and replace the NaNs by a value in the support, as `torch.nan_to_num` can",
                    ((weight.mask_place, "this mask doesn't keep them out"),),
                )


def _keeps_nan(observation: Term, mask: Term) -> bool:
    """Return whether the observation shows a NaN, or is the very data in which the mask looks for them."""
    if _lists_nan(bare(observation)):
        return True
    parts = set(subterms(mask))
    searched = {bare(part.args[0]) for part in parts if function_name(part) in _FINDS_NAN}
    data = bare(observation)
    # The same rows may have been picked from the data and from the mask.
    while data not in searched and isinstance(data, Select) and data.args[1] in parts:
        if any(function_name(part) in _FINDS_NAN for part in subterms(data.args[1])):
            return False
        data = bare(data.args[0])
    return data in searched


def _lists_nan(term: Term) -> bool:
    return term is A.const(math.nan) or (isinstance(term, Vector) and any(map(_lists_nan, term.args)))
