"""Random functions of nested loops and blocks, and an interpreter that says what a call of one may do.

Every statement reports what it does, so the interpreter can follow a real call step by step.
"""

import copy
import itertools
import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

VARIABLES = ["a", "b", "c", "d"]
LOOPS = ("for", "while")
PRELUDE = """\
import sys
trace, passes = [], {}
def say(*event, up=1):
    trace.append((sys._getframe(up).f_code, event))
    return event[-1]
def again(number, amount):
    passes[number] = (passes.get(number, 0) + 1) % (amount + 1)
    return say(number, passes[number] != 0, up=2)
class Ready:
    def __init__(self, pauses=0): self.pauses = pauses
    def __await__(self): yield from range(self.pauses)
class Scope:
    def __init__(self, number): self.number = number
    def __enter__(self): say(self.number, "enter", up=2)
    def __exit__(self, *error): say(self.number, "exit", up=2)
    def __aenter__(self): return say(self.number, "enter", up=2) and Ready()
    def __aexit__(self, *error): return say(self.number, "exit", up=2) and Ready()
class Items:
    def __init__(self, number, left): self.number, self.left = number, left + 1
    def __iter__(self): return self
    __aiter__ = __iter__
    def take(self, end):
        self.left -= 1
        if not say(self.number, self.left, up=3): raise end
        return Ready()
    def __next__(self): return self.take(StopIteration)
    def __anext__(self): return self.take(StopAsyncIteration)
"""


@dataclass
class Node:
    kind: str
    number: int  # the same in every version of the statement
    variable: str
    source: str
    amount: int
    suites: list = field(default_factory=list)


