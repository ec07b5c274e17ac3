"""Changes to a program, or to pyroguard's limits, that must not move a verdict. docs/soundness.md has the method."""
