"""A file's imports, names and calls, from its syntax trees. It decides what is worth evaluating, and never a verdict.

Every approximation here errs towards evaluating. A cell that this interpreter can't parse counts as reading and
calling every word in it.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from pyroguard.project.shell_names import SHELL_METHODS, SYSTEM_METHODS
from pyroguard.project.syntax import tree_of
from pyroguard.project.text import CodeCell

T = TypeVar("T")
Chain = tuple[str, ...]  # `a.b.c`
IMPORTERS = frozenset({"import_module", "__import__", "importorskip", "run_module"})
_FILE_RUNNERS = frozenset({"exec", "run_path", "spec_from_file_location", "SourceFileLoader"})
_NOTEBOOK_IMPORTERS = ("import_ipynb", "importnb", "ipynb.fs.full")
_PATH_CHANGERS = (".sys.path.", ".site.addsitedir.", ".os.chdir.")
_SHELL_METHODS = SHELL_METHODS - SYSTEM_METHODS
_PLAIN_NAME = re.compile(r"[\w./-]{1,200}")
_NOT_CODE = frozenset({"ctx", "op", "ops", "annotation", "returns", "type_comment", "type_params"})


@dataclass(slots=True, eq=False)
class Block:
    """Code that runs together: a top-level statement, or the body of a function or a class."""

    name: str = ""  # qualified
    is_class: bool = False
    is_deferred: bool = False  # it doesn't run when its module is imported
    words: set[str] = field(default_factory=set)  # identifiers, and strings that could be one
    chains: set[Chain] = field(default_factory=set)  # what it reads
    calls: set[Chain] = field(default_factory=set)
    bases: set[Chain] = field(default_factory=set)
    binds: set[str] = field(default_factory=set)
    changes: set[Chain] = field(default_factory=set)  # what it assigns into, and the globals that it declares
    declared_global: set[str] = field(default_factory=set)


class Statement(NamedTuple):
    """A top-level statement. Its own block comes first, and then those inside it."""

    blocks: list[Block]
    is_variable: bool  # what it binds may be changed later, unlike a function or a constant


class EmbeddedProgram(NamedTuple):
    """Python code that a notebook writes to a file, or hands to another interpreter."""

    target: str | None
    cell: CodeCell
    appends: bool


class Index:
    def __init__(self, cells: Sequence[CodeCell]) -> None:
        self.statements: list[Statement] = []
        self.imports: dict[tuple[str, int], None] = {}  # every module that an import may mean, with its count of dots
        self.aliases: set[tuple[str, str]] = set()  # a name that an import binds, and the dotted name that it means
        self.runs: dict[str, None] = {}  # files that it runs, as it spells them
        self.programs: list[EmbeddedProgram] = []
        self.site_names: set[str] = set()  # the literal names in its `sample` calls
        self.has_star = False
        self.parses = True
        self.runs_unread_code = False
        self._derived: dict[object, Any] = {}
        self._strings: set[str] = set()
        self._computes_a_target = False
        for cell in cells:
            self._add_cell(cell)
        for block in self.blocks() if ("pyro.contrib.gp", 0) in self.imports else ():
            if "pyro.contrib.gp.util.train" in self.qualified(filter(None, block.calls)):
                block.words.add("differentiable_loss")  # It calls that, and `train` is too common a word to look for.
        self.words = frozenset(word for block in self.blocks() for word in block.words)
        self.changes_path = self._changes_path()
        if self._computes_a_target or not self.words.isdisjoint(_FILE_RUNNERS):
            self._add_possible_targets()
        del self._strings
        self.imports_notebooks = any(name.startswith(_NOTEBOOK_IMPORTERS) for name, _ in self.imports)
        if self.imports_notebooks:
            self.runs.update({notebook_of(name): None for name, _ in self.imports})

    def blocks(self) -> Iterator[Block]:
        return (block for statement in self.statements for block in statement.blocks)

    def derived(self, kind: Callable[[Index], T]) -> T:
        """Return `kind(self)`, which is computed once."""
        if kind not in self._derived:
            self._derived[kind] = kind(self)
        made: T = self._derived[kind]
        return made

    def qualified(self, chains: Iterable[Chain]) -> Iterator[str]:
        """Return the dotted names that the chains may mean, for those that start at an import."""
        meanings = self.derived(_meanings)
        return (".".join((dotted, *chain[1:])) for chain in chains for dotted in meanings.get(chain[0], ()))

    def _changes_path(self) -> bool:
        if self.words.isdisjoint(("sys", "addsitedir", "chdir", "run_line_magic", "magic")):
            return False
        names = self.qualified({chain for block in self.blocks() for chain in block.chains})
        return "%cd" in self._strings or any(changer in f".{name}." for name in names for changer in _PATH_CHANGERS)

    def _add_possible_targets(self) -> None:
        """Count every string in the file as a possible target of a computed import or run."""
        for text in sorted(self._strings):
            if text.endswith((".py", ".ipynb")):
                self.runs[text] = None
            elif self._computes_a_target:
                self._add_module(text + "*" if text.endswith(".") else text)

    def _add_module(self, name: str) -> None:
        parts = name.lstrip(".").split(".")
        level = len(name) - len(name.lstrip("."))
        self.imports.update({(".".join(parts[:end]), level): None for end in range(1, len(parts) + 1)})

    def _add_cell(self, cell: CodeCell) -> None:
        tree = tree_of(cell.code)
        if tree is None:
            self._add_unparsed(cell.code)
            return
        for node in tree.body:
            is_constant = isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Constant)
            is_fixed = is_constant or isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Import | ast.ImportFrom)
            blocks = [Block(is_deferred=_is_main_guard(node))]
            self.statements.append(Statement(blocks, not is_fixed or _has_class_state(node)))
            pending: list[tuple[Block, list[Any]]] = [(blocks[0], [node])]
            while pending:
                inner = self._walk(cell, *pending.pop())
                blocks += (block for block, _ in inner)
                pending += inner

    def _add_unparsed(self, code: str) -> None:
        self.parses, self.runs_unread_code = False, True
        words = set(re.findall(r"\w+", code))
        chains: set[Chain] = {(word,) for word in words}
        self.statements.append(Statement([Block(words=words, chains=chains, calls=chains, binds=words)], True))
        self.aliases.update((word, word) for word in words)
        for source, names in re.findall(r"(?:\bfrom\s+([\w.]+)\s+)?\bimport\b[ \t]*(\([^)]*|(?:\\\n|.)*)", code):
            for name in re.findall(r"[\w.]+", names) or [""]:
                self._add_module(f"{source}{'.' * (source[-1:] not in '.')}{name}")

    def _walk(self, cell: CodeCell, block: Block, pending: list[Any]) -> list[tuple[Block, list[Any]]]:
        """Fill the block from the nodes, and give the blocks inside it. This loop sees every node of a project."""
        inner: list[tuple[Block, list[Any]]] = []
        words = block.words
        while pending:
            node = pending.pop()
            kind = type(node)
            if kind is ast.Name or kind is ast.Attribute:
                chain, root = _chain(node)
                words.update(chain)
                if root is not None:
                    pending.append(root)
                elif type(node.ctx) is ast.Load:
                    block.chains.add(chain)
                elif kind is ast.Name:
                    block.binds.add(node.id)
                else:
                    block.chains.add(chain)
                if kind is ast.Attribute and type(node.ctx) is not ast.Load:
                    block.changes.add(tuple(_names_along(node))[::-1])
            elif kind is ast.Constant:
                if type(node.value) is str and _PLAIN_NAME.fullmatch(node.value):
                    self._strings.add(node.value)
                    words.update(node.value.split("."))
            elif kind is ast.Call:
                pending += self._call(cell, block, node)
            elif kind is ast.FunctionDef or kind is ast.AsyncFunctionDef or kind is ast.ClassDef:
                inner.append(self._definition(block, node, pending))
            elif kind is ast.Import or kind is ast.ImportFrom:
                self._import(block, node)
            elif kind is ast.Global:
                block.declared_global.update(node.names)
                block.changes.update((name,) for name in node.names)
            elif kind is list:
                pending += node
            elif isinstance(node, ast.AST):
                if kind is ast.Subscript and type(node.ctx) is not ast.Load:  # type: ignore[attr-defined]
                    block.changes.add(tuple(_names_along(node))[::-1])
                pending += [getattr(node, name, None) for name in node._fields if name not in _NOT_CODE]
        return inner

    def _definition(self, outer: Block, node: Any, pending: list[Any]) -> tuple[Block, list[Any]]:
        is_class = isinstance(node, ast.ClassDef)
        block = Block(f"{outer.name}.{node.name}".lstrip("."), is_class, outer.is_deferred or not is_class)
        outer.binds.add(node.name)
        outer.words.add(node.name)
        outer.calls.update(_chain(getattr(one, "func", one))[0] for one in node.decorator_list)
        pending += node.decorator_list
        if is_class:
            block.bases.update(
                _chain(getattr(one, "value", one) if isinstance(one, ast.Subscript) else one)[0] for one in node.bases
            )
            block.words.update(keyword.arg for keyword in node.keywords if keyword.arg)
            return block, [node.bases, node.keywords, node.body]
        pending.append(node.args)
        return block, [node.decorator_list, node.args, node.body]

    def _import(self, block: Block, node: ast.Import | ast.ImportFrom) -> None:
        for alias in node.names:
            if isinstance(node, ast.Import):
                self._add_module(alias.name)
                top = alias.name.partition(".")[0]
                bound, dotted = (alias.asname, alias.name) if alias.asname else (top, top)
            else:
                bound, dotted = alias.asname or alias.name, f"{node.module or ''}.{alias.name}".lstrip(".")
                self.has_star |= alias.name == "*"
                self.imports[node.module or "", node.level] = None
                self.imports[dotted.removesuffix("*").rstrip("."), node.level] = None
            self.aliases.add((bound, dotted))
            block.words.update(dotted.split(".")[:1])

    def _call(self, cell: CodeCell, block: Block, node: ast.Call) -> list[Any]:
        """Note the call, and give its parts that may lead somewhere."""
        chain, _ = _chain(node.func)
        block.calls.add(chain)
        called = chain[-1] if chain else ""
        if called == "isinstance":
            return [node.args[:1]]
        if called in IMPORTERS or called in _SHELL_METHODS or called == "sample":
            texts = [one.value for one in node.args if isinstance(one, ast.Constant) and isinstance(one.value, str)]
            if called == "sample":
                names = node.args[:1] or [one.value for one in node.keywords if one.arg == "name"]
                self.site_names.update(str(one.value) for one in names if isinstance(one, ast.Constant))
                block.words.update(["<site>"] if texts or any(type(one) is ast.JoinedStr for one in node.args) else [])
            elif called in IMPORTERS and texts and len(texts) == len(node.args):
                self._add_module(texts[0])
                self._computes_a_target |= len(texts) > 1
            elif called in IMPORTERS or len(texts) < len(node.args):
                self._computes_a_target = self.runs_unread_code = True
            elif texts:
                self._magic(cell, node.lineno, called, texts)
        return [node.func, node.args, node.keywords]

    def _magic(self, cell: CodeCell, line: int, method: str, texts: list[str]) -> None:
        from pyroguard.project import magics
        from pyroguard.project.masking import as_python, embedded

        match magic := magics.of_method(method, texts):
            case magics.Statements(code):
                self._add_cell(as_python(embedded(cell, line, code)))
            case magics.Timeit(setup, code):
                for text in (setup, code):
                    self._add_cell(as_python(embedded(cell, line, text)))
            case magics.RunFile(target, True) | magics.Extension(target):
                self._add_module(f"{target}.__main__")
                self.runs_unread_code |= isinstance(magic, magics.RunFile)
            case magics.RunFile(target) | magics.LoadFile(target):
                self.runs[target] = None
                self._computes_a_target |= "$" in target or "{" in target
                self.runs_unread_code = True
            case magics.WriteFile(target, text, appends) if target.endswith(".py"):
                self._add_program(EmbeddedProgram(target, embedded(cell, line, text), appends))
            case magics.Subprocess(text):
                self._add_program(EmbeddedProgram(None, embedded(cell, line, text), False))
            case magics.ChangeFolder():
                self._strings.add("%cd")
            case magics.UnmodelledMagic():
                self.runs_unread_code = True

    def _add_program(self, program: EmbeddedProgram) -> None:
        self.programs.append(program)
        self._add_cell(program.cell)


def notebook_of(module: str) -> str:
    """Return the file that an import means, once a hook lets notebooks be imported."""
    return module.removeprefix("ipynb.fs.full.").replace(".", "/") + ".ipynb"


def _meanings(index: Index) -> dict[str, list[str]]:
    meanings: dict[str, list[str]] = {}
    for alias, dotted in index.aliases:
        meanings.setdefault(alias, []).append(dotted)
    return meanings


def _chain(node: Any) -> tuple[Chain, ast.AST | None]:
    """Return the names in `a.b.c`, and the expression that they follow, if the first isn't a variable."""
    names: list[str] = []
    while type(node) is ast.Attribute:
        names.append(node.attr)
        node = node.value
    if type(node) is ast.Name:
        return (node.id, *reversed(names)), None
    return tuple(reversed(names)), node


def _names_along(target: Any) -> Iterator[str]:
    while isinstance(target, ast.Attribute | ast.Subscript):
        if isinstance(target, ast.Attribute):
            yield target.attr
        target = target.value
    if isinstance(target, ast.Name):
        yield target.id


def _is_main_guard(node: ast.stmt) -> bool:
    match node:
        case ast.If(ast.Compare(ast.Name("__name__"), [ast.Eq()], [ast.Constant("__main__")]), _, []):
            return True
    return False


def _has_class_state(node: ast.stmt) -> bool:
    values = (getattr(one, "value", None) for one in node.body) if isinstance(node, ast.ClassDef) else ()
    return any(isinstance(value, ast.Dict | ast.List | ast.Set | ast.Call) for value in values)
