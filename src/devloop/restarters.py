"""Switches off the frameworks' own restarters, which would throw the program's state away at each save."""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import hot

Note = Callable[[str], None]


def without(function: Callable[..., Any], flag: str, tell: Callable[[], None]) -> Callable[..., Any]:
    """Make `function` act as if its parameter `flag` were always false."""
    signature = inspect.signature(function)
    if flag not in signature.parameters:
        raise LookupError(f"{function.__qualname__}() has no `{flag}`")

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        if bound.arguments.get(flag):
            bound.arguments[flag] = False
            tell()
        return function(*bound.args, **bound.kwargs)

    return wrapper


def werkzeug(serving: Any, tell: Callable[[], None]) -> None:
    serving.run_simple = without(serving.run_simple, "use_reloader", tell)


def uvicorn(config: Any, tell: Callable[[], None]) -> None:
    config.Config.__init__ = without(config.Config.__init__, "reload", tell)


def gunicorn(config: Any, tell: Callable[[], None]) -> None:
    validate = config.Reload.validator

    def refuse(value: object) -> bool:
        if validate(value):
            tell()
        return False

    def warn_of_settings(report: Any) -> None:
        if "__config__" in report.modules and (report.counts["statements_run"] or report.removed):
            report.warn("gunicorn read its settings when it started", "restart the program", needs_restart=True)

    config.Reload.validator = staticmethod(refuse)
    hot.on_reload(warn_of_settings)


def hypercorn(config: Any, tell: Callable[[], None]) -> None:
    config.Config.use_reloader = property(lambda self: False, lambda self, is_on: tell() if is_on else None)


def django(autoreload: Any, tell: Callable[[], None]) -> None:
    @functools.wraps(autoreload.run_with_reloader)
    def run_once(main: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        tell()
        main(*args, **kwargs)

    def read_templates_afresh(cached: Any) -> None:
        cached.Loader.get_template = cached.BaseLoader.get_template

    autoreload.run_with_reloader = run_once
    # The restarter is also what empties the template cache when a template is saved.
    hot.when_imported("django.template.loaders.cached", read_templates_afresh)


def switch_off(module: ModuleType, note: Note) -> None:
    package = module.__name__.partition(".")[0]
    patch = {patch.__name__: patch for patch in (werkzeug, uvicorn, gunicorn, hypercorn, django)}[package]
    try:
        patch(module, functools.cache(lambda: note(f"{package}'s restarter is off, since saves are applied in place")))
    except (AttributeError, LookupError) as error:
        note(f"cannot switch off {package}'s restarter ({error}); if it is on, turn it off, or it will discard state")
