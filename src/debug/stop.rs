//! Stopping and resuming the program.
//!
//! When one thread stops, each other waits at its next line. One that is blocked outside Python,
//! or is in code that the user does not see, counts as stopped too: it waits when it comes back.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use rustc_hash::FxHashMap;

use super::exceptions::Thrown;
use super::stack::{self, Handles};
use super::step::{Direction, Step};
use super::workers::{self, Job};
use super::{Event, Outcome, Reason, Stopped, ThreadId, files, lock, relocation, versions, watch};
use crate::cpython::stack::{Frame, HeldFrame};
use crate::cpython::{runtime, threads};

/// How long a pause waits for its thread to reach a line.
const PAUSE_PATIENCE: Duration = Duration::from_millis(200);

pub(super) struct Cause {
    pub reason: Reason,
    pub description: Option<String>,
    pub hits: Vec<u32>,
    pub thrown: Option<Thrown>,
}

impl Cause {
    pub fn of(reason: Reason) -> Self {
        Self { reason, description: None, hits: Vec::new(), thrown: None }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Woken {
    /// The user did nothing with this thread, so its line is still to be checked.
    Unnoticed,
    /// The user has seen it here, and has sent it on.
    Sent,
}

enum Command {
    Run(Job),
    Wake(Woken),
}

struct Waiter {
    commands: Sender<Command>,
    /// The thread locks it while it has no job.
    inbox: Arc<Mutex<Receiver<Command>>>,
    frame: HeldFrame,
}

/// What lasts from a stop until the program resumes.
#[derive(Default)]
pub(super) struct World {
    /// The thread that the user was told of.
    pub stopped: Option<ThreadId>,
    pub thrown: Option<(ThreadId, Arc<Thrown>)>,
    pub handles: Handles,
    waiters: FxHashMap<ThreadId, Waiter>,
}

impl World {
    pub fn is_stopped(&self) -> bool {
        self.stopped.is_some()
    }

    /// The frame in which a thread waits. Any above it belong to a job.
    pub fn waiting_frame<'py>(&self, py: Python<'py>, thread: ThreadId) -> Option<Frame<'py>> {
        self.waiters.get(&thread).map(|waiter| waiter.frame.bind(py))
    }
}

static PROCESS: AtomicU32 = AtomicU32::new(0);

pub(super) fn is_in_forked_child() -> bool {
    ![0, std::process::id()].contains(&PROCESS.load(Ordering::Relaxed))
}

pub(super) fn note_process() {
    PROCESS.store(std::process::id(), Ordering::Relaxed);
}

pub fn is_stopped(py: Python) -> bool {
    super::with(py, |debugger| debugger.world.is_stopped()) == Some(true)
}

/// Waits for the program to be resumed, running the jobs that come. `announce` runs once this thread can take them.
fn wait(frame: &Frame, announce: impl FnOnce()) -> Woken {
    let py = frame.py();
    let (_quiet, (commands, inbox)) = (threads::Quiet::enter(py), channel());
    let inbox = Arc::new(Mutex::new(inbox));
    let waiter = Waiter { commands, inbox: inbox.clone(), frame: frame.hold() };
    super::with(py, |debugger| debugger.world.waiters.insert(threads::current_id(py), waiter));
    announce();
    // An evaluation may fork.
    let mut woken = Woken::Sent;
    while !is_in_forked_child() {
        let command = py.detach(|| lock(&inbox).recv());
        threads::hold_signals_afresh(py);
        match command {
            Ok(Command::Run(job)) => drop(workers::contain(|| job(py))),
            Ok(Command::Wake(how)) => {
                woken = how;
                break;
            }
            Err(_) => break,
        }
    }
    woken
}

/// Waits for as long as another thread is stopped.
pub(super) fn wait_for_others(frame: &Frame) -> Woken {
    let mut woken = Woken::Unnoticed;
    while is_stopped(frame.py()) && !runtime::is_hidden_thread() {
        if wait(frame, || ()) == Woken::Sent {
            woken = Woken::Sent;
        }
    }
    woken
}

/// Marks the program as stopped, unless it already is. Any step ends.
fn halt(py: Python, thread: ThreadId, thrown: Option<Thrown>) -> bool {
    let halted = super::with(py, |debugger| {
        (!debugger.world.is_stopped()).then(|| {
            debugger.world.stopped = Some(thread);
            debugger.world.thrown = thrown.map(|thrown| (thread, thrown.into()));
            let kept: Vec<_> = debugger.promised.extract_if(.., |step| step.thread == thread).collect();
            (debugger.step.take(), kept)
        })
    });
    super::refresh(py);
    halted.flatten().is_some()
}

/// Stops the program in `frame`, and returns when it is resumed.
pub(super) fn stop(frame: &Frame, cause: Cause) {
    let (py, Cause { reason, description, hits, thrown }) = (frame.py(), cause);
    wait_for_others(frame);
    // The user may have removed it during another thread's stop.
    let is_wanted = |debugger: &mut super::Debugger| {
        hits.iter().any(|&id| debugger.breakpoints.has(id) || debugger.watches.has(id))
    };
    if !hits.is_empty() && super::with(py, is_wanted) != Some(true) {
        return;
    }
    let thread = threads::current_id(py);
    if !runtime::is_hidden_thread() && halt(py, thread, thrown) {
        wait(frame, || super::emit(py, Event::Stopped(Stopped { thread, reason, description, hits })));
    }
}

