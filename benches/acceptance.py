"""How many of the cases that need no interface of ours we and each peer pass."""

import re
import subprocess
from collections.abc import Iterator

from harness import TESTS, Bench, Row

NAMES = {"importlib": "importlib.reload", "ipython": "IPython autoreload", "pydevd": "debugpy", "jurigged": "jurigged"}
# The files of cases, and the peers that can run each.
PEERS = {
    "reload": list(NAMES),
    "running": list(NAMES),
    "devloop": ["jurigged"],
    "frameworks": ["jurigged"],
    "debugger": ["pydevd"],
}


def score(python: str, engine: str, file: str) -> tuple[int, int]:
    """How many cases passed, and how many there are."""
    options = ["--python", python, "--engine", engine, "--portable", str(TESTS / f"cases/{file}.py")]
    printed = subprocess.run([python, TESTS / "support/run.py", *options], stdout=subprocess.PIPE, text=True).stdout
    passed, failed = map(int, re.findall(r"^(\d+) passed, (\d+) failed$", printed, re.MULTILINE)[-1])
    return passed, passed + failed


def measure(bench: Bench) -> Iterator[Row]:
    for file, engines in PEERS.items():
        ours, total = score(bench.ours, "hot", file)
        for engine in engines:
            theirs, _ = score(bench.stock, engine, file)
            yield Row(f"Cases of {file}.py that pass, of {total}", "cases", ours, NAMES[engine], theirs)
