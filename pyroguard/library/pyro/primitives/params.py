"""Models of `pyro.param`. The first declaration of a name fixes its constraint and its shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import field, replace
from itertools import zip_longest

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import map_terms, substitution
from pyroguard.calculus.domains import REAL, Domain, Shape, within
from pyroguard.calculus.printer import describe_domain
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import Const, Function, Latent, LeafRef, Param, Select, Term, Var, once_per_term, subterms
from pyroguard.findings import Place
from pyroguard.library.distributions.constraints import domain_of
from pyroguard.library.pyro.events import Initial, ParamDeclared, ParamRead, ParamTraced
from pyroguard.library.pyro.handlers.stack import Site, Stack, in_prototype, label, lost, mark, name_of, send
from pyroguard.library.pyro.primitives.initial_values import never_moves, stuck_part, stuck_value
from pyroguard.library.pyro.primitives.name_matching import unify
from pyroguard.library.pyro.primitives.run_once import counter
from pyroguard.library.pyro.refusals import refuse
from pyroguard.library.pyro.script_events import ParamStuck, ParamUsed
from pyroguard.library.registry import STRICT, ignores, models
from pyroguard.library.torch.gradients import Autograd, KeptParam
from pyroguard.library.torch.nn.managed_weights import ManagedWeights, mark_managed
from pyroguard.library.torch.nn.parameters import is_parameter, reads_weights, trained_cells
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.logic.shown import is_shown, shown_parts
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.autograd_leaves import AutogradLeaves
from pyroguard.values.heap import Location, reset_of
from pyroguard.values.merging import merge, outcomes, terms_in
from pyroguard.values.model import MISSING, Cell, Choice, Data, Native, Value, new_address
from pyroguard.values.protocol import Evaluator

STORE = new_address()  # owns the declarations, by name
CLEAR_THE_STORE = "call `pyro.clear_param_store()` before this fit"
_FLAGS, _HAVOCKED = new_address(), "<havocked>"
_FIRST_VALUE = Function("first_value_of")


@record
class Declaration(Native):
    domain: Domain | None  # None for a constraint that isn't known
    shape: Shape | None
    place: Place | None
    initial: Initial | None = field(default=None, compare=False)
    is_loaded: bool = False  # a saved store may have replaced it
    may_be_gone: bool = False  # it isn't known whether the script has removed it, or loaded it back
    stuck: Term | None = None  # the initial value, if it is on a bound in part, where no gradient moves it
    starts_badly: bool = field(default=False, compare=False)  # only the warnings read this
    guide: int = field(default=0, compare=False)  # the address of the AutoGuide that made it
    packed: tuple[tuple[Term, Term], ...] = field(default=(), compare=False)  # the name and size of each packed latent


@mutable
class History:
    """Evaluator state: the last declaration of each name, for when a loop has put a placeholder in the store."""

    last: dict[Term, Declaration] = field(default_factory=dict)
    by_chance: dict[Term, Declaration] = field(default_factory=dict)  # declared in a branch on a random value
    handed_out: dict[Term, Term] = field(default_factory=dict)  # the name of each stored tensor that the script got
    cleared: int = 0  # the loops that began after the store was last cleared have variables with higher numbers
    stale_sizes: set[Term] = field(default_factory=set)  # kept by the store where a later declaration gave another
    outgrown: set[Term] = field(default_factory=set)  # the parameters whose latest declaration asks for more rows
    havoc_reason: str = ""
    is_clamped: bool = False  # a loop in the script changes some unknown parameters in place


def set_havocked(ev: Evaluator, reason: str | None) -> None:
    """Record why the store may now hold anything. None means that it holds only what is declared from here on."""
    if reason is not None:
        ev.state(History).havoc_reason = reason
    with ev.heap.permanently():  # so that no loop counts this as a read
        counter(ev, _FLAGS, _HAVOCKED, data.FALSE)
    ev.heap.set(_FLAGS, _HAVOCKED, data.literal(reason is not None))


def is_store_flag(location: Location) -> bool:
    return location == (_FLAGS, _HAVOCKED)


def is_havocked(ev: Evaluator) -> bool:
    return ev.truth(counter(ev, _FLAGS, _HAVOCKED, data.FALSE)) is not algebra.FALSE


def read_param(
    ev: Evaluator, name: Term, declare: Callable[[], Declaration] | None, event_dim: int | None = None
) -> Value:
    """Return a parameter's value after the handlers have seen it. Without `declare`, the parameter is only read."""
    if declare is None and ev.state(Stack).party is not None:
        mark(ev, ParamRead(name))
    stack = ev.state(Stack)
    if stack.party is not None and isinstance(name, Const) and all(handler.traces_params for handler in stack.handlers):
        mark(ev, ParamTraced(name))
    held = declared(ev, name, declare)
    value = ev.split(held, lambda one: value_of(ev, name, one))
    return send(ev, Site(name, "param", value=value, event_dim=event_dim, place=ev.place))


