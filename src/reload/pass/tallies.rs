//! What decorators and class hooks keep besides the definition itself: lists of names, tuples, and counts.
//!
//! A definition that runs again is noted in them a second time, and a new one comes last.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyInt, PyList, PyString, PyTuple, PyType};
use rustc_hash::FxHashSet;

use super::{Pass, classes::makers};
use crate::cpython::{AddrSet, Class, Dict, Obj, addr, classes, functions, instances};
use crate::reload::bindings::same_value;
use crate::reload::caches::is_disposable;
use crate::reload::changes::Mark;
use crate::reload::registries::{self, Registration};
use crate::reload::source::{Id, Read, Usage};
use crate::reload::{finder, journal, loaded, pairs};

/// A registry that is kept with one of these has an order of its own.
const SORTERS: [&str; 5] = ["sort", "sorted", "insort", "insert", "heappush"];
const MOST_FUNCTIONS: usize = 16;
/// A longer sequence is the program's data.
const LONGEST: usize = 10_000;

/// A variable or attribute, as it was before the definition ran.
pub struct Tally<'py> {
    owner: Obj<'py>,
    name: Bound<'py, PyString>,
    value: Obj<'py>,
    /// A dict's keys, or another container's items.
    items: Vec<Obj<'py>>,
    /// A dict's values.
    entries: Vec<Obj<'py>>,
}

fn namespace<'py>(owner: &Obj<'py>) -> Option<Dict<'py>> {
    match owner.cast::<PyType>() {
        Ok(class) => Some(classes::class_dict(class)),
        Err(_) => owner.cast_exact().ok().cloned().or_else(|| instances::instance_dict(owner)),
    }
}

fn items_of<'py>(value: &Obj<'py>) -> Option<Vec<Obj<'py>>> {
    let list = || Some(value.cast_exact::<PyList>().ok()?.iter().collect());
    let tuple = || Some(value.cast_exact::<PyTuple>().ok()?.iter().collect());
    let keys = || Some(value.cast_exact::<PyDict>().ok()?.keys().iter().collect());
    finder::builtin_length(value).filter(|&length| length <= LONGEST).and_then(|_| list().or_else(tuple).or_else(keys))
}

fn values_of<'py>(value: &Obj<'py>) -> Vec<Obj<'py>> {
    value.cast_exact::<PyDict>().map(|it| it.values().iter().collect()).unwrap_or_default()
}

/// Whether a registry's entry is, or directly holds, something that `is_it` accepts.
fn stands_for<'py>(entry: &Obj<'py>, is_it: &impl Fn(&Obj<'py>) -> bool) -> bool {
    let mut near = std::iter::once(entry.clone()).chain(finder::parts(entry));
    is_it(&entry.get_type()) || near.any(|it| finder::unwrapped(&it).any(|it| is_it(&it)))
}

fn names_of(function: &Obj) -> Vec<String> {
    let (mut pending, mut names): (Vec<_>, Vec<String>) = (functions::code_of(function).into_iter().collect(), vec![]);
    while let Some(code) = pending.pop() {
        names.extend(code.getattr("co_names").and_then(|it| it.extract::<Vec<_>>()).unwrap_or_default());
        pending.extend(functions::nested_codes(&code));
    }
    names
}

impl<'py> Tally<'py> {
    fn of(owner: &Obj<'py>, name: &str) -> Option<Self> {
        let value = namespace(owner)?.get_item(name).ok()??;
        let items = items_of(&value).or_else(|| value.is_exact_instance_of::<PyInt>().then(Vec::new))?;
        Some(Self {
            owner: owner.clone(),
            name: PyString::intern(owner.py(), name),
            entries: values_of(&value),
            value,
            items,
        })
    }

