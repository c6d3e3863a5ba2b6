"""Edit and continue: stopped calls that go on, or start again, in new code."""

import os

from client import debug, each_backend, stopped_in

REPORT = """
    def price(n):
        base = n * 2
        return base
    def main():
        for n in (1, 2):
            cost = price(n)
            print("cost", cost)
    main()
    print("done")
"""


def restart(c, depth=0):
    c.ask("restartFrame", frameId=c.frames()[depth]["id"])
    return c.stopped()


@each_backend
def case_callers_go_on_in_the_new_code(p):
    c = stopped_in(p, REPORT, 3)
    edits = ["def price", "# moved\ndef price", "return base", "tax = 100\n    return base + tax"]
    edits += ['print("cost", cost)', 'half = cost / 2\n        print("half", half)', '"done"', '"finished"']
    body = c.reload("app.py", *edits)["body"]
    assert (body["updatedFrameCodes"], body["warnings"]) == (3, [])
    assert c.stack() == [("price", 4), ("main", 8), ("<module>", 11)]
    assert c.walk(*["next"] * 7) == [5, 8, 9, 10, 7, 8, 9]
    c.finish("half 51.0\nhalf 52.0\nfinished\n")


@each_backend
def case_breakpoints_fire_once_in_the_new_code(p):
    c = debug(p, REPORT, 3, 7)
    c.stopped()
    c.reload("app.py", "return base", "return base + 1", 'print("cost", cost)', 'print("price", cost)')
    assert c.walk("continue", "continue", "continue") == [7, 3, 7]
    c.finish("price 3\nprice 5\n")


@each_backend
def case_a_loop_is_edited_at_every_pass(p):
    source = "def main():\n    for n in range(4):\n        print(n * 1)\n        pass\nmain()\n"
    c = debug(p, source, 3)
    for factor in (1, 2, 3, 4):
        assert c.stopped() == ("breakpoint", 3)
        assert c.reload("app.py", f"* {factor}", f"* {factor + 1}")["body"]["updatedFrameCodes"] >= 1
        c.ask("continue", threadId=c.thread)
    c.prints("0\n3\n8\n15\n")


@each_backend
def case_a_loop_that_moves_as_it_runs_meets_its_breakpoint(p):
    source = """
        import hot, sys
        def main():
            for n in range(3):
                print("old", n)
                if n == 0:
                    text = open(__file__).read().replace('"old"', '"new"', 1)
                    open(__file__, "w").write(text)
                    hot.reload(sys.modules[__name__])
        main()
    """
    c = debug(p, source, {"line": 4, "condition": "n"})
    assert (c.stopped(), c.value("n")) == (("breakpoint", 4), "1")
    c.reload("app.py", 'print("new"', 'print("newer"')
    assert (c.go(), c.value("n")) == (("breakpoint", 4), "2")
    c.finish("newer 1\nnewer 2\n")


@each_backend
def case_a_stopped_call_outlives_many_versions(p):
    c = stopped_in(p, REPORT, 3, env={"PYTHONMALLOC": "debug"})
    c.reload("app.py", "return base", "return base + 0")
    for n in range(4):
        assert c.reload("app.py", f"base + {n}", f"base + {n + 1}")["body"]["warnings"] == []
    c.finish("cost 6\ncost 8\n")


def case_other_threads_take_the_edit(p):
    source = """
        import threading
        ready, gate = threading.Event(), threading.Lock()
        def work():
            ready.set() or gate.acquire()
            print("old")
        gate.acquire(), threading.Thread(target=work).start(), ready.wait()
        gate.release()
    """
    c = stopped_in(p, source, 7)
    assert c.reload("app.py", '"old"', '"new"')["body"]["warnings"] == []
    c.finish("new")


def case_a_call_that_cannot_move_is_named(p):
    c = stopped_in(p, REPORT, 3)
    body = c.reload("app.py", "base = n * 2", "rate = 5\n    base = n * 2", "return base", "return base * rate")["body"]
    assert "`price`" in body["warnings"][0] and "rate" in body["warnings"][0] and c.stack()[0] == ("price", 4)
    c.finish("cost 2\ncost 20\n")


GUARDED = """
    def work(n):
        try:
            first = n
            print("old", first)
        finally:
            print("closed")
    work(1)
"""


