"""Rules 4 and 6: classes, their descriptors and their factories."""

import collections.abc
import dataclasses
import inspect
import typing

from project import raises, warned

REBUILD = ("class C:", "class Extra: pass\nclass C(Extra):")


def case_plain_class_changes_without_a_heap_walk(p):
    m = p.load("m", "class C:\n    v = 1\n    def f(self): return 1\n")
    cls = id(m.C)
    report = p.edit(m, "v = 1", "v = 2\n    def g(self): pass", "f(self)", "f(self, a=0)")
    assert id(m.C) == cls and report.counts["heap_walks"] == 0 and report.added == ["m.C.g"]


def case_property_parts(p):
    m = p.load(
        "m",
        """
        class C:
            @property
            def x(self): return self._x
            @x.setter
            def x(self, value): self._x = value
    """,
    )
    c = m.C()
    c.x = 1
    p.edit(m, "= value", "= value * 2")
    c.x = 2
    p.edit(m, "x(self): return self._x", "x(self) -> int: return -self._x")
    assert c.x == -4
    c.x = 3
    p.edit(m, "    @x.setter\n    def x(self, value): self._x = value * 2\n", "")
    with raises(AttributeError):
        c.x = 0
    assert c.x == -6


def case_static_and_class_methods_in_holders(p):
    m = p.load("m", "class C:\n    @staticmethod\n    def s(): return 1\n    @classmethod\n    def c(cls): return 1\n")
    held = [m.C.s, m.C.c]
    p.edit(m, "s(): return 1", "s(n=2): return n", "c(cls): return 1", "c(cls, n=3): return n")
    assert [it() for it in held] == [2, 3]
    p.edit(m, *REBUILD, "n=2", "n=4", "n=3", "n=5")
    assert [it() for it in held] == [4, 5] and held[1].__self__ is m.C


