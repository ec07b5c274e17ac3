"""This package models the builtin functions, and the methods of the builtin types."""
