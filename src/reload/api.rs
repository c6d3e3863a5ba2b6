//! The names that reloading adds to the `hot` module.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Mutex;

use pyo3::exceptions::{PyException, PyTypeError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyDict, PyList, PyTuple, PyType};

use super::Options;
use super::loaded::lock;
use super::report::{Action, Error, Place, Report, Warning};
use crate::cpython::{AddrSet, Obj, addr, classes};
use crate::remap::name_of;

pyo3::create_exception!(
    hot,
    ReloadError,
    PyException,
    "A reload was refused or failed. The program is as it was before."
);

pub const REMAPPABLE: &str = "__hot_remappable__";

static CALLBACKS: PyOnceLock<Py<PyList>> = PyOnceLock::new();
static ADAPTERS: PyOnceLock<Py<PyList>> = PyOnceLock::new();

fn list<'py>(py: Python<'py>, cell: &PyOnceLock<Py<PyList>>) -> Bound<'py, PyList> {
    cell.get_or_init(py, || PyList::empty(py).unbind()).bind(py).clone()
}

pub fn adapters(py: Python<'_>) -> Bound<'_, PyList> {
    list(py, &ADAPTERS)
}

/// What a reload did.
#[pyclass(frozen, module = "hot", name = "Report")]
pub struct PyReport {
    report: Mutex<Report>,
    /// The new objects, the removed ones and the edits, while the adapters are at work.
    objects: Mutex<[Vec<Py<PyAny>>; 3]>,
    /// The lines that an adapter has applied itself.
    retracted: Mutex<Vec<(PathBuf, RangeInclusive<u32>)>>,
    vouched: Mutex<AddrSet>,
}

impl PyReport {
    fn new(report: Report) -> Self {
        Self {
            report: Mutex::new(report),
            objects: Mutex::default(),
            retracted: Mutex::default(),
            vouched: Mutex::default(),
        }
    }

    pub fn for_adapters<'py>(
        report: Report,
        new: impl Iterator<Item = Obj<'py>>,
        removed: impl Iterator<Item = Obj<'py>>,
        edits: impl Iterator<Item = Obj<'py>>,
    ) -> Self {
        Self {
            objects: Mutex::new([
                new.map(Bound::unbind).collect(),
                removed.map(Bound::unbind).collect(),
                edits.map(Bound::unbind).collect(),
            ]),
            ..Self::new(report)
        }
    }

    /// Lets go of the objects, and returns the warnings as they are now.
    pub fn finish(&self) -> Vec<Warning> {
        let _objects = std::mem::take(&mut *lock(&self.objects));
        lock(&self.report).warnings.clone()
    }

    pub fn vouched(&self) -> AddrSet {
        lock(&self.vouched).clone()
    }

    pub fn has_retracted(&self, place: &Place) -> bool {
        lock(&self.retracted).iter().any(|(path, lines)| *path == place.path && lines.contains(&place.line))
    }

    fn names(&self, actions: &[Action]) -> Vec<String> {
        lock(&self.report).statements(actions).iter().map(|it| format!("{}.{}", it.module, it.statement)).collect()
    }
}

#[pymethods]
impl PyReport {
    /// The names of the modules that were asked for.
    #[getter]
    fn modules(&self) -> Vec<String> {
        lock(&self.report).modules.clone()
    }

    /// Each way in which the program now differs from a fresh start.
    #[getter]
    fn warnings(&self) -> Vec<String> {
        lock(&self.report).warnings.iter().map(Warning::to_string).collect()
    }

    #[getter]
    fn changed(&self) -> Vec<String> {
        self.names(&[Action::Swapped, Action::Updated, Action::Ran])
    }

    #[getter]
    fn added(&self) -> Vec<String> {
        self.names(&[Action::Added])
    }

    #[getter]
    fn removed(&self) -> Vec<String> {
        self.names(&[Action::Removed])
    }

