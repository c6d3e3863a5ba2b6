"""Less common edits, across all the rules."""

import asyncio
import dataclasses

from project import warned


def edit_on_second_pass(p, loop, *edit):
    m, reports = p.load("m", f"def work(h):\n    out = []\n{loop}"), []
    return m.work(lambda i: i == 1 and reports.append(p.edit(m, *edit))), reports[0].warnings


def case_while_guard_added(p):
    m = p.load("m", "def g(xs):\n    while xs:\n        yield xs.pop()\n")
    g = m.g([1, 2])
    next(g)
    p.edit(m, "while xs:\n        yield xs.pop()", "while len(xs) > 1:\n        yield xs.pop() + xs.pop()")
    assert list(g) == []


def case_while_cond_shrinks(p):
    assert edit_on_second_pass(
        p,
        "    i = 0\n    while i < 9:\n        out.append(i)\n        h(i)\n        i += 1\n    return out\n",
        "i < 9",
        "i < 2",
    ) == ([0, 1], [])


def case_while_cond_flag(p):
    assert edit_on_second_pass(
        p,
        "    i = 0\n    while i < 2:\n        out.append(i)\n        h(i)\n        i += 1\n    return out\n",
        "i < 2",
        "i < 4",
    ) == ([0, 1, 2, 3], [])


def case_registry_dup_raises(p):
    m = p.load(
        "m",
        "R = {}\ndef reg(f):\n    if f.__name__ in R: raise ValueError('dup')\n    R[f.__name__] = f\n    return f\n@reg\ndef f(): return 1\n@reg\nclass C:\n    v = 1\n",
    )
    assert not p.edit(m, "f(): return 1", "f(k=2): return k", "v = 1", "v = 2").warnings
    assert (m.R["f"](), m.R["C"].v) == (2, 2)


def case_subclass_registry_rejects_duplicates(p):
    b = p.load(
        "b",
        "class P:\n    R = {}\n    def __init_subclass__(c):\n        if c.__name__ in P.R: raise ValueError('dup')\n        P.R[c.__name__] = c\n",
    )
    m = p.load("m", "from b import P\nclass A(P):\n    v = 1\n")
    p.edit(m, "v = 1", "v = 2")
    assert b.P.R["A"].v == 2


def case_singleton_decorator(p):
    m = p.load(
        "m",
        "def singleton(c):\n    i = {}\n    def get():\n        if c not in i: i[c] = c()\n        return i[c]\n    return get\n@singleton\nclass A:\n    v = 1\n",
    )
    a = m.A()
    a.x = 1
    p.edit(m, "v = 1", "v = 2")
    assert a.v == 2
    assert m.A() is a


def case_super_init_call_added(p):
    m = p.load(
        "m",
        "class B:\n    def __init__(self): self.hooks = []\nclass A(B):\n    def __init__(self):\n        self.x = 1\n",
    )
    a = m.A()
    r = p.edit(m, "self.x = 1", "super().__init__()\n        self.x = 1")
    assert warned(r, "hooks") and a.x == 1


def case_init_sub_overrides_literal(p):
    m = p.load(
        "m",
        "class A:\n    def __init__(s):\n        s.x = 1\nclass B(A):\n    def __init__(s):\n        super().__init__()\n        s.x = 1\n",
    )
    b = m.B()
    p.edit(m, "s.x = 1\nclass", "s.x = 1\n        s.k = 0\nclass", "__()\n", "__()\n        s.k = 9\n")
    assert b.k == 9


def case_enum_init_attr(p):
    m = p.load(
        "m", "import enum\nclass A(enum.Enum):\n    R = (1, 2)\n    def __init__(self, a, b):\n        self.s = a + b\n"
    )
    h = m.A.R
    r = p.edit(m, "a + b", "a * b * 10")
    assert h.s == 20 and not r.warnings


def case_enum_new_edited(p):
    m = p.load(
        "m",
        "import enum\nclass A(enum.Enum):\n    @staticmethod\n    def _generate_next_value_(name, *a): return name.lower()\n    Rr = enum.auto()\n",
    )
    r = p.edit(m, "lower", "upper")
    assert m.A.Rr.value == "RR" and not r.warnings


def case_hash_by_str(p):
    m = p.load(
        "m",
        "class K:\n    def __init__(s, n): s.n = n\n    def __repr__(s): return f'k{s.n}'\n    def __hash__(s): return hash(repr(s))\n",
    )
    ks = [m.K(i) for i in range(20)]
    s = set(ks)
    p.edit(m, "'k{", "'K{")
    assert all(k in s for k in ks)


