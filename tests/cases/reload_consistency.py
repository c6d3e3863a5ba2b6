"""Statements that run during a reload see one version of everything, as after a fresh start."""

from project import warned


def case_enum_member_added_above_a_lookup(p):
    m = p.load("m", "import enum\nclass E(enum.Enum):\n    A=1\nT={E.A:1}\nX=T[E.A]\n")
    assert m.X == 1
    p.edit(m, "T={E.A:1}", "    B=2\nT={E.A:1}")
    assert m.X == 1


def case_constant_from_a_set_of_members(p):
    m = p.load(
        "m",
        """
        import enum
        class E(enum.Enum):
            A=1
            B=2
        DONE={E.A}
        OPEN=[e.name for e in E if e not in DONE]
    """,
    )
    assert m.OPEN == ["B"]
    p.edit(m, "DONE={E.A}", "    C=3\nDONE={E.A}")
    assert m.OPEN == ["B", "C"]


def case_new_field_used_through_a_plain_subclass(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass, field
        @dataclass
        class P:
            x:int=1
        class D(P): pass
        X=D(1)
    """,
    )
    assert repr(m.X) == "D(x=1)"
    p.edit(m, "class D(P): pass\nX=D(1)", "    y:int=2\nclass D(P): pass\nX=D(1,5)")
    assert repr(m.X) == "D(x=1, y=5)"


def case_new_field_read_through_an_importers_subclass(p):
    p.write("m", "import v\nX=v.D().x\n")
    p.write("u", "from dataclasses import dataclass\n@dataclass\nclass P:\n    x:int=1\n")
    p.write("v", "from u import P\nclass D(P): pass\n")
    import m
    import u

    __import__("v")
    assert m.X == 1
    p.change(m, "X=v.D().x", "X=v.D().y")
    p.change(u, "    x:int=1\n", "    x:int=1\n    y:int=2\n")
    p.reload()
    assert m.X == 2


def case_new_statement_looks_up_a_rebuilt_class(p):
    m = p.load("m", "from dataclasses import dataclass, field\n@dataclass\nclass P:\n    x:int=1\nT={P:'p'}\n")
    p.edit(m, "    x:int=1\nT={P:'p'}", "    x:int=2\nT={P:'p'}\nX=T[P]")
    assert m.X == "p"


def case_constant_read_through_a_list_of_classes(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass, field
        @dataclass
        class P:
            x:int=1
        ALL=[P]
        X=[c.x for c in ALL]
    """,
    )
    assert m.X == [1]
    p.edit(m, "    x:int=1", "    x:int=2")
    assert m.X == [2]


def case_rebuilt_class_held_as_default_or_attribute(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass, field
        @dataclass
        class P:
            x:int=1
        def mk(c=P): return c().x
        class F:
            cls=P
        X=mk()
        Y=F.cls.x
    """,
    )
    assert m.X == 1
    assert m.Y == 1
    p.edit(
        m,
        "    x:int=1\ndef mk(c=P): return c().x\nclass F:\n    cls=P\nX=mk()",
        "    x:int=2\ndef mk(c=P): return c().x\nclass F:\n    cls=P\nX=mk()+0",
    )
    assert m.X == 2
    assert m.Y == 2


def case_rebuilt_class_held_as_default_factory(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass, field
        @dataclass
        class P:
            x:int=1
        @dataclass
        class Q:
            p:P=field(default_factory=P)
        X=Q().p.x
    """,
    )
    assert m.X == 1
    p.edit(
        m,
        "    x:int=1\n@dataclass\nclass Q:\n    p:P=field(default_factory=P)\nX=Q().p.x",
        "    x:int=2\n@dataclass\nclass Q:\n    p:P=field(default_factory=P)\nX=Q().p.x+0",
    )
    assert m.X == 2


def case_edited_statement_catches_a_rebuilt_exception(p):
    m = p.load(
        "m",
        """
        class E(Exception): pass
        ERR=(E,)
        def f():
            try: raise E
            except ERR: return 1
        X=f()
    """,
    )
    assert m.X == 1
    p.edit(
        m,
        "class E(Exception): pass\nERR=(E,)\ndef f():\n    try: raise E\n    except ERR: return 1\nX=f()",
        "class E(ValueError): pass\nERR=(E,)\ndef f():\n    try: raise E\n    except ERR: return 1\nX=f()+0",
    )
    assert m.X == 1


def case_edited_statement_calls_a_redecorated_function(p):
    m = p.load("m", "def d(f): return lambda:10*f()\ndef f(): return 1\nT=[f]\nX=T[0]()\n")
    assert m.X == 1
    p.edit(m, "def f(): return 1\nT=[f]\nX=T[0]()", "@d\ndef f(): return 1\nT=[f]\nX=T[0]()+0")
    assert m.X == 10


def case_edited_statement_sees_one_version(p):
    m = p.load(
        "m",
        """
        class B:
            R=[]
            def __init_subclass__(c): B.R.append(c)
        class A(B):
            v=1
        N=len(B.R)
        S=len(B.__subclasses__())
    """,
    )
    assert m.N == 1
    assert m.S == 1
    p.edit(m, "    v=1\nN=len(B.R)\nS=len(B.__subclasses__())", "    v=2\nN=len(B.R)+0\nS=len(B.__subclasses__())+0")
    assert m.N == 1
    assert m.S == 1


