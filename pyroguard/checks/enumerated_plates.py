"""The limits that variable elimination puts on how sites depend on enumerated ones."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.printer import show
from pyroguard.calculus.terms import Const, Latent, Term
from pyroguard.checks.laid_out import LaidOutRun, LaidOutSide, Site
from pyroguard.checks.runs import Fault, differ, quoted
from pyroguard.checks.weights import plate_scale, weighted_sites
from pyroguard.library.pyro.infer.axis_tracking import values_read

MAX_LAG = 8  # how far back a read is looked for in a loop that isn't unrolled


def faults(run: LaidOutRun) -> Iterator[Fault]:
    found = []
    for side in run.sides:
        for site in (site for site in side.sites if side.enumerated and not site.what.is_auto):
            parents = [one for one in side.read_by(*site.what.terms) if one.what.name in side.enumerated]
            fault = _outside_plate(run, site, parents) or _crossed(run, site, parents) or _too_old(run, side, site)
            found += [fault] if fault is not None and run.reaches(site) else []
    yield from found or [*_more_global(run), *_unequal_scales(run)] or _out_of_order(run)


def _plates(site: Site) -> dict[Term, None]:
    """Return the names of the vectorised plates. One with a single row couples nothing."""
    return {frame.name: None for frame in site.what.plates if frame.dim is not None and frame.length is not A.ONE}


def _lacking(inner: Site, outer: Site) -> Term | None:
    """Return a plate that is around `inner`, and provably not around `outer`."""
    around = _plates(outer)
    return next((name for name in _plates(inner) if all(A.eq(name, one) is A.FALSE for one in around)), None)


def _summed_by_model(run: LaidOutRun, site: Site) -> bool:
    return site.what.name not in run.guide.latents


def _outside_plate(run: LaidOutRun, site: Site, parents: list[Site]) -> Fault | None:
    for parent in parents:
        if (plate := _lacking(parent, site)) is not None and run.reaches(parent, site):
            name, own = quoted(parent.what.name), quoted(site.what.name)
            return Fault(
                run.plain,
                site.place,
                f"{own} reads {name} outside the plate {quoted(plate)}, in which that is enumerated; "
                "Pyro raises an error or silently gives all the rows the same value",
                site.what.name,
                f"this is not in {quoted(plate)}",
                f"enter the same plate around {own}, or draw one site for each row in a `for` loop",
                ((parent.place, "this is enumerated for all the rows at once"),),
            )
    return None


def _crossed(run: LaidOutRun, site: Site, parents: list[Site]) -> Fault | None:
    for left, right in combinations((one for one in parents if _summed_by_model(run, one)), 2):
        if _lacking(left, right) is not None and _lacking(right, left) is not None and run.reaches(left, right, site):
            return Fault(
                run.plain,
                site.place,
                f"{quoted(site.what.name)} couples {quoted(left.what.name)} and {quoted(right.what.name)}, which are "
                "enumerated in plates that don't nest; Pyro raises `NotImplementedError`",
                site.what.name,
                "this joins the two plates",
                "turn one of the two plates into a `for` loop",
                ((left.place, "this is enumerated in one plate"), (right.place, "and this in another")),
            )
    return None


def _too_old(run: LaidOutRun, side: LaidOutSide, site: Site) -> Fault | None:
    """Return a fault if the site reads a value whose axis `pyro.markov` has already given to a later one."""
    if (loop := site.what.markov) is None:
        return None
    names = {term.args[0] for term in values_read(*site.what.terms) if isinstance(term, Latent)}
    lags: dict[int, Site] = {}
    for parent in side.enumerated.values():
        name = parent.what.name
        if parent.what.enumerate != "parallel" or parent.what.markov is not loop:
            continue
        if name in names and not name.variables:
            chain = [one for one in side.sites if one.place == parent.place and one.what.markov is loop]
            if len(chain) <= (loop.turns or 0):  # otherwise an inner loop draws several in one turn
                positions = {id(one): at for at, one in enumerate(side.sites)}
                lags[sum(positions[id(parent)] < positions[id(one)] <= positions[id(site)] for one in chain)] = parent
        elif (
            len(name.variables) == 1
            and site.what.name.variables == name.variables
            and parent.what.loop_depth == loop.depth + 1
        ):
            (index,) = name.variables
            earlier = {lag: substitute(name, {index: A.sub(index, A.const(lag))}) for lag in range(1, MAX_LAG)}
            lags.update((lag, parent) for lag, one in earlier.items() if one in names)
    history = loop.history
    if (lag := max(lags, default=0)) <= history:
        return None
    return Fault(
        run.plain,
        site.place,
        f"{quoted(site.what.name)} reads an enumerated value from {lag} step{'s' * (lag > 1)} back, "
        f"but the `history` of `pyro.markov` is {history}; Pyro raises an error or silently computes a wrong density",
        site.what.name,
        "the old value's dimension has been reused by now",
        f"pass `history={lag}` to `pyro.markov`",
        ((lags[lag].place, "this is enumerated"), (loop.place, "this sets the history")),
    )


def _more_global(run: LaidOutRun) -> Iterator[Fault]:
    summed = [site for site in run.model.enumerated.values() if isinstance(site.what.name, Const)]
    local = [site for site in run.guide.enumerated.values() if site.what.enumerate == "parallel"]
    for site in (site for site in summed if _summed_by_model(run, site)):
        for other in local:
            if (plate := _lacking(other, site)) is not None and run.reaches(site, other):
                name = quoted(site.what.name)
                yield Fault(
                    run.plain,
                    site.place,
                    f"the model sums out {name} outside the plate {quoted(plate)}, in which the guide enumerates "
                    f"{quoted(other.what.name)}; Pyro raises `ValueError`",
                    site.what.name,
                    "this is more global than the guide's enumeration",
                    f"enumerate {name} in the guide too",
                    ((other.place, "the guide enumerates this"),),
                )
                return


def _unequal_scales(run: LaidOutRun) -> Iterator[Fault]:
    """An ELBO takes one scale out of the sum over all that the model enumerates, so that must be a single number."""
    model = run.model
    summed = {name for name, site in model.enumerated.items() if not name.variables and _summed_by_model(run, site)}
    if not summed or run.plain.engine.elbo is None:
        return
    readers = (site for site in model.sites if any(one.what.name in summed for one in model.read_by(*site.what.terms)))
    involved, first = summed | {site.what.name for site in readers}, None
    for site, weight in weighted_sites(model.listing, "latent", "observed"):
        if site.what.address not in involved or not weight.is_known or not run.reaches(site):
            continue
        name, scale = quoted(site.what.address), A.mul(weight.scale, plate_scale(site.what.plates))
        first = first or (site, scale)
        related = [(weight.scale_place, "this sets the scale")]
        if weight.scale_shape.dims:
            problem, cure = "a tensor as its scale", "sum the latent out by hand, as `MixtureSameFamily` does"
        elif differ(scale, first[1]) and run.reaches(site, first[0]):
            problem = f"the scale {show(scale)}, and {quoted(first[0].what.address)} has {show(first[1])}"
            cure = "put all these sites under the same scale and the same subsampled plates, or enumerate in the guide"
            related.append((first[0].place, f"this has the scale {show(first[1])}"))
        else:
            continue
        message = f"{name} has {problem}, but all that a model sums out must share one number; Pyro raises `ValueError`"
        yield Fault(run.plain, site.place, message, site.what.address, "this is part of the sum", cure, tuple(related))
        return


def _out_of_order(run: LaidOutRun) -> Iterator[Fault]:
    """Pyro can't see what a site reads, so it warns of any site that follows a plate which the guide enumerates in."""
    for side in run.sides if run.guide.enumerated and run.validates else ():
        earlier: dict[frozenset[Term], Site] = {}
        for site in side.sites:
            around = frozenset(_plates(site))
            for plates, other in earlier.items():
                if around < plates and not _share_a_loop(site, other) and run.reaches(site, other):
                    name, first = quoted(site.what.name), quoted(other.what.name)
                    yield Fault(
                        run.plain,
                        site.place,
                        f"{name} comes after {first} and outside its plate, in which the guide enumerates; "
                        "Pyro warns that it may depend on it",
                        site.what.name,
                        "this is outside the plate",
                        f"draw {name} before {first}",
                        ((other.place, "this is enumerated in a plate"),),
                    )
                    return
            if site.what.name in run.guide.enumerated:
                earlier.setdefault(around, site)


def _share_a_loop(left: Site, right: Site) -> bool:
    """Sites in different turns of one sequential plate are independent."""
    loops = [{frame.name for frame in site.what.plates if frame.dim is None} for site in (left, right)]
    return not loops[0].isdisjoint(loops[1])
