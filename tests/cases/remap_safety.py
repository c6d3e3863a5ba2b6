"""gc.remap with bad arguments, at awkward moments, and beside other threads."""

import collections
import contextvars
import functools
import gc
import os
import subprocess
import sys
import threading
import types
import weakref

from project import raises, until


class Box:
    def __init__(self, item=None):
        self.item = item


def case_malformed_arguments(p):
    a, b = Box("a"), Box("b")
    for mapping in [None, "ab", [a], [(a,)], [(a, b, b)], [(a, b), 5], [(a, b), (a, Box())], [{a, b}]]:
        with raises(TypeError, ValueError):
            gc.remap(mapping)
    with raises(TypeError):
        gc.remap({a: b}, ignore=5)
    with raises(ZeroDivisionError):
        gc.remap((a, b) if n else 1 / 0 for n in [1, 0])
    assert a.item == "a"


def case_any_mapping_type_is_accepted_and_left_alone(p):
    for kind in [collections.OrderedDict, collections.UserDict, types.MappingProxyType, weakref.WeakKeyDictionary]:
        kept = [Box("old")]
        held, new = kept[:], Box("new")
        mapping = kind({kept[0]: new})
        gc.remap(mapping, ignore=[kept])
        assert held == [new] and list(mapping) == kept != held, kind


def case_what_the_interpreter_relies_on_is_refused(p):
    makers = [
        lambda: float("1.5"),
        lambda: int("1" * 30),
        lambda: "text".upper(),
        lambda: tuple([Box()]),
        lambda: compile("1", "", "eval"),
        lambda: (n for n in []).gi_frame,
        lambda: types.CellType(),
        lambda: contextvars.ContextVar("v"),
        lambda: weakref.ref(Box, print),
    ]
    pairs = [(make(), make()) for make in makers]
    pairs += [(Box, object), (collections.deque, Box), ([], {}), (Box(), Box), (Box(), None), (Box(), len)]
    for pair in pairs:
        with raises(TypeError):
            gc.remap([pair])


def case_one_bad_pair_stops_them_all(p):
    old = Box("old")
    with raises(TypeError):
        gc.remap([(old, Box("new")), ([], {})])
    assert old.item == "old"


def case_namespaces_stay_with_their_owners(p):
    class Class:
        x = 1

    instance = Box(1)
    gc.remap([(namespace, {}) for namespace in [globals(), vars(instance), gc.get_referents(vars(Class))[0]]])
    gc.collect()
    assert (Class.x, instance.item, Box(2).item) == (1, 1, 2)


def case_no_hook_of_the_users_runs(p):
    calls = []
    hooks = ["__bool__", "__eq__", "__setattr__", "__getattr__", "__len__", "__repr__", "__instancecheck__"]
    spies = {name: lambda *arguments, name=name: calls.append(name) for name in hooks}
    meta = type("Meta", (type,), spies)
    old, new = meta("Old", (), spies), meta("New", (), spies)
    held = [old(), old(), meta("Child", (old,), {})()]
    gc.remap([(old, new), (held[1], new())])
    assert calls == [] and [type(it).__name__ for it in held] == ["New", "New", "Child"]


def case_the_collector_keeps_its_setting(p):
    for switch, expected in [(gc.disable, False), (gc.enable, True)]:
        switch()
        gc.remap({Box(): Box()})
        assert gc.isenabled() is expected


def case_very_deep_and_cyclic_structures(p):
    for make in [object, Box]:
        old, new = make(), make()
        chain = old
        for _ in range(100_000):
            chain = (chain,)
        ring = [old]
        ring.append(ring)
        gc.collect()
        gc.remap({old: new})
        while type(chain) is tuple:
            (chain,) = chain
        assert chain is new and ring[1][0] is new


def replace_everything_about(item):
    """Leave a C caller with nothing but borrowed pointers, and reuse the memory that was freed."""
    gc.remap([(item, type(item)()), (type(item), type("Again", type(item).__bases__, dict(vars(type(item)))))])
    gc.collect()
    return [type("Filler", (), {})() for _ in range(20)]


def case_inside_calls_made_by_c_code(p):
    callers = {
        "__lt__": lambda make: sorted([make(), make(), make()]),
        "__eq__": lambda make: (make(), make()) == (make(), make()),
        "__hash__": lambda make: {(make(), make()): 1},
        "__repr__": lambda make: repr((make(), {1: make()}, frozenset([make()]))),
        "__index__": lambda make: bytes((make(), make())),
        "__call__": lambda make: functools.partial(make(), make())(),
        "__add__": lambda make: make() + make(),
        "__get__": lambda make: type("Owner", (), {"field": make()})().field,
        "__set_name__": lambda make: type("Owner", (), {"a": make(), "b": make()}),
        "__getattr__": lambda make: f"{make().absent}",
    }
    for name, call in callers.items():
        busy, ran = [], []

        def method(self, *arguments, name=name, busy=busy, ran=ran):
            if not busy:
                busy.append(name)
                ran.append(replace_everything_about(self))
                busy.clear()
            return "text" if name == "__repr__" else 1

        call(type("Victim", (), {name: method}))
        assert ran, name