    fn holds(&self, is_it: &impl Fn(&Obj<'py>) -> bool) -> bool {
        self.items.iter().chain(&self.entries).any(|it| stands_for(it, is_it))
    }

    fn has_changed(&self) -> bool {
        let now = Self::of(&self.owner, &self.name.to_string_lossy());
        let parts = |it: &Self| it.items.iter().chain(&it.entries).map(addr).collect::<Vec<_>>();
        now.is_none_or(|now| parts(&now) != parts(self))
    }

    /// Gives back to the entries that `is_later` the keys that an earlier definition has taken from them.
    fn yield_to(&self, is_later: impl Fn(&Obj<'py>) -> bool) -> PyResult<()> {
        let is_taken = |((_, was), is): &((&Obj<'py>, &Obj<'py>), Obj<'py>)| {
            !was.is(is) && !finder::is_mutable_container(was) && is_later(was)
        };
        let mut taken = self.items.iter().zip(&self.entries).zip(values_of(&self.value)).filter(is_taken);
        taken.try_for_each(|((key, was), _)| self.value.set_item(key, was))
    }

    fn added<'a>(&self, items: &'a [Obj<'py>]) -> &'a [Obj<'py>] {
        let is_extended = items.len() > self.items.len() && self.items.iter().zip(items).all(|(old, new)| old.is(new));
        if is_extended { &items[self.items.len()..] } else { &[] }
    }

    /// Moves what was added at the end to just before the first entry that `is_later`.
    fn put_in_order(&self, is_later: impl Fn(&Obj<'py>) -> bool) -> PyResult<()> {
        let items = items_of(&self.value).unwrap_or_default();
        let (added, table) = (self.added(&items), self.value.cast_exact::<PyDict>().ok());
        let entry = |item: &Obj<'py>| table.and_then(|it| it.iter().find(|(key, _)| key.is(item))).map(|it| it.1);
        let is_next = |item: &Obj<'py>| is_later(item) || entry(item).is_some_and(|it| is_later(&it));
        let Some(next) = self.items.iter().filter(|_| !added.is_empty()).position(is_next) else { return Ok(()) };
        if let Ok(list) = self.value.cast_exact::<PyList>() {
            list.del_slice(self.items.len(), items.len())?;
            list.set_slice(next, next, PyList::new(list.py(), added)?.as_any())?;
        } else if let Some(table) = table {
            added.iter().try_for_each(|key| registries::move_before(table, key, &self.items[next]))?;
        }
        Ok(())
    }

    /// Takes a second entry back. Returns whether something is left that a fresh start would not have.
    fn settle(&self, registration: &Registration<'py>) -> PyResult<bool> {
        let Some(dict) = namespace(&self.owner) else { return Ok(false) };
        let Some(now) = dict.get_item(&self.name)? else { return Ok(false) };
        let Some(items) = items_of(&now) else { return Ok(!same_value(&now, &self.value)) };
        let is_known = |item: &Obj<'py>| self.items.iter().any(|it| it.is(item));
        let is_repeat = |item: &Obj<'py>| is_disposable(item) && self.items.iter().any(|it| same_value(it, item));
        let added = self.added(&items);
        if added.is_empty() || now.is_instance_of::<PyDict>() {
            return Ok(false);
        }
        if let Some(list) = now.cast_exact::<PyList>().ok().filter(|_| added.iter().all(is_repeat)) {
            list.del_slice(self.items.len(), items.len())?;
        } else if !now.is(&self.value) {
            if !added.iter().all(|it| is_repeat(it) || is_known(it) || registration.repeats(it, &self.items)) {
                return Ok(true);
            }
            match self.owner.cast::<PyType>() {
                Ok(class) => journal::write_class_attribute(class, &self.name, Some(&self.value))?,
                Err(_) => dict.set_item(&self.name, &self.value)?,
            }
        } else {
            return Ok(!self.items.is_empty() && added.iter().all(is_disposable));
        }
        Ok(false)
    }
}

impl<'py> Pass<'_, 'py> {
    /// What the program's own decorators and hooks may write to when `id` runs, leaving out those that did not
    /// see its `former` version. `class` is what that made.
    pub(super) fn tallies(
        &mut self,
        id: Id,
        former: Option<Id>,
        class: Option<&Class<'py>>,
    ) -> PyResult<Vec<Tally<'py>>> {
        let is_known =
            |read: &&Read| former.is_none_or(|it| self.old[it].uses.reads.iter().any(|it| it.path == read.path));
        let reads = self.new[id].uses.reads.iter().filter(is_known);
        let (tallies, sorts) = self.find_tallies(reads, class, former.is_none() && self.new[id].is_class());
        for tally in tallies.iter().filter(|it| finder::is_mutable_container(&it.value)) {
            self.tx.journal.restore_container(&tally.value)?;
        }
        Ok(if sorts && former.is_none() { Vec::new() } else { tallies })
    }

    /// Also returns whether the code that keeps them sorts. `reads` are those of a definition's header.
    fn find_tallies<'r>(
        &self,
        reads: impl Iterator<Item = &'r Read>,
        class: Option<&Class<'py>>,
        has_bases: bool,
    ) -> (Vec<Tally<'py>>, bool) {
        let (mut pending, mut owners): (Vec<Obj>, Vec<Obj>) = Default::default();
        let mut hooked: Vec<Class> = class.into_iter().flat_map(makers).collect();
        for read in reads {
            let resolve = |end: usize| self.tx.changes.resolve(self.root_of(read, None), &read.path[1..end]);
            if read.usage == Usage::Call {
                pending.extend(resolve(read.path.len()));
                owners.extend((1..read.path.len()).filter_map(resolve));
            } else if has_bases {
                let base = resolve(read.path.len()).and_then(|it| it.cast_into::<PyType>().ok());
                hooked.extend(base.into_iter().flat_map(|it| [it.get_type(), it]));
            }
        }
        for maker in hooked.iter().filter_map(|it| self.tx.pairs.current(it).cast_into::<PyType>().ok()) {
            let is_metaclass = classes::is_subclass(&maker, &self.py.get_type::<PyType>());
            let hooks: &[_] = if is_metaclass { &["__new__", "__init__"] } else { &["__init_subclass__"] };
            pending.extend(hooks.iter().filter_map(|name| classes::lookup(&maker, name)));
            owners.extend(classes::mro(&maker).into_iter().map(Bound::into_any));
        }
        let mut sorts = false;
        let (mut tallies, mut seen) = (Vec::<Tally>::new(), AddrSet::default());
        while let Some(callable) = pending.pop().filter(|_| seen.len() < MOST_FUNCTIONS) {
            for function in finder::unwrapped(&callable).filter(|it| seen.insert(addr(it))).collect::<Vec<_>>() {
                let Some(globals) = functions::globals_of(&function).filter(|it| loaded::record_of(it).is_some())
                else {
                    continue;
                };
                let names = names_of(&function);
                sorts |= names.iter().any(|name| SORTERS.contains(&name.as_str()));
                let named = names.iter().filter_map(|name| globals.get_item(name).ok()?);
                let (called, others): (Vec<_>, Vec<_>) = named.partition(functions::is_function);
                pending.extend(called);
                let is_own = |it: &&Obj| !it.is_instance_of::<PyDict>() && class.is_none_or(|class| !class.is(*it));
                let owners = owners.iter().chain(&others).filter(is_own).chain([globals.as_any()]);
                for tally in owners.flat_map(|owner| names.iter().filter_map(move |name| Tally::of(owner, name))) {
                    if !tallies.iter().any(|it| it.owner.is(&tally.owner) && it.name.is(&tally.name)) {
                        tallies.push(tally);
                    }
                }
            }
        }
        (tallies, sorts)
    }

    /// Names the registries that still list an old definition. It is gone, or a member of `class` that is.
    pub(super) fn warn_if_listed(&mut self, former: Id, class: Option<&Class<'py>>) {
        let (statement, name) = (&self.old[former], self.old.qualified(former));
        // A function at module level is seen to by its reference count, whoever holds it.
        if !statement.is_class() && class.is_none() {
            return;
        }
        let (tallies, _) = self.find_tallies(statement.uses.reads.iter(), None, statement.is_class());
        if let Some(tally) = tallies.iter().find(|it| it.holds(&|it| pairs::is_own(it, &name, self.globals))) {
            let message = format!("`{name}` was removed, but `{}` still has it", tally.name);
            let place = Some(self.update.module.place(statement.line));
            self.tx.report.warn(place, message, "unregister it, or restart the program", true);
        }
    }

    /// Leaves the tallies as a fresh start would, as far as it can, after `id` has run.
    pub(super) fn settle_tallies(
        &mut self,
        id: Id,
        tallies: &[Tally<'py>],
        registration: &Registration<'py>,
    ) -> PyResult<()> {
        if tallies.is_empty() {
            return Ok(());
        }
        let (name, former, globals) = (self.name_of(id), self.predecessor(id), self.globals);
        let later = self.new.module_level().filter(|&it| it > id && self.new[it].is_definition());
        let later: FxHashSet<_> =
            later.filter(|&it| self.predecessor(it).is_some()).map(|it| self.name_of(it)).collect();
        let is_definition = |it: &Obj<'py>| {
            let name = it.cast::<PyType>().ok().and_then(|it| it.name().ok()).map(|it| it.to_string());
            let name = name.or_else(|| Some(functions::name_of(&functions::code_of(it)?)));
            name.is_some_and(|own| {
                own != self.name_of(id) && later.contains(own.as_str()) && pairs::is_own(it, &own, globals)
            })
        };
        let is_later = |entry: &Obj<'py>| {
            entry.extract::<&str>().is_ok_and(|it| later.contains(it)) || stands_for(entry, &is_definition)
        };
        let mut messages = Vec::new();
        if let Some(former) = former.filter(|&it| self.old[it].decorators() != self.new[id].decorators())
            && self.old[former].decorators().len() == self.new[id].decorators().len()
            && !tallies.iter().any(Tally::has_changed)
            && let Some(tally) = tallies.iter().find(|it| it.holds(&|it| registration.was(it)))
        {
            messages.push(format!("`{name}` is still in `{}`, where its former decorator put it", tally.name));
        }
        for tally in tallies {
            tally.yield_to(is_later)?;
            if former.is_none() {
                tally.put_in_order(is_later)?;
            } else if tally.settle(registration)? {
                messages.push(format!("`{name}` ran again, so `{}` has counted it twice", tally.name));
            }
        }
        for tally in tallies.iter().filter(|it| former.is_none() && it.has_changed()) {
            self.tx.changes.mark(&tally.value, Mark::Grown);
            self.tx.changes.name(&tally.name.to_string_lossy());
        }
        for message in messages {
            self.warn(id, message, "correct that in a new statement, or restart the program", false);
        }
        Ok(())
    }
}
