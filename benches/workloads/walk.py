"""walk.py (remap | get_referrers | collect) INSTANCES TIMES: one kind of walk over the large heap."""

import gc
import json
import os
import statistics
import sys

from heap import Node, build, cpu_ms, memory_mb, reset_peak_memory

KEYS = 1000


def remap(nodes: list[Node]) -> float:
    places = range(9, len(nodes), len(nodes) // KEYS)[:KEYS]
    pairs = [(nodes[place], Node(nodes[place - 8 : place])) for place in places]
    took = cpu_ms(lambda: gc.remap(pairs))  # type: ignore[attr-defined]
    assert all(nodes[place] is nodes[place + 1].h is new for place, (_, new) in zip(places, pairs, strict=True))
    return took


def get_referrers(nodes: list[Node]) -> float:
    return cpu_ms(lambda: gc.get_referrers(nodes[9]))


def collect(nodes: list[Node]) -> float:
    return cpu_ms(gc.collect)


def main(kind: str, instances: str, times: str) -> None:
    nodes = build(int(instances))
    reset_peak_memory()
    before = memory_mb("VmRSS")
    samples = [globals()[kind](nodes) for _ in range(int(times))]
    print(json.dumps({"ms": statistics.median(samples), "extra_mb": memory_mb("VmHWM") - before}), flush=True)
    os._exit(0)  # freeing the heap is no part of the work


main(*sys.argv[1:])
