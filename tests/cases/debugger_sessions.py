"""Starting, restarting and ending the program."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

from client import PATIENCE, Client, debug, is_running, listening
from project import until

SURROUNDINGS = """
    import json, os, sys
    places = [os.getcwd(), sys.path[0], sys.prefix]
    print(json.dumps([__name__, sys.argv[1:], *places, os.environ.get("A"), "HOME" in os.environ]))
"""


def printed(c):
    c.finish("]\n")
    return json.loads(c.output.splitlines()[-1])


def case_launch_keys(p):
    p.write("shop.main", SURROUNDINGS)
    here, program = os.getcwd(), os.path.abspath("shop/main.py")
    seen = printed(Client(p).begin("launch", program=program, args=["a b", 7], env={"A": "é", "HOME": None}, cwd=None))
    assert seen == ["__main__", ["a b", "7"], f"{here}/shop", f"{here}/shop", sys.prefix, "é", False]
    assert printed(Client(p).begin("launch", module="shop.main", args="'a b' c", cwd=here))[1:4] == [
        ["a b", "c"],
        here,
        here,
    ]
    assert printed(
        Client(p).begin("launch", code=["import sys", "print([sys.flags.optimize])"], pythonArgs=["-O"])
    ) == [1]


def case_launch_in_an_environment(p):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "env"], check=True)
    assert printed(debug(p, SURROUNDINGS, python=os.path.abspath("env/bin/python")))[4] == os.path.abspath("env")


def case_launch_in_another_pythons_environment(p):
    for name, version in [("ours", "3.13"), ("older", "3.12")]:
        p.write(f"{name}/lib/python/site-packages/installed", "WHERE = 'installed'")
        os.rename(f"{name}/lib/python", f"{name}/lib/python{version}")
        os.mkdir(f"{name}/bin")
        Path(f"{name}/bin/python").touch()
        Path(f"{name}/pyvenv.cfg").write_text(f"home = /usr/bin\nversion = {version}.1\n")
    debug(p, "import installed\nprint(installed.WHERE)\n", python="ours/bin/python").finish("installed\n")
    assert "Python 3.12" in Client(p).refusal("launch", program="app.py", python="older/bin/python")


def case_a_bad_launch_names_its_cause(p):
    p.write("app", "print('ran')")
    c = Client(p)
    for arguments, cause in [
        ({}, "exactly one"),
        ({"program": "gone.py"}, "gone.py"),
        ({"program": "app.py", "cwd": "nowhere"}, "nowhere"),
        ({"program": "app.py", "python": "/no/python"}, "/no/python"),
        ({"program": "app.py", "backend": "magic"}, "eval_frame"),
        ({"program": "app.py", "stopOnEntry": "yes"}, "stopOnEntry"),
    ]:
        assert cause in c.refusal("launch", **arguments)
    c.launch().finish("ran")


def case_a_syntax_error_or_a_crash_ends_the_session(p):
    debug(p, "def (").finish("SyntaxError", status=1)
    c = debug(p, "import os\nos.kill(os.getpid(), 9)\n")
    c.finish("", status=137)
    c.event("terminated")


def case_no_debug(p):
    debug(p, "import hot\nprint(hot.status()['attached'])\n", 2, noDebug=True).finish("False")


def case_configuring_before_launch(p):
    p.write("app", "x = 1\nprint('done')\n")
    c = Client(p, linesStartAt1=False)
    c.event("initialized")
    (early,) = c.break_at(1)
    c.ask("configurationDone")
    c.ask("launch", program="app.py")
    assert c.stopped() == ("breakpoint", 1) and c.value("x") == "1" and c.stop["hitBreakpointIds"] == [early["id"]]
    assert c.event("breakpoint")["breakpoint"]["verified"]


def case_requests_with_no_program(p):
    p.write("app", "print('done')\n")
    c, source = Client(p), {"path": os.path.abspath("app.py")}

    def check():
        assert c.refusal("dapper/hotReload", source=source) == "Hot reload requires the debugger to be stopped"
        assert c.ask("loadedSources") == {"sources": []}
        assert c.ask("breakpointLocations", source=source, line=1) == {"breakpoints": []}
        (watch,) = c.ask("setDataBreakpoints", breakpoints=[{"dataId": "frame:1:var:x"}])["breakpoints"]
        assert not watch["verified"]

    check()
    c.launch().finish("done")
    check()


def case_path_mappings(p):
    p.write("app", "x = 1\n")
    mapping = {"localRoot": r"C:\work", "remoteRoot": os.getcwd()}

    def configure(c):
        c.ask("setBreakpoints", source={"path": r"c:\work\app.py"}, breakpoints=[{"line": 1}])

    c = Client(p).launch(pathMappings=[mapping], before=configure)
    assert c.stopped() == ("breakpoint", 1) and c.frames()[0]["source"]["path"] == r"C:\work\app.py"


def case_run_in_a_terminal(p):
    p.write("app", "import os\nname = input()\nprint('hello', name, os.environ['A'], os.isatty(1))\n")
    c = Client(p, supportsRunInTerminalRequest=True)
    launch = c.send("launch", program="app.py", console="integratedTerminal", env={"A": "1"})
    request = c.take("command", "runInTerminal")
    keyboard, terminal = pty.openpty()
    # Some editors ignore the request's folder and environment.
    command = ["setsid", "--ctty", "--wait", *request["arguments"]["args"]]
    shell = subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal, cwd="/")
    c.post(type="response", request_seq=request["seq"], command="runInTerminal", success=True, body={})
    c.break_at(3)
    c.ask("configurationDone")
    assert c.take("request_seq", launch)["success"]
    os.write(keyboard, b"you\n")
    assert c.stopped() == ("breakpoint", 3)
    c.finish("")
    assert shell.wait(PATIENCE) == 0
    with open(keyboard, "rb") as screen:
        assert [screen.readline(), screen.readline()] == [b"you\r\n", b"hello you 1 True\r\n"]


def case_an_editor_with_no_terminal(p):
    p.write("app", "")
    c = Client(p, supportsRunInTerminalRequest=True)
    launch = c.send("launch", program="app.py", console="externalTerminal")
    c.post(type="response", request_seq=c.take("command", "runInTerminal")["seq"], success=False, message="none set")
    assert "internalConsole" in c.take("request_seq", launch)["message"]


FAMILY = """
    import os, signal, subprocess, time
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    children = [subprocess.Popen(["sleep", "600"], start_new_session=apart) for apart in (False, True)]
    family = [os.getppid(), os.getpid(), *(child.pid for child in children)]
    time.sleep(600)
