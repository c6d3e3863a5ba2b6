"""Pydantic: the validators of the models that embed what has changed, and the instances of changed models."""

import ast
import enum
import inspect
import sys
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import hot

from . import pydantic_generics, pydantic_holders, sites
from .base import MISSING, Adapter, Refusal, Reload, activate, built_in, descendants, is_declaration, loaded, place_of

COMPILED = ("__pydantic_core_schema__", "__pydantic_validator__", "__pydantic_serializer__")
# What these modules define only describes a type.
DECLARATIONS = (
    "annotated_types", "pydantic.aliases", "pydantic.config", "pydantic.fields", "pydantic.functional_serializers",
    "pydantic.functional_validators", "pydantic.json_schema", "pydantic.main", "pydantic.type_adapter",
    "pydantic.types",
)  # fmt: skip
seen_modules: set[str] = set()
own_modules: list[str] = []


def mentions(schema: Any, seen: set[int], skips_finished: bool = False) -> Iterator[Any]:
    """The classes and functions in a core schema, with the classes of its defaults."""
    if skips_finished and isinstance(schema, dict) and getattr(schema.get("cls"), "__pydantic_complete__", False):
        yield schema["cls"]
    elif isinstance(schema, dict | list | tuple):
        if id(schema) not in seen:
            seen.add(id(schema))
            for part in schema.values() if isinstance(schema, dict) else schema:
                yield from mentions(part, seen, skips_finished)
    elif not isinstance(schema, str):
        yield schema if isinstance(schema, type) or inspect.isfunction(schema) else type(schema)


def is_of_fastapi(module: str) -> bool:
    """What FastAPI makes from the program's models is made anew with their routes."""
    return module.startswith("fastapi.")


def vouch(cls: type, report: Any) -> None:
    for it in [cls, *(cls.__members__.values() if issubclass(cls, enum.Enum) else ())]:
        report.vouch(it)


def default_of(field: Any, values: dict[str, Any]) -> Any:
    if getattr(field, "default_factory_takes_validated_data", False):
        return field.default_factory(dict(values))
    return field.get_default(call_default_factory=True)


def named_objects() -> list[Any]:
    """The values of the globals of the program's own modules."""
    for name in sys.modules.keys() - seen_modules:
        module = sys.modules[name]
        file = vars(module).get("__file__") if type(module) is type(sys) else None
        seen_modules.add(name)
        if isinstance(file, str) and sites.own_path(file):
            own_modules.append(name)
    return [it for name in own_modules for it in getattr(sys.modules.get(name), "__dict__", {}).values()]


def read_settings(cls: Any) -> dict[str, Any]:
    """The values that a settings class finds in the environment, if `cls` is one that needs no arguments."""
    try:
        return vars(cls()) if issubclass(cls, loaded("pydantic_settings", "BaseSettings") or ()) else {}
    except Exception:
        return {}


def is_same(one: Any, other: Any) -> bool:
    return one is other or type(one) is type(other) and (one == other) is True


