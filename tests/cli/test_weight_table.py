PROGRAM = """
import pyro, torch
import pyro.distributions as dist

def model(data, seen):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 30, subsample_size=10), pyro.poutine.scale(scale=2), pyro.poutine.mask(mask=seen):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=data)

def guide(data, seen):
    with pyro.poutine.scale(scale=0.5):
        pyro.sample("mean", dist.Normal(0.0, 1.0))
"""


def test_types_lists_observed_sites_and_weighted_latents(folder):
    _, output, _ = folder.save({"m.py": PROGRAM}).main("types", "m.py")
    rows = [line.split() for line in output.splitlines() if "Normal" in line]
    assert rows == [["y", "model", "observed", "Normal", "6", "seen"], ["mean", "guide", "latent", "Normal", "0.5"]]
