"""What a call of a factory read from other modules, so that a change there is never stale in silence."""

import dis
import inspect
from types import CodeType, FrameType
from typing import Any, NamedTuple

from .base import MISSING
from .sites import Scope


class Reading(NamedTuple):
    path: tuple[str, ...]
    is_call: bool


def readings_of(code: CodeType) -> dict[Reading, int]:
    """The dotted names that `code` loads, each with its distance from the first line."""
    found: dict[Reading, int] = {}
    path: tuple[str, ...] = ()
    is_call, line = False, 0
    for it in (it for it in dis.get_instructions(code) if it.opname != "EXTENDED_ARG"):
        if it.opname == "LOAD_ATTR" and path:
            path, is_call = (*path, it.argval), is_call or bool((it.arg or 0) & 1)
            continue
        if path:
            found.setdefault(Reading(path, is_call or it.opname == "PUSH_NULL"), line - code.co_firstlineno)
        # One instruction may load two variables.
        is_load = it.opname in ("LOAD_GLOBAL", "LOAD_DEREF") or "LOAD_FAST" in it.opname
        path = ((it.argval[-1] if isinstance(it.argval, tuple) else it.argval),) if is_load else ()
        is_call, line = it.opname == "LOAD_GLOBAL" and bool((it.arg or 0) & 1), it.line_number or line
    return found


def content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def variables_of(scope: Scope, frame: FrameType) -> dict[str, Any]:
    return {name: content(cell) for name, cell in scope.cells.items()} or dict(frame.f_locals)


def value_of(reading: Reading, variables: dict[str, Any], namespace: dict[str, Any]) -> Any:
    """A plain value, or the code of a function that is called. It runs none of the program's code."""
    value = variables.get(reading.path[0], namespace.get(reading.path[0], MISSING))
    for name in reading.path[1:]:
        value = inspect.getattr_static(value, name, MISSING)
    if reading.is_call and inspect.isfunction(value):
        # The engine counts the references to a code object.
        return value.__code__.co_filename, value.__qualname__, id(value.__code__)
    return repr(value) if is_plain(value) else None


def is_plain(value: object) -> bool:
    if isinstance(value, dict) and type(value) is dict:
        return len(value) < 100 and is_plain(list(value.items()))
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        return len(value) < 100 and all(not isinstance(it, list | dict) and is_plain(it) for it in value)
    return value is None or type(value) in (str, bytes, int, float, bool)


def values_read(scope: Scope, frame: FrameType) -> dict[Reading, Any]:
    scope.readings = scope.readings or readings_of(frame.f_code)
    variables = variables_of(scope, frame)
    return {it: value_of(it, variables, frame.f_globals) for it in scope.readings}
