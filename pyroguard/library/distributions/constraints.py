"""The constraints of torch and Pyro, as values and as `Annotated` metadata."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field, replace

from pyroguard.calculus import algebra, domains, printer
from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO
from pyroguard.calculus.commands import Mark
from pyroguard.calculus.domains import Domain, within
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, Function, Term
from pyroguard.library import registry
from pyroguard.library.distributions import supports
from pyroguard.library.stdlib.builtins.type_tests import OTHER_TYPES
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Choice, Data, Descriptor, Native, Value
from pyroguard.values.protocol import Assumed, Evaluator

PREFIX = "torch.distributions.constraints"
_CHECK = Function("satisfies", "bool")
_UNBOUNDED = ("_Boolean", "_Simplex", "_OneHot", "_IndependentConstraint")  # these classes have no bound attributes
_VECTOR_KINDS = ("simplex", "one_hot", "counts", "sphere", "ordered")


@record
class Constraint(Native):
    domain: Domain | None  # None for one that can't be described
    rank: int | None = 0  # its `event_dim`
    softplus: bool = False  # `biject_to` reaches it by softplus, not exp
    # The name of its class, where that is known. A copy that `replace` makes is another object, of no known class.
    cls: str = field(default="", compare=False, init=False)
    # The constraint that an `independent` one wraps.
    base: Constraint | None = field(default=None, compare=False, init=False)

    def type_names(self) -> tuple[str, ...]:
        return (f"{PREFIX}.{self.cls}" if self.cls else OTHER_TYPES, f"{PREFIX}.Constraint")

    def describe(self, ev: Evaluator) -> Term | None:
        if (domain := self.domain) is None:
            return None
        name = f"constraint {domain.kind} {domain.low_open} {domain.high_open} {self.rank} {self.softplus}"
        return algebra.apply(Function(name), domain.low, domain.high)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "event_dim" and self.rank is not None:
            return data.literal(self.rank)
        if name in ("__eq__", "__ne__"):
            return Builtin(name, lambda ev, args: _compare(ev, self, args.positional[0], equal=name == "__eq__"))
        if name == "base_constraint" and self.base is not None:
            return self.base
        if (domain := self.domain) is None:
            return None
        if name in ("lower_bound", "upper_bound"):
            bound = domain.low if name == "lower_bound" else domain.high
            if bound in (INFINITY, MINUS_INFINITY) or self.cls in _UNBOUNDED:
                return None
            if not isinstance(bound, Const):
                return data.tensor(bound, kind="numeric")
            return Data(bound, "int" if domain.kind == "integer" else "float")
        if name == "base_constraint" and self.rank != own_rank(domain):
            return perhaps_shared(ev, replace(self, rank=own_rank(domain)))
        if name == "is_discrete":
            return data.literal(supports.over(domain).measure == "counting")
        if name == "check":
            return Builtin("Constraint.check", lambda ev, args: _check(ev, domain, self.rank, args))
        return None


def _compare(ev: Evaluator, constraint: Constraint, other: Value, *, equal: bool) -> Value:
    """Compare two constraints by identity, as torch does."""
    if isinstance(other, Constraint):
        return data.literal((constraint is other) == equal)
    return ev.unknown("the other constraint isn't known", kind="bool")


def of_class(constraint: Constraint, cls: str, base: Constraint | None = None) -> Constraint:
    """Return a new constraint object of the class `cls`."""
    made = replace(constraint)
    object.__setattr__(made, "cls", cls)
    object.__setattr__(made, "base", base)
    return made


def independent(base: Constraint, count: int | None) -> Constraint:
    rank = None if count is None or base.rank is None else base.rank + count
    return of_class(replace(base, rank=rank), "_IndependentConstraint", base)


def own_rank(domain: Domain) -> int:
    """Return the number of axes that the domain's kind constrains together."""
    return 0 if domain.kind in ("real", "integer") else 1 if domain.kind in _VECTOR_KINDS else 2


def constraint_of(domain: Domain) -> Constraint:
    return Constraint(domain, own_rank(domain))


def stated_domain(ev: Evaluator, value: Value) -> Domain | None:
    """Return the set that a constraint stands for, or None if it isn't known."""
    if isinstance(value, Choice):
        then, otherwise = stated_domain(ev, value.then), stated_domain(ev, value.otherwise)
        if then is None or otherwise is None or replace(then, low=otherwise.low, high=otherwise.high) != otherwise:
            return None
        low = algebra.ite(value.test, then.low, otherwise.low)
        return replace(then, low=low, high=algebra.ite(value.test, then.high, otherwise.high))
    return value.domain if isinstance(value, Constraint) else None


