"""Distributions, constraints and transforms. Importing the package registers them all."""

from pyroguard.library.distributions import catalogue, constraints, neighbours, spellings, transform_table, utilities

__all__ = ["catalogue", "constraints", "neighbours", "spellings", "transform_table", "utilities"]
