"""Django REST framework: routers, which compute URL patterns from view sets."""

from collections.abc import Iterable
from typing import Any

from .django import resolvers_in, root_resolver
from .ledger import Call, Kind
from .rebuild import Rebuild
from .routes import follow

LOOKUPS = ("lookup_field", "lookup_url_kwarg", "lookup_value_regex", "lookup_value_converter")
ACTIONS = ("list", "create", "retrieve", "update", "partial_update", "destroy")


class Router(Kind):
    package = "rest_framework"
    roots = {"registry": 0}
    can_be_reborn = False

    def inputs(self, call: Call) -> Iterable[Any]:
        return [viewset for _, viewset, _ in call.added("registry")]

    def mark(self, viewset: Any) -> object:
        extras = [
            (it.url_path, it.url_name, it.detail, dict(it.mapping), repr(it.kwargs))
            for it in viewset.get_extra_actions()
        ]
        return extras, [hasattr(viewset, name) for name in ACTIONS], [getattr(viewset, name, None) for name in LOOKUPS]

    def close(self, rebuild: Rebuild) -> None:
        """The old patterns may have been included as they are, or added to another list."""
        vars(rebuild.owner).pop("_urls", None)
        if (old := rebuild.former.get("_urls")) is None:
            return
        new, stale, root = rebuild.owner.urls, set(map(id, old)), root_resolver()
        for patterns in [it.url_patterns for it in resolvers_in(root)] if root else ():
            first = next((n for n, it in enumerate(patterns) if id(it) in stale), None)
            if patterns is not old and first is not None:
                replace(
                    patterns,
                    [*patterns[:first], *new, *(it for it in patterns[first:] if id(it) not in stale)],
                    rebuild,
                )
        replace(old, new, rebuild)
        rebuild.owner._urls = old


def replace(patterns: list[Any], new: list[Any], rebuild: Rebuild) -> None:
    former = tuple(patterns)
    patterns[:] = new
    rebuild.reload.on_failure(lambda: patterns.__setitem__(slice(None), former))


def install(routers: Any) -> None:
    for cls in (routers.SimpleRouter, routers.DefaultRouter):
        follow(cls, Router(), "register")
