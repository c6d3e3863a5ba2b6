"""The large heap that the workloads share, and how they measure."""

import gc
import time
from collections.abc import Callable
from pathlib import Path


class Node:
    """Holds nine references: eight other nodes, and its class."""

    def __init__(self, others: list["Node"]) -> None:
        self.a, self.b, self.c, self.d, self.e, self.f, self.g, self.h = others or [self] * 8


def build(instances: int) -> list[Node]:
    gc.disable()
    nodes = [Node([]) for _ in range(min(instances, 8))]
    for _ in range(instances - 8):
        nodes.append(Node(nodes[-8:]))
    gc.collect()
    gc.enable()
    return nodes


def cpu_ms(work: Callable[[], object]) -> float:
    """Processor time, which other programs on the machine affect less than they do the clock."""
    start = time.process_time()
    work()
    return (time.process_time() - start) * 1000


def memory_mb(field: str) -> float:
    """`VmRSS` is the resident memory, and `VmHWM` its peak."""
    return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) / 1024


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")
