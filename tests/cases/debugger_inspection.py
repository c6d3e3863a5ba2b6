"""Looking at a stopped program, and changing its values."""

import os

from client import debug, stopped_in

VALUES = """
    import collections, dataclasses
    @dataclasses.dataclass
    class Item:
        name: str
        tags: dict
        @property
        def broken(self):
            raise KeyError("no")
    LIMIT = 3
    def main(rate=2):
        item = Item("pen", {"a b": [1, 2], (1, 2): None})
        many = list(range(1_000_000))
        counts = collections.defaultdict(int, a=1)
        read = lambda: rate
        print(item, many[500_000], dict(counts), read(), LIMIT)
    main()
"""


def case_values_unfold_and_name_themselves(p):
    c = stopped_in(p, VALUES, 15)
    item = c.variables(c.variables()["item"]["variablesReference"])
    assert list(item) == ["name", "tags", "broken"] and "KeyError" in item["broken"]["value"]
    tags = c.variables(item["tags"]["variablesReference"])
    assert list(tags) == ["'a b'", "(1, 2)"]
    second = c.variables(tags["'a b'"]["variablesReference"])["1"]
    assert (second["evaluateName"], c.value(second["evaluateName"])) == ("item.tags['a b'][1]", "2")


def case_long_lists_are_paged(p):
    c = stopped_in(p, VALUES, 15)
    many = c.variables()["many"]
    assert many["indexedVariables"] == 1_000_000 and len(many["value"]) < 1000
    page = c.variables(many["variablesReference"], filter="indexed", start=999_998, count=5)
    assert [row["value"] for row in page.values()] == ["999998", "999999"]
    assert c.variables(many["variablesReference"], filter="named") == {}
    unpaged = c.variables(many["variablesReference"])
    assert len(unpaged) == 1001 and next(iter(c.variables(unpaged["more"]["variablesReference"]))) == "1000"


def case_every_kind_of_place_can_be_set(p):
    c = stopped_in(p, VALUES, 15)
    found, frame = c.variables(), c.frames()[0]["id"]
    for owner, name, value in [("item", "name", "'ink'"), ("many", "500000", "rate * 4"), ("counts", "'a'", "7")]:
        c.ask("setVariable", variablesReference=found[owner]["variablesReference"], name=name, value=value)
    for target, value in [("rate", "5"), ("LIMIT", "LIMIT + 1"), ("item.tags", "{}")]:
        c.ask("setExpression", expression=target, value=value, frameId=frame)
    assert "NameError" in c.refusal("setVariable", variablesReference=c.locals_reference(), name="rate", value="nope")
    c.finish("Item(name='ink', tags={}) 8 {'a': 7} 5 4")


def case_the_console_runs_statements_in_any_frame(p):
    c = stopped_in(p, VALUES, 15)
    assert c.value("[n * rate for n in many[:3]], sum(n * rate for n in many[:3])") == "([0, 2, 4], 6)"
    c.value("  for n in range(3):\n      rate += n\n  print('typed')", context="repl")
    c.prints("typed")
    c.value("LIMIT = 9", depth=1, context="repl")
    assert "NameError" in c.refusal("evaluate", expression="rate", frameId=c.frames()[1]["id"], context="hover")
    assert "SystemExit" in c.refusal("evaluate", expression="raise SystemExit", context="repl")
    c.finish(" 5 9\n")


def case_private_names_mean_what_they_do_in_the_class(p):
    source = """
        class _Safe:
            def __init__(self):
                self.__code = 7
            def open(self):
                def turn(__clicks):
                    return self
                turn(1), turn(2)
        _Safe().open()
    """
    c = stopped_in(p, source, {"line": 6, "condition": "self.__code + __clicks == 9"})
    assert c.value("__clicks, sum(self.__code for _ in 'ab')") == "(2, 14)" and c.value("self.__code", 1) == "7"
    assert "AttributeError" in c.refusal("evaluate", expression="_Safe().__code", frameId=c.frames()[2]["id"])


def case_functions_from_the_console_share_the_modules_globals(p):
    c = stopped_in(p, "def f(n):\n    pass\nlevel = 1\nf(3)\nlevel = 2\nprint(read(), total)\n", 2)
    c.value("global read; read = lambda: level", context="repl")
    c.value("global total; total = sum(n for _ in 'ab')", context="repl")
    c.finish("2 6")


def case_the_console_awaits_while_the_programs_tasks_stay_stopped(p):
    source = """
        import asyncio
        async def double(n):
            async with asyncio.timeout(600):
                return 2 * await asyncio.sleep(0.01, n)
        async def main(n):
            other = asyncio.create_task(double(10))
            print(n, await other)
        asyncio.run(main(1))
    """
    c = stopped_in(p, source, 7)
    frame = c.frames()[0]["id"]
    assert c.value("await asyncio.gather(double(n), double(2))", context="repl") == "[2, 4]"
    c.value("n = await double(4)", context="repl")
    assert "is stopped" in c.refusal("evaluate", expression="await other", frameId=frame, context="repl")
    assert "SyntaxError" in c.refusal("evaluate", expression="await double(1)", frameId=frame, context="hover")
    endless = c.send("evaluate", expression="print('waiting') or await asyncio.sleep(600)", context="repl")
    c.prints("waiting")
    c.ask("pause", threadId=c.thread)
    assert "interrupted" in c.take("request_seq", endless)["message"]
    assert c.value("other.done(), asyncio.get_running_loop() is other.get_loop()") == "(False, True)"
    c.finish("8 20")


