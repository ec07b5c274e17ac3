"""Metamorphic tests change a program, or the limits, in ways that must not move a verdict. See docs/soundness.md."""
