//! The record of each of the program's own modules: the text that it was loaded from, and what it bound.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, SystemTime};

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple, PyType, PyWeakrefReference};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::bindings::{self, Binding};
use super::facts::Fact;
use super::source::{Outline, limits};
use crate::cpython::{AddrMap, Dict, Obj, addr, classes, functions, moving, runtime, weakrefs};
use crate::remap::class_caches::loaded_module;

type Listener = Box<dyn Fn(&Path) + Send + Sync>;

/// By the address of the module's globals.
static RECORDS: Mutex<Option<AddrMap<Arc<Record>>>> = Mutex::new(None);
/// The hashes of the paths that have had a record.
static FILES_RUN: Mutex<FxHashSet<u64>> = Mutex::new(FxHashSet::with_hasher(FxBuildHasher));
static HOME: OnceLock<PathBuf> = OnceLock::new();
static LISTENER: OnceLock<Listener> = OnceLock::new();
static INCLUDED: OnceLock<Vec<PathBuf>> = OnceLock::new();
static CLOCK: AtomicU64 = AtomicU64::new(1);

thread_local! {
    /// The statement that a reload on this thread is about to run.
    static EXPECTED: RefCell<Option<Arc<Run>>> = const { RefCell::new(None) };
}

/// Locks are taken only with the GIL and never across Python code, so a fork finds them free.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

pub struct Record {
    key: usize,
    pub path: PathBuf,
    /// A weak reference to the module object, if it is known.
    module: Mutex<Option<Py<PyAny>>>,
    /// When its first run ended. An imported module ends before its importer.
    ended: AtomicU64,
    version: Mutex<Arc<Version>>,
    /// What the definitions that edits have removed had made, in case they come back.
    pub removed: Mutex<Vec<Binding>>,
}

/// What is known of the text that is in effect.
#[derive(Default)]
pub struct Version {
    pub bytes: Arc<[u8]>,
    /// Whether the file may have changed between the loader's reading and ours.
    pub is_doubtful: bool,
    /// Worked out when a reload first needs it.
    pub analysis: Option<(Arc<Outline>, Vec<Fact>)>,
    /// The module's own run, until every fact about it is final, and the outline of its text.
    pub run: Option<(Arc<Run>, Option<Arc<Outline>>)>,
}

/// One execution of module-level code.
pub struct Run {
    pub code: Py<PyAny>,
    /// The first value that each store instruction stored, by offset.
    pub stores: Mutex<Vec<(usize, Binding)>>,
}

impl Run {
    pub fn of(code: &Obj) -> Arc<Self> {
        Arc::new(Self { code: code.clone().unbind(), stores: Mutex::default() })
    }
}

#[pyclass(frozen, module = "hot")]
pub struct Observer {
    run: Arc<Run>,
    record: Option<Arc<Record>>,
    globals: Py<PyDict>,
}

impl Observer {
    /// `record` is told when the run ends.
    pub fn new(run: Arc<Run>, record: Option<Arc<Record>>, globals: &Dict) -> Self {
        Self { run, record, globals: globals.clone().unbind() }
    }
}

#[pymethods]
impl Observer {
    #[pyo3(signature = (*store))]
    fn __call__(&self, py: Python, store: &Bound<PyTuple>) -> PyResult<()> {
        if store.is_empty() {
            self.record.iter().for_each(|record| record.mark_ended());
            return Ok(());
        }
        let (offset, name, value): (usize, String, Obj) = store.extract()?;
        let globals = self.globals.bind(py);
        let is_own = value.cast::<PyType>().ok().is_none_or(|class| bindings::is_defined_in(class, globals));
        let binding = Binding::new(name, &value, is_own);
        lock(&self.run.stores).push((offset, binding));
        Ok(())
    }
}

impl Record {
    pub fn version(&self) -> Arc<Version> {
        lock(&self.version).clone()
    }

    pub fn set_version(&self, version: Version) {
        let _former = std::mem::replace(&mut *lock(&self.version), Arc::new(version));
    }

    /// Sorts a module after those that it imported.
    pub fn order(&self) -> u64 {
        self.ended.load(Ordering::Relaxed)
    }

