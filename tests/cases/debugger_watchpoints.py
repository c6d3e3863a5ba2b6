"""Data breakpoints."""

from client import Client, each_backend, stopped_in


def watch_child(c, reference, name, **fields):
    info = c.ask("dataBreakpointInfo", variablesReference=reference, name=name)
    assert c.ask("setDataBreakpoints", breakpoints=[{"dataId": info["dataId"], **fields}])["breakpoints"][0]["verified"]
    return info


@each_backend
def case_a_watch_belongs_to_its_call(p):
    source = """
        def count(depth):
            total = 0
            if depth:
                count(depth - 1)
            total += 1 + depth
        count(2)
        count(2)
        print("done")
    """
    c = stopped_in(p, source, {"line": 3, "condition": "depth == 1"})
    watch = c.watch("var:total")
    assert (c.go(), c.value("total, depth")) == (("data breakpoint", 5), "(2, 1)")
    assert (c.stop["description"], c.stop["hitBreakpointIds"]) == ("total changed", [watch["id"]])
    c.finish("done")
    assert {"id": watch["id"], "verified": False}.items() <= c.events("breakpoint")[-1]["breakpoint"].items()


def case_an_extension_has_a_list_of_its_own(p):
    c = stopped_in(p, "a = b = 0\na = 1\nb = 1\na = 2\nb = 2\na = 3\nb = 3\nprint('done')\n", 2)
    own = {"dataId": f"frame:{c.frames()[0]['id']}:expr:b * 2"}
    assert c.ask("dapper/setDataBreakpoints", breakpoints=[own])["breakpoints"][0]["verified"]
    c.watch("var:a")
    assert c.walk("continue", "continue") == [3, 4]
    c.ask("dapper/setDataBreakpoints", breakpoints=[])
    assert c.walk("continue", "continue") == [5, 7]
    c.finish("done")


@each_backend
def case_changes_in_place_are_seen(p):
    source = """
        class Box: pass
        def fill(rows):
            rows[0]["seen"].add(1)
        def main():
            rows = [{"seen": set(), "box": Box(), "bytes": bytearray(2)}]
            rows = rows
            fill(rows)
            rows[0]["box"].size = 1
            rows[0]["bytes"][1] = 5
            len(rows)
            print("done")
        main()
    """
    c = stopped_in(p, source, 6)
    c.watch("var:rows")
    assert c.walk("continue", "continue", "continue") == [8, 9, 10]
    c.finish("done")


ACCOUNTS = """
    class Account:
        __slots__ = ("balance",)
        def __init__(self): self.balance = 0
    def pay(account):
        account.balance = 5
        return
    def audit(account):
        return account.balance
    def main():
        mine, other = Account(), Account()
        pay(other), audit(other)
        pay(mine)
        audit(mine)
        print("done")
    main()
"""


@each_backend
def case_attributes_are_watched_on_their_own_object(p):
    for access, stops in [("write", [("pay", 6)]), ("read", [("audit", 8)]), ("readWrite", [("pay", 6), ("audit", 8)])]:
        c = stopped_in(p, ACCOUNTS, 11)
        info = watch_child(c, c.variables()["mine"]["variablesReference"], "balance", accessType=access)
        assert info["accessTypes"] == ["read", "write", "readWrite"]
        for stop in stops:
            assert c.go()[0] == "data breakpoint" and c.stack()[0] == stop and c.value("account") == c.value("mine", 1)
        c.finish("done")


@each_backend
def case_a_global_is_watched_from_any_thread(p):
    source = """
        import threading
        level = 0
        def raise_level():
            global level
            level = 1
            pass
        def shadow(level=5):
            return level
        thread = threading.Thread(target=raise_level)
        shadow(), thread.start(), thread.join()
        print("level", level)
    """
    c = stopped_in(p, source, 9)
    c.watch("var:level", accessType="readWrite")
    assert c.go() == ("data breakpoint", 6) and c.thread != 1
    assert c.go() == ("data breakpoint", 11) and c.stop["description"] == "level is read"
    c.finish("level 1")


@each_backend
def case_a_closure_reads_and_writes_its_makers_variable(p):
    source = """
        def make():
            count = 0
            def bump():
                nonlocal count
                count = 7
                return
            def peek():
                return count
            return bump, peek
        def main():
            count = 0
            def peek():
                return count
            make()[1]()
            peek()
            print("done")
        main()
    """
    c = stopped_in(p, source, 14)
    c.watch("var:count", accessType="read")
    assert c.go() == ("data breakpoint", 13)
    c.finish("done")


