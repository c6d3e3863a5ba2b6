//! What the debugger does at each event, whichever backend it comes from.
//!
//! An error from here is one that the program must see. A fault of the debugger's own is recorded,
//! and the program goes on.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

use pyo3::prelude::*;

use super::decision::{self, Decision};
use super::restart::{self, Moment};
use super::stop::{self, Cause, Woken};
use super::telemetry::{Counter, count};
use super::{Reason, exceptions, relocation, step, watch, workers};
use crate::cpython::stack::{Exit, Frame};
use crate::cpython::{Obj, addr, threads};

pub enum Fault {
    /// To be raised in the program.
    Raise(PyErr),
    Internal(PyErr),
}

impl From<PyErr> for Fault {
    fn from(error: PyErr) -> Self {
        Self::Internal(error)
    }
}

pub type Handled = Result<(), Fault>;

/// How many threads are inside a handler. The GIL guards it.
static INSIDE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// A frame that has hit a function breakpoint and stops at its first line, with that breakpoint's id.
    static ENTERED: Cell<Option<(usize, u32)>> = const { Cell::new(None) };
}

pub fn is_busy() -> bool {
    INSIDE.load(Ordering::Relaxed) > 0 && !stop::is_in_forked_child()
}

/// Runs the debugger's own code on a thread of the program's. `None` if that fails.
///
/// Signal handlers wait, since what they raised in here would never reach the program.
pub fn shielded<R>(py: Python, work: impl FnOnce() -> PyResult<R>) -> Option<R> {
    let _hold = threads::SignalHold::enter(py);
    workers::contain(|| work().map_err(|error| super::report_failure(py, error)).ok())?
}

fn handle(frame: &Frame, work: impl FnOnce(&Decision) -> Handled) -> PyResult<()> {
    // A signal that came meanwhile would not interrupt a blocking call on this line. What its handler raised could
    // not be raised from a frame that has moved, so there it is left to the interpreter.
    let handle_signals = || (!relocation::has_happened()).then(|| threads::handle_signals(frame.py()).err())?;
    let raised = respond(frame, work).or_else(handle_signals);
    relocation::end_event(frame.py(), raised)
}

