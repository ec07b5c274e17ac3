"""This module evaluates `raise`, `try` and `with`.

An exception that is certainly raised goes to its handler. Any other may happen or not, so the handler runs under an
opaque flag, on state that the `try` block may have written only in part.
"""

from __future__ import annotations

import builtins
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus.algebra import TRUE
from pyroguard.calculus.commands import Opaque, Sample, conditional, sequence
from pyroguard.frontend.effects import stand_ins, unseen
from pyroguard.frontend.flow import control
from pyroguard.frontend.flow.control import EXITS, LEFT
from pyroguard.frontend.flow.unwinding import PathEnds
from pyroguard.frontend.objects import builtin_bases
from pyroguard.frontend.syntax import assignment, hints, variables
from pyroguard.frontend.syntax.scopes import Definition, sketch, statements_in
from pyroguard.values import data, mod_sets, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import merge, values_in
from pyroguard.values.model import (
    MISSING,
    Bound,
    Choice,
    Class,
    Closure,
    Container,
    Data,
    External,
    Instance,
    Native,
    Seq,
    Value,
    new_address,
)

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_NOT_FROM_CODE = {"builtins.KeyboardInterrupt", "builtins.SystemExit"}
_ATTRIBUTE_ERROR = External("builtins.AttributeError")
_BLOCKS = (cst.IndentedBlock, cst.SimpleStatementLine, cst.SimpleStatementSuite)


def execute_raise(ev: Machine, node: cst.Raise) -> None:
    raised = node.exc.func if isinstance(node.exc, cst.Call) else node.exc
    exception = ev.unknown("it is raised again") if raised is None else ev.evaluate(raised)
    if isinstance(node.exc, cst.Call) and ev.context.catchers:
        if isinstance(exception, Closure) or isinstance(ev.member(exception, "__init__"), Closure):
            exception = ev.evaluate(node.exc)
        else:
            for argument in node.exc.args:
                ev.evaluate(argument.value)
    elif ev.context.catchers and isinstance(ev.member(exception, "__init__"), Closure):
        exception = ev.call(exception, Arguments())
    if ev.context.catchers and node.cause is not None and isinstance(node.cause.item, cst.Call):
        ev.evaluate(node.cause.item)
    end = PathEnds(exception.cls if isinstance(exception, Instance) else exception, ev.place_of(node))
    if ev.context.catchers:
        ev.state(_Raised)[end] = exception if isinstance(exception, Instance) else None
    raise end


class _Raised(dict[PathEnds, Instance | None]):
    """This state maps each `raise` inside a `try` to its exception object, if that is of a user's class."""


def _builtin(value: Value) -> type | None:
    found = getattr(builtins, getattr(value, "name", "").removeprefix("builtins."), None)
    return found if isinstance(found, type) and not (isinstance(value, Class) and value.place) else None


def catches(handler: Value | None, exception: Value) -> bool | None:
    """Tell whether the handler's type catches the exception. Returns None if that can't be decided."""
    if handler is None or _builtin(handler) in (Exception, BaseException):
        return True
    if isinstance(handler, Seq):
        answers = [catches(one, exception) for one in sequences.concrete(handler.parts) or ()]
        return True if True in answers else None if None in answers else False
    lineage = (exception, *exception.ancestors) if isinstance(exception, Class) else (exception,)
    caught = _builtin(handler)
    if handler in lineage or (caught and any((own := _builtin(c)) and issubclass(own, caught) for c in lineage)):
        return True
    return False if all(isinstance(c, Class) or _builtin(c) for c in lineage) else None


def may_catch(ev: Machine, end: PathEnds) -> bool:
    return end.exception is not None and any(
        catches(handler, end.exception) is not False for handler in ev.context.catchers
    )


def expects_absence(ev: Machine) -> bool:
    """Tell whether an enclosing handler names `AttributeError`."""
    listed = (one for handler in ev.context.catchers if handler is not None for one in values_in(handler))
    return any(_builtin(one) is AttributeError for one in listed)


