//! Calls the objects that `hot.add_adapter` was given, which keep a framework's own tables right.

mod edits;
pub mod imports;

use std::path::PathBuf;

use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::types::{PyTuple, PyType};
use rustc_hash::FxHashSet;

pub use self::edits::Edit;
use super::api::{self, PyReport};
use super::facts::Fact;
use super::report::{Error, Place, Report, Warning};
use super::source::Id;
use super::transaction::Transaction;
use super::update::Update;
use crate::cpython::{AddrSet, Class, Dict, Obj};
use crate::remap::name_of;

pub struct Adapters<'py> {
    all: Vec<Obj<'py>>,
    has_begun: bool,
    edits: Vec<Bound<'py, Edit>>,
    /// Warnings that an old statement's effects remain, each with where that statement was.
    traces: Vec<(Place, Warning)>,
    pub vouched: AddrSet,
}

/// Calls a method that the adapter need not have.
fn call<'py>(adapter: &Obj<'py>, method: &str, arguments: impl PyCallArgs<'py>) -> PyResult<Option<Obj<'py>>> {
    adapter.getattr_opt(method)?.map(|method| method.call1(arguments)).transpose()
}

impl<'py> Adapters<'py> {
    pub fn all(py: Python<'py>) -> Self {
        Self {
            all: api::adapters(py).iter().collect(),
            has_begun: false,
            edits: Vec::new(),
            traces: Vec::new(),
            vouched: AddrSet::default(),
        }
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

    fn any(&self, method: &str, arguments: impl PyCallArgs<'py> + Clone) -> PyResult<bool> {
        let answers = self.all.iter().filter_map(|adapter| call(adapter, method, arguments.clone()).transpose());
        answers.map(|answer| answer?.is_truthy()).try_fold(false, |any, answer| Ok(any | answer?))
    }

    /// Whether some adapter wants these members set on the existing class. Raising refuses the reload.
    pub fn updates_in_place(&self, class: &Class<'py>, names: &[String]) -> PyResult<bool> {
        self.any("updates_in_place", (class, PyTuple::new(class.py(), names)?))
    }

    /// The class's statement is about to run again. Raising refuses the reload.
    pub fn redefines(&self, class: &Class<'py>) -> PyResult<()> {
        self.any("redefines", (class,)).map(drop)
    }

    /// Whether some adapter knows that this statement's calls can be made again.
    pub fn repeats(&self, globals: &Dict<'py>, source: &str) -> PyResult<bool> {
        self.any("repeats", (globals, source))
    }

    /// Shows the adapters the instances that a walk has found, which spares them a walk of their own.
    pub fn show_instances(&self, class: &Class<'py>, instances: &[Obj<'py>]) -> Result<(), Error> {
        if self.all.is_empty() {
            return Ok(());
        }
        let shown = PyTuple::new(class.py(), instances).and_then(|it| self.any("instances", (class, it)));
        shown.map(drop).map_err(|cause| refusal(class.py(), None, cause))
    }

    /// Takes in one visit to a module.
    pub fn note_pass(&mut self, update: &Update<'py>, facts: &[Fact], ran: &FxHashSet<Id>) -> PyResult<()> {
        if !self.all.is_empty() && !self.edits.iter().any(|edit| edit.get().is_of(update)) {
            self.edits.push(Bound::new(update.module.py(), Edit::of(update))?);
        }
        self.edits.iter().map(Bound::get).filter(|edit| edit.is_of(update)).for_each(|edit| edit.note(facts, ran));
        Ok(())
    }

    /// Whether an adapter has undone what the statement at this place in the old text did.
    pub fn has_settled(&self, former: &Place) -> bool {
        self.edits.iter().any(|edit| edit.get().has_settled(former))
    }

    /// The same, for the former version of the statement at this place in the new text.
    pub fn has_settled_former(&self, place: &Place) -> bool {
        self.edits.iter().any(|edit| edit.get().has_settled_former(place))
    }

