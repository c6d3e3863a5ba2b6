"""Rules 1 and 2: which top-level statements run again, and what the names then hold."""

from project import raises, warned


def case_formatting_and_comments_run_nothing(p):
    m = p.load("m", "log = []\nlog.append( 'a' )\ndef f(a,b): return a+b\nclass C: x=[1]\n")
    log, x = m.log, m.C.x
    report = p.edit(
        m, "( 'a' )", '(\n    "a",  # why\n)', "(a,b): return a+b", "(a, b):\n    return a + b", "x=[1]", "x = [1]"
    )
    assert m.log is log and log == ["a"] and m.C.x is x and m.f(1, 2) == 3
    assert (report.changed, report.added, report.removed, report.warnings) == ([], [], [], [])


def case_reordered_statements_do_not_run(p):
    m = p.load("m", "a = []\nb = []\ndef f(): return 1\n")
    a, b = m.a, m.b
    p.edit(m, "a = []\nb = []\ndef f(): return 1\n", "def f(): return 1\nb = []\na = []\n")
    assert m.a is a and m.b is b and m.f.__code__.co_firstlineno == 1


def case_reordered_binders_give_the_last_value(p):
    m = p.load("m", "X = 1\nX = 2\nY = X\n")
    p.edit(m, "X = 1\nX = 2", "X = 2\nX = 1")
    assert (m.X, m.Y) == (1, 1)


def case_reader_moved_between_binders(p):
    m = p.load("m", "X = 1\nX = 2\nY = X\n")
    p.edit(m, "X = 2\nY = X", "Y = X\nX = 2")
    assert (m.X, m.Y) == (2, 1)


def case_new_call_runs_once(p):
    m = p.load("m", "log = []\nlog.append(1)\n")
    p.edit(m, "(1)\n", "(1)\nlog.append(1)\n")
    p.edit(m, "log = []", "log = []\nN = 0")
    assert m.log == [1, 1]


def case_edited_call_warns_of_its_first_run(p):
    m = p.load("m", "log = []\nlog.append(1)\n")
    assert warned(p.edit(m, "(1)", "(2)"), "log.append(1)", "not undone") and m.log == [1, 2]


def case_earlier_binder_does_not_override_a_later_one(p):
    m = p.load("m", "X = 1\nY = X * 10\nX = 5\nZ = X + 1\n")
    m.Z = "state"
    p.edit(m, "X = 1", "X = 2")
    assert (m.X, m.Y, m.Z) == (5, 20, "state")


def case_reader_sees_the_value_at_its_own_line(p):
    m = p.load("m", "X = 1\nY = X * 10\nX = 5\n")
    p.edit(m, "* 10", "* 100")
    assert (m.X, m.Y) == (5, 100)


def case_removed_override_uncovers_the_earlier_value(p):
    m = p.load("m", "DEBUG = False\nDEBUG = True\nLEVEL = 10 if DEBUG else 30\n")
    p.edit(m, "DEBUG = True\n", "")
    assert (m.DEBUG, m.LEVEL) == (False, 30)


def case_augmented_assignment_does_not_pile_up(p):
    m = p.load("m", "N = 1\nN += 2\nAPPS = ['a']\nAPPS += ['b']\n")
    p.edit(m, "+= 2", "+= 3", "['b']", "['c']")
    assert (m.N, m.APPS) == (4, ["a", "c"])
    p.edit(m, "N = 1", "N = 10", "['a']", "['z']")
    assert (m.N, m.APPS) == (13, ["z", "c"])


def case_fresh_container_is_filled_again(p):
    m = p.load("m", "D = {'a': 1}\nD['b'] = 2\nD.update(c=3)\nL = [1]\nL.append(2)\n")
    report = p.edit(m, "'a': 1", "'a': 9", "[1]", "[0]")
    assert (m.D, m.L, report.warnings) == ({"a": 9, "b": 2, "c": 3}, [0, 2], [])


