"""Random edits to running functions: each call moves and does what the new code says, or stays with a warning.

DAPPER_ROUNDS sets how many functions are tried, and DAPPER_SEED the first one's seed. Each gets up to 25 edits.
"""

import collections
import contextlib
import gc
import os
import random
import sys

from loops import LOOPS, Block, Call, Function

import hot

EDITS_PER_FUNCTION = 25


class Enough(BaseException):
    pass


class Experiment:
    def __init__(self, p, seed, tally):
        self.p, self.seed, self.tally, self.edits = p, seed, tally, 0
        self.random = random.Random(seed)
        self.newest = Function(self.random)
        self.module = p.load("loop", self.newest.source())
        self.versions = {id(self.module.work.__code__): (self.newest, self.module.work.__code__)}
        self.calls = [Call(self.newest, (Block(None, 0, 0),), dict.fromkeys("abc", 1))]

    def catch_up(self):
        """Keep the states of the model that agree with what the real call has said since."""
        for code, event in self.module.trace:
            seen, before = (self.versions[id(code)][0], event), self.calls[0]
            self.calls = list({it.key(): it for call in self.calls for it in call.step(seen)}.values())
            assert self.calls, (
                f"seed {self.seed}: {event} after {before.key()}\n--- work\n{before.function.source()}+++\n{self.newest.source()}"
            )
            self.tally["moves"] += before.function is not seen[0]
        self.module.trace.clear()

    def pause(self, _=None):
        if self.edits == EDITS_PER_FUNCTION:
            raise Enough
        self.catch_up()
        current = self.calls[0].function
        draft = current.edited()
        if self.random.random() < 0.4 or draft.source() in (current.source(), self.newest.source()):
            return
        self.newest, self.edits = draft, self.edits + 1
        self.p.write(self.module.__name__, draft.source())
        report = hot.reload(self.module)
        self.versions[id(self.module.work.__code__)] = draft, self.module.work.__code__
        stays = any("`work` finishes on its old code" in it for it in report.warnings)
        is_delayed = any("`work` goes on in its old code" in it for it in report.warnings)
        assert report.counts["frames_updated"] == (not stays), f"seed {self.seed}: {report}"
        self.tally["edits"] += 1
        self.tally["stays"] += stays
        self.tally["delayed"] += is_delayed

        def told(call):
            loops = [it.node.number for it in call.blocks if it.node and it.node.kind in LOOPS and it.index == 0]
            assert loops or stays or is_delayed, f"seed {self.seed}: no loop, and no warning"
            return call._replace(newest=None if stays else draft, due=None if stays or is_delayed else loops[-1])

        self.calls = [told(call) for call in self.calls]

    def run(self):
        # A function may read a variable that it never sets. The model then unwinds too.
        with contextlib.suppress(NameError, StopIteration):
            call = self.module.work(self.pause)
            while call:
                call.send(None)
                if self.module.trace[-1][1] != ("end",):
                    self.pause()
        self.catch_up()


def check_program(p, seed, tally=None):
    experiment = Experiment(p, seed, collections.Counter() if tally is None else tally)
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None  # a `finally` may yield while it is closed
    with contextlib.suppress(Enough):
        experiment.run()
    sys.unraisablehook = hook
    del sys.modules[experiment.module.__name__]


def references(p):
    """The total of all reference counts where CPython keeps one, after the same work each time."""
    for _ in range(2):
        check_program(p, 0)
        gc.collect()
    sys._clear_internal_caches()
    return getattr(sys, "gettotalrefcount", int)()


def case_running_calls_follow_random_edits(p):
    first, tally = int(os.environ.get("DAPPER_SEED", 0)), collections.Counter()
    sys.dont_write_bytecode = True
    before = references(p)
    for seed in range(first, first + int(os.environ.get("DAPPER_ROUNDS", 30))):
        check_program(p, seed, tally)
    drift = references(p) - before
    print(dict(tally), "drift", drift)
    assert tally["moves"] > tally["edits"] / 3 and tally["stays"] + tally["delayed"] > 0
    assert drift < 100 + tally["edits"] / 20
