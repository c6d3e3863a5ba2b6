"""What `run` prints, and `--restart`."""

import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

from live import Live
from project import until
from watched import TICKER, WORDS, Watched, ticker

HOLDER = """
    import time
    print("BOOT")
    class Cart(list): pass
    cart = Cart()
    while True:
        print(isinstance(cart, dict))
        time.sleep(0.02)
"""


def shown():
    return re.sub(r"[\d.]+ ms", "N ms", Path("stderr.log").read_text())


def case_one_line_for_a_reload(p):
    live = ticker(p, kind=Live)
    live.edit("words.py", '"v0"', '"v1"\ndef other(): pass')
    live.reports(" ms)\n")
    assert shown() == "reloaded words.py: changed word; added other (N ms)\n", shown()


def case_script_that_is_also_imported_is_named_once(p):
    p.write(
        "app",
        "import time\ndef word(): return 0\nif __name__ == '__main__':\n import app\n print('up')\n time.sleep(600)",
    )
    live = Live(p, "app.py")
    live.prints("up")
    live.edit("app.py", "return 0", "return 1")
    live.reports(" ms)\n")
    assert shown() == "reloaded app.py: changed word (N ms)\n", shown()


def case_error_shows_the_line_and_a_hint(p):
    live = ticker(p, kind=Live)
    live.edit("words.py", "def", "N = 1 / 0\ndef")
    live.reports("hint:")
    assert shown() == (
        "error: cannot reload `words`: ZeroDivisionError: division by zero\n"
        "  at words.py:1; the program is still running the previous version\n"
        "    1 | N = 1 / 0\n"
        "hint: fix the source and save it again\n"
    ), shown()


def case_quiet_prints_only_trouble(p):
    live = ticker(p, "--quiet", kind=Live)
    live.edit("words.py", "v0", "v1")
    live.prints("v1")
    live.edit("words.py", "def", "def def")
    live.reports("hint:")
    assert shown().startswith("error:"), shown()


def case_verbose_gives_reasons(p):
    live = ticker(p, "--verbose", kind=Live)
    live.edit("words.py", "v0", "v1")
    live.reports("words.py:1: swapped `word`: ")


def case_json(p):
    live = ticker(p)
    event = live.apply("words.py", "v0", "v1")
    assert (event["modules"], event["pid"]) == (["words"], live.process.pid) and event["duration_ms"] > 0, event
    event = live.refuses("words.py", "def", "def def")
    assert (event["place"]["line"], event["source"], event["needs_restart"]) == (
        1,
        'def def word(): return "v1"',
        False,
    )


def case_colour_only_on_a_terminal_that_wants_it(p):
    def first_line(**variables):
        p.write("app", TICKER)
        p.write("words", WORDS)
        ours, theirs = pty.openpty()
        command, environment = [sys.executable, "run", "app.py"], os.environ | {"PYTHONUNBUFFERED": "1"} | variables
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=theirs) as program:
            program.stdout.readline()
            p.write("words", WORDS.replace("v0", "v1"))
            line = os.read(ours, 1000)
            program.kill()
        return line

    assert first_line(TERM="xterm", NO_COLOR="").startswith(b"\x1b[1;32mreloaded")
    assert first_line(TERM="xterm", NO_COLOR="1").startswith(b"reloaded")


def case_bad_command_lines(p):
    for arguments, words in [
        ([], "Usage:"),
        (["missing.py"], "there is no file missing.py"),
        (["no-such-command"], "-m no-such-command"),
        (["sh"], "is not a Python script"),
        (["--watch", "nowhere", "app.py"], "nowhere"),
        (["--ignore", "[", "app.py"], "--ignore"),
    ]:
        done = subprocess.run([sys.executable, "run", *arguments], capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (2, "") and words in done.stderr, done


def case_state_is_kept_without_the_restart_flag(p):
    p.write("app", HOLDER)
    live = Live(p, "app.py")
    live.prints("False")
    live.edit("app.py", "(list)", "(dict)")
    live.reports("run --restart")
    live.edit("app.py", "(dict)", "(list)", "import time", "import time\nprint('still here')")
    live.prints("still here")
    live.booted_once()


def case_restart_when_an_edit_needs_it(p):
    p.write("app", HOLDER)
    live = Watched(p, "--restart", "app.py")
    live.prints("False")
    live.apply("app.py", "import time", "import time\nN = 1")
    live.refuses("app.py", "N = 1", "N = (")
    live.booted_once()
    live.edit("app.py", "N = (", "", "(list)", "(dict)")
    live.prints("True")
    assert Path("stdout.log").read_text().count("BOOT") == 2


def case_restart_after_a_crash(p):
    live = ticker(p, "--restart")
    live.edit("words.py", '"v0"', "oops")
    until(lambda: live.events("crash"), 50)
    live.edit("words.py", "oops", '"v1"')
    live.prints("v1")
    live.process.send_signal(signal.SIGTERM)
    assert live.process.wait(50) == -signal.SIGTERM


def case_restart_after_a_broken_start(p):
    p.write("app", "from deep.down import word\nprint(word)")
    p.write("deep.down", "word = (")
    live = Watched(p, "--restart", "app.py")
    until(lambda: live.events("crash"), 50)
    live.edit("deep/down.py", "(", "'fixed'")
    live.prints("fixed")
    assert live.process.wait(50) == 0
