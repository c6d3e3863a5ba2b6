"""SQLAlchemy: mapped classes."""

import contextlib
import functools
import inspect
from collections.abc import Sequence
from typing import Any

from .base import Reload, built_in, descendants
from .listeners import Listeners
from .tables import TableModels


class Models(TableModels):
    package = "sqlalchemy"
    settings = (
        "__tablename__",
        "__table__",
        "__table_args__",
        "__mapper_args__",
        "__abstract__",
        "metadata",
        "registry",
    )

    def __init__(self, orm: Any) -> None:
        from sqlalchemy import Column, event

        super().__init__()
        self.mapped = (Column, orm.QueryableAttribute, orm.MapperProperty, orm.MappedColumn, orm.declared_attr)
        event.listen(orm.Mapper, "instrument_class", self.note_new)

    def is_model(self, cls: type) -> bool:
        """A mixin counts, since its columns have been copied."""
        return any("_sa_class_manager" in vars(it) or "_sa_registry" in vars(it) for it in [cls, *descendants(cls)])

    def is_mapped(self, member: object) -> bool:
        is_validator = (
            inspect.isfunction(member) and {"__sa_validators__", "__sa_reconstructor__"} & vars(member).keys()
        )
        is_of_sqlmodel = type(member).__module__.partition(".")[0] in ("pydantic", "sqlmodel")
        return isinstance(member, self.mapped) or bool(is_validator) or is_of_sqlmodel

    def declares_column(self, cls: type, annotation: str) -> bool:
        """In a dataclass or an SQLModel, any annotation makes a field."""
        has_fields = hasattr(cls, "__dataclass_fields__") or hasattr(cls, "model_fields")
        return "Mapped[" in annotation or has_fields and "ClassVar" not in annotation

    def updates_in_place(self, cls: type, names: Sequence[str]) -> bool:
        for name in set(names) & set(vars(cls).get("__pydantic_fields__", ())) if self.is_model(cls) else ():
            raise self.refusal(cls, f"`{name}`")
        return super().updates_in_place(cls, names)

    def note_new(self, mapper: Any, cls: type) -> None:
        """A class that a failed reload has mapped must go, or the next try finds its table already defined."""

        def forget() -> None:
            if (table := mapper.local_table) is not None and "__table__" in vars(cls) and hasattr(table, "metadata"):
                table.metadata.remove(table)
            mapper.registry._managers.pop(manager := mapper.class_manager, None)
            mapper.registry._dispose_manager_and_mapper(manager)

        reload = built_in.current()
        # A module that the reload imported stays loaded, and keeps its classes.
        if reload and cls.__module__ in reload.modules:
            reload.on_failure(forget)


def note_listeners(event: Any) -> None:
    listen, make_key, listeners = event.api.listen, event.api._event_key, Listeners("sqlalchemy")

    @functools.wraps(listen)
    def listen_and_note(target: Any, identifier: str, fn: Any, *args: Any, **kw: Any) -> None:
        listen(target, identifier, fn, *args, **kw)
        if site := listeners.site_of(fn):
            # It has the function's present address.
            key = make_key(target, identifier, fn)

            def stop(reload: Reload) -> None:
                # If the function listens again, the engine has already put its new entry in place of the old one.
                with contextlib.suppress(ValueError):
                    if key.contains():
                        key.remove()
                        reload.on_failure(lambda: key.listen(*args, **kw))

            listeners.add(site, stop)

    event.listen = event.api.listen = listen_and_note
    built_in.add(listeners)


def install(orm: Any) -> None:
    from sqlalchemy import event

    built_in.add(Models(orm))
    note_listeners(event)
