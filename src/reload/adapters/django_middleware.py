"""Django's handlers, which make the middleware and list its hooks when they start."""

import functools
import weakref
from typing import Any

from .base import Adapter, Refusal, Reload, built_in

HOOKS = ("process_view", "process_exception", "process_template_response")


def outline() -> list[object]:
    from django.conf import settings
    from django.utils.module_loading import import_string

    return [(path, [hasattr(import_string(path), name) for name in HOOKS]) for path in settings.MIDDLEWARE]


class Middleware(Adapter):
    package = "django"

    def __init__(self) -> None:
        self.handlers: weakref.WeakKeyDictionary[Any, tuple[bool, list[object]]] = weakref.WeakKeyDictionary()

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
