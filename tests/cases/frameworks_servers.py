"""Workers, open connections and load."""

import http.client
import threading

from project import until
from watched import Watched

FLASK = """
    import os
    from flask import Flask
    app = Flask(__name__)
    # more
    @app.get("/a")
    def a(): return f"v0 {os.getpid()}"
"""
FASTAPI = FLASK.replace("from flask import Flask", "from fastapi import FastAPI").replace(
    "Flask(__name__)", "FastAPI()"
)
DJANGO = """
    import os
    from django.conf import settings
    from django.core.wsgi import get_wsgi_application
    from django.http import HttpResponse
    from django.urls import path, reverse
    settings.configure(ROOT_URLCONF="api", ALLOWED_HOSTS=["*"])
    app = get_wsgi_application()
    def a(request): return HttpResponse(f"v0 {os.getpid()} {reverse('a')}")
    urlpatterns = [
        # more
        path("a", a, name="a"),
    ]
"""
STREAM = """
    import asyncio
    from fastapi.responses import StreamingResponse
    def word(): return "w0"
    async def ticks():
        while True:
            yield f"data: {word()}\\n\\n"
            await asyncio.sleep(0.01)
    @app.get("/events")
    def events(): return StreamingResponse(ticks(), media_type="text/event-stream")
"""
GUNICORN = ["gunicorn", "api:app", "--bind", "127.0.0.1:$PORT", "--no-control-socket"]
UVICORN = ["uvicorn", "api:app", "--port", "$PORT", "--no-access-log"]


def serve(p, source, *command):
    p.write("api", source)
    live = Watched(p, *command)
    live.serves("/a", "v0")
    return live


def check_workers(p, source, *command):
    live = serve(p, source, *command, "--workers", "2")

    def workers(path, text):
        found = set()

        def ask():
            reply = live.request(path)
            found.update([reply.strip('"').split()[-1]] if text in reply else [])

        def has_both():
            # One worker tends to take all the requests that come one at a time.
            threads = [threading.Thread(target=ask) for _ in range(8)]
            [thread.start() for thread in threads], [thread.join() for thread in threads]
            return len(found) == 2

        until(has_both, 50)
        return found

    before = workers("/a", "v0")
    live.edit("api.py", '"/a"', '"/b"', "v0", "v1")
    assert workers("/b", "v1") == before


def case_uvicorn_workers(p):
    check_workers(p, FASTAPI, *UVICORN)


def case_gunicorn_workers(p):
    check_workers(p, FLASK, *GUNICORN, "--reload")


def case_gunicorn_workers_of_a_preloaded_application(p):
    check_workers(p, FLASK, *GUNICORN, "--preload")


def case_gunicorn_settings_need_a_restart(p):
    p.write("conf", "timeout = 60\n")
    live = serve(p, FLASK, *GUNICORN, "--config", "conf.py")
    assert live.warns("conf.py", "60", "70")["needs_restart"]
    assert live.warns("conf.py", "timeout = 70", "# none")["needs_restart"]


def case_hypercorn_does_not_restart(p):
    live = serve(p, FASTAPI, "hypercorn", "api:app", "--reload", "--bind", "127.0.0.1:$PORT")
    worker = live.request("/a").split()[-1]
    assert live.events("restarter")
    live.apply("api.py", "v0", "v1")
    live.replies("/a", f"v1 {worker}")


def case_event_stream_survives(p):
    live = serve(p, FASTAPI + STREAM, *UVICORN)
    connection = http.client.HTTPConnection("127.0.0.1", live.port, timeout=50)
    connection.request("GET", "/events")
    stream = connection.getresponse()
    assert stream.readline() == b"data: w0\n"
    live.apply("api.py", "w0", "w1", '"/events"', '"/moved"')
    until(lambda: stream.readline() == b"data: w1\n", 50)


def check_load(live, route, parameter):
    """Two clients keep one connection each through 200 edits of bodies and routes."""
    done, failures, replies = threading.Event(), [], []

    def client():
        connection = http.client.HTTPConnection("127.0.0.1", live.port, timeout=30)
        connection.connect()
        connection.auto_open = False
        try:
            while not done.wait(0.001):
                connection.request("GET", "/a")
                reply = connection.getresponse()
                (replies if reply.status == 200 else failures).append(reply.read())
        except Exception as error:
            failures.append(error)

    clients = [threading.Thread(target=client) for _ in range(2)]
    [it.start() for it in clients]
    try:
        for n in range(200):
            # The busy endpoint itself gains and loses a parameter.
            others = [
                ["# more", route],
                ["): return", f"{parameter}): return"],
                [route, "# more"],
                [f"{parameter}):", "):"],
                [],
            ]
            live.apply("api.py", f"v{n} ", f"v{n + 1} ", *others[n % 5])
            live.replies("/a", f"v{n + 1} ")
            until(lambda n=n: failures or f"v{n + 1} ".encode() in b"".join(replies[-4:]), 50)
    finally:
        done.set()
        [it.join() for it in clients]
    assert not failures, failures[:3]


def case_load_fastapi(p):
    check_load(serve(p, FASTAPI, *UVICORN), '@app.get("/b")\ndef b():\n    return "b"', "n: int = 1")


def case_load_flask(p):
    check_load(serve(p, FLASK, *GUNICORN, "--threads", "2"), '@app.get("/b")\ndef b():\n    return "b"', "n: int = 1")


def case_load_django(p):
    check_load(serve(p, DJANGO, *GUNICORN, "--threads", "2"), 'path("b", a),', ", n=1")
