"""The reference evaluator: what a program means, against which types and verdicts are tested.

`weigh` is the paper's weighted big-step judgment over guidance traces, and each case names its rule. `weigh_by_name`
is the same evaluation with Pyro's partner: values are looked up by name, and each side takes its own branches.
Values are scalars from the paper's eight distributions. Weights are kept as logarithms, so that none underflows.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol, TypeVar

from typing_extensions import assert_never

from pyroguard.calculus.algebra import FALSE, TRUE, and_, lt
from pyroguard.calculus.commands import (
    Abort,
    Bnd,
    Call,
    Command,
    Cond,
    Loop,
    Mark,
    Opaque,
    Program,
    Require,
    Ret,
    Sample,
    Signal,
    walk,
)
from pyroguard.calculus.evaluate import Concrete, Undetermined, evaluate
from pyroguard.calculus.terms import Latent, Received, Term
from tests.calculus.traces import LOG_DENSITIES, Drawn, Fold, Message, Picked, Sender, Trace, holds

MAX_STEPS = 100_000

Party = Literal["model", "guide"]
Environment = dict[Term, Concrete]
M = TypeVar("M", Drawn, Picked, Fold)


class Stuck(Exception):
    """No rule applies, so the program gives these traces no weight at all."""


@dataclass(frozen=True, slots=True)
class Request:
    """A site that the program has reached, with its distribution's parameters evaluated."""

    address: str
    observed: bool
    family: str
    arguments: dict[str, Concrete]


class Partner(Protocol):
    """The other end of both channels."""

    def sample(self, request: Request) -> float: ...

    def select(self, sender: Sender, own: bool | None, address: str | None) -> bool:
        """The selection on `latent`. `own` is what the program's test says, and `address` names a signal."""

    def fold(self) -> None: ...


@dataclass(slots=True)
class Evaluation:
    log_weight: float = 0.0
    values: dict[str, float] = field(default_factory=dict)  # the latents
    signals: dict[str, bool] = field(default_factory=dict)


def run(program: Program, party: Party, partner: Partner, inputs: Mapping[Term, Concrete] | None = None) -> Evaluation:
    """Evaluate the program against a partner. `inputs` gives the values of its leaves and parameters."""
    machine = _Machine(program, party, partner)
    machine.command(program.body, dict(inputs or {}))
    return machine.run


def weigh(
    program: Program, party: Party, latent: Trace, obs: Trace = (), inputs: Mapping[Term, Concrete] | None = None
) -> float:
    """The log weight of the two traces. Raises `Stuck` if the judgment has no derivation."""
    partner = _Traces(deque(latent), deque(obs))
    result = run(program, party, partner, inputs)
    if partner.latent or partner.obs:
        raise Stuck("messages are left over")
    return result.log_weight


def weigh_by_name(
    program: Program, party: Party, other: Evaluation, inputs: Mapping[Term, Concrete] | None = None
) -> float:
    """The log weight that the program's latent sites give the values of another run, as Pyro would replay them."""
    try:
        machine = _Machine(program, party, _Replay(other), observes=False)
        machine.command(program.body, dict(inputs or {}))
    except Stuck:
        return -math.inf
    return machine.run.log_weight if machine.run.values.keys() == other.values.keys() else -math.inf


def _speaks(command: Command) -> bool:
    """Whether `latent` can tell that the command ran. A branch between commands that don't is not announced."""
    return any(
        inner.role == "latent" if isinstance(inner, Sample) else isinstance(inner, (Signal, Call, Abort, Opaque))
        for inner in walk(command)
    )


