"""z3, behind text. Whatever it can't interpret is a constant of its own, so "unsatisfiable" is a proof and a
model is only a candidate.

The limit counts z3's own steps and each engine has its own context, so an answer depends neither on the machine
nor on what the process did before.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Literal

from pyroguard.calculus import algebra as A
from pyroguard.calculus.evaluate import Value
from pyroguard.calculus.terms import Term, once_per_term
from pyroguard.logic.ranges import INF, bounds
from pyroguard.logic.work import WorkLimit

STEPS_PER_QUESTION = 400_000
# z3 counts its steps on polynomials badly. Products of a higher degree stay uninterpreted, and a question that gets
# past the step limit all the same is ended by the clock, along with the engine.
MAX_DEGREE = 4
LAST_RESORT_MILLISECONDS = 5_000
# What one engine may spend on questions that it fails to answer, in units of about a fact that had to be encoded.
EFFORT = 2000
EFFORT_OF_GIVING_UP = 400
LINES_PER_EFFORT = 6
# What a question costs in the steps of a `WorkLimit`, beside those of z3 itself.
WORK_PER_QUESTION, WORK_PER_LINE, Z3_STEPS_PER_WORK = 100, 4, 20
# Strings are numbers too, far from any that a program compares with.
_FIRST_CODE = -(10**18) - 7
_EMPTY_CONTAINER = _FIRST_CODE + 1

Answer = dict[Term, Value] | Literal["unsatisfiable", "unknown"]


class Engine:
    """Effort is spent on questions that fail, and makes later ones cheaper. Work is charged for every question."""

    def __init__(self, work: WorkLimit | None = None) -> None:
        self.work = work or WorkLimit()
        self._context: Any = None
        self._z3_steps = 0
        self._spent = 0

    @property
    def has_effort_left(self) -> bool:
        return self._spent < EFFORT

    @property
    def is_spent(self) -> bool:
        """Proofs go on a little longer than searches do."""
        return self._spent > 1.5 * EFFORT

    def refresh(self) -> None:
        """Allow a new attempt half of the effort, if less is left."""
        self._spent = min(self._spent, EFFORT // 2)

    def spend(self, effort: int) -> None:
        self._spent += effort

    def solve(self, formulas: Sequence[Term], wants_values: bool = True, *, linear: bool = False) -> Answer:
        """Values for the uninterpreted terms under which the formulas seem to hold.

        If `linear`, products are left uninterpreted too.
        """
        if self.is_spent:
            return "unknown"
        import z3

        if self._context is None:
            self._context = z3.Context()
        script = _Script(1 if linear else MAX_DEGREE)
        for formula in formulas:
            script.require(script.test(formula))
        solver = z3.SimpleSolver(ctx=self._context)
        solver.set("rlimit", STEPS_PER_QUESTION)
        solver.set("timeout", LAST_RESORT_MILLISECONDS)
        solver.from_string("\n".join(script.lines))
        result = solver.check()
        before, self._z3_steps = self._z3_steps, solver.statistics().get_key_value("rlimit count")
        own_work = WORK_PER_QUESTION + WORK_PER_LINE * len(script.lines)
        self.work.charge(own_work + (self._z3_steps - before) // Z3_STEPS_PER_WORK)
        if result == z3.unsat:
            return "unsatisfiable"
        if result != z3.sat:
            self.spend(2 * EFFORT if solver.reason_unknown() == "timeout" else EFFORT_OF_GIVING_UP)
            return "unknown"
        self.spend(len(script.lines) // LINES_PER_EFFORT)
        if not wants_values:
            return {}
        model = solver.model()
        found: dict[str, Value] = {}
        for name, term in script.constants.items():
            declare = z3.Bool if term.sort == "bool" else z3.Int if term.sort == "int" else z3.Real
            value = model.eval(declare(name, self._context), model_completion=True)
            if term.sort == "bool":
                found[name] = z3.is_true(value)
            elif isinstance(value, (z3.IntNumRef, z3.RatNumRef, z3.AlgebraicNumRef)):
                found[name] = Fraction(
                    (value.approx(20) if isinstance(value, z3.AlgebraicNumRef) else value).as_string()
                )
        return script.decode(found)


def _literal(value: float) -> str:
    """A float stands for the simple fraction or the short decimal that it was rounded from."""
    if value in (INF, -INF):
        value = 10**400 if value > 0 else -(10**400)
    exact = Fraction(value)
    if exact.denominator != 1:
        simple = exact.limit_denominator(1000)
        exact = simple if abs(simple - exact) <= abs(exact) / 10**14 else Fraction(f"{value:.13g}")
    digits = f"{abs(exact.numerator)}.0"
    written = digits if exact.denominator == 1 else f"(/ {digits} {exact.denominator}.0)"
    return f"(- {written})" if exact < 0 else written


def _whole(value: int) -> str:
    return str(value) if value >= 0 else f"(- {-value})"


@once_per_term
def _degree(term: Term) -> int:
    if term.op == "mul":
        return sum(map(_degree, term.args))
    if term.op in ("sum", "ite", "min", "max"):
        return max(map(_degree, term.args[term.op == "ite" :]))
    return 0 if term.is_const else 1


class _Script:
    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.lines: list[str] = []
        self.names: dict[tuple[Term, str], str] = {}
        self.constants: dict[str, Term] = {}
        self.codes: dict[str, int] = {"": _FIRST_CODE}

    def require(self, text: str) -> None:
        self.lines.append(f"(assert {text})")

    def decode(self, found: dict[str, Value]) -> dict[Term, Value]:
        strings = {code: text for text, code in self.codes.items()}
        values: dict[Term, Value] = {}
        for name, term in self.constants.items():
            value = found.get(name, False if term.sort == "bool" else 0)
            if term.sort in ("str", "any") and value in strings:
                value = strings[value]
            elif term.sort == "str":
                value = f"other{len(values)}"
            elif isinstance(value, Fraction):
                value = int(value) if value.denominator == 1 else float(value) if abs(value) < 1e300 else 0
            values[term] = value
        for term in list(values):
            if term.op == "is_none" and values[term]:
                values[term.args[0]] = None
        return values

    def _named(self, term: Term, sort: str, body: str | None) -> str:
        """A definition, or without a body a constant."""
        name = self.names[term, sort] = f"t{len(self.names)}"
        if body is not None:
            self.lines.append(f"(define-fun {name} () {sort} {body})")
        else:
            self.lines.append(f"(declare-const {name} {sort})")
            self.constants[name] = term
        if sort != "Bool" and (
            body is None or (term.op == "within" and term.args[1].is_const and term.args[2].is_const)
        ):
            known, real = bounds(term), name if sort == "Real" else f"(to_real {name})"
            if known.low > -INF:
                self.require(f"({'<' if known.low_open else '<='} {_literal(known.low)} {real})")
            if known.high < INF:
                self.require(f"({'<' if known.high_open else '<='} {real} {_literal(known.high)})")
        return name

    def test(self, term: Term) -> str:
        if term.is_const:
            return "true" if term.data else "false"
        if term.sort != "bool":
            return self.test(A.truth(term))
        return self.names.get((term, "Bool")) or self._named(term, "Bool", self._test_body(term))

    def _test_body(self, term: Term) -> str | None:
        op, args = term.op, term.args
        if op in ("not", "and", "or", "ite"):
            return f"({op} {' '.join(map(self.test, args))})"
        if op == "is_none" and args[0].op == "ite":
            return self.test(A.ite(args[0].args[0], *map(A.is_none, args[0].args[1:])))
        if op == "truth":
            value = self.real(args[0])
            falsy = " ".join(f"(= {value} {_literal(code)})" for code in (0, _FIRST_CODE, _EMPTY_CONTAINER))
            return f"(not (or {self.test(A.is_none(args[0]))} {falsy}))"
        if op not in ("lt", "eq") or (op == "lt" and "str" in (args[0].sort, args[1].sort)):
            return None
        encode = self.whole if args[0].sort == args[1].sort == "int" else self.real
        relation = f"({'<' if op == 'lt' else '='} {encode(args[0])} {encode(args[1])})"
        if op == "lt" or "any" not in (args[0].sort, args[1].sort):
            return relation
        left, right = (self.test(A.is_none(arg)) for arg in args)
        return f"(and (= {left} {right}) (or {left} {relation}))"

    def whole(self, term: Term) -> str:
        if term.is_const:
            return _whole(term.data)
        return self.names.get((term, "Int")) or self._named(term, "Int", self._whole_body(term))

    def _whole_body(self, term: Term) -> str | None:
        op, args = term.op, term.args
        if op == "sum":
            parts = (f"(* {_whole(w)} {self.whole(arg)})" for w, arg in zip(term.data[1], args, strict=True))
            return f"(+ {_whole(term.data[0])} {' '.join(parts)})"
        if op in ("floordiv", "mod") and args[0].sort == args[1].sort == "int" and bounds(args[1]).is_positive:
            return f"({'div' if op == 'floordiv' else 'mod'} {self.whole(args[0])} {self.whole(args[1])})"
        if op == "floordiv":
            return f"(to_int (/ {self.real(args[0])} {self.real(args[1])}))"
        if op == "unary" and term.data != "abs":
            value = self.real(args[0])
            down, up = f"(to_int {value})", f"(- (to_int (- {value})))"
            return {"floor": down, "ceil": up}.get(term.data, f"(ite (< {value} 0.0) {up} {down})")
        if op == "within":
            if args[0].sort == "int":
                return self.whole(args[0])
            name = f"w{len(self.lines)}"
            self.lines.append(f"(declare-const {name} Int)")
            self.require(f"(= (to_real {name}) {self.real(args[0])})")
            return name
        return self._shared_body(term, "Int")

    def real(self, term: Term) -> str:
        if term.sort == "bool":
            return f"(ite {self.test(term)} 1.0 0.0)"
        if term.is_const:
            if term.sort == "str":
                return _literal(self.codes.setdefault(term.data, _FIRST_CODE - len(self.codes)))
            return _literal(term.data or 0)
        if term.sort == "int":
            return f"(to_real {self.whole(term)})"
        return self.names.get((term, "Real")) or self._named(term, "Real", self._real_body(term))

    def _real_body(self, term: Term) -> str | None:
        op, args = term.op, term.args
        if op == "sum":
            parts = (f"(* {_literal(w)} {self.real(arg)})" for w, arg in zip(term.data[1], args, strict=True))
            return f"(+ {_literal(term.data[0])} {' '.join(parts)})"
        if op == "div":
            return f"(/ {self.real(args[0])} {self.real(args[1])})"
        if op == "within":
            return self.real(args[0])
        return self._shared_body(term, "Real")

    def _shared_body(self, term: Term, sort: str) -> str | None:
        op, args = term.op, term.args
        number = self.whole if sort == "Int" else self.real
        if op == "mul" and _degree(term) <= self.degree:
            return f"(* {' '.join(map(number, args))})"
        if op == "pow" and A.integer_of(args[1]) in range(2, 7):
            return f"(* {' '.join([number(args[0])] * args[1].data)})"
        if op == "mod":
            return number(A.sub(args[0], A.mul(args[1], A.floordiv(*args))))
        if op == "ite":
            return f"(ite {self.test(args[0])} {number(args[1])} {number(args[2])})"
        if op in ("min", "max") or (op == "unary" and term.data == "abs"):
            left, right = number(args[0]), number(A.neg(args[0]) if op == "unary" else args[1])
            return f"(ite ({'<' if op == 'min' else '>'} {left} {right}) {left} {right})"
        return None
