"""Pairs made from `fixtures/soundness`, where a comment says what each function returns and what it does not.

The model bounds a site by the result and the guide by the claim, so the two agree only if the claim holds.
"""

from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parents[2] / "fixtures" / "soundness"
SIDE = """
def {side}(data):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    y = pyro.sample("y", dist.Normal(0.0, 1.0))
    k = int(pyro.sample("k", dist.Poisson(2.0)))
    z = pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    low = 1.0 * ({result})
    pyro.sample("w", dist.Uniform(low, low + 1.0))
"""
ENGINE = """
data = None
if __name__ == "__main__":
    pyro.infer.Importance(model, guide).run(data)
"""


class Claim(NamedTuple):
    name: str
    holds: bool
    source: str


def claims():
    for path in sorted(FOLDER.glob("*.py")):
        imports, *functions = path.read_text(encoding="utf-8").split("\n\n\ndef ")
        for function in functions:
            signature, comment = function.splitlines()[0].split(":  # ")
            for claim in comment.split("; "):
                holds, result = not claim.startswith("is not "), claim.removeprefix("is ").removeprefix("not ")
                sides = SIDE.format(side="model", result=signature) + SIDE.format(side="guide", result=result)
                source = f"import pyro, pyro.distributions as dist, torch\n{imports}\ndef {function}\n{sides}{ENGINE}"
                yield Claim(f"{signature.partition('(')[0]}-{'is' if holds else 'is_not'}", holds, source)
