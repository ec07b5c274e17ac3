"""The script asks for a site or a parameter by a name that isn't there."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Opaque, Sample
from pyroguard.calculus.terms import Const, Term
from pyroguard.checks.runs import Fault, File, Run, is_shown, quoted
from pyroguard.checks.timeline import Moment, Timeline
from pyroguard.findings import Place, Repair
from pyroguard.library.pyro.events import ParamDeclared, ParamStoreEdited, ParamTraced
from pyroguard.library.pyro.script_events import ChainSamples, GuideSummary, ParamUsed, Prediction, Result
from pyroguard.logic.templates import unify
from pyroguard.values.protocol import ItemRead

_RETURN = A.const("_RETURN")
_SIMILAR = 0.6
_RAISES = "Pyro raises `KeyError`"
# These guides have one parameter of each kind for each site. Other dotted names come from modules, and aren't listed.
_PER_SITE = ("AutoNormal.locs.", "AutoNormal.scales.", "AutoDelta.")
_MADE_BY_PYRO = ("auto_", "svgd_")
_NOT_KEPT = {
    "deterministic": "is deterministic",
    "observed": "is observed",
    "factor": "is a factor",
    "latent": "is summed out or hidden",
}


def check(file: File) -> Iterator[Fault]:
    for script in file.scripts:
        results = {moment.what.number: moment.what for moment in script.of(Result)}
        for result in results.values():
            if isinstance(result, Prediction):
                yield from _return_sites(file, result)
        for read in script.of(ItemRead):
            if read.what.table in results:
                yield from _item(file, results[read.what.table], read.what.key, read.place)
                yield from _given_item(file, results, read)
    yield from _params(file, file.scripts[0])


def _is_among(name: Term, names: Collection[Term]) -> bool:
    return name in names or any(
        not isinstance(other, Const) and unify(other, name).possible is not A.FALSE for other in names
    )


def _misspelt(name: Term, names: Collection[Term], place: Place | None, message: str) -> Fault:
    """Return the fault for a name that is nowhere, with a repair if just one other is close to it."""
    from difflib import get_close_matches

    written = name.text if isinstance(name, Const) else ""
    known = sorted(other.text for other in names if isinstance(other, Const))
    extended = [one for one in known if one.startswith(f"{written}_") or written.startswith(f"{one}_")]
    close = list(dict.fromkeys((*get_close_matches(written, known, cutoff=_SIMILAR), *extended)))
    listed = ", ".join(f"`{one}`" for one in known[:8]) + (", ..." if len(known) > 8 else "")
    cure = f"did you mean `{close[0]}`?" if close else f"use one of {listed}" if known else "remove it"
    fault = Fault(None, place, message, name, f"nothing here is called {quoted(name)}", cure)
    if len(close) != 1 or place is None:
        return fault
    return replace(fault, repair=Repair("respell", place.span(), close[0], written))


def _return_sites(file: File, prediction: Prediction) -> Iterator[Fault]:
    place = prediction.return_sites_place
    for name in prediction.return_sites or ():
        if prediction.sites is None or name is _RETURN or _is_among(name, prediction.sites):
            continue
        if name in prediction.guide_sites:
            message = f"`return_sites` names {quoted(name)}, which only the guide has; Pyro silently leaves it out"
            cure = "draw it from the guide itself: `Predictive(guide, num_samples=...)`"
            yield Fault(None, place, message, name, "`Predictive` returns only the model's sites", cure)
        # One list often serves several models, or several settings of one.
        elif str(getattr(name, "value", "")) not in file.literal_sites and not any(
            site.address is name for site in file.everywhere(Sample)
        ):
            message = f"`return_sites` names {quoted(name)}, which is no site of the model; Pyro silently leaves it out"
            yield _misspelt(name, prediction.sites, place, message)


def _item(file: File, result: Result, name: Term, place: Place | None) -> Iterator[Fault]:
    if isinstance(result, Prediction):
        yield from _predicted_item(result, name, place)
        return
    if isinstance(result, ChainSamples):
        source, runs = "`get_samples()`", [run for run in file.runs if run.engine.place == result.engine_place]
        kept = [
            site for run in runs for site in _sites(run, "model") if site.role == "latent" and not _summed(run, site)
        ]
    elif isinstance(result, GuideSummary):
        source, runs = f"`{result.method}`", [run for run in file.runs if run.engine.guide is result.guide]
        kept = [site for run in runs for site in _sites(run, "guide") if site.role == "latent"]
    else:
        return
    if not runs or not all(run.is_complete for run in runs) or _is_among(name, {site.address for site in kept}):
        return
    site = next((site for run in runs for site in _sites(run, "model") if site.address is name), None)
    if site is None or site.role not in _NOT_KEPT:
        names = {site.address for site in kept if not site.auxiliary}
        yield _misspelt(name, names, place, f"{source} has no site {quoted(name)}; {_RAISES}")
        return
    cure = (
        "draw it with `infer_discrete`" if site.role == "latent" and site.law.enumerable else "get it from `Predictive`"
    )
    message = f"{source} has no {quoted(name)}, since that site {_NOT_KEPT[site.role]}; {_RAISES}"
    yield Fault(None, place, message, name, "only sampled latents are here", cure, ((site.place, "the site is here"),))


def _given_item(file: File, results: dict[int, Result], read: Moment[ItemRead]) -> Iterator[Fault]:
    """By default, `Predictive` returns only the sites that its `posterior_samples` lack."""
    result, name = results[read.what.table], read.what.key
    if not isinstance(result, Prediction) or result.return_sites != () or result.samples is None:
        return
    chain = results.get(result.samples)
    runs = [run for run in file.runs if isinstance(chain, ChainSamples) and run.engine.place == chain.engine_place]
    sites = [(run, site) for run in runs for site in _sites(run, "model") if site.address is name]
    if sites and all(site.role == "latent" and not _summed(run, site) for run, site in sites):
        message = f"the result of `Predictive` has no {quoted(name)}, since `posterior_samples` has it; {_RAISES}"
        cure = "read it from the samples, or name it in `return_sites`"
        yield Fault(None, read.place, message, name, "this isn't returned", cure)


def _sites(run: Run, party: str) -> list[Sample]:
    return [reached.what for reached in (run.model if party == "model" else run.guide).of(Sample)]


def _summed(run: Run, site: Sample) -> bool:
    return run.engine.name in ("HMC", "NUTS") and site.law.enumerable


def _predicted_item(result: Prediction, name: Term, place: Place | None) -> Iterator[Fault]:
    listed = result.return_sites or ()
    if name in listed:
        return  # `_return_sites` has judged it
    if result.sites is not None and name is not _RETURN and not _is_among(name, result.sites):
        message = f"the result of `Predictive` has no site {quoted(name)}; {_RAISES}"
        yield _misspelt(name, listed or result.sites, place, message)
    elif listed or (name is _RETURN and result.return_sites is not None):
        message = f"the result of `Predictive` has no {quoted(name)}, since `return_sites` leaves it out; {_RAISES}"
        related = ((result.return_sites_place, "only these sites are returned"),)
        yield Fault(None, place, message, name, "this isn't returned", f"add {quoted(name)} to `return_sites`", related)


def _params(file: File, script: Timeline) -> Iterator[Fault]:
    missing = [use for use in script.of(ParamUsed) if not (use.what.is_held or use.what.has_initial_value)]
    if not (missing and file.is_followed and all(run.is_complete for run in file.runs)):
        return
    if any(file.everywhere(ParamStoreEdited)) or not any(run.call_site.origin == "engine" for run in file.runs):
        return
    declared = {event.name for event in file.everywhere(ParamDeclared)}
    declared.update(
        A.const(name.text.replace(".locs.", ".scales.", 1)) for name in tuple(declared) if isinstance(name, Const)
    )
    # A module's weights are traced, and have no declaration.
    declared.update(event.name for event in file.everywhere(ParamTraced))
    for use in missing:
        name = use.what.name
        is_listed = isinstance(name, Const) and _would_be_listed(name.text, declared)
        if (
            is_listed
            and all(map(is_shown, use.tests))
            and not _is_among(name, declared)
            and not script.has(Opaque, until=use.time)
        ):
            message = f"the parameter store holds no {quoted(name)}; {_RAISES}"
            yield _misspelt(name, declared, use.place, message)


def _would_be_listed(name: str, declared: Collection[Term]) -> bool:
    if (prefix := next((one for one in _PER_SITE if name.startswith(one)), None)) is not None:
        return any(isinstance(other, Const) and other.text.startswith(prefix) for other in declared)
    return "." not in name and "$$$" not in name and not name.startswith(_MADE_BY_PYRO)
