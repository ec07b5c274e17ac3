"""What the user states for the checker: `Annotated[...]` ranges and `# pyroguard: no-sites`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus.terms import Const, expect
from pyroguard.frontend.syntax import variables
from pyroguard.frontend.syntax.scopes import Frame, dotted, parameters
from pyroguard.values import sequences
from pyroguard.values.merging import alternatives
from pyroguard.values.model import MISSING, Class, Closure, Data, External, Instance, Seq, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

ANNOTATED = ("typing.Annotated", "typing_extensions.Annotated")


def metadata(ev: Machine, annotation: cst.Annotation | None) -> Value:
    """The metadata of an `Annotated` type, or MISSING. No other annotation is evaluated."""
    node = annotation and annotation.annotation
    if isinstance(node, cst.Subscript):
        wanted = (dotted(node.value) or "").endswith("Annotated")
        found = ev.evaluate(node) if wanted else MISSING
    else:
        found = variables.load(ev, node.value) if isinstance(node, cst.Name) else MISSING
    return found if isinstance(found, Seq) and found.kind == "annotated" else MISSING


def with_metadata(ev: Machine, value: Value, held: Value) -> Value:
    if isinstance(held, Seq):
        for piece in sequences.concrete(held.parts) or ():
            value = ev.split(value, lambda one: ev.library.annotated(ev, one, piece))  # noqa: B023
    return value


def apply(ev: Machine, value: Value, annotation: cst.Annotation | None) -> Value:
    return value if annotation is None else with_metadata(ev, value, metadata(ev, annotation))


def on_attribute(ev: Machine, holder: Value, name: str, value: Value) -> Value:
    if not (ev.has_hints and isinstance(holder, Instance)):
        return value
    trust = ev.member(holder.cls, f"<no-sites>{name}")
    if isinstance(trust, Data):
        vouch(ev, value, expect(Const, trust.term).text)
    return with_metadata(ev, value, ev.member(holder.cls, f"<hint>{name}"))


def no_sites(ev: Machine, node: cst.CSTNode, frame: Frame | None = None) -> str | None:
    """How a verdict names the `no-sites` comment on this node, if there is one."""
    source = (frame or ev.frame).scope.source
    for directive in source.directives(node) if source else ():
        if directive.word == "no-sites":
            return f"the `no-sites` annotation at {source and source.display}:{directive.line}"
    return None


def vouch(ev: Machine, value: Value, trust: str) -> None:
    """Take the user's word that the value draws no sites, wherever it goes."""
    for _, alternative in alternatives(value):
        if isinstance(alternative, Data):
            ev.vouched[alternative.term] = trust
        elif isinstance(alternative, External):
            ev.vouched_names[alternative.name] = trust
        elif isinstance(alternative, Instance):
            ev.trusted_classes[alternative.cls.address] = trust


def on_class(ev: Machine, cls: Class, node: cst.ClassDef) -> None:
    trust = no_sites(ev, node) or ev.vouched_names.get(f"{ev.frame.scope.module.name}.{cls.name}")
    if trust is not None:
        ev.trusted_classes[cls.address] = trust


def no_sites_of(ev: Machine, function: Closure, node: cst.FunctionDef | cst.Lambda, frame: Frame) -> str | None:
    """The annotation that covers the whole run of a function."""
    if isinstance(node, cst.Lambda):
        return None
    if ev.trusted_classes and isinstance(frame.receiver, Instance):
        for cls in (frame.receiver.cls, *frame.receiver.cls.ancestors):
            if isinstance(cls, Class) and cls.address in ev.trusted_classes:
                return ev.trusted_classes[cls.address]
    if ev.vouched_names and (configured := ev.trust_in(f"{frame.scope.module.name}.{function.name}")):
        return configured
    comment = no_sites(ev, node, frame)
    return None if comment and any(no_sites(ev, p.name, frame) for p in parameters(node)) else comment


def on_entry(ev: Machine, node: cst.FunctionDef | cst.Lambda, values: dict[str, Value]) -> dict[str, Value]:
    """The arguments under their parameters' annotations."""
    if isinstance(node, cst.Lambda):
        return values
    is_commented, values = no_sites(ev, node) is not None, dict(values)
    for parameter in parameters(node):
        name = parameter.name.value
        if is_commented and (comment := no_sites(ev, parameter.name)):
            vouch(ev, values[name], comment)
        if parameter.annotation is not None and isinstance(values[name], Data):
            values[name] = apply(ev, values[name], parameter.annotation)
    return values
