"""Terminals, pipes and interruptions."""

import contextlib
import os
import re
import signal
import subprocess
import sys

import pytest

from tests.programs import COMMAND, MISMATCH, UNKNOWN, VERIFIED, environment, findings

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs pseudo-terminals and signals")


def on_terminal(*command, **variables):
    ours, theirs = os.openpty()
    env = environment(TERM="xterm", COLUMNS="80", **variables)
    process = subprocess.Popen(command, stdout=theirs, stderr=theirs, env=env)
    os.close(theirs)
    output = b""
    with contextlib.suppress(OSError):
        while chunk := os.read(ours, 4096):
            output += chunk
    os.close(ours)
    process.wait()
    return output.decode()


def with_patch(patch, *arguments):
    """The command, after a statement that makes a short run behave like a long one."""
    return sys.executable, "-c", f"import sys\n{patch}\nfrom pyroguard.cli import main\nsys.exit(main())", *arguments


def test_lists_and_summaries_fit_a_terminal(folder):
    hidden = MISMATCH.replace("Normal(0.0, 1.0))", "Normal(0.0, 1.0))  # pyroguard: ignore[guide-outside-support]")
    folder.save({f"{'long_' * 8}name.py": hidden, "b.py": VERIFIED, "c.py": UNKNOWN, "d.py": "def ("})
    for arguments in (["--help"], ["explain"], ["check", "--verbose"]):
        assert max(map(len, on_terminal(COMMAND, *arguments, NO_COLOR="1").splitlines())) <= 80, arguments


def test_a_long_term_is_abridged_in_a_headline(folder):
    tangle = "torch.argsort(" * 12 + "torch.poisson(torch.ones(4))" + ")" * 12
    folder.save({"m.py": "import torch\n" + VERIFIED.replace('"sigma", dist.Log', f'f"s_{{{tangle}[0]}}", dist.Log')})
    messages = [found["message"] for found in findings(folder.check())]
    assert any("`s_{<computed from torch.argsort(" in message for message in messages)
    assert max(map(len, messages)) < 200


def test_a_terminal_gets_colour_within_its_width_unless_no_color(folder):
    folder.save({"m.py": MISMATCH.replace("sigma", "the_scale_of_the_observation_noise_of_each_sensor")})
    coloured, plain = on_terminal(COMMAND, "check"), on_terminal(COMMAND, "check", NO_COLOR="1")
    assert "\x1b[1;31merror" in coloured
    assert "\x1b" not in plain
    assert max(map(len, plain.splitlines())) <= 80


def test_a_long_run_shows_a_bar_only_on_a_terminal(folder):
    folder.save({"a.py": VERIFIED, "b.py": VERIFIED})
    command = with_patch("from pyroguard.cli import console; console.PROGRESS_DELAY = 0", "check", "--no-cache")
    assert re.search(r"Checking .*1/2", on_terminal(*command))
    assert subprocess.run(command, capture_output=True).stderr == b""


def test_a_closed_pipe_is_quiet_and_keeps_the_status(folder):
    folder.save({"m.py": MISMATCH})
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([COMMAND, "check"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_is_quiet_and_leaves_no_worker(folder, jobs):
    folder.save({"a.py": VERIFIED, "b.py": VERIFIED})
    patch = (
        "import os, signal, time; from pyroguard.api import workers\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # A shell's background job starts with it ignored.
        "workers.perform = lambda *_: (os.write(1, b'.'), time.sleep(60))"
    )
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen(with_patch(patch, "check", "--jobs", jobs), **streams, start_new_session=True)
    assert process.stdout.read(int(jobs)) == b"." * int(jobs)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate(timeout=30) == (b"", b"")  # a worker left alive would hold the pipes open
    assert process.returncode == 130


def test_a_console_that_is_not_utf8_keeps_underlines_in_place(folder):
    done = folder.save({"é.py": MISMATCH.replace("sigma", "σ")}).installed("check", PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (1, "")
    code, underline = done.stdout.splitlines()[3:5]
    assert '"\\u03c3"' in code
    assert code.index("dist.") == underline.index("^")
