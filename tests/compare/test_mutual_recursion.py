"""Many functions that call each other, which inlining would copy exponentially often."""

import re
import textwrap

import pytest

from pyroguard import analysis
from pyroguard.compare.recursion import procedures
from pyroguard.logic import work
from tests.compare.pairs import outcome, result

GRAMMAR = """
def sentence(p):
    noun_phrase(p + "/0")
    verb_phrase(p + "/1")
def noun_phrase(p):
    rule = C(p + "/rule", 3)
    if rule == 0:
        noun(p + "/0")
    elif rule == 1:
        adjectives(p + "/0")
        noun(p + "/1")
    else:
        noun_phrase(p + "/0")
        relative(p + "/1")
def verb_phrase(p):
    rule = C(p + "/rule", 4)
    N(p + "/verb")
    if rule == 1:
        noun_phrase(p + "/0")
    elif rule == 2:
        verb_phrase(p + "/0")
        preposition(p + "/1")
    elif rule == 3:
        clause(p + "/0")
def preposition(p):
    U(p + "/word")
    noun_phrase(p + "/0")
def relative(p):
    if B(p + "/rule"):
        preposition(p + "/0")
    else:
        verb_phrase(p + "/0")
def clause(p):
    if B(p + "/rule"):
        sentence(p + "/0")
    else:
        verb_phrase(p + "/0")
def adjectives(p):
    N(p + "/word")
    if B(p + "/rule"):
        adjectives(p + "/0")
        clause(p + "/1")
def noun(p):
    N(p + "/word")
    if B(p + "/rule"):
        preposition(p + "/0")
sentence("s")
"""


# The same grammar, with sites that a counter numbers.
COUNTED_GRAMMAR = """
n = 0
def fresh(kind):
    nonlocal n
    n += 1
    return f"{kind}_{n}"
""" + re.sub(r'\((p|p \+ "/\d"|"s")\)', "()", re.sub(r'p \+ "/([a-z]+)"', r'fresh("\1")', GRAMMAR))


def ring(size):
    """Each function calls the next two."""
    return (
        "".join(
            f"def f{i}(p):\n"
            f"    x{i} = N(p + '/x')\n"
            f"    if B(p + '/k'):\n"
            f"        f{(i + 1) % size}(p + 'L')\n"
            f"        f{(i + 2) % size}(p + 'R')\n"
            for i in range(size)
        )
        + "f0('r')"
    )


def precedence(levels):
    """An expression grammar. A level with no operator hands its own path to the next."""
    operators = "".join(
        f"def level{i}(p, depth):\n"
        f"    if depth < 40 and B(p + '/op{i}'):\n"
        f"        return level{i}(p + 'L', depth + 1) + level{i + 1}(p + 'R', depth + 1)\n"
        f"    return level{i + 1}(p, depth)\n"
        for i in range(levels - 1)
    )
    atom = (
        f"def level{levels - 1}(p, depth):\n    return level0(p + '(', depth + 1) if B(p + '/nest') else N(p + '/x')\n"
    )
    return f"{operators}{atom}level0('e', 0)"


def as_methods(size):
    """The functions are methods, which keep a total on their object."""
    methods = "".join(
        f"def m{i}(self, p):\n"
        f"    self.total += N(p + '/x')\n"
        f"    for j in range(int(P(p + '/n'))):\n"
        f"        (self.m{(i + 1) % size} if j == 0 else self.m{(i + 3) % size})(f'{{p}}.{{j}}')\n"
        for i in range(size)
    )
    return f"class Tree:\n    total = 0.0\n{textwrap.indent(methods, '    ')}Tree().m0('t')"


def in_scopes(size):
    """A handler, and not an argument, carries the path."""
    return (
        "from pyro.contrib.autoname import scope\n"
        + "".join(
            f"def f{i}():\n"
            f"    if B('k'):\n"
            f"        with scope(prefix='left'):\n"
            f"            f{(i + 1) % size}()\n"
            f"        with scope(prefix='right'):\n"
            f"            f{(i + 2) % size}()\n"
            for i in range(size)
        )
        + "f0()"
    )


@pytest.fixture
def few_attempts(monkeypatch):
    """The deeper searches for a fault, and the inlined forms, take seconds."""
    monkeypatch.setattr(analysis.comparing, "SEARCH_DEPTHS", (1,))
    monkeypatch.setattr(procedures, "MAX_COPIED_ENTRIES", 0)


def with_nodes(size):
    """Each function builds a node, and hands it to those that it calls."""
    functions = "".join(
        f"def f{i}(p, parent):\n"
        f"    node = Node()\n"
        f"    parent.children.append(node)\n"
        f"    if B(p + '/k'):\n"
        f"        f{(i + 1) % size}(p + 'L', node)\n"
        f"        f{(i + 2) % size}(p + 'R', node)\n"
        for i in range(size)
    )
    return f"class Node:\n    def __init__(self):\n        self.children = []\n{functions}f0('r', Node())"


