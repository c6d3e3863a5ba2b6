"""The time and memory that hot.reload takes. The workload checks that each edit took effect."""

import statistics
from collections.abc import Callable, Iterator

from harness import Bench, Row, interleaved, workload
from walks import INSTANCES


def measure(bench: Bench) -> Iterator[Row]:
    def edit(engine: str, kind: str, instances: int = INSTANCES, lines: int = 2000) -> Callable[[], float]:
        python, times = (bench.ours, 9) if engine == "hot" else (bench.stock, 3)
        return lambda: workload(python, "edit", engine, kind, instances, times, lines)["ms"]

    ours, ipython, jurigged, no_heap, longer = interleaved(
        bench.rounds,
        *(edit(engine, "body") for engine in ["hot", "ipython", "jurigged"]),
        edit("hot", "body", instances=0),
        edit("hot", "body", instances=0, lines=20_000),
    )
    work = "Reload one function body of 2,000 lines"
    yield Row(work, "ms", ours, "IPython autoreload", ipython, 0.2)
    yield Row(work, "ms", ours, "jurigged", jurigged, 0.2)
    yield Row(work, "ms", ours, "ours with no large heap", no_heap)
    yield Row("Reload one function body of 20,000 lines", "ms", longer, "10 times that of 2,000", 10 * no_heap)

    ours, ipython = interleaved(bench.rounds, edit("hot", "attribute"), edit("ipython", "attribute"))
    yield Row("Reload a class attribute, 10,000 instances", "ms", ours, "IPython autoreload", ipython, 1)

    ours, collection = interleaved(
        bench.rounds, edit("hot", "base"), lambda: workload(bench.stock, "walk", "collect", INSTANCES, 3)["ms"]
    )
    yield Row("Reload a base class, 10,000 instances", "ms", ours, "one gc.collect", collection, 0.4)

    found = workload(bench.ours, "edit", "hot", "base", 0, 1000)
    first, last = statistics.median(found["samples"][:100]), statistics.median(found["samples"][-100:])
    yield Row("1,000 class reloads: growth of resident memory", "MB", found["grew_mb"], "the limit", 20, 1)
    yield Row("1,000 class reloads: each of the last 100", "ms", last, "each of the first 100", first, 1)
