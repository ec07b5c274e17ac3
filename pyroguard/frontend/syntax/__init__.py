"""Statements, expressions and imports, and the scopes in which they bind names."""
