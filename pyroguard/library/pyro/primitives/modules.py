"""`PyroModule`. A `PyroSample` attribute becomes a site when it is first read in a call of the module."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from functools import reduce

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Event, Law
from pyroguard.calculus.domains import REAL, Shape, within
from pyroguard.calculus.records import entity, mutable, record
from pyroguard.calculus.terms import Const, Term
from pyroguard.findings import Place
from pyroguard.library.distributions.laws import is_distribution, random_draw, with_law
from pyroguard.library.distributions.validation import set_validation
from pyroguard.library.pyro.events import ParamRead, ParamStoreEdited, ParamTraced
from pyroguard.library.pyro.handlers.lifting import is_lifting, register_module
from pyroguard.library.pyro.handlers.stack import Site, Stack, label, mark, name_of, send
from pyroguard.library.pyro.primitives.params import STORE, Declaration, declaration, declared, is_havocked, read_param
from pyroguard.library.pyro.primitives.run_once import once, once_by_name
from pyroguard.library.pyro.primitives.sites import send_deterministic
from pyroguard.library.pyro.refusals import refuse
from pyroguard.library.registry import VALUES, library_class, models
from pyroguard.library.stdlib.builtins.reflection import COMPUTED, has_drawn_attribute, unmodelled_attributes
from pyroguard.library.torch.nn.containers import MODULE_LIST, PYRO_LIST, UNPLACED, adopt_unnamed
from pyroguard.library.torch.nn.managed_weights import mark_managed
from pyroguard.library.torch.nn.modules import (
    ADOPT,
    MODULE,
    UNNAMED,
    Computed,
    add_module,
    held_list,
    initialise,
    is_module,
    lose_track,
    move_to_end,
    named_children,
    on_instance,
)
from pyroguard.library.torch.nn.parameters import is_parameter
from pyroguard.library.torch.training_events import ManagedAttribute
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import merge, objects_in, outcomes
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Choice,
    Class,
    Closure,
    Data,
    Instance,
    Item,
    Native,
    Seq,
    Value,
    new_address,
)
from pyroguard.values.protocol import Evaluator

NAME = "<pyro name>"
_ROOT = "<pyro root>"  # the module whose calls this one's samples are cached for


@mutable
class _Modules:
    """Evaluator state: the sample caches and settings of the PyroModules."""

    caches: dict[int, int] = field(default_factory=dict)  # the cache's address for each root being called
    mixed: dict[Class, Class] = field(default_factory=dict)
    used: set[int] = field(default_factory=set)  # the roots that have been called
    local_params: bool = False


class _PyroAttribute(ManagedAttribute):
    __slots__ = ()

    def assigned(self, ev: Evaluator, module: Instance, name: str) -> None:
        if not is_pyro_module(module) and all(isinstance(base, Class) for base in module.cls.ancestors):
            refuse(ev, "plain-module", name, "PyroSample" if isinstance(self, PyroSample) else "PyroParam")


@record
class SampleAttributeRead(Event):
    """A `PyroSample` is drawn under a handler. `batch` is its prior's own shape, before any plate expands it."""

    name: Term
    batch: Shape


@entity
class PyroSample(_PyroAttribute):
    prior: Value
    place: Place | None
    law_place: Place | None

    def draws_on_read(self) -> bool:
        return True

    def has_no_sites(self) -> bool:
        return False


@entity
class _PyroParam(Computed, _PyroAttribute):
    suffix = "_unconstrained"

    initial: Value
    constraint: Value | None
    event_dim: int | None
    place: Place | None
    own: Term  # its value when the store isn't used
    declared: Declaration | None = None  # set once it is assigned to an instance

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


def has_local_params(ev: Evaluator) -> bool:
    return ev.state(_Modules).local_params


def _root(ev: Evaluator, module: Instance) -> Value:
    """Return the outermost module around this one. It is a Choice if the paths differ in which module adopted it."""
    return _or_else(ev.refresh(ev.heap.get(module.address, _ROOT)), module)


def _or_else(root: Value, module: Instance) -> Value:
    if isinstance(root, Choice):
        return merge(root.test, _or_else(root.then, module), _or_else(root.otherwise, module))
    return root if isinstance(root, Instance) else module


def _roots(ev: Evaluator, module: Instance) -> set[int]:
    return {one.address for one in outcomes(_root(ev, module)) if isinstance(one, Instance)}


def _may_be_in_a_call(ev: Evaluator, module: Instance) -> bool:
    return not _roots(ev, module).isdisjoint(ev.state(_Modules).caches)


def _own_name(ev: Evaluator, module: Instance) -> Term:
    held = ev.heap.get(module.address, NAME)
    return algebra.EMPTY if held is MISSING else name_of(ev, sequences.bound(held))


