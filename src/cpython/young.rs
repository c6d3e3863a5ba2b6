//! The objects that have been made since some moment, found without a walk over the heap.

use pyo3::ffi::PyObject;
use pyo3::prelude::*;
use pyo3::types::PyList;

use super::{Obj, own, sys};

/// A place in the collector's list of young objects, which grows at its end.
pub struct Moment<'py>(Bound<'py, PyList>);

impl<'py> Moment<'py> {
    pub fn now(py: Python<'py>) -> Self {
        Self(PyList::empty(py))
    }

    /// What the collector has started to track since. `None` if it has run meanwhile.
    pub fn made_since(&self) -> Option<Vec<Obj<'py>>> {
        let mut made = Vec::new();
        // SAFETY: a list is always tracked, so its header is in one of the collector's lists. The
        // walk only takes references, and each link but a head is followed by its object.
        unsafe {
            let heads: Vec<_> = (0..).map(|index| sys::dp_generation(index)).take_while(|it| !it.is_null()).collect();
            let mut link = self.0.as_ptr().cast::<sys::PyGC_Head>().sub(1);
            loop {
                link = (*link)._gc_next as *mut sys::PyGC_Head;
                if heads.contains(&link) {
                    return (link == heads[0]).then_some(made);
                }
                let object = link.add(1).cast::<PyObject>();
                if *object.cast::<usize>() != 0 {
                    made.push(own(self.0.py(), object));
                }
            }
        }
    }
}
