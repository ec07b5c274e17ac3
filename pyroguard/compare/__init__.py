"""Compare a model's guide type with a guide's. `refine.compare` is the entry point."""
