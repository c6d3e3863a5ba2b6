//! Notices a framework's import, and starts the built-in adapter for it. Until then an adapter costs nothing.

use std::sync::Mutex;

use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyString, PyTuple};

use crate::cpython::{Obj, functions};
use crate::reload::loaded::{self, lock};
use crate::remap::class_caches::loaded_module;

const PACKAGE: &str = "_hot_adapters";

macro_rules! sources {
    ($($name:literal)*) => { [$(($name, include_str!(concat!($name, ".py")))),*] };
}

const SOURCES: [(&str, &str); 24] = sources! {
    "base" "sites" "readings" "factories" "ledger" "rebuild" "routes" "tables" "listeners" "start_up"
    "flask" "flask_config" "wtforms" "starlette" "fastapi" "pydantic" "pydantic_generics" "pydantic_holders"
    "sqlalchemy" "django" "django_admin" "django_middleware" "django_signals" "rest_framework"
};

/// The module whose import starts each adapter.
const TRIGGERS: [(&str, &str); 12] = [
    ("flask", "flask"),
    ("flask", "flask_config"),
    ("wtforms.form", "wtforms"),
    ("starlette.applications", "starlette"),
    ("fastapi", "fastapi"),
    ("pydantic.main", "pydantic"),
    ("sqlalchemy.orm", "sqlalchemy"),
    ("django", "django"),
    ("django.contrib.admin.sites", "django_admin"),
    ("django.core.handlers.base", "django_middleware"),
    ("django.dispatch.dispatcher", "django_signals"),
    ("rest_framework.routers", "rest_framework"),
];

static CALLBACKS: Mutex<Vec<(String, Py<PyAny>)>> = Mutex::new(Vec::new());

/// Call `callback` with the module `name` once it has been imported, which is now if it already has.
#[pyfunction]
pub fn when_imported(name: &str, callback: Obj) -> PyResult<()> {
    if !callback.is_callable() {
        return Err(PyTypeError::new_err("hot.when_imported() takes a module's name, and a function to call with it"));
    }
    match loaded_module(callback.py(), name) {
        Some(module) => return callback.call1((module,)).map(drop),
        None => lock(&CALLBACKS).push((name.into(), callback.unbind())),
    }
    Ok(())
}

/// Runs Python source that this program carries, once, and first the adapters' modules that it imports.
pub fn embedded<'py>(py: Python<'py>, name: &str, source: &str) -> PyResult<Obj<'py>> {
    let full_name = format!("{PACKAGE}.{name}");
    if let Some(module) = loaded_module(py, &full_name) {
        return Ok(module);
    }
    let modules = py.import("sys")?.getattr("modules")?;
    let package = modules.call_method1("setdefault", (PACKAGE, PyModule::new(py, PACKAGE)?))?;
    package.setattr("__path__", PyList::empty(py))?;
    for (other, text) in SOURCES {
        let mut siblings =
            source.lines().filter_map(|it| it.strip_prefix("from . import ")).flat_map(|it| it.split(", "));
        if source.contains(&format!("\nfrom .{other} import")) || siblings.any(|it| it == other) {
            embedded(py, other, text)?;
        }
    }
    let (module, builtins) = (PyModule::new(py, &full_name)?, py.import("builtins")?);
    module.setattr("__package__", PACKAGE)?;
    modules.set_item(&full_name, &module)?;
    let code = builtins.call_method1("compile", (source, format!("<{full_name}>"), "exec", 0, true));
    let ran = code.and_then(|code| builtins.call_method1("exec", (code, module.dict())));
    ran.inspect_err(|_| drop(modules.del_item(&full_name)))?;
    package.setattr(name, &module)?;
    Ok(module.into_any())
}

fn load<'py>(py: Python<'py>, name: &str) -> PyResult<Obj<'py>> {
    let (_, source) = SOURCES.iter().find(|(known, _)| *known == name).expect("each trigger has a source");
    embedded(py, name, source)
}

/// Observes a module that somebody is waiting for.
#[pyclass(frozen, module = "hot")]
struct Import {
    name: String,
    observer: Option<Py<PyAny>>,
}

#[pymethods]
impl Import {
    #[pyo3(signature = (*store))]
    fn __call__(&self, py: Python, store: &Bound<PyTuple>) -> PyResult<()> {
        self.observer.iter().try_for_each(|observer| observer.call1(py, store).map(drop))?;
        let Some(module) = store.is_empty().then(|| loaded_module(py, &self.name)).flatten() else { return Ok(()) };
        for (_, adapter) in TRIGGERS.iter().filter(|(trigger, _)| *trigger == self.name) {
            load(py, "base")?.call_method1("activate", (load(py, adapter)?.getattr("install")?, &module))?;
        }
        let due: Vec<_> = lock(&CALLBACKS).extract_if(.., |(name, _)| *name == self.name).collect();
        for (_, callback) in due {
            callback
                .call1(py, (&module,))
                .err()
                .into_iter()
                .for_each(|error| error.write_unraisable(py, Some(&module)));
        }
        Ok(())
    }
}

fn awaited_name(code: &Obj, globals: &Obj) -> Option<String> {
    let (py, globals) = (code.py(), globals.cast::<PyDict>().ok()?);
    let name = globals.get_item(intern!(py, "__name__")).ok()??;
    let name = name.cast::<PyString>().ok()?.to_str().ok()?;
    let is_awaited = TRIGGERS.iter().any(|(it, _)| *it == name) || lock(&CALLBACKS).iter().any(|(it, _)| it == name);
    // Neither `exec` in its namespace nor a reload of it is an import.
    let is_import = || {
        let is_initializing = globals.get_item("__spec__").ok()??.getattr("_initializing").ok()?.is_truthy().ok()?;
        let file = code.getattr("co_filename").ok()?.extract::<String>().ok()?;
        Some(is_initializing && functions::name_of(code) == "<module>" && file != "<string>")
    };
    (is_awaited && is_import()?).then(|| name.into())
}

/// Jinja, for one, runs the code that it makes from a template under the template's file name.
fn is_template(globals: &Obj) -> bool {
    let nameless =
        globals.cast::<PyDict>().ok().filter(|it| !it.contains(intern!(it.py(), "__name__")).unwrap_or(true));
    nameless.and_then(loaded::file_of).is_some_and(|file| file.extension().is_none_or(|it| it != "py"))
}

/// The hook that sees all module-level code before it runs.
#[pyfunction]
pub fn module_starts<'py>(py: Python<'py>, code: Obj<'py>, globals: Obj<'py>) -> PyResult<Option<Py<PyAny>>> {
    if is_template(&globals) {
        return Ok(None);
    }
    let name = awaited_name(&code, &globals);
    let observer = loaded::module_starts(py, code, globals).map(|it| Py::new(py, it).map(Py::into_any)).transpose()?;
    match name {
        Some(name) => Ok(Some(Py::new(py, Import { name, observer })?.into_any())),
        None => Ok(observer),
    }
}
