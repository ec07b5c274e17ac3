"""This module rewrites a verified pair so that the model sends its branches and the guide receives them.

The comparison proposes pairs of tests. Each set of them is then proved in a draft of its own, in which the guide both
receives and computes every branch, and asks for one that the model never sends if the two ever differ.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import libcst as cst

from pyroguard.analysis import CheckedPair, check_watched
from pyroguard.calculus.algebra import TRUE
from pyroguard.calculus.commands import Call, Command, Cond, Loop, Program, Sample, commands_of, walk
from pyroguard.findings import Finding, Inference, Place, Span
from pyroguard.project.options import NamedPair
from pyroguard.project.project import Project
from pyroguard.project.text import Unreadable, display
from pyroguard.report.common import NO_PAIR_ADVICE, location
from pyroguard.rewrite import purity
from pyroguard.rewrite.draft import Draft, Edit, Refusal, Text
from pyroguard.rewrite.importers import uncoupled_uses
from pyroguard.rewrite.tree import Tree, argument, children, descendants, last_name, unused
from pyroguard.rewrite.watch import Watch
from pyroguard.rewrite.wiring import Uses, wire

MAX_NAME = 40
_PROBE = """\
def _pyroguard_agreed(computed, received):
    if (computed and not received) or (received and not computed):
        pyroguard.receive("<never sent>")
    return computed
"""
_UNPROVED = "it was not proved to get the same answer from the model's test on line {} every time"


@dataclass(frozen=True, slots=True)
class LeftAlone:
    span: Span
    test: str
    reason: str


@dataclass(frozen=True, slots=True)
class Rewritten:
    original: Text
    data: bytes
    pairs: int
    branches: int
    left_alone: tuple[LeftAlone, ...]
    uncoupled: tuple[tuple[Span, str], ...] = ()  # each use of a guide that now receives in another file, with its code


@dataclass(frozen=True, slots=True)
class _Link:
    model: cst.BaseExpression
    guide: cst.BaseExpression
    opposite: bool


def rewrite(
    project: Project, path: Path, pair: NamedPair | None = None, inference: Inference | None = None
) -> Rewritten:
    """Rewrite the file's pairs in coupled form. Raises `Refusal` or `Unreadable`."""
    return _Rewriter(project, path, pair or path, inference).run()


