//! Files the keys of dicts and sets under their new hashes.

use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFrozenSet};
use rustc_hash::{FxHashMap, FxHashSet};

use super::name_of;
use crate::cpython::census::Census;
use crate::cpython::tables::{self, Entry};
use crate::cpython::{Obj, classes, weakrefs};

/// How often to start again on a table that its keys' `__hash__` keeps changing.
const ATTEMPTS: usize = 3;
/// How deeply frozensets may nest. It ends the work on keys whose hash is different each time.
const DEEPEST: usize = 1000;

pub struct Tables<'py> {
    /// These come first, since their own hash depends on their keys'.
    frozen: Vec<Obj<'py>>,
    mutable: Vec<Obj<'py>>,
    /// Weak references, each with its target, which must not die while the reference has no hash.
    weakrefs: Vec<(Obj<'py>, Option<Obj<'py>>)>,
    set_iterators: Vec<Obj<'py>>,
}

impl<'py> Tables<'py> {
    pub fn new(census: Census<'py>) -> Self {
        let (frozen, mutable) = census.tables.into_iter().partition(|table| table.is_instance_of::<PyFrozenSet>());
        let with_target = |reference| (Obj::clone(&reference), weakrefs::target(&reference));
        Self {
            frozen,
            mutable,
            weakrefs: census.weakrefs.into_iter().map(with_target).collect(),
            set_iterators: census.set_iterators,
        }
    }

    /// Returns the tables in which two keys share a hash. Unless `strict`, a key that cannot be
    /// hashed stays where it is.
    pub fn repair(&self, strict: bool) -> PyResult<Vec<Obj<'py>>> {
        let forget_weak_hashes = || self.weakrefs.iter().for_each(|(reference, _)| weakrefs::forget_hash(reference));
        // Each round settles at least one more level of frozensets within frozensets.
        for _ in 0..=self.frozen.len().min(DEEPEST) {
            forget_weak_hashes();
            let mut changed = false;
            for table in &self.frozen {
                changed |= self.repair_one(table, strict)?;
            }
            if !changed {
                break;
            }
        }
        for table in &self.mutable {
            self.repair_one(table, strict)?;
        }
        // A reference that is in no table now must still know its hash when its target dies.
        self.weakrefs.iter().for_each(|(reference, _)| drop(reference.hash()));
        let is_crowded = |table: &&Obj<'py>| {
            let mut seen = FxHashSet::default();
            strict && !tables::entries(table).iter().all(|entry| seen.insert(entry.hash))
        };
        Ok(self.frozen.iter().chain(&self.mutable).filter(is_crowded).cloned().collect())
    }

    /// Returns whether a hash changed.
    fn repair_one(&self, table: &Obj<'py>, strict: bool) -> PyResult<bool> {
        for _ in 0..ATTEMPTS {
            let entries = tables::entries(table);
            let hash = |entry: &Entry| match entry.key.hash() {
                Ok(hash) => Ok(Some(hash)),
                Err(error) if strict => Err(unhashable(&entry.key, table, error)),
                Err(_) => Ok(Some(entry.hash)),
            };
            let hashes = entries.iter().map(hash).collect::<PyResult<Vec<_>>>()?;
            if entries.iter().zip(&hashes).all(|(entry, &hash)| hash == Some(entry.hash)) {
                return Ok(false);
            }
            if self.store(table, &entries, &hashes)? {
                return Ok(true);
            }
        }
        if strict {
            Err(PyRuntimeError::new_err("a key's `__hash__` keeps changing the table that holds it"))
        } else {
            Ok(false)
        }
    }

    fn store(&self, table: &Obj<'py>, entries: &[Entry<'py>], hashes: &[Option<isize>]) -> PyResult<bool> {
        if !table.is_instance_of::<PyDict>() {
            self.set_iterators.iter().try_for_each(|iterator| tables::detach_from_set(iterator, table))?;
        }
        tables::store_hashes(table, entries, hashes)
    }

    /// Leaves one of each group of equal keys, in the first one's place and with the last one's
    /// value, as building the table afresh would. Returns how many distinct keys went.
    pub fn merge_equal_keys(&self, crowded: Vec<Obj<'py>>) -> usize {
        let mut merged = 0;
        for table in crowded {
            let entries = tables::entries(&table);
            let mut kept: FxHashMap<isize, Vec<&Entry>> = FxHashMap::default();
            let (mut hashes, mut values, mut distinct) = (Vec::new(), Vec::new(), 0);
            for entry in &entries {
                let rivals = kept.entry(entry.hash).or_default();
                let first =
                    rivals.iter().find(|rival| rival.key.is(&entry.key) || rival.key.eq(&entry.key).unwrap_or(false));
                hashes.push(first.is_none().then_some(entry.hash));
                match first {
                    Some(first) => {
                        distinct += usize::from(!is_same_thing(&first.key, &entry.key));
                        values.extend(
                            entry.value.iter().filter(|it| !tables::is_cache_link(it)).map(|value| (&first.key, value)),
                        );
                    }
                    None => rivals.push(entry),
                }
            }
            if hashes.contains(&None) && self.store(&table, &entries, &hashes).unwrap_or(false) {
                merged += distinct;
                let base = classes::solid_base(&table.get_type());
                // Each key was hashed and compared a moment ago. One that fails now keeps its first value.
                values
                    .into_iter()
                    .for_each(|(key, value)| drop(base.call_method1("__setitem__", (&table, key, value))));
                if table.is_instance_of::<PyFrozenSet>() {
                    let _ = self.repair(false);
                }
            }
        }
        merged
    }
}

/// Whether two equal keys are equal only because an old object and its new one became the same.
fn is_same_thing(one: &Obj, other: &Obj) -> bool {
    let target = |key| weakrefs::target(key).unwrap_or_else(|| Obj::clone(key));
    target(one).is(target(other)) || !classes::is_python_class(&target(one).get_type())
}

fn unhashable(key: &Obj, table: &Obj, cause: PyErr) -> PyErr {
    let key = weakrefs::target(key).unwrap_or_else(|| key.clone());
    let (class, kind) = (name_of(&key.get_type()), name_of(&table.get_type()));
    let error =
        PyTypeError::new_err(format!("a `{class}` that is a key in a {kind} can no longer be hashed ({cause})"));
    error.set_cause(key.py(), Some(cause));
    error
}
