//! What became of each statement of a module, for adapters that keep track of what statements did.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use rustc_hash::FxHashSet;

use crate::cpython::Obj;
use crate::reload::facts::{CodeRef, Fact, State};
use crate::reload::loaded::lock;
use crate::reload::report::Place;
use crate::reload::source::{Id, Outline};
use crate::reload::update::Update;

/// One module's part in a reload.
#[pyclass(frozen, module = "hot")]
pub struct Edit {
    path: PathBuf,
    #[pyo3(get)]
    module: String,
    old: Arc<Outline>,
    new: Arc<Outline>,
    /// For each old statement.
    successors: Vec<Option<Id>>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The new statements that ran, or that are not reached.
    overturned: FxHashSet<Id>,
    codes: Vec<Vec<CodeRef>>,
    /// The old statements whose effects an adapter has taken back.
    settled: FxHashSet<Id>,
}

impl Edit {
    pub fn of(update: &Update) -> Self {
        let mut successors = vec![None; update.old.outline.statements.len()];
        for id in update.new.module_level() {
            update.matches[id].old().into_iter().for_each(|former| successors[former] = Some(id));
        }
        let (path, module) = (update.module.record.path.clone(), update.module.name.clone());
        Self {
            path,
            module,
            old: update.old.outline.clone(),
            new: update.new.clone(),
            successors,
            progress: Mutex::default(),
        }
    }

    pub fn is_of(&self, update: &Update) -> bool {
        Arc::ptr_eq(&self.new, &update.new)
    }

    /// Takes in one visit to the module.
    pub fn note(&self, facts: &[Fact], ran: &FxHashSet<Id>) {
        let mut progress = lock(&self.progress);
        progress
            .overturned
            .extend(self.new.module_level().filter(|id| ran.contains(id) || facts[*id].state == State::Skipped));
        progress.codes = facts.iter().map(|fact| fact.codes.clone()).collect();
    }

    /// Whether the statement that began at this place in the old text is settled.
    pub fn has_settled(&self, former: &Place) -> bool {
        self.path == former.path && lock(&self.progress).settled.iter().any(|&id| self.old[id].line == former.line)
    }

    /// The same, for a place in the new text.
    pub fn has_settled_former(&self, place: &Place) -> bool {
        let is_here = |id: &Id| self.successors[*id].is_some_and(|id| self.new[id].line == place.line);
        self.path == place.path && lock(&self.progress).settled.iter().any(is_here)
    }
}

#[pymethods]
impl Edit {
    #[getter]
    fn path(&self) -> &std::ffi::OsStr {
        self.path.as_os_str()
    }

    /// The text that was in effect.
    #[getter]
    fn old(&self) -> &str {
        &self.old.text
    }

    /// The text that is going in. It is the same if the module only follows a change in another.
    #[getter(new)]
    fn new_text(&self) -> &str {
        &self.new.text
    }

    /// For the module-level statement at a line of the old text: the line at which it now starts, or None
    /// if it is gone; and whether what it did still stands, because it is still reached and has not run again.
    fn fate(&self, line: u32) -> (Option<u32>, bool) {
        let Some(former) = self.old.statement_at(line, None) else { return (None, true) };
        let successor = self.successors[former];
        (
            successor.map(|id| self.new[id].line),
            successor.is_some_and(|id| !lock(&self.progress).overturned.contains(&id)),
        )
    }

    /// The first line of the module-level statement at a line of the new text.
    fn start(&self, line: u32) -> Option<u32> {
        self.new.statement_at(line, None).map(|id| self.new[id].line)
    }

    /// The code objects directly inside that statement.
    fn codes<'py>(&self, py: Python<'py>, line: u32) -> Vec<Obj<'py>> {
        let codes = self.new.statement_at(line, None).and_then(|id| lock(&self.progress).codes.get(id).cloned());
        codes.into_iter().flatten().map(|code| code.get(py)).collect()
    }

    /// Say that what the statement at a line of the old text did has been undone, so that no warning is due.
    fn settle(&self, line: u32) {
        lock(&self.progress).settled.extend(self.old.statement_at(line, None));
    }
}
