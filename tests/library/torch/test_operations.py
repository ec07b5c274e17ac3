"""The models of torch's operations and layers, against torch."""

import numpy as np
import pytest
import torch

from pyroguard.calculus.terms import UnaryCall
from pyroguard.library.torch.tensors.elementwise import REQUIRED, ROWS
from pyroguard.values.model import Data
from tests.library.torch.torch_checks import as_real, check, is_exact
from tests.support import evaluate

IMPORTS = """
import numpy as np, torch, torch.nn as nn, torch.nn.functional as F
from pyro.nn import AutoRegressiveNN, DenseNN
from pyro.ops.indexing import Vindex
from pyro.ops.tensor_utils import periodic_repeat
"""
INPUTS = {
    "x": "torch.randn(2, 3, 4)",
    "m": "torch.randn(3, 4)",
    "v": "torch.randn(4)",
    "s": "torch.randn(())",
    "u": "torch.rand(3, 4)",
    "i": "torch.randint(0, 2, (5,))",
    "image": "torch.randn(2, 3, 9, 8)",
}
DERIVED = """
p, simplex, b = u + 0.5, m.softmax(-1), m > 0
table = torch.tensor([[1.0, 1.0], [2.5, 2.5], [0.0, -3.0]])
row = torch.tensor([0.5, 0.0, 2.0])
spd = m @ m.transpose(-1, -2) + torch.eye(3)
"""

