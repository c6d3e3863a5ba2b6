"""Run CPython's tests of one module, and print each result as JSON: `reloaded_suite.py MODULE TESTS [--reload]`.

The module must come from a copy in the current folder. With --reload, each of its definitions gets a decorator that
does nothing, after the tests have been imported and have derived their own classes from it.
"""

import ast
import importlib
import json
import sys
import unittest
from pathlib import Path

import hot


def definitions(statements):
    for statement in statements:
        if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield statement
        else:
            yield from definitions(it for it in ast.iter_child_nodes(statement) if not isinstance(it, ast.expr))


def reload_all_of(module):
    path = Path(module.__file__)
    assert path.parent == Path.cwd(), path
    lines = path.read_text(encoding="utf-8").split("\n")
    found = list(definitions(ast.parse("\n".join(lines)).body))
    for statement in reversed(found):
        first = min(it.lineno for it in [statement, *statement.decorator_list])
        lines.insert(first - 1, " " * statement.col_offset + "@(lambda definition: definition)")
    path.write_text("\n".join(lines), encoding="utf-8")
    report = hot.reload(module)
    always = {it.name for it in found if it.col_offset == 0}
    ran = {it["statement"] for it in report.decisions if it["module"] == module.__name__ and it["action"] == "ran"}
    assert always <= ran and report.counts["objects_replaced"] > 0, always - ran
    print(*report.warnings, sep="\n", file=sys.stderr)


def main():
    module, tests = map(importlib.import_module, sys.argv[1:3])
    if "--reload" in sys.argv:
        reload_all_of(module)
    del sys.argv[1:]
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromModule(tests).run(result)
    outcomes = {"ran": result.testsRun, "skipped": len(result.skipped)}
    outcomes["failed"] = sorted(test.id() for test, _ in result.failures + result.errors)
    print(*(text for _, text in result.failures + result.errors), file=sys.stderr)
    Path("results.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main()
