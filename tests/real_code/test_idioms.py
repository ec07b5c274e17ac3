"""How research libraries size, name and enter things. Each proof has a faulty twin."""

import pytest

from tests.support import check, rules, verdict

SIZES = """
def model(cfg):
    %s
    pyro.sample("rate", dist.Gamma(%s, 1.0).to_event())
def guide(cfg):
    pyro.sample("rate", dist.Gamma(pyro.param("a", %s, constraint=constraints.positive), 1.0).to_event())
"""


@pytest.mark.parametrize(
    ("use", "prior", "start", "expected"),
    [
        ("", "torch.ones([cfg.n])", "torch.ones(cfg.n) * 2", "verified"),
        ("", "torch.ones(3, cfg.n)", "torch.ones(cfg.n) * torch.ones(3, 1)", "verified"),
        ("", "torch.ones(3, cfg.n)", "torch.ones(cfg.n)", "mismatch"),
        ("range(cfg.n)", "torch.ones(torch.ones(cfg.n).shape[-1])", "torch.ones(cfg.n)", "verified"),
        ("", "torch.ones(torch.ones(cfg.n).shape[-1])", "torch.ones(cfg.n)", "unknown"),
        ("if cfg.flat: range(cfg.n)", "torch.ones(torch.ones(cfg.n).shape[-1])", "torch.ones(cfg.n)", "unknown"),
    ],
)
def test_a_size_that_is_used_as_a_number_is_no_tuple(use, prior, start, expected):
    assert verdict(SIZES % (use, prior, start)) == expected


GIVEN = """
def story():
    pyro.sample("wet", dist.Bernoulli(0.3))
def model(%s):
    pyro.condition(story, data=given)()
def guide(%s):
    if %s:
        pyro.sample("wet", dist.Bernoulli(0.5))
"""


@pytest.mark.parametrize("parameter", ["**given", "given"])
def test_a_key_that_the_guide_reads_is_there(parameter):
    assert verdict(GIVEN % (parameter, parameter, 'given["wet"] is None')) == "verified"
    assert verdict(GIVEN % (parameter, parameter, 'given["wet"] is not None')) != "verified"
    assert verdict(GIVEN % (parameter, parameter, '"wet" in given and given["wet"] is None')) != "verified"
    assert verdict(GIVEN % (parameter, parameter, 'given.get("wet", 1) is None')) != "verified"


SETTINGS = """
from dataclasses import dataclass
@dataclass
class Settings:
    waves: int = None
    shape: str = "bell"
class Panel:
    def __init__(self, settings):
        self.settings = Settings(**settings) if isinstance(settings, dict) else settings
    def model(self, y):
        if self.settings.shape not in ("bell", "skew"):
            raise ValueError
        level = pyro.sample("level", dist.Normal(0.0, 1.0) if self.settings.shape == "bell" else dist.Gamma(1.0, 1.0))
        for w in range(self.settings.waves):
            pyro.sample(%s, dist.Normal(level, 1.0), obs=y[w])
    def guide(self, y):
        a = pyro.param("a", torch.tensor(1.0), constraint=constraints.positive)
        pyro.sample("level", dist.Gamma(a, 1.0) if self.settings.shape == %r else dist.Normal(a, 1.0))
"""


def test_settings_may_be_a_dict_or_an_object():
    assert verdict(SETTINGS % ('f"y_{w}"', "skew")) == "verified"
    assert rules(SETTINGS % ('f"y_{w}"', "skew")) == []
    assert verdict(SETTINGS % ('f"y_{w // 2}"', "skew")) != "verified"
    assert verdict(SETTINGS % ('f"y_{w}"', "bell")) != "verified"


ANNOTATED = """
from contextlib import ExitStack
from typing import Optional, Sequence
def inside(axes, prior):
    %s
        pyro.sample("tau", prior)
def model(axes%s):
    inside(axes, dist.HalfCauchy(1.0))
def guide(axes%s):
    inside(axes, dist.%s(0.0, 1.0))
"""
STACKED = "with ExitStack() as stack:\n        for one in axes: stack.enter_context(one)"


