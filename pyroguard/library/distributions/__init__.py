"""Distributions, constraints and transforms."""
