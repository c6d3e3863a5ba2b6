"""gc.remap reaches each kind of holder in the standard library."""

import array
import asyncio
import atexit
import collections
import contextvars
import csv
import ctypes
import functools
import gc
import io
import itertools
import json
import operator
import pickle
import queue
import signal
import sqlite3
import sys
import threading
import types
import typing
import weakref
from xml.etree import ElementTree
from xml.parsers import expat


class Box:
    def __init__(self, name):
        self.name = name

    def method(self):
        return self


def check(make, holders):
    """`holders` has pairs: a function that stores an object, and one that gets it back."""
    wrong = []
    for store, load in holders:
        pair = [make("old"), make("new")]
        holder = store(pair[0])
        gc.collect()  # which stops tracking the tuples and dicts that hold no container
        gc.remap([pair])
        if load(holder) is not pair[1]:
            wrong.append(store.__code__.co_firstlineno)
    assert not wrong, f"the holders on lines {wrong} kept the old object"


def first(iterable):
    return next(iter(iterable))


def after(holder, *steps):
    for step in steps:
        step(holder)
    return holder


def with_attribute(holder, name, value):
    setattr(holder, name, value)
    return holder


def closure(value):
    return lambda: value


CONTAINERS = [
    (lambda x: [[x]], lambda h: h[0][0]),
    (lambda x: (((x,),),), lambda h: h[0][0][0]),
    (lambda x: {"a": {"b": (x,)}}, lambda h: h["a"]["b"][0]),
    (lambda x: {1: x}, lambda h: h[1]),
    (lambda x: {x: 1}, first),
    (lambda x: {x}, first),
    (lambda x: frozenset([x]), first),
    (lambda x: collections.deque([0] * 200 + [x]), lambda h: h[-1]),
    (lambda x: collections.OrderedDict(a=x), lambda h: h["a"]),
    (lambda x: collections.OrderedDict({x: 1}), first),
    (lambda x: collections.defaultdict(list, a=x), lambda h: h["a"]),
    (lambda x: collections.ChainMap({}, {1: x}), lambda h: h[1]),
    (lambda x: collections.namedtuple("Pair", "a b")(1, x), lambda h: h.b),
    (lambda x: types.SimpleNamespace(a=x), lambda h: h.a),
    (lambda x: types.MappingProxyType({1: x}), lambda h: h[1]),
    (lambda x: after(queue.SimpleQueue(), lambda h: h.put(x)), lambda h: h.get()),
    (lambda x: after(queue.Queue(), lambda h: h.put(x)), lambda h: h.get()),
    (lambda x: with_attribute(threading.local(), "a", x), lambda h: h.a),
    (lambda x: with_attribute(types.ModuleType("m"), "a", x), lambda h: h.a),
    (lambda x: with_attribute(lambda: 0, "a", x), lambda h: h.a),
    (lambda x: after(Box(x), vars), lambda h: h.name),
    (lambda x: vars(Box(x)), lambda h: h["name"]),
    (lambda x: type("Class", (), {"a": [x]}), lambda h: h.a[0]),
    (lambda x: with_attribute(type("Number", (int,), {})(1), "a", x), lambda h: h.a),
    (lambda x: with_attribute(type("List", (list,), {"__slots__": ["a"]})(), "a", x), lambda h: h.a),
    (lambda x: closure(x), lambda h: h()),
    (lambda x: lambda a=x: a, lambda h: h()),
    (lambda x: lambda *, a=x: a, lambda h: h()),
    (lambda x: functools.partial(lambda a: a, x), lambda h: h()),
    (lambda x: functools.partial(lambda a: a, a=x), lambda h: h()),
    (lambda x: after(contextvars.ContextVar("v"), lambda h: h.set(x), lambda h: h.get()), lambda h: h.get()),
    (lambda x: KeyError(x), lambda h: h.args[0]),
    (lambda x: list[x], lambda h: h.__args__[0]),
    (lambda x: iter((x,)), next),
    (lambda x: reversed([x]), next),
    (lambda x: iter({x}), next),
    (lambda x: {1: x}.values(), first),
    (lambda x: enumerate([x]), lambda h: next(h)[1]),
    (lambda x: itertools.repeat(x), next),
    (lambda x: after(itertools.cycle([x]), next), next),
    (lambda x: itertools.product([x]), lambda h: next(h)[0]),
    (lambda x: (item for item in [x]), next),
    (lambda x: operator.methodcaller("get", 0, x), lambda h: h({})),
]


def case_containers_of_instances(p):
    check(Box, CONTAINERS)


def case_containers_of_classes(p):
    check(lambda name: type(name, (), {}), CONTAINERS)


def case_containers_of_objects_that_the_collector_does_not_track(p):
    check(lambda name: object(), CONTAINERS)


