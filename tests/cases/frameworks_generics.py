"""Pydantic's generic models, and validators that are no methods."""

from project import raises
from watched import Watched

PAGE = """
    from typing import Generic, TypeVar
    from pydantic import BaseModel
    T = TypeVar("T")
    class User(BaseModel):
        name: str = "ann"
    class Page[T](BaseModel):
        items: list[T] = []
    class Users(Page[User]): pass
    class Book(BaseModel):
        page: Page[User] = Page[User]()
    UserPage = Page[User]
"""


def case_generic_model_gains_fields(p):
    for name, source in [("new", PAGE), ("old", PAGE.replace("Page[T](BaseModel)", "Page(BaseModel, Generic[T])"))]:
        m = p.load(name, source)
        held, numbers = m.UserPage(items=[{}]), m.Page[int]
        for field in "total", "size":
            report = p.edit(m, "T] = []", f"T] = []\n    {field}: int = 0")
            assert not report.warnings, report.warnings
            assert m.UserPage is m.Page[m.User] is type(held) and numbers is m.Page[int]
            for page in held, m.Users(), m.Book().page, m.Book(page={}).page, numbers(items=["1"]):
                assert page.model_dump()[field] == 0
        assert held.items == [m.User()] and numbers(items=["1"]).items == [1]


def case_argument_of_a_generic_model_changes(p):
    m = p.load("m", PAGE)
    held = m.UserPage()
    for edit in [('"ann"', '"bob"'), ('"bob"', '"cy"', "T] = []", "T] = []\n    total: int = 0")]:
        report = p.edit(m, *edit)
        assert not report.warnings, report.warnings
        assert m.UserPage is m.Page[m.User] is type(held)
        assert m.Users(items=[{}]).items[0].name == m.UserPage(items=[{}]).items[0].name == edit[1].strip('"')
    assert held.total == 0


def case_nested_arguments_of_a_generic_model_change(p):
    m = p.load("m", PAGE + "    import enum\n    class Kind(enum.Enum): A = 1\n")
    held = m.Page[list[m.Page[m.Kind | None]]]
    assert not p.edit(m, "A = 1", "A = 1; B = 2").warnings
    assert held is m.Page[list[m.Page[m.Kind | None]]]
    assert held(items=[[{"items": [2]}]]).items[0][0].items == [m.Kind.B]


def case_failed_edit_leaves_a_generic_model(p):
    m = p.load("m", PAGE)
    p.change(m, "T] = []", "T] = []\n    total: int = 0", "UserPage =", "1 / 0\nUserPage =")
    p.refused()
    assert m.Page[m.User] is m.UserPage and list(m.UserPage.model_fields) == ["items"]


def case_generic_response_model(p):
    route = """
    from fastapi import FastAPI
    app = FastAPI()
    @app.get("/users", response_model=Page[User])
    def users(): return {"items": [{}], "total": 7}
    """
    p.write("api", PAGE + route)
    live = Watched(p, "uvicorn", "api:app", "--port", "$PORT")
    live.serves("/users", '"ann"}]}')
    live.apply("api.py", "T] = []", "T] = []\n    total: int = 0")
    live.replies("/users", '"ann"}],"total":7}')
    live.apply("api.py", "ann", "bob")
    live.replies("/users", '"bob"}],"total":7}')


def case_annotated_validator_gains_a_parameter(p):
    source = """
        from typing import Annotated
        from pydantic import AfterValidator, BaseModel
        def check(value): return value
        class M(BaseModel):
            n: Annotated[int, AfterValidator(check)]
    """
    m = p.load("m", source)
    p.edit(m, "check(value): return value", "check(value, info): return info.field_name")
    assert m.M(n=1).n == "n"
    with raises(ValueError):
        m.M(n="x")


def case_generic_model_gains_a_type_parameter(p):
    m = p.load("m", PAGE)
    held = m.UserPage(items=[{}])
    p.edit(m, "Page[T]", "Page[T, U]", "Page[User]", "Page[User, int]", "T] = []", "T] = []\n    total: int = 0")
    assert m.UserPage().total == 0 and isinstance(held, m.Page)


def case_argument_of_a_generic_model_moves_to_another_module(p):
    m = p.load("m", PAGE)
    user = 'class User(BaseModel):\n    name: str = "ann"\n'
    p.write("people", "from pydantic import BaseModel\n" + user + "    age: int = 2\n")
    report = p.edit(m, user, "from people import User\n")
    assert not report.warnings, report.warnings
    assert m.Page[m.User](items=[{}]).model_dump() == {"items": [{"name": "ann", "age": 2}]}
