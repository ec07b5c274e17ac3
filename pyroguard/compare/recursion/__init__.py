"""Compare recursive procedures by induction over their calls."""
