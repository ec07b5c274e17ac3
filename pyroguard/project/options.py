"""The options that the user can give, on the command line or in configuration."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from pyroguard.findings import Inference

INFERENCES: tuple[Inference, ...] = ("svi", "importance", "mh")


class UsageError(Exception):
    """Bad arguments or configuration. The command prints the message and exits with status 2."""


@dataclass(frozen=True, slots=True)
class NamedPair:
    """A pair that the user names. Each side is "PATH:NAME"; PATH is absolute or relative to the working directory."""

    model: str
    guide: str
    inference: Inference | None = None


def split_target(target: str) -> tuple[str, str]:
    """Return the two halves of "PATH:NAME". The last colon divides them, since a Windows path has one too."""
    path, _, name = target.rpartition(":")
    if not path or not all(part.isidentifier() for part in name.split(".")):
        raise UsageError(f"`{target}` is not PATH:NAME, such as `models.py:model` or `vae.py:VAE.guide`")
    return path, name


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """Return the complaint about a name that isn't among `valid`, with the nearest one that is."""
    import difflib

    choices = sorted(valid)
    nearest = difflib.get_close_matches(name, choices, n=1, cutoff=0.5)
    advice = f"did you mean `{nearest[0]}`?" if nearest else f"choose from {', '.join(choices)}"
    return f"unknown {kind} `{name}`; {advice}"
