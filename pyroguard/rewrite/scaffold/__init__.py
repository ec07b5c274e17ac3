"""A guide for a model. Each way of writing one is tried in turn, and the first that verifies is the result."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import libcst as cst

from pyroguard.analysis import check_occasions
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.commands import Opaque, commands_of
from pyroguard.calculus.terms import LeafRef, Term
from pyroguard.frontend.syntax.scopes import Definition, names_in, parameters
from pyroguard.library.stdlib.functools import Partial
from pyroguard.pairs.call_sites import Occasion, Title
from pyroguard.pairs.discover import display_names, inputs, uncalled
from pyroguard.pairs.discover.declared import Objects
from pyroguard.pairs.discover.module_run import Script
from pyroguard.pairs.translate.stepping import translate
from pyroguard.project.options import UsageError, unknown_name
from pyroguard.project.project import Project
from pyroguard.project.source import Source
from pyroguard.project.text import Unreadable, display
from pyroguard.report.common import location
from pyroguard.rewrite.draft import Draft, Refusal, Text
from pyroguard.rewrite.scaffold.families import Modules, Unfit
from pyroguard.rewrite.scaffold.layout import wrapped
from pyroguard.rewrite.scaffold.sliced import Manner, sliced
from pyroguard.rewrite.scaffold.survey import Sites, Survey
from pyroguard.rewrite.scaffold.unrolled import spelt
from pyroguard.rewrite.tree import Tree, unused
from pyroguard.rewrite.watch import Watch
from pyroguard.values import data
from pyroguard.values.model import Bound, Data, Descriptor, External, Native, Value

MAX_OCCASIONS = 8
_IMPORTS = (("pyro", "pyro"), ("pyro.distributions", "dist"), ("torch", "torch"))


@dataclass(frozen=True, slots=True)
class Scaffolded:
    name: str
    model: str
    code: str  # to go just below the model
    original: Text  # the model's file
    line: int  # where the code goes
    data: bytes  # the file with the code in it
    notes: tuple[str, ...]


def scaffold(project: Project, path: Path, model: str, name: str | None = None) -> Scaffolded:
    """Raises `Refusal`, `Unreadable` or `UsageError`."""
    project.source(path)
    script, occasions = _occasions(project, path, model)
    survey, imports = _survey(script, occasions, name)
    text = Text(survey.tree.source.path, project.read(survey.tree.source.path))
    if not survey.actual.latents() and not any(
        isinstance(c, Opaque) for p in survey.actual.programs for c in commands_of(p)
    ):
        raise Refusal(f"`{model}` draws no latents, so it needs no guide")
    reasons, tried = [], set()  # a reason is marked True if it comes from checking a guide, which tells more
    for write in _writers(survey):
        survey.from_prior, survey.shares_rows = [], False
        try:
            lines = _placed(survey, text, imports, write())
        except Unfit as why:
            reasons.append((False, str(why)))
            continue
        line = survey.tree.last_line(survey.function) + 1
        content = text.edited([text.above(line, [*[""] * (2 if survey.is_top_level else 1), *lines])])
        if content in tried:
            continue
        tried.add(content)
        fault = _fault(Draft(project.root, text.path, content), path, model, survey.name)
        if fault is None:
            code = "".join(line + "\n" for line in lines)
            return Scaffolded(
                survey.name, occasions[0].model.name, code, text, line, content, tuple(_notes(survey, occasions[0]))
            )
        reasons.append((True, fault))
    raise Refusal("no guide that was tried verifies: " + max(reasons, key=lambda reason: reason[0])[1])


def _writers(survey: Survey) -> list[Callable[[], list[str]]]:
    return [
        partial(sliced, survey, Manner()),
        partial(spelt, survey, survey.general.programs[0]),
        partial(spelt, survey, survey.actual.programs[0]),
        partial(sliced, survey, Manner(lenient=True)),
        partial(sliced, survey, Manner(lenient=True, fixed_only=True)),
        partial(sliced, survey, Manner(lenient=True, fixed_only=True, keeps_all=True)),
    ]


def _occasions(project: Project, path: Path, name: str) -> tuple[Script, list[Occasion]]:
    """The calls of the first engine that runs the model, or else a run of it on any inputs."""
    script = Script(project, path)
    uncalled.explore(script)
    seen = [*script.occasions, *script.idle_engines()]
    count, named = len(script.occasions), script.ev.heap.get(script.scope.module.address, name)

    def on_any_inputs() -> None:
        found = Objects(script).follow(script.scope.module, name.split("."))
        if display_names.title(script.ev, found, script.decorated) is not None:
            script.pair(found, data.NONE)

    chosen = [one for one in seen if one.call.engine.model is named] or [
        one for one in seen if one.model.name in (name, f"{name}.forward", f"{name}.__call__")
    ]
    if not chosen:
        script.explore("named", on_any_inputs)
        chosen = script.occasions[count:]
    if not chosen:
        known = [one.plain.name for one in script.definitions if one.frame.scope is script.scope]
        raise UsageError(f"in {display(path)}: {unknown_name('function', name, known)}")
    first = chosen[0]
    chosen = [one for one in chosen if (one.call.engine.place, one.model) == (first.call.engine.place, first.model)]
    return script, chosen[:MAX_OCCASIONS]


def _alone(occasion: Occasion) -> Occasion:
    engine = dataclasses.replace(occasion.call.engine, guide=None)
    return dataclasses.replace(occasion, call=dataclasses.replace(occasion.call, engine=engine), guide=None, steps=None)


def _survey(script: Script, occasions: list[Occasion], name: str | None) -> tuple[Survey, list[str]]:
    ev, first, watch = script.ev, _alone(occasions[0]), Watch()
    function, source = first.model.place.node, first.model.place.source
    if not isinstance(function, cst.FunctionDef) or not isinstance(source, Source):
        raise Refusal(f"`{first.model.name}` is not written with `def`, so there is no place to put its guide")
    watch(script)
    actual = Sites(step.model for one in occasions for step in translate(ev, _alone(one)))
    if function not in watch.first_calls:
        raise Refusal(f"the arguments that its engine gives `{first.model.name}` don't fit it")
    ev.heap.become(first.heap)
    leaves = inputs.leaves(ev, inputs.signature(ev, first.call.engine.model, script.decorated))
    general = Sites(
        [translate(ev, dataclasses.replace(first, call=dataclasses.replace(first.call, args=leaves)))[0].model]
    )
    own = {one.name.value for one in parameters(function)}
    terms = (value.term for value in leaves.values() if isinstance(value, Data))
    tree = Tree(source)
    taken = {node.value for node in tree.nodes if isinstance(node, cst.Name)}
    defined = {node.name.value for node in tree.nodes if isinstance(node, cst.FunctionDef | cst.ClassDef)}
    if name in defined:
        raise UsageError(f"{source.display} already defines `{name}`; choose another name")
    model = function.name.value
    usual = model.replace("model", "guide") if "model" in model else f"{model.strip('_')}_guide"
    name = name or unused("guide" if model in ("forward", "__call__") else usual, taken)
    modules, imports = _modules(script, watch, function, taken)
    is_top_level = isinstance(tree.parents[function], cst.Module)
    named: dict[Term, str] = {
        term: term.leaf.name for term in terms if isinstance(term, LeafRef) and term.leaf.name in own
    }
    survey = Survey(
        function=function,
        tree=tree,
        watch=watch,
        actual=actual,
        general=general,
        inputs=named,
        name=name,
        modules=modules,
        is_top_level=is_top_level,
        taken=taken,
        title=first.model.name,
        is_minibatched=_is_minibatched(occasions),
    )
    return survey, imports


def _is_minibatched(occasions: list[Occasion]) -> bool:
    """Whether the data is chosen anew for each call, as against a fixed data set beside a changing number."""
    tensors = [
        [
            value.term
            for value in one.call.args.values()
            if isinstance(value, Data) and value.kind not in data.SCALAR_KINDS
        ]
        for one in occasions
    ]
    return any(term.variables for terms in tensors for term in terms) or len({tuple(terms) for terms in tensors}) > 1


def _modules(script: Script, watch: Watch, function: cst.FunctionDef, taken: set[str]) -> tuple[Modules, list[str]]:
    """The file's own names for Pyro and torch, and an import for each that it lacks."""
    definition = watch.first_calls[function][0].definition
    assert isinstance(definition, Definition)
    fields = script.ev.heap.fields(definition.frame.scope.module.address)
    functions = (node for node in watch.first_calls if isinstance(node, cst.FunctionDef))
    shadowed = {name for node in functions for name in names_in(node).local}
    names, imports = [], []
    for module, usual in _IMPORTS:
        name = next(
            (name for name, value in fields.items() if value == External(module) and name not in shadowed), None
        )
        if name is None:
            name = unused(usual, {*fields, *shadowed})
            taken.add(name)
            imports.append(f"import {module}" + f" as {name}" * (name != module))
        names.append(name)
    return Modules(*names), imports


