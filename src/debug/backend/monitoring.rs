//! Events from `sys.monitoring`, which instruments only the instructions that need it.

use std::cell::Cell;
use std::sync::{LazyLock, Mutex};

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyWeakrefReference;

use super::Source;
use crate::cpython::stack::{Code, Frame};
use crate::cpython::{AddrMap, Obj, addr, events};
use crate::debug::decision::{self, Decision};
use crate::debug::telemetry::{Counter, count};
use crate::debug::{Outcome, engine, lock};

/// `sys.monitoring.DEBUGGER_ID`.
const TOOL: u8 = 0;
const NAME: &str = "dapper-python";

pub(super) const START: u32 = 1;
const RESUME: u32 = 1 << 1;
const RETURN: u32 = 1 << 2;
const YIELD: u32 = 1 << 3;
const LINE: u32 = 1 << 5;
const INSTRUCTION: u32 = 1 << 6;
const JUMP: u32 = 1 << 7;
const RAISE: u32 = 1 << 10;
const THROW: u32 = 1 << 13;

/// The module, and its `DISABLE`.
static API: PyOnceLock<(Py<PyAny>, Py<PyAny>)> = PyOnceLock::new();
/// The code objects that have events of ours, held weakly, with those events.
static ARMED: LazyLock<Mutex<Armed>> = LazyLock::new(Mutex::default);
type Armed = AddrMap<(Py<PyWeakrefReference>, u32)>;

fn api(py: Python<'_>) -> PyResult<(&Obj<'_>, &Obj<'_>)> {
    let (module, disable) = API.get_or_try_init(py, || {
        let module = py.import("sys")?.getattr("monitoring")?;
        PyResult::Ok((module.clone().unbind(), module.getattr("DISABLE")?.unbind()))
    })?;
    Ok((module.bind(py), disable.bind(py)))
}

/// Gives `code` the events that its decision names.
pub(super) fn arm(code: &Code) -> PyResult<()> {
    let (py, object) = (code.object().py(), code.object());
    let Some(decision) = decision::of(code) else { return Ok(()) };
    let wanted = [
        (decision.wants_lines(), LINE),
        (decision.wants_jumps, JUMP),
        (decision.wants_exits, RETURN | YIELD),
        (decision.wants_instructions(), INSTRUCTION),
    ];
    let events = wanted.iter().filter(|(is_wanted, _)| *is_wanted).fold(0, |all, (_, events)| all | events);
    let former = lock(&ARMED).get(&addr(object)).and_then(|(weak, events)| weak.bind(py).upgrade().map(|_| *events));
    if events != former.unwrap_or(0) {
        count(Counter::Activations);
        let weak = PyWeakrefReference::new(object)?.unbind();
        lock(&ARMED).insert(addr(object), (weak, events));
        api(py)?.0.call_method1("set_local_events", (TOOL, object, events))?;
    }
    Ok(())
}

/// Passes an event to `handle`, and turns it off at this instruction unless the code `wants` it there.
fn deliver<'py>(
    code: &Obj<'py>,
    handle: impl FnOnce(&Frame<'py>) -> PyResult<()>,
    wants: impl FnOnce(&Code, &Decision) -> bool,
) -> PyResult<Option<Obj<'py>>> {
    let py = code.py();
    let (Some(frame), Some(code)) = (Frame::current(py), Code::from_object(code.clone())) else { return Ok(None) };
    handle(&frame)?;
    let is_wanted = engine::shielded(py, || Ok(decision::of(&code).is_some_and(|decision| wants(&code, &decision))));
    Ok(if is_wanted == Some(true) { None } else { Some(api(py)?.1.clone()) })
}

fn enter(code: &Obj) {
    count(Counter::FramesEntered);
    engine::shielded(code.py(), || Code::from_object(code.clone()).map_or(Ok(()), |code| arm(&code)));
}

#[pyfunction]
fn started<'py>(code: &Obj<'py>, _offset: &Obj) -> PyResult<Option<Obj<'py>>> {
    enter(code);
    deliver(code, engine::on_start, |_, decision| !decision.functions.is_empty())
}

#[pyfunction]
fn resumed<'py>(code: &Obj<'py>, _offset: &Obj) -> PyResult<Obj<'py>> {
    enter(code);
    Ok(api(code.py())?.1.clone())
}

#[pyfunction]
fn thrown(code: &Obj, _offset: &Obj, _exception: &Obj) {
    enter(code);
}

