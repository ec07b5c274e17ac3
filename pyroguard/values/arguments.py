"""The arguments of a call."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from pyroguard.findings import Place
from pyroguard.values.model import Parts, Value


@dataclass(slots=True)
class Arguments:
    positional: tuple[Value, ...] = ()
    keywords: Mapping[str, Value] = field(default_factory=dict)
    more_positional: Parts = ()  # from `*args` of unknown length
    more_keywords: Parts = ()  # from `**kwargs` with unknown keys, as the entries of a dict
    places: Mapping[int | str, Place] = field(default_factory=dict)  # of the expressions, by position or keyword

    def get(self, position: int | None, *names: str) -> Value | None:
        """The argument at a position or under one of the names; None if it isn't visibly given."""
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
        """Whether there may be arguments that aren't listed."""
        return bool(self.more_positional or self.more_keywords)

    def values(self) -> tuple[Value, ...]:
        return (*self.positional, *self.keywords.values())

    def after(self, *first: Value) -> Arguments:
        """These arguments, behind some others."""
        places = self._moved(len(first))
        return Arguments((*first, *self.positional), self.keywords, self.more_positional, self.more_keywords, places)

    def without(self, count: int, *names: str) -> Arguments:
        """What is left when the first `count` and the named ones are taken off."""
        keywords = {name: value for name, value in self.keywords.items() if name not in names} if self.keywords else {}
        return Arguments(
            self.positional[count:], keywords, self.more_positional, self.more_keywords, self._moved(-count)
        )

    def _moved(self, by: int) -> Mapping[int | str, Place]:
        return self.places and {key + by if isinstance(key, int) else key: at for key, at in self.places.items()}


def arguments(*positional: Value, **keywords: Value) -> Arguments:
    return Arguments(positional, keywords)
