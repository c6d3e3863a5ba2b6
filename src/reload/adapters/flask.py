"""Flask: routes, blueprints, error handlers and request hooks."""

import functools
import importlib
from collections.abc import Iterable
from typing import Any

from .base import built_in
from .ledger import Call, Kind
from .rebuild import Rebuild
from .routes import follow

HOOKS = {
    "before_request": "before_request_funcs",
    "after_request": "after_request_funcs",
    "teardown_request": "teardown_request_funcs",
    "context_processor": "template_context_processors",
    "url_value_preprocessor": "url_value_preprocessors",
    "url_defaults": "url_default_functions",
}
SHARED_ROOTS = {"view_functions": 0, "error_handler_spec": 2} | dict.fromkeys(HOOKS.values(), 1)
SHARED_METHODS = "add_url_rule register_error_handler register_blueprint"
TEMPLATE_METHODS = {f"add_template_{it}": f"{it}s" for it in ("filter", "test", "global")}
TEMPLATE_NAMES = "_hot_template_names"


class Views(dict[str, Any]):
    """Still finds a view that has just been removed, for a request that had already been matched to it."""

    removed: dict[str, Any] = {}

    def __missing__(self, endpoint: str) -> Any:
        return self.removed[endpoint]


def is_of_class(view: Any) -> bool:
    return callable(view) and hasattr(view, "view_class")


def making_of(cls: Any) -> tuple[object, ...]:
    return cls.init_every_request, *cls.decorators


def current_view(view: Any) -> Any:
    """`as_view` has copied its class's methods, and applied its decorators."""
    if not is_of_class(view):
        return view
    made, making, args, kwargs = getattr(view, "_hot_made", None) or (None, (), (), {})
    # A wrapper has copied the note from the view inside it.
    if id(made) == id(view) and making != making_of(view.view_class):
        # Several rules may have the one view, and Flask wants them to go on sharing it.
        if "_hot_next" not in vars(view):
            view._hot_next = view.view_class.as_view(*args, **kwargs)
        return current_view(view._hot_next)
    view.methods = view.view_class.methods
    return view


def note_views(cls: Any) -> None:
    as_view = cls.as_view.__func__

    @functools.wraps(as_view)
    def as_view_and_note(cls: Any, /, *args: Any, **kwargs: Any) -> Any:
        view = as_view(cls, *args, **kwargs)
        view._hot_made = view, making_of(cls), args, kwargs
        return view

    cls.as_view = classmethod(as_view_and_note)


def note_template_names(flask: Any) -> None:
    """The template environment is made on first use, so a table of our own stands for it in the ledger."""

    def noting(method: Any, table: str) -> Any:
        @functools.wraps(method)
        def add_and_note(self: Any, f: Any, name: str | None = None) -> None:
            key = table, name or f.__name__

            def note(app: Any) -> None:
                getattr(app, TEMPLATE_NAMES)[key] = object()
                if reload := built_in.current():
                    reload.save(getattr(app.jinja_env, table))

            self.record_once(lambda state: note(state.app)) if isinstance(self, flask.Blueprint) else note(self)
            method(self, f, name)

        return add_and_note

    names: Any = functools.cached_property(lambda app: {})
    names.__set_name__(flask.Flask, TEMPLATE_NAMES)
    setattr(flask.Flask, TEMPLATE_NAMES, names)
    for name, table in TEMPLATE_METHODS.items():
        for cls, method in [(flask.Flask, name), (flask.Blueprint, name.replace("add_", "add_app_"))]:
            setattr(cls, method, noting(getattr(cls, method), table))


class Scaffold(Kind):
    package = "flask"

    def inputs(self, call: Call) -> Iterable[Any]:
        converters = [type(it) for rule in call.added("_rules_by_endpoint") for it in rule._converters.values()]
        return [view.view_class for view in call.arguments if is_of_class(view)] + converters

    def refresh(self, owner: Any, call: Call) -> None:
        call.args = tuple(map(current_view, call.args))
        call.kwargs = {name: current_view(it) for name, it in call.kwargs.items()}


class Blueprint(Scaffold):
    roots = SHARED_ROOTS | {"deferred_functions": 0, "_blueprints": 0}
    state = ("cli",)


class Application(Scaffold):
    roots = SHARED_ROOTS | {
        "url_map._rules_by_endpoint": 1,
        "blueprints": 0,
        "teardown_appcontext_funcs": 0,
        "shell_context_processors": 0,
        TEMPLATE_NAMES: 0,
    }
    is_application = True
    # Extensions keep the configuration, the URL map and the template environment.
    can_be_reborn = False

    def open(self, owner: Any) -> None:
        matcher = owner.url_map._matcher
        owner.url_map._matcher = type(matcher)(matcher.merge_slashes)

    def close(self, rebuild: Rebuild) -> None:
        app, urls, ledger = rebuild.owner, rebuild.owner.url_map, rebuild.ledger
        urls._rules_by_endpoint = {endpoint: rules for endpoint, rules in urls._rules_by_endpoint.items() if rules}
        # Of two rules for one URL, the one that was added first wins.
        ranks = {id(rule): rank for rank, call in enumerate(ledger.calls) for rule in call.added("_rules_by_endpoint")}
        self.open(app)
        for rule in sorted(urls._rules, key=lambda it: ranks.get(id(it), len(ledger.calls))):
            if not rule.build_only:
                urls._matcher.add(rule)
        urls._remap = True
        urls.update()
        for table, name in rebuild.former[TEMPLATE_NAMES].keys() - getattr(app, TEMPLATE_NAMES).keys():
            names, standard = getattr(app.jinja_env, table), getattr(app.create_jinja_environment(), table)
            rebuild.reload.save(names)
            names.pop(name, None)
            names.update({name: standard[name]} if name in standard else {})
            # A compiled template has looked its filters and globals up.
            if app.jinja_env.cache:
                app.jinja_env.cache.clear()
        app.view_functions = Views(app.view_functions)
        app.view_functions.removed = {
            name: it for name, it in rebuild.former["view_functions"].items() if name not in app.view_functions
        }


def allow_setup_in_reloads(cls: Any) -> None:
    check = cls._check_setup_finished

    @functools.wraps(check)
    def check_unless_reloading(self: object, name: str) -> None:
        if not built_in.current():
            check(self, name)

    cls._check_setup_finished = check_unless_reloading


def install(flask: Any) -> None:
    allow_setup_in_reloads(flask.Flask)
    allow_setup_in_reloads(flask.Blueprint)
    note_views(importlib.import_module("flask.views").View)
    note_template_names(flask)
    methods = " ".join([SHARED_METHODS, *TEMPLATE_METHODS])
    follow(flask.Flask, Application(), methods, " ".join([*HOOKS, "teardown_appcontext shell_context_processor"]))
    follow(flask.Blueprint, Blueprint(), f"{SHARED_METHODS} record", " ".join(HOOKS))
