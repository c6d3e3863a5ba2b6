"""What the benchmarks share: the interpreters, a row of results, and ways to measure."""

import json
import os
import random
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
TESTS = HERE.parent / "tests"


@dataclass(frozen=True)
class Bench:
    ours: str
    """The `python` of an environment made by this program."""
    stock: str
    """The `python` of an environment made by unpatched CPython, with the peers installed."""
    rounds: int
    other: str | None = None
    """Another build of this program, to compare with."""


@dataclass(frozen=True)
class Row:
    work: str
    unit: str
    ours: float
    peer: str
    theirs: float
    target: float | None = None
    """The highest ratio that is allowed."""

    @property
    def ratio(self) -> float | None:
        return self.ours / self.theirs if self.theirs else None

    @property
    def met(self) -> bool | None:
        return None if self.target is None else self.ours <= self.target * self.theirs


def script(name: str) -> str:
    return str(HERE / "workloads" / f"{name}.py")


def workload(python: str, name: str, *arguments: object) -> Any:
    """Run a script of benches/workloads in a fresh process, and return the JSON on its last line."""
    command = [python, script(name), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(TESTS / "support")}
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def interleaved(rounds: int, *measures: Callable[[], float]) -> list[float]:
    """The median of each measure. They take turns, so that a change in the machine's load affects them alike.

    Each round has its own order: in strict alternation, one side could get the slower core every time.
    """
    samples: list[list[float]] = [[] for _ in measures]
    for _ in range(rounds):
        for index in random.sample(range(len(measures)), len(measures)):
            samples[index].append(measures[index]())
    return [statistics.median(column) for column in samples]


def instructions(*command: object) -> float:
    """Millions of instructions that a command runs, which other work on the machine does not affect."""
    if not shutil.which("valgrind"):
        raise RuntimeError("counting instructions needs valgrind; install it, as with `sudo apt-get install valgrind`")
    with tempfile.NamedTemporaryFile("r") as counts:
        tool = ["valgrind", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={counts.name}"]
        environment = os.environ | {"PYTHONHASHSEED": "0"}
        subprocess.run([*tool, *map(str, command)], env=environment, capture_output=True, check=True)
        return int(counts.read().rpartition("summary:")[2]) / 1e6
