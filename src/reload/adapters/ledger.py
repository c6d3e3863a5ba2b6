"""The record of the calls that filled an application's tables, so that each can be taken back or made again.

An *owner* is an application, a router or a blueprint. A `Kind` says which of an owner's methods register
things and which tables they write to. Each such call is recorded with the entries that it added.
"""

import functools
import inspect
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from . import sites
from .base import MISSING, built_in, is_touched

Table = list[Any] | dict[Any, Any]
Address = tuple[Any, ...]
"""The dotted name of one of an owner's attributes, and then the keys that lead from it to a table."""
KEY = "_hot_ledger"
KIND_OF_CODE = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


@dataclass(eq=False)
class Call:
    method: Callable[..., Any]
    part: str | None
    """The owner's attribute that the method is called on, if not on the owner itself."""
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    chain: sites.Chain
    entries: dict[Address, Table] | None = None
    """What it added to each table, or `None` until it has been made."""
    inputs: list[Any] = field(default_factory=list)
    """The functions and classes that the entries were computed from."""
    marks: list[object] = field(default_factory=list)

    @property
    def arguments(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]

    @property
    def is_birth(self) -> bool:
        return self.method.__name__ == "__init__"

    def added(self, name: str) -> list[Any]:
        """Its entries in the lists whose attribute is called `name`."""
        return [it for address, table in (self.entries or {}).items() if address[0].endswith(name) for it in table]

    def is_outdated(self, kind: "Kind", touched: set[int]) -> bool:
        """A method keeps its identity when its defaults or annotations change, and so does a class."""
        if touched and any(is_touched(it, touched) for it in self.inputs):
            return True
        return self.marks != [kind.mark(it) for it in self.inputs]


def mark(thing: Any) -> object:
    """Differs once a function or class has changed in a way that a framework may have looked at."""
    if inspect.isfunction(thing):
        code, inner = thing.__code__, vars(thing).get("__wrapped__")
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        return id(thing), code.co_flags & KIND_OF_CODE, parameters, thing.__doc__, inner and mark(inner)
    if isinstance(thing, type):
        return id(thing), id(vars(thing).get("__pydantic_validator__")), mark(inspect.getattr_static(thing, "__init__"))
    if inspect.ismethod(thing):
        return mark(thing.__func__)
    if isinstance(thing, functools.partial):
        return mark(thing.func)
    call = inspect.getattr_static(type(thing), "__call__", None)
    return mark(call) if inspect.isfunction(call) else None


class Kind:
    package = ""
    roots: dict[str, int] = {}
    """The attributes that hold tables, each with how many dicts lie between it and them."""
    part: str | None = None
    """An attribute whose methods register things for the owner too."""
    state: tuple[str, ...] = ()
    """The attributes that keep their values when the constructor runs again."""
    is_application = False
    can_be_reborn = True
    is_permanent = False
    """Whether the owner is made on first use, and so outlives the statement that happened to make it."""

    def inputs(self, call: Call) -> Iterable[Any]:
        return filter(callable, call.arguments)

    def mark(self, thing: Any) -> object:
        return mark(thing)

    def is_newest_first(self, address: Address) -> bool:
        return False

    def open(self, owner: Any) -> None:
        """Make a running owner accept registrations."""

    def refresh(self, owner: Any, call: Call) -> None:
        """Bring the arguments of a call up to date, before it is made again."""

    def close(self, rebuild: Any) -> None:
        """Recompute what depends on the tables, at the end of a `Rebuild`."""


def leaves(table: Any, depth: int, address: Address) -> Iterator[tuple[Address, Table]]:
    if depth == 0:
        yield address, table
    else:
        for key, inner in table.items():
            yield from leaves(inner, depth - 1, (*address, key))


def difference(before: Table, now: Table) -> Table:
    if isinstance(now, dict) and isinstance(before, dict):
        return {key: value for key, value in now.items() if before.get(key, MISSING) is not value}
    if now[: len(before)] == before:
        return now[len(before) :]
    known = set(map(id, before))
    return [entry for entry in now if id(entry) not in known]


