"""A trie of name templates, which rules out those that differ from a name in a character after a common start."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import takewhile

from pyroguard.calculus.terms import Term
from pyroguard.logic.templates import Token, tokens

MAX_PREFIX = 200


class PrefixTrie:
    def __init__(self, templates: Iterable[Term] = ()) -> None:
        self._children: dict[Token, PrefixTrie] = {}
        self._ending: list[Term] = []  # The fixed start of each of these ends here.
        self._below: list[Term] = []
        for template in templates:
            node = self
            for token in _fixed_start(template):
                node._below.append(template)
                node = node._children.get(token) or node._children.setdefault(token, PrefixTrie())
            node._below.append(template)
            node._ending.append(template)

    def may_equal(self, name: Term) -> set[Term]:
        found: set[Term] = set()
        node = self
        for token in _fixed_start(name):
            found.update(node._ending)
            for other, child in node._children.items():
                if other != token and not (isinstance(other, str) and isinstance(token, str)):
                    found.update(child._below)
            if token not in node._children:
                return found
            node = node._children[token]
        return found.union(node._below)


def _fixed_start(template: Term) -> Iterator[Token]:
    """Yield the tokens before the first hole that reads a variable, which may spell something else at each turn."""
    return takewhile(lambda token: isinstance(token, str) or not token.variables, tokens(template)[:MAX_PREFIX])
