"""Arguments for code that nothing visible calls: each is a leaf, not its default."""

from __future__ import annotations

import libcst as cst

from pyroguard.calculus.records import record
from pyroguard.findings import Place
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax.scopes import Definition, parameters
from pyroguard.library.pyro.infer.sides import identify, model_of
from pyroguard.library.stdlib.functools import Partial
from pyroguard.pairs.discover.display_names import MAX_WRAPPERS
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Bound, Closure, Data, Instance, Rest, Value

_NO_CALL = "no visible call gives `{}` a value"


def leaf(ev: Machine, name: str, place: Place | None) -> Data:
    ev.place = place
    return data.unknown(ev.leaf_in((), name, "any", _NO_CALL.format(name), is_input=True), no_sites=False)


@record
class Signature:
    function: Closure
    node: cst.FunctionDef | cst.Lambda
    given: int  # positional parameters that the callee fills itself
    named: frozenset[str] = frozenset()  # and keywords

    def positional(self) -> list[cst.Param]:
        listed = [*self.node.params.posonly_params, *self.node.params.params][self.given :]
        taken = next((at for at, parameter in enumerate(listed) if parameter.name.value in self.named), len(listed))
        return listed[:taken]

    def keyword_only(self) -> list[cst.Param]:
        rest = parameters(self.node)[self.given + len(self.positional()) :]
        return [parameter for parameter in rest if parameter.name.value not in self.named]

    def takes_more(self) -> bool:
        return isinstance(self.node.params.star_arg, cst.Param)

    def takes(self, name: str) -> bool:
        return self.node.params.star_kwarg is not None or any(p.name.value == name for p in parameters(self.node))


def signature(ev: Machine, callee: Value, decorated: dict[Value, Value]) -> Signature | None:
    given, named = 0, frozenset[str]()
    for _ in range(MAX_WRAPPERS):
        if isinstance(callee, Partial):
            given, named = given + len(callee.given.positional), named | set(callee.given.keywords)
        if callee in decorated:
            callee = decorated[callee]
        elif isinstance(callee, Bound):
            callee, given = callee.function, given + 1
        elif isinstance(callee, Closure) and isinstance(callee.definition, Definition):
            return Signature(callee, callee.definition.node, given, named)
        elif isinstance(callee, Instance) and model_of(ev, callee) is None:
            own = ev.member(callee.cls, "__call__")
            callee = Bound(own if isinstance(own, Closure) else ev.member(callee.cls, "forward"), callee)
        elif (inner := getattr(callee, "wrapped", lambda: None)() or identify(ev, callee)) is not callee:
            callee = inner
        else:
            break
    return None


def leaves(ev: Machine, *signatures: Signature | None) -> Arguments:
    """Return arguments that fit all the signatures."""
    known = [one for one in signatures if one is not None]
    if not known:
        return Arguments(more_positional=(Rest(leaf(ev, "args", ev.place)),))
    longest = max(known, key=lambda one: len(one.positional()))
    count = min((len(one.positional()) for one in known if not one.takes_more()), default=len(longest.positional()))

    def for_parameter(owner: Signature, parameter: cst.Param) -> Data:
        return leaf(ev, parameter.name.value, Place(owner.function.place.source, parameter.name))

    positional = tuple(for_parameter(longest, parameter) for parameter in longest.positional()[:count])
    used = {p.name.value for one in known for p in one.positional()[:count]}
    keywords = {
        name: for_parameter(one, parameter)
        for one in known
        for parameter in (*one.positional()[count:], *one.keyword_only())
        if (name := parameter.name.value) not in used and all(other.takes(name) for other in known)
    }
    place = longest.function.place
    more = (Rest(leaf(ev, "args", place)),) if all(one.takes_more() for one in known) else ()
    open_keywords = all(one.node.params.star_kwarg is not None for one in known)
    return Arguments(positional, keywords, more, (Rest(leaf(ev, "kwargs", place)),) if open_keywords else ())
