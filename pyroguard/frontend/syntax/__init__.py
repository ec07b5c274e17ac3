"""This package evaluates statements, expressions and imports, and keeps the scopes in which they bind names."""
