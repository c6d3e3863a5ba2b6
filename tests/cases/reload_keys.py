"""Registries whose keys, numbers or order depend on more than one definition."""

from project import warned

KEYED = """
R = {}
def on(key):
    def register(f):
        R[key] = f
        return f
    return register
"""


def names(table):
    return {key: f.__name__ for key, f in table.items()}


def case_swapped_registry_keys_keep_both_handlers(p):
    m = p.load("m", KEYED + "@on('w')\ndef up(): pass\n@on('s')\ndef down(): pass\n")
    p.edit(m, "'w')\ndef up", "'s')\ndef up", "'s')\ndef down", "'w')\ndef down")
    assert names(m.R) == {"s": "up", "w": "down"}, names(m.R)


def case_new_handler_takes_a_key_that_a_later_one_gives_up(p):
    m = p.load("m", KEYED + "@on(1)\ndef quit(): pass\n")
    p.edit(m, "@on(1)\ndef quit", "@on(1)\ndef save(): pass\n@on(2)\ndef quit")
    assert names(m.R) == {1: "save", 2: "quit"}, names(m.R)


def case_renumbered_subclass_keys(p):
    m = p.load(
        "m",
        """
        R = {}
        class Packet:
            def __init_subclass__(cls): R[cls.code] = cls
        class A(Packet): code = 1
        class B(Packet): code = 2
    """,
    )
    p.edit(m, "code = 2", "code = 3", "code = 1", "code = 2")
    assert names(m.R) == {2: "A", 3: "B"}, names(m.R)


def case_reordered_registry_keeps_its_indexes_valid(p):
    m = p.load(
        "m",
        """
        TYPES = []
        class Msg:
            def __init_subclass__(cls):
                cls.id = len(TYPES)
                TYPES.append(cls)
        class A(Msg): pass
        class C(Msg): pass
    """,
    )
    report = p.edit(m, "class C", "class B(Msg): pass\nclass C")
    assert all(m.TYPES[c.id] is c for c in m.TYPES) and not report.warnings


def case_edited_class_keeps_its_registry_index(p):
    m = p.load(
        "m",
        """
        TYPES = []
        class Msg:
            def __init_subclass__(cls):
                cls.id = len(TYPES)
                TYPES.append(cls)
        class A(Msg): size = 1
        class C(Msg): pass
    """,
    )
    report = p.edit(m, "size = 1", "size = 2")
    assert m.A.id == 0 and not report.warnings, m.A.id


def case_removing_one_of_two_route_decorators(p):
    m = p.load(
        "m",
        """
        R = []
        def on(key):
            def register(f):
                R.append((key, f))
                return f
            return register
        @on('b')
        @on('a')
        def page(): pass
    """,
    )
    report = p.edit(m, "@on('b')\n", "")
    assert [key for key, _ in m.R] == ["a"] and not report.warnings, m.R


def case_editing_a_default_does_not_undo_a_plugins_override(p):
    m = p.load("m", KEYED + "@on('save')\ndef default(): pass\n")
    p.load("plugin", "from m import on\n@on('save')\ndef better(): pass\n")
    report = p.edit(m, "default()", "default(force=False)")
    assert names(m.R) == {"save": "better"} and not report.warnings, names(m.R)


def case_copied_handler_is_given_its_own_key(p):
    m = p.load("m", KEYED + "@on('a')\ndef up(): pass\n")
    p.edit(m, "def up(): pass\n", "def up(): pass\n@on('a')\ndef down(): pass\n")
    report = p.edit(m, "'a')\ndef down", "'b')\ndef down")
    assert names(m.R) == {"a": "up", "b": "down"} and not report.warnings, names(m.R)


