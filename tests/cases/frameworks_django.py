"""Django, in the project that `startproject` makes, under `runserver` with its restarter left on."""

import subprocess
import sys
from pathlib import Path

from watched import Watched

VIEWS = """
    from django.http import HttpResponse
    from django.shortcuts import render
    from django.urls import reverse
    from django.contrib import admin
    from .forms import Gift
    from .models import Item, sold
    print("BOOT")
    def a(request): return HttpResponse("one " + reverse("shop:a"))
    def form(request): return HttpResponse(f"errors {sorted(Gift(request.GET).errors)}")
    def page(request): return render(request, "page.html")
    def item(request): return HttpResponse(Item(name="pen").label())
    def sell(request): return HttpResponse(f"heard {[reply for _, reply in sold.send(None)]}")
    def listed(request):
        return HttpResponse(f"{admin.site._registry[Item].list_display} {reverse('admin:shop_item_add')}")
"""
URLS = """
    from django.urls import path
    from . import views
    app_name = "shop"
    urlpatterns = [path("a", views.a, name="a")]
    urlpatterns += [path(name, getattr(views, name)) for name in ["form", "page", "item", "sell", "listed"]]
"""
FORMS = """
    from django import forms
    class Order(forms.Form):
        name = forms.CharField()
    class Gift(Order):
        pass
"""
MODELS = """
    from django.db import models
    from django.dispatch import Signal, receiver
    sold = Signal()
    class Item(models.Model):
        name = models.CharField(max_length=9)
        def label(self): return "label " + self.name
    @receiver(sold)
    def hear(**details): return 1
"""


def serve(p, **more):
    """Each of `more` is added to the end of that module of the application."""
    subprocess.run([sys.executable, "-m", "django", "startproject", "site1", "."], check=True)
    for name, source in dict(__init__="", views=VIEWS, urls=URLS, forms=FORMS, models=MODELS).items():
        p.write(f"shop.{name}", source + more.pop(name, ""))
    for name, source in more.items():
        p.write(f"shop.{name}", source)
    p.write("shop.admin", "from django.contrib import admin\nfrom .models import Item\n# more\n")
    Path("shop/templates").mkdir()
    Path("shop/templates/page.html").write_text("first page")
    with open("site1/settings.py", "a") as settings, open("site1/urls.py", "a") as urls:
        settings.write('INSTALLED_APPS += ["shop"]\nGREETING = "hello"\n')
        urls.write('from django.urls import include\nurlpatterns += [path("shop/", include("shop.urls"))]\n')
    live = Watched(p, "manage.py", "runserver", "127.0.0.1:$PORT")
    live.serves("/shop/a", "200 one /shop/a")
    p.cleanup.callback(live.booted_once)
    return live


def case_included_urls(p):
    live = serve(p)
    assert live.events("restarter")
    live.apply("shop/urls.py", 'path("a"', 'path("b"')
    for path, reply in [("/shop/b", "one /shop/b"), ("/shop/a", "404"), ("/shop/item", "200")]:
        live.replies(path, reply)
    live.apply("site1/urls.py", '"shop/"', '"store/"')
    for path, reply in [("/store/b", "one /store/b"), ("/shop/b", "404"), ("/admin/login/", "200")]:
        live.replies(path, reply)


def case_urls_that_were_appended(p):
    live = serve(p)
    live.apply("shop/urls.py", "urlpatterns += [", 'urlpatterns.append(path("x", views.a))\nurlpatterns += [')
    live.apply("shop/urls.py", '"item", ', "")
    for path, reply in [("/shop/x", "200"), ("/shop/item", "404")]:
        live.replies(path, reply)
    live.apply("shop/urls.py", 'path("x"', 'path("y"')
    for path, reply in [("/shop/y", "200"), ("/shop/x", "404"), ("/shop/page", "200")]:
        live.replies(path, reply)
    live.apply("shop/urls.py", 'urlpatterns.append(path("y", views.a))', "")
    for path, reply in [("/shop/y", "404"), ("/shop/page", "200")]:
        live.replies(path, reply)


def case_broken_urls_are_refused(p):
    live = serve(p)
    live.refuses("shop/urls.py", "urlpatterns += [", "urlpatterns = None\n[")
    live.replies("/shop/item", "200")


def case_form_fields_reach_subclasses(p):
    live = serve(p)
    live.replies("/shop/form", "errors ['name']")
    live.apply("shop/forms.py", "CharField()", "CharField(required=False)\n    age = forms.IntegerField()")
    live.replies("/shop/form", "errors ['age']")


