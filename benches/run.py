"""Measure this program beside its peers, and print a table and JSON. Start it with `cargo bench`."""

import argparse
import contextlib
import dataclasses
import importlib
import json
import os
import platform
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

from harness import HERE, TESTS, Bench, Row

FRAMEWORKS = TESTS / "support/requirements.txt"
PEERS = HERE / "requirements.txt"


def environment(python: str, folder: Path, *requirements: Path) -> str:
    """Make a virtual environment, unless the last run left the same one, and return its `python`."""
    inside, stamp = str(folder / "bin/python"), folder / "installed.txt"
    wanted = "\n".join([python, *(file.read_text() for file in requirements)])
    if not (stamp.exists() and stamp.read_text() == wanted):
        print(f"Installing the packages for {folder.name}", file=sys.stderr)
        subprocess.run([python, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([inside, "-m", "pip", "install", "-q", *(f"-r{file}" for file in requirements)], check=True)
        stamp.write_text(wanted)
    return inside


def machine() -> dict[str, object]:
    described = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.partition(":")[2].strip() for line in described if line.startswith("model name")]
    return {"processor": models[0] if models else platform.machine(), "cores": os.process_cpu_count()}


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(rows: list[Row]) -> str:
    lines = [("Work", "Ours", "Beside", "Theirs", "Ratio", "Target")]
    for row in rows:
        ours, theirs = (f"{figure(value)} {row.unit}" for value in (row.ours, row.theirs))
        ratio = "" if row.ratio is None else f"{row.ratio:.3f}"
        target = "" if row.target is None else f"{row.target} {'met' if row.met else 'MISSED'}"
        lines.append((row.work, ours, row.peer, theirs, ratio, target))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def main() -> int:
    names = sorted(file.stem for file in HERE.glob("*.py") if "\ndef measure(" in file.read_text())
    parser = argparse.ArgumentParser(prog="cargo bench --", description=__doc__)
    parser.add_argument("only", nargs="*", choices=names, help="the benchmarks to run; all by default")
    parser.add_argument("--rounds", type=int, default=5, help="how many samples each median is of")
    parser.add_argument("--other", type=os.path.abspath, help="another build of this program, for `builds`")
    parser.add_argument("--stock", required=True, help=argparse.SUPPRESS)
    parser.add_argument("--scratch", required=True, type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()

    # Both interpreters run as nobody has configured them.
    for name in [name for name in os.environ if name.startswith("PYTHON")]:
        del os.environ[name]
    sys.path.append(str(TESTS / "support"))
    ours = environment(sys.executable, options.scratch / "ours", FRAMEWORKS)
    stock = environment(options.stock, options.scratch / "stock", FRAMEWORKS, PEERS)
    bench = Bench(ours, stock, options.rounds, options.other)

    rows: list[Row] = []
    failed = []
    for name in options.only or names:
        print(f"Measuring {name}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            try:
                rows.extend(importlib.import_module(name).measure(bench))
            except Exception:
                traceback.print_exc()
                failed.append(name)

    results = [dataclasses.asdict(row) | {"ratio": row.ratio, "met": row.met} for row in rows]
    text = json.dumps({"machine": machine(), "rows": results, "failed": failed})
    (options.scratch / "results.json").write_text(text)
    print(table(rows), text, sep="\n\n")
    if failed:
        print(f"error: could not measure {', '.join(failed)}; the causes are above", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
