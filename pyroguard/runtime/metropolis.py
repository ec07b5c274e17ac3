"""This module runs Metropolis-Hastings with a proposal that reads the previous trace.

A step is the paper's rule: run `propose(old)` jointly with the model to get `new`, score `propose(new)` on `old`,
and accept with probability min(1, p(new) q(old | new) / (p(old) q(new | old))). Every latent is proposed afresh,
so a change of dimension needs no Jacobian.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pyro.distributions.torch_distribution import MaskedDistribution
from pyro.infer.abstract_infer import TracePosterior
from pyro.infer.mcmc.util import print_summary
from pyro.poutine.messenger import Messenger
from pyro.poutine.trace_struct import Trace
from pyro.poutine.util import site_is_subsample
from torch.distributions import constraints
from tqdm.auto import tqdm  # type: ignore[import-untyped, unused-ignore]

from pyroguard.runtime.channel import Mailbox, ProtocolError, SentBranch, listeners
from pyroguard.runtime.coupling import require_callable, uncoupled
from pyroguard.runtime.joint import Follower, execute, is_latent, log_density, site_log_density

Values = Mapping[str, torch.Tensor]

_STARTING_ATTEMPTS = 1000


class _Impossible(BaseException):
    """The move has density zero. This is not an `Exception`, so that the user's `except` clauses let it through."""


@dataclass(frozen=True, slots=True)
class _State:
    trace: Trace
    latents: Values
    branches: list[SentBranch]
    log_density: float


class _Old(dict[str, torch.Tensor]):
    """A proposal reads the previous latents from this dict of copies, so that it cannot alter the chain."""

    def __init__(self, latents: Values):
        super().__init__((name, value.clone()) for name, value in latents.items())

    def __missing__(self, name: str) -> torch.Tensor:
        raise KeyError(f"the previous trace has no latent {name!r}; guard the read with `{name!r} in old`")


