"""The rules about sizes and rows, on faulty programs and their legal look-alikes."""

import pytest

from tests.checks.cases import program, table, warnings

W = 'w = pyro.sample("w", dist.Normal(0., 1.))\n'
V = 'v = pyro.sample("v", dist.Normal(torch.zeros(3), 1.).to_event(1))\n'
DATA = "x, y, m = torch.randn(8), torch.randn(8), torch.randn(8, 3)"
IMPORTANCE = "pyro.infer.Importance(model, num_samples=2).run()"
ROWS = 'with pyro.plate("rows", 8):\n    '


def lone(body, before=DATA):
    return program(body, before=before, fit=IMPORTANCE)


def fitted(body, before=DATA):
    return program(body, before=before)


def observes(mean, data="y", suffix=""):
    return f'pyro.sample("y", dist.Normal({mean}, 1.){suffix}, obs={data})'


test_crossed_rows, test_uncrossed_rows = table(
    "observation-broadcast",
    {
        "a column of means": (lone(W + observes("w * x[:, None]")), "(8,) broadcasts to (8, 8)"),
        "a column of data": (lone(W + observes("w * x", "y.view(-1, 1)")), "says nothing"),
        "a column within the mean": (lone(V + observes("m @ v[:, None] + x")), "says nothing"),
        "under an ELBO": (fitted(W + ROWS + observes("w * x[:, None]")), "raises `ValueError`"),
        "constant data": (fitted(W + ROWS + observes("w", "torch.ones(8, 1)")), "raises `ValueError`"),
        "an event over the rows": (fitted(W + ROWS + observes("w * x", suffix=".to_event(1)")), "says nothing"),
        "an event of two axes": (fitted(V + ROWS + observes("m * v", "m", ".to_event(2)")), "(8, 8, 3)"),
        "an event of one": (fitted(W + ROWS + observes("w * m[:, :1]", suffix=".to_event(1)")), "says nothing"),
        "a log_prob": (lone(W + 'pyro.factor("f", dist.Normal(w * m[:, :1], 1.).log_prob(y).sum())'), "(8, 1)"),
        "squared errors": (lone(W + 'pyro.factor("f", -0.5 * ((y - w * m[:, :1]) ** 2).sum())'), "(8, 1)"),
        "scaled errors": (lone(W + 'pyro.factor("f", -((y - w * m[:, :1]) / 3).pow(2).mean())'), "(8, 1)"),
        "a total in its plate": (fitted(W + ROWS + 'pyro.factor("f", dist.Normal(w, 1.).log_prob(y).sum())'), "once"),
        "a column in its plate": (lone(W + ROWS + 'pyro.factor("f", -((w - y[:, None]) ** 2))'), "(8, 8)"),
        "residuals": (lone(W + observes("0.", "y - w * m[:, :1]")), "(8, 1)"),
    },
    {
        "two columns": lone(W + observes("w * x[:, None]", "y[:, None]")),
        "replicates": lone(W + observes("w * x[:, None]", "m")),
        "a full grid": lone(W + observes("w * x[:, None] + y", "torch.randn(8, 8)")),
        "two plates": fitted(W + 'with pyro.plate("a", 8), pyro.plate("b", 8):\n    ' + observes("w")),
        "components": lone(W + 'pyro.factor("f", dist.Normal(w * x, 1.).log_prob(y[:, None]).logsumexp(-1).sum())'),
        "a kernel": lone(W + 'pyro.factor("f", (-((w * x - y[:, None]) ** 2)).exp().sum(-1).log().sum())'),
        "the nearest": lone(W + 'pyro.factor("f", -((w * x - y[:, None]) ** 2).min(-1).values.sum())'),
        "a mean in its plate": fitted(W + ROWS + 'pyro.factor("f", dist.Normal(w, 1.).log_prob(y).sum() / 8)'),
        "a mask of pairs": lone(W + "with poutine.mask(mask=torch.eye(8) > 0):\n    " + observes("w * x[:, None]")),
        "weights": lone(W + 'pyro.factor("f", (torch.eye(8) * dist.Normal(w * x, 1.).log_prob(y[:, None])).sum())'),
        "repulsion": lone(V + 'pyro.factor("f", ((v - v[:, None]) ** 2).sum())'),
        "distances": lone(W + 'pyro.factor("f", -(w * (x - x[:, None]) ** 2).sum())'),
    },
)

