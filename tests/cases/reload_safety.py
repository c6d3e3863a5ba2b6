"""Rules 7 and 8: all or nothing, other threads, the report, and source as people save it."""

import ast
import gc
import inspect
import sys
import threading
import traceback
import warnings

from project import until

import hot


def case_any_exception_rolls_back(p):
    m = p.load("m", "X = 1\nclass C:\n    v = 1\n    def f(self): return 1\n")
    text = "X = 1"
    for statement in ["raise SystemExit(3)", "raise KeyboardInterrupt", "def r(): r()\nr()", "import no_such_module"]:
        p.change(m, text, text := f"X = 2\n{statement}")
        assert p.refused().__cause__ is not None and m.X == 1 and not hasattr(m, "r")


def case_rollback_reaches_followers_lines_and_containers(p):
    m = p.load("m", "N = 1\nITEMS = []\nclass C:\n    v = 1\ndef f(): return 1\n")
    user = p.load("user", "from m import N\nclass D:\n    n = N\nX = 1 / N\n")
    p.change(m, "N = 1", "\nN = 0", "[]", "[]\nITEMS.append(1)", "def f", "C.extra = 1\ndef f", "v = 1", "w = 1")
    assert "user.py:4" in str(p.refused())
    assert (m.N, m.ITEMS, m.C.v, user.N, user.D.n, m.f.__code__.co_firstlineno) == (1, [], 1, 1, 1, 5)
    assert not hasattr(m.C, "w") and not hasattr(m.C, "extra")


def case_failed_class_leaves_no_subclass(p):
    m = p.load("m", "class Base: pass\nclass A(Base): pass\n")
    p.change(m, "A(Base): pass", "A(Base, Exception): pass\nclass B(Base): pass\n1 / 0")
    error = p.refused()
    assert m.Base.__subclasses__() == [m.A] and (error.lineno, error.needs_restart) == (4, False)


def case_errors_that_only_the_compiler_finds(p):
    m = p.load("m", "def f(): return 1\nX = 1\n")
    text = "X = 1"
    for statement in [
        "return 1",
        "def g(a, a): pass",
        "if False:\n    break",
        "def g():\n    nonlocal z",
        "from __future__ import annotations",
        "await x",
    ]:
        p.change(m, text, text := statement + " # here")
        assert isinstance(p.refused().__cause__, SyntaxError) and m.X == 1, statement


def case_report_and_callbacks(p):
    m = p.load("m", "A = 1\nB = 1\ndef f(): return 1\n")
    seen = []
    hot.on_reload(lambda report: 1 / 0)
    assert hot.on_reload(seen.append) == seen.append
    report = p.edit(m, "A = 1", "A = 2", "B", "C", "return 1", "return 2")
    assert seen == [report] and isinstance(report, hot.Report) and report.duration_ms > 0
    assert (report.changed, report.added, report.removed) == (["m.A", "m.f"], ["m.C"], ["m.B"])
    assert report.counts["functions_swapped"] == 1 and "ZeroDivisionError" in report.warnings[0]
    assert {it["statement"]: it["action"] for it in report.decisions}["f"] == "swapped"
    p.change(m, "A = 2", "A = (")
    p.refused()
    assert len(seen) == 1


def case_adapter_can_refuse(p):
    calls = []

    class Adapter:
        def begin(self):
            calls.append("begin")

        def finish(self, report):
            calls.append([it.__name__ for it in report.new_objects])
            raise hot.ReloadError("the schema is frozen")

        def abort(self):
            calls.append("abort")

    m = p.load("m", "class C:\n    v = 1\n")
    c = m.C()
    hot.add_adapter(Adapter())
    p.change(m, "C:", "C(Exception):")
    assert "the schema is frozen" in str(p.refused()) and calls == ["begin", ["C"], "abort"]
    assert type(c) is m.C and not isinstance(c, Exception)


def case_threads_never_see_half_a_reload(p):
    a = p.load("a", "X = 0\nfor _ in range(1): pass\nY = 0\ndef pair(): return X, Y\n")
    stop, torn = threading.Event(), []

    def watch():
        while not stop.is_set():
            x, y = a.pair()
            torn.extend([(x, y)] * (x != y))

    sys.setswitchinterval(1e-5)
    thread = threading.Thread(target=watch)
    thread.start()
    for n in range(10):
        p.edit(
            a,
            f"X = {n}",
            f"X = {n + 1}",
            f"Y = {n}",
            f"Y = {n + 1}",
            f"range({n * 50000 + 1})",
            f"range({n * 50000 + 50001})",
        )
    stop.set()
    thread.join()
    assert not torn and a.pair() == (10, 10)


