//! One module in a reload: reading its file, compiling pieces of it, and recalling what was loaded.

use std::cell::Cell;
use std::sync::Arc;

use pyo3::exceptions::PySyntaxError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use super::facts::{self, Fact, State};
use super::loaded::{self, Record, Run};
use super::report::{Error, Place};
use super::source::{Id, Outline, excerpt, limits};
use crate::cpython::functions::{self, Lines};
use crate::cpython::{Dict, Obj, classes, moving, runtime};

/// How many blank lines may be compiled to put statements on their own lines. Past this they are
/// moved there afterwards, so that time stays linear; only a warning's line number then suffers.
const PADDING_LINES: usize = 1 << 20;

pub struct Module<'py> {
    pub record: Arc<Record>,
    pub name: String,
    pub globals: Dict<'py>,
    padding: Cell<usize>,
}

/// The text that is in effect, and what became of its statements.
pub struct Known {
    pub outline: Arc<Outline>,
    pub facts: Vec<Fact>,
    pub run: Option<(Arc<Run>, Option<Arc<Outline>>)>,
    /// The statements that the module's frame is running or has ahead, though an edit has removed them.
    pub orphans: Vec<Fact>,
}

impl<'py> Module<'py> {
    pub fn new(record: Arc<Record>, globals: Dict<'py>) -> Self {
        let name = globals.get_item("__name__").ok().flatten().and_then(|name| name.extract().ok());
        let name = name.unwrap_or_else(|| record.path.file_stem().unwrap_or_default().to_string_lossy().into());
        Self { record, name, globals, padding: Cell::new(0) }
    }

