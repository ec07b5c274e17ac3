"""Generate models whose sites read latents and parameters through random operations."""

import random

# In a row, `A` and `B` are earlier scalar tensors and `V` is the new one. Each row keeps its value moderate.
SMOOTH = (
    "V = A + 0.7 * B",
    "V = A * B.cos()",
    "V = torch.sigmoid(A)",
    "V = A / (2 + B**2)",
    "V = torch.stack([A, 2 * B]).mean()",
    "V = torch.cat([A.reshape(1), B[None]]).sum()",
    "V = torch.logsumexp(torch.stack([A, B]), 0)",
    "V = (A * grid).softmax(-1)[0]",
    "V = grid @ (A * grid + B).tanh()",
    "V = torch.lerp(A, B, 0.3)",
    "V = torch.as_tensor(A).clone().double().float()",
    "V = F.softplus(A) + F.leaky_relu(B)",
    "V = (A + 0.3).abs().clamp(max=50.0)",
    "V = layer(torch.stack([A, B]))[0]",
    "V = F.linear(grid, A * torch.ones(1, 3), B.expand(1))[0]",
    "V = dist.Normal(A, 2.0).log_prob(B.sin()).tanh()",
    "V = dist.Normal(A, 1.0).mean",
    "V = dist.Normal(A, 1.0).rsample()",
    "V = torch.erf(A) + torch.atan2(B, torch.tensor(2.0))",
    "V = {'k': A, 'j': B}['k']",
    "V = sum(one.sin() for one in (A, B))",
    "V = A.clone()\nV += B",
    "V = torch.zeros(3)\nV[1] = A\nV = V.sum()",
    "V = A\nfor _ in range(3):\n    V = 0.5 * V + B",
    "V = A\nfor _ in range(steps):\n    V = 0.5 * V.sin() + B",
    "V = torch.cat([(A * grid).reshape(1, 3) for _ in range(steps)], 0).mean() + B",
    "V = torch.stack([A * k for k in range(steps)]).mean()",
    "V = torch.zeros(3).index_put((torch.tensor([1]),), A).sum()",
    "V = torch.zeros(3).scatter(0, torch.tensor([1]), A.reshape(1)).sum()",
    "V = torch.zeros(3).index_add(0, torch.tensor([1]), A.reshape(1)).sum()",
    "V = (A * grid).gather(0, torch.tensor([2]))[0]",
    "V = torch.einsum('i,i->', A * grid, grid + B).tanh()",
    "V = torch.diag(A * grid).trace() + torch.outer(grid, grid * B).tril().sum()",
    "V = F.pad(A * grid, (1, 1)).cumsum(0)[-1]",
    "V = torch.linalg.solve(torch.eye(3) * (2 + A.sin()), grid * B).sum()",
    "V = torch.linalg.cholesky(torch.eye(3) * (2 + A.sin())).sum()",
    "V = (A * grid).sort()[0][0] + (B * grid).max(0).values",
    "V = (A * grid).topk(1)[0][0] + (B * grid).std()",
    "V = (A + grid).masked_fill(grid > 1, 0.0).sum()",
    "V = torch.where(grid > 0, A, B).sum()",
    "V = (A * grid)[grid > 0].sum()",
    "V = torch.clamp(grid, max=A).sum()",
    "V = (grid.expand(2, 3) * A).T.flip(0).roll(1, 0).repeat(1, 2).unbind(0)[0].sum()",
    "V = F.dropout(A * grid, 0.01).sum()",
    "V = dist.transforms.SigmoidTransform()(A) + dist.Gamma(1 + B.sigmoid(), 2.0).entropy()",
    "V = torch.distributions.kl_divergence(dist.Normal(A, 1.0), dist.Normal(0.0, 2.0)).tanh()",
    "V = torch.zeros(steps)\nfor t in range(steps):\n    V[t] = A * t\nV = V.mean()",
    "V = torch.zeros(3)\nV[grid > 0] = A\nV = V.sum()",
    "V = torch.zeros(3)\nV[1:].add_(A)\nV = V.sum()",
    "V = torch.zeros(()).copy_(A)",
    "V = torch.zeros(3).fill_(A).sum()",
    "V = A + torch.zeros_like(B) + B.numel()",
    "with torch.no_grad():\n    V = A",
    "with torch.no_grad(), torch.enable_grad():\n    V = 2 * A",
    "V = A\nprint_to.append(B.item())",
)
CUT = (
    "V = A.detach()",
    "V = A.data * 2",
    "V = torch.tensor(A.item())",
    "V = B * float(A.sin())",
    "V = torch.tensor(math.tanh(A))",
    "V = torch.tensor([A, B]).sum()",
    "V = torch.Tensor([A, 1.0]).sum()",
    "V = torch.as_tensor([A, B]).mean()",
    "V = torch.tensor(torch.stack([A, B]).tolist()[0])",
    "V = torch.from_numpy(np.sin(A.detach().reshape(1).numpy()))[0]",
    "V = frozen(A, B)",
    "V = A.clone().detach_()",
    "with torch.no_grad():\n    V = A * 0.5 + B",
    "with torch.set_grad_enabled(False):\n    V = torch.sin(A)",
)
JUMP = (
    "V = (A > 0.1).float()",
    "V = torch.where(A > 0.1, B, B + 2)",
    "V = (2 * A).round()",
    "V = torch.floor(2 * A)",
    "V = torch.sign(A - 0.1)",
    "V = grid[A.long().clamp(0, 2)]",
    "V = grid[torch.stack([A, B + 0.1]).argmax()]",
    "V = torch.tensor(1.0 if A > 0.1 else -1.0)",
    "V = torch.tensor(float(int(2 * A)))",
    "V = (grid < A).sum() * 0.5",
    "V = B\nif A < 0.2:\n    V = B + 1",
)
SITES = (
    'pyro.sample("V", dist.Normal(A, 1.0), obs=y)',
    'pyro.sample("V", dist.Normal(A, 1.0 + B.sigmoid()), obs=y)',
    'pyro.sample("V", dist.Bernoulli(logits=A), obs=torch.tensor(1.0))',
    'pyro.sample("V", dist.Normal(A * grid, 1.0).to_event(1), obs=grid + y)',
    'pyro.sample("V", dist.Normal(0.3, 1.0), obs=A)',
    'pyro.sample("V", dist.Normal(A, 1.0).mask(B > 0.1), obs=y)',
    'pyro.sample("V", dist.TransformedDistribution(dist.Normal(A, 1.0), [AffineTransform(B, 2.0)]), obs=y)',
    'pyro.sample("V", dist.Categorical(logits=A * grid), obs=torch.tensor(1))',
    'pyro.sample("V", dist.MultivariateNormal(A * grid, torch.eye(3) * (2 + B.sin())), obs=grid + y)',
    'pyro.sample("V", dist.MixtureSameFamily(dist.Categorical(logits=A * grid), dist.Normal(B + grid, 1.0)), obs=y)',
    'pyro.sample("V", dist.ZeroInflatedPoisson(1 + A.sigmoid(), gate_logits=B), obs=torch.tensor(0.0))',
    'pyro.sample("V", dist.FoldedDistribution(dist.Normal(A, 1.0)).expand([2]).to_event(1), obs=y.expand(2))',
    'pyro.sample("V", dist.Delta(y, log_density=A), obs=y)',
    'with pyro.poutine.scale(scale=1 + B.sigmoid()):\n    pyro.sample("V", dist.Normal(A, 1.0), obs=y)',
    'pyro.factor("V", -((A - 0.3) ** 2))',
    'with pyro.plate("V_rows", 3):\n    pyro.sample("V", dist.StudentT(3.0, A + grid), obs=grid * y)',
)
HEAD = """\
import math
import numpy as np
import pyro
import pyro.distributions as dist
import torch
import torch.nn.functional as F
from pyro.distributions.transforms import AffineTransform

grid, y, steps, print_to = torch.tensor([-0.5, 0.4, 1.1]), torch.tensor(0.37), 40, []
layer = torch.nn.Linear(2, 1)


@torch.no_grad()
def frozen(a, b):
    return a + b.sin()


def model():
"""