def case_an_evaluation_runs_on_the_stopped_thread_and_never_stops(p):
    source = (
        "import sqlite3\ndef one():\n    return db.execute('select 1').fetchone()\ndb = sqlite3.connect('')\npass\n"
    )
    c = stopped_in(p, source, 5)
    c.break_at(3)
    assert c.value("one()") == "(1,)"
    c.finish("")


def case_a_hostile_repr_does_no_harm(p):
    source = """
        import threading
        class Raises:
            def __repr__(self): raise SystemExit("boom")
        class Huge:
            def __repr__(self): return "x" * 50_000_000
        class Spins:
            def __repr__(self):
                while True: pass
        class Blocks:
            def __repr__(self): threading.Event().wait()
        class Recurses:
            def __repr__(self): return repr(self)
        class Surrogate:
            def __repr__(self): return "\\ud800"
        def main():
            raises, huge, spins, blocks, recurses, odd = Raises(), Huge(), Spins(), Blocks(), Recurses(), Surrogate()
            cycle, deep, number = [], [], 7 ** 100_000
            cycle.append({"self": cycle})
            for _ in range(100_000): deep = [deep]
            print("done")
        main()
    """
    c = stopped_in(p, source, 20)
    shown = {name: row["value"] for name, row in c.variables().items()}
    assert "boom" in shown["raises"] and "RecursionError" in shown["recurses"]
    assert "too long" in shown["spins"] and "too long" in shown["blocks"]
    assert shown["cycle"] == "[{'self': [...]}]" and max(map(len, shown.values())) < 1000
    c.finish("done")


def case_an_endless_evaluation_can_be_left(p):
    c = stopped_in(p, "def spin():\n    while True: pass\nprint('done')\n", 3)
    assert "interrupted" in c.refusal("evaluate", expression="spin()", context="hover")
    typed = c.send("evaluate", expression="print('spinning') or spin()", context="repl")
    c.prints("spinning")
    assert c.stack() == [("<module>", 3)]
    c.finish("done")
    assert "interrupted" in c.take("request_seq", typed)["message"]


def case_an_evaluation_that_blocks_holds_up_no_other(p):
    c = stopped_in(p, "import threading\ngate = threading.Lock()\ngate.acquire()\nprint('done')\n", 4)
    stuck = c.send("evaluate", expression="print('waiting') or gate.acquire()", context="watch")
    c.prints("waiting")
    assert "gate" in c.variables()
    c.value("gate.release()", context="repl")
    assert "interrupted" in c.take("request_seq", stuck)["message"]
    c.finish("done")


def case_completions(p):
    c = stopped_in(p, VALUES, 15)

    def labels(text):
        targets = c.ask("completions", frameId=c.frames()[0]["id"], text=text, column=len(text) + 1)["targets"]
        return [target["label"] for target in targets]

    assert labels("1 + ma") == ["main", "many", "map", "max"]
    assert labels("item.") == ["broken", "name", "tags"]
    assert labels("item.tags['a b'].app") == labels("many.app") == ["append"]
    assert labels("main().") == []


def case_stacks_are_paged_and_ids_expire(p):
    c = stopped_in(p, "def down(n):\n    if n: down(n - 1)\n    else:\n        pass\n        pass\ndown(50)\n", 4)
    page = c.ask("stackTrace", threadId=c.thread, startFrame=50, levels=5)
    assert page["totalFrames"] == 52 and [frame["name"] for frame in page["stackFrames"]] == ["down", "<module>"]
    frame, reference = c.frames()[0]["id"], c.locals_reference()
    c.go("next")
    assert "resumes" in c.refusal("scopes", frameId=frame)
    assert "resumes" in c.refusal("variables", variablesReference=reference)


def case_looking_keeps_nothing_alive(p):
    source = """
        class Noisy:
            def __del__(self): print("freed")
        def f():
            thing = Noisy()
            return
        f()
        print("after")
    """
    c = stopped_in(p, source, 5)
    c.variables(c.variables()["thing"]["variablesReference"])
    c.ask("dataBreakpointInfo", variablesReference=c.locals_reference(), name="thing")
    c.finish("freed\nafter\n")


def case_modules_and_sources(p):
    p.write("helper", "NAME = 'é'\n")
    source = """
        import helper, linecache
        text = "def made():\\n    breakpoint()\\n    return 1\\n"
        linecache.cache["<made>"] = (len(text), None, text.splitlines(True), "<made>")
        exec(compile(text, "<made>", "exec"))
        made()
    """
    c = debug(p, source)
    assert c.stopped() == ("breakpoint", 3)
    modules = {module["name"]: module for module in c.ask("modules")["modules"]}
    assert modules["helper"]["isUserCode"] and not modules["linecache"]["isUserCode"]
    assert "helper" in [event["module"]["name"] for event in c.events("module")]
    assert os.path.abspath("helper.py") in [source["path"] for source in c.ask("loadedSources")["sources"]]
    assert (
        c.ask("source", source={"path": os.path.abspath("helper.py")}, sourceReference=0)["content"] == "NAME = 'é'\n"
    )
    reference = c.frames()[0]["source"]["sourceReference"]
    assert c.ask("source", sourceReference=reference)["content"].startswith("def made")
