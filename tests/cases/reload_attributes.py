"""Attributes that change their kind, and caches of every make."""

import sys

from project import warned


def case_new_base_with_an_init(p):
    m = p.load("m", "class B:\n    def __init__(s): s.a=[]\nclass C: pass\n")
    _instance = m.C()
    report = p.edit(m, "class C: pass", "class C(B): pass")
    assert warned(report, "`a`")


def case_init_override_removed(p):
    m = p.load("m", "class B:\n    def __init__(s): s.a=1\nclass C(B):\n    pass\n    def __init__(s): pass\n")
    _instance = m.C()
    report = p.edit(m, "    def __init__(s): pass\n", "")
    assert warned(report, "`a`")


def case_attribute_becomes_a_property(p):
    m = p.load("m", "class C:\n    def __init__(s):\n        s.a=2\n")
    c = m.C()
    assert c.a == 2
    report = p.edit(
        m,
        "        s.a=2\n",
        "        s.a=2\n    @property\n    def a(s): return s._a\n    @a.setter\n    def a(s,v): s._a=v\n",
    )
    assert warned(report, "`a`", "property")


def case_attribute_becomes_a_descriptor(p):
    m = p.load(
        "m",
        """
        class D:
            def __set_name__(s,o,n): s.n='_'+n
            def __get__(s,o,t): return getattr(o,s.n)
            def __set__(s,o,v): setattr(o,s.n,v)
        class C:
            def __init__(s):
                s.a=2
    """,
    )
    c = m.C()
    assert c.a == 2
    report = p.edit(m, "    def __init__(s):", "    a=D()\n    def __init__(s):")
    assert warned(report, "`a`", "property")


def case_property_becomes_an_attribute(p):
    m = p.load(
        "m",
        """
        class C:
            def __init__(s):
                s.a=2
            @property
            def a(s): return s._a
            @a.setter
            def a(s,v): s._a=v
    """,
    )
    c = m.C()
    assert c.a == 2
    p.edit(m, "    @property\n    def a(s): return s._a\n    @a.setter\n    def a(s,v): s._a=v\n", "")
    assert c.a == 2


def case_attribute_becomes_a_method(p):
    m = p.load("m", "class C:\n    def __init__(s):\n        pass\n        s.a=2\n")
    _instance = m.C()
    report = p.edit(m, "        s.a=2", "    def a(s): return 3")
    assert warned(report, "`a`", "method")


def case_attribute_becomes_a_cached_property(p):
    m = p.load("m", "import functools\nclass C:\n    def __init__(s):\n        pass\n        s.a=2\n")
    c = m.C()
    assert c.a == 2
    p.edit(m, "        s.a=2", "    @functools.cached_property\n    def a(s): return 3")
    assert c.a == 3


def case_cached_property_overridden_in_a_subclass(p):
    m = p.load(
        "m",
        """
        import functools
        class B:
            @functools.cached_property
            def a(s): return 3
        class C(B):
            pass
    """,
    )
    c = m.C()
    assert c.a == 3
    p.edit(m, "    pass\n", "    pass\n    @functools.cached_property\n    def a(s): return 4\n")
    assert c.a == 4


def case_new_attribute_that_init_goes_on_to_fill(p):
    m = p.load("m", "class C:\n    def __init__(s):\n        pass\n")
    _instance = m.C()
    report = p.edit(
        m,
        "        pass\n",
        "        pass\n        s.a=0\n        s.a+=1\n        s.l=[]\n        s.l.append(1)\n        s.d={}\n        s.d['k']=1\n",
    )
    assert warned(report, "`l`", "first value")


def case_cache_that_calls_an_edited_method_of_its_argument(p):
    m = p.load(
        "m",
        """
        import functools
        @functools.cache
        def area(x): return x.w()
        class C:
            def w(s): return 1
    """,
    )
    c = m.C()
    assert m.area(c) == 1
    p.edit(m, "    def w(s): return 1", "    def w(s): return 2")
    assert m.area(c) == 2


def case_cache_keyed_by_the_edited_function(p):
    m = p.load("m", "import functools\n@functools.cache\ndef apply(f): return f()\ndef g(): return 1\n")
    assert m.apply(m.g) == 1
    p.edit(m, "def g(): return 1", "def g(): return 2")
    assert m.apply(m.g) == 2


