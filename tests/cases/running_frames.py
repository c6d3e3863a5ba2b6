"""When a running call moves to its new code, and what it takes along."""

import asyncio
import gc
import sys
import threading
import traceback
import weakref

from project import until, warned

import hot

COUNT = """
    def count():
        n = 0
        while True:
            n += 1
            yield n
"""


def case_moves_again_at_every_edit(p):
    m = p.load("m", COUNT)
    numbers = m.count()
    next(numbers)
    for step in range(1, 12):
        report = p.edit(m, f"n += {step}", f"v{step} = 0\n        n += {step + 1}")
        assert report.counts["frames_updated"] == 1 and not report.warnings
        assert next(numbers) == sum(range(step + 2)) and numbers.gi_code is m.count.__code__


def case_edits_while_it_waits_add_up(p):
    m = p.load("m", COUNT)
    numbers = m.count()
    next(numbers)
    p.edit(m, "+= 1", "+= 10")
    p.edit(m, "def count", "\n\ndef count")
    p.edit(m, "yield n", "yield -n")
    assert next(numbers) == -11 and numbers.gi_frame.f_lineno == 7


def case_call_that_stayed_moves_once_the_edit_allows(p):
    m = p.load("m", COUNT)
    numbers = m.count()
    next(numbers)
    assert warned(p.edit(m, "n = 0", "n, step = 0, 5", "+= 1", "+= step"), "count", "`step`")
    assert next(numbers) == 2
    p.edit(m, "n += step", "step = 5\n        n += step")
    assert next(numbers) == 7


def case_failed_reload_moves_nothing(p):
    m = p.load("m", COUNT)
    numbers = m.count()
    next(numbers)
    p.change(m, "+= 1", "+= 10", "yield n\n", "yield n\n1 / 0\n")
    p.refused()
    assert next(numbers) == 2


def case_can_be_turned_off(p):
    m = p.load("m", COUNT)
    numbers = m.count()
    next(numbers)
    report = p.edit(m, "+= 1", "+= 10", update_frames=False)
    assert next(numbers) == 2 and warned(report, "count", "old code") and report.counts["frames_updated"] == 0


def case_edit_that_the_call_has_passed_is_named(p):
    m = p.load("m", "def f():\n    scale = 1\n    for n in range(3):\n        yield n * scale\n")
    numbers = m.f()
    next(numbers)
    assert warned(p.edit(m, "scale = 1", "scale = 2", "n * scale", "n * scale + 10"), "line 2")
    assert next(numbers) == 11
    assert warned(p.edit(m, "range(3)", "range(9)"), "line 3") and list(numbers) == [12]


def case_loop_over_other_items_stays(p):
    m = p.load("m", "def f():\n    for n in 'abc':\n        yield n\n")
    letters = m.f()
    next(letters)
    assert warned(p.edit(m, "n in 'abc'", "i, n in enumerate('abc')"), "other items") and list(letters) == ["b", "c"]


def case_new_with_around_the_loop_stays(p):
    m = p.load("m", "def f():\n    for n in 'abc':\n        yield n\n")
    letters = m.f()
    next(letters)
    report = p.edit(
        m,
        "    for n in 'abc':\n        yield n",
        "    with open(__file__):\n      for n in 'abc':\n        yield n * 2",
    )
    assert warned(report, "blocks") and list(letters) == ["b", "c"]


def case_new_try_around_the_loop_takes_effect(p):
    m = p.load("m", "def f():\n    for n in (1, 0):\n        yield 1 // n\n")
    numbers = m.f()
    next(numbers)
    p.edit(
        m,
        "    for n in (1, 0):\n        yield 1 // n",
        "    try:\n      for n in (1, 0):\n        yield 1 // n\n    except ArithmeticError:\n      yield 'caught'",
    )
    assert list(numbers) == ["caught"]


