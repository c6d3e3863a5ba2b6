//! Old objects after a remap: which are still held, and when they may be freed.

use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::types::PyType;

use crate::cpython::slots::Rewriter;
use crate::cpython::{AddrMap, AddrSet, Obj, addr, classes, frames, refcount, referents};

/// Old objects that a C function on some thread's stack may have borrowed.
static WAITING: Mutex<Vec<Py<PyAny>>> = Mutex::new(Vec::new());

/// Whether `holder` keeps an old object by right: as its base, its class or the function that it is running.
pub(super) fn is_part_of_old<'py>(holder: &Obj<'py>, rewriter: &Rewriter<'py>) -> bool {
    let kinds = ["getset_descriptor", "member_descriptor", "frame", "generator", "coroutine", "async_generator"];
    let class = holder.get_type();
    holder.is_instance_of::<PyType>()
        || rewriter.new_for(&class).is_some()
        || kinds.contains(&classes::c_name(&class).as_str())
}

/// The old objects. Dropping this frees those that no C code can be using.
pub struct Retired<'py> {
    py: Python<'py>,
    /// Old, new, and whether C code may have borrowed the old.
    pairs: Vec<(Obj<'py>, Obj<'py>, bool)>,
    left_alone: Vec<Obj<'py>>,
}

impl<'py> Retired<'py> {
    pub(super) fn new(py: Python<'py>, rewriter: &Rewriter<'py>, left_alone: Vec<Obj<'py>>) -> Self {
        let pairs =
            rewriter.pairs().map(|(old, new)| (old.clone(), new.clone(), rewriter.may_be_borrowed(old))).collect();
        Self { py, pairs, left_alone }
    }

    /// The pairs whose old object has references that the remap could not reach.
    /// The caller must have dropped its own.
    pub fn still_held(&self) -> Vec<(&Obj<'py>, &Obj<'py>)> {
        let mut explained: AddrMap<usize> = self.pairs.iter().map(|(old, ..)| (addr(old), 1)).collect();
        let running = frames::running_calls(self.py).into_iter().map(|call| call.function);
        let ours = self.pairs.iter().map(|(_, new, _)| new.clone()).chain(self.left_alone.iter().cloned());
        for object in self.left_alone.iter().flat_map(referents).chain(running).chain(ours) {
            explained.entry(addr(&object)).and_modify(|count| *count += 1);
        }
        self.pairs
            .iter()
            .filter(|(old, ..)| refcount(old) > explained[&addr(old)])
            .map(|(old, new, _)| (old, new))
            .collect()
    }
}

impl Drop for Retired<'_> {
    fn drop(&mut self) {
        let lock = || WAITING.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let mut waiting = std::mem::take(&mut *lock());
        waiting.extend(self.pairs.iter().filter(|(.., borrowed)| *borrowed).map(|(old, ..)| old.clone().unbind()));
        let candidates: AddrSet = waiting.iter().map(|object| object.as_ptr() as usize).collect();
        let in_use = frames::mentioned_by_c_code(self.py, &candidates);
        let (keep, free): (Vec<_>, Vec<_>) =
            waiting.into_iter().partition(|object| in_use.contains(&(object.as_ptr() as usize)));
        lock().extend(keep);
        free.into_iter().for_each(|object| object.drop_ref(self.py));
    }
}
