"""Guide types as plain lines, which tests can compare."""

from pyroguard.guidetypes.equations import equations
from pyroguard.guidetypes.outline import outline
from pyroguard.guidetypes.printer import _inline
from pyroguard.guidetypes.syntax import Channel, Typing


def show_type(typing: Typing, channel: Channel) -> list[str]:
    """Return the type on one channel and then the definitions that it uses, each as one unlabelled line."""
    return [
        (f"{equation.name.text} = " if equation.name else "") + "".join(text for text, _ in _inline(equation.value))
        for equation in equations(outline(typing, channel))
    ]