@pytest.mark.parametrize(
    ("entered", "annotation"),
    [
        ("with axes:", ": pyro.plate"),
        ("with axes or pyro.plate('p'):", ": Optional[pyro.plate]"),
        (STACKED, ": list[pyro.plate]"),
        (STACKED, ": Sequence[pyro.plate] | None"),
    ],
)
def test_an_input_is_the_plate_that_its_annotation_says(entered, annotation):
    (pair,) = check(ANNOTATED % (entered, annotation, annotation, "LogNormal")).pairs
    assert pair.verdict == "verified"
    assert any("as its annotation says" in text for text in pair.assumes)
    assert verdict(ANNOTATED % (entered, annotation, annotation, "Normal")) == "mismatch"
    assert verdict(ANNOTATED % (entered, "", "", "LogNormal")) == "unknown"


@pytest.mark.parametrize(("entered", "default"), [("with axes:", " = nullcontext()"), (STACKED, " = [nullcontext()]")])
def test_an_input_that_is_entered_may_keep_its_default(entered, default):
    source = ANNOTATED.replace("import ExitStack", "import ExitStack, nullcontext")
    (pair,) = check(source % (entered, default, default, "LogNormal")).pairs
    assert pair.verdict == "verified"
    assert any("keeps its default" in text for text in pair.assumes)
    assert verdict(source % (entered, default, default, "Normal")) == "mismatch"


def test_a_plate_stack_goes_through_an_exit_stack():
    made = "axes = [pyro.plate_stack('p', [2, len(axes)])]\n    " + STACKED
    assert verdict(ANNOTATED % (made, "", "", "LogNormal")) == "verified"
    assert verdict(ANNOTATED % (made, "", "", "Normal")) == "mismatch"


def test_plates_of_unknown_number_go_through_an_exit_stack():
    made = "axes = [pyro.plate(f'p{i}', size, dim=-1 - i) for i, size in enumerate(axes)]\n    " + STACKED
    assert verdict(ANNOTATED % (made, "", "", "LogNormal")) == "verified"
    assert verdict(ANNOTATED % (made, "", "", "Normal")) == "mismatch"


LAZY = """
class Mixture:
    def __init__(self, k):
        self.k, self.start = k, {"ready": False, "mix": None}
    def starting_point(self):
        if not self.start["ready"]:
            self.start["mix"], self.start["ready"] = torch.ones(self.k) / self.k, True
        return self.start
    def reset(self, k, other):
        self.k = k
        %s
    def model(self):
        pyro.sample("pick", dist.Categorical(torch.ones(self.k)))
    def guide(self):
        start = self.starting_point()
        pyro.sample("pick", dist.Categorical(pyro.param("p", lambda: start["mix"], constraint=constraints.simplex)))
"""


@pytest.mark.parametrize(
    ("setter", "is_proved"),
    [
        ('self.start["ready"] = False', True),
        ('self.start["note"] = other', True),
        ('self.start["ready"] = other', False),
        ('self.start["ready"] = False; self.start.update(other)', False),
        ('self.start["ready"] = False; self.start[other] = True', False),
    ],
)
def test_a_setter_changes_only_the_keys_that_it_stores(setter, is_proved):
    assert (verdict(LAZY % setter) == "verified") == is_proved


JOINED = """
from pyro.infer.autoguide import AutoNormal
from pyro.infer.reparam import AutoReparam
def model(columns, groups, y):
    place, total = {c: k for k, c in enumerate(columns)}, 0.0
    for k, group in enumerate([[]] + groups):
        tag = "-".join(%s)
        total = total + pyro.sample(f"effect{tag}", dist.%s)
    pyro.sample("y", dist.Normal(total, 1.0), obs=y)
def train(columns, groups, y):
    shifted = AutoReparam()(model)
    poutine.block(shifted)(columns, groups, y)
    SVI(shifted, AutoNormal(shifted), Adam({}), Trace_ELBO()).step(columns, groups, y)
"""