def domain_of(ev: Evaluator, value: Value) -> Domain | None:
    """Return the range of a parameter under the constraint.

    The parameter is mapped from a real number, so it never reaches a bound.
    """
    domain = stated_domain(ev, value)
    return domain and supports.interior(domain)


def _check(ev: Evaluator, domain: Domain, rank: int | None, args: Arguments) -> Value:
    given = args.get(0, "value")
    if given is None or rank is None:
        return ev.unmodelled("Constraint.check", args, no_sites=True, mutates=False)
    value = as_tensor(ev, given)
    if rank == 0 and domain.kind == "real":
        x = data.number(value)
        ends = (domain.low, x, domain.low_open), (x, domain.high, domain.high_open)
        finite = [(a, b, is_open) for a, b, is_open in ends if a is not MINUS_INFINITY and b is not INFINITY]
        holds = algebra.and_(*((algebra.lt if is_open else algebra.le)(a, b) for a, b, is_open in finite))
    else:
        form = algebra.const(f"{domain.kind} {rank} {domain.low_open} {domain.high_open}")
        holds = algebra.apply(_CHECK, data.identity(value), form, domain.low, domain.high)
    return data.tensor(holds, shapes.split(data.shape_of(value), rank)[0], "bool")


CONSTANTS = {
    "real": Constraint(domains.REAL),
    "real_vector": Constraint(domains.REAL, 1),
    "square": Constraint(domains.REAL, 2),
    "positive": Constraint(domains.POSITIVE),
    "softplus_positive": Constraint(domains.POSITIVE, softplus=True),
    "nonnegative": Constraint(domains.NONNEGATIVE),
    "unit_interval": Constraint(domains.UNIT),
    "boolean": Constraint(domains.BINARY),
    "integer": Constraint(domains.INTEGER),
    "nonnegative_integer": Constraint(domains.NATURAL),
    "positive_integer": Constraint(Domain("integer", ONE)),
    "simplex": constraint_of(domains.SIMPLEX),
    "one_hot": constraint_of(supports.ONE_HOT),
    "sphere": constraint_of(supports.SPHERE),
    "ordered_vector": constraint_of(supports.ORDERED),
    "positive_ordered_vector": constraint_of(Domain("ordered", ZERO, low_open=True)),
    "lower_triangular": constraint_of(supports.LOWER_TRIANGULAR),
    "lower_cholesky": constraint_of(supports.LOWER_CHOLESKY),
    "softplus_lower_cholesky": Constraint(supports.LOWER_CHOLESKY, 2, softplus=True),
    "unit_lower_cholesky": constraint_of(Domain("unit_lower_cholesky")),
    "corr_cholesky": constraint_of(supports.CORR_CHOLESKY),
    "corr_matrix": constraint_of(supports.CORR_MATRIX),
    "symmetric": constraint_of(Domain("symmetric")),
    "positive_semidefinite": constraint_of(Domain("positive_semidefinite")),
    "positive_definite": constraint_of(supports.POSITIVE_DEFINITE),
    "dependent": Constraint(None, None),
}
# A class is listed only if it has no subclass among the other constants, or if code can name it.
_CLASSES = {
    "real": "_Real",
    "positive": "_GreaterThan",
    "nonnegative": "_GreaterThanEq",
    "unit_interval": "_Interval",
    "boolean": "_Boolean",
    "nonnegative_integer": "_IntegerGreaterThan",
    "positive_integer": "_IntegerGreaterThan",
    "simplex": "_Simplex",
    "one_hot": "_OneHot",
    "corr_cholesky": "_CorrCholesky",
}
CONSTANTS |= {name: of_class(CONSTANTS[name], cls) for name, cls in _CLASSES.items()}
CONSTANTS["real_vector"] = independent(CONSTANTS["real"], 1)
CONSTANTS["corr_cholesky_constraint"] = CONSTANTS["corr_cholesky"]
# Each factory's class, its bounds, and the domain that they go into.
BOUNDED = {
    "greater_than": ("_GreaterThan", ("lower_bound",), domains.POSITIVE),
    "greater_than_eq": ("_GreaterThanEq", ("lower_bound",), domains.REAL),
    "less_than": ("_LessThan", ("upper_bound",), Domain(high_open=True)),
    "interval": ("_Interval", ("lower_bound", "upper_bound"), domains.REAL),
    "half_open_interval": ("_HalfOpenInterval", ("lower_bound", "upper_bound"), Domain(high_open=True)),
    "integer_interval": ("_IntegerInterval", ("lower_bound", "upper_bound"), domains.INTEGER),
    "multinomial": ("_Multinomial", ("upper_bound",), Domain("counts", ZERO)),
}


