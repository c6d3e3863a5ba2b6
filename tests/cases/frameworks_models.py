"""Pydantic's and SQLAlchemy's models, through `hot.reload`."""

import os

from project import raises

LINES = """
    import enum
    from pydantic import BaseModel, field_validator
    class Size(enum.Enum):
        SMALL = "s"
    class Line(BaseModel):
        name: str
        size: Size = Size.SMALL
        @field_validator("name")
        @classmethod
        def tidy(cls, value): return value.strip()
"""
ORDERS = """
    from pydantic import BaseModel, TypeAdapter, dataclasses, validate_call
    from lines import Line
    class Order(BaseModel):
        lines: list[Line] = []
    class Book(BaseModel):
        orders: dict[str, "Order"]
    class Special(Line):
        extra: int = 0
    class Page[T](BaseModel):
        rows: list[T]
    @dataclasses.dataclass
    class Box:
        line: Line
    LinePage = Page[Line]
    many = TypeAdapter(list[Order])
    @validate_call
    def checked(line: Line): return line
"""
TABLES = """
    from sqlalchemy import create_engine, select
    from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
    class Base(DeclarativeBase): pass
    class Named:
        name: Mapped[str] = mapped_column(default="ann")
        def hello(self): return "hello"
    class User(Named, Base):
        __tablename__ = "user"
        id: Mapped[int] = mapped_column(primary_key=True)
        def label(self): return "v0"
    session = Session(create_engine("sqlite://"))
    Base.metadata.create_all(session.bind)
    session.add(User(id=4))
    def first(): return session.scalars(select(User)).one()
"""


def lines_of(orders, line):
    """`line`, as each thing that embeds `Line` validates it."""
    return [
        orders.Book(orders={"a": {"lines": [line]}}).orders["a"].lines[0],
        orders.Special(**line),
        orders.LinePage(rows=[line]).rows[0],
        orders.Box(line).line,
        orders.many.validate_python([{"lines": [line]}])[0].lines[0],
        orders.checked(line),
    ]


def case_pydantic_field_reaches_embedding_models(p):
    lines, orders = p.load("lines", LINES), p.load("orders", ORDERS)
    assert not p.edit(lines, "name: str", "name: str\n    price: float = 1").warnings
    found = lines_of(orders, {"name": "n", "price": "2"})
    assert [(isinstance(it, lines.Line), it.price) for it in found] == [(True, 2.0)] * 6, found
    assert "price" in str(orders.Book.model_json_schema())


def case_pydantic_validators_change(p):
    lines, orders = p.load("lines", LINES), p.load("orders", ORDERS)
    p.edit(lines, "strip()", "upper()")
    assert [it.name for it in lines_of(orders, {"name": "n"})] == ["N"] * 6
    p.edit(lines, "upper()", 'upper()\n    @field_validator("name")\n    def twice(cls, value): return value * 2')
    assert [it.name for it in lines_of(orders, {"name": "n"})] == ["NN"] * 6
    p.edit(lines, '    @field_validator("name")\n    @classmethod\n', "")
    assert [it.name for it in lines_of(orders, {"name": "n"})] == ["nn"] * 6


def case_pydantic_enum_gains_a_member(p):
    lines, orders = p.load("lines", LINES), p.load("orders", ORDERS)
    p.edit(lines, '"s"', '"s"\n    LARGE = "l"')
    assert all(it.size is lines.Size.LARGE for it in lines_of(orders, {"name": "n", "size": "l"}))


def case_pydantic_instances_get_new_defaults(p):
    lines, orders = p.load("lines", LINES), p.load("orders", ORDERS)
    one, other = lines.Line(name="a"), orders.Special(name="b")
    order = orders.Order(lines=[one])
    report = p.edit(lines, "name: str", "name: str\n    tags: list[str] = []\n    _seen: int = 3")
    assert not report.warnings, report
    assert (one.tags, other.tags, one._seen, one.model_fields_set) == (
        [],
        [],
        3,
        {"name"},
    ) and one.tags is not other.tags
    assert order.model_dump_json() == '{"lines":[{"name":"a","tags":[],"size":"s"}]}'
    p.edit(lines, "    tags: list[str] = []\n", "")
    assert order.model_dump_json() == '{"lines":[{"name":"a","size":"s"}]}' and one == lines.Line(name="a")
    assert "no `code`" in p.edit(lines, "name: str", "name: str\n    code: int").warnings[0]


def case_pydantic_is_put_back_when_a_later_adapter_refuses(p):
    import hot

    class Veto:
        def finish(self, report):
            raise ValueError("no")

    lines, orders = p.load("lines", LINES), p.load("orders", ORDERS)
    one = lines.Line(name="a")
    hot.add_adapter(Veto())
    p.change(lines, "name: str", "name: int\n    price: float = 1")
    p.refused()
    assert [it.name for it in lines_of(orders, {"name": "n"})] == ["n"] * 6 and "price" not in vars(one)


