"""Translating a pair's model and guide into programs of the calculus."""