def generate(seed):
    """Return the source of a model. Its latents are named `z0`, `z1`..., and its parameters `p0`..."""
    rng, names, lines = random.Random(seed), [], []

    def add(row, name):
        recent = names[-3:] if rng.random() < 0.6 else names
        holes = {"A": rng.choice(recent or ["y"]), "B": rng.choice(names or ["y"]), "V": name}
        for at, char in enumerate(row):
            is_alone = not (row[at - 1 : at].isalnum() or row[at + 1 : at + 2].isalnum())
            lines.append(holes[char] if char in holes and is_alone else char)
        lines.append("\n")

    for number in range(rng.randint(0, 2)):
        add('V = pyro.param("V", torch.tensor(0.4))', f"p{number}")
        names.append(f"p{number}")
    for number in range(rng.randint(2, 3)):
        add(f'V = pyro.sample("V", dist.Normal({"A" if rng.random() < 0.3 else "0.0"}, 1.0))', f"z{number}")
        names.append(f"z{number}")
    for number in range(rng.randint(2, 6)):
        add(rng.choice(rng.choice((SMOOTH, SMOOTH, CUT, JUMP))), f"v{number}")
        names.append(f"v{number}")
    for number in range(rng.randint(1, 3)):
        add(rng.choice(SITES), f"o{number}")
    return HEAD + "".join(f"    {line}\n" for line in "".join(lines).splitlines())