def _placed(survey: Survey, text: Text, imports: list[str], lines: list[str]) -> list[str]:
    """With the imports that it uses, at the model's indentation."""
    lines = "\n".join(lines).split("\n")
    imports = [one for one in imports if any(f"{one.split()[-1]}." in line for line in lines)]
    if survey.is_top_level:
        lines = [*imports, *[""] * (2 * bool(imports)), *lines]
    else:
        at = lines.index(survey.header()[1]) + 1
        lines[at:at] = [f"    {one}" for one in imports]
    indent = text.indent(survey.tree.source.span(survey.function).line)
    return [indent + part if part else "" for line in lines for part in wrapped(line, len(indent))]


def _fault(draft: Draft, path: Path, model: str, name: str) -> str | None:
    """Why the guide doesn't verify. Equal supports are asked for, so that it suits every kind of inference."""
    try:
        draft.source(draft.path)
    except Unreadable as error:
        return error.cause
    script, occasions = _occasions(draft, path, model)
    pairs, findings = check_occasions(script, [_with_guide(script, one, name) for one in occasions])
    for finding in (
        *findings,
        *(one for pair in pairs if pair.report.verdict != "verified" for one in pair.report.findings),
    ):
        if finding.severity == "error" or finding.rule == "unverified":
            return finding.message
    if pairs and all(pair.report.verdict == "verified" for pair in pairs):
        return None
    return "the model never finishes a run"