# Separated by semicolons and line ends. Given known shapes, each has a known shape.
EXACT = """
torch.tensor([v[:1], v[1:2]]); torch.Tensor([[v[:1]], [s]]); torch.tensor([m.numpy(), m.numpy()]); np.array([v, v])
torch.is_tensor(m); torch.tensor([0.5] * 300); torch.tensor([k / 7 for k in range(300)])
torch.zeros(2, 3); torch.ones((2, 3), dtype=torch.long); torch.ones(size=[2]); torch.empty(2).shape; torch.eye(2, 3)
torch.full((2,), 0.5); torch.full([2], 3); torch.full_like(i, 2.7); torch.zeros_like(x); torch.ones_like(b)
x.new_zeros(2, 2); i.new_ones((2,)); x.new_full((2,), 1.5); x.new_tensor([1, 2]); i.new_tensor([1.5]); x.new(2, 3).shape
torch.tensor(2); torch.tensor([True, False]); torch.tensor([[1, 1], [2, 2]])
torch.tensor([1.7, -1.7], dtype=torch.int64); torch.Tensor([1, 2]); torch.Tensor(2, 3).shape
torch.LongTensor([[1], [2]]); torch.FloatTensor(3).fill_(2); torch.as_tensor(m); torch.tensor([s, s])
torch.tensor(range(3)); torch.tensor([0.25] * 4); torch.tensor([]); torch.tensor(x.shape); torch.arange(4)
torch.arange(1, 8, 3); torch.arange(0, 1, 0.25); torch.arange(40.0); torch.arange(30, 0, -1); torch.linspace(0, 1, 5)
torch.linspace(3, -1, steps=30); torch.logspace(0, 2, 3); torch.arange(2.5); torch.rand(2); torch.randn_like(m)
torch.randint(3, (9,)); torch.randint(2, 4, size=(9,)); torch.randint_like(m, 3); torch.randperm(4); torch.bernoulli(u)
torch.poisson(p); torch.multinomial(p, 2); torch.normal(m, p); torch.normal(0.0, 1.0, (2,))
torch.empty(9).uniform_(2, 3); torch.empty(3).normal_(); torch.empty(3).bernoulli_(0.5); torch.empty(3).exponential_()
nn.init.constant_(torch.empty(2), 3); nn.init.xavier_uniform_(torch.empty(2, 2)); m.long(); b.float(); m.bool()
m.to(torch.int32); m.to("cpu"); i.to(m); m.type(torch.LongTensor); m.type_as(i); b.byte()
m.to(device="cpu", dtype=i.dtype); m.double().cpu().contiguous(); m.detach(); m.clone(); m.numpy(); m.data; s.item()
i[0].item(); v.tolist(); row.tolist(); x.size(); x.size(1); x.shape[-1]; x.shape[1:]; x.shape[:-1] + (7,)
(7,) + x.shape; x.shape[-2:]; x.dim(); x.ndim; x.numel(); len(x); len(x.shape); x.shape.numel(); torch.Size([2, 3])
torch.broadcast_shapes(x.shape, (1, 4)); torch.zeros(x.shape); torch.zeros(*x.shape[:-1], 2)
torch.zeros(x.shape[1:] + (2,)); torch.zeros((2,) + x.shape[:1]); torch.zeros(list(x.shape) + [2])
torch.zeros(tuple(x.shape)); torch.zeros(x.size()[1:-1]); torch.where(b, m, p); m.where(b, p); torch.where(b, 1.0, 0.0)
m.masked_fill(b, 0.0); m.clamp(min=0.1); torch.max(m, v); torch.add(m, v, alpha=2); m.clamp(-0.5, 0.5)
F.softplus(m, beta=2); F.elu(m) + 1; torch.logit(u, 0.1); m.sigmoid().logit(); p.sum(); p.sum(0); x.sum((0, 2))
x.sum(-1, keepdim=True); x.sum(dim=(-1, -2), keepdim=True); b.sum(1); simplex.sum(-1); row.sum(); u.mean()
u.mean(axis=1); row.mean(); torch.ones(2, 3).sum(); torch.ones(2, 3).sum(0); u.prod(1); row.prod(); p.logsumexp(0)
b.all(); b.any(0); row.all(); u.max(); u.max(1); u.min(dim=0, keepdim=True).values; row.max(); u.amax(0); u.median()
x.argmax(1); x.argmin(); x.std(); x.var(1); x.std(0, keepdim=True); x.norm(); x.norm(dim=1); torch.linalg.norm(m, 2, 0)
b.count_nonzero(); p.cumsum(-1); m.cumsum(0); simplex.cumsum(-1); u.cumprod(1); p.cumprod(0); (u / 2).cumprod(-1)
m.argsort(); torch.sort(u); u.topk(2); m.softmax(1); m.softmax(0); F.softmax(x, dim=-1); F.log_softmax(m, -1).exp()
F.softmin(v, 0); torch.special.softmax(x, 1); F.normalize(p, p=1, dim=-1); F.normalize(m, dim=-1); F.normalize(m, dim=0)
torch.equal(m, p); torch.allclose(m, p); p / p.sum(-1, keepdim=True); p / p.sum(0, keepdim=True); p[0] / p[0].sum()
p / p.sum(); p / p.sum(-1).unsqueeze(-1); x.view(-1, 4); x.reshape(6, -1); x.view(x.size(0), -1)
x.view(*x.shape[:-1], 2, 2); x.reshape((24,)); m.view_as(u); s.view(1, 1); v.view(1, -1); v.view(-1, 1); row.view(3, 1)
row.view(1, 3); table.view(-1); table.view(2, 3); simplex.view(3, 1, 4); simplex.view(4, 3); x.flatten(); x.flatten(1)
x.flatten(0, 1); x.flatten(-2); x.unflatten(-1, (2, -1)); x.unflatten(0, (1, 2)); m.unsqueeze(0); m.unsqueeze(1)
m.unsqueeze(-1); row.unsqueeze(-1); row.unsqueeze(0).squeeze(0); m[:1].squeeze(); m.squeeze(0); m[:, :1].squeeze(-1)
m[:, :1].squeeze(1); s.squeeze(); torch.tensor([[2.0], [3.0]]).squeeze(); torch.tensor([[2.0, 3.0]]).squeeze()
v.expand(3, 4); m.expand(2, -1, -1); s.expand([2]); row.expand(3, 3)[1]; row.expand(3, 3)[:, 1]; v.expand_as(x)
simplex.expand(2, 3, 4); v.repeat(2); v.repeat(3, 1); m.repeat(2, 1, 2); simplex.repeat(2, 1); simplex.repeat(1, 2)
m.tile((2,)); m.repeat_interleave(2, 0); m.T; m.t(); x.mT; x.transpose(0, 1); x.transpose(1, -1); x.permute(2, 0, 1)
x.permute([0, 2, 1]); x.movedim(0, -1); x.movedim(-1, 1); simplex.T; table.T; x.softmax(-1).transpose(0, 1)
x.select(1, 0); x.narrow(1, 1, 2); m.index_select(1, i); m.index_select(0, i); m.gather(1, i[None]); m.flip(0)
simplex.roll(1, 0); torch.atleast_2d(v); m.clone().unsqueeze_(0); periodic_repeat(v, 7, -1); torch.cat([m, p])
torch.cat((m, p[:, :2]), -1); torch.cat([m, p], dim=1); torch.cat([row, torch.ones(2)]); torch.cat([table, table], 1)
torch.cat([simplex, simplex]); torch.cat([simplex, simplex], 1); torch.cat([table, torch.zeros(1, 2)]); torch.cat([m])
torch.stack([m, p]); torch.stack([m, p], -1); torch.stack([m, p], 1); torch.stack([s, 1 - s])
torch.stack([row, row * 2]); torch.stack([simplex, simplex], 0); torch.stack([simplex, simplex], -1)
torch.stack([row, row], 1); torch.hstack([v, v]); torch.vstack([v, m]); x.chunk(2, -1); x.chunk(2, 1); m.chunk(3, 1)
x.split(3, -1); x.split([1, 2], 1); x.unbind(1); row.unbind(); torch.broadcast_tensors(v, x); F.pad(p, (0, 1), value=1)
F.pad(p, (1, 0, 2, 0)); F.one_hot(i, 3); torch.zeros(3, 4).scatter(1, i[None], 1.0); m.diff(); m @ v; m @ m.T; v @ v
x @ m.T; x @ x.mT; row @ x; torch.mm(m, m.T); x.bmm(x.mT); m.mv(v); v.dot(v); torch.outer(row, v); p @ p.T
torch.einsum("...ij,kj->...ik", x, m); torch.einsum("bij,ij->b", [x, m]); v.diag(); m.diag(); m.diag_embed()
spd.diagonal(); spd.tril(); m.triu(1); torch.linalg.cholesky(spd); torch.linalg.cholesky(spd).diagonal(); spd.inverse()
spd.det(); torch.cdist(m, x); x[0]; x[-1, 1]; x[:, 1]; x[..., 0]; x[1:]; x[:, 1:, :-1]; x[..., ::2]; x[None]; x[:, None]
x[..., None]; x[0, ..., None, 1:]; x[:]; x[...]; x[i]; x[:, i]; x[..., i]; x[i, i]; x[i, :, i]; x[0, :, i]; x[[0, 1]]
x[i[:, None], i]; x[:, 0, i]; x[5:]; x[:, -2:]; x[i[0]]; x[:, :, 0]; row[2]; row[1:]; row[i]; row[:, None]; table[0]
table[1, 0]; table[:, 1]; table[..., :1]; table[i]; table[None]; row[torch.zeros(2).long()]; simplex[0]; simplex[i]
simplex[:, 1:]; simplex[..., None]; simplex[:, None]; simplex[1:, :]; simplex[:, i]; simplex[..., 0, :]
Vindex(x)[..., i[:2], :]; Vindex(x)[..., i[:, None], :]; Vindex(x)[i, i]; Vindex(x)[i, :, i]; Vindex(simplex)[i, :]
Vindex(simplex)[:, i]; Vindex(v)[i]; np.zeros((2, 3)); np.ones(2, int); np.eye(2); np.arange(3); np.linspace(0, 1, 3)
np.full(2, 0.5); np.array([[1, 2], [3, 4]]); np.exp(1.0); np.prod((2, 3)); np.sqrt(p.numpy()); m.numpy().max(0)
np.sum(u.numpy(), axis=0, keepdims=True); m.numpy().T; m.numpy().size; np.concatenate([v.numpy(), v.numpy()])
m.numpy().astype(int); np.repeat(v.numpy(), 2); np.tile(v.numpy(), (2, 1)); np.median(u.numpy()); np.random.rand(2, 3)
np.random.randn(); np.random.randint(3); np.random.randint(1, 3, 4); np.random.uniform(1, 2, size=3)
np.random.normal(size=(2,)); np.random.beta(1, 2); x.numpy()[0, :, [0, 1]]; x.numpy().transpose(1, 0, 2)
torch.from_numpy(np.ones(2)); nn.Linear(4, 2)(x); nn.Linear(4, 2, bias=False)(torch.zeros(4)); nn.Linear(4, 2).weight
nn.Embedding(2, 3)(i); nn.Identity()(m); nn.Conv2d(3, 5, 3)(image); nn.Conv2d(3, 6, (3, 2), 2, 1, groups=3)(image)
nn.Conv1d(3, 2, 3, padding="same")(x); nn.Conv2d(3, 5, 3).weight
nn.ConvTranspose2d(3, 2, 4, stride=2, padding=1, output_padding=1)(image); nn.MaxPool2d(2)(image)
nn.AvgPool2d(3, 2, 1)(image); nn.AdaptiveAvgPool2d((2, 1))(image); F.max_pool1d(x, 2, 1); nn.BatchNorm1d(4)(m)
nn.LayerNorm(4)(x); nn.GroupNorm(1, 3)(x); nn.PReLU()(m); nn.Dropout(0.3)(p); nn.Dropout().eval()(p)
F.dropout(p, 0.5, False); F.gumbel_softmax(m); F.mse_loss(m, p); nn.Flatten()(x); nn.ReLU()(m); nn.Softplus()(m)
nn.Sigmoid()(m); nn.Tanh()(m); nn.LeakyReLU(0.2)(m); nn.ELU()(m); nn.GELU()(m); nn.Hardtanh(0, 1)(m)
nn.Softmax(dim=1)(m); nn.LogSoftmax(-1)(x); nn.Unflatten(1, (2, 2))(m)
nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 2), nn.Sigmoid())(m); nn.RNN(4, 5)(x)
nn.RNN(4, 5, nonlinearity="relu", batch_first=True)(x); nn.GRU(4, 5, 2, bidirectional=True)(x); nn.LSTM(4, 5)(m)
nn.GRUCell(4, 4)(m, m * 9); nn.LSTMCell(4, 5)(m); nn.RNNCell(4, 5)(v)
torch.cat([v, row]); F.pad(v, (1, 2)); F.pad(row, (0, 1), value=3.0); row.diff(); v.diff(); row.flip(0); m[:, None]
table.chunk(2, 1); x.tensor_split(3, -1); x.tensor_split([1, 9], 1); torch.column_stack([row, m]); x.unfold(2, 2, 1)
torch.arange(30, 0, -1).max(); torch.arange(2, 40, 2)[3]; m.aminmax(); m.std(); row.std()
torch.tensor([2, 5, 5, 2]).argmax(); torch.stack([s, s, -s]).argmin(); (row + 0.5).round(); (row + 1).round()
table.view(2, 3); table.flatten(); row.view(3, 1); (row - row.flip(0))[1:]; simplex[..., None, :]; simplex[:, -1]
m.sort(); row.unique(); torch.tensor([0, 3]).bincount(); i.bincount(minlength=4); (-m).max(); (-p).sum(0); v / v.norm()
m / m.norm(dim=-1, keepdim=True); p / p.sum(1)[:, None]; p.div(p.sum(-1, True)); (m - m.logsumexp(-1, True)).exp()
simplex.mean(0); simplex.mean(1); row.softmax(0) @ simplex; simplex @ v; m[:, :1].softmax(-1)
torch.einsum("ij,kj", m, m)
m.masked_fill(torch.arange(4) == 1, -torch.inf).softmax(-1); torch.cat([v[:1], p[0]]).cumsum(0); F.normalize(p, dim=-1)
torch.linalg.cholesky(spd) @ torch.linalg.cholesky(spd).mT; torch.linalg.solve(spd, m); torch.linalg.solve(spd, row)
torch.linalg.solve_triangular(spd, m, upper=False); m.cholesky_solve(spd); spd.cholesky_inverse(); spd.matrix_power(2)
torch.linalg.pinv(x); torch.linalg.eigvalsh(spd); torch.linalg.svdvals(x); torch.linalg.eigh(spd); torch.linalg.qr(m)
torch.linalg.svd(m); torch.linalg.svd(x, full_matrices=False); torch.linalg.lstsq(m, row[:, None]).solution; m.cov()
np.cov(m.numpy(), rowvar=False); m.corrcoef(); torch.kron(m, v); torch.tensordot(x, m); torch.addmm(s, m, m.T)
torch.addmv(s, m, v); torch.fft.rfft(m).abs(); torch.fft.irfft(torch.fft.rfft(x, dim=1), dim=1); torch.inner(x, m)
torch.block_diag(m, v, s); torch.vander(v, 2); F.cosine_similarity(x, m, -1); p.quantile(u[0], 1); p.quantile(0.5)
torch.meshgrid(v, row, indexing="xy"); torch.meshgrid([v, row], indexing="ij"); torch.tril_indices(4, 3, -1)
torch.triu_indices(3, 4, 1); m.take_along_dim(i[None], 1); F.scaled_dot_product_attention(x, x, x[..., :2])
nn.GLU()(m); nn.Upsample(scale_factor=1.5)(image); F.interpolate(x, size=7); nn.PixelShuffle(2)(x.view(4, 3, 2))
nn.MaxPool2d(2, ceil_mode=True)(image); F.avg_pool1d(x, 2, 3, 1, True); nn.ZeroPad2d(1)(p)
nn.ConstantPad1d((0, 2), -1)(p)
nn.ReflectionPad1d(1)(x); nn.Softshrink()(m); nn.Bilinear(4, 4, 2)(m, m); nn.LazyLinear(2)(x); nn.RMSNorm(4)(x)
nn.EmbeddingBag(2, 3)(i[None]); nn.MultiheadAttention(4, 2)(m, m, m)[0]
nn.MultiheadAttention(4, 2)(x, x, x)[1].size(-1)
nn.TransformerEncoderLayer(4, 2, 4)(x); nn.LSTM(4, 5, proj_size=2, bidirectional=True)(x); DenseNN(4, [5], [2, 3])(x)
DenseNN(4, [5], [1])(m); AutoRegressiveNN(4, [5])(m); AutoRegressiveNN(4, [5], [2, 1])(m)
AutoRegressiveNN(4, [5], [1])(m)
np.random.default_rng(0).normal(size=(2, 3)); np.random.default_rng().integers(2, 4, 5); np.random.choice(3, size=4)
np.random.RandomState(1).choice([2.0, 5.0], 3); np.random.multivariate_normal([0, 0], np.eye(2), 3)
[w.shape for w in nn.LSTM(4, 5, 2, bidirectional=True).parameters()]
"""
INEXACT = """
m[b]; x[:, b]; m[v[:3] > 0]; m.masked_select(b); i.unique(); i.bincount(); F.one_hot(i)
b.nonzero(); m.repeat_interleave(i[:3], 0); torch.div(i, 2, rounding_mode="floor")
nn.Unfold(2)(image)
"""
# Each changes `y` or what it was made from.
WRITES = [
    "y = m.clone(); y.exp_()",
    "z = m.clone(); z[1, ...] = simplex[0]; y = z[1]",
    "z = m.clone(); z[1, :2] = 9; y = z[1]",
    "y = m.clone(); z = y.detach(); z.clamp_(min=0)",
    "y = p.clone(); z = y.view(-1); z.neg_()",
    "y = p.clone(); z = y[0]; z -= 9",
    "y = p.clone(); z = y.float(); z.neg_()",
    "y = p.clone(); z = y.numpy(); z[0] = -1",
    "y = p.clone(); z = y.clone(); z.neg_()",
    "y = p.clone(); z = y[i]; z.neg_()",
    "y = p.clone(); y.chunk(2)[0].zero_()",
    "y = p.clone(); y.data.fill_(-1)",
    "y = p.clone(); y.copy_(v)",
    "y = p.clone(); torch.neg(p, out=y)",
    "y = m.clone(); F.relu(y, inplace=True)",
    "y = p.clone(); y[b] = -1",
    "y = p.clone(); y[:, 0] = -1",
    "y = p.clone(); y[:] = v",
    "y = simplex.clone(); y[0, 0] = 5",
    "y = torch.zeros(3); y[1] = s",
    "y = torch.zeros(2, 2); y[:, -1] = 2",
    "y = torch.zeros(3, dtype=torch.long); y[1:] = 2.7",
    "y = torch.ones(3, 3); y.fill_diagonal_(-1)",
    "y = torch.ones(3); y.unsqueeze_(1)",
    "y = p.clone(); y.t_()",
    "y = p.clone(); y.data = v",
    "y = p.clone(); y.data = m",
    "y = np.ones(3); np.copyto(y, -1)",
]


