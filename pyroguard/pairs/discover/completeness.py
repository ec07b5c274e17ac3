"""A warning about something that a script never does needs to know that all of the script was followed."""

from __future__ import annotations

from pyroguard.frontend.syntax.unread_code import UnreadCode
from pyroguard.pairs.discover.module_run import ModuleRun


def is_followed(module_run: ModuleRun) -> bool:
    """Return whether the run has left out no code that may run an engine."""
    skipping = module_run.ev.skipping
    return not (skipping.unfollowed or skipping.has_raised or module_run.ev.state(UnreadCode).findings)
