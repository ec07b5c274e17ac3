"""The guides that Pyro builds from a model."""
