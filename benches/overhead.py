"""What a program pays for running on this interpreter and under `run`, with no edit."""

import os
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness import Bench, Row, instructions, interleaved, script

PEER = "unpatched CPython"
MODULES = 300
FRAMEWORKS = "import django.contrib.admin, django.core.wsgi, fastapi, flask, numpy, sqlalchemy.orm, uvicorn\n"
PART = """
LIMIT_{n} = {n}

class Record{n}:
    kind = "record"

    def __init__(self, name, size=LIMIT_{n}):
        self.name, self.size = name, size

    @property
    def label(self):
        return f"{{self.name}}: {{self.size}}"

    def split(self, count):
        return [Record{n}(self.name, self.size // count) for _ in range(count)]

def largest_{n}(records):
    found = [record for record in records if record.size < LIMIT_{n}]
    return max(found, key=lambda record: record.size, default=None)

"""
# A child's `ru_maxrss` starts at its parent's, so each program reports its own peak.
PRINT_PEAK = "print(open('/proc/self/status').read().partition('VmHWM:')[2].split()[0])\n"


def cpu_ms(command: list[str]) -> float:
    _, status, usage = os.wait4(os.posix_spawn(command[0], command, os.environ), 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return (usage.ru_utime + usage.ru_stime) * 1000


def start_up(bench: Bench, work: str, source: str, rounds: int, under_run: bool) -> Iterator[Row]:
    def commands(text: str) -> list[list[str]]:
        if not under_run:
            return [[bench.ours, "-c", text], [bench.stock, "-c", text]]
        Path("app.py").write_text(text)
        return [[bench.ours, "run", "app.py"], [bench.stock, "app.py"]]

    both = [partial(cpu_ms, command) for command in commands(source)]
    # The first round writes the byte-code caches.
    interleaved(1, *both)
    ours, theirs = interleaved(rounds, *both)
    yield Row(work, "ms", ours, PEER, theirs, 1.15)
    printed = [subprocess.run(command, capture_output=True, check=True) for command in commands(source + PRINT_PEAK)]
    ours, theirs = (int(done.stdout) / 1024 for done in printed)
    yield Row(f"{work}: memory above the peer's {theirs:.0f} MB", "MB", ours - theirs, "the limit", 15, 1)


def measure(bench: Bench) -> Iterator[Row]:
    yield from start_up(bench, "Start-up, -c pass", "pass\n", 40 * bench.rounds, under_run=False)

    Path("shop").mkdir()
    for module in range(MODULES):
        Path(f"shop/part{module}.py").write_text("".join(PART.format(n=n) for n in range(15)))
    own = "".join(f"import shop.part{module}\n" for module in range(MODULES))
    yield from start_up(bench, "Import a large application", FRAMEWORKS + own, 3 * bench.rounds, under_run=True)
    yield from start_up(bench, "Import its own 90,000 lines alone", own, 3 * bench.rounds, under_run=True)

    def passes(*python: str) -> float:
        few, more = (instructions(*python, script("compute"), count) for count in [2, 12])
        return more - few

    ours, theirs = passes(bench.ours, "run"), passes(bench.stock)
    yield Row("A CPU-bound program under run", "M instructions", ours, PEER, theirs, 1.02)