def case_cached_property(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        class C:
            @cached_property
            def a(self): return [1]
            @cached_property
            def b(self): return [1]
    """,
    )
    c = m.C()
    b, _ = c.b, c.a
    p.edit(m, "a(self): return [1]", "a(self): return [2]\n    @cached_property\n    def z(self): return 9")
    assert c.a == [2] and c.b is b and c.z == 9


def case_descriptor_gets_its_name(p):
    m = p.load(
        "m",
        """
        class Field:
            def __set_name__(self, owner, name): self.name, self.owner = name, owner
            def __get__(self, obj, cls): return self.name, self.owner
        class C:
            a = Field()
    """,
    )
    p.edit(m, "a = Field()", "a = Field()\n    b = Field()")
    assert (m.C().a, m.C().b) == (("a", m.C), ("b", m.C))
    p.edit(m, *REBUILD)
    assert (m.C().a, m.C().b) == (("a", m.C), ("b", m.C))


def case_special_methods_come_and_go(p):
    m = p.load("m", "class C:\n    def __len__(self): return 1\n")
    c = m.C()
    assert isinstance(c, collections.abc.Sized) and not isinstance(c, collections.abc.Iterable)
    p.edit(m, "__len__(self): return 1", "__iter__(self): yield 1\n    def __class_getitem__(cls, k): return k")
    assert list(c) == [1] and m.C[5] == 5
    assert isinstance(c, collections.abc.Iterable) and not isinstance(c, collections.abc.Sized)
    p.edit(m, "class C:", "class C:\n    def __new__(cls): return 'new'")
    assert m.C() == "new"


def case_eq_added_makes_it_unhashable(p):
    m = p.load("m", "class C:\n    pass\n")
    keys = {m.C()}
    p.change(m, "pass", "def __eq__(self, other): return True")
    assert "hash" in str(p.refused()) and next(iter(keys)) in keys
    keys.clear()
    p.edit(m)
    assert m.C.__hash__ is None


def case_hash_depends_on_a_constant(p):
    m = p.load(
        "m", "SALT = 1\nclass K:\n    def __init__(self, n): self.n = n\n    def __hash__(self): return self.n * SALT\n"
    )
    keys = {m.K(n) for n in range(50)}
    p.edit(m, "SALT = 1", "SALT = 977")
    assert all(key in keys for key in list(keys))
    p.change(m, "* SALT", "* SALT + 5\n    def __reload__(self): 1 / 0")
    p.refused()
    assert all(key in keys for key in list(keys))


def case_abstract_methods(p):
    m = p.load("m", "import abc\nclass Base(abc.ABC):\n    pass\nclass C(Base):\n    v = 1\n")
    m.Base.register(int)
    p.edit(m, "pass", "@abc.abstractmethod\n    def f(self): ...")
    with raises(TypeError):
        m.C()
    p.edit(m, "v = 1", "def f(self): return 1")
    assert m.C().f() == 1
    p.edit(m, "(abc.ABC)", "(metaclass=abc.ABCMeta)")
    assert isinstance(1, m.Base) and m.C().f() == 1 and inspect.isabstract(m.Base)


def case_state_survives_a_rebuild(p):
    m = p.load(
        "m",
        """
        import functools, itertools, threading
        class C:
            count = 0
            seen = []
            ids = itertools.count()
            lock = threading.Lock()
            limit = 1
            @staticmethod
            @functools.cache
            def model(): return object()
            @functools.cache
            def other(self=None): return object()
            def f(self): return 1
            def patched(self): return "own"
    """,
    )
    m.C.count, m.C.attached, m.C.f.calls, m.C.patched = 5, "later", 2, lambda self: "mock"
    m.C.seen.append(next(m.C.ids))
    kept = (m.C.lock, m.C.model(), m.C.other())
    p.edit(m, *REBUILD, "limit = 1", "limit = 2")
    assert (m.C.count, m.C.seen, next(m.C.ids), m.C.attached, m.C.limit, m.C.f.calls) == (5, [0], 1, "later", 2, 2)
    assert (m.C.lock, m.C.model(), m.C.other()) == kept and m.C().patched() == "mock"
    p.edit(m, "(Extra)", "")
    assert (m.C.count, m.C.seen, m.C.attached, m.C().patched()) == (5, [0], "later", "mock")


def case_metaclass_computes_again(p):
    m = p.load(
        "m",
        """
        class Meta(type):
            def __init__(cls, name, bases, body):
                cls.fields = [key for key in body if key.isupper()]
                cls.made = []
        class C(metaclass=Meta):
            A = 1
    """,
    )
    m.C.made.append("state")
    p.edit(m, "A = 1", "A = 1\n    B = 2")
    assert m.C.fields == ["A", "B"] and m.C.made == ["state"]
    p.edit(m, "[key for", "[key.lower() for")
    assert m.C.fields == ["a", "b"] and type(m.C) is m.Meta


def case_init_subclass_added_and_edited(p):
    base = p.load("base", "class Base:\n    pass\n")
    m = p.load("m", "from base import Base\nclass A(Base): pass\nclass B(A): pass\n")
    b = m.B()
    p.edit(base, "pass", "def __init_subclass__(cls): cls.tag = cls.__name__")
    assert (m.A.tag, b.tag) == ("A", "B")
    p.edit(base, "cls.__name__", "cls.__name__ * 2")
    assert (m.A.tag, b.tag) == ("AA", "BB") and base.Base.__subclasses__() == [m.A]


def case_registry_by_name_and_by_instance(p):
    base = p.load(
        "base",
        """
        class Plugin:
            by_key, instances = {}, []
            def __init_subclass__(cls):
                Plugin.by_key[cls.key] = cls
                Plugin.instances.append(cls())
    """,
    )
    m = p.load("m", "from base import Plugin\nclass A(Plugin):\n    key = 'a'\nclass B(Plugin):\n    key = 'b'\n")
    p.edit(m, "'a'", "'z'")
    assert base.Plugin.by_key == {"z": m.A, "b": m.B} and [it.key for it in base.Plugin.instances] == ["z", "b"]
    p.edit(base, "class Plugin:", "class Plugin(Exception):")
    assert base.Plugin.by_key == {"z": m.A, "b": m.B} and [it.key for it in base.Plugin.instances] == ["z", "b"]


def case_class_decorators(p):
    m = p.load(
        "m",
        """
        import functools
        @functools.total_ordering
        class C:
            def __eq__(self, other): return False
            def __lt__(self, other): return True
        @lambda cls: cls()
        class single:
            v = 1
    """,
    )
    c, single = m.C(), [m.single]
    p.edit(m, "__lt__", "__gt__", "v = 1", "v = 2")
    assert c > c and not c < c and single[0] is m.single and m.single.v == 2


def case_dataclass_inherits_a_field_across_modules(p):
    base = p.load("base", "from dataclasses import dataclass\n@dataclass\nclass A:\n    a: int = 1\n")
    p.load("mid", "from base import A\nclass Mid(A): pass\n")
    m = p.load(
        "m", "from dataclasses import dataclass\nfrom mid import Mid as M\n@dataclass\nclass B(M):\n    b: int = 2\n"
    )
    b = m.B(5, 6)
    p.edit(base, "a: int = 1", "a: int = 1\n    z: int = 9")
    assert dataclasses.astuple(b) == (5, 9, 6) and m.B(1, 2, 3).z == 2 and type(b) is m.B


def case_dataclass_variants(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass, field
        from typing import ClassVar
        N = 1
        @dataclass(slots=True)
        class C:
            x: int
            y: int = field(default=N)
            made: ClassVar[list] = []
            def __post_init__(self): C.made.append(1)
    """,
    )
    held = [m.C(7)]
    p.edit(m, "N = 1", "N = 2", "    made:", "    z: tuple = ()\n    made:")
    assert dataclasses.astuple(held[0]) == (7, 1, ()) and m.C(0).y == 2 and m.C.made == [1, 1]
    assert warned(p.edit(m, "x: int", "x: int\n    needed: str"), "needed")
    p.edit(m, "(slots=True)", "(order=True)", "\n    needed: str", "")
    assert held[0] < m.C(8)


