"""This module amortizes a guide: a network computes each row's parameters from the row's data."""

from __future__ import annotations

from collections.abc import Sequence

import libcst as cst

from pyroguard.calculus.commands import PlateFrame, Sample
from pyroguard.frontend.syntax.scopes import statements_in, targets_of
from pyroguard.rewrite.scaffold.pruning import code, reads
from pyroguard.rewrite.scaffold.survey import Survey, row_plate
from pyroguard.rewrite.tree import Tree, argument, descendants, last_name

_ENCODER = '''\
class {cls}({pyro}.nn.PyroModule):
    """Computes a row's parameters from its data. Each name gets a network of its own when it is first used."""

    def __init__(self, hidden=64):
        super().__init__("{name}")
        self.hidden = hidden
        self.networks = {pyro}.nn.PyroModule[{torch}.nn.ModuleDict]()

    def forward(self, name, data, *shape):
        inputs = {torch}.cat([one.reshape(len(one), -1).to({torch}.get_default_dtype()) for one in data], -1)
        return self.encode(name, inputs, {torch}.Size(shape).numel()).reshape(len(data[0]), *shape)

    def encode(self, name, inputs, size):
        key = "for_" + name.replace(".", "_")
        if key not in self.networks:
            linear = {pyro}.nn.PyroModule[{torch}.nn.Linear]
            layers = linear(inputs.shape[-1], self.hidden), {torch}.nn.Tanh(), linear(self.hidden, size)
            self.networks[key] = {pyro}.nn.PyroModule[{torch}.nn.Sequential](*layers)
        return self.networks[key](inputs)


{name} = {cls}()
'''


def encoder_lines(survey: Survey) -> list[str]:
    name = survey.encoder
    assert name is not None
    cls = name.title().replace("_", "")
    return _ENCODER.format(cls=cls, name=name, pyro=survey.modules.pyro, torch=survey.modules.torch).splitlines()


def row_data(survey: Survey, tree: Tree, call: cst.Call, samples: Sequence[Sample]) -> list[str]:
    """Return the code for the data that have one row for each of the site's, and can be read where it is drawn."""
    frame = row_plate(samples[0])
    if survey.encoder is None or frame is None or not all(_is_encodable(one, frame) for one in samples):
        return []
    function = tree.function_of(call)
    if not isinstance(function, cst.FunctionDef):
        return []
    found: list[cst.CSTNode | None] = []
    counted = None
    for node, others in survey.actual.at.items():
        if not isinstance(node, cst.Call) or node not in tree or tree.function_of(node) is not function:
            continue
        if all(one.role == "observed" and (own := row_plate(one)) and own.name is frame.name for one in others):
            found.append(argument(node, None, "obs"))
        elif not frame.subsampled and any(one.role == "plate" and one.address is frame.name for one in others):
            counted = _counted(argument(node, 1, "size"))
    if counted is not None and set(reads(counted)).isdisjoint(name for one in found if one for name in reads(one)):
        found.append(counted)  # a covariate
    written = (_readable_at(tree, function, call, one) for one in found if one is not None)
    return list(dict.fromkeys(code(one).strip() for one in written if one is not None))


def _is_encodable(sample: Sample, frame: PlateFrame) -> bool:
    own = row_plate(sample)
    if own is None or own.name is not frame.name or len(sample.law.batch.dims) != -(own.dim or 0):
        return False
    return not any(one.subsampled and one.dim is not None and one is not own for one in sample.plates)


def _counted(size: cst.BaseExpression | None) -> cst.BaseExpression | None:
    """Return `x` for `len(x)`, `x.size(0)` and `x.shape[0]`."""
    match size:
        case cst.Call(func=cst.Name(value="len"), args=[cst.Arg(value=rows)]):
            return rows
        case cst.Call(
            func=cst.Attribute(value=rows, attr=cst.Name(value="size")), args=[cst.Arg(value=cst.Integer(value="0"))]
        ):
            return rows
        case cst.Subscript(
            value=cst.Attribute(value=rows, attr=cst.Name(value="shape")),
            slice=[cst.SubscriptElement(slice=cst.Index(value=cst.Integer(value="0")))],
        ):
            return rows
    return None


def _readable_at(tree: Tree, function: cst.FunctionDef, call: cst.Call, node: cst.CSTNode) -> cst.CSTNode | None:
    """Return the expression in terms of names that already have their values at the call, or None."""
    if any(isinstance(one, cst.Call) and last_name(one.func) == "sample" for one in descendants(node)):
        return None
    first, last = (tree.source.span(one).line for one in (call, node))
    names = set(reads(node))
    later = [
        statement
        for statement in statements_in(function.body)
        if not names.isdisjoint(map(last_name, targets_of(statement)))
        and first <= tree.source.span(statement).line < last
    ]
    match later:
        case []:
            return node
        case [cst.Assign(targets=[cst.AssignTarget(target=cst.Name())], value=value)] if isinstance(node, cst.Name):
            return _readable_at(tree, function, call, value)
    return None
