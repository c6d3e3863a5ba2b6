//! Instances: changing their class, and reading or writing their data without the class's say.

use pyo3::exceptions::PyTypeError;
use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

use super::classes::{self, Layout};
use super::{Class, Dict, Obj, check, fields, own_if_any, sys};

/// Proof that instances of one class can become instances of another where they lie.
pub struct Retyping<'py> {
    from: Class<'py>,
    to: Class<'py>,
}

impl<'py> Retyping<'py> {
    pub fn between(from: &Class<'py>, to: &Class<'py>) -> Option<Self> {
        let is_plain = |class: &Class<'py>| {
            classes::is_python_class(class) || class.is(class.py().get_type::<pyo3::types::PyType>())
        };
        (is_plain(from) && is_plain(to) && Layout::of(from) == Layout::of(to))
            .then(|| Self { from: from.clone(), to: to.clone() })
    }

    /// Lets attributes stay inside the instances, if the new class has had none of its own.
    pub fn share_attribute_order(&self) {
        if classes::is_python_class(&self.from) && classes::is_python_class(&self.to) {
            // SAFETY: both are heap types, and the shim checks that no instance depends on the order.
            unsafe { sys::dp_share_keys(self.to.as_ptr().cast(), self.from.as_ptr().cast()) }
        }
    }

    pub fn apply(&self, object: &Obj) -> PyResult<()> {
        retype(object, &self.from, &self.to)
    }

    pub fn undo(&self, object: &Obj) -> PyResult<()> {
        retype(object, &self.to, &self.from)
    }
}

fn retype(object: &Obj, from: &Class, to: &Class) -> PyResult<()> {
    if object.get_type_ptr() != from.as_type_ptr() {
        return Ok(());
    }
    // SAFETY: the two layouts are equal, and `from` keeps the former class alive. `type` is static
    // but immortal, so it does not matter that its instances own no reference to it.
    check(object.py(), unsafe { sys::dp_retype(object.as_ptr(), to.as_ptr().cast()) })
}

/// A new instance of `class` made by its solid base alone, from `arguments`.
pub fn allocate<'py>(class: &Class<'py>, arguments: &Bound<'py, PyTuple>) -> PyResult<Obj<'py>> {
    let base = classes::solid_base(class);
    let new = fields(&base).tp_new.ok_or_else(|| PyTypeError::new_err("its base cannot be instantiated"))?;
    // SAFETY: `class` has the layout that its solid base's constructor expects.
    unsafe {
        // `object.__new__` would refuse an abstract class.
        let made = if base.is(class.py().get_type::<PyAny>()) {
            ffi::PyType_GenericAlloc(class.as_type_ptr(), 0)
        } else {
            new(class.as_ptr().cast(), arguments.as_ptr(), std::ptr::null_mut())
        };
        Bound::from_owned_ptr_or_err(class.py(), made)
    }
}

/// Keeps `__del__` from running on an instance whose data lives on in another.
pub fn skip_finalizer(object: &Obj) {
    if classes::is_python_class(&object.get_type()) {
        // SAFETY: instances of Python classes have a collector's header.
        unsafe { sys::dp_skip_finalizer(object.as_ptr()) }
    }
}

/// The object's real `__dict__`, made now if need be. A class has none in this sense.
pub fn instance_dict<'py>(object: &Obj<'py>) -> Option<Dict<'py>> {
    if !classes::has_instance_dict(&object.get_type()) || object.is_instance_of::<pyo3::types::PyType>() {
        return None;
    }
    // SAFETY: the object's type has a dict, and the result is null or a new reference.
    let dict = unsafe {
        Bound::from_owned_ptr_or_err(object.py(), ffi::PyObject_GenericGetDict(object.as_ptr(), std::ptr::null_mut()))
    };
    dict.ok()?.cast_into().ok()
}

/// Reads and writes the attributes of one class's instances, in slots or in the dict.
pub struct Attributes<'py> {
    class: Class<'py>,
    layout: Layout,
}

impl<'py> Attributes<'py> {
    pub fn of(class: &Class<'py>) -> Self {
        Self { class: class.clone(), layout: Layout::of(class) }
    }

    fn slot(&self, object: &Obj, name: &str) -> Option<*mut *mut PyObject> {
        let (_, offset) = self.layout.slots.iter().find(|(slot, _)| slot == name)?;
        (object.get_type_ptr() == self.class.as_type_ptr()).then(|| object.as_ptr().wrapping_byte_add(*offset).cast())
    }

    fn slot_value(&self, object: &Obj<'py>, name: &str) -> Option<Obj<'py>> {
        // SAFETY: the slot lies inside the object, and owns a reference or is null.
        self.slot(object, name).and_then(|slot| unsafe { own_if_any(object.py(), *slot) })
    }

    pub fn all(&self, object: &Obj<'py>) -> Vec<(Obj<'py>, Obj<'py>)> {
        let in_slot = |(name, _): &(String, usize)| {
            Some((PyString::intern(object.py(), name).into_any(), self.slot_value(object, name)?))
        };
        self.layout.slots.iter().rev().filter_map(in_slot).chain(instance_dict(object).into_iter().flatten()).collect()
    }

    pub fn get(&self, object: &Obj<'py>, name: &str) -> Option<Obj<'py>> {
        self.slot_value(object, name).or_else(|| instance_dict(object)?.get_item(name).ok()?)
    }

    /// Stores `value`, or deletes the attribute. Returns false if the object has no room for it.
    /// Dropping the former value may run Python code.
    pub fn set(&self, object: &Obj<'py>, name: &Obj<'py>, value: Option<&Obj<'py>>) -> PyResult<bool> {
        if let Some(slot) = name.extract().ok().and_then(|name| self.slot(object, name)) {
            let value = value.map_or(std::ptr::null_mut(), |value| value.clone().into_ptr());
            // SAFETY: the slot lies inside the object, and owns a reference or is null.
            unsafe { ffi::Py_DecRef(slot.replace(value)) };
            return Ok(true);
        }
        let Some(dict) = instance_dict(object) else { return Ok(false) };
        value.map_or_else(|| dict.del_item(name), |value| dict.set_item(name, value)).map(|()| true)
    }
}
