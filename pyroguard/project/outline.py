"""A file's imports and ignore comments, which are kept between runs to plan a check without parsing."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pyroguard.findings import Span
from pyroguard.project.lexing import directives_in, logical_line_end, word_set
from pyroguard.project.text import CodeCell

if TYPE_CHECKING:
    from pyroguard.project.index import Index

PYRO_PACKAGES = ("pyro", "pyroapi", "pyroguard")
_ENGINE_NAMES = word_set("""
    CSIS EnergyDistance Importance MCMC MetropolisHastings ReweightedWakeSleep SMCFilter SVGD SVI Trace_MMD
    WeighedPredictive differentiable_loss evaluate_loss loss_and_grads psis_diagnostic vectorized_importance_weights
    Forecaster fit_svi laplace_eig vi_eig LowLevelPyroTrainingPlan PyroSviTrainMixin PyroTrainingPlan
""")


class Ignore(NamedTuple):
    """A `# pyroguard: ignore[...]` comment, and the lines of the statement that it covers."""

    rules: tuple[str, ...]
    span: Span
    first_line: int
    last_line: int


class FileOutline(NamedTuple):
    uses_pyro: bool = False
    imports: tuple[tuple[str, int], ...] = ()  # every module that an import may mean, with its count of dots
    runs: tuple[str, ...] = ()  # files that it runs, as it spells them
    changes_path: bool = False
    ignores: tuple[Ignore, ...] = ()


def is_engine_name(word: str) -> bool:
    return word in _ENGINE_NAMES or word.endswith("ELBO")


def uses_pyro(index: Index) -> bool:
    """Tell whether the file imports Pyro itself, or uses it beside code that isn't read and may import it."""
    if any(module.partition(".")[0] in PYRO_PACKAGES and not level for module, level in index.imports):
        return True
    return index.runs_unread_code and any(word in PYRO_PACKAGES or is_engine_name(word) for word in index.words)


def outline(name: str, cells: Sequence[CodeCell], index: Index) -> FileOutline:
    everywhere = (*cells, *(program.cell for program in index.programs if program.cell.anchor is None))
    ignores = tuple(ignore for cell in everywhere for ignore in _ignores(name, cell))
    return FileOutline(uses_pyro(index), tuple(index.imports), tuple(index.runs), index.changes_path, ignores)


def _ignores(name: str, cell: CodeCell) -> Iterator[Ignore]:
    statements = statement_lines(cell.code)
    first = last = 0
    for directive in directives_in(cell.code):
        if directive.word != "ignore":
            continue
        while last < directive.line:  # so a comment on its own line covers the statement below
            first, last = next(statements, (directive.line, directive.line))
        listed = re.match(r"\[([^]]*)\]", directive.rest)
        rules = tuple(re.findall(r"[^\s,]+", listed[1])) if listed else ()
        end = len(cell.text.split("\n")[directive.line - 1].rstrip()) + 1
        column = directive.column + cell.shifts.get(directive.line, 0)
        yield Ignore(rules, Span(name, directive.line, column, directive.line, end, cell.number), first, last)


def statement_lines(code: str) -> Iterator[tuple[int, int]]:
    """Yield the first and last line of each simple statement or header. Decorators go with what they decorate."""
    start, line, first = 0, 1, None
    while start < len(code):
        end = logical_line_end(code, start)
        text = code[start:end].lstrip()
        after = line + code.count("\n", start, end)
        if text and not text.startswith("#"):
            first = first or line
            if not text.startswith("@"):
                yield first, after - 1
                first = None
        start, line = end, after
