"""The normalising flows of zuko."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import REAL, SCALAR
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Term
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.catalogue import TORCH_DISTRIBUTION
from pyroguard.library.distributions.classes import subclassable
from pyroguard.library.distributions.constraints import CONSTANTS
from pyroguard.library.distributions.laws import Distribution, with_distribution
from pyroguard.library.distributions.transforms import Onto
from pyroguard.library.distributions.wrappers import required
from pyroguard.library.registry import ALIASES, models
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Data, Native, Value
from pyroguard.values.protocol import Evaluator

# These flows apply bijections of real vectors to a standard normal base. The others have a bounded base or a bounded
# image.
ZUKO_FLOWS = ("MAF", "NSF", "NICE", "RealNVP", "CNF")
_MOVES = ("to", "cuda", "cpu", "double", "float", "train", "eval")


@entity
class Flow(Native):
    """A zuko flow: a module that gives a distribution for a context."""

    name: str
    features: Term
    tag: Term

    def type_names(self) -> tuple[str, ...]:
        return f"zuko.flows.{self.name}", "torch.nn.Module"

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        context = args.get(0, "c") or data.NONE
        batch = SCALAR if data.is_none(context) else shapes.split(data.shape_of(as_tensor(ev, context)), 1)[0]
        law = Law(self.name, supports.over(REAL, self.features), batch, has_rsample=True, plain_torch=True)
        return Distribution(law, {"<flow>": Data(self.tag, "numeric"), "<context>": context})

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "transform":
            return Onto(name=self.name, source=CONSTANTS["real_vector"], target=CONSTANTS["real_vector"], tag=self.tag)
        if name in ("parameters", "named_parameters", "state_dict"):
            return Builtin(name, lambda ev, args: ev.unknown("a flow's parameters aren't followed"))
        return Builtin(name, lambda ev, args: self) if name in _MOVES else None

    def set_attribute(self, ev: Evaluator, name: str, value: Value) -> bool:
        """Accept the flow's own transform or its inverse, which keep the support. Any other assignment is opaque."""
        if not (name == "transform" and isinstance(value, Onto) and value.tag is self.tag):
            ev.opaque(f"the flow's `{name}` is replaced")
        return True


def _flow(name: str, ev: Evaluator, args: Arguments) -> Value:
    if args.get(None, "univariate") is not None:
        return ev.unmodelled(f"zuko.flows.{name}", args, no_sites=True)
    return Flow(name, data.number(as_tensor(ev, required(ev, args, 0, "features"))), ev.leaf(name, "any"))


def _zuko_to_pyro(ev: Evaluator, args: Arguments) -> Value:
    def callable_by_pyro(inner: Distribution) -> Value:
        return Distribution(replace(inner.law, plain_torch=False), {"dist": inner}, inner=inner)

    return with_distribution(ev, required(ev, args, 0, "dist"), callable_by_pyro)


subclassable("pyro.contrib.zuko.ZukoToPyro", (TORCH_DISTRIBUTION,), _zuko_to_pyro)
for _name in ZUKO_FLOWS:
    models(f"zuko.flows.{_name}")(partial(_flow, _name))
ALIASES.update(
    {f"zuko.flows.{module}": "zuko.flows" for module in ("autoregressive", "spline", "coupling", "continuous")}
)