test_refused_sizes, test_fitting_sizes = table(
    "tensor-shape",
    {
        "a product": (fitted(V + "m.T @ v"), "8 columns by 3 rows"),
        "a layer": (fitted(V + "nn.Linear(4, 1)(m * v)"), "takes 4 features is given 3"),
        "channels": (fitted(W + "nn.Conv1d(3, 1, 2)(m[None])"), "takes 3 channels is given 8"),
        "an operator": (fitted(W + "m * x"), "(8, 3) and (8,)"),
        "a function": (fitted(V + "torch.where(x > 0, v, 0.)"), "size 8 meets size 3"),
        "parameters": (fitted(V + "dist.Normal(x, v.exp())"), "size 8 meets size 3"),
        "a view": (fitted(V + "v.view(2, 2)"), "has 3 elements"),
        "a view with a gap": (fitted(W + "m.view(-1, 5)"), "has 24 elements"),
        "expand": (fitted(V + "v.expand(3, 8)"), "can't be expanded"),
        "cat": (fitted(W + "torch.cat([m, x[:, None]])"), "sizes 3 and 1"),
        "stack": (fitted(V + "torch.stack([v, x])"), "are stacked"),
        "an event": (fitted(V + ROWS + observes("v", "m[:, :2]", ".to_event(1)")), "event has size 3"),
        "a batch": (lone(W + observes("w * x", "y[:5]")), "batch has size 8"),
    },
    {
        "all fit": fitted(V + "m @ v, x @ m, m.view(-1, 4), v.expand(8, -1), torch.cat([m, x[:, None]], 1)"),
        "groups": fitted(W + "nn.Conv1d(8, 8, 2, groups=4)(m[None])"),
        "an empty start": fitted(W + "torch.cat([torch.tensor([]), m])"),
        "a growing tensor": fitted(W + "for _ in range(int(input())):\n    w = torch.cat([w.view(-1), x])\nw.view(-1)"),
        "a branch that isn't taken": fitted(V + "if m.shape[0] == 3:\n    m.T @ v"),
        "a handled error": fitted(V + "try:\n    v.view(2, 2)\nexcept RuntimeError:\n    pass"),
    },
)


def layered(data, layer="nn.Linear(3, 1)"):
    before = f"import numpy as np\nraw = np.random.randn(8, 3)\nx = {data}\nnet = {layer}"
    return fitted(W + "net(x * w)", before)


test_doubles, test_matching_dtypes = table(
    "tensor-shape",
    {
        "from_numpy": (layered("torch.from_numpy(raw)"), "float64"),
        "a copy, moved": (layered('torch.tensor(2 * raw)[:4].to("cpu")', 'nn.Linear(3, 1).to("cpu")'), "float64"),
        "stated": (layered("torch.ones(8, 3, dtype=torch.float64)"), "float64"),
    },
    {
        "float": layered("torch.from_numpy(raw).float()"),
        "to": layered("torch.from_numpy(raw).to(torch.float)"),
        "type": layered("torch.from_numpy(raw).type(torch.FloatTensor)"),
        "dtype": layered("torch.as_tensor(raw, dtype=torch.float)"),
        "astype": layered("torch.from_numpy(raw.astype(np.float32))"),
        "a class": layered("torch.Tensor(raw)"),
        "in a branch": layered("torch.from_numpy(raw)\nif input(): x = x.float()"),
        "in the other branch": layered("torch.from_numpy(raw)\nx = x if input() else x.float()"),
        "a cast layer": layered("torch.from_numpy(raw)", "nn.Linear(3, 1).double()"),
        "a double layer": layered("torch.from_numpy(raw)", "nn.Linear(3, 1, dtype=torch.float64)"),
        "the default": layered("torch.from_numpy(raw)\ntorch.set_default_dtype(torch.float64)"),
    },
)