def split(text):
    return [piece.strip() for line in text.strip().splitlines() for piece in line.split(";")]


def elementwise_calls():
    for row in ROWS:
        operands = [
            "b" if name == "mask" else "0.25" for name, default in row.parameters.items() if default == REQUIRED
        ]
        if "other x2" in row.parameters or "tensor1" in row.parameters or "end" in row.parameters:
            operands = ["p"] * len(operands)
        if "min a_min" in row.parameters:
            operands = ["0.2", "0.6"]
        for space, names in row.spaces.items():
            for name in names.split():
                small = name.startswith(
                    ("log", "sqrt", "rsqrt", "as", "arcs", "aco", "arcc", "atanh", "arctanh", "erfinv")
                )
                first = "(p + 1)" if name.endswith("acosh") or name == "arccosh" else "u" if small else "m"
                first = "p" if name in ("pow", "power") else first
                if space == "numpy":
                    yield f"np.{name}({', '.join(f'{x}.numpy()' if x[0] in '(mup' else x for x in [first, *operands])})"
                    continue
                prefix = {"functional": "F", "special": "torch.special"}.get(space, "torch")
                yield f"{prefix}.{name}({', '.join([first, *operands])})"
                if space == "torch" and row.dtype != "bool" and hasattr(torch.Tensor, f"{name}_"):
                    yield f"{first}.clone().{name}_({', '.join(operands)})"


