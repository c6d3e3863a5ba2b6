"""Breakpoints and exception filters, on each backend."""

import os

from client import Client, debug, each_backend, stopped_in

LOOP = """
    def double(n):
        # a comment

        return n * 2
    class Cart:
        def total(self, n):
            return double(n)
    for i in range(6):
        Cart().total(i)
    print("done")
"""


def hits(c, expression):
    """The expression's value at each stop, until the program ends."""
    seen = []
    while c.has_stopped():
        seen.append(c.value(expression))
        c.ask("continue", threadId=c.thread)
    return seen


@each_backend
def case_a_breakpoint_settles_on_the_next_line_with_code(p):
    c = debug(p, LOOP, stopOnEntry=True)
    assert c.stopped() == ("entry", 1)
    moved, past_the_end = c.break_at(2, 99)
    assert (moved["verified"], moved["line"]) == (True, 4)
    assert not past_the_end["verified"] and "no code" in past_the_end["message"]
    found = c.ask("breakpointLocations", source={"path": os.path.abspath("app.py")}, line=1, endLine=5)
    assert [place["line"] for place in found["breakpoints"]] == [1, 4, 5]
    assert c.go() == ("breakpoint", 4) and c.stop["hitBreakpointIds"] == [moved["id"]]
    assert c.ask("dapper/status")["backend"] == Client.defaults["backend"]


@each_backend
def case_hit_conditions(p):
    for rule, expected in [("2", "1"), (">=5", "45"), ("%2", "135"), ("<3", "01")]:
        assert "".join(hits(debug(p, LOOP, {"line": 4, "hitCondition": rule}), "n")) == expected, rule
    assert hits(debug(p, LOOP, {"line": 4, "condition": "n % 2", "hitCondition": "2"}), "n") == ["3"]


@each_backend
def case_bad_conditions_say_why(p):
    c = debug(p, LOOP, stopOnEntry=True)
    c.stopped()
    bad = c.break_at(
        {"line": 4, "condition": "n =="}, {"line": 4, "hitCondition": "often"}, {"line": 4, "logMessage": "{n"}
    )
    assert [(b["verified"], b["message"].split()[1]) for b in bad] == [
        (False, "condition:"),
        (False, "hit"),
        (False, "log"),
    ]
    c.break_at({"line": 4, "condition": "missing > n"})
    c.finish("done")
    assert c.output.count("NameError") == 1


@each_backend
def case_conditions_see_closures_and_comprehensions(p):
    source = """
        def outer(limit):
            def inner(items):
                return limit
            for items in ([1], [1, 9], [2]):
                inner(items)
        outer(5)
    """
    assert hits(debug(p, source, {"line": 3, "condition": "any(i > limit for i in items)"}), "items") == ["[1, 9]"]


@each_backend
def case_logpoints(p):
    c = debug(p, LOOP, {"line": 4, "condition": "n == 2", "logMessage": "{{n}} is {n}, {1 / 0}"})
    c.finish("{n} is 2, <error: ZeroDivisionError")


def case_logs_keep_their_place_among_what_is_printed(p):
    c = debug(p, "for n in range(300):\n    print('printed', n)\n", {"line": 2, "logMessage": "logged {n}"})
    c.finish("printed 299\n")
    assert c.output == "".join(f"logged {n}\nprinted {n}\n" for n in range(300))


@each_backend
def case_function_breakpoints(p):
    def configure(c):
        wanted = [{"name": "Cart.total", "condition": "n == 3"}, {"name": "not a name"}]
        assert [b["verified"] for b in c.ask("setFunctionBreakpoints", breakpoints=wanted)["breakpoints"]] == [
            True,
            False,
        ]

    c = debug(p, LOOP, before=configure)
    assert (c.stopped(), c.value("n")) == (("function breakpoint", 7), "3")
    c.finish("done")


@each_backend
def case_each_pass_stops_once(p):
    source = """
        import contextlib
        for i in range(2):
            with contextlib.nullcontext():
                print(
                    i,
                )
            squares = [j * j for j in range(3)]
        for i in range(2, 4): pass
    """
    assert hits(debug(p, source, 3), "i") == ["0", "1"]
    assert hits(debug(p, source, 4), "i") == ["0", "1"]
    assert hits(debug(p, source, 7), "i") == ["0", "1"]
    assert hits(debug(p, source, 8), "i") == ["1", "2", "3"]


