"""Inference engines and their losses, and how they run a model and a guide."""
