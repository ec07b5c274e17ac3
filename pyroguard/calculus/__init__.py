"""The coroutine calculus of guide types: terms, supports and commands."""
