"""From a save to the new HTTP reply, beside `uvicorn --reload`; and the watcher's CPU time while nothing happens."""

import contextlib
import functools
import http.client
import os
import shutil
import signal
import socket
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Bench, Row, interleaved

API = """
from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()

class Item(BaseModel):
    name: str = "model-0"

@app.get("/item")
async def item() -> Item:
    return Item()

@app.get("/body")
async def body():
    return "body-0"

@app.get("/route-0")
async def route():
    return "found"
"""
# The word that is edited, the path to ask for, and the reply that shows the edit.
EDITS = {
    "a function's body": ("body", "/body", "body-{}"),
    "a route's path": ("route", "/route-{}", "found"),
    "a model's field": ("model", "/item", "model-{}"),
}
SAVES = 5
TREE = 10_000
IMPORTED = 1_000
IDLE_SECONDS = 10


def await_reply(port: int, path: str, text: str) -> None:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        with contextlib.suppress(OSError, http.client.HTTPException), contextlib.closing(connection):
            connection.request("GET", path)
            reply = connection.getresponse()
            if reply.status == 200 and text in reply.read().decode():
                return
        time.sleep(0.002)
    raise TimeoutError(f"{path} never gave {text!r}")


@contextlib.contextmanager
def server(command: list[str], source: str) -> Iterator[tuple[int, int]]:
    """Give the process's number and its port."""
    Path("api.py").write_text(source)
    shutil.rmtree("__pycache__", ignore_errors=True)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [*command, "api:app", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0) as process:
        try:
            await_reply(port, "/body", "body-0")
            yield process.pid, port
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def latency(command: list[str], word: str, path: str, reply: str) -> float:
    times = []
    with server(command, API) as (_, port):
        for n in range(1, SAVES + 1):
            # Python would trust the bytecode of a file that was saved in the same second.
            time.sleep(1.1)
            start = time.perf_counter()
            Path("api.py").write_text(API.replace(f"{word}-0", f"{word}-{n}"))
            await_reply(port, path.format(n), reply.format(n))
            times.append(time.perf_counter() - start)
    return statistics.median(times) * 1000


def idle(command: list[str]) -> float:
    """CPU time of the process that watches, in percent of one core. Ours is the server too."""
    imports = "".join(f"import tree.p{n // 50}.m{n}\n" for n in range(IMPORTED))
    with server(command, imports + API) as (pid, _):

        def used() -> int:
            return sum(int(it.read_text().split()[0]) for it in Path(f"/proc/{pid}/task").glob("*/schedstat"))

        time.sleep(2)
        before = used()
        time.sleep(IDLE_SECONDS)
        return (used() - before) / 1e9 / IDLE_SECONDS * 100


def measure(bench: Bench) -> Iterator[Row]:
    ours, peer = [bench.ours, "run", "-m", "uvicorn"], "uvicorn --reload"
    theirs = [bench.stock, "-m", "uvicorn", "--reload"]
    for name, edit in EDITS.items():
        mine, its = interleaved(
            bench.rounds, functools.partial(latency, ours, *edit), functools.partial(latency, theirs, *edit)
        )
        yield Row(f"FastAPI, save to reply: {name}", "ms", mine, peer, its, 0.05)
    for n in range(TREE):
        file = Path(f"tree/p{n // 50}/m{n}.py")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"N = {n}\n")
    work = f"Idle CPU, {TREE:,} files of which {IMPORTED:,} are imported"
    its = idle(theirs)
    yield Row(work, "%", idle(ours), peer, its)
    yield Row(f"{work}, with --poll", "%", idle([*ours[:2], "--poll", *ours[2:]]), peer, its)
