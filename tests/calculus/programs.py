"""Random calculus programs, guides for them, and random runs."""

import dataclasses
import math
import random

from pyroguard.calculus import algebra as a
from pyroguard.calculus.commands import RET, Bnd, Call, Cond, Loop, Procedure, Program, Sample, conditional
from pyroguard.calculus.domains import NATURAL, POSITIVE, REAL
from pyroguard.calculus.terms import And, Not, Or
from pyroguard.findings import Place, Span
from tests.calculus import build, reference
from tests.calculus.build import draw, seq, term, value, variable
from tests.calculus.traces import Drawn, Fold, Picked

FAMILIES = build.normal, build.gamma, build.beta, build.uniform, build.bernoulli, build.poisson
BOUNDS = -1, 0, 0.25, 0.5, 1, 2, 3


class Nowhere:
    def span(self, node):
        return Span("generated.py", node, 1, node, 2)


@dataclasses.dataclass(frozen=True)
class Scope:
    prefix: object  # what keeps names fresh here
    numbers: tuple = ()  # the terms that a test may read
    observes: bool = True
    calls: tuple = ()


class Generator:
    """Models that end with probability one and never draw a name twice.

    With `paper`, a model keeps the paper's rule that no branch decides what is observed.
    """

    def __init__(self, seed, paper=False):
        self.rng, self.paper, self.count = random.Random(seed), paper, 0

    def fresh(self):
        self.count += 1
        return self.count

    def place(self):
        return Place(Nowhere(), self.fresh())

    def name(self, scope, letter):
        return a.text(scope.prefix, term(f"{letter}{self.fresh()}."))

    def site(self, name, law, role="latent"):
        return draw(name, law, role, place=self.place(), law_place=self.place())

    def program(self):
        names = tuple(f"f{k}" for k in range(self.rng.choice((0, 0, 1, 2))))
        body = self.block(Scope(a.EMPTY, calls=names), depth=3, length=self.rng.randint(2, 4))
        return Program(body, tuple(self.procedure(name, names) for name in names), self.place())

    def procedure(self, name, names):
        path, k = variable("path", self.fresh(), "str"), variable("k", self.fresh(), "real")
        u = a.text(path, term("u"))
        scope = Scope(path, (k, value(u)), observes=not self.paper)
        calls = (self.call(dataclasses.replace(scope, calls=names)) for _ in range(self.rng.randint(1, 2)))
        split = Cond(a.lt(value(u), term(0.25)), seq(*calls), self.block(scope, 1, 1), self.place())
        body = seq(self.site(u, build.uniform()), split)
        return Procedure(name, (path, k), body, variable("call", self.fresh()), place=self.place())

    def call(self, scope):
        arguments = self.name(scope, "c"), self.rng.choice(scope.numbers or (a.ONE,))
        return Call(self.rng.choice(scope.calls), arguments, place=self.place())

    def block(self, scope, depth, length):
        steps = []
        for _ in range(length):
            kind = self.rng.choice(("draw", "draw", "observe", "if", "if", "loop", "call"))
            if kind == "observe" and scope.observes:
                steps.append(self.site(self.name(scope, "o"), self.rng.choice(FAMILIES)(), "observed"))
            elif kind == "if" and depth and scope.numbers:
                steps.append(self.branch(scope, depth))
            elif kind == "loop" and depth:
                steps.append(self.loop(scope, depth))
            elif kind == "call" and scope.calls:
                steps.append(self.call(scope))
            else:
                name, family = self.name(scope, "z"), self.rng.choice(FAMILIES)
                centred = family is build.normal and scope.numbers
                steps.append(self.site(name, family(self.rng.choice(scope.numbers)) if centred else family()))
                scope = dataclasses.replace(scope, numbers=(*scope.numbers, value(name)))
        return seq(*steps)

    def test(self, scope, depth=1):
        if depth and self.rng.random() < 0.3:
            return self.rng.choice((a.and_, a.or_))(self.test(scope, 0), self.test(scope, 0))
        right = self.rng.choice(scope.numbers) if self.rng.random() < 0.2 else term(self.rng.choice(BOUNDS))
        return self.rng.choice((a.lt, a.le))(self.rng.choice(scope.numbers), right)

    def branch(self, scope, depth):
        inner = dataclasses.replace(scope, observes=scope.observes and not self.paper)
        arms = [self.block(inner, depth - 1, self.rng.randint(0, 2)) for _ in range(2)]
        if scope.observes and self.rng.random() < 0.3:
            name = self.name(scope, "o")
            arms = [seq(arm, self.site(name, build.normal(k), "observed")) for k, arm in enumerate(arms)]
        return conditional(self.test(scope), *arms, self.place())

    def loop(self, scope, depth):
        index = variable("i", self.fresh())
        prefix = a.text(self.name(scope, "l"), a.spell(index, "int"), term("."))
        inner = Scope(prefix, (*scope.numbers, index), scope.observes and not self.paper, scope.calls)
        body, kind = self.block(inner, depth - 1, self.rng.randint(1, 2)), self.rng.choice(("for", "latent", "until"))
        if kind == "for":
            return Loop(index, body, term(self.rng.randint(0, 3)), place=self.place())
        if kind == "latent":
            n = self.name(scope, "n")
            return seq(self.site(n, build.poisson(1)), Loop(index, body, value(n), place=self.place()))
        u = a.text(prefix, term("u"))
        body = seq(body, self.site(u, build.uniform()))
        return Loop(index, body, stop=a.lt(value(u), term(0.5)), place=self.place())


