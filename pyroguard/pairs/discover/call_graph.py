"""Which functions may lead to an engine, by the names in them. It chooses the uncalled ones that are worth a run."""

from __future__ import annotations

from collections import defaultdict

from pyroguard.frontend.machine import Machine
from pyroguard.project.index import Index
from pyroguard.project.outline import is_engine_name


class EngineCallers(dict[str, frozenset[str]]):
    """The functions that mention an engine or, by name, one another; each with the words in it."""


def engine_callers(ev: Machine) -> EngineCallers:
    indexes = _indexes(ev)
    functions = [function for index in indexes for function in index.derived(_functions).items()]
    callers: dict[str, list[tuple[str, frozenset[str]]]] = defaultdict(list)
    for function in functions:
        for word in function[1]:
            callers[word].append(function)
    aliases: dict[str, set[str]] = defaultdict(set)
    for index in indexes:
        for alias, original in index.derived(_aliases):
            aliases[original].add(alias)
    found = EngineCallers()
    pending = [word for word in (*callers, *aliases) if is_engine_name(word)]
    while pending:
        word = pending.pop()
        pending += aliases.pop(word, ())
        for name, words in callers.pop(word, ()):
            found[name] = words | found.get(name, frozenset())
            if (called := name.rpartition(".")[2]) != "__init__":  # a constructor is called by its class's name
                pending.append(called)
    return found


def _indexes(ev: Machine) -> list[Index]:
    """Those of the code that has run, and of the modules that its functions would import."""
    sources = [scope.source for scope in ev.modules.values() if scope.source]
    imported = ev.project.indexes_from((source.path for source in sources), ev.library.owns)
    return list(dict.fromkeys((*(source.index for source in sources), *imported.values())))


def _functions(index: Index) -> dict[str, frozenset[str]]:
    """The words in each function, with those inside it. A class's are those of its own body and its constructor."""
    classes = {block.name for block in index.blocks() if block.is_class}
    words: dict[str, set[str]] = defaultdict(set)
    for block in index.blocks():
        owner = block.name
        while owner:
            if owner == block.name or owner not in classes or block.name.endswith(".__init__"):
                words[owner] |= block.words
            owner = owner.rpartition(".")[0]
    return {name: frozenset(found) for name, found in words.items()}


def _aliases(index: Index) -> list[tuple[str, str]]:
    """Each global that is another name for something, or holds what it gives, with the words that it was made from."""
    found = [(alias, dotted.rpartition(".")[2]) for alias, dotted in index.aliases]
    for statement in index.statements:
        top = statement.blocks[0]
        if statement.is_variable and len(statement.blocks) == 1 and not top.is_deferred:
            found += ((name, chain[-1]) for name in top.binds for chain in top.chains)
    return found
