"""This campaign checks random scripts with pyroguard and runs them in real Pyro. docs/soundness.md has the method."""
