//! Dicts and sets as hash tables: their entries, and new hashes for them.

use std::ptr;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFrozenSet, PySet};

use super::{Obj, check, is_exactly, is_subtype, own, own_if_any, sys};

pub struct Entry<'py> {
    pub key: Obj<'py>,
    /// `None` in a set.
    pub value: Option<Obj<'py>>,
    pub hash: isize,
}

/// The entries of a set, or of a dict whose keys are not all strings, in storage order.
pub fn entries<'py>(table: &Obj<'py>) -> Vec<Entry<'py>> {
    let (py, raw) = (table.py(), table.as_ptr());
    let (mut position, mut key, mut value, mut hash) = (0, ptr::null_mut(), ptr::null_mut(), 0);
    let is_set = table.is_instance_of::<PySet>() || table.is_instance_of::<PyFrozenSet>();
    let mut entries = Vec::new();
    // SAFETY: each iteration follows a test of the type, and gives borrowed references.
    unsafe {
        let is_dict = table.is_instance_of::<PyDict>() && sys::dp_has_general_keys(raw) != 0;
        while is_dict && sys::_PyDict_Next(raw, &mut position, &mut key, &mut value, &mut hash) != 0
            || is_set && sys::_PySet_NextEntry(raw, &mut position, &mut key, &mut hash) > 0
        {
            entries.push(Entry { key: own(py, key), value: own_if_any(py, value), hash });
        }
    }
    entries
}

/// Whether `value` is a link of a bounded `lru_cache`, which belongs to its own key.
pub fn is_cache_link(value: &Obj) -> bool {
    // SAFETY: `value` is alive.
    unsafe { !sys::dp_lru_hash(value.as_ptr()).is_null() }
}

/// Files each of `expected` under its new hash, or drops it where that is `None`.
/// Returns false, and changes nothing, if the table no longer has exactly those keys.
pub fn store_hashes(table: &Obj, expected: &[Entry], hashes: &[Option<isize>]) -> PyResult<bool> {
    let current = entries(table);
    let same_keys = current.iter().map(|entry| entry.key.as_ptr()).eq(expected.iter().map(|entry| entry.key.as_ptr()));
    if current.is_empty() || !same_keys || hashes.len() != current.len() {
        return Ok(false);
    }
    let hashes: Vec<isize> = hashes.iter().map(|hash| hash.unwrap_or(-1)).collect();
    let raw = table.as_ptr();
    // SAFETY: there is one hash for each entry, and `current` keeps the dropped ones alive.
    unsafe {
        for (entry, &hash) in current.iter().zip(&hashes).filter(|(_, hash)| **hash != -1) {
            if let Some(cached) = entry.value.as_ref().and_then(|value| sys::dp_lru_hash(value.as_ptr()).as_mut()) {
                *cached = hash;
            }
        }
        if is_subtype(table.get_type_ptr(), &raw mut sys::PyODict_Type) {
            sys::_PyODict_Rehash(raw, hashes.as_ptr());
        } else if table.is_instance_of::<PyDict>() {
            sys::_PyDict_Rehash(raw, hashes.as_ptr());
        } else {
            check(table.py(), sys::_PySet_Rehash(raw, hashes.as_ptr()))?;
        }
    }
    Ok(true)
}

/// If `iterator` is reading `set`, lets it finish on a copy, since rehashing reorders a set.
pub fn detach_from_set(iterator: &Obj, set: &Obj) -> PyResult<()> {
    // SAFETY: the calls follow a test of the iterator's type.
    unsafe {
        if is_exactly(iterator, (&raw mut ffi::PySetIter_Type).cast())
            && sys::_PySetIter_GetSet(iterator.as_ptr()) == set.as_ptr()
        {
            return check(set.py(), sys::_PySetIter_Detach(iterator.as_ptr()));
        }
    }
    Ok(())
}

/// A quick test that every list, tuple, dict and set passes, and no function or number.
pub fn may_be_container(object: &Obj) -> bool {
    // SAFETY: a live object has a live type.
    unsafe { !(*super::type_of(object.as_ptr())).tp_as_sequence.is_null() }
}

/// True only of an instance's `__dict__`, though not of every one.
pub fn is_attribute_dict(dict: &super::Dict) -> bool {
    // SAFETY: `dict` is a live dict.
    unsafe { sys::dp_has_shared_keys(dict.as_ptr()) != 0 }
}