def case_new_code_may_wait_for_a_thread(p):
    m = p.load("m", "from concurrent.futures import ThreadPoolExecutor\npool = ThreadPoolExecutor()\nX = 1\n")
    p.edit(m, "X = 1", "X = pool.submit(int, '2').result()")
    assert m.X == 2


def case_reloads_from_several_threads(p):
    modules = [p.load(f"m{n}", "class C:\n    v = 0\n") for n in range(4)]
    objects, done = [m.C() for m in modules], []

    def work(m):
        for n in range(1, 20):
            p.path(m.__name__).write_text(f"class C:\n    __slots__ = ('s{n}',)\n    v = {n}\n")
            hot.reload(m)
            gc.collect(0)
        done.append(m)

    for m in modules:
        threading.Thread(target=work, args=(m,), daemon=True).start()
    until(lambda: len(done) == 4, 300)
    assert [it.v for it in objects] == [19] * 4


def case_metaclass_hooks_are_not_called(p):
    m = p.load(
        "m",
        """
        log = []
        class Meta(type):
            def __setattr__(cls, name, value): log.append(name)
            def __bool__(cls): log.append("bool"); return True
            def __getattribute__(cls, name): log.append(name); return super().__getattribute__(name)
        class C(metaclass=Meta):
            v = 1
            def __getattribute__(self, name): log.append(name); return super().__getattribute__(name)
            def __init__(self): pass
        class Lazy:
            def __getattribute__(self, name): log.append(name); raise AttributeError(name)
            def __call__(self): pass
        lazy = Lazy()
        alias = lazy
    """,
    )
    c = m.C()
    m.log.clear()
    p.edit(
        m,
        "v = 1",
        "v = 2",
        "(self): pass\nclass",
        "(self): self.n = 0\nclass",
        "alias = lazy",
        "alias, other = lazy, lazy",
    )
    assert m.log == [] and (c.v, c.n) == (2, 0)


def case_compiled_as_the_loader_would(p):
    m = p.load("m", "import os\ndef f(): return 1\nclass C:\n    def g(self): return 1\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        p.edit(
            m,
            "f(): return 1",
            "f(x): return os.getcwd(), x is 1",
            "g(self): return 1",
            "g(self, a):\n        return os.sep, 1 / a",
        )
    assert [it.lineno for it in caught] == [2]
    whole = compile(p.path("m").read_text().replace("is", "=="), m.__file__, "exec")
    fresh = next(it for it in whole.co_consts[::-1] if hasattr(it, "co_consts")).co_consts
    assert m.C.g.__code__ in fresh and m.f.__code__.co_filename == m.__file__


def case_lines_after_many_moves(p):
    m = p.load(
        "m",
        """
        import functools
        def make():
            return lambda: 1 / 0
        class C:
            @functools.cache
            def f(self):
                return held()
        held = make()
    """,
    )
    for _ in range(3):
        p.edit(m, "import functools", "import functools\n# pad", "class C:", "class C:\n")
    try:
        m.C().f()
    except ZeroDivisionError as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
    assert [(it.lineno, it.line) for it in frames] == [(13, "return held()"), (6, "return lambda: 1 / 0")]


def case_five_hundred_reloads(p):
    m = p.load(
        "m",
        """
        import dataclasses, enum
        hooks = []
        def hook(fn):
            hooks.append(fn)
            return fn
        @hook
        def f(n=0): return n
        class E(enum.Enum):
            A = 0
        @dataclasses.dataclass(frozen=True)
        class D:
            n: int = 0
    """,
    )
    table = {m.E.A: m.D(), m.D: m.f}
    for n in range(500):
        p.edit(m, f"={n})", f"={n + 1})", f"= {n}\n", f"= {n + 1}\n")
        if n == 50:
            gc.collect()
            objects = len(gc.get_objects())
    gc.collect()
    assert table[m.E.A] == m.D(0) and m.hooks == [table[m.D]] and m.f() == m.E.A.value == m.D().n == 500
    assert len(gc.get_objects()) < objects + 200


# Source as people save it

