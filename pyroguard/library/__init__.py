"""What Python's builtins, torch and Pyro mean."""
