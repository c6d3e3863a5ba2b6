//! Calls that are running code which has been edited, and their moves to the new code.
//!
//! A reload only plans a move (`plan`). The call makes it itself, on its own thread, in a jump
//! or line event of the old code. Nothing is instrumented otherwise.

mod forecast;
mod hazards;
mod modules;
mod plan;
mod points;

use std::sync::{Arc, Mutex, OnceLock};

use pyo3::prelude::*;

pub use hazards::resigned;
pub use plan::{Plans, Superseded};

use super::loaded::lock;
use crate::cpython::moving::{self, Activation};
use crate::cpython::stack::Frame;
use crate::cpython::{AddrMap, AddrSet, Obj, addr, frames, functions, weakrefs};
use forecast::Permit;
use points::{Chart, Route, Spot};

/// One for each superseded code object that may still have calls.
static MOVES: Mutex<Vec<Arc<Move>>> = Mutex::new(Vec::new());
/// Code that a frame has left, in an event that may not have ended.
static LEFT: Mutex<Vec<Py<PyAny>>> = Mutex::new(Vec::new());
static LISTENER: OnceLock<fn(Python) -> PyResult<()>> = OnceLock::new();
static IS_PAUSED: OnceLock<fn(Python) -> bool> = OnceLock::new();
static IS_DEBUGGED: OnceLock<fn(Python) -> bool> = OnceLock::new();

struct Move {
    old: Py<PyAny>,
    /// The newest version.
    new: Py<PyAny>,
    chart: Option<Arc<Chart>>,
    route: Option<Route>,
    /// The calls that may move. The user has been told that the others stay.
    permits: Mutex<AddrMap<Permit>>,
    /// For each call, the offset that it was at, and the line of the new text that stands for it.
    lines: AddrMap<(usize, u32)>,
    /// Weak references to the generators and coroutines among the calls.
    generators: Vec<Py<PyAny>>,
}

impl Move {
    fn new(old: &Obj, new: &Obj, chart: Option<Arc<Chart>>) -> Self {
        let (old, new) = (old.clone().unbind(), new.clone().unbind());
        Self {
            old,
            new,
            chart,
            route: None,
            permits: Mutex::default(),
            lines: AddrMap::default(),
            generators: Vec::new(),
        }
    }

    /// Turns on the events in which its calls move.
    fn listen(&self, py: Python) -> PyResult<()> {
        moving::on_events(wrap_pyfunction!(jumped, py)?.as_any(), wrap_pyfunction!(line_started, py)?.as_any());
        let is_urgent = lock(&self.permits).values().any(|it| it.is_urgent);
        moving::watch(self.old.bind(py), true, is_urgent)
    }

    fn has_calls(&self, py: Python) -> bool {
        let is_ours = |generator: Obj| moving::code_in(&generator).is_some_and(|code| code.is(&self.old));
        frames::running_calls(py).iter().any(|call| call.code.is(&self.old))
            || self.generators.iter().filter_map(|it| weakrefs::target(it.bind(py))).any(is_ours)
    }

    /// Moves this thread's innermost call, which is about to run the old instruction `from`.
    fn make(&self, call: &Activation, permit: &Permit, from: usize, spot: Spot) -> PyResult<bool> {
        let (py, route) =
            (call.code.py(), self.route.as_ref().expect("a call has a permit only where there is a route"));
        let to = route
            .translate(spot, permit.stopped_at == Some(from), permit.inside)
            .and_then(|next| route.destination(from, spot, next));
        let is_unbound = |former, variable: &_| forecast::is_unbound(call, former, variable);
        let Some(to) = to.ok().filter(|&to| route.check_variables(from, to, is_unbound).is_ok()) else {
            return Ok(false);
        };
        let module = (functions::name_of(&call.code) == "<module>").then(|| modules::recall(&call.globals)).flatten();
        let Some(moved) = moving::move_current(self.new.bind(py), from, to)? else { return Ok(false) };
        lock(&LEFT).push(moved.former_code.clone().unbind());
        let is_last = {
            let mut permits = lock(&self.permits);
            permits.remove(&call.id);
            permits.is_empty()
        };
        if is_last {
            moving::watch(&moved.former_code, false, false)?;
        }
        module.into_iter().try_for_each(|(module, known)| modules::rebase(&module, known, self.new.bind(py)))?;
        Ok(true)
    }
}