@each_backend
def case_a_decorated_definition_stops_once(p):
    source = """
        same = lambda it: it
        for i in range(2):
            @same
            @same
            def f(a=1): pass
            @same
            class C:
                pass
    """
    for line in (3, 4, 5, 6, 7):
        assert hits(debug(p, source, line), "i") == ["0", "1"], line


@each_backend
def case_breakpoints_come_and_go_in_hot_code(p):
    source = """
        class Point:
            def __init__(self, x):
                self.x = x
        def numbers():
            while True:
                yield 1
        spin, source = True, numbers()
        for i in range(20000): Point(next(source))
        print("hot", flush=True)
        while spin:
            Point(next(source))
        print("done")
    """
    c = debug(p, source)
    c.prints("hot")
    for line in (3, 6, 11):
        c.break_at(line)
        assert c.stopped() == ("breakpoint", line)
        c.break_at()
        c.ask("continue", threadId=c.thread)
    c.ask("evaluate", expression="spin = False", context="repl")
    c.prints("done")


@each_backend
def case_a_module_that_is_imported_later_through_a_link(p):
    p.write("real.late", "def f():\n    return 1\n")
    os.symlink("real", "linked")
    c = debug(p, "import linked.late\nprint(linked.late.f())\n", before=lambda c: c.break_at(2, file="real/late.py"))
    assert c.stopped() == ("breakpoint", 2) and c.frames()[0]["name"] == "f"
    assert c.frames()[0]["source"]["path"] == os.path.abspath("real/late.py")


def case_a_path_that_climbs_is_shown_plainly(p):
    p.write("lib.tools", "def f():\n    breakpoint()\n")
    c = debug(p, "import sys\nsys.path.append(sys.path[0] + '/lib/../lib')\nimport tools\ntools.f()\n")
    c.stopped()
    path = os.path.abspath("lib/tools.py")
    assert c.frames()[0]["source"]["path"] == c.reload(path)["body"]["reloadedPath"] == path


def case_setting_breakpoints_repeats_no_warning(p):
    for first in ("pass", "import warnings"):
        c = debug(p, first + "\nx = 1 is 1\nprint('done')\n", 2)
        c.stopped()
        c.break_at(3)
        assert c.go() == ("breakpoint", 3) and c.output.count("SyntaxWarning") == 1
        assert c.value("any(it[2] is SyntaxWarning for it in __import__('warnings').filters)") == "False"


@each_backend
def case_the_breakpoint_builtin(p):
    c = debug(p, "def f():\n    x = 1\n    breakpoint()\nbreakpoint()\nf()\nprint('done')\n")
    assert [c.stopped(), c.go(), c.value("x")] == [("breakpoint", 5), ("breakpoint", 3), "1"]
    c.finish("done")
    debug(p, "breakpoint()\nprint('done')\n", env={"PYTHONBREAKPOINT": "0"}).finish("done")


FAILING = """
    import json
    def parse(text):
        return json.loads(text)
    try:
        parse("{")
    except ValueError as error:
        try:
            raise KeyError("k") from error
        except KeyError:
            list(x for x in range(2))
    print("done")
"""


@each_backend
def case_raised_stops_once_for_each_exception(p):
    c = debug(p, FAILING, filters=("raised",))
    assert [c.stopped(), c.go()] == [("exception", 3), ("exception", 8)]
    info = c.ask("exceptionInfo", threadId=c.thread)
    assert (info["exceptionId"], info["breakMode"]) == ("KeyError", "always")
    assert info["details"]["innerException"][0]["typeName"] == "JSONDecodeError"
    c.finish("done")


@each_backend
def case_exception_filters_take_conditions(p):
    for condition, line in [("LookupError", 8), ("text == '{'", 3)]:
        options = [{"filterId": "raised", "condition": condition}]
        c = debug(
            p, FAILING, before=lambda c, it=options: c.ask("setExceptionBreakpoints", filters=[], filterOptions=it)
        )
        assert c.stopped() == ("exception", line)
        c.finish("done")


@each_backend
def case_uncaught_passes_over_whatever_is_caught(p):
    source = """
        import contextlib, sys
        class Lazy:
            def __getattr__(self, name):
                raise AttributeError(name)
        @contextlib.contextmanager
        def forgiving():
            try:
                yield
            except KeyError:
                pass
            @property
            def size(self):
                return helper()
        def helper():
            return None.size
        hasattr(Lazy(), "x"), hasattr(Lazy(), "size")
        with contextlib.suppress(KeyError):
            {}[1]
        with forgiving():
            {}[2]
        def f():
            try:
                {}[3]
            finally:
                return
        f()
        print("done")
        sys.exit(3)
    """
    debug(p, source, filters=("uncaught",)).finish("done", status=3)


