"""Arguments for code that nothing visible calls: each is a leaf, not its default."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from functools import lru_cache

import libcst as cst

from pyroguard.findings import Place
from pyroguard.frontend import classes, control, outer_writes
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.scopes import Definition, dotted, parameters, statements_in, targets_of
from pyroguard.frontend.signals import TooCostly
from pyroguard.library.pyro.sides import identify, model_of
from pyroguard.library.python.wrappers import Partial
from pyroguard.pairs.candidates import GUIDE, MODEL
from pyroguard.project.source import Source
from pyroguard.values import data, sequences
from pyroguard.values.merging import alternatives, merge
from pyroguard.values.model import MISSING, Bound, Class, Closure, Data, Instance, Rest, Seq, Value
from pyroguard.values.protocol import Arguments

BUILDER_STEPS = 6_000
_NO_CALL = "no visible call gives `{}` a value"


def leaf(ev: Machine, name: str, place: Place | None) -> Data:
    ev.place = place
    return data.unknown(ev.leaf_in((), name, "any", _NO_CALL.format(name), is_input=True), quiet=False)


@dataclasses.dataclass(frozen=True, slots=True)
class Signature:
    function: Closure
    node: cst.FunctionDef | cst.Lambda
    given: int  # positional parameters that the callee fills itself
    named: frozenset[str] = frozenset()  # and keywords

    def positional(self) -> list[cst.Param]:
        listed = [*self.node.params.posonly_params, *self.node.params.params][self.given :]
        taken = next((at for at, parameter in enumerate(listed) if parameter.name.value in self.named), len(listed))
        return listed[:taken]

    def keyword_only(self) -> list[cst.Param]:
        rest = parameters(self.node)[self.given + len(self.positional()) :]
        return [parameter for parameter in rest if parameter.name.value not in self.named]

    def takes_more(self) -> bool:
        return isinstance(self.node.params.star_arg, cst.Param)

    def takes(self, name: str) -> bool:
        return self.node.params.star_kwarg is not None or any(p.name.value == name for p in parameters(self.node))


def signature(ev: Machine, callee: Value, decorated: dict[Value, Value]) -> Signature | None:
    given, named = 0, frozenset[str]()
    for _ in range(32):
        if isinstance(callee, Partial):
            given, named = given + len(callee.given.positional), named | set(callee.given.keywords)
        if callee in decorated:
            callee = decorated[callee]
        elif isinstance(callee, Bound):
            callee, given = callee.function, given + 1
        elif isinstance(callee, Closure) and isinstance(callee.definition, Definition):
            return Signature(callee, callee.definition.node, given, named)
        elif isinstance(callee, Instance) and model_of(ev, callee) is None:
            own = ev.member(callee.cls, "__call__")
            callee = Bound(own if isinstance(own, Closure) else ev.member(callee.cls, "forward"), callee)
        elif (inner := getattr(callee, "wrapped", lambda: None)() or identify(ev, callee)) is not callee:
            callee = inner
        else:
            break
    return None


def leaves(ev: Machine, *signatures: Signature | None) -> Arguments:
    """Arguments that fit all the signatures."""
    known = [one for one in signatures if one is not None]
    if not known:
        return Arguments(more_positional=(Rest(leaf(ev, "args", ev.place)),))
    longest = max(known, key=lambda one: len(one.positional()))
    count = min((len(one.positional()) for one in known if not one.takes_more()), default=len(longest.positional()))

    def for_parameter(owner: Signature, parameter: cst.Param) -> Data:
        return leaf(ev, parameter.name.value, Place(owner.function.place.source, parameter.name))

    positional = tuple(for_parameter(longest, parameter) for parameter in longest.positional()[:count])
    used = {p.name.value for one in known for p in one.positional()[:count]}
    keywords = {
        name: for_parameter(one, parameter)
        for one in known
        for parameter in (*one.positional()[count:], *one.keyword_only())
        if (name := parameter.name.value) not in used and all(other.takes(name) for other in known)
    }
    place = longest.function.place
    more = (Rest(leaf(ev, "args", place)),) if all(one.takes_more() for one in known) else ()
    open_keywords = all(one.node.params.star_kwarg is not None for one in known)
    return Arguments(positional, keywords, more, (Rest(leaf(ev, "kwargs", place)),) if open_keywords else ())


def construct(ev: Machine, cls: Class, decorated: dict[Value, Value]) -> Value:
    """An instance, as any constructor call and any later use of its methods may leave it."""
    init = ev.member(cls, "__init__")
    found = signature(ev, Bound(init, data.NONE), decorated)
    if found is not None:
        args = leaves(ev, found)
    else:
        fields = [name for owner in reversed(user_classes(cls)) for name in _declared_fields(ev, owner)]
        args = Arguments(keywords={name: leaf(ev, name, cls.place) for name in fields if init is not MISSING})
    ev.place = cls.place
    made = ev.call(cls, args)
    for _, instance in alternatives(made):
        if isinstance(instance, Instance):
            _after_any_use(ev, instance)
    return made


def user_classes(cls: Class) -> list[Class]:
    return [owner for owner in (cls, *cls.ancestors) if isinstance(owner, Class) and owner.place is not None]


def _declared_fields(ev: Machine, cls: Class) -> list[str]:
    declared = ev.heap.get(cls.address, "__annotations__")
    keys = () if declared is MISSING else ev.parts(declared)
    return [name for key in keys if (name := data.text_of(getattr(key, "value", None))) is not None]


def _assigning_methods(ev: Machine, instance: Instance) -> dict[Closure, dict[str, Place]]:
    """The methods that the constructor didn't run, with the attributes of `self` that each assigns."""
    found: dict[Closure, dict[str, Place]] = {}
    for owner in user_classes(instance.cls):
        for held in ev.heap.fields(owner.address).values():
            method = classes.unwrapped(held)
            if not (isinstance(method, Closure) and isinstance(method.definition, Definition)):
                continue
            node = method.definition.node
            if isinstance(node, cst.Lambda) or not parameters(node) or (node, instance.cls) in ev.entered:
                continue
            for target in (target for statement in statements_in(node.body) for target in targets_of(statement)):
                if isinstance(target, cst.Attribute) and dotted(target.value) == parameters(node)[0].name.value:
                    found.setdefault(method, {})[target.attr.value] = Place(method.place.source, target)
    return found


