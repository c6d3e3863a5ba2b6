//! One list, tuple, dict or count that a decorator or class hook keeps, and the ways to put it right.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyInt, PyList, PyString, PyTuple, PyType};

use crate::cpython::calls::Numbering;
use crate::cpython::{Dict, Obj, addr, classes, instances};
use crate::reload::bindings::same_value;
use crate::reload::caches::is_disposable;
use crate::reload::registries::{self, Registration};
use crate::reload::{finder, journal};

/// A longer sequence is the program's data.
const LONGEST: usize = 10_000;

/// A variable or attribute, as it was before the definition ran.
pub struct Tally<'py> {
    pub owner: Obj<'py>,
    pub name: Bound<'py, PyString>,
    pub value: Obj<'py>,
    /// Whether it has not seen an earlier version of the definition.
    pub is_first: bool,
    /// A dict's keys, or another container's items.
    pub items: Vec<Obj<'py>>,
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
pub fn stands_for<'py>(entry: &Obj<'py>, is_it: &impl Fn(&Obj<'py>) -> bool) -> bool {
    let mut near = std::iter::once(entry.clone()).chain(finder::parts(entry));
    is_it(&entry.get_type()) || near.any(|it| finder::unwrapped(&it).any(|it| is_it(&it)))
}

impl<'py> Tally<'py> {
    pub fn of(owner: &Obj<'py>, name: &str) -> Option<Self> {
        let value = namespace(owner)?.get_item(name).ok()??;
        let items = items_of(&value).or_else(|| value.is_exact_instance_of::<PyInt>().then(Vec::new))?;
        Some(Self {
            owner: owner.clone(),
            name: PyString::intern(owner.py(), name),
            entries: values_of(&value),
            value,
            is_first: false,
            items,
        })
    }