def case_dataclass_fields_reordered(p):
    m = p.load("m", "from dataclasses import dataclass\n@dataclass\nclass C:\n    a: int\n    b: int\n")
    c = m.C(1, 2)
    p.edit(m, "a: int\n    b: int", "b: int\n    a: int")
    assert c == m.C(2, 1)


def case_named_tuples(p):
    m = p.load(
        "m",
        """
        import collections, typing
        P = collections.namedtuple("P", "x y")
        class Q(typing.NamedTuple):
            x: int
            def f(self): return 1
    """,
    )
    held = [m.P(1, 2), m.Q(3)]
    p.edit(m, '"x y")', '"x y z", defaults=[0])', "x: int", "x: int\n    y: int = 4", "return 1", "return self.y")
    assert held == [m.P(1, 2, 0), m.Q(3, 4)] and type(held[0]) is m.P and held[1].f() == 4


def case_typed_dict_protocol_and_generic(p):
    m = p.load(
        "m",
        """
        import typing
        class D(typing.TypedDict):
            a: int
        class E(D):
            e: int
        @typing.runtime_checkable
        class P(typing.Protocol):
            def f(self): ...
        class Box[T]:
            v = 1
        class Old(typing.Generic[typing.AnyStr]):
            v = 1
        Alias = list[Box[int]] | None
    """,
    )
    box, old, held = m.Box[int](), m.Old[str](), [m.D]
    p.edit(m, "a: int", "a: int\n    b: str", "def f", "def __len__", "v = 1", "v = 2")
    assert held[0].__required_keys__ == {"a", "b"} and m.E.__required_keys__ == {"a", "b", "e"} and isinstance([], m.P)
    assert (box.v, old.v) == (2, 2) and typing.get_origin(m.Box[int]) is m.Box and m.Alias == list[m.Box[int]] | None


def case_enum_kinds(p):
    m = p.load(
        "m",
        """
        import enum
        class Level(enum.IntEnum):
            LOW = 1
            HIGH = 2
            def label(self): return self.name
        class Perm(enum.Flag):
            R = enum.auto()
            W = enum.auto()
        Mode = enum.Enum("Mode", "A B")
        DEFAULT = Level.HIGH
        TOP = Level.HIGH.value
        NAMES = {Level.LOW: "low"}
    """,
    )
    held = [m.Level.HIGH, m.Perm.R | m.Perm.W, m.Mode.B, m.Perm(0)]
    p.edit(m, "HIGH = 2", "HIGH = 5", "    R =", "    X = enum.auto()\n    R =", '"A B"', '"Z A B"')
    assert held[0] is m.Level.HIGH is m.DEFAULT and held[0] == m.TOP == 5 and m.NAMES[m.Level.LOW] == "low"
    assert held[1] is m.Perm.R | m.Perm.W and held[1].value == 6 and held[2] is m.Mode.B and held[3] is m.Perm(0)
    assert m.Level(5) is held[0] and held[0].label() == "HIGH"


def case_enum_member_removed(p):
    m = p.load("m", "import enum\nclass E(enum.Enum):\n    A = 1\n    B = 2\n")
    b = m.E.B
    p.edit(m, "    B = 2\n", "")
    assert list(m.E) == [m.E.A] and (b.name, b.value) == ("B", 2) and not hasattr(m.E, "B")


