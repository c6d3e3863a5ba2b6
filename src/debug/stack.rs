//! Threads and their stacks, and the numbers that name frames and values during a stop.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use pyo3::prelude::*;
use pyo3::types::PyDict;
use rustc_hash::FxHashMap;

use super::variables::Node;
use super::{Outcome, ThreadId, decision, files, relocation, workers};
use crate::cpython::stack::{Frame, HeldFrame};
use crate::cpython::{AddrMap, addr, instances, threads};

pub type FrameId = u32;

#[derive(Default)]
pub(super) struct Handles {
    frames: FxHashMap<FrameId, (ThreadId, HeldFrame)>,
    frame_ids: AddrMap<FrameId>,
    pub nodes: FxHashMap<u32, Arc<Node>>,
}

/// A number is not used again at a later stop, so a stale one is refused and never misread.
pub(super) fn fresh_handle() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed) % i32::MAX as u32 + 1
}

pub struct Thread {
    pub id: ThreadId,
    pub name: String,
}

fn thread_name(py: Python, ident: u64) -> Option<String> {
    let modules = py.import("sys").ok()?.getattr("modules").ok()?;
    let active = modules.get_item("threading").ok()?.getattr("_active").ok()?;
    let thread = active.cast::<PyDict>().ok()?.get_item(ident).ok()??;
    instances::instance_dict(&thread)?.get_item("_name").ok()??.extract().ok()
}

/// The main thread, and the program's others that are in Python code.
pub fn threads(py: Python) -> Vec<Thread> {
    let all = threads::all(py).into_iter().filter(|thread| !workers::is_own(py, thread.id));
    let describe = |threads::Thread { id, ident, .. }| {
        let unnamed = || if id == 1 { "MainThread".into() } else { format!("Thread {id}") };
        Thread { id, name: thread_name(py, ident).unwrap_or_else(unnamed) }
    };
    all.filter(|thread| thread.id == 1 || thread.frame.is_some()).map(describe).collect()
}

pub fn check_thread(py: Python, thread: ThreadId) -> Outcome<()> {
    let exists = threads(py).iter().any(|other| other.id == thread);
    if exists { Ok(()) } else { Err(format!("There is no thread {thread}").into()) }
}

pub fn check_stopped(py: Python, thread: ThreadId) -> Outcome<()> {
    check_thread(py, thread)?;
    if super::stop::is_stopped(py) { Ok(()) } else { Err("The program is running: pause it first".into()) }
}

fn top_frame(py: Python<'_>, thread: ThreadId) -> Option<Frame<'_>> {
    let waiting = super::with(py, |debugger| debugger.world.waiting_frame(py, thread))?;
    waiting.or_else(|| threads::all(py).into_iter().find(|other| other.id == thread)?.frame)
}

/// The frames that the user sees, innermost first, with their lines. At an exception, those that
/// it has already left come first.
fn shown(py: Python<'_>, thread: ThreadId) -> Vec<(Frame<'_>, Option<u32>)> {
    let state = super::with(py, |debugger| {
        let thrown = debugger.world.thrown.clone().filter(|(its_thread, _)| *its_thread == thread);
        (thrown, debugger.world.stopped == Some(thread) && debugger.world.waiting_frame(py, thread).is_some())
    });
    let (Some((thrown, is_cause)), Some(top)) = (state, top_frame(py, thread)) else { return Vec::new() };
    let mut frames = thrown.as_ref().map_or_else(|| vec![(top.clone(), top.line())], |(_, thrown)| thrown.trail(&top));
    frames.extend(top.outwards().skip(1).map(|frame| (frame.clone(), frame.line())));
    let is_visible = |frame: &Frame| decision::of(&frame.code()).is_some_and(|decision| decision.is_visible);
    // A breakpoint that the user has put in a library shows that frame all the same.
    let is_shown = |frame: &Frame| is_visible(frame) || is_cause && thrown.is_none() && frame.is(&top);
    if frames.iter().any(|(frame, _)| is_shown(frame)) {
        frames.retain(|(frame, _)| is_shown(frame));
    }
    frames
}

pub(super) fn innermost(py: Python<'_>, thread: ThreadId) -> Option<Frame<'_>> {
    shown(py, thread).into_iter().next().map(|(frame, _)| frame)
}

/// The frame that a step on this thread starts from.
pub(super) fn anchor(py: Python<'_>, thread: ThreadId) -> Option<Frame<'_>> {
    shown(py, thread).into_iter().map(|(frame, _)| frame).find(|frame| !frame.has_ended())
}

pub struct StackFrame {
    pub id: FrameId,
    pub name: String,
    pub path: PathBuf,
    pub line: u32,
    pub is_own: bool,
    pub can_restart: bool,
}

/// A stopped thread's stack, innermost first.
pub fn trace(py: Python, thread: ThreadId) -> Outcome<Vec<StackFrame>> {
    check_stopped(py, thread)?;
    let restartable = super::restart::candidates(py, thread);
    let describe = |(frame, line): (Frame, Option<u32>)| {
        let (code, file) = (frame.code(), files::of(&frame.code())?);
        let id = super::with(py, |debugger| {
            let (handles, watched) = (&mut debugger.world.handles, debugger.watches.id_of(&frame));
            let id =
                *handles.frame_ids.entry(addr(frame.object())).or_insert_with(|| watched.unwrap_or_else(fresh_handle));
            handles.frames.entry(id).or_insert_with(|| (thread, frame.hold()));
            id
        })?;
        let line = line.or_else(|| (0..frame.offset()).rev().find_map(|offset| code.line_at(offset)));
        let line = line.map(|line| relocation::shown_line(&frame, &file, line));
        Some(StackFrame {
            id,
            name: code.name(),
            path: file.path.clone(),
            line: line.unwrap_or(1).max(1),
            is_own: file.is_own,
            can_restart: restartable.contains(&addr(frame.object())),
        })
    };
    Ok(shown(py, thread).into_iter().filter_map(describe).collect())
}

pub(super) fn frame(py: Python<'_>, id: FrameId) -> Outcome<(ThreadId, Frame<'_>)> {
    let found = super::require(py, |debugger| {
        debugger.world.handles.frames.get(&id).map(|(thread, frame)| (*thread, frame.bind(py)))
    })?;
    found.ok_or_else(|| format!("There is no frame {id}: ids last only until the program resumes").into())
}

pub fn thread_of(py: Python, id: FrameId) -> Outcome<ThreadId> {
    Ok(frame(py, id)?.0)
}
