"""Sites are marked for enumeration and the ELBO doesn't enumerate, or the other way round."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.commands import Sample
from pyroguard.checks.runs import Fault, File, quoted
from pyroguard.library.pyro.events import ObservedMarked, SequentialIgnored

_EXPECTS_MARKS = frozenset({"TraceEnum_ELBO", "JitTraceEnum_ELBO"})
_IGNORES_MARKS = frozenset(
    {f"{jit}{name}_ELBO" for jit in ("", "Jit") for name in ("Trace", "TraceGraph", "TraceMeanField")}
    | {"TraceTailAdaptive_ELBO", "RenyiELBO", "Trace_MMD"}
)


def check(file: File) -> Iterator[Fault]:
    consequence = "Pyro warns" if file.validates else "Pyro warns unless validation is off"
    for event in file.everywhere(SequentialIgnored):
        yield Fault(
            None,
            event.place,
            f"`infer_discrete` ignores the sequential mark of {quoted(event.name)}; Pyro draws it from the prior",
            event.name,
            "this is not inferred",
            'mark it with `infer={"enumerate": "parallel"}`',
            ((event.handler_place, "this enumerates only in parallel"),),
        )
    for run in file.runs:
        if (elbo := run.engine.elbo) is None:
            continue
        loss = f"`{max(elbo.names)}`"
        if elbo.names <= _IGNORES_MARKS:
            for reached in run.guide.of(Sample):
                if reached.what.enumerate and run.reaches(reached):
                    yield Fault(
                        run,
                        reached.place,
                        f"{quoted(reached.what.address)} is marked for enumeration, "
                        f"which {loss} doesn't do; {consequence}",
                        reached.what.address,
                        "this is sampled all the same",
                        "use `TraceEnum_ELBO`, or remove the mark",
                        ((run.engine.place, f"this engine uses {loss}"),),
                    )
        elif elbo.names <= _EXPECTS_MARKS and "strict_enumeration_warning" not in elbo.options and run.is_complete:
            sites = [reached.what for side in run.sides for reached in side.of(Sample)]
            if not any(site.enumerate for site in sites) and not any(side.of(ObservedMarked) for side in run.sides):
                enumerable = any(site.law.enumerable and site.role == "latent" for site in sites)
                yield Fault(
                    run,
                    run.engine.place,
                    f"{loss} finds no site that is marked for enumeration; {consequence}",
                    None,
                    "this enumerates nothing",
                    "mark the discrete sites with `@config_enumerate`" if enumerable else "use `Trace_ELBO`",
                )
