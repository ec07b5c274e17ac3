"""A shadow is a rehearsal of the model, which answers a coupled guide's `receive` calls.

Pyro's engines call the guide and then the model, so the branches must be known before the model's real run. The
shadow runs the model's prefix on the guide's values, and leaves no mark: nothing is traced, the random stream is
rewound, and new parameters stay out of the store.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from greenlet import GreenletExit  # type: ignore[import-untyped, unused-ignore]
from pyro.ops.provenance import get_provenance, track_provenance
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.runtime import _PYRO_PARAM_STORE, _PYRO_STACK
from pyro.poutine.substitute_messenger import SubstituteMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample

from pyroguard.runtime.channel import ProtocolError, SentBranch, listeners, not_yet_drawn
from pyroguard.runtime.seeds import SeedHistory, SeedIsolatingCoroutine

Sites = dict[str, Any]

# Around an engine these change what the model computes. All other outer handlers must not see the rehearsal.
_SHARED_HANDLERS = {ConditionMessenger, SubstituteMessenger}


class Shadow(SeedIsolatingCoroutine, Messenger):
    """A shadow runs the rehearsal, and is the outermost handler of its sites. `drawn` grows as the guide runs."""

    def __init__(
        self, call: Callable[[], object], drawn: Sites, outer: list[Messenger], grad: bool, history: SeedHistory
    ):
        handlers: list[Messenger] = [self]
        for handler in outer:
            if type(handler) in _SHARED_HANDLERS:
                handlers.append(handler)
        SeedIsolatingCoroutine.__init__(self, call, handlers, grad, history)
        self._drawn = drawn
        self._outer = outer
        # The real run will choose these values afresh. They are tainted, to see whether a branch depends on them.
        self._stand_ins: dict[str, Any] = {}
        self._new_params: dict[str, tuple[torch.Tensor, Any] | None] = {}

    def check_order(self) -> None:
        """Raise if the guide, having returned, drew a site after the rehearsal had to make up its value."""
        for name, (site, branch) in self._stand_ins.items():
            if name in self._drawn and not site_is_subsample(site):
                raise not_yet_drawn(name, branch)

    def _switch(self) -> None:
        cpu_state = torch.default_generator.get_state()
        cuda_states = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else None  # type: ignore[no-untyped-call]
        if self._new_params:
            self._lend_params()
        try:
            SeedIsolatingCoroutine._switch(self)
        finally:
            if self._new_params:
                self._withdraw_params()
            torch.default_generator.set_state(cpu_state)
            if cuda_states is not None:
                torch.cuda.set_rng_state_all(cuda_states)

    def _process_message(self, msg: Any) -> None:
        if msg["type"] == "sample":
            if self.cancelled:  # The model swallowed its cancellation.
                raise GreenletExit
            if not msg["is_observed"]:
                site = self._drawn.get(msg["name"])
                if site is not None:
                    msg["value"], msg["done"] = site["value"], True
                elif msg["value"] is None:
                    self._improvise(msg)
        elif msg["type"] == "param" and msg["value"] is None and msg["name"] not in _PYRO_PARAM_STORE:
            is_weight = any(isinstance(argument, torch.nn.Parameter) for argument in msg["args"])
            if not is_weight:  # A module's weight exists already, whoever registers it.
                self._new_params[msg["name"]] = None
                self.vets_branches = True

    def _postprocess_message(self, msg: Any) -> None:
        if self._new_params and msg["type"] == "param" and msg["name"] in self._new_params:
            value = msg["value"]
            msg["value"] = track_provenance(value, frozenset([msg["name"]]))
            msg["value"].unconstrained = value.unconstrained

    def _improvise(self, msg: Any) -> None:
        """Stand in for a site that the guide need not draw: a plate, an enumerated latent, or a prediction."""
        name, fn = msg["name"], msg["fn"]
        assert self.wanted is not None
        if site_is_subsample(msg):
            if fn.subsample_size is None or fn.subsample_size >= fn.size:
                return
        elif msg["infer"].get("enumerate") != "parallel" and not self._predicting():
            raise not_yet_drawn(name, self.wanted)
        self._stand_ins[name] = (msg, self.wanted)
        self.vets_branches = True
        msg["value"] = track_provenance(fn(*msg["args"], **msg["kwargs"]), frozenset([name]))

    def _predicting(self) -> bool:
        """Tell whether `Predictive` is running, which masks the whole guide and leaves the model's data to be drawn."""
        return any(getattr(handler, "mask", None) is False for handler in self._outer)

    def _withdraw_params(self) -> None:
        """Unregister the rehearsal's new parameters, or their initial values would override those of the real run."""
        store = _PYRO_PARAM_STORE
        for name in list(self._new_params):
            if name in store and not isinstance(store._params[name], torch.nn.Parameter):
                self._new_params[name] = store._params[name], store._constraints[name]
                del store[name]
            else:  # A module has adopted it.
                del self._new_params[name]

    def _lend_params(self) -> None:
        store = _PYRO_PARAM_STORE
        for name, withdrawn in list(self._new_params.items()):
            if withdrawn is None or name in store:  # The guide has since registered its own.
                del self._new_params[name]
            else:
                store._params[name], store._constraints[name] = withdrawn
                store._param_to_name[withdrawn[0]] = name

    def _vet(self, branch: str, condition: object) -> None:
        """Make sure that the real run can repeat this branch."""
        # A Python bool has lost its taint, so it may depend on any parameter.
        sources = get_provenance(condition) if isinstance(condition, torch.Tensor) else list(self._new_params)
        for name in sources:
            if name in self._new_params:
                del self._new_params[name]  # It now stays in the store.
            elif name in self._stand_ins and branch == self.wanted:
                raise ProtocolError(
                    f"branch {branch!r} depends on {name!r}, which the guide has not drawn: "
                    f"the guide needs a site or plate of that name before receive({branch!r})"
                )


class ReplayCheck:
    """This listener warns when the engine's run of the model does not repeat the branches that the guide received."""

    def __init__(self, branches: list[SentBranch], outer: list[Messenger]):
        self._pending = branches[::-1]
        self._outer = outer

    def __call__(self, name: str, taken: bool, condition: object) -> None:
        given = self._pending.pop() if self._pending else None
        if given != (name, taken) or not self._pending:
            listeners.on_send = None
        if given is not None and given != (name, taken) and self._replaying():
            warnings.warn(
                f"the guide ran on branch {given[0]!r} = {given[1]}, but the model, replayed on the guide's values, "
                f"sends {name!r} = {taken}; a sent condition must depend only on arguments, parameters and latents",
                RuntimeWarning,
                stacklevel=3,
            )

    def _replaying(self) -> bool:
        """Tell whether the model is being replayed on that guide's trace. Engines copy a trace, but share its nodes."""
        for replay in _PYRO_STACK:
            if type(replay) is ReplayMessenger and replay.trace is not None:
                start = replay.trace.nodes.get("_INPUT")
                for tracer in self._outer:
                    if type(tracer) is TraceMessenger and tracer.trace.nodes.get("_INPUT", self) is start:
                        return True
        return False
