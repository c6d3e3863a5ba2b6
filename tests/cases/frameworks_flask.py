"""Flask, over real HTTP."""

import os
from pathlib import Path

from watched import Watched

APP = """
    from flask import Flask, abort, g, url_for
    from flask.views import MethodView
    print("BOOT")
    app = Flask(__name__)
    hits = []
    @app.get("/a")
    def a():
        hits.append(1)
        return f"one {len(hits)} {g.get('trail', '')}"
    # more
"""
FACTORY = """
    from flask import Flask
    import shop
    def create_app(word="one"):
        print("BOOT")
        app = Flask(__name__)
        count = 0
        limit: int = 5
        @app.get("/a")
        def a():
            nonlocal count
            count += 1
            return f"{word} {count} of {limit}"
        app.register_blueprint(shop.pages, url_prefix="/shop")
        # more
        return app
"""
SHOP = """
    from flask import Blueprint, abort
    pages = Blueprint("shop", __name__)
    @pages.get("/list")
    def listing():
        return "list"
    # more
"""


def serve(p, source, *options):
    p.write("app", source)
    p.write("shop", SHOP)
    live = Watched(p, "flask", "run", "--port", "$PORT", *options)
    live.serves("/a", "200 one 1")
    p.cleanup.callback(live.booted_once)
    return live


def case_methods_changed_and_function_renamed(p):
    live = serve(p, APP)
    live.apply("app.py", "app.get(", "app.post(")
    live.replies("/a", "405")
    live.apply(
        "app.py", "def a(", "def renamed(", "# more", '@app.get("/where")\ndef where(): return url_for("renamed")'
    )
    live.replies("/a", "200 one 2", "{}")
    live.replies("/where", "200 /a")


def case_one_of_two_routes_removed(p):
    more = """
    app.add_url_rule("/b", "x", a)
    app.add_url_rule("/c", "x", a)
    @app.get("/d")
    @app.get("/e")
    def d(): return "d"
    """
    live = serve(p, APP + more)
    live.apply("app.py", 'app.add_url_rule("/b", "x", a)', "", '@app.get("/d")\n', "")
    for path, reply in [("/b", "404"), ("/c", "200 one"), ("/d", "404"), ("/e", "200 d")]:
        live.replies(path, reply)


def case_error_handlers(p):
    live = serve(p, APP)
    handler = '@app.errorhandler(404)\ndef lost(error): return "lost", 404\n'
    live.apply("app.py", "# more\n", handler)
    live.replies("/x", "404 lost")
    live.apply("app.py", "errorhandler(404)", "errorhandler(405)")
    live.replies("/x", "Not Found")
    live.replies("/a", "lost", "{}")
    live.apply("app.py", handler.replace("(404)", "(405)"), "")
    live.replies("/a", "405", "{}")


def case_hooks_run_once_and_in_source_order(p):
    first, second = (f'@app.before_request\ndef {n}(): g.trail = g.get("trail", "") + "{n}"\n' for n in "xy")
    live = serve(p, APP)
    live.apply("app.py", "# more\n", second)
    live.apply("app.py", second, first + second, "def y()", "def y(unused=1)")
    live.replies("/a", "one 2 xy")
    live.apply("app.py", first, "", '+ "y"\n', '+ "y"\n' + first)
    live.replies("/a", "one 3 yx")


def case_method_added_to_a_view_class(p):
    more = """
    class Page(MethodView):
        def get(self): return "got"
    app.add_url_rule("/p", view_func=Page.as_view("p"))
    """
    live = serve(p, APP + more)
    live.apply("app.py", '"got"', '"got"\n    def post(self): return "posted"')
    live.replies("/p", "200 posted", "{}")


def case_bad_route_is_refused_whole(p):
    live = serve(p, APP)
    error = live.refuses("app.py", "one", "two", '"/a"', '"/z"', "# more", '@app.get("/<nope:x>")\ndef b(x): return x')
    assert "nope" in error["message"] and error["place"]["line"] == 10, error
    live.replies("/a", "200 one 2")
    live.replies("/z", "404")
    live.apply("app.py", "nope", "string")
    live.replies("/z", "200 two 3")
    live.replies("/q", "200 q")


def case_routes_of_a_new_module_survive_a_failed_try(p):
    live = serve(p, APP)
    p.write("extra", 'from app import app\n@app.get("/x")\ndef x(): return "ex"')
    live.refuses("app.py", "# more", "import extra\n1 / 0")
    live.replies("/x", "404")
    live.apply("app.py", "1 / 0", "")
    live.replies("/x", "200 ex")


def case_constructor_arguments_need_a_restart(p):
    live = serve(p, APP)
    assert live.warns("app.py", "Flask(__name__)", 'Flask(__name__, static_url_path="/s")')["needs_restart"]
    live.apply("app.py", '"/a"', '"/b"')
    live.replies("/b", "200 one 2")


