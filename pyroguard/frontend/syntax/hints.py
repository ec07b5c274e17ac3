"""This module applies the user's annotations: `Annotated[...]` ranges and shapes, and `# pyroguard: no-sites`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Const, LeafRef, expect
from pyroguard.frontend.syntax import shape_hints, variables
from pyroguard.frontend.syntax.scopes import Frame, dotted, parameters
from pyroguard.values import data, sequences
from pyroguard.values.holders import lineage
from pyroguard.values.merging import merge, outcomes
from pyroguard.values.model import (
    MISSING,
    Builtin,
    Class,
    Closure,
    Data,
    External,
    Instance,
    Item,
    Repeated,
    Seq,
    Value,
)

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

ANNOTATED = ("typing.Annotated", "typing_extensions.Annotated")
_SEQUENCES = (
    *("builtins.list", "builtins.tuple", "typing.List", "typing.Tuple"),
    *(f"{module}.{name}" for module in ("typing", "collections.abc") for name in ("Sequence", "Iterable")),
)


def metadata(ev: Machine, annotation: cst.Annotation | None) -> Value:
    """Return the metadata of an `Annotated` or jaxtyping type, or MISSING. No other annotation is evaluated."""
    node = annotation and annotation.annotation
    if isinstance(node, cst.Subscript):
        wanted = (dotted(node.value) or "").endswith("Annotated") or _is_jaxtyping(ev, node)
        found = ev.evaluate(node) if wanted else MISSING
    else:
        found = variables.load(ev, node.value) if isinstance(node, cst.Name) else MISSING
    return found if isinstance(found, Seq) and found.kind == "annotated" else MISSING


def _is_jaxtyping(ev: Machine, node: cst.Subscript) -> bool:
    name, last = dotted(node.value), node.slice[-1].slice
    if not (name and isinstance(last, cst.Index) and isinstance(last.value, cst.SimpleString)):
        return False
    package = variables.load(ev, name.partition(".")[0])
    return isinstance(package, External) and package.name.partition(".")[0] == "jaxtyping"


def _annotated(ev: Machine, value: Value, piece: Value) -> Value:
    if isinstance(piece, Seq) and piece.kind == "axes":
        text = data.text_of(next(iter(sequences.concrete(piece.parts) or ()), None))
        return value if text is None else shape_hints.with_shape(ev, value, text)
    return ev.library.annotated(ev, value, piece)


def with_metadata(ev: Machine, value: Value, held: Value) -> Value:
    if isinstance(held, Seq):
        for piece in sequences.concrete(held.parts) or ():
            value = ev.split(value, lambda one: _annotated(ev, one, piece))  # noqa: B023
    return value


def apply(ev: Machine, value: Value, annotation: cst.Annotation | None) -> Value:
    return value if annotation is None else with_metadata(ev, value, metadata(ev, annotation))


def on_attribute(ev: Machine, holder: Value, name: str, value: Value) -> Value:
    if not (ev.has_hints and isinstance(holder, Instance)):
        return value
    annotation_text = ev.member(holder.cls, f"<no-sites>{name}")
    if isinstance(annotation_text, Data):
        declare_no_sites(ev, value, expect(Const, annotation_text.term).text)
    return with_metadata(ev, value, ev.member(holder.cls, f"<hint>{name}"))


def no_sites_comment(ev: Machine, node: cst.CSTNode, frame: Frame | None = None) -> str | None:
    """Return the text by which a verdict cites the `no-sites` comment on this node, if there is one."""
    source = (frame or ev.frame).scope.source
    for directive in source.directives(node) if source else ():
        if directive.word == "no-sites":
            return f"the `no-sites` annotation at {source and source.display}:{directive.line}"
    return None


def declare_no_sites(ev: Machine, value: Value, annotation_text: str) -> None:
    """Record the user's declaration that the value draws no sites, wherever it flows."""
    for alternative in outcomes(value):
        if isinstance(alternative, Data):
            ev.no_sites_terms[alternative.term] = annotation_text
        elif isinstance(alternative, External):
            ev.no_sites_names[alternative.name] = annotation_text
        elif isinstance(alternative, Instance):
            ev.no_sites_classes[alternative.cls.address] = annotation_text


