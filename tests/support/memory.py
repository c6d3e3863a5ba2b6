"""Look for memory faults: run the remap and reload cases beside busy threads and a busy collector.

    cargo run --features pydebug -- tests/support/memory.py [--valgrind] [-k WORD] [FILE ...]

Each case runs several times in one process. It fails if it raises, if one of CPython's assertions
stops it, or if the total of all reference counts moves the same way on each of the last runs.
With --valgrind each case runs once, and any invalid read, write or free fails it.
"""

import argparse
import array
import contextlib
import contextvars
import gc
import os
import re
import runpy
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
import typing
import weakref
from pathlib import Path

from project import Project

CASES = Path(__file__).resolve().parent.parent / "cases"
# The other files do their work in other processes.
FILES = re.compile(r"remap.*|reload(?!_stdlib).*|running_.*|statements")
# These are long loops already. They run once, for the assertions alone.
LOOPS = {"case_five_hundred_reloads", "case_reload_equals_a_fresh_start", "case_running_calls_follow_random_edits"}
# These register callbacks, which cannot be taken back.
LASTING = {"case_report_and_callbacks", "case_adapter_can_refuse"}
# This one ends its children after some seconds of work, of which valgrind would leave too little.
TIMED = "case_random_pairs"
MOST_RUNS = 8
SECONDS_PER_CASE = 1800
# The scan of C stacks reads unset words on purpose, so only addresses are checked.
VALGRIND = ["valgrind", "--quiet", "--error-exitcode=99", "--undef-value-errors=no", "--fair-sched=yes"]


def churn():
    """Keep each kind of thing that a remap walks past in the middle of being made, used or freed."""

    def steps(table):
        for key in table:
            try:
                yield {key}, weakref.ref(key), table[key]
            finally:
                key.itself = key

    cls = type("Passing", (), {"__hash__": lambda self: id(self) // 16})
    with contextlib.suppress(TypeError):
        sorted(steps({cls(): n for n in range(3)}), key=lambda step: [cls, step[0].pop()])


@contextlib.contextmanager
def busy():
    def repeat(work):
        while not done.wait(0.002):
            work()

    done, settings = threading.Event(), (sys.getswitchinterval(), gc.get_threshold())
    threads = [threading.Thread(target=repeat, args=[work]) for work in [churn, lambda: gc.collect(1)]]
    sys.setswitchinterval(1e-4)
    gc.set_threshold(50, 3, 3)
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()
        sys.setswitchinterval(settings[0])
        gc.set_threshold(*settings[1])


def run_once(case, folder):
    """Run a case in a new folder, and then forget the modules that it made."""
    os.mkdir(folder)
    path, finders = sys.path[:], sys.meta_path[:]
    sys.path.insert(0, folder)
    with contextlib.chdir(folder), busy(), contextlib.closing(Project("hot")) as project:
        contextvars.Context().run(case, project)
    for name, module in list(sys.modules.items()):
        if folder in repr(getattr(module, "__spec__", None)) + repr(getattr(module, "__file__", None)):
            del sys.modules[name]
    sys.path[:], sys.meta_path[:] = path, finders
    shutil.rmtree(folder)


def total_references():
    """Without what the standard library caches."""
    sys.path_importer_cache.clear()
    if linecache := sys.modules.get("linecache"):
        linecache.clearcache()
    for clear in typing._cleanups:
        clear()
    gc.unfreeze()
    while gc.collect():
        pass
    sys._clear_internal_caches()
    return sys.gettotalrefcount()


def check(case, folder):
    totals = array.array("q", [0] * MOST_RUNS)  # which holds no references of its own
    for run in range(MOST_RUNS):
        run_once(case, folder)
        totals[run] = total_references()
        # A leak adds to the total on every run, while a cache that is filling stops.
        if run > 0 and totals[run] == totals[run - 1]:
            return
    steps = [after - before for before, after in zip(totals[-5:], totals[-4:], strict=False)]
    assert min(steps) <= 0 <= max(steps), f"the total of reference counts drifts: {steps}"


def in_child(work, case):
    """Return the exit status and output of `work`."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        scratch = tempfile.mkdtemp()
        sys.stdout.flush()
        if (child := os.fork()) == 0:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
            signal.alarm(SECONDS_PER_CASE)
            try:
                work(case, os.path.join(scratch, "project"))
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        shutil.rmtree(scratch)
        log.seek(0)
        return status, log.read()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("-k", default="", metavar="WORD", help="only cases with WORD in their name")
    parser.add_argument("--valgrind", action="store_true")
    options = parser.parse_args()
    if options.valgrind and "vgpreload" not in os.environ.get("LD_PRELOAD", ""):
        os.execvpe(VALGRIND[0], [*VALGRIND, sys.executable, *sys.argv], os.environ | {"PYTHONMALLOC": "malloc"})
    if not options.valgrind and not hasattr(sys, "gettotalrefcount"):
        parser.error("this build does not count references; use `cargo run --features pydebug`")

    os.environ.setdefault("DAPPER_ROUNDS", "5")
    passed = failed = 0
    for file in options.files or [file for file in sorted(CASES.glob("*.py")) if FILES.fullmatch(file.stem)]:
        for name, case in runpy.run_path(str(file.resolve())).items():
            if name.startswith("case_") and options.k in name and not (options.valgrind and name == TIMED):
                started = time.monotonic()
                status, output = in_child(
                    run_once if options.valgrind or name in {TIMED, *LOOPS, *LASTING} else check, case
                )
                passed, failed = passed + (status == 0), failed + (status != 0)
                verdict = f"FAILED with status {status}\n{output}" if status else "ok"
                print(f"{file.stem}::{name[5:]} ({time.monotonic() - started:.1f} s) {verdict}")
    print(f"{passed} passed, {failed} failed")
    return 0 if passed and not failed else 1


if __name__ == "__main__":
    sys.exit(main())