def case_hash_by_helper_module(p):
    h = p.load("h", "def norm(x): return x\n")
    m = p.load(
        "m", "import h\nclass K:\n    def __init__(s, n): s.n = n\n    def __hash__(s): return hash(h.norm(s.n))\n"
    )
    ks = [m.K(i) for i in range(20)]
    s = set(ks)
    p.edit(h, "return x", "return x + 1000")
    assert all(k in s for k in ks)


def case_registry_sorted(p):
    m = p.load(
        "m",
        "R = []\ndef reg(n):\n    def d(f):\n        R.append((n, f)); R.sort(key=lambda t: t[0])\n        return f\n    return d\n@reg(1)\ndef f(): pass\n@reg(2)\ndef g(): pass\n",
    )
    p.edit(m, "reg(1)", "reg(3)")
    assert m.R == [(2, m.g), (3, m.f)]


def case_override_stmt_after_class(p):
    m = p.load("m", "class C:\n    v = 1\nC.v = 2\n")
    p.edit(m, "    v = 1", "    v = 5")
    assert m.C.v == 2


def case_func_attr_override(p):
    m = p.load("m", "def f():\n    'a'\nf.__doc__ = 'custom'\nf.__name__ = 'g'\n")
    p.edit(m, "f():\n    'a'", "f(k=1):\n    'b'")
    assert (m.f.__doc__, m.f.__name__) == ("custom", "g")


def case_patch_in_other_module(p):
    m = p.load("m", "class C:\n    def f(s): return 1\n")
    u = p.load("u", "from m import C\ndef g(s): return 9\nC.f = g\n")
    p.edit(m, "return 1", "return 2")
    assert u.g(0) == 9
    assert m.C().f() == 9


def case_enum_comp_state_method_edit(p):
    m = p.load("m", "import enum\nclass A(enum.Enum):\n    R = 1\n    def f(s): return 1\ncounts = {a: 0 for a in A}\n")
    m.counts[m.A.R] = 5
    p.edit(m, "return 1", "return 1\n    def g(s): pass")
    assert m.counts[m.A.R] == 5


def case_method_attr_survives_rebuild(p):
    m = p.load(
        "m",
        "import dataclasses\n@dataclasses.dataclass\nclass A:\n    x: int = 0\n    def f(s, seen=[]):\n        seen.append(1); return len(seen)\n",
    )
    m.A.f.tag = 1
    m.A().f()
    p.edit(m, "= 0", "= 1")
    assert (m.A.f.tag, m.A().f()) == (1, 2)


def case_instance_decorator(p):
    m = p.load("m", "def inst(c): return c()\n@inst\nclass a:\n    v = 1\n    def __init__(s): s.d = {}\n")
    h = m.a
    h.d["k"] = 1
    p.edit(m, "v = 1", "v = 2")
    assert h is m.a
    assert (h.v, h.d) == (2, {"k": 1})


def case_own_memo_plain_name(p):
    m = p.load(
        "m",
        "def remember(f):\n    seen = {}\n    def w(x):\n        if x not in seen: seen[x] = f(x)\n        return seen[x]\n    return w\n@remember\ndef f(x): return 1\n",
    )
    m.f(0)
    r = p.edit(m, "return 1", "return 2")
    assert m.f(0) == 2 and not r.warnings


def case_own_memo_dict_subclass(p):
    m = p.load(
        "m",
        "class memoize(dict):\n    def __init__(s, f): s.f = f\n    def __call__(s, x): return s[x]\n    def __missing__(s, x):\n        s[x] = s.f(x)\n        return s[x]\n@memoize\ndef f(x): return 1\n",
    )
    m.f(0)
    r = p.edit(m, "return 1", "return 2")
    assert m.f(0) == 2 and not r.warnings


def case_cached_property_to_property(p):
    m = p.load("m", "import functools\nclass A:\n    @functools.cached_property\n    def x(s): return 1\n")
    a = m.A()
    assert a.x == 1
    p.edit(m, "    @functools.cached_property\n", "", "return 1", "return 2")
    assert a.x() == 2


def case_map_with_function(p):
    m = p.load("m", "def k(x): return x\nS = list(map(k, [1, 2]))\n")
    r = p.edit(m, "return x", "return -x")
    assert warned(r, "`S`", "`k`")


def case_sorted_with_key_function(p):
    m = p.load("m", "def k(x): return x\nS = sorted([1, 2], key=k)\n")
    r = p.edit(m, "return x", "return -x")
    assert warned(r, "`S`", "`k`")


def case_const_from_property(p):
    m = p.load("m", "class C:\n    @property\n    def n(s): return 1\nc = C()\nN = c.n\n")
    r = p.edit(m, "return 1", "return 2")
    assert m.N == 2 and not r.warnings


