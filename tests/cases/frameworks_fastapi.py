"""FastAPI and Starlette, over real HTTP."""

import shutil
import textwrap
from pathlib import Path

from watched import Watched

API = """
    from fastapi import Depends, FastAPI, Request
    from fastapi.responses import PlainTextResponse
    import shop
    print("BOOT")
    app = FastAPI(title="First")
    app.state.hits = 0
    app.include_router(shop.router, prefix="/shop")
    @app.get("/a")
    def a(request: Request):
        request.app.state.hits += 1
        return f"one {request.app.state.hits}"
    # more
"""
SHOP = """
    from fastapi import APIRouter, Depends
    from models import Order, user
    router = APIRouter(tags=["shop"])
    @router.get("/item/{name}")
    def item(name: str, who=Depends(user)):
        return f"{name} for {who}"
    @router.post("/orders")
    def order(order: Order) -> Order:
        return order
    # more
"""
MODELS = """
    from pydantic import BaseModel
    class Line(BaseModel):
        name: str
    class Order(BaseModel):
        lines: list[Line]
    def user():
        return "ann"
"""
STARLETTE = """
    from starlette.applications import Starlette
    from starlette.responses import PlainTextResponse
    from starlette.routing import Route
    print("BOOT")
    def a(request):
        request.app.state.hits += 1
        return PlainTextResponse(f"one {request.app.state.hits}")
    routes = [Route("/a", a)]
    app = Starlette(routes=routes)
    app.state.hits = 0
"""
FACTORY = """
    from fastapi import FastAPI
    import shop
    def create():
        print("BOOT")
        app = FastAPI(title="First")
        hits = []
        @app.get("/a")
        def a():
            hits.append(1)
            return f"one {len(hits)}"
        # more
        return app
    app = create()
"""


def serve(p, source=API, *options):
    p.write("api", source)
    p.write("shop", SHOP)
    p.write("models", MODELS)
    live = Watched(p, "uvicorn", "api:app", "--port", "$PORT", *options)
    live.serves("/a", "one 1")
    p.cleanup.callback(live.booted_once)
    return live


def case_router_in_another_file(p):
    live = serve(p)
    live.replies("/shop/item/x", "x for ann")
    live.replies("/openapi.json", "/shop/orders")
    new = '@router.get("/item/best")\ndef best(): return "the best"\n'
    live.apply("shop.py", '@router.get("/item/{', new + '@router.get("/item/{', '"/orders"', '"/sales"')
    live.replies("/shop/item/best", "the best")
    live.replies("/shop/orders", "404", "{}")
    live.replies("/openapi.json", "/shop/sales")
    live.apply("shop.py", new, "", "# more\n", new)
    live.replies("/shop/item/best", "best for ann")
    live.apply("shop.py", new, "")
    assert "best" not in live.request("/openapi.json")


def case_prefixes(p):
    live = serve(p)
    live.apply("api.py", 'prefix="/shop"', "prefix=PREFIX", "import shop", 'import shop\nPREFIX = "/store"')
    live.replies("/store/item/x", "200")
    live.replies("/shop/item/x", "404")
    live.apply("api.py", '"/store"', '"/mall"')
    live.apply("shop.py", 'tags=["shop"]', 'prefix="/v2"')
    live.replies("/mall/v2/item/x", "200")
    live.replies("/store/item/x", "404")
    live.apply("api.py", "app.include_router(shop.router, prefix=PREFIX)", "")
    live.replies("/mall/v2/item/x", "404")


def case_dependency_changes_its_parameters_and_kind(p):
    live = serve(p)
    live.replies("/shop/item/x", "x for ann")
    live.apply("models.py", 'return "ann"', 'yield "bob"')
    live.replies("/shop/item/x", "x for bob")
    live.apply("models.py", "def user()", "async def user(login: str)", '"bob"', "login")
    live.replies("/shop/item/x?login=cy", "x for cy")
    live.replies("/shop/item/x", "422")


def case_dependency_of_an_include(p):
    live = serve(
        p,
        API.replace('"/shop")', '"/shop", dependencies=[Depends(guard)])').replace(
            "import shop", "import shop\n    def guard(): pass"
        ),
    )
    live.replies("/shop/item/x", "200")
    live.apply("api.py", "guard()", "guard(key: int)")
    live.replies("/shop/item/x", "422")


def case_embedded_model_and_docstring_reach_the_schema(p):
    live = serve(p)
    body = '{"lines": [{"name": "n"}]}'
    live.replies("/shop/orders", '{"lines":[{"name":"n"}]}', body)
    live.replies("/openapi.json", "Line")
    live.apply("models.py", "name: str", "name: str\n    amount: int = 1")
    live.replies("/shop/orders", '{"lines":[{"name":"n","amount":1}]}', body)
    live.replies("/openapi.json", '"amount"')
    live.apply("shop.py", "    return order", '    "Place it."\n    return order')
    live.replies("/openapi.json", "Place it.")


