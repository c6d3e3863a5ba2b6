"""Changes that cross from one module to another, by every form of import."""

import importlib.util
import runpy
import sys
import types

import hot


def case_constant_passes_through_a_package(p):
    p.write("pkg.config", "LIMIT = 1\n")
    p.write("pkg.__init__", "from .config import LIMIT\n")
    user = p.load(
        "user",
        "import pkg\nfrom pkg import LIMIT as L\nA = L + 1\nB = pkg.config.LIMIT + 2\ndef f(n=pkg.LIMIT): return n\n",
    )
    p.edit(sys.modules["pkg.config"], "1", "10")
    assert (user.L, user.A, user.B, user.f()) == (10, 11, 12, 10)


def case_star_import(p):
    m = p.load("m", "A = 1\nB = 1\nC = 1\n_hidden = 1\n")
    user = p.load("user", "from m import *\nB = 'mine'\nTWICE = A * 2\ndef get(): return NEW\n")
    p.edit(m, "A = 1\nB = 1\nC = 1\n_hidden = 1", "A = 2\nB = 2\nNEW = 3\n_hidden = 2")
    assert (user.A, user.B, user.TWICE, user.get()) == (2, "mine", 4, 3)
    assert not hasattr(user, "C") and not hasattr(user, "_hidden")


def case_star_import_follows_all(p):
    m = p.load("m", "__all__ = ['a']\na = b = 1\n")
    user = p.load("user", "from m import *\n")
    p.edit(m, "['a']", "['b']")
    assert user.b == 1 and not hasattr(user, "a")


def case_settings_built_on_a_star_import(p):
    base = p.load("base", "APPS = ('a',)\n")
    local = p.load("local", "from base import *\nAPPS = APPS + ('x',)\n")
    p.edit(base, "'a'", "'b'")
    assert local.APPS == ("b", "x")
    p.edit(local, "'x'", "'y'")
    assert local.APPS == ("b", "y")


def case_star_import_removed(p):
    p.load("m", "A = 1\n")
    user = p.load("user", "from m import *\nB = 1\n")
    p.edit(user, "from m import *\n", "")
    assert not hasattr(user, "A")


def case_importer_keeps_what_it_assigned(p):
    m = p.load("m", "A = 1\nB = 1\n")
    user = p.load("user", "from m import A\n")
    user.A = "mine"
    p.edit(user, "import A", "import A, B")
    p.edit(m, "B = 1", "B = 2")
    assert (user.A, user.B) == ("mine", 2)


def case_equal_value_elsewhere_is_left_alone(p):
    m = p.load("m", "N = 5\n")
    user = p.load("user", "import m\nN = 5\nM = N + 1\n")
    p.edit(m, "5", "6")
    assert (user.N, user.M) == (5, 6)


def case_importer_of_a_removed_name_keeps_it(p):
    m = p.load("m", "def f(): return 1\n")
    user = p.load("user", "from m import f\n")
    report = p.edit(m, "def f", "def g")
    assert user.f() == 1 and any("user.py:1" in warning for warning in report.warnings)


def case_function_moved_to_a_new_module(p):
    m = p.load("m", "def f(): return 1\n")
    user = p.load("user", "from m import f\n")
    p.path("fresh").write_text("def f(): return 2\n")
    p.edit(m, "def f(): return 1", "from fresh import f")
    assert user.f() == m.f() == 2
    p.edit(sys.modules["fresh"], "2", "3")
    assert user.f() == 3


def case_new_import_of_a_module_loaded_later(p):
    first = p.load("first", "X = 1\n")
    second = p.load("second", "Y = 1\n")
    p.change(first, "X = 1", "from second import Z\nX = Z")
    p.change(second, "Y = 1", "Z = 7")
    p.reload()
    assert first.X == 7


def case_modules_that_import_each_other(p):
    p.write("b", "import a\nDOUBLE = a.N * 2\n")
    a = p.load("a", "N = 1\nimport b\nTOTAL = b.DOUBLE + N\n")
    p.edit(a, "N = 1", "N = 2")
    assert (a.b.DOUBLE, a.TOTAL) == (4, 6)


def case_submodule_stays_when_its_import_goes(p):
    p.write("pkg.part", "")
    p.write("pkg.__init__", "from . import part\nimport os\n")
    import pkg

    p.edit(pkg, "from . import part\nimport os\n", "")
    assert pkg.part is sys.modules["pkg.part"] and not hasattr(pkg, "os")


def case_module_getattr_and_dotted_import(p):
    m = p.load(
        "m", "import os.path\ndef __getattr__(name):\n    if name == 'lazy': return 1\n    raise AttributeError(name)\n"
    )
    p.edit(m, "os.path", "os.path, json.tool as tool", "return 1", "return 2")
    assert m.lazy == 2 and m.tool.__name__ == "json.tool" and m.os.path


def case_default_and_class_attribute_in_an_importer(p):
    m = p.load("m", "N = 1\n")
    user = p.load(
        "user", "from m import N\nclass C:\n    limit = N\n    twice = limit * 2\n    def f(self, n=N): return n\n"
    )
    c = user.C()
    p.edit(m, "1", "4")
    assert (c.limit, c.twice, c.f()) == (4, 8, 4)


def case_module_that_is_not_in_sys_modules(p):
    p.write("plugin", "state = []\ndef f(): return 1\n")
    spec = importlib.util.spec_from_file_location("plugin", p.path("plugin"))
    plugin = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(plugin)
    state = plugin.state
    p.write("plugin", "state = []\ndef f(): return 2\n")
    hot.reload(plugin)
    assert plugin.f() == 2 and plugin.state is state


