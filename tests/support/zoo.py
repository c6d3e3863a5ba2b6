"""Live objects from the standard library's C modules, and foolish replacements for their parts.

Nothing here writes a file, and no replacement has an effect, so a broken program does no harm.
"""

import abc
import ast
import asyncio
import codecs
import collections
import contextvars
import copy
import csv
import ctypes
import dataclasses
import datetime
import decimal
import enum
import functools
import gc
import io
import itertools
import json
import operator
import pickle
import queue
import re
import sqlite3
import struct
import threading
import traceback
import types
import typing
import weakref
from xml.etree import ElementTree


class Thing(abc.ABC):  # noqa: B024
    def __init__(self, *arguments):
        self.parts = [arguments]

    def __iter__(self):
        return self

    def __next__(self):
        return self

    def __call__(self, *arguments, **options):
        return self

    @property
    def field(self):
        return super().__repr__()


class Raw(io.RawIOBase):
    def readable(self):
        return True

    def readinto(self, buffer):
        buffer[:2] = b"a\n"
        return 2


class Zone(datetime.tzinfo):
    def utcoffset(self, when):
        return datetime.timedelta(0)

    dst = utcoffset


class Point(ctypes.Structure):
    _fields_ = [("x", ctypes.c_int), ("held", ctypes.py_object)]


@dataclasses.dataclass(frozen=True, slots=True)
class Record[T: Thing]:
    item: T


class Failure(OSError):
    pass


Colour = enum.Enum("Colour", "RED GREEN")
Pair = collections.namedtuple("Pair", "a b")


def forever(thing):
    for item in thing:
        try:
            raise ExceptionGroup("group", [Failure(1, item), KeyError(item)])
        except* Failure as error:
            yield [(yield error), {item: item}, *[thing]]
        except* KeyError:
            pass


def failing(function, argument):
    try:
        function(argument)
    except (ArithmeticError, sqlite3.Error) as error:
        return repr(error)


async def waits(thing):
    return await asyncio.gather(asyncio.sleep(0, thing), asyncio.sleep(0))


def exercises():
    """Functions that each use some long-lived objects."""
    thing, pair, loop = Thing(), Pair(Thing(), [1]), asyncio.new_event_loop()
    iterators = [
        *[make(Thing()) for make in [zip, enumerate, itertools.cycle, itertools.pairwise, itertools.chain, forever]],
        *[make(Thing(), Thing()) for make in [map, filter, itertools.zip_longest, iter]],
        itertools.groupby(Thing(), Thing),
        *itertools.tee(Thing()),
        itertools.product([thing] * 99, [pair] * 99),
        iter(collections.OrderedDict.fromkeys(Thing() for _ in range(99)).items()),
        iter({Record(n) for n in range(99)}),
        csv.reader(itertools.repeat("a,b")),
        io.TextIOWrapper(io.BufferedReader(Raw()), "cp1252"),
        re.finditer("(?P<a>a)", "a" * 99),
    ]
    database, variable, local = sqlite3.connect(":memory:"), contextvars.ContextVar("v"), threading.local()
    database.create_function("f", 0, lambda: 1)
    database.row_factory, local.thing, token = sqlite3.Row, thing, variable.set(thing)
    cache, dispatch = functools.lru_cache(2)(Thing), functools.singledispatch(lambda value: value)
    dispatch.register(Thing, Thing)
    weak, waiting = weakref.WeakKeyDictionary({thing: pair}), queue.SimpleQueue()
    tree, point, pickler = ElementTree.fromstring("<a><b/>c</a>"), Point(1, thing), pickle.Pickler(io.BytesIO())
    callback, moment = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 1), datetime.datetime(2000, 1, 1, tzinfo=Zone())
    bound = [thing.__sizeof__, functools.partial(pair.count, 1), Pair.__subclasses__, functools.partial(Thing, pair)]
    return [
        *[functools.partial(next, iterator) for iterator in iterators],
        *bound,
        lambda: (thing.field, isinstance(pair, Thing), repr(pair), pair.a, Colour(1), Record[int](thing)),
        lambda: (cache(thing), cache(pair.a), cache(Thing()), dispatch(thing), dispatch(pair)),
        lambda: (variable.get(), contextvars.copy_context().run(variable.set, 1), token.old_value, local.thing),
        lambda: (list(weak.items()), waiting.put(thing), waiting.get_nowait(), sorted([pair], key=operator.truth)),
        lambda: (pickler.dump(pair), pickle.loads(pickle.dumps([pair, Colour.RED, Record(1)])), copy.deepcopy(tree)),
        lambda: (json.loads(json.dumps({"a": [1.5]})), struct.pack("ii", 1, 2), codecs.encode("é", "cp1252")),
        lambda: (point.x, Point(2).x, callback(), ctypes.pointer(point)[0].x, (Point * 2)()[1].x),
        lambda: (moment.astimezone(datetime.UTC), datetime.date.min.year, decimal.Decimal(1) / 3),
        lambda: failing(decimal.Decimal, "?"),
        lambda: (database.execute("select f() as f").fetchone()["f"], failing(database.execute, "?")),
        lambda: (ElementTree.tostring(tree), tree.findall(".//b"), re.sub("(a)", r"\1", "a")),
        lambda: (eval(compile(ast.parse("[n for n in 'a']", mode="eval"), "", "eval")), typing.get_type_hints(Record)),
        lambda: (loop.run_until_complete(waits(thing)), traceback.format_exception(Failure())),
    ]


def sample(chance, count):
    """Objects of the heap. Each combination of a kind of object and kinds of holder is as likely as another."""

    def kind(it):
        return next(cls for cls in type(it).__mro__ if cls.__flags__ & immutable or cls.__module__ == __name__)

    immutable, groups = 1 << 8, collections.defaultdict(list)
    for holder in gc.get_objects():
        for part in gc.get_referents(holder):
            if not isinstance(part, str | int | bytes | types.CodeType | types.CellType | None):
                groups[kind(holder), kind(part)].append(part)
            if type(part) in (tuple, list, dict) and type(holder) not in (tuple, list, dict) and len(part) < 20:
                for inner in gc.get_referents(part):
                    groups[kind(holder), type(part), kind(inner)].append(inner)
    return [chance.choice(group) for group in chance.sample(list(groups.values()), count)]


def stand_in(old, chance):
    """Something of the same kind as `old`, or nearly, that does nothing."""
    cls = old if isinstance(old, type) else type(old)
    base = chance.choice([*cls.__mro__[1:], object, list, KeyError])
    body = chance.choice([{}, {"__slots__": ()}, {"__slots__": ("a", "parts", "__weakref__")}, {"__hash__": None}])
    if isinstance(old, type):
        makers = [lambda: type.__new__(type(base), "Blank", (base,), body), lambda: type("Blank", (), body)]
    elif isinstance(old, types.FunctionType):
        makers = [lambda: lambda *arguments, **options: arguments, lambda: lambda self: self, Thing, lambda: id]
    else:
        builtin = next(cls for cls in cls.__mro__ if cls.__module__ in ("builtins", "collections", "itertools"))
        makers = [builtin, lambda: builtin(Thing), lambda: builtin([Pair(1, 2)]), type("Blank", (object,), body), Thing]
    for make in chance.sample(makers, len(makers)):
        try:
            return make()
        except Exception:
            pass
    return Thing()
