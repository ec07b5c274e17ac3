"""Compare a model's guide type with a guide's. `pair.compare` is the way in."""
