"""These functions return numbers, figures, files or objects of their own, never a callable that they were handed."""

from __future__ import annotations

import dataclasses

from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import outcomes
from pyroguard.values.model import Data
from pyroguard.values.protocol import Evaluator

_SCIENTIFIC = "matplotlib scipy seaborn sklearn statsmodels umap"
_FILES = "builtins.open bz2 codecs.open gzip h5py io.open lzma pandas.ExcelWriter pandas.HDFStore pathlib tempfile"
_MONITORS = """joblib.parallel_backend mlflow.start_run rich.progress.Progress tensorboardX torch.profiler
    torch.utils.tensorboard wandb.init"""
_PREFIXES = tuple(f"{name}." for name in f"{_SCIENTIFIC} {_FILES} {_MONITORS}".split())
_COPY_AN_ARGUMENT = ("clone", "train_test_split", "shuffle", "resample")


def call(ev: Evaluator, name: str, args: Arguments, *, mutates: bool) -> Data | None:
    """Call such a function on data. Its result draws no sites and is no handler, even if the data is an input."""
    if not f"{name}.".startswith(_PREFIXES) or name.endswith(_COPY_AN_ARGUMENT) or args.is_open:
        return None
    if any(not isinstance(one, Data) and ev.may_sample(one) for value in args.values() for one in outcomes(value)):
        return None
    return dataclasses.replace(ev.unmodelled(name, args, no_sites=True, mutates=mutates), no_sites=True)
