//! A reference of the debugger's own to one of the program's values.

use pyo3::prelude::*;
use pyo3::types::PyList;

use crate::cpython::Obj;

/// The value lies in a list, where a reload that replaces it can find it, as it would any other holder.
pub(super) struct Kept(Py<PyList>);

impl Kept {
    pub fn new(value: &Obj) -> Self {
        Self(PyList::new(value.py(), [value]).expect("there is memory for a list of one").unbind())
    }

    pub fn get<'py>(&self, py: Python<'py>) -> Obj<'py> {
        self.0.bind(py).iter().next().unwrap_or_else(|| py.None().into_bound(py))
    }
}
