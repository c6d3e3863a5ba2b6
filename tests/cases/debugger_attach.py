"""Attaching to `run --listen`, and choosing a backend in a program that has other tools."""

import os
import socket
import subprocess
import sys
from pathlib import Path

from client import PATIENCE, Client, debug, each_backend, listening, stopped_in
from project import until

SERVER = """
    import hot, os, sys, time
    def tick(n):
        return n + 1
    def hooks():
        return sys.gettrace(), sys.monitoring.get_tool(0), sys.breakpointhook is sys.__breakpointhook__
    count = 0
    while not os.path.exists("stop"):
        count = tick(count)
        time.sleep(0.005)
    print(hooks(), hot.status()["backend"], sys.monitoring.get_local_events(0, tick.__code__))
    sys.exit(7)
"""


def serving(p, *flags, source=SERVER):
    p.write("app", source)
    return listening(p, "run", "--listen", "0", *flags, "app.py")


@each_backend
def case_attach_detach_and_attach_again(p):
    program, port = serving(p)
    counts = []
    for leave in (lambda c: c.ask("disconnect"), Client.close, lambda c: c.ask("disconnect")):
        c = Client(p).begin("attach", 3, connect={"port": port})
        assert c.stopped() == ("breakpoint", 3) and c.event("process")["systemProcessId"] == program.pid
        counts.append(int(c.value("n")))
        leave(c)
    assert counts[0] < counts[1] < counts[2]
    Path("stop").touch()
    assert program.wait(PATIENCE) == 7
    assert "(None, None, True) None 0" in Path("listening.log").read_text()


def case_wait_for_client(p):
    program, port = serving(p, "--wait-for-client", source="print('first')\nraise SystemExit(3)\n")
    c = Client(p, port=port).begin("attach", 1)
    assert c.stopped() == ("breakpoint", 1) and "first" not in Path("listening.log").read_text()
    c.finish("", status=3)
    assert program.wait(PATIENCE) == 3


def case_one_client_at_a_time(p):
    _, port = serving(p)
    first = Client(p, port=port).begin("attach", 3)
    first.stopped()
    assert "Another client" in Client(p).refusal("attach", host="localhost", port=str(port))
    assert first.go() == ("breakpoint", 3)


def case_terminating_an_attached_program(p):
    for end in (lambda c: c.ask("terminate"), lambda c: c.ask("disconnect", terminateDebuggee=True)):
        program, port = serving(p)
        c = Client(p).begin("attach", 3, connect={"port": port})
        c.stopped()
        end(c)
        assert program.wait(PATIENCE) < 0 and c.event("terminated") == {}


def case_a_save_under_run_reaches_the_debugger(p):
    _, port = serving(p, "--strict-expression-watch-policy")
    c = Client(p, port=port).begin("attach", 3)
    c.stopped()
    assert "policy" in c.watch("expr:n.__class__")["message"]
    c.edit("app.py", "    return n + 1", "    step = 1000\n    return n + step")
    assert c.event("dapper/hotReloadResult")["module"] == "__main__"
    until(lambda: c.go() == ("breakpoint", 4) and int(c.value("n")) >= 1000, PATIENCE)


def case_a_port_that_cannot_be_used(p):
    p.write("app", "print('ran')")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        ended = subprocess.run([sys.executable, "run", "--listen", str(port), "app.py"], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (2, "") and f"cannot listen on 127.0.0.1:{port}" in ended.stderr
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "run --listen" in Client(p).refusal("attach", port=closed.getsockname()[1])


def case_the_default_address_is_loopback(p):
    serving(p)
    said = Path("listening.log").read_text()
    assert "on 127.0.0.1:" in said and "warning" not in said


def case_a_backend_that_is_taken_falls_back_or_fails(p):
    source = "import sys\nsys.monitoring.use_tool_id(0, 'rival')\nopen('up', 'w').close()\nwhile True:\n    pass\n"
    _, port = serving(p, source=source)
    until(lambda: os.path.exists("up"), PATIENCE)
    c = Client(p, port=port)
    assert "rival" in c.refusal("attach", backend="eval_frame", fallbackToTracing=False)
    assert c.begin("attach", 5).stopped() == ("breakpoint", 5) and "`tracing` instead" in c.output
    assert c.ask("dapper/status")["backend"] == "tracing"
    assert c.ask("dapper/telemetry")["reason_counts"]["BACKEND_FALLBACK"] == 1


def case_an_unhit_breakpoint_leaves_hot_code_alone(p):
    source = """
        import hot
        def work(n):
            total = 0
            for i in range(n):
                total += i
                if total < 0:
                    return None
        before = hot.status()["counters"]
        for _ in range(1000): work(100)
        print(max(count - before[name] for name, count in hot.status()["counters"].items()))
    """
    c = debug(p, source, 7, filters=("uncaught",))
    c.finish("\n")
    assert 0 < int(c.output) < 50


def case_the_frame_evaluator_routes_every_frame(p):
    source = "def f(): pass\nfor _ in range(500): f()\npass\n"
    counters = stopped_in(p, source, 3, backend="eval_frame").ask("dapper/status")["counters"]
    assert counters["frames_entered"] >= 500 and counters["original"] >= 1 and counters["breakpointed"] >= 1


@each_backend
def case_a_decision_does_not_keep_its_code_alive(p):
    p.write("made", "def f():\n    return 1\n")
    source = """
        import gc, sys, weakref, made
        made.f()
        fresh = compile("def f():\\n    return 1\\nf()", made.__file__, "exec")
        names = {}
        exec(fresh, names)
        code = weakref.ref(names.pop("f").__code__)
        del fresh
        gc.collect()
        print("code is", code())
    """
    c = debug(p, source, before=lambda c: c.break_at({"line": 2, "logMessage": "hit"}, file="made.py"))
    c.finish("code is None")
    assert c.output.count("hit") == 2


def case_a_failure_inside_a_hook_leaves_the_program_running(p):
    source = """
        import hot, sys
        def f():
            return "done"
        sys.monitoring.free_tool_id(0)
        print(f(), f())
        print(hot.telemetry())
    """
    for backend in ("monitoring", "eval_frame"):
        c = debug(p, source, 3, backend=backend)
        c.finish("HOOK_FAILED")
        assert c.output.count("done") == 2 and c.output.count("The debugger has failed") == 1
        assert "'reason_code': 'HOOK_FAILED'" in c.output
