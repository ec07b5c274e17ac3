"""Hold the dependence graph against autograd, on generated models."""
