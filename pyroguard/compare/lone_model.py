"""A model without a guide has no verdict, but its names and its parameters are checked as a pair's are."""

from __future__ import annotations

from contextlib import suppress

from pyroguard.calculus.commands import RET, Program
from pyroguard.compare.messages.phrases import MessageContext
from pyroguard.compare.outcome import EngineSetting
from pyroguard.compare.scope import Comparison, PairScope
from pyroguard.compare.sites.duplicates import check_duplicates
from pyroguard.compare.supports.parameters import check_parameters
from pyroguard.findings import Finding
from pyroguard.guidetypes.infer import infer
from pyroguard.guidetypes.normal_form import flatten
from pyroguard.logic.smt import SmtSolver
from pyroguard.logic.work import LimitReached, pair_limit


def own_faults(program: Program, setting: EngineSetting, *, explores: bool, is_traced: bool) -> tuple[Finding, ...]:
    """Return the `invalid-parameter` findings and, for a model that `is_traced`, those of `duplicate-site`.

    A kernel `explores` each latent's whole support, whatever its prior. Elsewhere a bad draw may be too rare to matter.
    """
    model, guide = flatten(infer(program, "model")), flatten(infer(Program(RET), "guide"))
    context = MessageContext(setting, program.place, program.place)
    comparison = Comparison(model, guide, setting, context, SmtSolver(pair_limit()))
    scope = PairScope(comparison, model.main, guide.main)
    if not explores:
        scope.faulty.update(site.address for site in model.main.latents)
    with suppress(LimitReached):
        check_parameters(scope, "model")
        if is_traced:
            check_duplicates(scope, "model")
    return tuple(finding for finding in comparison.diagnostics.findings() if finding.rule != "unverified")