def case_loader_that_transforms_source(p):
    class Loader(importlib.machinery.SourceFileLoader):
        def source_to_code(self, data, path):
            return super().source_to_code(data.replace(b"MAGIC", b"42   "), path)

    p.write("m", "def f(): return MAGIC\n")
    spec = importlib.util.spec_from_file_location("m", p.path("m"), loader=Loader("m", str(p.path("m"))))
    sys.modules["m"] = m = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(m)
    p.edit(m, "return MAGIC", "return MAGIC + 1\nX = MAGIC")
    assert (m.f(), m.X) == (43, 42)


def case_after_importlib_reload(p):
    m = p.load("m", "state = []\ndef f(): return 1\n")
    p.change(m, "1", "2")
    importlib.reload(m)
    state = m.state
    p.edit(m, "2", "3")
    assert m.f() == 3 and m.state is state


def case_file_changed_between_import_and_first_reload(p):
    m = p.load("m", "X = 1\nY = 1\n")
    p.change(m, "X = 1", "X = 2")
    p.edit(m, "Y = 1", "Y = 2")
    assert (m.X, m.Y) == (2, 2)


def case_installed_module(p):
    p.write("site-packages.lib", "state = []\nN = 1\nclass C:\n    def f(self): return 1\n")
    sys.path.insert(0, str(p.path("site-packages.lib").parent))
    import lib

    state, c = lib.state, lib.C()
    p.write("site-packages.lib", "state = []\nN = 2\nclass C:\n    def f(self): return 2\n")
    report = hot.reload(lib)
    assert (lib.N, c.f()) == (2, 2) and lib.state is state and "unknown" in report.warnings[0]
    p.write("site-packages.lib", "state = []\nN = 2\nclass C:\n    def f(self): return 3\n")
    assert not hot.reload(lib).warnings and c.f() == 3


def case_untouched_standard_module(p):
    import json

    encoder = json._default_encoder
    assert not hot.reload(json).warnings and json._default_encoder is encoder and json.loads("[1]") == [1]


def case_modules_with_no_source_are_refused(p):
    p.write("gone", "X = 1\n")
    runpy.run_path(str(p.path("gone")))
    import gone

    p.path("gone").unlink()
    for module, word in [
        (sys, "no Python source"),
        (types.ModuleType("made"), "no Python source"),
        (gone, "cannot read"),
    ]:
        try:
            hot.reload(module)
        except hot.ReloadError as error:
            assert word in str(error) and "hint:" in str(error)
        else:
            raise AssertionError(module)
    assert gone.X == 1 and hot.reload().modules == []


def case_importer_follows_swapped_assignments(p):
    m = p.load("m", "A = 4\nA = A + 4\nA = 2 + 2\n")
    user = p.load("user", "from m import A\n")
    p.edit(m, "A = A + 4\nA = 2 + 2", "A = 2 + 2\nA = A + 4")
    assert user.A == m.A == 8


def case_star_name_removed_uncovers_earlier_star(p):
    p.write("m", "from u import *\nfrom v import *\ndef g(): return 'mine'\n")
    p.write("u", "def f(): return 'u'\ndef g(): return 'u'\n")
    p.write("v", "def f(): return 'v'\n")
    import m
    import u
    import v

    assert m.f() == "v"
    p.change(u, "def g(): return 'u'\n", "")
    p.change(v, "def f(): return 'v'", "")
    p.reload()
    assert m.f() == "u"


def case_star_name_removed_uncovers_default(p):
    p.write("m", "X=1\nfrom u import *\nY=X\n")
    p.write("u", "X=2\n")
    import m
    import u

    assert m.X == 2
    assert m.Y == 2
    p.edit(u, "X=2", "")
    assert m.X == 1
    assert m.Y == 1


def case_class_moved_to_another_module(p):
    p.write("m", "class C:\n    def f(s): return 1\n")
    p.write(
        "u",
        "",
    )
    p.write("v", "from m import C\nclass D(C): pass\n")
    import m
    import u
    import v

    c = m.C()
    d = v.D()
    assert c.f() == 1
    p.change(m, "class C:\n    def f(s): return 1", "from u import C")
    p.change(u, "", "class C:\n    def f(s): return 2\n")
    p.reload()
    assert c.f() == 2
    assert isinstance(c, m.C) and isinstance(d, m.C)


def case_optional_import_loses_its_name(p):
    p.write("m", "try:\n    from u import K\nexcept ImportError:\n    K=0\n")
    p.write("u", "K=5\n")
    import u

    report = p.edit(u, "K=5", "")
    assert not report.warnings, report.warnings


def case_signature_edit_keeps_a_monkeypatch(p):
    p.write("m", "def f(): return 1\n")
    p.write("u", "import m\norig=m.f\ndef w(): return ('w',orig())\nm.f=w\n")
    import m

    __import__("u")
    assert m.f() == ("w", 1)
    p.edit(m, "def f(): return 1", "def f(x=0): return 2")
    assert m.f() == ("w", 2)


def case_removed_override_uncovers_the_star_import(p):
    p.write("base", "DEBUG = False\n")
    m = p.load("m", "from base import *\nDEBUG = True\n")
    p.edit(m, "DEBUG = True\n", "")
    assert m.DEBUG is False
