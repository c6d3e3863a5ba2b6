//! Stepping.
//!
//! A step is anchored to a frame, not to a depth. So it follows its own task across an `await`
//! while others run, and recursion cannot confuse it.

use std::sync::Arc;

use pyo3::prelude::*;

use super::decision::{self, Decision};
use super::engine::Handled;
use super::kept::Kept;
use super::{Reason, ThreadId};
use crate::cpython::stack::{Code, Exit, Frame, HeldFrame};
use crate::cpython::{Obj, addr, threads};

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Into,
    Over,
    Out,
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    /// The first line of the program.
    Entry,
    /// The anchor's next line or its end, after a call of `breakpoint()`.
    Requested,
    Line,
    /// The anchor's first line, after it has been set back to its start.
    Restart,
    /// The anchor's next instruction, when a call has returned to it.
    Instruction,
    Exit,
}

pub(super) struct Step {
    goal: Goal,
    /// Whether a line of any call that the anchor makes will do too.
    enters_calls: bool,
    /// `None` when the step has left the last frame that the user sees.
    anchor: Option<HeldFrame>,
    pub thread: ThreadId,
}

impl Step {
    pub fn to_entry() -> Arc<Self> {
        Arc::new(Self { goal: Goal::Entry, enters_calls: false, anchor: None, thread: 1 })
    }

    pub fn new(direction: Direction, anchor: Option<&Frame>, thread: ThreadId) -> Arc<Self> {
        let goal = if direction == Direction::Out { Goal::Exit } else { Goal::Line };
        let enters_calls = direction == Direction::Into || anchor.is_none();
        Arc::new(Self { goal, enters_calls, anchor: anchor.map(Frame::hold), thread })
    }

    fn is_anchored_to(&self, frame: &Frame) -> bool {
        self.anchor.as_ref().is_some_and(|anchor| anchor.is(frame))
    }

    pub fn declare_needs(&self, code: &Code, shows_returns: bool, decision: &mut Decision) {
        let py = code.object().py();
        let is_anchors = self.anchor.as_ref().is_some_and(|anchor| anchor.bind(py).code().object().is(code.object()));
        decision.is_followed |= match self.goal {
            Goal::Entry => code.name() == "<module>",
            Goal::Exit => false,
            _ => is_anchors || self.enters_calls && decision.is_visible,
        };
        decision.wants_exits |= is_anchors || shows_returns && decision.is_visible && self.anchor.is_some();
        decision.every_instruction |= is_anchors && self.goal == Goal::Instruction;
    }
}

/// The stop that `frame` has been promised, or else the user's step.
fn current(frame: &Frame) -> Option<Arc<Step>> {
    super::with(frame.py(), |debugger| {
        debugger.promised.iter().rfind(|step| step.is_anchored_to(frame)).or(debugger.step.as_ref()).cloned()
    })?
}

fn promise(frame: &Frame, goal: Goal) {
    let step = Step { goal, enters_calls: false, anchor: Some(frame.hold()), thread: threads::current_id(frame.py()) };
    super::with(frame.py(), |debugger| debugger.promised.push(Arc::new(step)));
    super::refresh(frame.py());
}

fn replace(py: Python, step: Option<Step>) {
    super::with(py, |debugger| std::mem::replace(&mut debugger.step, step.map(Arc::new)));
    super::refresh(py);
}

pub(super) fn stop_after_breakpoint_call(frame: &Frame) -> Handled {
    super::stop::wait_for_others(frame);
    promise(frame, Goal::Requested);
    Ok(())
}

pub(super) fn stop_after_restart(frame: &Frame) {
    promise(frame, Goal::Restart);
}

fn is_main_module(frame: &Frame) -> bool {
    let main = frame.py().import("__main__");
    frame.code().name() == "<module>" && main.is_ok_and(|main| addr(&main.dict()) == addr(&frame.globals()))
}

pub(super) fn ends_at_line(frame: &Frame, decision: &Decision) -> Option<Reason> {
    let step = current(frame)?;
    let is_within = || match &step.anchor {
        Some(anchor) => frame.outwards().any(|outer| anchor.is(&outer)),
        None => step.thread == threads::current_id(frame.py()),
    };
    match step.goal {
        Goal::Entry => is_main_module(frame).then_some(Reason::Entry),
        Goal::Requested => step.is_anchored_to(frame).then_some(Reason::Breakpoint),
        Goal::Restart => step.is_anchored_to(frame).then_some(Reason::Restart),
        Goal::Exit => None,
        Goal::Line | Goal::Instruction => (step.is_anchored_to(frame)
            || step.enters_calls && decision.is_visible && is_within())
        .then_some(Reason::Step),
    }
}

pub(super) fn ends_at_instruction(frame: &Frame) -> bool {
    let is_awaited = |step: Arc<Step>| step.goal == Goal::Instruction && step.is_anchored_to(frame);
    current(frame).is_some_and(is_awaited) && frame.line().is_some()
}

pub(super) fn ends_at_exit(frame: &Frame, exit: Exit) -> Option<Reason> {
    let step = current(frame).filter(|step| step.goal == Goal::Requested && step.is_anchored_to(frame));
    step.filter(|_| exit == Exit::Return).map(|_| Reason::Breakpoint)
}

/// `frame` hands `value` to its caller, or else an exception. A step in it goes on in the caller.
pub(super) fn leave(frame: &Frame, value: Option<&Obj>) {
    let py = frame.py();
    let Some(step) = current(frame) else { return };
    let is_anchor = step.is_anchored_to(frame);
    if let Some(value) =
        value.filter(|_| is_anchor || frame.caller().is_some_and(|caller| step.is_anchored_to(&caller)))
    {
        let (name, value) = (frame.code().qualified_name(), Kept::new(value));
        super::with(py, |debugger| {
            let returned = &mut debugger.returned;
            let former = returned.iter().position(|(other, _)| *other == name).map(|index| returned.remove(index));
            returned.extend(debugger.settings.show_return_value.then_some((name, value)));
            former
        });
    }
    if is_anchor {
        super::with(py, |debugger| debugger.promised.extract_if(.., |it| it.is_anchored_to(frame)).collect::<Vec<_>>());
        let is_visible = |caller: &Frame| {
            decision::of(&caller.code()).is_some_and(|decision| decision.is_visible)
                && super::files::of(&caller.code()).is_some_and(|file| !file.is_machinery)
        };
        let anchor = frame.outwards().skip(1).find(is_visible).map(|caller| caller.hold());
        let goal = if value.is_some() { Goal::Instruction } else { Goal::Line };
        let goes_on = anchor.is_some() || step.enters_calls;
        replace(py, goes_on.then(|| Step { goal, enters_calls: step.enters_calls, anchor, thread: step.thread }));
    }
}
