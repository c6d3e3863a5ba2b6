"""A program under `dapper-python run --json`, whose saves are made one at a time."""

import json
from pathlib import Path

from live import Live
from project import until

TICKER = """
    import time
    import words
    print("BOOT")
    while True:
        print(words.word())
        time.sleep(0.02)
"""
WORDS = 'def word(): return "v0"\n'


def ticker(p, *options, kind=None):
    """A program that keeps printing `words.word()`."""
    p.write("app", TICKER)
    p.write("words", WORDS)
    live = (kind or Watched)(p, *options, "app.py")
    live.prints("v0")
    return live


class Watched(Live):
    def __init__(self, p, *argv):
        self.taken = 0
        super().__init__(p, "--json", *argv)

    def events(self, *kinds):
        lines = Path("stderr.log").read_text().split("\n")[:-1]
        events = [json.loads(line[line.index('{"') :]) for line in lines if '"event":"' in line]
        return [event for event in events if event["event"] in kinds]

    def outcome(self):
        """Wait for the next reload to end, one way or the other."""
        try:
            until(lambda: len(self.events("reload", "error")) > self.taken, 50)
        except AssertionError:
            print(Path("stderr.log").read_text()[-2000:])
            raise
        self.taken += 1
        return self.events("reload", "error")[self.taken - 1]

    def applied(self):
        outcome = self.outcome()
        assert outcome["event"] == "reload" and not outcome["warnings"], outcome
        return outcome

    def apply(self, file, *old_new):
        """Save an edit that must go in whole, with no warning."""
        self.edit(file, *old_new)
        return self.applied()

    def warns(self, file, *old_new):
        self.edit(file, *old_new)
        outcome = self.outcome()
        assert outcome.get("warnings"), outcome
        return outcome["warnings"][0]

    def refuses(self, file, *old_new):
        self.edit(file, *old_new)
        outcome = self.outcome()
        assert outcome["event"] == "error", outcome
        return outcome

    def replies(self, path, text, body=None):
        """Unlike `serves`, the very next reply must have the text."""
        reply = self.request(path, body)
        assert text in reply, f"{path}: wanted {text!r}, got {reply[:300]!r}\n{Path('stderr.log').read_text()[-1500:]}"
