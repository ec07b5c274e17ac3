"""A method that only stores constant keys in one of its object's dicts leaves the other entries as they are."""

from __future__ import annotations

import libcst as cst

from pyroguard.frontend.effects.accesses import accesses_of
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax.scopes import dotted, parameters, statements_in
from pyroguard.values import data, sequences
from pyroguard.values.merging import merge
from pyroguard.values.model import Container, Data, Seq, Value

_CONSTANTS = {"True": data.TRUE, "False": data.FALSE, "None": data.NONE}


def havoc_stored_keys(ev: Machine, method: cst.CSTNode, attribute: str, held: Value, reason: str) -> bool:
    """Havoc the entries that the method stores in the attribute. Returns False if it may change more than those."""
    if not (isinstance(held, Container) and held.kind == "dict" and isinstance(method, cst.FunctionDef)):
        return False
    table = f"{parameters(method)[0].name.value}.{attribute}"
    stores = {one: name for one in statements_in(method.body) if (name := _stored_key(one, table)) is not None}
    if not stores or attribute in accesses_of(method.visit(_Reads(stores)), ev.library.is_mutator).own_changed:  # type: ignore[arg-type]
        return False
    for statement, text in stores.items():
        assert isinstance(statement, cst.Assign)
        key, entries = data.literal(text), ev.heap.content(held)
        old, has_run = sequences.lookup(ev, entries, key), ev.leaf("has_run", "bool", reason=reason)
        new = _CONSTANTS.get(dotted(statement.value) or "") or ev.unknown(
            reason, no_sites=_is_plain_data(old), name=f"{table}[{text!r}]"
        )
        changed = sequences.store(ev, entries, key, new)
        ev.heap.fill(held, ev.entries(merge(has_run, Seq(changed, "dict"), Seq(entries, "dict"))))
    return True


def _is_plain_data(value: Value) -> bool:
    """An entry that holds a number or a text is taken to stay data. Any other may be given code that draws sites."""
    return isinstance(value, Data) and value.no_sites and value.kind != "none"


def _stored_key(statement: cst.CSTNode, table: str) -> str | None:
    match statement:
        case cst.Assign(targets=[cst.AssignTarget(target=cst.Subscript(value=owner, slice=[element]))]):
            key = getattr(element.slice, "value", None)
            if dotted(owner) == table and isinstance(key, cst.SimpleString):
                return text if isinstance(text := key.evaluated_value, str) else None
    return None


class _Reads(cst.CSTTransformer):
    """Replace some assignments by their right sides."""

    def __init__(self, assignments: dict[cst.CSTNode, str]) -> None:
        self.assignments = assignments

    def leave_Assign(self, original_node: cst.Assign, updated_node: cst.Assign) -> cst.BaseSmallStatement:
        return cst.Expr(updated_node.value) if original_node in self.assignments else updated_node
