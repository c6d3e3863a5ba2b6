"""Modules of the standard library pass their own tests after every definition in them has run again."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import project

SCRIPT = Path(project.__file__).with_name("reloaded_suite.py")
TESTS_OF = {"numbers": "abstract_numbers"}


def results(name, *flags):
    folder = Path(name + "".join(flags)).resolve()
    folder.mkdir()
    shutil.copy(Path(sysconfig.get_path("stdlib"), name + ".py"), folder)
    path = os.pathsep.join([str(folder), os.environ["DAPPER_CPYTHON_TESTS"]])
    command = [sys.executable, SCRIPT, name, "test.test_" + TESTS_OF.get(name, name), *flags]
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, check=True)
    return json.loads((folder / "results.json").read_text())


def check(names):
    outcomes = {name: (results(name), results(name, "--reload")) for name in names.split()}
    assert all(plain["ran"] > 0 for plain, _ in outcomes.values())
    different = {name: pair for name, pair in outcomes.items() if pair[0] != pair[1]}
    assert not different, different


def case_text(p):
    check("textwrap shlex string difflib pprint reprlib fnmatch csv")


def case_numbers_and_dates(p):
    check("fractions numbers colorsys calendar ipaddress base64")


def case_parsers(p):
    check("argparse optparse getopt configparser cmd netrc plistlib")


def case_the_object_model(p):
    check("enum dataclasses contextlib copy graphlib functools typing")
