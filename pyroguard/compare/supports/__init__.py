"""Check that the supports and the shapes of matching sites agree."""
