"""restartFrame."""

from client import debug, each_backend, stopped_in


def restart(c, depth=0):
    c.ask("restartFrame", frameId=c.frames()[depth]["id"])
    return c.stopped()


NESTED = """
    class Scope:
        def __enter__(self): print("enter")
        def __exit__(self, *failure): print("exit")
    def inner(n):
        with Scope():
            try:
                try:
                    doubled = n * 2
                except KeyError:
                    print("wrong")
            finally:
                print("finally")
        return doubled
    def outer(n, *rest, scale=1):
        read = lambda: n
        try:
            return inner(read()) * scale + sum(rest)
        except Exception:
            print("wrong")
    print("result", outer(2, 10, scale=3))
"""


@each_backend
def case_the_top_frame_starts_with_fresh_variables(p):
    c = stopped_in(p, NESTED, 13)
    c.value("n = 5", context="repl")
    assert restart(c) == ("restart", 5) and list(c.variables()) == ["n"]
    assert c.go("next") == ("step", 6)
    c.finish("result 40")


@each_backend
def case_a_caller_restarts_after_the_blocks_above_it_close(p):
    c = stopped_in(p, NESTED, 8)
    assert [frame["canRestart"] for frame in c.frames()] == [True, True, False]
    assert restart(c, 1) == ("restart", 15) and c.stack() == [("outer", 15), ("<module>", 20)]
    assert c.output == "enter\nfinally\nexit\n"
    c.finish("result 22")


@each_backend
def case_blocks_close_once_from_wherever_it_is_stopped(p):
    for steps in range(1, 7):
        c = stopped_in(p, NESTED, 5)
        c.walk(*["next"] * steps)
        assert restart(c) == ("restart", 5)
        assert c.output.count("enter") == c.output.count("exit") == 1, (steps, c.output)
        assert c.value("__import__('sys').exception()") == "None"
        c.finish("result 22")


@each_backend
def case_a_frame_cannot_swallow_the_restart(p):
    source = """
        import contextlib
        def stubborn():
            while True:
                try:
                    with contextlib.suppress(BaseException):
                        if ready(): return
                except BaseException:
                    pass
        def quiet():
            try:
                stubborn()
            finally:
                return
        def main():
            sorted([1], key=lambda _: quiet())
            print("done")
        def ready():
            return True
        main()
    """
    c = stopped_in(p, source, 18, filters=("raised", "uncaught", "userUnhandled"))
    assert restart(c, 4) == ("restart", 15) and c.output == ""
    c.finish("done")


@each_backend
def case_an_uncaught_exception_is_called_off(p):
    source = """
        def invert(n):
            return 1 / n
        def main(numbers):
            print("start")
            print([invert(n) for n in numbers])
        main([2, 0, 4])
    """
    c = debug(p, source, filters=("uncaught",))
    assert [c.stopped(), restart(c), c.go()] == [("exception", 2), ("restart", 2), ("exception", 2)]
    c.value("n = 1", context="repl")
    assert restart(c) == ("restart", 2)
    c.finish("start\n[0.5, 1.0, 0.25]\n")


@each_backend
def case_a_call_that_is_failing_into_a_library(p):
    source = """
        from concurrent.futures import ThreadPoolExecutor
        table = {}
        def job():
            return table["key"]
        print(ThreadPoolExecutor().submit(job).result())
    """
    c = debug(p, source, filters=("userUnhandled",))
    c.stopped()
    c.value("table['key'] = 'found'", context="repl")
    assert restart(c) == ("restart", 4)
    c.finish("found")


@each_backend
def case_coroutines_restart_inside_their_task(p):
    source = """
        import asyncio, contextlib
        @contextlib.asynccontextmanager
        async def scope():
            try:
                yield
            finally:
                await asyncio.sleep(0.01)
                print("closed")
        async def fetch(divisor):
            async with scope():
                await asyncio.sleep(0)
                return 1 / divisor
        async def work(divisor):
            print("result", await fetch(divisor))
        def main():
            asyncio.run(work(0))
        main()
    """
    c = debug(p, source, filters=("uncaught",))
    assert c.stopped() == ("exception", 12) and c.output == ""
    assert [frame["canRestart"] for frame in c.frames()] == [True, True, False, False]
    assert "event loop" in c.refusal("restartFrame", frameId=c.frames()[2]["id"])
    c.value("divisor = 4", depth=1, context="repl")
    assert restart(c, 1) == ("restart", 14) and c.output == "closed\n"
    c.finish("result 0.25")


def case_a_generator_yields_again_from_its_start(p):
    c = stopped_in(p, "def numbers():\n    yield 1\n    yield 2\nprint(list(numbers()))\n", 3)
    assert restart(c) == ("restart", 2)
    c.finish("[1, 1, 2]")


def case_what_cannot_be_restored_is_said(p):
    c = stopped_in(p, "def f(a, b):\n    a += 1\n    pass\n    del b\n    pass\nf(1, 2)\n", 3)
    assert "not a call" in c.refusal("restartFrame", frameId=c.frames()[1]["id"])
    assert restart(c) == ("restart", 2) and "`a`" in c.output and "`b`" not in c.output
    assert c.walk("next", "next", "next") == [3, 4, 5] and not c.frames()[0]["canRestart"]
    assert "deleted" in c.refusal("restartFrame", frameId=c.frames()[0]["id"])
    c.finish("")


@each_backend
def case_two_threads_restart_at_once(p):
    source = """
        import threading
        closing, restarted = threading.Event(), threading.Event()
        def slow():
            try:
                str()
            finally:
                closing.set() or restarted.wait()
            print("slow")
        def other():
            print("other")
        threading.Thread(target=lambda: closing.wait() and other()).start()
        slow()
    """
    c = stopped_in(p, source, 5)
    c.break_at(10)
    assert restart(c) == ("breakpoint", 10) and c.thread != 1
    c.break_at()
    assert restart(c) == ("restart", 10)
    c.value("restarted.set()", context="repl")
    assert (c.go(), c.thread) == (("restart", 4), 1)
    c.finish("slow")


def case_a_call_restarts_while_its_callers_block_is_closing(p):
    source = """
        def tidy():
            print("tidy")
        def main():
            try:
                print("work")
            finally:
                tidy()
        main()
    """
    c = stopped_in(p, source, 5)
    c.break_at(2)
    assert restart(c) == ("breakpoint", 2)
    c.break_at()
    assert [restart(c), c.go()] == [("restart", 2), ("restart", 4)]
    c.finish("tidy\nwork\ntidy\n")
