"""Django: URL tables, settings and models."""

import ast
import functools
import inspect
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import hot

from .base import MISSING, RESTART, Adapter, Refusal, Reload, built_in, descendants, is_touched, loaded
from .start_up import StartUp
from .tables import TableModels

# Django reads these each time that it needs them. Its other settings are copied when it starts.
LIVE_SETTINGS = (
    "ALLOWED_HOSTS", "APPEND_SLASH", "AUTHENTICATION_BACKENDS", "DATA_UPLOAD_", "DEFAULT_FROM_EMAIL", "INTERNAL_IPS",
    "LOGIN_", "LOGOUT_", "MIDDLEWARE", "ROOT_URLCONF", "SESSION_COOKIE_", "X_FRAME_OPTIONS",
)  # fmt: skip


def root_resolver() -> Any:
    """`None` until the program has loaded its URL tables."""
    settings = loaded("django.conf", "settings")
    if settings is None or not settings.configured or getattr(settings, "ROOT_URLCONF", None) not in sys.modules:
        return None
    return sys.modules["django.urls"].get_resolver()


def resolvers_in(resolver: Any) -> Iterator[Any]:
    yield resolver
    for pattern in resolver.url_patterns:
        if isinstance(pattern, type(resolver)):
            yield from resolvers_in(pattern)


def layers_of(view: Any) -> Iterator[Any]:
    """What `as_view` returned comes last, after the wrappers that have copied its attributes."""
    while inspect.isfunction(view) and "view_initkwargs" in vars(view):
        yield view
        view = vars(view).get("__wrapped__")


def refresh_view(view: Any, reload: Reload) -> None:
    """`as_view` has copied marks from its class: whether it is asynchronous, or exempt from CSRF checks."""
    layers = list(layers_of(view))
    if not layers or not is_touched(view.view_class, reload.touched):
        return
    fresh = list(layers_of(view.view_class.as_view(**view.view_initkwargs)))
    old, new = dict(vars(layers[-1])), vars(fresh[-1]) if fresh else vars(layers[-1])
    for layer in layers:
        reload.save(vars(layer))
        for name in (
            it for it in old | new if it != "__wrapped__" and old.get(it, MISSING) is not new.get(it, MISSING)
        ):
            setattr(layer, name, new[name]) if name in new else vars(layer).pop(name, None)


def refresh_route(route: Any, reload: Reload) -> None:
    """A route has been compiled with its converters' expressions."""
    if any(is_touched(it, reload.touched) for it in getattr(route, "converters", {}).values()):
        forget = getattr(loaded("django.urls.resolvers", "_route_to_regex"), "cache_clear", lambda: None)
        forget()
        reload.on_failure(forget)
        reload.save(vars(route))
        vars(route).pop("regex", None)
        route.__init__(route._route, route.name, route._is_endpoint)


class Urls(Adapter):
    package = "django"
    # The admin changes its URLs first.
    order = 2

    def repeats(self, namespace: dict[str, Any], statement: ast.stmt) -> bool:
        """`urlpatterns += static(...)` must follow the list that it extends."""
        names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
        return "urlpatterns" in names and isinstance(statement, ast.Assign | ast.AugAssign | ast.Expr | ast.AnnAssign)

    def finish(self, reload: Reload, report: Any) -> None:
        has_tables = any(hasattr(sys.modules.get(edit.module), "urlpatterns") for edit in report.edits)
        if (has_tables or reload.touched or report.counts["statements_run"]) and (root := root_resolver()):
            from django.urls import clear_url_caches

            reload.on_failure(clear_url_caches)
            try:
                self.refresh(root, reload)
            except (TypeError, ImportError, loaded("django.core.exceptions", "ImproperlyConfigured")) as error:
                raise Refusal.of(error, None) from error
            clear_url_caches()

    def refresh(self, resolver: Any, reload: Reload) -> None:
        """A request may be using the reverse tables, so they are replaced and never emptied."""
        from django.utils import translation

        reload.save(vars(resolver))
        vars(resolver).pop("url_patterns", None)
        for name in ("_reverse_dict", "_namespace_dict", "_app_dict"):
            reload.save(getattr(resolver, name))
        for pattern in resolver.url_patterns:
            refresh_route(getattr(pattern, "pattern", None), reload)
            if isinstance(pattern, type(resolver)):
                self.refresh(pattern, reload)
            else:
                refresh_view(getattr(pattern, "callback", None), reload)
        for language in list(resolver._reverse_dict):
            with translation.override(language):
                resolver._populate()


