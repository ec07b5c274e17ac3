"""Pyro: primitives, handlers, modules, AutoGuides and engines."""
