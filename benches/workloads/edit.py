"""edit.py ENGINE (body | attribute | base) INSTANCES TIMES [LINES]: reloads, with the large heap alive."""

import gc
import json
import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from types import ModuleType

from heap import build, cpu_ms, memory_mb
from project import Project

FUNCTION = """
def total_{n}(orders, rate={n}):
    found = 0
    for order in orders:
        if order.size > {n}:
            found += order.price * rate
        else:
            found -= len(order.name.strip())
    return found

"""
CLASSES = """
class Even:
    def parity(self):
        return 0

class Odd:
    def parity(self):
        return 1

class Item(Even):
    limit = 0

    def __init__(self, n):
        self.n = n
"""

# The module, the text of its version N, and what shows that this version is in effect.
type Subject = tuple[ModuleType, Callable[[int], str], Callable[[int], bool]]


def body(project: Project, lines: int) -> Subject:
    functions = [FUNCTION.format(n=n) for n in range(lines // FUNCTION.count("\n"))]
    functions[len(functions) // 2] = "\ndef version():\n    return 0 + 0\n"
    module = project.load("subject", "".join(functions))
    held = [module.version]
    return module, lambda n: f"return {n} + 0", lambda n: held[0]() == n


def attribute(project: Project, lines: int) -> Subject:
    module = project.load("subject", CLASSES)
    items = [module.Item(n) for n in range(10_000)]
    return module, lambda n: f"limit = {n}", lambda n: items[0].limit == items[-1].limit == n


def base(project: Project, lines: int) -> Subject:
    module = project.load("subject", CLASSES)
    items = [module.Item(n) for n in range(10_000)]
    return module, lambda n: f"Item({['Even', 'Odd'][n % 2]})", lambda n: (items[9].parity(), items[9].n) == (n % 2, 9)


def main(engine: str, kind: str, instances: str, times: str, lines: str = "2000") -> None:
    os.chdir(tempfile.mkdtemp(dir="."))
    sys.path.insert(0, os.getcwd())
    project = Project(engine)
    module, text, is_applied = globals()[kind](project, int(lines))
    nodes = build(int(instances))
    samples, memory = [], memory_mb("VmRSS")
    for n in range(1, int(times) + 1):
        project.change(module, text(n - 1), text(n))
        samples.append(cpu_ms(project.reload))
        assert is_applied(n), f"{engine} did not apply edit {n} of the {kind}"
    assert len(nodes) == int(instances) and gc.isenabled()
    print(json.dumps({"ms": statistics.median(samples), "samples": samples, "grew_mb": memory_mb("VmRSS") - memory}))
    sys.stdout.flush()
    os._exit(0)  # freeing the heap is no part of the work


main(*sys.argv[1:])
