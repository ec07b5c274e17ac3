"""This package writes code: coupled programs, scaffolded guides and fixes."""
