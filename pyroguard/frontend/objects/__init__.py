"""This package implements Python's object model: attributes, calls, classes, containers and operators."""
