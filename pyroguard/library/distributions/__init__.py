"""Models of distributions, constraints and transforms. Importing the package registers them all."""

from pyroguard.library.distributions import aliases, catalogue, constraints, gpytorch, transform_table, utilities, zuko

__all__ = ["aliases", "catalogue", "constraints", "gpytorch", "transform_table", "utilities", "zuko"]