def with_combinator(size):
    """A helper calls whichever functions it is given."""
    functions = "".join(
        f"def f{i}(p):\n    if B(p + '/k'):\n        both(p, f{(i + 1) % size}, f{(i + 2) % size})\n"
        for i in range(size)
    )
    return f"def both(p, left, right):\n    left(p + 'L')\n    right(p + 'R')\n{functions}f0('r')"


def counted(size):
    """A counter that all the functions share numbers the sites."""
    functions = "".join(
        f"def f{i}():\n    nonlocal n\n    n += 1  # in f{i}\n    if B(f's_{{n}}'):\n"
        f"        f{(i + 1) % size}()\n        f{(i + 2) % size}()\n"
        for i in range(size)
    )
    return f"n = 0\n{functions}f0()"


def numbered(size):
    """Each call has its number in a binary heap."""
    functions = "".join(
        f"def f{i}(at):\n    if B(f's_{{at}}'):\n"
        f"        f{(i + 1) % size}(2 * at)\n        f{(i + 2) % size}(2 * at + 1)\n"
        for i in range(size)
    )
    return f"{functions}f0(1)"


def changed(source, old, new):
    assert old in source
    return source.replace(old, new, 1)


PROGRAMS = {
    "ring of 3": ring(3),
    "ring of 7": ring(7),
    "ring of 20": ring(20),
    "grammar": GRAMMAR,
    "counted grammar": COUNTED_GRAMMAR,
    "precedence": precedence(8),
    "methods": as_methods(6),
    "nodes": with_nodes(4),
    "combinator": with_combinator(8),
    "counter": counted(5),
    "numbers": numbered(5),
    "scopes": in_scopes(5),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_alike_sides_are_verified(name):
    assert result(PROGRAMS[name], PROGRAMS[name]) == "verified"


def test_a_write_in_any_function_shows_after_the_outermost_call():
    guide = "flag = False\n" + ring(5) + "\nif flag:\n    N('extra')"
    model = changed(guide, "    x4 = ", "    nonlocal flag\n    flag = True\n    x4 = ")
    assert result(model, guide) == "missing-in-guide"


def test_the_guide_may_order_and_cut_its_functions_otherwise():
    guide = changed(ring(7), "f4(p + 'L')\n        f5(p + 'R')", "f5(p + 'R')\n        left(p)")
    assert result(ring(7), "def left(p):\n    f4(p + 'L')\n" + guide) == "verified"


@pytest.mark.parametrize(
    ("model", "old", "new", "rule"),
    [
        (ring(7), "x5 = N(", "x5 = P(", "measure-mismatch"),
        (ring(12), "x9 = N(p + '/x')", "pass", "missing-in-guide"),
        (GRAMMAR, 'U(p + "/word")', 'N(p + "/word")', "guide-outside-support"),
    ],
    ids=["measure", "site", "grammar"],
)
def test_a_planted_fault_is_found(model, old, new, rule):
    assert rule in result(model, changed(model, old, new))


@pytest.mark.parametrize(
    ("model", "old", "new"),
    [
        (GRAMMAR, 'clause(p + "/1")', 'relative(p + "/1")'),
        (ring(5), "        f0(p + 'R')\n", ""),
        (precedence(5), "level0(p + '(', depth + 1)", "level0(p + '(', depth + 2)"),
    ],
    ids=["callee", "call", "argument"],
)
def test_another_call_is_never_verified(few_attempts, model, old, new):
    assert result(model, changed(model, old, new)) != "verified"


@pytest.mark.parametrize(
    "program",
    [
        changed(ring(5), "f4(p + 'R')", "f4(p + 'L')"),
        changed(ring(5), "f4(p + 'R')", "f4(p + 'LL')"),
        changed(ring(5), "f4(p + 'R')", "f4(p)"),
        changed(precedence(5), "level3(p + 'R'", "level3(p"),
        changed(as_methods(6), "{p}.{j}", "{p}.{j // 2}"),
        changed(as_methods(6), "{p}.{j}", "{p}{j}"),
        changed(counted(5), "n += 1  # in f3", "pass"),
        changed(numbered(5), "f4(2 * at + 1)", "f4(2 * at + 2)"),
    ],
    ids=[
        "one suffix",
        "a suffix that two calls spell",
        "no suffix",
        "no suffix beside a call",
        "two turns",
        "digits",
        "counter",
        "numbers",
    ],
)
def test_names_that_collide_are_never_verified(few_attempts, program):
    assert result(program, program) != "verified"


@pytest.mark.parametrize("steps", [0, 300, 3_000])
def test_a_comparison_that_runs_out_of_steps_is_unknown(few_attempts, monkeypatch, steps):
    monkeypatch.setattr(work, "COMPARISON_STEPS", steps)
    found = outcome(ring(5), ring(5))
    assert found.verdict == "unknown"
    assert [f.message for f in found.findings] == [
        f"comparing the model with the guide takes more than {steps:,} steps"
    ]