    /// What happened to each statement that the edit touched, and why.
    #[getter]
    fn decisions<'py>(&self, py: Python<'py>) -> PyResult<Obj<'py>> {
        let value = serde_json::to_value(&lock(&self.report).decisions);
        to_python(py, &value.unwrap_or_default())
    }

    #[getter]
    fn counts<'py>(&self, py: Python<'py>) -> PyResult<Obj<'py>> {
        let value = serde_json::to_value(&lock(&self.report).counts);
        to_python(py, &value.unwrap_or_default())
    }

    #[getter]
    fn duration_ms(&self) -> f64 {
        lock(&self.report).duration_ms
    }

    #[getter]
    fn new_objects(&self, py: Python) -> Vec<Py<PyAny>> {
        lock(&self.objects)[0].iter().map(|it| it.clone_ref(py)).collect()
    }

    #[getter]
    fn removed_objects(&self, py: Python) -> Vec<Py<PyAny>> {
        lock(&self.objects)[1].iter().map(|it| it.clone_ref(py)).collect()
    }

    #[getter]
    fn edits(&self, py: Python) -> Vec<Py<PyAny>> {
        lock(&self.objects)[2].iter().map(|it| it.clone_ref(py)).collect()
    }

    /// Add a warning, from an adapter or a callback.
    #[pyo3(signature = (message, hint = "restart the program if that matters", *, path = None, line = None, needs_restart = false))]
    fn warn(&self, message: String, hint: &str, path: Option<PathBuf>, line: Option<u32>, needs_restart: bool) {
        let place = path.map(|path| Place { path, line: line.unwrap_or(1) });
        lock(&self.report).warn(place, message, hint, needs_restart);
    }

    /// Drop the warnings about these lines of the new text, which an adapter has applied.
    fn retract(&self, path: PathBuf, first: u32, last: u32) {
        let is_about = |place: &Place| place.path == path && (first..=last).contains(&place.line);
        lock(&self.report).warnings.retain(|it| !it.place.as_ref().is_some_and(is_about));
        lock(&self.retracted).push((path, first..=last));
    }

    /// Say that what holds this definition's old version out of a remap's reach has been replaced.
    fn vouch(&self, definition: Obj) {
        lock(&self.vouched).insert(addr(&definition));
    }

    fn __repr__(&self) -> String {
        let (changed, added, removed) = (self.changed(), self.added(), self.removed());
        format!(
            "<hot.Report modules={:?} changed={changed:?} added={added:?} removed={removed:?} warnings={:?}>",
            self.modules(),
            self.warnings()
        )
    }
}

pub fn to_python<'py>(py: Python<'py>, value: &serde_json::Value) -> PyResult<Obj<'py>> {
    use pyo3::IntoPyObjectExt;
    use serde_json::Value;
    match value {
        Value::Null => Ok(py.None().into_bound(py)),
        Value::Bool(flag) => flag.into_bound_py_any(py),
        Value::Number(number) => {
            number.as_i64().map_or_else(|| number.as_f64().into_bound_py_any(py), |it| it.into_bound_py_any(py))
        }
        Value::String(text) => text.into_bound_py_any(py),
        Value::Array(items) => {
            items.iter().map(|it| to_python(py, it)).collect::<PyResult<Vec<_>>>()?.into_bound_py_any(py)
        }
        Value::Object(fields) => {
            let dict = PyDict::new(py);
            fields.iter().try_for_each(|(name, it)| dict.set_item(name, to_python(py, it)?))?;
            Ok(dict.into_any())
        }
    }
}

/// Calls the `on_reload` callbacks. Returns the object that they saw, if there are any.
pub fn announce(py: Python, report: &mut Report) -> Option<Py<PyReport>> {
    let callbacks: Vec<_> = list(py, &CALLBACKS).iter().collect();
    let shown = Bound::new(py, PyReport::new(callbacks.first().map(|_| report.clone())?)).ok()?;
    for error in callbacks.iter().filter_map(|callback| callback.call1((&shown,)).err()) {
        shown.get().warn(
            format!("an on_reload callback raised {error}"),
            "the reload was applied; fix the callback",
            None,
            None,
            false,
        );
    }
    report.warnings = shown.get().finish();
    Some(shown.unbind())
}

