"""Rule 5: what existing instances get, and the hooks that add to it."""

import gc
import weakref

from project import warned

REBUILD = ("class C:", "class Extra: pass\nclass C(Extra):")


def case_new_attributes_in_subclasses_and_slots(p):
    m = p.load(
        "m",
        """
        class C:
            __slots__ = ("a",)
            def __init__(self): self.a = 1
        class D(C): pass
    """,
    )
    held = [m.C(), m.D()]
    report = p.edit(m, '("a",)', '("a", "b", "__c")', "self.a = 1", "self.a, self.b = 1, {}; self.__c = -1")
    assert [(it.b, it._C__c) for it in held] == [({}, -1)] * 2 and held[0].b is not held[1].b and not report.warnings


def case_attribute_that_exists_is_not_overwritten(p):
    m = p.load("m", "class C:\n    def __init__(self): pass\n")
    first, second = m.C(), m.C()
    first.n = 7
    p.edit(m, "pass", "self.n = 0")
    assert (first.n, second.n) == (7, 0)


def case_attributes_that_cannot_be_filled_are_named(p):
    m = p.load(
        "m",
        """
        class Mixin:
            def __init__(self): self.from_base = 1
        class C:
            def __init__(self, on=True): self.setup()
            def setup(self): pass
    """,
    )
    c = m.C()
    report = p.edit(
        m,
        "self.setup()",
        "\n        self.setup()\n        if on: self.maybe = 1",
        "setup(self): pass",
        "setup(self): self.helped = 1",
    )
    assert warned(report, "maybe") and warned(report, "helped") and not vars(c)
    assert warned(p.edit(m, "class C:", "class C(Mixin):"), "from_base")


def case_instance_hook_runs_once_on_old_instances_only(p):
    m = p.load(
        "m",
        """
        class C:
            def __init__(self): self.runs = 0
            def __reload__(self): self.runs += 1
            def f(self): return 1
        class D(C):
            v = 1
        class Other:
            v = 1
    """,
    )
    c, d = m.C(), m.D()
    p.edit(m, "Other:\n    v = 1", "Other:\n    v = 2")
    assert (c.runs, d.runs) == (0, 0)
    report = p.edit(m, "return 1", "return 2", "(C):\n    v = 1", "(C):\n    v = 2\nfresh = C()")
    assert (c.runs, d.runs, m.fresh.runs, report.warnings) == (1, 1, 0, [])


def case_failing_instance_hook_undoes_everything(p):
    m = p.load("m", "class C:\n    def __init__(self, n): self.n = n\n")
    held = [m.C(1), m.C(0)]
    p.change(
        m, *REBUILD, "self.n = n\n", "self.n = n; self.new = []\n    def __reload__(self): self.n = 10 // self.n\n"
    )
    error = p.refused()
    assert isinstance(error.__cause__, ZeroDivisionError) and "m.py:4" in str(error)
    assert [vars(it) for it in held] == [{"n": 1}, {"n": 0}] and type(held[0]) is m.C and not hasattr(m, "Extra")


def case_no_finalizer_or_callback_runs(p):
    m = p.load("m", "log = []\nclass C:\n    def __del__(self): log.append('del')\n")
    held = [m.C()]
    references = [weakref.ref(it, m.log.append) for it in (held[0], m.C, m.C.__del__)]
    p.edit(m, "class C:", "class C:\n    __slots__ = ('__weakref__', 'a')")
    gc.collect()
    assert m.log == [] and [it() for it in references] == [held[0], m.C, m.C.__del__]
    held.clear()
    assert "del" in m.log


def case_remappable_follows_its_class_and_importers(p):
    m = p.load(
        "m",
        """
        import hot
        @hot.remappable
        class Rule:
            def __init__(self, n): self.n = n
        class Strict(Rule): pass
        A = Strict(1)
        B = Rule(2)
        current = A
    """,
    )
    held = {m.A: "a", m.B: "b"}
    p.edit(m, "current = A", "current = B")
    assert sorted(it.n for it in held) == [1, 2]
    p.edit(m, "Strict(1)", "Rule(5)", "class Rule:", "class Rule:\n    __slots__ = ('n', '__weakref__')")
    assert held == {m.A: "a", m.B: "b"} and m.A.n == 5


def case_module_hook_sees_the_old_objects(p):
    m = p.load(
        "m",
        """
        def f(): return 1
        class C:
            v = 1
        def __reload__(old):
            global seen, kept
            seen = old["f"](), f(), old["C"].v, C.v
            kept = old["kept"]
        def kept(): return 1
    """,
    )
    held = [m.f, m.C, m.kept]
    p.edit(m, "1", "2")
    assert m.seen == (1, 2, 1, 2) and held == [m.f, m.C, m.kept] and m.kept() == 1


def case_new_statement_finds_instances_up_to_date(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass
        @dataclass(slots=True)
        class Config:
            host: str = "a"
        class World:
            def __init__(self): self.n = 1
            def __reload__(self): log.append(self.extra)
        config, worlds, log = Config(), [World() for _ in range(100)], []
        def total(): return sum(it.n for it in worlds)
    """,
    )
    held = [m.config]
    ending = "worlds)\nPORT = config.port\nassert isinstance(config, Config)\nTOTAL = total()"
    p.change(
        m,
        '"a"',
        '"a"\n    port: int = 80',
        "= 1",
        "= 1; self.extra = 2",
        "it.n for it in worlds)",
        "it.extra for it in " + ending + " / 0",
    )
    p.refused()
    assert held[0] is m.config and type(m.config) is m.Config and not hasattr(m.worlds[0], "extra")
    assert not p.edit(m, " / 0", "").warnings
    assert (m.PORT, m.TOTAL, m.log) == (80, 200, [2] * 100) and held[0] is m.config


def case_hash_follows_another_module_and_the_hook(p):
    config = p.load("config", "SALT = 1\n")
    m = p.load(
        "m",
        """
        import config
        class K:
            def __init__(self, n): self.n = n
            def __hash__(self): return self.n * config.SALT
    """,
    )
    keys = {m.K(n) for n in range(50)}
    p.edit(config, "1", "977")
    assert all(key in keys for key in list(keys))
    p.edit(m, "    def __hash__", "    def __reload__(self): self.n += 13\n    def __hash__")
    assert all(key in keys for key in list(keys))


def case_subclass_of_namedtuple_keeps_its_fields_by_name(p):
    m = p.load("m", "from typing import NamedTuple\nclass A(NamedTuple):\n    x: int\n    y: int\nclass B(A): pass\n")
    it = m.B(x=1, y=2)
    p.edit(m, "x: int\n    y: int", "y: int\n    x: int")
    assert it.x == 1


def case_subclass_of_namedtuple_gains_a_field(p):
    m = p.load("m", "from typing import NamedTuple\nclass A(NamedTuple):\n    x: int\nclass B(A): pass\n")
    it = m.B(1)
    p.edit(m, "x: int", "x: int\n    z: int = 4")
    assert it.z == 4
