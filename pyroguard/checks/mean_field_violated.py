"""`TraceMeanField_ELBO` takes a site's KL divergence in closed form, as if its prior didn't depend on its value."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.checks.gradients import uses_loss
from pyroguard.checks.runs import Fault, File, quoted

# torch knows the divergence between two of one of these. For other pairs Pyro may fall back on a draw, which is right.
_CLOSED_FORMS = frozenset(
    """Normal LogNormal MultivariateNormal LowRankMultivariateNormal HalfNormal Laplace Cauchy Gumbel Gamma Beta
    Dirichlet Exponential Pareto Uniform""".split()  # noqa: SIM905
)


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        if not uses_loss(run, "TraceMeanField_ELBO"):
            continue
        graph = run.graph
        # Names with a loop's index are left out, since `x_{t}` and `x_{t - 1}` would be taken for one site.
        guides = [one for one in graph.latents("guide") if not one.site.address.variables]
        for later in guides:
            for earlier in (one for one in graph.ancestors(later) if one in guides and one is not later):
                name, family = earlier.site.address, earlier.site.law.family
                for prior in graph.sites_of(A.latent(name), "model"):
                    is_closed = family in _CLOSED_FORMS and prior.site.law.family == family
                    reads = any(path.source is A.latent(later.site.address) for path in prior.paths)
                    if is_closed and reads and run.reaches(later.reached, earlier.reached, prior.reached):
                        yield Fault(
                            run,
                            later.site.place,
                            f"the guide draws {quoted(later.site.address)} from {quoted(name)}, and the model the "
                            "other way round; `TraceMeanField_ELBO` then computes a wrong loss, and at most warns",
                            later.site.address,
                            f"this depends on {quoted(name)}",
                            "use `Trace_ELBO`, or draw the guide's latents in the model's order",
                            (
                                (prior.site.place, f"but here {quoted(name)} depends on it"),
                                (run.engine.place, "this loss assumes that the two sides agree on the order"),
                            ),
                        )