def case_items_and_expressions(p):
    source = """
        def main():
            table = {"a": 1, "b": 1}
            table["b"] = 2
            table["a"] = 3
            del table["a"]
            pass
        main()
    """
    c = stopped_in(p, source, 3)
    assert watch_child(c, c.variables()["table"]["variablesReference"], "'a'")["accessTypes"] == ["write"]
    assert c.walk("continue", "continue") == [5, 6]
    c = stopped_in(p, source, 3)
    info = c.ask("dataBreakpointInfo", frameId=c.frames()[0]["id"], name="sum(table.values())")
    c.ask(
        "setDataBreakpoints",
        breakpoints=[{"dataId": info["dataId"], "hitCondition": ">1", "condition": "len(table) > 1"}],
    )
    assert c.walk("continue") == [5]
    c.finish("")


COUNTING = "def main():\n    total = 0\n    for i in range(1, 4):\n        total += i\n    print('done')\nmain()\n"


def case_a_watch_can_be_sent_again_and_removed(p):
    c = stopped_in(p, COUNTING, 3)
    wanted = [{"dataId": f"frame:{c.frames()[0]['id']}:var:total"}]
    first = c.ask("setDataBreakpoints", breakpoints=wanted)
    c.go()
    assert c.ask("setDataBreakpoints", breakpoints=wanted) == first
    c.ask("setVariable", variablesReference=c.locals_reference(), name="total", value="100")
    assert (c.go()[0], c.value("total")) == ("data breakpoint", "102")
    c.ask("setDataBreakpoints", breakpoints=[])
    c.finish("done")


def case_a_watch_that_cannot_work_says_why(p):
    c = stopped_in(p, COUNTING, 3)
    for target, fields, reason in [
        ("var:missing", {}, "no variable"),
        ("expr:1 +", {}, "SyntaxError"),
        ("expr:total + 1", {"accessType": "read"}, "reads"),
        ("var:total", {"accessType": "touch"}, "accessType"),
        ("var:total", {"condition": "("}, "condition"),
        ("other:total", {}, "dataId"),
    ]:
        refused = c.watch(target, **fields)
        assert not refused["verified"] and reason in refused["message"], refused
    assert c.ask("dataBreakpointInfo", name="total")["dataId"] is None
    assert c.watch("expr:total.__class__")["verified"]
    c.finish("done")


def case_the_strict_policy_as_a_flag(p):
    p.write("app", COUNTING)
    c = Client(p, "--strict-expression-watch-policy").launch(3)
    c.stopped()
    assert "`__`" in c.watch("expr:total.__class__")["message"]
    assert c.value("total.__class__") == "<class 'int'>"


def case_a_variable_costs_nothing_where_it_is_not_assigned(p):
    source = """
        def main():
            found = None
            for i in range(5000):
                last = i
            found = []
            last = 0
            (lambda it: it.append(1))(found)
            pass
        main()
    """
    c = stopped_in(p, source, 3)
    c.watch("var:found")
    assert c.go() == ("data breakpoint", 6) and c.ask("dapper/status")["counters"]["line_events"] < 50
    assert c.go() == ("data breakpoint", 8)


ASSIGNMENTS = """
    import asyncio, contextlib
    async def numbers():
        yield 20
        yield 21
    def shared():
        x = 0
        def bump():
            nonlocal x
            x += 1
            pass
        bump()
        pass
    async def main():
        x = 0
        for x in (1, 2): pass
        for i in range(2): x += 1
        while (x := x + 1) < 7:
            if x == 5:
                continue
            pass
        try:
            print(x := 9, 1 / 0)
        except ZeroDivisionError:
            pass
        with contextlib.nullcontext(10) as x, contextlib.suppress(KeyError):
            x = 11; {}[x]
        y, x = (
            x,
            12)
        match 13:
            case x if x < 0: pass
            case _: pass
        [(x := n) for n in (14, 15)]
        async for x in numbers():
            pass
        del x
        x = await asyncio.sleep(0, 30); await asyncio.sleep(0)
        for i in range(2):
            for j in range(2): x += 1
        x = 40
    shared(), asyncio.run(main())
"""


@each_backend
def case_every_kind_of_assignment_stops_as_if_each_line_were_watched(p):
    def stops(line, *others):
        c = stopped_in(p, ASSIGNMENTS, line)
        keys = [f"frame:{c.frames()[0]['id']}:{target}" for target in ("var:x", *others)]
        c.ask("setDataBreakpoints", breakpoints=[{"dataId": key} for key in keys])
        seen = []
        while c.ask("continue", threadId=c.thread) and c.has_stopped():
            seen.append((c.stack()[0], c.value("locals().get('x')")))
        return seen

    assert stops(7) == [(("bump", 10), "1")]
    # An expression is looked at on every line, and the variable with it.
    assert len(expected := stops(15, "expr:0")) > 20 and stops(15) == expected