class _Rewriter:
    def __init__(self, project: Project, path: Path, target: Path | NamedPair, inference: Inference | None) -> None:
        self.project, self.root, self.target, self.inference = project, project.root, target, inference
        self.tree, self.text = Tree(project.source(path)), Text(path, project.read(path))
        self.watch = Watch()
        self.pairs, findings = check_watched(project, target, inference, self.watch)
        if why := _fault(self.pairs, findings):
            several = len(self.pairs) > 1
            raise Refusal(why + ("; name a verified pair with --model and --guide" if several else ""))
        if not self.pairs:
            raise Refusal(f"it has no model/guide pair. {NO_PAIR_ADVICE}")
        wanted = {(one.call_site.model, one.call_site.guide) for one in self.pairs}
        module_run = self.watch.module_run
        seen = [*module_run.call_sites, *module_run.idle_engines()]
        engines = {one.call.engine.place for one in seen if (one.model, one.guide) in wanted} - {None}
        self.call_sites = [one for one in seen if one.call.engine.place in engines]
        self.call_sites += (one.call_site for one in self.pairs if one.call_site.call.engine.place is None)
        self.wiring = wire(self.text, self.tree, self.watch, self.call_sites)
        self.uses = Uses(self.tree, self.watch, self.wiring)
        self.left: dict[Place, str] = {}
        self._check = cache(self._fault_in)
        self._names: dict[cst.CSTNode, str] = {}
        self._taken = {name for node in self.tree.nodes if (name := _sent_name(node))}

    def run(self) -> Rewritten:
        links = list(dict.fromkeys(self._links()))
        if links and self._disproof(links) is not None:
            links = self._provable(links)
        data = self._edited(links, probing=False)
        if data != self.text.data and (why := self._check(data)):
            raise Refusal(f"its coupled form would not verify: {why}")
        linked = {link.guide for link in links}
        left = [
            LeftAlone(place.span(), _excerpt(place), reason)
            for place, reason in self.left.items()
            if place.node not in linked
        ]
        left.sort(key=lambda one: one.span.order)
        names = {name for link in links for name in self.uses.names_leading_to(link.guide)}
        uses = ((place.span(), _excerpt(place)) for place in uncoupled_uses(self.project, self.text.path, names))
        return Rewritten(self.text, data, len(self.pairs), len(links), tuple(left), tuple(uses))

    def _links(self) -> Iterator[_Link]:
        for pair in self.pairs:
            branches = pair.outcome.branches()
            self.left |= {lone.guide: lone.reason for lone in branches.lone if self._is_computed(lone.guide)}
            proposed = [(one.model, one.guide, one.opposite) for one in branches.pairs]
            loops = [_open_loops(program) for program in (pair.model, pair.guide)]
            self.left |= {
                place: "no loop of the model was proved to end with it"
                for place in loops[1]
                if self._is_computed(place)
            }
            proposed += ((model, guide, None) for model, guide in zip(*loops, strict=False))  # type: ignore[misc]
            for model, guide, opposite in proposed:
                if not self._is_computed(guide):
                    continue
                if why := self._obstacle(pair, model, guide):
                    self.left[guide] = why
                    continue
                assert isinstance(model.node, cst.BaseExpression) and isinstance(guide.node, cst.BaseExpression)
                flipped = self.watch.tests[model.node].negated != self.watch.tests[guide.node].negated
                yield _Link(model.node, guide.node, opposite is not None and opposite != flipped)
            for place in _drawing_tests(pair.guide):
                if self._is_computed(place):
                    self.left.setdefault(place, "the model has no test that it pairs with")

    def _is_computed(self, place: Place) -> bool:
        """Tell whether the place is a test that the user wrote and that receives nothing."""
        node = place.node
        return node in self.watch.tests and isinstance(node, cst.CSTNode) and not _calls(node, "receive")

    def _obstacle(self, pair: CheckedPair, model: Place, guide: Place) -> str | None:
        tree, there = self.tree, location(model.span(), column=False)
        if guide.node not in tree or model.node not in tree:
            return f"only {display(self.text.path)} is rewritten, and this pair of tests is not all in it"
        assert isinstance(model.node, cst.CSTNode) and isinstance(guide.node, cst.CSTNode)
        if model.node not in self.watch.tests or isinstance(tree.parents[model.node], cst.Assert):
            return f"the model decides it at {there}, which is not the test of an `if` or a `while`"
        if "model" in self.watch.tests[guide.node].parties or "guide" in self.watch.tests[model.node].parties:
            return "the model and the guide share this code"
        if isinstance(tree.parents[guide.node], cst.Assert):
            return "it is an assertion"
        if any(tree.enclosing(node, cst.FormattedString) for node in (model.node, guide.node)):
            return "it is inside an f-string, or the model's test is"
        if _calls(model.node, "send") and _sent_name(model.node) is None:
            return f"the model's test at {there} already sends under a name that can't be copied"
        engine = pair.call_site.call.engine
        if engine.loss.startswith("Jit"):
            return f"{engine.loss} compiles the pair, and would freeze the branch"
        if not engine.answers and not engine.passes_old_state and (effect := self.watch.effect_before(model.node)):
            at = "" if effect.place is None else f" (line {effect.place.span().line})"
            return f"before its test at {there} the model {effect.what}{at}, and that code would run twice"
        if (use := self.uses.uncoupled(guide.node)) is not None:
            return f"line {tree.source.span(use).line} may run this code with no model to answer a `receive`"
        if "#" in re.sub(r"""(["']).*?\1""", "", self.text.at(guide.span())):
            return "a comment inside it would be lost"
        if self._kept_calls(guide.node) is None:
            return "it binds a name, or makes a call that can't be moved to a line of its own"
        return None

    def _kept_calls(self, test: cst.CSTNode) -> list[cst.CSTNode] | None:
        """Return the calls in a guide's test that must move to lines above it, or None if they can't be moved."""
        tree, kept, pending = self.tree, list[cst.CSTNode](), [test]
        while pending:
            node = pending.pop()
            if isinstance(node, cst.NamedExpr | cst.Await | cst.Yield):
                return None
            callees = self.watch.callees.get(node, ())
            if isinstance(node, cst.Call) and not all(map(purity.is_pure, callees)):
                kept.append(node)
            else:
                pending += reversed(children(node))
        statement = tree.parents[test]
        movable = isinstance(statement, cst.If) and not isinstance(tree.parents[statement], cst.If)
        return kept if not kept or (movable and all(tree.always_runs(call, test) for call in kept)) else None

    def _provable(self, links: list[_Link]) -> list[_Link]:
        proved: list[_Link] = []
        for link in sorted(links, key=lambda link: self.tree.source.span(link.guide).order):
            is_free = all(link.guide is not other.guide for other in proved)
            if is_free and len(links) > 1 and self._disproof([*proved, link]) is None:
                proved.append(link)
            else:
                line = self.tree.source.span(link.model).line
                self.left[Place(self.tree.source, link.guide)] = _UNPROVED.format(line)
        return proved

    def _disproof(self, links: list[_Link]) -> str | None:
        try:
            return self._check(self._edited(links, probing=True)) or self._check(self._edited(links, probing=False))
        except Refusal as refusal:
            return str(refusal)

    def _fault_in(self, data: bytes) -> str | None:
        """Return why the file would not verify with this content, or None."""
        try:
            pairs, findings = check_watched(
                Draft(self.root, self.text.path, data), self.target, self.inference, Watch()
            )
        except Unreadable as error:
            return error.cause
        return _fault(pairs, findings) or (None if len(pairs) == len(self.pairs) else "a pair would no longer be found")

    def _edited(self, links: list[_Link], *, probing: bool) -> bytes:
        text, span, edits = self.text, self.tree.source.span, []
        for test in dict.fromkeys(link.model for link in links):
            if _sent_name(test) is None:
                edits += text.around(span(test), f'pyroguard.send("{self._name(test)}", ', ")")
        for link in links:
            at = span(link.guide)
            received = f'{"not " * link.opposite}pyroguard.receive("{self._name(link.model)}")'
            if probing:
                edits += text.around(at, "_pyroguard_agreed(bool(", f"), {received})")
                continue
            line = span(self.tree.parents[link.guide]).line
            if kept := self._kept_calls(link.guide):
                edits.append(text.above(line, [text.indent(line) + text.at(span(call)) for call in kept]))
            edits.append(text.replacing(at, received))
        edits += self.wiring.edits
        return text.edited([*self._preamble(edits, probing), *edits])

    def _name(self, test: cst.CSTNode) -> str:
        """Name a branch after its test, so that the guide still reads as it did."""
        if test not in self._names:
            code = " ".join(self.tree.source.text_of(test).split()).replace('"', "'")
            if len(code) > MAX_NAME or "\\" in code or "#" in code or "{" in code:
                sites = [argument(call, 0, "name") for call in _calls(test, "sample")]
                named = sites[0] if sites and sites[0] is not None else test
                words = re.findall(r"[^\W\d]\w+", re.sub(r"\{.*?\}", " ", self.tree.source.text_of(named)))
                code = "_".join(dict.fromkeys(words))[:MAX_NAME] or "branch"
            self._names[test] = _sent_name(test) or unused(code, self._taken)
        return self._names[test]

    def _preamble(self, edits: list[Edit], probing: bool) -> list[Edit]:
        """Return the edit that imports pyroguard below the file's first imports."""
        if not edits:
            return []
        span, first_edit = self.tree.source.span, min(edit.start for edit in edits)
        body = [node for node in self.tree.source.modules[0].body if isinstance(node, cst.SimpleStatementLine)]
        imports = [line for line in body if _is_import(line) and self.text.extent(span(line))[1] < first_edit]
        lines = _PROBE.splitlines() if probing else []
        if not any(map(_imports_pyroguard, imports)):
            lines += ["", "import pyroguard"] if imports else ["import pyroguard", ""]
        everything = list(self.tree.source.modules[0].body)
        if not imports:
            opening = everything[0]
            is_docstring = self.tree.source.modules[0].get_docstring() is not None
            first = (
                opening.decorators[0]
                if isinstance(opening, cst.FunctionDef | cst.ClassDef) and opening.decorators
                else opening
            )
            return [self.text.above(span(opening).end_line + 1 if is_docstring else span(first).line, lines)]
        at = everything.index(imports[0])
        while at + 1 < len(everything) and everything[at + 1] in imports:
            at += 1
        return [self.text.above(span(everything[at]).end_line + 1, lines)]


