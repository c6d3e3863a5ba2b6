"""The speed of the interpreter itself: beside unpatched CPython, and beside the build that `--other` names."""

import subprocess
from collections.abc import Callable, Iterator

from harness import Bench, Row, interleaved, script


def measure(bench: Bench) -> Iterator[Row]:
    def compute(*python: str) -> Callable[[], float]:
        return lambda: float(subprocess.run([*python, script("compute"), "10"], capture_output=True, check=True).stdout)

    other = [compute(bench.other, "run")] if bench.other else []
    ours, stock, *others = interleaved(10 * bench.rounds, compute(bench.ours, "run"), compute(bench.stock), *other)
    yield Row("A CPU-bound program under run", "ms", ours, "unpatched CPython", stock, 1.02)
    for theirs in others:
        yield Row("A CPU-bound program under run", "ms", ours, "the other build", theirs)
