"""Commands don't say who sends: that follows from the party and the channel, as in the paper.

guide:  provides `latent`
model:  consumes `latent`, provides `obs`
"""

from __future__ import annotations

from typing import Literal

from pyroguard.calculus.commands import Signal
from pyroguard.guidetypes.syntax import Channel, Party

# `A & B`: the consumer picks an arm. `A ⊕ B`: the provider does. `A | B`: nothing is sent; not in the paper.
Connective = Literal["&", "⊕", "|"]


def provides(party: Party, channel: Channel) -> bool:
    """Return whether the party is the channel's provider, which sends every sample: `τ ∧ A`, never `τ ⊃ A`."""
    return channel == "obs" or party == "guide"


def signal_connective(signal: Signal, party: Party, channel: Channel) -> Connective:
    """TM:Cond:Send:R and TM:Cond:Recv:L give ⊕; TM:Cond:Send:L and TM:Cond:Recv:R give &."""
    sends = signal.test is not None
    return "⊕" if sends == provides(party, channel) else "&"


def choice_connective(channel: Channel) -> Connective:
    """A plain `if` is the model's choice on `latent`, whichever side it is written on."""
    return "&" if channel == "latent" else "|"
