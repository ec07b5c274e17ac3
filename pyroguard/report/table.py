"""A table of plain text that fits a width."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

from pyroguard.report.common import printable

GAP = "  "
MIN_COLUMN = 8


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], width: int) -> list[str]:
    """Lay out a table. The widest columns are narrowed and wrapped until it fits, and nothing is cut off."""
    cells = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    while sum(widths) + len(GAP) * (len(widths) - 1) > width and max(widths) > MIN_COLUMN:
        widths[widths.index(max(widths))] -= 1
    cells.insert(1, ["-" * size for size in widths])
    lines = []
    for row in cells:
        wrapped = (textwrap.wrap(cell, size or 1) for cell, size in zip(row, widths, strict=True))
        for parts in zip_longest(*wrapped, fillvalue=""):
            lines.append(GAP.join(map(str.ljust, parts, widths)).rstrip())
    return lines
