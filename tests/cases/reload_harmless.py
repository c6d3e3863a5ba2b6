"""Edits to imports that give the same objects, and edits to annotations, change nothing else."""


def case_submodule_import_added(p):
    m = p.load("m", "import os\nX=os.getcwd()\nstate=[os.sep]\n")
    m.state.append(1)
    report = p.edit(m, "X=os.getcwd()", "import os.path\nX=os.getcwd()")
    assert not report.warnings, report.warnings
    assert m.state[-1] == 1


def case_import_split(p):
    m = p.load("m", "from collections import deque, Counter\nQ=deque()\n")
    report = p.edit(
        m, "from collections import deque, Counter", "from collections import Counter\nfrom collections import deque"
    )
    assert not report.warnings, report.warnings


def case_relative_import_made_absolute(p):
    p.write("m", "import pkg.b\n")
    p.write("pkg.__init__", "")
    p.write("pkg.a", "K=1\ndef mk(): return []\n")
    p.write("pkg.b", "from .a import K, mk\nS=[K]\nT=mk()\n")
    __import__("m")
    import pkg
    import pkg.a
    import pkg.b

    pkg.b.S.append(1)
    report = p.edit(pkg.b, "from .a import K, mk", "from pkg.a import K, mk")
    assert not report.warnings, report.warnings
    assert pkg.b.S[-1] == 1


def case_star_import_made_explicit(p):
    m = p.load("m", "from os.path import *\nS=[sep]\nX=join('a','b')\n")
    m.S.append(1)
    report = p.edit(m, "from os.path import *", "from os.path import sep, join")
    assert not report.warnings, report.warnings
    assert m.S[-1] == 1


def case_annotation_import_modernised(p):
    m = p.load(
        "m",
        """
        import collections
        from typing import Callable
        H:list[Callable]=[]
        class C:
            h:dict[str,Callable]={}
    """,
    )
    m.H.append(1)
    m.C.h[1] = 1
    assert m.H == [1]
    assert m.C.h == {1: 1}
    p.edit(m, "from typing import Callable", "from collections.abc import Callable")
    assert m.H == [1]
    assert m.C.h == {1: 1}


def case_import_moved_under_type_checking(p):
    m = p.load(
        "m",
        """
        from __future__ import annotations
        from typing import TYPE_CHECKING
        from decimal import Decimal
        S:list[Decimal]=[]
        def f(x:Decimal): pass
    """,
    )
    m.S.append(1)
    report = p.edit(m, "from decimal import Decimal", "if TYPE_CHECKING:\n    from decimal import Decimal")
    assert not report.warnings, report.warnings
    assert m.S[-1] == 1


def case_type_hint_added_to_state(p):
    m = p.load("m", "cache={}\n")
    m.cache[1] = 1
    assert m.cache == {1: 1}
    p.edit(m, "cache={}", "cache:dict={}")
    assert m.cache == {1: 1}


def case_overloads_removed(p):
    m = p.load(
        "m",
        """
        import typing
        @typing.overload
        def f(x:int): ...
        @typing.overload
        def f(x:str): ...
        def f(x): return 2
    """,
    )
    _f = m.f
    report = p.edit(
        m,
        "@typing.overload\ndef f(x:int): ...\n@typing.overload\ndef f(x:str): ...\ndef f(x): return 2",
        "def f(x): return 1",
    )
    assert not report.warnings, report.warnings


def case_function_held_by_a_dict_call(p):
    m = p.load(
        "m",
        """
        import atexit,signal,threading
        def f(*a): return 1
        atexit.register(f)
        class Bus:
            def __init__(s): s.l=[]
            def sub(s,f): s.l.append(f)
        bus=Bus()
        bus.sub(f)
        t=threading.Timer(1,f)
        D=dict(a=f)
        class C:
            p=property(f)
            s=staticmethod(f)
    """,
    )
    p.cleanup.callback(m.atexit.unregister, m.f)
    report = p.edit(m, "def f(*a): return 1", "def f(*a): return 2")
    assert not report.warnings, report.warnings


def case_frozenset_of_members(p):
    m = p.load(
        "m",
        """
        import enum
        class E(enum.Enum):
            A=1
        class G:
            def __init__(s,e): s.e=e
        g=G(E.A)
        S=frozenset({E.A})
    """,
    )
    report = p.edit(m, "class G:", "    B=2\nclass G:")
    assert not report.warnings, report.warnings


def case_full_reload_of_class_attributes(p):
    m = p.load(
        "m",
        """
        class C:
            A=1
            B=A*2
            L=[i for i in range(A)]
            def f(s,x=B): return x
        class D(C):
            E=C.B+1
        X=D.A
    """,
    )
    p.change(m, "    A=1", "    A=2")
    report = p.reload(full=True)
    assert not report.warnings, report.warnings


def case_annotation_edit_keeps_a_dataclass_classvar(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass
        from typing import ClassVar
        @dataclass
        class C:
            seen: ClassVar[list] = []
    """,
    )
    m.C.seen.append(1)
    p.edit(m, "[list]", "[list[int]]")
    assert m.C.seen == [1]
