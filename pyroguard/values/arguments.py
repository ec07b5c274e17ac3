"""The arguments of a call, and a record of which of them a library model has read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import field
from typing import Any

from pyroguard.calculus.records import mutable
from pyroguard.findings import Place
from pyroguard.values.model import Parts, Value

# Keywords, and positions counted from the end, which stay the same when arguments are put in front or taken off.
Unread = set[int | str]


class _WatchedTuple(tuple[Value, ...]):
    unread: Unread

    def __getitem__(self, at: Any) -> Any:
        found, read = tuple.__getitem__(self, at), range(-len(self), 0)[at]
        self.unread.difference_update(read if isinstance(read, range) else (read,))
        return found

    def __iter__(self) -> Iterator[Value]:
        self.unread.difference_update(range(-len(self), 0))
        return tuple.__iter__(self)


class _WatchedMapping(Mapping[str, Value]):
    def __init__(self, held: Mapping[str, Value], unread: Unread) -> None:
        self.held, self.unread = held, unread

    def __getitem__(self, name: str) -> Value:
        self.unread.discard(name)
        return self.held[name]

    def __contains__(self, name: object) -> bool:
        return name in self.held

    def __iter__(self) -> Iterator[str]:
        return iter(self.held)

    def __len__(self) -> int:
        return len(self.held)


def _watched(values: tuple[Value, ...], unread: Unread) -> tuple[Value, ...]:
    watched = _WatchedTuple(values)
    watched.unread = unread
    return watched


@mutable
class Arguments:
    positional: tuple[Value, ...] = ()
    keywords: Mapping[str, Value] = field(default_factory=dict)
    more_positional: Parts = ()  # from `*args` of unknown length
    more_keywords: Parts = ()  # from `**kwargs` with unknown keys, as the entries of a dict
    places: Mapping[int | str, Place] = field(default_factory=dict)  # of the expressions, by position or keyword

    def get(self, position: int | None, *names: str) -> Value | None:
        """Return the argument at a position or under one of the names; None if it isn't visibly given."""
        if position is not None and position < len(self.positional):
            return self.positional[position]
        for name in names:
            if name in self.keywords:
                return self.keywords[name]
        return None

    def place_of(self, position: int, name: str) -> Place | None:
        return self.places.get(position if position < len(self.positional) else name)

    @property
    def is_open(self) -> bool:
        """Tell whether there may be arguments that aren't listed."""
        return bool(self.more_positional or self.more_keywords)

    def values(self) -> tuple[Value, ...]:
        return (*self.positional, *self.keywords.values())

    def after(self, *first: Value) -> Arguments:
        """Return these arguments behind some others."""
        positional, places = self._like_positional(first + self.positional), self._moved(len(first))
        return Arguments(positional, self.keywords, self.more_positional, self.more_keywords, places)

    def without(self, count: int, *names: str) -> Arguments:
        """Drop the first `count` arguments and the named ones. That doesn't count as reading them."""
        positional = self._like_positional(tuple.__getitem__(self.positional, slice(count, None)))
        keywords = self.keywords
        if names and keywords:
            held = keywords.held if isinstance(keywords, _WatchedMapping) else keywords
            kept = {name: value for name, value in held.items() if name not in names}
            keywords = _WatchedMapping(kept, keywords.unread) if isinstance(keywords, _WatchedMapping) else kept
        return Arguments(positional, keywords, self.more_positional, self.more_keywords, self._moved(-count))

    def watched(self) -> tuple[Arguments, Unread]:
        """Return the same arguments, and a set from which each is struck when it is read."""
        unread: Unread = {*range(-len(self.positional), 0), *self.keywords}
        keywords = _WatchedMapping(dict(self.keywords), unread) if self.keywords else self.keywords
        positional = _watched(self.positional, unread)
        return Arguments(positional, keywords, self.more_positional, self.more_keywords, self.places), unread

    def kept(self) -> Arguments:
        """Return the same arguments, for a model that stores them to use later. They all count as read."""
        if not isinstance(self.positional, _WatchedTuple) and not isinstance(self.keywords, _WatchedMapping):
            return self
        return Arguments(self.positional[:], dict(self.keywords), self.more_positional, self.more_keywords, self.places)

    def _like_positional(self, values: tuple[Value, ...]) -> tuple[Value, ...]:
        return _watched(values, self.positional.unread) if isinstance(self.positional, _WatchedTuple) else values

    def _moved(self, by: int) -> Mapping[int | str, Place]:
        return self.places and {key + by if isinstance(key, int) else key: at for key, at in self.places.items()}


def arguments(*positional: Value, **keywords: Value) -> Arguments:
    return Arguments(positional, keywords)
