"""Times one use of a debugger, in milliseconds: debugging.py (hot | pydevd) CASE PASSES."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from types import SimpleNamespace
from typing import Any

from client import Client

PROGRAM = """\
import sys, time
def hot(passes):
    total, flag = 0, False
    start = time.perf_counter()
    for i in range(passes):
        total += i & 7
        if total < 0:
            total = 0
    elapsed = time.perf_counter() - start
    flag = True
    return elapsed
print(1000 * hot(int(sys.argv[1])), "ms")
"""
START, HOT, UNHIT, END = 4, 6, 8, 11
STEPS = 100


def reported(client: Client) -> float:
    client.finish(" ms")
    return float(client.output.split()[-2])


def run(project: Any, case: str, passes: int) -> float:
    """Each timed loop ends in a stop, which shows that the debugger was at work."""
    if case == "plain":
        return float(subprocess.check_output([sys.executable, "app.py", str(passes)]).split()[0])

    def launch(*breakpoints: Any) -> Client:
        client = Client(project)
        project.cleanup.callback(client.ask, "disconnect")
        return client.launch(*breakpoints, args=[str(passes or STEPS)], filters=("uncaught",))

    if case == "launch":
        start = time.perf_counter()
        assert launch(START).stopped() == ("breakpoint", START)
        return 1000 * (time.perf_counter() - start)
    if case == "unhit":
        client = launch(UNHIT, END)
        assert client.stopped() == ("breakpoint", END)
        return reported(client)
    if case == "condition":
        client = launch({"line": HOT, "condition": "total < 0"}, END)
        assert client.stopped() == ("breakpoint", END)
        return reported(client)

    client = launch(START)
    client.stopped()
    if case == "watch":
        assert client.watch("var:flag")["verified"] and client.go() == ("data breakpoint", END)
        return reported(client)
    if case == "watch_assigned":
        assert client.watch("var:total", condition=f"i == {passes - 1}")["verified"]
        assert client.go()[0] == "data breakpoint"
        return reported(client)
    times = []
    for _ in range(STEPS):
        start = time.perf_counter()
        assert client.go("next")[0] == "step" and "total" in client.variables()
        times.append(1000 * (time.perf_counter() - start))
    return statistics.median(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        os.chdir(folder)
        with open("app.py", "w") as file:
            file.write(PROGRAM)
        print(run(SimpleNamespace(engine=sys.argv[1], cleanup=cleanup), sys.argv[2], int(sys.argv[3])))
