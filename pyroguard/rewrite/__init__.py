"""Code that pyroguard writes: coupled programs, guides and fixes."""