def case_blueprint_in_another_file(p):
    live = serve(p, FACTORY)
    new = '@pages.get("/no")\ndef no(): abort(403)\n@pages.errorhandler(403)\ndef denied(error): return "denied"\n'
    live.apply("shop.py", "# more\n", new, '"/list"', '"/all"')
    for path, reply in [("/shop/no", "denied"), ("/shop/all", "200 list"), ("/shop/list", "404"), ("/a", "one 2")]:
        live.replies(path, reply)
    live.apply("shop.py", new, "")
    live.replies("/shop/no", "404")


def case_nested_blueprint_and_its_prefix(p):
    live = serve(p, FACTORY)
    inner = 'inner = Blueprint("inner", __name__, url_prefix="/in")\n'
    inner += '@inner.get("/x")\ndef x(): return "ex"\npages.register_blueprint(inner)'
    live.apply("shop.py", "# more", inner)
    live.replies("/shop/in/x", "200 ex")
    live.apply("shop.py", '"/in"', '"/deep"')
    live.replies("/shop/deep/x", "200 ex")
    live.replies("/shop/in/x", "404")


def case_factory_keeps_its_variables(p):
    live = serve(p, FACTORY)
    live.apply("app.py", "# more", '@app.get("/b")\n    def b(): return f"bee {count}"')
    live.replies("/a", "one 2 of 5")
    live.replies("/b", "bee 2")
    live.apply("app.py", "bee", "wasp")
    live.replies("/b", "wasp 2")
    live.apply(
        "app.py", '"/a"', '"/a/<n>"', "def a()", "def a(n)", "{word}", "{word} {n}", "= 5", "= 6", '"/shop"', '"/store"'
    )
    for path, reply in [("/a/x", "one x 3 of 6"), ("/a", "404"), ("/store/list", "200"), ("/shop/list", "404")]:
        live.replies(path, reply)
    live.apply("app.py", '@app.get("/b")\n    def b(): return f"wasp {count}"', "")
    live.replies("/b", "404")


def case_factory_gains_a_blueprint(p):
    live = serve(p, FACTORY + "    app = create_app()\n")
    p.write("blog", SHOP.replace('"shop"', '"blog"'))
    live.refuses("app.py", "# more", "from blog import pages\n    app.register_blueprint(pages)\n    oops")
    live.replies("/list", "404")
    live.apply("app.py", "oops", "")
    live.replies("/list", "200 list")
    live.apply("blog.py", '"/list"', '"/posts"')
    live.replies("/posts", "200 list")


def case_factory_that_is_still_running(p):
    p.write(
        "app", FACTORY.replace("return app", "app.run(port=int(__import__('os').environ['PORT']))") + "    create_app()"
    )
    p.write("shop", SHOP)
    live = Watched(p, "app.py")
    live.serves("/a", "one 1")
    live.edit("app.py", "# more", '@app.get("/b")\n    def b(): return f"bee {count}"')
    live.outcome()
    live.replies("/a", "one 2")
    live.replies("/b", "bee 2")


def case_factory_called_again_needs_a_restart(p):
    live = serve(p, FACTORY + "    app = create_app()\n")
    assert live.warns(
        "app.py",
        "app = create_app()",
        "import contextlib\nwith contextlib.redirect_stdout(None): app = create_app('two')",
    )["needs_restart"]
    live.replies("/a", "one 2")


def case_debug_mode_does_not_restart(p):
    live = serve(p, APP, "--debug")
    assert live.events("restarter")
    live.apply("app.py", "one", "two")
    live.replies("/a", "two 2")


def case_unknown_version_warns_and_goes_on(p):
    p.write("site-packages.flask.__init__", "class Flask: pass")
    p.write(
        "app",
        'import sys, time\nsys.path.insert(0, "site-packages")\nimport flask\n'
        'def word(): return "v0"\nwhile True:\n print(word())\n time.sleep(0.02)',
    )
    live = Watched(p, "app.py")
    live.prints("v0")
    assert "this version of flask" in live.warns("app.py", "v0", "v1")["message"]
    live.prints("v1")


def case_configuration_object(p):
    p.write("config", 'class Config:\n    WORD = "one"\n    SET_LATER = 1\n')
    more = """
    app.config.from_object("config.Config")
    app.config["SET_LATER"] = 5
    app.extensions["mail"] = None
    @app.get("/c")
    def c(): return f"{app.config['WORD']} {app.config['SET_LATER']} {app.config.get('NEW')}"
    """
    live = serve(p, APP + more)
    live.apply("config.py", '"one"', '"two"\n    NEW = 3', "= 1", "= 2")
    live.replies("/c", "two 5 3")
    assert "MAIL_PORT" in live.warns("config.py", "NEW", "MAIL_PORT")["message"]
    live.replies("/c", "two 5 None")


