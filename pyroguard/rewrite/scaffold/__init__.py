"""This package writes a guide for a model. It tries each strategy in turn, and returns the first that verifies."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import libcst as cst

from pyroguard.analysis import check_call_sites
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.commands import Opaque, commands_of
from pyroguard.calculus.terms import LeafRef, Term
from pyroguard.frontend.syntax.scopes import Definition, names_in, parameters
from pyroguard.library.stdlib.functools import Partial
from pyroguard.pairs.call_sites import CallSite, DisplayName
from pyroguard.pairs.discover import display_names, inputs, uncalled
from pyroguard.pairs.discover.declared import Objects
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.pairs.translate.stepping import translate
from pyroguard.project.options import UsageError, unknown_name
from pyroguard.project.project import Project
from pyroguard.project.source import Source
from pyroguard.project.text import Unreadable, display
from pyroguard.report.common import location
from pyroguard.rewrite.draft import Draft, Refusal, Text
from pyroguard.rewrite.scaffold.families import ModuleNames, Unfit
from pyroguard.rewrite.scaffold.layout import wrapped
from pyroguard.rewrite.scaffold.sliced import SliceOptions, sliced
from pyroguard.rewrite.scaffold.survey import SitesByCall, Survey
from pyroguard.rewrite.scaffold.unrolled import unrolled
from pyroguard.rewrite.tree import Tree, unused
from pyroguard.rewrite.watch import Watch
from pyroguard.values import data
from pyroguard.values.model import Bound, Data, Descriptor, External, Native, Value

MAX_CALL_SITES = 8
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
    """Write a verified guide for the model. Raises `Refusal`, `Unreadable` or `UsageError`."""
    project.source(path)
    module_run, call_sites = _call_sites(project, path, model)
    survey, imports = _survey(module_run, call_sites, name)
    text = Text(survey.tree.source.path, project.read(survey.tree.source.path))
    if not survey.actual.latents() and not any(
        isinstance(c, Opaque) for p in survey.actual.programs for c in commands_of(p)
    ):
        raise Refusal(f"`{model}` draws no latents, so it needs no guide")
    reasons, tried = [], set()  # A reason is marked True if it comes from checking a guide, since that tells more.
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
                survey.name, call_sites[0].model.name, code, text, line, content, tuple(_notes(survey, call_sites[0]))
            )
        reasons.append((True, fault))
    raise Refusal("no guide that was tried verifies: " + max(reasons, key=lambda reason: reason[0])[1])


def _writers(survey: Survey) -> list[Callable[[], list[str]]]:
    return [
        partial(sliced, survey, SliceOptions()),
        partial(unrolled, survey, survey.general.programs[0]),
        partial(unrolled, survey, survey.actual.programs[0]),
        partial(sliced, survey, SliceOptions(lenient=True)),
        partial(sliced, survey, SliceOptions(lenient=True, fixed_only=True)),
        partial(sliced, survey, SliceOptions(lenient=True, fixed_only=True, keeps_all=True)),
    ]


def _call_sites(project: Project, path: Path, name: str) -> tuple[ModuleRun, list[CallSite]]:
    """Return the call sites of the first engine that runs the model, or else one that runs it on any inputs."""
    module_run = ModuleRun(project, path)
    uncalled.explore(module_run)
    seen = [*module_run.call_sites, *module_run.idle_engines()]
    count, named = len(module_run.call_sites), module_run.ev.heap.get(module_run.scope.module.address, name)

    def on_any_inputs() -> None:
        found = Objects(module_run).follow(module_run.scope.module, name.split("."))
        if display_names.of(module_run.ev, found, module_run.decorated) is not None:
            module_run.pair(found, data.NONE)

    chosen = [one for one in seen if one.call.engine.model is named] or [
        one for one in seen if one.model.name in (name, f"{name}.forward", f"{name}.__call__")
    ]
    if not chosen:
        module_run.explore("named", on_any_inputs)
        chosen = module_run.call_sites[count:]
    if not chosen:
        known = [one.plain.name for one in module_run.definitions if one.frame.scope is module_run.scope]
        raise UsageError(f"in {display(path)}: {unknown_name('function', name, known)}")
    first = chosen[0]
    chosen = [one for one in chosen if (one.call.engine.place, one.model) == (first.call.engine.place, first.model)]
    return module_run, chosen[:MAX_CALL_SITES]


def _alone(call_site: CallSite) -> CallSite:
    engine = dataclasses.replace(call_site.call.engine, guide=None)
    return dataclasses.replace(
        call_site, call=dataclasses.replace(call_site.call, engine=engine), guide=None, steps=None
    )


def _survey(module_run: ModuleRun, call_sites: list[CallSite], name: str | None) -> tuple[Survey, list[str]]:
    ev, first, watch = module_run.ev, _alone(call_sites[0]), Watch()
    function, source = first.model.place.node, first.model.place.source
    if not isinstance(function, cst.FunctionDef) or not isinstance(source, Source):
        raise Refusal(f"`{first.model.name}` is not written with `def`, so there is no place to put its guide")
    watch(module_run)
    actual = SitesByCall(step.model for one in call_sites for step in translate(ev, _alone(one)))
    if function not in watch.first_calls:
        raise Refusal(f"the arguments that its engine gives `{first.model.name}` don't fit it")
    ev.heap.become(first.heap)
    leaves = inputs.leaves(ev, inputs.signature(ev, first.call.engine.model, module_run.decorated))
    general = SitesByCall(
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
    modules, imports = _modules(module_run, watch, function, taken)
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
        model_name=first.model.name,
        is_minibatched=_is_minibatched(call_sites),
    )
    return survey, imports


def _is_minibatched(call_sites: list[CallSite]) -> bool:
    """Tell whether the tensor arguments change from call to call. A changing number alone doesn't count."""
    tensors = [
        [
            value.term
            for value in one.call.args.values()
            if isinstance(value, Data) and value.kind not in data.SCALAR_KINDS
        ]
        for one in call_sites
    ]
    return any(term.variables for terms in tensors for term in terms) or len({tuple(terms) for terms in tensors}) > 1


