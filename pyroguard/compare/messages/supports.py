"""Findings about supports and parameters."""

from __future__ import annotations

import math

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.commands import Argument
from pyroguard.calculus.domains import ELEMENTWISE_KINDS, Domain, Support
from pyroguard.calculus.printer import describe_domain, show, show_address
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, Param, Term, Vector
from pyroguard.compare.messages.doubts import note
from pyroguard.compare.messages.families import constraint_for, map_into, suggestion
from pyroguard.compare.messages.phrases import (
    MessageContext,
    circumstances,
    identity_of,
    labels,
    name_in,
    name_of,
    rule_at,
    show_value,
    unlike,
)
from pyroguard.compare.supports.membership import measure_of
from pyroguard.findings import Finding, Repair, Severity
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic.atoms import outer_atoms
from pyroguard.logic.entries import bare, function_name
from pyroguard.logic.solver import Witness

_MEASURES = {
    "lebesgue": "continuous",
    "counting": "discrete",
    "point": "a single point",
    "atom_at_zero": "continuous with an atom at zero",
}


@record
class View:
    """A site, its partner, and their supports at matching turns."""

    context: MessageContext
    site: SiteEntry
    partner: SiteEntry
    model: Support
    guide: Support

    def finding(
        self,
        rule: str,
        message: str,
        joint: str,
        witness: str | None,
        consequence: str,
        advice: str,
        severity: Severity = "error",
    ) -> Finding:
        model, auto = self.site.node, self.partner.node.auto
        if auto is not None and severity == "error":
            advice = auto.cure or (
                f"`{auto.guide}` keeps the support that the model declared on its first run: guide this site by hand"
            )
        allowed = unlike(_described(self.model), _described(self.guide))
        return Finding(
            rule_at(rule, self.partner) if severity == "error" else rule,
            severity,
            message,
            self.context.law_span(self.partner.node),
            identity_of(self.site),
            f"the guide draws {_described(self.guide)}",
            labels((model.law_place or model.place, f"but the model {joint} {allowed}")),
            witness,
            (consequence,),
            advice,
        )

    @property
    def cure(self) -> str:
        if self.model.measure == "point":
            return "use the same `Delta` on both sides, or make it a `pyro.deterministic` in the model alone"
        family = suggestion(self.site.node.law)
        if family and "Categorical" in family and "Categorical" in self.partner.node.law.family:
            size = show(A.add(self.model.domain.high, A.ONE))
            return f"give the guide the model's {size} categories, with zeros only where the model has them"
        return (
            f"use a family with the model's support, such as `{family}`"
            if family
            else "use the model's family in the guide"
        )


def _described(support: Support) -> str:
    if support.point is not None and not support.covers_domain:
        return f"the point `{show(support.point)}`"
    if _is_drifting(support.domain):
        return "numbers that a flow can shift anywhere"
    return describe_domain(support.domain) + " whose probability is not zero" * _shows_zero(support)


def _is_drifting(domain: Domain) -> bool:
    return function_name(domain.low).startswith("edge_under_")


def _shows_zero(support: Support) -> bool:
    return support.weights is not None and isinstance(support.weights, Vector) and A.ZERO in support.weights.args


def _stray_value(inner: Support, outer: Support, latent: Term, witness: Witness) -> str | None:
    """Return a value that `inner` draws and `outer` doesn't."""
    if latent in witness.decisive:
        return show_value(witness.values[latent])
    if inner.point is not None and not inner.covers_domain:
        point = A.number_of(witness.at(inner.point))
        return None if point is None else show_value(point)
    ends = [A.number_of(witness.at(end)) for s in (inner, outer) for end in (s.domain.low, s.domain.high)]
    low, high, outer_low, outer_high = ends
    if low is None or high is None or inner.domain.kind not in ELEMENTWISE_KINDS:
        return None
    whole = inner.domain.kind == "integer"
    if outer_low is not None and low < outer_low:
        edge = min(high, outer_low)
        return show_value(math.ceil(edge) - 1 if whole or math.ceil(edge) - 1 > low else (low + edge) / 2)
    if outer_high is not None and outer_high < high:
        edge = max(low, outer_high)
        return show_value(math.floor(edge) + 1 if whole or math.floor(edge) + 1 < high else (edge + high) / 2)
    return None


def _example(view: View, inner: Support, outer: Support, witness: Witness) -> str | None:
    latent = A.latent(substitute(view.site.address, witness.turns))
    value, when = _stray_value(inner, outer, latent, witness), circumstances(witness, without=latent)
    if value is None:
        return when or None
    return f"`{name_in(witness, view.site)}` = {value}" + (f", {when}" if when and witness.decisive else "")


def outside(view: View, witness: Witness) -> Finding:
    context, advice = view.context, view.cure
    is_point = measure_of(view.guide) == "point"
    point, domain = view.guide.point, view.model.domain
    if point is not None and is_point and view.model.measure != "point":
        if isinstance(bare(point), Param) and (constraint := constraint_for(domain)):
            advice = f"keep the point inside, by declaring its parameter with `constraint={constraint}`"
        elif last := map_into(domain):
            advice = f"keep the point inside, by making `{last}` the last step that computes it"
    elif _is_drifting(view.guide.domain):
        advice = "apply the flow to an unbounded base, and end with the transform that bounds the draws"
    if context.setting.inference == "mh" and is_point:
        consequence = "the chain rejects every such move"
    elif context.setting.inference == "mh":
        consequence = "Pyro may give such a value a density, so the chain may accept it"
    elif context.samples:
        consequence = (
            f"{context.engine} raises an error at the first such draw, or gives it no weight if validation is off"
        )
    elif is_point:
        consequence = "nothing stops the optimiser from moving it there, and then the loss is undefined"
    else:
        consequence = "such a draw may be rare, so SVI can run for hours before it fails"
    message = f"the guide can {'put' if is_point else 'draw'} `{name_of(view.site)}` where the model has no density"
    example = None if _is_drifting(view.guide.domain) else _example(view, view.guide, view.model, witness)
    return view.finding("guide-outside-support", message, "allows only", example, consequence, advice)


