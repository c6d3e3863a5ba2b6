"""The program as a complete Python."""

import contextlib
import ctypes
import gc
import os
import pty
import shlex
import shutil
import signal
import socket
import sqlite3
import ssl
import subprocess
import sys
import sysconfig
import threading
import zipfile
import zlib
from pathlib import Path

PROGRAM = sys._base_executable


def python(*arguments, program=PROGRAM, status=0, env=None, **options):
    """Return what the program printed. A variable set to None is removed."""
    env = {name: value for name, value in (os.environ | (env or {})).items() if value is not None}
    done = subprocess.run([program, *arguments], env=env, capture_output=True, text=True, **options)
    assert done.returncode == status, (done.returncode, done.stdout, done.stderr)
    return (done.stdout + done.stderr).strip()


def new_user(home):
    unset = dict.fromkeys(["DAPPER_PYTHON_HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME"])
    return unset | {"HOME": os.path.abspath(home), "TMPDIR": os.getcwd()}


def make_wheel():
    with zipfile.ZipFile("greet-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("greet.py", "import gc\ndef main(): print('hello', gc.remap.__name__)\n")
        wheel.writestr("greet-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: greet\nVersion: 1\n")
        wheel.writestr("greet-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr("greet-1.dist-info/entry_points.txt", "[console_scripts]\ngreet = greet:main\n")
        wheel.writestr("greet-1.dist-info/RECORD", "")
    return wheel.filename


# The command line


def case_options_arguments_and_exit_status(p):
    assert python("--version") == "Python 3.13.5"
    assert "Unknown option: -Z" in python("-Z", status=2)
    assert "can't open file" in python("absent.py", status=2)
    assert python("-c", "import sys; print(sys.argv); sys.exit(7)", "run", "-x", status=7) == "['-c', 'run', '-x']"
    assert python("-OO", "-c", "import sys; print(sys.flags.optimize)") == "2"
    assert python("-", "é", input="import sys; print(sys.argv)") == "['-', 'é']"
    assert python("-c", "import os, sys; print(os.fsencode(sys.argv[1]))", b"\xff") == r"b'\xff'"
    assert python("-m", "json.tool", "--compact", input='{"a": 1}') == '{"a":1}'
    assert python("-ISc", "import gc, hot; print(gc.remap({}), hot.__name__)") == "None hot"


def case_signals_and_closed_streams_are_as_in_python(p):
    python("-c", "import signal; signal.raise_signal(signal.SIGINT)", status=-signal.SIGINT)
    assert python("-c", "import signal; print(signal.getsignal(signal.SIGSEGV).name)") == "SIG_DFL"
    assert python("-c", "import sys; print(sys.stdin)", preexec_fn=lambda: os.close(0)) == "None"


def case_executable_is_this_program_however_it_is_found(p):
    os.mkdir("bin")
    os.symlink(PROGRAM, "bin/linked")
    code = "import sys, json; print(sys.executable, sys._base_executable, sys.prefix)"
    found = python("-c", code, program="linked", env={"PATH": os.path.abspath("bin"), "PYTHONHOME": "/another/python"})
    assert found.split() == [os.path.abspath("bin/linked"), PROGRAM, sys.base_prefix]


def case_repl(p):
    controller, terminal = pty.openpty()
    env = os.environ | {"TERM": "xterm", "PYTHON_HISTORY": os.path.abspath("history")}
    repl = subprocess.Popen([PROGRAM], stdin=terminal, stdout=terminal, stderr=terminal, env=env)
    os.close(terminal)
    screen = b""
    for prompt, typed in [(b">>> ", b"import gc; print(gc.remap.__name__ * 2)\n"), (b"remapremap", b"exit(3)\n")]:
        while prompt not in screen:
            screen += os.read(controller, 4096)
        os.write(controller, typed)
    with contextlib.suppress(OSError):
        while os.read(controller, 4096):
            pass
    assert repl.wait() == 3


# Modules written in C


def case_ssl(p):
    certificates = Path(os.environ["DAPPER_CPYTHON_TESTS"], "test/certdata")
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(certificates / "keycert3.pem")
    client = ssl.create_default_context(cafile=certificates / "pycacert.pem")
    near, far = socket.socketpair()
    threading.Thread(target=lambda: server.wrap_socket(far, server_side=True).sendall(b"secret")).start()
    assert client.wrap_socket(near, server_hostname="localhost").recv(6) == b"secret"


def case_sqlite_and_zlib(p):
    with contextlib.closing(sqlite3.connect("data.db")) as database:
        database.create_function("inflate", 1, zlib.decompress)
        assert database.execute("select inflate(?)", [zlib.compress(b"text")]).fetchall() == [(b"text",)]


def case_ctypes_calls_back_and_sees_the_c_api(p):
    numbers, pointer = (ctypes.c_int * 3)(3, 1, 2), ctypes.POINTER(ctypes.c_int)
    compare = ctypes.CFUNCTYPE(ctypes.c_int, pointer, pointer)(lambda a, b: a[0] - b[0])
    ctypes.CDLL(None).qsort(numbers, 3, ctypes.sizeof(ctypes.c_int), compare)
    assert list(numbers) == [1, 2, 3]
    assert ctypes.c_ulong.in_dll(ctypes.pythonapi, "Py_Version").value == sys.hexversion
    assert not hasattr(ctypes.pythonapi, "ZSTD_decompressStream") and not hasattr(ctypes.pythonapi, "dp_host")


def case_multiprocessing(p):
    source = """
        import gc, multiprocessing
        def work(n):
            old, new = [n], [-n]
            gc.remap([(old, new)])
            return old[0]
        if __name__ == "__main__":
            for method in ["fork", "spawn", "forkserver"]:
                with multiprocessing.get_context(method).Pool(2) as pool:
                    assert pool.map(work, [1, 2]) == [-1, -2]
                print(method)
    """
    p.write("main", source)
    assert python("main.py").split() == ["fork", "spawn", "forkserver"]


def case_subinterpreters_run_and_refuse_to_remap(p):
    import _interpreters

    interpreter = _interpreters.create()
    failure = _interpreters.exec(interpreter, "import functools, gc; functools.cache(len)('a'); gc.remap({})")
    assert "only in the main interpreter" in failure.msg
    _interpreters.destroy(interpreter)


def case_remap_is_audited(p):
    events = []
    sys.addaudithook(lambda name, arguments: name == "gc.remap" and events.append(arguments))
    gc.remap([], ignore=())
    assert events == [([], ())]


EXTENSION = """
#include <Python.h>
#include <stddef.h>
typedef struct { PyObject_HEAD PyObject *item; } Holder;
static int traverse(Holder *self, visitproc visit, void *arg) {
    Py_VISIT(Py_TYPE(self));
    VISIT(self->item);
    return 0;
}
static PyMemberDef members[] = {{"item", Py_T_OBJECT_EX, offsetof(Holder, item)}, {NULL}};
static PyType_Slot slots[] = {{Py_tp_traverse, traverse}, {Py_tp_members, members}, {0}};
static PyType_Spec spec = {"ext.Holder", sizeof(Holder), 0, Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_BASETYPE, slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "ext"};
PyMODINIT_FUNC INIT(void) {
    PyObject *module = PyModule_Create(&definition);
    return PyModule_Add(module, "Holder", PyType_FromSpec(&spec)) < 0 ? NULL : module;
}
"""


def case_extensions_compile_and_may_opt_in_to_remap(p):
    Path("ext.c").write_text(EXTENSION)
    compiler = shlex.split(" ".join(sysconfig.get_config_vars("LDSHARED", "CCSHARED", "CFLAGS")))
    compiler += ["-Werror", "-I", sysconfig.get_path("include"), "ext.c"]
    holders = []
    for name, macro in [("stock", "Py_VISIT"), ("opted_in", "Py_VISIT_SLOT")]:
        output = name + sysconfig.get_config_var("EXT_SUFFIX")
        subprocess.run([*compiler, f"-DVISIT={macro}", f"-DINIT=PyInit_{name}", "-o", output], check=True)
    for name in ["stock", "opted_in"]:
        holders.append(type("Subclass", (__import__(name).Holder,), {})())
    old = Path("old")
    for holder in holders:
        holder.item = holder.attribute = old
    gc.remap([(old, Path("new"))])
    assert [holder.attribute.name for holder in holders] == ["new", "new"]
    assert [holder.item.name for holder in holders] == ["old", "new"]


def case_sysconfig_names_real_folders(p):
    assert not [name for name, value in sysconfig.get_config_vars().items() if "dapper-python-prefix" in str(value)]
    assert all(os.path.isdir(sysconfig.get_path(name)) for name in ["stdlib", "purelib", "include", "scripts"])
    assert os.path.isfile(os.path.join(sysconfig.get_config_var("INCLUDEPY"), "pyconfig.h"))
    assert os.path.isfile(sysconfig.get_makefile_filename())


# Environments


def case_venv_with_pip_and_console_scripts(p):
    python("-m", "venv", "my env")
    inside = os.path.abspath("my env/bin/python")
    python("-m", "pip", "install", "--no-index", make_wheel(), program=inside)
    assert python(program="my env/bin/greet") == "hello remap"
    assert "No module named 'greet'" in python("-Ic", "import greet", status=1)
    paths = python("-c", "import sys; print(sys.executable, sys.prefix, sys.base_prefix, sep='\\n')", program=inside)
    assert paths.splitlines() == [inside, os.path.abspath("my env"), sys.base_prefix]


def case_venv_by_copy_and_from_another_venv(p):
    python("-m", "venv", "--without-pip", "--copies", "first")
    python("-m", "venv", "--without-pip", "--system-site-packages", "second", program="first/bin/python")
    assert "No module named 'pip'" in python("-c", "import pip", program="first/bin/python", status=1)
    shutil.rmtree("first")
    found = python("-c", "import hot, pip, sys; print(sys.prefix)", program="second/bin/python3")
    assert found == os.path.abspath("second")


# The unpacked standard library


def case_installed_packages_outlive_the_cache(p):
    user = new_user('it\'s my "hôme"')
    python("-m", "pip", "install", "--no-index", make_wheel(), env=user)
    shutil.rmtree(Path(user["HOME"], ".cache/dapper-python"))
    assert python(program=Path(user["HOME"], ".local/share/dapper-python/3.13/bin/greet"), env=user) == "hello remap"
    include = python("-c", "import sysconfig; print(sysconfig.get_config_var('INCLUDEPY'))", env=user)
    assert include.startswith(user["HOME"]) and os.path.isdir(include)
    shutil.rmtree(Path(user["HOME"], ".local"))
    assert python("-m", "pip", "--version", env=user).startswith("pip ")


def case_first_starts_at_once(p):
    env = os.environ | {"DAPPER_PYTHON_HOME": os.path.abspath("home")}
    Path("home/cache/unpacking-killed/content").mkdir(parents=True)
    starts = [subprocess.Popen([PROGRAM, "-c", "import ssl, pip, zoneinfo"], env=env) for _ in range(6)]
    assert [start.wait() for start in starts] == [0] * 6
    assert len([entry for entry in Path("home/cache").iterdir() if entry.is_dir()]) == 1


def case_a_later_start_writes_nothing(p):
    def listing():
        return {path: path.lstat().st_mtime_ns for path in Path("home").rglob("*")}

    env = {"DAPPER_PYTHON_HOME": "home", "PYTHONDONTWRITEBYTECODE": None}
    python("-c", "pass", env=env)
    before = listing()
    python("-c", "import asyncio, dataclasses, json", env=env)
    assert listing() == before


def case_an_unusable_home_falls_back_to_a_private_folder(p):
    Path("file").touch()
    private = Path(f"dapper-python-{os.geteuid()}").absolute()
    assert python("-c", "import sys; print(sys.prefix)", env=new_user("file/home")).startswith(str(private))
    private.chmod(0o777)
    said = python("-c", "pass", env=new_user("file/home"), status=1)
    assert said.startswith("error: cannot unpack") and "hint: set DAPPER_PYTHON_HOME" in said


def case_an_unusable_chosen_home_is_an_error(p):
    Path("file").touch()
    for home, cause in [("file/home", "Not a directory"), ("a:b", "colon")]:
        said = python("-c", "pass", env={"DAPPER_PYTHON_HOME": home}, status=1)
        assert home in said and cause in said and "hint: " in said, said
