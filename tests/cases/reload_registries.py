"""Registries, and the decorators and hooks that keep them."""

from project import warned


def case_edited_registry_keeps_other_modules_entries(p):
    p.write("m", "R={}\ndef reg(f): R[f.__name__]=f; return f\n@reg\ndef a(): pass\n")
    p.write("u", "from m import reg\n@reg\ndef b(): pass\n")
    import m

    __import__("u")
    assert list(m.R) == ["a", "b"]
    p.edit(m, "R={}", "R={'x':0}")
    assert list(m.R) == ["x", "a", "b"]


def case_decorator_class_call_edited(p):
    m = p.load(
        "m",
        """
        class Times:
            def __init__(s,n): s.n=n
            def __call__(s,f):
                k=s.n
                return lambda: k*f()
        @Times(2)
        def f(): return 1
    """,
    )
    assert m.f() == 2
    p.edit(m, "        k=s.n", "        k=s.n+1")
    assert m.f() == 3


def case_decorator_reads_constant_of_third_module(p):
    p.write("m", "from u import d\n@d\ndef f(): return 1\n")
    p.write("u", "import cfg\ndef d(f):\n    if not cfg.DEBUG: return f\n    return lambda:('dbg',f())\n")
    p.write("cfg", "DEBUG=False\n")
    import cfg
    import m

    assert m.f() == 1
    p.edit(cfg, "DEBUG=False", "DEBUG=True")
    assert m.f() == ("dbg", 1)


def case_decorator_helper_edited(p):
    m = p.load(
        "m",
        """
        def name(f): return f.__name__.upper()
        R={}
        def d(f):
            R[name(f)]=f
            return f
        @d
        def foo(): pass
    """,
    )
    assert list(m.R) == ["FOO"]
    p.edit(m, "def name(f): return f.__name__.upper()", "def name(f): return f.__name__.title()")
    assert list(m.R) == ["Foo"]


def case_metaclass_table_holds_the_kept_field(p):
    m = p.load(
        "m",
        """
        class F:
            def __init__(s,d): s.d=d
            def __set_name__(s,o,n): s.o=o; s.n=n
        class M(type):
            def __init__(c,n,b,ns): c._f=[v for v in ns.values() if isinstance(v,F)]
        class A(metaclass=M):
            a=F(1)
            b=F(2)
    """,
    )
    assert m.A._f[0] is m.A.a
    p.edit(m, "    b=F(2)", "    b=F(3)")
    assert m.A._f[0] is m.A.a


def case_new_definition_takes_its_place(p):
    m = p.load("m", "R=[]\ndef reg(f): R.append(f); return f\n@reg\ndef a(): pass\n@reg\ndef c(): pass\n")
    assert [f.__name__ for f in m.R] == ["a", "c"]
    p.edit(m, "def c(): pass", "def b(): pass\n@reg\ndef c(): pass")
    assert [f.__name__ for f in m.R] == ["a", "b", "c"]


def case_renamed_key_keeps_its_place(p):
    m = p.load(
        "m",
        """
        class B:
            R={}
            def __init_subclass__(c): B.R[c.name]=c
        class C(B):
            name='a'
        class D(B):
            name='d'
    """,
    )
    assert repr(m.B.R) == "{'a': <class 'm.C'>, 'd': <class 'm.D'>}"
    p.edit(m, "    name='a'", "    name='b'")
    assert repr(m.B.R) == "{'b': <class 'm.C'>, 'd': <class 'm.D'>}"


def case_failed_reload_restores_a_record(p):
    m = p.load("m", 'H={}\ndef cmd(f): H[f.__name__]=(f,f.__doc__); return f\n@cmd\ndef a():\n    "x"\n')
    assert m.H["a"][1] == "x"
    p.change(m, '    "x"', '    "y"\n1 / 0')
    p.refused()
    assert m.H["a"][1] == "x"


def case_constant_computed_from_a_registry(p):
    m = p.load("m", "R={}\ndef reg(f): R[f.__name__]=f; return f\n@reg\ndef a(): pass\nNAMES=[k for k in R]\n")
    assert m.NAMES == ["a"]
    p.edit(m, "NAMES=[k for k in R]", "@reg\ndef b(): pass\nNAMES=[k for k in R]")
    assert m.NAMES == ["a", "b"]


def case_chaining_decorator_removed(p):
    m = p.load(
        "m",
        """
        class Reg:
            def __init__(s): s.l=[]
            def add(s,f): s.l.append(f); return s
        r=Reg()
        @r.add
        def a(): return 'a'
    """,
    )
    assert repr(type(m.r)) == "<class 'm.Reg'>"
    p.edit(m, "@r.add\ndef a(): return 'a'", "def a(): return 'a'")
    assert repr(type(m.r)) == "<class 'm.Reg'>"


