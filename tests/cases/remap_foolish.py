"""No mapping crashes the interpreter: it works, or it raises."""

import ctypes
import datetime
import gc
import os
import random
import signal
import sys
import types

import zoo
from project import raises


def churn():
    """Reuse the memory of whatever was just freed."""
    gc.collect()
    return [(type("Filler", (), {})(), [n], datetime.date(1, 1, 1), staticmethod(len)) for n in range(200)]


def case_an_iterator_is_not_replaced_by_an_object_with_no_next(p):
    ones = type("Ones", (), {"__iter__": lambda self: self, "__next__": lambda self: 1})()
    pairs = zip(ones, strict=True)
    with raises(TypeError):
        gc.remap({ones: object()})
    assert next(pairs) == (1,)


def case_functions_and_modules_written_in_c_are_refused(p):
    for pair in [(str.upper, str.lower), (len, abs), (int.__add__, int.__sub__), (gc, types.ModuleType("gc"))]:
        with raises(TypeError):
            gc.remap([pair])
    assert ("a".upper(), len("a")) == ("A", 1)


def case_built_in_classes_keep_their_attributes(p):
    def read():
        return datetime.date.max.year, str.maketrans("a", "b")

    assert all(read() == (9999, {97: 98}) for _ in range(200))
    held = [datetime.date.max]
    gc.remap([(datetime.date.max, datetime.date(2000, 1, 1)), (vars(str)["maketrans"], staticmethod(max))])
    churn()
    assert read() == (9999, {97: 98}) and held[0].year == 2000


def case_ctypes_objects_keep_within_their_memory(p):
    def structure(name, *fields):
        return type(name, (ctypes.Structure,), {"_fields_": fields})

    old = structure("Old", ("x", ctypes.c_int))
    held = [old(7)]
    with raises(TypeError):
        gc.remap({old: structure("Large", ("x", ctypes.c_int), ("more", ctypes.c_char * 10**6))})
    with raises(TypeError):
        gc.remap({old: structure("Pointer", ("x", ctypes.c_float))})
    gc.remap({old: structure("Same", ("x", ctypes.c_int))})
    assert (type(held[0]).__name__, held[0].x) == ("Same", 7)


def case_instances_that_the_collector_is_freeing_keep_their_attributes(p):
    def remap_and_read(self):
        gc.remap({old: new})
        seen.append((self.b, self.a))

    old, new, seen = type("Old", (), {}), type("New", (), {"__del__": remap_and_read}), []
    kept, garbage = old(), new()
    kept.a, kept.b, garbage.b, garbage.a, garbage.itself = 1, 2, "b", "a", garbage
    del garbage
    gc.collect()
    assert seen == [("b", "a")] and (kept.a, kept.b) == (1, 2)


def abuse(seed):
    """Replace objects from all over the heap by others that do nothing, and use the standard library."""
    chance, exercises = random.Random(seed), zoo.exercises()
    pairs = [(old, zoo.stand_in(old, chance)) for old in zoo.sample(chance, 12)]
    remap, collect, failure = gc.remap, gc.collect, BaseException
    while pairs:
        for step in [lambda: remap([pairs.pop()]), collect, *exercises]:
            try:
                step()
            except failure:
                pass


def case_random_pairs(p):
    """SEEDS=START:STOP in the environment runs more of them."""
    for exercise in zoo.exercises() * 3:
        exercise()
    statuses = {}
    for seed in range(*map(int, os.environ.get("SEEDS", "0:8").split(":"))):
        if (child := os.fork()) == 0:
            leave = os._exit
            sys.unraisablehook = id
            signal.setitimer(signal.ITIMER_PROF, 4)  # a foolish program may well never end
            try:
                abuse(seed)
                leave(0)
            finally:
                leave(1)
        statuses[seed] = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    unfinished = {seed: status for seed, status in statuses.items() if status != 0}
    assert set(unfinished.values()) <= {-signal.SIGPROF} and len(unfinished) < len(statuses) / 2, unfinished
