//! Applies edited source to the running program. docs/architecture.md describes the steps.

pub mod adapters;
pub mod api;
mod bindings;
mod caches;
mod changes;
mod codes;
mod facts;
mod finder;
mod heap;
mod instances;
mod journal;
pub mod loaded;
mod lull;
mod module;
mod order;
mod pairs;
mod pass;
mod readers;
mod registries;
pub mod report;
pub mod running;
mod source;
mod stragglers;
mod swap;
mod table;
mod transaction;
mod update;

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Instant, SystemTime};

use pyo3::prelude::*;

pub use report::{Error, Report};

use crate::cpython::runtime::{self, Exclusive};
use crate::cpython::threads::Deputy;
use crate::cpython::{self, AddrSet, Hook, addr};
use loaded::{Record, Version, lock};
use module::Module;

#[derive(Clone)]
pub struct Options {
    /// Run every statement, changed or not.
    pub full: bool,
    /// Move running calls to their new code.
    pub update_frames: bool,
    /// Point the variables of running calls at the new objects.
    pub rebind_frame_locals: bool,
    /// Give existing instances their new class.
    pub patch_instances: bool,
    /// Delete the modules' `.pyc` files.
    pub invalidate_pycache: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            full: false,
            update_frames: true,
            rebind_frame_locals: true,
            patch_instances: true,
            invalidate_pycache: true,
        }
    }
}

type Listener = fn(Python, &Result<Report, Error>);

static LISTENERS: Mutex<Vec<Listener>> = Mutex::new(Vec::new());
static STARTED: OnceLock<SystemTime> = OnceLock::new();

thread_local! {
    static IS_RELOADING: Cell<bool> = const { Cell::new(false) };
}

/// Starts recording the program's modules as they load. `home` has the standard library.
pub fn start(py: Python, home: &Path) -> PyResult<()> {
    #[pyfunction]
    fn finalizing() {
        running::stop();
        loaded::stop();
        caches::stop();
    }
    STARTED.get_or_init(SystemTime::now);
    loaded::start(home);
    cpython::set_hook(Hook::ModuleStarts, wrap_pyfunction!(adapters::imports::module_starts, py)?.into_any());
    cpython::set_hook(Hook::CacheCreated, wrap_pyfunction!(caches::cache_created, py)?.into_any());
    cpython::set_hook(Hook::Finalizing, wrap_pyfunction!(finalizing, py)?.into_any());
    Ok(())
}

/// Calls `listener` after each reload that had something to do, whoever asked for it.
pub fn on_outcome(listener: Listener) {
    lock(&LISTENERS).push(listener);
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let real = |path: &Path| path.canonicalize().ok();
    one == other
        || (one.file_name() == other.file_name() || one.is_symlink() || other.is_symlink())
            && real(one).is_some_and(|it| Some(it) == real(other))
}

/// The imported modules, installed ones too, that were loaded from `path`.
pub fn modules_of_file<'py>(py: Python<'py>, path: &Path) -> Vec<Bound<'py, PyModule>> {
    let all = py
        .import("sys")
        .and_then(|sys| sys.getattr("modules")?.call_method0("copy")?.call_method0("values")?.try_iter());
    let modules = all.into_iter().flatten().filter_map(|module| module.ok()?.cast_into::<PyModule>().ok());
    let mut seen = AddrSet::default();
    modules
        .filter(|it| loaded::file_of(&it.dict()).is_some_and(|file| is_same_file(&file, path)) && seen.insert(addr(it)))
        .collect()
}

pub fn reload<'py>(py: Python<'py>, modules: &[Bound<'py, PyModule>], options: &Options) -> Result<Report, Error> {
    reload_modules(py, modules, options).map(|(report, _)| report)
}

fn reload_modules<'py>(
    py: Python<'py>,
    modules: &[Bound<'py, PyModule>],
    options: &Options,
) -> Result<(Report, Option<Py<api::PyReport>>), Error> {
    apply(py, options, || {
        let mut seen = AddrSet::default();
        let modules = modules.iter().filter(|module| seen.insert(addr(module)));
        modules.map(|module| open(module).and_then(|module| Ok((module.read()?, module)))).collect()
    })
}

