"""Random programs and edits: after each reload, the program is what a fresh start would give.

DAPPER_ROUNDS sets how many programs are tried, and DAPPER_SEED the first one's seed.
"""

import gc
import os
import random
import sys
import types

from programs import Program, observe

import hot

EDITS_PER_PROGRAM = 8


def fresh_start(sources):
    """Run the sources in new modules, and leave the live ones where they were."""
    live = {name: sys.modules.pop(name) for name in sources if name in sys.modules}
    try:
        for name, text in sources.items():
            sys.modules[name] = module = types.ModuleType(name)
            exec(compile(text, "<fresh>", "exec"), vars(module))
        return {name: sys.modules[name] for name in sources}
    except Exception:
        return None
    finally:
        for name in sources:
            sys.modules.pop(name, None)
        sys.modules.update(live)


def check_program(p, seed):
    try:
        follow_edits(p, seed)
    finally:
        for name in [name for name in sys.modules if name.startswith(f"s{seed}_")]:
            del sys.modules[name]
        gc.collect()


def follow_edits(p, seed):
    program = Program(random.Random(seed), f"s{seed}_")
    while not fresh_start(sources := program.sources()):
        program = Program(program.random, program.prefix)
    live = {name: p.load(name, text) for name, text in sources.items()}
    for _ in range(EDITS_PER_PROGRAM):
        before, earlier = observe(live), sources
        held = program.hold(live)
        draft = program.edited()
        sources, fresh = draft.sources(), fresh_start(draft.sources())
        if not fresh:
            # A reload need not meet every fault that a fresh start does, so this one is given a sure one.
            sources = {name: text + "1 / 0\n" * (text != earlier[name]) for name, text in sources.items()}
        story = "".join(f"\n--- {name}\n{earlier[name]}+++\n{sources[name]}" for name in sources)
        for name, text in sources.items():
            p.write(name, text)
        edited = [live[name] for name in sources if sources[name] != earlier[name]]
        program.random.shuffle(edited)
        try:
            report = hot.reload(*edited)
        except hot.ReloadError as error:
            assert not fresh, f"seed {seed}: {error}{story}"
            assert observe(live) == before, f"seed {seed}: not rolled back{story}"
            sources = earlier
            continue
        # What the reload could not do, it must have said. The two runs have parted ways then.
        if report.warnings:
            # A name that is gone may be read only in the branch of an expression that is not taken.
            assert draft.may_warn or all("which is gone" in it for it in report.warnings), (
                f"seed {seed}: {report.warnings}{story}"
            )
            return
        got, wanted = observe(live), observe(fresh)
        differences = {key: (got.get(key), wanted.get(key)) for key in got | wanted if got.get(key) != wanted.get(key)}
        assert not differences, f"seed {seed}: (reloaded, fresh) {differences}{story}"
        stale = draft.stale(held, live)
        assert not stale, f"seed {seed}: old objects {stale}{story}"
        program = draft


def case_reload_equals_a_fresh_start(p):
    first = int(os.environ.get("DAPPER_SEED", 0))
    for seed in range(first, first + int(os.environ.get("DAPPER_ROUNDS", 150))):
        check_program(p, seed)
