"""Pyro's `sample`, `param`, `plate` and `PyroModule`, and the parameter store."""
