"""Django's signals, whose receivers are keyed by addresses that a remap does not change."""

import functools
import inspect
import weakref
from typing import Any

from .base import Adapter, Reload, built_in


class Signals(Adapter):
    package = "django"

    def __init__(self) -> None:
        self.signals: weakref.WeakSet[Any] = weakref.WeakSet()
        self.connected: set[tuple[int, int]] = set()
        """The receivers that this reload has connected, by signal."""

    def begin(self, reload: Reload) -> None:
        self.connected = set()

    def finish(self, reload: Reload, report: Any) -> None:
        new = {id(it) for it in report.new_objects if inspect.isfunction(it)}
        removed = {id(it): it for it in report.removed_objects if inspect.isfunction(it)}
        # A function that connected itself again is now connected only where it has just asked to be.
        gone = removed.keys() | {function for _, function in self.connected if function in new}
        for signal in list(self.signals) if new or gone else ():
            receivers = []
            for (key, sender), receiver, *rest in signal.receivers:
                function = id(receiver() if isinstance(receiver, weakref.ref) else receiver)
                is_current = (id(signal), function) in self.connected and (key == function or not isinstance(key, int))
                if function in removed:
                    self.settle(removed[function], report)
                if is_current or function not in gone:
                    receivers.append(
                        ((function if function in new and isinstance(key, int) else key, sender), receiver, *rest)
                    )
            reload.set(signal, "receivers", receivers)
            signal.sender_receivers_cache.clear()

    def settle(self, function: Any, report: Any) -> None:
        for edit in report.edits:
            if edit.module == function.__module__:
                edit.settle(inspect.unwrap(function).__code__.co_firstlineno)


def install(dispatcher: Any) -> None:
    connect, adapter = dispatcher.Signal.connect, Signals()

    @functools.wraps(connect)
    def connect_and_note(self: Any, receiver: Any, *args: Any, **kwargs: Any) -> None:
        connect(self, receiver, *args, **kwargs)
        adapter.signals.add(self)
        if built_in.current():
            adapter.connected.add((id(self), id(receiver)))

    dispatcher.Signal.connect = connect_and_note
    built_in.add(adapter)