def case_removed_descriptor_leaves_the_field_list(p):
    m = p.load(
        "m",
        """
        class Field:
            def __set_name__(self, owner, name): owner.fields = getattr(owner, "fields", []) + [name]
        class Form:
            a = Field()
            z = Field()
    """,
    )
    p.edit(m, "    z =", "    b = Field()\n    z =")
    report = p.edit(m, "    b = Field()\n", "")
    assert m.Form.fields == ["a", "z"] and not report.warnings, m.Form.fields


def case_parallel_list_keeps_equal_values(p):
    m = p.load(
        "m",
        """
        HOOKS, PRIORITIES = [], []
        def hook(priority):
            def register(f):
                HOOKS.append(f)
                PRIORITIES.append(priority)
                return f
            return register
        @hook(1)
        def a(): pass
        @hook(2)
        def b(): pass
    """,
    )
    report = p.edit(m, "@hook(2)", "@hook(1)")
    assert m.PRIORITIES == [1, 1] and not report.warnings, m.PRIORITIES


def case_registered_plugin_instance_keeps_its_data(p):
    m = p.load(
        "m",
        """
        PLUGINS = {}
        def plugin(cls):
            PLUGINS[cls.__name__] = cls()
            return cls
        @plugin
        class Counter:
            def __init__(self): self.n = 0
    """,
    )
    m.PLUGINS["Counter"].n = 7
    report = p.edit(m, "class Counter:", "class Counter:\n    label = 'c'")
    assert m.PLUGINS["Counter"].n == 7 and not report.warnings


def case_new_handler_takes_its_place_in_an_event_table(p):
    m = p.load(
        "m",
        """
        R = {}
        def on(event):
            def register(f):
                R.setdefault(event, []).append(f)
                return f
            return register
        @on('x')
        def a(): pass
        @on('x')
        def c(): pass
    """,
    )
    report = p.edit(m, "def c", "def b(): pass\n@on('x')\ndef c")
    assert [f.__name__ for f in m.R["x"]] == ["a", "b", "c"] and not report.warnings


def case_decorator_added_to_a_function_takes_its_place(p):
    m = p.load("m", "R = []\ndef on(f):\n    R.append(f)\n    return f\ndef a(): pass\n@on\ndef b(): pass\n")
    report = p.edit(m, "def a", "@on\ndef a")
    assert m.R == [m.a, m.b] and not report.warnings


def case_no_false_count_warning_for_a_new_list(p):
    m = p.load("m", "R = []\ndef on(f):\n    R.append(f)\n    return f\n@on\ndef a(): pass\n@on\ndef b(): pass\n")
    report = p.edit(m, "R = []", "R = []\nN = []", "R.append(f)", "R.append(f)\n    N.append(f.__name__)")
    assert m.N == ["a", "b"] and not report.warnings, report.warnings


def case_registered_instance_takes_its_edited_argument(p):
    m = p.load(
        "m",
        """
        R = {}
        SIZE = 1
        def plugin(n):
            def add(cls):
                R[cls.__name__] = cls(n)
                return cls
            return add
        @plugin(SIZE)
        class A:
            def __init__(self, n): self.n = n
    """,
    )
    report = p.edit(m, "SIZE = 1", "SIZE = 2")
    assert m.R["A"].n == 2 and not report.warnings


def case_registered_instance_takes_its_edited_class_keyword(p):
    m = p.load(
        "m",
        """
        R = {}
        class Base:
            def __init_subclass__(cls, n): R[cls.__name__] = cls(n)
            def __init__(self, n): self.n = n
        class A(Base, n=1): pass
    """,
    )
    report = p.edit(m, "n=1", "n=2")
    assert m.R["A"].n == 2 and not report.warnings


def case_registered_instance_stays_one_object(p):
    m = p.load(
        "m",
        """
        R, RUN = {}, {}
        def plugin(cls):
            cls.instance = R[cls.__name__] = it = cls()
            RUN[cls.__name__] = it.run
            return cls
        @plugin
        class A:
            x = 1
            def run(self): pass
    """,
    )
    p.edit(m, "x = 1", "x = 2")
    assert m.A.instance is m.R["A"] and m.RUN["A"].__self__ is m.R["A"]


