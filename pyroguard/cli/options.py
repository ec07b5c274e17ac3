"""The options that the user can give, on the command line or in configuration."""

from __future__ import annotations

import argparse
import os

from pyroguard.project.options import INFERENCES, NamedPair, UsageError, split_target


def add_pair_options(parser: argparse.ArgumentParser) -> None:
    """Add `--model`, `--guide` and `--inference`. `named_pair` reads them."""
    group = parser.add_argument_group("naming a pair")
    group.add_argument("--model", metavar="PATH:NAME", help="the model, such as vae.py:VAE.model")
    group.add_argument("--guide", metavar="PATH:NAME", help="its guide")
    group.add_argument("--inference", choices=INFERENCES, help="check for this kind of inference, whatever the engine")


def named_pair(arguments: argparse.Namespace) -> NamedPair | None:
    if arguments.model is None and arguments.guide is None:
        return None
    if arguments.model is None or arguments.guide is None:
        raise UsageError("--model and --guide go together")
    for target in (arguments.model, arguments.guide):
        path, _ = split_target(target)
        if not os.path.isfile(path):
            raise UsageError(f"`{path}` is not a file" if os.path.exists(path) else f"`{path}` doesn't exist")
    return NamedPair(arguments.model, arguments.guide, arguments.inference)