def case_filter_that_a_template_was_compiled_with(p):
    Path("templates").mkdir()
    Path("templates/t.html").write_text("{{ 'Word'|shout }}")
    more = """
    from flask import render_template
    @app.template_filter()
    def shout(text): return text.upper()
    @app.get("/t")
    def t(): return render_template("t.html")
    """
    live = serve(p, APP + more)
    live.replies("/t", "WORD")
    live.apply("app.py", "upper", "lower")
    live.replies("/t", "word")


def case_factory_that_read_another_module_says_so(p):
    p.write("config", 'PREFIX = "/shop"\ndef set_up(app): pass\n')
    source = FACTORY.replace('"/shop"', "config.PREFIX").replace("import shop", "import config, shop")
    live = serve(p, source.replace("# more", "config.set_up(app)"))
    warning = live.warns("config.py", "/shop", "/store")
    assert "`config.PREFIX`" in warning["message"] and warning["place"]["line"] == 13, warning
    assert "`config.set_up`" in live.warns("config.py", "pass", "app.debug = True")["message"]


def case_helper_of_a_factory(p):
    p.write("extra", 'def set_up(app):\n    app.add_url_rule("/x", "x", lambda: "ex")\n')
    live = serve(p, FACTORY.replace("# more", "extra.set_up(app)").replace("import shop", "import extra, shop"))
    live.apply("extra.py", '"/x"', '"/y"')
    live.replies("/y", "200 ex")
    live.replies("/x", "404")
    live.apply("extra.py", '"ex")\n', '"ex")\n    app.add_url_rule("/z", "z", lambda: "zed")\n')
    live.replies("/z", "200 zed")


def case_view_class_attributes_and_converter(p):
    more = """
    from flask.views import View
    from werkzeug.routing import BaseConverter
    def loud(view): return lambda **kw: view(**kw).upper()
    class Code(BaseConverter):
        regex = "[a-z]+"
    app.url_map.converters["code"] = Code
    class Page(View):
        methods = ["GET"]
        decorators = []
        def dispatch_request(self, code="none"): return "page " + code
    page = Page.as_view("p")
    app.add_url_rule("/p", view_func=page)
    app.add_url_rule("/p/<code:code>", view_func=page)
    """
    live = serve(p, APP + more)
    live.apply("app.py", '["GET"]', '["GET", "POST"]')
    live.replies("/p", "200 page", "{}")
    live.apply("app.py", "decorators = []", "decorators = [loud]")
    live.replies("/p/x", "PAGE X")
    live.apply("app.py", "a-z", "0-9")
    live.replies("/p/1", "PAGE 1")
    live.replies("/p/x", "404")


def case_removed_filters_go(p):
    more = """
    import shop
    app.register_blueprint(shop.pages)
    @app.template_filter()
    def title(text): return "own"
    @app.get("/t")
    def t(): return f"{app.jinja_env.filters['title']('x')} {'shout' in app.jinja_env.filters}"
    """
    live = serve(p, APP + more)
    live.apply("shop.py", "# more", "@pages.app_template_filter()\ndef shout(text): return text")
    live.replies("/t", "own True")
    live.apply("shop.py", "def shout", "def yell")
    live.apply("app.py", "@app.template_filter()", "")
    live.replies("/t", "X False")


def case_statement_removed_from_a_factory_says_so(p):
    live = serve(p, FACTORY.replace("# more", 'app.config["N"] = 1'))
    live.apply("app.py", '"] = 1', '"] = 2')
    assert "app.config['N']" in live.warns("app.py", 'app.config["N"] = 2', "")["message"]


def case_wtforms_fields(p):
    more = """
    from wtforms import Form, StringField, validators
    class Named(Form):
        first = StringField()
        last = StringField(validators=[validators.Length(min=2)])
    class Person(Named):
        city = StringField()
    @app.get("/f")
    def f():
        (form := Person()).validate()
        return f"{[it.name for it in form]} {form.errors}"
    """
    live = serve(p, APP + more)
    live.replies("/f", "at least 2")
    live.apply("app.py", "    last =", "    middle = StringField()\n    last =")
    live.replies("/f", "['first', 'middle', 'last', 'city']")
    live.apply("app.py", "min=2", "min=3")
    live.replies("/f", "at least 3")


def case_template_is_read_again_and_is_no_module(p):
    Path("templates").mkdir()
    Path("templates/t.html").write_text("<p>first</p>")
    os.utime("templates/t.html", (0, 0))
    live = serve(p, APP + '    @app.get("/t")\n    def t(): return __import__("flask").render_template("t.html")\n')
    live.replies("/t", "first")
    live.edit("templates/t.html", "first", "second")
    live.apply("app.py", "one", "two")
    live.replies("/t", "second")


def case_edited_wsgi_middleware_says_that_the_old_one_remains(p):
    more = (
        "    from werkzeug.middleware.proxy_fix import ProxyFix\n    app.wsgi_app = ProxyFix(app.wsgi_app, x_for=1)\n"
    )
    live = serve(p, APP + more)
    live.apply("app.py", "one", "two")
    assert "`wsgi_app` has been wrapped" in live.warns("app.py", "x_for=1", "x_for=2")["message"]
