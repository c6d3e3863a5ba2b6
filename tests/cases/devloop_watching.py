"""Which saves are seen, and which of them go in together."""

import contextlib
import os
import py_compile
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from project import until
from watched import Watched, ticker

# Gives one process the error that the kernel gives at its limit, and leaves the machine's own limit alone.
NO_WATCHES = """
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
__attribute__((constructor)) static void start(void) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_inotify_add_watch, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSPC),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, steps});
}
"""


def names(outcome):
    return sorted(Path(file).name for file in outcome["files"])


def of_descriptors(live, folder, read):
    """What `read` gives for each of the program's descriptors. A scan has some open for a moment."""
    for entry in Path(f"/proc/{live.process.pid}/{folder}").iterdir():
        with contextlib.suppress(FileNotFoundError):
            yield read(entry)


def case_rename_across_files_is_one_reload(p):
    live = ticker(p)
    text = (
        Path("app.py").read_text().replace("import words", "from words import term").replace("words.word()", "term()")
    )
    # Git's lock holds the saves together however slow this process is.
    Path(".git").mkdir()
    (lock := Path(".git/index.lock")).touch()
    live.edit("words.py", "def word", "def term", "v0", "v1")
    Path("app.py").write_text(text)
    lock.unlink()
    assert names(live.outcome()) == ["app.py", "words.py"]


def case_branch_switch_is_one_reload(p):
    def git(*arguments):
        subprocess.run(["git", "-c", "user.name=t", "-c", "user.email=t@localhost", *arguments], check=True)

    modules = [f"m{n}" for n in range(30)]
    total = "+".join(f"{module}.N" for module in modules)
    p.write("app", f"import time, {', '.join(modules)}\nwhile True:\n print({total}, 'all')\n time.sleep(0.02)")
    git("init", "-qb", "trunk")
    for value, branch in [(1, "one"), (2, "two")]:
        git("checkout", "-qb", branch)
        for module in modules:
            p.write(module, f"N = {value}\n")
        git("add", ".")
        git("commit", "-qm", branch)
    live = Watched(p, "app.py")
    live.prints("60 all")
    git("checkout", "-q", "one")
    assert len(live.applied()["files"]) == 30
    live.prints("30 all")


def case_half_written_file_is_held_back(p):
    live = ticker(p)
    with open("words.py", "w") as file:
        file.write('def word(): return "half"')
        file.flush()
        live.reports("still open for writing")
        file.write(' + " and whole"\n')
    live.applied()
    live.prints("half and whole")
    assert "half\n" not in Path("stdout.log").read_text()


def case_failed_reload_goes_in_with_the_next_save(p):
    p.write("more", "")
    live = ticker(p)
    live.refuses("words.py", "def", "from more import WORD\ndef", '"v0"', "WORD")
    p.write("more", "WORD = 'v1'\n")
    live.applied()
    live.prints("v1")


def case_missing_package_is_awaited(p):
    live = ticker(p)
    live.refuses("words.py", "def", "from fresh.deep import WORD\ndef", '"v0"', "WORD")
    p.write("fresh.deep", "WORD = 'v1'\n")
    live.prints("v1")


def case_broken_file_does_not_hold_back_an_unrelated_save(p):
    live = ticker(p)
    live.refuses("app.py", "import time", "import time\nprint('added'")
    assert names(live.apply("words.py", "v0", "v1")) == ["words.py"]
    live.prints("v1")
    live.reports("the save of app.py is still not applied")
    assert names(live.apply("app.py", "'added'", "'added')")) == ["app.py"]
    live.prints("added")


def case_two_broken_files_are_mended_one_by_one(p):
    live = ticker(p)
    live.refuses("app.py", "import time", "import (time")
    assert "oops" in live.refuses("words.py", "def", "oops\ndef", "v0", "v1")["message"]
    assert names(live.apply("words.py", "oops", "")) == ["words.py"]
    live.prints("v1")