class Function:
    """`form` is how it waits for the test: by a `call`, a `yield` or an `await`."""

    def __init__(self, random):
        self.random, self.numbers = random, itertools.count()
        self.form = random.choice(["call", "yield", "await"])
        loop = self.node(random.choice(LOOPS), 0)
        loop.amount = 40
        self.body = [*self.suite(2, False), loop, *self.suite(2, False)]

    def node(self, kind, depth, in_loop=False):
        choose = self.random.choice
        variable = choose(VARIABLES if kind == "set" or self.random.random() < 0.05 else VARIABLES[:3])
        node = Node(kind, next(self.numbers), variable, choose(VARIABLES[:3]), self.random.randrange(1, 4))
        if kind in LOOPS:
            node.suites = [self.suite(depth + 1, True)]
            node.suites[0].insert(self.random.randrange(len(node.suites[0]) + 1), self.node("pause", 0))
        else:
            count = {"with": 1, "if": 2, "match": 2, "except": 2, "finally": 2}.get(kind, 0)
            node.suites = [self.suite(depth + 1, in_loop and (kind, at) != ("finally", 1)) for at in range(count)]
        return node

    def statement(self, depth, in_loop):
        kinds = ["say", "set", "set", "closure", "comprehension", "pause"] + ["break", "continue"] * in_loop
        kinds += ["for", "while", "with", "if", "match", "except", "finally"] * (depth < 3)
        return self.node(self.random.choice(kinds), depth, in_loop)

    def suite(self, depth, in_loop):
        return [self.statement(depth, in_loop) for _ in range(self.random.randrange(1, 3))]

    def render(self, nodes):
        return "".join(map(self.text, nodes)) or "pass\n"

    def text(self, node):
        n, variable, source, amount = node.number, node.variable, node.source, node.amount
        first, second = (textwrap.indent(self.render(suite), "    ") for suite in [*node.suites, [], []][:2])
        prefix = "async " * (self.form == "await" and n % 2)
        test, paused = f"say({n}, ({source} + {n}) % 3 == 0)", f"say({n}, 'pause')"
        return {
            "say": f"say({n}, {amount} + {variable})\n",
            "set": f"{variable} = say({n}, ({source} + {amount}) % 97)\n",
            "closure": f"say({n}, {amount} + (lambda: {variable})())\n",
            "comprehension": f"say({n}, {amount} + [{variable} for _ in 'x'][0])\n",
            "pause": {
                "call": f"pause({paused})\n",
                "yield": f"yield {paused}\n",
                "await": f"await Ready(bool({paused}))\n",
            }[self.form],
            "break": f"if {test}: break\n",
            "continue": f"if {test}: continue\n",
            "for": f"{prefix}for i{n} in Items({n}, {amount}):\n{first}",
            "while": f"while again({n}, {amount}):\n{first}",
            "with": f"{prefix}with Scope({n}):\n{first}",
            "if": f"if {test}:\n{first}else:\n{second}",
            "match": f"match {test}:\n" + textwrap.indent(f"case True:\n{first}case _:\n{second}", "  "),
            "except": f"try:\n{first}    {{}}[{n}]\nexcept KeyError:\n{second}",
            "finally": f"try:\n{first}finally:\n{second}",
        }[node.kind]

    def source(self):
        ending = "yield\n" * (self.form == "yield")
        body = textwrap.indent(f"a = b = c = 1\n{self.render(self.body)}say('end')\n{ending}", "    ")
        return f"{PRELUDE}{'async ' * (self.form == 'await')}def work(pause):\n{body}"

    def places(self, nodes=None, path=()):
        """Each suite, with the (node, suite index, position) of each block around it."""
        nodes = self.body if nodes is None else nodes
        yield nodes, path
        for position, node in enumerate(nodes):
            for index, suite in enumerate(node.suites):
                yield from self.places(suite, (*path, (node, index, position)))

    def edited(self):
        draft = copy.copy(self)
        draft.body = copy.deepcopy(self.body)
        nodes, path = self.random.choice(list(draft.places()))
        kinds = [
            (node.kind, index) for node, index, _ in path if node.kind in LOOPS or (node.kind, index) == ("finally", 1)
        ]
        position = self.random.randrange(len(nodes) + 1)
        action = self.random.choice(["insert", "insert", "remove", "change", "change", "wrap"])
        if action == "insert" or position == len(nodes):
            nodes.insert(position, draft.statement(len(path), bool(kinds) and kinds[-1][0] in LOOPS))
        elif action == "remove" and nodes[position].amount < 40:
            del nodes[position]
        elif action == "wrap" and max(len(path) for _, path in draft.places()) < 5:
            wrapper = draft.node(self.random.choice(["with", "finally"]), 3)
            wrapper.suites[0], nodes[position] = [nodes[position]], wrapper
        elif not nodes[position].suites:
            nodes[position].variable, nodes[position].amount = self.random.choice(VARIABLES), self.random.randrange(9)
        return draft


class Block(NamedTuple):
    """An open suite. `extra` is a `for`'s count of items, or the jump that a `finally` has interrupted."""

    node: Node | None
    index: int
    position: int
    extra: object = None

    def holds_something(self):
        kind = self.node and self.node.kind
        return kind in ("for", "with") or kind in ("except", "finally") and self.index == 1


