//! Starting a call again.
//!
//! An exception unwinds the calls above it, so their `finally` blocks and `with` exits run. When it
//! is about to leave the call itself, the frame is set back to its start instead. A frame that
//! swallows the exception gets it again at its next line.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use std::time::{Duration, Instant};

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;

use super::decision::Decision;
use super::engine::{Fault, Handled};
use super::stack::{self, FrameId};
use super::{Event, Outcome, Refusal, ThreadId, relocation, step};
use crate::cpython::listing::Listing;
use crate::cpython::rewind::{self, Parameter};
use crate::cpython::stack::{Code, Frame, HeldFrame};
use crate::cpython::{AddrSet, Obj, addr, functions};
use crate::reload::running;

pyo3::create_exception!(hot, RestartFrame, PyBaseException, "The debugger is restarting a call.");

pub(super) struct Restart {
    /// The calls to unwind, innermost first. The last is the one to start again.
    frames: Vec<HeldFrame>,
    /// Where the innermost was stopped.
    offset: usize,
    is_raised: AtomicBool,
}

/// False when no restart is under way, which spares each event a look at the debugger's state.
static MAY_BE_PENDING: AtomicBool = AtomicBool::new(false);

impl Restart {
    fn unwinds(&self, frame: &Frame) -> bool {
        self.frames.iter().any(|held| held.is(frame))
    }

    pub fn declare_needs(&self, code: &Code, decision: &mut Decision) {
        if self.frames.iter().any(|frame| frame.bind(code.object().py()).code().object().is(code.object())) {
            (decision.is_followed, decision.wants_exits, decision.every_instruction) = (true, true, true);
        }
    }
}

/// The newest version of the function that `frame` is a call of.
fn newest_function<'py>(frame: &Frame<'py>) -> Outcome<Obj<'py>> {
    let function = frame.function().filter(|_| frame.code().is_function() && frame.code().name() != "<genexpr>");
    let function = function.ok_or("it is not a call of a function")?;
    // When a `def` runs again, a function inside a decorator's wrapper is left as it was.
    let Some(code) = functions::code_of(&function).and_then(|code| running::newest(&code)) else { return Ok(function) };
    match &rewind::functions_with(&code)[..] {
        // Another call of the enclosing function may have made an inner one.
        [only] if !functions::qualified_name_of(&code).contains("<locals>") => Ok(only.clone()),
        _ => Err("its function has been made anew; restart a caller".into()),
    }
}

/// The function to call, with a value for each parameter: the one that `frame` has under that name, or the default.
fn new_call<'py>(frame: &Frame<'py>) -> Outcome<(Obj<'py>, Vec<Obj<'py>>)> {
    let function = newest_function(frame)?;
    if let Some(obstacle) = rewind::obstacle(frame, &function) {
        return Err(format!("{obstacle}; restart its caller").into());
    }
    let former = frame.code().parameters();
    let value = |Parameter { name, default }: Parameter<'py>| match former
        .iter()
        .any(|it| it.to_cow().ok() == name.to_cow().ok())
    {
        true => frame.variable(&name).ok_or_else(|| format!("it has deleted its parameter `{name}`").into()),
        false => default.ok_or_else(|| format!("its new parameter `{name}` has no default; restart its caller").into()),
    };
    let arguments = rewind::parameters(&function).into_iter().map(value).collect::<Outcome<_>>()?;
    Ok((function, arguments))
}

/// The frames of `thread` that an exception raised now would reach, innermost first.
fn within_reach(py: Python<'_>, thread: ThreadId) -> Option<Vec<Frame<'_>>> {
    let top = super::with(py, |debugger| debugger.world.waiting_frame(py, thread))??;
    Some(std::iter::successors(Some(top), |frame| frame.caller().filter(|_| !frame.is_root_of_task())).collect())
}

/// The frames from the top of `thread` down to `target`, if that call can be started again.
fn frames_to<'py>(thread: ThreadId, target: &Frame<'py>) -> Outcome<Vec<Frame<'py>>> {
    new_call(target)?;
    if target.has_ended() {
        return Err("the exception has already left it; restart its caller".into());
    }
    let mut frames =
        within_reach(target.py(), thread).ok_or("its thread is waiting outside Python; step, and try again")?;
    let index = frames.iter().position(|frame| frame.is(target));
    frames.truncate(1 + index.ok_or("an event loop is running above it; restart a call inside the task")?);
    Ok(frames)
}

/// The frames of `thread` that can be started again.
pub(super) fn candidates(py: Python, thread: ThreadId) -> AddrSet {
    let frames = within_reach(py, thread).into_iter().flatten();
    frames.filter(|frame| new_call(frame).is_ok()).map(|frame| addr(frame.object())).collect()
}