def value_of(ev: Evaluator, name: Term, declaration: Value) -> Data:
    if not isinstance(declaration, Declaration):
        reason = f"no declaration of the parameter `{label(name)}` is visible"
        term: Term = ev.leaf(label(name), reason=reason)
        ev.state(History).handed_out[term] = name
        return data.tensor(term, dtype="float")
    shape, domain = declaration.shape, declaration.domain
    if shape is not None and any(_varies_invisibly_in_loop(ev, size, name) for size in shape.dims):
        first = shapes.unknown_shape(algebra.apply(_FIRST_VALUE, name, shapes.as_term(shape)))
        axes = enumerate(shape.dims, -len(shape.dims))
        dims = (shapes.dim(first, axis) if _varies_invisibly_in_loop(ev, size, name) else size for axis, size in axes)
        shape = replace(shape, dims=tuple(dims))
    if domain is None:
        term = ev.leaf(label(name), reason=f"the constraint of the parameter `{label(name)}` isn't known")
    elif declaration.stuck is not None and declaration.is_loaded:
        term = ev.leaf(label(name), reason=f"`{label(name)}` starts on its bound, and the script may have moved it")
    elif declaration.stuck is not None and not in_prototype(ev):
        term = stuck_value(ev, name, declaration.stuck, domain)
    elif in_prototype(ev):
        term = within(ev.leaf(label(name), reason="an AutoGuide sees only its first value"), domain)
    elif (stack := ev.state(Stack)).party is None or not stack.storage:
        reason = "it is read outside the step" if stack.party is None else "the step edits the parameter store"
        read = ev.leaf(f"param({label(name)})", reason=reason)
        term = within(read, domain)
        if stack.party is None:
            ev.state(Autograd).kept[read.leaf] = KeptParam(name, domain != REAL)
        if domain == REAL:
            ev.state(History).handed_out[term] = name
    else:
        term = within(algebra.param(name), domain)
        if domain == REAL:  # each read gives the stored tensor itself, where a constraint would compute a new one
            return ev.heap.current(replace(data.tensor(term, shape, "float"), cells=(Cell(stack.storage, term),)))
    return data.tensor(term, shape, "float")


def clamped_atoms(ev: Evaluator) -> list[Term]:
    """Return the parameters and weights that the script clamps between steps, and that are therefore not free."""
    clamped, history = ev.state(ManagedWeights).clamped, ev.state(History)
    names = [name for term, name in history.handed_out.items() if term in clamped]
    if history.is_clamped or not all(isinstance(name, Const) for name in names):
        names += history.last
    weights = (cell.original for cell in (trained_cells(ev) if clamped else ()) if cell.original in clamped)
    return [*map(algebra.param, names), *weights]


