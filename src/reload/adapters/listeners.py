"""Event listeners that a module-level statement added, which must go when the statement no longer adds them."""

import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import sites
from .base import Adapter, Reload, built_in

Stop = Callable[[Reload], None]


@dataclass(eq=False)
class Listener:
    site: sites.Site
    stop: Stop


class Listeners(Adapter):
    order = -1

    def __init__(self, package: str) -> None:
        self.package = package
        # The engine would take a list for a registry.
        self.all: tuple[Listener, ...] = ()
        self.before: tuple[Listener, ...] = ()

    def site_of(self, function: object) -> sites.Site | None:
        """The module-level statement that is adding one of the program's own functions, if that is what is going on."""
        if not (inspect.isfunction(function) and sites.own_path(inspect.unwrap(function).__code__.co_filename)):
            return None
        frame: Any = sys._getframe(1)
        while frame and frame.f_code.co_name != "<module>" and not sites.own_path(frame.f_code.co_filename):
            frame = frame.f_back
        chain = sites.chain_of(frame) if frame and frame.f_code.co_name == "<module>" else ()
        return chain[0] if chain else None

    def add(self, site: sites.Site, stop: Stop) -> None:
        listener = Listener(site, stop)
        self.all += (listener,)

        def take_back() -> None:
            self.all = tuple(it for it in self.all if it is not listener)
            stop(Reload())

        # A module that the reload imported stays loaded, and keeps its listeners.
        if (reload := built_in.current()) and site.scope.module in reload.modules:
            reload.on_failure(take_back)

    def begin(self, reload: Reload) -> None:
        self.before = self.all

    def finish(self, reload: Reload, report: Any) -> None:
        edits = {(os.path.abspath(edit.path), edit.module): edit for edit in report.edits}
        before, self.before, gone = self.before, (), set()
        for it in before:
            if edit := edits.get((it.site.scope.path, it.site.scope.module)):
                line, stands = edit.fate(it.site.line)
                if stands:
                    reload.set(it.site, "line", line or it.site.line)
                else:
                    it.stop(reload)
                    edit.settle(it.site.line)
                    gone.add(it)
        reload.set(self, "all", tuple(it for it in self.all if it not in gone))
