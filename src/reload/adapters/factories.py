"""Brings a call of an application factory up to date, by running its changed statements with its variables.

Calling the factory again would repeat its slow work and make a second application with none of the first one's state.
"""

import __future__

import ast
import contextlib
import copy
import difflib
import dis
import gc
import inspect
from collections.abc import Iterator
from types import CellType, CodeType, FrameType, FunctionType
from typing import Any

from . import sites
from .base import MISSING, RESTART, Refusal, Reload
from .readings import content, readings_of
from .sites import Scope, Site

Function = ast.FunctionDef | ast.AsyncFunctionDef
THE_END = -1
MESSAGES = ("print", "pprint", "debug", "info", "warning", "error", "exception", "critical", "sleep")


def definitions(node: ast.AST, prefix: str = "") -> Iterator[tuple[str, Function]]:
    for child in ast.iter_child_nodes(node):
        if isinstance(child, Function):
            yield prefix + child.name, child
            yield from definitions(child, f"{prefix}{child.name}.<locals>.")
        elif not isinstance(child, ast.expr):
            yield from definitions(child, f"{prefix}{child.name}." if isinstance(child, ast.ClassDef) else prefix)


def lines_of(statement: ast.stmt) -> range:
    first = min(node.lineno for node in [statement, *getattr(statement, "decorator_list", ())])
    return range(first, (statement.end_lineno or first) + 1)


def shell(node: ast.AST) -> Iterator[ast.AST]:
    """The parts of a statement that run when it does, which the bodies of its functions do not."""
    yield node
    for name, value in ast.iter_fields(node):
        if not (name == "body" and isinstance(node, Function | ast.Lambda)):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from shell(child)


def names_in(nodes: Iterator[ast.AST]) -> set[str]:
    return {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}


def outline(statement: ast.stmt, variables: set[str]) -> str:
    """Differs if the statement must run again: swapping code cannot give a closure another variable."""

    def plain(value: object) -> object:
        return [plain(it) for it in value] if isinstance(value, list) else None if isinstance(value, ast.AST) else value

    def fields(node: ast.AST) -> list[object]:
        return [
            plain(value) for name, value in ast.iter_fields(node) if name != "body" or not isinstance(node, Function)
        ]

    parts = [(type(node).__name__, fields(node)) for node in shell(statement)]
    return repr((parts, sorted(names_in(ast.walk(statement)) & variables)))


def trace_of(statement: ast.stmt) -> str | None:
    """What a statement calls or writes to, if that is all that it is for."""
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Call):
        called = ast.unparse(statement.value.func)
        return None if called.rpartition(".")[2] in MESSAGES else called
    targets = statement.targets if isinstance(statement, ast.Assign) else []
    return next((ast.unparse(it) for it in targets if isinstance(it, ast.Attribute | ast.Subscript)), None)


def traces_in(statement: ast.stmt) -> list[str]:
    return [trace for it in shell(statement) if isinstance(it, ast.stmt) and (trace := trace_of(it))]


def nested(code: CodeType) -> Iterator[CodeType]:
    return (constant for constant in code.co_consts if isinstance(constant, CodeType))


def cells_of(frame: FrameType, known: list[Any]) -> dict[str, CellType]:
    """A call's variables, in the very cells that its closures have."""
    code, values = frame.f_code, dict(frame.f_locals)
    cells = {name: CellType(value) for name, value in values.items()}
    prefix = f"{code.co_qualname}.<locals>."
    for function in (inspect.unwrap(it) for it in [*known, *values.values()] if isinstance(it, FunctionType)):
        if isinstance(function, FunctionType) and function.__code__.co_qualname.startswith(prefix):
            pairs = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            cells |= {name: cell for name, cell in pairs if content(cell) is values.get(name, MISSING)}
    # The frame of a call that has returned shows all its cells to the collector, in the order of its variables.
    shared = [name for name in dict.fromkeys(code.co_varnames + code.co_cellvars) if name in code.co_cellvars]
    shared += code.co_freevars
    shown = [part for part in gc.get_referents(frame) if isinstance(part, CellType)]
    return cells | (dict(zip(shared, shown, strict=True)) if len(shown) == len(shared) else {})


