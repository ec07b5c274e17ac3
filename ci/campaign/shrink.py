"""Make a failing pair smaller while it keeps failing."""

from dataclasses import replace

from ci.campaign.tables import FORMS
from ci.campaign.tree import nodes, replaced


def _simpler(node, is_statement):
    if is_statement:
        yield ()
        yield from (held for held in node.fields.values() if isinstance(held, tuple) and held)
    else:
        yield from (node.fields[name] for name in ("p", "q") if name in node.fields)
        if "y" in node.fields:
            yield node.fields["x"]
    if node.model != node.guide:
        plain = FORMS[node.form]["="][0]
        yield replace(node, model=plain, guide=plain)


def _candidates(pair):
    blocks = [pair.body, *(held for node in nodes(pair.body) for held in node.fields.values())]
    statements = {node.number for block in blocks if isinstance(block, tuple) for node in block}
    for node in nodes(pair.body):
        for simpler in _simpler(node, node.number in statements):
            yield replace(pair, body=replaced(pair.body, node, simpler))


def shrink(pair, fails):
    while smaller := next(filter(fails, _candidates(pair)), None):
        pair = smaller
    return pair