def case_nested_class_rebuilt_inside_a_plain_one(p):
    m = p.load(
        "m",
        """
        import enum
        class Outer:
            state = []
            class Kind(enum.Enum):
                A = 1
            default = Kind.A
            class Inner:
                class Deep:
                    def f(self): return 1
    """,
    )
    held, state = [m.Outer.Kind.A, m.Outer.Inner.Deep()], m.Outer.state
    p.edit(m, "A = 1", "A = 2", "f(self): return 1", "f(self, n=2): return n")
    assert held[0] is m.Outer.Kind.A is m.Outer.default and held[1].f() == 2 and m.Outer.state is state
    p.edit(m, "class Outer:", "class Outer(Exception):")
    assert held[0] is m.Outer.Kind.A and type(held[1]) is m.Outer.Inner.Deep and m.Outer.state is state


def case_conditional_members_and_aliases(p):
    m = p.load(
        "m",
        """
        class C:
            def __add__(self, other): return 1
            __radd__ = __add__
            if True:
                def f(self): return 1
    """,
    )
    c = m.C()
    f = c.f
    p.edit(m, "other): return 1", "other, n=2): return n", "f(self): return 1", "f(self, n=3): return n")
    assert (c + 0, 0 + c, f()) == (2, 2, 3)


def case_class_doc_annotations_and_source(p):
    m = p.load("m", 'class C:\n    "one"\n    a: int\n    b: int = 1\n')
    p.edit(m, "class C", "\n\nclass C", "one", "two", "a: int", "z: str")
    assert (m.C.__doc__, m.C.__annotations__) == ("two", {"z": str, "b": int}) and inspect.getsourcelines(m.C)[1] == 3


def case_class_becomes_a_function_and_back(p):
    m = p.load("m", "class make:\n    v = 1\n")
    held, made = [m.make], m.make()
    p.edit(m, "class make:\n    v = 1", "def make(): return 2")
    assert held[0]() == 2 and made.v == 1
    p.edit(m, "def make(): return 2", "class make:\n    v = 3")
    assert held[0]().v == 3


def case_renamed_class_leaves_its_instances(p):
    m = p.load("m", "class A:\n    v = 1\n")
    a = m.A()
    p.edit(m, "class A", "class B", "1", "2")
    assert a.v == 1 and not hasattr(m, "A")


def case_ctypes_structure(p):
    m = p.load(
        "m",
        "import ctypes\nclass S(ctypes.Structure):\n    _fields_ = [('a', ctypes.c_int)]\n    def f(self): return 1\n",
    )
    s = m.S(5)
    p.edit(m, "return 1", "return self.a")
    assert s.f() == 5
    p.change(m, "c_int)", "c_int), ('b', ctypes.c_char * 4096)")
    assert "S" in str(p.refused()) and s.f() == 5 and not hasattr(s, "b")


def case_class_with_another_name_and_module(p):
    m = p.load("m", "class C:\n    v = 1\nC.__module__, C.__qualname__ = 'public', 'Nice'\n")
    c = m.C()
    p.edit(m, "v = 1", "v = 2")
    assert c.v == 2
    p.edit(m, *REBUILD)
    assert type(c) is m.C and isinstance(c, m.Extra) and (m.C.__module__, m.C.__qualname__) == ("public", "Nice")


def case_decorator_returns_a_subclass(p):
    p.load("deco", "def extend(cls):\n    class Extended(cls):\n        extra = cls.v * 10\n    return Extended\n")
    m = p.load("m", "from deco import extend\n@extend\nclass C:\n    v = 1\n")
    c = m.C()
    p.edit(m, "v = 1", "v = 2")
    assert type(c) is m.C and (c.v, c.extra) == (2, 20)


def case_descriptors_that_list_themselves(p):
    m = p.load(
        "m",
        """
        class Field:
            def __init__(self, n): self.n = n
            def __set_name__(self, owner, name): owner.fields.append((name, self.n))
        class C:
            fields = []
            a = Field(1)
            b = Field(2)
    """,
    )
    p.edit(m, "Field(1)", "Field(5)")
    assert m.C.fields == [("a", 5), ("b", 2)]
    p.edit(m, "    b = Field(2)\n", "")
    assert m.C.fields == [("a", 5)]


def case_enum_member_keeps_what_the_program_set(p):
    m = p.load("m", "import enum\nclass E(enum.Enum):\n    A = 1\n")
    m.E.A.hits = 3
    p.edit(m, "A = 1", "A = 2")
    assert (m.E.A.hits, m.E.A.value) == (3, 2)
