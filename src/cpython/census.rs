//! One read-only walk over the heap, which finds all that a remap will have to touch.

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::PyList;

use super::filter::Filter;
use super::traverse::{any_child, any_child_of_container, is_container};
use super::{AddrSet, Obj, own, sys, type_of};

/// What to look for, by address.
#[derive(Default)]
pub struct Query {
    /// Objects whose holders are wanted.
    pub targets: AddrSet,
    /// More such objects, which are not about to be replaced.
    pub also_held: AddrSet,
    /// Classes whose direct instances are wanted.
    pub classes: AddrSet,
    /// Those of `classes` whose instances may be about to hash differently.
    pub rehashed: AddrSet,
    /// Code objects whose functions, generators and coroutines are wanted.
    pub codes: AddrSet,
    /// Set when a target may sit in a tuple or dict that the collector has stopped tracking.
    pub untracked: bool,
    /// Looks only at the objects made since the last collection.
    pub young_only: bool,
}

#[derive(Default)]
pub struct Census<'py> {
    pub holders: Vec<Obj<'py>>,
    pub instances: Vec<Obj<'py>>,
    pub functions: Vec<Obj<'py>>,
    pub generators: Vec<Obj<'py>>,
    /// Dicts and sets with a key whose hash may depend on a target or a rehashed class.
    pub tables: Vec<Obj<'py>>,
    /// Weak references that have cached such a hash.
    pub weakrefs: Vec<Obj<'py>>,
    pub set_iterators: Vec<Obj<'py>>,
    /// The `__mro__` and `__bases__` tuples among the holders, which only `classes` may change.
    pub lineages: AddrSet,
    /// Classes that are still being made, from a base that is a target.
    pub unfinished: Vec<Obj<'py>>,
}

/// How far to look into each part of a key that hashes by value: an instance, its dict, and an instance held there.
const KEY_DEPTH: u32 = 3;
/// A key with more parts than this is rehashed without a further look.
const KEY_PARTS: u32 = 96;

struct Walk<'a, 'py> {
    py: Python<'py>,
    targets: Filter<'a>,
    held: Filter<'a>,
    classes: Filter<'a>,
    rehashed: Filter<'a>,
    codes: Filter<'a>,
    checks_keys: bool,
    identity_hash: usize,
    no_hash: usize,
    found: Census<'py>,
}

/// Every method takes a live object.
impl Walk<'_, '_> {
    #[inline(always)]
    unsafe fn inspect(&mut self, object: *mut PyObject) {
        // SAFETY: `object` is a live container, and each cast follows a test of its type.
        unsafe {
            let class = type_of(object);
            if !self.held.is_empty() && any_child_of_container(object, self.held.test()) {
                self.found.holders.push(own(self.py, object));
            }
            if self.classes.has(class) {
                self.found.instances.push(own(self.py, object));
            }
            // Most of a heap is plain instances, sequences and dicts of names, which need no more tests.
            let flags = (*class).tp_flags;
            let is_plain = (*class).tp_basicsize as usize <= size_of::<PyObject>()
                || flags & (ffi::Py_TPFLAGS_LIST_SUBCLASS | ffi::Py_TPFLAGS_TUPLE_SUBCLASS) != 0
                || flags & ffi::Py_TPFLAGS_DICT_SUBCLASS != 0 && sys::dp_has_general_keys(object) == 0;
            if !is_plain {
                self.inspect_builtin(object);
            }
        }
    }

