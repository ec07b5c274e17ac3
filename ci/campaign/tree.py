"""One tree holds both sides of a pair, so that shrinking it changes the two together."""

from dataclasses import dataclass
from string import Template

IMPORTS = {
    "autoname.": "from pyro.contrib import autoname",
    "constraints.": "from pyro.distributions import constraints",
    "poutine.": "from pyro import poutine",
    **{f"{name}.": f"import {name}" for name in ("contextlib", "copy", "functools", "itertools", "operator", "types")},
}
ENGINES = {
    "svi": """\
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO())
    for step in range(1000):
        svi.step(data)
""",
    "importance": "    pyro.infer.Importance(model, guide, num_samples=1000).run(data)\n",
}


@dataclass(frozen=True)
class Node:
    """A field is source text, a node, or a block, which is a tuple of nodes."""

    form: str
    number: int
    fields: dict
    model: str  # each side's spelling
    guide: str


@dataclass(frozen=True)
class Pair:
    body: tuple
    inference: str
    planted: bool

    @property
    def source(self):
        top = {}
        sides = "".join(_function(side, self.body, top) for side in ("model", "guide"))
        text = "".join(f"{definition}\n\n\n" for definition in top) + sides
        imports = "".join(f"{line}\n" for use, line in IMPORTS.items() if use in text)
        return (
            f"import torch, pyro, pyro.distributions as dist\n{imports}\n{text}"
            f'data = torch.tensor([0.5, -1.0, 2.0, 0.0])\nif __name__ == "__main__":\n{ENGINES[self.inference]}'
        )


def nodes(part):
    if isinstance(part, tuple):
        for node in part:
            yield from nodes(node)
    elif isinstance(part, Node):
        yield part
        yield from nodes(tuple(part.fields.values()))


def replaced(part, old, new):
    """Return the part with `new` in place of the node `old`. A block may replace a statement."""
    if part is old:
        return new
    if isinstance(part, tuple):
        members = (replaced(node, old, new) for node in part)
        return tuple(node for member in members for node in (member if isinstance(member, tuple) else (member,)))
    if isinstance(part, Node):
        fields = {name: replaced(held, old, new) for name, held in part.fields.items()}
        return Node(part.form, part.number, fields, part.model, part.guide)
    return part


def _function(side, body, top):
    lines = ["a, n = 0.0, 0", *spell(body, side, top).splitlines()]
    if any("is_model" in line for line in lines):
        lines.insert(0, f"is_model = {side == 'model'}")
    return f"def {side}(data):\n" + "".join(f"    {line}\n" for line in lines) + "\n\n"


def spell(part, side, top):
    """Return one side's text. Code that belongs at the top of the module becomes a key of `top`."""
    if isinstance(part, tuple):
        return "\n".join(spell(node, side, top) for node in part) or "pass"
    if not isinstance(part, Node):
        return str(part)
    fields = {"u": part.number, **{name: spell(held, side, top) for name, held in part.fields.items()}}
    lines, outer = [], []
    for line in getattr(part, side).splitlines():
        margin = line[: len(line) - len(line.lstrip())]
        text = Template(line).substitute(fields).replace("\n", "\n" + margin)
        (outer if line.startswith("^") else lines).append(text.removeprefix("^"))
    if outer:
        top["\n".join(outer)] = None
    return "\n".join(lines)
