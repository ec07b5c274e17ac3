"""Random calls of each tensor operation that has a row, kept if the real library accepts them."""

import inspect
import re
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.special
import torch

import pyroguard.library.knowledge  # noqa: F401 (it fills the tables)
from pyroguard.library.registry import METHODS, VALUES
from pyroguard.values.model import Builtin

IMPORTS = "import numpy, torch, scipy.special\ns = torch.randn(())\n"
S = torch.tensor(0.75)  # the real value of `s`, which keeps a tensor from being literal data
# Ways to come by a tensor. Most keep the term of `x` or wrap it, and so test how terms line up with axes.
DERIVATIONS = """
x * s; x + s; (x + s).exp(); x[None].expand(2, *x.shape).sum(0); x[None][0]; x[..., None][..., 0]
x.flip(-1); x + torch.arange(x.shape[-1]); x + x[0]; x * x[..., :1]; x.transpose(0, -1).reshape(x.shape); x.cumsum(0)
torch.stack(list(x)); torch.stack(x.unbind(-1), -1); torch.cat([x[1:], x[:1]]); torch.where(x > 0, x, s)
x[-1].expand(x.shape); x.flatten().view(x.shape)
torch.stack([row * s for row in x]); (x * s).softmax(-1); x - x.mean(-1, keepdim=True); x + torch.eye(x.shape[-1])[0]
"""
SHAPES = [
    (),
    (1,),
    (2,),
    (3,),
    (3,),
    (0,),
    (2, 3),
    (2, 3),
    (3, 3),
    (3, 3),
    (1, 3),
    (3, 1),
    (2, 0),
    (2, 3, 2),
    (2, 1, 3),
]
NUMBERS = {"float": [-1.5, -0.5, 0.0, 0.25, 1.0, 2.5], "long": [0, 1, 1, 0, 2, -1], "bool": [True, False]}
AXES = ["0", "1", "-1", "-2", "2", "None", "(0, 1)", "(-1,)", "[0]", "()", "(0, -1)"]
FLAGS = ["True", "False"]
SIZES = ["(2, 3)", "(3,)", "(-1,)", "(3, -1)", "[1, 2]", "(1, 1, 0, 2)", "3", "6"]
PLAIN = [*AXES[:6] * 3, *AXES, *FLAGS, *SIZES, "0.5", "-1.5", "2.5"]
DTYPES = {
    "torch": ["torch.float64", "torch.long", "torch.bool", "torch.uint8", "torch.float32"],
    "numpy": ["float", "int", "bool", "numpy.uint8", "numpy.uint32", "'i4'"],
}
WORDS = {
    **dict.fromkeys(("dim", "axis", "dims", "axes"), AXES),
    **dict.fromkeys(("size", "shape"), SIZES),
    "rounding_mode": ["'floor'", "'trunc'", "None"],
    "where": FLAGS,
    "order": ["'F'", "'C'"],
    "mode": ["'constant'", "'reflect'", "'r'"],
    "reduction": ["'none'", "'sum'"],
    "indexing": ["'xy'", "'ij'"],
    "approximate": ["'tanh'"],
}
SKIPPED_KEYWORDS = {"device", "requires_grad", "pin_memory", "layout", "generator", "like", "self", "a", "input"}
KEYS = """0; 1; -1; :; :; 1:; :-1; ::2; ::-1; 5:; None; ...; ...; [0]; [1, 0]; [-1, 0]; []; [[0, 1], [1, 0]]; [[0], [1]]
(0, 1); True; [True, False]; [True, False, True]; range(2)""".replace("\n", ";").split(";")
# Arguments that chance would seldom find. "f23" is a float tensor of shape (2, 3); "l" and "b" are the other dtypes.
PATTERNS = """
f33; f33 f33; f33 f3; f3 f3; f3 f2; f23 f33; f233 f233; f33 f33 f33; f3 f33 f3; f33 f33 0.5; f23 f23 f23; l3; l3 l3
f23 1; f23 -1; f23 0; f232 1; f232 0 -1; f232 1 2; f232 (2,0,1); f23 2 1; f23 -1 1 2; f23 1 (1,3); f23 1 2 1; f33 2
f23 1 l23; f23 0 l2; f23 -1 l3; f23 l23 1; f23 l2; f23 1 l23 f23; f23 1 l23 2.5; l23 1 l2 -1.5; f23 0 l2 f23
f23 b23; f23 b23 2.5; l23 b3 2.5; f23 b23 f23; b23 f23 f3; b23 l23 0.5; f23 (1,2); f233 (1,0,0,1); f23 0.5 2.5; f23 (3,)
0 2 3; -1 2.5 4; 3 3; 3 2 -1; 3; 2 5 (3,); (2,3) 0.5; (3,) 2; [f23,f23]; [f3,l3]; [f23,f13] 0; [l23,f23] -1; [b3,b3]
f233 f232; f1233 f2222; f12333 f22222; f1233 2; f12333 2; f233 2; f1433 2; f233 f233 f233; f23 1 0 0.5
'ij,jk->ik' f23 f33; 'ii' f33; 'ij->ji' f23; '...j,j' f233 f3; f3 f33 2
"""
OPERATORS = "+ - * / // % ** @ & | ^ < <= == != >".split()  # noqa: SIM905
# These aren't functions of tensors, or torch is known to crash or to return garbage when their arguments are odd.
_OTHERS = re.compile(
    r"torch\.(nn\.[A-Zu]|nn\.init\.(?!normal|uniform|zeros|ones|const)|[a-z]+\.(?<!nn\.)(?<!linalg\.)(?<!special\.))"
    r"|seed|grad|inference|compile|save|load|default|device|cuda|resize|set_$|backward|hook|^__|^<|lstsq|pin_|share_"
    r"|\._|sparse|half|float16|finfo|autocast|rng|deterministic|\.set_|\.is_.*(enabled|mode)|strided|conj|nn\.parameter"
)


