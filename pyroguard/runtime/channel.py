"""A model tells its guide which way it branched on this channel.

`send` and `receive` only forward to whoever runs the current side. Pyro keeps its handler stack in one global,
so the listeners live in one global too.
"""

from collections import deque
from collections.abc import Callable, Iterable

SentBranch = tuple[str, bool]


class ProtocolError(Exception):
    """A model and its guide did not exchange latents and branches in step."""

    # This is not a RuntimeError, since Pyro would bury its message under a table of shapes.


class _Listeners:
    __slots__ = ("on_receive", "on_send")

    def __init__(self) -> None:
        self.on_send: Callable[[str, bool, object], None] | None = None
        self.on_receive: Callable[[str], bool] | None = None


listeners = _Listeners()


def send(name: str, condition: object) -> bool:
    """Offer the truth of `condition` to the guide under `name`, and return it. Call this in a model."""
    taken = bool(condition)
    on_send = listeners.on_send
    if on_send is not None:
        on_send(name, taken, condition)
    return taken


def receive(name: str) -> bool:
    """Return what the model sends under `name`. Call this in a guide. A repeated name pairs first in, first out."""
    on_receive = listeners.on_receive
    if on_receive is None:
        raise ProtocolError(
            f"receive({name!r}) has no model to ask: call it from a guide, "
            "and hand the engine pyroguard.couple(model, guide) in place of that guide"
        )
    return on_receive(name)


class Mailbox:
    """A mailbox holds the branches that one run of a model has sent, and those that the guide has yet to receive."""

    def __init__(self, sent: Iterable[SentBranch] = ()) -> None:
        self.sent: list[SentBranch] = []
        self.unread: dict[str, deque[bool]] = {}
        for name, taken in sent:
            self.put(name, taken)

    def put(self, name: str, taken: bool) -> None:
        self.sent.append((name, taken))
        self.unread.setdefault(name, deque()).append(taken)

    def take(self, name: str) -> bool:
        """Return the oldest unread branch called `name`, from a model that can send nothing more."""
        if unread := self.unread.get(name):
            return unread.popleft()
        if times := sum(sent == name for sent, _ in self.sent):
            raise ProtocolError(
                f"the guide asks for branch {name!r} {times + 1} times, but the model returned after sending {times}"
            )
        others = ", ".join(map(repr, list(dict(self.sent))[:10])) or "nothing"
        raise ProtocolError(
            f"the guide asks for branch {name!r}, but the model returned without sending it (it sent {others})"
        )


def not_yet_drawn(site: str, branch: str) -> ProtocolError:
    return ProtocolError(
        f"the guide asks for branch {branch!r}, but the model first needs the latent {site!r}, which the guide "
        f"has not drawn: draw {site!r} before receive({branch!r}), and check that the model sends that name"
    )
