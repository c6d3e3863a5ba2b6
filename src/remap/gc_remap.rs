//! `gc.remap(mapping, ignore=None)`: reads and validates the arguments.

use pyo3::exceptions::{PyRuntimeError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyTuple, PyType};

use super::{Remap, Request, name_of};
use crate::cpython::runtime::{self, Exclusive};
use crate::cpython::{AddrMap, Obj, addr, classes, functions, instances, is_immortal, referents, weakrefs};

/// Types whose objects the interpreter shares between unrelated uses.
const SHARED: [&str; 7] = ["int", "float", "complex", "str", "bytes", "tuple", "range"];
/// Types that are part of the interpreter's own machinery.
const INTERNAL: [&str; 6] =
    ["code", "frame", "cell", "_contextvars.ContextVar", "PyCapsule", "functools._lru_list_elem"];
/// Functions and descriptors written in C, whose addresses the interpreter caches.
const C_FUNCTIONS: [&str; 7] = [
    "builtin_function_or_method",
    "builtin_method",
    "method_descriptor",
    "classmethod_descriptor",
    "wrapper_descriptor",
    "getset_descriptor",
    "member_descriptor",
];

#[pyfunction]
pub fn remap<'py>(py: Python<'py>, mapping: Obj<'py>, ignore: Obj<'py>) -> PyResult<()> {
    let mut request = Request::default();
    read_pairs(&mapping, &mut request)?;
    read_ignored(&ignore, &mut request)?;
    if request.pairs.is_empty() {
        return Ok(());
    }
    let section = Exclusive::enter(py);
    if Remap::is_in_progress() {
        return Err(PyRuntimeError::new_err("cannot remap from inside another remap; call gc.remap() after it"));
    }
    // Another thread's remap may have changed these objects while this one waited.
    request.pairs.iter().try_for_each(|(old, new)| validate(old, new))?;
    let outcome = Remap::begin(py, &request, |_| Ok(()))?.commit();
    // The old objects' finalisers run last, with the other threads let in again.
    drop((section, request));
    outcome.map(drop)
}

fn read_pairs<'py>(mapping: &Obj<'py>, request: &mut Request<'py>) -> PyResult<()> {
    let wrong = |what: &Obj| {
        let found = name_of(&what.get_type());
        PyTypeError::new_err(format!(
            "gc.remap() takes a mapping or an iterable of (old, new) pairs, but found `{found}`"
        ))
    };
    let items = if mapping.hasattr("keys")? { mapping.call_method0("items")? } else { mapping.clone() };
    let mut targets = AddrMap::default();
    for item in items.try_iter().map_err(|_| wrong(mapping))? {
        let item = item?;
        let is_sequence = item.is_instance_of::<PyTuple>() || item.is_instance_of::<PyList>();
        let [old, new]: [Obj; 2] = item.extract().ok().filter(|_| is_sequence).ok_or_else(|| wrong(&item))?;
        match targets.insert(addr(&old), (old.clone(), new.clone())) {
            Some((_, earlier)) if !earlier.is(&new) => {
                let class = name_of(&old.get_type());
                return Err(PyValueError::new_err(format!(
                    "one `{class}` is mapped to two different objects; give it one"
                )));
            }
            None if !old.is(&new) => request.pairs.push((old, new)),
            _ => {}
        }
        request.ignore.push(item);
    }
    // The mapping is left alone, along with the dict that a mapping class keeps its items in.
    request.ignore.push(mapping.clone());
    if !mapping.is_instance_of::<PyDict>() && !mapping.is(&items) {
        let is_old = |key: &Obj| targets.contains_key(&addr(weakrefs::target(key).as_ref().unwrap_or(key)));
        let attributes = instances::instance_dict(mapping).into_iter().flat_map(|dict| dict.values());
        let dicts = referents(mapping).into_iter().chain(attributes).filter_map(|part| part.cast_into::<PyDict>().ok());
        for dict in dicts.filter(|dict| dict.iter().any(|(key, _)| is_old(&key))) {
            request.ignore.extend(dict.keys().iter().filter(weakrefs::is_weak_reference));
            request.ignore.push(dict.into_any());
        }
    }
    Ok(())
}

fn read_ignored<'py>(ignore: &Obj<'py>, request: &mut Request<'py>) -> PyResult<()> {
    if ignore.is_none() {
        return Ok(());
    }
    let objects = ignore
        .try_iter()
        .map_err(|_| PyTypeError::new_err("`ignore` must be an iterable of objects, such as a list"))?;
    for object in objects {
        let object = object?;
        let namespace =
            object.cast::<PyType>().ok().map(classes::class_dict).or_else(|| instances::instance_dict(&object));
        request.ignore.extend(namespace.map(Bound::into_any));
        request.ignore.push(object);
    }
    request.ignore.push(ignore.clone());
    Ok(())
}

fn validate(old: &Obj, new: &Obj) -> PyResult<()> {
    let describe = |object: &Obj| match object.cast::<PyType>() {
        Ok(class) => format!("the class `{}`", name_of(class)),
        Err(_) => format!("a `{}`", name_of(&object.get_type())),
    };
    let refuse =
        |why: &str| Err(PyTypeError::new_err(format!("cannot remap {} to {}: {why}", describe(old), describe(new))));
    for object in [old, new] {
        let kind = classes::c_name(&object.get_type());
        if object.cast::<PyType>().is_ok_and(|class| !classes::is_python_class(class)) {
            return refuse("only classes written in Python can be remapped");
        }
        let is_builtin = !classes::is_python_class(&object.get_type());
        if is_immortal(object) || is_builtin && SHARED.contains(&kind.as_str()) {
            return refuse("such values are shared by unrelated code; assign the variable instead");
        }
        if is_builtin && (INTERNAL.contains(&kind.as_str()) || kind.starts_with("hamt"))
            || weakrefs::is_weak_reference(object)
        {
            return refuse("the interpreter relies on such objects; remap the function or object that it belongs to");
        }
    }
    if C_FUNCTIONS.contains(&classes::c_name(&old.get_type()).as_str()) || runtime::is_c_module(old) {
        return refuse("it is written in C; remap the Python code that uses it");
    }
    // `zip` and `map` call `__next__` of what they hold without checking that C has a slot for it.
    let same_kind = classes::solid_base(&old.get_type()).is(classes::solid_base(&new.get_type()))
        && classes::has_next_slot(&old.get_type()) <= classes::has_next_slot(&new.get_type());
    let wraps_function = functions::code_of(old).is_some() && new.is_callable() && !new.is_instance_of::<PyType>();
    if same_kind || wraps_function { Ok(()) } else { refuse("they are different kinds of object") }
}