def case_variable_becomes_a_cell_and_back(p):
    m = p.load("m", COUNT)
    numbers = m.count()
    next(numbers)
    p.edit(m, "yield n", "yield lambda: n")
    peek = next(numbers)
    next(numbers)
    assert peek() == 3
    p.edit(m, "lambda: n", "n")
    assert next(numbers) == 4


def case_cells_stay_shared(p):
    m = p.load(
        "m",
        """
        def make():
            total = 0
            def run():
                nonlocal total
                while True:
                    total += 1
                    yield
            return run(), lambda: total
    """,
    )
    steps, total = m.make()
    next(steps)
    p.edit(m, "+= 1", "+= 10")
    next(steps)
    assert total() == 11


def case_condition_is_not_evaluated_twice(p):
    m = p.load("m", "def f(items):\n    while item := items.pop():\n        yield item\n    yield 'old end'\n")
    taken, last = m.f([0, 3, 2, 1]), m.f([0, 1])
    next(taken), next(last)
    p.edit(m, "yield item", "yield -item", "old end", "new end")
    assert list(taken) == [-2, -3, "new end"] and list(last) == ["new end"]


def case_code_after_a_break_is_new(p):
    m = p.load("m", "def f():\n    for n in range(9):\n        yield n\n        break\n    yield 'old'\n")
    numbers = m.f()
    next(numbers)
    report = p.edit(m, "old", "new")
    assert list(numbers) == ["new"] or warned(report, "old code")


def case_removed_inner_loop_waits_for_the_outer_one(p):
    m = p.load("m", "def f():\n    for a in 'xy':\n        for b in '12':\n            yield a + b\n")
    pairs = m.f()
    next(pairs)
    assert warned(p.edit(m, "for b in '12':\n            yield a + b", "yield a"), "line 2") and list(pairs) == [
        "x2",
        "y",
    ]


def case_call_with_no_loop_finishes_on_old_code(p):
    m = p.load("m", "def f(edit):\n    report = edit()\n    return 'old', report\n")
    word, report = m.f(lambda: p.edit(m, "old", "new"))
    assert word == "old" and warned(report, "`f`", "not in a loop")


def case_too_many_new_variables(p):
    m = p.load("m", COUNT)
    numbers = m.count()
    next(numbers)
    many = "".join(f"v{n} = " for n in range(200))
    assert warned(p.edit(m, "n += 1", f"{many}0; n += 5"), "no room") and next(numbers) == 2 and next(m.count()) == 5


def case_loop_on_another_thread(p):
    m = p.load("m", "seen = set()\ndef spin():\n    while 'stop' not in seen:\n        seen.add('old')\n")
    threads = [threading.Thread(target=m.spin, daemon=True) for _ in range(3)]
    for thread in threads:
        thread.start()
    until(lambda: sum(it.f_code is m.spin.__code__ for it in sys._current_frames().values()) == 3)
    assert p.edit(m, "seen.add('old')", "return").counts["frames_updated"] == 3
    for thread in threads:
        thread.join()


def case_async_for_inside_async_with(p):
    m = p.load(
        "m",
        """
        import asyncio, contextlib
        async def source():
            for n in range(3):
                yield n
        async def run(log, between):
            async with contextlib.AsyncExitStack() as stack:
                stack.callback(log.append, "closed")
                async for n in source():
                    log.append(n)
                    between(n)
                    await asyncio.sleep(0)
    """,
    )
    log = []
    asyncio.run(m.run(log, lambda n: n == 0 and p.edit(m, "append(n)", "append(-n)", "yield n", "yield n * 10")))
    assert log == [0, -10, -20, "closed"]


def case_loop_inside_except_and_finally(p):
    m = p.load(
        "m",
        """
        def f():
            try:
                try:
                    1 / 0
                except ZeroDivisionError as error:
                    for n in range(2):
                        yield "old", type(error)
                    raise
            finally:
                for n in range(2):
                    yield "last"
    """,
    )
    steps = m.f()
    next(steps)
    p.edit(m, "old", "new")
    assert [next(steps), next(steps)] == [("new", ZeroDivisionError), "last"]
    p.edit(m, '"last"', '"LAST"', "def f():", "def f():\n    pass")
    assert next(steps) == "LAST"
    try:
        next(steps)
    except ZeroDivisionError as error:
        assert [it.name for it in traceback.extract_tb(error.__traceback__)][1:] == ["f"]
    else:
        raise AssertionError("the exception was lost")


