"""What the built-in adapters share: one place in `hot`'s list, undo, and a way to fail without harm."""

import ast
import functools
import inspect
import sys
import threading
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import hot

RESTART = "restart the program"
MISSING: Any = object()


class Refusal(hot.ReloadError):
    """Refuses the reload on purpose. Any other exception is an adapter's own failure."""

    def __init__(self, message: str, hint: str, where: tuple[str, int] | None = None, restart: bool = False) -> None:
        super().__init__(message)
        self.hint, self.needs_restart = hint, restart
        if where:
            self.filename, self.lineno = where

    @classmethod
    def of(cls, error: Exception, where: tuple[str, int] | None) -> "Refusal":
        """For an exception that a fresh start on the new source would have met too."""
        refusal = cls(f"{type(error).__name__}: {error}", "fix the source and save it again", where)
        refusal.__cause__ = error
        return refusal


class Reload:
    """The reload that is under way."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.modules = set(sys.modules)
        """Those that were loaded before it began."""
        self.touched: set[int] = set()
        """The addresses of the definitions that it ran or updated, and of what adapters remade. Set by `finish`."""
        # The engine strips new definitions from lists and dicts when it rolls back, so all is kept in tuples.
        self.undo: tuple[Any, ...] = ()

    def on_failure(self, step: Callable[[], object]) -> None:
        self.undo = (step, self.undo)

    def set(self, owner: object, name: str, value: object) -> None:
        former, address = getattr(owner, name), id(owner)
        setattr(owner, name, value)
        # Rolling back turns a new class into its old version here too, and that was never touched.
        self.on_failure(lambda: setattr(owner, name, former) if id(owner) == address else None)

    def save(self, table: dict[Any, Any]) -> None:
        """Put `table` back as it is now if the reload fails."""
        former = tuple(table.items())

        def restore() -> None:
            table.clear()
            table.update(former)

        self.on_failure(restore)

    def take_back(self, to: tuple[Any, ...] = ()) -> None:
        while self.undo is not to:
            step, self.undo = self.undo
            step()


class Adapter:
    """`hot.add_adapter` describes the methods."""

    package = ""
    # Models come before the routes that are computed from them.
    order = 0

    def begin(self, reload: Reload) -> None:
        pass

    def updates_in_place(self, cls: type, names: Sequence[str]) -> bool:
        return False

    def redefines(self, cls: type) -> None:
        pass

    def repeats(self, namespace: dict[str, Any], statement: ast.stmt) -> bool:
        return False

    def instances(self, cls: type, instances: Sequence[Any]) -> None:
        pass

    def derive(self, reload: Reload, source: Any) -> Sequence[tuple[object, object]]:
        return []

    def finish(self, reload: Reload, report: Any) -> None:
        pass


class BuiltIn:
    """Stands for all the built-in adapters."""

    def __init__(self) -> None:
        self.adapters: list[Adapter] = []
        self.troubles: dict[str, str] = {}
        self.reload: Reload | None = None

    def add(self, adapter: Adapter) -> None:
        self.adapters = sorted([*self.adapters, adapter], key=lambda it: it.order)

    def current(self) -> Reload | None:
        """The reload that this thread is doing."""
        return self.reload if self.reload and self.reload.thread == threading.get_ident() else None

    def give_up(self, package: str, error: Exception) -> None:
        self.troubles.setdefault(package, f"{type(error).__name__}: {error}")

    def ask(self, method: str, *args: object) -> list[Any]:
        answers = []
        for adapter in self.adapters:
            done = self.reload.undo if self.reload else ()
            try:
                answers.append(getattr(adapter, method)(*args))
            except Refusal:
                raise
            except Exception as error:
                self.give_up(adapter.package, error)
                if self.reload:
                    self.reload.take_back(done)
        return answers

    def begin(self) -> None:
        self.reload = Reload()
        self.ask("begin", self.reload)

    def updates_in_place(self, cls: type, names: Sequence[str]) -> bool:
        return any(self.ask("updates_in_place", cls, names))

    def redefines(self, cls: type) -> None:
        self.ask("redefines", cls)

    def repeats(self, namespace: dict[str, Any], statement: str) -> bool:
        try:
            [parsed] = ast.parse(statement).body
        except (SyntaxError, ValueError):
            return False
        return any(self.ask("repeats", namespace, parsed))

    def instances(self, cls: type, instances: Sequence[Any]) -> None:
        self.ask("instances", cls, instances)

    def derive(self, source: Any) -> list[tuple[object, object]]:
        return [it for answer in self.ask("derive", self.reload, source) for it in answer]

    def finish(self, report: Any) -> None:
        if self.reload:
            self.reload.touched = set(map(id, report.new_objects))
        self.ask("finish", self.reload, report)
        # An import that failed has left no framework to follow.
        for package, trouble in (it for it in self.troubles.items() if it[0] in sys.modules):
            message = f"the adapter cannot handle this version of {package} ({trouble})"
            report.warn(message, hint="edits to function bodies still apply; restart the program after any other")

    def commit(self) -> None:
        self.reload = None

    def abort(self) -> None:
        reload, self.reload = self.reload, None
        if reload:
            reload.take_back()


def activate(install: Callable[[ModuleType], None], module: ModuleType) -> None:
    package = module.__name__.partition(".")[0]
    try:
        install(module)
    except Exception as error:
        built_in.give_up(package, error)


def resolve(namespace: dict[str, Any], expression: ast.expr) -> Any:
    """The value of a dotted name, or `MISSING`."""
    if isinstance(expression, ast.Attribute):
        return getattr(resolve(namespace, expression.value), expression.attr, MISSING)
    return namespace.get(expression.id, MISSING) if isinstance(expression, ast.Name) else MISSING


def callee(namespace: dict[str, Any], statement: ast.stmt) -> Any:
    """What a statement of the form `f(...)` or `x = f(...)` calls, or `MISSING`."""
    value = getattr(statement, "value", None)
    return resolve(namespace, value.func) if isinstance(value, ast.Call) else MISSING


def is_declaration(namespace: dict[str, Any], statement: ast.stmt, modules: tuple[str, ...]) -> bool:
    """Whether a statement binds a name, and calls only things from `modules`, which make values and hold no state."""
    calls = [resolve(namespace, it.func) for it in ast.walk(statement) if isinstance(it, ast.Call)]
    homes = [it.__module__ if inspect.isfunction(it) or isinstance(it, type) else "" for it in calls]
    return isinstance(statement, ast.Assign | ast.AnnAssign) and bool(homes) and all(it in modules for it in homes)


def is_touched(thing: Any, touched: set[int]) -> bool:
    """Whether a callable, or a class that it has its members from, is among a reload's `touched`."""
    if inspect.ismethod(thing):
        return is_touched(thing.__func__, touched)
    if isinstance(thing, functools.partial):
        return is_touched(thing.func, touched)
    if inspect.isfunction(thing):
        return id(thing) in touched or "__wrapped__" in vars(thing) and is_touched(vars(thing)["__wrapped__"], touched)
    return not touched.isdisjoint(map(id, (thing if isinstance(thing, type) else type(thing)).__mro__))


def loaded(module: str, name: str) -> Any:
    """Something from a module, or `None` if the program has not imported that."""
    return getattr(sys.modules.get(module), name, None)


def place_of(cls: type) -> tuple[str, int] | None:
    """Where a class of the program's own is defined."""
    file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    return (file, vars(cls).get("__firstlineno__", 1)) if file and hot.is_own_file(file) else None


def descendants(cls: type) -> list[Any]:
    found: list[type] = [cls]
    for parent in found:
        found += type.__subclasses__(parent)
    return list({id(it): it for it in found[1:]}.values())


built_in = BuiltIn()
hot.add_adapter(built_in)
