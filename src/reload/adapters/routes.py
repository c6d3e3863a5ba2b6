"""The adapter for every framework that keeps ledgers: finds out which recorded calls a reload has overturned."""

import ast
import dis
import functools
import os
import sys
from collections import defaultdict
from types import CodeType, FrameType
from typing import Any

from . import sites
from .base import MISSING, RESTART, Adapter, Reload, built_in, callee
from .factories import Factory, definitions, lines_of, nested
from .ledger import Call, Kind, Ledger, ledger_of, ledgers, owner_classes, record, recorded
from .readings import Reading, values_read, variables_of
from .rebuild import Rebuild, arranged, insert
from .sites import Scope, Site


class Edit:
    """A `hot.Edit`, with its syntax trees."""

    def __init__(self, edit: Any) -> None:
        self.edit = edit

    @functools.cached_property
    def old_tree(self) -> ast.Module:
        return ast.parse(self.edit.old)

    @functools.cached_property
    def new_tree(self) -> ast.Module:
        return self.old_tree if self.edit.new == self.edit.old else ast.parse(self.edit.new)

    def code(self, name: str, line: int) -> CodeType | None:
        found = list(self.edit.codes(line))
        for code in found:
            if (code.co_qualname, code.co_firstlineno) == (name, line):
                return code
            found += nested(code)
        return None

    def start_in(self, scope: Scope, line: int) -> int:
        """The first line of the statement of `scope` that has this line of the new text."""
        if scope.frame is None:
            return self.edit.start(line) or line
        bodies = (it.body for name, it in definitions(self.new_tree) if name == scope.frame.f_code.co_qualname)
        return next((lines.start for body in bodies for lines in map(lines_of, body) if line in lines), line)


def predecessor(cls: type, frame: FrameType) -> Any:
    """The owner whose name is about to be bound to a new `cls` by `frame`, if the same scope made it."""
    store = next(
        (it for it in dis.get_instructions(frame.f_code) if it.offset > frame.f_lasti and it.opname != "EXTENDED_ARG"),
        None,
    )
    if store is None or store.opname not in ("STORE_NAME", "STORE_DEREF") or cls.__init__ not in recorded:  # type: ignore[misc]
        return None
    former = frame.f_locals.get(store.argval)
    ledger, here = ledger_of(former), sites.chain_of(frame)
    if type(former) is not cls or ledger is None or ledger.owner is not former or not here:
        return None
    births = [call for call in ledger.calls if call.is_birth]
    is_old = len(births) == 1 and births[0] in routes.calls_before.get(ledger, ())
    return former if is_old and births[0].chain and births[0].chain[-1].scope is here[-1].scope else None


def new_or_former(cls: type, /, *args: object, **kwargs: object) -> Any:
    """An edited `app = App(...)` gives the object that the server holds, and its constructor runs again on that."""
    former = predecessor(cls, sys._getframe(1)) if built_in.current() else None
    return object.__new__(cls) if former is None else former