/// Stops the program, and reports `thread` as the cause.
pub fn pause(py: Python, thread: ThreadId) {
    if !halt(py, thread, None) {
        return super::evaluate::interrupt(py);
    }
    let deadline = Instant::now() + PAUSE_PATIENCE;
    let is_coming = || super::with(py, |debugger| !debugger.world.waiters.contains_key(&thread)) == Some(true);
    while is_coming() && Instant::now() < deadline {
        py.detach(|| std::thread::sleep(Duration::from_millis(1)));
    }
    announce(py, thread, Reason::Pause);
}

/// Tells the user that `thread` is stopped, perhaps somewhere new.
pub fn announce(py: Python, thread: ThreadId, reason: Reason) {
    super::with(py, |debugger| debugger.world.stopped = Some(thread));
    super::emit(py, Event::Stopped(Stopped { thread, reason, description: None, hits: Vec::new() }));
}

/// Resumes every thread, with a step for one of them.
pub fn resume(py: Python, step: Option<(ThreadId, Direction)>) {
    let stepping = step.map(|(thread, _)| thread);
    let step = step.map(|(thread, direction)| Step::new(direction, stack::anchor(py, thread).as_ref(), thread));
    let ended = super::with(py, |debugger| {
        let former_step = std::mem::replace(&mut debugger.step, step);
        (std::mem::take(&mut debugger.world), std::mem::take(&mut debugger.returned), former_step)
    });
    let Some((mut world, returned, _)) = ended else { return };
    super::refresh(py);
    let (waiters, stopped) = (std::mem::take(&mut world.waiters), world.stopped);
    // Finalizers belong on a thread of the program's.
    let mut tidy: Option<Job> = Some(Box::new(move |py| {
        drop((world, returned));
        watch::release_unused(py);
    }));
    for (thread, Waiter { commands, frame, .. }) in waiters {
        drop(frame);
        if let Some(job) = tidy.take_if(|_| Some(thread) == stopped) {
            let _ = commands.send(Command::Run(job));
        }
        let _ = commands.send(Command::Wake(if Some(thread) == stepping { Woken::Sent } else { Woken::Unnoticed }));
    }
    tidy.into_iter().for_each(workers::execute);
}

/// Runs `job` on `thread` if that is waiting for us, or else on a thread of the debugger's.
/// It runs the program's code, so it may never end.
pub fn run_on(py: Python, thread: Option<ThreadId>, job: impl FnOnce(Python) + Send + 'static) {
    let find = |debugger: &mut super::Debugger| {
        let waiter = debugger.world.waiters.get(&thread.or(debugger.world.stopped)?);
        waiter.map(|waiter| waiter.commands.clone())
    };
    let job: Job = Box::new(job);
    match super::with(py, find).flatten() {
        Some(commands) => drop(commands.send(Command::Run(job))),
        None => workers::execute(job),
    }
}

/// Gives the jobs that wait for `thread`, which is stuck in one, to threads of the debugger's.
pub(super) fn relieve(py: Python, thread: ThreadId) {
    let take = |debugger: &mut super::Debugger| {
        Some(debugger.world.waiters.get(&thread)?.inbox.try_lock().ok()?.try_iter().collect::<Vec<_>>())
    };
    // A thread is woken only once it has left the waiters.
    for command in super::with(py, take).flatten().unwrap_or_default() {
        if let Command::Run(job) = command {
            workers::execute_apart(py, job);
        }
    }
}

/// Runs `job` on each thread that is waiting for us: at once on this one, and soon on the others.
pub(super) fn run_on_each_waiter(py: Python, job: fn(Python)) {
    let waiters = super::with(py, |debugger| {
        debugger.world.waiters.iter().map(|(thread, waiter)| (*thread, waiter.commands.clone())).collect::<Vec<_>>()
    });
    for (thread, commands) in waiters.unwrap_or_default() {
        match thread == threads::current_id(py) {
            true => job(py),
            false => drop(commands.send(Command::Run(Box::new(job)))),
        }
    }
}

/// Makes `line` the next to run in this thread's innermost frame. Call it in a job for `thread`.
pub fn jump(py: Python, thread: ThreadId, file: &std::path::Path, line: u32) -> Outcome<()> {
    let frame = super::require(py, |debugger| debugger.world.waiting_frame(py, thread))?;
    let frame =
        frame.filter(|_| threads::current_id(py) == thread).ok_or("The thread is not stopped in Python code")?;
    let own = files::of(&frame.code()).filter(|own| own.real_path == files::real_path(file));
    let map = versions::map_for(&frame.code(), &*own.ok_or("Cannot jump to another file")?);
    let line = map
        .map_or(Some(line), |map| map.origin(line))
        .ok_or("Cannot jump to a new line: this call is on older code")?;
    if !frame.jump_to(line)? {
        return Err("Cannot jump from the middle of a line: step to the next line first".into());
    }
    relocation::note();
    Ok(())
}
