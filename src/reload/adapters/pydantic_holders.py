"""What holds one of Pydantic's validators and is no class: a `TypeAdapter`, or a function under `validate_call`."""

import functools
import sys
import weakref
from typing import Any

from .base import Reload

# By address, since a subclass may compare by value.
type_adapters: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
calls: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def schema_of(adapter: Any) -> Any:
    """It is not built if it has been put off."""
    return vars(adapter).get("core_schema", vars(adapter).get("_core_schema"))


def rebuild_type_adapter(adapter: Any, reload: Reload) -> None:
    module = sys.modules.get(vars(adapter).get("_module_name", ""))
    reload.save(vars(adapter))
    if hasattr(adapter, "rebuild"):
        adapter.rebuild(force=True, _types_namespace=vars(module) if module else None)
        return
    # Before 2.10, names in the type are looked up in the caller's globals.
    arguments = {"make": type(adapter), "kind": adapter._type, "config": adapter._config}
    fresh = eval("make(kind, config=config)", dict(vars(module)) if module else {}, arguments)
    vars(adapter).clear()
    vars(adapter).update(vars(fresh), _module_name=module and module.__name__)


def rebuild_call(call: Any, reload: Reload) -> None:
    for name in ("__pydantic_validator__", "__return_pydantic_validator__"):
        reload.set(call, name, getattr(call, name))
    call.make_again()


def note_type_adapters(module: Any) -> None:
    """`__init__` looks at its caller's frame, so it cannot be wrapped."""

    def new(cls: type, /, *args: object, **kwargs: object) -> object:
        adapter: object = object.__new__(cls)
        # What FastAPI makes from the program's models is made anew with their routes.
        if not sys._getframe(1).f_globals.get("__name__", "").startswith("fastapi."):
            type_adapters[id(adapter)] = adapter
        return adapter

    module.TypeAdapter.__new__ = staticmethod(new)


def note_calls(module: Any) -> None:
    class ValidateCallWrapper(module.ValidateCallWrapper):  # type: ignore[name-defined]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self.make_again = functools.partial(super().__init__, *args, **kwargs)
            calls[id(self)] = self

    module.ValidateCallWrapper = ValidateCallWrapper
