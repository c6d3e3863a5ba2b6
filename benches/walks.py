"""gc.remap and gc.collect on a large heap."""

from collections.abc import Iterator

from harness import Bench, Row, instructions, interleaved, script, workload

INSTANCES = 1_000_000
REFERENCES_EACH = 9


def measure(bench: Bench) -> Iterator[Row]:
    ours, theirs = interleaved(
        bench.rounds,
        lambda: workload(bench.ours, "walk", "remap", INSTANCES, 5)["ms"],
        lambda: workload(bench.stock, "walk", "get_referrers", INSTANCES, 5)["ms"],
    )
    yield Row("gc.remap of 1,000 keys, 9M references", "ms", ours, "gc.get_referrers", theirs, 1.25)

    small, *larger = [
        (millions, workload(bench.ours, "walk", "remap", millions * 10**6 // REFERENCES_EACH, 5))
        for millions in [1, 10, 100]
    ]
    for millions, found in larger:
        work, peer = f"gc.remap, {millions}M references", "1M references"
        yield Row(f"{work}: time for each", "ns", found["ms"] / millions, peer, small[1]["ms"])
        yield Row(f"{work}: extra memory", "MB", found["extra_mb"], peer, small[1]["extra_mb"])

    def one_collection(python: str) -> float:
        one, two = (instructions(python, script("walk"), "collect", INSTANCES, times) for times in [1, 2])
        return two - one

    ours, theirs = one_collection(bench.ours), one_collection(bench.stock)
    yield Row("gc.collect, 9M references", "M instructions", ours, "unpatched CPython", theirs, 1.01)
