"""This module runs Metropolis-Hastings with a proposal that reads the previous trace.

A step is the paper's rule: run `propose(old)` jointly with the model to get `new`, score `propose(new)` on `old`,
and accept with probability min(1, p(new) q(old | new) / (p(old) q(new | old))). Every latent is proposed afresh,
so a change of dimension needs no Jacobian.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer.abstract_infer import TracePosterior
from pyro.infer.mcmc.util import print_summary
from pyro.poutine.messenger import Messenger
from pyro.poutine.trace_struct import Trace
from pyro.poutine.util import site_is_subsample
from tqdm.auto import tqdm  # type: ignore[import-untyped, unused-ignore]

from pyroguard.runtime.channel import Mailbox, ProtocolError, SentBranch, listeners
from pyroguard.runtime.coupling import require_callable, uncoupled
from pyroguard.runtime.joint import Execution, Follower, execute, is_latent, log_density, site_log_density
from pyroguard.runtime.samples import columns, compact, stacked
from pyroguard.runtime.seeds import SeedHistory
from pyroguard.runtime.supports import is_outside_support

Values = Mapping[str, torch.Tensor]

_STARTING_ATTEMPTS = 1000
_FEWEST_FOR_DIAGNOSTICS = 4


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
        self._seed_history = SeedHistory()

    def get_samples(self) -> dict[str, torch.Tensor]:
        """Return the latents, stacked by step. Where a state lacks one, it is NaN, or the least integer of its type."""
        samples, left_out = {}, []
        for name, column in columns(self._finished_traces()).items():
            # `Predictive` would put the filler in the place of data that has the same name.
            is_data = any(trace.nodes.get(name, {}).get("is_observed") for trace in self.exec_traces)
            if not is_data and (values := stacked(column)) is not None:
                samples[name] = values
            else:
                left_out.append(name)
        if left_out:
            warnings.warn(
                f"get_samples() leaves out {', '.join(map(repr, left_out))}, whose values do not fit one tensor, so "
                "Predictive would draw them from the prior; read them from exec_traces, and predict with "
                "pyro.poutine.replay(model, trace=chain())",
                RuntimeWarning,
                stacklevel=2,
            )
        return samples

    def summary(self, prob: float = 0.9) -> None:
        """Print the table of Pyro's `MCMC.summary`, over the states that have each latent, and how many those are."""
        samples, notes = {}, []
        for name, column in columns(self._finished_traces()).items():
            present = [value.double() for value in column if value is not None]
            if len(present) < len(column):
                notes.append(f"{name} is present in {len(present)} of {len(column)} states")
            if any(value.shape != present[0].shape for value in present):
                notes.append(f"{name} changes shape, so it has no row")
            elif len(present) < _FEWEST_FOR_DIAGNOSTICS:
                notes.append(f"{name} has too few values for a row")
            else:
                samples[name] = torch.stack(present)
        print_summary(samples, prob=prob, group_by_chain=False)  # type: ignore[no-untyped-call]
        for note in notes:
            print(note)

    def _finished_traces(self) -> list[Trace]:
        traces: list[Trace] = self.exec_traces
        if not traces:
            raise RuntimeError("there are no samples yet: call run() first")
        return traces

    def _traces(self, *args: Any, **kwargs: Any) -> Iterator[tuple[Trace, float]]:
        state = self._start(args, kwargs)
        accepted = 0
        stored: Trace | None = None
        with tqdm(total=self.warmup_steps + self.num_samples, disable=self.disable_progbar) as progress:
            for step in range(-self.warmup_steps, self.num_samples):
                previous, state = state, self._step(state, args, kwargs)
                progress.set_description("Warmup" if step < 0 else "Sample", refresh=False)
                if step >= 0:
                    accepted += state is not previous
                    self.acceptance_rate = accepted / (step + 1)
                    progress.set_postfix_str(f"accepted={self.acceptance_rate:.2f}", refresh=False)
                    if stored is None or state is not previous:
                        stored = compact(state.trace, stored, partial(_rerun, self.model, state.latents, args, kwargs))
                    yield stored, 0.0
                progress.update()
        if not accepted:
            warnings.warn("no proposal was accepted, so all samples are the same state", RuntimeWarning, stacklevel=3)

    def _start(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> _State:
        culprit = None
        for _ in range(_STARTING_ATTEMPTS):
            try:
                execution = execute(self.model, _draw_nothing, args, kwargs, _Starter(self.initial_values))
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
            forward = self._forward(old, args, kwargs)
            new = _state(forward.model, forward.branches)
            if not new.log_density > -math.inf:
                return old
            auxiliary = {name: value for name, value in _latents(forward.guide).items() if name not in new.latents}
            backward = _Reversal(old, auxiliary).score(partial(self.propose, _Old(new.latents), *args, **kwargs))
        except _Impossible:
            return old
        log_ratio = new.log_density + backward - old.log_density - log_density(forward.guide).item()
        return new if torch.rand(()).log().item() < log_ratio else old

    def _forward(self, old: _State, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Execution:
        target = _Target()
        try:
            return execute(
                self.model, partial(self.propose, _Old(old.latents)), args, kwargs, target, self._seed_history
            )
        except Exception:
            # The proposal may have failed on its own draw, such as a negative scale, before the model could reject it.
            retry = _Target()
            retry.guide.trace = target.guide.trace
            with suppress(Exception):
                execute(self.model, _draw_nothing, args, kwargs, retry)
            raise


def _draw_nothing(*args: object, **kwargs: object) -> None:
    pass


def _rerun(model: Callable[..., object], latents: Values, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Trace:
    with poutine.block():
        return execute(model, _draw_nothing, args, kwargs, _Starter(latents)).model


def _latents(trace: Trace) -> Values:
    nodes: Any = trace.nodes
    return {name: site["value"].detach() for name, site in nodes.items() if is_latent(site)}


def _state(trace: Trace, branches: list[SentBranch]) -> _State:
    return _State(trace, _latents(trace), branches, log_density(trace).item())


def _require_support(site: Any) -> None:
    """Stop before validation takes a value outside the support for a bug, or the program computes with it."""
    if is_outside_support(site):
        raise _Impossible(site["name"])


class _Target(Follower):
    """This handler runs the model as the chain's target density."""

    def _postprocess_message(self, msg: Any) -> None:
        if msg["type"] == "sample":
            if site_is_subsample(msg):
                if len(msg["value"]) != msg["fn"].size:
                    raise ValueError(f"plate {msg['name']!r} subsamples, but Metropolis-Hastings needs all the data")
            else:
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
