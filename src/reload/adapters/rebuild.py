"""Changes one owner's tables to what a fresh start would have put in them."""

import copy
from collections import defaultdict
from operator import attrgetter
from typing import Any

from . import sites
from .base import MISSING, RESTART, Refusal, Reload
from .ledger import KEY, Call, Ledger, Table


def insert(calls: list[Call], new: Call) -> None:
    """Put a call among those that come from the same function or module, where its line belongs."""
    for depth, site in reversed(list(enumerate(new.chain))):
        peers = [n for n, it in enumerate(calls) if len(it.chain) > depth and it.chain[depth].scope is site.scope]
        if peers:
            calls.insert(next((n for n in peers if calls[n].chain[depth].line > site.line), peers[-1] + 1), new)
            return
    calls.append(new)


def arranged(calls: list[Call], edited: set[sites.Scope], depth: int = 0) -> list[Call]:
    """Sort the calls of each edited scope by line, within the places that they hold."""
    places = defaultdict(list)
    for n, call in enumerate(calls):
        if len(call.chain) > depth:
            places[call.chain[depth].scope].append(n)
    result = list(calls)
    for scope, held in places.items():
        members = [calls[n] for n in held]
        if scope in edited:
            members.sort(key=lambda it: it.chain[depth].line)
        for n, call in zip(held, arranged(members, edited, depth + 1), strict=True):
            result[n] = call
    return result


def duplicate(table: Any, depth: int) -> Any:
    twin = copy.copy(table)
    if depth:
        twin.update((key, duplicate(inner, depth - 1)) for key, inner in table.items())
    return twin


class Rebuild:
    def __init__(self, ledger: Ledger, reload: Reload, report: Any) -> None:
        self.ledger, self.reload, self.report = ledger, reload, report
        self.owner, self.kind = ledger.owner, ledger.kind
        self.former = dict(vars(self.owner))
        self.former_birth = ledger.calls[0]
        self.fresh = [call for call in ledger.calls if call.entries is None]

    def run(self, calls: list[Call], gone: list[Call], again: list[Call]) -> None:
        """`calls` is what the ledger is to hold. Those that are in `again` or were deferred must be made."""
        self.reload.save(vars(self.owner))
        self.detach()
        self.kind.open(self.owner)
        births = [call for call in calls if call.is_birth and (call in again or call in self.fresh)]
        if births and self.kind.can_be_reborn:
            again = calls
        elif births:
            self.keep_birth(births[0], self.former_birth)
            gone, again = [it for it in gone if not it.is_birth], [it for it in again if not it.is_birth]
        due = {*again, *(call for call in calls if call.entries is None)}
        self.withdraw([*gone, *again], [call for call in calls if call not in due])
        for call in (call for call in calls if call in due):
            self.reload.save(vars(call))
            try:
                self.kind.refresh(self.owner, call)
                self.rebirth(call) if call.is_birth else self.ledger.make(call)
            except Exception as error:
                raise Refusal.of(error, sites.place_of(call.chain)) from error
        self.reload.set(self.ledger, "calls", tuple(calls))
        self.sort()
        self.kind.close(self)

    def detach(self) -> None:
        """Work on copies, since another thread may have been stopped in the middle of a loop over a table."""
        for name, depth, root in list(self.ledger.roots()):
            path, _, attribute = name.rpartition(".")
            holder = attrgetter(path)(self.owner) if path else self.owner
            self.reload.save(vars(holder))
            setattr(holder, attribute, duplicate(root, depth))

    def withdraw(self, calls: list[Call], standing: list[Call]) -> None:
        tables, emptied = self.ledger.tables(), set()
        for address, entries in (item for call in calls for item in (call.entries or {}).items()):
            table = tables.get(address, [])
            for entry in entries:
                if isinstance(table, dict):
                    table.pop(entry, None)
                    emptied.add(address)
                elif (index := next((n for n, it in enumerate(table) if it is entry), None)) is not None:
                    del table[index]
        # An entry that was overwritten comes back.
        for call in reversed(standing):
            for address in emptied & (call.entries or {}).keys():
                overwritten: Any = (call.entries or {})[address]
                fill(tables[address], overwritten)

    def sort(self) -> None:
        """Entries that no recorded call added stay where they are."""
        ranks: dict[Any, dict[int, int]] = defaultdict(dict)
        for rank, call in enumerate(self.ledger.calls):
            for address, entries in (call.entries or {}).items():
                ranks[address].update(
                    dict.fromkeys(map(id, entries), -rank if self.kind.is_newest_first(address) else rank)
                )
        for address, table in self.ledger.tables().items():
            if isinstance(table, list) and len(table) > 1:
                rank_of = ranks[address]
                ordered = iter(sorted((it for it in table if id(it) in rank_of), key=lambda it: rank_of[id(it)]))
                table[:] = [next(ordered) if id(it) in rank_of else it for it in table]

    def rebirth(self, call: Call) -> None:
        """Run the constructor again on the object that the server and the other modules hold."""
        attributes, foreign = vars(self.owner), self.ledger.tables()
        own = {name.partition(".")[0] for name in self.kind.roots} | {KEY}
        born = self.ledger.born
        kept = {
            name: it for name, it in attributes.items() if name in self.kind.state or born.get(name, MISSING) is not it
        }
        self.reload.save(vars(self.ledger))
        self.ledger.make(call)
        attributes.update((name, value) for name, value in kept.items() if name not in own)
        for address, table in self.ledger.tables().items():
            fill(table, foreign.get(address, type(table)()))

    def keep_birth(self, new: Call, old: Call) -> None:
        self.reload.set(new, "entries", old.entries)
        if (new.args, new.kwargs) != (old.args, old.kwargs):
            self.needs_restart(
                new, f"the running `{type(self.owner).__name__}` keeps the arguments that it was made with"
            )

    def needs_restart(self, call: Call, message: str) -> None:
        path, line = sites.place_of(call.chain) or (None, None)
        self.report.warn(message, hint=RESTART, path=path, line=line, needs_restart=True)


def fill(table: Table, more: Any) -> None:
    if isinstance(table, list):
        table.extend(more)
    else:
        table.update({key: value for key, value in more.items() if key not in table})