def case_templates_are_read_afresh(p):
    live = serve(p)
    live.replies("/shop/page", "first page")
    live.edit("shop/templates/page.html", "first", "second")
    live.replies("/shop/page", "second page")


def case_model_methods_apply_and_columns_are_refused(p):
    live = serve(p)
    live.apply(
        "shop/models.py",
        '"label " + self.name',
        'self.tag\n    @property\n    def tag(self): return "tag " + self.name',
    )
    live.replies("/shop/item", "tag pen")
    live.apply("shop/models.py", "    name =", '    class Kind(models.TextChoices): A = "a"\n    name =')
    assert "max_length=8" in live.refuses("shop/models.py", "=9", "=8")["source"]
    live.apply("shop/models.py", "=8", "=9", 'A = "a"', 'A = "a"; B = "b"')
    for old, new in [
        ("max_length=9", "max_length=10"),
        ("    def label", "    price = models.IntegerField()\n    def label"),
        ("    def label", "    class Meta: db_table = 'other'\n    def label"),
        ("(models.Model)", "(models.Model, object)"),
    ]:
        assert live.refuses("shop/models.py", old, new, "tag ", "mark ")["needs_restart"]
        live.replies("/shop/item", "tag pen")
        live.apply("shop/models.py", new, old, "mark ", "other ")
        live.apply("shop/models.py", "other ", "tag ")


def case_settings(p):
    live = serve(p)
    live.apply("shop/views.py", '"one " +', "__import__('django.conf').conf.settings.GREETING +")
    live.replies("/shop/a", "hello")
    live.apply("site1/settings.py", "hello", "howdy")
    live.replies("/shop/a", "howdy")
    warning = live.warns("site1/settings.py", '["shop"]', '["shop", "django.contrib.humanize"]')
    assert warning["needs_restart"] and "INSTALLED_APPS" in warning["message"], warning
    assert live.warns("site1/settings.py", "GREETING", "A_LIBRARY = {}\nGREETING")["needs_restart"]


def case_receiver_is_connected_once(p):
    live = serve(p)
    live.apply("shop/models.py", "hear(**details): return 1", "hear(n=2, **details): return n")
    live.replies("/shop/sell", "heard [2]")
    live.apply("shop/models.py", "@receiver(sold)\ndef hear(n=2, **details): return n", "")
    live.replies("/shop/sell", "heard []")


def case_admin(p):
    live = serve(p)
    live.apply(
        "shop/admin.py", "# more", '@admin.register(Item)\nclass Items(admin.ModelAdmin):\n    list_display = ["id"]'
    )
    live.replies("/shop/listed", "['id'] /admin/shop/item/add/")
    live.apply("shop/admin.py", '"id"', '"name"')
    live.replies("/shop/listed", "['name']")
    live.apply(
        "shop/admin.py",
        "@admin.register(Item)\n",
        "",
        '["name"]\n',
        '["name"]\nadmin.site.register(Item, list_display=["x"])\n',
    )
    live.replies("/shop/listed", "['x']")


def case_rest_framework_routers(p):
    live = serve(p)
    p.write(
        "api",
        """
        from rest_framework import decorators, response, routers, viewsets
        class Notes(viewsets.ViewSet):
            def list(self, request, format): return response.Response("all")
            # more
        router = routers.DefaultRouter()
        router.register("notes", Notes, "note")
    """,
    )
    both = 'import api\nurlpatterns += [path("v1/", include(api.router.urls))] + api.router.urls\nurlpatterns += ['
    live.apply("site1/urls.py", "urlpatterns += [", both)
    live.replies("/v1/notes.json", '"all"')
    action = '@decorators.action(detail=False)\n    def top(self, request, format): return response.Response("top")'
    live.apply("api.py", "# more", action, '"notes"', '"memos"')
    for path, reply in [("/v1/memos/top.json", '"top"'), ("/memos/top.json", '"top"'), ("/notes.json", "404")]:
        live.replies(path, reply)
    live.apply("api.py", "def top", "def best")
    live.replies("/memos/best.json", '"top"')


def case_receiver_follows_the_statements_that_connect_it(p):
    live = serve(p, models="    def other(**details): return 7\n    sold.connect(other)\n")
    live.apply("shop/models.py", "other(**", "other(n=0, **")
    live.replies("/shop/sell", "heard [1, 7]")
    live.apply("shop/models.py", "@receiver(sold)\n", "")
    live.replies("/shop/sell", "heard [7]")
    live.apply("shop/models.py", "connect(other)", "connect(hear)")
    live.replies("/shop/sell", "heard [1]")