def case_removed_subclass_stays_registered(p):
    m = p.load("m", "class B:\n    R={}\n    def __init_subclass__(c): B.R[c.__name__]=c\nclass A(B): pass\n")
    assert repr(m.B.R) == "{'A': <class 'm.A'>}"
    report = p.edit(m, "class A(B): pass\n", "")
    assert warned(report, "`A`", "`R`")


def case_removed_and_restored_class_is_registered_once(p):
    m = p.load(
        "m",
        """
        R=[]
        class M(type):
            def __init__(c,*a): R.append(c)
        class B(metaclass=M): pass
        class A(B): pass
    """,
    )
    assert repr(m.R) == "[<class 'm.B'>, <class 'm.A'>]"
    p.edit(m, "class A(B): pass\n", "")
    p.edit(m, "class B(metaclass=M): pass\n", "class B(metaclass=M): pass\nclass A(B): pass\n")
    assert repr(m.R) == "[<class 'm.B'>, <class 'm.A'>]"


def case_removed_method_stays_registered(p):
    m = p.load(
        "m",
        """
        R=[]
        def reg(f): R.append(f); return f
        class C:
            pass
            @reg
            def f(s): pass
    """,
    )
    assert len(m.R) == 1
    report = p.edit(m, "    @reg\n    def f(s): pass\n", "")
    assert warned(report, "`C.f`", "`R`")


def case_decorator_no_longer_registers(p):
    m = p.load(
        "m",
        """
        R=[]
        def reg(on):
            def d(f):
                if on: R.append(f)
                return f
            return d
        @reg(True)
        def a(): pass
    """,
    )
    assert len(m.R) == 1
    report = p.edit(m, "@reg(True)", "@reg(False)")
    assert warned(report, "`a`", "`R`")


def case_later_registration_keeps_its_key(p):
    m = p.load(
        "m",
        """
        R={}
        def reg(f): R['k']=f; return f
        @reg
        def a(): return 'a'
        @reg
        def b(): return 'b'
    """,
    )
    assert m.R["k"]() == "b"
    p.edit(m, "def a(): return 'a'", "def a(x=0): return 'a'")
    assert m.R["k"]() == "b"


def case_copy_on_write_registry(p):
    m = p.load(
        "m",
        """
        class App:
            def __init__(s): s.l=[]
            def reg(s,f): s.l=[*s.l,f]; return f
        app=App()
        @app.reg
        def a(): pass
    """,
    )
    assert len(m.app.l) == 1
    p.edit(m, "def a(): pass", "def a(x=0): pass")
    assert len(m.app.l) == 1


def case_failed_reload_restores_swapped_keys(p):
    m = p.load(
        "m",
        """
        R={}
        def reg(k):
            def d(f): R[k]=f; return f
            return d
        @reg('x')
        def a(): return 'a'
        @reg('y')
        def b(): return 'b'
    """,
    )
    assert m.R["x"]() == "a"
    assert m.R["y"]() == "b"
    p.change(
        m,
        "@reg('x')\ndef a(): return 'a'\n@reg('y')\ndef b(): return 'b'",
        "@reg('y')\ndef a(): return 'a'\n@reg('x')\ndef b(): return 'b'\n1 / 0",
    )
    p.refused()
    assert m.R["x"]() == "a"
    assert m.R["y"]() == "b"


def case_class_decorator_calls_the_edited_method(p):
    m = p.load(
        "m",
        """
        R={}
        def reg(c): R[c.name()]=c; return c
        @reg
        class C:
            @staticmethod
            def name(): return 'a'
    """,
    )
    assert list(m.R) == ["a"]
    p.edit(m, "    def name(): return 'a'", "    def name(): return 'b'")
    assert list(m.R) == ["b"]


def case_init_subclass_calls_the_edited_method(p):
    m = p.load(
        "m",
        """
        class B:
            def __init_subclass__(c): c.k=c.name()
        class C(B):
            @classmethod
            def name(c): return 1
    """,
    )
    assert m.C.k == 1
    p.edit(m, "    def name(c): return 1", "    def name(c): return 2")
    assert m.C.k == 2


def case_attribute_of_a_function_is_no_registration(p):
    m = p.load(
        "m",
        """
        def guarded(cls):
            cls.guarded = True
            return cls
        def as_view(cls):
            def view(): pass
            view.view_class = cls
            return view
        @guarded
        class Page: pass
    """,
    )
    view = m.as_view(m.Page)
    report = p.edit(m, "@guarded\n", "")
    assert view.view_class is m.Page
    assert not hasattr(m.Page, "guarded")
    assert not report.warnings, report.warnings
