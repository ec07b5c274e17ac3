from pathlib import Path

import libcst as cst
import pytest
from libcst.metadata import MetadataWrapper, PositionProvider

from pyroguard.project import positions, source
from pyroguard.project.source import Source
from tests.programs import notebook


def parsed(text, name="m.py"):
    return Source(Path(name).absolute(), text.encode())


@pytest.mark.parametrize("module", [positions, source])
def test_spans_agree_with_libcst(module):
    file = parsed(Path(module.__file__).read_text(encoding="utf-8"))
    expected = MetadataWrapper(file.modules[0], unsafe_skip_copy=True).resolve(PositionProvider)
    for node in expected:
        if isinstance(node, cst.BaseExpression | cst.BaseSmallStatement | cst.BaseStatement | cst.Param):
            span, wanted = file.span(node), expected[node.name if isinstance(node, positions.DefinitionNode) else node]
            assert (span.line, span.column - 1) == (wanted.start.line, wanted.start.column)
            assert (span.end_line, span.end_column - 1) == (wanted.end.line, wanted.end.column)


def test_a_definition_in_a_docstring_does_not_move_the_real_one():
    file = parsed('"""\ndef model(): ...\n"""\n@decorated\nasync def model(): ...\n')
    span = file.span(file.modules[0].body[1])
    assert (span.line, span.column, span.end_column) == (5, 11, 16)


def test_text_of_drops_brackets_and_comments_around_a_node():
    file = parsed("# above\nx = ( a + f(b,\n  c) )  # beside\n")
    assert file.text_of(file.modules[0].body[0].body[0].value) == "a + f(b,\n  c)"


def test_directives():
    file = parsed(
        "x = 1  # pyroguard: beside\n"
        "# pyroguard: guide-for model inference=mh\n"
        "@decorated  # pyroguard: decorator\n"
        "def f(\n"
        "    a,\n"
        "):  # type: ignore # pyroguard: ignore[a, b]\n"
        "    # pyroguard: inside\n"
        "    g('# pyroguard: text',\n"
        "      1)  # pyroguard: no-sites\n"
    )
    function = file.modules[0].body[1]
    assert [(found.word, found.rest, found.line) for found in file.directives(function)] == [
        ("guide-for", "model inference=mh", 2),
        ("decorator", "", 3),
        ("ignore", "[a, b]", 6),
    ]
    assert [found.word for found in file.directives(function.body.body[0].body[0])] == ["no-sites"]


def test_names_are_normalised_as_python_does():
    file = parsed("\ufb01t = \u00b5\n")
    assignment = file.modules[0].body[0].body[0]
    assert (assignment.targets[0].target.value, assignment.value.value) == ("fit", "\u03bc")
    assert file.span(assignment.value).column == 6


@pytest.mark.parametrize(
    ("cell", "code"),
    [
        ("%matplotlib inline\n!ls \\\n  -l\nx = 1", "@line('matplotlib', 'inline')\n@getoutput('ls    -l')\n\nx = 1"),
        ("if a:\n    !pip install it's\nx = 1", 'if a:\n    @getoutput("pip install it\'s")\nx = 1'),
        ("pip install pyro-ppl\npyro.sample?\n??x", "@line('pip', 'install pyro-ppl')\npass\npass"),
        ("files = !ls\nwhere = %pwd", "files = @getoutput('ls')\nwhere = @line('pwd', '')"),
        ("%time svi.step(x,\n  y)", "svi.step(x,\n  y)"),
        ("loss = %time f()\n%timeit -n 1 g()", "loss = f()\n@line('timeit', '-n 1 g()')"),
        ("%%time\nf()", "\nf()"),
        ("%%bash\nimport x", "@run_cell_magic('bash', '', 'import x\\n')\n"),
        ("  x = 1\n  y = 2", "x = 1\ny = 2"),
        *((same, same) for same in ["x = (a\n  % b\n  != c)", "s = '''\n%d\n!'''", "env /= 1\nls in x\nx  # why?"]),
    ],
)
def test_magics_are_masked_line_for_line(cell, code):
    code = code.replace("@line", "@run_line_magic").replace("@", "get_ipython().")
    assert parsed(notebook(cell), "n.ipynb").modules[0].code == code + "\n"


def test_cells_count_from_one_and_columns_include_the_magic():
    file = parsed(notebook("# Title", "not python at all", "\n%time f(x)"), "n.ipynb")
    span = file.span(file.modules[0].body[0].body[0].value)
    assert (tuple(file.cell_faults), span.cell, span.line, span.column, span.end_column) == ((2,), 3, 2, 7, 11)


def test_a_notebook_in_another_language_has_no_code():
    assert parsed(notebook("x <- 1", kernelspec={"language": "R"}), "n.ipynb").modules == ()
