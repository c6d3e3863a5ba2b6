//! A digest of a value and of what it holds, to notice a change that is made in place.
//!
//! It runs none of the program's Python code. Values that compare by identity count by identity,
//! and all others by content.

use std::hash::{DefaultHasher, Hash, Hasher};

use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyMemoryView, PyString, PyTuple, PyType,
};

use super::kept::Kept;
use crate::cpython::{self, AddrSet, Obj, addr, classes, instances};

/// How far the digest goes: in values, in levels, and in levels of instances.
const MOST_VALUES: usize = 100_000;
const MOST_DEPTH: usize = 12;
const MOST_INSTANCES: usize = 3;
const MOST_BYTES: usize = 16 << 20;

pub struct Snapshot {
    digest: u64,
    /// Keeps its address from being taken by another object.
    value: Option<Kept>,
}

/// Whether it is sure never to change in place.
pub fn is_fixed(value: &Obj) -> bool {
    value.is_none()
        || value.is_exact_instance_of::<PyBool>()
        || value.is_exact_instance_of::<PyInt>()
        || value.is_exact_instance_of::<PyFloat>()
        || value.is_exact_instance_of::<PyString>()
}

impl Snapshot {
    /// `None` stands for a name that is unbound, or an expression that raises.
    pub fn of(value: Option<&Obj>) -> Self {
        let mut walk = Walk { hasher: DefaultHasher::new(), open: AddrSet::default(), budget: MOST_VALUES };
        value.into_iter().for_each(|value| walk.visit(value, 0));
        Self { digest: walk.hasher.finish(), value: value.map(Kept::new) }
    }

    /// A quick test for the usual case: `value` is the very object that was seen, and cannot have changed.
    pub fn is_still(&self, value: &Obj) -> bool {
        is_fixed(value) && self.value.as_ref().is_some_and(|seen| seen.get(value.py()).is(value))
    }

    pub fn is_bound(&self) -> bool {
        self.value.is_some()
    }

    pub fn differs_from(&self, other: &Self) -> bool {
        self.digest != other.digest
    }
}

struct Walk {
    hasher: DefaultHasher,
    open: AddrSet,
    budget: usize,
}

/// The bytes of an array, such as numpy's.
fn contents<'py>(value: &Obj<'py>) -> Option<Obj<'py>> {
    let exporter = classes::lookup(&value.get_type(), "__buffer__")?;
    let is_native = classes::c_name(&exporter.get_type()) == "wrapper_descriptor";
    let view = is_native.then(|| PyMemoryView::from(value).ok())??;
    let size: usize = view.getattr("nbytes").ok()?.extract().ok()?;
    (size <= MOST_BYTES).then(|| view.call_method0("tobytes").ok())?
}

impl Walk {
    fn visit(&mut self, value: &Obj, instances: usize) {
        if self.budget == 0 {
            return;
        }
        self.budget -= 1;
        if let Ok(number) = value.cast_exact::<PyFloat>() {
            return number.value().to_bits().hash(&mut self.hasher);
        }
        if value.is_exact_instance_of::<PyInt>() {
            // The hashes of -1 and -2 are the same.
            return (value.extract::<i64>().ok(), value.hash().ok()).hash(&mut self.hasher);
        }
        if value.is_exact_instance_of::<PyString>() || value.is_exact_instance_of::<PyBytes>() {
            return (value.get_type_ptr(), value.hash().ok()).hash(&mut self.hasher);
        }
        if self.open.len() < MOST_DEPTH && self.open.insert(addr(value)) {
            self.visit_holder(value, instances);
            self.open.remove(&addr(value));
        }
    }

    fn visit_holder(&mut self, value: &Obj, mut instances: usize) {
        let (py, class) = (value.py(), value.get_type());
        // By name, since a reload may replace the class.
        classes::c_name(&class).hash(&mut self.hasher);
        let compares_by_identity = classes::lookup(&class, "__eq__")
            .zip(classes::lookup(&py.get_type::<PyAny>(), "__eq__"))
            .is_some_and(|(own, inherited)| own.is(inherited));
        if compares_by_identity {
            addr(value).hash(&mut self.hasher);
        }
        let base = classes::solid_base(&class);
        if value.is_instance_of::<PyType>() || value.is_instance_of::<PyModule>() {
            return;
        }
        if classes::is_python_class(&class) {
            instances += 1;
            if instances > MOST_INSTANCES {
                return;
            }
            for (name, held) in instances::Attributes::of(&class).all(value) {
                self.visit(&name, instances);
                self.visit(&held, instances);
            }
        }
        if let Ok(list) = value.cast::<PyList>() {
            list.len().hash(&mut self.hasher);
            list.iter().take(self.budget).for_each(|item| self.visit(&item, instances));
        } else if let Ok(tuple) = value.cast::<PyTuple>() {
            tuple.iter().take(self.budget).for_each(|item| self.visit(&item, instances));
        } else if let Ok(dict) = value.cast::<PyDict>() {
            dict.len().hash(&mut self.hasher);
            for (key, held) in dict.iter().take(self.budget) {
                self.visit(&key, instances);
                self.visit(&held, instances);
            }
        } else if let Ok(bytes) = value.cast::<PyByteArray>() {
            bytes.to_vec().hash(&mut self.hasher);
        } else if let Some(bytes) = contents(value) {
            self.visit(&bytes, instances);
        } else if !compares_by_identity && !base.is(py.get_type::<PyAny>()) {
            // A set or a deque shows its items to the collector. A date or a decimal has none, but has a hash.
            let mut held = cpython::referents(value);
            held.retain(|held| !held.is(&class));
            held.len().hash(&mut self.hasher);
            if held.is_empty() {
                let hash = base.call_method1("__hash__", (value,)).and_then(|hash| hash.extract::<isize>());
                hash.ok().hash(&mut self.hasher);
            }
            held.iter()
                .for_each(|held| self.visit(held, instances + usize::from(value.is_callable()) * MOST_INSTANCES));
        }
    }
}