#[pyfunction]
fn line_started<'py>(code: &Obj<'py>, line: u32) -> PyResult<Option<Obj<'py>>> {
    let offset = Cell::new(0);
    let handle = |frame: &Frame| {
        offset.set(frame.offset());
        engine::on_line(frame, line)
    };
    let wants = |code: &Code, decision: &Decision| {
        let wants = |line, offset| decision.wants_line(line, offset);
        wants(line, offset.get()) || events::mute_lines(code, TOOL, wants).is_err()
    };
    deliver(code, handle, wants)
}

#[pyfunction]
fn jumped<'py>(code: &Obj<'py>, from: usize, _to: &Obj) -> PyResult<Option<Obj<'py>>> {
    deliver(code, engine::on_jump, |_, decision| decision.repeat_at(from / 2).is_some())
}

#[pyfunction]
fn stepped<'py>(code: &Obj<'py>, offset: usize) -> PyResult<Option<Obj<'py>>> {
    deliver(code, engine::on_instruction, |_, decision| decision.wants_instruction(offset / 2))
}

#[pyfunction]
fn exited<'py>(code: &Obj<'py>, _offset: &Obj, value: &Obj<'py>) -> PyResult<Option<Obj<'py>>> {
    deliver(code, |frame| engine::on_exit(frame, value), |_, decision| decision.wants_exits)
}

#[pyfunction]
fn raised(_code: &Obj, _offset: &Obj, exception: &Obj) -> PyResult<()> {
    Frame::current(exception.py()).map_or(Ok(()), |frame| engine::on_raise(&frame, exception))
}

/// Re-enables the events that were turned off, and asks for `entries` in all code.
pub(super) fn restart(py: Python, entries: u32, wants_raises: bool) -> PyResult<()> {
    lock(&ARMED).retain(|_, (weak, events)| *events != 0 && weak.bind(py).upgrade().is_some());
    let monitoring = api(py)?.0;
    monitoring.call_method1("set_events", (TOOL, entries | if wants_raises { RAISE } else { 0 }))?;
    monitoring.call_method0("restart_events").map(drop)
}

pub(super) struct Monitoring;

impl Source for Monitoring {
    fn install(&self, py: Python) -> Outcome<()> {
        let monitoring = api(py)?.0;
        if let Some(owner) = monitoring.call_method1("get_tool", (TOOL,))?.extract::<Option<String>>()? {
            return Err(format!("`{owner}` is using sys.monitoring's debugger id").into());
        }
        let callbacks = [
            (START, wrap_pyfunction!(started, py)?),
            (RESUME, wrap_pyfunction!(resumed, py)?),
            (THROW, wrap_pyfunction!(thrown, py)?),
            (LINE, wrap_pyfunction!(line_started, py)?),
            (JUMP, wrap_pyfunction!(jumped, py)?),
            (INSTRUCTION, wrap_pyfunction!(stepped, py)?),
            (RETURN, wrap_pyfunction!(exited, py)?),
            (YIELD, wrap_pyfunction!(exited, py)?),
            (RAISE, wrap_pyfunction!(raised, py)?),
        ];
        for (event, callback) in callbacks {
            monitoring.call_method1("register_callback", (TOOL, event, callback))?;
        }
        monitoring.call_method1("use_tool_id", (TOOL, NAME))?;
        Ok(())
    }

    fn uninstall(&self, py: Python) -> PyResult<()> {
        let (monitoring, armed) = (api(py)?.0, std::mem::take(&mut *lock(&ARMED)));
        // The program may have freed the id, which leaves its events on.
        if monitoring.call_method1("get_tool", (TOOL,))?.is_none() {
            monitoring.call_method1("use_tool_id", (TOOL, NAME))?;
        }
        monitoring.call_method1("set_events", (TOOL, 0))?;
        for code in armed.values().filter_map(|(weak, _)| weak.bind(py).upgrade()) {
            monitoring.call_method1("set_local_events", (TOOL, code, 0))?;
        }
        monitoring.call_method1("free_tool_id", (TOOL,))?;
        let mut events = [START, RESUME, THROW, LINE, JUMP, INSTRUCTION, RETURN, YIELD, RAISE].into_iter();
        events.try_for_each(|event| monitoring.call_method1("register_callback", (TOOL, event, py.None())).map(drop))
    }

    fn restart(&self, py: Python, wants_raises: bool) -> PyResult<()> {
        restart(py, START | RESUME | THROW, wants_raises)
    }

    fn arm(&self, frame: &Frame) -> PyResult<()> {
        arm(&frame.code())
    }
}