GROUPS = {"exact": split(EXACT), "elementwise": list(elementwise_calls()), "inexact": split(INEXACT)}


def real_inputs():
    torch.manual_seed(0)
    np.random.seed(0)
    namespace = {}
    exec(IMPORTS + "".join(f"{name} = {source}\n" for name, source in INPUTS.items()) + DERIVED, namespace)
    return namespace


def modelled(body, *, shapes_known):
    """Where the shapes aren't known, each input is a tensor of unknown rank."""
    hidden = "torch.as_tensor(torch.load('x'))"
    sources = INPUTS if shapes_known else {name: f"{hidden}.{'long' if name == 'i' else 'float'}()" for name in INPUTS}
    return evaluate(IMPORTS + "".join(f"{name} = {source}\n" for name, source in sources.items()) + DERIVED + body)


def leaves_of(evaluated, namespace):
    leaves = {}
    for name in INPUTS:
        term = evaluated.value(name).term
        leaves[term] = as_real(namespace[name])
        if isinstance(term, UnaryCall):
            leaves[term.args[0]] = leaves[term]
    return leaves


def check_expression(evaluated, namespace, value, source, *, exact):
    real = eval(source, namespace)
    check(evaluated.ev, value, real, leaves_of(evaluated, namespace))
    assert not exact or is_exact(evaluated.ev, value)
    if isinstance(real, torch.Tensor) and isinstance(value, Data):
        for name in INPUTS:
            if real.untyped_storage().data_ptr() == namespace[name].untyped_storage().data_ptr():
                assert set(value.cells) & set(evaluated.value(name).cells)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shapes_known", [True, False])
@pytest.mark.parametrize("group", GROUPS)
def test_claims_hold(group, shapes_known):
    body = "".join(f"result{at} = {source}\n" for at, source in enumerate(GROUPS[group]))
    evaluated, namespace = modelled(body, shapes_known=shapes_known), real_inputs()
    failures = {}
    for at, source in enumerate(GROUPS[group]):
        exact = shapes_known and group != "inexact"
        try:
            check_expression(evaluated, namespace, evaluated.value(f"result{at}"), source, exact=exact)
        except AssertionError as error:
            failures[source] = error
    assert not failures


@pytest.mark.parametrize("shapes_known", [True, False])
@pytest.mark.parametrize("source", WRITES)
def test_claims_hold_after_a_write(source, shapes_known):
    evaluated, namespace = modelled(source, shapes_known=shapes_known), real_inputs()
    exec(source, namespace)
    check(evaluated.ev, evaluated.value("y"), namespace["y"], leaves_of(evaluated, namespace))
