"""Detection of a `Delta` whose value is auxiliary noise mapped onto a whole domain, as in a hand-written AutoGuide."""

from __future__ import annotations

from dataclasses import field

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import OPEN_UNIT, POSITIVE, REAL, Domain, declared_domain
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Application, Function, Latent, Mul, Select, Sum, Term, UnaryCall, Within, subterms
from pyroguard.library.distributions import images, supports
from pyroguard.values.protocol import Evaluator

ONTO = "onto "  # prefixes the name of a function that maps its last argument, over all real vectors, onto its domain
_SQUASHES = {
    "exp": POSITIVE,
    "softplus": POSITIVE,
    "sigmoid": OPEN_UNIT,
    "tanh": Domain("real", algebra.const(-1), ONE),
}


@mutable
class _Noise:
    """Evaluator state: the interval that each auxiliary latent fills, or None where that is in doubt."""

    intervals: dict[Term, Domain | None] = field(default_factory=dict)


def note_auxiliary(ev: Evaluator, latent: Term, law: Law) -> None:
    """Record that the guide draws `latent` from this law at an auxiliary site."""
    support, known = law.support, ev.state(_Noise).intervals
    fills = support.measure == "lebesgue" and support.exact and support.domain.kind == "real"
    interval = supports.interior(support.domain) if fills else None
    known[latent] = interval if known.get(latent, interval) == interval else None


def covered_domain(ev: Evaluator, value: Term) -> Domain | None:
    """Return the domain that the value fills as its noise varies, or None unless it is a bijection of that noise."""
    return _Walk(ev.state(_Noise).intervals).image(value)


def depends_on_noise(ev: Evaluator, value: Term) -> bool:
    return _Walk(ev.state(_Noise).intervals).is_noisy(value)


@mutable
class _Walk:
    noise: dict[Term, Domain | None]

    def is_noisy(self, term: Term) -> bool:
        return bool(self.noise) and any(each in self.noise for each in subterms(term))

    def image(self, term: Term) -> Domain | None:
        match term:
            case Latent():
                return self.noise.get(term)
            case Select():
                domain = self.image(term.args[0])
                fits = domain and domain.kind == "real" and supports.is_uniform(domain)
                return domain if fits and not self.is_noisy(term.args[1]) else None
            case Within():
                return self._declared(term)
            case Application() if term.function.name == "shaped":
                return self.image(term.args[0])
            case Application() if term.function.name.startswith(ONTO):
                return REAL if self.image(term.args[-1]) == REAL else None
            case Sum() | Mul():
                return self._affine(term)
            case UnaryCall() if (domain := self._interval(term.args[0])) is not None:
                if term.name == "log":
                    return images.through_curve(domain, "exp", POSITIVE, inverted=True)
                target = _SQUASHES.get(term.name)
                return target and images.through_curve(domain, term.name, target)
        return None

    def _interval(self, term: Term) -> Domain | None:
        domain = self.image(term)
        return domain if domain and domain.kind == "real" else None

    def _declared(self, term: Term) -> Domain | None:
        inner, domain = term.args[0], declared_domain(term)
        assert domain is not None
        if isinstance(inner, Application):
            return domain if isinstance(inner.function, Function) and self.image(inner) == REAL else None
        for each in subterms(inner):  # `biject_to` an interval whose symbolic ends hide the sign of its width
            if isinstance(each, UnaryCall) and each.name == "sigmoid" and self.image(each.args[0]) == REAL:
                if images.CURVES["sigmoid"].forward(each.args[0], domain) is inner:
                    return domain
                break
        return self.image(inner)

    def _affine(self, term: Term) -> Domain | None:
        noisy = [arg for arg in term.args if self.is_noisy(arg)]
        domain = self._interval(noisy[0]) if len(noisy) == 1 else None
        if domain is None:
            return None
        if isinstance(term, Sum):
            weight = term.weights[term.args.index(noisy[0])]
            return images.affine(domain, algebra.linear(0, ((term, 1), (noisy[0], -weight))), algebra.const(weight))
        scale = algebra.mul(*(arg for arg in term.args if arg is not noisy[0]))
        return None if supports.shows(scale, ZERO) else images.affine(domain, ZERO, scale)
