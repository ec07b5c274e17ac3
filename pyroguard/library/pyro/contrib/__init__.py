"""This package has the native models of `pyro.contrib` and of GPyTorch's Pyro models. The rest are stubs."""
