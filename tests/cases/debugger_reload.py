"""Reloading under the debugger."""

import glob
import os
import sys

from client import Client, debug, each_backend, stopped_in

PRICES = """
    def price(n):
        base = n * 2
        return base
    def main():
        for n in range(4):
            print(price(n))
        print("done")
    main()
"""
LONGER = ("def price(n):\n", "# Prices.\n\ndef price(n):\n    n += 10\n")


@each_backend
def case_breakpoints_follow_their_statements(p):
    c = debug(p, PRICES, {"line": 3, "hitCondition": "%2"}, 7)
    assert (c.stopped(), c.value("n")) == (("breakpoint", 3), "1")
    assert c.reload("app.py", *LONGER)["success"]
    assert [event["breakpoint"]["line"] for event in c.events("breakpoint")] == [6, 10]
    assert [line for _, line in c.stack()] == [6, 9, 11]
    assert (c.go(), c.value("n"), c.go()) == (("breakpoint", 6), "13", ("breakpoint", 10))
    c.ask("restart")
    assert c.stopped() == ("breakpoint", 6)


@each_backend
def case_breakpoints_that_the_editor_has_moved_stay(p):
    c = stopped_in(p, PRICES, 5)
    c.edit("app.py", *LONGER)
    c.break_at(4, 6)
    # The save is not yet in effect: its new line is passed over, and the other is found in the old code.
    assert (c.go(), c.value("base")) == (("breakpoint", 6), "0")
    assert c.reload("app.py")["success"] and not c.events("breakpoint")
    assert c.walk("continue", "continue") == [4, 6]


@each_backend
def case_a_call_on_its_old_code_stops_at_the_same_statements(p):
    c = debug(p, PRICES, 2, 3)
    c.stopped()
    assert c.reload("app.py", *LONGER, updateFrameCode=False)["body"]["updatedFrameCodes"] == 0
    assert (c.stack()[0], c.go(), c.value("base")) == (("price", 5), ("breakpoint", 6), "0")
    assert (c.walk("continue", "continue"), c.value("base")) == ([5, 6], "22")


def case_a_failure_is_an_event_with_its_place(p):
    c = stopped_in(p, PRICES, 5)
    assert not c.reload("app.py", "n * 2", "n *")["success"]
    failure = c.event("dapper/hotReloadFailed")
    assert (failure["module"], failure["path"], failure["line"]) == ("__main__", c.frames()[0]["source"]["path"], 2)
    assert (failure["message"], failure["hint"]) == ("SyntaxError: invalid syntax", "fix the source and save it again")


SHAPES = """
    class Base:
        kind = "old"
    class Other:
        kind = "new"
    class Shape(Base):
        pass
    def make():
        return Shape()
"""
USER = """
    import shapes
    def main():
        held, made = shapes.Shape, [shapes.make() for _ in range(3)]
        print(held.kind, made[0].kind, shapes.make().kind)
    main()
"""


def rebased(p, **options):
    p.write("shapes", SHAPES)
    c = stopped_in(p, USER, 4, env={"PYTHONDONTWRITEBYTECODE": None})
    return c, c.reload("shapes.py", "Shape(Base)", "Shape(Other)", **options)["body"]


def case_the_counts_are_true(p):
    c, body = rebased(p)
    expected = {"reboundFrames": 1, "updatedFrameCodes": 0, "patchedInstances": 3, "warnings": []}
    assert body == expected | {"reloadedModule": "shapes", "reloadedPath": os.path.abspath("shapes.py")}
    assert expected.items() <= c.event("dapper/hotReloadResult").items() and not glob.glob("__pycache__/shapes*")
    c.finish("new new new")


def case_rebind_frame_locals_off(p):
    c, body = rebased(p, rebindFrameLocals=False)
    assert body["reboundFrames"] == 0
    assert c.reload("app.py", "print(held.kind", "print(0", rebindFrameLocals=False)["body"]["updatedFrameCodes"] == 0
    c.finish("old new new")


def case_patch_class_instances_off(p):
    c, body = rebased(p, patchClassInstances=False)
    assert body["patchedInstances"] == 0
    c.finish("new old new")


def case_invalidate_pycache_off(p):
    rebased(p, invalidatePycache=False)
    assert glob.glob("__pycache__/shapes*")


