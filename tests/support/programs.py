"""Small random programs of three modules, edits to them, and all that can be seen of one that has run."""

import copy
import dataclasses
import enum
import inspect
import re
import textwrap

SUPPORT = """\
import dataclasses, enum, functools
hooks, routes, plugins = [], {}, []
def hook(fn):
    hooks.append(fn)
    return fn
def route(key):
    def add(fn):
        routes[key] = fn
        return fn
    return add
def plus(n):
    def decorate(fn):
        @functools.wraps(fn)
        def wrapper(*args): return fn(*args) + n
        return wrapper
    return decorate
def bare(fn): return lambda *args: -fn(*args)
class Plugin:
    def __init_subclass__(cls):
        plugins.append(cls)
        cls.names = sorted(name for name in dir(cls) if name[0] in "abc" and len(name) == 1)
"""
VARIABLES = ["A", "B", "C", "D"]
FUNCTIONS = ["f", "g", "h"]
CLASSES = ["K", "L", "M"]
ATTRIBUTES = ["a", "b", "c"]
METHODS = ["m", "n"]


@dataclasses.dataclass
class Node:
    """A statement. `head` has its lines up to the first suite, and each suite comes with its own first line."""

    kind: str
    name: str
    head: str
    suites: list = dataclasses.field(default_factory=list)

    def text(self):
        suites = (line + textwrap.indent(render(nodes), "    ") for line, nodes in self.suites)
        return self.head + "".join(suites)


def render(nodes):
    return "".join(node.text() for node in nodes) or "pass\n"