@each_backend
def case_uncaught_stops_before_anything_unwinds(p):
    source = """
        import contextlib
        @contextlib.contextmanager
        def timed():
            try:
                yield
            finally:
                print("left")
        def fail(n):
            try:
                return 1 / n
            except KeyError:
                pass
            finally:
                print("cleaned")
        with open(__file__), timed():
            fail(0)
    """
    c = debug(p, source, filters=("uncaught",))
    assert c.stopped() == ("exception", 10) and c.stack() == [("fail", 10), ("<module>", 16)]
    assert c.output == "" and c.ask("exceptionInfo", threadId=c.thread)["breakMode"] == "unhandled"
    c.finish("ZeroDivisionError", status=1)


@each_backend
def case_a_missing_attribute_stops_where_it_is_missed(p):
    source = """
        class Order:
            def __init__(self, customer):
                self.name = customer.name
        def load(customers):
            yield from sorted(map(Order, customers))
        for order in load([None]):
            pass
    """
    c = debug(p, source, filters=("uncaught",))
    assert c.stopped() == ("exception", 3) and c.frames()[0]["canRestart"]


PROTOCOLS = """
    class Table:
        def __getitem__(self, key):
            return [][key]
        @property
        def size(self):
            return self.missing
        def first(self):
            return next(iter([]))
    class Lenient(Table):
        def __getattr__(self, name):
            return 0
    class Empty:
        def __iter__(self): return self
        def __next__(self): return Table().first()
    list(Table()), hasattr(Table(), "size"), Lenient().size, list(Empty()), list(map(Table.first, [Table()]))
    print("probed")
"""


@each_backend
def case_an_exception_that_can_be_an_answer_stops_in_time_when_it_is_none(p):
    for statement, line in [("Table()[0]", 3), ("Table().size", 6), ("Table().first()", 8)]:
        c = debug(p, f"{PROTOCOLS}    {statement}\n", filters=("uncaught",))
        assert c.stopped() == ("exception", line) and c.frames()[0]["canRestart"] and c.output == "probed\n"
        c.finish("Traceback", status=1)


def case_uncaught_takes_in_all_but_a_request_to_exit(p):
    c = debug(p, "class Abort(BaseException): pass\nraise Abort\n", filters=("uncaught",))
    assert c.stopped() == ("exception", 2)
    c.finish("Abort", status=1)
    debug(p, "raise KeyboardInterrupt\n", filters=("uncaught",)).finish("KeyboardInterrupt", status=130)


@each_backend
def case_uncaught_in_a_thread(p):
    c = debug(
        p, "import threading\ndef work():\n    1 / 0\nthreading.Thread(target=work).start()\n", filters=("uncaught",)
    )
    assert c.stopped() == ("exception", 3) and c.thread != 1
    c.finish("ZeroDivisionError")


@each_backend
def case_user_unhandled_stops_where_a_library_would_catch(p):
    source = """
        from concurrent.futures import ThreadPoolExecutor
        def inner():
            raise KeyError(1)
        def job():
            try: inner()
            except KeyError: pass
            inner()
        print(repr(ThreadPoolExecutor().submit(job).exception()))
    """
    c = debug(p, source, filters=("uncaught", "userUnhandled"))
    assert c.stopped()[0] == "exception" and c.stack() == [("inner", 3), ("job", 7)]
    assert c.ask("exceptionInfo", threadId=c.thread)["breakMode"] == "userUnhandled"
    c.finish("KeyError(1)")


RIVALS = """
    import threading
    waiting, released = threading.Event(), threading.Event()
    def wait():
        return waiting.set() or released.wait()
    def first():
        BODY
        print("first")
    threading.Thread(target=first).start(), waiting.wait()
    released.set()
"""


@each_backend
def case_another_threads_stop_does_not_lose_a_call_of_breakpoint(p):
    c = stopped_in(p, RIVALS.replace("BODY", "breakpoint() or wait()"), 9)
    assert c.go() == ("breakpoint", 7)
    c.finish("first")


def case_a_breakpoint_that_is_removed_during_its_condition_does_not_fire(p):
    c = debug(p, RIVALS.replace("BODY", "pass"), {"line": 6, "condition": "wait()"}, 9)
    assert c.stopped() == ("breakpoint", 9)
    c.break_at()
    c.finish("first")