def case_edited_item_reaches_its_readers(p):
    m = p.load("m", "D = {}\nD['n'] = 1\nDOUBLE = D['n'] * 2\n")
    table = m.D
    p.edit(m, "= 1", "= 4")
    assert m.D is table and m.DOUBLE == 8


def case_deleted_temporary_is_there_for_its_reader(p):
    m = p.load("m", "tmp = 3\nX = tmp * 2\ndel tmp\n")
    p.edit(m, "* 2", "* 3")
    assert m.X == 9 and not hasattr(m, "tmp")
    p.edit(m, "tmp = 3", "tmp = 4")
    assert m.X == 12 and not hasattr(m, "tmp")


def case_same_value_changes_nothing_downstream(p):
    m = p.load("m", "A = 1\nBIG = A > 100\ncount = BIG + 0\n")
    m.count = 7
    p.edit(m, "A = 1", "A = 2")
    assert (m.A, m.count) == (2, 7)


def case_unpacking_chains_walrus_and_type_aliases(p):
    m = p.load("m", "a, *b = c = 1, 2\nd = (e := a + 1) * 2\ntype T = list[int]\nf = f'{a}!'\n")
    p.edit(m, "1, 2", "5, 6, 7", "[int]", "[str]")
    assert (m.a, m.b, m.c, m.d, m.e, m.f, m.T.__value__) == (5, [6, 7], (5, 6, 7), 12, 6, "5!", list[str])


def case_comprehension_follows_and_leaks_nothing(p):
    m = p.load("m", "KEYS = 'ab'\nx = 'mine'\nTABLE = {x: 1 for x in KEYS}\n")
    p.edit(m, "'ab'", "'cd'")
    assert m.TABLE == {"c": 1, "d": 1} and m.x == "mine"


def case_kept_call_warns_through_the_function_it_called(p):
    m = p.load("m", "SIZE = 1\ndef make(): return [0] * SIZE\ngrid = make()\n")
    assert warned(p.edit(m, "SIZE = 1", "SIZE = 2"), "grid", "SIZE") and m.grid == [0]
    assert warned(p.edit(m, "[0]", "[7]"), "grid", "make") and m.grid == [0]


def case_lambda_whose_work_is_done_runs_again(p):
    m = p.load("m", "ORDER = sorted([1, 2], key=lambda n: n)\nOPS = {'f': lambda n: n}\n")
    ops = m.OPS
    p.edit(m, "lambda n: n", "lambda n: -n")
    assert m.ORDER == [2, 1] and m.OPS is ops and ops["f"](1) == -1


def case_docstring_and_annotations(p):
    m = p.load("m", '"one"\na: int = 1\nb: str\n')
    p.edit(m, "one", "two", "b: str", "c: bytes")
    assert (m.__doc__, m.__annotations__) == ("two", {"a": int, "c": bytes})
    p.edit(m, '"two"\n', "")
    assert m.__doc__ is None


def case_reader_of_a_removed_name_warns(p):
    m = p.load("m", "A = 1\nB = A + 1\n")
    assert warned(p.edit(m, "A = 1\n", ""), "B", "gone") and m.B == 2


def case_shadowed_builtin_is_wrapped_once(p):
    m = p.load("m", "def plus(f, n): return lambda x: f(x) + n\nlen = plus(len, 1)\n")
    p.edit(m, "len, 1", "len, 10")
    assert m.len("ab") == 12


def case_attribute_statement(p):
    m = p.load("m", "class C: pass\nC.limit = 1\nTWICE = C.limit * 2\n")
    p.edit(m, "limit = 1", "limit = 3")
    assert (m.C.limit, m.TWICE) == (3, 6)


def case_edited_loop_runs_again(p):
    m = p.load("m", "squares = {}\nfor n in range(3):\n    squares[n] = n\n")
    p.edit(m, "] = n", "] = n * n")
    assert m.squares == {0: 0, 1: 1, 2: 4}


# Blocks


