"""Run a file again with the source of installed packages, where a call into one leaves a pair undecided."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from pyroguard.analysis.finding import Found
from pyroguard.analysis.refuelling import Checked, refuelled
from pyroguard.findings import RULES, Finding, Report
from pyroguard.frontend.objects import classes
from pyroguard.frontend.syntax.installed import DEFINITIONS, Installed, is_installed
from pyroguard.frontend.syntax.search_path import SearchPath
from pyroguard.pairs.call_sites import CallSite, DisplayName
from pyroguard.pairs.discover.inputs import Supplied
from pyroguard.pairs.discover.module_run import ModuleRun, Watcher
from pyroguard.project.text import display
from pyroguard.values.model import Class, External

MAX_ROUNDS = 3  # Each may meet calls into further packages.
MAX_PACKAGE_BYTES = 2_000_000


def with_installed_packages(find: Callable[[Watcher | None, frozenset[object]], Found]) -> Checked:
    """Check the pairs, and follow the installed packages that may decide more of them."""
    best = refuelled(partial(find, None))
    modules: dict[str, Path] = {}
    for _ in range(MAX_ROUNDS):
        if not (more := _worth_reading(best).items() - modules.items()):
            break
        modules.update(sorted(more))
        best = _joined(best, refuelled(partial(find, partial(_follow, modules))))
    return best


def _follow(modules: Mapping[str, Path], module_run: ModuleRun) -> None:
    module_run.ev.installed = Installed(module_run.ev, modules)


def _worth_reading(checked: Checked) -> dict[str, Path]:
    """Return the modules of the packages that the run called, if a pair is undecided or may be theirs to run."""
    module_run, call_sites, pairs, _ = checked
    ev, script = module_run.ev, module_run.ev.paths[module_run.scope.module]
    # A search reports no pair for an engine whose sides it can't see.
    is_undecided = any(pair.report.verdict == "unknown" for pair in pairs) or bool(ev.state(Supplied).unseen_sides)
    if is_undecided:
        names = {*ev.library.called, *_bases(module_run)}
    elif any(call_site.origin == "engine" for call_site in call_sites):
        return {}
    else:
        names = {name for name, is_handed_code in ev.library.called.items() if is_handed_code}
    found: dict[str, Path] = {}
    for name in sorted({name.partition(".")[0] for name in names} - ev.state(SearchPath).imported.keys()):
        if name and ev.library.may_read(name) and not ev.is_declared_no_sites(name):
            modules = ev.project.installed(name, script)
            files = [path for path in modules.values() if path.suffix == ".py"]
            is_small = sum(len(ev.project.files.peek(file)) for file in files) <= MAX_PACKAGE_BYTES
            if is_small and script not in files and (is_undecided or ev.project.mentions(files, b"pyro")):
                found |= modules
    return found


def _bases(module_run: ModuleRun) -> Iterator[str]:
    for cls in (defined.plain for defined in module_run.definitions if isinstance(defined.plain, Class)):
        yield from (base.name for base in classes.unseen_bases(cls) if isinstance(base, External))


def _joined(earlier: Checked, later: Checked) -> Checked:
    """Take the later run's pairs, but lose no pair and no verdict of the earlier one."""
    module_run, call_sites, pairs, findings = later
    known = {one.call.engine.place for one in earlier.call_sites} - {None}
    own = [one for one in call_sites if one.call.engine.place in known or _has_a_side_of_the_users(one)]
    pairs = [pair for pair in pairs if any(pair.call_site is one for one in own)]
    for old in earlier.pairs:
        heirs = [pair for pair in pairs if _stands_for(pair.call_site, old.call_site)]
        if not heirs or (old.report.verdict != "unknown" and any(one.report.verdict == "unknown" for one in heirs)):
            pairs = [*(pair for pair in pairs if pair.report.verdict != "unknown" or pair not in heirs), old]
    return Checked(module_run, own, pairs, findings)


def _has_a_side_of_the_users(call_site: CallSite) -> bool:
    return any(_is_users(side) for side in (call_site.model, call_site.guide))


def _is_users(side: DisplayName | None) -> bool:
    """A library's guide, and a side that isn't visible, are named after a call and not after a definition."""
    return side is not None and isinstance(side.place.node, DEFINITIONS) and not is_installed(side.place)


def _stands_for(new: CallSite, old: CallSite) -> bool:
    """Tell whether two runs found the same pair. A side that wasn't visible has another name once it is read."""
    sides = (new.model, old.model), (new.guide, old.guide)
    if all(one == other for one, other in sides):
        return not old.has_engine or new.call.engine.inference == old.call.engine.inference
    is_same_engine = new.call.engine.place == old.call.engine.place
    return is_same_engine and all(one == other or not (_is_users(one) and _is_users(other)) for one, other in sides)


def without_findings_on_installed_code(report: Report, module_run: ModuleRun) -> Report:
    """Drop the warnings and repairs that concern installed code. They lie at the user's call, which is not at fault."""
    if (installed := module_run.ev.installed) is None:
        return report
    entries, files = {place.span() for place in installed.entries}, set(map(display, installed.files))

    def kept(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
        return tuple(
            replace(one, repair=None) if one.repair and one.repair.span in entries else one
            for one in findings
            if one.span.path not in files and not (RULES[one.rule].severity == "warning" and one.span in entries)
        )

    pairs = tuple(replace(pair, findings=kept(pair.findings)) for pair in report.pairs)
    return replace(report, pairs=pairs, findings=kept(report.findings))
