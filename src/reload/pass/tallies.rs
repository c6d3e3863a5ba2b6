//! What decorators and class hooks keep besides the definition itself: lists of names, tuples, and counts.
//!
//! A definition that runs again is noted in them a second time.

use pyo3::prelude::*;
use pyo3::types::{PyInt, PyList, PyString, PyTuple, PyType};

use super::{Pass, classes::makers};
use crate::cpython::{AddrSet, Class, Dict, Obj, addr, classes, functions, instances};
use crate::reload::bindings::same_value;
use crate::reload::caches::is_disposable;
use crate::reload::registries::Registration;
use crate::reload::source::{Id, Usage};
use crate::reload::{finder, journal, loaded};

const HOOKS: [&str; 3] = ["__init_subclass__", "__new__", "__init__"];
const MOST_FUNCTIONS: usize = 16;
/// A longer sequence is the program's data.
const LONGEST: usize = 10_000;

/// A variable or attribute, as it was before the definition ran.
pub struct Tally<'py> {
    owner: Obj<'py>,
    name: Bound<'py, PyString>,
    value: Obj<'py>,
    items: Vec<Obj<'py>>,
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
    finder::builtin_length(value).filter(|&length| length <= LONGEST).and_then(|_| list().or_else(tuple))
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
        Some(Self { owner: owner.clone(), name: PyString::intern(owner.py(), name), value, items })
    }

    /// Takes a second entry back. Returns whether something is left that a fresh start would not have.
    fn settle(&self, registration: &Registration<'py>) -> PyResult<bool> {
        let Some(dict) = namespace(&self.owner) else { return Ok(false) };
        let Some(now) = dict.get_item(&self.name)? else { return Ok(false) };
        let Some(items) = items_of(&now) else { return Ok(!same_value(&now, &self.value)) };
        let is_known = |item: &Obj<'py>| self.items.iter().any(|it| it.is(item));
        let is_repeat = |item: &Obj<'py>| is_disposable(item) && self.items.iter().any(|it| same_value(it, item));
        let is_extended = items.len() > self.items.len() && self.items.iter().zip(&items).all(|(old, new)| old.is(new));
        let added = if is_extended { &items[self.items.len()..] } else { &[] };
        if added.is_empty() {
            return Ok(false);
        }
        if let Some(list) = now.cast_exact::<PyList>().ok().filter(|_| added.iter().all(is_repeat)) {
            list.del_slice(self.items.len(), items.len())?;
        } else if !now.is(&self.value) && now.is_exact_instance_of::<PyTuple>() {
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
    /// What the program's own decorators and hooks, which saw statement `former`, may write to when `id` runs.
    pub(super) fn tallies(&self, id: Id, former: Id, class: Option<&Class<'py>>) -> Vec<Tally<'py>> {
        let (mut pending, mut owners): (Vec<Obj>, Vec<Obj>) = Default::default();
        for read in self.new[id].uses.reads.iter().filter(|read| read.usage == Usage::Call) {
            if self.old[former].uses.reads.iter().any(|it| it.path == read.path) {
                let resolve = |end: usize| self.tx.changes.resolve(self.root_of(read, None), &read.path[1..end]);
                pending.extend(resolve(read.path.len()));
                owners.extend((1..read.path.len()).filter_map(resolve));
            }
        }
        for maker in class.into_iter().flat_map(makers) {
            let Ok(maker) = self.tx.pairs.current(&maker).cast_into::<PyType>() else { continue };
            pending.extend(HOOKS.iter().filter_map(|name| classes::lookup(&maker, name)));
            owners.extend(classes::mro(&maker).into_iter().map(Bound::into_any));
        }
        let (mut tallies, mut seen) = (Vec::<Tally>::new(), AddrSet::default());
        while let Some(callable) = pending.pop().filter(|_| seen.len() < MOST_FUNCTIONS) {
            for function in finder::unwrapped(&callable).filter(|it| seen.insert(addr(it))).collect::<Vec<_>>() {
                let Some(globals) = functions::globals_of(&function).filter(|it| loaded::record_of(it).is_some())
                else {
                    continue;
                };
                let names = names_of(&function);
                let named = names.iter().filter_map(|name| globals.get_item(name).ok()?);
                let (called, others): (Vec<_>, Vec<_>) = named.partition(functions::is_function);
                pending.extend(called);
                let is_own =
                    |it: &&Obj| !it.is_instance_of::<pyo3::types::PyDict>() && class.is_none_or(|class| !class.is(*it));
                let owners = owners.iter().chain(&others).filter(is_own).chain([globals.as_any()]);
                for tally in owners.flat_map(|owner| names.iter().filter_map(move |name| Tally::of(owner, name))) {
                    if !tallies.iter().any(|it| it.owner.is(&tally.owner) && it.name.is(&tally.name)) {
                        tallies.push(tally);
                    }
                }
            }
        }
        tallies
    }

    pub(super) fn settle_tallies(
        &mut self,
        id: Id,
        tallies: &[Tally<'py>],
        registration: &Registration<'py>,
    ) -> PyResult<()> {
        for tally in tallies {
            if tally.settle(registration)? {
                let message = format!("`{}` ran again, so `{}` has counted it twice", self.name_of(id), tally.name);
                self.warn(id, message, "correct it in a new statement, or restart the program", false);
            }
        }
        Ok(())
    }
}