def on_class(ev: Machine, cls: Class, node: cst.ClassDef) -> None:
    annotation_text = no_sites_comment(ev, node) or ev.no_sites_names.get(f"{ev.frame.scope.module.name}.{cls.name}")
    if annotation_text is not None:
        ev.no_sites_classes[cls.address] = annotation_text


def no_sites_of(ev: Machine, function: Closure, node: cst.FunctionDef | cst.Lambda, frame: Frame) -> str | None:
    """Return the `no-sites` annotation that covers the whole run of a function, if there is one."""
    if isinstance(node, cst.Lambda):
        return None
    if ev.no_sites_classes and isinstance(frame.receiver, Instance):
        for cls in (frame.receiver.cls, *frame.receiver.cls.ancestors):
            if isinstance(cls, Class) and cls.address in ev.no_sites_classes:
                return ev.no_sites_classes[cls.address]
    if ev.no_sites_names and (configured := ev.annotation_on(f"{frame.scope.module.name}.{function.name}")):
        return configured
    comment = no_sites_comment(ev, node, frame)
    return None if comment and any(no_sites_comment(ev, p.name, frame) for p in parameters(node)) else comment


def on_entry(ev: Machine, node: cst.FunctionDef | cst.Lambda, values: dict[str, Value]) -> dict[str, Value]:
    """Apply the parameters' annotations to the arguments."""
    if isinstance(node, cst.Lambda):
        return values
    is_commented, values = no_sites_comment(ev, node) is not None, dict(values)
    for parameter in parameters(node):
        name = parameter.name.value
        if is_commented and (comment := no_sites_comment(ev, parameter.name)):
            declare_no_sites(ev, values[name], comment)
        if parameter.annotation is not None and isinstance(values[name], Data):
            values[name] = apply(ev, values[name], parameter.annotation)
            if isinstance(given := values[name], Data) and _is_input(given):
                values[name] = _of_library_type(ev, given, parameter.annotation.annotation) or given
    return values


def _is_input(value: Data) -> bool:
    """Tell whether the value is an object that no visible call supplies, or a part of one."""
    *_, whole = lineage(value.term)
    return value.kind == "unknown" and not value.no_sites and isinstance(whole, LeafRef) and whole.leaf.data


def _of_library_type(ev: Machine, value: Data, annotation: cst.BaseExpression) -> Value | None:
    """Return the object that an input of this type is, where the library knows the type, or a sequence of it."""
    match annotation:
        case cst.BinaryOperation(left=inner, operator=cst.BitOr(), right=cst.Name("None")):
            made = _of_library_type(ev, value, inner)
        case cst.Subscript(value=head, slice=[cst.SubscriptElement(cst.Index(value=inner)), *others]):
            name = getattr(_library_member(ev, head), "name", "")
            if name in _SEQUENCES and all(
                isinstance(getattr(one.slice, "value", None), cst.Ellipsis) for one in others
            ):
                index = ev.variable("i")
                element = _of_library_type(ev, sequences.unknown_element(value, index), inner)
                return element and Seq((Repeated(index, sequences.unknown_length(value), (Item(element),)),))
            made = _of_library_type(ev, value, inner if name == "typing.Optional" else head)
        case _:
            cls = _library_member(ev, annotation)
            made = ev.library.annotated(ev, value, cls) if isinstance(cls, Builtin) else value
            made = None if isinstance(made, Data) else made
    return made and merge(algebra.is_none(value.term), data.NONE, made)


def _library_member(ev: Machine, node: cst.BaseExpression) -> Value:
    first, *names = (dotted(node) or "").split(".")
    found = variables.load(ev, first) if first else MISSING
    for name in names:
        found = ev.find_attribute(found, name) if isinstance(found, (External, Builtin)) else MISSING
    return found
