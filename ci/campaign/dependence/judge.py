"""Compare each edge of a model's graph with what its density does in real Pyro."""

import tempfile
import warnings
from pathlib import Path

import pyro
import torch
from pyro import poutine

from pyroguard.analysis.runs import runs_of
from pyroguard.calculus import algebra
from pyroguard.project.project import Project

POINTS = 6
# The rules rest on the absence of a path, so these two could give a false alarm.
FAILURES = ("missed gradient", "missed dependence")
# "spurious": the graph shows a path that no trial found, which makes a rule quieter or is too rare to hit.
OUTCOMES = ("smooth", "cut", "jump", "none", "spurious smooth", "spurious other", "incomplete", *FAILURES)


def densities(model, values):
    """Return each site's log density, with the latents and the parameters set to these values."""
    latents = {name: value for name, value in values.items() if name.startswith("z")}
    torch.manual_seed(0)
    params = poutine.substitute(data={name: value for name, value in values.items() if name not in latents})
    trace = poutine.trace(poutine.condition(params(model), latents)).get_trace()
    trace.compute_log_prob()
    return {name: site["log_prob_sum"] for name, site in trace.nodes.items() if name[0] in "zo" and "rows" not in name}


def observe(source):
    """Return the pairs of a source and a site with a gradient between them, and those where the value moves."""
    scope, gradients, moves = {}, set(), set()
    with pyro.get_param_store().scope(), torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.manual_seed(0)
        exec(source, scope)
        names = [name for name in poutine.trace(scope["model"]).get_trace().nodes if name[0] in "zp"]
        generator = torch.Generator().manual_seed(0)
        for _ in range(POINTS):
            values = {name: (1.5 * torch.randn((), generator=generator)).requires_grad_() for name in names}
            base = densities(scope["model"], values)
            for site, density in base.items():
                if density.requires_grad:
                    found = torch.autograd.grad(density, list(values.values()), retain_graph=True, allow_unused=True)
                    slopes = zip(names, found, strict=True)
                    gradients |= {(name, site) for name, slope in slopes if slope is not None and abs(slope) > 1e-6}
            for name in names:
                moved = densities(scope["model"], {**values, name: -values[name].detach() + 0.5})
                moves |= {(name, site) for site in base if abs(moved[site] - base[site]) > 1e-5}
    return names, gradients, moves


def judge(source):
    """Return the outcome for each pair of a source and another site."""
    names, gradients, moves = observe(source)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder).resolve() / "main.py"
        path.write_text(source, encoding="utf-8")
        (run,) = runs_of(Project(path.parent), path)
        graph = run.gradient_graph
    outcomes = {}
    for site in dict.fromkeys(one.site.address.text for one in graph.densities):
        arms = [one for one in graph.densities if one.site.address.text == site]
        for name in (name for name in names if name != site):
            term = (algebra.latent if name.startswith("z") else algebra.param)(algebra.const(name))
            kinds = {path.kind for one in arms for path in one.paths_from(term)}
            is_complete = run.is_complete and all(one.is_complete for one in arms)
            outcomes[name, site] = _outcome(kinds, is_complete, (name, site) in gradients, (name, site) in moves)
    return outcomes


def _outcome(kinds, is_complete, has_gradient, moves):
    if "smooth" in kinds:
        return "smooth" if has_gradient else "spurious smooth"
    if not is_complete:
        return "incomplete"
    if has_gradient:
        return "missed gradient"
    if not kinds:
        return "missed dependence" if moves else "none"
    return "spurious other" if not moves else "cut" if "cut" in kinds else "jump"
