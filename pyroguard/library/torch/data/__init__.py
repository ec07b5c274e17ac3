"""Data sets and loaders of `torch.utils.data`."""
