"""Hash tables after gc.remap has changed their keys, or how their keys hash."""

import collections
import dataclasses
import functools
import gc
import weakref

from project import raises


def key_class(salt):
    class Key:
        def __init__(self, n):
            self.n = n

        def __hash__(self):
            return hash((salt, self.n))

        def __eq__(self, other):
            return self.n == getattr(other, "n", None)

    return Key


class Plain:
    pass


@dataclasses.dataclass(frozen=True)
class Wrapper:
    inner: object


TABLES = [
    set,
    frozenset,
    dict.fromkeys,
    collections.OrderedDict.fromkeys,
    collections.Counter,
    weakref.WeakSet,
    lambda keys: weakref.WeakKeyDictionary(dict.fromkeys(keys)),
    type("Subclass", (set,), {}),
]


def case_each_table_finds_replaced_keys(p):
    olds, news = [Plain() for _ in range(300)], [Plain() for _ in range(300)]
    tables = [table(olds) for table in TABLES]
    gc.remap(zip(olds, news, strict=True))
    assert all(len(table) == 300 and all(key in table for key in news) for table in tables)


def case_each_table_finds_keys_whose_class_changed(p):
    cls = key_class(1)
    keys = [cls(n) for n in range(300)]
    tables = [table(keys) for table in TABLES]
    gc.remap({cls: key_class(2)})
    assert all(len(table) == 300 and all(cls(n) in table for n in range(300)) for table in tables)


def case_keys_nested_in_other_keys(p):
    def nest(wrap, depth):
        return lambda key: functools.reduce(lambda inner, _: wrap(inner), range(depth), key)

    wrappers = [
        nest(lambda key: (0, key), 150),
        nest(lambda key: frozenset([key, 1]), 6),
        nest(lambda key: frozenset([(key,)]), 80),
        nest(Wrapper, 1),
        nest(Wrapper, 8),
        lambda key: (*range(500), key),
        lambda key: list[key],
        lambda key: key.__sizeof__,
        lambda key: slice(key),
        lambda key: (weakref.ref(key),),
    ]
    for make in [Plain, lambda: type("Class", (), {})]:
        old, new = make(), make()
        tables = [{wrap(old): 1} for wrap in wrappers]
        gc.remap({old: new})
        assert [index for index, wrap in enumerate(wrappers) if wrap(new) not in tables[index]] == []


def case_order_and_live_iterators_are_kept(p):
    cls = key_class(1)
    tables = [table(map(cls, range(100))) for table in TABLES[:4]]
    tables[3].move_to_end(cls(0))
    orders = [[key.n for key in table] for table in tables]
    iterators = [iter(table) for table in tables]
    seen = [[next(iterator).n for _ in range(40)] for iterator in iterators]
    gc.remap({cls: key_class(2)})
    assert [begun + [key.n for key in rest] for begun, rest in zip(seen, iterators, strict=True)] == orders
    tables[3].move_to_end(cls(5), last=False)
    assert tables[3].popitem(last=False)[0].n == 5 and tables[3].popitem()[0].n == 0


def case_tables_with_deleted_entries_go_on_working(p):
    cls = key_class(1)
    tables = [dict.fromkeys(map(cls, range(50))), collections.OrderedDict.fromkeys(map(cls, range(50)))]
    for table in tables:
        for n in range(0, 50, 2):
            del table[cls(n)]
    gc.remap({cls: key_class(2)})
    for table in tables:
        table.update(dict.fromkeys(map(cls, range(200))))
        assert [key.n for key in table] == [*range(1, 50, 2), *range(0, 50, 2), *range(50, 200)]


def case_keys_that_become_equal_are_merged(p):
    a, b, c = Plain(), Plain(), Plain()
    tables = [table([a, c, b]) for table in TABLES]
    values = {a: 1, c: 2, b: 3}
    gc.remap({a: b})
    assert all(len(table) == 2 and set(table) == {b, c} for table in tables)
    assert list(values.items()) == [(b, 3), (c, 2)]


def case_lru_caches_hit_and_evict(p):
    cls = key_class(1)
    caches = [functools.lru_cache(size)(lambda key, extra=0: key.n) for size in [4, None]]
    for cache in caches:
        cache(cls(1)), cache(cls(2), extra=1)
    gc.remap({cls: key_class(2)})
    for cache in caches:
        assert (cache(cls(1)), cache(cls(2), extra=1), cache.cache_info().hits) == (1, 2, 2)
        assert [cache(cls(n)) for n in range(20)] == list(range(20))
    assert caches[0].cache_info().currsize == 4


def case_a_cache_whose_keys_merge_still_evicts(p):
    a, b = Plain(), Plain()
    cache = functools.lru_cache(3)(lambda key: [key])
    cache(a), cache(b)
    gc.remap({a: b})
    assert all(cache(key) == [key] for key in [b, *range(10), b]) and cache.cache_info().currsize == 3


def case_weak_tables_drop_a_remapped_key_when_it_dies(p):
    keys = [Plain(), Plain()]
    tables = [table(keys[:1]) for table in TABLES[5:7]]
    gc.remap([keys])
    assert list(map(len, tables)) == [1, 1]
    keys.clear()
    assert list(map(len, tables)) == [0, 0]


def case_a_key_that_cannot_be_hashed_undoes_everything(p):
    def interrupt(self):
        raise KeyboardInterrupt

    cls = key_class(1)
    keys = [cls(n) for n in range(20)]
    tables, child = [table(keys) for table in TABLES], type("Child", (cls,), {})
    for namespace in [
        {"__hash__": None},
        {"__hash__": interrupt},
        {"__hash__": None, "__slots__": ("n", "__weakref__")},
    ]:
        with raises(TypeError, KeyboardInterrupt):
            gc.remap({cls: type("New", (), namespace)})
        assert cls.__name__ == child.__base__.__name__ == "Key" and {type(key) for key in keys} == {cls}
        assert all(cls(n) in table for table in tables for n in range(20))


def case_a_hash_that_changes_its_own_table(p):
    for meddle in [lambda table: table.clear(), lambda table: table.update({object(): 0 for _ in range(50)})]:
        for kind in [set, dict.fromkeys, collections.OrderedDict.fromkeys]:
            old = type("Old", (), {})
            table, armed = kind([old(), old()]), [meddle] * 5

            def meddling_hash(self, armed=armed, table=table):
                if armed:
                    armed.pop()(table)
                return id(self) // 32

            try:
                gc.remap({old: type("New", (), {"__hash__": meddling_hash})})
            except RuntimeError:
                assert old.__name__ == "Old"
            armed.clear()
            assert all(key in table for key in list(table))


def case_unrelated_keys_are_not_hashed(p):
    calls = []
    counted = type("Counted", (), {"__hash__": lambda self: calls.append(1) or 1})
    table = {counted(): 1}
    calls.clear()
    gc.remap({Plain(): Plain(), key_class(1): key_class(2)})
    assert calls == [] and len(table) == 1
