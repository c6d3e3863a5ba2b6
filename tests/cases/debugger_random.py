"""Random sessions, with fixed seeds. DEBUGGER_SESSIONS sets how many each backend gets."""

import os
import random

from client import Client, debug

# However it is stepped, edited and restarted, each block that opens must close once, and the result is the same.
PROGRAM = """
    import asyncio, sys
    opened = []
    class Block:
        def __enter__(self): opened.append(self)
        def __exit__(self, *failure): opened.remove(self)
        async def __aenter__(self): opened.append(self)
        async def __aexit__(self, *failure): opened.remove(self)
    def numbers(limit):
        for n in range(limit):
            pad = 0
            yield n
    def risky(n):
        with Block(), Block():
            try:
                pad = 0
                if n % 2:
                    raise KeyError(n)
                return n
            except KeyError as error:
                with Block():
                    return error.args[0]
            finally:
                pad = 0
    def total(limit):
        found = set()
        for n in numbers(limit):
            with Block():
                match n:
                    case 0:
                        continue
                    case _:
                        pad = 0
                found.add(risky(n))
        return sum(n for n in found)
    async def task(limit):
        async with Block():
            await asyncio.sleep(0)
            pad = 0
            return total(limit)
    async def tasks():
        results = await asyncio.gather(task(3), task(4))
        return results
    def main():
        pad = 0
        return total(4), asyncio.run(tasks())
    result = main()
    print("result", result, opened, sys.exception())
"""
# A restart from inside these cuts them short, as any exception would.
HALFWAY = {"__enter__", "__exit__", "__aenter__", "__aexit__"}


def session(p, seed):
    rng = random.Random(seed)
    c = debug(
        p,
        PROGRAM,
        *rng.sample(range(9, 46), 3),
        44,
        filters=("uncaught", *rng.choice([(), ("raised",)])),
        env={"PYTHONMALLOC": "debug"},
    )
    pad, done = "pad = 0", []
    while len(done) < 60 and c.has_stopped():
        frames = c.frames()
        if rng.random() < 0.15:
            longer = "pad = " + "".join(f"v{rng.randrange(4)} = " for _ in range(rng.randrange(3))) + str(len(done))
            edits = [pad + "\n", longer + "\n", "def total", rng.choice(["def total", "# more\ndef total"])]
            assert c.reload("app.py", *edits, updateFrameCode=rng.random() < 0.8)["success"]
            pad, frames = longer, c.frames()
        if rng.random() < 0.2:
            c.variables(c.locals_reference(rng.randrange(len(frames))))
            c.watch(rng.choice(["var:n", "var:found", "expr:limit"]), accessType=rng.choice(["write", "readWrite"]))
        restartable = [frame for frame in frames if frame["canRestart"] and frames[0]["name"] not in HALFWAY]
        command = rng.choice(["next", "next", "stepIn", "stepIn", "stepOut", "continue", "restartFrame"])
        if command == "restartFrame" and restartable:
            c.ask(command, frameId=rng.choice(restartable)["id"])
        else:
            c.ask("next" if command == "restartFrame" else command, threadId=c.thread)
        done.append((command, frames[0]["line"]))
    if not c.events("exited") and c.has_stopped():
        c.break_at()
        c.ask("setDataBreakpoints", breakpoints=[])
        c.ask("setExceptionBreakpoints", filters=[])
        c.ask("continue", threadId=c.thread)
        while c.has_stopped():
            c.ask("continue", threadId=c.thread)
    status = c.event("exited")["exitCode"]
    is_right = status == 0 and "result (6, [3, 6]) [] None" in c.output
    assert is_right and "debugger has failed" not in c.output, (seed, status, done, c.output)
    return [command for command, _ in done]


def sessions(p, backend):
    """Each backend has a case of its own, since together they come too near the time that a case may take."""
    Client.defaults = {"backend": backend, "fallbackToTracing": False}
    commands = []
    for seed in range(int(os.environ.get("DEBUGGER_SESSIONS", 6))):
        with p.cleanup:
            commands += session(p, seed)
    assert commands.count("restartFrame") > 5


def case_no_session_breaks_the_program_on_monitoring(p):
    sessions(p, "monitoring")


def case_no_session_breaks_the_program_on_eval_frame(p):
    sessions(p, "eval_frame")


def case_no_session_breaks_the_program_on_tracing(p):
    sessions(p, "tracing")