def case_operator_const(p):
    m = p.load("m", "class V:\n    def __add__(s, o): return 1\nv = V()\nX = v + v\n")
    r = p.edit(m, "return 1", "return 2")
    assert m.X == 2 and not r.warnings


def case_settings_dataclass_singleton(p):
    m = p.load("m", "from dataclasses import dataclass\n@dataclass\nclass S:\n    n: int = 1\ns = S()\n")
    r = p.edit(m, "= 1", "= 2")
    assert m.s.n == 1 and warned(r, "`s`")


def case_set_name_edited(p):
    m = p.load(
        "m",
        "class D:\n    def __set_name__(s, o, n): s.n = n\n    def __get__(s, o, t): return s.n\nclass A:\n    x = D()\n",
    )
    r = p.edit(m, "s.n = n", "s.n = n.upper()")
    assert m.A().x == "X" and not r.warnings


def case_removed_base_still_used(p):
    m = p.load("m", "class B: pass\nclass A(B): pass\n")
    assert warned(p.edit(m, "class B: pass\n", ""), "`B`", "gone")


def case_frozen_object_setattr(p):
    m = p.load("m", "class A:\n    def __init__(s):\n        s.x = 1\n")
    a = m.A()
    r = p.edit(m, "s.x = 1", "s.x = 1\n        object.__setattr__(s, 'zed', 2)")
    assert hasattr(a, "zed") or warned(r, "zed")


def case_class_order(p):
    m = p.load("m", "class A:\n    a = 1\n    def z(s): pass\n")
    p.edit(m, "    def z", "    def b(s): pass\n    def z")
    assert [k for k in vars(m.A) if k[0] != "_"] == ["a", "b", "z"]


def case_lambda_inserted_before(p):
    m = p.load("m", "def mk(n):\n    a = lambda x: x + n\n    return a\n")
    a = m.mk(3)
    p.edit(m, "    a =", "    z = lambda x: x * n * 100\n    a =", "x + n", "x + n + 1")
    assert a(1) == 5


def case_subclasshook_edit(p):
    m = p.load(
        "m", "import abc\nclass A(abc.ABC):\n    @classmethod\n    def __subclasshook__(c, k): return k is int\n"
    )
    assert isinstance(1, m.A)
    p.edit(m, "is int", "is str")
    assert not isinstance(1, m.A)


def case_make_dataclass_local_subclass(p):
    m = p.load("m", "from dataclasses import dataclass\n@dataclass\nclass A:\n    x: int = 0\n")

    @dataclasses.dataclass
    class B(m.A):
        z: int = 1

    b = B()
    r = p.edit(m, "x: int = 0", "x: int = 0\n    y: int = 2")
    assert b.z == 1 and warned(r, "B`", "`y`")


def case_class_body_import(p):
    m = p.load("m", "N = 1\n")
    u = p.load("u", "class C:\n    from m import N\n")
    r = p.edit(m, "1", "2")
    assert u.C.N == 2 and not r.warnings


def case_sort_key_reload(p):
    m = p.load("m", "class A:\n    __slots__ = ('x',)\n")
    xs = [m.A() for _ in range(5)]
    rs = []
    xs.sort(key=lambda a: (rs or rs.append(p.edit(m, "'x',", "'x', 'y'")), 1)[1])
    assert not any(hasattr(a, "x") for a in xs) and warned(rs[0], "still held")


def case_unstarted_generator(p):
    m = p.load("m", "def g():\n    for i in range(2):\n        yield 1\n")
    g = m.g()
    r = p.edit(m, "yield 1", "yield 2")
    assert list(g) == [2, 2]
    assert not r.warnings


def case_task_not_started(p):
    m = p.load("m", "async def g(o):\n    for i in range(2):\n        o.append('o')\n")

    async def main():
        o = []
        t = asyncio.create_task(m.g(o))
        p.edit(m, "'o'", "'n'")
        await t
        return o

    assert asyncio.run(main()) == ["n", "n"]


def case_enum_init_new_attr(p):
    m = p.load(
        "m", "import enum\nclass A(enum.Enum):\n    R = (1, 2)\n    def __init__(self, a, b):\n        self.s = a + b\n"
    )
    r = p.edit(m, "a + b", "a + b\n        self.t = a * b")
    assert m.A.R.t == 2
    assert not r.warnings


def case_local_class_new_method(p):
    m = p.load("m", "def mk():\n    class C:\n        def f(s): return 1\n    return C\n")
    a = m.mk()()
    r = p.edit(m, "return 1", "return s.g()\n        def g(s): return 2")
    assert a.f() == 2 and warned(r, "C`")
