"""Flask: routes, blueprints, error handlers and request hooks."""

import functools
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


class Views(dict[str, Any]):
    """Still finds a view that has just been removed, for a request that had already been matched to it."""

    removed: dict[str, Any] = {}

    def __missing__(self, endpoint: str) -> Any:
        return self.removed[endpoint]


class Scaffold(Kind):
    package = "flask"

    def inputs(self, call: Call) -> Iterable[Any]:
        return [view.view_class for view in call.arguments if hasattr(view, "view_class") and callable(view)]

    def refresh(self, owner: Any, call: Call) -> None:
        for view in call.arguments:
            if callable(view) and hasattr(view, "view_class"):
                view.methods = view.view_class.methods


class Blueprint(Scaffold):
    roots = SHARED_ROOTS | {"deferred_functions": 0, "_blueprints": 0}
    state = ("cli",)


class Application(Scaffold):
    roots = SHARED_ROOTS | {
        "url_map._rules_by_endpoint": 1,
        "blueprints": 0,
        "teardown_appcontext_funcs": 0,
        "shell_context_processors": 0,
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
    follow(
        flask.Flask, Application(), SHARED_METHODS, " ".join([*HOOKS, "teardown_appcontext shell_context_processor"])
    )
    follow(flask.Blueprint, Blueprint(), f"{SHARED_METHODS} record", " ".join(HOOKS))
