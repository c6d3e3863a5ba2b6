//! `tp_traverse`, with closures for visitors.
//!
//! Callers pass a live object, and closures that free nothing and run no Python code. A panic
//! in one aborts the process, as it cannot unwind through C.

use std::ffi::{c_int, c_void};

use pyo3::ffi::{self, PyObject};

use super::{sys, type_of};

type Visit = unsafe extern "C" fn(*mut PyObject, *mut c_void) -> c_int;
pub type Slot = *mut *mut PyObject;

/// Whether the collector could ever track `object`.
pub unsafe fn is_container(object: *mut PyObject) -> bool {
    // SAFETY: `object` is alive, so its type is too.
    unsafe {
        let class = &*type_of(object);
        class.tp_flags & ffi::Py_TPFLAGS_HAVE_GC != 0 && class.tp_is_gc.is_none_or(|is_gc| is_gc(object) != 0)
    }
}

#[inline(always)]
unsafe fn traverse(object: *mut PyObject, visit: Visit, state: *mut c_void) -> c_int {
    // SAFETY: `object` is a live container, and `state` is what `visit` expects.
    unsafe { (*type_of(object)).tp_traverse.map_or(0, |traverse| traverse(object, Some(visit), state)) }
}

/// As `any_child`, for an object that is known to be a container.
#[inline(always)]
pub unsafe fn any_child_of_container<F: FnMut(*mut PyObject) -> bool>(object: *mut PyObject, mut test: F) -> bool {
    unsafe extern "C" fn visit<F: FnMut(*mut PyObject) -> bool>(child: *mut PyObject, test: *mut c_void) -> c_int {
        // SAFETY: `test` is the closure below, which outlives the traversal.
        unsafe { (*test.cast::<F>())(child) as c_int }
    }
    // SAFETY: the caller vouches for `object`.
    unsafe { traverse(object, visit::<F>, (&raw mut test).cast()) != 0 }
}

/// Shows `test` each child of `object`, until it returns true.
pub unsafe fn any_child(object: *mut PyObject, test: impl FnMut(*mut PyObject) -> bool) -> bool {
    // SAFETY: the caller vouches for `object`.
    unsafe { is_container(object) && any_child_of_container(object, test) }
}

/// The layout that `Py_VISIT_SLOT` expects of a visitor's state.
#[repr(C)]
struct SlotVisitor<F> {
    take_slot: unsafe extern "C" fn(Slot, *mut c_void) -> c_int,
    found: Vec<Slot>,
    wanted: F,
}

unsafe extern "C" fn ask_for_slot<F: Fn(*mut PyObject) -> bool>(child: *mut PyObject, visitor: *mut c_void) -> c_int {
    // SAFETY: `visitor` is the state that `slots` passed.
    let wanted = unsafe { &(*visitor.cast::<SlotVisitor<F>>()).wanted };
    if wanted(child) { sys::_Py_VISIT_WANTS_SLOT as c_int } else { 0 }
}

unsafe extern "C" fn take_slot<F>(slot: Slot, visitor: *mut c_void) -> c_int {
    // A slot between this frame and the visitor's is a local copy in some `tp_traverse`.
    let here = 0u8;
    if !(&raw const here as usize..visitor as usize).contains(&(slot as usize)) {
        // SAFETY: `visitor` is the state that `slots` passed.
        unsafe { (*visitor.cast::<SlotVisitor<F>>()).found.push(slot) };
    }
    0
}

/// The writable fields whose content is `wanted`: those of `holder`, or else the interpreter's own.
pub unsafe fn slots<F: Fn(*mut PyObject) -> bool>(holder: Option<*mut PyObject>, wanted: F) -> Vec<Slot> {
    let mut visitor = SlotVisitor { take_slot: take_slot::<F>, wanted, found: Vec::new() };
    let state = (&raw mut visitor).cast();
    // SAFETY: the caller vouches for `holder`, and `state` is what `ask_for_slot` expects.
    unsafe {
        match holder {
            Some(holder) => {
                traverse(holder, ask_for_slot::<F>, state);
                // An object changes class in `instances`, which knows about layouts.
                visitor.found.retain(|&slot| slot.cast() != &raw mut (*holder).ob_type);
            }
            None => drop(sys::dp_visit_roots(Some(ask_for_slot::<F>), state)),
        }
    }
    visitor.found
}
