"""The stubs of other packages give these programs their verdicts. tests/packages runs the same ones for real."""

import pytest

from tests.library.other_packages import models, trainers
from tests.support import check, evaluate

OTHER_PACKAGES = ("chirho", "gpytorch", "pytorch_lightning", "scvi", "zuko")
PROGRAMS = trainers.PROGRAMS | models.PROGRAMS


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_verdict(name):
    text, old, new, expected = PROGRAMS[name]
    assert old in text
    report = check(text.replace(old, new))
    messages = [finding.message for _, finding in report.each_finding()]
    assert [pair.verdict for pair in report.pairs] == [expected], messages
    assert expected == "mismatch" or messages == []


@pytest.mark.parametrize(("argument", "expected"), [("torch.tanh", "verified"), ("noisy", "unknown")])
def test_a_hyperparameter_may_draw_sites_if_an_argument_may(argument, expected):
    source = f"""
    import lightning
    def noisy(x): return pyro.sample("noise", dist.Normal(x, 1.0))
    class Net(lightning.LightningModule):
        def __init__(self, link):
            super().__init__()
            self.save_hyperparameters()
        def model(self): pyro.sample("z", dist.Normal(self.hparams.link(0.0), 1.0))
        def guide(self): pyro.sample("z", dist.Normal(0.0, 1.0))
    net = Net({argument})
    SVI(net.model, net.guide, Adam({{}}), Trace_ELBO()).step()
    """
    assert [pair.verdict for pair in check(source).pairs] == [expected]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", "verified"),
        ("LogNormal", "Normal", "mismatch"),
        ("rate = ", trainers.MARKED, "unknown"),  # The caller may give a loss that enumerates.
        ("Counts(self.summary_stats.n_vars)", "Counts(**options)", "verified"),
    ],
)
def test_a_model_that_nothing_trains_is_trained_on_any_inputs(old, new, expected):
    source = trainers.SCVI.partition("adata = scvi")[0].replace("(self, adata)", "(self, adata, **options)")
    (pair,) = check(source.replace(old, new)).pairs
    assert (pair.origin, pair.verdict) == ("uncalled", expected)


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        (models.LOW_LEVEL, "self.kernel(x))", 'self.kernel(x) * pyro.sample("s", dist.Exponential(1.0)))'),
        (models.LOW_LEVEL, "kernels.LinearKernel()", "kernels.keops.RBFKernel()"),
        (models.FLOW, "NSF", "NAF"),
        (models.NETWORKS, "use_layer_norm=True", "activation_fn=lambda: lambda h: pyro.sample('s', dist.Delta(h))"),
        (models.CAUSAL, "with ", "import chirho\n    with chirho.counterfactual.handlers.MultiWorldCounterfactual(), "),
        (trainers.LIGHTNING, "[Switch()]", "[__import__('plugins').Switch()]"),
        (
            trainers.LIGHTNING,
            "Switch()]",
            "pl.callbacks.LambdaCallback(setup=lambda _, net: setattr(net, 'extra', 1))]",
        ),
        (
            trainers.LIGHTNING.replace("pl.Callback", "pl.callbacks.BaseFinetuning"),
            "pass  # callback",
            "def finetune_function(self, net, epoch, optimizer): net.extra = True",
        ),
    ],
    ids=[
        "a site in a lazy part",
        "another kernel",
        "another flow",
        "an activation that draws",
        "several worlds",
        "an unseen callback",
        "a lambda",
        "a finetuner",
    ],
)
def test_what_a_stub_leaves_out_is_unknown(text, old, new):
    assert old in text
    assert [pair.verdict for pair in check(text.replace(old, new)).pairs] == ["unknown"]


def test_one_hot_gives_a_row_for_each_index():
    run = evaluate("from scvi.nn import one_hot\nrows = one_hot(torch.zeros(4, 1), 3)")
    assert [size.value for size in run.value("rows").shape.dims] == [4, 3]


@pytest.mark.parametrize(
    "changes",
    [
        {
            "    @staticmethod\n": "",
            "(batch): return": "(self, batch): self.extra, self.started = self.started, True; return",
            "self.genes, self.extra = genes, False": "self.genes, self.extra, self.started = genes, False, False",
        },
        {
            "if self.extra": "if x.sum() > 3",
            "    def guide(self, x):": "    def unused(self, x):",
            "self.loc = ": "self.guide = pyro.infer.autoguide.AutoNormal(self.model); self.loc = ",
        },
    ],
    ids=["state in the making of arguments", "a guide that the first batch freezes"],
)
def test_the_first_step_of_scvi_does_not_stand_for_the_later_ones(changes):
    source = trainers.SCVI
    for old, new in changes.items():
        assert old in source
        source = source.replace(old, new)
    assert [pair.verdict for pair in check(source).pairs] in (["unknown"], ["mismatch"])


def test_a_trainer_is_unseen_code_for_a_module_of_one_of_several_classes():
    picked = "class Other(Net): pass\ntrainer.fit((Other if input() else Net)(), loader)"
    source = trainers.LIGHTNING.replace("trainer.fit(Net(), loader)", picked)
    source = source.replace("# module", f"def on_train_start(self): {trainers.SWITCH}")
    assert {pair.verdict for pair in check(source).pairs} in ({"unknown"}, {"mismatch"})
