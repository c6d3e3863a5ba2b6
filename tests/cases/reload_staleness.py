"""Results that an edit outdates indirectly: each is brought up to date, or named in a warning."""

import copy

from project import warned


def case_list_of_names_keeps_one_entry(p):
    m = p.load(
        "m",
        """
        NAMES = []
        class App:
            def __init__(self): self.paths = []
            def route(self, path):
                def add(f):
                    self.paths.append((path, f.__name__))
                    return f
                return add
        app = App()
        def command(f):
            NAMES.append(f.__name__)
            return f
        class Base:
            kinds = []
            def __init_subclass__(cls): cls.kinds.append(cls.__name__)
        @command
        @app.route("/a")
        def a(x): pass
        @command
        def b(): pass
        class One(Base): size = 1
        class Two(Base): pass
        """,
    )
    assert not p.edit(m, "def a(x)", "def a(x, y=1)", "size = 1", "size = 2").warnings
    assert (m.NAMES, m.app.paths, m.Base.kinds) == (["a", "b"], [("/a", "a")], ["One", "Two"])
    assert warned(p.edit(m, '"/a"', '"/b"'), "`a`", "`paths`")


def case_tuple_registry_keeps_one_entry(p):
    m = p.load(
        "m",
        """
        ALL = ()
        def add(f):
            global ALL
            ALL += (f,)
            return f
        class Meta(type):
            made = ()
            def __init__(cls, *args): Meta.made = (*Meta.made, cls)
        @add
        def a(): return 1
        @add
        def b(): return 2
        class One(metaclass=Meta): size = 1
        """,
    )
    assert not p.edit(m, "a(): return 1", "a(x=3): return x", "size = 1", "size = 2").warnings
    assert ([f() for f in m.ALL], m.Meta.made) == ([3, 2], (m.One,))


def case_counter_is_named(p):
    source = "class Base:\n    count = 0\n    def __init_subclass__(cls): Base.count += 1\nclass One(Base): size = 1\n"
    m = p.load("m", source)
    assert warned(p.edit(m, "size = 1", "size = 2"), "`One`", "`count`")
    assert not p.edit(m, "size = 2\n", "size = 2\nclass Two(Base): pass\n").warnings


def case_cached_property_follows_what_it_uses(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        RATE, SIZE = 2, 1
        def bonus(): return 0
        class Order:
            def __reload__(self): raise AssertionError("its class has not changed")
            @cached_property
            def total(self): return 10 * RATE + bonus()
            @cached_property
            def slots(self): return [None] * WIDTH
        WIDTH = 1
        """,
    )
    order = m.Order()
    total, slots = order.total, order.slots
    assert not p.edit(m, "= 2, 1", "= 3, 1").warnings
    assert (total, order.total) == (20, 30)
    p.edit(m, "return 0", "return 5")
    assert order.total == 35
    assert warned(p.edit(m, "WIDTH = 1", "WIDTH = 2"), "`slots`", "`WIDTH`")
    assert order.slots is slots


def case_attribute_set_in_new(p):
    source = """
        class Point:
            def __new__(cls, x):
                self = super().__new__(cls)
                self.x = x
                return self
    """
    m = p.load("m", source)
    point = m.Point(1)
    report = p.edit(m, "self.x = x", "self.x = x; self.tags = []; self.y = x")
    assert point.tags == [] and warned(report, "`y`")


def case_data_from_an_edited_helper(p):
    m = p.load(
        "m",
        """
        def cell(i): return i
        def build(): return [cell(i) for i in range(3)]
        class World:
            def step(self): return cell(1)
        def start(): return World()
        TABLE = build()
        world = start()
        """,
    )
    report = p.edit(m, "return i\n", "return -i\n")
    assert m.TABLE == [0, 1, 2] and len(report.warnings) == 1 and warned(report, "`TABLE`", "`cell`")


FILLED = "SQUARES = {}\nROWS = []\nfor i in range(3):\n    SQUARES[i] = i * i\nfor j in range(2):\n    ROWS.append(j)\n"


def case_edited_loop_names_what_it_leaves(p):
    m = p.load("m", FILLED)
    assert not p.edit(m, "i * i", "i + i").warnings and m.SQUARES == {0: 0, 1: 2, 2: 4}
    assert warned(p.edit(m, "range(3)", "range(2)"), "for i", "not undone")
    assert warned(p.edit(m, "append(j)", "append(-j)"), "for j", "not undone")
    assert warned(p.edit(m, "for j in range(2):\n    ROWS.append(-j)\n", ""), "for j", "not undone")


def case_loop_replaced_by_a_comprehension(p):
    m = p.load("m", FILLED + "ROWS.append(9)\n")
    report = p.edit(
        m, "ROWS = []", "ROWS = [j for j in range(4)]", "for j in range(2):\n    ROWS.append(j)\nROWS.append(9)\n", ""
    )
    assert m.ROWS == [0, 1, 2, 3] and not report.warnings


def case_name_read_above_its_definition(p):
    m = p.load("m", "A = 1\nB = 2\ndef f(): pass\nclass C: pass\n")
    assert warned(p.edit(m, "A = 1", "A = B + 1"), "`A`", "`B`", "later")
    assert warned(p.edit(m, "def f()", "def f(c: C)"), "`f`", "`C`", "later")


def case_name_read_lazily_above_its_definition(p):
    m = p.load(
        "m",
        "from __future__ import annotations\ndef set_up():\n    global E\n    E = 1\nset_up()\n# here\nclass C: pass\nE = 2\n",
    )
    added = "type T = list[C]\ndef f[X: C](c: C) -> C: pass\nA = C if False else 0\nG = (C for _ in [])\nD = E"
    assert not p.edit(m, "# here", added).warnings


def case_copy_after_base_gains_a_slot(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass, field
        @dataclass(slots=True)
        class C:
            a:int=1
        class D(C): pass
    """,
    )
    d = m.D()
    assert repr(copy.deepcopy(d)) == "D(a=1)"
    p.edit(m, "class D(C): pass", "    b:int=2\nclass D(C): pass")
    assert repr(copy.deepcopy(d)) == "D(a=1, b=2)"