def declared(ev: Evaluator, name: Term, declare: Callable[[], Declaration] | None) -> Value:
    """Declare the name if `declare` is given, and return what the store then holds; MISSING if that isn't known."""
    history = ev.state(History)
    if is_havocked(ev):
        return _unknown(ev, name, history.havoc_reason)
    ev.heap.get(*reset_of(STORE))
    held = ev.heap.get(STORE, name)
    found = outcomes(ev.refresh(held))
    last = history.last.get(name)
    if declare is None:
        if any(one is not MISSING for one in found):
            return ev.refresh(_declared_as(held, last or MISSING))
        similar = _similar(ev, name)
        return similar[0] if similar and all(one.domain == similar[0].domain for one in similar) else MISSING
    new = declare()
    if any(_is_placeholder(one) for one in found) and (last not in (None, new) or _shows_a_loop_variable(new)):
        return _unknown(ev, name, "a loop declares it in several ways")
    if any(isinstance(one, Declaration) and one.may_be_gone and not _agree(one, new) for one in found):
        return _unknown(ev, name, "the script may have removed an earlier one, or loaded it back")
    new = last if last is not None and last == new and last.guide == new.guide else new
    kept = _declared_as(held, new)
    first = next((one for one in found if isinstance(one, Declaration)), new)
    if kept is not held:
        ev.heap.set(STORE, name, kept)
    kept = ev.refresh(kept)
    if ev.state(Stack).party is not None or first is new:
        mark(ev, ParamDeclared(name, new.domain, new.shape, first.place, first.initial))
    history.outgrown.discard(name)
    if first is not new:
        if isinstance(kept, Declaration) and kept.is_loaded and kept.shape != new.shape:
            return replace(kept, shape=None)
        for one in found:
            if isinstance(one, Declaration) and one.shape is not None and new.shape is not None:
                sizes = zip_longest(one.shape.dims[::-1], new.shape.dims[::-1])
                history.stale_sizes.update(old for old, wanted in sizes if old is not None and old is not wanted)
                if any(algebra.lt(*both) is algebra.TRUE for both in zip(one.shape.dims, new.shape.dims, strict=False)):
                    history.outgrown.add(name)
        return kept
    history.last[name] = new
    if new.domain is not None and (new.starts_badly or new.stuck is not None):
        mark(ev, ParamStuck(name, describe_domain(new.domain)), new.place)
    similar = _similar(ev, name)
    rivals = [one for one in similar if one.place != new.place]
    refits = (one for one in similar if one.place == new.place or (one.guide and new.guide))
    if any(one.shape and new.shape and _conflict(ev, one.shape, new.shape) for one in refits):
        return _unknown(ev, name, "an earlier fit may have declared it with another shape")
    if isinstance(name, Const) and new.shape and any(_is_drawn(ev, size) for size in new.shape.dims):
        return _unknown(ev, name, "its size is drawn anew at each step, and the store keeps the first")
    if ev.state(Stack).party is not None and any(_varies(ev, fact) for fact in ev.path()):
        earlier = history.by_chance.setdefault(name, new)
        if earlier.domain != new.domain:
            lost(ev, f"the constraint of `{label(name)}` depends on which branch happens to run first")
    return replace(new, domain=None) if any(rival.domain != new.domain for rival in rivals) else kept


def surely_differ(left: Shape, right: Shape) -> bool:
    if left.rest is None and right.rest is None and len(left.dims) != len(right.dims):
        return True
    return any(algebra.eq(*sizes) is algebra.FALSE for sizes in zip(left.dims[::-1], right.dims[::-1], strict=False))


def _conflict(ev: Evaluator, stored: Shape, new: Shape) -> bool:
    """Return whether the shapes differ, or would differ in some iteration of a loop around the engine."""
    equalities = (algebra.eq(*sizes) for sizes in zip(stored.dims[::-1], new.dims[::-1], strict=False))
    began = ev.state(Stack).step_began
    outer = (test for test in equalities if any(var.variable.number < began for var in test.variables))
    return surely_differ(stored, new) or any(map(is_shown, outer))