class Models(Adapter):
    package = "pydantic"

    def __init__(self, base: Any) -> None:
        self.base = base
        self.former_fields: dict[tuple[str, str], Any] = {}
        self.found: tuple[Any, ...] = ()
        self.redefined: weakref.ref[Any] | None = None

    def begin(self, reload: Reload) -> None:
        self.former_fields, self.redefined = {}, None
        reload.on_failure(lambda: setattr(self, "found", ()))

    def instances(self, cls: type, instances: Sequence[Any]) -> None:
        if issubclass(cls, self.base):
            self.found += tuple(instances)

    def redefines(self, cls: Any) -> None:
        if issubclass(cls, self.base):
            self.former_fields.setdefault((cls.__module__, cls.__qualname__), cls.model_fields)
        self.redefined = weakref.ref(cls)

    def repeats(self, namespace: dict[str, Any], statement: ast.stmt) -> bool:
        return is_declaration(namespace, statement, DECLARATIONS)

    def derive(self, reload: Reload, cls: Any) -> list[tuple[object, object]]:
        if not isinstance(cls, type):
            return []
        old, self.redefined = self.redefined and self.redefined(), None
        made = pydantic_generics.parametrise_again(old, cls, reload) if old and old is not cls else []
        return [*made, *(self.fill_named(cls, reload) if issubclass(cls, self.base) else ())]

    def fill_named(self, cls: Any, reload: Reload) -> list[tuple[object, str]]:
        """Statements such as `FastAPI(title=settings.name)` are about to read the instances that have names."""
        changed, name = [], (cls.__module__, cls.__qualname__)
        # An instance may still have the old class.
        found = {id(it): (it, it, "") for it in named_objects() if self.base in type(it).__mro__}
        pending = list(found.values())
        for instance, root, field in pending:
            if (type(instance).__module__, type(instance).__qualname__) == name:
                changed += [(root, field or it) for it in self.fill(instance, cls, reload)]
            for key, part in vars(instance).items():
                if self.base in type(part).__mro__ and id(part) not in found:
                    found[id(part)] = part, root, field or key
                    pending.append(found[id(part)])
        return changed

    def finish(self, reload: Reload, report: Any) -> None:
        found, self.found = self.found, ()
        changed = {id(it): it for it in report.new_objects if isinstance(it, type) or inspect.isfunction(it)}
        if not changed:
            return

        def uses_any(schema: Any, itself: object = None) -> bool:
            used = [changed[key] for key in changed.keys() & map(id, mentions(schema, set()))]
            for cls in (it for it in used if isinstance(it, type)):
                vouch(cls, report)
            return any(cls is not itself for cls in used)

        self.rebuild(
            [
                cls
                for cls in self.classes()
                if uses_any(vars(cls)[COMPILED[0]], cls) and not pydantic_generics.is_orphan(cls)
            ],
            reload,
        )
        for it in list(pydantic_holders.type_adapters.values()):
            if uses_any(pydantic_holders.schema_of(it)):
                pydantic_holders.rebuild_type_adapter(it, reload)
        # One of these keeps no schema, so there is no telling what it uses.
        for it in [it for it in pydantic_holders.calls.values() if getattr(it, "__pydantic_complete__", True)]:
            pydantic_holders.rebuild_call(it, reload)
        self.fill_instances(found, reload, report)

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

    def fill_instances(self, instances: Sequence[Any], reload: Reload, report: Any) -> None:
        lacking: set[tuple[type, str]] = set()
        for instance in (it for it in instances if hasattr(it, "__pydantic_fields_set__")):
            cls = type(instance)
            self.fill(instance, cls, reload)
            self.fill_private(instance)
            lacking.update((cls, name) for name in cls.model_fields.keys() - vars(instance).keys())
        for cls, name in lacking:
            path, line = place_of(cls) or (None, None)
            message = f"the existing `{cls.__qualname__}` objects have no `{name}`"
            report.warn(message, hint="give the field a default, or set it in `__reload__`", path=path, line=line)

    def fill(self, instance: Any, cls: Any, reload: Reload) -> set[str]:
        """Give an instance the new and the edited defaults of `cls`, and return their names."""
        if not hasattr(instance, "__pydantic_fields_set__"):
            return set()
        values = vars(instance)
        due = self.outdated_defaults(instance, cls) | (cls.model_fields.keys() - values.keys())
        if not due:
            return due
        reload.save(values)
        settings = read_settings(cls)
        for name, field in cls.model_fields.items():
            # In the order of the fields, which is the order of the JSON.
            value = values.pop(name, MISSING)
            if name not in due:
                values[name] = value
            elif name in settings:
                values[name] = settings[name]
            elif not field.is_required():
                values[name] = default_of(field, values)
        return due & values.keys()

    def outdated_defaults(self, instance: Any, cls: Any) -> set[str]:
        """The fields that were never set, and still have a default that has been edited."""
        values = vars(instance)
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
    hot.when_imported("pydantic.type_adapter", lambda it: activate(pydantic_holders.note_type_adapters, it))
    hot.when_imported("pydantic._internal._validate_call", lambda it: activate(pydantic_holders.note_calls, it))