def test_a_name_is_joined_from_a_row_of_an_input():
    assert verdict(JOINED % ("str(place[c]) for c in group", "Normal(0.0, 1.0)")) == "verified"
    assert verdict(JOINED % ("str(place[c]) for c in group", "Poisson(1.0)")) == "mismatch"
    assert verdict(JOINED % ("str(place[c]) for c in columns", "Normal(0.0, 1.0)")) != "verified"
    assert verdict(JOINED % ("str(k // 2) for c in group", "Normal(0.0, 1.0)")) != "verified"


TABLE = """
def model(names, sizes):
    for name in names:
        pyro.sample(f"w_{name}", dist.Categorical(torch.ones([sizes[name]])))
def guide(names, sizes):
    table = {name: (f"w_{name}", sizes[%s]) for name in names}
    for name in names:
        pyro.sample(table[name][0], dist.Categorical(torch.ones([table[name][1]])))
"""


def test_a_dict_gives_what_a_loop_has_stored_under_a_name():
    assert verdict(TABLE % "name") == "verified"
    assert verdict(TABLE % "names[0]") != "verified"


RANKS = """
def model(names, sizes):
    shape = %s
    pyro.sample("w", dist.Normal(torch.zeros(shape), 1.0).to_event(len(shape)))
def guide(names, sizes):
    shape = %s
    pyro.sample("w", dist.Normal(pyro.param("m", torch.zeros(shape)), 1.0).to_event(%s))
"""


@pytest.mark.parametrize("shape", ["tuple(sizes[name] for name in names)", "sizes"])
def test_the_length_of_a_shape_is_its_rank(shape):
    assert verdict(RANKS % (shape, shape, "")) == "verified"
    assert verdict(RANKS % (shape, shape, "1")) != "verified"
    assert verdict(RANKS % (shape, "tuple(sizes[name] + 1 for name in names)", "")) != "verified"


SPARSE = """
def model(adata):
    counts = torch.as_tensor(adata.X.toarray())
    with pyro.plate("cells", len(adata.to_df())):
        pyro.sample("rate", dist.Gamma(1.0, counts.mean()))
def guide(adata):
    with pyro.plate("cells", len(adata.to_df())):
        pyro.sample("rate", dist.%s(0.0, 1.0))
"""


def test_reading_a_table_draws_no_sites():
    assert (verdict(SPARSE % "LogNormal"), verdict(SPARSE % "Normal")) == ("verified", "mismatch")


SIMULATED = """
def model_share():
    pyro.sample("n", dist.Binomial(3, pyro.param("p", torch.tensor(0.1), constraint=constraints.%s)))
pyro.param("p", torch.tensor(0.1), constraint=constraints.positive)
"""


def test_a_lone_model_may_run_on_a_cleared_store():
    assert "invalid-parameter" not in rules(SIMULATED % "unit_interval")
    assert "invalid-parameter" in rules(SIMULATED % "positive")


ONE_OR_MANY = """
def heads(x, many):
    return [part.t() for part in x] if many else x
def model(x, many):
    pyro.sample("z", dist.Gamma(1.0, heads(x, many).%s.sum()))
def guide(x, many):
    pyro.sample("z", dist.%s(0.0, 1.0))
"""


def test_a_tensors_method_on_a_list_draws_no_sites():
    assert verdict(ONE_OR_MANY % ("expand(3)", "LogNormal")) == "verified"
    assert verdict(ONE_OR_MANY % ("expand(3)", "Normal")) == "mismatch"
    assert verdict(ONE_OR_MANY % ("simulate()", "LogNormal")) == "unknown"


ONE_OR_MANY_LAYERS = """
def model(x, size):
    activation = [torch.exp, torch.sigmoid] if size > 1 else torch.exp
    scale = activation(x) if x.dim() == 1 else activation[0](x) if size > 1 else x
    pyro.sample("z", dist.Gamma(1.0, scale.sum()))
def guide(x, size):
    pyro.sample("z", dist.%s(0.0, 1.0))
"""


def test_a_path_that_calls_a_list_raises():
    assert (verdict(ONE_OR_MANY_LAYERS % "LogNormal"), verdict(ONE_OR_MANY_LAYERS % "Normal")) == (
        "verified",
        "mismatch",
    )