/// Returns the error that the program must see.
fn respond(frame: &Frame, work: impl FnOnce(&Decision) -> Handled) -> Option<PyErr> {
    // Nothing may stop while a reload has the other threads shut out.
    if threads::section_is_open(frame.py()) {
        return None;
    }
    INSIDE.store(INSIDE.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    let raised =
        shielded(frame.py(), || match decision::of(&frame.code()).map_or(Ok(()), |decision| work(&decision)) {
            Ok(()) => Ok(None),
            Err(Fault::Raise(error)) => Ok(Some(error)),
            Err(Fault::Internal(error)) => Err(error),
        });
    INSIDE.store(INSIDE.load(Ordering::Relaxed) - 1, Ordering::Relaxed);
    raised.flatten()
}

/// A call starts.
pub fn on_start(frame: &Frame) -> PyResult<()> {
    handle(frame, |decision| {
        for breakpoint in decision.functions.iter().filter_map(|breakpoint| breakpoint.upgrade()) {
            if breakpoint.trigger.fires(frame)? {
                ENTERED.set(Some((addr(frame.object()), breakpoint.id)));
            }
        }
        Ok(())
    })
}

pub fn on_line(frame: &Frame, line: u32) -> PyResult<()> {
    count(Counter::LineEvents);
    handle(frame, |decision| reach_line(frame, line, decision))
}

/// A loop has taken new code, and gets no line event for the line that it is now at.
pub fn on_moved(frame: &Frame) -> PyResult<()> {
    if super::with(frame.py(), |_| ()).is_none() {
        return Ok(());
    }
    super::refresh(frame.py());
    handle(frame, |decision| {
        relocation::note();
        frame.line().map_or(Ok(()), |line| reach_line(frame, line, decision))
    })
}

/// The frame has called `breakpoint()`.
pub fn on_breakpoint_call(frame: &Frame) -> PyResult<()> {
    handle(frame, |_| step::stop_after_breakpoint_call(frame))
}

/// A jump. One that repeats a loop within a line starts that line again.
pub fn on_jump(frame: &Frame) -> PyResult<()> {
    handle(frame, |decision| match decision.repeat_at(frame.offset()) {
        Some(repeat) if repeat.is_statement => reach_line(frame, repeat.line, decision),
        repeat => {
            if repeat.is_some() && decision.halts {
                stop::wait_for_others(frame);
            }
            Ok(())
        }
    })
}

fn reach_line(frame: &Frame, line: u32, decision: &Decision) -> Handled {
    restart::unwind(frame, Moment::BeforeInstruction)?;
    if !(decision.is_being_left && relocation::advance(frame.py())?) {
        wait_and_check_line(frame, line, decision)?;
    } else if let Some((line, decision)) = frame.line().zip(decision::of(&frame.code())) {
        wait_and_check_line(frame, line, &decision)?;
    }
    restart::unwind(frame, Moment::BeforeInstruction)
}

fn wait_and_check_line(frame: &Frame, line: u32, decision: &Decision) -> Handled {
    if !decision.halts {
        return check_line(frame, line, decision);
    }
    // The user may have changed anything while this thread waited, and may have moved it on from here.
    match (stop::wait_for_others(frame), decision::of(&frame.code()), frame.line()) {
        (Woken::Unnoticed, Some(decision), Some(line)) if !restart::is_unwinding(frame) => {
            check_line(frame, line, &decision)
        }
        _ => Ok(()),
    }
}

fn check_line(frame: &Frame, line: u32, decision: &Decision) -> Handled {
    let mut hits = Vec::new();
    for stop in decision.lines.iter().filter(|stop| stop.line == line && !stop.revisits.contains(&frame.offset())) {
        if let Some(breakpoint) = stop.breakpoint.upgrade()
            && breakpoint.trigger.fires(frame)?
        {
            hits.push(breakpoint.id);
        }
    }
    let mut cause = (!hits.is_empty()).then(|| Cause { hits, ..Cause::of(Reason::Breakpoint) });
    if decision.is_followed || !decision.after_assignments.is_empty() {
        if let Some((_, id)) = ENTERED.take().filter(|&(entered, _)| entered == addr(frame.object())) {
            cause = Some(Cause { hits: vec![id], ..Cause::of(Reason::FunctionBreakpoint) });
        }
        cause = match (watch::changes(frame)?.or(cause), step::ends_at_line(frame, decision)) {
            (_, Some(Reason::Restart)) => Some(Cause::of(Reason::Restart)),
            (cause, arrival) => cause.or(arrival.map(Cause::of)),
        };
    }
    if let Some(cause) = cause {
        stop::stop(frame, cause);
    }
    Ok(())
}

pub fn on_instruction(frame: &Frame) -> PyResult<()> {
    handle(frame, |decision| {
        restart::unwind(frame, Moment::WithinLine)?;
        let arrived =
            || (decision.every_instruction && step::ends_at_instruction(frame)).then(|| Cause::of(Reason::Step));
        let Some(cause) = watch::reads(frame, decision)?.or_else(arrived) else { return Ok(()) };
        stop::stop(frame, cause);
        restart::unwind(frame, Moment::BeforeInstruction)
    })
}

/// A frame returns, yields or awaits.
pub fn on_exit(frame: &Frame, value: &Obj) -> PyResult<()> {
    count(Counter::ReturnEvents);
    handle(frame, |_| {
        let exit = frame.exit();
        if let Some(cause) = watch::changes(frame)?.or_else(|| step::ends_at_exit(frame, exit).map(Cause::of)) {
            stop::stop(frame, cause);
        }
        if exit == Exit::Return {
            restart::unwind(frame, Moment::Return)?;
            watch::forget_frame(frame);
        }
        if exit != Exit::Await {
            step::leave(frame, Some(value));
        }
        Ok(())
    })
}

/// An exception is raised in a frame, or reaches it from a call.
pub fn on_raise(frame: &Frame, exception: &Obj) -> PyResult<()> {
    count(Counter::ExceptionEvents);
    handle(frame, |decision| {
        if !restart::is_unwinding(frame) {
            exceptions::raised(frame, exception, decision)?;
        }
        restart::unwind(frame, Moment::Raise)
    })
}

/// An exception is about to leave a frame. Returns true if the frame starts again instead.
pub fn on_unwind(frame: &Frame, exception: &Obj) -> bool {
    let mut is_restarted = false;
    let raised = respond(frame, |decision| {
        let stopped =
            if restart::is_unwinding(frame) { Ok(()) } else { exceptions::leaving(frame, exception, decision) };
        is_restarted = restart::finish(frame);
        if !is_restarted
            && (decision.wants_exits || super::with(frame.py(), |debugger| debugger.step.is_some()) == Some(true))
        {
            watch::forget_frame(frame);
            step::leave(frame, None);
        }
        stopped
    });
    // The exception that is on its way out stands in for any other.
    let _ = relocation::end_event(frame.py(), raised);
    is_restarted
}