def full_name(ev: Evaluator, module: Instance, name: Term) -> Term:
    prefix = _own_name(ev, module)
    return name if prefix is algebra.EMPTY else algebra.text(prefix, algebra.const("."), name)


def adopt(ev: Evaluator, parent: Instance, name: Term, child: Value, depth: int = 0) -> None:
    """Name a PyroModule, and those in it, after the path to it. A plain module cuts the path."""
    if isinstance(child, Instance) and is_pyro_module(child) and depth < 32:
        ev.heap.set(child.address, NAME, data.string(full_name(ev, parent, name)))
        ev.heap.set(child.address, _ROOT, _root(ev, parent))
        for key, grandchild in named_children(ev, child):
            adopt(ev, child, algebra.const(key), grandchild, depth + 1)
        adopt_unnamed(ev, child)
    elif isinstance(child, Data):
        lose_track(ev, (Item(child),))


@contextmanager
def calling(ev: Evaluator, module: Instance) -> Iterator[None]:
    caches, roots = ev.state(_Modules).caches, _roots(ev, module)
    ev.state(_Modules).used.update(roots)
    outermost = sorted(roots - caches.keys())
    caches.update((root, new_address()) for root in outermost)
    try:
        yield
    finally:
        for root in outermost:
            del caches[root]


def _read_sample(ev: Evaluator, module: Instance, name: Term, attribute: PyroSample) -> Value:
    return ev.split(_root(ev, module), lambda root: _read_under(ev, root, module, name, attribute))


def _read_under(ev: Evaluator, root: Value, module: Instance, name: Term, attribute: PyroSample) -> Value:
    assert isinstance(root, Instance)
    cache = ev.state(_Modules).caches.get(root.address)
    address = full_name(ev, module, name)

    def from_prior(prior: Value) -> Value:
        if isinstance(prior, Data) and prior.kind in data.TENSOR_KINDS:
            return prior if cache is None else send_deterministic(ev, address, prior)
        if cache is None:
            return with_law(ev, prior, lambda law: random_draw(ev, law, label(name)))
        site = Site(address, "latent", distribution=prior, place=attribute.place, law_place=attribute.law_place)

        def draw(law: Law) -> Value:
            # A prior that is computed from other latents may well be that of one row.
            if prior is attribute.prior and ev.state(Stack).party == "model" and len(ev.state(Stack).handlers) > 1:
                mark(ev, SampleAttributeRead(address, law.batch))
            return send(ev, replace(site, law=law))

        return with_law(ev, prior, draw)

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
    # A PyroParam that isn't declared yet is the decorator of a method.
    own = attribute.declared or declaration(ev, Bound(attribute.initial, module), attribute.constraint, attribute.place)
    if _may_be_in_a_call(ev, module) and not state.local_params:
        return read_param(ev, full_name(ev, module, algebra.const(name)), lambda: own, attribute.event_dim)
    if own.domain is None:
        return data.tensor(ev.leaf(name, reason="its constraint isn't known"), own.shape, "float")
    return data.tensor(within(attribute.own, own.domain), own.shape, "float")


def _register_weight(ev: Evaluator, module: Instance, name: str, weight: Data) -> None:
    """Register an `nn.Parameter` that is read in a call, so that it takes up its name in the trace and the store."""
    stack, full = ev.state(Stack), full_name(ev, module, algebra.const(name))
    if not _may_be_in_a_call(ev, module) or not isinstance(full, Const):
        return
    if stack.party is not None and all(handler.traces_params for handler in stack.handlers):
        mark(ev, ParamTraced(full))
    if ev.heap.peek((STORE, full)) is MISSING and not (has_local_params(ev) or is_havocked(ev)):
        declared(ev, full, lambda: Declaration(REAL, weight.shape, ev.place))


def _unregister(ev: Evaluator, module: Instance, name: str) -> None:
    """Remove an attribute's parameters from the store, as Pyro does when the attribute is deleted or replaced."""
    held, full = ev.heap.peek((module.address, name)), full_name(ev, module, algebra.const(name))
    if _roots(ev, module).isdisjoint(ev.state(_Modules).used) or not isinstance(full, Const):
        return
    if isinstance(held, _PyroParam) or is_parameter(ev, held) or is_module(held):
        mark(ev, ParamStoreEdited())
    if isinstance(held, _PyroParam) or is_parameter(ev, held):
        ev.heap.set(STORE, full, MISSING)
    for key in ev.heap.keys(STORE) if is_module(held) else ():
        if isinstance(key, Term) and isinstance(key, Const) and str(key.value).startswith(full.text):
            ev.heap.set(STORE, key, MISSING)