_SHARED = {constraint: constraint for constraint in reversed(CONSTANTS.values())}


def perhaps_shared(ev: Evaluator, constraint: Constraint) -> Value:
    """Return a Choice between the library's own constraint object and a new, equal one.

    The difference matters because code tests `is constraints.real`.
    """
    if constraint not in _SHARED:
        return constraint
    test = ev.leaf("is shared", "bool", reason="it isn't known whether the constraint is the library's own object")
    return Choice(test, _SHARED[constraint], replace(constraint))


def _bounded(cls: str, names: tuple[str, ...], template: Domain) -> Callable[[Evaluator, Arguments], Value]:
    def build(ev: Evaluator, args: Arguments) -> Value:
        bounds: dict[str, Term] = {}
        for position, name in enumerate(names):
            given = args.get(position, name) or ev.unknown("the constraint's bound isn't visible")
            bounds[name] = data.number(as_tensor(ev, given))
        low, high = bounds.get("lower_bound", template.low), bounds.get("upper_bound", template.high)
        return of_class(constraint_of(replace(template, low=low, high=high)), cls)

    return build


@registry.models(f"{PREFIX}._IndependentConstraint")
def _independent(ev: Evaluator, args: Arguments) -> Value:
    base, count = args.get(0, "base_constraint"), data.integer_of(args.get(1, "reinterpreted_batch_ndims"))
    if not isinstance(base, Constraint):
        return Constraint(None, None)
    return independent(base, count)


@registry.models(f"{PREFIX}.cat", f"{PREFIX}.stack")
def _side_by_side(ev: Evaluator, args: Arguments) -> Value:
    given = args.get(0, "cseq")
    members = given and sequences.concrete(ev.parts(given))
    first = members[0] if members else None
    if members and isinstance(first, Constraint) and first.rank == 0 and all(each == first for each in members):
        return replace(first) if first.domain and supports.is_uniform(first.domain) else Constraint(None, 0)
    return Constraint(None, None)


@registry.models(f"{PREFIX}.dependent_property")
def _dependent_property(ev: Evaluator, args: Arguments) -> Value:
    getter = args.get(0, "fn")
    return Builtin("dependent_property", _dependent_property) if getter is None else Descriptor("property", getter)


def assume(ev: Evaluator, text: str) -> None:
    ev.emit(Mark(Assumed(text), ev.place))


def _annotate(ev: Evaluator, value: Value, annotation: Value) -> Value | None:
    domain = stated_domain(ev, annotation)
    if domain is None:
        return None

    def restrict(each: Value) -> Value:
        if not isinstance(each, Data) or each.kind in ("none", "str", "bool") or isinstance(each.term, Const):
            return each
        known = Domain("integer", domain.low, domain.high, domain.low_open, domain.high_open)
        term = within(data.number(each), known if each.kind == "int" and domain.kind == "real" else domain)
        if term is each.term:
            return each
        assume(ev, f"`{printer.show(each.term)}` holds only {printer.describe_domain(domain)}, as it is annotated")
        if each.kind in data.SCALAR_KINDS:
            return replace(each, term=term)
        return replace(
            each, term=term, kind="numeric" if each.kind == "unknown" else each.kind, shape=data.shape_of(each)
        )

    return ev.split(value, restrict)


registry.ANNOTATORS.append(_annotate)
registry.library_class(f"{PREFIX}.Constraint")
for _name, _constraint in CONSTANTS.items():
    registry.define(_constraint, f"{PREFIX}.{_name}")
for _name, (_class, _bounds, _template) in BOUNDED.items():
    registry.models(f"{PREFIX}.{_class}")(_bounded(_class, _bounds, _template))
    registry.define(registry.VALUES[f"{PREFIX}.{_class}"], f"{PREFIX}.{_name}")
registry.define(registry.VALUES[f"{PREFIX}._IndependentConstraint"], f"{PREFIX}.independent")