fn all() -> Vec<Arc<Move>> {
    lock(&MOVES).clone()
}

fn move_of(code: &Obj) -> Option<Arc<Move>> {
    lock(&MOVES).iter().find(|it| it.old.is(code)).cloned()
}

/// Puts `moves` in force, in the place of earlier ones from the same code, and forgets what is over.
fn install(py: Python, moves: Vec<Move>) -> PyResult<()> {
    let is_live = |it: &Arc<Move>| moves.iter().all(|new| !new.old.is(&it.old)) && it.has_calls(py);
    let (mut kept, over): (Vec<_>, Vec<_>) = all().into_iter().partition(is_live);
    over.iter().try_for_each(|it| moving::watch(it.old.bind(py), false, false))?;
    moves.iter().filter(|it| !lock(&it.permits).is_empty()).try_for_each(|it| it.listen(py))?;
    kept.extend(moves.into_iter().map(Arc::new));
    let _former = std::mem::replace(&mut *lock(&MOVES), kept);

    // The scan of this thread's stack does not reach the C code that is delivering an event to it.
    let left = if moving::is_in_event(py) { Vec::new() } else { std::mem::take(&mut *lock(&LEFT)) };
    if !left.is_empty() {
        let in_use = frames::mentioned_by_c_code(py, &left.iter().map(|it| it.as_ptr() as usize).collect::<AddrSet>());
        let (keep, _free): (Vec<_>, Vec<_>) = left.into_iter().partition(|it| in_use.contains(&(it.as_ptr() as usize)));
        lock(&LEFT).extend(keep);
    }
    Ok(())
}

/// Whether calls are waiting to move to `code`.
pub fn is_destination(code: &Obj) -> bool {
    lock(&MOVES).iter().any(|it| it.new.is(code))
}

pub fn stop() {
    let _moves = std::mem::take(&mut *lock(&MOVES));
}

/// Offsets come in bytes. Returns `DISABLE` for a jump at which no call can ever move.
#[pyfunction]
fn jumped<'py>(code: &Obj<'py>, source: usize, target: usize) -> PyResult<Option<Obj<'py>>> {
    let py = code.py();
    let disable = || py.import("sys")?.getattr("monitoring")?.getattr("DISABLE").map(Some);
    let pending = move_of(code);
    let Some((pending, chart)) = pending.as_ref().and_then(|it| Some((it, it.chart.as_ref()?))) else {
        return disable();
    };
    let index = |bytes: usize| chart.flow.bytecode.index_at(bytes / 2);
    let Some((jump, from)) = index(source).zip(index(target)) else { return disable() };
    let retested = chart.test_of(jump).filter(|&node| pending.route.as_ref().is_some_and(|it| it.has_new_test(node)));
    let Some(spot) = retested.map(Spot::Head).or_else(|| chart.spot_after_jump(jump, from)) else {
        return if chart.may_end_pass(jump) { Ok(None) } else { disable() };
    };
    // Another tool's callback may have made the frame jump.
    let Some(call) = moving::current(py).filter(|it| it.code.is(code) && it.offset == source / 2) else {
        return Ok(None);
    };
    let Some(permit) = lock(&pending.permits).get(&call.id).filter(|it| !it.refused.contains(&jump)).cloned() else {
        return Ok(None);
    };
    let left = chart.loop_left(jump, spot);
    if !permit.is_paused && left.zip(pending.route.as_ref()).is_some_and(|(node, route)| route.matches[node].is_none())
    {
        return Ok(None);
    }
    let permit = Permit { inside: left.or(permit.inside), ..permit };
    // A failure of ours must not be raised in the program's loop.
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| pending.make(&call, &permit, from, spot))) {
        Ok(Ok(true)) => LISTENER.get().map_or(Ok(()), |listener| listener(py))?,
        Ok(Err(error)) => error.write_unraisable(py, Some(code)),
        _ => lock(&pending.permits).get_mut(&call.id).into_iter().for_each(|it| it.refused.push(jump)),
    }
    Ok(None)
}