def unless_absent(ev: Machine, read: Callable[[], Value]) -> Value:
    """Return the result of an attribute hook, or MISSING on the paths where it raises `AttributeError`."""
    raises = len(ev.state(_Raised))
    try:
        with ev.within(catchers=(*ev.context.catchers, _ATTRIBUTE_ERROR)):
            value = read()
    except PathEnds as end:
        if not _is_caught(_ATTRIBUTE_ERROR, end):
            raise
        return MISSING
    if len(ev.state(_Raised)) == raises:
        return value
    return merge(ev.leaf("hasattr(...)", "bool", reason="`__getattr__` may raise"), value, MISSING)


def _reraises(handler: cst.ExceptHandler) -> bool:
    if any(isinstance(inner, (cst.Return, cst.Break, cst.Continue)) for inner in statements_in(handler.body)):
        return False
    last = handler.body.body[-1]
    return isinstance(last.body[-1] if isinstance(last, cst.SimpleStatementLine) else last, cst.Raise)


def execute_try(ev: Machine, node: cst.Try) -> None:
    final = node.finalbody
    try:
        _handled(ev, node)
    except PathEnds as end:
        if final is not None and may_catch(ev, end):
            ev.execute(final.body)
        raise
    if final is not None:
        _run_finally(ev, lambda: ev.execute(final.body))


def _run_finally(ev: Machine, action: Callable[[], object]) -> None:
    """Run `action` even on paths that have taken an exit, as `finally` does, and then restore those exits."""
    address = ev.frame.address
    exits = {name: ev.heap.get(address, name) for name in EXITS}
    control.clear_exits(ev)
    action()
    overridden = control.taken(ev, LEFT)
    for name, value in exits.items():
        if value is not MISSING:
            ev.heap.set(address, name, merge(overridden, ev.heap.get(address, name), value))


def _handled(ev: Machine, node: cst.Try) -> None:
    live = [handler for handler in node.handlers if ev.context.catchers or not _reraises(handler)]
    handlers = [(handler, None if handler.type is None else ev.evaluate(handler.type)) for handler in live]
    handlers = [(handler, caught) for handler, caught in handlers if getattr(caught, "name", "") not in _NOT_FROM_CODE]
    imports_only = all(isinstance(s, (cst.Import, cst.ImportFrom, *_BLOCKS)) for s in statements_in(node.body))
    start, is_safe = len(ev.commands), bool(handlers) and _cannot_fail(ev, node.body)
    raises = len(ev.state(_Raised))
    end, changed = _attempt(ev, node.body, [caught for _, caught in handlers])
    is_sole = len(ev.state(_Raised)) == raises + 1  # Otherwise several exception objects may reach the handler.

    def as_evaluated() -> Value:
        if end is not None:
            for handler, caught in handlers:
                if end.exception is not None and catches(caught, end.exception) is not False:
                    return _run_handler(ev, handler, ev.state(_Raised).get(end) if is_sole else None)
            raise end
        if (orelse := node.orelse) is not None:
            control.unless_left(ev, control.taken(ev, LEFT), lambda: ev.execute(orelse.body), ev.place)
        return data.NONE

    body = sequence(ev.commands[start:])
    draws = any(control.drawing_commands(body))
    # An earlier exception would reach the same handler, in the same state.
    is_certain = (
        end is not None and len(handlers) == 1 and not changed and not draws and _is_caught(handlers[0][1], end)
    )
    if not handlers or imports_only or is_safe or is_certain or (end is not None and end.exception is None):
        as_evaluated()
        return
    ev.place = ev.place_of(handlers[0][0].type or node.body)
    reason = "an exception may be caught here"
    failed = ev.leaf("an exception", "bool", reason=reason)
    # A site that needs no partner may be skipped without harm.
    if any(not isinstance(one, Sample) or one.role in ("latent", "plate") for one in control.drawing_commands(body)):
        cut_short = Opaque("an exception may be caught here, which skips some of the sites in the `try`", ev.place)
        ev.commands[start:] = [conditional(failed, cut_short, body, ev.place)]

    def fail(at: int) -> Value:
        if at == 0:
            mod_sets.one_of(ev, changed, reason)
            control.clear_exits(ev)
        if at == len(handlers) - 1:
            return _run_handler(ev, handlers[at][0])
        which = ev.leaf("an exception", "bool", reason=reason)
        return ev.branch(which, lambda: _run_handler(ev, handlers[at][0]), lambda: fail(at + 1))

    ev.branch(failed, lambda: fail(0), as_evaluated)


