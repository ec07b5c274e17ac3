"""Short ways to write calculus programs by hand."""

from pyroguard.calculus import algebra as a
from pyroguard.calculus.commands import Argument, Call, Cond, Law, Procedure, Program, Sample, sequence
from pyroguard.calculus.domains import BINARY, NATURAL, OPEN_UNIT, POSITIVE, REAL, UNIT, Support
from pyroguard.calculus.terms import Term, Variable


def term(value):
    return value if isinstance(value, Term) else a.const(value)


def law(family, measure, domain, **arguments):
    given = tuple(Argument(name, term(value), REAL) for name, value in arguments.items())
    return Law(family, Support(measure, domain), arguments=given)


def normal(loc=0, scale=1):
    return law("Normal", "lebesgue", REAL, loc=loc, scale=scale)


def gamma(concentration=2, rate=1):
    return law("Gamma", "lebesgue", POSITIVE, concentration=concentration, rate=rate)


def beta(concentration1=3, concentration0=1):
    return law("Beta", "lebesgue", OPEN_UNIT, concentration1=concentration1, concentration0=concentration0)


def uniform():
    return law("Uniform", "lebesgue", UNIT, low=0, high=1)


def bernoulli(probs=0.5):
    return law("Bernoulli", "counting", BINARY, probs=probs)


def poisson(rate=2):
    return law("Poisson", "counting", NATURAL, rate=rate)


def draw(name, distribution, role="latent", **fields):
    return Sample(term(name), distribution, role, **fields)


def value(name):
    return a.latent(term(name))


def seq(*commands):
    return sequence(commands)


def variable(name, number=1, sort="int"):
    return a.var(Variable(name, number, sort))


def indexed(prefix, index):
    return a.text(term(prefix), a.spell(index, "int"))


def ex_1_model():
    """The paper's first example."""
    then = draw("z", normal(-1), "observed")
    otherwise = seq(draw("y", beta()), draw("z", normal(value("y")), "observed"))
    return Program(seq(draw("x", gamma()), Cond(a.lt(value("x"), term(2)), then, otherwise)))


def ex_1_guide(bound=2):
    return Program(seq(draw("x", gamma(1)), Cond(a.lt(value("x"), term(bound)), seq(), draw("y", uniform()))))


def pcfg():
    """The paper's probabilistic grammar."""
    k, path = variable("k", 1, "real"), variable("path", 2, "str")
    u, v = a.text(path, term("/u")), a.text(path, term("/v"))
    children = seq(*(Call("gen", (k, a.text(path, term(side)))) for side in "LR"))
    body = seq(draw(u, uniform()), Cond(a.lt(value(u), k), draw(v, normal()), children))
    main = seq(draw("k", beta()), Call("gen", (value("k"), term("root"))))
    return Program(main, (Procedure("gen", (k, path), body, variable("call", 3)),))