def case_view_class_follows_settings_and_changes_its_kind(p):
    views = """
    from django.conf import settings
    from django.utils.decorators import method_decorator
    from django.views import View
    from django.views.decorators.csrf import csrf_exempt
    class Page(View):
        word = settings.GREETING
        def post(self, request): return HttpResponse(self.word)
    """
    live = serve(p, views=views, urls='    urlpatterns += [path("p", views.Page.as_view())]\n')
    live.replies("/shop/p", "403", "{}")
    live.apply("shop/views.py", "class Page", '@method_decorator(csrf_exempt, name="dispatch")\nclass Page')
    live.apply("site1/settings.py", "hello", "howdy")
    live.replies("/shop/p", "200 howdy", "{}")
    live.apply("shop/views.py", "def post", "async def post")
    live.replies("/shop/p", "200 howdy", "{}")


def case_converter(p):
    urls = """
    from django.urls import converters, register_converter
    class Code(converters.StringConverter):
        regex = "[a-z]+"
    register_converter(Code, "code")
    urlpatterns += [path("c/<code:code>", lambda request, code: views.HttpResponse(code))]
    """
    live = serve(p, urls=urls)
    live.replies("/shop/c/x", "200 x")
    live.apply("shop/urls.py", "a-z", "0-9")
    live.replies("/shop/c/1", "200 1")
    live.replies("/shop/c/x", "404")


def case_middleware_and_its_hooks(p):
    stamp = """
    from django.http import HttpResponse
    class Stamp:
        def __init__(self, inner): self.inner = inner
        def __call__(self, request): return HttpResponse(b"stamp " + self.inner(request).content)
    """
    live = serve(p, stamp=stamp)
    live.refuses("site1/settings.py", "GREETING", 'MIDDLEWARE += ["shop.stamp.Stomp"]\nGREETING')
    live.replies("/shop/a", "200 one")
    live.apply("site1/settings.py", "Stomp", "Stamp")
    live.replies("/shop/a", "stamp one")
    live.apply(
        "shop/stamp.py", "    def __call", '    def process_view(*_): return HttpResponse("hook")\n    def __call'
    )
    live.replies("/shop/a", "stamp hook")
    assert "`Stamp.__init__`" in live.warns("shop/stamp.py", "= inner", "= inner or None")["message"]


def case_middleware_that_is_a_function(p):
    stamp = """
    from django.http import HttpResponse
    def stamp(inner):
        tag = b"first "
        def middleware(request): return HttpResponse(tag + inner(request).content)
        return middleware
    """
    live = serve(p, stamp=stamp)
    live.apply("site1/settings.py", "GREETING", 'MIDDLEWARE += ["shop.stamp.stamp"]\nGREETING')
    live.apply("shop/stamp.py", "(tag +", "(tag + tag +")
    live.replies("/shop/a", "first first one")
    assert live.warns("shop/stamp.py", "first", "second")["needs_restart"]


def case_query_set_method_reaches_its_manager(p):
    models = """
    class Things(models.QuerySet):
        pass
    class Thing(models.Model):
        objects = Things.as_manager()
    """
    views = "    from .models import Thing\n    def top(request): return HttpResponse(Thing.objects.top())\n"
    live = serve(p, models=models, views=views, urls='    urlpatterns += [path("top", views.top)]\n')
    live.apply("shop/models.py", "pass", 'def top(self): return "the top"')
    live.replies("/shop/top", "200 the top")


def case_admin_gains_urls(p):
    live = serve(p)
    live.apply("shop/admin.py", "# more", "@admin.register(Item)\nclass Items(admin.ModelAdmin):\n    pass")
    urls = "def get_urls(self):\n        from .urls import path, views\n        return [path('x', views.a)]"
    live.apply("shop/admin.py", "pass", urls)
    live.replies("/admin/shop/item/x", "200 one")
    live.apply("shop/admin.py", "'x'", "'y'")
    live.replies("/admin/shop/item/y", "200 one")


def case_edited_ready_needs_a_restart(p):
    apps = "from django.apps import AppConfig\nclass Shop(AppConfig):\n    name = 'shop'\n    def ready(self): pass\n"
    warning = serve(p, apps=apps).warns("shop/apps.py", "pass", "print('ready')")
    assert warning["needs_restart"] and "`Shop.ready`" in warning["message"], warning