class Program:
    def __init__(self, random, prefix):
        self.random, self.prefix = random, prefix
        self.may_warn = False
        self.modules = {"lib": [], "app": []}
        for module, nodes in self.modules.items():
            nodes += [Node("variable", name, f"{name} = {random.randrange(5)}\n") for name in VARIABLES[:2]]
            for _ in range(random.randrange(4, 10)):
                nodes.append(self.statement(module, nodes, 0))

    def sources(self):
        support = f"from {self.prefix}support import *\n"
        return {
            self.prefix + "support": SUPPORT,
            self.prefix + "lib": support + render(self.modules["lib"]),
            self.prefix + "app": f"{support}import {self.prefix}lib as lib\n" + render(self.modules["app"]),
        }

    def value(self, module, before, local=()):
        choose = self.random.choice
        names = [node.name for node in before if node.kind == "variable"] + list(local)
        for node in before:
            members = node.suites[0][1] if node.kind == "class" and "enum" not in node.suites[0][0] else []
            names += [f"{node.name}.{it.name}" for it in members if it.kind == "attribute"]
        names += ["lib.A", "lib.B"] * (module == "app")
        atom = lambda: choose(names) if names and self.random.random() < 0.6 else str(self.random.randrange(5))
        return choose(["{}", "{} + {}", "{} * 2 - {}", "({} if {} > 2 else 7)"]).format(atom(), atom())

    def function(self, module, before, name):
        choose, value = self.random.choice, lambda: self.value(module, before)
        key = f"'{module}.{name}', {value()}"
        options = ["@hook\n", f"@route(({key}))\n", f"@plus({value()})\n", "@bare\n", "@functools.cache\n"]
        decorators = "".join(self.random.sample(options, choose([0, 0, 1, 1, 2])))
        callees = [f" + {node.name}()" for node in before if node.kind == "function" and node.name < name]
        body = f"return x + {value()}{choose(['', *callees])}"
        return Node("function", name, f"{decorators}def {name}(x={value()}):\n    {body}\n")

    def member(self, module, before, members):
        choose = self.random.choice
        value = lambda: self.value(module, before, [it.name for it in members if it.kind == "attribute"])
        if self.random.random() < 0.5:
            name = choose([name for name in ATTRIBUTES if all(it.name != name for it in members)] or ATTRIBUTES)
            return Node("attribute", name, f"{name}: int = {value()}\n")
        name, outer = choose(METHODS), self.value(module, before)
        opening = choose(["def {}(self, x={})", "@classmethod\ndef {}(cls, x={})", "@staticmethod\ndef {}(x={})"])
        opening = choose([opening, opening, "@property\ndef {}(self, x={})", "@plus(1)\ndef {}(self, x={})"])
        inherited = f" + hasattr(super(), '{name}')" * ("static" not in opening and self.random.random() < 0.3)
        return Node("method", name, f"{opening.format(name, value())}:\n    return x + {outer}{inherited}\n")

    def header(self, module, before, name):
        bases = [node.name for node in before if node.kind == "class" and node.name < name]
        bases += [f"lib.{node.name}" for node in self.modules["lib"] if node.kind == "class" and module == "app"]
        base = self.random.choice(["", "", "Plugin", *bases, *bases])
        return self.random.choice(["", "", "@dataclasses.dataclass\n"]) + f"class {name}({base}):\n"

    def statement(self, module, before, depth):
        choose, value = self.random.choice, lambda: self.value(module, before)
        free = lambda names: [name for name in names if all(it.name != name for it in self.walk(module))]
        kind = choose(
            ["variable"] * 3 + ["function", "class"] * 2 + ["import", "enum", "list"] + ["block"] * (2 - depth)
        )
        if kind == "function" and free(FUNCTIONS):
            return self.function(module, before, choose(free(FUNCTIONS)))
        if kind == "class" and free(CLASSES):
            name, members = choose(free(CLASSES)), []
            for _ in range(self.random.randrange(4)):
                members.append(self.member(module, before, members))
            return Node("class", name, "", [(self.header(module, before, name), members)])
        if kind == "enum" and free(["E"]):
            return Node("enum", "E", f"class E(enum.Enum):\n    X = 'x', {value()}\n    Y = 'y', {value()}\n")
        if kind == "import" and module == "app":
            name = choose(VARIABLES)
            return Node("variable", name, f"from {self.prefix}lib import {choose('AB')} as {name}\n")
        if kind == "list":
            lines = ["T = [{}]\n"] + ["T += [{}]\n", "T[0] = {}\n"] * any(it.kind == "list" for it in before)
            return Node("list", "T", choose(lines).format(value()))
        if kind == "block":
            suite = lambda: [self.variable(module, before) for _ in range(self.random.randrange(3))]
            inner = lambda: suite() + [self.statement(module, before, 2)] * (self.random.random() < 0.3)
            if self.random.random() < 0.6:
                return Node("block", "", "", [(f"if {value()} > 2:\n", inner()), ("else:\n", suite())])
            division = Node("variable", "D", f"D = 12 // ({value()})\n")
            return Node("block", "", "", [("try:\n", [*suite(), division]), ("except ZeroDivisionError:\n", suite())])
        return self.variable(module, before)

    def variable(self, module, before):
        name = self.random.choice(VARIABLES)
        operator = "+=" if any(it.name == name for it in before) and self.random.random() < 0.2 else "="
        return Node("variable", name, f"{name} {operator} {self.value(module, before)}\n")

    def walk(self, module, nodes=None):
        for node in self.modules[module] if nodes is None else nodes:
            yield node
            if node.kind == "block":
                for _, suite in node.suites:
                    yield from self.walk(module, suite)

    def edited(self):
        draft = copy.copy(self)
        draft.modules = copy.deepcopy(self.modules)
        for _ in range(self.random.choice([1, 1, 2, 3])):
            draft.edit(self.random.choice(list(self.modules)))
        # These leave an entry in a registry, or a class that others derive from, which a warning reports.
        registered = lambda program: {
            (name, node.name, word)
            for name in program.modules
            for node in program.walk(name)
            for word in ("@hook", "@route", "@", "Plugin")
            if word in node.text() and node.kind != "block"
        }
        in_blocks = any(
            node.kind == "block" and re.search(r"@|T|class \w+\(\w", node.text())
            for name in self.modules
            for node in self.walk(name)
        )
        lists = lambda program: [
            node.head for name in program.modules for node in program.walk(name) if node.kind == "list"
        ]
        heads = lambda program: {
            (name, node.name): re.findall(r"^@\w+|^class .*", node.text(), re.MULTILINE)
            for name in program.modules
            for node in program.walk(name)
            if node.kind != "block"
        }
        has_other_head = any(heads(self).get(key, head) != head for key, head in heads(draft).items())
        # Its base may be a plugin.
        loses_subclass = any("(" in "".join(head) for key, head in heads(self).items() if key not in heads(draft))
        loses_entry = loses_subclass or bool(registered(self) - registered(draft))
        draft.may_warn = has_other_head or in_blocks or loses_entry or lists(self) != lists(draft)
        return draft

    def edit(self, module):
        choose, top = self.random.choice, self.modules[module]
        nodes, position = top, self.random.randrange(2, len(top) + 1)
        before = top[:position]
        if position == len(top):
            top.append(self.statement(module, before, 0))
            return
        if top[position].suites and self.random.random() < 0.7:
            owner = top[position]
            index = self.random.randrange(len(owner.suites))
            line, nodes = owner.suites[index]
            if self.random.random() < 0.25 and line.startswith(("if", "class", "@")):
                line = (
                    f"if {self.value(module, before)} > 2:\n"
                    if owner.kind == "block"
                    else self.header(module, before, owner.name)
                )
                owner.suites[index] = line, nodes
                return
            position = self.random.randrange(len(nodes) + 1)
            is_class = owner.kind == "class"
            make = lambda: self.member(module, before, nodes[:position]) if is_class else self.variable(module, before)
        else:
            make = lambda: self.statement(module, before, 0)
        action = choose(["insert", "remove", "swap", "replace", "number", "number", "number", "first"])
        if action == "insert" or position == len(nodes):
            nodes.insert(position, make())
        elif action == "remove":
            del nodes[position]
        elif action == "swap":
            nodes.insert(position + 1, nodes.pop(position))
        elif action == "replace" and nodes[position].kind == "function":
            nodes[position] = self.function(module, before, nodes[position].name)
        elif action == "replace":
            nodes[position] = make()
        else:
            node = choose(top[:2]) if action == "first" else nodes[position]
            digits = [at for at, it in enumerate(node.head) if it.isdigit() and "import" not in node.head]
            for at in self.random.sample(digits, min(1, len(digits))):
                node.head = node.head[:at] + str(self.random.randrange(1, 6)) + node.head[at + 1 :]

    def hold(self, modules):
        """References to each definition, and an instance of each class, as a running program has."""
        found = {(name, key): value for name, module in modules.items() for key, value in vars(module).items()}
        held = {key: value for key, value in found.items() if key[1] in FUNCTIONS + CLASSES + ["E"]}
        instances = {key: object.__new__(value) for key, value in held.items() if key[1] in CLASSES}
        return held, instances, {key: value.X for key, value in held.items() if key[1] == "E"}

    def stale(self, held, modules):
        now = lambda key, default: getattr(modules[key[0]], key[1], default)
        definitions, instances, members = held
        wrong = [key for key, value in definitions.items() if now(key, value) is not value]
        wrong += [key for key, value in instances.items() if now(key, type(value)) is not type(value)]
        return wrong + [key for key, value in members.items() if now(key, type(value)).X is not value]


