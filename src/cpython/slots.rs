//! Overwrites references, where C code cannot tell the difference, and takes the writes back.

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFrozenSet, PyList, PySet, PyTuple, PyType};

use super::filter::Filter;
use super::traverse::{self, Slot};
use super::{AddrMap, AddrSet, Class, Obj, addr, classes, fields, frames, is_exactly, is_subtype, sys};

/// What C code may assume about the content of a slot, from least to most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Place {
    /// Nothing: Python code can assign any object there.
    Variable,
    /// Nothing about its type, but C code may have borrowed it, since it never changes.
    Constant,
    /// That it keeps its kind: it is still a class, an exception, an iterator.
    Field,
    /// That it keeps its C layout: the `self` of a built-in method.
    Receiver,
}

/// C types whose every slot takes any object, apart from those known by their flags.
const GENERAL_HOLDERS: [&str; 9] = [
    "collections.deque",
    "cell",
    "method",
    "property",
    "classmethod",
    "staticmethod",
    "functools.partial",
    "itertools.repeat",
    "_queue.SimpleQueue",
];
/// C types that other C code only ever calls or asks for attributes.
const CALLABLE_WRAPPERS: [&str; 7] = [
    "function",
    "method",
    "property",
    "classmethod",
    "staticmethod",
    "functools.partial",
    "functools._lru_cache_wrapper",
];

fn keeps_layout(old: &Class, new: &Class) -> bool {
    classes::is_subclass(&classes::solid_base(new), &classes::solid_base(old))
}

/// The most demanding place in which `new` may stand for `old`.
fn reach(old: &Obj, new: &Obj) -> Place {
    let (old_class, new_class) = (old.get_type(), new.get_type());
    let base = classes::solid_base(&old_class);
    let is_exception = |class: &Class| fields(class).tp_flags & ffi::Py_TPFLAGS_BASE_EXC_SUBCLASS != 0;
    let same_layout = keeps_layout(&old_class, &new_class);
    if let (Ok(old), Ok(new)) = (old.cast::<PyType>(), new.cast::<PyType>()) {
        return match (same_layout, keeps_layout(old, new)) {
            (true, true) => Place::Receiver,
            (true, false) => Place::Field,
            (false, _) => Place::Constant,
        };
    }
    let is_opaque = base.is(old.py().get_type::<PyAny>())
        || CALLABLE_WRAPPERS.contains(&classes::c_name(&base).as_str())
        || is_exception(&old_class) && is_exception(&new_class);
    match (is_opaque && classes::has_next_slot(&old_class) <= classes::has_next_slot(&new_class), same_layout) {
        (true, true) => Place::Receiver,
        (true, false) => Place::Field,
        (false, _) => Place::Constant,
    }
}

fn place_in(holder: &Obj, slot: Slot) -> Place {
    if let Some(place) = frames::place_in_frame_of(holder, slot) {
        return place;
    }
    if holder.is_instance_of::<PyList>() || holder.is_instance_of::<PyDict>() || holder.is_instance_of::<PySet>() {
        return Place::Variable;
    }
    if holder.is_instance_of::<PyTuple>() || holder.is_instance_of::<PyFrozenSet>() {
        return Place::Constant;
    }
    let class = holder.get_type();
    let base = classes::solid_base(&class);
    let added = fields(&base).tp_basicsize as usize..fields(&class).tp_basicsize as usize;
    if base.is(holder.py().get_type::<PyAny>()) || added.contains(&(slot as usize).wrapping_sub(addr(holder))) {
        return Place::Variable;
    }
    match classes::c_name(&base).as_str() {
        "collections.deque" | "cell" => Place::Variable,
        "builtin_function_or_method" | "builtin_method" | "method-wrapper" | "super" => Place::Receiver,
        name if GENERAL_HOLDERS.contains(&name) || name.starts_with("hamt_") => Place::Constant,
        _ => Place::Field,
    }
}

struct Redirect<'py> {
    old: Obj<'py>,
    new: Obj<'py>,
    reach: Place,
}

/// A set of redirections, and the journal of what it wrote. It keeps every old and new object alive.
#[derive(Default)]
pub struct Rewriter<'py> {
    redirects: AddrMap<Redirect<'py>>,
    /// For each slot that was written, the old object that it held.
    journal: AddrMap<usize>,
    holders: Vec<Obj<'py>>,
    borrowable: AddrSet,
}

impl<'py> Rewriter<'py> {
    pub fn add(&mut self, old: Obj<'py>, new: Obj<'py>) {
        self.redirects.insert(addr(&old), Redirect { reach: reach(&old, &new), old, new });
    }