@dataclass(frozen=True)
class Call:
    form: str  # with a hole for the arguments
    operands: tuple[str, ...]  # the sources of `t0`, `t1`...
    arguments: tuple[str, ...]

    def source(self, tag="", hide=False):
        """Statements that leave the result in `result`. `hide` replaces each tensor by one of unknown rank."""
        operands = map(_hidden, self.operands) if hide else self.operands
        lines = [f"t{at} = {operand}" for at, operand in enumerate(operands)]
        text = "\n".join([*lines, self.form.format(", ".join(self.arguments))])
        return re.sub(r"\b(t\d|result)\b", rf"\1{tag}", text) + "\n"

    @property
    def may_hide(self):
        """A tensor of unknown rank that is given where a number belongs is taken for a number."""
        return not re.search("linspace|logspace|random|hardtanh|pinv|numpy.(zeros|ones|empty|full)", self.form)

    def __str__(self):
        return self.source().strip().replace("\n", "; ")


def _hidden(operand):
    real = _built(operand)
    dtype = "float" if "float" in str(real.dtype) else "bool" if "bool" in str(real.dtype) else "long"
    if "uint8" in str(real.dtype) or isinstance(real, np.generic):
        return operand
    return f"torch.as_tensor(torch.load('x')).{dtype}()" + ".numpy()" * isinstance(real, np.ndarray)


@cache
def _compiled(source, mode):
    return compile(source, "<call>", mode)


def _built(operand):
    return eval(_compiled(operand, "eval"), {"numpy": np, "torch": torch, "s": S})


def run(call):
    """The variables after the call, with the operands' first values under `before`; None if it raises."""
    operands = list(map(_built, call.operands))
    names = {f"t{at}": operand for at, operand in enumerate(operands)}
    names |= {"numpy": np, "torch": torch, "scipy": scipy}
    names["before"] = [each.clone() if isinstance(each, torch.Tensor) else each.copy() for each in operands]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(_compiled(call.form.format(", ".join(call.arguments)), "exec"), names)
    except Exception:
        return None
    return names


def operand(chance, library, like=None):
    shape = chance.choice(SHAPES) if like is None or chance.random() < 0.4 else tuple(_built(like).shape)
    return _operand(chance, library, shape, chance.choice(["float", "float", "float", "long", "long", "bool"]))


def _operand(chance, library, shape, dtype):
    style = chance.random()
    if style < 0.4 or 0 in shape:
        draw = {"float": chance.choice(["randn", "rand"]) + "({})", "long": "randint(0, 2, {})"}
        source = "torch." + draw.get(dtype, "randn({}).gt(0)").format(shape)
    else:
        listed = shape[1:] if style > 0.85 and shape else shape
        numbers = np.array(chance.choices(NUMBERS[dtype], k=int(np.prod(listed)))).reshape(listed).tolist()
        source = f"torch.tensor({numbers})"
        if listed != shape:  # broadcasting keeps the term
            source = f"({source} {'+ 0 - 1' if dtype != 'bool' else ''}).expand({shape}).clone()"
        elif style > 0.75 and dtype != "bool":
            source = f"({source} {chance.choice(['* 2', '> 0', '+ 1'])})"
        elif style > 0.72 and dtype == "bool":
            source += ".byte()"
    if dtype == "float" and shape and 0 not in shape and "rand" not in source and ">" not in source:
        for _ in range(chance.choice([0, 0, 1, 2])):
            derivation = chance.choice(DERIVATIONS.strip().replace("\n", ";").split(";")).strip()
            source = f"(lambda x: {derivation})({source}).contiguous().clone()"
    if library == "numpy":
        return f"{source}.numpy()" + "[()]" * (not shape and chance.random() < 0.5)
    return source


def _keywords(function):
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = []
    names += re.findall(r"(\w+)(?==|, |\))", (function.__doc__ or "").strip().partition("\n")[0])
    return sorted(set(names) - SKIPPED_KEYWORDS - {"args", "kwargs"}) or ["dim"]