def case_reordered_lambdas_keep_their_code(p):
    m = p.load("m", "def mk():\n    a=lambda:1\n    b=lambda:2\n    return a,b\n")
    a, b = m.mk()
    assert a() == 1
    assert b() == 2
    p.edit(m, "    a=lambda:1\n    b=lambda:2", "    b=lambda:2\n    a=lambda:1")
    assert a() == 1
    assert b() == 2


def case_lambda_is_told_from_a_new_neighbour(p):
    m = p.load("m", "def mk():\n    d={}\n    d['a']=lambda:1\n    return d\n")
    a = m.mk()["a"]
    assert a() == 1
    p.edit(m, "    d['a']=lambda:1", "    d['z']=lambda:0\n    d['a']=lambda:5")
    assert a() == 5


def case_annotation_follows_and_state_stays(p):
    m = p.load("m", "T=int\nitems:list[T]=[]\nclass C:\n    xs:list[T]=[]\n")
    m.items.append(1)
    m.C.xs.append(1)
    assert m.items == [1]
    assert m.C.xs == [1]
    p.edit(m, "T=int", "T=str")
    assert m.items == [1]
    assert m.C.xs == [1]


def case_assigned_value_of_cached_property_is_kept(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        DEFAULT = "Untitled"
        class Page:
            def __init__(self, title=None):
                if title: self.title = title
            @cached_property
            def title(self): return DEFAULT
    """,
    )
    page = m.Page("My essay")
    p.edit(m, "Untitled", "New page")
    assert page.title == "My essay", page.title


def case_plain_attribute_of_subclass_is_not_a_cached_value(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        K = 1
        class Base:
            @cached_property
            def size(self): return K
        class Fixed(Base):
            size = None
            def __init__(self): self.size = 77
    """,
    )
    fixed = m.Fixed()
    p.edit(m, "K = 1", "K = 2")
    assert fixed.size == 77, fixed.size


def case_cache_is_not_dropped_for_an_unrelated_name(p):
    auth = p.load(
        "auth",
        """
        import functools, os, secrets
        @functools.cache
        def secret_key(): return os.environ.get("NO_SUCH_KEY") or secrets.token_hex()
    """,
    )
    m = p.load("m", "class Repo:\n    def get(self): return 1\n")
    key = auth.secret_key()
    p.edit(m, "return 1", "return 2")
    assert auth.secret_key() == key


def case_run_once_function_is_not_run_twice(p):
    m = p.load("m", "import functools\nhandlers = []\n@functools.cache\ndef setup(): handlers.append(1)\n")
    q = p.load("q", "class Queue:\n    def append(self, x): return 1\n")
    m.setup()
    p.edit(q, "return 1", "return 2")
    m.setup()
    assert m.handlers == [1]


def case_cached_property_that_reads_another_one_follows(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        K = 1
        class Room:
            @cached_property
            def area(self): return K
            @cached_property
            def cost(self): return self.area * 10
    """,
    )
    room = m.Room()
    assert room.cost == 10
    report = p.edit(m, "K = 1", "K = 2")
    assert (room.area, room.cost) == (2, 20) and not report.warnings, (room.area, room.cost)


def case_dropped_cached_property_keeps_sets_valid(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        K = 1
        class S:
            def __init__(self, n): self.n = n
            @cached_property
            def key(self): return self.n * K
            def __hash__(self): return hash(self.key)
    """,
    )
    items = [m.S(i) for i in range(30)]
    group = set(items)
    p.edit(m, "K = 1", "K = 2")
    assert all(it in group for it in items)


def case_cache_with_no_arguments_follows_a_method_of_a_global(p):
    m = p.load(
        "m",
        """
        import functools
        class Store:
            def count(self): return 1
        store = Store()
        @functools.cache
        def total(): return store.count()
        """,
    )
    assert m.total() == 1
    p.edit(m, "return 1", "return 2")
    assert m.total() == 2


def case_cache_with_no_arguments_follows_a_dispatch_table(p):
    m = p.load(
        "m",
        """
        from functools import cache
        class Item:
            def price(self): return 1
        ITEMS = [Item()]
        @cache
        def total(): return sum(it.price() for it in ITEMS)
    """,
    )
    m.total()
    report = p.edit(m, "return 1", "return 2")
    assert m.total() == 2 and not report.warnings


def case_cache_with_no_arguments_follows_a_getter(p):
    m = p.load(
        "m",
        """
        from functools import cache
        class Settings:
            def url(self): return "old"
        @cache
        def get_settings(): return Settings()
        @cache
        def address(): return get_settings().url()
    """,
    )
    m.address()
    p.edit(m, '"old"', '"new"')
    assert m.address() == "new"


def case_cached_property_follows_an_override_in_a_subclass(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        class Base:
            @cached_property
            def total(self): return self.compute()
        class Sub(Base):
            def compute(self): return 10
    """,
    )
    it = m.Sub()
    assert it.total
    report = p.edit(m, "10", "20")
    assert it.total == 20 and not report.warnings


def case_cached_property_reached_through_super_is_dropped(p):
    m = p.load(
        "m",
        """
        from functools import cached_property
        class Base:
            @cached_property
            def total(self): return 10
        class Sub(Base):
            @property
            def total(self): return super().total + 1
    """,
    )
    it = m.Sub()
    assert it.total
    report = p.edit(m, "10", "20")
    assert it.total == 21 and not report.warnings