class Ledger:
    def __init__(self, owner: Any, kind: Kind) -> None:
        self.owner, self.kind = owner, kind
        # The engine would take a list for a registry, and put a new definition's call in place of the old one's.
        self.calls: tuple[Call, ...] = ()
        self.is_busy = False
        self.born: dict[str, Any] = {}
        """The attributes as the constructor left them."""
        self.reload = weakref.ref(reload) if (reload := built_in.current()) else None

    def __reduce__(self) -> Any:
        """A copy of the owner has no ledger."""
        return type(None), ()

    def roots(self) -> Iterator[tuple[str, int, Any]]:
        for name, depth in self.kind.roots.items():
            yield name, depth, attrgetter(name)(self.owner)

    def tables(self) -> dict[Address, Table]:
        return {at: table for name, depth, root in self.roots() for at, table in leaves(root, depth, (name,))}

    def make(self, call: Call) -> Any:
        """Make a call, and note what it added."""
        before = {} if call.is_birth else self.guarded(lambda: {at: it.copy() for at, it in self.tables().items()})
        self.is_busy = True
        try:
            result = call.method(getattr(self.owner, call.part) if call.part else self.owner, *call.args, **call.kwargs)
        finally:
            self.is_busy = False
        self.guarded(lambda: self.note(call, before))
        return result

    def note(self, call: Call, before: dict[Address, Table]) -> None:
        changed = ((at, table) for at, table in self.tables().items() if table and table != before.get(at))
        call.entries = {at: difference(before.get(at, type(table)()), table) for at, table in changed}
        call.inputs = list({id(it): it for it in self.kind.inputs(call)}.values())
        call.marks = [self.kind.mark(it) for it in call.inputs]
        if call.is_birth:
            if self.kind.part:
                part = vars(getattr(self.owner, self.kind.part))
                ledgers.discard(part.get(KEY))
                part[KEY] = self
            self.born = dict(vars(self.owner))
            ledgers.add(self)

    def guarded(self, work: Callable[[], Any]) -> Any:
        """If the framework is not as expected, it goes on with no ledger."""
        try:
            return work()
        except Exception as error:
            built_in.give_up(self.kind.package, error)
            ledgers.discard(self)


ledgers: weakref.WeakSet[Any] = weakref.WeakSet()
recorded: set[Callable[..., Any]] = set()
"""The methods that `record` has put in place."""
owner_classes: list[type] = []


def ledger_of(thing: object) -> Ledger | None:
    ledger = vars(thing).get(KEY) if issubclass(type(thing), tuple(owner_classes)) else None
    is_its_own = ledger and (ledger.owner is thing or vars(ledger.owner).get(ledger.kind.part) is thing)
    return ledger if is_its_own and ledger in ledgers else None


def record(cls: type, kind: Kind, methods: str, decorators: str = "") -> None:
    """Keep a ledger for each new instance of `cls`. `decorators` are the methods that return their argument."""
    originals = {name: getattr(cls, name) for name in ["__init__", *methods.split(), *decorators.split()]}
    owner_classes.append(cls)
    for name, method in originals.items():
        if method not in recorded:
            setattr(cls, name, recording(method, kind, name in decorators.split()))


def recording(method: Callable[..., Any], kind: Kind, is_decorator: bool) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        making = vars(self).get(KEY)
        if making and making.is_busy:
            return method(self, *args, **kwargs)
        ledger, reload = ledger_of(self), built_in.current()
        is_deferred = ledger and reload and not (ledger.reload and ledger.reload() is reload)
        if method.__name__ == "__init__" and not is_deferred:
            ledger = vars(self)[KEY] = Ledger(self, kind)
        if ledger is None:
            return method(self, *args, **kwargs)
        part = None if ledger.owner is self else ledger.kind.part
        is_for_ever = kind.is_permanent and method.__name__ == "__init__"
        call = Call(method, part, args, kwargs, () if is_for_ever else sites.chain_of(sys._getframe(1)))
        if is_deferred:
            # It would clash with the call that it replaces, which is known only when the reload has run.
            result = call.arguments[0] if is_decorator else None
        else:
            result = ledger.make(call)
        ledger.calls += (call,)
        return result

    recorded.add(wrapper)
    return wrapper
