//! The dev loop: watches the program's own files, applies each save, and says what happened.
//!
//! Every process of the program has its own watcher and thread, which start with its first own module.

mod batch;
mod bytecode;
pub mod command;
mod overlap;
pub mod restart;
mod saves;
mod settings;
mod stall;
mod terminal;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, SystemTime};

use pyo3::prelude::*;
use pyo3::types::IntoPyDict;
use serde::{Deserialize, Serialize};

use self::restart::Message;
use self::settings::Ignored;
pub use self::settings::Settings;
use self::terminal::Terminal;
use self::watch::{Stamp, Watcher};
use crate::cpython::runtime;
use crate::reload::adapters::imports;
use crate::reload::loaded::{self, lock};

/// Hands the `Family` to children that are started afresh.
const INHERITED: &str = "DAPPER_PYTHON_RUN";
/// The modules that restarters.py can switch a restarter off in.
pub const RESTARTERS: [&str; 5] =
    ["werkzeug.serving", "uvicorn.config", "gunicorn.config", "hypercorn.config", "django.utils.autoreload"];
/// File times come from a coarser clock than ours.
const CLOCK_SLACK: Duration = Duration::from_secs(1);

/// What a program and its workers share.
#[derive(Serialize, Deserialize)]
struct Family {
    settings: Settings,
    /// Where the user started the program.
    root: std::ffi::OsString,
    first_process: u32,
}

struct Session {
    family: Family,
    ignored: Ignored,
    started: SystemTime,
    /// Locked only with the GIL, unlike the watcher itself, which a forked child must therefore leave alone.
    watcher: Mutex<Option<Arc<Watcher>>>,
}

static SESSION: OnceLock<Session> = OnceLock::new();

/// Applies saves to this process and its workers from now on. Only the first call has an effect.
pub fn start(py: Python, settings: Settings) -> PyResult<()> {
    let family = Family { settings, root: std::env::current_dir()?.into(), first_process: std::process::id() };
    let text = serde_json::to_string(&family).map_err(std::io::Error::from)?;
    py.import("os")?.getattr("environ")?.set_item(INHERITED, text)?;
    begin(py, family)
}

pub fn is_running() -> bool {
    SESSION.get().is_some()
}

/// Applies saves to this process if it was started by one that does.
pub fn join_parent(py: Python) -> PyResult<()> {
    let family = std::env::var(INHERITED).ok().and_then(|text| serde_json::from_str(&text).ok());
    family.map_or(Ok(()), |family| begin(py, family))
}

fn begin(py: Python, family: Family) -> PyResult<()> {
    let ignored = Ignored::new(&family.settings.ignore, family.root.as_ref());
    let session = Session { family, ignored, started: SystemTime::now() - CLOCK_SLACK, watcher: Mutex::default() };
    if SESSION.set(session).is_err() {
        return Ok(());
    }
    let session = SESSION.wait();
    loaded::include(session.family.settings.watch.clone());
    loaded::on_load(|file| Python::attach(|py| session.watch(py, file)));
    loaded::all().iter().for_each(|record| session.watch(py, &record.path));
    if session.family.first_process == std::process::id() {
        session.named_files().for_each(|file| session.watch(py, file));
    }
    let handlers = [("after_in_child", wrap_pyfunction!(forked, py)?)].into_py_dict(py)?;
    py.import("posix")?.call_method("register_at_fork", (), Some(&handlers))?;
    for module in RESTARTERS {
        imports::when_imported(module, wrap_pyfunction!(switch_off_restarter, py)?.into_any())?;
    }
    Ok(())
}

/// The watching thread does not survive a fork.
#[pyfunction]
fn forked(py: Python) {
    let session = SESSION.wait();
    std::mem::forget(lock(&session.watcher).take());
    let files: Vec<_> = loaded::all().iter().map(|it| it.path.clone()).filter(|it| !session.ignored.has(it)).collect();
    if !files.is_empty() {
        session.watcher(py, files);
    }
}

#[pyfunction]
fn switch_off_restarter(module: &Bound<PyAny>) -> PyResult<()> {
    let py = module.py();
    let restarters = imports::embedded(py, "restarters", include_str!("restarters.py"))?;
    restarters.call_method1("switch_off", (module, wrap_pyfunction!(note_restarter, py)?)).map(drop)
}

#[pyfunction]
fn note_restarter(text: &str) {
    SESSION.wait().terminal().note("restarter", text);
}

impl Session {
    fn terminal(&self) -> Terminal {
        let is_worker = self.family.first_process != std::process::id();
        Terminal::new(&self.family.settings, self.family.root.as_ref(), is_worker)
    }

    /// The files that `--watch` names, which need not be modules.
    fn named_files(&self) -> impl Iterator<Item = &PathBuf> {
        self.family.settings.watch.iter().filter(|it| !it.is_dir())
    }

    fn tell_supervisor(&self, message: Message) {
        self.family.settings.supervisor.iter().for_each(|supervisor| supervisor.tell(&message));
    }

    fn watch(&'static self, py: Python, file: &Path) {
        if !self.ignored.has(file) {
            self.watcher(py, Vec::new()).add(file);
            self.tell_supervisor(Message::Loaded(file.into()));
        }
    }

    /// This process's watcher. A new one takes on the `inherited` files, whose saves the parent may not have applied.
    fn watcher(&'static self, py: Python, inherited: Vec<PathBuf>) -> Arc<Watcher> {
        let start = || {
            let watcher = Arc::new(Watcher::default());
            let shared = watcher.clone();
            let work = move || {
                for file in &inherited {
                    shared.add(file);
                    if Stamp::of(file).is_some_and(|stamp| stamp.changed >= self.started) {
                        shared.suspect(file);
                    }
                }
                shared.begin(self.family.settings.poll);
                saves::apply_for_ever(self, shared);
            };
            if let Err(error) = runtime::spawn_hidden(py, "dapper-watch", work) {
                let message = format!("saves will not be applied, since a thread cannot be started: {error}");
                self.terminal().warn(message, "raise the limit on processes (`ulimit -u`), and start again");
            }
            watcher
        };
        lock(&self.watcher).get_or_insert_with(start).clone()
    }
}
