"""A static verifier for Pyro models and guides."""
