"""This module models `input`, `open`, and the functions that only write output, such as `print`."""

from __future__ import annotations

from pyroguard.library import own_objects
from pyroguard.library.registry import Model, define
from pyroguard.library.stdlib.common import function
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Instance, Kind, Value
from pyroguard.values.protocol import Evaluator


def _show(ev: Evaluator, args: Arguments) -> Value:
    """Output has no effect, except that a user's own `__str__`, stream or encoder runs."""
    for value in args.positional:
        if isinstance(value, Instance) and value.cls.place is not None:
            ev.format(value, conversion="s")
    if isinstance(stream := args.get(None, "file"), Instance):
        ev.call_back(ev.attribute(stream, "write"), None, "writing to a stream may change it")
    if (encoder := args.get(None, "default")) is not None:
        ev.call_back(encoder, None, "an encoder may change it")
    return data.NONE


OUTPUT = Builtin("builtins.print", _show, keeps_choices=True)
LOGGING_LEVELS = ("critical", "debug", "error", "exception", "info", "log", "warn", "warning")

define(
    OUTPUT,
    *(f"logging.{level}" for level in LOGGING_LEVELS),
    "IPython.display.clear_output",
    "IPython.display.display",
    "builtins.print",
    "click.echo",
    "click.secho",
    "gc.collect",
    "ipdb.set_trace",
    "logging.basicConfig",
    "logging.captureWarnings",
    "pdb.set_trace",
    "pprint.pprint",
    "rich.print",
    "sys.stderr.flush",
    "sys.stderr.write",
    "sys.stdout.flush",
    "sys.stdout.write",
    "time.sleep",
    "tqdm.tqdm.write",
    "typer.echo",
    "warnings.filterwarnings",
    "warnings.simplefilter",
    "warnings.warn",
)


def unknown_result(reason: str, kind: Kind = "unknown", no_sites: bool = True) -> Model:
    return lambda ev, args: ev.unknown(reason, no_sites=no_sites, kind=kind)


function("builtins.input", arity=None)(unknown_result("it is typed by the user", "str"))


@function("builtins.open", arity=None)
def _open(ev: Evaluator, args: Arguments) -> Value:
    file = own_objects.call(ev, "builtins.open", args, mutates=False)
    return file or ev.unmodelled("builtins.open", args, no_sites=True, mutates=False)
