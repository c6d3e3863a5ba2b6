"""Flask's copies of the program's own values: the configuration, and templates that were compiled with its filters."""

import functools
import inspect
import sys
from typing import Any

import hot

from .base import MISSING, RESTART, Adapter, Reload, built_in
from .ledger import ledgers

KEY = "_hot_sources"


class Sources(list[Any]):
    """The objects that a configuration was filled from. A copy of it has none."""

    def __reduce__(self) -> Any:
        return list, ()


def values_in(config: Any) -> dict[str, Any]:
    return {name: getattr(it, name) for it in vars(config).get(KEY, ()) for name in dir(it) if name.isupper()}


def wrappers_of(app: Any) -> dict[str, Any]:
    """What the program has put in place of the application's methods, such as WSGI middleware."""
    return {name: it for name, it in vars(app).items() if inspect.isfunction(getattr(type(app), name, None))}


def is_twin(old: Any, new: Any) -> bool:
    if inspect.isfunction(old) and inspect.isfunction(new):
        return old is not new and old.__code__ is new.__code__
    return old is not new and type(old) is type(new) and not inspect.isroutine(old)


class Copies(Adapter):
    package = "flask"

    def __init__(self, application: type) -> None:
        self.application = application
        self.before: list[tuple[Any, dict[str, Any], dict[str, Any]]] = []

    def begin(self, reload: Reload) -> None:
        apps: list[Any] = [ledger.owner for ledger in ledgers if isinstance(ledger.owner, self.application)]
        self.before = [(app, values_in(app.config), wrappers_of(app)) for app in apps]

    def finish(self, reload: Reload, report: Any) -> None:
        before, self.before = self.before, []
        modules = {edit.module for edit in report.edits}
        for app, old, wrappers in before:
            if name := next((name for name, it in wrappers.items() if is_twin(it, vars(app).get(name))), None):
                message = f"the application's `{name}` has been wrapped a second time, and the first wrapper remains"
                report.warn(message, RESTART, needs_restart=True)
            self.configure(app, old, values_in(app.config), reload, report)
            # Jinja applies a filter to a constant when it compiles the template.
            templates = vars(app).get("jinja_env")
            if templates and templates.cache:
                functions = [*templates.filters.values(), *templates.tests.values()]
                if any(getattr(it, "__module__", None) in modules for it in functions):
                    templates.cache.clear()

    def configure(self, app: Any, old: dict[str, Any], new: dict[str, Any], reload: Reload, report: Any) -> None:
        # A value that the program has set since comes later on a fresh start too.
        names = [
            it for it in old | new if app.config.get(it, MISSING) is old.get(it, app.default_config.get(it, MISSING))
        ]
        for name in (it for it in names if old.get(it, MISSING) is not new.get(it, MISSING)):
            reload.save(app.config)
            app.config[name] = new.get(name, app.default_config.get(name, MISSING))
            if app.config[name] is MISSING:
                del app.config[name]
            extensions = (it.upper().removeprefix("FLASK").strip("-_") for it in app.extensions)
            if any(name.startswith(f"{it}_") for it in extensions):
                report.warn(f"an extension may have read `{name}` when it was set up", RESTART, needs_restart=True)


def install(flask: Any) -> None:
    from_object = flask.Config.from_object

    @functools.wraps(from_object)
    def from_object_and_note(self: Any, obj: Any) -> None:
        from_object(self, obj)
        source = sys.modules["werkzeug.utils"].import_string(obj) if isinstance(obj, str) else obj
        vars(self).setdefault(KEY, Sources()).append(source)

    flask.Config.from_object = from_object_and_note
    built_in.add(Copies(flask.Flask))
    if hot.status()["applies_saves"]:
        defaults = flask.Flask.default_config
        flask.Flask.default_config = type(defaults)({**defaults, "TEMPLATES_AUTO_RELOAD": True})