class WithoutAnnotations(ast.NodeTransformer):
    """A `nonlocal` name cannot be annotated."""

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.AnnAssign):
            return ast.copy_location(ast.Assign([node.target], node.value) if node.value else ast.Pass(), node)
        return node if isinstance(node, Function | ast.ClassDef) else self.generic_visit(node)


def spell_out_super(statement: ast.stmt, function: Function) -> None:
    """`super()` finds its arguments only in the method itself."""
    for node in shell(statement):
        if isinstance(node, ast.Call) and ast.unparse(node) == "super()":
            first = [*function.args.posonlyargs, *function.args.args][0].arg
            node.args = [ast.Name("__class__", ast.Load()), ast.Name(first, ast.Load())]


def compile_step(statement: ast.stmt, function: Function, code: CodeType) -> CodeType:
    """Compile one statement of `function`, whose code is `code`, so that all of its variables are free."""
    names = [name for name in {*code.co_varnames, *code.co_cellvars, *code.co_freevars} if name.isidentifier()]
    tree: Any = ast.parse(
        f"def outer({', '.join(['_hot_', *names])}):\n def step(): nonlocal {', '.join(['_hot_', *names])}"
    )
    declarations = [node for part in function.body for node in shell(part) if isinstance(node, ast.Global)]
    statement = copy.deepcopy(statement)
    if not isinstance(statement, ast.ClassDef):
        spell_out_super(statement, function)
    tree.body[0].body[0].body += [*declarations, WithoutAnnotations().visit(statement)]
    flags = code.co_flags & __future__.annotations.compiler_flag
    [outer] = nested(compile(ast.fix_missing_locations(tree), code.co_filename, "exec", flags, dont_inherit=True))
    [step] = nested(outer)
    # Later edits reach a function through the code object that its factory has for it.
    real = list(nested(code))

    def shared(constant: object) -> object:
        for index, it in enumerate(real if isinstance(constant, CodeType) else []):
            if all(getattr(it, key) == getattr(constant, key) for key in ("co_name", "co_firstlineno", "co_freevars")):
                return real.pop(index)
        return constant

    return step.replace(
        co_name=code.co_name, co_qualname=code.co_qualname, co_consts=tuple(map(shared, step.co_consts))
    )