def case_branch_follows_its_condition(p):
    m = p.load(
        "m",
        """
        FAST = False
        LIMIT = 1
        if FAST:
            LIMIT = 100
            def f(): return "fast"
        else:
            slow_only = True
            def f(): return "slow"
        DOUBLE = LIMIT * 2
    """,
    )
    held = [m.f]
    p.edit(m, "FAST = False", "FAST = True")
    assert (held[0](), m.DOUBLE, hasattr(m, "slow_only")) == ("fast", 200, False)
    p.edit(m, "FAST = True", "FAST = False")
    assert (held[0](), m.DOUBLE, m.slow_only) == ("slow", 2, True)


def case_edit_in_a_branch_not_taken_runs_nothing(p):
    m = p.load("m", "import os\nif os.getenv('NO_SUCH_THING'):\n    X = 1\nif __name__ == '__main__':\n    X = 2\n")
    report = p.edit(m, "X = 1", "X = 1 / 0", "X = 2", "X = 2 / 0")
    assert not hasattr(m, "X") and not report.warnings


def case_condition_with_a_call_is_not_asked_again(p):
    m = p.load("m", "asked = []\nif not asked.append(1):\n    X = 1\n    def f(): return 1\n")
    p.edit(m, "X = 1", "X = 2\n    Y = 3", "f(): return 1", "f(a=5): return a")
    assert (m.asked, m.X, m.Y, m.f()) == ([1], 2, 3, 5)


def case_pass_becomes_a_statement(p):
    m = p.load("m", "A = 1\nif A:\n    pass\nelse:\n    pass\n")
    p.edit(m, "A:\n    pass", "A:\n    X = 1", "else:\n    pass", "else:\n    Y = 1")
    assert m.X == 1 and not hasattr(m, "Y")


def case_statements_wrapped_in_a_block_keep_their_state(p):
    m = p.load("m", "cache = {}\ndef f(): return 1\n")
    cache, f = m.cache, m.f
    p.edit(m, "cache = {}\ndef f", "if True:\n    cache = {}\n    def f")
    assert m.cache is cache and m.f is f


def case_import_fallback(p):
    m = p.load(
        "m",
        """
        try:
            from no_such_module import f
        except ImportError:
            def f(): return 1
    """,
    )
    f = m.f
    p.edit(m, "f(): return 1", "f(a=2): return a")
    assert f() == 2 and m.f is f
    p.edit(m, "no_such_module import f", "os import getcwd as f")
    assert m.f.__name__ == "getcwd" and f() == 2


def case_try_handles_a_new_exception(p):
    m = p.load(
        "m",
        """
        try:
            X = int("1")
            Y = 1
        except ValueError as error:
            X = str(error)[:7]
        else:
            Z = 1
        finally:
            log = []
    """,
    )
    log = m.log
    p.edit(m, '"1"', '"one"')
    assert m.X == "invalid" and m.log is log and not any(hasattr(m, name) for name in ["Y", "Z", "error"])
    p.edit(m, '"one"', '"2"')
    assert (m.X, m.Y, m.Z) == (2, 1, 1)


def case_keep_state_idiom(p):
    m = p.load("m", "try:\n    cache\nexcept NameError:\n    cache = {}\ndef f(): return 1\n")
    cache = m.cache
    p.edit(m, "return 1", "return 2")
    assert m.cache is cache
    p.edit(m, full=True)
    assert m.cache is cache


def case_with_is_entered_only_for_its_statements(p):
    m = p.load(
        "m",
        """
        import contextlib
        log = []
        @contextlib.contextmanager
        def scope():
            log.append("in")
            yield len(log)
            log.append("out")
        with scope() as n:
            X = n * 10
            def f(): return 1
    """,
    )
    p.edit(m, "f(): return 1", "f(a=2): return a")
    assert m.f() == 2 and m.log == ["in", "out"]
    p.edit(m, "n * 10", "n * 100")
    assert m.X == 300 and m.log == ["in", "out"] * 2


def case_match_follows_its_subject(p):
    m = p.load("m", "MODE = ('a', 1)\nmatch MODE:\n    case ('a', n):\n        X = n\n    case _:\n        X = None\n")
    p.edit(m, "('a', 1)", "('a', 2)")
    assert m.X == 2
    p.edit(m, "('a', 2)", "'b'")
    assert m.X is None


