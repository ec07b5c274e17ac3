"""Output, progress bars, the clock, files and exits: what a script does beside its inference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function
from pyroguard.library.registry import ALIASES, VALUES, Model, define
from pyroguard.library.stdlib.common import Unmodelled, function, pure_call, returning
from pyroguard.library.stdlib.contextlib import Plain
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Instance, Kind, Native, Parts, Value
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


_OUTPUT = Builtin("builtins.print", _show, keeps_choices=True)
_LOGGING = ("critical", "debug", "error", "exception", "info", "log", "warn", "warning")

define(
    _OUTPUT,
    *(f"logging.{level}" for level in _LOGGING),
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
define(returning(Plain(data.NONE), "warnings.catch_warnings"), "warnings.catch_warnings")
function("builtins.exit", "builtins.quit", "os._exit", "sys.exit")(lambda ev, args: ev.fail("SystemExit"))


@dataclass(frozen=True, slots=True, eq=False)
class Logger(Native):
    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name in (*_LOGGING, "addHandler", "removeHandler", "setLevel", "success"):
            return _OUTPUT
        return ev.unknown("it belongs to a logger")

    def set_attribute(self, ev: Evaluator, name: str, value: Value) -> bool:
        return True


define(returning(Logger(), "logging.getLogger"), "logging.getLogger")
define(Logger(), "loguru.logger")

# Objects that hold a run's settings: unknown, but the same wherever they are read.
for _name in ("absl.flags.FLAGS", "wandb.config"):
    define(data.unknown(algebra.apply(Function(_name)), quiet=True), _name)


def _reading(reason: str, kind: Kind = "unknown", quiet: bool = True) -> Model:
    return lambda ev, args: ev.unknown(reason, quiet=quiet, kind=kind)


_CLOCKS = ("time.monotonic", "time.perf_counter", "time.process_time", "time.time", "timeit.default_timer")
function(*_CLOCKS, arity=None)(_reading("it is read from the clock", "float"))
function("builtins.input", arity=None)(_reading("it is typed by the user", "str"))
function("builtins.open", arity=None)(lambda ev, args: ev.unmodelled("builtins.open", args, quiet=True, mutates=False))
function("os.path.exists", "os.path.isdir", "os.path.isfile", arity=None)(_reading("it depends on the disk", "bool"))


def _of_paths(name: str) -> None:
    # The separator depends on the system, so even constants aren't folded.
    kind: Kind = "unknown" if name.startswith("split") else "str"
    function(f"os.path.{name}")(lambda ev, args: pure_call(ev, f"os.path.{name}", args, kind))


for _name in ("basename", "dirname", "join", "normpath", "split", "splitext"):
    _of_paths(_name)

# These look at a function without calling it.
_INSPECTORS = "getargspec getdoc getfile getfullargspec getsource getsourcefile getsourcelines signature"
function(*(f"inspect.{name}" for name in _INSPECTORS.split()), arity=None)(_reading("it describes a function"))


@function("unittest.mock.patch.object", arity=None)
def _patch(ev: Evaluator, args: Arguments) -> Value:
    target, name = args.get(0, "target"), data.text_of(args.get(1, "attribute"))
    if target is None or name is None:
        raise Unmodelled
    ev.set_attribute(target, name, ev.unknown("it may be patched", quiet=False))
    return Plain(ev.unknown("it is a mock", quiet=False))


# A pickle may hold a model.
function(
    *(f"{package}.{name}" for package in ("cloudpickle", "dill", "joblib", "pickle") for name in ("load", "loads"))
)(_reading("it is read from a pickle", quiet=False))
function(
    "importlib.reload",
    "importlib.util.module_from_spec",
    "hydra.utils.instantiate",
    "hydra.utils.call",
    "pydoc.locate",
    arity=None,
)(_reading("it is looked up when the program runs", quiet=False))
define(_OUTPUT, *(f"{package}.dump" for package in ("cloudpickle", "dill", "joblib", "json", "pickle")))


@dataclass(frozen=True, slots=True, eq=False)
class ProgressBar(Native):
    iterable: Value | None

    def type_names(self) -> tuple[str, ...]:
        return ("tqdm.tqdm", "collections.abc.Iterable")

    def parts(self, ev: Evaluator) -> Parts | None:
        return None if self.iterable is None else ev.parts(self.iterable)

    def loop_context(self) -> Value | None:
        return self.iterable.loop_context() if isinstance(self.iterable, Native) else None

    def enter(self, ev: Evaluator, body: Callable[[Value], None]) -> bool:
        body(self)
        return True

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name.startswith("set_") or name in ("clear", "close", "display", "refresh", "reset", "update", "write"):
            return _OUTPUT
        return None if name.startswith("__") else ev.unknown("it belongs to a progress bar")

    def set_attribute(self, ev: Evaluator, name: str, value: Value) -> bool:
        return name != "iterable"


@function("tqdm.tqdm", "tqdm.tqdm_notebook", "rich.progress.track", "fastprogress.progress_bar", arity=None)
def _tqdm(ev: Evaluator, args: Arguments) -> Value:
    return ProgressBar(args.get(0, "iterable", "sequence"))


@function("tqdm.trange", "tqdm.tnrange", arity=None)
def _trange(ev: Evaluator, args: Arguments) -> Value:
    return ProgressBar(ev.call(VALUES["builtins.range"], Arguments(args.positional, {}, args.more_positional)))


for _front_end in ("auto", "autonotebook", "notebook", "rich", "std"):
    ALIASES[f"tqdm.{_front_end}"] = "tqdm"