def _with_guide(script: Script, occasion: Occasion, name: str) -> Occasion:
    ev, watch = script.ev, Watch()
    watch(script)
    translate(ev, _alone(occasion))
    closure, args = watch.first_calls[occasion.model.place.node]
    assert isinstance(closure.definition, Definition)
    frame = closure.definition.frame
    ev.heap.become(occasion.heap)
    if frame.cls is None:
        guide = ev.heap.get(frame.address, name)
    else:
        member = ev.member(frame.cls, name)
        if isinstance(member, Descriptor) and member.kind == "staticmethod":
            guide = member
        else:
            guide = Bound(member.function if isinstance(member, Descriptor) else member, args.positional[0])
    for wrapper in reversed(list(_partials(occasion))):
        guide = dataclasses.replace(wrapper, function=guide)
    engine = dataclasses.replace(
        occasion.call.engine,
        guide=guide,
        inference="importance",
        enumerates=FALSE,
        prior_fills_gaps=False,
        name="Importance",
        loss="",
    )
    call = dataclasses.replace(occasion.call, engine=engine, guide_args=None)
    return dataclasses.replace(occasion, call=call, guide=Title(name, occasion.model.place), origin="named", steps=None)


def _partials(occasion: Occasion) -> Iterator[Partial]:
    model: Value | None = occasion.call.engine.model
    while isinstance(model, Native):
        if isinstance(model, Partial):
            yield model
        model = model.wrapped()


def _notes(survey: Survey, occasion: Occasion) -> Iterator[str]:
    for site in dict.fromkeys(survey.from_prior):
        yield f"the site at {location(site.span(), column=False)} is drawn from its prior, so it has nothing to train"
    if survey.shares_rows:
        yield "the rows of a minibatch share their parameters; to tell them apart, compute those from the data"
    place = occasion.call.engine.place
    if place is not None:
        yield f"it is verified for the inputs that the engine at {location(place.span(), column=False)} gives the model"
    if any(_partials(occasion)):
        yield "wrap it in the same `partial` as the model"
