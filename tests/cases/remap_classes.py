"""gc.remap of one class to another: instances, subclasses and the interpreter's caches."""

import abc
import collections
import collections.abc
import functools
import gc
import typing
import weakref

from project import raises

WARM = range(200)  # enough calls for the interpreter to specialise an instruction


def make(name, *bases, **namespace):
    return type(name, bases, namespace)


def names(classes):
    return [cls.__name__ for cls in classes]


def case_attributes_keep_their_names_when_the_classes_order_them_differently(p):
    old, new = make("Old"), make("New")
    a, b, c = old(), new(), old()
    a.x, a.y, b.y, b.x, c.y = 1, 2, 3, 4, 5
    shared = vars(c)
    gc.remap({old: new})
    c.z = 6
    assert names(map(type, [a, b, c])) == ["New"] * 3
    assert (a.x, a.y, b.y, b.x) == (1, 2, 3, 4) and shared == {"y": 5, "z": 6} and shared is vars(c)


def case_every_change_of_layout_keeps_the_data(p):
    layouts = [{}, {"__slots__": ("x", "y")}, {"__slots__": ("a", "y", "x")}, {"__slots__": ("x", "__dict__")}]
    for base, arguments in [(object, ()), (list, ([1],)), (dict, ({1: 2},)), (set, ({1},)), (KeyError, (1,))]:
        allowed = layouts[:3] if base is KeyError else layouts  # an exception already has a `__dict__`
        for before in allowed:
            for after in allowed:
                old, new = make("Old", base, **before), make("New", base, **after)
                held = [old(*arguments)]
                held[0].x, held[0].y = 1, held[0]
                gc.remap({old: new})
                (it,) = held
                assert type(it).__name__ == "New" and it.x == 1 and it.y is it
                assert it.args == (1,) if base is KeyError else base is object or it == base(*arguments)


def case_immutable_bases_keep_their_value(p):
    for value in [10**30, 1.5, 2j, "é", b"b", (1, [2]), frozenset({1})]:
        old, new = make("Old", type(value), __slots__=()), make("New", type(value))
        held = [old(value)]
        gc.remap({old: new})
        held[0].extra = 1
        assert held == [value] and type(held[0]).__name__ == "New"


def case_named_tuples_keep_values_by_field(p):
    old = collections.namedtuple("Old", "x y")
    table = {old(1, 2): "found"}
    with raises(TypeError):
        gc.remap({old: collections.namedtuple("New", "x y z")})
    gc.remap({old: collections.namedtuple("New", "y x z", defaults=[9])})
    assert table[2, 1, 9] == "found"


def case_a_copied_instance_is_finalised_once_and_keeps_its_weak_references(p):
    events = []
    methods = {"__del__": lambda self: events.append("del")}
    old, new = make("Old", **methods), make("New", __slots__=("x", "__weakref__"), **methods)
    held = [old()]
    reference = weakref.ref(held[0], lambda _: events.append("callback"))
    gc.remap({old: new})
    gc.collect()
    assert events == [] and reference() is held[0]
    held.clear()
    gc.remap({make("A"): make("B")})
    assert sorted(events) == ["callback", "del"]


def case_data_that_cannot_be_kept_is_refused(p):
    for before, after in [(list, dict), (dict, object), (int, str), (object, int), (bytearray, bytes)]:
        old, new = make("Old", before), make("New", after)
        child = make("Child", old)
        held = [old(), child(), old]
        with raises(TypeError):
            gc.remap({old: new})
        assert names([type(held[0]), held[2], child.__base__]) == ["Old"] * 3
        assert old.__subclasses__() == [child] and new.__subclasses__() == []


def case_subclasses_follow_without_running_their_hooks(p):
    made = []
    hook = classmethod(lambda cls: made.append(cls.__name__))
    root = make("Root", __init_subclass__=hook)
    old, sibling = make("Old", root, f=lambda self: "old"), make("Sibling", root)

    class Left(old):
        def f(self):
            return "left " + super().f()

    class Diamond(Left, make("Right", old)):
        pass

    instance = Diamond()
    new = make("New", root, f=lambda self: "new", __len__=lambda self: 3)
    made.clear()
    gc.remap({old: new})
    assert (instance.f(), len(instance), made) == ("left new", 3, [])
    assert names(Diamond.__mro__) == ["Diamond", "Left", "Right", "New", "Root", "object"]
    assert root.__subclasses__() == [new, sibling] and names(new.__subclasses__()) == ["Left", "Right"]


def case_subclasses_follow_a_change_of_slots(p):
    old, new = make("Old", __slots__=("a",)), make("New", __slots__=("first", "a"))

    class Child(old):
        __slots__ = ("b",)

        def own_class(self):
            return __class__

    child = Child()
    child.a, child.b = 1, 2
    gc.remap({old: new})
    child.first = 0
    assert (child.first, child.a, child.b) == (0, 1, 2) and child.own_class() is type(child) is Child
    assert new.__subclasses__() == [Child]


def case_metaclasses(p):
    old, new = make("Old", type, __len__=lambda cls: 1), make("New", type, __len__=lambda cls: 2)
    cls = old("Class", (), {})
    gc.remap({old: new})
    assert len(cls) == 2
    base = make("Base")
    child = make("Child", base)
    gc.remap({base: new("Base", (), {})})
    assert len(child) == 2


