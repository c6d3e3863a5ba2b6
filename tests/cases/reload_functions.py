"""Rule 3 for every kind of callable, and for the registries that decorators keep."""

import asyncio
import functools
import inspect

REGISTRY = """
    import collections
    routes, hooks, records, events = {}, [], [], collections.defaultdict(list)
    def route(path):
        def add(fn):
            routes[path] = fn
            return fn
        return add
    def hook(fn):
        hooks.append(fn)
        return fn
    def swallow(fn):
        hooks.append(fn)
    def record(name):
        def add(fn):
            records.append((name, {"call": fn}))
            return fn
        return add
    def on(event):
        def add(fn):
            events[event].append(fn)
            return fn
        return add
    def twice(fn):
        return lambda *args: 2 * fn(*args)
"""


def case_decorator_removed(p):
    p.load("reg", REGISTRY)
    m = p.load("m", "from reg import twice\n@twice\ndef f(): return 4\n")
    held = [m.f]
    assert not p.edit(m, "@twice\n", "").warnings
    assert held[0] is m.f and m.f() == 4


def case_decorator_returns_an_object(p):
    m = p.load(
        "m",
        """
        class Command:
            def __init__(self, fn): self.fn, self.name = fn, fn.__doc__
        @Command
        def go():
            "one"
            return 1
    """,
    )
    held = {"go": m.go}
    p.edit(m, "return 1", "return 2")
    assert held["go"].fn() == 2
    p.edit(m, '"one"', '"two"')
    assert held["go"] is m.go and m.go.name == "two"


def case_decorator_returns_none(p):
    reg = p.load("reg", REGISTRY)
    m = p.load("m", "from reg import swallow\n@swallow\ndef a(): return 1\n@swallow\ndef b(): return 2\n")
    p.edit(m, "return 2", "return 20")
    p.edit(m, "a(): return 1", "a(n=10): return n")
    assert [hook() for hook in reg.hooks] == [10, 20] and m.a is None


def case_decorator_calls_the_function(p):
    m = p.load("m", "@lambda fn: fn()\ndef table(): return [1]\nFIRST = table[0]\n")
    p.edit(m, "[1]", "[2]")
    assert (m.table, m.FIRST) == ([2], 2)


def case_decorator_itself_edited(p):
    deco = p.load("deco", "def tag(fn):\n    fn.tag = 1\n    return fn\n")
    m = p.load("m", "import deco\n@deco.tag\ndef f(): pass\nclass C:\n    @deco.tag\n    def g(self): pass\n")
    held = [m.f, m.C().g]
    p.edit(deco, "= 1", "= 2")
    assert [it.tag for it in held] == [2, 2]


def case_route_moved(p):
    reg = p.load("reg", REGISTRY)
    m = p.load("m", "from reg import route\nP = '/c'\n@route('/a')\ndef a(): return 1\n@route(P)\ndef c(): return 3\n")
    p.edit(m, "/a", "/b", "/c", "/d")
    assert {path: fn() for path, fn in reg.routes.items()} == {"/b": 1, "/d": 3}


def case_alias_added_by_the_program_stays(p):
    reg = p.load("reg", REGISTRY)
    m = p.load("m", "from reg import route\n@route('/a')\ndef a(): return 1\n")
    reg.routes["/alias"] = m.a
    p.edit(m, "a(): return 1", "a(n=2): return n")
    assert {path: fn() for path, fn in reg.routes.items()} == {"/a": 2, "/alias": 2}


def case_records_and_events(p):
    reg = p.load("reg", REGISTRY)
    m = p.load(
        "m",
        """
        from reg import record, on
        @record("x")
        def a(): return 1
        @record("y")
        def b(): return 2
        @on("start")
        def c(): return 3
        @on("stop")
        def d(): return 4
    """,
    )
    p.edit(m, '"x"', '"z"', '"start"', '"stop"')
    assert [(name, entry["call"]()) for name, entry in reg.records] == [("z", 1), ("y", 2)]
    assert reg.events["start"] == [] and sorted(fn() for fn in reg.events["stop"]) == [3, 4]


def case_registered_then_wrapped(p):
    reg = p.load("reg", REGISTRY)
    m = p.load("m", "from reg import hook, twice\n@hook\ndef f(): return 4\n")
    p.edit(m, "@hook", "@twice\n@hook")
    assert (m.f(), [hook() for hook in reg.hooks]) == (8, [4])
    p.edit(m, "f(): return 4", "f(n=5): return n")
    assert (m.f(), [hook() for hook in reg.hooks]) == (10, [5])


def case_registration_that_cannot_be_undone_is_named(p):
    reg = p.load("reg", REGISTRY)
    m = p.load("m", "from reg import hook\n@hook\ndef first(): pass\n@hook\ndef second(): pass\n")
    report = p.edit(m, "@hook\ndef first", "def first", "@hook\ndef second(): pass\n", "")
    assert (
        len(reg.hooks) == 2
        and [any(name in it for it in report.warnings) for name in ["first", "second"]] == [True] * 2
    )


