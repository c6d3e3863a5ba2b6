"""WTForms, whose form classes list their fields when they are first used."""

from typing import Any

from .base import Adapter, Reload, built_in, descendants, is_touched, loaded


def forget_fields(forms: list[Any]) -> None:
    for cls in forms:
        cls._unbound_fields = cls._wtforms_meta = None


class Forms(Adapter):
    package = "wtforms"

    def __init__(self, base: type) -> None:
        self.base = base

    def finish(self, reload: Reload, report: Any) -> None:
        forms = [it for it in descendants(self.base) if is_touched(it, reload.touched)]
        reload.on_failure(lambda: forget_fields(forms))
        forget_fields(forms)
        # Fields are in the order in which they were made, and an unchanged one was made long ago.
        unbound = loaded("wtforms.fields.core", "UnboundField")
        family = {it: None for cls in forms for it in reversed(cls.__mro__) if is_touched(it, reload.touched)}
        for field in (it for cls in family for it in vars(cls).values() if isinstance(it, unbound)):
            unbound.creation_counter += 1
            reload.set(field, "creation_counter", unbound.creation_counter)


def install(form: Any) -> None:
    built_in.add(Forms(form.Form))
