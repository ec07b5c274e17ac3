"""`infer_discrete`, whose draws aren't modelled."""

from __future__ import annotations

from pyroguard.calculus.records import entity
from pyroguard.findings import Place
from pyroguard.library.pyro.events import SequentialIgnored
from pyroguard.library.pyro.handlers.messages import setting
from pyroguard.library.pyro.handlers.stack import Forward, Site, UnknownHandler, mark
from pyroguard.values import data
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


@entity
class InferDiscrete(UnknownHandler):
    reason: str = "`infer_discrete` redraws its sites"
    place: Place | None = None

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role == "latent" and site.infer and data.text_of(setting(ev, site.infer, "enumerate")) == "sequential":
            mark(ev, SequentialIgnored(site.name, site.place, self.place))
        return UnknownHandler.handle(self, ev, site, forward)
