import os
import sys

if __name__ == "__main__":
    # `python -m` puts the working directory first on the path, where a user's `inspect.py` would be imported and run.
    is_own_clone = os.path.dirname(os.path.dirname(__file__)) == sys.path[0]
    if not is_own_clone and not getattr(sys.flags, "safe_path", sys.flags.isolated):
        del sys.path[0]
    from pyroguard.cli import script

    script()
