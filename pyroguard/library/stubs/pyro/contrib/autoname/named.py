"""These objects name their own sites. Pyro's checks against overwriting only raise, so they are left out."""

import pyro


class Object:
    def __init__(self, name):
        self._name = name
        self._slot = None  # where a placeholder is kept: its owner, and its key there

    def __str__(self):
        return self._name

    def __getattr__(self, key):
        made = _placeholder(f"{self._name}.{key}", self, key)
        super().__setattr__(key, made)
        return made

    def __setattr__(self, key, value):
        if isinstance(value, (List, Dict)):
            value._name = f"{self._name}.{key}"
        super().__setattr__(key, value)

    def sample_(self, fn, *args, **kwargs):
        return _fill(self._slot, pyro.sample(self._name, fn, *args, **kwargs))

    def param_(self, *args, **kwargs):
        return _fill(self._slot, pyro.param(self._name, *args, **kwargs))


class List(list):
    def __init__(self, name=None):
        self._name = name

    def __str__(self):
        return self._name

    def __setitem__(self, position, value):
        if isinstance(value, (List, Dict)):
            value._name = f"{self._name}[{position}]"
        super().__setitem__(position, value)

    def add(self):
        made = _placeholder(f"{self._name}[{len(self)}]", self, len(self))
        self.append(made)
        return made


class Dict(dict):
    def __init__(self, name=None):
        self._name = name

    def __str__(self):
        return self._name

    def __setitem__(self, key, value):
        if isinstance(value, (List, Dict)):
            value._name = f"{self._name}[{key!r}]"
        super().__setitem__(key, value)

    def __missing__(self, key):
        made = _placeholder(f"{self._name}[{key!r}]", self, key)
        super().__setitem__(key, made)
        return made


def _placeholder(name, owner, key):
    made = Object(name)
    made._slot = owner, key
    return made


def _fill(slot, value):
    """Put a site's value where its placeholder was."""
    if slot is not None:
        owner, key = slot
        if isinstance(owner, Object):
            object.__setattr__(owner, key, value)
        elif isinstance(owner, List):
            list.__setitem__(owner, key, value)
        else:
            dict.__setitem__(owner, key, value)
    return value
