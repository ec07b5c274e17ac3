"""Pyro: primitives, handlers, modules, AutoGuides and engines. Importing the package registers them all."""

from pyroguard.library.pyro import (  # noqa: F401
    autoguides,
    autoname,
    coupling,
    easyguide,
    engines,
    gpytorch_models,
    handlers,
    kernels,
    lifting,
    markov,
    messengers,
    modules,
    params,
    plates,
    processes,
    reparam,
    sites,
    spellings,
    store,
    traces,
)
