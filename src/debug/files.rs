//! Source files: whose they are, and which of their lines hold code.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pyo3::exceptions::PySyntaxWarning;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use rustc_hash::FxHashMap;

use super::{Outcome, evaluate};
use crate::cpython::listing::Listing;
use crate::cpython::stack::Code;

pub struct File {
    /// Absolute, unless it is a name such as `<string>`.
    pub path: PathBuf,
    /// With links resolved, for comparing.
    pub real_path: PathBuf,
    pub is_own: bool,
    /// Whether it is part of importing or of starting threads, where a waiting thread would block evaluations.
    pub is_machinery: bool,
    /// Whether it is the part of importing that lies between an `import` and the module's first line.
    pub is_importer: bool,
}

pub(super) struct Files {
    standard_library: PathBuf,
    /// Whether the program is a string, and so is the user's although it has no file.
    runs_string: bool,
    known: FxHashMap<PathBuf, Arc<File>>,
}

pub fn real_path(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.into())
}

impl Files {
    pub fn new(py: Python) -> PyResult<Self> {
        let runs_string = py.import("sys")?.getattr("argv")?.get_item(0).is_ok_and(|first| first.to_string() == "-c");
        let prefix: PathBuf = py.import("sys")?.getattr("base_prefix")?.extract()?;
        Ok(Self { standard_library: real_path(&prefix.join("lib")), runs_string, known: FxHashMap::default() })
    }

    fn describe(&self, name: &Path) -> File {
        let text = name.to_string_lossy();
        if let Some(module) = text.strip_prefix("<frozen ").and_then(|rest| rest.strip_suffix('>')) {
            // It was compiled into the interpreter from this file.
            let path = self.standard_library.join(format!("python3.13/{}.py", module.replace('.', "/")));
            let is_importer = module.starts_with("importlib._bootstrap") || module == "zipimport";
            return File { real_path: path.clone(), path, is_own: false, is_machinery: true, is_importer };
        }
        if text.starts_with('<') {
            let is_own = self.runs_string && text == "<string>";
            return File { path: name.into(), real_path: name.into(), is_own, is_machinery: false, is_importer: false };
        }
        let real_path = real_path(name);
        let is_standard = real_path.starts_with(&self.standard_library);
        let is_installed = name.iter().any(|part| part == "site-packages" || part == "dist-packages");
        File {
            path: std::path::absolute(name).unwrap_or_else(|_| name.into()),
            is_own: !is_standard && !is_installed,
            is_machinery: is_standard && (name.ends_with("threading.py") || name.ends_with("_weakrefset.py")),
            is_importer: false,
            real_path,
        }
    }
}

fn named(py: Python, name: PathBuf) -> Option<Arc<File>> {
    super::with(py, |debugger| {
        let files = &mut debugger.files;
        files.known.get(&name).cloned().unwrap_or_else(|| {
            let file = Arc::new(files.describe(&name));
            files.known.insert(name, file.clone());
            file
        })
    })
}

pub(super) fn of(code: &Code) -> Option<Arc<File>> {
    let name = code.file_name();
    named(name.py(), name.extract().unwrap_or_else(|_| name.to_string_lossy().into_owned().into()))
}

/// Every code object that `source` compiles to.
pub(super) fn codes_in<'py>(py: Python<'py>, path: &Path, source: &[u8]) -> PyResult<Vec<Code<'py>>> {
    // The program's own compilation has given the warnings. No other thread runs while they are off.
    let filters_of = |module| py.import("sys")?.getattr("modules")?.get_item(module)?.getattr("filters");
    let filters = filters_of("warnings").or_else(|_| filters_of("_warnings"))?;
    let silence = ("ignore", py.None(), py.get_type::<PySyntaxWarning>(), py.None(), 0).into_pyobject(py)?;
    filters.call_method1("insert", (0, &silence))?;
    let module = evaluate::compile(&PyBytes::new(py, source), path, "exec", 0);
    filters.call_method1("remove", (silence,))?;
    let (mut pending, mut codes) = (vec![module?], Vec::new());
    while let Some(code) = pending.pop() {
        pending.extend(code.children());
        codes.push(code);
    }
    Ok(codes)
}

/// The lines of `source` at which a breakpoint can fire.
pub(super) fn lines_with_code(py: Python, path: &Path, source: &[u8]) -> PyResult<BTreeSet<u32>> {
    let mut lines = BTreeSet::new();
    for code in codes_in(py, path, source)? {
        lines.extend(Listing::of(&code)?.traceable_lines());
    }
    Ok(lines)
}

/// The lines of a file, as it is on disk, at which a breakpoint can fire.
pub fn breakable_lines(py: Python, path: &Path) -> Outcome<BTreeSet<u32>> {
    Ok(lines_with_code(py, path, &read(path)?)?)
}

/// Reads a source file. It refuses a pipe or a device, which might never end.
pub(super) fn read(path: &Path) -> Outcome<Vec<u8>> {
    let source = path.is_file().then(|| std::fs::read(path).ok()).flatten();
    source.ok_or_else(|| format!("Source file not found: {}", path.display()).into())
}

/// The text of a file, or of code that has none but has left its lines in `linecache`.
pub fn text(py: Python, name: &Path) -> Outcome<String> {
    if name.is_file() {
        let source = PyBytes::new(py, &read(name)?);
        return Ok(py.import("_frozen_importlib_external")?.call_method1("decode_source", (source,))?.extract()?);
    }
    let lines: Vec<String> = match name.to_string_lossy().starts_with('<') {
        true => py.import("linecache")?.call_method1("getlines", (name.as_os_str(),))?.extract()?,
        false => Vec::new(),
    };
    if lines.is_empty() {
        Err(format!("The source of {} is not available", name.display()).into())
    } else {
        Ok(lines.concat())
    }
}

pub struct Module {
    pub name: String,
    pub file: Option<Arc<File>>,
}

/// How many modules are loaded, which is quicker to learn than which.
pub fn module_count(py: Python) -> PyResult<usize> {
    py.import("sys")?.getattr("modules")?.len()
}

/// The loaded modules, in the order of their import. No lazy one is woken.
pub fn modules(py: Python) -> PyResult<Vec<Module>> {
    let loaded = py.import("sys")?.getattr("modules")?.cast_into::<PyDict>()?.copy()?;
    let describe = |(name, module): (Bound<PyAny>, Bound<PyAny>)| {
        let path = module.cast::<PyModule>().ok()?.dict().get_item("__file__").ok()?;
        Some(Module { name: name.extract().ok()?, file: path.and_then(|path| named(py, path.extract().ok()?)) })
    };
    Ok(loaded.iter().filter_map(describe).collect())
}
