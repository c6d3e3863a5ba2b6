"""Steps, pauses and jumps, on each backend."""

import os

from client import PATIENCE, debug, each_backend
from project import until

CALLS = """
    import json
    def leaf(n):
        return n + 1
    def branch(n):
        first = leaf(n)
        text = json.dumps(first, default=leaf)
        return text
    result = branch(1)
    print(result)
"""


@each_backend
def case_in_over_and_out(p):
    c = debug(p, CALLS, 8)
    c.stopped()
    assert c.walk("stepIn", "stepIn", "stepOut", "next", "stepIn", "next", "next") == [5, 3, 5, 6, 7, 8, 9]
    c.ask("next", threadId=c.thread)
    assert c.event("exited")["exitCode"] == 0


@each_backend
def case_libraries_are_entered_on_request(p):
    c = debug(p, CALLS, 6, justMyCode=False)
    c.stopped()
    c.go("stepIn")
    assert [name for name, _ in c.stack()] == ["dumps", "branch", "<module>"]


@each_backend
def case_a_step_passes_over_the_importer_and_enters_frozen_modules(p):
    p.write("helper", "x = 1\n")
    c = debug(p, "import os\nimport helper\nos.path.basename('a')\n", 2, 3, justMyCode=False)
    c.stopped()
    assert c.go("stepIn") == ("step", 1) and c.stack() == [("<module>", 1), ("<module>", 2)]
    _, line = c.go() and c.go("stepIn")
    path = c.frames()[0]["source"]["path"]
    assert path.endswith("/posixpath.py") and "os.fspath(p)" in open(path).readlines()[line - 1]
    c.break_at(line + 1, file=path)
    assert c.go() == ("breakpoint", line + 1)


@each_backend
def case_a_step_in_reaches_a_callback_through_a_library(p):
    c = debug(p, "import json\ndef plain(value):\n    return 1\njson.dumps(object(), default=plain)\n", 4)
    c.stopped()
    assert c.go("stepIn") == ("step", 3) and c.stack() == [("plain", 3), ("<module>", 4)]


@each_backend
def case_return_values_are_shown(p):
    c = debug(p, CALLS, 5, showReturnValue=True)
    c.stopped()
    c.go("next")
    assert c.variables()["(return) leaf"]["value"] == "2"
    c.go("stepOut")
    assert c.variables()["(return) branch"]["value"] == "'2'"


@each_backend
def case_a_step_over_recursion_stays_in_its_call(p):
    c = debug(p, "def down(n):\n    if n:\n        down(n - 1)\n    return n\ndown(3)\n", 3)
    c.stopped()
    c.break_at()
    assert (c.go("next"), c.value("n")) == (("step", 4), "3")


@each_backend
def case_a_breakpoint_ends_a_step(p):
    c = debug(p, CALLS, 8, 3)
    c.stopped()
    assert c.go("next") == ("breakpoint", 3)
    c.finish("2")


@each_backend
def case_a_step_follows_an_exception_to_its_handler(p):
    c = debug(p, "def fail():\n    raise KeyError\ntry:\n    fail()\nexcept KeyError:\n    print('caught')\n", 2)
    c.stopped()
    assert c.walk("next", "next") == [5, 6]


@each_backend
def case_steps_follow_one_task(p):
    source = """
        import asyncio
        async def pause(name):
            await asyncio.sleep(0.01)
            return name
        async def work(name):
            await asyncio.sleep(0)
            first = await pause(name)
            second = await pause(name)
            return first + second
        async def main():
            print(await asyncio.gather(work("a"), work("b"), work("c")))
        asyncio.run(main())
    """
    c = debug(p, source, {"line": 6, "condition": "name == 'b'"})
    c.stopped()
    trail = [(c.go(command)[1], c.value("name")) for command in ("next", "next", "stepIn", "stepOut", "next")]
    assert trail == [(line, "'b'") for line in (7, 8, 3, 8, 9)]
    c.finish("['aa', 'bb', 'cc']")


@each_backend
def case_a_step_from_a_yield_goes_to_the_consumer(p):
    c = debug(p, "def numbers():\n    yield 1\n    yield 2\nfor n in numbers():\n    print(n)\n", 2)
    c.stopped()
    assert c.walk("next", "next", "next", "stepIn") == [4, 5, 4, 3]


@each_backend
def case_a_step_stays_on_its_thread(p):
    source = """
        import threading, time
        def work(name):
            while True:
                time.sleep(0.002)
                last = name
        for name in "abc":
            threading.Thread(target=work, args=name, daemon=True).start()
        time.sleep(600)
    """
    c = debug(p, source, {"line": 4, "condition": "name == 'b'"})
    c.stopped()
    c.break_at()
    first = c.thread
    assert [(c.go("next")[1], c.thread) for _ in range(4)] == [(line, first) for line in (5, 3, 4, 5)]


@each_backend
def case_every_thread_waits_during_a_stop(p):
    source = """
        import threading
        count, started = 0, threading.Event()
        def spin():
            global count
            started.set()
            while True: count += 1
        threading.Thread(target=spin, daemon=True, name="spinner").start()
        started.wait()
        print("done")
    """
    c = debug(p, source, 9)
    c.stopped()
    # The evaluation lets the other thread have the GIL.
    settled = "__import__('time').sleep(0.05) or count"
    # It finishes the line that it is on, whenever it is next scheduled.
    until(lambda: c.value(settled) == c.value(settled), PATIENCE)
    spinner = next(thread["id"] for thread in c.ask("threads")["threads"] if thread["name"] == "spinner")
    assert c.ask("stackTrace", threadId=spinner)["stackFrames"][0]["name"] == "spin"
    c.finish("done")


@each_backend
def case_pause_in_a_blocking_call(p):
    source = """
        import threading
        gate = threading.Lock()
        gate.acquire()
        print("up", flush=True) or gate.acquire()
        print("down")
    """
    c = debug(p, source)
    c.prints("up")
    c.ask("pause", threadId=1)
    assert c.stopped() == ("pause", 4) and c.value("gate.locked()") == "True"
    c.ask("next", threadId=1)
    c.ask("evaluate", expression="gate.release()", context="repl")
    assert c.stopped() == ("step", 5)
    c.finish("down")


@each_backend
def case_goto(p):
    c = debug(p, "def f():\n    print('one')\n    print('two')\n    print('three')\nf()\n", 3)
    c.stopped()
    c.break_at()

    def target(line):
        return c.ask("gotoTargets", source={"path": os.path.abspath("app.py")}, line=line)["targets"][0]["id"]

    assert "after the current code block" in c.refusal("goto", threadId=c.thread, targetId=target(5))
    c.ask("goto", threadId=c.thread, targetId=target(2))
    assert [c.stopped(), c.go("next")] == [("goto", 2), ("step", 3)]
    c.ask("goto", threadId=c.thread, targetId=target(4))
    assert c.stopped() == ("goto", 4)
    c.finish("one\none\nthree\n")
