"""`PyroModule`. A `PyroSample` attribute becomes a site when it is first read in a call of the module."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import within
from pyroguard.calculus.terms import Term
from pyroguard.findings import Place
from pyroguard.library.distributions.laws import is_distribution, with_law
from pyroguard.library.distributions.validation import set_validation
from pyroguard.library.pyro.caches import once, once_by_name
from pyroguard.library.pyro.events import ParamRead
from pyroguard.library.pyro.lifting import is_lifting, register_module
from pyroguard.library.pyro.params import Declaration, declaration, read_param
from pyroguard.library.pyro.sites import send_deterministic
from pyroguard.library.pyro.stack import Site, Stack, label, mark, name_of, random_draw, send
from pyroguard.library.python.reflection import COMPUTED
from pyroguard.library.registry import VALUES, library_class, models
from pyroguard.library.torch.modules import (
    MODULE,
    UNNAMED,
    add_module,
    held_list,
    initialise,
    is_module,
    named_children,
    on_instance,
)
from pyroguard.library.torch.parameters import is_parameter
from pyroguard.library.torch.upkeep import tend
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import alternatives, objects_in
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Choice,
    Class,
    Data,
    Instance,
    Native,
    Seq,
    Value,
    new_address,
)
from pyroguard.values.protocol import Evaluator

NAME = "<pyro name>"
_ROOT = "<pyro root>"  # the module whose calls this one's samples are cached for


@dataclass(slots=True)
class _Modules:
    """Evaluator state."""

    caches: dict[int, int] = field(default_factory=dict)  # for each root that is being called
    mixed: dict[Class, Class] = field(default_factory=dict)
    local_params: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class PyroSample(Native):
    prior: Value
    place: Place | None
    law_place: Place | None

    def is_quiet(self) -> bool:
        return False


@dataclass(frozen=True, slots=True, eq=False)
class _PyroParam(Native):
    initial: Value
    constraint: Value | None
    event_dim: int | None
    place: Place | None
    own: Term  # its value where the store has no part in it
    declared: Declaration | None = None  # once it is set on an instance

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        return replace(self, initial=args.get(0) or data.NONE)


@models("pyro.nn.PyroSample")
def _pyro_sample(ev: Evaluator, args: Arguments) -> Value:
    return PyroSample(args.get(0, "prior") or data.NONE, ev.place, args.place_of(0, "prior"))


@models("pyro.nn.PyroParam")
def _pyro_param(ev: Evaluator, args: Arguments) -> Value:
    initial, event_dim = args.get(0, "init_value") or data.NONE, data.integer_of(args.get(2, "event_dim"))
    return _PyroParam(initial, args.get(1, "constraint"), event_dim, ev.place, ev.leaf("PyroParam(...)", free=True))


def is_pyro_module(value: Value) -> bool:
    return isinstance(value, Instance) and (value.cls is PYRO_MODULE or PYRO_MODULE in value.cls.ancestors)


def _root(ev: Evaluator, module: Instance) -> Instance:
    root = ev.heap.get(module.address, _ROOT)
    roots = [one for _, one in alternatives(root) if isinstance(one, Instance)]
    return roots[0] if roots else module


def _own_name(ev: Evaluator, module: Instance) -> Term:
    held = ev.heap.get(module.address, NAME)
    return algebra.EMPTY if held is MISSING else name_of(ev, sequences.bound(held))


def full_name(ev: Evaluator, module: Instance, name: Term) -> Term:
    prefix = _own_name(ev, module)
    return name if prefix is algebra.EMPTY else algebra.text(prefix, algebra.const("."), name)


def _adopt(ev: Evaluator, parent: Instance, name: Term, child: Value, depth: int = 0) -> None:
    """Name a PyroModule, and those in it, after the path to it. A plain module cuts the path."""
    if isinstance(child, Instance) and is_pyro_module(child) and depth < 32:
        ev.heap.set(child.address, NAME, data.string(full_name(ev, parent, name)))
        ev.heap.set(child.address, _ROOT, _root(ev, parent))
        for key, grandchild in named_children(ev, child):
            _adopt(ev, child, algebra.const(key), grandchild, depth + 1)
        for grandchild in objects_in(Seq(held_list(ev, child, UNNAMED))):
            unknown = ev.leaf("child", "str", reason="its place in the module that holds it isn't known")
            _adopt(ev, child, unknown, grandchild, depth + 1)


@contextmanager
def calling(ev: Evaluator, module: Instance) -> Iterator[None]:
    caches, root = ev.state(_Modules).caches, _root(ev, module).address
    outermost = root not in caches
    caches.setdefault(root, new_address())
    try:
        yield
    finally:
        if outermost:
            del caches[root]


def _read_sample(ev: Evaluator, module: Instance, name: Term, attribute: PyroSample) -> Value:
    cache = ev.state(_Modules).caches.get(_root(ev, module).address)
    address = full_name(ev, module, name)

    def from_prior(prior: Value) -> Value:
        if isinstance(prior, Data) and prior.kind in data.TENSOR_KINDS:
            return prior if cache is None else send_deterministic(ev, address, prior)
        if cache is None:
            return with_law(ev, prior, lambda law: random_draw(ev, law, label(name)))
        site = Site(address, "latent", distribution=prior, place=attribute.place, law_place=attribute.law_place)
        return with_law(ev, prior, lambda law: send(ev, replace(site, law=law)))

    def produce() -> Value:
        prior = attribute.prior
        given = is_distribution(prior) or isinstance(prior, Data)
        return ev.split(prior if given else ev.call(prior, arguments(module)), from_prior)

    if cache is None:
        return produce()
    has_holes = address.variables or ev.heap.peek((module.address, COMPUTED)) is not MISSING
    return (once_by_name if has_holes else once)(ev, cache, address, produce)


def _read_param(ev: Evaluator, module: Instance, name: str, attribute: _PyroParam) -> Value:
    state = ev.state(_Modules)
    # One that isn't declared yet decorates a method.
    declared = attribute.declared or declaration(
        ev, Bound(attribute.initial, module), attribute.constraint, attribute.place
    )
    if _root(ev, module).address in state.caches and not state.local_params:
        return read_param(ev, full_name(ev, module, algebra.const(name)), lambda: declared, attribute.event_dim)
    if declared.domain is None:
        return data.tensor(ev.leaf(name, reason="its constraint isn't known"), declared.shape, "float")
    return data.tensor(within(attribute.own, declared.domain), declared.shape, "float")


def _get_attribute(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0)) or ""
    if name == "_pyro_name":
        return data.string(_own_name(ev, module))

    def read(found: Value) -> Value:
        if isinstance(found, PyroSample):
            return _read_sample(ev, module, algebra.const(name), found)
        if isinstance(found, _PyroParam):
            return _read_param(ev, module, name, found)
        if isinstance(found, Instance) and is_pyro_module(found):
            if _own_name(ev, found) is algebra.EMPTY and ev.heap.get(module.address, name) is found:
                _adopt(ev, module, algebra.const(name), found)
        elif is_lifting(ev) and _root(ev, module).address in ev.state(_Modules).caches:
            # Pyro registers it as it is read, and goes on with the attribute's own value.
            full = full_name(ev, module, algebra.const(name))
            if is_module(found):
                register_module(ev, full, found)
            elif is_parameter(ev, found):
                send(ev, Site(full, "param", value=found, place=ev.place))
        elif ev.state(Stack).handlers and (is_module(found) or is_parameter(ev, found)):
            ev.state(Stack).losses += 1  # a trace would list the parameters
        return found

    found = ev.find_attribute(module, name, hooks=False)
    if ev.state(Stack).party is not None and not (isinstance(found, Bound) or is_pyro_module(found)):
        tend(ev, found)  # Pyro registers what is read
        if is_parameter(ev, found):
            mark(ev, ParamRead(full_name(ev, module, algebra.const(name))))
    special = any(isinstance(one, (PyroSample, _PyroParam)) for _, one in alternatives(found))
    return found if isinstance(found, Choice) and not special else ev.split(found, read)


def _read_computed(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    """An attribute that was set, and is now read, under a name with holes."""
    name, held = name_of(ev, args.positional[0]), args.positional[1]

    def read(found: Value) -> Value:
        if isinstance(found, PyroSample):
            return _read_sample(ev, module, name, found)
        return ev.unknown("its name isn't constant", kind="tensor") if isinstance(found, _PyroParam) else found

    return ev.split(held, read)


def set_attribute(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0)) or ""
    if name == "_pyro_name":
        ev.heap.set(module.address, NAME, args.get(1) or data.NONE)
        return data.NONE

    def prepared(value: Value) -> Value:
        if isinstance(value, _PyroParam):
            return replace(value, declared=declaration(ev, value.initial, value.constraint, value.place))
        held = ev.heap.get(module.address, name)
        if isinstance(held, _PyroParam) and getattr(value, "kind", "") == "tensor" and not is_parameter(ev, value):
            return held  # the tensor only gives it a new starting value
        _adopt(ev, module, algebra.const(name), value)
        return value

    value = args.get(1) or data.NONE
    special = any(isinstance(one, _PyroParam) or is_pyro_module(one) for _, one in alternatives(value))
    ev.set_attribute(module, name, ev.split(value, prepared) if special else prepared(value), hooks=False)
    return data.NONE


def init_module(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    initialise(ev, module)
    ev.heap.set(module.address, NAME, args.get(0, "name") or data.literal(""))
    return data.NONE


def _call(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    with calling(ev, module):
        return ev.call(MODULE.members["__call__"], args.after(module))


def _add_module(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    _adopt(ev, module, name_of(ev, args.get(0, "name") or data.NONE), args.get(1, "module") or data.NONE)
    return add_module(ev, module, args)


def mixed_with(ev: Evaluator, cls: Value) -> Value:
    """`PyroModule[cls]`."""
    if not isinstance(cls, Class):
        return ev.unknown("`PyroModule[...]` of a class that isn't modelled", quiet=False)
    if cls is MODULE or cls is PYRO_MODULE or PYRO_MODULE in cls.ancestors:
        return PYRO_MODULE if cls is MODULE else cls
    mixed = ev.state(_Modules).mixed
    if cls not in mixed:
        between = (base for base in cls.ancestors if base is not MODULE)
        mixed[cls] = Class(cls.name, (cls, *between, PYRO_MODULE, MODULE))
    return mixed[cls]


PYRO_MODULE = library_class(
    "pyro.nn.PyroModule",
    MODULE,
    {
        "__init__": on_instance(init_module),
        "__call__": on_instance(_call),
        "__getattribute__": on_instance(_get_attribute),
        "__setattr__": on_instance(set_attribute),
        "__class_getitem__": Builtin("PyroModule[...]", lambda ev, args: mixed_with(ev, args.positional[-1])),
        "<read computed>": on_instance(_read_computed),
        "_pyro_get_fullname": on_instance(
            lambda ev, module, args: data.string(full_name(ev, module, name_of(ev, args.get(0, "name") or data.NONE)))
        ),
        "add_module": on_instance(_add_module),
        "named_pyro_params": lambda ev, args: ev.unknown("a module's parameters aren't followed"),
    },
)

if isinstance(_list := VALUES.get("torch.nn.ModuleList"), Class):
    _bases = (_list, *(base for base in _list.ancestors if base is not MODULE), PYRO_MODULE, MODULE)
    VALUES["pyro.nn.PyroModuleList"] = Class("pyro.nn.PyroModuleList", _bases)


@dataclass(frozen=True, slots=True, eq=False)
class _PyroMethod(Native):
    function: Value

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        def run(module: Value) -> Value:
            if not isinstance(module, Instance):
                return ev.call(self.function, args)
            with calling(ev, module):
                return ev.call(self.function, args)

        return ev.split(args.get(0, "self") or data.NONE, run)

    def bind(self, ev: Evaluator, instance: Value, name: str) -> Value:
        return Bound(self, instance)

    def wrapped(self) -> Value | None:
        return self.function


models("pyro.nn.pyro_method")(lambda ev, args: _PyroMethod(args.get(0, "fn") or data.NONE))


@models("pyro.nn.to_pyro_module_")
def _to_pyro_module(ev: Evaluator, args: Arguments) -> Value:
    module, recurse = args.get(0, "m"), ev.truth(args.get(1, "recurse") or data.TRUE) is not algebra.FALSE
    if not isinstance(module, Instance) or not is_module(module):
        return ev.unmodelled("to_pyro_module_", args, quiet=False)
    # The class changes on every path. That is harmless, as it acts only on attributes that are set later.
    object.__setattr__(module, "cls", mixed_with(ev, module.cls))
    for name, child in named_children(ev, module):
        if recurse:
            _to_pyro_module(ev, arguments(child))
        _adopt(ev, module, algebra.const(name), child)
    return data.NONE


@models("pyro.infer.autoguide.utils.deep_getattr", "pyro.infer.autoguide.deep_getattr", "pyro.util.deep_getattr")
def _deep_getattr(ev: Evaluator, args: Arguments) -> Value:
    owner, path = args.get(0, "obj"), data.text_of(args.get(1, "key", "name"))
    if owner is None or path is None:
        return ev.unmodelled("deep_getattr", args, quiet=True, mutates=False)
    return reduce(ev.attribute, path.split("."), owner)


@models("pyro.infer.autoguide.utils.deep_setattr", "pyro.infer.autoguide.deep_setattr")
def _deep_setattr(ev: Evaluator, args: Arguments) -> Value:
    def child(parent: Value, name: str) -> Value:
        def made() -> Value:
            ev.set_attribute(parent, name, module := ev.call(PYRO_MODULE, arguments()))
            return module

        found = ev.find_attribute(parent, name)
        return ev.branch(sequences.presence(found), lambda: sequences.bound(found), made)

    owner, path = args.get(0, "obj"), data.text_of(args.get(1, "key"))
    if owner is None or path is None:
        return ev.call(VALUES["builtins.setattr"], arguments(*args.values()))
    *parents, last = path.split(".")
    ev.set_attribute(reduce(child, parents, owner), last, args.get(2, "val") or data.NONE)
    return data.NONE


@models("pyro.settings.set")
def _set_settings(ev: Evaluator, args: Arguments) -> Value:
    set_validation(ev, args)
    if (local := args.get(None, "module_local_params")) is not None:
        ev.state(_Modules).local_params = ev.truth(local) is not algebra.FALSE
    return data.NONE


@models("pyro.enable_module_local_param")
def _enable_local_params(ev: Evaluator, args: Arguments) -> Value:
    return _set_settings(ev, arguments(module_local_params=args.get(0, "is_enabled") or data.FALSE))