class Call(NamedTuple):
    function: Function
    blocks: tuple
    values: dict
    newest: Function | None = None  # the version that it may move to
    due: int | None = None  # the loop at whose next pass it must

    def key(self):
        blocks = tuple((it.node and it.node.number, *it[1:]) for it in self.blocks)
        return id(self.function), blocks, tuple(sorted(self.values.items())), self.due

    def replace_top(self, **changes):
        return self._replace(blocks=(*self.blocks[:-1], self.blocks[-1]._replace(**changes)))

    def enter(self, node, index, extra=None):
        return self._replace(blocks=(*self.blocks, Block(node, index, 0, extra)))

    def moved(self, loop):
        """The same call in the newest version, just after the loop statement with this number."""
        for nodes, path in self.newest.places() if self.newest else ():
            for position in (at for at, node in enumerate(nodes) if node.number == loop.number):
                owners = [(None, 0), *((node, index) for node, index, _ in path)]
                blocks = [
                    Block(*owner, at + 1) for owner, at in zip(owners, [*(it[2] for it in path), position], strict=True)
                ]
                extras = {it.node.number: it.extra for it in self.blocks if it.holds_something()}
                if list(extras) == [it.node.number for it in blocks if it.holds_something()]:
                    blocks = tuple(it._replace(extra=extras.get(it.node and it.node.number)) for it in blocks)
                    assigned = {it.variable for nodes, _ in self.newest.places() for it in nodes if it.kind == "set"}
                    values = {name: it for name, it in self.values.items() if name in assigned or name != "d"}
                    yield Call(self.newest, blocks, values), nodes[position]

    def end_pass(self, loop):
        """Where a loop goes round: the one place at which a call is sure to move."""
        yield from self.moved(loop)
        if self.due != loop.number:
            yield self, loop

    def leave_loop(self, loop, seen):
        call = self._replace(due=None if self.due == loop.number else self.due)
        for it in [call, *(it for it, _ in call.moved(loop))]:
            yield from it.step(seen)

    def take_item(self, loop, left, seen):
        if (self.function, (loop.number, left)) == seen:
            yield self.enter(loop, 0, left - 1) if left else self.enter(loop, -1)

    def test(self, loop, seen, is_again):
        """The test of a `while`, whose answers are taken from the real call."""
        if seen[0] is self.function and seen[1][0] == loop.number:
            if not seen[1][1]:
                yield self.enter(loop, -1)
            else:
                yield from (call.enter(it, 0) for call, it in (self.end_pass(loop) if is_again else [(self, loop)]))

    def unwind(self, jump, seen):
        """Leaves the innermost suite: normally if `jump` is None, or by `break`, `continue` or `raise`."""
        (node, index, _, extra), outer = self.blocks[-1], self._replace(blocks=self.blocks[:-1])
        if node is None:
            yield from [outer] * (jump is None and seen == (self.function, ("end",)))
        elif node.kind in LOOPS and jump == "break" or index < 0:
            yield from outer.leave_loop(node, seen)
        elif node.kind == "for" and jump != "raise":
            for call, loop in outer.end_pass(node):
                yield from call.take_item(loop, extra, seen)
        elif node.kind == "while" and jump != "raise":
            # After a pass that ends normally, it may move before the test or after it.
            for call, loop in outer.end_pass(node) if jump else [(outer, node), *outer.moved(node)]:
                yield from call.test(loop, seen, not jump)
        elif node.kind == "with":
            yield from [outer.enter(node, -2, jump)] * (seen == (self.function, (node.number, "exit")))
        elif index == 0 and (node.kind == "finally" or node.kind == "except" and not jump):
            yield from outer.enter(node, 1, jump).step(seen)
        else:
            jump = jump or extra
            yield from outer.unwind(jump, seen) if jump else outer.step(seen)

    def step(self, seen):
        """The states that it may be in just after it has done `seen`: a version, and what that said."""
        node, index, position, extra = self.blocks[-1]
        if index == -2:
            outer = self._replace(blocks=self.blocks[:-1])
            yield from outer.unwind(extra, seen) if extra else outer.step(seen)
            return
        nodes = self.function.body if node is None else node.suites[index] if index >= 0 else []
        if position == len(nodes):
            yield from self.unwind(None, seen)
            return
        call, node = self.replace_top(position=position + 1), nodes[position]
        says = lambda value: seen == (self.function, (node.number, value))
        test = (self.values[node.source] + node.number) % 3 == 0
        match node.kind:
            case "for":
                yield from call.take_item(node, node.amount, seen)
            case "while":
                yield from call.test(node, seen, False)
            case "except" | "finally":
                yield from call.enter(node, 0).step(seen)
            case "with" if says("enter"):
                yield call.enter(node, 0)
            case "if" | "match" if says(test):
                yield call.enter(node, int(not test))
            case "break" | "continue" if says(test):
                yield call.enter(node, -2, node.kind if test else None)
            case "pause" if says("pause"):
                yield call
            case "set" if says(value := (self.values[node.source] + node.amount) % 97):
                yield call._replace(values=self.values | {node.variable: value})
            case "say" | "closure" | "comprehension" if node.variable not in self.values:
                yield from call.unwind("raise", seen)
            case "say" | "closure" | "comprehension" if says(node.amount + self.values[node.variable]):
                yield call
