"""The front end partially evaluates Python syntax trees, and emits a program in the core calculus."""