/// Arranges for the call to start again when the program resumes.
pub fn prepare(py: Python, id: FrameId) -> Outcome<()> {
    let (thread, target) = stack::frame(py, id)?;
    let name = target.code().name();
    let frames = frames_to(thread, &target).map_err(|Refusal(why)| format!("Cannot restart {name}: {why}"))?;
    let restart = Restart {
        frames: frames.iter().map(Frame::hold).collect(),
        offset: frames[0].offset(),
        is_raised: false.into(),
    };
    for parameter in Listing::of(&target.code())?.assigned_parameters(&target.code()) {
        let notice = format!("{name}() assigns to its parameter `{parameter}`, and restarts with its present value.");
        super::emit(py, Event::Notice(notice));
    }
    MAY_BE_PENDING.store(true, Ordering::Relaxed);
    // Another may be under way: on another thread, or around the `finally` block that this call is in.
    super::require(py, |debugger| {
        let is_overruled = |other: &mut Arc<Restart>| frames.iter().any(|frame| other.unwinds(frame));
        let overruled: Vec<_> = debugger.restarts.extract_if(.., is_overruled).collect();
        debugger.restarts.push(Arc::new(restart));
        overruled
    })?;
    Ok(())
}

/// The restart that is unwinding `frame`.
fn concerning(frame: &Frame) -> Option<Arc<Restart>> {
    let find = |it: &mut super::Debugger| it.restarts.iter().find(|restart| restart.unwinds(frame)).cloned();
    MAY_BE_PENDING.load(Ordering::Relaxed).then(|| super::with(frame.py(), find))??
}

#[derive(Clone, Copy)]
pub(super) enum Moment {
    /// At a line event, or after a stop.
    BeforeInstruction,
    /// At any other instruction. It is the first chance in a frame that was moved during its stop.
    WithinLine,
    Return,
    Raise,
}

/// Raises the exception in `frame`, if that is due.
pub(super) fn unwind(frame: &Frame, moment: Moment) -> Handled {
    let Some(restart) = concerning(frame) else { return Ok(()) };
    let is_raised = restart.is_raised.load(Ordering::Relaxed);
    let is_due = match moment {
        _ if relocation::has_happened() => false,
        Moment::WithinLine if is_raised || frame.offset() != restart.offset => false,
        Moment::Return => true,
        Moment::Raise => !is_raised,
        Moment::BeforeInstruction | Moment::WithinLine => {
            let (listing, offset) = (Listing::of(&frame.code())?, frame.offset());
            listing.can_raise_at(offset) && !(is_raised && listing.is_in_handler(offset))
        }
    };
    if !is_due {
        return Ok(());
    }
    restart.is_raised.store(true, Ordering::Relaxed);
    Err(Fault::Raise(RestartFrame::new_err(())))
}

/// Gives a restart that has begun a moment to end, since without the debugger its exception would end the program.
pub(super) fn await_end(py: Python) {
    let deadline = Instant::now() + Duration::from_secs(3);
    let has_begun = |it: &mut super::Debugger| it.restarts.iter().any(|it| it.is_raised.load(Ordering::Relaxed));
    while super::with(py, has_begun) == Some(true) && Instant::now() < deadline {
        super::stop::resume(py, None);
        py.detach(|| std::thread::sleep(Duration::from_millis(5)));
    }
}

pub(super) fn is_unwinding(frame: &Frame) -> bool {
    concerning(frame).is_some()
}

/// An exception is leaving `frame`. Returns true if the frame has been set back to its start instead.
pub(super) fn finish(frame: &Frame) -> bool {
    let py = frame.py();
    if !concerning(frame).is_some_and(|restart| restart.frames.last().is_some_and(|last| last.is(frame))) {
        return false;
    }
    super::with(py, |debugger| {
        let finished: Vec<_> = debugger.restarts.extract_if(.., |restart| restart.unwinds(frame)).collect();
        MAY_BE_PENDING.store(!debugger.restarts.is_empty(), Ordering::Relaxed);
        finished
    });
    super::exceptions::forget_reported(py);
    let rewound = new_call(frame).and_then(|(function, arguments)| {
        rewind::rewind(frame, &function, arguments)?.ok_or_else(|| "its frame cannot hold the new code".into())
    });
    match &rewound {
        Ok(_) => step::stop_after_restart(frame),
        Err(Refusal(why)) => {
            super::emit(py, Event::Notice(format!("Cannot restart {}: {why}", frame.code().name())));
            super::refresh(py);
        }
    }
    rewound.is_ok()
}
