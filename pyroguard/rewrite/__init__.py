"""Code that pyroguard writes: coupled programs, and guides."""