def _site_name(ev: Evaluator, module: Instance, name: str, attribute: PyroSample) -> str:
    """Return the name of a `PyroSample`.

    One in a class body is named after its function, whatever it is assigned to.
    """
    if isinstance(attribute.prior, Closure) and ev.heap.peek((module.address, name)) is MISSING:
        return attribute.prior.name.rpartition(".")[2]
    return name


def _get_attribute(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0)) or ""
    if name == "_pyro_name":
        return data.string(_own_name(ev, module))
    if (stem := name.removesuffix(_PyroParam.suffix)) != name:
        if isinstance(ev.heap.get(module.address, stem), _PyroParam):
            return ev.unknown(f"`{name}` isn't followed", kind="tensor")
        if isinstance(ev.member(module.cls, stem), _PyroParam):
            return ev.unknown(f"`{name}` exists only once `{stem}` has been read")

    def read(found: Value) -> Value:
        if isinstance(found, PyroSample):
            return _read_sample(ev, module, algebra.const(_site_name(ev, module, name, found)), found)
        if isinstance(found, _PyroParam):
            return _read_param(ev, module, name, found)
        if isinstance(found, Instance) and is_pyro_module(found):
            if _own_name(ev, found) is algebra.EMPTY and ev.heap.get(module.address, name) is found:
                adopt(ev, module, algebra.const(name), found)
        elif is_lifting(ev) and _may_be_in_a_call(ev, module):
            # Pyro registers it as it is read, and goes on with the attribute's own value.
            full = full_name(ev, module, algebra.const(name))
            if is_module(found):
                register_module(ev, full, found)
            elif is_parameter(ev, found):
                send(ev, Site(full, "param", value=found, place=ev.place))
        elif ev.state(Stack).handlers and (is_module(found) or is_parameter(ev, found)):
            ev.state(Stack).losses += 1  # a trace would list the parameters
        if isinstance(found, Data) and is_parameter(ev, found) and not found.view and not is_lifting(ev):
            _register_weight(ev, module, name, found)
        return found

    found = ev.find_attribute(module, name, hooks=False)
    if ev.state(Stack).party is not None and not (isinstance(found, Bound) or is_pyro_module(found)):
        mark_managed(ev, found)  # Pyro registers what is read
        if is_parameter(ev, found):
            mark(ev, ParamRead(full_name(ev, module, algebra.const(name))))
    special = any(isinstance(one, (PyroSample, _PyroParam)) for one in outcomes(found))
    return found if isinstance(found, Choice) and not special else ev.split(found, read)


def _read_computed(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    """Read an attribute that was set under a name with holes."""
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
        is_member = isinstance(value, _PyroParam) or is_pyro_module(value) or is_parameter(ev, value)
        if is_member or isinstance(value, PyroSample):
            _unregister(ev, module, name)
        if is_member and not ev.loop_indices():
            move_to_end(ev, module, name)
        if isinstance(value, (_PyroParam, PyroSample)) and _is_shadowed(ev, module, name):
            return MISSING
        if isinstance(value, _PyroParam):
            return replace(value, declared=declaration(ev, value.initial, value.constraint, value.place))
        held = ev.heap.get(module.address, name)
        if isinstance(held, _PyroParam) and getattr(value, "kind", "") == "tensor" and not is_parameter(ev, value):
            return held  # the tensor only gives it a new starting value
        adopt(ev, module, algebra.const(name), value)
        return value

    value = args.get(1) or data.NONE
    special = any(isinstance(one, _PyroParam) or is_pyro_module(one) for one in outcomes(value))
    value = ev.split(value, prepared) if special else prepared(value)
    if value is not MISSING:
        ev.call(MODULE.members["__setattr__"], arguments(module, args.positional[0], value))
    return data.NONE


def _delete_attribute(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0))
    if name is None:
        return ev.unmodelled("__delattr__", args.after(module), no_sites=False)
    _unregister(ev, module, name)
    ev.heap.set(module.address, name, MISSING)
    return data.NONE


def _is_shadowed(ev: Evaluator, module: Instance, name: str) -> bool:
    """Return whether a class member hides the attribute.

    Pyro's attributes come from `__getattr__`, which Python tries only if the class has nothing of that name.
    """
    return isinstance(ev.member(module.cls, name), (Data, Closure))