def _forget_reassigned(ev: Machine, instance: Instance, methods: dict[Closure, dict[str, Place]]) -> None:
    """A plain attribute that one of the methods assigns may hold anything."""
    for name, place in (item for assigned in methods.values() for item in assigned.items()):
        old = ev.heap.get(instance.address, name)
        if isinstance(old := ev.member(instance.cls, name) if old is MISSING else old, Data):
            new = dataclasses.replace(leaf(ev, f"self.{name}", place), quiet=old.quiet and old.kind != "none")
            ev.heap.set(instance.address, name, new)


def _after_any_use(ev: Machine, instance: Instance) -> None:
    methods = _assigning_methods(ev, instance)
    counts = Counter(name for assigned in methods.values() for name in assigned)
    late: dict[str, Value] = {}
    for method, assigned in methods.items():
        unset = [name for name in assigned if counts[name] == 1 and _is_unset(ev, instance, name)]
        names = [name for name in unset if _is_called(instance.cls, name)]
        if names and (instance.cls, method) not in ev.state(_Fruitless):
            if not (built := _built_by(ev, instance, method, names, methods)):
                ev.state(_Fruitless).add((instance.cls, method))
            late |= built
    _forget_reassigned(ev, instance, methods)
    _forget_what_setters_change(ev, instance)
    for name, value in late.items():
        ev.heap.set(instance.address, name, value)


def _forget_what_setters_change(ev: Machine, instance: Instance) -> None:
    """A method that only outside code would call may refill a list or a dict, or write to a tensor or a part."""
    for owner in user_classes(instance.cls):
        for name, method in ev.heap.fields(owner.address).items():
            is_a_side = GUIDE.search(name) or MODEL.search(name)
            if isinstance(method, Closure) and not (
                name.startswith("_") or is_a_side or _is_called(instance.cls, name)
            ):
                outer_writes.forget_in_receiver(ev, method, instance, f"`{method.name}` may have changed it")


def _is_unset(ev: Machine, instance: Instance, name: str) -> bool:
    held = ev.heap.get(instance.address, name)
    return (held is MISSING and ev.member(instance.cls, name) is MISSING) or data.is_none(held)


def _is_called(cls: Class, name: str) -> bool:
    sources = (owner.place.source for owner in user_classes(cls) if owner.place)
    codes = (code for source in sources if isinstance(source, Source) for code in source.codes)
    return any(name in _called_attributes(code) for code in codes)


@lru_cache(maxsize=256)
def _called_attributes(code: str) -> frozenset[str]:
    return frozenset(re.findall(r"self\.(\w+)(?:\.forward)?\(", code))


class _Fruitless(set[tuple[Class, Closure]]):
    """Evaluator state: the methods that were run to build an attribute, and gave none."""


def _built_by(
    ev: Machine, instance: Instance, method: Closure, names: list[str], methods: dict[Closure, dict[str, Place]]
) -> dict[str, Value]:
    """The objects, such as networks, that this method alone supplies. Until it has run, each is None or absent."""
    before = {name: ev.heap.get(instance.address, name) for name in names}

    def run() -> Value:
        _forget_reassigned(ev, instance, methods)
        for name, value in before.items():
            ev.heap.set(instance.address, name, value)
        bound = Bound(method, instance)
        ev.call(bound, leaves(ev, signature(ev, bound, {})))
        return sequences.tuple_of(*(ev.heap.get(instance.address, name) for name in names))

    entered, ev.entered = ev.entered, set()
    ev.probes += 1
    try:
        with ev.allowance(BUILDER_STEPS):
            done = control.trial(ev, run)
    except TooCostly:
        return {}
    finally:
        ev.probes -= 1
        ev.entered = entered
    if done.ended or not isinstance(done.value, Seq):
        return {}
    control.keep_new_objects(ev, done)
    has_run = ev.leaf("has_run", "bool", reason=f"no visible call shows whether `{method.name}` has run")
    return {
        name: value if before[name] is MISSING else merge(has_run, value, before[name])
        for name, value in zip(names, sequences.concrete(done.value.parts) or (), strict=False)
        if isinstance(value, Instance) and value.address > done.born
    }