class Routes(Adapter):
    order = 1

    def __init__(self) -> None:
        self.calls_before: dict[Ledger, tuple[Call, ...]] = {}
        self.globals_before: dict[int, dict[str, Any]] = {}
        self.values_before: dict[Scope, dict[Reading, Any]] = {}

    def forget(self) -> None:
        self.calls_before, self.globals_before, self.values_before = {}, {}, {}

    def begin(self, reload: Reload) -> None:
        for cls in owner_classes:
            if not any("__new__" in vars(it) for it in cls.__mro__[:-1]):
                type.__setattr__(cls, "__new__", staticmethod(new_or_former))
        before = self.calls_before = {ledger: ledger.calls for ledger in ledgers}
        scopes = {site.scope for calls in before.values() for call in calls for site in call.chain}
        frames = {it: it.frame for it in scopes if it.frame and self.registered_by(it, it.frame) is not None}
        self.values_before = {scope: values_read(scope, frame) for scope, frame in frames.items()}
        namespaces = {id(frame.f_globals): frame.f_globals for frame in frames.values()}
        self.globals_before = {key: dict(namespace) for key, namespace in namespaces.items()}

        def drop_new_calls() -> None:
            # A module that was imported for the first time stays, and will not run again when the reload is retried.
            imported = sys.modules.keys() - reload.modules
            for ledger, calls in before.items():
                ledger.calls = calls + tuple(
                    it for it in ledger.calls[len(calls) :] if it.chain and it.chain[0].scope.module in imported
                )
            self.forget()

        reload.on_failure(drop_new_calls)

    def repeats(self, namespace: dict[str, Any], statement: ast.stmt) -> bool:
        called = callee(namespace, statement)
        if isinstance(called, type):
            return called.__init__ in recorded  # type: ignore[misc]
        # An application hands most of these on to its router's method of the same name.
        names = {method.__name__ for method in recorded}
        return ledger_of(getattr(called, "__self__", None)) is not None and getattr(called, "__name__", "") in names

    def finish(self, reload: Reload, report: Any) -> None:
        edits = {(os.path.abspath(edit.path), edit.module): Edit(edit) for edit in report.edits}
        old = {site: None for calls in self.calls_before.values() for call in calls for site in call.chain}
        stale = self.follow_statements(list(old), edits, reload, report)
        self.warn_of_readings({it.scope for it in old if it.scope.frame}, stale, edits, report)
        edited = {site.scope for site in old if (site.scope.path, site.scope.module) in edits}
        new = {site for it in ledgers for call in it.calls for site in call.chain if site.scope in edited} - old.keys()
        for site in new:
            site.line = edits[site.scope.path, site.scope.module].start_in(site.scope, site.line)
        rebuilt: dict[Ledger, bool] = {}

        def update(ledger: Ledger | None) -> bool:
            if ledger and ledger not in rebuilt:
                rebuilt[ledger] = False
                # What was included or mounted comes first, since the call may have copied its tables.
                parts = [it for it in ledger.calls if any([update(ledger_of(part)) for part in it.arguments])]
                rebuilt[ledger] = self.update(ledger, stale, edited, parts, reload, report)
            return ledger is not None and rebuilt[ledger]

        for ledger in list(ledgers):
            update(ledger)
        self.forget()

    def follow_statements(self, old: list[Site], edits: dict[Any, Edit], reload: Reload, report: Any) -> set[Site]:
        """Move each site to its new line, and return those whose statements are gone or have run again."""
        by_scope, stale = defaultdict(list), set[Site]()
        for site in old:
            by_scope[site.scope].append(site)
        for scope, places in sorted(by_scope.items(), key=lambda it: len(it[0].callers)):
            edit = edits.get((scope.path, scope.module))
            if edit is None or not stale.isdisjoint(scope.callers):
                continue
            if scope.frame is None:
                for site in places:
                    line, stands = edit.edit.fate(site.line)
                    if not stands:
                        edit.edit.settle(site.line)
                        stale.add(site)
                    if line and line != site.line:
                        reload.set(site, "line", line)
                continue
            namespace, before = scope.frame.f_globals, self.globals_before.get(id(scope.frame.f_globals), {})
            changed = {name for name, value in before.items() if namespace.get(name, MISSING) is not value}
            factory = Factory(scope, scope.frame, reload, report)
            stale |= factory.update(edit, places, changed, self.registered_by(scope, scope.frame))
        return stale

    def warn_of_readings(self, scopes: set[Scope], stale: set[Site], edits: dict[Any, Edit], report: Any) -> None:
        """A factory's statements follow its own variables and its module's globals, and nothing further."""
        followed = {(it.frame.f_code.co_filename, it.frame.f_code.co_qualname) for it in scopes if it.frame}
        for scope, before in self.values_before.items():
            now = values_read(scope, scope.frame) if scope.frame and stale.isdisjoint(scope.callers) else {}
            for reading in (it for it in now if before.get(it) not in (None, now[it])):
                is_function, is_visited = isinstance(now[reading], tuple), (scope.path, scope.module) in edits
                if scope.frame and not (
                    now[reading][:2] in followed if is_function else is_visited and not reading.path[1:]
                ):
                    code = scope.frame.f_code
                    message = f"`{code.co_qualname}` has already run, with the old `{'.'.join(reading.path)}`"
                    line = (scope.first_line or code.co_firstlineno) + scope.readings[reading]
                    hint = "edit this statement to run it again, or restart the program"
                    report.warn(message, hint=hint, path=scope.path, line=line, needs_restart=True)

    def registered_by(self, scope: Scope, frame: FrameType) -> list[Any] | None:
        """The arguments of the calls from a function, or `None` if it has no owner in hand."""
        calls = [it for made in self.calls_before.values() for it in made if it.chain and it.chain[-1].scope is scope]
        variables = variables_of(scope, frame).values()
        return [part for it in calls for part in it.arguments] if calls or any(map(ledger_of, variables)) else None

    def update(
        self, ledger: Ledger, stale: set[Site], edited: set[Scope], again: list[Call], reload: Reload, report: Any
    ) -> bool:
        """Returns whether the owner's tables have changed."""
        made = [call for call in ledger.calls if call.entries is not None]
        deferred = [call for call in ledger.calls if call.entries is None and stale.isdisjoint(call.chain)]
        is_reborn = any(call.is_birth for call in deferred)
        gone = [call for call in made if not stale.isdisjoint(call.chain) or is_reborn and call.is_birth]
        if not is_reborn and any(call.is_birth for call in gone):
            self.abandon(ledger, reload, report)
            return False
        # Two calls with one function may share an entry, which only the first is known to have added.
        orphans = {id(part) for call in gone for part in call.arguments if callable(part)}
        touched = reload.touched if ledger in self.calls_before else set()
        again = [
            it
            for it in made
            if it in again
            or it.is_outdated(ledger.kind, touched)
            or orphans
            and not orphans.isdisjoint(map(id, it.arguments))
        ]
        calls = list(made)
        for call in deferred:
            insert(calls, call)
        calls = sorted(arranged([call for call in calls if call not in gone], edited), key=lambda it: not it.is_birth)
        if tuple(calls) == ledger.calls and not deferred and not again:
            return False
        Rebuild(ledger, reload, report).run(calls, gone, [call for call in again if call not in gone])
        return True

    def abandon(self, ledger: Ledger, reload: Reload, report: Any) -> None:
        """The statement that made the owner is gone, or has made another."""
        ledgers.discard(ledger)
        reload.on_failure(lambda: ledgers.add(ledger))
        if ledger.kind.is_application:
            site = ledger.calls[0].chain[0]
            message = f"a server that was started with the former `{type(ledger.owner).__name__}` is still serving it"
            report.warn(message, hint=RESTART, path=site.scope.path, line=site.line, needs_restart=True)


def follow(cls: type, kind: Kind, methods: str, decorators: str = "") -> None:
    """Keep the tables of each new instance of `cls` up to date. `record` describes the arguments."""
    record(cls, kind, methods, decorators)
    if routes not in built_in.adapters:
        routes.package = kind.package
        built_in.add(routes)


routes = Routes()
