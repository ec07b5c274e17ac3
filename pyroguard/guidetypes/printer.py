"""Print guide types in the paper's notation, with the user's names beside it.

A type that fits is one line with its labels underneath. A longer one has a line for each step.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator

from pyroguard.calculus.notation import to_ascii
from pyroguard.guidetypes.equations import Equation, Expression, Fork, Name, equations
from pyroguard.guidetypes.outline import outline
from pyroguard.guidetypes.syntax import Channel, Typing

MAX_LABEL_ROWS = 5
MAX_INDENT = 16  # a long `elif` chain would otherwise run off the page
LABEL_COLUMN = 40  # at most
MIN_LABEL_WIDTH = 20

_Piece = tuple[str, str]  # notation, and its label


def show_typing(typing: Typing, width: int = 80, ascii_only: bool = False) -> list[str]:
    """Return the labelled types of one side.

    A guide has no channel `obs`, unless it wrongly or harmlessly speaks on it.
    """
    spell: Callable[[str], str] = to_ascii if ascii_only else str
    lines: list[str] = []
    channels: tuple[Channel, ...] = ("latent", "obs")
    for channel in channels:
        protocol = outline(typing, channel)
        if protocol.body or channel == "latent" or typing.party == "model":
            for equation in equations(protocol):
                lines += _lay_out(equation, channel, width, spell)
    return lines


def _lay_out(equation: Equation, channel: Channel, width: int, spell: Callable[[str], str]) -> list[str]:
    name = equation.name
    head = (spell(f"{name.text:>6} = "), name.label) if name else (f"{channel:>6} : ", "")
    pieces = [(spell(text), label) for text, label in _inline(equation.value)]
    lines = _labelled_below([head, *pieces], width, spell("│"))
    if lines is None:
        rows = [(spell(text), label) for text, label in _stacked(equation.value, 0)]
        margin = " " * len(head[0])
        first = [head] if head[1] else [(head[0] + rows[0][0], rows.pop(0)[1])]
        lines = _labelled_beside([*first, *((margin + text, label) for text, label in rows)], width)
    return lines


def _inline(expression: Expression, nested: bool = False) -> Iterator[_Piece]:
    """Write the expression as the paper does: `∧` nests to the right, and an operand of another connective is in
    parentheses.
    """
    prefixes, last = expression.prefixes, expression.last
    enclosed = nested and (not prefixes[0].operator if prefixes else isinstance(last, Fork))
    yield "(" * enclosed, ""
    for prefix in prefixes:
        yield prefix.text + ("[" if prefix.operator else " ∧ "), prefix.label
    if isinstance(last, Name):
        yield last.text, last.label
    else:
        operand = bool(prefixes) and not prefixes[-1].operator
        yield "(" * operand, ""
        yield from _inline(last.left, nested=True)
        yield " ", ""
        yield f"{last.connective} ", last.label
        yield from _inline(last.right, nested=True)
        yield ")" * operand, ""
    yield "]" * sum(prefix.operator for prefix in prefixes) + ")" * enclosed, ""


def _labelled_below(pieces: list[_Piece], width: int, leader: str) -> list[str] | None:
    """Return one line of notation, then the labels, stepping down to the left where they would collide."""
    line, labels = "", []
    for text, label in pieces:
        if label:
            labels.append((len(line) + len(text) - len(text.lstrip()), label))
        line += text
    if len(line) > width or any(column + len(label) > width for column, label in labels):
        return None
    placed: list[tuple[int, int, str]] = []
    for column, label in reversed(labels):
        in_the_way = [row for row, start, _ in placed if start < column + len(label) + 2]
        placed.append((max(in_the_way, default=-1) + 1, column, label))
    rows = [""] * (max((row for row, _, _ in placed), default=-1) + 1)
    if len(rows) > MAX_LABEL_ROWS:
        return None
    for row, column, label in reversed(placed):
        for above in range(row + 1):
            rows[above] = rows[above].ljust(column) + (label if above == row else leader)
    return [line, *rows]


def _stacked(expression: Expression, indent: int) -> list[_Piece]:
    margin = " " * min(indent, MAX_INDENT)
    rows = [(margin + p.text + ("[" if p.operator else " ∧"), p.label) for p in expression.prefixes]
    last = expression.last
    if isinstance(last, Fork):
        for opening, label, arm in (("(", last.label, last.left), (last.connective, "otherwise", last.right)):
            rows += (margin + opening, label), *_stacked(arm, indent + 2)
        rows.append((margin + ")", ""))
    elif rows and not last.label:
        rows[-1] = (rows[-1][0] + " " * (not expression.prefixes[-1].operator) + last.text, rows[-1][1])
    else:
        rows.append((margin + last.text, last.label))
    closing = "]" * sum(prefix.operator for prefix in expression.prefixes)
    first, *more = textwrap.wrap(closing, MIN_LABEL_WIDTH) or [""]
    rows[-1] = (rows[-1][0] + first, rows[-1][1])
    return rows + [(margin + brackets, "") for brackets in more]


def _labelled_beside(rows: list[_Piece], width: int) -> list[str]:
    column = min(max(len(text) for text, _ in rows) + 3, LABEL_COLUMN)
    lines: list[str] = []
    for text, label in rows:
        wrapped = textwrap.wrap(label, max(width - column, MIN_LABEL_WIDTH), subsequent_indent="  ")
        if wrapped and len(text) + 2 <= column:
            text = text.ljust(column) + wrapped.pop(0)
        lines += text.rstrip(), *(" " * column + more for more in wrapped)
    return lines
