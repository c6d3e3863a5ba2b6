//! Safe wrappers around CPython's internals: all of the program's unsafe code, and all that
//! depends on CPython's version.
//!
//! A `Python` token or an `Obj` proves that the GIL is held. Nothing here runs Python code unless
//! its comment says so, which is what keeps raw pointers valid between one step and the next.
#![allow(unsafe_code)]

pub mod bytecode;
pub mod calls;
pub mod catching;
pub mod census;
pub mod classes;
pub mod events;
pub mod extras;
pub mod files;
mod filter;
pub mod flow;
pub mod frames;
pub mod functions;
pub mod instances;
pub mod listing;
pub mod moving;
pub mod process;
pub mod rewind;
pub mod runtime;
pub mod slots;
pub mod stack;
mod start;
mod sys;
pub mod tables;
pub mod threads;
mod traverse;
pub mod weakrefs;
pub mod young;

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};
use rustc_hash::{FxHashMap, FxHashSet};

pub use start::{Hook, run_interpreter, set_hook};

pub type Obj<'py> = Bound<'py, PyAny>;
pub type Class<'py> = Bound<'py, PyType>;
pub type Dict<'py> = Bound<'py, PyDict>;
/// Objects by identity. Whoever fills one keeps the objects alive.
pub type AddrSet = FxHashSet<usize>;
pub type AddrMap<V> = FxHashMap<usize, V>;

pub fn addr<T>(object: &Bound<'_, T>) -> usize {
    object.as_ptr() as usize
}

pub fn refcount<T>(object: &Bound<'_, T>) -> usize {
    // SAFETY: `object` is alive, and the count is the first word of every object.
    unsafe { *object.as_ptr().cast::<usize>() }
}

pub fn is_immortal(object: &Obj) -> bool {
    (refcount(object) as i32) < 0
}

/// The objects that `object` shows to the collector.
pub fn referents<'py>(object: &Obj<'py>) -> Vec<Obj<'py>> {
    let mut found = Vec::new();
    // SAFETY: `object` is alive, and taking a reference to a child changes nothing that it holds.
    unsafe {
        traverse::any_child(object.as_ptr(), |child| {
            found.push(own(object.py(), child));
            false
        });
    }
    found
}

/// Takes a reference of our own. `borrowed` must point to a live object.
unsafe fn own<T>(py: Python<'_>, borrowed: *mut T) -> Obj<'_> {
    // SAFETY: the caller vouches for the pointer.
    unsafe { Bound::from_borrowed_ptr(py, borrowed.cast()) }
}

/// As `own`, where null means that there is none.
unsafe fn own_if_any<T>(py: Python<'_>, borrowed: *mut T) -> Option<Obj<'_>> {
    // SAFETY: the caller vouches for the pointer.
    unsafe { Bound::from_borrowed_ptr_or_opt(py, borrowed.cast()) }
}

/// `object` must point to a live object.
unsafe fn type_of(object: *mut PyObject) -> *mut sys::PyTypeObject {
    // SAFETY: the caller vouches for the pointer.
    unsafe { (*object).ob_type.cast() }
}

/// The fields of a class. They may change when Python code runs, so do not keep the borrow.
fn fields<'a>(class: &'a Class) -> &'a sys::PyTypeObject {
    // SAFETY: `class` is a live type object for as long as it is borrowed.
    unsafe { &*class.as_ptr().cast() }
}

fn is_exactly(object: &Obj, class: *mut sys::PyTypeObject) -> bool {
    object.get_type_ptr().cast() == class
}

fn is_subtype(class: *mut ffi::PyTypeObject, base: *mut sys::PyTypeObject) -> bool {
    // SAFETY: this module passes only live types, and the call just reads the MRO.
    unsafe { ffi::PyType_IsSubtype(class, base.cast()) != 0 }
}

/// Turns C's status into a result.
fn check(py: Python, status: i32) -> PyResult<()> {
    if status < 0 { Err(PyErr::fetch(py)) } else { Ok(()) }
}
