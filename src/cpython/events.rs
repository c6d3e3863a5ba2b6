//! The ways to hear of running code that have no safe API: a frame evaluator and a trace function.

use std::ffi::c_int;
use std::panic::catch_unwind;

use pyo3::ffi::PyObject;
use pyo3::prelude::*;

use super::listing::Listing;
use super::stack::{Code, Frame};
use super::{Obj, own, own_if_any, sys};

/// Hears of each frame just before it starts or resumes.
pub trait EntryHook {
    fn entering(code: &Code);
}

/// Installs a frame evaluator (PEP 523). Returns false if another tool has one.
pub fn install_entry_hook<H: EntryHook>(_: Python) -> bool {
    unsafe extern "C" fn entry<H: EntryHook>() {
        // The frame runs whatever happens here.
        let _ = catch_unwind(|| {
            // SAFETY: the evaluator holds the GIL, and the frame that it was given owns the code.
            Python::attach(|py| H::entering(&Code(unsafe { own(py, sys::dp_entering_code()) })));
        });
    }
    // SAFETY: the GIL is held.
    unsafe { sys::dp_set_entry_hook(Some(entry::<H>)) != 0 }
}

pub fn remove_entry_hook(_: Python) {
    // SAFETY: the GIL is held.
    unsafe { sys::dp_set_entry_hook(None) };
}

pub enum Traced<'py> {
    /// A frame starts or resumes.
    Call,
    /// A line starts, or a loop jumps back within one.
    Line,
    Instruction,
    /// A frame returns or yields this.
    Exit(Obj<'py>),
    Raise(Obj<'py>),
}

/// A trace function. An error that it returns is raised in the frame, and it stays installed.
pub struct Tracer {
    function: unsafe extern "C" fn(*mut PyObject, *mut sys::PyFrameObject, c_int, *mut PyObject) -> c_int,
}

pub trait TraceHook {
    fn traced<'py>(frame: &Frame<'py>, event: Traced<'py>) -> PyResult<()>;
}

fn decode(what: u32, argument: Option<Obj>) -> Option<Traced> {
    Some(match what {
        sys::PyTrace_CALL => Traced::Call,
        sys::PyTrace_LINE => Traced::Line,
        sys::PyTrace_OPCODE => Traced::Instruction,
        sys::PyTrace_RETURN => Traced::Exit(argument?),
        sys::PyTrace_EXCEPTION => Traced::Raise(argument?.get_item(1).ok()?),
        _ => return None,
    })
}

impl Tracer {
    pub const fn of<H: TraceHook>() -> Self {
        unsafe extern "C" fn trace<H: TraceHook>(
            _: *mut PyObject,
            frame: *mut sys::PyFrameObject,
            what: c_int,
            argument: *mut PyObject,
        ) -> c_int {
            let call = |py: Python| {
                // SAFETY: the interpreter lends a frame, and an object or null.
                let (frame, argument) = unsafe { (own(py, frame), own_if_any(py, argument)) };
                let outcome = H::traced(&Frame::from_object(frame)?, decode(what as u32, argument)?);
                outcome.err().map(|error| error.restore(py))
            };
            if matches!(catch_unwind(|| Python::attach(call)), Ok(Some(()))) { -1 } else { 0 }
        }
        Self { function: trace::<H> }
    }

    /// `token` is what `sys.gettrace()` then returns. This raises an audit event, as do the next two.
    pub fn install_here(&self, token: &Obj) {
        // SAFETY: the GIL is held, and the call takes its own reference.
        unsafe { sys::PyEval_SetTrace(Some(self.function), token.as_ptr()) }
    }

    pub fn install_everywhere(&self, token: &Obj) {
        // SAFETY: the GIL is held, and the call takes its own references.
        unsafe { sys::PyEval_SetTraceAllThreads(Some(self.function), token.as_ptr()) }
    }

    pub fn remove(&self, _: Python) {
        // SAFETY: the GIL is held.
        unsafe { sys::dp_remove_tracer(Some(self.function)) }
    }
}

/// Ends a `sys.monitoring` tool's line events in `code`, except at the lines and offsets that it `wants`.
///
/// Returning `DISABLE` is not enough: the target of a jump within one line raises no event, yet it
/// stays instrumented and is never specialised.
pub fn mute_lines(code: &Code, tool: u8, wants: impl Fn(u32, usize) -> bool) -> PyResult<()> {
    for (offset, line) in Listing::of(code)?.lines() {
        if !line.is_some_and(|line| wants(line, offset)) {
            // SAFETY: an instruction of this code starts at `offset`.
            unsafe { sys::dp_mute_line(code.0.as_ptr().cast(), tool.into(), offset as c_int) }
        }
    }
    Ok(())
}

/// Sets or clears the callable that hears of each frame which an exception is about to leave.
pub fn set_unwind_hook(_: Python, hook: Option<&'static Py<PyAny>>) {
    // SAFETY: the GIL is held, and the callable lives for ever.
    unsafe { (*sys::dp_host()).frame_unwinds = hook.map_or(std::ptr::null_mut(), Py::as_ptr) }
}
