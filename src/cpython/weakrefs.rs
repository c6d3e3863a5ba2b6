//! Weak references: following them, and pointing them elsewhere.

use std::ptr;

use pyo3::ffi;
use pyo3::prelude::*;

use super::{Obj, is_exactly, is_subtype, own, sys};

type Reference = *mut sys::PyWeakReference;

fn is_proxy(object: &Obj) -> bool {
    is_exactly(object, &raw mut sys::_PyWeakref_ProxyType)
        || is_exactly(object, &raw mut sys::_PyWeakref_CallableProxyType)
}

fn as_reference(object: &Obj) -> Option<Reference> {
    let is_weak = is_subtype(object.get_type_ptr(), &raw mut sys::_PyWeakref_RefType) || is_proxy(object);
    is_weak.then(|| object.as_ptr().cast())
}

pub fn is_weak_reference(object: &Obj) -> bool {
    as_reference(object).is_some()
}

/// What a reference or proxy points to, while that is alive.
pub fn target<'py>(reference: &Obj<'py>) -> Option<Obj<'py>> {
    // SAFETY: the target is `None` or an object that has not been freed; at a count of zero it is dying.
    unsafe {
        let target = (*as_reference(reference)?).wr_object;
        (target != ffi::Py_None() && ffi::Py_REFCNT(target) > 0).then(|| own(reference.py(), target))
    }
}

pub fn references_to<'py>(object: &Obj<'py>) -> Vec<Obj<'py>> {
    let mut found = Vec::new();
    // SAFETY: the list holds weak references that have not been freed; at a count of zero one is dying.
    unsafe {
        let mut reference = sys::dp_weak_list(object.as_ptr()).as_ref().copied().unwrap_or(ptr::null_mut());
        while !reference.is_null() {
            if ffi::Py_REFCNT(reference.cast()) > 0 {
                found.push(own(object.py(), reference));
            }
            reference = (*reference).wr_next;
        }
    }
    found
}

/// Makes the next `hash()` of a live reference ask its target again.
pub fn forget_hash(reference: &Obj) {
    if let Some(raw) = as_reference(reference).filter(|_| target(reference).is_some()) {
        // SAFETY: `raw` is a live weak reference.
        unsafe { (*raw).hash = -1 };
    }
}

/// Points a live reference at `new`, with no callback. Does nothing if `new` takes no weak references.
pub fn retarget(reference: &Obj, new: &Obj) {
    let (Some(raw), Some(old)) = (as_reference(reference), target(reference)) else { return };
    // SAFETY: `raw` is in the list of `old`, and both lists are consistent again at the end.
    unsafe {
        let mut link = sys::dp_weak_list(new.as_ptr());
        if link.is_null() {
            return;
        }
        let (before, after) = ((*raw).wr_prev, (*raw).wr_next);
        *(if before.is_null() { sys::dp_weak_list(old.as_ptr()) } else { &raw mut (*before).wr_next }) = after;
        if !after.is_null() {
            (*after).wr_prev = before;
        }
        // CPython finds an object's shared reference and proxy in the first two places.
        let mut before = ptr::null_mut();
        for _ in 0..2 {
            if !(*link).is_null() {
                before = *link;
                link = &raw mut (*before).wr_next;
            }
        }
        ((*raw).wr_object, (*raw).hash) = (new.as_ptr(), -1);
        ((*raw).wr_prev, (*raw).wr_next) = (before, link.replace(raw));
        if !(*raw).wr_next.is_null() {
            (*(*raw).wr_next).wr_prev = raw;
        }
    }
}