def _modules(
    module_run: ModuleRun, watch: Watch, function: cst.FunctionDef, taken: set[str]
) -> tuple[ModuleNames, list[str]]:
    """Return the file's own names for Pyro and torch, and an import for each that it lacks."""
    definition = watch.first_calls[function][0].definition
    assert isinstance(definition, Definition)
    fields = module_run.ev.heap.fields(definition.frame.scope.module.address)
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
    return ModuleNames(*names), imports


def _placed(survey: Survey, text: Text, imports: list[str], lines: list[str]) -> list[str]:
    """Add the imports that the guide uses, and indent it as the model is."""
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
    """Return why the guide doesn't verify, or None. Supports must be equal, so that it suits any inference."""
    try:
        draft.source(draft.path)
    except Unreadable as error:
        return error.cause
    module_run, call_sites = _call_sites(draft, path, model)
    pairs, findings = check_call_sites(module_run, [_with_guide(module_run, one, name) for one in call_sites])
    for finding in (
        *findings,
        *(one for pair in pairs if pair.report.verdict != "verified" for one in pair.report.findings),
    ):
        if finding.severity == "error" or finding.rule == "unverified":
            return finding.message
    if pairs and all(pair.report.verdict == "verified" for pair in pairs):
        return None
    return "the model never finishes a run"


def _with_guide(module_run: ModuleRun, call_site: CallSite, name: str) -> CallSite:
    ev, watch = module_run.ev, Watch()
    watch(module_run)
    translate(ev, _alone(call_site))
    closure, args = watch.first_calls[call_site.model.place.node]
    assert isinstance(closure.definition, Definition)
    frame = closure.definition.frame
    ev.heap.become(call_site.heap)
    if frame.cls is None:
        guide = ev.heap.get(frame.address, name)
    else:
        member = ev.member(frame.cls, name)
        if isinstance(member, Descriptor) and member.kind == "staticmethod":
            guide = member
        else:
            guide = Bound(member.function if isinstance(member, Descriptor) else member, args.positional[0])
    for wrapper in reversed(list(_partials(call_site))):
        guide = dataclasses.replace(wrapper, function=guide)
    engine = dataclasses.replace(
        call_site.call.engine,
        guide=guide,
        inference="importance",
        enumerates=FALSE,
        prior_fills_gaps=False,
        name="Importance",
        loss="",
    )
    call = dataclasses.replace(call_site.call, engine=engine, guide_args=None)
    return dataclasses.replace(
        call_site, call=call, guide=DisplayName(name, call_site.model.place), origin="named", steps=None
    )


def _partials(call_site: CallSite) -> Iterator[Partial]:
    model: Value | None = call_site.call.engine.model
    while isinstance(model, Native):
        if isinstance(model, Partial):
            yield model
        model = model.wrapped()


def _notes(survey: Survey, call_site: CallSite) -> Iterator[str]:
    for site in dict.fromkeys(survey.from_prior):
        yield f"the site at {location(site.span(), column=False)} is drawn from its prior, so it has nothing to train"
    if survey.shares_rows:
        yield "the rows of a minibatch share their parameters; to tell them apart, compute those from the data"
    place = call_site.call.engine.place
    if place is not None:
        yield f"it is verified for the inputs that the engine at {location(place.span(), column=False)} gives the model"
    if any(_partials(call_site)):
        yield "wrap it in the same `partial` as the model"