FILES = """
import numpy as np, pandas as pd
df, text, array = pd.read_csv("a.csv").dropna(), np.loadtxt("a.txt"), torch.from_numpy(np.load("a.npy")).float()
"""


@pytest.mark.parametrize(
    ("column", "flat"),
    [
        ('df[["a"]].values', 'df["b"].values'),
        ("df.a.values.reshape(-1, 1)", 'df["b"].to_numpy()'),
        ("df.iloc[:, :1].values", "df.iloc[:, 1].values"),
        ("text[:, [0]]", "text[:, 1]"),
        ("text[:, 0][:, None]", "text[:, -1]"),
        ("array[:, 0].unsqueeze(-1)", "array[:, 1]"),
        ("array[:, -1:]", "array[:, 0]"),
        ("torch.Tensor(text[:, :1])", "torch.Tensor(text[:, 1])"),
        ("array[:, 0:1]", "array[:, 1]"),
    ],
)
def test_the_code_shows_the_shape_of_a_file(column, flat):
    def rules(*parts):
        before = f"{FILES}x, y = torch.tensor({column}).float(), torch.tensor({flat}).float()"
        return [finding.rule for finding in warnings(lone(W + observes(*parts), before))]

    assert rules("0.", "y - w * x") == rules("w * x") == ["observation-broadcast"]
    assert rules("w * x.squeeze(-1)") == rules("w * x[:, 0]") == []


def test_a_frame_has_as_many_features_as_it_names():
    before = FILES + 'x = torch.tensor(df[["a", "b"]].values).float()'
    (finding,) = warnings(lone(V + "x @ v", before))
    assert "2 columns by 3 rows" in finding.message


@pytest.mark.parametrize(
    "making",
    [
        's = df[["a", "b"]]; s["c"] = 1.; x = s.values',
        's = df[["a", "b"]]; s["c"] = 1.; x = s.to_numpy()',
        's = df[["a", "b", "c", "d"]]; s.drop(columns="d", inplace=True); x = s.values',
        "x = array[:, 1:10]",
    ],
)
def test_columns_that_may_differ_from_those_named_are_not_counted(making):
    assert warnings(lone(V + observes("torch.tensor(x).float() @ v", "y"), f"{FILES}{making}; y = torch.ones(8)")) == []


def module(prior, body, guide="AutoNormal(model)"):
    return f"""
class Model(PyroModule):
    def __init__(self):
        super().__init__()
        self.a = PyroSample({prior})
    def forward(self, y):
        {body}
def local(y):
    with pyro.plate("rows", 8):
        pyro.sample("a", dist.Normal(pyro.param("loc", torch.zeros(8)), 1.))
model = Model()
SVI(model, {guide}, Adam({{}}), Trace_ELBO()).step(torch.randn(8))
"""


PRIOR, INSIDE = "dist.Normal(0., 1.)", 'with pyro.plate("rows", 8): '
test_copied_globals, test_shared_globals = table(
    "global-in-plate",
    {
        "a number": (module(PRIOR, INSIDE + observes("self.a")), "`a` is first read inside the plate `rows`"),
        "a vector": (module(f"{PRIOR}.expand([3]).to_event(1)", INSIDE + observes("self.a.sum(-1)")), "silently"),
    },
    {
        "read before": module(PRIOR, f"self.a\n        {INSIDE}{observes('self.a')}"),
        "the plate's size": module(f"{PRIOR}.expand([8])", INSIDE + observes("self.a")),
        "local in the guide": module(PRIOR, INSIDE + observes("self.a"), "local"),
        "a plate of groups": module(PRIOR, f'with pyro.plate("g", 2): a = self.a\n        {INSIDE}{observes("a[0]")}'),
    },
)
