"""These edits leave what a script does in Pyro unchanged. Each takes the source and a random generator."""

import ast
import builtins
import re

import libcst as cst

# A checker that goes by names would take a variable with one of these for something that it isn't.
MISLEADING_NAMES = ("svi", "trainer", "fig", "ax", "logger", "optimizer", "args", "config", "data", "step", "elbo", "_")
PASSED_BY_PYRO = ("observations",)  # Pyro gives a model or a guide these arguments by keyword.
REFLECTIVE_NAMES = {"globals", "locals", "vars", "eval", "exec", "__import__", "modules", "__dict__", "import_module"}
MISLEADING_COMMENTS = (
    "# maybe call self.{}()",
    "# {}.step(True)",
    "# global {}",
    "# {}.append(1); setattr(self, name, value)",
    '# pyro.sample("{}", dist.Normal(0.0, 1.0))',
    "# SVI({}, guide, optimizer, Trace_ELBO())",
    "# def {}(self):",
    "# import {}",
)
PLOTTING_HELPERS = 200
PLOTTING_HELPER = """
def plot_panel_{number}(curves, heading="panel {number}"):
    import matplotlib.pyplot as plt

    figure, panel = plt.subplots()
    for row in range(8):
        panel.plot([row * column + {number} for column in range(12)], curves)
    panel.set_title(heading)
    return figure
"""
PADDING = """
def pad_cell(value):
    return value * 2 + 1

def pad_row():
    return [pad_cell(value) for value in range(20)]

def pad_table():
    return [pad_row() for _ in range(5)]
"""
PADDING_CALLS = (1, 4, 12, 40)  # Each call takes about a thousand steps.


def _variables(source):
    """Return the names that only ever stand for variables, so that renaming one everywhere changes nothing."""
    bound, parameters, strings, fixed = set(), set(), set(), {*dir(builtins), *PASSED_BY_PYRO}
    nodes = list(ast.walk(ast.parse(source)))
    for node in nodes:
        match node:
            case ast.Name(id=name, ctx=ast.Store()):
                bound.add(name)
            case ast.arg(arg=name):
                parameters.add(name)
            case ast.Constant(value=str(text)):
                strings.update((text, text.removesuffix("=").rpartition(" ")[2]))  # The second is for f"{name=}".
            case ast.Attribute(attr=name) | ast.keyword(arg=name) | ast.FunctionDef(name=name):
                fixed.add(name)
            case ast.alias(name=name, asname=alias):
                fixed.update((*name.split("."), alias))
            case ast.ImportFrom(module=str(name)):
                fixed.update(name.split("."))
            case ast.ClassDef(name=name, body=body):
                fields = (part for line in body if not isinstance(line, ast.FunctionDef) for part in ast.walk(line))
                fixed.update((name, *(field.id for field in fields if isinstance(field, ast.Name))))
    used = {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}
    if used & REFLECTIVE_NAMES or any(isinstance(node, ast.alias) and node.name == "*" for node in nodes):
        return []
    # A string may name a parameter, in a dict that is passed with `**`.
    names = (bound | parameters) - fixed - (parameters & strings)
    return sorted(name for name in names if not name.startswith("__"))


def rename_variables(source, rng):
    names = _variables(source)
    rng.shuffle(names)
    words = set(re.findall(r"\w+", source))
    spare = [name for name in MISLEADING_NAMES if name not in words]
    rng.shuffle(spare)
    renamed = {name: spare.pop() if spare else f"renamed_{number}" for number, name in enumerate(names)}

    class Rename(cst.CSTTransformer):
        def leave_Name(self, _, node):
            return node.with_changes(value=renamed.get(node.value, node.value))

    return cst.parse_module(source).visit(Rename()).code


def add_comments(source, rng):
    words = sorted(set(re.findall(r"[A-Za-z_]\w*", source)))

    class Comment(cst.CSTTransformer):
        def on_leave(self, _, node):
            if not isinstance(node, (cst.SimpleStatementLine, cst.BaseCompoundStatement)):
                return node
            comments = (cst.Comment(text.format(rng.choice(words))) for text in rng.sample(MISLEADING_COMMENTS, 3))
            lines = (cst.EmptyLine(comment=comment) for comment in comments)
            return node.with_changes(leading_lines=(*lines, *node.leading_lines))

    return cst.parse_module(source).visit(Comment()).code


def _plotting(rng):
    """Return helpers that have nothing to do with the script, and calls to half of them."""
    helpers = (PLOTTING_HELPER.format(number=number) for number in range(PLOTTING_HELPERS))
    called = rng.sample(range(PLOTTING_HELPERS), PLOTTING_HELPERS // 2)
    return "".join((*helpers, *(f"plot_panel_{number}([0.5] * 12)\n" for number in called)))


def _prepended(code, source):
    futures = [node for node in ast.parse(source).body if getattr(node, "module", None) == "__future__"]
    lines, start = source.splitlines(keepends=True), futures[-1].end_lineno if futures else 0
    return "".join((*lines[:start], code, *lines[start:]))


def prepend_unrelated_code(source, rng):
    return _prepended(_plotting(rng), source)


def append_unrelated_code(source, rng):
    return f"{source}\n{_plotting(rng)}"


def pad_functions(source, rng):
    """Make about half of the functions start with work that is costly and has no effect."""
    padding = cst.parse_statement("; ".join(["pad_table()"] * rng.choice(PADDING_CALLS)))

    class Pad(cst.CSTTransformer):
        def leave_FunctionDef(self, _, node):
            if rng.random() < 0.5:
                return node
            if isinstance(node.body, cst.IndentedBlock):
                return node.with_changes(body=node.body.with_changes(body=(padding, *node.body.body)))
            return node.with_changes(body=node.body.with_changes(body=(*padding.body, *node.body.body)))

    return _prepended(PADDING, cst.parse_module(source).visit(Pad()).code)
