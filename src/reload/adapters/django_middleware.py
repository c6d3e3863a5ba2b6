"""Django's handlers, which make the middleware and list its hooks when they start."""

import functools
import inspect
import weakref
from collections.abc import Iterator
from typing import Any

from .base import Adapter, Refusal, Reload, built_in
from .start_up import StartUp

HOOKS = ("process_view", "process_exception", "process_template_response")


def listed() -> list[tuple[str, Any]]:
    from django.conf import settings
    from django.utils.module_loading import import_string

    return [(path, import_string(path)) for path in settings.MIDDLEWARE]


def outline() -> list[object]:
    return [(path, [hasattr(it, name) for name in HOOKS]) for path, it in listed()]


class Middleware(Adapter):
    package = "django"

    def __init__(self) -> None:
        self.handlers: weakref.WeakKeyDictionary[Any, tuple[bool, list[object]]] = weakref.WeakKeyDictionary()

    def constructors(self) -> Iterator[tuple[object, Any]]:
        for path, it in listed() if self.handlers else ():
            yield path, it if inspect.isfunction(it) else inspect.getattr_static(it, "__init__")

    def finish(self, reload: Reload, report: Any) -> None:
        for handler, (is_async, former) in list(self.handlers.items()):
            try:
                if outline() != former:
                    reload.save(vars(handler))
                    reload.on_failure(functools.partial(self.handlers.__setitem__, handler, (is_async, former)))
                    handler.load_middleware(is_async)
            except Exception as error:
                raise Refusal.of(error, None) from error


def install(base: Any) -> None:
    load, adapter = base.BaseHandler.load_middleware, Middleware()

    @functools.wraps(load)
    def load_and_note(self: Any, is_async: bool = False) -> None:
        load(self, is_async)
        adapter.handlers[self] = is_async, outline()

    base.BaseHandler.load_middleware = load_and_note
    built_in.add(adapter)
    built_in.add(StartUp("django", adapter.constructors))