"""


def case_no_way_of_ending_leaves_a_process(p):
    endings = [
        lambda c: c.ask("disconnect"),
        lambda c: c.ask("terminate"),
        lambda c: c.ask("restart"),
        lambda c: c.writer.close(),
        lambda c: c.adapter.kill(),
    ]
    for end in endings:
        c = debug(p, FAMILY, 5)
        c.stopped()
        family = json.loads(c.value("family"))
        assert all(map(is_running, family))
        end(c)
        until(lambda family=family: not any(map(is_running, family)), PATIENCE)


def case_terminate_lets_the_program_tidy_up(p):
    c = debug(
        p, "import time\ntry:\n    time.sleep(600)\nfinally:\n    print('tidied')\n", 3, onTerminate="KeyboardInterrupt"
    )
    c.stopped()
    c.ask("terminate")
    c.event("terminated")
    assert "tidied" in c.output


def case_restart_keeps_the_breakpoints(p):
    c = debug(p, "import os, sys\npass\n", 2, args=["first"])
    c.stopped()
    first = c.value("os.getpid()")
    c.ask("restart", arguments={"program": "app.py", "args": ["second"]})
    assert c.stopped() == ("breakpoint", 2) and c.value("sys.argv[1]") == "'second'" and c.value("os.getpid()") != first
    assert not c.events("terminated")


def case_disconnect_can_leave_the_program_running(p):
    c = debug(
        p,
        "import time\nwhile not __import__('os').path.exists('go'): time.sleep(0.01)\nprint('x')\nopen('done', 'w')\n",
        2,
    )
    c.stopped()
    c.ask("disconnect", terminateDebuggee=False)
    c.close()
    open("go", "w").close()
    until(lambda: os.path.exists("done"), PATIENCE)


def case_the_adapter_on_a_port(p):
    p.write("app", "print('done')\n")
    adapter, port = listening(p, "dap", "--port", "0")
    c = Client(p, port=port).launch(1)
    assert c.stopped() == ("breakpoint", 1)
    c.finish("done")
    c.ask("disconnect")
    assert adapter.wait(PATIENCE) == 0


def case_a_forked_child_runs_free(p):
    source = """
        import multiprocessing, os, warnings
        warnings.simplefilter("error")
        def work(n):
            if os.getpid() != parent: breakpoint_free = breakpoint() or n * 2
            return breakpoint_free
        parent = os.getpid()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(work, range(3)))
        pid = os.fork()
        if pid == 0:
            raise SystemExit(work(2))
        print("child", os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    """
    for backend in ("monitoring", "eval_frame", "tracing"):
        c = debug(p, source, 4, 9, 11, filters=("raised", "uncaught"), backend=backend)
        assert c.stopped() == ("breakpoint", 9)
        c.ask("next", threadId=c.thread)
        assert c.stopped() == ("step", 10)
        c.finish("[0, 2, 4]\nchild 4")
        assert c.output.count("child processes are not debugged") == 1, c.output


def case_exit_with_busy_daemon_threads(p):
    source = """
        import threading, time
        def spin():
            while True:
                time.sleep(0)
        for _ in range(4):
            threading.Thread(target=spin, daemon=True).start()
        time.sleep(0.05)
        print("done")
    """
    for backend in ("monitoring", "eval_frame", "tracing"):
        debug(p, source, {"line": 4, "condition": "time.sleep(0.001)"}, backend=backend).finish("done")