def case_half_of_a_rename_waits_for_the_broken_half(p):
    live = ticker(p)
    live.refuses("app.py", "words.word()", "words.term(")
    live.refuses("words.py", "def word", "def term", "v0", "v1")
    live.reports("words.py waits for app.py, since both edits are about `term`")
    live.edit("app.py", "term(", "term()")
    assert names(live.outcome()) == ["app.py", "words.py"]
    live.prints("v1")


def case_undoing_a_broken_save_lets_in_what_waited_for_it(p):
    live = ticker(p)
    live.refuses("app.py", "words.word()", "words.word(")
    live.refuses("words.py", "v0", "v1")
    assert names(live.apply("app.py", "word(", "word()")) == ["words.py"]
    live.prints("v1")


def case_failed_reload_is_tried_again_after_an_unrelated_save(p):
    live = ticker(p)
    live.refuses("app.py", "import time", "import time\nprint(open('later.txt').read())")
    Path("later.txt").write_text("found")
    live.apply("words.py", "v0", "v1")
    assert names(live.applied()) == ["app.py"]
    live.prints("found")


def case_poll(p):
    live = ticker(p, "--poll")
    for n in range(3):
        live.apply("words.py", f"v{n}", f"v{n + 1}")
    live.prints("v3")
    assert not any("inotify" in it for it in of_descriptors(live, "fd", os.readlink))


def case_polls_when_the_system_gives_no_watches(p):
    Path("none.c").write_text(NO_WATCHES)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "none.so", "none.c"], check=True)
    os.environ["LD_PRELOAD"] = str(Path("none.so").resolve())
    live = ticker(p)
    live.reports("max_user_watches")
    live.apply("words.py", "v0", "v1")
    live.prints("v1")


def case_ignore(p):
    live = ticker(p, "--ignore", "word*.py")
    live.edit("words.py", "v0", "v1")
    assert names(live.apply("app.py", "import time", "import time\nprint('added')")) == ["app.py"]
    assert "v1" not in Path("stdout.log").read_text()


def case_watch_reaches_installed_packages_and_other_files(p):
    p.write("site-packages.seen.__init__", "N = 1\n")
    p.write("site-packages.unseen", "N = 1\n")
    p.write("app", "import seen, unseen, time\nwhile True:\n print('n', seen.N, unseen.N)\n time.sleep(0.02)")
    Path("rules.toml").write_text("a = 1")
    os.environ["PYTHONPATH"] = "site-packages"
    live = Watched(p, "--watch", "site-packages/seen", "--watch", "rules.toml", "app.py")
    live.prints("n 1 1")
    live.edit("site-packages/unseen.py", "1", "2")
    live.apply("site-packages/seen/__init__.py", "1", "2")
    live.prints("n 2 1")
    live.edit("rules.toml", "1", "2")
    live.reports("rules.toml has changed")


def case_saves_through_a_link_and_after_the_folder_is_replaced(p):
    p.write("real.text", 'def word(): return "v0"\n')
    p.write("pkg.other", "N = 0\n")
    Path("words.py").symlink_to("real/text.py")
    p.write("app", "import words, pkg.other, time\nwhile True:\n print(words.word(), pkg.other.N)\n time.sleep(0.02)")
    live = Watched(p, "app.py")
    live.prints("v0 0")
    live.apply("real/text.py", "v0", "v1")
    shutil.rmtree("pkg")
    p.write("pkg.other", "N = 1\n")
    live.prints("v1 1")
    live.edit("pkg/other.py", "1", "2")
    live.prints("v1 2")


def case_deleted_file_is_survived(p):
    live = ticker(p)
    Path("words.py").unlink()
    live.reports("words.py is gone")
    p.write("words", 'def word(): return "v1"\n')
    live.prints("v1")


def case_only_the_folders_of_loaded_modules_are_watched(p):
    for n in range(50):
        p.write(f"unused{n}.module", "")
    live = ticker(p)
    live.apply("words.py", "v0", "v1")
    assert sum(it.count("inotify wd:") for it in of_descriptors(live, "fdinfo", Path.read_text)) == 1