def case_edited_registry_is_filled_again(p):
    m = p.load(
        "m",
        """
        TABLE = {}
        def add(name):
            def inner(fn):
                TABLE[name] = fn
                return fn
            return inner
        @add("f")
        def f(): pass
    """,
    )
    p.edit(m, "{}", "{'none': None}")
    assert m.TABLE == {"none": None, "f": m.f}


def case_registered_method(p):
    reg = p.load("reg", REGISTRY)
    m = p.load(
        "m",
        "from reg import hook\nclass C:\n    @hook\n    def a(self=0): return 1\n    @hook\n    def b(self=0): return 2\n",
    )
    p.edit(m, "a(self=0): return 1", "a(self=5): return self")
    assert [hook() for hook in reg.hooks] == [5, 2]
    p.edit(m, "class C:", "class C(Exception):")
    assert reg.hooks == [m.C.a, m.C.b]


def case_failed_reload_leaves_registries_as_they_were(p):
    reg = p.load("reg", REGISTRY)
    m = p.load("m", "from reg import *\n@hook\ndef a(): return 1\n@route('/b')\ndef b(): return 2\n")
    p.change(
        m, "a(): return 1", "a(n=3): return n", "b(): return 2", "b(n=4): return n\n@hook\ndef c(): return 5\n1 / 0"
    )
    p.refused()
    assert reg.hooks == [m.a] and reg.routes == {"/b": m.b} and (m.a(), m.b()) == (1, 2)
    p.edit(m, "1 / 0", "")
    assert [hook() for hook in reg.hooks] == [3, 5] and reg.routes["/b"]() == 4


def case_singledispatch(p):
    m = p.load(
        "m",
        """
        from functools import singledispatch
        @singledispatch
        def show(x): return "any"
        @show.register
        def _(x: int): return "int"
        @show.register
        def _(x: str): return "str"
    """,
    )
    show = [m.show]
    m.show.register(bytes, lambda x: "bytes")
    p.edit(m, '"int"', '"INT"', '"any"', '"ANY"')
    assert [show[0](x) for x in (1, "", None)] == ["INT", "str", "ANY"]
    p.edit(m, "x: int", "x: float")
    assert [show[0](x) for x in (1, 1.0, "")] == ["ANY", "INT", "str"]
    p.edit(m, "show(x)", "show(x, extra=0)")
    assert [show[0](x) for x in (1, 1.0, "", b"")] == ["ANY", "INT", "str", "bytes"]


def case_singledispatchmethod(p):
    m = p.load(
        "m",
        """
        from functools import singledispatchmethod
        class C:
            @singledispatchmethod
            def show(self, x): return "any"
            @show.register
            def _(self, x: int): return "int"
            @show.register
            def _(self, x: str): return "str"
    """,
    )
    c = m.C()
    p.edit(m, '"int"', '"INT"')
    p.edit(m, "show(self, x)", "show(self, x, extra=0)")
    assert [c.show(x) for x in (1, "", None)] == ["INT", "str", "any"]
    p.edit(m, "x: int", "x: float")
    assert [c.show(x) for x in (1, 1.0, "")] == ["any", "INT", "str"]


def case_overloads(p):
    m = p.load(
        "m",
        """
        from typing import overload
        @overload
        def f(x: int) -> int: ...
        @overload
        def f(x: str) -> str: ...
        def f(x): return 1
    """,
    )
    f = m.f
    p.edit(m, "x: int", "x: bytes")
    assert m.f is f and f(0) == 1
    p.edit(m, "f(x): return 1", "f(x=2): return x")
    assert m.f is f and f() == 2


def case_redefinition_wrapped_by_assignment(p):
    m = p.load("m", "import functools\ndef f(n): return n\nf = functools.cache(f)\n")
    cached = m.f
    assert cached(1) == 1
    p.edit(m, "return n", "return -n")
    assert m.f is cached and cached(1) == -1
    p.edit(m, "f(n): return -n", "f(n, k=5): return k")
    assert m.f is cached and cached(1) == 5


def case_attributes_are_kept(p):
    p.load("reg", REGISTRY)
    m = p.load("m", "from reg import twice\ndef f(): pass\nf.calls = 0\n@twice\ndef g(): pass\ng.calls = 0\n")
    m.f.calls = m.g.calls = 3
    p.edit(m, "f()", "f(a=1)", "g()", "g(a=1)")
    assert (m.f.calls, m.g.calls) == (3, 3)


def case_mutable_default_survives_a_body_edit(p):
    m = p.load("m", "def f(seen=[]):\n    seen.append(1)\n    return seen\n")
    m.f()
    p.edit(m, "(1)", "(2)")
    assert m.f() == [1, 2]


def case_caches_that_depend_on_the_edit(p):
    m = p.load(
        "m",
        """
        import functools
        RATE = 1
        def base(): return 1
        @functools.lru_cache(maxsize=8)
        def price(n): return n * RATE + base()
        @functools.cache
        def model(): return [RATE]
    """,
    )
    model = m.model()
    assert m.price(10) == 11
    report = p.edit(m, "RATE = 1", "RATE = 2")
    assert m.price(10) == 21 and m.model() is model and any("model" in it for it in report.warnings)
    p.edit(m, "return 1", "return 5")
    assert m.price(10) == 25