class Factory:
    """One call of a function that made registrations, during one reload."""

    def __init__(self, scope: Scope, frame: FrameType, reload: Reload, report: Any) -> None:
        self.scope, self.frame, self.reload, self.report = scope, frame, reload, report
        self.name = frame.f_code.co_qualname

    def update(self, edit: Any, places: list[Site], changed: set[str], known: list[Any] | None) -> set[Site]:
        """Move `places` to their new lines, and return those whose statements are gone or have run again.

        `changed` names the globals that have new values, and `known` has what the call registered. It is `None`
        if the function never handles an application itself, and so must not be run.
        """
        olds = [it for name, it in definitions(edit.old_tree) if name == self.name]
        news = [it for name, it in definitions(edit.new_tree) if name == self.name]
        index = next((n for n, it in enumerate(olds) if places[0].line in lines_of(it)), len(news))
        if index >= len(news):
            return set()
        old, new = olds[index], news[index]
        code = edit.code(self.name, lines_of(new).start)
        variables = {*code.co_varnames, *code.co_cellvars, *code.co_freevars} if code else set()
        old_keys, new_keys = ([outline(it, variables) for it in function.body] for function in (old, new))
        blocks = difflib.SequenceMatcher(None, old_keys, new_keys, autojunk=False).get_matching_blocks()
        former = {new.body[b + n]: old.body[a + n] for a, b, size in blocks for n in range(size)}
        unmatched = {outline(it, variables): it for it in old.body if it not in former.values()}
        for statement in (it for it in new.body if it not in former):
            if moved := unmatched.pop(outline(statement, variables), None):
                former[statement] = moved
        made = {it: [site for site in places if site.line in lines_of(it)] for it in old.body}
        runs = self.part_that_ran(old, new, former) if known is not None and code else []
        if code:
            self.reload.set(self.scope, "readings", readings_of(code))
            self.reload.set(self.scope, "first_line", code.co_firstlineno)
        stale = {site for it in old.body if runs and it not in former.values() for site in made[it]}
        for statement in new.body:
            mine = made[former[statement]] if statement in former else []
            for site in mine:
                self.reload.set(site, "line", lines_of(statement).start)
            is_due = statement not in former or self.follows(statement, changed, bool(mine))
            if code and statement in runs and is_due and self.run(statement, new, code, changed, known or []):
                stale.update(mine)
        if runs:
            self.warn_of_traces([it for it in old.body if it not in former.values() and not made[it]], new, former)
        if runs and ast.dump(old) != ast.dump(new):
            for site in self.scope.callers:
                self.report.retract(site.scope.path, site.line, site.line)
        return stale

    def warn_of_traces(self, removed: list[ast.stmt], new: Function, former: dict[ast.stmt, ast.stmt]) -> None:
        """Only a registration can be taken back. Anything else stands, unless a new statement has taken its place."""
        replaced = {trace for it in new.body if it not in former for trace in traces_in(it)}
        for trace in (trace for it in removed for trace in traces_in(it) if trace not in replaced):
            self.fall_short(new, f"`{self.name}` no longer has `{trace}`, but what that did is not undone")

    def part_that_ran(self, old: Function, new: Function, former: dict[ast.stmt, ast.stmt]) -> list[ast.stmt]:
        """The new statements before the one at which the call returned, or is still waiting."""
        reached = self.scope.reached or self.frame.f_lineno
        last = next((it for it in old.body if reached in lines_of(it)), None)
        has_returned = dis.opname[self.frame.f_code.co_code[self.frame.f_lasti]].startswith("RETURN")
        if reached == THE_END or has_returned and not (last and any(isinstance(it, ast.Return) for it in shell(last))):
            self.reload.set(self.scope, "reached", THE_END)
            return new.body
        end = next((it for it in new.body if last and former.get(it) is last), None)
        self.reload.set(self.scope, "reached", (end or new.body[-1]).lineno)
        if end is None:
            self.fall_short(new, f"the statement at which `{self.name}` returned or is waiting has changed")
        return new.body[: new.body.index(end)] if end else []

    def follows(self, statement: ast.stmt, changed: set[str], has_registered: bool) -> bool:
        """Whether an unchanged statement must run, by the rule for a module's statements."""
        if not (read := names_in(shell(statement)) & changed):
            return False
        if has_registered or isinstance(statement, Function | ast.ClassDef):
            return True
        if any(isinstance(node, ast.Call) for node in shell(statement)):
            self.fall_short(
                statement, f"this statement of `{self.name}` keeps its result, but `{min(read)}` has changed"
            )
            return False
        return True

    def fall_short(self, statement: ast.stmt, message: str) -> None:
        self.report.warn(message, hint=RESTART, path=self.scope.path, line=statement.lineno, needs_restart=True)

    def run(self, statement: ast.stmt, function: Function, code: CodeType, changed: set[str], known: list[Any]) -> bool:
        """Run a statement if it can run alone, and add the variables that it rebinds to `changed`."""
        if any(isinstance(node, ast.Return | ast.Yield | ast.YieldFrom | ast.Await) for node in shell(statement)):
            self.fall_short(statement, f"this statement cannot run outside a call of `{self.name}`")
            return False
        cells = self.scope.cells = self.scope.cells or cells_of(self.frame, known)
        with self.refusing(statement):
            step = compile_step(statement, function, code)
            closure = tuple(cells.setdefault(name, CellType()) for name in step.co_freevars)
            before = {name: content(cell) for name, cell in cells.items()}
            for name in (name for name, value in before.items() if value is not MISSING):
                self.reload.set(cells[name], "cell_contents", before[name])
            sites.steps[step] = self.scope
            try:
                FunctionType(step, self.frame.f_globals, closure=closure)()
            finally:
                del sites.steps[step]
        changed |= {name for name, value in before.items() if content(cells[name]) is not value}
        lines = lines_of(statement)
        self.report.retract(self.scope.path, lines.start, lines.stop - 1)
        return True

    @contextlib.contextmanager
    def refusing(self, statement: ast.stmt) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise Refusal.of(error, (self.scope.path, statement.lineno)) from error
