//! Definitions whose registry refuses a second entry under the same name.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use super::Pass;
use crate::cpython::census::{self, Query};
use crate::cpython::{Obj, addr, classes};
use crate::reload::{loaded, registries};

/// Containers from which a definition has been taken out, each with all that it had before.
pub struct Hidden<'py>(Vec<(Obj<'py>, Obj<'py>)>);

/// Whether the program's own code raised it, in a function that the statement called.
fn is_from_own_callee(py: Python, cause: &PyErr) -> bool {
    let entries = std::iter::successors(cause.traceback(py).map(Bound::into_any), |it| {
        it.getattr("tb_next").ok().filter(|it| !it.is_none())
    });
    let frame = entries.skip(1).last().and_then(|it| it.getattr("tb_frame").ok());
    let globals = frame.and_then(|it| it.getattr("f_globals").ok()?.cast_into::<PyDict>().ok());
    cause.is_instance_of::<pyo3::exceptions::PyException>(py)
        && globals.is_some_and(|it| loaded::record_of(&it).is_some())
}

impl<'py> Pass<'_, 'py> {
    /// After a decorator or a hook has raised `cause`: takes the layers in `earlier` out of the lists and
    /// dicts that hold them, so that the statement can be tried as if for the first time.
    pub(super) fn hide(&mut self, earlier: &[Obj<'py>], cause: &PyErr) -> PyResult<Option<Hidden<'py>>> {
        if !is_from_own_callee(self.py, cause) {
            return Ok(None);
        }
        self.tx.report.counts.heap_walks += 1;
        let is_earlier = |it: &Obj| earlier.iter().any(|layer| layer.is(it));
        let mut hidden = Vec::new();
        for holder in
            census::take(self.py, &Query { also_held: earlier.iter().map(addr).collect(), ..Query::default() }).holders
        {
            if let Ok(list) = holder.cast_exact::<PyList>() {
                hidden.push((holder.clone(), list.get_slice(0, list.len()).into_any()));
                let rest = PyList::new(self.py, list.iter().filter(|it| !is_earlier(it)).collect::<Vec<_>>())?;
                list.set_slice(0, list.len(), &rest)?;
            } else if let Some(table) = holder.cast::<PyDict>().ok().filter(|_| !registries::is_namespace(&holder)) {
                let whole = PyList::new(self.py, table.iter())?;
                for (key, _) in table.iter().filter(|(_, value)| is_earlier(value)).collect::<Vec<_>>() {
                    classes::solid_base(&table.get_type()).call_method1("__delitem__", (table, key))?;
                }
                hidden.push((holder.clone(), whole.into_any()));
            }
        }
        Ok((!hidden.is_empty()).then_some(Hidden(hidden)))
    }
}

impl Hidden<'_> {
    /// Leaves each container as if it had simply accepted what was added to it meanwhile.
    pub fn put_back(self) -> PyResult<()> {
        for (holder, whole) in self.0 {
            let whole = whole.cast_into::<PyList>()?;
            if let Ok(list) = holder.cast_exact::<PyList>() {
                let had: crate::cpython::AddrSet = whole.iter().map(|it| addr(&it)).collect();
                list.iter().filter(|it| !had.contains(&addr(it))).try_for_each(|it| whole.append(it))?;
                list.set_slice(0, list.len(), &whole)?;
            } else {
                let (base, now) =
                    (classes::solid_base(&holder.get_type()), holder.cast::<PyDict>()?.iter().collect::<Vec<_>>());
                base.call_method1("clear", (&holder,))?;
                for (key, value) in whole.extract::<Vec<(Obj, Obj)>>()?.into_iter().chain(now) {
                    base.call_method1("__setitem__", (&holder, key, value))?;
                }
            }
        }
        Ok(())
    }
}
