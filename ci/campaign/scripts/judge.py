"""Compare pyroguard's verdict on one script with what Pyro does with it."""

import hashlib
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import pyroguard
from ci.campaign import log

SEARCH = 12  # further runs before a mismatch counts as a false alarm
DECIDED = ("verified", "mismatch")
FAILURES = ("false proof", "false alarm", "no pair", "crash")
HERE = Path(__file__).parent


class Result(NamedTuple):
    kind: str
    truth: str  # the oracle's outcome
    detail: str = ""


class Answers:
    """This cache keeps the oracle's answers by the script's text, so that a second campaign costs only its checks."""

    def __init__(self, path=None):
        self.path, self.known = path, {record["key"]: record["answer"] for record in log.read(path)}
        oracles = [(folder / "oracle.py").read_text(encoding="utf-8") for folder in (HERE, HERE.parent)]
        self.salt = repr((oracles, version("pyro-ppl"), version("torch")))

    def outcome(self, source, runs=0):
        key = hashlib.sha256(f"{self.salt}{runs}{source}".encode()).hexdigest()[:24]
        if key not in self.known:
            from ci.campaign.scripts.oracle import outcome  # torch takes seconds to import

            self.known[key] = outcome(source, runs)
            log.append(self.path, {"key": key, "answer": self.known[key]})
        return self.known[key]


def check(source):
    """Return the worst verdict among the script's pairs, and the finding behind it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder).resolve() / "script.py"
        path.write_text(source, encoding="utf-8")
        report = pyroguard.check(path)
    findings = [finding for _, finding in report.each_finding()]
    if report.unchecked_files:
        return "crash", "; ".join(finding.message for finding in report.errors)
    verdicts = {pair.verdict for pair in report.pairs}
    if "mismatch" in verdicts:
        return "mismatch", f"{report.errors[0].rule}: {report.errors[0].message}"
    doubts = [finding.message for finding in findings if finding.rule == "unverified"]
    if "unknown" in verdicts or doubts:
        return "unknown", "".join(doubts[:1])
    return "verified" if verdicts else "no pair", ""


def judge(source, answers):
    truth, seen = answers.outcome(source)
    try:
        verdict, said = check(source)
    except Exception as error:
        verdict, said = "crash", repr(error)
    if verdict == "mismatch" and truth != "disagrees":
        truth, seen = answers.outcome(source, SEARCH)
    if verdict != "crash" and truth == "raises":  # The run ended early, and confirms no verdict.
        return Result("raised", truth, seen)
    if (verdict, truth) == ("verified", "disagrees"):
        return Result("false proof", truth, seen)
    if (verdict, truth) == ("mismatch", "agrees"):
        return Result("false alarm", truth, said)
    return Result(verdict, truth, said)