def _fault(pairs: list[CheckedPair], findings: list[Finding]) -> str | None:
    for pair in pairs:
        report = pair.report
        if report.verdict != "verified":
            state = "doesn't agree" if report.verdict == "mismatch" else "is not proved to agree"
            causes = (one for one in report.findings if one.severity == "error" or one.rule == "unverified")
            cause = next((f" ({location(one.span, column=False)}: {one.message})" for one in causes), "")
            return f"`{report.guide.name}` {state} with `{report.model.name}`{cause}"
    return next((finding.message for finding in findings if finding.severity == "error"), None)


def _draws(command: Command) -> bool:
    return any(isinstance(one, Call) or (isinstance(one, Sample) and one.role == "latent") for one in walk(command))


def _open_loops(program: Program) -> list[Place]:
    loops = (one for one in commands_of(program) if isinstance(one, Loop) and one.test is not TRUE and _draws(one))
    return list(dict.fromkeys(loop.place for loop in loops if loop.place))


def _drawing_tests(program: Program) -> list[Place]:
    return [one.place for one in commands_of(program) if isinstance(one, Cond) and one.place and _draws(one)]


def _excerpt(place: Place) -> str:
    text = " ".join(place.source.text_of(place.node).split())  # type: ignore[attr-defined]
    return text if len(text) <= 60 else text[:57] + "..."


def _calls(node: cst.CSTNode, name: str) -> list[cst.Call]:
    return [inner for inner in descendants(node) if isinstance(inner, cst.Call) and last_name(inner.func) == name]


def _sent_name(node: cst.CSTNode) -> str | None:
    if isinstance(node, cst.Call) and last_name(node.func) == "send":
        name = argument(node, 0, "name")
        if isinstance(name, cst.SimpleString) and not {'"', "\\", "\n"} & set(name.raw_value):
            return name.raw_value
    return None


def _is_import(line: cst.SimpleStatementLine) -> bool:
    return all(isinstance(statement, cst.Import | cst.ImportFrom) for statement in line.body)


def _imports_pyroguard(line: cst.SimpleStatementLine) -> bool:
    aliases = (alias for statement in line.body if isinstance(statement, cst.Import) for alias in statement.names)
    return any(alias.asname is None and alias.evaluated_name.partition(".")[0] == "pyroguard" for alias in aliases)
