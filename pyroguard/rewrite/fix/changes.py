"""A change is a repair as edits of the user's text. A new check then decides whether it helps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import libcst as cst

from pyroguard.findings import HOLE, Label, Repair
from pyroguard.rewrite.draft import Edit, Refusal
from pyroguard.rewrite.fix.document import Document
from pyroguard.rewrite.tree import argument, descendants


@dataclass(frozen=True, slots=True)
class Change:
    edits: tuple[tuple[Document, Edit], ...]
    summary: Label
    safe: bool

    @classmethod
    def within(cls, document: Document, edits: Iterable[Edit], summary: Label, safe: bool) -> Change:
        return cls(tuple((document, edit) for edit in edits), summary, safe)


def replace_expression(repair: Repair, document: Document) -> Change:
    edits = replaced(document.expression_at(repair.span), repair.value, document)
    return Change.within(document, edits, Label(repair.span, repair.subject), repair.safe)


def set_keyword(repair: Repair, document: Document) -> Change:
    edit = with_keyword(document.call_at(repair.span), repair.value, document)
    return Change.within(document, [edit], Label(repair.span, repair.subject), repair.safe)


def respell(repair: Repair, document: Document) -> Change:
    nodes = descendants(document.expression_at(repair.span))
    found = [node for node in nodes if isinstance(node, cst.SimpleString) and node.raw_value == repair.subject]
    if len(found) != 1 or not repair.value.isprintable() or set(repair.value) & set("\\'\""):
        raise Refusal("no one string can take the new spelling")
    (node,) = found
    edits = replaced(node, f"{node.prefix}{node.quote}{repair.value}{node.quote}", document)
    summary = Label(document.tree.source.span(node), f"renamed `{repair.subject}` to `{repair.value}`")
    return Change.within(document, edits, summary, repair.safe)


def add_event_dimensions(repair: Repair, document: Document) -> Change:
    count = int(repair.value)
    edits: Iterable[Edit]
    match node := document.expression_at(repair.span):
        case cst.Call(cst.Attribute(attr=cst.Name("to_event")), [cst.Arg(cst.Integer() as old)]):
            edits = replaced(old, str(count + old.evaluated_value), document)
        case _:
            edits = replaced(node, f"{HOLE}.to_event({count})", document)
    summary = Label(repair.span, f"added `.to_event({count})` to `{repair.subject}`")
    return Change.within(document, edits, summary, repair.safe)


def replaced(node: cst.BaseExpression, code: str, document: Document) -> tuple[Edit, ...]:
    """Put `code` in the node's place. A `HOLE` in it stands for the node."""
    span = document.tree.source.span(node)
    before, hole, after = code.partition(HOLE)
    if not hole:
        return (document.replacing(span, code),)
    is_argument = before.endswith("(") and after.startswith((")", ","))
    if not is_argument and not isinstance(node, cst.Call | cst.Name | cst.Attribute | cst.Subscript):
        before, after = f"{before}(", f"){after}"
    return tuple(place(span, text) for place, text in ((document.before, before), (document.after, after)) if text)


def with_keyword(call: cst.Call, code: str, document: Document) -> Edit:
    """Set a keyword argument, written as `name=value`, or add it after the last argument."""
    source = document.tree.source
    name, _, value = code.partition("=")
    whole = source.span(call)
    if (old := argument(call, None, name)) is not None:
        return document.replacing(source.span(old), value)
    if any(given.star == "**" for given in call.args):
        raise Refusal("it may be given that argument already")
    if not call.args:
        return document.before(replace(whole, line=whole.end_line, column=whole.end_column - 1), code)
    last = call.args[-1]
    span = source.span(last.value.rpar[-1] if last.value.rpar else last.value)
    start = source.span(last.keyword or (last.value.lpar[0] if last.value.lpar else last.value))
    if isinstance(last.comma, cst.Comma) and span.end_line < whole.end_line and _ends_on_own_line(call):
        return document.line_above(whole.end_line, f"{code},", like=start)
    return document.after(span, f", {code}")


def _ends_on_own_line(call: cst.Call) -> bool:
    """Tell whether the last argument starts a line, as it does when a formatter has wrapped the call."""
    comma = call.args[-2].comma if len(call.args) > 1 else None
    gap = comma.whitespace_after if isinstance(comma, cst.Comma) else call.whitespace_before_args
    return isinstance(gap, cst.ParenthesizedWhitespace)