/// Gives the program's own modules the texts that the caller has read from their files.
/// The report names no module if none of them is new.
pub fn reload_texts(py: Python, texts: &[(PathBuf, Arc<[u8]>)], options: &Options) -> Result<Report, Error> {
    let edited = || {
        let mut batch = Vec::new();
        for record in loaded::all() {
            let Some((_, bytes)) = texts.iter().find(|(path, _)| is_same_file(&record.path, path)) else { continue };
            let Some(globals) = record.globals(py) else { continue };
            let (version, module) = (record.version(), Module::new(record, globals));
            module.check_size(bytes.len() as u64)?;
            if options.full || *bytes != version.bytes || version.is_doubtful && module.is_in_doubt() {
                batch.push((bytes.clone(), module));
            }
        }
        Ok(batch)
    };
    apply(py, options, edited).map(|(report, _)| report)
}

/// A module's record, which is made now for an installed one.
fn open<'py>(object: &Bound<'py, PyModule>) -> Result<Module<'py>, Error> {
    let (py, globals) = (object.py(), object.dict());
    let record: Arc<Record> = match loaded::record_of(&globals) {
        Some(record) => record,
        None => {
            let name = object.name().map(|name| name.to_string()).unwrap_or_default();
            let is_source = |path: &PathBuf| {
                path.extension().is_none_or(|it| !["so", "pyc", "pyd"].iter().any(|binary| it == *binary))
            };
            let path = loaded::file_of(&globals).filter(is_source).ok_or_else(|| {
                let message = "it has no Python source file: it is built in, compiled, or a namespace package";
                Error::new(
                    &name,
                    None,
                    message,
                    "reload the modules that are written in Python, or restart the program",
                )
                .needing_restart()
            })?;
            // A file that is older than the process is the text that was loaded.
            let is_untouched = std::fs::metadata(&path)
                .ok()
                .zip(STARTED.get())
                .is_some_and(|(status, started)| loaded::changed_at(&status) < *started);
            let module = Module::new(loaded::insert(py, &globals, path, Version::default()), globals.clone());
            module.record.mark_ended();
            if is_untouched {
                module.assume_loaded(module.read()?)?;
            }
            module.record
        }
    };
    record.set_module(object);
    Ok(Module::new(record, globals))
}

type Batch<'py> = Vec<(Arc<[u8]>, Module<'py>)>;

fn text_of((new, module): &(Arc<[u8]>, Module)) -> report::Text {
    let (path, old) = (module.record.path.clone(), module.record.version().bytes.clone());
    report::Text { module: module.name.clone(), path, old, new: new.clone() }
}

fn apply<'py>(
    py: Python<'py>,
    options: &Options,
    batch: impl FnOnce() -> Result<Batch<'py>, Error>,
) -> Result<(Report, Option<Py<api::PyReport>>), Error> {
    if IS_RELOADING.get() {
        return Err(Error::new(
            "",
            None,
            "a reload is already running on this thread",
            "call hot.reload() from a function, not from code that a reload runs",
        ));
    }
    let (start, section) = (Instant::now(), Exclusive::enter(py));
    let deputy = runtime::is_hidden_thread().then(|| Deputy::enter(py));
    IS_RELOADING.set(true);
    let batch = batch();
    let is_empty = batch.as_ref().is_ok_and(Vec::is_empty);
    let texts = batch.iter().flatten().map(text_of).collect();
    let result =
        batch.and_then(
            |batch| if is_empty { Ok(Default::default()) } else { transaction::run(py, &section, batch, options) },
        );
    IS_RELOADING.set(false);
    // Finalisers and callbacks run with the other threads let in again.
    drop((deputy, section));
    let (mut outcome, mut shown) = (result.map(|ending| ending.conclude(py)), None);
    if let Ok(report) = &mut outcome {
        report.texts = texts;
        report.duration_ms = start.elapsed().as_secs_f64() * 1000.0;
        shown = if is_empty { None } else { api::announce(py, report) };
    }
    if let Err(error) = &mut outcome {
        error.0.duration_ms = start.elapsed().as_secs_f64() * 1000.0;
    }
    if !is_empty {
        let listeners = lock(&LISTENERS).clone();
        listeners.iter().for_each(|listener| listener(py, &outcome));
    }
    outcome.map(|report| (report, shown))
}