    unsafe fn inspect_builtin(&mut self, object: *mut PyObject) {
        // SAFETY: `object` is alive, and each cast follows a test of its type.
        unsafe {
            let class = type_of(object);
            let flags = (*class).tp_flags;
            let (py, is) = (self.py, |other: *mut sys::PyTypeObject| class == other);
            if flags & ffi::Py_TPFLAGS_TYPE_SUBCLASS != 0 {
                let (mro, bases) =
                    ((*object.cast::<sys::PyTypeObject>()).tp_mro, (*object.cast::<sys::PyTypeObject>()).tp_bases);
                for lineage in [mro, bases] {
                    if !lineage.is_null() && any_child(lineage, |base| self.targets.has(base)) {
                        self.found.lineages.insert(lineage as usize);
                        if (*object.cast::<sys::PyTypeObject>()).tp_flags & ffi::Py_TPFLAGS_READYING != 0 {
                            self.found.unfinished.push(own(py, object));
                        }
                    }
                }
            } else if is(&raw mut sys::PyFunction_Type) {
                if self.codes.has((*object.cast::<sys::PyFunctionObject>()).func_code) {
                    self.found.functions.push(own(py, object));
                }
            } else if is(&raw mut sys::PyGen_Type) || is(&raw mut sys::PyCoro_Type) || is(&raw mut sys::PyAsyncGen_Type)
            {
                if sys::dp_frame_of(object).as_ref().is_some_and(|frame| self.codes.has(frame.f_executable)) {
                    self.found.generators.push(own(py, object));
                }
            } else if !self.checks_keys {
            } else if is((&raw mut ffi::PySetIter_Type).cast()) {
                self.found.set_iterators.push(own(py, object));
            } else if self.has_suspect_key(object) {
                self.found.tables.push(own(py, object));
            } else if is_weakref(object)
                && (*object.cast::<sys::PyWeakReference>()).hash != -1
                && self.is_suspect(object)
            {
                self.found.weakrefs.push(own(py, object));
            }
        }
    }

    unsafe fn has_suspect_key(&self, object: *mut PyObject) -> bool {
        // SAFETY: each iteration follows a test of the type, and nothing changes the table meanwhile.
        unsafe {
            let (mut position, mut key, mut hash) = (0, std::ptr::null_mut(), 0);
            let none = std::ptr::null_mut();
            if (*type_of(object)).tp_flags & ffi::Py_TPFLAGS_DICT_SUBCLASS != 0 {
                while sys::_PyDict_Next(object, &mut position, &mut key, none, &mut hash) != 0 {
                    if self.is_suspect(key) {
                        return true;
                    }
                }
            } else if (*type_of(object)).tp_weaklistoffset > 0 && ffi::PyAnySet_Check(object) != 0 {
                while sys::_PySet_NextEntry(object, &mut position, &mut key, &mut hash) > 0 {
                    if self.is_suspect(key) {
                        return true;
                    }
                }
            }
            false
        }
    }

    /// Whether the hash of `key` may be about to change.
    unsafe fn is_suspect(&self, key: *mut PyObject) -> bool {
        // SAFETY: `key` is alive.
        unsafe { self.reaches_change(key, KEY_DEPTH, &mut { KEY_PARTS }) }
    }

    unsafe fn reaches_change(&self, part: *mut PyObject, depth: u32, budget: &mut u32) -> bool {
        // SAFETY: `part` is alive, as is a weak reference's target while its count is not zero.
        unsafe {
            let class = type_of(part);
            if self.targets.has(part) || self.rehashed.has(class) {
                return true;
            }
            let flags = (*class).tp_flags;
            let by_identity = (*class).tp_hash.is_some_and(|hash| hash as usize == self.identity_hash);
            let is_definition = flags & ffi::Py_TPFLAGS_TYPE_SUBCLASS != 0
                || class == &raw mut sys::PyFunction_Type
                || class == (&raw mut ffi::PyModule_Type).cast();
            let by_value = !by_identity && (*class).tp_hash.is_some_and(|hash| hash as usize != self.no_hash);
            let depth = if by_value { KEY_DEPTH } else { depth };
            if flags & ffi::Py_TPFLAGS_HAVE_GC == 0
                || depth == 0
                || by_identity && (is_definition || depth == KEY_DEPTH)
            {
                return false;
            }
            if *budget == 0 {
                return true;
            }
            *budget -= 1;
            if is_weakref(part) {
                let target = (*part.cast::<sys::PyWeakReference>()).wr_object;
                return ffi::Py_REFCNT(target) > 0 && self.reaches_change(target, depth, budget);
            }
            let is_transparent = flags & ffi::Py_TPFLAGS_TUPLE_SUBCLASS != 0 || ffi::PyFrozenSet_CheckExact(part) != 0;
            any_child(part, |child| self.reaches_change(child, depth - u32::from(!is_transparent), budget))
        }
    }

