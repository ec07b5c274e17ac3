"""Modules, layers and parameters of `torch.nn`."""
