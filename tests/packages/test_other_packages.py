"""The real packages agree with their stubs."""

import ast
import importlib
import inspect
import warnings
from functools import partial

import lightning.pytorch as pl
import pyro
import pytest

from pyroguard.frontend.objects import calls
from pyroguard.library.registry import ALIASES
from tests.library.other_packages.test_programs import PROGRAMS
from tests.library.test_stubs import FILES, OF_OTHER_PACKAGES
from tests.support import PRELUDE, evaluate

FAULTS = "Found vars in model but not guide|Found non-auxiliary vars|shapes disagree|dims disagree|within the support"
# The real constructors set these as attributes, but for the last, which only Lightning 1 has.
NOT_ON_THE_CLASS = ("block_fn", "differentiable_loss_fn", "scale_fn", "svi", "from_argparse_args")
OF_LIGHTNING_1 = {
    "pytorch_lightning.utilities.distributed",
    "pytorch_lightning.callbacks.base",
    "pytorch_lightning.core.lightning",
}
RECORDING = """
import lightning.pytorch as pl
called = []
seen = called.append
class Net(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
    def training_step(self, batch): seen("training_step"); return self.weight * 2
    def validation_step(self, batch): seen("validation_step")
    def configure_optimizers(self): seen("configure_optimizers"); return torch.optim.Adam(self.parameters())
    def setup(self, stage): seen("setup")
    # hooks
loader = torch.utils.data.DataLoader(torch.zeros(2, 1))
pl.Trainer(max_epochs=1, logger=False).fit(Net(), loader, loader)
"""


# ChiRho's solver fails with the pinned torch, so its programs can't be run.
@pytest.mark.parametrize("name", [name for name, (text, *_) in PROGRAMS.items() if "TorchDiffEq" not in text])
def test_pyro_complains_of_the_mismatches_and_of_no_other_program(name, tmp_path, monkeypatch):
    text, old, new, expected = PROGRAMS[name]
    monkeypatch.chdir(tmp_path)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    importlib.import_module("zuko")  # Its first import turns validation off.
    pyro.enable_validation(True)

    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", FAULTS)
            exec(PRELUDE + text.replace(old, new), {"__name__": "__main__"})

    if expected == "mismatch":
        with pytest.raises((UserWarning, ValueError), match=f"{FAULTS}|to satisfy the constraint"):
            run()
    else:
        run()


@pytest.mark.parametrize("module", sorted(OF_OTHER_PACKAGES))
def test_a_stub_defines_only_what_the_package_has_with_its_parameters(module):
    """Only older releases of scvi-tools have `one_hot`."""
    homes = homes_of(module)
    for node in ast.parse(FILES[module].read_bytes()).body:
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)) and not node.name.startswith(("_", "one_hot")):
            real = next(getattr(home, node.name) for home in homes if hasattr(home, node.name))
            for function in node.body if isinstance(node, ast.ClassDef) else ():
                if isinstance(function, ast.FunctionDef) and not function.name.startswith("_"):
                    assert hasattr(real, function.name) or function.name in NOT_ON_THE_CLASS
                elif isinstance(function, ast.FunctionDef) and function.name == "__init__":
                    names = [one.arg for one in function.args.args]
                    assert names == list(inspect.signature(real.__init__).parameters)[: len(names)]


def homes_of(module):
    """The real module, and those of its submodules that the stub stands for too."""
    inside = (name for name, target in ALIASES.items() if name.startswith(f"{module}.") and target.startswith(module))
    names = {name if ALIASES[name] == module else name.rpartition(".")[0] for name in inside}
    return [importlib.import_module(name) for name in (module, *sorted(names - OF_LIGHTNING_1))]


def test_a_trainer_calls_the_hooks_that_the_stub_knows_of_in_the_same_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hooks = [name for name in dir(pl.LightningModule) if name.startswith("on_") and name != "on_gpu"]
    records = "".join(f"    def {name}(self, *args): seen('{name}'); return args and args[0]\n" for name in hooks)
    source = RECORDING.replace("    # hooks\n", records)
    real = {"__name__": "__main__"}
    exec(PRELUDE + source, real)
    called = []
    monkeypatch.setattr(calls, "run", partial(recording, calls.run, called))
    evaluate(source)
    expected = [name for name in dict.fromkeys(real["called"]) if name != "on_validation_model_zero_grad"]
    assert [name for name in dict.fromkeys(called) if name in expected] == expected
    assert len(expected) > 20


def recording(run, called, ev, function, *args):
    called.append(function.name.removeprefix("Net."))
    return run(ev, function, *args)
