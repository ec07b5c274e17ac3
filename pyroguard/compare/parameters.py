"""Warn of a distribution's parameter that free values can push out of its domain."""

from __future__ import annotations

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.commands import Argument
from pyroguard.calculus.domains import REAL
from pyroguard.calculus.terms import Term
from pyroguard.compare.flat import Site
from pyroguard.compare.membership import ELEMENTWISE_KINDS, in_bounds
from pyroguard.compare.scope import Scope
from pyroguard.compare.supports import structure_fault
from pyroguard.compare.wording import supports as words
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic.atoms import conjuncts, latents_of, outer_atoms, root_of
from pyroguard.logic.ranges import bounds, domain_bounds
from pyroguard.logic.solver import Question, Solver

MAX_ATTEMPTS = 3  # at one place, which an unrolled loop visits many times


def check_parameters(scope: Scope, party: Party) -> None:
    attempts: dict[object, int] = {}
    for site in scope.body(party).sites:
        for argument in site.node.law.arguments if site.node.auto is None else ():
            key = scope.key(site.node.law_place, site.node.place, name=site.address)
            if _plainly_valid(argument) or ("invalid-parameter", key) in scope.ledger.groups:
                continue
            attempt = attempts[key, argument.name] = attempts.get((key, argument.name), 0) + 1
            if attempt > MAX_ATTEMPTS or (question := _question(scope, party, site, argument)) is None:
                continue
            solver = Solver(scope.solver().world, scope.comparison.engine)
            if not solver.plainly_impossible(question.fault) and (
                witness := solver.plain_witness(scope.on_path(question))
            ):
                scope.ledger.add(key, words.invalid_parameter(scope.voice, party, site, argument, witness))


def _plainly_valid(argument: Argument) -> bool:
    domain = argument.domain
    if domain == REAL:
        return True
    fixed = domain.low.is_const and domain.high.is_const and domain.kind == "real"
    return fixed and bounds(argument.value).inside(domain_bounds(domain))


def _question(scope: Scope, party: Party, site: Site, argument: Argument) -> Question | None:
    domain = argument.domain
    terms = (argument.value, domain.low, domain.high)
    if any(latent.args[0] in scope.faulty for term in terms for latent in latents_of(term)):
        return None
    value = scope.solver().world.read(argument.value)
    if not all(map(_is_free, outer_atoms(value, domain.low, domain.high))) or not list(outer_atoms(*terms)):
        return None
    fault, shown = structure_fault(value, domain)
    if domain.kind in ELEMENTWISE_KINDS:
        fault = A.or_(fault, A.not_(in_bounds(value, domain)))
    if fault is FALSE or (not scope.is_main and fault.variables):
        return None
    guard = site.guard if scope.is_main else A.and_(*(test for test in conjuncts(site.guard) if not test.variables))
    granted = scope.granted(party, site.context) if scope.is_main else ()
    return Question(A.and_(guard, fault), shown, granted)


def _is_free(atom: Term) -> bool:
    root = root_of(atom)[0]
    if root.op == "leaf":
        return bool(root.data.free and not root.data.data)
    if root.op == "apply":
        return bool(root.data.free)
    return root.op in ("param", "latent", "var", "vector")
