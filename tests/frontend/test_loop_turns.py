"""A loop's body runs as seldom as it can, and what the loop leaves is the same as if it had run again."""

from collections import Counter

import pytest

from pyroguard.frontend.flow.loop_turns import LoopTurns
from tests.support import checked, evaluate, verdict

COUNT = "import sys\nn = int(sys.argv[1])\n"


@pytest.fixture
def turns(monkeypatch):
    """How often the body of each loop has run, by the loop's variable."""
    counts, run = Counter(), LoopTurns.run_turn

    def counted(loop, *arguments):
        counts[loop.name] += 1
        return run(loop, *arguments)

    monkeypatch.setattr(LoopTurns, "run_turn", counted)
    return counts


@pytest.mark.parametrize(
    "code",
    [
        "squares = [i * i for i in range(n)]",
        "odd = []\nfor i in range(n):\n    if i % 2: odd.append(i)",
        "for i in range(n):\n    if i % 2: last = i",
        "total = 0\nfor i in range(n): total += i",
        "x = 1\nfor i in range(n): x = 2 * x + 1",
    ],
)
def test_one_turn_settles_a_loop_that_only_gathers_or_counts(turns, code):
    evaluate(COUNT + code)
    assert turns["i"] == 1


def test_a_list_that_the_loop_reads_takes_a_second_turn(turns):
    evaluate(COUNT + "sizes = []\nfor i in range(n): sizes.append(len(sizes))")
    assert turns["i"] == 2


def test_nested_loops_do_not_double_the_turns(turns):
    loops = "".join(f"{'    ' * depth}for {name} in range(n):\n" for depth, name in enumerate("abcd"))
    evaluate(f"{COUNT}x = 1\n{loops}{'    ' * 4}y = x; x = 2 * y + 1")
    assert turns["d"] == 5


def test_an_inner_loop_over_unknown_objects_lets_the_outer_one_settle(turns):
    inner = "    totals = [0.0] * n\n    for j in range(n): totals[j] += unseen.loss()\n"
    evaluate(f"{COUNT}import unseen\nfor i in range(n):\n{inner}")
    assert turns["i"] <= 2


def sized(statements, size):
    """The pair agrees only if the statements compute this size."""
    body = "".join(f"    {line}\n" for line in statements.splitlines())
    site = 'pyro.sample("{}", dist.Normal(0.0, 1.0))\n'
    extra = f"    if size != {size}: {site.format('extra')}"
    return f"def model():\n{body}    {site.format('z')}{extra}def guide():\n    {site.format('z')}"


RUN_TWICE = """\
def grow(step):
    x = 0
    for i in range(100): x = x + step if step else x
    return x
"""
NESTED = """\
def count(rounds):
    x = 0
    for i in range(rounds):
        for j in range(100): x = x + 1
    return x
"""


@pytest.mark.parametrize(
    ("statements", "size"),
    [
        ("rows = [1]\nfor i in range(100): rows.append(i)\nsize = len(rows)", 101),
        ("rows = []\nfor i in range(100):\n    for j in range(100): rows.append(j)\nsize = len(rows)", 10_000),
        (NESTED + "size = count(1) + count(100)", 10_100),
        (RUN_TWICE + "size = grow(2) + grow(0) + grow(1)", 300),
    ],
)
def test_a_loop_that_settled_at_once_gives_the_exact_result(statements, size):
    assert verdict(sized(statements, size)) == "verified"
    assert verdict(sized(statements, size + 1)) == "mismatch"


@pytest.mark.parametrize(
    ("statements", "wrong"),
    [
        ("rows = []\nfor i in range(100):\n    rows.clear()\n    rows.append(i)\nsize = len(rows)", 100),
        ("rows = []\nfor i in range(100):\n    if i == 3: rows[:] = [1, 2]\nsize = len(rows)", 0),
        ("for i in range(100):\n    if i == 3: size = i", 99),
        ("size = 1\nfor i in range(100):\n    if i == 3: last = 7\n    if i == 5: size = last", 1),
    ],
)
def test_a_write_that_is_no_addition_is_not_taken_for_one(statements, wrong):
    assert verdict(sized(statements, wrong)) != "verified"


@pytest.mark.parametrize(("links", "ending"), [(3, "1"), (3, "0"), (12, "1")])
def test_a_loop_that_does_not_settle_is_given_up(links, ending):
    """Each turn shows one more link of the chain to change."""
    names = [f"a{at}" for at in range(links)]
    source = f"""{COUNT}{" = ".join(names)} = 0
for i in range(n):
    {", ".join(names)} = {", ".join([*names[1:], ending])}
def model(): a0 and pyro.sample("z", dist.Normal(0.0, 1.0))
SVI(model, lambda: None, Adam({{}}), Trace_ELBO()).step()
"""
    assert (checked(source).report.verdict == "verified") == (ending == "0")


@pytest.mark.parametrize(("family", "expected"), [("Normal", "verified"), ("Poisson", "mismatch")])
def test_a_loop_settles_though_each_turn_sets_a_computed_attribute_of_a_new_object(family, expected):
    source = f"""
    class Box: pass
    def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
    def guide(): pyro.sample("z", dist.{family}(1.0{", 1.0" * (family == "Normal")}))
    for step in range(int(input())):
        setattr(Box(), f"loss_{{step}}", SVI(model, guide, Adam({{}}), Trace_ELBO()).step())
    """
    assert verdict(source) == expected
