"""Jobs on several cores. A pool from the standard library would lose every result if one worker died."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from pyroguard.api.jobs import Job, Result, failure, perform
from pyroguard.api.large_stack import with_large_stack
from pyroguard.project.options import UsageError
from pyroguard.project.project import Project
from pyroguard.project.text import Unreadable

Finished = Callable[[Job, Result], None]

START_METHOD = "fork" if hasattr(os, "fork") else "spawn"
BYTES_PER_WORKER = 15_000  # less code than this is analysed sooner than a worker starts
MAX_WORKERS = 16
# A worker keeps the texts and indexes that it reads. At this many objects, some 350 MB, a new one replaces it.
RETIRING_BLOCKS = 4_000_000
LARGE_PROJECT_BYTES = 300_000  # this much goes to a worker even on one core, for that reason


def perform_all(jobs: list[Job], project: Project, workers: int | None, finished: Finished) -> None:
    size = sum(_size(job, project) for job in jobs)
    is_large = workers is None and len(jobs) > 1 and size > LARGE_PROJECT_BYTES
    workers = min(workers or min(_cores(), MAX_WORKERS, size // BYTES_PER_WORKER), len(jobs))
    if workers > 1 or is_large:
        _in_workers(jobs, project, workers, finished)
        return
    for job in jobs:
        finished(job, with_large_stack(partial(perform, job, project)))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _size(job: Job, project: Project) -> int:
    try:
        return len(project.read(job.path)) // (1 if job.analyse else 10)
    except Unreadable:
        return 0


def _in_workers(jobs: list[Job], project: Project, workers: int, finished: Finished) -> None:
    import multiprocessing
    from multiprocessing.connection import wait

    if START_METHOD == "fork" and any(job.analyse for job in jobs):
        with contextlib.suppress(Exception):  # each job reports it
            import pyroguard.analysis  # noqa: F401  # once, for every worker

    context: Any = multiprocessing.get_context(START_METHOD)
    waiting = sorted(jobs, key=lambda job: _size(job, project))  # taken from the end, so that no long one starts last
    processes: dict[Any, Any] = {}  # by this side's end of the pipe
    busy: dict[Any, Job] = {}

    def start() -> Any:
        ours, theirs = context.Pipe()
        inherited = [ours, *processes] if START_METHOD == "fork" else []
        process = context.Process(target=_serve, args=(theirs, inherited, project), daemon=True)
        process.start()
        theirs.close()
        processes[ours] = process
        return ours

    def feed(pipe: Any) -> None:
        busy[pipe] = waiting.pop()
        with contextlib.suppress(OSError):  # a dead worker shows when its pipe is read
            pipe.send(busy[pipe])

    try:
        for _ in range(workers):
            feed(start())
        while busy:
            ready: list[Any] = wait(list(busy), timeout=0.2)  # an endless wait can sleep through Ctrl-C
            for pipe in ready:
                job = busy.pop(pipe)
                try:
                    result, retires = pipe.recv()
                except (EOFError, OSError):
                    processes[pipe].join()
                    result = failure(job, f"its worker process ended with status {processes[pipe].exitcode}")
                    retires = True
                if retires:
                    _end(pipe, processes.pop(pipe))
                if isinstance(result, UsageError):
                    raise result
                if waiting:
                    feed(start() if retires else pipe)
                finished(job, result)
    finally:
        for pipe, process in processes.items():
            _end(pipe, process)


def _end(pipe: Any, process: Any) -> None:
    process.kill()
    process.join()
    pipe.close()


def _serve(pipe: Any, inherited: list[Any], project: Project) -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    for other in inherited:  # so that the pipe closes if the parent is killed
        other.close()
    with contextlib.suppress(EOFError, OSError):
        while True:
            try:
                result: Result | UsageError = with_large_stack(partial(perform, pipe.recv(), project))
            except UsageError as error:
                result = error
            pipe.send((result, sys.getallocatedblocks() > RETIRING_BLOCKS))
