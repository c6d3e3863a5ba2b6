"""Calls whose old code the reload has pulled something from under."""

import asyncio
import sys
import threading

from project import raises, warned


def case_helper_renamed_in_mid_pass(p):
    m = p.load(
        "m",
        """
        def a(x): return x
        def run(sleep):
            out = []
            for i in range(3):
                sleep(i)
                out.append(a(i))
            return out
    """,
    )
    assert m.run(lambda i: i == 1 and p.edit(m, "def a(", "def b(", "(a(i))", "(b(i))")) == [0, 1, 2]


def case_parameter_added_in_mid_pass(p):
    m = p.load(
        "m",
        """
        def a(x): return x
        def run(sleep):
            out = []
            for i in range(3):
                sleep(i)
                out.append(a(i))
            return out
    """,
    )
    assert m.run(lambda i: i == 1 and p.edit(m, "a(x)", "a(x, y)", "a(i)", "a(i, 0)")) == [0, 1, 2]


def case_method_renamed_while_a_task_waits(p):
    m = p.load(
        "m",
        """
        class World:
            def tick(self): return "old"
        async def run(queue, out, world=World()):
            while await queue.get():
                await queue.get()
                out.append(world.tick())
        """,
    )

    async def main():
        queue, out = asyncio.Queue(), []
        queue.put_nowait(True)
        task = asyncio.create_task(m.run(queue, out))
        await asyncio.sleep(0)
        assert not p.edit(m, "tick", "step", "old", "new").warnings
        for item in (True, False):
            queue.put_nowait(item)
        await task
        return out

    assert asyncio.run(main()) == ["new"]


def case_call_with_no_loop_moves_to_avoid_a_lost_name(p):
    m = p.load("m", "LIMIT = 1\ndef run(wait):\n    wait()\n    return LIMIT\n")
    assert m.run(lambda: p.edit(m, "LIMIT", "MOST", "= 1", "= 2")) == 2


def case_compatible_signature_waits_for_the_next_pass(p):
    m = p.load("m", "def a(x): return x\ndef run(wait):\n    for i in range(2):\n        wait(i)\n        yield a(i)\n")
    assert list(m.run(lambda i: i or p.edit(m, "a(x): return x", "a(x, y=0): return x + y", "a(i)", "a(i, 10)"))) == [
        0,
        11,
    ]


def case_lost_name_within_the_statement_is_named(p):
    m = p.load("m", "def a(): pass\ndef run():\n    return [(yield), a()]\n")
    waiting = m.run()
    next(waiting)
    assert warned(p.edit(m, "a()", "b()"), "may fail", "`a`")


def case_for_keeps_its_range(p):
    m = p.load("m", "N = 2\nSTEP = 1\ndef run(wait):\n    for x in range(N):\n        return wait(x * STEP)\n")
    assert not m.run(lambda x: p.edit(m, "STEP = 1", "STEP = 2")).warnings
    assert warned(m.run(lambda x: p.edit(m, "N = 2", "N = 4")), "`for`", "`N`")


def case_cached_call_under_way_is_named(p):
    m = p.load("m", "import functools\n@functools.cache\ndef f(wait):\n    return wait(), 1\n")
    report, _ = m.f(lambda: p.edit(m, "(), 1", "(), 2"))
    assert warned(report, "`f`", "cache")


def case_running_statement_commented_out_and_back(p):
    hooks = p.load("hooks", "starts = []\n")

    def between():
        if len(hooks.starts) == 1:
            m = sys.modules["m"]
            p.edit(m, "\nmain()", "\n# main()")
            p.edit(m, "\n# main()", "\nmain()")

    hooks.between = between
    p.load("m", "import hooks\ndef main():\n    hooks.starts.append(1)\n    hooks.between()\nmain()\n")
    assert hooks.starts == [1]


def case_running_loop_cut_and_pasted_back(p):
    hooks = p.load("hooks", "passes = []\n")
    loop = "for i in range(2):\n    hooks.passes.append(i)\n    hooks.between()\n"

    def between():
        if len(hooks.passes) == 1:
            m = sys.modules["m"]
            p.edit(m, loop, "pass\n")
            p.edit(m, "pass\n", loop)

    hooks.between = between
    p.load("m", "import hooks\n" + loop)
    assert hooks.passes == [0, 1]


def case_reload_lets_a_constructor_finish(p):
    m = p.load(
        "m", "class P:\n    __slots__ = ('x',)\n    def __init__(self, wait):\n        wait()\n        self.x = 1\n"
    )
    inside, go, made = threading.Event(), threading.Lock(), []
    go.acquire()
    thread = threading.Thread(target=lambda: made.append(m.P(lambda: (inside.set(), go.acquire()))))
    thread.start()
    inside.wait()
    p.change(m, "('x',", "('y', 'x',")
    # The thread can go on only when the reload hands it the GIL.
    sys.setswitchinterval(60)
    go.release()
    p.reload()
    thread.join()
    assert type(made[0]) is m.P and made[0].x == 1


