"""Make a failing pair or script smaller while it keeps failing."""

from dataclasses import replace

from ci.campaign.tables import FORMS, plain_spellings
from ci.campaign.tree import nodes, replaced


def _simpler(node, is_statement, forms):
    if is_statement:
        yield ()
        yield from (held for held in node.fields.values() if isinstance(held, tuple) and held)
    else:
        yield from (node.fields[name] for name in ("p", "q") if name in node.fields)
        if "y" in node.fields:
            yield node.fields["x"]
    model, guide = plain_spellings(forms[node.form])
    if (node.model, node.guide) != (model, guide):
        yield replace(node, model=model, guide=guide)


def _candidates(program, forms):
    blocks = [program.body, *(held for node in nodes(program.body) for held in node.fields.values())]
    statements = {node.number for block in blocks if isinstance(block, tuple) for node in block}
    for node in nodes(program.body):
        for simpler in _simpler(node, node.number in statements, forms):
            yield replace(program, body=replaced(program.body, node, simpler))


def shrink(program, fails, forms=FORMS):
    while smaller := next(filter(fails, _candidates(program, forms)), None):
        program = smaller
    return program