def case_new_statement_runs_after_the_rehash(p):
    m = p.load("m", "class K:\n    def __hash__(s): return 1\nk=K()\nT={k:1}\n")
    p.edit(
        m,
        "    def __hash__(s): return 1\nk=K()\nT={k:1}",
        "    def __hash__(s): return 2\nk=K()\nT={k:1}\nT[k]=2\nX=len(T)",
    )
    assert m.X == 1


def case_failed_reload_leaves_no_results_in_a_cache(p):
    m = p.load("m", "import functools\ndef g(): return 1\n@functools.cache\ndef f(x): return g()\n")
    p.change(
        m,
        "def g(): return 1\n@functools.cache\ndef f(x): return g()",
        "def g(): return 2\n@functools.cache\ndef f(x): return g()\nX=f(5)\n1 / 0",
    )
    p.refused()
    assert m.f(5) == 1


def case_follower_under_suppress_raises(p):
    m = p.load(
        "m",
        """
        import contextlib
        K='a'
        T={'a':1}
        V=0
        with contextlib.suppress(KeyError):
            V=T[K]
    """,
    )
    assert m.V == 1
    p.edit(m, "K='a'", "K='b'")
    assert m.V == 0


def case_follower_under_suppress_succeeds(p):
    m = p.load(
        "m",
        """
        import contextlib
        K='b'
        T={'a':1}
        V=0
        with contextlib.suppress(KeyError):
            V=T[K]
    """,
    )
    assert m.V == 0
    p.edit(m, "K='b'", "K='a'")
    assert m.V == 1


def case_table_computed_through_an_enum_property(p):
    m = p.load(
        "m",
        """
        import enum
        import random
        from typing import Protocol, ClassVar
        W,H=80,24
        class Kind(enum.Enum):
            ROCK='#'
            FLOOR='.'
            @property
            def solid(s): return s in SOLID
        SOLID={Kind.ROCK}
        COST={k:(9 if k.solid else 1) for k in Kind}
    """,
    )
    assert repr(m.COST) == "{<Kind.ROCK: '#'>: 9, <Kind.FLOOR: '.'>: 1}"
    p.edit(
        m,
        "W,H=80,24\nclass Kind(enum.Enum):\n    ROCK='#'",
        "W,H=100,24\nclass Kind(enum.Enum):\n    ROCK='#'\n    WATER='w'",
    )
    assert repr(m.COST) == "{<Kind.ROCK: '#'>: 9, <Kind.WATER: 'w'>: 1, <Kind.FLOOR: '.'>: 1}"


def case_constant_inherited_from_a_rebuilt_class(p):
    m = p.load(
        "m",
        """
        import typing
        from dataclasses import dataclass, field
        @dataclass
        class B:
            K:typing.ClassVar[int]=1
        class Mid(B): pass
        X=Mid.K
        def f(k=Mid.K): return k
    """,
    )
    assert m.X == 1
    assert m.f() == 1
    p.edit(m, "    K:typing.ClassVar[int]=1", "    K:typing.ClassVar[int]=2")
    assert m.X == 2
    assert m.f() == 2


def case_follower_reads_a_spent_iterator(p):
    m = p.load("m", "pairs=zip('ab',[1,2])\nK=1\nT={k:v*K for k,v in pairs}\n")
    assert m.T == {"a": 1, "b": 2}
    report = p.edit(m, "K=1", "K=2")
    assert warned(report, "`T`", "`K`")


def case_augmenting_an_imported_list_piles_up(p):
    p.write("m", "from u import L\nL+=[1]\n")
    p.write("u", "L=[0]\n")
    import m

    __import__("u")
    assert m.L == [0, 1]
    report = p.edit(m, "L+=[1]", "L+=[2]")
    assert warned(report, "not undone")


def case_augmented_attribute_piles_up(p):
    m = p.load("m", "class C: n=0\nC.n+=1\nD={'a':0}\nD['a']+=1\n")
    assert m.C.n == 1
    assert m.D == {"a": 1}
    report = p.edit(m, "C.n+=1\nD={'a':0}\nD['a']+=1", "C.n+=2\nD={'a':0}\nD['a']+=2")
    assert warned(report, "not undone")


def case_edited_del_of_an_item(p):
    m = p.load("m", "D={'a':1,'b':2}\ndel D['a']\n")
    assert m.D == {"b": 2}
    report = p.edit(m, "del D['a']", "del D['b']")
    assert warned(report, "not undone")


def case_classes_made_in_a_module_loop(p):
    m = p.load("m", "R={}\nfor n in 'ab':\n    class K:\n        v=1\n        name=n\n    R[n]=K\n")
    a = m.R["a"]()
    _b = m.R["b"]()
    assert a.v == 1
    assert isinstance(a, m.R["a"])
    report = p.edit(m, "        v=1", "        v=2")
    assert warned(report, "not undone")
