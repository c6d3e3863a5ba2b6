"""What the benchmarks share: the interpreters, a row of results, and ways to measure."""

import json
import os
import statistics
import subprocess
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


def workload(python: str, name: str, *arguments: object) -> Any:
    """Run a script of benches/workloads in a fresh process, and return the JSON on its last line."""
    command = [python, str(HERE / "workloads" / f"{name}.py"), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(TESTS / "support")}
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def interleaved(rounds: int, *measures: Callable[[], float]) -> list[float]:
    """The median of each measure. They take turns, so that a change in the machine's load affects them alike."""
    samples = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]