def init_module(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    initialise(ev, module)
    ev.heap.set(module.address, NAME, args.get(0, "name") or data.literal(""))
    return data.NONE


def _call(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    with calling(ev, module):
        return ev.call(MODULE.members["__call__"], args.after(module))


def _add_module(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    adopt(ev, module, name_of(ev, args.get(0, "name") or data.NONE), args.get(1, "module") or data.NONE)
    return add_module(ev, module, args)


def mixed_with(ev: Evaluator, cls: Value) -> Value:
    """Return the class `PyroModule[cls]`."""
    if not isinstance(cls, Class):
        return ev.unknown("`PyroModule[...]` of a class that isn't modelled", no_sites=False)
    if cls is MODULE or cls is PYRO_MODULE or PYRO_MODULE in cls.ancestors:
        return PYRO_MODULE if cls is MODULE else cls
    if cls is MODULE_LIST:
        return VALUES[PYRO_LIST]
    mixed = ev.state(_Modules).mixed
    if cls not in mixed:
        modules = (base for base in cls.ancestors if isinstance(base, Class) and MODULE in base.ancestors)
        twins: dict[Value, Value] = {base: mixed_with(ev, base) for base in modules}
        between = (one for base in cls.ancestors if base is not MODULE for one in (twins.get(base), base) if one)
        name = f"pyro.nn.module.Pyro{cls.name.rpartition('.')[2]}"
        mixed[cls] = Class(name, (cls, *between, PYRO_MODULE, MODULE), unmodelled_attributes())
    return mixed[cls]


def _adopt_child(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    adopt(ev, module, name_of(ev, args.positional[0]), args.positional[1])
    return data.NONE


_UNMODELLED = """_check_module_local_param_usage _pyro_context _pyro_name _pyro_params _pyro_samples
    _pyro_set_supermodule"""
PYRO_MODULE = library_class(
    "pyro.nn.PyroModule",
    MODULE,
    {
        "__init__": on_instance(init_module),
        "__call__": on_instance(_call),
        "__getattribute__": on_instance(_get_attribute),
        "__setattr__": on_instance(set_attribute),
        "__delattr__": on_instance(_delete_attribute),
        "__class_getitem__": Builtin("PyroModule[...]", lambda ev, args: mixed_with(ev, args.positional[-1])),
        "<read computed>": on_instance(_read_computed),
        "_pyro_get_fullname": on_instance(
            lambda ev, module, args: data.string(full_name(ev, module, name_of(ev, args.get(0, "name") or data.NONE)))
        ),
        ADOPT: on_instance(_adopt_child),
        "add_module": on_instance(_add_module),
        "named_pyro_params": lambda ev, args: ev.unknown("a module's parameters aren't followed"),
        **unmodelled_attributes(_UNMODELLED),
    },
)
VALUES[PYRO_LIST] = Class(PYRO_LIST, (MODULE_LIST, PYRO_MODULE, MODULE), unmodelled_attributes())


@entity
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
        return ev.unmodelled("to_pyro_module_", args, no_sites=False)
    # The class changes on every path. That is harmless, as it acts only on attributes that are set later.
    object.__setattr__(module, "cls", mixed_with(ev, module.cls))
    lose_track(ev, held_list(ev, module, UNNAMED))
    for child in objects_in(Seq(held_list(ev, module, UNNAMED))) if recurse else ():
        if is_module(child):
            _to_pyro_module(ev, arguments(child))
            adopt(ev, module, ev.leaf("child", "str", reason=UNPLACED), child)
    for name, child in named_children(ev, module):
        if recurse:
            _to_pyro_module(ev, arguments(child))
        adopt(ev, module, algebra.const(name), child)
    return data.NONE


@models("pyro.infer.autoguide.utils.deep_getattr", "pyro.infer.autoguide.deep_getattr", "pyro.util.deep_getattr")
def _deep_getattr(ev: Evaluator, args: Arguments) -> Value:
    owner, key = args.get(0, "obj"), args.get(1, "key", "name")
    if owner is not None and (path := data.text_of(key)) is not None:
        return reduce(ev.attribute, path.split("."), owner)
    if owner is not None and isinstance(key, Data) and _has_no_dot(key.term):
        return ev.call(VALUES["builtins.getattr"], arguments(owner, key))
    if owner is not None and _reaches_a_drawn_attribute(ev, owner, set()):
        return ev.opaque("the name of the attribute is not known", "read the attribute by a constant name")
    return ev.unmodelled("deep_getattr", args, no_sites=True, mutates=False)


def _reaches_a_drawn_attribute(ev: Evaluator, owner: Value, seen: set[Value]) -> bool:
    if not isinstance(owner, Instance) or owner in seen:
        return False
    seen.add(owner)
    children = (*(child for _, child in named_children(ev, owner)), *objects_in(Seq(held_list(ev, owner, UNNAMED))))
    return has_drawn_attribute(ev, owner) or any(_reaches_a_drawn_attribute(ev, child, seen) for child in children)


def _has_no_dot(name: Term) -> bool:
    return all(
        "." not in piece.text if isinstance(piece, Const) else algebra.is_integer_hole(piece)
        for piece in algebra.pieces(name)
    )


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