fn to_exception(py: Python, error: Error) -> PyResult<PyErr> {
    let exception = ReloadError::new_err(error.to_string());
    let value = exception.value(py);
    value.setattr("filename", error.place.as_ref().map(|it| it.path.as_os_str()))?;
    value.setattr("lineno", error.place.as_ref().map(|it| it.line))?;
    value.setattr("needs_restart", error.needs_restart)?;
    exception.set_cause(py, error.0.cause);
    Ok(exception)
}

/// Apply the saved source of these modules to the running program, all together or not at all.
#[pyfunction]
#[pyo3(signature = (*modules, full = false, update_frames = true))]
fn reload(modules: &Bound<PyTuple>, full: bool, update_frames: bool) -> PyResult<Py<PyReport>> {
    let py = modules.py();
    let wrong = |it: &Obj| {
        PyTypeError::new_err(format!(
            "hot.reload() takes modules, but was given a `{}`; import the module and pass it",
            name_of(&it.get_type())
        ))
    };
    let modules = modules
        .iter()
        .map(|it| it.cast::<PyModule>().cloned().map_err(|_| wrong(&it)))
        .collect::<PyResult<Vec<_>>>()?;
    match super::reload_modules(py, &modules, &Options { full, update_frames, ..Options::default() }) {
        Ok((report, shown)) => shown.map_or_else(|| Py::new(py, PyReport::new(report)), Ok),
        Err(error) => Err(to_exception(py, error)?),
    }
}

/// Class decorator: a module-level instance that a reload builds anew replaces the old one everywhere.
#[pyfunction]
fn remappable<'py>(cls: Obj<'py>) -> PyResult<Obj<'py>> {
    let class = cls.cast::<PyType>().ok().filter(|it| classes::is_python_class(it));
    let class =
        class.ok_or_else(|| PyTypeError::new_err("hot.remappable() takes a class that is written in Python"))?;
    classes::set_attribute(class, pyo3::intern!(cls.py(), REMAPPABLE), Some(&PyBool::new(cls.py(), true)))?;
    Ok(cls)
}

fn add_once<'py>(list: Bound<'py, PyList>, item: Obj<'py>) -> PyResult<Obj<'py>> {
    if !list.iter().any(|it| it.is(&item)) {
        list.append(&item)?;
    }
    Ok(item)
}

/// Call `callback` with the Report after each reload. It is returned, so this works as a decorator.
#[pyfunction]
fn on_reload<'py>(callback: Obj<'py>) -> PyResult<Obj<'py>> {
    if !callback.is_callable() {
        return Err(PyTypeError::new_err("hot.on_reload() takes a function, which it calls with the Report"));
    }
    add_once(list(callback.py(), &CALLBACKS), callback)
}

/// Let `adapter` take part in each reload, through methods such as begin, finish and abort.
#[pyfunction]
fn add_adapter<'py>(adapter: Obj<'py>) -> PyResult<Obj<'py>> {
    add_once(adapters(adapter.py()), adapter)
}

/// Whether a file is the program's own, and not part of the standard library or of an installed package.
#[pyfunction]
fn is_own_file(path: PathBuf) -> bool {
    std::path::absolute(path).is_ok_and(|path| super::loaded::is_own_file(&path))
}

pub fn add_to(module: &Bound<PyModule>) -> PyResult<()> {
    let error = module.py().get_type::<ReloadError>();
    error.setattr("filename", module.py().None())?;
    error.setattr("lineno", module.py().None())?;
    error.setattr("needs_restart", false)?;
    module.add("ReloadError", error)?;
    module.add_class::<PyReport>()?;
    module.add_class::<super::adapters::Edit>()?;
    module.add_function(wrap_pyfunction!(super::adapters::imports::when_imported, module)?)?;
    module.add_function(wrap_pyfunction!(is_own_file, module)?)?;
    module.add_function(wrap_pyfunction!(reload, module)?)?;
    module.add_function(wrap_pyfunction!(remappable, module)?)?;
    module.add_function(wrap_pyfunction!(on_reload, module)?)?;
    module.add_function(wrap_pyfunction!(add_adapter, module)?)
}
