"""Which environment's packages a program gets."""

import os
import subprocess
import sys
from pathlib import Path

from watched import Watched

SHOW = """
    import subprocess, sys, which
    subprocess.run([sys.executable, "-c", "import hot, which; print(which.NAME)"], check=True)
    print(which.NAME)
"""


def environment(name, version="3.13.1", key="version"):
    """Make the files that another Python's `venv` would, with one package that knows the environment's name."""
    packages = Path(name, f"lib/python{version.rpartition('.')[0]}/site-packages")
    packages.mkdir(parents=True)
    Path(name, "pyvenv.cfg").write_text(
        f"home = /opt/other/bin\ninclude-system-site-packages = false\n{key} = {version}\n"
    )
    Path(name, "bin").mkdir()
    Path(name, "bin/python").symlink_to("/bin/false")
    (packages / "which.py").write_text(f"NAME = {name!r}\n")
    return packages


def run(*arguments, **variables):
    return subprocess.run(
        [sys.executable, "run", *arguments], env=os.environ | variables, capture_output=True, text=True
    )


def case_named_then_active_then_dot_venv(p):
    p.write("app", SHOW)
    environment(".venv"), environment("active", key="version_info"), environment("named")
    assert run("app.py").stdout == ".venv\n.venv\n"
    assert run("app.py", VIRTUAL_ENV="active").stdout == "active\nactive\n"
    assert run("--venv", "named", "app.py", VIRTUAL_ENV="active").stdout == "named\nnamed\n"


def case_through_an_environments_own_python(p):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "own"], check=True)
    environment(".venv")
    p.write("app", "import sys; print(sys.prefix, sys.executable)")
    printed = subprocess.check_output(["own/bin/python", "run", "app.py"], text=True)
    assert printed.split() == [os.path.abspath("own"), os.path.abspath("own/bin/python")], printed


def case_console_script_and_python_command(p):
    environment(".venv")
    Path(".venv/bin/serve").write_text("#!/opt/other/bin/python\nimport sys, which\nprint(which.NAME, sys.argv[1:])")
    assert run("serve", "--poll", "-m").stdout == ".venv ['--poll', '-m']\n"
    assert run("python", "-c", "import which; print(which.NAME)").stdout == ".venv\n"
    p.write("tool", "import sys; print(sys.argv[1:])")
    assert run("-m", "tool", "-v", "--", "x").stdout == "['-v', '--', 'x']\n"


def case_another_version_gets_the_commands_that_fix_it(p):
    p.write("app", "print('ran')")
    environment(".venv", "3.11.7")
    done = run("app.py")
    assert (done.returncode, done.stdout) == (2, "") and "Python 3.11" in done.stderr and "-m venv" in done.stderr, done
    assert "is not a virtual environment" in run("--venv", ".", "app.py").stderr


def case_editable_install_is_watched_and_site_packages_is_not(p):
    packages = environment(".venv")
    p.write("elsewhere.lib", "N = 1\n")
    (packages / "lib.pth").write_text(os.path.abspath("elsewhere"))
    p.write("app", "import lib, which, time\nwhile True:\n print(which.NAME, lib.N)\n time.sleep(0.02)")
    live = Watched(p, "app.py")
    live.prints(".venv 1")
    live.edit(packages / "which.py", ".venv", "edited")
    assert live.apply("elsewhere/lib.py", "1", "2")["modules"] == ["lib"]
    live.prints(".venv 2")
