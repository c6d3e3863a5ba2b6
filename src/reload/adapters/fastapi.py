"""FastAPI: what it computes from endpoints, dependencies and models, and the OpenAPI schema."""

import sys
import typing
from collections.abc import Iterable, Iterator
from typing import Any

from . import starlette
from .ledger import Call
from .rebuild import Rebuild
from .routes import follow

PARAMETERS = ("path_params", "query_params", "header_params", "cookie_params", "body_params")
EVENTS = {"on_startup": 0, "on_shutdown": 0}


def classes_in(annotation: Any) -> Iterator[Any]:
    if isinstance(annotation, type):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def needs_of(dependant: Any) -> Iterator[Any]:
    yield dependant.call
    for name in PARAMETERS:
        for parameter in getattr(dependant, name):
            yield from classes_in(parameter.field_info.annotation)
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
            responses = getattr(context or route, "responses", None) or {}
            models = [getattr(route, name, None) for name in ("response_model", "stream_item_type")]
            for model in models + [response.get("model") for response in responses.values()]:
                yield from classes_in(model)

    def open(self, owner: Any) -> None:
        super().open(owner)
        # Whether a dependency is a generator or a coroutine is cached by its identity, which an edit may keep.
        for cache in list(vars(sys.modules["fastapi.dependencies.models"]).values()):
            if hasattr(cache, "cache_clear"):
                cache.cache_clear()

    def close(self, rebuild: Rebuild) -> None:
        super().close(rebuild)
        router = getattr(rebuild.owner, "router", rebuild.owner)
        if hasattr(router, "_mark_routes_changed"):
            router._mark_routes_changed()


class Application(Router, starlette.Application):
    roots = starlette.Application.roots | {f"router.{name}": 0 for name in EVENTS}
    state = ("state", "dependency_overrides")

    def close(self, rebuild: Rebuild) -> None:
        super().close(rebuild)
        rebuild.owner.openapi_schema = None


def install(fastapi: Any) -> None:
    if hasattr(fastapi.APIRouter, "frontend"):
        Router.roots["_low_priority_routes"] = Application.roots["router._low_priority_routes"] = 0
    methods = "add_api_route add_api_websocket_route include_router add_event_handler"
    follow(fastapi.APIRouter, Router(), f"{starlette.ROUTER_METHODS} {methods}")
    follow(fastapi.FastAPI, Application(), starlette.APPLICATION_METHODS)
