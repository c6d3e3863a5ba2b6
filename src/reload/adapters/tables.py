"""What the adapters for database models share: methods change in place, and columns need a restart."""

import itertools
import linecache
import re
from collections.abc import Sequence
from typing import Any

from .base import MISSING, Adapter, Refusal, Reload, place_of


def locate(cls: type, member: str) -> tuple[str, int] | None:
    """The line of the saved file that has a member, or else its class."""
    if (place := place_of(cls)) is None:
        return None
    linecache.checkcache(place[0])
    lines = list(enumerate(linecache.getlines(place[0]), 1))
    start = next((n for n, text in lines if re.match(rf"\s*class {cls.__name__}\b", text)), place[1])
    body = itertools.takewhile(lambda it: it[1][:1] in " \t\n)#", lines[start:])
    return place[0], next((n for n, text in body if re.match(rf"\s+(class |def )?{member}\b", text)), start)


class TableModels(Adapter):
    settings: tuple[str, ...] = ()
    """The members that say how a class is mapped."""

    def __init__(self) -> None:
        self.updated: list[tuple[type, Sequence[str], dict[str, Any]]] = []

    def is_model(self, cls: type) -> bool:
        raise NotImplementedError

    def is_mapped(self, member: object) -> bool:
        """Whether a member is a column or a relation, as it is written or as the framework leaves it."""
        raise NotImplementedError

    def declares_column(self, cls: type, annotation: str) -> bool:
        return False

    def refusal(self, cls: type, what: str) -> Refusal:
        message = f"{what} of the database model `{cls.__qualname__}` has changed, which needs a restart"
        return Refusal(
            message,
            "migrate the database and restart the program, or undo that edit",
            locate(cls, what.strip("`")),
            True,
        )

    def begin(self, reload: Reload) -> None:
        self.updated = []

    def updates_in_place(self, cls: type, names: Sequence[str]) -> bool:
        if not self.is_model(cls):
            return False
        for name in names:
            if name in self.settings or any(self.is_mapped(vars(it).get(name, MISSING)) for it in cls.__mro__):
                raise self.refusal(cls, f"`{name}`")
        self.updated.append((cls, names, dict(vars(cls).get("__annotations__", {}))))
        return True

    def redefines(self, cls: type) -> None:
        if self.is_model(cls):
            raise self.refusal(cls, "the definition")

    def finish(self, reload: Reload, report: Any) -> None:
        updated, self.updated = self.updated, []
        for cls, names, annotations in updated:
            for name in names:
                annotation = vars(cls).get("__annotations__", {}).get(name)
                is_declared = annotation != annotations.get(name) and self.declares_column(cls, str(annotation))
                if is_declared or self.is_mapped(vars(cls).get(name, MISSING)):
                    raise self.refusal(cls, f"`{name}`")
        for cls in report.removed_objects:
            if isinstance(cls, type) and self.is_model(cls):
                raise self.refusal(cls, "the name or presence")
