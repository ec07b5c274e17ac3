"""These events record how a script trains or loads weights by torch's own means."""

from __future__ import annotations

from typing import ClassVar

from pyroguard.calculus.commands import Event
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.values.model import Instance, Native
from pyroguard.values.protocol import Evaluator


@record
class TrainedByHand(Event):
    """The script computes gradients or builds an optimiser, so parameters may change where no engine steps."""


@record
class WeightsLoaded(Event):
    """A module takes the values in a state dict."""


@record
class ParametersListed(Event):
    """A module is asked for its parameters."""

    keeps_terms: ClassVar[bool] = True

    modules: frozenset[int]  # the addresses of the module and of those inside it


class TorchOptimisers(dict[Term, str]):
    """Evaluator state: the dotted class name of each of torch's optimisers that the code has built."""


class ManagedAttribute(Native):
    """An attribute that only a special kind of module knows how to read."""

    __slots__ = ()

    def assigned(self, ev: Evaluator, module: Instance, name: str) -> None:
        """Take note of the module that is given this attribute."""