def case_keys_swapped_between_two_modules(p):
    core = p.load("core", KEYED)
    a = p.load("a", "from core import on\n@on('x')\ndef f(): return 'f'\n")
    b = p.load("b", "from core import on\n@on('y')\ndef g(): return 'g'\n")
    p.change(a, "'x'", "'y'")
    p.edit(b, "'y'", "'x'")
    assert {key: it() for key, it in core.R.items()} == {"y": "f", "x": "g"}


def case_removed_handler_has_no_claim_to_its_key(p):
    core = p.load("core", KEYED)
    a = p.load("a", "from core import on\n")
    b = p.load("b", "from core import on\n@on('y')\ndef g(): return 'old'\n")
    p.change(a, "import on\n", "import on\n@on('y')\ndef g(): return 'new'\n")
    p.edit(b, "@on('y')\ndef g(): return 'old'\n", "")
    assert core.R["y"]() == "new"


def case_override_of_a_newly_imported_default(p):
    core = p.load("core", KEYED)
    p.write("defaults", "from core import on\n@on('a')\ndef f(): return 'default'\n")
    m = p.load("m", "from core import on\n")
    p.edit(m, "import on\n", "import on\nimport defaults\n@on('a')\ndef g(): return 'mine'\n")
    assert core.R["a"]() == "mine"


def case_parallel_lists_stay_aligned_after_an_insertion(p):
    m = p.load(
        "m",
        """
        TASKS, WEIGHTS = [], []
        def task(weight):
            def add(f):
                TASKS.append(f)
                WEIGHTS.append(weight)
                return f
            return add
        @task(1)
        def a(): pass
        @task(3)
        def c(): pass
    """,
    )
    p.edit(m, "@task(3)", "@task(2)\ndef b(): pass\n@task(3)")
    assert {f.__name__: w for f, w in zip(m.TASKS, m.WEIGHTS, strict=True)} == {"a": 1, "b": 2, "c": 3}


def case_list_of_equal_length_is_not_taken_for_parallel(p):
    m = p.load(
        "m",
        """
        COMMANDS, HELP = [], ["usage"]
        def command(f):
            COMMANDS.append(f)
            if f.__doc__: HELP.append(f.__doc__)
            return f
        @command
        def a(): pass
        @command
        def b(): "B"
    """,
    )
    p.edit(m, "def a(): pass", 'def a(x=1): "A"')
    assert "usage" in m.HELP


def case_numbered_dict_keeps_its_keys(p):
    m = p.load(
        "m",
        """
        KINDS = {}
        class Base:
            def __init_subclass__(cls):
                cls.id = len(KINDS)
                KINDS[cls.id] = cls
        class X(Base):
            v = 1
        class Y(Base): pass
    """,
    )
    p.edit(m, "v = 1", "v = 3\n    __slots__ = ()")
    assert m.KINDS == {0: m.X, 1: m.Y} and m.X.id == 0


def case_edited_numbering_hook(p):
    m = p.load(
        "m",
        """
        KINDS = []
        class Base:
            def __init_subclass__(cls):
                cls.id = len(KINDS)
                KINDS.append(cls)
        class X(Base): pass
        class Y(Base): pass
    """,
    )
    report = p.edit(m, "len(KINDS)", "len(KINDS) + 1")
    assert warned(report, "`X`", "another `id`")


def case_unrelated_len_does_not_turn_ordering_off(p):
    m = p.load(
        "m",
        """
        STEPS = []
        def step(f):
            f.arity = len(f.__code__.co_varnames)
            STEPS.append(f)
            return f
        @step
        def a(): pass
        @step
        def c(): pass
    """,
    )
    p.edit(m, "@step\ndef c", "@step\ndef b(): pass\n@step\ndef c")
    assert [f.__name__ for f in m.STEPS] == ["a", "b", "c"]