def case_fields_of_builtin_objects(p):
    loop = asyncio.new_event_loop()
    p.cleanup.callback(loop.close)
    holders = [
        (lambda x: x.method, lambda h: h()),
        (lambda x: x.__sizeof__, lambda h: h.__self__),
        (lambda x: x.__repr__, lambda h: h.__self__),
        (lambda x: super(Box, x), lambda h: h.__self__),
        (lambda x: slice(x), lambda h: h.stop),
        (lambda x: StopIteration(x), lambda h: h.value),
        (lambda x: AttributeError(obj=x), lambda h: h.obj),
        (lambda x: after(loop.create_future(), lambda h: h.set_result(x)), lambda h: h.result()),
        (lambda x: after(itertools.tee([x]), lambda h: next(h[0])), lambda h: next(h[1])),
        (lambda x: contextvars.ContextVar("v", default=x), lambda h: h.get()),
        (lambda x: typing.TypeVar("T", default=x), lambda h: h.__default__),
        (lambda x: ElementTree.Element(x), lambda h: h.tag),
        (lambda x: after(functools.lru_cache(8)([x].pop), lambda h: h()), lambda h: h()),
        (lambda x: after(functools.cache([x].pop), lambda h: h()), lambda h: h()),
        (lambda x: weakref.ref(x), lambda h: h()),
        (lambda x: weakref.proxy(x), lambda h: h.method()),
        (lambda x: weakref.WeakMethod(x.method), lambda h: h()()),
        (lambda x: weakref.WeakValueDictionary(a=x), lambda h: h["a"]),
        (lambda x: weakref.WeakSet([x]), first),
        (lambda x: weakref.finalize(x, int), lambda h: h.peek()[0]),
    ]
    check(Box, holders)


def case_holders_of_functions(p):
    holders = [
        (lambda f: types.MethodType(f, 1), lambda h: h.__func__),
        (lambda f: property(f), lambda h: h.fget),
        (lambda f: classmethod(f), lambda h: h.__func__),
        (lambda f: staticmethod(f), lambda h: h.__func__),
        (lambda f: functools.partial(f), lambda h: h.func),
        (lambda f: functools.cache(f), lambda h: h.__wrapped__),
        (lambda f: collections.defaultdict(f), lambda h: h.default_factory),
        (lambda f: weakref.ref(Box, f), lambda h: h.__callback__),
        (lambda f: with_attribute(expat.ParserCreate(), "CommentHandler", f), lambda h: h.CommentHandler),
        (lambda f: json.JSONDecoder(object_hook=f), lambda h: h.scan_once.object_hook),
        (lambda f: signal.signal(signal.SIGUSR1, f), lambda h: signal.getsignal(signal.SIGUSR1)),
        (lambda f: sys.set_asyncgen_hooks(f), lambda h: sys.get_asyncgen_hooks().firstiter),
    ]
    check(lambda name: lambda *arguments: name, holders)


def case_callbacks_held_by_c_code(p):
    def old(*arguments):
        return 1

    def new(*arguments):
        return 2

    database = sqlite3.connect(":memory:")
    p.cleanup.callback(database.close)
    database.row_factory = old
    calls = [
        map(old, [0]).__next__,
        iter(old, None).__next__,
        itertools.starmap(old, [()]).__next__,
        functools.lru_cache(old),
        ctypes.CFUNCTYPE(ctypes.c_int)(old),
        lambda: database.execute("select 0").fetchone(),
    ]
    gc.remap({old: new})
    assert [call() for call in calls] == [2] * len(calls)


def case_exit_handlers(p):
    ran = []

    def old():
        ran.append("old")

    atexit.register(old)
    gc.remap({old: lambda: ran.append("new")})
    atexit._run_exitfuncs()
    assert ran == ["new"]


def case_suspended_frames(p):
    def generator(x):
        yield [x, (yield)][0]

    async def coroutine(x):
        await asyncio.sleep(0)
        return x

    async def asynchronous(x):
        yield x

    def result_of(awaitable):
        try:
            awaitable.send(None)
        except StopIteration as stop:
            return stop.value

    def failed(x):
        try:
            raise ValueError
        except ValueError as error:
            return error.__traceback__

    holders = [
        (lambda x: after(generator(x), next), next),
        (lambda x: after(coroutine(x), result_of), result_of),
        (lambda x: asynchronous(x), lambda h: result_of(anext(h))),
        (lambda x: failed(x), lambda h: h.tb_frame.f_locals["x"]),
    ]
    check(Box, holders)


def case_objects_whose_memory_c_code_uses_stay_put(p):
    data, numbers, stream = bytearray(b"old"), array.array("b", [1]), io.StringIO()
    views = [memoryview(data), memoryview(numbers), (ctypes.c_char * 3).from_buffer(data)]
    writer, read_back = csv.writer(stream), [stream.getvalue]
    gc.remap([(data, bytearray(b"longer")), (numbers, array.array("b")), (stream, io.StringIO())])
    gc.collect()
    writer.writerow("a")
    assert [bytes(view) for view in views] == [b"old", b"\1", b"old"] and read_back[0]() == "a\r\n"
    assert data == b"longer"


def case_a_picklers_memo_stays_consistent(p):
    stream, old = io.BytesIO(), ["old"]
    pickler = pickle.Pickler(stream)
    pickler.dump(old)
    gc.remap([(old, ["new"])])
    pickler.dump(old)
    unpickler = pickle.Unpickler(io.BytesIO(stream.getvalue()))
    assert [unpickler.load(), unpickler.load()] == [["old"], ["new"]]