    /// Tells the adapters how the reload has ended: `commit` or `abort`.
    pub fn end(&self, method: &str) {
        for adapter in self.all.iter().rev().filter(|_| self.has_begun) {
            if let Err(error) = call(adapter, method, ()) {
                error.write_unraisable(adapter.py(), Some(adapter));
            }
        }
    }
}

impl<'py> Transaction<'py> {
    /// Warns that what the statement at `former` did is not undone, unless an adapter goes on to undo it.
    pub fn warn_of_trace(&mut self, former: Place, place: Place, message: String, hint: &str) {
        let warning = Warning { place: Some(place), message, hint: hint.into(), needs_restart: false };
        self.adapters.traces.push((former, warning));
    }

    /// A class's statement has run again, or the module with this namespace has been visited. The statements
    /// that are still to come follow the attributes and classes that adapters compute from it.
    pub fn derive(&mut self, source: &Obj<'py>, place: Place) -> Result<(), Error> {
        let source = self.pairs.current(source);
        for adapter in self.adapters.all.clone() {
            let changed = call(&adapter, "derive", (&source,))
                .and_then(|it| it.map_or(Ok(None), |it| it.extract::<Option<Vec<(Obj, Obj)>>>()))
                .map_err(|cause| refusal(self.py, Some(place.clone()), cause))?;
            for (object, part) in changed.iter().flatten() {
                if !(object.is_instance_of::<PyType>() && part.is_instance_of::<PyType>()) {
                    let name = part.extract().map_err(|cause| refusal(self.py, Some(place.clone()), cause))?;
                    self.changes.value(object, name);
                } else if self.pair(object, part) {
                    self.new_objects.push(part.clone());
                }
            }
        }
        Ok(())
    }

    pub fn finish_adapters(&mut self) -> Result<(), Error> {
        if !self.adapters.all.is_empty() {
            let new = self.new_objects.iter().map(|it| self.pairs.current(it));
            let removed = self.removed_objects.iter().map(|(object, _)| object.clone());
            let edits = self.adapters.edits.iter().map(|edit| edit.clone().into_any());
            let shown = Bound::new(self.py, PyReport::for_adapters(self.report.clone(), new, removed, edits))?;
            let result = self.adapters.any("finish", (&shown,));
            self.report.warnings = shown.get().finish();
            self.adapters.vouched = shown.get().vouched();
            self.stragglers.retain(|it| !shown.get().has_retracted(&it.place));
            result
                .map_err(|cause| refusal(self.py, self.report.decisions.first().map(|it| it.place.clone()), cause))?;
        }
        for (_, it) in self.adapters.traces.iter().filter(|(former, _)| !self.adapters.has_settled(former)) {
            self.report.warn(it.place.clone(), it.message.clone(), &it.hint, it.needs_restart);
        }
        Ok(())
    }
}

/// An adapter refuses by raising. A `hot.ReloadError` gives its own words and, in its attributes, the details.
pub fn refusal(py: Python, place: Option<Place>, cause: PyErr) -> Error {
    if !cause.is_instance_of::<api::ReloadError>(py) {
        return Error::raised(py, "", place, cause);
    }
    let value = cause.value(py);
    let own = |name: &str| value.getattr("__dict__")?.get_item(name);
    let path = own("filename").and_then(|it| it.extract::<PathBuf>());
    let named = path.and_then(|path| Ok(Place { path, line: own("lineno")?.extract()? })).ok();
    let hint = own("hint").map_or("undo that change, or restart the program".into(), |it| it.to_string());
    let mut error = Error::new("", named.or(place), value.to_string(), &hint);
    error.0.needs_restart = own("needs_restart").and_then(|it| it.is_truthy()).unwrap_or(true);
    error.caused_by(cause.cause(py).unwrap_or_else(|| cause.clone_ref(py)))
}
