"""The modelled parts of `pyro.contrib`, and GPyTorch's Pyro models."""