    /// The lists in a dict of lists.
    pub fn inner_lists(&self) -> Vec<Self> {
        let lists = self.entries.iter().filter(|it| it.is_exact_instance_of::<PyList>());
        let tally = |list: &Obj<'py>| {
            let (owner, name, items) = (self.owner.clone(), self.name.clone(), items_of(list)?);
            Some(Self { owner, name, value: list.clone(), is_first: true, items, entries: Vec::new() })
        };
        lists.filter_map(tally).collect()
    }

    /// Each key that a dict had, with its value before and after the definition ran.
    pub fn entries_then_and_now(&self) -> impl Iterator<Item = (&Obj<'py>, &Obj<'py>, Obj<'py>)> {
        self.items.iter().zip(&self.entries).zip(values_of(&self.value)).map(|((key, was), is)| (key, was, is))
    }

    /// The place of the old definition among its items or values.
    pub fn place_of(&self, registration: &Registration<'py>) -> Option<usize> {
        let all = if self.entries.is_empty() { &self.items } else { &self.entries };
        all.iter().position(|it| registration.was(it))
    }

    pub fn holds(&self, is_it: &impl Fn(&Obj<'py>) -> bool) -> bool {
        self.items.iter().chain(&self.entries).any(|it| stands_for(it, is_it))
    }

    pub fn has_changed(&self) -> bool {
        let now = Self::of(&self.owner, &self.name.to_string_lossy());
        let parts = |it: &Self| it.items.iter().chain(&it.entries).map(addr).collect::<Vec<_>>();
        now.is_none_or(|now| parts(&now) != parts(self))
    }

    /// An instance of the old class that it had, and the one of the new class that the hook has made in its stead.
    pub fn instances(&self, registration: &Registration<'py>) -> Option<(Obj<'py>, Obj<'py>)> {
        let is_former = |it: &Obj<'py>| registration.was(&it.get_type());
        let is_fresh = |it: &Obj<'py>| registration.is_new(&it.get_type()) && !it.is_instance_of::<PyType>();
        let in_table = self.entries_then_and_now().find(|(_, was, is)| is_former(was) && is_fresh(is));
        let in_list = || match self.added(&items_of(&self.value)?) {
            [added] if is_fresh(added) => Some((self.items.iter().find(|it| is_former(it))?.clone(), added.clone())),
            _ => None,
        };
        in_table.map(|(_, was, is)| (was.clone(), is)).or_else(in_list)
    }

    /// Whether a hook numbers definitions by its length.
    pub fn is_counted_by(&self, numbering: &Numbering) -> bool {
        numbering.reads.iter().any(|it| self.name == it.as_str())
    }

    /// The hook has set `name` from a length that counts the old definition and all after it. Returns whether the
    /// number is as a fresh start would have it now.
    pub fn keep_number(&self, registration: &Registration<'py>, new: &Obj<'py>, name: &str) -> PyResult<bool> {
        let Some(place) = self.place_of(registration) else { return Ok(true) };
        let old = if self.entries.is_empty() { &self.items[place] } else { &self.entries[place] };
        let number =
            |it: &Obj<'py>| namespace(it)?.get_item(name).ok()??.cast_exact::<PyInt>().ok()?.extract::<usize>().ok();
        let Some((was, is)) = number(old).zip(number(new)) else { return Ok(true) };
        if was + self.items.len() != is + place {
            return Ok(was == is);
        }
        let (name, value) = (PyString::intern(new.py(), name), was.into_pyobject(new.py())?.into_any());
        match new.cast::<PyType>() {
            Ok(class) => journal::write_class_attribute(class, &name, Some(&value))?,
            Err(_) => namespace(new).iter().try_for_each(|it| it.set_item(&name, &value))?,
        }
        // The number may be its key too. The remap puts it under the old one.
        if self.value.is_instance_of::<PyDict>()
            && same_value(&self.items[place], &value)
            && self.value.get_item(is).is_ok_and(|it| it.is(new))
        {
            self.value.del_item(is)?;
        }
        Ok(true)
    }

    fn added<'a>(&self, items: &'a [Obj<'py>]) -> &'a [Obj<'py>] {
        let is_extended = items.len() > self.items.len() && self.items.iter().zip(items).all(|(old, new)| old.is(new));
        if is_extended { &items[self.items.len()..] } else { &[] }
    }

    /// The place of the first entry that `is_later`.
    pub fn next_place(&self, is_later: impl Fn(&Obj<'py>) -> bool) -> Option<usize> {
        (0..self.items.len()).find(|&at| is_later(&self.items[at]) || self.entries.get(at).is_some_and(&is_later))
    }

    pub fn has_grown(&self) -> bool {
        !self.added(&items_of(&self.value).unwrap_or_default()).is_empty()
    }

    /// Moves what was added at the end to just before the entry at `next`.
    pub fn put_before(&self, next: usize) -> PyResult<()> {
        let items = items_of(&self.value).unwrap_or_default();
        let (added, table) = (self.added(&items), self.value.cast_exact::<PyDict>().ok());
        if let Ok(list) = self.value.cast_exact::<PyList>() {
            list.del_slice(self.items.len(), items.len())?;
            list.set_slice(next, next, PyList::new(list.py(), added)?.as_any())?;
        } else if let Some(table) = table {
            added.iter().try_for_each(|key| registries::move_before(table, key, &self.items[next]))?;
        }
        Ok(())
    }

    /// Takes a second entry back. Returns whether something is left that a fresh start would not have.
    /// `place` is where a container of the same length has the old definition.
    pub fn settle(&self, registration: &Registration<'py>, place: Option<usize>) -> PyResult<bool> {
        let Some(dict) = namespace(&self.owner) else { return Ok(false) };
        let Some(now) = dict.get_item(&self.name)? else { return Ok(false) };
        let Some(items) = items_of(&now) else { return Ok(!same_value(&now, &self.value)) };
        let is_known = |item: &Obj<'py>| self.items.iter().any(|it| it.is(item));
        let is_repeat = |item: &Obj<'py>| is_disposable(item) && self.items.iter().any(|it| same_value(it, item));
        let added = self.added(&items);
        if added.is_empty() || now.is_instance_of::<PyDict>() {
            return Ok(false);
        }
        if let (Ok(list), [item], Some(place)) = (now.cast_exact::<PyList>(), added, place)
            && is_disposable(item)
        {
            list.set_item(place, item)?;
            list.del_item(self.items.len())?;
        } else if let Some(list) = now.cast_exact::<PyList>().ok().filter(|_| added.iter().all(is_repeat)) {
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
