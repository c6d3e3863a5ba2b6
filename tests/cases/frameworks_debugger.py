"""Debugging real servers, whose requests wait while their handlers are fixed."""

import os
import urllib.request
from concurrent.futures import ThreadPoolExecutor

from client import PATIENCE, Client, debug, stopped_in
from live import free_port

FLASK = """
    import flask, sys
    app = flask.Flask(__name__)
    @app.get("/share/<int:n>")
    def share(n):
        amount = 12 / n
        return str(amount)
    from werkzeug.serving import make_server
    server = make_server("127.0.0.1", int(sys.argv[1]), app, threaded=True)
    print("running on")
    server.serve_forever()
"""
FASTAPI = """
    import asyncio, fastapi
    app = fastapi.FastAPI()
    @app.get("/share/{n}")
    async def share(n: int):
        amount = 12 / await asyncio.sleep(0, n)
        return amount
"""


def get(port, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return ThreadPoolExecutor().submit(lambda: opener.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE).read())


def fix_a_request_in_flight(c, port):
    c.prints("running on")
    reply = get(port, "/share/0")
    assert c.stopped() == ("exception", 5) and c.stack()[0] == ("share", 5)
    assert c.reload("app.py", "amount = 12", "n = n or 4\n    amount = 12")["success"]
    c.ask("restartFrame", frameId=c.frames()[0]["id"])
    assert [c.stopped(), c.go("next"), c.go("next")] == [("restart", 5), ("step", 6), ("step", 7)]
    c.break_at(7)
    c.ask("continue", threadId=c.thread)
    assert reply.result() == b"3.0"

    reply = get(port, "/share/6")
    assert (c.stopped(), c.value("amount")) == (("breakpoint", 7), "2.0")
    return reply


def case_flask(p):
    port = free_port()
    c = debug(p, FLASK, args=[port], filters=("uncaught", "userUnhandled"))
    reply = fix_a_request_in_flight(c, port)
    assert "/share/6" in c.value("flask.request")
    c.ask("continue", threadId=c.thread)
    assert reply.result() == b"2.0"


def case_fastapi(p):
    p.write("app", FASTAPI)
    port, filters = free_port(), ("uncaught", "userUnhandled")
    c = Client(p).begin("launch", module="uvicorn", args=["app:app", "--port", port], cwd=os.getcwd(), filters=filters)
    reply = fix_a_request_in_flight(c, port)
    assert c.reload("app.py", "return amount", "return amount + 1")["body"]["updatedFrameCodes"] == 1
    c.ask("continue", threadId=c.thread)
    assert reply.result() == b"3.0"


def case_a_restarter_gives_way_to_the_debugger(p):
    port = free_port()
    source = FLASK.partition("    from werkzeug")[0] + "    app.run(port=int(sys.argv[1]), debug=True)\n"
    c = debug(p, source, 6, args=[port])
    c.prints("Running on")
    c.prints("restarter is off")
    reply = get(port, "/share/4")
    assert c.stopped() == ("breakpoint", 6)
    c.edit("app.py", "str(amount)", "str(-amount)")
    c.event("dapper/hotReloadResult")
    c.ask("continue", threadId=c.thread)
    assert reply.result() == b"-3.0"


def case_an_exception_that_an_extension_hands_on_is_not_uncaught(p):
    source = """
        import greenlet, numpy, pydantic
        class Order(pydantic.BaseModel):
            count: int
            @pydantic.field_validator("count")
            def check(cls, count):
                raise ValueError("never")
        def order():
            try:
                Order(count=1)
            except pydantic.ValidationError:
                print("refused")
        def switch():
            try:
                greenlet.greenlet(lambda: 1 / 0).switch()
            except ZeroDivisionError:
                print("caught")
        order(), switch()
        numpy.frompyfunc(lambda n: 1 / n, 1, 1)(0)
    """
    c = debug(p, source, filters=("uncaught",))
    assert c.stopped() == ("exception", 18) and c.output == "refused\ncaught\n" and c.frames()[0]["canRestart"]


def case_arrays_are_shown_and_watched(p):
    source = """
        import numpy
        def main():
            grid = numpy.zeros((300, 300))
            grid.sum()
            grid[7, 7] = 1
            pass
        main()
    """
    c = stopped_in(p, source, 4, filters=("uncaught",))
    assert c.variables(c.variables()["grid"]["variablesReference"])["shape"]["value"] == "(300, 300)"
    c.watch("var:grid")
    assert c.go() == ("data breakpoint", 6)