def misses(view: View, witness: Witness | None) -> Finding:
    """Report values that the guide never draws.

    Without a witness this is the note for SVI, where a narrower guide is legal.
    """
    message = f"the guide never draws some values of `{name_of(view.site)}` that the model allows"
    if witness is None:
        consequence = "SVI stays valid, but the fitted posterior can put no mass there"
        advice = f"if that isn't meant, {view.cure}"
        return view.finding("guide-misses-support", message, "allows", None, consequence, advice, "note")
    consequence = f"{view.context.engine} says nothing, and stays biased however many samples it takes"
    example = _example(view, view.model, view.guide, witness) if measure_of(view.guide) != "point" else None
    return view.finding("guide-misses-support", message, "allows", example, consequence, view.cure)


def measure_mismatch(view: View, witness: Witness) -> Finding:
    model, guide = (_MEASURES.get(measure_of(s)) or describe_domain(s.domain) for s in (view.model, view.guide))
    message = f"`{name_of(view.site)}` is {model} in the model but {guide} in the guide"
    if measure_of(view.guide) == "counting":
        consequence = "a probability is weighed against a density, so the result is wrong, and Pyro says nothing"
    else:
        consequence = "almost no draw is possible in the model: Pyro raises an error, unless validation is off"
    return view.finding("measure-mismatch", message, "needs", circumstances(witness) or None, consequence, view.cure)


def doubt_of_reverse(site: SiteEntry) -> str:
    return f"a step can be reversed (`{name_of(site)}` may map auxiliary noise, which the reverse must reuse)"


def doubt(view: View, rule: str) -> str:
    name, reason = name_of(view.site), view.guide.reason or view.model.reason
    if view.model.periodic and not reason:
        reason = "the model's density repeats beyond ±π, so Pyro scores such a draw, but the loss is no longer a bound"
    if rule == "guide-misses-support":
        claim = f"the guide reaches all of the model's support for `{name}`"
    else:
        claim = f"the guide stays inside the model's support for `{name}`"
    return f"{claim} ({reason})" if reason else f"{claim} ({_described(view.guide)}, against {_described(view.model)})"


def observation_may_be_outside(context: MessageContext, site: SiteEntry) -> Finding:
    name = name_of(site)
    message = f"a latent bounds the support of the observed site `{name}`, and the data isn't proved to lie inside it"
    advice = "bound the latent by the data in the guide, so that each draw leaves the observation possible"
    place = site.node.law_place or site.node.place
    return note(context, message, place, f"allows only {_described(site.node.law.support)}", advice, identity_of(site))


def invalid_parameter(
    context: MessageContext, party: Party, site: SiteEntry, argument: Argument, witness: Witness
) -> Finding:
    name, family = name_of(site), site.node.law.family
    constraint = constraint_for(argument.domain)
    params = [atom for atom in outer_atoms(argument.value) if isinstance(atom, Param)]
    span = context.span(site.node.law_place, site.node.place, context.model if party == "model" else None)
    repair, does = None, "can leave its domain"
    if isinstance(argument.value, Const) and all(
        isinstance(end, Const) for end in (argument.domain.low, argument.domain.high)
    ):
        does = f"is {show(argument.value)}, outside its domain"
        advice = f"pass {describe_domain(argument.domain)}, and check the order of `{family}`'s arguments"
    elif params and constraint and argument.value is params[0]:
        advice = f"declare `{show(params[0])}` with `constraint={constraint}`"
        if isinstance(argument.domain.low, Const) and isinstance(argument.domain.high, Const):
            # The declaration is found later, among the file's events.
            repair = Repair("constrain", span, constraint.partition(".")[2], show_address(params[0].args[0]), safe=True)
    elif argument.domain.kind in ELEMENTWISE_KINDS and (last := map_into(argument.domain)):
        advice = f"constrain what it is computed from, or make `{last}` the last step that computes it"
        if argument.name == "probs":
            advice += "; if these are logits, pass them as `logits=`"
    elif constraint:
        advice = f"compute it from parts that keep it valid, or make it one parameter with `constraint={constraint}`"
    else:
        advice = f"compute it so that it is always {describe_domain(argument.domain)}"
    value, when = witness.at(argument.value), circumstances(witness)
    return Finding(
        "invalid-parameter",
        "warning",
        f"the `{argument.name}` of the {party}'s `{family}` at `{name}` {does}",
        span,
        identity_of(site),
        f"`{argument.name}` must be {describe_domain(argument.domain)}",
        witness=f"`{argument.name}` = {show(value)} {when}" if when and isinstance(value, Const) else None,
        notes=("Pyro raises an error when it gets there, or gives NaN if validation is off",),
        help=advice,
        repair=repair,
    )
