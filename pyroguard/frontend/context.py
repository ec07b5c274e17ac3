"""A context records where the evaluator is. It is immutable, and `Machine.within` swaps it during a `with`."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import libcst as cst

    from pyroguard.calculus.commands import Command
    from pyroguard.calculus.terms import Term
    from pyroguard.findings import Place
    from pyroguard.frontend.budget import Limits
    from pyroguard.frontend.flow.cycles import Activation
    from pyroguard.frontend.flow.path_condition import PathCondition
    from pyroguard.frontend.syntax.scopes import Frame
    from pyroguard.values.arguments import Arguments
    from pyroguard.values.model import Class, Closure, Instance, Value


class Context(NamedTuple):
    frame: Frame
    limits: Limits
    commands: list[Command]  # where emitted commands go
    path_condition: PathCondition
    activations: dict[tuple[Closure, Instance | None], Activation]
    entered: set[tuple[cst.CSTNode, Class | None]]  # the functions that have run, with their receivers' classes
    indices: tuple[Term, ...] = ()
    placeholders: tuple[Term, ...] = ()  # variables that the enclosing loops have yet to solve
    catchers: tuple[Value | None, ...] = ()  # the `except` types of the enclosing `try` statements
    forks: int = 0  # how many branches are open
    handlers: int = 0  # how many of the library's wrappers and context managers are open
    probes: int = 0  # how many speculative calls are open
    callee_node: cst.CSTNode | None = None
    stub_arguments: Arguments | None = None  # of the innermost call of a stub
    decorated: Value | None = None  # the definition whose decorators are being applied
    skipped: Place | None = None  # the function whose effect summary is being applied
    is_needed: bool = False  # whether a function that a pair needs is running, or a search that is run again
    assigns_attributes: bool = True  # whether the unseen code whose writes are being havocked may do so
    # The `no-sites` annotations that are in force, as a verdict cites them.
    no_sites_annotation: str | None = None
    statement_no_sites: str | None = None
