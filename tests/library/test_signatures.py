"""A strict model reads its arguments where Pyro has them, and one that it overlooks makes the result opaque."""

import inspect
import pkgutil
from itertools import accumulate

import pytest

from pyroguard.calculus.commands import Opaque, walk
from pyroguard.library import knowledge, registry  # noqa: F401
from pyroguard.values import data
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Builtin, Class, Instance
from tests.support import evaluate

pyro = pytest.importorskip("pyro")

# Only older releases took these.
OLD = {"pyro.infer.SVI.__init__": {"num_particles", "trace_graph", "enum_discrete"}, "pyro.param": {"tags"}}
# Parameters that no model reads: giving one makes the result opaque.
UNMODELLED = {"pyro.infer.reparam.SplitReparam": {"support_fn"}}
HOMES = ("pyro.infer.reparam.strategies", "pyro.infer.reparam.unit_jacobian", "pyro.contrib.autoname.scoping")


def prefixes(name):
    return list(accumulate(name.split("."), "{}.{}".format))


def real(name):
    for spelling in (name, *(f"{home}.{name.rpartition('.')[2]}" for home in HOMES)):
        try:
            return pkgutil.resolve_name(spelling)
        except (AttributeError, ImportError):
            continue
    return None


def constructors(cls):
    """One model of `__init__` may serve the subclasses too."""
    yield cls.__init__
    for subclass in cls.__subclasses__():
        yield from constructors(subclass)


def has_parameter(function, keyword, position):
    declared = inspect.signature(function).parameters
    if position is None:
        return keyword in declared or any(one.kind is one.VAR_KEYWORD for one in declared.values())
    return list(declared)[position : position + 1] == [keyword]


def is_comparable(function):
    return function not in (None, object.__init__) and list(inspect.signature(function).parameters) != [
        "args",
        "kwargs",
    ]


def strict_models():
    for name, value in registry.VALUES.items():
        owner, model = (value, value.members.get("__init__")) if isinstance(value, Class) else (None, value)
        is_strict = isinstance(model, Builtin) and not registry.STRICT.isdisjoint(prefixes(model.name))
        if is_strict and name.startswith("pyro.") and is_comparable(real(model.name)):
            yield model.name, (owner, model)


MODELS = dict(strict_models())


def test_most_of_pyro_is_compared():
    assert len(MODELS) >= 60


@pytest.mark.parametrize("name", MODELS)
def test_parameters_are_pyros(name, monkeypatch):
    owner, model = MODELS[name]
    declared = inspect.signature(real(name)).parameters.values()
    by_position = [one.name for one in declared if one.kind is one.POSITIONAL_OR_KEYWORD]
    names = [one.name for one in declared if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    functions = list(constructors(real(owner.name))) if owner else [real(name)]
    for row in registry.IGNORED.get(name, {}).items():
        assert row[0] in OLD.get(name, ()) or any(has_parameter(function, *row) for function in functions), row

    ev, get = evaluate("").ev, Arguments.get
    given = {key: Instance(owner) if key == "self" else ev.unknown(key) for key in names}
    keys, misplaced, overlooked = {id(value): key for key, value in given.items()}, [], []

    def watched_get(args, position, *wanted):
        found = get(args, position, *wanted)
        if keys.get(id(found), "self") != "self" and set(wanted) & set(names) and keys[id(found)] not in wanted:
            misplaced.append((keys[id(found)], wanted))
        return found

    monkeypatch.setattr(Arguments, "get", watched_get)
    monkeypatch.setattr(registry, "_overlooked", lambda ev, model, args, key: overlooked.append(key) or data.NONE)
    left_out = UNMODELLED.get(name, ())
    for count in (len(by_position), owner is not None):
        positional = tuple(given[key] for key in by_position[:count] if key not in left_out)
        keywords = {key: given[key] for key in names[count:] if key not in left_out}
        ev.call(model, Arguments(positional, keywords))
    assert misplaced == []
    assert overlooked == [] or ".distributions." in name  # those give up early on arguments that are all unknown


@pytest.mark.parametrize(
    ("given", "is_opaque"),
    [
        (arguments(data.TRUE), False),
        (arguments(first=data.TRUE), False),
        (arguments(data.TRUE, data.TRUE), False),
        (arguments(data.TRUE, harmless=data.TRUE), False),
        (arguments(data.TRUE, data.TRUE, data.TRUE), True),
        (arguments(data.TRUE, other=data.TRUE), True),
    ],
)
def test_an_overlooked_argument_makes_the_result_opaque(given, is_opaque, monkeypatch):
    monkeypatch.setattr(registry, "STRICT", {"pyro.example"})
    monkeypatch.setattr(registry, "IGNORED", {"pyro.example.first": {"harmless": 1}})
    model = registry.builtin("pyro.example.first", lambda ev, args: args.after(data.NONE).without(1).get(0, "first"))
    ev = evaluate("").ev
    result, command = ev.capture(lambda: ev.call(model, given))
    assert any(isinstance(one, Opaque) for one in walk(command)) == is_opaque
    assert (result is data.TRUE) != is_opaque