def case_reexecute_module_body(p):
    p.write("noisy", "print('ran')\n")
    c = stopped_in(p, "import noisy\nprint('done')\n", 2)
    assert c.reload("noisy.py")["success"] and c.output == "ran\n"
    assert c.reload("noisy.py", reexecuteModuleBody=True)["success"]
    c.finish("ran\nran\ndone\n")


def case_what_the_user_is_looking_at_follows_too(p):
    p.write("shapes", SHAPES)
    p.write("app", USER)
    c = Client(p, supportsInvalidatedEvent=True).launch(4)
    c.stopped()
    held = c.variables()["held"]["variablesReference"]
    c.watch("var:held")
    assert c.reload("shapes.py", "Shape(Base)", "Shape(Other)")["body"]["warnings"] == []
    assert c.variables(held)["kind"]["value"] == "'new'" and "stacks" in c.event("invalidated")["areas"]


def case_a_failed_reload_is_rolled_back_and_counted(p):
    p.write("rates", "def rate():\n    return 1\n")
    c = stopped_in(p, "import hot, rates\nprint(rates.rate(), hasattr(rates, 'A'))\n", 2)
    failed = c.reload("rates.py", "return 1", "return 2\nA = 1\nB = 1 / 0")
    assert failed["message"].startswith("Reload failed: ZeroDivisionError") and "rates.py:4" in failed["message"]
    assert c.value("rates.rate(), hasattr(rates, 'A')") == "(1, False)" and not c.events("dapper/hotReloadResult")
    assert c.reload("rates.py", "1 / 0", "0")["success"]
    told = c.ask("dapper/telemetry")
    assert told == eval(c.value("hot.telemetry()", context="clipboard"))
    assert [told["reason_counts"][f"HOT_RELOAD_{code}"] for code in ("FAILED", "SUCCEEDED")] == [1, 1]
    assert [event["context"].get("error_type") for event in told["recent_events"]] == ["ZeroDivisionError", None]
    c.finish("2 True")


def case_an_extension_module_is_refused(p):
    c = stopped_in(p, "pass\n", 1)
    open("fast.so", "w").close()
    assert c.refusal("dapper/hotReload", source={"path": "fast.so"}) == "Cannot reload C extension module"


def case_a_reload_by_the_program_is_reported(p):
    p.write("rates", "def rate():\n    return 1\n")
    source = """
        import hot, rates
        open("rates.py", "w").write("\\ndef rate():\\n    return 1\\n")
        hot.reload(rates)
        rates.rate()
    """
    c = debug(p, source, before=lambda c: c.break_at(2, file="rates.py"))
    assert c.stopped() == ("breakpoint", 3) and c.event("dapper/hotReloadResult")["module"] == "rates"
    assert "Reloaded rates" in c.output


def case_reloads_are_counted_with_no_debugger(p):
    p.edit(p.load("rates", "RATE = 1\n"), "1", "2")
    hot = sys.modules["hot"]
    assert hot.telemetry()["recent_events"][0]["context"]["module"] == "rates"
    assert (hot.status()["attached"], hot.status()["backend"]) == (False, None)


TICKING = """
    import time
    import rates
    def main():
        while True:
            time.sleep(0.01)
            print("rate", rates.rate())
    main()
"""


def case_auto_reload_applies_saves_as_the_program_runs(p):
    p.write("rates", "def rate():\n    return 1\n")
    c = debug(p, TICKING, autoReload=True)
    c.prints("rate 1")
    c.edit("rates.py", "1", "2")
    c.prints("rate 2")
    assert c.event("dapper/hotReloadResult")["module"] == "rates"
    c.edit("rates.py", "2", "2 +")
    c.prints("Reload failed: SyntaxError")
    c.break_at(2, file="rates.py")
    assert c.stopped() == ("breakpoint", 2)


def case_auto_reload_moves_a_stopped_call(p):
    c = debug(p, PRICES, 3, autoReload={"enable": True})
    c.stopped()
    c.edit("app.py", "def price", "\ndef price", "return base", "return base + 100")
    assert c.event("dapper/hotReloadResult")["updatedFrameCodes"] >= 1 and c.stack()[0] == ("price", 4)
    c.break_at()
    c.finish("100\n102\n")


def case_saves_wait_for_the_request_by_default(p):
    c = stopped_in(p, PRICES, 3)
    c.edit("app.py", "return base", "return base + 100")
    assert c.value("'DAPPER_PYTHON_RUN' in __import__('os').environ") == "False"
    c.finish("0\n2\n4\n6\n")