def forms():
    """Each spelling that has a row: its form, its library and the keywords that the real one names."""
    namespace = {"numpy": np, "torch": torch, "scipy": scipy}
    for name, model in sorted(VALUES.items()):
        if isinstance(model, Builtin) and name.startswith(("torch.", "numpy.", "scipy.")) and not _OTHERS.search(name):
            try:
                function = eval(name, namespace)
            except AttributeError:
                continue
            yield f"result = {name}({{}})", "torch" if name.startswith("torch.") else "numpy", _keywords(function)
    for name in sorted({name for kind, name in METHODS if kind in ("tensor", "array") and not _OTHERS.search(name)}):
        for library, cls in (("torch", torch.Tensor), ("numpy", np.ndarray)):
            if callable(method := getattr(cls, name, None)):
                yield f"result = t0.{name}({{}})", library, _keywords(method)


def _argument(chance, call, library, keyword=None):
    """Return one more argument, and the operands that the call then has."""
    if keyword in WORDS or keyword == "dtype":
        return chance.choice(WORDS.get(keyword) or DTYPES[library]), call.operands
    is_first = not call.operands and not call.arguments
    if (keyword == "out" or chance.random() < (0.8 if is_first else 0.15 if keyword else 0.35)) and not call.operands[
        6:
    ]:
        at, operands = len(call.operands), (*call.operands, operand(chance, library, next(iter(call.operands), None)))
        if keyword != "out" and chance.random() < (0.15 if is_first else 0.03):
            return f"[t{at}, t{at + 1}]", (*operands, operand(chance, library, operands[-1]))
        return f"t{at}", operands
    return chance.choice(PLAIN + FLAGS * 12 if keyword else PLAIN + DTYPES[library]), call.operands


def _grown(chance, call, library, keywords):
    named = [argument.partition("=")[0] for argument in call.arguments if "=" in argument]
    keyword = chance.choice(keywords) if named or (chance.random() < 0.35 and call.operands) else None
    argument, operands = _argument(chance, call, library, keyword)
    return Call(call.form, operands, (*call.arguments, f"{keyword}={argument}" if keyword else argument))


def _from_pattern(chance, form, library, pattern):
    operands = []

    def named(match):
        dtype = {"f": "float", "l": "long", "b": "bool"}[match[1]]
        operands.append(_operand(chance, library, tuple(map(int, match[2])), dtype))
        return f"t{len(operands) - 1}"

    arguments = re.sub(r"\b([flb])(\d+)", named, pattern).split()
    if "t0" not in form:
        return Call(form, tuple(operands), tuple(arguments))
    return Call(form, tuple(operands), tuple(arguments[1:])) if arguments[0] == "t0" else None


def calls_of(chance, form, library, keywords, *, wanted, tries):
    """Calls that run, each made from nothing or by adding an argument to one that ran."""
    found, patterns = {}, PATTERNS.strip().replace("\n", ";").split(";")
    chance.shuffle(patterns)
    for turn in range(max(tries, 2 * len(patterns))):
        if found and chance.random() < 0.6:
            call = _grown(chance, chance.choice(list(found)), library, keywords)
        elif turn % 2:
            call = _from_pattern(chance, form, library, patterns[turn // 2 % len(patterns)])
        else:
            call = Call(form, (operand(chance, library),) if "t0" in form else (), ())
            for _ in range(chance.choice([0, 1, 1, 2, 2, 3]) + ("t0" not in form and chance.random() < 0.3)):
                call = _grown(chance, call, library, keywords)
        if call is not None and (names := run(call)) is not None:
            found[call] = names
            if len(found) == wanted:
                break
    return found


def operator_call(chance):
    """An operator, a subscript, an assignment to one, or an attribute."""
    library = chance.choice(["torch", "numpy"])
    call = Call("", (operand(chance, library),), ())
    other = operand(chance, library, call.operands[0])
    number, operator = chance.choice(["2", "-1", "0.5", "True", "t1", "t1", "t1", "t1"]), chance.choice(OPERATORS)
    keys = [chance.choice([*KEYS, "t1", "t1", "t1", "[t1, t1]"]).strip() for _ in range(chance.choice([1, 1, 2, 2, 3]))]
    form = chance.choice(
        [
            f"result = t0 {operator} {number}",
            f"result = {number} {operator} t0",
            f"result = t0; result {chance.choice(OPERATORS[:11])}= {number}",
            f"result = {chance.choice('-+~')}t0",
            f"result = t0.{chance.choice(['T', 'mT', 'shape', 'ndim', 'data' if library == 'torch' else 'size'])}",
            *["result = t0[{}]"] * 8,
            *[f"t0[{{}}] = {chance.choice([number, '2.5'])}; result = t0[{chance.choice(KEYS).strip()}]"] * 3,
        ]
    )
    return replace(call, form=form, operands=(*call.operands, other), arguments=tuple(keys))