def case_watcher_is_invisible(p):
    p.write(
        "app",
        """
        import os, sys, threading, warnings
        warnings.simplefilter("error")
        if os.fork() == 0:
            os._exit(0)
        os.wait()
        print(threading.active_count(), len(sys._current_frames()), sys.meta_path, sys.gettrace(), sys.argv, sys.path)
    """,
    )
    run, plain = (subprocess.run([sys.executable, *it, "app.py"], capture_output=True) for it in (["run"], []))
    assert (run.stdout, run.stderr, run.returncode) == (plain.stdout, b"", 0), run


def case_no_frame_update(p):
    live = ticker(p, "--no-frame-update")
    assert live.warns("app.py", "print(words.word())", "print('moved')")
    live.apply("words.py", "v0", "v1")
    until(lambda: Path("stdout.log").read_text().count("v1") > 2, 50)
    assert "moved" not in Path("stdout.log").read_text()


def case_file_that_was_only_run_needs_a_restart(p):
    p.write("conf", "N = 1\n")
    p.write("app", "import runpy, time\nprint(runpy.run_path('conf.py')['N'], 'read')\ntime.sleep(600)")
    live = Watched(p, "app.py")
    live.prints("1 read")
    live.edit("conf.py", "1", "2")
    live.reports("conf.py was run once")


def case_bytecode_of_a_save_in_the_same_second_is_not_trusted(p):
    p.write("later", "N = 1\n")
    compiled, saved = Path(py_compile.compile("later.py")), os.stat("later.py")
    live = ticker(p)
    live.edit("later.py", "1", "2")
    os.utime("later.py", ns=(saved.st_atime_ns, saved.st_mtime_ns))
    until(lambda: not compiled.exists(), 50)
    live.apply("words.py", "def", "import later\ndef", '"v0"', 'f"n{later.N}"')
    live.prints("n2")


def case_save_goes_in_once_it_no_longer_shares_a_name_with_a_broken_file(p):
    p.write("a", "def f():\n    result = 1\n")
    p.write("b", "def g():\n    result = 1\ndef h(): return 1\n")
    p.write("app", "import a, b, time\nwhile True:\n    print('h', b.h())\n    time.sleep(0.02)\n")
    live = Watched(p, "app.py")
    live.prints("h 1")
    live.refuses("a.py", "= 1", "= (1")
    live.refuses("b.py", "= 1", "= 2")
    live.apply("b.py", "= 2", "= 1", "return 1", "return 2")
    live.prints("h 2")


def case_statement_that_never_ends_is_named_and_given_up(p):
    live = ticker(p)
    live.edit("words.py", "def", "import time\ndef main():\n    while True: time.sleep(0.01)\nmain()\ndef", "v0", "v1")
    live.reports("words.py:4 is still running")
    assert "later save" in live.refuses("words.py", "\nmain()", "")["message"]
    live.applied()
    live.prints("v1")
    live.booted_once()


def case_statement_that_cannot_be_interrupted_is_named(p):
    live = ticker(p)
    os.mkfifo("pipe")
    live.edit("words.py", "def", "open('pipe').close()\ndef")
    live.reports("words.py:1 is still running")
    live.edit("words.py", "open('pipe').close()\n", "", "v0", "v1")
    live.reports("cannot be interrupted")
    Path("pipe").write_bytes(b"")
    live.prints("v1")


def case_new_statement_adds_an_asyncio_signal_handler(p):
    p.write(
        "app",
        "import asyncio, signal\nloop = asyncio.new_event_loop()\nloop.call_soon(print, 'up')\nloop.run_forever()\n",
    )
    live = Watched(p, "app.py")
    live.prints("up")
    live.apply("app.py", "loop.call_soon", "loop.add_signal_handler(signal.SIGUSR1, print, 'got')\nloop.call_soon")
    live.process.send_signal(signal.SIGUSR1)
    live.prints("got")