def case_early_move_is_not_caused_by_an_unrelated_name(p):
    m = p.load(
        "m",
        """
        class Repo:
            def get(self): pass
        def work(between):
            busy, out = {}, []
            for i in range(3):
                between(i)
                out.append(busy.get("x"))
            return len(out)
    """,
    )
    edit = (
        "get(self)",
        "get(self, key)",
        "        between(i)",
        "        busy[i] = True\n        between(i)",
        '("x"))',
        '("x"))\n        del busy[i]',
    )
    assert m.work(lambda i: i == 1 and p.edit(m, *edit)) == 3


def case_early_move_is_not_caused_by_a_renamed_positional_parameter(p):
    m = p.load(
        "m",
        """
        def note(x): pass
        def work(between):
            paid = []
            for i in range(3):
                paid.append(i)
                between(i)
                note(i)
            return paid
    """,
    )
    edit = ("note(x)", "note(item)", "paid.append(i)\n        between(i)", "between(i)\n        paid.append(i)")
    assert m.work(lambda i: i == 1 and p.edit(m, *edit)) == [0, 1, 2]


def case_early_move_past_a_new_statement_is_named(p):
    m = p.load(
        "m",
        """
        import threading
        lock = threading.Lock()
        def step(i): return i
        def work(between):
            for i in range(3):
                between(i)
                step(i)
            return "done"
    """,
    )
    reports = []
    edit = (
        "step",
        "advance",
        "        between(i)",
        "        lock.acquire()\n        between(i)",
        "        advance(i)",
        "        advance(i)\n        lock.release()",
    )
    with raises(RuntimeError):
        m.work(lambda i: i == 1 and reports.append(p.edit(m, *edit)))
    assert warned(reports[0], "middle of a pass", "`step`")


def case_rename_then_second_save_while_the_loop_waits(p):
    m = p.load(
        "m",
        """
        X = 1
        def step(i): return i
        def work(between):
            out = []
            for i in range(3):
                between(i)
                out.append(step(i))
            return out
    """,
    )
    assert m.work(lambda i: i == 1 and (p.edit(m, "step", "advance"), p.edit(m, "X = 1", "X = 2"))) == [0, 1, 2]


def case_rename_saved_one_file_at_a_time(p):
    lib = p.load("lib", "def step(i): return i\n")
    m = p.load(
        "m",
        """
        import lib
        def work(between):
            out = []
            for i in range(3):
                between(i)
                out.append(lib.step(i))
            return out
    """,
    )
    assert m.work(lambda i: i == 1 and (p.edit(lib, "step", "advance"), p.edit(m, "step", "advance"))) == [0, 1, 2]


def case_new_parameter_of_a_callable_that_the_loop_holds(p):
    m = p.load(
        "m",
        """
        class Model:
            def __call__(self, x): return x
        def work(between):
            model, out = Model(), []
            for i in range(3):
                between(i)
                out.append(model(i))
            return out
    """,
    )
    assert m.work(lambda i: i == 1 and p.edit(m, "self, x", "self, x, mask", "model(i)", "model(i, 0)")) == [0, 1, 2]


def case_no_false_hazard_warning_for_an_unrelated_name(p):
    m = p.load(
        "m",
        """
        class Repo:
            def append(self): pass
        def work(between):
            out = []
            for i in range(3):
                between(i)
                out.append(1)
    """,
    )
    reports = []
    edit = ("def append(self): pass", "pass", "        between(i)", "        k = 1\n        between(i)", "d(1)", "d(k)")
    m.work(lambda i: i == 0 and reports.append(p.edit(m, *edit)))
    assert not reports[0].warnings, reports[0].warnings


def case_caller_saved_before_the_name_goes(p):
    lib = p.load("lib", "def old(): return 'old'\ndef new(): return 'new'\n")
    m = p.load(
        "m", "import lib\ndef work(between):\n    for i in range(2):\n        between(i)\n        yield lib.old()\n"
    )
    edits = m.work(lambda i: i or (p.edit(m, "lib.old", "lib.new"), p.edit(lib, "def old(): return 'old'\n", "")))
    assert list(edits) == ["new", "new"]


def case_new_field_of_a_class_that_the_loop_makes(p):
    m = p.load(
        "m",
        """
        from dataclasses import dataclass
        @dataclass
        class Point:
            x: int
        class Spot(Point): pass
        def work(between):
            for i in range(2):
                between(i)
                yield Spot(x=i)
        """,
    )
    spots = m.work(lambda i: i or p.edit(m, "x: int", "x: int\n    y: int", "x=i", "x=i, y=5"))
    assert [(it.x, it.y) for it in spots] == [(0, 5), (1, 5)]
