//! The debugger's own threads, which run the program's code when none of its threads can or should.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;

use super::{ThreadId, lock, telemetry};
use crate::cpython::runtime::spawn_hidden;
use crate::cpython::{Obj, threads};

pub type Job = Box<dyn FnOnce(Python) + Send>;

pyo3::create_exception!(hot, Interrupted, PyBaseException, "The debugger has given up on this evaluation.");

static CLOSED: AtomicBool = AtomicBool::new(false);
static ATTACHED: Mutex<Vec<ThreadId>> = Mutex::new(Vec::new());
static EXECUTOR: OnceLock<Sender<Job>> = OnceLock::new();
static IDLE_SCOUT: Mutex<Option<Sender<Job>>> = Mutex::new(None);

/// The program has ended, or this process is a forked child.
pub fn is_closed() -> bool {
    CLOSED.load(Ordering::Relaxed)
}

pub(super) fn close() {
    CLOSED.store(true, Ordering::Relaxed);
}

pub(super) fn is_own(_: Python, thread: ThreadId) -> bool {
    lock(&ATTACHED).contains(&thread)
}

/// Runs `work`, and records a panic instead of passing it on.
pub(super) fn contain<R>(work: impl FnOnce() -> R) -> Option<R> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.map_err(|_| telemetry::record_failure("the debugger panicked")).ok()
}

/// Takes the GIL on one of the debugger's threads, which the user never sees and which never stops.
pub fn attach<R>(work: impl FnOnce(Python) -> R) -> Option<R> {
    let hidden = |py: Python| {
        let (_quiet, id) = (threads::Quiet::enter(py), threads::current_id(py));
        lock(&ATTACHED).push(id);
        let result = if is_closed() { None } else { contain(|| work(py)) };
        lock(&ATTACHED).retain(|&other| other != id);
        result
    };
    if is_closed() { None } else { Python::try_attach(hidden)? }
}

/// The thread ends when the sender is dropped.
fn spawn(py: Python, name: &str) -> std::io::Result<Sender<Job>> {
    let (sender, jobs) = channel::<Job>();
    spawn_hidden(py, name, move || jobs.into_iter().filter_map(attach).for_each(drop))?;
    Ok(sender)
}

pub(super) fn start(py: Python) -> PyResult<()> {
    let _ = EXECUTOR.set(spawn(py, "debug-jobs")?);
    Ok(())
}

/// Runs a job for a thread that is running, or is blocked outside Python.
pub(super) fn execute(job: Job) {
    if let Some(executor) = EXECUTOR.get() {
        let _ = executor.send(job);
    }
}

/// Runs a job on a thread of its own, since it may get stuck.
pub(super) fn execute_apart(py: Python, job: Job) {
    if let Ok(worker) = spawn(py, "debug-job") {
        let _ = worker.send(job);
    }
}

/// Runs `work`, which may never return, and gives up on it after `limit`.
///
/// A thread that sleeps or waits for a lock cannot be interrupted, so the work goes to a scout that
/// can be left behind. The scout sees this thread's thread-local values and context variables. Work
/// that fails there is tried again here, since some objects serve only the thread that made them.
pub(super) fn within<'py>(
    limit: Duration,
    subject: &Obj<'py>,
    work: impl for<'a> Fn(&Obj<'a>) -> PyResult<Obj<'a>> + Clone + Send + 'static,
) -> Option<PyResult<Obj<'py>>> {
    let py = subject.py();
    let idle = lock(&IDLE_SCOUT).take();
    let Some(scout) = idle.or_else(|| spawn(py, "debug-scout").ok()) else { return Some(work(subject)) };
    let (model, scout_id, (reply, replies)) = (threads::current_id(py), Arc::new(AtomicU64::new(0)), channel());
    let (its_subject, its_work, its_id) = (subject.clone().unbind(), work.clone(), scout_id.clone());
    let job = move |py: Python| {
        its_id.store(threads::current_id(py), Ordering::Relaxed);
        threads::impersonate(py, model);
        let _ = reply.send(its_work(its_subject.bind(py)).ok().map(Bound::unbind));
    };
    scout.send(Box::new(job)).ok()?;
    let Ok(result) = py.detach(move || replies.recv_timeout(limit).or_else(|_| Python::attach(|_| replies.try_recv())))
    else {
        threads::interrupt(py, scout_id.load(Ordering::Relaxed), Some(&py.get_type::<Interrupted>()));
        return None;
    };
    *lock(&IDLE_SCOUT) = Some(scout);
    Some(result.map_or_else(|| work(subject), |value| Ok(value.into_bound(py))))
}
