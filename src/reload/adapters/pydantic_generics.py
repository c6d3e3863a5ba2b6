"""`Page[User]` is a subclass that Pydantic computes from `Page` and `User`, and keeps in a cache."""

import sys
import typing
from contextvars import ContextVar
from typing import Any

from .base import Reload

METADATA = "__pydantic_generic_metadata__"


def generics() -> Any:
    return sys.modules["pydantic._internal._generics"]


def cache() -> dict[Any, Any]:
    """Its weak references, by key. Some versions keep it in a context variable."""
    found = generics()._GENERIC_TYPES_CACHE
    return getattr(found.get() if isinstance(found, ContextVar) else found, "data", {})


def mentions(argument: Any, cls: type) -> bool:
    return argument is cls or any(mentions(it, cls) for it in typing.get_args(argument))


def is_orphan(cls: type) -> bool:
    """Whether it was made with more or fewer arguments than its origin takes now."""
    metadata = vars(cls).get(METADATA, {})
    return bool(metadata.get("origin")) and len(metadata["args"]) != len(
        getattr(metadata["origin"], METADATA)["parameters"]
    )


def successor(made: Any, old: Any, new: Any) -> Any:
    """What `made` would be with `new` for `old`, or `None` if it has no part in it."""
    origin, arguments = vars(made)[METADATA]["origin"], vars(made)[METADATA]["args"]
    if origin is old:
        takes_them = len(getattr(new, METADATA, {}).get("parameters", ())) == len(arguments)
        return new[arguments] if takes_them else None
    if origin and any(mentions(it, old) for it in arguments):
        return origin[tuple(new if it is old else generics().replace_types(it, {old: new}) for it in arguments)]
    return None


def parametrise_again(old: type, new: type, reload: Reload) -> list[tuple[Any, Any]]:
    """Each class that was computed from `old`, as its origin or an argument, and the one that `new` gives."""
    pairs, table = [(old, new)], cache()
    if table:
        reload.save(table)
    for before, after in pairs:
        for made in {id(it): it for reference in list(table.values()) if (it := reference())}.values():
            if (next_version := successor(made, before, after)) not in (None, made):
                pairs.append((made, next_version))
                # The remap would make its keys equal to those of its successor.
                for key in [key for key, reference in list(table.items()) if reference() is made]:
                    del table[key]
    return pairs[1:]