    pub fn mark_ended(&self) {
        self.ended.store(CLOCK.fetch_add(1, Ordering::Relaxed), Ordering::Relaxed);
    }

    pub fn set_module(&self, module: &Obj) {
        let reference = PyWeakrefReference::new(module).ok().map(|reference| reference.into_any().unbind());
        let _former = std::mem::replace(&mut *lock(&self.module), reference);
    }

    /// The module's namespace, while the program still has it.
    pub fn globals<'py>(&self, py: Python<'py>) -> Option<Dict<'py>> {
        let module = lock(&self.module).as_ref().and_then(|reference| weakrefs::target(reference.bind(py)));
        let from_module = module.and_then(|it| Some(it.cast::<PyModule>().ok()?.dict()));
        // `runpy` throws its module away, and leaves the functions with the namespace.
        let from_function = || {
            let version = self.version();
            let stored = version
                .run
                .iter()
                .flat_map(|(run, _)| lock(&run.stores).iter().map(|(_, it)| it.clone()).collect::<Vec<_>>());
            let known =
                version.analysis.iter().flat_map(|(_, facts)| facts).flat_map(|fact| fact.bindings.iter().cloned());
            let values = known.chain(stored).filter_map(|binding| binding.value(py, None));
            let with_members = values.flat_map(|it| {
                it.cast::<PyType>()
                    .map_or(vec![it.clone()], |class| classes::class_dict(class).values().iter().collect())
            });
            with_members.filter_map(|it| functions::globals_of(&it)).find(|globals| addr(globals) == self.key)
        };
        from_module.filter(|globals| addr(globals) == self.key).or_else(from_function)
    }
}

/// Whether edits to this file are looked for. Installed packages and the standard library are left out.
pub fn is_own_file(path: &Path) -> bool {
    let is_installed = path.iter().any(|part| part == "site-packages" || part == "dist-packages");
    let is_included = || INCLUDED.get().into_iter().flatten().any(|included| path.starts_with(included));
    !is_installed && HOME.get().is_none_or(|home| !path.starts_with(home)) || is_included()
}

/// Makes these files, and those in these folders, the program's own wherever they are. It works once.
pub fn include(paths: Vec<PathBuf>) {
    let _ = INCLUDED.set(paths);
}

/// Unlike the time of modification, no editor can set this back.
pub fn changed_at(status: &std::fs::Metadata) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::new(status.ctime().max(0) as u64, status.ctime_nsec() as u32)
}

pub fn start(home: &Path) {
    let _ = HOME.set(home.into());
    *lock(&RECORDS) = Some(AddrMap::default());
}

/// Stops recording before the interpreter ends. The records are not worth freeing: they keep nothing alive whose end
/// a program could notice.
pub fn stop() {
    std::mem::forget(lock(&RECORDS).take());
}

/// Calls `listener` with each of the program's own files as it starts to run. There can be one listener.
pub fn on_load(listener: impl Fn(&Path) + Send + Sync + 'static) {
    let _ = LISTENER.set(Box::new(listener));
}

pub fn all() -> Vec<Arc<Record>> {
    lock(&RECORDS).iter().flat_map(|records| records.values().cloned()).collect()
}

/// Drops the record of a module that the program has let go of.
pub fn forget(record: &Record) {
    let is_it = |other: &Arc<Record>| std::ptr::eq(&**other, record);
    if record.order() < u64::MAX / 2 {
        let _former = lock(&RECORDS)
            .as_mut()
            .filter(|all| all.get(&record.key).is_some_and(is_it))
            .map(|all| all.remove(&record.key));
    }
}

pub fn record_of(globals: &Dict) -> Option<Arc<Record>> {
    let record = lock(&RECORDS).as_ref()?.get(&addr(globals))?.clone();
    // The address may have belonged to a namespace that is gone.
    (file_of(globals).is_none_or(|file| file == record.path)).then_some(record)
}

pub fn file_of(globals: &Dict) -> Option<PathBuf> {
    let file = globals.get_item(intern!(globals.py(), "__file__")).ok()??;
    std::path::absolute(file.cast_exact::<pyo3::types::PyString>().ok()?.extract::<PathBuf>().ok()?).ok()
}