def _cannot_fail(ev: Machine, body: cst.BaseSuite) -> bool:
    """Tell whether the block is a single read of a key or an attribute that is certainly present."""

    def held(node: cst.BaseExpression | None) -> Value:
        found: Value = MISSING
        if isinstance(node, (cst.Name, cst.SimpleString, cst.Integer)):
            found = ev.evaluate(node)
        elif isinstance(node, cst.Attribute) and isinstance(owner := held(node.value), Instance):
            is_plain = all(ev.member(owner.cls, name) is MISSING for name in ("__getattribute__", node.attr.value))
            found = ev.heap.get(owner.address, ev.frame.mangle(node.attr.value)) if is_plain else MISSING
        elif isinstance(node, cst.Subscript) and len(node.slice) == 1 and isinstance(node.slice[0].slice, cst.Index):
            table, key = builtin_bases.content_of(owner := held(node.value)), held(node.slice[0].slice.value)
            is_own = isinstance(owner, Instance) and isinstance(ev.member(owner.cls, "__getitem__"), Closure)
            if isinstance(table, Container) and table.kind == "dict" and data.is_literal(key) and not is_own:
                found = sequences.lookup(ev, ev.heap.content(table), key)
        return found if sequences.presence(found) is TRUE else MISSING

    match [statement for statement in statements_in(body) if not isinstance(statement, _BLOCKS)]:
        case [cst.Return(value) | cst.Assign([cst.AssignTarget(cst.Name())], value)]:
            return not isinstance(value, cst.Name) and held(value) is not MISSING
    return False


def _is_caught(handler: Value | None, end: PathEnds) -> bool:
    return end.exception is not None and catches(handler, end.exception) is True


def _attempt(ev: Machine, body: cst.CSTNode, caught: list[Value | None]) -> tuple[PathEnds | None, mod_sets.ModSet]:
    """Run a `try` body. Returns how it ends, and its mod set, which includes the paths that raise."""
    born, outer = new_address(), ev.heap.writes
    log = ev.heap.writes = [] if outer is None and caught else outer
    logged, end = len(log or ()), None
    try:
        with ev.within(catchers=(*ev.context.catchers, *caught)):
            ev.execute(body)
    except PathEnds as ending:
        end = ending.with_traceback(None)
    finally:
        ev.heap.writes = outer
    return end, mod_sets.from_writes(log[logged:], born) if log and caught else {}


def _run_handler(ev: Machine, handler: cst.ExceptHandler, raised: Value | None = None) -> Value:
    if handler.name is not None:
        variables.store(ev, sketch(handler.name.name), raised or ev.unknown("it is an exception"))
    return ev.run(handler.body)


