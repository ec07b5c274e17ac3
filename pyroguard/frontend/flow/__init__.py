"""Control flow: branches, loops, recursion and exceptions."""
