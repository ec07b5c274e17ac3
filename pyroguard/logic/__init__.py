"""Reasoning about terms: ranges, name templates, shapes, and the solver."""
