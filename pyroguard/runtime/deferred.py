"""This module defers building a distribution until something reads it.

A rehearsed `pyro.sample` takes its value from the guide and never reads its distribution, yet building and
validating that distribution is most of what the site costs. Pyro's `COERCIONS` hook lets the shadow put it off.
"""

from typing import Any

_stand_in_classes: dict[type, type | None] = {}
_real_classes: dict[type, type] = {}


def defer(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object | None:
    """Return an unbuilt `cls(*args, **kwargs)`, or None to have Pyro build it now."""
    try:
        stand_in = _stand_in_classes[cls]
    except KeyError:
        stand_in = _stand_in_classes[cls] = _stand_in_class(cls)
    if stand_in is None:
        return None
    unbuilt: object = object.__new__(stand_in)
    object.__setattr__(unbuilt, "_arguments", (args, kwargs))
    return unbuilt


def _stand_in_class(cls: type) -> type | None:
    # Only the plain wrappers of torch's families are deferred, since another constructor may have effects.
    if cls.__module__ != "pyro.distributions.torch":
        return None

    def new(_: type, *args: Any, **kwargs: Any) -> object:  # for `type(unbuilt)(...)`
        return type.__call__(cls, *args, **kwargs)

    members = {"__getattribute__": _read, "__setattr__": _write, "__new__": new}
    stand_in = type(cls.__name__, (cls,), members)
    _real_classes[stand_in] = cls
    return stand_in


def _build(unbuilt: Any) -> Any:
    """Turn the stand-in into the real distribution, in place."""
    args, kwargs = object.__getattribute__(unbuilt, "__dict__").pop("_arguments")
    cls: Any = _real_classes[type(unbuilt)]
    object.__setattr__(unbuilt, "__class__", cls)
    cls.__init__(unbuilt, *args, **kwargs)
    return unbuilt


def _read(unbuilt: Any, name: str) -> Any:
    return getattr(_build(unbuilt), name)


def _write(unbuilt: Any, name: str, value: object) -> None:
    setattr(_build(unbuilt), name, value)
