"""This module runs a model in a greenlet, only as far as the guide's `receive` calls require.

Pyro and torch keep their state in globals that assume one call stack. Each side gets its own copy of that state,
and `_switch` is the one place that exchanges them.
"""

import sys
import threading
from collections.abc import Callable
from contextvars import copy_context
from types import CodeType, FrameType

import torch
from greenlet import GreenletExit, getcurrent, greenlet  # type: ignore[import-untyped, unused-ignore]
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK
from torch import is_grad_enabled

from pyroguard.runtime.channel import Mailbox, listeners
from pyroguard.runtime.modules import Paused, pause_modules, resume_modules


class _Workers(threading.local):
    """Each thread pools its idle greenlets, since starting one costs as much as the rest of a coupled run."""

    def __init__(self) -> None:
        self.idle: list[greenlet] = []


_workers = _Workers()


def _work(model: "ModelCoroutine") -> None:
    while True:
        try:
            model.result = model.call()
        except GreenletExit:
            if not model.cancelled:
                raise
        finally:
            model.finished = True
        guide = model.guide
        del model  # An idle worker must not keep a finished run's tensors alive.
        model = guide.switch()


class ModelCoroutine(Mailbox):
    """A coroutine is one run of `call` under `handlers` alone, with the branches that it has sent."""

    # These are class-level defaults, since a coupled run is short enough for each assignment to show in the benchmark.
    wanted: str | None = None
    result: object = None
    finished = False
    cancelled = False
    vets_branches = False
    answers_once = False  # The model won't be resumed, so it runs on the guide's stack and ends at its answer.
    guide: greenlet
    _worker: greenlet | None = None
    _answer: bool | None = None
    _modules: Paused = ()
    _needs_unwinding = True

    def __init__(self, call: Callable[[], object], handlers: list[Messenger], grad: bool):
        self.sent, self.unread = [], {}
        self.call = call
        self._handlers = handlers
        self._base_depth = len(handlers)
        self._plate_dims: list[str | None] = []
        self._grad = grad

    def receive(self, name: str, guide_entry: CodeType) -> bool:
        """Run the model until it sends `name`, and return that branch. `guide_entry` is the guide's caller."""
        if not self.finished and not self.unread.get(name):
            self.wanted, self._answer = name, None
            modules = pause_modules(sys._getframe(3), guide_entry)
            try:
                self._switch()
            finally:
                if modules:
                    resume_modules(modules)
            if self._answer is not None:
                return self._answer
        return self.take(name)

    def finish(self) -> object:
        """Run the model to its end."""
        if not self.finished:
            self.wanted = None
            self._switch()
        return self.result

    def close(self) -> None:
        """Unwind an unfinished model now: the garbage collector would exit its plates against the wrong stack."""
        if self._worker is not None and not self.finished:
            self.cancelled = True
            if self._needs_unwinding:
                self._switch()
            else:  # None of the model's code will run, so it needs none of its state.
                self._worker.switch()
                _workers.idle.append(self._worker)
        self._handlers = []  # A handler may refer back to this run.

    def _on_send(self, name: str, taken: bool, condition: object) -> None:
        if self.cancelled:  # The model swallowed its cancellation.
            raise GreenletExit
        if self.vets_branches:
            self._vet(name, condition)
        if name != self.wanted:
            self.put(name, taken)
            return
        self.sent.append((name, taken))
        self._answer = taken
        if self.answers_once:
            self.cancelled = True
            raise GreenletExit
        self._handlers, self._grad = _PYRO_STACK[:], is_grad_enabled()
        frame = sys._getframe(2)
        self._needs_unwinding = len(_PYRO_STACK) != self._base_depth or _inside_block(frame, _WORK)
        if self._needs_unwinding:
            self._modules = pause_modules(frame, _WORK)
        del frame
        self.guide.switch()
        if self.cancelled:
            raise GreenletExit

    def _vet(self, branch: str, condition: object) -> None:
        """Inspect a condition before the guide receives it. This is called if a subclass sets `vets_branches`."""

    def _switch(self) -> None:
        """Run the model until it pauses or ends. An exception kills the worker and is raised here."""
        worker = self._worker
        if not self.answers_once:
            if worker is None:
                idle = _workers.idle
                worker = self._worker = idle.pop() if idle else greenlet(_work)
                worker.gr_context = copy_context()
            self.guide = worker.parent = getcurrent()

        handlers, plate_dims, grad = _PYRO_STACK[:], _DIM_ALLOCATOR._stack, is_grad_enabled()
        on_send, on_receive = listeners.on_send, listeners.on_receive
        try:
            _PYRO_STACK[:], _DIM_ALLOCATOR._stack = self._handlers, self._plate_dims
            listeners.on_send, listeners.on_receive = self._on_send, None
            if self._grad != grad:
                torch.set_grad_enabled(self._grad)
            if self._modules:
                resume_modules(self._modules)
                self._modules = ()
            if worker is None:
                self.finished = True
                copy_context().run(self.call)
            else:
                worker.switch(self)
                if self.finished:
                    _workers.idle.append(worker)
        except GreenletExit:
            if not (self.answers_once and self.cancelled):
                raise
        finally:
            _PYRO_STACK[:], _DIM_ALLOCATOR._stack = handlers, plate_dims
            listeners.on_send, listeners.on_receive = on_send, on_receive
            if is_grad_enabled() != grad:
                torch.set_grad_enabled(grad)


_WORK = _work.__code__


def _inside_block(frame: FrameType | None, until: CodeType) -> bool:
    """Tell whether a function on the stack has a `with` or a `try`. Python 3.10 can't tell, so there any may."""
    while frame is not None and (code := frame.f_code) is not until:
        if getattr(code, "co_exceptiontable", True):
            return True
        frame = frame.f_back
    return False
