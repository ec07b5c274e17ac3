from tests import programs, support
from tests.report.test_wording import CONFIGURED, OPERATORS, SCAN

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

LONE = PROGRAM[: PROGRAM.index("def guide")] + "pyro.infer.MCMC(pyro.infer.NUTS(model), 10)\n"
MODEL_ROWS = [["mean", "model", "latent", "Normal", "1"], ["y", "model", "observed", "Normal", "rows=30", "6", "seen"]]


def rows_of(output):
    return [line.split() for line in output.splitlines() if "Normal" in line]


def test_types_begins_with_each_sites_family_plates_scale_and_mask(folder):
    _, output, _ = folder.save({"m.py": PROGRAM}).main("types", "m.py")
    assert rows_of(output) == [*MODEL_ROWS, ["mean", "guide", "latent", "Normal", "0.5"]]
    assert output.index("distribution") < output.index("latent :")


def test_types_shows_a_model_with_no_guide(folder):
    status, output, complaint = folder.save({"m.py": LONE}).main("types", "m.py")
    assert (status, rows_of(output)) == (0, MODEL_ROWS)
    assert output.startswith("`model` with no guide\n") and "No model" not in complaint


def test_the_summary_counts_models_with_no_guide(folder):
    folder.save({"m.py": LONE, "n.py": programs.VERIFIED})
    for _ in ("analysed", "cached"):
        assert "\n1 pair: 1 verified. 1 model checked without a guide." in "\n" + folder.main("check")[1]


def test_a_model_whose_guide_is_in_another_file_is_not_counted(folder):
    assert "without a guide" not in folder.save(programs.SPLIT).main("check")[1]


def test_the_cells_have_the_users_names_in_each_file(folder):
    _, output, _ = folder.save({"m.py": support.PRELUDE + CONFIGURED, "n.py": programs.VERIFIED}).main("types")
    assert "^cfg.z_dim" in output and "data=len(x)" in output and "(cfg.z_dim,)" in output
    assert not SCAN["faults_in"](output, OPERATORS, "")