class Settings(Adapter):
    package = "django"
    # The root URL table is a setting.
    order = -1

    def __init__(self) -> None:
        self.before: dict[str, Any] = {}
        self.applied: dict[str, Any] = {}

    def module(self) -> Any:
        settings = loaded("django.conf", "settings")
        return sys.modules.get(settings.SETTINGS_MODULE or "") if settings is not None and settings.configured else None

    def values(self) -> dict[str, Any]:
        def frozen(value: Any) -> Any:
            if type(value) in (list, tuple):
                return [frozen(it) for it in value]
            return {key: frozen(it) for key, it in value.items()} if type(value) is dict else value

        module = self.module()
        return {name: frozen(value) for name, value in vars(module).items() if name.isupper()} if module else {}

    def begin(self, reload: Reload) -> None:
        self.before = self.applied = self.values()

    def derive(self, reload: Reload, source: Any) -> Sequence[tuple[object, object]]:
        """Statements such as `paginate_by = settings.PAGE_SIZE` are about to read the settings."""
        module = self.module()
        return self.apply(reload) if module and source is vars(module) else []

    def apply(self, reload: Reload) -> Sequence[tuple[object, object]]:
        from django.conf import global_settings, settings
        from django.core.signals import setting_changed

        before, self.applied = self.applied, self.values()
        names = [it for it in differing(before, self.applied) if is_live(it)]
        for name in names:
            reload.save(vars(settings._wrapped))
            reload.save(vars(settings))
            value = getattr(self.module(), name, getattr(global_settings, name, MISSING))
            delattr(settings, name) if value is MISSING else setattr(settings, name, value)
            setting_changed.send(type(settings._wrapped), setting=name, value=getattr(settings, name, None), enter=True)
        return [(settings, name) for name in names]

    def finish(self, reload: Reload, report: Any) -> None:
        if self.before:
            self.apply(reload)
        before, now, module, self.before, self.applied = self.before, self.applied, self.module(), {}, {}
        for name in differing(before, now):
            place = {"path": module.__file__, "line": line_of(name, module, report)}
            if not is_live(name):
                message = f"Django read the setting `{name}` when it started, and keeps the old value"
                report.warn(message, RESTART, needs_restart=True, **place)
            elif not is_djangos(name) and not is_read_by_the_program(name, module):
                message = (
                    f"the program's own code does not read `{name}`, and a library that does may keep the old value"
                )
                # A new plain value is more often one that the program is about to use.
                needs_restart = name in before or isinstance(now.get(name), dict)
                hint = "restart the program if the setting is a library's"
                report.warn(message, hint, needs_restart=needs_restart, **place)


def differing(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    pairs = ((it, before.get(it, MISSING), now.get(it, MISSING)) for it in before | now)
    return [name for name, old, new in pairs if old is not new and old != new] if before else []


def is_djangos(name: str) -> bool:
    return hasattr(sys.modules["django.conf.global_settings"], name)


def is_live(name: str) -> bool:
    return not is_djangos(name) or name.startswith(LIVE_SETTINGS)


def is_read_by_the_program(name: str, settings: Any) -> bool:
    modules = (it for it in list(sys.modules.values()) if it is not settings)
    files = (inspect.getattr_static(it, "__file__", None) for it in modules)
    own = (Path(file) for file in files if isinstance(file, str) and file.endswith(".py") and hot.is_own_file(file))
    return any(file.is_file() and name.encode() in file.read_bytes() for file in own)


def line_of(name: str, module: Any, report: Any) -> int:
    texts = (edit.new for edit in report.edits if edit.module == module.__name__)
    return next((n for text in texts for n, line in enumerate(text.splitlines(), 1) if line.startswith(name)), 1)


class Models(TableModels):
    package = "django"
    settings = ("Meta",)

    def is_model(self, cls: type) -> bool:
        base = loaded("django.db.models.base", "Model")
        return base is not None and issubclass(cls, base)

    def is_mapped(self, member: object) -> bool:
        kind = type(member)
        is_djangos = kind.__module__.startswith("django.db.models") or hasattr(kind, "contribute_to_class")
        return is_djangos and not isinstance(member, type)


class Managers(Adapter):
    """A manager that was made from a query set has a copy of each of its methods."""

    package = "django"

    def finish(self, reload: Reload, report: Any) -> None:
        base = loaded("django.db.models.manager", "BaseManager")
        for manager in descendants(base) if base and reload.touched else ():
            source = vars(manager).get("_queryset_class")
            if source and is_touched(source, reload.touched):
                for name, method in manager._get_queryset_methods(source).items():
                    setattr(manager, name, method)
                    reload.on_failure(functools.partial(delattr, manager, name))


def ready_methods() -> Iterator[tuple[object, Any]]:
    registry = loaded("django.apps.registry", "apps")
    return ((label, type(it).ready) for label, it in (registry.app_configs if registry else {}).items())


def install(django: Any) -> None:
    for adapter in (Urls(), Settings(), Models(), Managers(), StartUp("django", ready_methods)):
        built_in.add(adapter)