def case_own_memoizer(p):
    m = p.load(
        "m",
        """
        def memoize(fn):
            cache = {}
            return lambda n: cache.setdefault(n, fn(n))
        @memoize
        def f(n): return n
    """,
    )
    assert m.f(1) == 1
    p.edit(m, "f(n): return n", "f(n): return -n")
    assert m.f(1) == -1


def case_async_and_context_managers(p):
    m = p.load(
        "m",
        """
        import contextlib
        def f(): return 1
        @contextlib.contextmanager
        def scope(): yield 1
    """,
    )
    held = [m.f, m.scope]
    p.edit(m, "def f", "async def f", "yield 1", "yield 2")
    with held[1]() as value:
        assert asyncio.run(held[0]()) == 1 and inspect.iscoroutinefunction(held[0]) and value == 2


def case_generic_function_and_lambda(p):
    m = p.load("m", "def f[T](x: T): return 1\ng = lambda x: x\n")
    held = [m.f, m.g]
    p.edit(m, "return 1", "return 2", "lambda x: x", "lambda x: -x")
    assert (held[0](0), held[1](1)) == (2, -1)
    p.edit(m, "[T](x: T)", "[T, U](x: U)", "lambda x: -x", "lambda x, k=3: k * x")
    assert len(held[0].__type_params__) == 2 and held[1](1) == m.g(1) == 3


def case_closures_at_depth_and_their_defaults(p):
    m = p.load(
        "m",
        """
        def outer(a):
            def middle(b):
                def inner(c=1): return a + b + c
                return inner
            return middle
    """,
    )
    middle = m.outer(100)
    inner = middle(10)
    p.edit(m, "c=1): return a + b + c", "c=2): return a + b - c")
    assert (inner(), middle(20)(), m.outer(0)(0)()) == (108, 118, -2)


def case_closure_that_stays_behind_is_named(p):
    m = p.load("m", "def make(a, z):\n    def get(): return z\n    return get\n")
    get = m.make(1, 2)
    assert any("get" in it for it in p.edit(m, "return z", "return a").warnings) and get() == 2


def case_method_of_a_class_made_in_a_function(p):
    m = p.load("m", "def make():\n    class Local:\n        def f(self): return 1\n    return Local\n")
    local = m.make()()
    assert not p.edit(m, "return 1", "return 2").warnings and local.f() == 2
    assert any("Local" in it for it in p.edit(m, "Local:\n", "Local:\n        n = 1\n").warnings)


def case_holders_of_other_kinds(p):
    import operator
    import sched
    import signal
    import threading

    p.load("reg", REGISTRY)
    m = p.load("m", "from reg import twice\ndef f(*args): return 1\n")
    scheduler, thread, key = sched.scheduler(), threading.Thread(target=m.f), functools.cmp_to_key(m.f)
    scheduler.enter(0, 0, m.f)
    signal.signal(signal.SIGUSR1, m.f)
    mapped, caller = map(m.f, [0]), operator.methodcaller("get", "no", m.f)
    p.edit(m, "def f(*args): return 1", "@twice\ndef f(*args): return -1")
    assert scheduler.queue[0].action is thread._target is signal.getsignal(signal.SIGUSR1) is caller({}) is m.f
    assert next(mapped) == -2 and key(1) < key(2)


def case_instances_of_a_class_made_in_a_function(p):
    m = p.load("m", "def make():\n    class Local:\n        def __init__(self): pass\n    return Local\n")
    local = m.make()()
    report = p.edit(m, "pass", "self.items = []; self.who = id(self)")
    assert local.items == [] and ["who" in it for it in report.warnings] == [True]


def case_result_that_holds_no_trace_of_the_function(p):
    m = p.load(
        "m",
        """
        A, B = [], []
        def call(fn): return fn()
        @call
        def table(): return {"n": 1}
        @call
        def chosen(): return A
    """,
    )
    held = [m.table, m.chosen]
    p.edit(m, "1", "2", "return A", "return B")
    assert held[0] is m.table == {"n": 2} and held[1] is m.A and m.chosen is m.B


def case_atexit_function_runs_once(p):
    import atexit

    m = p.load("m", "import atexit\nlog = []\n@atexit.register\ndef bye(): log.append(1)\n")
    p.edit(m, "bye(): log.append(1)", "bye(n=2): log.append(n)")
    p.change(m, "n=2): log.append(n)", "n=3): log.append(n)\n1 / 0")
    p.refused()
    atexit._run_exitfuncs()
    assert m.log == [2]


def case_holders_of_a_function_that_gains_overloads(p):
    m = p.load("m", "from typing import overload\ndef f(a): return 1\n")
    held = m.f
    stubs = "@overload\ndef f(a: int): ...\n@overload\ndef f(a: str): ...\n"
    p.edit(m, "def f(a): return 1", stubs + "def f(a: int | str): return 2")
    assert held(1) == 2
