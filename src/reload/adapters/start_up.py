"""Functions that a framework calls once, when it starts. An edit to one has no effect until a restart."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from .base import RESTART, Adapter, Reload


class StartUp(Adapter):
    order = 3

    def __init__(self, package: str, find: Callable[[], Iterable[tuple[object, Any]]]) -> None:
        """`find` gives each function with a key that stays the same through a reload."""
        self.package, self.find = package, find
        self.before: dict[object, int] = {}

    def functions(self) -> dict[object, Any]:
        return {key: it for key, found in self.find() if inspect.isfunction(it := inspect.unwrap(found))}

    def begin(self, reload: Reload) -> None:
        # The engine counts the references to a code object.
        self.before = {key: id(it.__code__) for key, it in self.functions().items()}

    def finish(self, reload: Reload, report: Any) -> None:
        for key, function in self.functions().items():
            code = function.__code__
            if self.before.get(key, id(code)) != id(code):
                path, first = code.co_filename, code.co_firstlineno
                # That a suspended call stays on its old code is the same news.
                report.retract(path, first, max(line or first for _, _, line in code.co_lines()))
                message = f"`{function.__qualname__}` ran when the application started, and its new code has not"
                report.warn(message, hint=RESTART, path=path, line=first, needs_restart=True)