def case_sqlalchemy_methods_apply(p):
    tables = p.load("tables", TABLES)
    user = tables.first()
    report = p.edit(
        tables,
        '"v0"',
        "self.tag\n    @property\n    def tag(self): return self.hello()",
        "hello(self)",
        "hello(self, end='!')",
        '"hello"',
        "self.name + end",
    )
    assert not report.warnings and tables.first() is user and user.label() == "ann!", report


def case_sqlalchemy_columns_are_refused_whole(p):
    tables = p.load("tables", TABLES)
    for old, new in [
        ("    def label", "    age: Mapped[int]\n    def label"),
        ("    def label", "    age = mapped_column(default=1)\n    def label"),
        ("    def hello", "    age: Mapped[int] = mapped_column(default=1)\n    def hello"),
        ("id: Mapped[int]", "id: Mapped[str]"),
        ('default="ann"', 'default="bob"'),
        ('"user"', '"users"'),
        ("(Named, Base)", "(Base)"),
    ]:
        p.change(tables, old, new, "v0", "v1")
        assert p.refused().needs_restart, new
        assert tables.first().label() == "v0"
        with raises(AttributeError):
            print(tables.User.age)
        p.edit(tables, new, old, "v1", "v0")


def case_sqlalchemy_new_model_survives_a_failed_try(p):
    tables = p.load("tables", TABLES)
    new = 'class Pet(Base):\n    __tablename__ = "pet"\n    id: Mapped[int] = mapped_column(primary_key=True)\n'
    p.change(tables, "def first", new + "oops\ndef first")
    p.refused()
    assert tables.first().id == 4
    p.edit(tables, "oops", "Base.metadata.create_all(session.connection())")
    assert tables.session.scalars(tables.select(tables.Pet)).all() == []


def case_pydantic_edited_default_reaches_the_fields_that_were_never_set(p):
    lines = p.load("lines", LINES.replace("name: str", "name: str\n        amount: int = 1"))
    unset, given = lines.Line(name="a"), lines.Line(name="b", amount=1)
    p.edit(lines, "= 1", "= 2")
    assert (unset.amount, given.amount) == (2, 1) and list(vars(unset)) == ["name", "amount", "size"]


def case_sqlmodel_fields_are_columns(p):
    heroes = p.load(
        "heroes",
        """
        from sqlmodel import Field, SQLModel
        class Named(SQLModel):
            name: str
        class Hero(Named, table=True):
            id: int = Field(primary_key=True)
            def label(self): return "v0"
        class Public(Named):
            rank: int = 1
    """,
    )
    for old, new in [
        ("name: str", "name: str; age: int = 1"),
        ("name: str", "name: int"),
        ("    def", "    n: int\n    def"),
    ]:
        p.change(heroes, old, new)
        assert p.refused().needs_restart, new
        p.edit(heroes, new, old)
    assert not p.edit(heroes, '(self): return "v0"', '(self, v="v1"): return v', "= 1", "= 2").warnings
    assert (heroes.Hero(name="n", id=1).label(), heroes.Public(name="n").rank) == ("v1", 2)


SETTINGS = """
    from pydantic import BaseModel
    from pydantic_settings import BaseSettings
    class Pool(BaseModel):
        size: int = 1
    class Settings(BaseSettings):
        name: str = "shop"
        pool: Pool = Pool()
    settings = Settings()
    TITLE = settings.name + "!"
"""


def case_pydantic_settings_reach_the_statements_that_read_them(p):
    config = p.load("config", SETTINGS)
    user = p.load("user", "from config import settings\ndef size(n=settings.pool.size): return n\nN = settings.name")
    held = config.settings
    assert not p.edit(config, '"shop"', '"mall"').warnings
    assert (config.TITLE, user.N, config.settings is held) == ("mall!", "mall", True)
    p.edit(config, "= 1", "= 2")
    assert user.size() == 2


def case_pydantic_new_setting_is_read_from_the_environment(p):
    config = p.load("config", SETTINGS)
    os.environ.update(SHOP_KEY="secret", SHOP_PORT="8")
    assert not p.edit(config, "    name:", "    shop_key: str\n    shop_port: int = 7\n    name:").warnings
    assert (config.settings.shop_key, config.settings.shop_port) == ("secret", 8)


def case_pydantic_annotated_alias_follows(p):
    names = p.load(
        "names",
        """
        from typing import Annotated
        from pydantic import BaseModel, Field
        LONGEST = 1
        Name = Annotated[str, Field(max_length=LONGEST)]
        class Person(BaseModel):
            name: Name
        """,
    )
    assert not p.edit(names, "= 1", "= 3").warnings
    assert names.Person(name="ann").name == "ann"


def case_sqlalchemy_listener_follows_its_decorator(p):
    listener = """
    from sqlalchemy import event
    @event.listens_for(User, "before_insert")
    def stamp(mapper, connection, user): user.name = f"{user.name}!"
    def added():
        session.add(user := User(name="n"))
        session.flush()
        return user.name
    """
    tables = p.load("tables", TABLES + listener)
    for old, new, name in [
        ("user):", "user, unused=0):", "n!"),
        ("before_insert", "before_update", "n"),
        ("before_update", "before_insert", "n!"),
        ("@event", "# event", "n"),
    ]:
        assert not p.edit(tables, old, new).warnings and tables.added() == name, new
