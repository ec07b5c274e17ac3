"""`couple` turns a guide that can `receive` into the form that Pyro's engines expect."""

from collections.abc import Callable
from functools import partial
from typing import Any, ParamSpec, TypeVar

import torch
from pyro.poutine.messenger import Messenger, unwrap
from pyro.poutine.runtime import _PYRO_STACK

from pyroguard.runtime.channel import listeners
from pyroguard.runtime.seeds import SeedHistory
from pyroguard.runtime.shadow import ReplayCheck, Shadow, Sites

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def couple(model: Callable[..., object], guide: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return `guide` as an ordinary guide whose `receive`s are answered by the `send`s of `model`.

    Pass the same model that the engine gets, with its handlers, such as `pyro.condition`, already on.
    """
    require_callable(model=model, guide=guide)
    if isinstance(unwrap(guide), Messenger):
        return guide  # It runs the model itself, and engines know it by its type.
    return CoupledModule(model, guide) if isinstance(guide, torch.nn.Module) else Coupled(model, guide)


def require_callable(**programs: object) -> None:
    for role, program in programs.items():
        if not callable(program):
            raise TypeError(f"the {role} must be callable, but it is of type {type(program).__name__}")


def uncoupled(guide: Callable[..., object]) -> Callable[..., object]:
    """Return the guide inside `couple`, for an engine that answers `receive` itself."""
    return guide.__wrapped__ if isinstance(guide, Coupled | CoupledModule) else guide


class _Habit(SeedHistory):
    """This counts the most branches that one run of a guide has received. With one, its model needs no greenlet."""

    most = 0


class Coupled:
    """A coupled guide is a class and not a closure, so that it pickles and forwards the guide's attributes."""

    def __init__(self, model: Callable[..., object], guide: Callable[..., Any]):
        self._coupled_model = model
        self._coupled_habit = _Habit()
        self.__wrapped__ = guide

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return _run_guide(self._coupled_model, self.__wrapped__, self._coupled_habit, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name not in ("__name__", "__qualname__"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)


class CoupledModule(torch.nn.Module):
    """A coupled module keeps the guide's parameters visible to `elbo(model, guide)` and to optimisers."""

    def __init__(self, model: Callable[..., object], guide: torch.nn.Module):
        super().__init__()
        self._coupled_guide = guide
        self._coupled_model = (model,)  # The tuple keeps the model's parameters from counting as the guide's.
        self._coupled_habit = _Habit()

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self._coupled_guide

    def forward(self, /, *args: Any, **kwargs: Any) -> Any:
        return _run_guide(self._coupled_model[0], self._coupled_guide, self._coupled_habit, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_coupled_guide":
            return super().__getattr__(name)
        return getattr(self._coupled_guide, name)


class _GuideRun(Messenger):
    """This handler records the guide's draws. The model is not touched until the first `receive`."""

    shadow: Shadow | None = None
    received = 0

    def __init__(self, model: Callable[..., object], habit: _Habit, args: tuple[Any, ...], kwargs: dict[str, Any]):
        self._habit = habit
        self.outer = _PYRO_STACK[:]
        self._drawn: Sites = {}
        self._call = partial(model, *args, **kwargs)
        self._grad = torch.is_grad_enabled()

    def receive(self, name: str) -> bool:
        shadow, habit = self.shadow, self._habit
        if shadow is None:
            shadow = self.shadow = Shadow(self._call, self._drawn, self.outer, self._grad, habit)
            shadow.answers_once = habit.most == 1
        elif shadow.answers_once:  # The guide receives a second branch for the first time, so the model restarts.
            ended, shadow = shadow, Shadow(self._call, self._drawn, self.outer, self._grad, habit)
            self.shadow = shadow
            ended.close()
            if ended.cancelled and ended.wanted is not None:
                shadow.receive(ended.wanted, _RUN_GUIDE)
        self.received += 1
        if self.received > habit.most:
            habit.most = self.received
        return shadow.receive(name, _RUN_GUIDE)

    def _process_message(self, msg: Any) -> None:
        # This runs before an outer `scope` renames the site. The message has its value by the time that it is read.
        if msg["type"] == "sample":
            self._drawn[msg["name"]] = msg

    def _postprocess_message(self, msg: Any) -> None:
        pass


def _run_guide(
    model: Callable[..., object],
    guide: Callable[..., Result],
    habit: _Habit,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Result:
    run = _GuideRun(model, habit, args, kwargs)
    on_send, on_receive = listeners.on_send, listeners.on_receive
    if type(on_send) is ReplayCheck:
        on_send = None  # An earlier guide left it, and its model never ran.
    listeners.on_send, listeners.on_receive = None, run.receive
    _PYRO_STACK.append(run)
    try:
        result = guide(*args, **kwargs)
    finally:
        _PYRO_STACK[:] = run.outer
        listeners.on_send, listeners.on_receive = on_send, on_receive
        if (shadow := run.shadow) is not None:
            shadow.close()
    if shadow is not None:
        if shadow.vets_branches:
            shadow.check_order()
        if on_send is None:
            listeners.on_send = ReplayCheck(shadow.sent, run.outer)
    return result


_RUN_GUIDE = _run_guide.__code__