class GuideWriter:
    """A guide for a model, with other distributions. Each part gets a fault with probability `faults`."""

    def __init__(self, seed, faults=0.0):
        self.rng, self.faults, self.has_fault = random.Random(seed), faults, False

    def program(self, model):
        procedures = tuple(dataclasses.replace(p, body=self.command(p.body)) for p in model.procedures)
        return Program(self.command(model.body), procedures, model.place)

    def plants_fault(self):
        fault = self.rng.random() < self.faults
        self.has_fault |= fault
        return fault

    def command(self, command):
        match command:
            case Bnd(steps):
                return seq(*map(self.command, steps))
            case Sample(role="latent"):
                return dataclasses.replace(command, law=self.law(command.law))
            case Cond(test, then, otherwise, place):
                return conditional(self.test(test), self.command(then), self.command(otherwise), place)
            case Loop(count=count):
                if count is not None and self.plants_fault():
                    count = a.add(count, term(self.rng.choice((-1, 1))))
                return dataclasses.replace(command, body=self.command(command.body), count=count)
            case Call(_, (path, k)):
                if self.plants_fault():
                    path, k = self.rng.choice(((a.text(path, term("x")), k), (path, a.add(k, a.ONE))))
                return dataclasses.replace(command, arguments=(path, k))
            case _:
                return RET

    def law(self, law):
        if law.family == "Uniform":  # recursion and loops end by these draws
            return build.beta(1, 1)
        if self.plants_fault():
            return self.rng.choice(FAMILIES)()
        others = {REAL: build.normal(0.5, 2), POSITIVE: build.gamma(1, 2), NATURAL: build.poisson(1.5)}
        return others.get(law.support.domain, law)

    def test(self, test):
        if isinstance(test, (And, Or, Not)):
            return {And: a.and_, Or: a.or_, Not: a.not_}[type(test)](*map(self.test, test.args))
        left, right = test.args
        if self.plants_fault():
            return self.rng.choice((a.le(left, right), a.lt(left, a.add(right, term(-0.125)))))
        return self.rng.choice(
            (test, a.lt(a.mul(left, term(2)), a.mul(right, term(2))), a.lt(a.neg(right), a.neg(left)))
        )


def _poisson(rng, rate):
    count = 0
    while (rate := rate - rng.expovariate(1)) > 0:
        count += 1
    return count


SAMPLERS = {
    "Normal": lambda rng, loc, scale: rng.gauss(loc, scale),
    "Gamma": lambda rng, concentration, rate: rng.gammavariate(concentration, 1 / rate),
    "Beta": lambda rng, concentration1, concentration0: rng.betavariate(concentration1, concentration0),
    "Uniform": lambda rng, low, high: rng.uniform(low, high),
    "Bernoulli": lambda rng, probs: int(rng.random() < probs),
    "Poisson": _poisson,
}


class Dice:
    """A partner that draws what it is asked for, lets the program take its own branches, and keeps the traces."""

    def __init__(self, rng):
        self.rng, self.latent, self.obs = rng, (), ()

    def sample(self, request):
        drawn = SAMPLERS[request.family](self.rng, **request.arguments)
        if request.observed:
            self.obs += (Drawn(drawn),)
        else:
            self.latent += (Drawn(drawn),)
        return drawn

    def select(self, sender, own, address):
        self.latent += (Picked(own, sender),)
        return own

    def fold(self):
        self.latent += (Fold(),)


def simulate(program, party, rng):
    """A random run, and its traces on `latent` and `obs`."""
    dice = Dice(rng)
    run = reference.run(program, party, dice)
    assert math.isfinite(run.log_weight)
    return run, dice.latent, dice.obs