def case_handlers_and_middleware(p):
    live = serve(p)
    handler = '@app.exception_handler(404)\ndef lost(request, error): return PlainTextResponse("lost")\n'
    middleware = '@app.middleware("http")\nasync def {0}(request, call_next): return PlainTextResponse("{0}")\n'.format
    live.apply("api.py", "# more\n", handler + "# more\n")
    live.replies("/x", "200 lost")
    live.apply("api.py", handler, "")
    live.replies("/x", "404")
    live.apply("api.py", "# more\n", middleware("outer"))
    live.apply("api.py", middleware("outer"), middleware("inner") + middleware("outer"))
    live.replies("/a", "outer")
    live.apply("api.py", middleware("inner") + middleware("outer"), "")
    live.replies("/a", "one 2")


def case_middleware_keeps_its_state(p):
    live = serve(
        p,
        API
        + """
    class Count:
        def __init__(self, app): self.app, self.n = app, 0
        async def __call__(self, scope, receive, send):
            self.n += scope.get("path") == "/n"
            await (PlainTextResponse(f"n={self.n}") if scope.get("path") == "/n" else self.app)(scope, receive, send)
    app.add_middleware(Count)
    """,
    )
    live.replies("/n", "n=1")
    live.apply(
        "api.py",
        '"/a"',
        '"/b"',
        "# more",
        '@app.exception_handler(404)\ndef lost(r, e): return PlainTextResponse("lost")',
    )
    live.replies("/a", "lost")
    live.replies("/n", "n=2")
    assert "`Count.__init__`" in live.warns("api.py", "app, 0", "app, 10")["message"]


def case_constructor_arguments(p):
    live = serve(p)
    live.apply("api.py", 'title="First"', 'title="Second", docs_url="/manual"')
    for path, reply in [
        ("/openapi.json", "Second"),
        ("/manual", "200"),
        ("/docs", "404"),
        ("/a", "one 2"),
        ("/shop/item/x", "200"),
    ]:
        live.replies(path, reply)
    live.apply("api.py", '"/a"', '"/b"')
    live.replies("/b", "one 3")


def case_new_start_up_code_needs_a_restart(p):
    live = serve(p)
    warning = live.warns("api.py", "app = FastAPI(", "async def life(app): yield\napp = FastAPI(lifespan=life, ")
    assert warning["needs_restart"] and "start-up" in warning["message"], warning
    live.replies("/a", "one 2")


def case_new_lifespan_dependency_needs_a_restart(p):
    route = 'def {0}(): yield "{0}"\n@app.get("/{0}")\ndef get_{0}(it=Depends({0}, scope="lifespan")): return it\n'
    live = serve(p, textwrap.dedent(API) + route.format("pool"))
    live.apply("api.py", '"/pool"', '"/moved"')
    live.replies("/moved", "pool")
    assert live.warns("api.py", "# more\n", route.format("cache"))["needs_restart"]


def case_bad_route_is_refused_whole(p):
    live = serve(p)
    live.refuses(
        "api.py", "First", "Second", '"/a"', '"/z"', "# more", 'class Odd: pass\n@app.get("/b")\ndef b(x: Odd): pass'
    )
    live.replies("/a", "one 2")
    live.replies("/openapi.json", "First")
    live.apply("api.py", "x: Odd", "x: int")
    live.replies("/z", "one 3")


def case_factory(p):
    live = serve(p, FACTORY)
    live.apply(
        "api.py",
        "# more",
        "app.include_router(shop.router)",
        "a()",
        "a(n: int = 0)",
        "len(hits)",
        "len(hits) + n",
        "First",
        "Second",
    )
    for path, reply in [("/a?n=10", "one 12"), ("/item/x", "x for ann"), ("/openapi.json", "Second")]:
        live.replies(path, reply)


def case_starlette_route_list(p):
    live = serve(p, STARLETTE)
    live.apply("api.py", 'Route("/a", a)', 'Route("/b", a), Route("/c", a)')
    live.replies("/a", "404")
    live.replies("/c", "one 2")
    live.apply("api.py", "def a", "async def a")
    live.replies("/b", "one 3")


def case_reload_flag_does_not_restart(p):
    live = serve(p, API, "--reload")
    assert live.events("restarter")
    live.apply("api.py", "one", "two")
    live.replies("/a", "two 2")


def case_the_example(p):
    shutil.copytree(
        Path(__file__).parents[2] / "examples/shop", ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns(".venv")
    )
    live = Watched(p, "uvicorn", "api:app", "--port", "$PORT")
    live.serves("/", '"tea":10')
    live.replies("/orders/", "201", '{"customer": "ann", "lines": [{"product": "tea"}]}')
    live.replies("/orders/", "409", '{"customer": "bob", "lines": [{"product": "jam"}]}')
    live.apply("models.py", "# Try `gift: bool = False`", "gift: bool = False #")
    live.replies("/orders/", '"amount":1,"gift":false')
    live.apply("api.py", 'get("/")', 'get("/stock")')
    live.replies("/stock", '"tea":9')