def execute_with(ev: Machine, node: cst.With, at: int = 0) -> None:
    if at == len(node.items):
        ev.execute(node.body)
        return
    item, frame = node.items[at], ev.frame
    manager = ev.evaluate(item.item)
    suppresses = isinstance(manager, Native) and "contextlib.suppress" in manager.type_names()
    if suppresses and at == len(node.items) - 1 and isinstance(item.item, cst.Call) and item.item.args:
        nothing = cst.SimpleStatementSuite([cst.Pass()])
        caught = [one.value for one in item.item.args if one.keyword is None]
        execute_try(ev, cst.Try(node.body, [cst.ExceptHandler(nothing, kind) for kind in caught]))
        return

    def body(value: Value) -> None:
        with ev.within(frame=frame, no_sites_annotation=annotation):
            if item.asname is not None:
                assignment.assign(ev, item.asname.name, value)
            execute_with(ev, node, at + 1)

    annotation, ev.place = ev.context.no_sites_annotation, ev.place_of(item.item)
    with ev.within(no_sites_annotation=annotation or hints.no_sites_comment(ev, item.item)):
        enter(ev, manager, body)


def _enter_object(ev: Machine, on_entry: Value, on_exit: Value, body: Callable[[Value], None]) -> None:
    entered = ev.call(on_entry, Arguments())
    error = ev.unknown("it is an exception")
    swallows = _may_swallow(on_exit)
    mark, born, start, place = ev.heap.mark(), new_address(), len(ev.commands), ev.place
    try:
        body(entered)
    except PathEnds as end:
        if not (swallows and end.exception is not None):
            if may_catch(ev, end):
                ev.call(on_exit, arguments(error, error, error))
            raise
    if swallows:
        reason = "this context manager may swallow an exception"
        control.doubt(ev, start, reason, place, always=True)
        mod_sets.havoc(ev, mod_sets.from_writes(ev.heap.changes(mark).items(), born), reason)
    _run_finally(ev, lambda: ev.call(on_exit, arguments(data.NONE, data.NONE, data.NONE)))


def _may_swallow(on_exit: Value) -> bool:
    function = on_exit.function if isinstance(on_exit, Bound) else on_exit
    if not (isinstance(function, Closure) and isinstance(function.definition, Definition)):
        return False
    results = (s.value for s in statements_in(function.definition.node.body) if isinstance(s, cst.Return))
    return any(r is not None and not _is_passed_on(r) and sketch(r) not in ("False", "None") for r in results)


def _is_passed_on(result: cst.BaseExpression) -> bool:
    """Tell whether the result is that of another `__exit__`, which this manager wraps or extends."""
    return isinstance(result, cst.Call) and sketch(result.func).endswith("__exit__")


def enter(ev: Machine, manager: Value, body: Callable[[Value], None]) -> None:
    if isinstance(manager, Choice):
        ev.each(manager, lambda one: enter(ev, one, body))
        return
    if isinstance(manager, Native):
        with ev.within(handlers=ev.context.handlers + 1):
            if manager.enter(ev, body):
                return
    on_entry, on_exit = ev.special(manager, "__enter__"), ev.special(manager, "__exit__")
    if MISSING not in (on_entry, on_exit):
        _enter_object(ev, on_entry, on_exit, body)
    elif data.is_none(manager) and ev.in_fork:
        ev.fail("TypeError")
    elif ev.may_sample(manager) or stand_ins.may_be_entered(ev, manager):
        reason, place, is_annotated = (
            "this context manager isn't visible, so it may be a handler",
            ev.place,
            ev.context.no_sites_annotation,
        )
        if isinstance(manager, Data) and place is not None and ev.skipped_behind(manager) is None:
            ev.skipping.unseen_calls[place].add(manager.term)
        entered, start = ev.opaque(reason, unseen.ADVICE), len(ev.commands)
        with nullcontext() if is_annotated or ev.in_pair() else ev.library.nesting(ev).unseen(reason):
            body(entered)
        if not is_annotated and any(control.drawing_commands(inside := sequence(ev.commands[start:]))):
            # It may rename, hide or expand the sites inside, so they can't witness a mismatch.
            changed = ev.leaf("a handler", "bool", reason=reason)
            ev.commands[start:] = [conditional(changed, Opaque(reason, place, unseen.ADVICE), inside, place)]
    else:
        body(ev.unknown("it comes from a context manager that isn't modelled"))
