"""A loop that waits in the middle of a pass outlives these edits."""


def loop(line, first="0"):
    return f"def run():\n    while True:\n        yield {first}\n        yield {line}\n"


def begun(m):
    passes = m.run()
    next(passes)
    return passes


def case_loop_survives_a_change_of_import_form(p):
    m = p.load("m", "from time import sleep\n" + loop("sleep(0)"))
    passes = begun(m)
    p.edit(m, "from time import sleep", "import time", "yield sleep", "yield time.sleep")
    assert next(passes) is None


def case_loop_survives_a_constant_moving_into_a_class(p):
    m = p.load("m", "SPEED = 1\n" + loop("SPEED"))
    passes = begun(m)
    p.edit(m, "SPEED = 1", "class Config:\n    SPEED = 1", "yield SPEED", "yield Config.SPEED")
    assert next(passes) == 1


def case_loop_survives_a_helper_moving_to_another_module(p):
    a, b = p.load("a", "def f(): return 1\n"), p.load("b", "X = 1\n")
    m = p.load("m", "import a, b\n" + loop("a.f()"))
    passes = begun(m)
    p.change(a, "def f(): return 1", "")
    p.change(b, "X = 1", "X = 1\ndef f(): return 1")
    p.edit(m, "a.f()", "b.f()")
    assert next(passes) == 1


def case_loop_survives_a_method_rename_when_a_dict_has_that_method(p):
    m = p.load("m", "class A:\n    def get(self): return 1\na = A()\n" + loop("a.get()", "{}.get(1)"))
    passes = begun(m)
    p.edit(m, "def get", "def fetch", "a.get()", "a.fetch()")
    assert next(passes) == 1


def case_loop_survives_a_new_parameter_in_a_star_call(p):
    m = p.load("m", "def f(a): return 1\npos = (1,)\n" + loop("f(*pos)"))
    passes = begun(m)
    p.edit(m, "f(a)", "f(a, b)", "f(*pos)", "f(*pos, 2)")
    assert next(passes) == 1


def case_loop_survives_a_new_parameter_of_one_of_two_update_methods(p):
    source = "class A:\n    def update(self): return 1\nobjs = [A(), {}]\n"
    m = p.load("m", source + loop("objs[0].update()", "objs[1].update()"))
    passes = begun(m)
    p.edit(m, "update(self)", "update(self, dt)", "objs[0].update()", "objs[0].update(1)")
    assert next(passes) == 1
