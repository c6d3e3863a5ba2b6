"""Input that is not what an editor would send."""

import contextlib
import os
import random
import socket
import subprocess
import sys

from client import PATIENCE, Client, debug, framed, listening

REQUESTS = """
    setBreakpoints setFunctionBreakpoints setExceptionBreakpoints breakpointLocations dataBreakpointInfo
    setDataBreakpoints gotoTargets threads stackTrace scopes variables evaluate setVariable setExpression
    completions exceptionInfo modules loadedSources source initialize launch attach configurationDone pause
    dapper/status dapper/telemetry dapper/hotReload noSuchRequest
""".split()
KEYS = """
    source path sourceReference breakpoints lines line endLine column id name condition hitCondition logMessage
    filters filterOptions filterId dataId accessType variablesReference frameId threadId startFrame levels
    filter start count expression context value text startModule moduleCount options
""".split()


def nonsense(rng, scalars, depth=0):
    kind = rng.random() * (1 + depth)
    if kind < 0.7:
        return {rng.choice(KEYS): nonsense(rng, scalars, depth + 1) for _ in range(rng.randrange(7))}
    if kind < 0.95:
        return [nonsense(rng, scalars, depth + 1) for _ in range(rng.randrange(3))]
    return rng.choice(scalars)


def case_fuzzed_requests_are_all_answered(p):
    c = debug(p, "def main():\n    rows = [{1: 'é'}]\n    print('done', rows)\nmain()\n", 3)
    c.stopped()
    frame, path, rng = c.frames()[0]["id"], os.path.abspath("app.py"), random.Random(5)
    sound = {"source": {"path": path}, "frameId": frame, "threadId": 1, "variablesReference": c.locals_reference()}
    sound |= {"line": 1, "column": 1, "name": "x", "value": "1", "expression": "x", "text": "rows[0]."}
    scalars = [
        None,
        True,
        0,
        1,
        3,
        -1,
        2**31,
        2**32 - 1,
        2**64 - 1,
        10**30,
        1.5,
        frame,
        "",
        " ",
        "\0",
        "é😀",
        "{",
        "(" * 300,
    ]
    scalars += [
        path,
        "/",
        "x",
        "x.",
        "1",
        "raised",
        "read",
        "indexed",
        f"frame:{frame}:var:x",
        "frame:1:expr:",
        "file://%",
    ]
    succeeded = 0
    for _ in range(4000):
        arguments = nonsense(rng, scalars)
        if isinstance(arguments, dict) and rng.random() < 0.7:
            arguments = sound | arguments
        reply = c.take("request_seq", c.post(type="request", command=rng.choice(REQUESTS), arguments=arguments))
        assert reply["success"] or reply["message"] and "please report" not in reply["message"], (reply, arguments)
        succeeded += reply["success"]
        c.inbox.clear()
    assert 500 < succeeded < 3500 and c.ask("dapper/status")["counters"]["failures"] == 0
    c.break_at()
    c.ask("setDataBreakpoints", breakpoints=[])
    c.finish("done [{1: 'é'}]")


def is_dropped(port, data):
    """Whether the connection is closed with no answer."""
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as connection:
        with contextlib.suppress(ConnectionError):
            connection.sendall(data)
            return connection.recv(1) == b""
        return True


def foreign_streams(*requests):
    session = b"".join(framed({"seq": 1, "type": "request", "command": name, "arguments": it}) for name, it in requests)
    return [
        b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s" % (len(session), session),
        b"\x16\x03\x01\x02\x00" + session,
        b"Content-Length: 99999999999\r\n\r\n",
        b"Content-Type: " + b"x" * 5000,
        b"Content-Length: 3\r\n\r\n{{{" + session,
        b"Content-Length: 200000\r\n\r\n" + b"[" * 200000,
    ]


def case_the_adapters_port_drops_what_is_not_dap(p):
    p.write("app", "open('ran', 'w')\nprint('done')\n")
    _, port = listening(p, "dap", "--port", "0")
    for stream in foreign_streams(("initialize", {}), ("launch", {"program": "app.py", "noDebug": True})):
        assert is_dropped(port, stream), stream[:40]
    assert not os.path.exists("ran")
    Client(p, port=port).launch().finish("done")


def case_bad_framing_on_stdio_is_an_error(p):
    ended = subprocess.run([sys.executable, "dap"], input="hello\n", capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (1, "") and "Content-Length" in ended.stderr and "hint:" in ended.stderr


def case_a_programs_port_drops_what_is_not_dap(p):
    p.write("app", "import time\nalive = True\nwhile alive:\n    time.sleep(0.01)\n")
    program, port = listening(p, "run", "--listen", "0", "app.py")
    session = [("initialize", {}), ("attach", {}), ("evaluate", {"expression": "open('ran', 'w')"})]
    for stream in foreign_streams(*session):
        assert is_dropped(port, stream), stream[:40]
    with socket.create_connection(("127.0.0.1", port)) as stalled:
        stalled.sendall(b"Content-Length: 100\r\n\r\n{")
        c = Client(p, port=port)
        assert "attach" in c.refusal("evaluate", expression="open('ran', 'w')")
        c.begin("attach", 4).stopped()
    assert not os.path.exists("ran")
    c.value("alive = False", context="repl")
    # A client that stops making sense is dropped, and the program goes on.
    c.writer.write(b"nonsense")
    c.writer.flush()
    assert program.wait(PATIENCE) == 0
