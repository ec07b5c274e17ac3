"""Random whole scripts, checked by pyroguard and run in real Pyro. docs/soundness.md has the method."""