def case_while_a_class_is_being_made(p):
    class Meta(type):
        def mro(cls):
            if cls.__name__ == "Child" and armed:
                armed.clear()
                gc.remap({Base: Meta("Base", (), {"__slots__": ("a", "b", "c")})})
            return super().mro()

    armed = []
    Base = Meta("Base", (), {"__slots__": ("z",)})
    armed.append(True)
    try:
        child = Meta("Child", (Base,), {"__slots__": ("own",)})()
    except TypeError:
        child = Meta("Child", (Base,), {"__slots__": ("own",)})()
    for name in ["own", *Base.__slots__]:
        setattr(child, name, name)
    assert all(getattr(child, name) == name for name in ["own", *Base.__slots__])


def case_inside_a_collection(p):
    held = [Box(0)]

    def step(*_):
        gc.remap({held[0]: Box(held[0].item + 1)})

    garbage = type("Garbage", (), {"__del__": step})()
    garbage.itself, reference = garbage, weakref.ref(garbage, step)
    del garbage
    gc.collect()
    assert held[0].item == 2 and reference() is None


def case_inside_another_remap(p):
    inner = [Box("old")]

    def remapping_hash(self):
        if inner[0].item == "old":
            gc.remap({inner[0]: Box("new"), type(self): type("Third", (), {})})
        return 1

    first = type("First", (), {})
    table = {first(): 1}
    with raises(TypeError):
        gc.remap({first: type("Second", (), {"__hash__": remapping_hash})})
    assert (first.__name__, inner[0].item) == ("First", "old")
    assert all(key in table for key in list(table))


def case_the_running_function_finishes(p):
    def old():
        gc.remap({old: lambda: "new"})
        gc.collect()
        return "old"

    assert [old(), old()] == ["old", "new"]


def case_a_waiting_threads_variables_and_operands(p):
    old, results, gate, waiting = Box("old"), [], threading.Lock(), threading.Event()

    def work(local):
        results.extend([old, waiting.set(), gate.acquire(), local][::3])

    gate.acquire()
    thread = threading.Thread(target=work, args=[old])
    thread.start()
    waiting.wait()
    gc.remap({old: Box("new")})
    gate.release()
    thread.join()
    assert [box.item for box in results] == ["new", "new"]


def case_busy_threads_never_see_half_a_remap(p):
    def version(n):
        slots = {"__slots__": ("n", "__weakref__")} if n % 3 else {}
        return type("Key", (), {"__hash__": lambda self: hash((n, self.n)), "version": n} | slots)

    def read():
        while not done:
            try:
                assert all(type(key) is cls for key in keys) and len(table) == len(set(table)) == 20
                gc.collect(0)
            except BaseException as error:
                failures.append(error)
            passes.append(cls.version)

    cls, done, failures, passes = version(0), False, [], collections.deque([-1], 1)
    keys = [cls() for _ in range(20)]
    for n, key in enumerate(keys):
        key.n = n
    table = set(keys)
    sys.setswitchinterval(1e-5)
    threads = [threading.Thread(target=read) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        for n in range(1, 40):
            gc.remap({cls: version(n)})
            until(lambda n=n: passes[-1] == n, 120)
    finally:
        done = True
    for thread in threads:
        thread.join()
    assert failures == [] and all(key in table for key in keys)


def case_threads_remap_at_once(p):
    def work(held):
        for _ in range(30):
            gc.remap({type(held[0]): type("Counter", (), {"count": held[0].count + 1})})

    holders = [[type("Counter", (), {"count": 0})()] for _ in range(4)]
    sys.setswitchinterval(1e-5)
    threads = [threading.Thread(target=work, args=[held]) for held in holders]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [held[0].count for held in holders] == [30] * 4


def case_in_a_forked_child_and_at_exit(p):
    old = Box("old")
    if (child := os.fork()) == 0:
        gc.remap({old: Box("new")})
        os._exit(old.item == "new")
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1 and old.item == "old"

    code = """if 1:
        import gc, os
        class Last:
            def __del__(self, remap=gc.remap, write=os.write):
                old = [b"old"]
                remap([(old, [b"new"])])
                write(1, old[0])
        last = Last()
    """
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout == b"new"