    pub fn py(&self) -> Python<'py> {
        self.globals.py()
    }

    pub fn get(&self, name: &str) -> Option<Obj<'py>> {
        self.globals.get_item(name).ok().flatten()
    }

    /// The module that `from NAME import ...` means here.
    pub fn absolute_name(&self, name: &str) -> String {
        let rest = name.trim_start_matches('.');
        let package = self.get("__package__").and_then(|it| it.extract::<String>().ok()).unwrap_or_default();
        let mut parts: Vec<_> = package.split('.').collect();
        let level = name.len() - rest.len();
        parts.truncate(if level == 0 { 0 } else { (parts.len() + 1).saturating_sub(level) });
        parts.extend((!rest.is_empty()).then_some(rest));
        parts.join(".")
    }

    pub fn place(&self, line: u32) -> Place {
        Place { path: self.record.path.clone(), line }
    }

    fn refuse(&self, line: u32, message: impl Into<String>, hint: &str) -> Error {
        Error::new(&self.name, Some(self.place(line)), message, hint)
    }

    pub fn failure(&self, line: u32, cause: PyErr) -> Error {
        Error::raised_in(self.py(), &self.name, self.place(line), cause)
    }

    pub fn read(&self) -> Result<Arc<[u8]>, Error> {
        let unreadable = |error: std::io::Error| {
            self.refuse(
                1,
                format!("cannot read its file: {error}"),
                "put the file back, or restart the program if it has moved",
            )
            .caused_by(error.into())
        };
        self.check_size(std::fs::metadata(&self.record.path).map_err(unreadable)?.len())?;
        Ok(std::fs::read(&self.record.path).map_err(unreadable)?.into())
    }

    pub fn check_size(&self, size: u64) -> Result<(), Error> {
        if size > limits::MOST_BYTES {
            let message =
                format!("its file is too large: {} MB, where the limit is {} MB", size >> 20, limits::MOST_BYTES >> 20);
            return Err(self
                .refuse(1, message, "move the data into a file of its own, or restart the program")
                .needing_restart());
        }
        Ok(())
    }

    fn decode(&self, bytes: &[u8]) -> Result<String, Error> {
        let line_at = |offset: usize| 1 + bytes[..offset].iter().filter(|&&byte| byte == b'\n').count() as u32;
        let rejected = |line, message: &str, hint| {
            let error = self.refuse(line, message, hint);
            self.compile(bytes).err().into_iter().fold(error, Error::caused_by)
        };
        if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
            return Err(rejected(1, "the file is saved as UTF-16, which Python does not read", "save it as UTF-8"));
        }
        if let Some(offset) = bytes.iter().position(|&byte| byte == 0) {
            let message = "the file has a NUL byte, and Python source cannot contain null bytes";
            return Err(rejected(
                line_at(offset),
                message,
                "remove it, and check that the file is saved as UTF-8, not UTF-16",
            ));
        }
        let mut first_lines = bytes.split(|&byte| byte == b'\n').take(2);
        if first_lines.any(|line| line.contains(&b'#') && line.windows(6).any(|word| word == b"coding")) {
            let decoded = self
                .py()
                .import("_frozen_importlib_external")?
                .call_method1("decode_source", (PyBytes::new(self.py(), bytes),));
            return decoded
                .and_then(|text| text.extract())
                .map_err(|error| self.failure(1, self.compile(bytes).err().unwrap_or(error)));
        }
        let text = std::str::from_utf8(bytes).map_err(|error| {
            rejected(
                line_at(error.valid_up_to()),
                "the file is not valid UTF-8",
                "save it as UTF-8, or declare its encoding on the first line",
            )
        })?;
        Ok(text.strip_prefix('\u{feff}').unwrap_or(text).into())
    }

    pub fn parse(&self, bytes: &[u8]) -> Result<Arc<Outline>, Error> {
        let check_whole = |line| self.compile(bytes).map_err(|error| self.failure(line, error));
        match Outline::parse(&self.decode(bytes)?) {
            Ok(outline) if outline.needs_whole_check => check_whole(1).map(|_| Arc::new(outline)),
            Ok(outline) => Ok(Arc::new(outline)),
            Err(problem) if problem.is_too_deep => {
                let cause = PySyntaxError::new_err(problem.message.clone());
                Err(self
                    .refuse(problem.line, problem.message, "split the statement into simpler ones")
                    .caused_by(cause))
            }
            Err(problem) => check_whole(problem.line).and_then(|_| {
                let message = format!("its loader accepts it, but it is not plain Python ({})", problem.message);
                Err(self.refuse(problem.line, message, "restart the program").needing_restart())
            }),
        }
    }

    /// Compiles as the module's own loader does.
    pub fn compile(&self, source: &[u8]) -> PyResult<Obj<'py>> {
        let (py, source) = (self.py(), PyBytes::new(self.py(), source));
        let file = self
            .get("__file__")
            .map_or_else(|| self.record.path.as_os_str().into_pyobject(py).map(Bound::into_any), Ok)?;
        let code =
            match self.get("__loader__").map(|loader| loader.getattr_opt("source_to_code")).transpose()?.flatten() {
                Some(source_to_code) => source_to_code.call1((source, file))?,
                None => py.import("builtins")?.call_method1("compile", (source, file, "exec", 0, true))?,
            };
        if !functions::is_code(&code) || !functions::free_names(&code).is_empty() {
            return Err(pyo3::exceptions::PyTypeError::new_err(
                "the loader's source_to_code() did not return a module's code",
            ));
        }
        Ok(code)
    }

    /// Compiles one statement, leaving out the class members in `without`.
    pub fn compile_statement(&self, outline: &Outline, id: Id, without: &[Id]) -> PyResult<Obj<'py>> {
        self.padding.set(self.padding.get() + outline[id].line as usize);
        // A class stores its own line number.
        let padded = self.padding.get() < PADDING_LINES || outline.source(id).contains("class ");
        let excerpt = excerpt::excerpt(outline, id, padded, without);
        let code = match self.compile(excerpt.text.as_bytes()) {
            Err(_) if !padded => return self.compile(excerpt::excerpt(outline, id, true, without).text.as_bytes()),
            compiled => compiled?,
        };
        moving::add_room(&code);
        let mut pending = if excerpt.shift == 0 { Vec::new() } else { vec![code.clone()] };
        while let Some(code) = pending.pop() {
            Lines::of(&code).shifted(excerpt.shift).apply(&code);
            pending.extend(functions::nested_codes(&code));
        }
        Ok(code)
    }

    /// Compiles text of our own making.
    pub fn compile_own(&self, text: &str, mode: &str) -> PyResult<Obj<'py>> {
        self.py().import("builtins")?.call_method1("compile", (text, "<reload>", mode, 0, true))
    }

    /// Runs code from `compile_own` with the module's globals, and returns its value and its locals.
    pub fn evaluate(&self, code: &Obj<'py>) -> PyResult<(Obj<'py>, Dict<'py>)> {
        let locals = PyDict::new(self.py());
        Ok((runtime::execute(code, &self.globals, &locals)?, locals))
    }

    /// `None` if the text that was loaded is unknown.
    pub fn known(&self) -> Result<Option<Known>, Error> {
        let (py, version) = (self.py(), self.record.version());
        let Some((run, origin)) = &version.run else {
            return Ok(version.analysis.clone().map(|(outline, facts)| Known {
                outline,
                facts,
                run: None,
                orphans: Vec::new(),
            }));
        };
        let origin = match origin {
            Some(origin) => origin.clone(),
            None if version.is_doubtful && !self.compiles_to(&version.bytes, run.code.bind(py)) => return Ok(None),
            None => match self.parse(&version.bytes) {
                Ok(outline) => outline,
                Err(_) => return Ok(None),
            },
        };
        let observed = loaded::with_own_lines(run.code.bind(py), || facts::observed(py, run, &origin, &self.globals))?;
        let (outline, mut facts) = version.analysis.clone().unwrap_or_else(|| (origin.clone(), observed.clone()));
        for fact in &mut facts {
            if let Some(now) = fact.origin.map(|origin| &observed[origin]) {
                (fact.state, fact.origin, fact.bindings) = (now.state, now.origin, now.bindings.clone());
            } else if matches!(fact.state, State::Pending | State::Running)
                && observed.iter().all(|it| it.origin.is_none())
            {
                // The module has ended without this statement, which its frame never knew.
                fact.state = State::Skipped;
            }
        }
        let run = observed.iter().any(|fact| fact.origin.is_some()).then(|| (run.clone(), Some(origin)));
        let kept: rustc_hash::FxHashSet<_> = facts.iter().filter_map(|fact| fact.origin).collect();
        let orphans = observed.into_iter().filter(|it| it.origin.is_some_and(|id| !kept.contains(&id))).collect();
        let known = Known { outline, facts, run, orphans };
        self.remember(version.bytes.clone(), &known);
        Ok(Some(known))
    }

    /// Whether the text that was read at loading is not the one that ran.
    pub fn is_in_doubt(&self) -> bool {
        let version = self.record.version();
        version.run.as_ref().is_some_and(|(run, _)| !self.compiles_to(&version.bytes, run.code.bind(self.py())))
    }

    /// Takes `bytes` for the text of a module whose loading was not watched.
    pub fn assume_loaded(&self, bytes: Arc<[u8]>) -> Result<(), Error> {
        let outline = self.parse(&bytes)?;
        let facts = facts::assumed(&outline, &self.globals);
        self.remember(bytes, &Known { outline, facts, run: None, orphans: Vec::new() });
        Ok(())
    }

    pub fn remember(&self, bytes: Arc<[u8]>, known: &Known) {
        let analysis = Some((known.outline.clone(), known.facts.clone()));
        self.record.set_version(loaded::Version { bytes, is_doubtful: false, analysis, run: known.run.clone() });
    }

    /// Only the standard loader is known to give the same code for the same text.
    fn compiles_to(&self, bytes: &[u8], code: &Obj<'py>) -> bool {
        let is_standard =
            self.get("__loader__").is_some_and(|loader| classes::c_name(&loader.get_type()) == "SourceFileLoader");
        !is_standard || self.compile(bytes).is_ok_and(|again| super::codes::is_same_throughout(code, &again))
    }
}