def case_saved_traceback_survives_shorter_code(p):
    filler = "        n = [n, n, n, n].pop()\n" * 30
    m = p.load(
        "m",
        f"def f(errors):\n    n = 0\n    while True:\n{filler}        try: 1 / n\n        except Exception as e: errors.append(e)\n        yield\n",
    )
    errors = []
    steps = m.f(errors)
    next(steps)
    p.edit(m, filler, "")
    next(steps)
    assert [traceback.extract_tb(it.__traceback__)[0].lineno for it in errors] == [34, 4]


def case_module_loop_and_what_follows_it(p):
    p.write(
        "m",
        """
        import __main__
        out = []
        for n in range(4):
            out.append(n)
            __main__.between(n)
        def after(): return "old"
    """,
    )

    def between(n):
        m = sys.modules["m"]
        if n == 0:
            assert not p.edit(
                m, "append(n)", "append([n * K for _ in 'a'][0])", "out = []", "K = 10\nout = []"
            ).warnings
        elif n == 1:
            assert not p.edit(m, '"old"', '"new"', "K = 10", "K = 100").warnings
            assert p.edit(m, "_ in 'a'", "_ in 'b'").changed == ["m.for n in range(4):"]
        elif n == 2:
            assert not p.edit(m, "def after", "END = len(out)\ndef after").warnings

    sys.modules["__main__"].between = between
    import m

    assert (m.out, m.END, m.after()) == ([0, 10, 200, 300], 4, "new")
    held = [m.after]
    report = p.edit(m, "after()", "after(a=1)")
    assert report.changed == ["m.after"] and held[0](2) == "new" and len(m.out) == 4


def case_tracers_and_monitoring_ids_are_undisturbed(p):
    m = p.load("m", COUNT)
    numbers, lines = m.count(), []

    def trace(frame, event, _):
        lines.extend([frame.f_lineno] * (event == "line" and frame.f_code.co_name == "count"))
        return trace

    next(numbers)
    p.edit(m, "n += 1", "n += 1\n        n += 1")
    assert [sys.monitoring.get_tool(tool) for tool in range(6)] == [None] * 6
    sys.settrace(trace)
    sys.setprofile(lambda *_: None)
    values = [next(numbers), next(numbers)]
    sys.settrace(None)
    assert values == [3, 5] and lines[-3:] == [4, 5, 6]


def case_old_code_and_dropped_variables_are_freed(p):
    m = p.load("m", "def f(make):\n    while True:\n        thing = make()\n        yield\n")
    made = []

    class Thing:
        def __init__(self):
            made.append(weakref.ref(self))

    steps = m.f(Thing)
    next(steps)
    old = weakref.ref(m.f.__code__)
    p.edit(m, "thing = make()", "pass")
    next(steps)
    hot.reload(m)
    gc.collect()
    assert made[0]() is None and old() is None


def case_module_loop_follows_a_comment(p):
    p.write("m", "import __main__\nfor n in range(2):\n    __main__.between(n)\n")

    def between(n):
        lines.append(sys._getframe(1).f_lineno)
        assert n or not p.edit(sys.modules["m"], "(2):", "(2):\n    # why").warnings

    lines, sys.modules["__main__"].between = [], between
    __import__("m")
    assert lines == [3, 4]


def case_module_loop_removed(p):
    p.write("m", "import __main__\nout = []\nfor n in range(2):\n    out.append(__main__.between(n))\n")
    loop = "for n in range(2):\n    out.append(__main__.between(n))\n"
    sys.modules["__main__"].between = lambda n: n or p.edit(sys.modules["m"], loop, "")
    report, last = __import__("m").out
    assert last == 1 and warned(report, "old text")
