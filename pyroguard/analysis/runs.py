"""The commands that show a model, with or without a guide, read the same runs as the warnings."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from pyroguard.analysis.finding import find_in_file, find_named
from pyroguard.analysis.refuelling import refuelled
from pyroguard.checks.runs import Run
from pyroguard.findings import Inference
from pyroguard.pairs.discover import declared, reachability
from pyroguard.pairs.translate.stepping import translate
from pyroguard.project.options import NamedPair
from pyroguard.project.project import Project


def runs_of(project: Project, target: Path | NamedPair, inference: Inference | None = None) -> list[Run]:
    if isinstance(target, NamedPair):
        module_run, call_sites, _, _ = refuelled(partial(find_named, project, target, None))
    elif reachability.may_hold_pairs(project, target):
        module_run, call_sites, _, _ = refuelled(partial(find_in_file, project, target, inference, None))
        call_sites += declared.lone_models(module_run)
    else:
        return []
    for call_site in call_sites:
        if call_site.guide is None:
            call_site.translated = translate(module_run.ev, call_site)
    return [Run(module_run, one, one.translated) for one in call_sites if one.translated is not None]
