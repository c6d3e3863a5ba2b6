"""Starlette: routes, mounts, middleware and exception handlers."""

import ast
import inspect
from collections.abc import Iterable, Iterator
from typing import Any

from .base import Adapter, built_in, is_declaration
from .ledger import Address, Call, Kind, ledgers
from .rebuild import Rebuild
from .routes import follow
from .start_up import StartUp

ROUTER_METHODS = "add_route add_websocket_route mount host"
APPLICATION_METHODS = "add_middleware add_exception_handler"


def flattened(routes: Iterable[Any]) -> Iterator[Any]:
    from starlette.routing import Mount

    for route in routes:
        yield route
        if isinstance(route, Mount):
            yield from flattened(route.routes)


def layers(stack: Any) -> Iterator[Any]:
    while hasattr(stack, "__dict__") and not inspect.isroutine(stack):
        yield stack
        stack = vars(stack).get("app")


class Router(Kind):
    package = "starlette"
    roots = {"routes": 0}

    def inputs(self, call: Call) -> Iterable[Any]:
        return [route.endpoint for route in flattened(call.added("routes")) if hasattr(route, "endpoint")]

    def refresh(self, owner: Any, call: Call) -> None:
        """A route that the program made itself has already decided whether its endpoint is asynchronous."""
        from starlette import routing

        for route in flattened(call.added("routes")):
            if type(route) is routing.Route and inspect.isroutine(route.endpoint) and inspect.isfunction(route.app):
                route.app = routing.request_response(route.endpoint)

    def close(self, rebuild: Rebuild) -> None:
        for call in rebuild.fresh:
            if self.affects_startup(call, rebuild.former_birth):
                rebuild.needs_restart(call, "the application has already started, so its new start-up code has not run")

    def affects_startup(self, call: Call, birth: Call) -> bool:
        if not call.is_birth:
            return call.method.__name__ == "add_event_handler" and "startup" in call.arguments
        return any(call.kwargs.get(name) != birth.kwargs.get(name) for name in ("lifespan", "on_startup"))


class Application(Router):
    roots = {"router.routes": 0, "user_middleware": 0, "exception_handlers": 0}
    part = "router"
    state: tuple[str, ...] = ("state",)
    is_application = True

    def is_newest_first(self, address: Address) -> bool:
        return address == ("user_middleware",)

    def open(self, owner: Any) -> None:
        owner.middleware_stack = None

    def close(self, rebuild: Rebuild) -> None:
        super().close(rebuild)
        app, former = rebuild.owner, rebuild.former
        stack = former["middleware_stack"]
        if stack is None:
            return
        if app.router is not former["router"] or app.user_middleware != former["user_middleware"]:
            app.middleware_stack = app.build_middleware_stack()
            return
        # The middleware keeps its state.
        app.middleware_stack = stack
        if app.exception_handlers != former["exception_handlers"]:
            self.set_handlers(app, stack, rebuild)

    def set_handlers(self, app: Any, stack: Any, rebuild: Rebuild) -> None:
        from starlette.middleware.errors import ServerErrorMiddleware
        from starlette.middleware.exceptions import ExceptionMiddleware

        kinds = (ServerErrorMiddleware, ExceptionMiddleware)
        running = [layer for layer in layers(stack) if type(layer) in kinds]
        if tuple(map(type, running)) != kinds:
            app.middleware_stack = app.build_middleware_stack()
            return
        middleware, app.user_middleware = app.user_middleware, []
        models = [layer for layer in layers(app.build_middleware_stack()) if type(layer) in kinds]
        app.user_middleware = middleware
        for layer, model in zip(running, models, strict=True):
            rebuild.reload.save(vars(layer))
            vars(layer).update(vars(model) | {"app": layer.app})


class Declarations(Adapter):
    package = "starlette"

    def repeats(self, namespace: dict[str, Any], statement: ast.stmt) -> bool:
        return is_declaration(namespace, statement, ("starlette.routing", "starlette.middleware"))


def start_up_functions() -> Iterator[tuple[object, Any]]:
    for ledger in (it for it in ledgers if isinstance(it.kind, Router)):
        for call in (it for it in ledger.calls if it.entries is not None):
            found = [call.kwargs.get("lifespan"), *call.added("on_startup")]
            yield from (((ledger, getattr(it, "__qualname__", "")), it) for it in found if it)
            for cls in (it.cls for it in call.added("user_middleware") if inspect.isclass(it.cls)):
                yield (ledger, cls.__qualname__), inspect.getattr_static(cls, "__init__")


def install(applications: Any) -> None:
    built_in.add(Declarations())
    built_in.add(StartUp("starlette", start_up_functions))
    follow(applications.Router, Router(), ROUTER_METHODS)
    follow(applications.Starlette, Application(), APPLICATION_METHODS)