    pub fn new_for<T>(&self, old: &Bound<'py, T>) -> Option<&Obj<'py>> {
        self.redirects.get(&addr(old)).map(|redirect| &redirect.new)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&Obj<'py>, &Obj<'py>)> {
        self.redirects.values().map(|redirect| (&redirect.old, &redirect.new))
    }

    pub fn writes(&self) -> usize {
        self.journal.len()
    }

    /// Whether C code may still be using `old` without owning a reference to it.
    pub fn may_be_borrowed(&self, old: &Obj) -> bool {
        self.borrowable.contains(&addr(old)) || old.is_instance_of::<PyType>()
    }

    /// `slot` must own a reference or be null.
    unsafe fn write(&mut self, slot: Slot, place: Place) -> bool {
        // SAFETY: the caller vouches for `slot`.
        let old = unsafe { *slot } as usize;
        let Some(redirect) = self.redirects.get(&old).filter(|redirect| place <= redirect.reach) else {
            return false;
        };
        // A running generator's variables are met twice: in the generator and on its thread.
        if self.journal.contains_key(&(slot as usize)) {
            return false;
        }
        self.journal.insert(slot as usize, old);
        if place != Place::Variable {
            self.borrowable.insert(old);
        }
        // SAFETY: `reach` allows the new object in this place, and `redirect` keeps the old one alive.
        unsafe { ffi::Py_DecRef(slot.replace(redirect.new.clone().into_ptr())) };
        true
    }

    /// Redirects the references in `holders`, in running frames if `frames`, and in the interpreter's own tables.
    pub fn rewrite(&mut self, py: Python<'py>, holders: &[Obj<'py>], frames: bool) {
        let running = if frames { frames::running_slots(py) } else { Vec::new() };
        for (slot, place) in running {
            // SAFETY: no thread has run since the frames were read.
            unsafe { self.write(slot, place) };
        }
        let olds = self.redirects.keys().copied().collect();
        let olds = Filter::new(&olds);
        for holder in holders.iter().map(Some).chain([None]) {
            let mut wrote = false;
            // SAFETY: `holder` is a live container, and writing frees nothing, so its slots stay put.
            unsafe {
                for slot in traverse::slots(holder.map(Bound::as_ptr), olds.test()) {
                    wrote |= self.write(slot, holder.map_or(Place::Field, |holder| place_in(holder, slot)));
                }
                if let Some(holder) = holder.filter(|_| wrote) {
                    if ffi::PyObject_GC_IsTracked(holder.as_ptr()) == 0 {
                        ffi::PyObject_GC_Track(holder.as_ptr().cast());
                    }
                    self.holders.push(holder.clone());
                }
            }
        }
        self.drop_borrowed_caches(py);
    }

    /// Puts the old objects back in each written slot that still exists and still holds the new one.
    pub fn undo(&mut self, py: Python<'py>) {
        let news: AddrSet = self.pairs().map(|(_, new)| addr(new)).collect();
        let is_new = |child: *mut PyObject| news.contains(&(child as usize));
        let mut slots: Vec<Slot> = frames::running_slots(py).into_iter().map(|(slot, _)| slot).collect();
        for holder in self.holders.iter().map(Some).chain([None]) {
            // SAFETY: `holder` is a live container.
            slots.extend(unsafe { traverse::slots(holder.map(Bound::as_ptr), is_new) });
        }
        for slot in slots {
            let Some(old) = self.journal.remove(&(slot as usize)) else { continue };
            let redirect = &self.redirects[&old];
            // SAFETY: the slot was found just now, it held this very object before, and `redirect`
            // keeps the new one alive.
            unsafe {
                if *slot == redirect.new.as_ptr() {
                    ffi::Py_DecRef(slot.replace(redirect.old.clone().into_ptr()));
                }
            }
        }
        self.drop_borrowed_caches(py);
    }

    /// The interpreter caches borrowed pointers to class attributes, property getters and context values.
    fn drop_borrowed_caches(&self, py: Python<'py>) {
        // SAFETY: the GIL is held.
        unsafe { sys::dp_forget_context_values() };
        let is_property = |holder: &Obj| is_subtype(holder.get_type_ptr(), (&raw mut ffi::PyProperty_Type).cast());
        let is_dict = |holder: &Obj| is_exactly(holder, (&raw mut ffi::PyDict_Type).cast());
        let written: AddrSet = self.holders.iter().filter(|it| is_dict(it) || is_property(it)).map(addr).collect();
        if written.is_empty() {
            return;
        }
        let any_property = self.holders.iter().any(is_property);
        for class in classes::all_classes(py).iter().filter(|class| classes::is_heap_class(class)) {
            let dict = classes::class_dict(class);
            let has_written_property = || dict.iter().any(|(_, value)| written.contains(&addr(&value)));
            if written.contains(&addr(&dict)) || any_property && has_written_property() {
                classes::refresh(class);
            }
        }
    }
}
