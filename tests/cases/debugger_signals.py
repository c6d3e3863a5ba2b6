"""Signals that come while the debugger has the main thread."""

import os
import signal
from pathlib import Path

from client import PATIENCE, debug, stopped_in
from project import until

BACKENDS = ("monitoring", "eval_frame", "tracing")


def deliver(c, number):
    """Send a signal to a stopped program, and wait until it has taken it."""
    pid = int(c.value("__import__('os').getpid()"))
    os.kill(pid, number)
    until(lambda: "ShdPnd:\t0000000000000000" in Path(f"/proc/{pid}/status").read_text(), PATIENCE)


def case_ctrl_c_reaches_the_program(p):
    c = debug(p, "import time\nprint('up')\nwhile True:\n    pass\n", {"line": 4, "condition": "time.sleep(0.01)"})
    c.prints("up")
    os.kill(c.event("process")["systemProcessId"], signal.SIGINT)
    c.finish("KeyboardInterrupt", status=130)


def case_signal_during_the_debuggers_code_reaches_the_program(p):
    source = """
        import signal, sys, time
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(5))
        kill = lambda: signal.raise_signal(signal.SIGTERM)
        time.sleep(600)
    """
    for backend in BACKENDS:
        for breakpoint in ({"condition": "kill()"}, {"logMessage": "{kill()}"}):
            debug(p, source, {"line": 4} | breakpoint, backend=backend).finish("", status=5)
        c = debug(p, source, 4, backend=backend)
        c.stopped()
        assert c.ask("evaluate", expression="kill() or 7", context="repl")["result"] == "7"
        c.finish("", status=5)


def case_second_ctrl_c_ends_a_condition_that_hangs(p):
    source = """
        import signal, time
        def hang():
            signal.raise_signal(signal.SIGINT)
            print("held", flush=True)
            while True: time.sleep(0.01)
        print("never")
    """
    c = debug(p, source, {"line": 6, "condition": "hang()"})
    c.prints("held")
    os.kill(c.event("process")["systemProcessId"], signal.SIGINT)
    c.finish("KeyboardInterrupt", status=130)


def case_breakpoint_in_the_handler_of_a_held_signal(p):
    source = """
        import signal
        def handler(*_):
            print("handled")
        signal.signal(signal.SIGUSR1, handler)
        print("end")
    """
    for backend in BACKENDS:
        c = debug(p, source, 3, 5, backend=backend)
        assert c.stopped() == ("breakpoint", 5)
        deliver(c, signal.SIGUSR1)
        assert c.go() == ("breakpoint", 3)
        assert [it["name"] for it in c.frames()] == ["handler", "<module>"]
        c.finish("handled\nend")


def case_handler_raises_its_own_exception_in_a_call_that_has_moved(p):
    source = """
        import signal, sys
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
        def f():
            n = 1
            while True: n += 1
        f()
    """
    c = stopped_in(p, source, 4)
    assert c.reload("app.py", "n = 1", "n = 2")["success"]
    deliver(c, signal.SIGTERM)
    c.finish("", status=7)


def case_ctrl_c_twice_during_a_stop(p):
    c = stopped_in(p, "import time\ntry:\n    time.sleep(600)\nexcept KeyboardInterrupt:\n    print('caught')\n", 3)
    for _ in range(2):
        deliver(c, signal.SIGINT)
        assert c.value("1 + 1") == "2"
    c.finish("caught")
    assert "Exception ignored" not in c.output, c.output
