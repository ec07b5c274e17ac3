import random

import pytest

from pyroguard.project.config import Configs
from pyroguard.project.discovery import walk
from tests.programs import git, save

FOLDERS = ["", "a/", "b/", "a/b/", "a/b/c/", "b/a/", "x y/", "a.py.d/"]
NAMES = ["a.py", "b1.py", "test_c.py", "#d.py", "[e].py", "n.ipynb"]
PATTERNS = [
    *("a", "a/", "/a", "a/b", "b/", "/b/a/", "x y", "c/ ", "a.py", "/a.py", "a.py/", "# a.py", "", "*", "*/", "/*"),
    *("*.py", "*.ipynb", "test_*", "b?.py", "b[0-9].py", "[!a]*.py", "[z-a].py", "\\#d.py", "\\[e].py", "[e"),
    *("**/b", "a/**", "a/**/a.py", "**/c/*.py", "a/*", "a/*/a.py", "*/a.py", "b**.py", "**", "a/**/"),
]


@pytest.mark.parametrize("seed", range(3))
def test_the_walk_agrees_with_git(tmp_path, seed):
    save(tmp_path, {folder + name: "" for folder in FOLDERS for name in NAMES})
    git(tmp_path, "init")
    choose = random.Random(seed)
    for _ in range(40):
        ignores = {
            name: "\n".join(choose.choice(["", "", "!"]) + pattern for pattern in choose.sample(PATTERNS, 3))
            for name in (".gitignore", "a/.gitignore", ".git/info/exclude")
        }
        save(tmp_path, ignores)
        listed = git(tmp_path, "ls-files", "-z", "--others", "--exclude-standard", "*.py", "*.ipynb").split("\0")[:-1]
        walked = [path.relative_to(tmp_path).as_posix() for path in walk(tmp_path, Configs())]
        assert sorted(walked) == sorted(listed), ignores