def _is_drawn(ev: Evaluator, size: Term) -> bool:
    atoms = (part for part in shown_parts(size) if isinstance(part, (Latent, LeafRef)))
    return ev.state(Stack).party is not None and any(
        isinstance(atom, Latent) or (atom.leaf.free and not atom.variables and _varies(ev, atom)) for atom in atoms
    )


def is_stale_size(ev: Evaluator, size: Term) -> bool:
    """Return whether the store has kept this size for a parameter that was declared again with another."""
    return size in ev.state(History).stale_sizes


def doubt_missing_rows(ev: Evaluator, site: Site) -> None:
    """Make the pair opaque if the site indexes a parameter that the store has kept too small.

    The index may then be out of range, though no shape shows it.
    """
    outgrown = ev.state(History).outgrown
    for part in subterms(*terms_in(site.distribution)) if outgrown else ():
        if isinstance(part, Select) and not isinstance(part.args[1], Const):
            indexed = set(subterms(part.args[0]))
            for name in sorted((name for name in outgrown if algebra.param(name) in indexed), key=label):
                lost(ev, f"the store keeps fewer rows of `{label(name)}` than this fit declares", CLEAR_THE_STORE)
                return


def _is_placeholder(held: Value) -> bool:
    """Return whether the stored value is a placeholder that a loop has put there."""
    return held is not MISSING and not isinstance(held, Declaration)


def _shows_a_loop_variable(declaration: Declaration) -> bool:
    return any(isinstance(part, Var) for term in terms_in(declaration) for part in shown_parts(term))


def _agree(left: Declaration, right: Declaration) -> bool:
    return (left.domain, left.shape, left.stuck) == (right.domain, right.shape, right.stuck)


def _unknown(ev: Evaluator, name: Term, why: str) -> Declaration:
    if ev.state(Stack).party is not None:
        lost(ev, f"what the parameter store holds for `{label(name)}` isn't known: {why}", CLEAR_THE_STORE, why)
    return Declaration(None, None, ev.place)


def completed(held: Value, record: Value) -> Value:
    """Return the held value, with `record` filled in on the paths where it is MISSING."""
    return _with_arms(held, lambda one: record if one is MISSING else one)


def _declared_as(held: Value, record: Value) -> Value:
    """Return the held value, with `record` filled in where it is MISSING or a loop's placeholder."""
    return _with_arms(held, lambda one: one if isinstance(one, Declaration) else record)


def _with_arms(held: Value, change: Callable[[Value], Value], done: dict[Choice, Value] | None = None) -> Value:
    """Apply `change` to each arm of a Choice.

    Unchanged arms stay the same objects, so that a later join keeps one copy of them.
    """
    if not isinstance(held, Choice):
        return change(held)
    done = {} if done is None else done
    if held not in done:  # Joins share their arms.
        then, otherwise = _with_arms(held.then, change, done), _with_arms(held.otherwise, change, done)
        done[held] = held if then is held.then and otherwise is held.otherwise else merge(held.test, then, otherwise)
    return done[held]


def _similar(ev: Evaluator, name: Term) -> list[Declaration]:
    """Return the declarations under other templates that may match this name, as `w_{i}` may match `w_0`."""
    found = []
    for key, declaration in ev.state(History).last.items():
        if key is name or (isinstance(key, Const) and isinstance(name, Const)):
            continue
        mapping = unify(name, key) if isinstance(key, Const) else unify(key, name)
        if mapping is None or ev.heap.get(STORE, key) is MISSING:
            continue
        if key.variables:
            declaration = map_terms(declaration, substitution(mapping))
            if not key.variables <= mapping.keys():
                declaration = replace(declaration, shape=None)
        found.append(declaration)
    return found


def _varies(ev: Evaluator, term: Term) -> bool:
    """Return whether the term can differ between steps. A draw that the script makes outside a loop can't."""
    return _latest_draw(term) > ev.state(Stack).step_began


@once_per_term
def _latest_draw(term: Term) -> float:
    latest = -math.inf
    for inner in subterms(term):
        if isinstance(inner, (Latent, Param)):
            return math.inf
        if isinstance(inner, LeafRef) and inner.leaf.random:
            latest = math.inf if inner.variables else max(latest, inner.leaf.number)
    return latest


