"""Parameters turned into latents: `lift`, `random_module`, and `pyro.module`, which they act on."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Term
from pyroguard.library.distributions.laws import is_distribution, with_law
from pyroguard.library.pyro.events import ModuleRegistered
from pyroguard.library.pyro.handlers.poutine import DIVIDER, Keyed, handler, own_name
from pyroguard.library.pyro.handlers.stack import Forward, Site, Stack, active, label, lost, mark, name_of, send
from pyroguard.library.pyro.primitives.run_once import once
from pyroguard.library.registry import STRICT, models
from pyroguard.library.torch.nn.managed_weights import weights_of
from pyroguard.library.torch.nn.modules import MODULE, is_module
from pyroguard.library.torch.nn.parameters import is_parameter, is_trained
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import entry, same, transform_parts
from pyroguard.values.model import MISSING, Choice, Container, Data, Instance, Item, Native, Parts, Value, new_address
from pyroguard.values.protocol import Evaluator

STRICT.update(("pyro.module", "pyro.random_module"))


@entity
class Lift(Keyed):
    kind: ClassVar[str] = "lift"
    acts_on: ClassVar[tuple[str, ...]] = ("param",)

    run: int = 0

    def started(self, ev: Evaluator) -> Keyed:
        return replace(self, table=Keyed.started(self, ev).table, run=new_address())

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role != "param":
            return forward(site)

        def lifted(prior: Value) -> Value:
            if site.name.variables:
                return lost(ev, f"the parameter `{label(site.name)}` is lifted in a loop")
            latent = replace(site, role="latent", distribution=prior, value=data.NONE, law_place=self.place)
            return once(
                ev, self.run, site.name, lambda: with_law(ev, prior, lambda law: forward(replace(latent, law=law)))
            )

        if is_distribution(self.table):
            return lifted(self.table)
        if getattr(self.table, "kind", None) == "dict":
            return self.with_entry(ev, site, lifted, lambda: forward(site), own_name(site.name))
        return lost(ev, "the prior that lifts the parameters is neither a distribution nor a dict")


handler("lift")(lambda ev, args: Lift(args.get(0, "prior") or data.NONE, ev.place))


def is_lifting(ev: Evaluator) -> bool:
    return any(isinstance(one, Lift) for one in ev.state(Stack).handlers)


def _liftable(ev: Evaluator, module: Value) -> Parts | None:
    """Return the module's named parameters, or None if an unknown parameter may have a prior."""
    if not is_module(module):
        return None
    parts = ev.parts(ev.call(MODULE.members["named_parameters"], arguments(module)))
    listed = tuple(part for part in parts if isinstance(part, Item))
    certain = {data.text_of(entry(part.value)[0]) for part in listed if part.guard is algebra.TRUE}
    for lift in ev.state(Stack).handlers if len(listed) < len(parts) else ():
        if isinstance(lift, Lift):
            keys = sequences.concrete(ev.parts(lift.table)) if isinstance(lift.table, Container) else None
            if keys is None or any(data.text_of(key) not in certain for key in keys):
                return None
    return listed


def register_module(ev: Evaluator, name: Term, module: Value, *, update: bool = False, is_copy: bool = False) -> Value:
    """Offer each parameter to the handlers. With `update`, the module takes the values that they give."""
    lifting = is_lifting(ev)
    mark(ev, ModuleRegistered(name, module, lifting, update, tuple(weights_of(ev, module).items())))
    if not lifting:
        ev.state(Stack).losses += 1  # a trace would list the parameters
        return module
    parameters = _liftable(ev, module)
    if parameters is None:
        lost(ev, f"not all parameters of the lifted module `{label(name)}` are known")

    def offer(named: Value) -> None:
        key, value = entry(named)
        if isinstance(value, Data) and is_parameter(ev, value) and not is_trained(ev, value):
            return  # Pyro passes over what needs no gradient
        path = data.text_of(key) or ""
        site = Site(algebra.text(name, algebra.const(DIVIDER + path)), "param", value=value, place=ev.place)
        given = send(ev, site)
        if update and not is_copy and isinstance(value, Data) and isinstance(given, Data):
            ev.heap.overwrite(value, given.term)  # it is still a parameter at the next step
        elif update and not same(given, value):
            *children, attribute = path.split(".")
            owner = module
            for child in children:
                owner = ev.attribute(owner, child)
            ev.set_attribute(owner, attribute, given, hooks=False)

    ev.for_each(parameters or (), offer)
    return module


@models("pyro.module")
def _module(ev: Evaluator, args: Arguments) -> Value:
    name, module, update = args.get(0, "name"), args.get(1, "nn_module"), args.get(2, "update_module_params")
    if name is None or module is None:
        return ev.unknown("the arguments of `pyro.module` aren't visible", no_sites=False)
    address = name_of(ev, name)
    return ev.branch(
        ev.truth(update or data.FALSE),
        lambda: register_module(ev, address, module, update=True),
        lambda: register_module(ev, address, module),
    )


def _copy_of(ev: Evaluator, value: Value, copies: dict[int, Value]) -> Value:
    """Copy a module and its children, so that their attributes can be set without changing the original."""
    if isinstance(value, Choice):
        return Choice(value.test, _copy_of(ev, value.then, copies), _copy_of(ev, value.otherwise, copies))
    if isinstance(value, Container):
        parts = transform_parts(ev.heap.content(value), lambda term: term, lambda one: _copy_of(ev, one, copies))
        return ev.heap.allocate(value.kind, parts, value.factory)
    if not isinstance(value, Instance) or not is_module(value):
        return value
    if value.address not in copies:
        copy = copies[value.address] = Instance(value.cls, place=value.place)
        for name in ev.heap.keys(value.address):
            if (held := ev.heap.get(value.address, name)) is not MISSING:
                ev.heap.set(copy.address, name, _copy_of(ev, held, copies))
    return copies[value.address]


@entity
class _RandomModule(Native):
    name: Term
    module: Value
    lift: Lift

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        with active(ev, self.lift.started(ev)):
            return register_module(ev, self.name, _copy_of(ev, self.module, {}), update=True, is_copy=True)

    def has_no_sites(self) -> bool:
        return False


@models("pyro.random_module")
def _random_module(ev: Evaluator, args: Arguments) -> Value:
    name, module, prior = args.get(0, "name"), args.get(1, "nn_module"), args.get(2, "prior")
    if name is None or module is None or prior is None:
        return ev.unknown("the arguments of `random_module` aren't visible", no_sites=False)
    return _RandomModule(name_of(ev, name), module, Lift(prior, ev.place))
