"""What FastAPI computes a route from, besides the endpoint itself."""

from watched import Watched

API = """
    from contextlib import asynccontextmanager
    from typing import Annotated
    from fastapi import Depends, FastAPI, Query
    from pydantic_settings import BaseSettings
    import parts
    class Settings(BaseSettings):
        shop_title: str = "First"
    settings = Settings()
    @asynccontextmanager
    async def lifespan(app):
        app.state.word = "up"
        yield
    app = FastAPI(title=settings.shop_title, lifespan=lifespan)
    @app.get("/a")
    def a(page: Annotated[parts.Page, Depends()], role=Depends(parts.Role())): return f"{page.size} {role}"
    app.add_api_route("/method", parts.Counter().get)
    @app.get("/filter")
    def search(it: Annotated[parts.Filter, Query()]): return it
    @app.post("/tree")
    def tree(it: parts.Tree): return it
    @app.get("/colour/{it}")
    def colour(it: parts.Colour): return it
"""
PARTS = """
    import enum
    from fastapi import Header, Query
    from pydantic import BaseModel
    LARGEST = 50
    class Page:
        def __init__(self, size: int = Query(10, le=LARGEST)): self.size = size
    class Role:
        def __call__(self, role: str = Header("user")): return role
    class Counter:
        def get(self, n: int): return n
    class Filter(BaseModel):
        word: str = "w"
    class Tree(BaseModel):
        leaf: "Leaf"
    class Leaf(BaseModel):
        size: int = 1
    class Colour(str, enum.Enum):
        RED = "red"
"""


def serve(p):
    p.write("api", API)
    p.write("parts", PARTS)
    live = Watched(p, "uvicorn", "api:app", "--port", "$PORT")
    live.serves("/a", "10 user")
    live.replies("/openapi.json", "First")
    return live


def case_defaults_and_annotations_of_methods(p):
    live = serve(p)
    live.apply("parts.py", "(10,", "(11,", '"user"', '"guest"', "n: int", "n: float")
    live.replies("/a", "11 guest")
    live.replies("/method?n=2", "2.0")
    live.apply("parts.py", "50", "70")
    live.replies("/a?size=60", "60 guest")


def case_query_model_forward_reference_and_enum(p):
    live = serve(p)
    live.replies("/tree", '{"size":1}', '{"leaf": {}}')
    live.apply("parts.py", '"w"', '"w"\n    depth: int = 3')
    live.replies("/openapi.json", '"name":"depth"')
    live.apply("parts.py", "size: int = 1", "size: int = 2")
    live.replies("/tree", '{"size":2}', '{"leaf": {}}')
    live.apply("parts.py", '"red"', '"red"\n    BLUE = "blue"')
    live.replies("/colour/blue", '200 "blue"')


def case_settings_reach_the_constructor(p):
    live = serve(p)
    live.apply("api.py", "First", "Second")
    live.replies("/openapi.json", "Second")


def case_edited_lifespan_needs_a_restart(p):
    live = serve(p)
    live.edit("api.py", '"up"', '"ready"')
    [warning] = live.outcome()["warnings"]
    assert warning["needs_restart"] and "`lifespan` ran when" in warning["message"], warning


def case_subclass_with_its_own_schema(p):
    p.write(
        "api",
        """
        from fastapi import FastAPI
        class App(FastAPI):
            def __init__(self):
                super().__init__(title="First")
                self.add_api_route("/a", lambda: "one")
            def openapi(self):
                self.openapi_schema = self.openapi_schema or super().openapi() | {"logo": "old"}
                return self.openapi_schema
        app = App()
        """,
    )
    live = Watched(p, "uvicorn", "api:app", "--port", "$PORT")
    live.serves("/openapi.json", '"logo":"old"')
    live.apply("api.py", "old", "new")
    live.replies("/openapi.json", '"logo":"new"')
    live.apply("api.py", "First", "Second")
    live.replies("/openapi.json", "Second")
    live.replies("/a", "one")