#[pyfunction]
fn line_started(code: &Obj, _line: &Obj) {
    let py = code.py();
    // A debugger gets this event too, and moves the frame itself.
    if !IS_DEBUGGED.get().is_some_and(|is_debugged| is_debugged(py))
        && let Ok(Err(error)) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| advance(py)))
    {
        error.write_unraisable(py, Some(code));
    }
}

/// Has `is_debugged` asked whether a debugger is attached, and so calls `advance` for each call that `wants_lines`.
pub fn on_line(is_debugged: fn(Python) -> bool) {
    let _ = IS_DEBUGGED.set(is_debugged);
}

/// Calls `listener` on a thread whose innermost frame has just moved at the end of a loop's pass.
/// The frame is at the start of a line, for which it gets no line event. There can be one listener.
pub fn on_move(listener: fn(Python) -> PyResult<()>) {
    let _ = LISTENER.set(listener);
}

/// Has each reload ask `is_paused` whether a debugger has stopped the program, and so will call `advance`.
pub fn on_planning(is_paused: fn(Python) -> bool) {
    let _ = IS_PAUSED.set(is_paused);
}

/// Whether calls of `code` on paused threads are waiting for `advance`, so that it needs line events.
pub fn wants_lines(code: &Obj) -> bool {
    move_of(code).is_some_and(|it| lock(&it.permits).values().any(|permit| permit.is_paused))
}

/// For a line event: moves this thread's innermost frame if it is due to. Returns whether
/// it moved. It is then at the start of a statement, for which it gets no further line event.
pub fn advance(py: Python) -> PyResult<bool> {
    let call = (!lock(&MOVES).is_empty()).then(|| moving::current(py)).flatten();
    let Some((call, pending)) = call.and_then(|call| move_of(&call.code).map(|pending| (call, pending))) else {
        return Ok(false);
    };
    let permit = lock(&pending.permits).get(&call.id).filter(|it| it.is_paused).cloned();
    let point = pending.chart.as_ref().and_then(|chart| {
        let from = chart.flow.bytecode.index_at(call.offset)?;
        Some((from, chart.spot_at(from)?))
    });
    permit.zip(point).map_or(Ok(false), |(permit, (from, spot))| pending.make(&call, &permit, from, spot))
}

/// The newest version of code that has been superseded while it had calls.
pub fn newest<'py>(code: &Obj<'py>) -> Option<Obj<'py>> {
    move_of(code).map(|it| it.new.bind(code.py()).clone())
}

/// The line of the newest text that stands for where a frame on superseded code is.
pub fn line_now(frame: &Frame) -> Option<u32> {
    let pending = move_of(frame.code().object())?;
    let forecast =
        pending.lines.get(&moving::id_of(frame)).filter(|(offset, _)| *offset == frame.offset()).map(|(_, line)| *line);
    forecast.or_else(|| {
        pending.route.as_ref().and_then(|route| route.new_line(route.old.flow.bytecode.index_at(frame.offset())?))
    })
}

/// Whether the call behind `frame` is going to move.
pub fn is_due(frame: &Frame) -> bool {
    let code = frame.code();
    lock(&MOVES).iter().any(|it| {
        it.old.as_ptr() as usize == addr(code.object()) && lock(&it.permits).contains_key(&moving::id_of(frame))
    })
}
