"""The debugger's costs, beside no debugger and beside debugpy."""

from collections.abc import Iterator
from functools import partial

from harness import Bench, Row, interleaved, workload

# Passes of the hot loop. The slower a case is under debugpy, the fewer it gets.
PASSES = {"unhit": 20_000_000, "condition": 100_000, "watch": 100_000}


def measure(bench: Bench) -> Iterator[Row]:
    def ours(case: str, passes: int = 0) -> float:
        return float(workload(bench.ours, "debugging", "hot", case, passes))

    def debugpy(case: str, passes: int = 0) -> float:
        return float(workload(bench.stock, "debugging", "pydevd", case, passes))

    passes = PASSES["unhit"]
    unhit, plain = interleaved(bench.rounds, partial(ours, "unhit", passes), partial(ours, "plain", passes))
    yield Row("An unhit breakpoint in a hot function", "ms", unhit, "no debugger", plain, 1.05)

    for work, case, passes, target in [
        ("An unhit breakpoint in a hot function, 1,000,000 passes", "unhit", 1_000_000, None),
        ("A false condition in a hot loop, 100,000 passes", "condition", PASSES["condition"], 0.05),
        ("Launch to the first stop", "launch", 0, 1.0),
        ("One step, with its stack and variables", "step", 0, 1.0),
    ]:
        mine, theirs = interleaved(bench.rounds, partial(ours, case, passes), partial(debugpy, case, passes))
        yield Row(work, "ms", mine, "debugpy", theirs, target)

    # debugpy has no watchpoints.
    passes = PASSES["watch"]
    for work, case in [
        ("A watchpoint on a variable that a hot loop leaves alone, 100,000 passes", "watch"),
        ("A watchpoint with a false condition on one that it assigns, 100,000 passes", "watch_assigned"),
    ]:
        watched, plain = interleaved(bench.rounds, partial(ours, case, passes), partial(ours, "plain", passes))
        yield Row(work, "ms", watched, "no debugger", plain)
