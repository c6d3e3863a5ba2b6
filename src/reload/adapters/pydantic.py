"""Pydantic: the validators of the models that embed what has changed, and the instances of changed models."""

import ast
import gc
import sys
from collections.abc import Iterator
from typing import Any

from .base import Adapter, Refusal, Reload, built_in, callee, descendants, loaded, place_of

COMPILED = ("__pydantic_core_schema__", "__pydantic_validator__", "__pydantic_serializer__")


def mentions(schema: Any, seen: set[int]) -> Iterator[Any]:
    """The classes in a core schema, with those of its defaults."""
    if isinstance(schema, dict | list | tuple):
        if id(schema) not in seen:
            seen.add(id(schema))
            for part in schema.values() if isinstance(schema, dict) else schema:
                yield from mentions(part, seen)
    elif not isinstance(schema, str):
        yield schema if isinstance(schema, type) else type(schema)


def is_of_fastapi(module: str) -> bool:
    """What FastAPI makes from the program's models is made anew with their routes."""
    return module.startswith("fastapi.")


def default_of(field: Any, values: dict[str, Any]) -> Any:
    if getattr(field, "default_factory_takes_validated_data", False):
        return field.default_factory(dict(values))
    return field.get_default(call_default_factory=True)


def is_same(one: Any, other: Any) -> bool:
    return one is other or type(one) is type(other) and (one == other) is True


class Models(Adapter):
    package = "pydantic"

    def __init__(self, base: Any) -> None:
        self.base = base
        self.former_fields: dict[tuple[str, str], Any] = {}

    def begin(self, reload: Reload) -> None:
        self.former_fields = {}

    def redefines(self, cls: Any) -> None:
        if issubclass(cls, self.base):
            self.former_fields.setdefault((cls.__module__, cls.__qualname__), cls.model_fields)

    def repeats(self, namespace: dict[str, Any], statement: ast.stmt) -> bool:
        return callee(namespace, statement) is loaded("pydantic.type_adapter", "TypeAdapter") is not None

    def finish(self, reload: Reload, report: Any) -> None:
        changed = {id(it): it for it in report.new_objects if isinstance(it, type)}
        if not changed:
            return

        def uses_any(schema: Any, itself: object = None) -> bool:
            found = [changed[key] for key in changed.keys() & map(id, mentions(schema, set()))]
            for cls in found:
                report.vouch(cls)
            return any(cls is not itself for cls in found)

        self.rebuild([cls for cls in self.classes() if uses_any(vars(cls)[COMPILED[0]], cls)], reload)
        models = {it for cls in changed.values() if issubclass(cls, self.base) for it in [cls, *descendants(cls)]}
        type_adapter = loaded("pydantic.type_adapter", "TypeAdapter")
        call_wrapper = loaded("pydantic._internal._validate_call", "ValidateCallWrapper")
        kinds = {*models, type_adapter, call_wrapper} - {None}
        found = [it for it in gc.get_referrers(*kinds) if type(it) in kinds] if kinds else []
        for it in (it for it in found if type(it) is type_adapter and uses_any(getattr(it, "core_schema", None))):
            module = sys.modules.get(vars(it).get("_module_name", ""))
            if module and not is_of_fastapi(module.__name__):
                reload.save(vars(it))
                it.rebuild(force=True, _types_namespace=vars(module))
        for it in (it for it in found if type(it) is call_wrapper and it.__pydantic_complete__):
            # It keeps no schema, so there is no telling what it uses.
            for name in ("__pydantic_validator__", "__return_pydantic_validator__"):
                reload.set(it, name, getattr(it, name))
            it._create_validators()
        self.fill_instances([it for it in found if type(it) in models], reload, report)

    def classes(self) -> list[Any]:
        """Pydantic's dataclasses share no base."""
        classes = descendants(object) if "pydantic.dataclasses" in sys.modules else descendants(self.base)
        return [
            it for it in classes if isinstance(vars(it).get(COMPILED[0]), dict) and not is_of_fastapi(it.__module__)
        ]

    def rebuild(self, classes: list[Any], reload: Reload) -> None:
        # A schema is copied from each embedded model that has one, so all must go before any is made.
        for cls in classes:
            for name in [*COMPILED, "__pydantic_complete__"]:
                reload.set(cls, name, getattr(cls, name))
            delattr(cls, COMPILED[0])
            cls.__pydantic_complete__ = False
        for cls in classes:
            try:
                if issubclass(cls, self.base):
                    cls.model_rebuild(force=True, _parent_namespace_depth=0)
                else:
                    sys.modules["pydantic.dataclasses"].rebuild_dataclass(cls, force=True, _parent_namespace_depth=0)
            except Exception as error:
                raise Refusal.of(error, place_of(cls)) from error

    def fill_instances(self, instances: list[Any], reload: Reload, report: Any) -> None:
        lacking = set()
        for instance in instances:
            cls, values = type(instance), vars(instance)
            if not hasattr(instance, "__pydantic_fields_set__"):
                continue
            outdated = self.outdated_defaults(instance)
            if outdated or cls.model_fields.keys() - values.keys():
                reload.save(values)
                for name, field in cls.model_fields.items():
                    if name in values and name not in outdated:
                        # In the order of the fields, which is the order of the JSON.
                        values[name] = values.pop(name)
                    elif field.is_required():
                        lacking.add((cls, name))
                    else:
                        values.pop(name, None)
                        values[name] = default_of(field, values)
            self.fill_private(instance)
        for cls, name in lacking:
            path, line = place_of(cls) or (None, None)
            message = f"the existing `{cls.__qualname__}` objects have no `{name}`"
            report.warn(message, hint="give the field a default, or set it in `__reload__`", path=path, line=line)

    def outdated_defaults(self, instance: Any) -> set[str]:
        """The fields that were never set, and still have a default that has been edited."""
        cls, values = type(instance), vars(instance)
        former = self.former_fields.get((cls.__module__, cls.__qualname__), {})
        unset = (former.keys() & cls.model_fields.keys() & values.keys()) - instance.__pydantic_fields_set__
        edited = (
            it for it in unset if not cls.model_fields[it].is_required() and not cls.model_fields[it].default_factory
        )
        return {
            it
            for it in edited
            if is_same(values[it], former[it].default) and not is_same(values[it], cls.model_fields[it].default)
        }

    def fill_private(self, instance: Any) -> None:
        from pydantic_core import PydanticUndefined

        for name, attribute in type(instance).__private_attributes__.items():
            if instance.__pydantic_private__ is None:
                object.__setattr__(instance, "__pydantic_private__", {})
            if name not in instance.__pydantic_private__:
                default = attribute.default_factory() if attribute.default_factory else attribute.get_default()
                if default is not PydanticUndefined:
                    instance.__pydantic_private__[name] = default


def install(main: Any) -> None:
    if not hasattr(main.BaseModel, "model_rebuild"):
        raise LookupError("it is older than 2.0")
    built_in.add(Models(main.BaseModel))
