"""Tensors, arrays and `torch.nn`."""
