"""Check that both sides draw the same sites, each once."""