@each_backend
def case_a_restart_after_a_move_or_a_jump_closes_its_blocks(p):
    c = stopped_in(p, GUARDED, 4)
    c.reload("app.py", "first = n", "first = sum([n, 10 * n, 100 * n])", '"old"', '"new"')
    assert restart(c) == ("restart", 2) and c.output == "closed\n"
    target = c.ask("gotoTargets", source={"path": os.path.abspath("app.py")}, line=3)["targets"][0]["id"]
    c.ask("goto", threadId=c.thread, targetId=target)
    assert [c.stopped(), restart(c)] == [("goto", 3), ("restart", 2)] and c.output.count("closed") == 2
    c.finish("new 111\nclosed\n")


@each_backend
def case_a_restart_takes_new_parameters_variables_and_cells(p):
    source = """
        class Shop:
            def total(self, n):
                return 1 / n
        print(Shop().total(0))
    """
    c = debug(p, source, filters=("uncaught",))
    c.stopped()
    body = "total(self, n, *more, least=4):\n        read = lambda: max(n, least, *more)\n        super().__init__()"
    assert c.reload("app.py", "total(self, n):", body, "1 / n", "1 / read()")["success"]
    assert restart(c) == ("restart", 3)
    c.finish("0.25")


def case_a_restart_takes_a_decorated_functions_new_code(p):
    source = """
        import functools
        def logged(function):
            return functools.wraps(function)(lambda *arguments: function(*arguments))
        @logged
        def invert(n):
            return 1 / n
        print(invert(0))
    """
    for edits in [("1 / n", "n + 7"), ("invert(n):", "invert(n, k=7):", "1 / n", "n + k")]:
        c = debug(p, source, filters=("uncaught",))
        c.stopped()
        assert c.reload("app.py", *edits)["success"] and restart(c) == ("restart", 6)
        c.finish("7")


def case_a_restart_that_cannot_work_is_refused_first(p):
    for edits, reason in [(("price(n):", "price(n, rate):"), "`rate`"), (("return base", "yield base"), "kind")]:
        c = stopped_in(p, REPORT, 3)
        assert c.reload("app.py", *edits)["success"] and not c.frames()[0]["canRestart"]
        assert reason in c.refusal("restartFrame", frameId=c.frames()[0]["id"])
        assert c.go("stepOut") == ("step", 6)


@each_backend
def case_lines_are_removed_above_a_running_module(p):
    for moves in (True, False):
        c = debug(p, "import os\n" + "\n" * 9 + "def f():\n    pass\nf()\nprint('done')\nprint('end')\n", 12, 15)
        c.stopped()
        assert c.reload("app.py", "\n" * 10, "\n", updateFrameCode=moves)["success"]
        assert c.stack() == [("f", 3), ("<module>", 4)] and c.walk("next", "next", "continue") == [4, 5, 6]
        c.finish("end")
        assert c.output == "done\nend\n"


def case_an_edit_to_the_executing_statement_draws_one_warning(p):
    source = "def main(n):\n    pass\nif __name__ == '__main__':\n    main(1)\n"
    for tail, moves in [("", True), ("print()\n", True), ("print()\n", False)]:
        c = stopped_in(p, source + tail, 2)
        reply = c.reload("app.py", "main(1)", "main(2)", "def", "\ndef", updateFrameCode=moves)
        (warning,) = reply["body"]["warnings"]
        assert warning.startswith("app.py:5") and "written before" in warning


def case_a_statement_that_has_yet_to_begin_reads_the_new_value(p):
    source = "def show(n):\n    print(n)\nSIZE = 1\nshow(SIZE)\n"
    c = stopped_in(p, source, 4)
    assert c.reload("app.py", "= 1", "= 5")["body"]["warnings"] == []
    c.finish("5")
    (warning,) = stopped_in(p, source, 2).reload("app.py", "= 1", "= 5")["body"]["warnings"]
    assert "old `SIZE`" in warning


def case_an_edit_to_a_class_body_that_is_executing_is_named(p):
    c = stopped_in(p, "class A:\n    x = 1\n    y = 2\nprint(A.y)\n", 3)
    (warning,) = c.reload("app.py", "y = 2", "y = 3")["body"]["warnings"]
    assert "written before" in warning