    /// Inspects the tuples and dicts under `object` that are in none of the collector's lists.
    unsafe fn inspect_untracked(&mut self, object: *mut PyObject, seen: &mut AddrSet) {
        let mut pending = vec![object];
        while let Some(parent) = pending.pop() {
            // SAFETY: each pending object is held by a live one, and nothing is freed during the walk.
            unsafe {
                if parent != object {
                    self.inspect(parent);
                }
                any_child(parent, |child| {
                    let may_be_untracked = ffi::PyTuple_CheckExact(child) != 0 || ffi::PyDict_CheckExact(child) != 0;
                    // One with a single reference cannot be met twice, and need not be remembered.
                    if may_be_untracked
                        && ffi::PyObject_GC_IsTracked(child) == 0
                        && (ffi::Py_REFCNT(child) == 1 || seen.insert(child as usize))
                    {
                        pending.push(child);
                    }
                    false
                });
            }
        }
    }
}

unsafe fn is_weakref(object: *mut PyObject) -> bool {
    // SAFETY: the caller passes a live object.
    unsafe {
        (*type_of(object)).tp_basicsize as usize >= size_of::<sys::PyWeakReference>()
            && super::is_subtype((*object).ob_type, &raw mut sys::_PyWeakref_RefType)
    }
}

/// Whether a tuple or dict that holds `object` may be missing from the collector's lists.
pub fn may_hide(object: &Obj) -> bool {
    // SAFETY: `object` is alive.
    unsafe { !is_container(object.as_ptr()) }
}

pub fn take<'py>(py: Python<'py>, query: &Query) -> Census<'py> {
    let variables = if query.untracked { super::frames::running_values(py) } else { Vec::new() };
    let held = query.targets.union(&query.also_held).copied().collect();
    let hash_function = |class| super::fields(&class).tp_hash.map_or(0, |hash| hash as usize);
    let mut walk = Walk {
        py,
        held: Filter::new(&held),
        targets: Filter::new(&query.targets),
        classes: Filter::new(&query.classes),
        rehashed: Filter::new(&query.rehashed),
        codes: Filter::new(&query.codes),
        checks_keys: !query.targets.is_empty() || !query.rehashed.is_empty(),
        identity_hash: hash_function(py.get_type::<PyAny>()),
        no_hash: hash_function(py.get_type::<PyList>()),
        found: Census::default(),
    };
    let mut seen = AddrSet::default();
    // SAFETY: the GIL is held and the walk only takes references, so the lists do not change. Each
    // link is followed by its object, which is alive unless its count has reached zero.
    unsafe {
        for head in (0..if query.young_only { 1 } else { i32::MAX })
            .map(|index| sys::dp_generation(index))
            .take_while(|head| !head.is_null())
        {
            let mut link = (*head)._gc_next as *mut sys::PyGC_Head;
            while link != head {
                let object = link.add(1).cast::<PyObject>();
                link = (*link)._gc_next as *mut sys::PyGC_Head;
                if *object.cast::<usize>() != 0 {
                    walk.inspect(object);
                    if query.untracked {
                        walk.inspect_untracked(object, &mut seen);
                    }
                }
            }
        }
        for value in variables.iter().map(Bound::as_ptr) {
            if is_container(value) && ffi::PyObject_GC_IsTracked(value) == 0 && seen.insert(value as usize) {
                walk.inspect(value);
                walk.inspect_untracked(value, &mut seen);
            }
        }
    }
    walk.found
}
