"""This package evaluates control flow: branches, loops, recursion and exceptions."""
