"""This campaign checks random pairs with pyroguard and runs them in real Pyro. docs/soundness.md has the method."""
