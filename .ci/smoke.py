"""smoke.py EXAMPLES: the program that runs this is a whole Python, and applies a save to the example."""

import importlib
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

signal.alarm(300)
for name in ["ctypes", "pip", "sqlite3", "ssl", "zlib"]:
    importlib.import_module(name)

with tempfile.TemporaryDirectory() as folder:
    example = Path(shutil.copy(Path(sys.argv[1], "colony.py"), folder))
    with subprocess.Popen([sys.executable, "run", example], stdout=subprocess.PIPE, text=True) as program:
        try:
            assert program.stdout
            lines = [program.stdout.readline() for _ in range(3)]
            example.write_text(example.read_text().replace('">"', '"@"').replace('"<"', '"@"'))
            while "@" not in lines[-1]:
                lines.append(program.stdout.readline())
                assert lines[-1], "the example ended"
        finally:
            program.kill()

ticks = [int(line.split()[1]) for line in lines]
assert "@" not in lines[0] and ticks == list(range(1, len(lines) + 1)), "the example lost its state"
print(lines[0], lines[-1], sep="", end="")