def attempt(work):
    try:
        return work()
    except Exception as error:
        return type(error).__name__


def describe(value):
    if isinstance(value, enum.EnumType):
        return [(member.name, member.value) for member in value]
    if isinstance(value, type):
        instance = attempt(value)
        call = lambda it: it() if callable(it) else it
        members = [
            attempt(lambda name=name: call(getattr(instance, name))) for name in ATTRIBUTES + METHODS + ["names"]
        ]
        fields = (
            [(it.name, it.default) for it in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else None
        )
        return (
            members,
            fields,
            [it.__name__ for it in value.__mro__],
            list(value.__annotations__),
            value.__firstlineno__,
        )
    if callable(value):
        return attempt(value), inspect.unwrap(value).__code__.co_firstlineno
    return copy.copy(value)


def observe(modules):
    names = {*VARIABLES, *FUNCTIONS, *CLASSES, "E", "T"}
    seen = {
        (name, key): describe(value)
        for name, module in modules.items()
        for key, value in vars(module).items()
        if key in names
    }
    support = next(iter(modules.values()))
    # A new definition is registered after the others, wherever it is in its file.
    seen["hooks"] = sorted(str(describe(it)) for it in support.hooks)
    seen["routes"] = {key: describe(it) for key, it in support.routes.items()}
    current = [value for module in modules.values() for value in vars(module).values()]
    seen["plugins"] = sorted(
        it.__module__ + it.__name__ for it in support.plugins if any(it is other for other in current)
    )
    return seen