def case_impossible_hierarchies_are_refused(p):
    a, b = make("A"), make("B")
    both, child = make("Both", a, b), make("Child", a)
    for mapping in [{a: child}, {a: b}, {a: both}, {b: make("After", a)}, {a: make("L", list), b: make("D", dict)}]:
        with raises(TypeError):
            gc.remap(mapping)
        assert names(both.__mro__) == ["Both", "A", "B", "object"] and names(child.__mro__) == ["Child", "A", "object"]


def case_two_classes_swap(p):
    a, b = make("A"), make("B", __slots__=("x",))
    held = [a(), b(), make("Child", a)()]
    held[0].x, held[1].x = 0, 1
    gc.remap({a: b, b: a})
    assert names([type(held[0]), type(held[1]), type(held[2]).__base__]) == ["B", "A", "B"]
    assert [held[0].x, held[1].x] == [0, 1] and {a, b} <= set(object.__subclasses__())


def case_exception_classes_are_caught_by_their_new_name(p):
    old, new = make("Old", ValueError), make("New", KeyError)
    error = old("why")
    gc.remap({old: new})
    with raises(KeyError):
        raise error
    assert error.args == ("why",)


def case_abc_registrations_and_caches(p):
    old_abc, new_abc = make("OldABC", abc.ABC), make("NewABC", abc.ABC)
    virtual = old_abc.register(make("Virtual"))
    plain = make("Plain")
    collections.abc.Sequence.register(plain)
    assert not issubclass(virtual, new_abc) and not issubclass(plain, collections.abc.Callable)
    gc.remap({old_abc: new_abc, plain: make("Calls", __call__=len, __len__=lambda self: 0)})
    assert issubclass(virtual, new_abc) and issubclass(plain, collections.abc.Callable)
    match plain():
        case []:
            return
    raise AssertionError("it is no longer a sequence to `match`")


def case_abstract_methods_of_subclasses_are_worked_out_again(p):
    old = make("Old", abc.ABC)
    child = make("Child", old)
    gc.remap({old: make("New", abc.ABC, f=abc.abstractmethod(lambda self: 0))})
    with raises(TypeError):
        child()


def case_singledispatch_and_typing(p):
    old, marked = make("Old"), make("Marked")
    describe = functools.singledispatch(lambda value: "other")
    describe.register(marked, lambda value: "marked")
    instance, aliases = old(), [list[old], old | None, typing.Annotated[old, 1]]
    assert describe(instance) == "other"
    gc.remap({old: make("New", marked)})
    assert describe(instance) == "marked" and isinstance(instance, aliases[1])
    assert names(typing.get_args(alias)[0] for alias in aliases) == ["New"] * 3


def case_specialised_instructions_see_new_functions(p):
    def set_to(value):
        return {
            "__init__": lambda self: setattr(self, "made", value),
            "__getitem__": lambda self, key: value,
            "method": lambda self: value,
            "getter": lambda self: value,
            "constant": [value],
        }

    def read():
        it = cls()
        return [it.made, it[0], it.method(), it.field, it.constant[0], cls.constant[0]]

    old = set_to(1)
    cls = make("Child", make("Base", **old, field=property(old["getter"])))
    assert all(read() == [1] * 6 for _ in WARM)
    gc.remap(zip(old.values(), set_to(2).values(), strict=True))
    gc.collect()
    assert all(read() == [2] * 6 for _ in WARM)


def case_specialised_instructions_see_new_classes(p):
    def read(it):
        return it.x, it.method()

    old = make("Old", method=lambda self: 1)
    held = [old(), make("Child", old)()]
    held[0].x = held[1].x = "own"
    assert all(read(it) == ("own", 1) for it in held for _ in WARM)
    gc.remap({old: make("New", method=lambda self: 2, x=property(lambda self: "property"))})
    assert all(read(it) == ("property", 2) for it in reversed(held) for _ in WARM)


def case_an_ignored_instance_keeps_a_working_class(p):
    root = make("Root", f=lambda self: 1)
    old = make("Old", root, __slots__=("x",))
    kept = old()
    kept.x = 5
    assert all(kept.f() == 1 for _ in WARM)
    gc.remap({old: make("New", root)}, ignore=[kept])
    root.f = lambda self: 2
    gc.collect()
    assert type(kept).__name__ == "Old" and all(kept.f() == 2 for _ in WARM)


def case_old_classes_are_freed(p):
    cls = make("Version")
    instance = make("Child", cls)()
    for _ in range(50):
        gc.remap({cls: make("Version")})
    gc.collect()
    assert isinstance(instance, cls)
    assert sum(isinstance(it, type) and it.__name__ == "Version" for it in gc.get_objects()) <= 3


def case_a_deep_hierarchy(p):
    chain = [make("Root")]
    for _ in range(200):
        chain.append(make("Link", chain[-1]))
    gc.remap({chain[0]: make("Root", depth=0)})
    assert chain[-1]().depth == 0


def case_converted_instance_holds_a_replaced_object(p):
    class Old:
        pass

    class New:
        pass

    def first():
        pass

    def second():
        pass

    existing, held = New(), Old()
    existing.other, held.padding, held.function = 1, 0, first
    gc.remap({Old: New, first: second})
    assert type(held) is New and held.function.__name__ == "second"
