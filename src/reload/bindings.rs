//! What a statement bound a name to, remembered without keeping it alive.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{
    PyBool, PyBytes, PyComplex, PyFloat, PyFrozenSet, PyInt, PyString, PyTuple, PyType, PyWeakrefReference,
};

use super::table::Table;
use crate::cpython::{Class, Dict, Obj, addr, classes, functions, weakrefs};

/// Strings and tuples longer than this are not kept.
const LONGEST_VALUE: usize = 1024;

#[derive(Clone)]
pub struct Binding {
    pub name: String,
    held: Held,
    pub snapshot: Option<Arc<Snapshot>>,
}

#[derive(Clone)]
enum Held {
    /// A small immutable value, whose lifetime no program can observe.
    Value(Arc<Py<PyAny>>),
    /// A weak reference, which follows a remap.
    Weak(Arc<Py<PyAny>>),
    Address(usize),
}

/// The attributes that a class or function had when its statement ended, by address. Whatever
/// differs from this later is the program's state.
#[derive(Clone, Default)]
pub struct Snapshot(pub Table<Entry>);

#[derive(Clone)]
pub struct Entry {
    pub address: usize,
    /// Of a built-in container.
    pub length: Option<usize>,
    pub inner: Option<Arc<Snapshot>>,
}

impl Entry {
    /// `prefix` is as for `Snapshot::of`. Without one, nothing inside the value is recorded.
    pub fn of(value: &Obj, prefix: Option<&str>) -> Self {
        let inner = prefix.and_then(|prefix| Snapshot::of(value, prefix));
        Self { address: addr(value), length: super::finder::builtin_length(value), inner }
    }

    /// Whether the program has assigned the attribute since, or added to it.
    pub fn differs_from(&self, value: &Obj) -> bool {
        self.address != addr(value) || self.length != super::finder::builtin_length(value)
    }
}

pub fn is_plain_value(value: &Obj) -> bool {
    let is_scalar = |value: &Obj| {
        let is_text = value.is_exact_instance_of::<PyString>() || value.is_exact_instance_of::<PyBytes>();
        let is_number = value.is_exact_instance_of::<PyInt>()
            || value.is_exact_instance_of::<PyFloat>()
            || value.is_instance_of::<PyBool>();
        value.is_none() || is_number || is_text && value.len().is_ok_and(|length| length <= LONGEST_VALUE)
    };
    is_scalar(value)
        || value
            .cast_exact::<PyTuple>()
            .is_ok_and(|items| items.len() <= LONGEST_VALUE && items.iter().all(|it| is_scalar(&it)))
}

/// Whether no program could tell the two apart but by identity. Runs no code of the user's.
pub fn same_value(one: &Obj, other: &Obj) -> bool {
    if one.is(other) || !one.get_type().is(other.get_type()) {
        return one.is(other);
    }
    let text = |value: &Obj| value.repr().map(|it| it.to_string()).ok();
    if let (Ok(one), Ok(other)) = (one.cast_exact::<PyTuple>(), other.cast_exact::<PyTuple>()) {
        let same_items = || one.iter().zip(other).all(|(one, other)| same_value(&one, &other));
        one.len() == other.len() && stacker::maybe_grow(64 << 10, 1 << 20, same_items)
    } else if let (Ok(one), Ok(other)) = (one.cast_exact::<PyFrozenSet>(), other.cast_exact::<PyFrozenSet>()) {
        let texts = |set: &Bound<PyFrozenSet>| {
            set.iter()
                .map(|it| is_plain_value(&it).then(|| text(&it))?)
                .collect::<Option<std::collections::BTreeSet<_>>>()
        };
        texts(one).is_some_and(|texts_of_one| Some(texts_of_one) == texts(other))
    } else if one.is_exact_instance_of::<PyFloat>() || one.is_exact_instance_of::<PyComplex>() {
        text(one) == text(other)
    } else {
        let is_comparable = one.is_exact_instance_of::<PyInt>()
            || one.is_exact_instance_of::<PyString>()
            || one.is_exact_instance_of::<PyBytes>();
        is_comparable && one.eq(other).unwrap_or(false)
    }
}

/// Whether a statement of the module with these globals made `class`.
pub fn is_defined_in(class: &Class, globals: &Dict) -> bool {
    let own = classes::class_dict(class).get_item(pyo3::intern!(class.py(), "__module__")).ok().flatten();
    let module = globals.get_item(pyo3::intern!(class.py(), "__name__")).ok().flatten();
    classes::is_python_class(class) && own.zip(module).is_some_and(|(own, module)| same_value(&own, &module))
}

impl Snapshot {
    /// `prefix` is the qualified name that a class must start with to count.
    pub fn of(value: &Obj, prefix: &str) -> Option<Arc<Self>> {
        let (dict, prefix) = match value.cast::<PyType>() {
            Ok(class) => {
                let name = classes::is_python_class(class).then(|| class.qualname().ok())??;
                let name = name.to_string_lossy();
                name.starts_with(prefix).then(|| (classes::class_dict(class), Some([&name, "."].concat())))?
            }
            Err(_) => (functions::attributes_of(value)?, None),
        };
        let entries = dict.iter().filter_map(|(name, value)| {
            Some((name.extract::<PyBackedStr>().ok()?, Entry::of(&value, prefix.as_deref())))
        });
        Some(Arc::new(Self(Table::new(dict.len(), entries))))
    }

    /// The names of the attributes of `class` that the program has not touched.
    pub fn as_left_in(&self, class: &Class) -> Vec<String> {
        let names = classes::class_dict(class).into_iter().filter_map(|(key, value)| {
            key.extract::<String>().ok().filter(|it| self.0.get(it).is_some_and(|entry| !entry.differs_from(&value)))
        });
        names.collect()
    }

    /// Takes the present values of these attributes for those that the class's statement left.
    pub fn renew(&mut self, class: &Class, names: &[String]) {
        for name in names {
            let value = classes::class_dict(class).get_item(name).ok().flatten();
            if let Some(value) = value.filter(|it| self.0.get(name).is_some_and(|entry| entry.differs_from(it))) {
                self.0.set(name, Some(Entry::of(&value, None)));
            }
        }
    }
}

impl Binding {
    pub fn new(name: String, value: &Obj, wants_snapshot: bool) -> Self {
        let weak = || {
            (value.is_callable() || value.is_instance_of::<PyModule>()).then(|| PyWeakrefReference::new(value).ok())?
        };
        let held = if is_plain_value(value) {
            Held::Value(Arc::new(value.clone().unbind()))
        } else {
            weak().map_or(Held::Address(addr(value)), |reference| Held::Weak(Arc::new(reference.into_any().unbind())))
        };
        Self { name, held, snapshot: wants_snapshot.then(|| Snapshot::of(value, "")).flatten() }
    }

    /// Whether it is known by its address alone, and so may have been changed in place since.
    pub fn is_opaque(&self) -> bool {
        matches!(self.held, Held::Address(_))
    }

    /// The object, if it is alive and either was kept or is `candidate`.
    pub fn value<'py>(&self, py: Python<'py>, candidate: Option<Obj<'py>>) -> Option<Obj<'py>> {
        match &self.held {
            Held::Value(value) => Some(value.bind(py).clone()),
            Held::Weak(reference) => weakrefs::target(reference.bind(py)),
            Held::Address(address) => candidate.filter(|candidate| addr(candidate) == *address),
        }
    }
}
