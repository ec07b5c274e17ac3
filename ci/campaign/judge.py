"""Compare pyroguard's verdict on one program with what Pyro does with it."""

import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import networkx  # noqa: F401  (the checker loads these late, and the limit must not cut an import short)
import z3  # noqa: F401

from ci.campaign.oracle import disagreement
from pyroguard.analysis import check_file
from pyroguard.calculus.terms import Const, Latent, Param, Select
from pyroguard.project.project import Project

# These say how many sites to run. A proof of a pair with a planted fault is the likeliest to be false.
GLANCE, SCRUTINY, SEARCH = 30, 400, 20_000
CPU_SECONDS = 2.0  # for one check; a slower one counts as undecided
DECIDED = ("verified", "mismatch, replayed", "mismatch, found by search")
FAILURES = ("false proof", "false alarm", "crash", "bad program")


class Result(NamedTuple):
    kind: str
    detail: str = ""


class OutOfTime(BaseException):
    pass


@contextmanager
def _cpu_limit(seconds):
    def stop(_, frame):
        if not frame.f_globals.get("__name__", "").startswith("z3"):  # Interrupting z3 would leak half-made objects.
            raise OutOfTime

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 0.01)
    try:
        yield
    except Exception as error:  # Cleaning up after the interruption may fail in turn.
        if isinstance(error.__context__, OutOfTime):
            raise OutOfTime from None
        raise
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def check(source):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder).resolve() / "pair.py"
        path.write_text(source, encoding="utf-8")
        (pair,) = check_file(Project(path.parent), path)
        return pair.report, pair.outcome.witnesses


def _forced(witness):
    """Return the witness's values of latents and parameters, in the form that the oracle takes."""
    forced = {}
    for atom, value in witness.values.items():
        at = ()
        while isinstance(atom, Select) and isinstance(atom.args[1], Const):
            atom, at = atom.args[0], (atom.args[1].value, *at)
        if isinstance(atom, (Latent, Param)) and isinstance(atom.args[0], Const) and isinstance(value, (int, float)):
            forced[atom.args[0].value, at] = value
    return forced


def judge(source, suspect=True, search=SEARCH, seconds=CPU_SECONDS):
    try:
        with _cpu_limit(seconds):
            report, witnesses = check(source)
    except OutOfTime:
        return Result("slow")
    except Exception as error:
        return Result("crash", repr(error))
    said = "; ".join(f.message for f in report.findings if f.severity == "error" or f.rule == "unverified")
    if report.verdict == "unknown":
        return Result("unknown", said)
    try:
        if report.verdict == "verified":
            found = disagreement(source, report.inference, SCRUTINY if suspect else GLANCE)
            return Result("false proof", found) if found else Result("verified")
        for witness in witnesses:
            if found := disagreement(source, report.inference, 0, _forced(witness)):
                return Result("mismatch, replayed", found)
        # A witness may fix the way into a long loop, and leave the loop's own draws open.
        starts = (*map(_forced, witnesses[:1]), None)
        found = next(filter(None, (disagreement(source, report.inference, search, forced) for forced in starts)), None)
    except Exception as error:
        return Result("bad program", repr(error))
    return Result("mismatch, found by search", found) if found else Result("false alarm", said)
