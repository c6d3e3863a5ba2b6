//! Events from a trace function, as `sys.settrace` installs. It slows all code, but needs no tool id.

use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::{Backend, Source};
use crate::cpython::Obj;
use crate::cpython::events::{TraceHook, Traced, Tracer};
use crate::cpython::stack::Frame;
use crate::debug::decision::{self, Route};
use crate::debug::telemetry::{Counter, count};
use crate::debug::{Outcome, engine};

pub(super) struct Tracing;

static TRACER: Tracer = Tracer::of::<Tracing>();

/// Puts the debugger's trace function on the thread that this is installed on.
#[pyfunction]
#[pyo3(signature = (frame, *_event))]
fn trace_this_thread(frame: Obj, _event: &Bound<PyTuple>) -> PyResult<()> {
    let py = frame.py();
    if super::installed() != Some(Backend::Tracing) {
        return py.import("sys")?.call_method1("settrace", (py.None(),)).map(drop);
    }
    TRACER.install_here(wrap_pyfunction!(trace_this_thread, py)?.as_any());
    Frame::from_object(frame).map_or(Ok(()), |frame| Tracing::traced(&frame, Traced::Call))
}

impl TraceHook for Tracing {
    fn traced<'py>(frame: &Frame<'py>, event: Traced<'py>) -> PyResult<()> {
        let decision = engine::shielded(frame.py(), || Ok(decision::of(&frame.code()))).flatten();
        match (event, decision) {
            (Traced::Raise(exception), _) => engine::on_raise(frame, &exception),
            (Traced::Call, _) => {
                count(Counter::FramesEntered);
                engine::shielded(frame.py(), || Tracing.arm(frame));
                if frame.is_starting() { engine::on_start(frame) } else { Ok(()) }
            }
            (event, Some(decision)) if decision.route == Route::Breakpointed => match (event, frame.line()) {
                (Traced::Exit(value), _) if decision.wants_exits => engine::on_exit(frame, &value),
                (Traced::Instruction, _) => engine::on_instruction(frame),
                (Traced::Line, _) if decision.repeat_at(frame.offset()).is_some() => engine::on_jump(frame),
                (Traced::Line, Some(line)) => engine::on_line(frame, line),
                _ => Ok(()),
            },
            _ => Ok(()),
        }
    }
}

impl Source for Tracing {
    fn install(&self, py: Python) -> Outcome<()> {
        let token = wrap_pyfunction!(trace_this_thread, py)?;
        py.import("threading")?.call_method1("settrace", (&token,))?;
        TRACER.install_everywhere(&token);
        Ok(())
    }

    fn uninstall(&self, py: Python) -> PyResult<()> {
        TRACER.remove(py);
        py.import("threading")?.call_method1("settrace", (py.None(),)).map(drop)
    }

    fn restart(&self, _: Python, _: bool) -> PyResult<()> {
        Ok(())
    }

    fn arm(&self, frame: &Frame) -> PyResult<()> {
        let wanted = decision::of(&frame.code()).is_some_and(|decision| decision.wants_instructions());
        if wanted {
            count(Counter::Activations);
        }
        frame.trace_instructions(wanted)
    }
}
