"""Run the pyroguard in the environment that the first argument names. This is the GitHub action's last step."""

import glob
import os
import shlex
import subprocess
import sys
from pathlib import Path


def words(name):
    try:
        return shlex.split(os.environ.get(f"PYROGUARD_{name.upper()}", ""))
    except ValueError as error:
        print(f"::error::pyroguard: the input `{name}` can't be read: {error}")
        sys.exit(2)


def main():
    program = Path(sys.argv[1], "Scripts" if os.name == "nt" else "bin", "pyroguard")
    paths = [path for word in words("paths") for path in sorted(glob.glob(word, recursive=True)) or [word]]

    def check(output_format, **streams):
        command = [program, "check", *words("args"), "--output-format", output_format, "--", *paths]
        return subprocess.call(command, env={**os.environ, "PYTHONIOENCODING": "utf-8"}, **streams)

    status = check("github")
    if (name := os.environ.get("PYROGUARD_SARIF_FILE")) and status in (0, 1):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        with open(name, "wb") as file:
            check("sarif", stdout=file)  # This reads the cache that the first run filled.
    sys.exit(status)


if __name__ == "__main__":
    main()
