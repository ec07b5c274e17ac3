"""Run a file again with more fuel, where a skipped call leaves a pair undecided, or with objects for its inputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pyroguard.analysis.comparing import CheckedPair
from pyroguard.analysis.finding import Found, pair_key
from pyroguard.analysis.joining import check_all
from pyroguard.findings import Finding, Place
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.discover import wanted_inputs
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.pairs.translate import blame


class Checked(NamedTuple):
    """One run of a file, with its pairs' verdicts and the findings that belong to no pair."""

    module_run: ModuleRun
    call_sites: list[CallSite]
    pairs: list[CheckedPair]
    findings: list[Finding]


def refuelled(find: Callable[[frozenset[object]], Found]) -> Checked:
    """Check the pairs, and run the file again while one of them needs something that it hasn't had."""
    needed: frozenset[object] = frozenset()
    checked, is_supplied = _checked(*find(needed)), False
    for _ in range(checked.module_run.ev.limits.refuellings):
        inputs, functions = _wanted(checked)
        if inputs | functions <= needed:
            break
        needed, is_supplied, earlier = needed | inputs | functions, is_supplied or bool(inputs), checked.pairs
        checked.module_run.close()
        del checked  # Its snapshots of the heap take most of a run's memory.
        checked = _joined(earlier, _checked(*find(needed)), is_supplied=is_supplied)
    return checked


def _checked(module_run: ModuleRun, call_sites: list[CallSite], findings: list[Finding]) -> Checked:
    return Checked(module_run, call_sites, *check_all(module_run, call_sites, findings))


def _wanted(checked: Checked) -> tuple[set[object], set[object]]:
    """Return the inputs and the skipped functions that the pairs need, as entries of `Skipping.needed`."""
    ev, keys = checked.module_run.ev, {pair_key(one.call_site) for one in filter(_is_undecided, checked.pairs)}
    # A search that has spent all its fuel would do so again.
    calls = [one for one in checked.call_sites if ev.skipping.search_at(one.born) not in ev.skipping.overrun]
    inputs = wanted_inputs.wanted_by(ev, (one for one in calls if pair_key(one) in keys))
    keys.update(pair_key(one.call_site) for one in filter(_may_assume_too_much, checked.pairs))
    return inputs, {need for one in calls if pair_key(one) in keys for need in blame.more_fuel(ev, one)}


def _may_assume_too_much(pair: CheckedPair) -> bool:
    """Following a skipped call may refute what was assumed of its result, such as that its names are distinct."""
    call_site = pair.call_site
    return call_site.origin in ("named", "engine") and not set(pair.report.assumes) <= set(call_site.assumes)


def _joined(earlier: list[CheckedPair], later: Checked, *, is_supplied: bool) -> Checked:
    """Take the later run's pairs, but lose none, and lose no verdict for lack of fuel.

    It may run out of fuel where the earlier one skipped a call, and an object that was taken for an input may raise.
    """
    ev, before = later.module_run.ev, {pair_key(one.call_site): one for one in earlier}
    cut_short = {pair_key(one) for one in later.call_sites if blame.is_cut_short(ev, one)}
    pairs = {pair_key(one.call_site): one for one in later.pairs}
    engines = {one.call_site.call.engine.place for one in later.pairs}
    has_given_up = any(code.is_given_up for code in ev.skipping.unfollowed)
    for key, old in before.items():
        if key not in pairs:
            is_kept = (is_supplied or has_given_up) and not _stood_in(old.call_site, engines)
        else:
            is_kept = _is_undecided(pairs[key]) and (key in cut_short or (has_given_up and not _is_undecided(old)))
        if is_kept:
            pairs[key] = old
    return later._replace(pairs=list(pairs.values()))


def _is_undecided(pair: CheckedPair) -> bool:
    return pair.report.verdict == "unknown"


def _stood_in(call_site: CallSite, engines: set[Place | None]) -> bool:
    """Tell whether a side wasn't visible, at an engine whose real pair has been found since."""
    place = call_site.call.engine.place  # An unseen side is named after the engine's call.
    return place in engines and any(side and side.place == place for side in (call_site.model, call_site.guide))
