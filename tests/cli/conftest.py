import json

import pytest

from pyroguard import cli
from tests import programs


class Folder:
    """A project in the working directory, and the command run on it."""

    def __init__(self, path, capsys):
        self.path = path
        self._capsys = capsys

    def save(self, files):
        programs.save(self.path, files)
        return self

    def installed(self, *arguments, **variables):
        return programs.run(programs.COMMAND, *arguments, **variables)

    def main(self, *arguments):
        """The same as `installed`, in this process, which is quicker."""
        try:
            status = cli.main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *self._capsys.readouterr()

    def check(self, *arguments):
        status, output, complaint = self.main("check", "--output-format", "json", *arguments)
        assert status in (0, 1), complaint
        report = json.loads(output)
        assert status == any(finding["severity"] == "error" for finding in programs.findings(report))
        return report

    def refusal(self, *arguments):
        status, output, complaint = self.main(*arguments)
        assert (status, output) == (2, "")
        return complaint


@pytest.fixture
def folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("FORCE_COLOR", "GITHUB_STEP_SUMMARY"):
        monkeypatch.delenv(name, raising=False)
    return Folder(tmp_path, capsys)
