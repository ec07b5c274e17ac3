"""The stack of effect handlers, and the handlers of `pyro.poutine`."""
