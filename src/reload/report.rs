//! What a reload did, or why it did nothing.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::exceptions::PySyntaxError;
use pyo3::prelude::*;
use serde::Serialize;

use crate::cpython::Obj;

#[derive(Clone, PartialEq, Serialize)]
pub struct Place {
    #[serde(serialize_with = "lossy")]
    pub path: PathBuf,
    pub line: u32,
}

fn lossy<S: serde::Serializer>(path: &std::path::Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

impl Display for Place {
    /// Relative to the current folder, if it is inside it.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let here = std::env::current_dir().unwrap_or_default();
        write!(f, "{}:{}", self.path.strip_prefix(here).unwrap_or(&self.path).display(), self.line)
    }
}

/// One way in which the program now differs from a fresh start.
#[derive(Clone, PartialEq, Serialize)]
pub struct Warning {
    pub place: Option<Place>,
    pub message: String,
    pub hint: String,
    /// Whether part of the edit is not in effect, and only a restart would apply it.
    pub needs_restart: bool,
}

impl Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.place.iter().try_for_each(|place| write!(f, "{place}: "))?;
        write!(f, "{}; {}", self.message, self.hint)
    }
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// The code of its functions was replaced, and nothing ran.
    Swapped,
    /// Some of a class's members ran, and the class stayed the same object.
    Updated,
    Ran,
    Added,
    Removed,
    /// It was affected, but did not run.
    Kept,
}

/// What happened to one statement that the edit touched.
#[derive(Clone, Serialize)]
pub struct Decision {
    pub module: String,
    pub place: Place,
    /// The name that it binds, or the start of its text.
    pub statement: String,
    pub action: Action,
    pub reason: String,
}

#[derive(Clone, Default, Serialize)]
pub struct Counts {
    /// Functions whose code was replaced in place.
    pub functions_swapped: usize,
    pub statements_run: usize,
    /// Definitions, members and instances that were replaced by new objects.
    pub objects_replaced: usize,
    pub references_rewritten: usize,
    /// Instances that took a new class.
    pub instances_converted: usize,
    /// Running frames in which a variable was rewritten.
    pub frames_rebound: usize,
    /// Running calls that will go on in the new code.
    pub frames_updated: usize,
    pub heap_walks: usize,
}

#[derive(Clone, Default, Serialize)]
pub struct Report {
    /// The modules that were asked for.
    pub modules: Vec<String>,
    pub warnings: Vec<Warning>,
    pub decisions: Vec<Decision>,
    pub counts: Counts,
    pub duration_ms: f64,
    #[serde(skip)]
    pub texts: Vec<Text>,
}

/// The source of a module that was asked for, before and after.
#[derive(Clone)]
pub struct Text {
    pub module: String,
    pub path: PathBuf,
    pub old: Arc<[u8]>,
    pub new: Arc<[u8]>,
}

impl Report {
    /// The statements to which one of `actions` happened, each once.
    pub fn statements(&self, actions: &[Action]) -> Vec<&Decision> {
        let mut seen = rustc_hash::FxHashSet::default();
        self.decisions
            .iter()
            .filter(|it| actions.contains(&it.action) && seen.insert((&it.module, &it.statement)))
            .collect()
    }

    pub fn warn(&mut self, place: Option<Place>, message: String, hint: &str, needs_restart: bool) {
        let warning = Warning { place, message, hint: hint.into(), needs_restart };
        if !self.warnings.iter().rev().take(64).any(|earlier| *earlier == warning) {
            self.warnings.push(warning);
        }
    }
}

/// A refused or failed reload. The program is as it was before.
pub struct Error(pub Box<Failure>);

pub struct Failure {
    /// Empty if no one module is at fault.
    pub module: String,
    pub place: Option<Place>,
    pub message: String,
    pub hint: String,
    /// Whether the source is sound, and a restart would apply it.
    pub needs_restart: bool,
    pub cause: Option<PyErr>,
    pub duration_ms: f64,
}

impl std::ops::Deref for Error {
    type Target = Failure;

    fn deref(&self) -> &Failure {
        &self.0
    }
}

impl Error {
    pub fn new(module: &str, place: Option<Place>, message: impl Into<String>, hint: &str) -> Self {
        Self(Box::new(Failure {
            module: module.into(),
            place,
            message: message.into(),
            hint: hint.into(),
            needs_restart: false,
            cause: None,
            duration_ms: 0.0,
        }))
    }

    /// An exception from the new source.
    pub fn raised(py: Python, module: &str, place: Option<Place>, cause: PyErr) -> Self {
        let text = |text: PyResult<Bound<PyAny>>| {
            text.and_then(|it| it.str()).map(|it| it.to_string_lossy().into_owned()).unwrap_or_default()
        };
        let value = cause.value(py).clone().into_any();
        let detail = text(if cause.is_instance_of::<PySyntaxError>(py) { value.getattr("msg") } else { Ok(value) });
        let kind = crate::remap::name_of(&cause.get_type(py));
        let message = if detail.is_empty() { kind } else { format!("{kind}: {detail}") };
        Self::new(module, place, message, "fix the source and save it again").caused_by(cause)
    }

    /// Blames the deepest line of `start`'s file that the exception passed through, or else `start`.
    pub fn raised_in<'py>(py: Python<'py>, module: &str, start: Place, cause: PyErr) -> Self {
        let is_here = |file: PyResult<Obj>| {
            file.and_then(|it| it.extract::<std::path::PathBuf>())
                .is_ok_and(|it| std::path::absolute(it).is_ok_and(|it| it == start.path))
        };
        let number = |object: &Obj, name: &str| object.getattr(name).and_then(|it| it.extract::<u32>()).ok();
        let entries = std::iter::successors(cause.traceback(py).map(Bound::into_any), |it| {
            it.getattr("tb_next").ok().filter(|it| !it.is_none())
        });
        let file = |entry: &Obj<'py>| entry.getattr("tb_frame")?.getattr("f_code")?.getattr("co_filename");
        let line = entries.filter(|entry| is_here(file(entry))).last().and_then(|it| number(&it, "tb_lineno"));
        let mut place = Place { line: line.unwrap_or(start.line), ..start };
        if cause.is_instance_of::<PySyntaxError>(py) {
            let path = cause
                .value(py)
                .getattr("filename")
                .and_then(|it| it.extract::<std::path::PathBuf>())
                .ok()
                .filter(|it| it.is_file());
            place = path
                .zip(number(cause.value(py), "lineno"))
                .map_or(place, |(path, line)| Place { path, line: line.max(1) });
        }
        Self::raised(py, module, Some(place), cause)
    }

    pub fn caused_by(mut self, cause: PyErr) -> Self {
        self.0.cause = Some(cause);
        self
    }

    /// Whether a statement raised it, so that a `try` around that statement may handle it.
    pub fn is_from_source(&self) -> bool {
        self.cause.is_some() && self.place.is_some() && !self.needs_restart
    }

    pub fn needing_restart(mut self) -> Self {
        self.0.needs_restart = true;
        self
    }

    /// The first line of the message.
    pub fn headline(&self) -> String {
        let module = if self.module.is_empty() { String::new() } else { format!(" `{}`", self.module) };
        format!("cannot reload{module}: {}", self.message)
    }
}

impl From<PyErr> for Error {
    fn from(cause: PyErr) -> Self {
        Python::attach(|py| Self::raised(py, "", None, cause))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let at = self.place.as_ref().map_or(String::new(), |place| format!("at {place}; "));
        write!(f, "{}\n  {at}the program is still running the previous version\n\nhint: {}", self.headline(), self.hint)
    }
}
