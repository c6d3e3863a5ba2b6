"""The example does what its docstring and the README say."""

import re
import shutil
from pathlib import Path

import project
from live import Live

EXAMPLES = Path(project.__file__).parents[2] / "examples"


def case_colony(p):
    shutil.copy(EXAMPLES / "colony.py", ".")
    live = Live(p, "colony.py")
    live.prints("tick     2")
    live.edit("colony.py", '"<" if self.is_loaded else ">"', '"@"')
    live.prints("@")
    live.edit(
        "colony.py",
        "False\n\n    def step",
        "False\n        self.trips = 0\n\n    def step",
        "  food {",
        "  trips {ant.trips}  food {",
    )
    live.prints("trips 0")
    ticks = [int(it) for it in re.findall(r"tick +(\d+) ", Path("stdout.log").read_text())]
    assert ticks == list(range(1, len(ticks) + 1)) and "warning" not in Path("stderr.log").read_text()
