"""Registries, and the decorators and hooks that keep them."""


def case_edited_registry_keeps_other_modules_entries(p):
    p.write(
        "m",
        """
        R={}
        def reg(f): R[f.__name__]=f; return f
        @reg
        def a(): pass
    """,
    )
    p.write(
        "u",
        """
        from m import reg
        @reg
        def b(): pass
    """,
    )
    import m

    assert list(m.R) == ["a", "b"]
    p.change(m, "R={}", "R={'x':0}")
    p.reload()
    assert list(m.R) == ["x", "a", "b"]


def case_decorator_class_call_edited(p):
    p.write(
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
    import m

    assert m.f() == 2
    p.change(m, "        k=s.n", "        k=s.n+1")
    p.reload()
    assert m.f() == 3


def case_decorator_reads_constant_of_third_module(p):
    p.write(
        "m",
        """
        from u import d
        @d
        def f(): return 1
    """,
    )
    p.write(
        "u",
        """
        import cfg
        def d(f):
            if not cfg.DEBUG: return f
            return lambda:('dbg',f())
    """,
    )
    p.write(
        "cfg",
        """
        DEBUG=False
    """,
    )
    import cfg
    import m

    assert m.f() == 1
    p.change(cfg, "DEBUG=False", "DEBUG=True")
    p.reload()
    assert m.f() == ("dbg", 1)


def case_decorator_helper_edited(p):
    p.write(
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
    import m

    assert list(m.R) == ["FOO"]
    p.change(m, "def name(f): return f.__name__.upper()", "def name(f): return f.__name__.title()")
    p.reload()
    assert list(m.R) == ["Foo"]


def case_metaclass_table_holds_the_kept_field(p):
    p.write(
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
    import m

    assert m.A._f[0] is m.A.a
    p.change(m, "    b=F(2)", "    b=F(3)")
    p.reload()
    assert m.A._f[0] is m.A.a


def case_new_definition_takes_its_place(p):
    p.write(
        "m",
        """
        R=[]
        def reg(f): R.append(f); return f
        @reg
        def a(): pass
        @reg
        def c(): pass
    """,
    )
    import m

    assert [f.__name__ for f in m.R] == ["a", "c"]
    p.change(m, "def c(): pass", "def b(): pass\n@reg\ndef c(): pass")
    p.reload()
    assert [f.__name__ for f in m.R] == ["a", "b", "c"]


def case_renamed_key_keeps_its_place(p):
    p.write(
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
    import m

    assert repr(m.B.R) == "{'a': <class 'm.C'>, 'd': <class 'm.D'>}"
    p.change(m, "    name='a'", "    name='b'")
    p.reload()
    assert repr(m.B.R) == "{'b': <class 'm.C'>, 'd': <class 'm.D'>}"


def case_failed_reload_restores_a_record(p):
    p.write(
        "m",
        """
        H={}
        def cmd(f): H[f.__name__]=(f,f.__doc__); return f
        @cmd
        def a():
            "x"
    """,
    )
    import m

    assert m.H["a"][1] == "x"
    p.change(m, '    "x"', '    "y"\n1 / 0')
    p.refused()
    assert m.H["a"][1] == "x"
