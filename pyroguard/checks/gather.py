"""Put a file's warnings into its report."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from pyroguard.checks import warnings
from pyroguard.checks.constrainable import with_declaration
from pyroguard.checks.runs import File, Run
from pyroguard.findings import Finding, Report
from pyroguard.library.distributions.validation import Validation
from pyroguard.library.torch.nn.managed_weights import untended_weights
from pyroguard.pairs.call_sites import Occasion
from pyroguard.pairs.discover.module_run import Script
from pyroguard.pairs.translate.stepping import translate


def with_warnings(report: Report, script: Script, occasions: Sequence[Occasion]) -> Report:
    """Call this once the pairs have been compared. It changes no verdict."""
    numbers = {(pair.model.span, pair.guide.span, pair.inference): at for at, pair in enumerate(report.pairs)}
    owners: dict[Run | None, int | None] = {}
    own: list[Finding] = []
    for occasion in occasions:
        if occasion.guide is None:
            own += _translate(script, occasion)
        if occasion.translated is not None:
            sides = occasion.guide and (occasion.model.place.span(), occasion.guide.place.span())
            at = numbers.get((*sides, occasion.call.engine.inference)) if sides else None
            errors = () if at is None else report.pairs[at].findings
            faulty = frozenset(error.site or "" for error in errors if error.rule == "shape-mismatch")
            owners[Run(occasion, occasion.translated, faulty)] = at
    runs = [run for run in owners if run is not None]
    defined = Counter(one.plain.name for one in script.definitions if one.frame.kind == "module")
    redefined = frozenset(name for name, count in defined.items() if count > 1)
    validates = not script.ev.state(Validation).may_be_off
    codes = [code for scope in script.ev.modules.values() if scope.source for code in scope.source.codes]
    file = File(runs, script.timelines, validates, untended_weights(script.ev), redefined, codes)
    pairs = list(report.pairs)
    for number, pair in enumerate(pairs):
        its_runs = [run for run in runs if owners[run] == number]
        pairs[number] = replace(pair, findings=tuple(with_declaration(one, its_runs, file) for one in pair.findings))
    for run, finding in warnings(file):
        if (at := owners.get(run)) is None:
            own.append(finding)
        else:
            pairs[at] = replace(pairs[at], findings=(*pairs[at].findings, finding))
    return replace(report, pairs=tuple(pairs), findings=(*report.findings, *own))


def _translate(script: Script, occasion: Occasion) -> list[Finding]:
    try:
        occasion.translated = translate(script.ev, occasion)
    except Exception as error:
        if os.environ.get("PYROGUARD_DEBUG"):
            raise
        message = f"pyroguard failed on `{occasion.model.name}`: {type(error).__name__}: {error}"
        return [Finding("internal-error", "note", message, occasion.model.place.span())]
    return []