def case_cache_with_a_local_import(p):
    p.write(
        "m",
        """
        import functools
        from u import K,g
        @functools.cache
        def c(): return K
        @functools.cache
        def d(): return g()
        @functools.cache
        def e():
            from u import g
            return g()
    """,
    )
    p.write("u", "K=1\ndef g(): return 1\n")
    import m
    import u

    assert m.e() == 1
    p.edit(u, "K=1\ndef g(): return 1", "K=2\ndef g(): return 2")
    assert m.e() == 2


def case_class_based_memoizer(p):
    m = p.load(
        "m",
        """
        class memo:
            def __init__(s,f): s.f=f; s.d={}
            def __call__(s,*a):
                if a not in s.d: s.d[a]=s.f(*a)
                return s.d[a]
        @memo
        def f(): return 1
    """,
    )
    assert m.f() == 1
    p.edit(m, "def f(): return 1", "def f(): return 2")
    assert m.f() == 2


def case_home_made_cached_property(p):
    m = p.load(
        "m",
        """
        class lazy:
            def __init__(s,f): s.f=f
            def __get__(s,o,t):
                v=o.__dict__[s.f.__name__]=s.f(o); return v
        class C:
            @lazy
            def a(s): return 1
    """,
    )
    c = m.C()
    assert c.a == 1
    p.edit(m, "    def a(s): return 1", "    def a(s): return 2")
    assert c.a == 2


def case_plain_mixin_gains_the_abstract_method(p):
    m = p.load(
        "m",
        """
        import abc
        class A(abc.ABC):
            @abc.abstractmethod
            def f(s): pass
        class M:
            pass
        class C(M,A): pass
    """,
    )
    p.edit(m, "class C(M,A): pass", "    def f(s): pass\nclass C(M,A): pass")
    assert repr(type(m.C())) == "<class 'm.C'>"


def case_class_attribute_named_like_its_constant(p):
    m = p.load("m", "N=1\nclass C:\n    N=N\n    M=[N for _ in 'a']\nclass D:\n    N=5\n    L=[N]\n")
    m.D.L.append(1)
    assert m.C.N == 1
    p.edit(m, "N=1", "N=2")
    assert m.C.N == 2


def case_class_cut_then_pasted_back(p):
    m = p.load("m", "class C:\n    v=1\n")
    c = getattr(m, "C", int)()
    assert isinstance(c, m.C)
    p.edit(m, "class C:\n    v=1", "")
    p.edit(m, "\n", "class C:\n    v=2\n")
    assert isinstance(c, m.C)


def case_set_name_added(p):
    m = p.load("m", "class D:\n    pass\nclass C:\n    x=D()\n")
    p.edit(m, "class C:", "    def __set_name__(s,o,n): s.n=n\nclass C:")
    assert m.C.x.n == "x"


def case_dataclass_default_is_one_object(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass, field
        class S: pass
        @dataclass
        class C:
            x:S=S()
            y:int=1
    """,
    )
    _instance = m.C()
    assert m.C().x is m.C.x
    p.edit(m, "    y:int=1", "    y:int=2")
    assert m.C().x is m.C.x


def case_enum_init_reads_a_constant(p):
    m = p.load(
        "m",
        """
        import enum
        def h(v): return v*1
        K=1
        class E(enum.Enum):
            A=1
            def __init__(s,v): s.k=K
    """,
    )
    assert m.E.A.k == 1
    p.edit(m, "def h(v): return v*1\nK=1", "def h(v): return v*2\nK=2")
    assert m.E.A.k == 2


def case_metaclass_reads_a_constant(p):
    m = p.load(
        "m",
        """
        K=1
        class B:
            def __init_subclass__(c): c.k=K
        class C(B): pass
        class M(type):
            def __init__(c,*a): c.k=K
        class D(metaclass=M): pass
    """,
    )
    assert m.D.k == 1
    p.edit(m, "K=1", "K=2")
    assert m.D.k == 2


def case_library_metaclass_works_its_table_out_again(p):
    library = """
        class Meta(type):
            def __init__(cls, *args): cls._fields = None
            def __call__(cls):
                cls._fields = cls._fields or [name for name in vars(cls) if name[0] != "_"]
                return cls._fields
    """
    p.write("site-packages.forms", library)
    sys.path.append("site-packages")
    m = p.load("m", "from forms import Meta\nclass Form(metaclass=Meta):\n    a = 1\n")
    assert m.Form() == ["a"]
    p.edit(m, "a = 1", "a = 1; b = 2")
    assert m.Form() == ["a", "b"]


def case_members_of_one_name_change_places(p):
    first, second = "    def f(self): return 1\n", "    def f(self): return 2\n"
    m = p.load("m", "class C:\n" + first + second)
    p.edit(m, first + second, second + first)
    assert m.C().f() == 1
