"""FastAPI: what it computes from endpoints, dependencies and models, and the OpenAPI schema."""

import ast
import functools
import sys
import threading
import time
import typing
from collections.abc import Iterable, Iterator
from typing import Any

from . import starlette
from .base import Adapter, Reload, built_in, is_declaration
from .ledger import Call, ledgers
from .pydantic import DECLARATIONS, mentions, vouch
from .pydantic_holders import schema_of
from .rebuild import Rebuild
from .routes import follow

PARAMETERS = ("path_params", "query_params", "header_params", "cookie_params", "body_params")
EVENTS = {"on_startup": 0, "on_shutdown": 0}
# A request that is older, in seconds, is taken to be inside its endpoint, and is not waited for.
YOUTH = 5
# The wait is counted in pauses, so that it is no shorter for the request when the machine is busy.
PAUSE = 0.0005
PAUSES = 400
# The dependencies with `scope="lifespan"` that the application started with, and those that an edit has added.
started_up: list[Any] = []
not_started_up: list[Any] = []


def classes_in(annotation: Any) -> Iterator[Any]:
    if isinstance(annotation, type):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def classes_of(field: Any) -> Iterator[Any]:
    """A finished model stands for all that it embeds. Only the schema tells what a dataclass or an alias does."""
    yield from classes_in(field.field_info.annotation)
    if adapter := getattr(field, "_type_adapter", None):
        yield from mentions(schema_of(adapter), set(), skips_finished=True)


def forget_callables_and_models() -> None:
    """FastAPI caches what it has found out about each by its identity, which an edit may keep."""
    for module in ("fastapi.dependencies.models", "fastapi._compat", "fastapi._compat.v2"):
        for cache in list(vars(sys.modules[module]).values()) if module in sys.modules else ():
            if hasattr(cache, "cache_clear"):
                cache.cache_clear()


def needs_of(dependant: Any) -> Iterator[Any]:
    yield dependant.call
    if getattr(dependant, "scope", None) == "lifespan" and dependant.call not in started_up:
        (not_started_up if built_in.current() else started_up).append(dependant.call)
    for name in PARAMETERS:
        for parameter in getattr(dependant, name):
            yield from classes_of(parameter)
    for dependency in dependant.dependencies:
        yield from needs_of(dependency)


class Router(starlette.Router):
    package = "fastapi"
    roots = starlette.Router.roots | EVENTS

    def inputs(self, call: Call) -> Iterable[Any]:
        from fastapi.dependencies.utils import get_parameterless_sub_dependant

        yield from super().inputs(call)
        for route in call.added("routes"):
            if hasattr(route, "dependant"):
                yield from needs_of(route.dependant)
            context = getattr(route, "include_context", None)
            if context:
                for depends in context.dependencies:
                    yield from needs_of(get_parameterless_sub_dependant(depends=depends, path=context.prefix))
            if getattr(route, "response_field", None):
                yield from classes_of(route.response_field)
            responses = getattr(context or route, "responses", None) or {}
            models = [getattr(route, name, None) for name in ("response_model", "stream_item_type")]
            for model in models + [response.get("model") for response in responses.values()]:
                yield from classes_in(model)

    def open(self, owner: Any) -> None:
        super().open(owner)
        forget_callables_and_models()

    def close(self, rebuild: Rebuild) -> None:
        super().close(rebuild)
        # The validators that held their old versions have just been made anew.
        for cls in (it for call in rebuild.ledger.calls for it in call.inputs if id(it) in rebuild.reload.touched):
            if isinstance(cls, type):
                vouch(cls, rebuild.report)
        for call in rebuild.ledger.calls if not_started_up else ():
            if any(it in not_started_up for it in call.inputs):
                rebuild.needs_restart(call, "a new lifespan dependency is set up only when the application starts")
        not_started_up.clear()
        router = getattr(rebuild.owner, "router", rebuild.owner)
        if hasattr(router, "_mark_routes_changed"):
            router._mark_routes_changed()


class Application(Router, starlette.Application):
    roots = starlette.Application.roots | {f"router.{name}": 0 for name in EVENTS}
    state = ("state", "dependency_overrides")

    def close(self, rebuild: Rebuild) -> None:
        super().close(rebuild)
        rebuild.owner.openapi_schema = None


class Requests(Adapter):
    """Lets new requests finish before a reload: one that has parsed the old parameters must call the old function."""

    package = "fastapi"
    order = -2

    def __init__(self) -> None:
        self.started: dict[int, float] = {}
        self.is_draining = False

    def begin(self, reload: Reload) -> None:
        reload.on_failure(forget_callables_and_models)
        self.is_draining, earliest = True, time.monotonic() - YOUTH
        try:
            for _ in range(PAUSES):
                if not any(start > earliest for start in list(self.started.values())):
                    break
                # Other threads run only while this one waits for a lock.
                threading.Event().wait(PAUSE)
            # What is left is slow or endless, and the next reload need not wait for it again.
            self.started.clear()
        finally:
            self.is_draining = False

    def repeats(self, namespace: dict[str, Any], statement: ast.stmt) -> bool:
        return is_declaration(namespace, statement, ("fastapi.param_functions", "fastapi.params", *DECLARATIONS))

    def finish(self, reload: Reload, report: Any) -> None:
        """A schema that the program's own function made may depend on any of its code."""
        for app in (it.owner for it in ledgers if isinstance(it.kind, Application)):
            if "openapi" in vars(app) or not type(app).openapi.__module__.startswith("fastapi."):
                app.openapi_schema = None

    def counted(self, serve: Any) -> Any:
        import anyio

        @functools.wraps(serve)
        async def serve_and_count(app: Any, scope: Any, receive: Any, send: Any) -> None:
            if scope["type"] == "http" and "router" not in scope:
                while self.is_draining:
                    await anyio.sleep(PAUSE)
                self.started[id(scope)] = time.monotonic()
            try:
                await serve(app, scope, receive, send)
            finally:
                self.started.pop(id(scope), None)

        return serve_and_count


def install(fastapi: Any) -> None:
    requests = Requests()
    fastapi.FastAPI.__call__ = requests.counted(fastapi.FastAPI.__call__)
    built_in.add(requests)
    if hasattr(fastapi.APIRouter, "frontend"):
        Router.roots["_low_priority_routes"] = Application.roots["router._low_priority_routes"] = 0
    methods = "add_api_route add_api_websocket_route include_router add_event_handler"
    follow(fastapi.APIRouter, Router(), f"{starlette.ROUTER_METHODS} {methods}")
    follow(fastapi.FastAPI, Application(), starlette.APPLICATION_METHODS)
