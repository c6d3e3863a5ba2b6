"""Django's admin: registered models and their options."""

import sys
from collections.abc import Sequence
from typing import Any

from .base import Adapter, built_in
from .django import resolvers_in, root_resolver
from .ledger import Call, Kind
from .rebuild import Rebuild
from .routes import follow


class Site(Kind):
    package = "django"
    roots = {"_registry": 0}
    can_be_reborn = False
    is_permanent = True

    def mark(self, thing: Any) -> object:
        return super().mark(thing), id(getattr(getattr(thing, "get_urls", None), "__code__", None))

    def refresh(self, owner: Any, call: Call) -> None:
        """The program may have unregistered another application's entry to make room for this one."""
        models = call.args[0] if call.args else call.kwargs["model_or_iterable"]
        for model in [models] if isinstance(models, type) else models:
            owner._registry.pop(model, None)

    def close(self, rebuild: Rebuild) -> None:
        """`admin.site.urls` was a list of the models that were registered when it was read."""
        rebuild.reload.touched.add(id(rebuild.owner))
        if root := root_resolver():
            for resolver in list(resolvers_in(root)):
                if (resolver.app_name, resolver.namespace) == ("admin", rebuild.owner.name):
                    rebuild.reload.set(resolver, "urlconf_module", rebuild.owner.get_urls())


class Options(Adapter):
    package = "django"

    def updates_in_place(self, cls: type, names: Sequence[str]) -> bool:
        base = sys.modules["django.contrib.admin.options"].BaseModelAdmin
        return issubclass(cls, base) and not {"Media", "media"} & set(names)


def install(sites: Any) -> None:
    follow(sites.AdminSite, Site(), "register")
    built_in.add(Options())
