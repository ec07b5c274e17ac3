"""An annotation settles what it is advised for, and the verdict says that it rests on it."""

import re
import textwrap

import pytest

from tests.support import PRELUDE, check

Z = 'pyro.sample("z", dist.Normal(0.0, 1.0))'
MARK = "  # pyroguard: no-sites"

PLACES = {
    "call": f"def model(net):\n    net(1)@\n    {Z}\ndef guide(net): {Z}",
    "parameter": f"def model(\n    net,@\n):\n    net.run(1)\n    {Z}\ndef guide(net): {Z}",
    "import": f"import mystery@\ndef model():\n    mystery.a.b()\n    {Z}\ndef guide(): {Z}",
    "name from an import": f"from mystery import f@\ndef model():\n    f().g()\n    {Z}\ndef guide(): {Z}",
    "with": f"def model(scope):\n    with scope:@\n        {Z}\ndef guide(scope): {Z}",
    "exit stack": f"""
        import contextlib
        def model(scope):
            with contextlib.ExitStack() as stack:
                stack.enter_context(scope)@
                {Z}
        def guide(scope): {Z}
    """,
    "attribute": f"""
        class M:
            def __init__(self, net):
                self.net = net@
            def model(self):
                self.net.head(self.net(1))
                {Z}
            def guide(self): {Z}
    """,
    "class": f"""
        import mystery
        class Net(mystery.Base):@
            def forward(self): return self.inherited()
        net = Net()
        def model():
            net.forward()
            net.other()
            {Z}
        def guide(): {Z}
    """,
}


@pytest.mark.parametrize("place", PLACES)
def test_no_sites(place):
    (plain,), (marked,) = (check(PLACES[place].replace("@", mark)).pairs for mark in ("", MARK))
    assert (plain.verdict, marked.verdict) == ("unknown", "verified")
    assert any("no-sites" in assumption for assumption in marked.assumes)


def test_no_sites_does_not_hide_a_visible_site():
    source = f"def helper(): {Z}\ndef model():\n    helper(){MARK}\ndef guide(): pass"
    assert check(source).pairs[0].verdict == "mismatch"


def follow_advice(source, note):
    lines = (PRELUDE + source).split("\n")
    if "no-sites" in note.help:
        lines[note.span.line - 1] += MARK
        return "\n".join(lines)
    name, hint = re.search(r"`(\w+): (Annotated\[.*?\])`", note.help).groups()
    return "from typing import Annotated\nfrom torch import Tensor\n" + source.replace(f"({name})", f"({name}: {hint})")


STOPPED = {
    **{place: source.replace("@", "") for place, source in PLACES.items()},
    "range": "def model(point): pyro.sample('z', dist.Gamma(1.0, 1.0))\n"
    "def guide(point): pyro.sample('z', dist.Delta(point))".replace("Delta(point)", "Delta(point * 2)"),
}


@pytest.mark.parametrize("case", STOPPED)
def test_the_advice_gets_a_verdict(case):
    source = textwrap.dedent(STOPPED[case])
    for _ in range(4):
        (pair,) = check(source).pairs
        if pair.verdict != "unknown":
            break
        source = follow_advice(source, next(finding for finding in pair.findings if finding.rule == "unverified"))
    assert pair.verdict == "verified"
    assert pair.assumes


RANGES = {
    "attribute": """
        class M:
            def __init__(self, x): self.x: Annotated[Tensor, constraints.positive] = x
            def model(self): pyro.sample("z", dist.Gamma(1.0, 1.0))
            def guide(self): pyro.sample("z", dist.Delta(self.x))
    """,
    "field": """
        class M:
            x: Annotated[Tensor, constraints.positive]
            def model(self): pyro.sample("z", dist.Gamma(1.0, 1.0))
            def guide(self): pyro.sample("z", dist.Delta(self.x))
    """,
    "result": """
        Positive = Annotated[Tensor, constraints.positive]
        def load() -> Positive: return torch.load("x")
        def model(): pyro.sample("z", dist.Gamma(1.0, 1.0))
        def guide(): pyro.sample("z", dist.Delta(load()))
    """,
}


@pytest.mark.parametrize("place", RANGES)
def test_ranges(place):
    source = "from typing import Annotated\nfrom torch import Tensor\n" + textwrap.dedent(RANGES[place])
    (pair,) = check(source).pairs
    assert pair.verdict == "verified"
    assert pair.assumes
    assert check(source.replace("constraints.positive", "'a note'")).pairs[0].verdict == "unknown"
