"""This package works out what code that isn't followed may draw, run and write."""
