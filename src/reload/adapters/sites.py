"""Which statement of the program made a call, through which of its functions."""

import functools
import inspect
import os
import weakref
from dataclasses import dataclass, field
from types import CellType, CodeType, FrameType
from typing import Any

import hot


@dataclass(eq=False)
class Scope:
    """A module, or one call of a function."""

    path: str
    module: str
    frame: FrameType | None = None
    """A frame keeps its variables after the call has returned."""
    callers: tuple["Site", ...] = ()
    cells: dict[str, CellType] = field(default_factory=dict)
    """The call's variables, once a reload has run statements in it."""
    reached: int = 0
    """The last line that the call ran, if the text has changed since."""
    first_line: int = 0
    readings: dict[Any, int] = field(default_factory=dict)


@dataclass(eq=False)
class Site:
    scope: Scope
    line: int


Chain = tuple[Site, ...]

_modules: dict[tuple[str, str], Scope] = {}
_calls: weakref.WeakValueDictionary[int, Scope] = weakref.WeakValueDictionary()
steps: dict[CodeType, Scope] = {}
"""Statements that a reload is running on behalf of a call that was made earlier."""


@functools.cache
def own_path(file: str) -> str | None:
    return os.path.abspath(file) if not file.startswith("<") and hot.is_own_file(file) else None


def chain_of(frame: FrameType | None) -> Chain:
    """The program's own statements that led to `frame`, from the innermost module inwards."""
    while frame:
        code = frame.f_code
        path, is_module = own_path(code.co_filename), code.co_name == "<module>"
        if path and (is_module or code.co_flags & inspect.CO_OPTIMIZED):
            scope = steps.get(code) or _scope_of(frame, path)
            return (*scope.callers, Site(scope, frame.f_lineno))
        frame = None if is_module else frame.f_back
    return ()


def _scope_of(frame: FrameType, path: str) -> Scope:
    module = frame.f_globals.get("__name__", "")
    if frame.f_code.co_name == "<module>":
        return _modules.setdefault((path, module), Scope(path, module))
    scope = _calls.get(id(frame))
    if scope is None:
        scope = _calls[id(frame)] = Scope(path, module, frame, chain_of(frame.f_back))
    return scope


def place_of(chain: Chain) -> tuple[str, int] | None:
    return (chain[-1].scope.path, chain[-1].line) if chain else None
