"""Definitions that move to another module, or are removed and put back."""

import sys


def case_moved_registered_function_is_listed_once(p):
    reg = p.load("reg", "R = []\ndef on(f):\n    R.append(f)\n    return f\n")
    util = p.load("util", "from reg import on\n")
    m = p.load("m", "from reg import on\n@on\ndef h(): return 1\n")
    p.change(util, "on\n", "on\n@on\ndef h(): return 1\n")
    p.edit(m, "@on\ndef h(): return 1", "from util import h")
    assert reg.R == [m.h], reg.R


def case_moved_class_keeps_its_attributes(p):
    text = "class P:\n    all = []\n    def __init__(self): P.all.append(self)\n"
    util, m = p.load("util", "# here\n"), p.load("m", text)
    m.P()
    p.change(util, "# here\n", text)
    report = p.edit(m, text, "from util import P\n")
    assert len(m.P.all) == 1 and not report.warnings


def case_moved_enum_does_not_reset_state(p):
    text = "import enum\nclass K(enum.Enum):\n    A = 1\n    B = 2\n"
    util, m = p.load("util", "# here\n"), p.load("m", text + "state = K.A\ncounts = {K.A: 0}\n")
    m.state, m.counts[m.K.A] = m.K.B, 4
    p.change(util, "# here\n", text)
    p.edit(m, text, "from util import K\n")
    assert (m.state, m.counts) == (m.K.B, {m.K.A: 4}), (m.state, m.counts)


def case_class_moved_between_two_libraries(p):
    text = "class P:\n    pass\n"
    a, b = p.load("a", text), p.load("b", "# here\n")
    m = p.load("m", "from a import P\n")
    old = m.P()
    p.change(a, text, "")
    p.change(b, "# here\n", text)
    report = p.edit(m, "from a", "from b")
    assert isinstance(old, m.P) and not report.warnings


def case_class_cut_and_pasted_back_keeps_its_attributes(p):
    text = "class P:\n    made = 0\n    def __init__(self): P.made += 1\n"
    m = p.load("m", "# here\n" + text)
    old = m.P()
    p.edit(m, text, "")
    report = p.edit(m, "# here\n", text)
    assert type(old) is m.P and (m.P.made == 1 and not report.warnings), m.P.made


def case_class_put_back_fills_in_new_attributes(p):
    text = "class P:\n    def __init__(self):\n        self.a = 1\n"
    m = p.load("m", "# here\n" + text)
    old = m.P()
    p.edit(m, text, "")
    report = p.edit(m, "# here\n", text + "        self.b = []\n")
    assert hasattr(old, "b") and not report.warnings


def case_function_moves_behind_a_star_import(p):
    util = p.load("util", "X = 1\n")
    m = p.load("m", "from util import *\ndef f(): return 1\ndef g(): return f()\n")
    p.change(util, "X = 1", "X = 1\ndef f(): return 2")
    p.edit(m, "def f(): return 1\n", "")
    assert m.g() == 2


def case_move_to_a_new_file_after_a_failed_reload(p):
    m = p.load("m", "class K:\n    v = 1\n")
    it = m.K()
    p.write("n", "class K:\n    v = 2\n")
    p.change(m, "class K:\n    v = 1\n", "from n import K\nX = TYPO\n")
    p.refused()
    report = p.edit(m, "TYPO", "1")
    assert (m.K.v, it.v, sys.modules["n"].K.v) == (2, 2, 2), (m.K.v, sys.modules["n"].K.__module__, report.warnings)


def case_moved_class_replaces_its_other_members(p):
    source = (
        "import functools\nclass K:\n    class Inner: pass\n    @classmethod\n    def make(cls): return 1\n"
        "    @functools.cached_property\n    def total(self): return 1\n"
    )
    m = p.load("m", source)
    it, inner, make = m.K(), m.K.Inner(), m.K.make
    assert it.total
    p.write("n", source.replace("return 1", "return 2"))
    p.edit(m, source, "from n import K\n")
    assert (isinstance(inner, m.K.Inner), make(), it.total) == (True, 2, 2)


def case_moved_class_keeps_callable_state(p):
    m = p.load("m", "class K:\n    handler = None\n")
    m.K.handler = print
    p.write("n", "class K:\n    handler = None\n")
    p.edit(m, "class K:\n    handler = None\n", "from n import K\n")
    assert m.K.handler is print


def case_restored_class_takes_its_edited_attribute(p):
    m = p.load("m", "X = 1\nclass A:\n    table = {'a': 1}\n")
    it = m.A()
    m.A.table["z"] = 0
    p.edit(m, "class A:\n    table = {'a': 1}\n", "")
    p.edit(m, "X = 1\n", "X = 1\nclass A:\n    table = {'a': 2}\n")
    assert it.table["a"] == 2


def case_function_gives_way_to_a_new_star_import(p):
    m = p.load("m", "def f(): return 1\ndef g(): return f()\n")
    p.write("util", "def f(): return 2\n")
    p.edit(m, "def f(): return 1", "from util import *")
    assert m.g() == 2