def case_type_checking_block_stays_skipped(p):
    m = p.load("m", "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import nothing_one\n")
    assert not p.edit(m, "nothing_one", "nothing_two").warnings


# A module that is still executing


def case_statements_around_the_running_one(p):
    p.write(
        "m",
        """
        import __main__
        X = 1
        __main__.during()
        def later(): return "old"
        Y = 1
    """,
    )
    import sys

    def during():
        m = sys.modules["m"]
        report = p.edit(m, "X = 1", "X = 2", '"old"', '"new"', "Y = 1", "Y = 2")
        assert m.X == 2 and not hasattr(m, "later") and warned(report, "Y", "old text")

    sys.modules["__main__"].during = during
    import m

    assert m.later() == "new" and m.Y == 1
    p.edit(m)
    assert m.Y == 2


def case_running_statement_keeps_the_right_line(p):
    p.write("m", "import __main__\n__main__.during()\n")
    import sys

    def during():
        p.edit(sys.modules["m"], "import __main__", "import __main__\n\n\nX = 1")
        lines.append(sys._getframe(1).f_lineno)

    lines, sys.modules["__main__"].during = [], during
    import m

    assert lines == [5] and m.X == 1


def case_full_runs_everything_again(p):
    log = p.load("log", "lines = []\n")
    m = p.load("m", "import log\nlog.lines.append(1)\nhits = 0\nclass C:\n    n = 0\ndef f(): return 1\n")
    m.hits, m.C.n, c, f = 5, 5, m.C(), m.f
    p.edit(m, full=True)
    assert (log.lines, m.hits, c.n) == ([1, 1], 0, 0) and type(c) is m.C and f is m.f


def case_reload_inside_a_reload_is_refused(p):
    import hot

    m = p.load("m", "import hot, sys\n")
    p.change(m, "sys\n", "sys\nhot.reload(sys.modules[__name__])\n")
    assert "already running" in str(p.refused())
    with raises(TypeError):
        hot.reload("m")


def case_names_that_only_hold_a_definition_are_not_stale(p):
    m = p.load("m", "def f(): return 1\nheld, made = f, object()\n")
    assert not p.edit(m, "f()", "f(n=0)").warnings and m.held is m.f


def case_later_assignment_of_an_item_has_the_last_word(p):
    m = p.load("m", "D = {}\nD['a'] = 1\nD['hits'] = 0\nD['a'] = 2\n")
    m.D["hits"] = 7
    p.edit(m, "= 1", "= 5")
    assert m.D == {"a": 2, "hits": 7}


def case_write_moved_above_its_object_is_named(p):
    to_list = ["T[0] = 7", "T.append(7)", "x = T[0] = 7", "x = T.pop()", "del T[0]", "for i in (0,): T[i] = 7"]
    for number, (make, write) in enumerate([("Box()", "T.size = 7"), *(("[1]", it) for it in to_list)]):
        head = f"class Box: pass\nT = {make}\n"
        m = p.load(f"m{number}", f"{head}T = ({make} or 0)\n{write}\n")
        report = p.edit(m, f"T = ({make} or 0)\n{write}\n", f"{write}\nT = ({make} or 0)\n")
        assert warned(report, write, "what it did to `T` is not undone"), report.warnings


def case_write_moved_above_an_object_that_is_made_anew_draws_no_warning(p):
    m = p.load("m", "N = 1\nT = [0]\nT = [N]\nT[0] = 7\n")
    report = p.edit(m, "N = 1", "N = 2", "T = [N]\nT[0] = 7\n", "T[0] = 7\nT = [N]\n")
    assert (report.warnings, m.T) == ([], [2])


def case_value_worked_out_again_leaves_newer_names_alone(p):
    m = p.load("m", "B = 0\nT = [B]\nT += [1]\n")
    p.edit(m, "T += [1]", "B = 14")
    assert (m.B, m.T) == (14, [0])
