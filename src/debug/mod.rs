//! The debugger: breakpoints, stepping, watchpoints and variables. It knows no protocol.
//!
//! A backend hears of running code and passes it to `engine`, which asks the code's `decision`
//! whether anything is wanted there. A thread that stops waits in `stop`, and runs the jobs that
//! it is sent. One debugger is attached at a time.

mod awaiting;
mod backend;
pub mod breakpoints;
pub mod completions;
mod decision;
mod display;
mod engine;
pub mod evaluate;
pub mod exceptions;
pub mod files;
mod hooks;
mod kept;
mod line_map;
pub mod reloading;
mod relocation;
pub mod restart;
mod snapshot;
pub mod stack;
pub mod step;
pub mod stop;
pub mod telemetry;
mod trigger;
pub mod variables;
mod versions;
pub mod watch;
pub mod workers;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};

use pyo3::prelude::*;

pub use backend::Backend;
pub use hooks::prepare;
pub use trigger::Conditions;

pub use crate::cpython::threads::ThreadId;

pub struct Settings {
    /// Whether stepping and stacks pass over the standard library and installed packages.
    pub just_my_code: bool,
    pub stop_on_entry: bool,
    pub show_return_value: bool,
    pub strict_watches: bool,
    /// `None` takes the best that is available.
    pub backend: Option<Backend>,
    /// Whether another backend may stand in for the one that was named.
    pub backend_fallback: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    Entry,
    Step,
    Breakpoint,
    FunctionBreakpoint,
    Watchpoint,
    Exception,
    Pause,
    Goto,
    Restart,
}

pub struct Stopped {
    pub thread: ThreadId,
    pub reason: Reason,
    pub description: Option<String>,
    /// The ids of the breakpoints or watchpoints that fired.
    pub hits: Vec<u32>,
}

pub enum Event<'a> {
    Stopped(Stopped),
    /// The text of a logpoint.
    Log(String),
    /// Something that the user should know of the debugger itself.
    Notice(String),
    BreakpointChanged(breakpoints::Status),
    Reloaded(&'a crate::reload::Report),
    ReloadFailed(&'a crate::reload::Error),
    /// The program has run to its end.
    Ending,
}

/// It must run none of the program's code.
pub type Sink = Arc<dyn Fn(Python, Event) + Send + Sync>;

/// Why a request cannot be met, in words for the user.
#[derive(Debug)]
pub struct Refusal(pub String);

pub type Outcome<T> = Result<T, Refusal>;

impl From<PyErr> for Refusal {
    fn from(error: PyErr) -> Self {
        Self(Python::attach(|py| display::exception(error.value(py))))
    }
}

impl From<&str> for Refusal {
    fn from(message: &str) -> Self {
        Self(message.into())
    }
}

impl From<String> for Refusal {
    fn from(message: String) -> Self {
        Self(message)
    }
}

struct Debugger {
    settings: Settings,
    sink: Sink,
    files: files::Files,
    versions: versions::Versions,
    breakpoints: breakpoints::Breakpoints,
    filters: Arc<exceptions::Filters>,
    watches: watch::Watches,
    step: Option<Arc<step::Step>>,
    /// The stops that `breakpoint()` and restarts have promised. Unlike the step, they outlast another thread's stop.
    promised: Vec<Arc<step::Step>>,
    /// What the calls that the step has passed over returned, by function.
    returned: Vec<(String, kept::Kept)>,
    restarts: Vec<Arc<restart::Restart>>,
    world: stop::World,
}

static DEBUGGER: Mutex<Option<Debugger>> = Mutex::new(None);

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn slot(_: Python) -> MutexGuard<'static, Option<Debugger>> {
    DEBUGGER.try_lock().unwrap_or_else(|failure| match failure {
        TryLockError::Poisoned(poisoned) => poisoned.into_inner(),
        TryLockError::WouldBlock => panic!("Python code ran while the debugger's state was borrowed"),
    })
}

/// Borrows the attached debugger, if there is one.
///
/// `work` must run no Python code, and so must not drop the last reference to an object: it returns
/// what it removes. The GIL then keeps borrows apart, and a forked child finds the lock free.
fn with<R>(py: Python, work: impl FnOnce(&mut Debugger) -> R) -> Option<R> {
    slot(py).as_mut().map(work)
}

/// As `with`, for a request.
fn require<R>(py: Python, work: impl FnOnce(&mut Debugger) -> R) -> Outcome<R> {
    with(py, work).ok_or_else(|| "The debugger is not attached: send `launch` or `attach` first".into())
}

fn emit(py: Python, event: Event) {
    if let Some(sink) = with(py, |debugger| debugger.sink.clone()) {
        sink(py, event);
    }
}

/// Drops every decision, after a change in what the debugger wants to hear of.
fn refresh(py: Python) {
    decision::invalidate();
    if let Err(error) = backend::rearm(py) {
        report_failure(py, error);
    }
}

/// Records a fault of the debugger's own, and tells the user of the first.
fn report_failure(py: Python, error: PyErr) {
    let Refusal(cause) = error.into();
    if telemetry::record_failure(&cause) == 1 {
        emit(
            py,
            Event::Notice(format!("The debugger has failed, and may miss stops until it attaches again: {cause}")),
        );
    }
}

pub fn attach(py: Python, settings: Settings, sink: Sink) -> Outcome<()> {
    if with(py, |_| ()).is_some() {
        return Err("A debugger is already attached".into());
    }
    let files = files::Files::new(py)?;
    let fallback = backend::install(py, settings.backend, settings.backend_fallback)?;
    *slot(py) = Some(Debugger {
        step: settings.stop_on_entry.then(step::Step::to_entry),
        settings,
        sink,
        files,
        versions: Default::default(),
        breakpoints: Default::default(),
        filters: Default::default(),
        watches: Default::default(),
        promised: Vec::new(),
        returned: Vec::new(),
        restarts: Vec::new(),
        world: Default::default(),
    });
    if let Some(notice) = fallback {
        emit(py, Event::Notice(notice));
    }
    hooks::install(py)?;
    exceptions::set_filters(py, vec![(exceptions::Filter::Uncaught, None)]).map(drop)
}

/// Removes every hook, and lets the program run on.
pub fn detach(py: Python) {
    evaluate::interrupt(py);
    restart::await_end(py);
    let debugger = slot(py).take();
    if debugger.is_some() {
        uninstall(py);
    }
    // The stopped threads wake as their channels close.
    drop(debugger);
}

fn uninstall(py: Python) {
    decision::invalidate();
    for error in [backend::uninstall(py), hooks::uninstall(py)].into_iter().filter_map(Result::err) {
        telemetry::record_failure(&Refusal::from(error).0);
    }
}
