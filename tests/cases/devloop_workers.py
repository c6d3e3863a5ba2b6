"""Child processes take edits too."""

from pathlib import Path

from live import Live
from project import until
from watched import WORDS, ticker

PARENT = """
    import multiprocessing, os, sys, time
    import words
    def mark(): return "m0"
    def work(name):
        while True:
            os.write(1, f"{name} {words.word()} {mark()}\\n".encode())
            time.sleep(0.02)
    if __name__ == "__main__":
        print("BOOT")
        for name in "ab":
            multiprocessing.get_context(sys.argv[1]).Process(target=work, args=[name], daemon=True).start()
        work("parent")
"""


def check(p, method):
    p.write("app", PARENT)
    p.write("words", WORDS)
    live = Live(p, "app.py", method)

    def all_print(text):
        for name in ("a", "b", "parent"):
            live.prints(f"{name} {text}")

    all_print("v0 m0")
    live.edit("words.py", "v0", "v1")
    all_print("v1 m0")
    live.edit("app.py", 'mark(): return "m0"', 'mark(m="m1"): return m')
    all_print("v1 m1")
    live.booted_once()
    assert Path("stderr.log").read_text().count("reloaded words.py") == 1, Path("stderr.log").read_text()


def case_fork(p):
    check(p, "fork")


def case_spawn(p):
    check(p, "spawn")


def case_forkserver(p):
    check(p, "forkserver")


def case_child_catches_up_with_a_save_that_its_parent_had_not_applied(p):
    p.write("words", WORDS)
    p.write(
        "app",
        """
        import os, time, words
        with open("words.py", "w") as file:
            file.write('def word(): return "v1"')
        if os.fork():
            os._exit(0)
        while words.word() == "v0":
            time.sleep(0.01)
        print("caught up")
    """,
    )
    Live(p, "app.py")
    until(lambda: "caught up" in Path("stdout.log").read_text(), 50)


def case_process_that_an_edit_starts_takes_signals(p):
    live = ticker(p)
    child = "import subprocess\nchild = subprocess.Popen(['sleep', '600'])\n"
    child += "child.terminate()\nprint(child.wait(), 'ended')\n"
    live.edit("words.py", "def", child + "def")
    live.prints("-15 ended")


def case_program_may_end_during_a_reload(p):
    p.write("words", "import threading\nstarted = threading.Event()\n")
    p.write("app", "import words\nprint('up')\nwords.started.wait()\nraise SystemExit(5)")
    live = Live(p, "app.py")
    live.prints("up")
    live.edit("words.py", "Event()\n", "Event()\nstarted.set()\nwhile True: threading.Event().wait(0.001)\n")
    assert live.process.wait(50) == 5
