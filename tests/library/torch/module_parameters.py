"""A helper that lists the parameters of a modelled `nn.Module`."""

from pyroguard.library.torch.nn.modules import ListingOptions, parameter_entries
from pyroguard.values import data, sequences
from pyroguard.values.merging import entry
from pyroguard.values.model import Instance


def named_parameters(ev, module):
    """Return each parameter under its dotted name, or None unless all are known."""
    if not isinstance(module, Instance):
        return None
    listed = sequences.concrete(parameter_entries(ev, module, ListingOptions()))
    return None if listed is None else [(data.text_of(name) or "", value) for name, value in map(entry, listed)]
