"""Django's signals, whose receivers are keyed by addresses that a remap does not change."""

import functools
import inspect
import weakref
from typing import Any

from .base import Adapter, Reload, built_in
from .listeners import Listeners


def target_of(receiver: Any) -> Any:
    return receiver() if isinstance(receiver, weakref.ref) else receiver


class Signals(Adapter):
    package = "django"

    def __init__(self) -> None:
        self.signals: weakref.WeakSet[Any] = weakref.WeakSet()
        self.connections: dict[tuple[int, int, object], int] = {}
        """How many statements ask for each connection: by signal, sender, and the receiver's name or its own key."""

    def finish(self, reload: Reload, report: Any) -> None:
        new = {id(it) for it in report.new_objects if inspect.isfunction(it)}
        removed = {id(it): it for it in report.removed_objects if inspect.isfunction(it)}
        for signal in list(self.signals) if new or removed else ():
            receivers: dict[object, Any] = {}
            for (key, sender), receiver, *rest in signal.receivers:
                function = id(target_of(receiver))
                lookup = function if function in new and isinstance(key, int) else key, sender
                if function in removed:
                    self.settle(removed[function], report)
                else:
                    receivers[lookup] = (lookup, receiver, *rest)
            reload.set(signal, "receivers", list(receivers.values()))
            signal.sender_receivers_cache.clear()

    def settle(self, function: Any, report: Any) -> None:
        for edit in report.edits:
            if edit.module == function.__module__:
                edit.settle(inspect.unwrap(function).__code__.co_firstlineno)

    def count(self, signal: Any, function: Any, sender: object) -> Any:
        """Note a connection, and return what takes it back."""
        reference, sender_key = weakref.ref(function), id(sender)
        key = id(signal), sender_key, (function.__module__, function.__qualname__)
        self.connections[key] = self.connections.get(key, 0) + 1

        def disconnect(reload: Reload) -> None:
            reload.save(self.connections)
            self.connections[key] -= 1
            if not self.connections[key]:
                kept = [it for it in signal.receivers if it[0][1] != sender_key or target_of(it[1]) is not reference()]
                reload.set(signal, "receivers", kept)
                signal.sender_receivers_cache.clear()

        return disconnect


def install(dispatcher: Any) -> None:
    connect, adapter, listeners = dispatcher.Signal.connect, Signals(), Listeners("django")

    @functools.wraps(connect)
    def connect_and_note(self: Any, receiver: Any, sender: Any = None, *args: Any, **kwargs: Any) -> None:
        connect(self, receiver, sender, *args, **kwargs)
        adapter.signals.add(self)
        if site := listeners.site_of(receiver):
            listeners.add(site, adapter.count(self, receiver, sender))

    dispatcher.Signal.connect = connect_and_note
    built_in.add(adapter)
    built_in.add(listeners)