class MetropolisHastings(TracePosterior):
    """This sampler runs a Markov chain over the latents of `model`, moved by `propose(old, *args, **kwargs)`.

    `old` maps each latent of the current state to its value. The proposal draws every latent that the model needs
    next, and may `receive` the model's branches. The chain starts from `initial_values`, filled in from the prior.
    """

    def __init__(
        self,
        model: Callable[..., object],
        propose: Callable[..., object],
        num_samples: int,
        *,
        warmup_steps: int = 0,
        initial_values: Values | None = None,
        disable_progbar: bool = False,
    ):
        require_callable(model=model, proposal=propose)
        if num_samples < 1:
            raise ValueError(f"num_samples must be at least 1, but it is {num_samples}")
        if warmup_steps < 0:
            raise ValueError(f"warmup_steps must not be negative, but it is {warmup_steps}")
        super().__init__()  # type: ignore[no-untyped-call]
        self.model = model
        self.propose = uncoupled(propose)
        self.num_samples = num_samples
        self.warmup_steps = warmup_steps
        self.initial_values = {name: torch.as_tensor(value) for name, value in (initial_values or {}).items()}
        self.disable_progbar = disable_progbar
        self.acceptance_rate = math.nan

    def get_samples(self) -> dict[str, torch.Tensor]:
        """Return the latents that have one shape in every state, stacked by step. `exec_traces` has the others too."""
        if not self.exec_traces:
            raise RuntimeError("there are no samples yet: call run() first")
        samples = {}
        for name, first in _latents(self.exec_traces[0]).items():
            sites = [trace.nodes.get(name) for trace in self.exec_traces]
            if all(site is not None and is_latent(site) and site["value"].shape == first.shape for site in sites):
                samples[name] = torch.stack([site["value"].detach() for site in sites])
        return samples

    def summary(self, prob: float = 0.9) -> None:
        """Print the table that Pyro's `MCMC.summary` prints, for the sites of `get_samples`."""
        samples = {name: values.double() for name, values in self.get_samples().items()}
        print_summary(samples, prob=prob, group_by_chain=False)  # type: ignore[no-untyped-call]

    def _traces(self, *args: Any, **kwargs: Any) -> Iterator[tuple[Trace, float]]:
        state = self._start(args, kwargs)
        accepted = 0
        with tqdm(total=self.warmup_steps + self.num_samples, disable=self.disable_progbar) as progress:
            for step in range(-self.warmup_steps, self.num_samples):
                previous, state = state, self._step(state, args, kwargs)
                progress.set_description("Warmup" if step < 0 else "Sample", refresh=False)
                if step >= 0:
                    accepted += state is not previous
                    self.acceptance_rate = accepted / (step + 1)
                    progress.set_postfix_str(f"accepted={self.acceptance_rate:.2f}", refresh=False)
                    yield state.trace, 0.0
                progress.update()
        if not accepted:
            warnings.warn("no proposal was accepted, so all samples are the same state", RuntimeWarning, stacklevel=3)

    def _start(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> _State:
        culprit = None
        for _ in range(_STARTING_ATTEMPTS):
            try:
                execution = execute(self.model, lambda *_, **__: None, args, kwargs, _Starter(self.initial_values))
            except _Impossible as impossible:
                culprit = impossible.args[0]
                continue
            state = _state(execution.model, execution.branches)
            if not math.isfinite(state.log_density):
                nodes = state.trace.nodes.items()
                culprit = next((n for n, s in nodes if "log_prob_sum" in s and not s["log_prob_sum"].isfinite()), None)
            elif unused := self.initial_values.keys() - state.latents.keys():
                culprit = min(unused)
            else:
                return state
        raise ValueError(
            f"found no starting state in {_STARTING_ATTEMPTS} draws from the prior: site {culprit!r} has no finite "
            "density, or is not a latent of the model; check the data and initial_values"
        )

    def _step(self, old: _State, args: tuple[Any, ...], kwargs: dict[str, Any]) -> _State:
        try:
            forward = execute(self.model, partial(self.propose, _Old(old.latents)), args, kwargs, _Target())
            new = _state(forward.model, forward.branches)
            if not new.log_density > -math.inf:
                return old
            auxiliary = {name: value for name, value in _latents(forward.guide).items() if name not in new.latents}
            backward = _Reversal(old, auxiliary).score(partial(self.propose, _Old(new.latents), *args, **kwargs))
        except _Impossible:
            return old
        log_ratio = new.log_density + backward - old.log_density - log_density(forward.guide).item()
        return new if torch.rand(()).log().item() < log_ratio else old


def _latents(trace: Trace) -> Values:
    nodes: Any = trace.nodes
    return {name: site["value"].detach() for name, site in nodes.items() if is_latent(site)}


def _state(trace: Trace, branches: list[SentBranch]) -> _State:
    return _State(trace, _latents(trace), branches, log_density(trace).item())


def _require_support(site: Any) -> None:
    """Stop before validation takes a value outside the support for a bug, or the program computes with it."""
    try:
        support = site["fn"].support
    except (AttributeError, NotImplementedError):
        return
    if support is not None and not constraints.is_dependent(support) and not support.check(site["value"]).all():  # type: ignore[no-untyped-call]
        raise _Impossible(site["name"])


class _Target(Follower):
    """This handler runs the model as the chain's target density."""

    def _postprocess_message(self, msg: Any) -> None:
        if msg["type"] == "sample":
            if site_is_subsample(msg):
                if len(msg["value"]) != msg["fn"].size:
                    raise ValueError(f"plate {msg['name']!r} subsamples, but Metropolis-Hastings needs all the data")
            elif msg["mask"] is None and not isinstance(msg["fn"], MaskedDistribution):
                _require_support(msg)
        super()._postprocess_message(msg)


class _Starter(_Target):
    """This handler runs the model on the given values, and on its prior for the rest."""

    def __init__(self, values: Values):
        super().__init__()
        self._values = values

    def _process_message(self, msg: Any) -> None:
        if is_latent(msg) and msg["name"] in self._values:
            msg["value"] = self._values[msg["name"]]


class _Reversal(Messenger):
    """This handler scores the move back to `old`. Auxiliary draws keep their values from the forward move."""

    def __init__(self, old: _State, auxiliary: Values):
        self._old = old
        self._unscored = {**auxiliary, **old.latents}
        self._total = 0.0

    def score(self, propose: Callable[[], object]) -> float:
        saved = listeners.on_send, listeners.on_receive
        # The model's branches on `old` are known, so it need not run again.
        listeners.on_send, listeners.on_receive = None, Mailbox(self._old.branches).take
        try:
            with self:
                propose()
        finally:
            listeners.on_send, listeners.on_receive = saved
        if missed := self._unscored.keys() & self._old.latents.keys():
            raise ProtocolError(f"the proposal cannot return to the previous trace: it does not draw {min(missed)!r}")
        return -math.inf if self._unscored else self._total

    def _process_message(self, msg: Any) -> None:
        if not is_latent(msg):
            return
        name = msg["name"]
        if name in self._unscored:
            msg["value"], msg["done"] = self._unscored.pop(name), True
        elif msg["infer"].get("is_auxiliary"):
            raise _Impossible(name)
        else:
            raise ProtocolError(f"the proposal cannot return to the previous trace, which has no latent {name!r}")

    def _postprocess_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and not site_is_subsample(msg):
            if not msg["is_observed"]:
                _require_support(msg)
            self._total += site_log_density(msg).item()
            if self._total == -math.inf:  # Whatever the proposal would do next is meaningless.
                raise _Impossible(msg["name"])
