"""Comparing a pair finds invalid parameters and repeated names. This module finds them where there is no guide.

They are all warnings here, since there is no verdict for them to decide.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pyroguard.checks.constrainable import with_declaration
from pyroguard.checks.mcmc_unsupported_site import KERNELS
from pyroguard.checks.runs import Fault, File, quoted
from pyroguard.compare.lone_model import own_faults
from pyroguard.compare.outcome import EngineSetting
from pyroguard.findings import Finding
from pyroguard.library.pyro.infer.predicted_sites import PredictedTwice


def findings(file: File) -> Iterator[Finding]:
    runs = {(run.call_site.model, run.engine.name): run for run in file.runs if run.call_site.guide is None}
    for (_, engine), run in runs.items():
        assert run.call_site.translated is not None
        setting = EngineSetting(prior_fills_gaps=True, path=run.call_site.path)
        program = run.call_site.translated[0].model
        for finding in own_faults(program, setting, explores=engine in KERNELS, is_traced=bool(engine)):
            finding = replace(finding, severity="warning") if finding.severity == "error" else finding
            yield with_declaration(finding, [run], file)
    for event in file.everywhere(PredictedTwice):
        message = f"a prediction reaches two sites named {quoted(event.name)}; Pyro raises `RuntimeError`"
        related = ((event.first_place, "the name is first used here"),)
        fault = Fault(None, event.place, message, event.name, "and again here", "give each its own name", related)
        if event.place is not None:
            yield fault.finding("duplicate-site", event.place, ())
