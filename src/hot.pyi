"""Reload modules in place, keeping the program's state. docs/hot.md is the reference."""

import os
from collections.abc import Callable
from types import CodeType, ModuleType
from typing import Any, Literal, TypedDict, final

__version__: str
type_stubs: str

type _Path = str | os.PathLike[str]

class _Place(TypedDict):
    path: str
    line: int

class _Decision(TypedDict):
    module: str
    place: _Place
    statement: str
    action: Literal["swapped", "updated", "ran", "added", "removed", "kept"]
    reason: str

class _Counts(TypedDict):
    functions_swapped: int
    statements_run: int
    objects_replaced: int
    references_rewritten: int
    instances_converted: int
    frames_rebound: int
    frames_updated: int
    heap_walks: int

class _Status(TypedDict):
    attached: bool
    backend: Literal["monitoring", "eval_frame", "tracing"] | None
    counters: dict[str, int]
    applies_saves: bool

class _Event(TypedDict):
    timestamp: float
    reason_code: str
    context: dict[str, Any]

class _Telemetry(TypedDict):
    reason_counts: dict[str, int]
    recent_events: list[_Event]

class ReloadError(Exception):
    filename: str | None
    lineno: int | None
    needs_restart: bool

@final
class Edit:
    @property
    def path(self) -> str: ...
    @property
    def module(self) -> str: ...
    @property
    def old(self) -> str: ...
    @property
    def new(self) -> str: ...
    def fate(self, line: int) -> tuple[int | None, bool]: ...
    def start(self, line: int) -> int | None: ...
    def codes(self, line: int) -> list[CodeType]: ...
    def settle(self, line: int) -> None: ...

@final
class Report:
    @property
    def modules(self) -> list[str]: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def changed(self) -> list[str]: ...
    @property
    def added(self) -> list[str]: ...
    @property
    def removed(self) -> list[str]: ...
    @property
    def decisions(self) -> list[_Decision]: ...
    @property
    def counts(self) -> _Counts: ...
    @property
    def duration_ms(self) -> float: ...
    @property
    def new_objects(self) -> list[Any]: ...
    @property
    def removed_objects(self) -> list[Any]: ...
    @property
    def edits(self) -> list[Edit]: ...
    def warn(
        self,
        message: str,
        hint: str = ...,
        *,
        path: _Path | None = None,
        line: int | None = None,
        needs_restart: bool = False,
    ) -> None: ...
    def retract(self, path: _Path, first: int, last: int) -> None: ...
    def vouch(self, definition: object) -> None: ...

def reload(*modules: ModuleType, full: bool = False, update_frames: bool = True) -> Report: ...
def remappable[T: type](cls: T) -> T: ...
def on_reload[F: Callable[[Report], object]](callback: F) -> F: ...
def add_adapter[T](adapter: T) -> T: ...
def when_imported(name: str, callback: Callable[[ModuleType], object]) -> None: ...
def is_own_file(path: _Path) -> bool: ...
def status() -> _Status: ...
def telemetry() -> _Telemetry: ...
