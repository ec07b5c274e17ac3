"""What torch, and the part of numpy that mirrors it, mean."""

from pyroguard.library.torch import modules, sizes

__all__ = ["modules", "sizes"]
