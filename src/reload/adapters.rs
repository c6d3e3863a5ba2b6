//! Calls the objects that `hot.add_adapter` was given, which keep a framework's own tables right.

use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::api::{self, PyReport};
use super::report::{Error, Report};
use super::transaction::Transaction;
use crate::cpython::{Class, Obj};
use crate::remap::name_of;

pub struct Adapters<'py> {
    all: Vec<Obj<'py>>,
    has_begun: bool,
}

/// Calls a method that the adapter need not have.
fn call<'py>(
    adapter: &Obj<'py>,
    method: &str,
    arguments: impl pyo3::call::PyCallArgs<'py>,
) -> PyResult<Option<Obj<'py>>> {
    adapter.getattr_opt(method)?.map(|method| method.call1(arguments)).transpose()
}

impl<'py> Adapters<'py> {
    pub fn all(py: Python<'py>) -> Self {
        Self { all: api::adapters(py).iter().collect(), has_begun: false }
    }

    /// An adapter that fails here takes no further part.
    pub fn begin(&mut self, report: &mut Report) {
        self.has_begun = true;
        self.all.retain(|adapter| {
            let warn = |error| {
                let message = format!(
                    "the adapter `{}` failed, so its framework may not see this reload: {error}",
                    name_of(&adapter.get_type())
                );
                report.warn(None, message, "restart the program if the edit does not show", false)
            };
            call(adapter, "begin", ()).map_err(warn).is_ok()
        });
    }

    /// Whether some adapter wants these members set on the existing class. Raising refuses the reload.
    pub fn updates_in_place(&self, class: &Class<'py>, names: &[&str]) -> PyResult<bool> {
        for adapter in &self.all {
            if let Some(answer) = call(adapter, "updates_in_place", (class, PyTuple::new(class.py(), names)?))?
                && answer.is_truthy()?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn abort(&self) {
        for adapter in self.all.iter().rev().filter(|_| self.has_begun) {
            if let Err(error) = call(adapter, "abort", ()) {
                error.write_unraisable(adapter.py(), Some(adapter));
            }
        }
    }
}

impl Transaction<'_> {
    pub fn finish_adapters(&mut self) -> Result<(), Error> {
        if self.adapters.all.is_empty() {
            return Ok(());
        }
        let new = self.new_objects.iter().map(|it| self.pairs.current(it));
        let removed = self.removed_objects.iter().map(|(object, _)| object.clone());
        let shown = Bound::new(self.py, PyReport::with_objects(self.report.clone(), new, removed))?;
        let result = self.adapters.all.iter().try_for_each(|adapter| call(adapter, "finish", (&shown,)).map(drop));
        self.report.warnings = shown.get().finish();
        result.map_err(|cause| refusal(self.py, self.report.decisions.first().map(|it| it.place.clone()), cause))
    }
}

/// An adapter refuses by raising. A `hot.ReloadError` gives its own words, and means that a restart would help.
pub fn refusal(py: Python, place: Option<super::report::Place>, cause: PyErr) -> Error {
    if cause.is_instance_of::<api::ReloadError>(py) {
        Error::new("", place, cause.value(py).to_string(), "undo that change, or restart the program")
            .needing_restart()
            .caused_by(cause)
    } else {
        Error::raised(py, "", place, cause)
    }
}