def _varies_invisibly_in_loop(ev: Evaluator, size: Term, name: Term) -> bool:
    """Return whether a loop around the engine changes the size in a way that its term doesn't show.

    A visible change needs no such test, because the loop then runs its first iteration separately.
    """
    return _varies_in_outer_loop(ev, size, name) and not any(isinstance(part, Var) for part in shown_parts(size))


def _varies_in_outer_loop(ev: Evaluator, term: Term, name: Term) -> bool:
    """Return whether a loop around the engine changes the term, but keeps the parameter's name and the store."""
    if not term.variables or ev.state(Stack).party is None:
        return False
    since, until = ev.state(History).cleared, ev.state(Stack).step_began
    return isinstance(name, Const) and any(since < var.variable.number < until for var in term.variables)


def declaration(ev: Evaluator, initial: Value, constraint: Value | None, place: Place | None) -> Declaration:
    if not isinstance(initial, (Data, Choice)):
        initial = ev.call(initial, Arguments())
    mark_managed(ev, initial)
    domain = REAL if constraint is None else domain_of(ev, constraint)

    def moves(end: Term) -> bool:
        return _varies(ev, end) or reads_weights(ev, end) or _varies_in_outer_loop(ev, end, algebra.EMPTY)

    if domain is not None and (moves(domain.low) or moves(domain.high)):
        # The store keeps the bounds of the first step.
        reason = "a parameter's constraint is fixed when it is first declared"
        low, high = (ev.leaf("bound", reason=reason) if moves(end) else end for end in (domain.low, domain.high))
        domain = replace(domain, low=low, high=high)
    start = as_tensor(ev, initial)
    first = Initial(start.term) if constraint is None else None
    stuck, starts_badly = stuck_part(start.term, domain), never_moves(start.term, domain)
    return Declaration(domain, data.shape_of(start), place, first, stuck=stuck, starts_badly=starts_badly)


def _keep_tensor(ev: Evaluator, name: Term, initial: Value) -> None:
    """Havoc the initial tensor of an unconstrained parameter.

    The store keeps that very tensor, so training changes it.
    """
    if not isinstance(initial, Data) or initial.kind != "tensor" or is_parameter(ev, initial):
        return
    stack = ev.state(Stack)
    if any(cell.address and (stack.party is None or cell.address < stack.storage) for cell in initial.cells):
        reason = f"the store keeps this very tensor as the parameter `{label(name)}`, so training changes it"
        ev.heap.overwrite(initial, ev.leaf(label(name), reason=reason))


STRICT.add("pyro.param")
ignores("pyro.param", "tags")  # an argument of Pyro 0.1


@models("pyro.param")
def param(ev: Evaluator, args: Arguments) -> Value:
    name, initial, constraint = args.get(0, "name"), args.get(1, "init_tensor"), args.get(2, "constraint")
    place, event_dim = ev.place, data.integer_of(args.get(3, "event_dim"))
    if name is None or (args.is_open and constraint is None):
        return ev.unknown("the arguments of this `pyro.param` aren't visible", kind="tensor")
    address = name_of(ev, name)
    if not ev.in_pair() and not ev.in_try:
        is_held = is_havocked(ev) or ev.heap.peek((STORE, address)) is not MISSING
        mark(ev, ParamUsed(address, not data.is_none(initial), is_held))
    if initial is None or data.is_none(initial):
        return read_param(ev, address, None, event_dim)

    def declare() -> Declaration:
        made = declaration(ev, initial, constraint, place)
        if made.domain == REAL and ev.heap.peek((STORE, address)) is MISSING:
            if constraint is None and initial in ev.state(AutogradLeaves).computed:
                refuse(ev, "no-leaf", label(address), place=place)
            _keep_tensor(ev, address, initial)
        return made

    return read_param(ev, address, declare, event_dim)