class _Machine:
    def __init__(self, program: Program, party: Party, partner: Partner, observes: bool = True) -> None:
        self.run = Evaluation()
        self._procedures = {procedure.name: procedure for procedure in program.procedures}
        self._party, self._partner, self._observes = party, partner, observes
        self._steps = 0

    def command(self, command: Command, environment: Environment) -> None:
        self._steps += 1
        if self._steps > MAX_STEPS:
            raise Stuck("the run doesn't end")
        match command:
            case Ret() | Mark():  # EM:Ret
                pass
            case Bnd(steps):  # EM:Bnd
                for step in steps:
                    self.command(step, environment)
            case Sample():  # EM:Sample:Recv:L for the model's latents, EM:Sample:Send:R for all else
                if command.role == "latent" or (command.role == "observed" and self._observes):
                    self._sample(command, environment)
            case Cond(test, then, otherwise):
                self.command(then if self._branch(test, _speaks(command), environment) else otherwise, environment)
            case Signal():
                self._signal(command, environment)
            case Loop():  # EM:Cond and EM:Call, of a procedure that calls itself last; it needs no `fold`
                self._loop(command, environment)
            case Call():  # EM:Call
                self._call(command, environment)
            case Abort() | Require():  # not in the paper
                raise Stuck("the run raises")
            case Opaque(reason):  # not in the paper
                raise Stuck(reason)
            case _:
                assert_never(command)

    def _value(self, term: Term, environment: Environment) -> Concrete:
        try:
            return evaluate(term, environment, self._read)
        except Undetermined as error:
            raise Stuck(f"{term!r} has no value") from error

    def _read(self, term: Term, arguments: tuple[Concrete, ...]) -> Concrete:
        if isinstance(term, Latent) and arguments[0] in self.run.values:
            return self.run.values[arguments[0]]
        if isinstance(term, Received) and arguments[0] in self.run.signals:
            return self.run.signals[arguments[0]]
        raise Undetermined(term)

    def _sample(self, site: Sample, environment: Environment) -> None:
        law, domain = site.law, site.law.support.domain
        if law.family not in LOG_DENSITIES:
            raise Stuck(f"{law.family} is not one of the paper's distributions")
        address = self._value(site.address, environment)
        arguments = {argument.name: self._value(argument.value, environment) for argument in law.arguments}
        value = self._partner.sample(Request(address, site.role == "observed", law.family, arguments))
        if not holds(domain, self._value(domain.low, environment), self._value(domain.high, environment), value):
            raise Stuck(f"{address} = {value} is outside the support")
        if site.role == "latent":
            if address in self.run.values:
                raise Stuck(f"{address} is drawn twice")
            self.run.values[address] = value
        self.run.log_weight += LOG_DENSITIES[law.family](value, **arguments)

    def _branch(self, test: Term, announced: bool, environment: Environment) -> bool:
        own = bool(self._value(test, environment))
        if not announced:  # not in the paper: a local conditional
            return own
        selection = self._partner.select("consumer", own, None)
        if self._party == "model" and selection != own:  # EM:Cond:Send:L
            self.run.log_weight = -math.inf
        return selection  # EM:Cond:Recv:R: the guide follows, whatever it claims

    def _signal(self, signal: Signal, environment: Environment) -> None:
        """The message of EM:Cond:Send:L or EM:Cond:Recv:R, or, the wrong way round, of Send:R or Recv:L."""
        address = self._value(signal.address, environment)
        own = None if signal.test is None else bool(self._value(signal.test, environment))
        from_model = (own is not None) == (self._party == "model")
        selection = self._partner.select("consumer" if from_model else "provider", own, address)
        self.run.signals[address] = selection
        if own is not None and selection != own:
            self.run.log_weight = -math.inf

    def _loop(self, loop: Loop, environment: Environment) -> None:
        announced = _speaks(loop.body)
        guard = loop.test if loop.count is None else and_(lt(loop.index, loop.count), loop.test)
        guarded = loop.count is not None or loop.test is not TRUE
        for turn in itertools.count():
            inner = {**environment, loop.index: turn}
            if guarded and not self._branch(guard, announced, inner):
                break
            self.command(loop.body, inner)
            if loop.stop is not FALSE and self._branch(loop.stop, announced, inner):
                break

    def _call(self, call: Call, environment: Environment) -> None:
        procedure = self._procedures[call.procedure]
        self._partner.fold()
        arguments = (self._value(argument, environment) for argument in call.arguments)
        inner = {**environment, procedure.activation: self._steps}
        inner.update(zip(procedure.parameters, arguments, strict=True))
        self.command(procedure.body, inner)
        environment.update(zip(call.results, [self._value(term, inner) for term in procedure.results], strict=False))


@dataclass(slots=True)
class _Traces:
    latent: deque[Message]
    obs: deque[Message]

    def sample(self, request: Request) -> float:
        return _next(self.obs if request.observed else self.latent, Drawn).value

    def select(self, sender: Sender, own: bool | None, address: str | None) -> bool:
        message = _next(self.latent, Picked)
        if message.sender != sender:
            raise Stuck(f"the selection should come from the {sender}")
        return message.value

    def fold(self) -> None:
        _next(self.latent, Fold)


def _next(trace: deque[Message], kind: type[M]) -> M:
    message = trace.popleft() if trace else None
    if not isinstance(message, kind):
        raise Stuck(f"expected {kind.__name__}, found {message}")
    return message


@dataclass(slots=True)
class _Replay:
    other: Evaluation

    def sample(self, request: Request) -> float:
        if request.address not in self.other.values:
            raise Stuck(f"{request.address} is missing")
        return self.other.values[request.address]

    def select(self, sender: Sender, own: bool | None, address: str | None) -> bool:
        if own is not None:
            return own
        if address not in self.other.signals:
            raise Stuck(f"{address} was not sent")
        return self.other.signals[address]

    def fold(self) -> None:
        pass
