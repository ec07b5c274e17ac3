import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest

from pyroguard import cli
from tests.support import PRELUDE


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Saves source as `main.py` in the working folder, behind the usual imports."""
    monkeypatch.chdir(tmp_path)

    def save(source):
        Path("main.py").write_text(PRELUDE + textwrap.dedent(source), encoding="utf-8")
        return Path("main.py").resolve()

    return save


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = cli.main(arguments)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