CLEAN = 'seen = []\nclass Café:\n    größe = 1\n    def f(self):\n        return """a\nb"""\ndef g(): return 1\n'
SAVED = {
    "bom": lambda text: b"\xef\xbb\xbf" + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace("    ", "\t").encode(),
    "latin": lambda text: ("# -*- coding: latin-1 -*-\n" + text).encode("latin-1"),
    "shebang": lambda text: ("#!/usr/bin/env python\r\n# vim: set fileencoding=cp1252 :\r\n" + text).encode("cp1252"),
    "unended": lambda text: text.rstrip().encode(),
    "form_feed": lambda text: text.replace("def g", "\f\ndef g").replace("class", "\fclass").encode(),
    "decomposed": lambda text: text.replace("é", "e\u0301").encode(),
    "continued": lambda text: text.replace("größe =", "größe \\\n  =").replace("\n", "  \n", 1).encode(),
}


def case_every_way_of_saving(p):
    for index, save in enumerate(SAVED.values()):
        m = p.load(f"dossier_é_{index}.mödule", save(CLEAN))
        seen, c = m.seen, m.Café()
        p.write(m.__name__, save(CLEAN.replace("= 1", "= 2").replace("b", "c").replace("g()", "g(n=0)")))
        assert not hot.reload(m).warnings and (c.größe, c.f(), m.g(0)) == (2, "a\nc", 1) and m.seen is seen, index


def case_another_way_of_saving_is_no_edit(p):
    m = p.load("m", CLEAN)
    for name, save in SAVED.items():
        p.write("m", save(CLEAN))
        report = hot.reload(m)
        assert (report.changed, report.added, report.removed, report.warnings) == ([], [], [], []), name


def case_what_python_rejects_is_refused(p):
    m = p.load("m", "X = 1\n")
    rejected = {
        "UTF-16": "X = 2\n".encode("utf-16"),
        "NUL": "X = 2\n".encode("utf-16-le"),
        "null bytes": b"X = 2\n\0",
        "UTF-8": b"X = '\xe9'\n",
        "encoding": b"# coding: nonsense\nX = 2\n",
        "tabs": b"if X:\n\tX = 2\n        X = 3\n",
        "non-printable": "X =\u00a02\n".encode(),
        "too deep": b"X = " + b"[" * 100_000 + b"]" * 100_000,
        "nested too": b"X = " + b"-" * 1_000_000 + b"1",
        "deeply": b"X = " + b"lambda: " * 100_000 + b"1",
        "too large": b"#" * (65 << 20),
    }
    for words, source in rejected.items():
        p.write("m", source)
        try:
            hot.reload(m)
        except hot.ReloadError as error:
            assert words in str(error) and "m.py:" in str(error), (words, str(error))
        else:
            raise AssertionError(words)
    assert m.X == 1


def case_deep_source_that_python_accepts(p):
    m = p.load("m", "X = 1\n")
    chain = "if X == 0: pass\n" + "".join(f"elif X == {n}: Y = {n}\n" for n in range(2, 300))
    p.edit(m, "X = 1", "X = " + " + ".join(["1"] * 290) + "\nZ = " + "[" * 90 + "]" * 90 + "\n" + chain)
    assert m.X == m.Y == 290


def case_emptied_file(p):
    m = p.load("m", "X = 1\n")
    p.edit(m, "X = 1\n", "")
    assert not hasattr(m, "X")
    p.write("m", "X = 2")
    hot.reload(m)
    assert m.X == 2


def case_type_stubs_name_everything(p):
    stubs = {
        node.name: node for node in ast.parse(hot.type_stubs).body if isinstance(node, ast.ClassDef | ast.FunctionDef)
    }

    def public(names):
        return {name for name in names if not name.startswith("_")}

    assert public(stubs) == public(vars(hot)) - {"type_stubs"}
    for cls in (hot.Report, hot.Edit):
        assert public(it.name for it in stubs[cls.__name__].body) == public(vars(cls))
    for name in public(stubs) - {"Report", "Edit", "ReloadError"}:
        arguments = [it.arg for it in ast.walk(stubs[name].args) if isinstance(it, ast.arg)]
        assert sorted(arguments) == sorted(inspect.signature(getattr(hot, name)).parameters), name


def case_traceback_of_a_failure_has_the_new_lines(p):
    m = p.load("m", "def f(n):\n    return 1 / n\n")
    p.change(m, "def f", "\n\ndef f", "/ n\n", "/ n\nf(0)\n")
    frames = traceback.extract_tb(p.refused().__cause__.__traceback__)
    assert [(it.lineno, it.line) for it in frames] == [(5, "f(0)"), (4, "return 1 / n")]