pub fn insert(py: Python, globals: &Dict, path: PathBuf, version: Version) -> Arc<Record> {
    let ended = AtomicU64::new(u64::MAX - CLOCK.fetch_add(1, Ordering::Relaxed));
    let record = Arc::new(Record {
        key: addr(globals),
        path,
        module: Mutex::default(),
        ended,
        removed: Mutex::default(),
        version: Mutex::new(Arc::new(version)),
    });
    let name = globals.get_item(intern!(py, "__name__")).ok().flatten().and_then(|name| name.extract::<String>().ok());
    if let Some(module) = name
        .and_then(|name| loaded_module(py, &name))
        .filter(|it| it.cast::<PyModule>().is_ok_and(|it| it.dict().is(globals)))
    {
        record.set_module(&module);
    }
    // A file that is run again and again leaves only its live namespaces behind.
    let is_first_run = lock(&FILES_RUN).insert(FxBuildHasher.hash_one(record.path.as_os_str()));
    let mut same_file = if is_first_run { Vec::new() } else { all() };
    same_file.retain(|it| it.path.as_os_str() == record.path.as_os_str());
    let dead: Vec<_> = same_file.iter().filter(|other| other.globals(py).is_none()).collect();
    let _former = lock(&RECORDS).as_mut().and_then(|records| {
        dead.iter().for_each(|other| drop(records.remove(&other.key)));
        records.insert(record.key, record.clone())
    });
    record
}

/// Sees all module-level code before it runs.
pub fn module_starts<'py>(py: Python<'py>, code: Obj<'py>, globals: Obj<'py>) -> Option<Observer> {
    let globals = globals.cast_into::<PyDict>().ok()?;
    if let Some(run) = EXPECTED.with_borrow_mut(|expected| expected.take_if(|run| run.code.is(&code))) {
        return Some(Observer::new(run, None, &globals));
    }
    let path = file_of(&globals).filter(|path| is_own_file(path))?;
    let compiled_from = code.getattr(intern!(py, "co_filename")).ok()?.extract::<PathBuf>().ok()?;
    if functions::name_of(&code) != "<module>"
        || std::path::absolute(compiled_from).ok()? != path
        || lock(&RECORDS).is_none()
    {
        return None;
    }
    // The listener comes first, so that it misses no save made after our reading.
    LISTENER.get().into_iter().for_each(|listener| listener(&path));
    let status =
        std::fs::metadata(&path).ok().filter(|status| status.is_file() && status.len() <= limits::MOST_BYTES)?;
    let bytes = std::fs::read(&path).ok()?.into();
    let earlier = record_of(&globals);
    if earlier.as_ref().is_some_and(|record| record.order() > u64::MAX / 2) {
        return None;
    }
    let is_doubtful = earlier.is_some() || changed_at(&status).elapsed().is_ok_and(|age| age < Duration::from_secs(1));
    moving::add_room(&code);
    let run = Run::of(&code);
    let record =
        insert(py, &globals, path, Version { bytes, is_doubtful, analysis: None, run: Some((run.clone(), None)) });
    Some(Observer::new(run, Some(record), &globals))
}

/// Runs `work` while a module's code has the lines that it was compiled with. They are shifted
/// otherwise, to keep its running statement on the right line.
pub fn with_own_lines<T>(code: &Obj, work: impl FnOnce() -> T) -> T {
    let shifted = functions::Lines::of(code);
    functions::Lines::of(code).shifted(1 - shifted.first).apply(code);
    let result = work();
    shifted.apply(code);
    result
}

/// Runs one statement in a module, and returns what it bound.
pub fn observe<'py>(code: &Obj<'py>, globals: &Dict<'py>) -> PyResult<Vec<Binding>> {
    let run = Run::of(code);
    EXPECTED.set(Some(run.clone()));
    let result = runtime::execute(code, globals, globals);
    EXPECTED.take();
    result.map(|_| lock(&run.stores).drain(..).map(|(_, binding)| binding).collect())
}
