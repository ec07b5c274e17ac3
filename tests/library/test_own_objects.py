"""A file or a logger that is opened on an input is no handler."""

import pytest

from tests.support import checked

TRAINING = """
import copy, h5py, pathlib, pickle
from torch.utils.tensorboard import SummaryWriter
def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
def train(given):
    with %s:
        SVI(model, lambda: model(), Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("manager", "expected"),
    [
        ("open(given, 'w')", "verified"),
        ("pathlib.Path(given).open('w')", "verified"),
        ("h5py.File(given, 'w')", "verified"),
        ("SummaryWriter(log_dir=given / 'logs')", "verified"),
        ("given", "unknown"),
        ("copy.copy(given)", "unknown"),
        ("pickle.load(open(given, 'rb'))", "unknown"),
    ],
)
def test_training_inside_a_context_manager(manager, expected):
    assert checked(TRAINING % manager).report.verdict == expected
