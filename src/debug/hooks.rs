//! The hooks that every backend needs: `breakpoint()`, unwinding frames, `fork()` and the program's end.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{IntoPyDict, PyDict, PyTuple};

use super::{Event, engine, lock, workers};
use crate::cpython::stack::Frame;
use crate::cpython::{Obj, events, threads};

/// The hook that ours replaced, and ours.
static BREAKPOINT_HOOKS: Mutex<Option<(Py<PyAny>, Py<PyAny>)>> = Mutex::new(None);

/// Stops in the attached debugger.
#[pyfunction]
#[pyo3(signature = (*_args, **_keywords))]
fn breakpointhook(py: Python, _args: &Bound<PyTuple>, _keywords: Option<&Bound<PyDict>>) -> PyResult<()> {
    let is_off = std::env::var_os("PYTHONBREAKPOINT").is_some_and(|setting| setting == "0");
    let frame = Frame::current(py).filter(|_| !is_off && !threads::is_quiet(py));
    frame.map_or(Ok(()), |frame| engine::on_breakpoint_call(&frame))
}

#[pyfunction]
fn frame_unwinds(exception: &Obj) -> bool {
    let py = exception.py();
    Frame::current(py).filter(|_| !threads::is_quiet(py)).is_some_and(|frame| {
        let _quiet = threads::Quiet::enter(py);
        engine::on_unwind(&frame, exception)
    })
}

pub(super) fn install(py: Python) -> PyResult<()> {
    static UNWIND_HOOK: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let hook =
        UNWIND_HOOK.get_or_try_init(py, || PyResult::Ok(wrap_pyfunction!(frame_unwinds, py)?.into_any().unbind()))?;
    events::set_unwind_hook(py, Some(hook));

    let (sys, ours) = (py.import("sys")?, wrap_pyfunction!(breakpointhook, py)?);
    let former = sys.getattr("breakpointhook")?;
    sys.setattr("breakpointhook", &ours)?;
    *lock(&BREAKPOINT_HOOKS) = Some((former.unbind(), ours.into_any().unbind()));
    Ok(())
}

pub(super) fn uninstall(py: Python) -> PyResult<()> {
    events::set_unwind_hook(py, None);
    let hooks = lock(&BREAKPOINT_HOOKS).take();
    let sys = py.import("sys")?;
    match hooks {
        Some((former, ours)) if sys.getattr("breakpointhook")?.is(&ours) => sys.setattr("breakpointhook", former),
        _ => Ok(()),
    }
}

/// A child has none of the debugger's threads, so it runs free.
#[pyfunction]
fn leave_child(py: Python) {
    workers::close();
    // Our hook stays, and does nothing. The usual one would start pdb, which waits for input.
    std::mem::forget(lock(&BREAKPOINT_HOOKS).take());
    let debugger = super::slot(py).take();
    if debugger.is_some() {
        super::uninstall(py);
    }
    // A thread that did not survive the fork may have been inside one of its channels.
    std::mem::forget(debugger);
}

#[pyfunction]
fn leave_program(py: Python) {
    workers::close();
    super::emit(py, Event::Ending);
    super::detach(py);
    // The interpreter is about to end its daemon threads by unwinding them, which Rust's frames do not allow.
    let deadline = Instant::now() + Duration::from_secs(1);
    while engine::is_busy() && Instant::now() < deadline {
        py.detach(|| std::thread::sleep(Duration::from_millis(1)));
    }
}

/// Readies the process for debuggers. Call it once, before the program starts, so that the
/// program's own exit handlers run before ours.
pub fn prepare(py: Python) -> PyResult<()> {
    let in_child = [("after_in_child", wrap_pyfunction!(leave_child, py)?)].into_py_dict(py)?;
    py.import("posix")?.call_method("register_at_fork", (), Some(&in_child))?;
    py.import("atexit")?.call_method1("register", (wrap_pyfunction!(leave_program, py)?,))?;
    super::stop::note_process();
    workers::start(py)
}
