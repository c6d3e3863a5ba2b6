//! A frame evaluator (PEP 523) that routes each frame as it is entered.
//!
//! Skipped and original code goes straight to the interpreter. Breakpointed code is first
//! instrumented, and its events then arrive as they do in `monitoring`.

use pyo3::prelude::*;

use super::Source;
use super::monitoring::{self, Monitoring};
use crate::cpython::events::{self, EntryHook};
use crate::cpython::stack::{Code, Frame};
use crate::debug::telemetry::{Counter, count};
use crate::debug::{Outcome, engine};

pub(super) struct EvalFrame;

impl EntryHook for EvalFrame {
    fn entering(code: &Code) {
        count(Counter::FramesEntered);
        engine::shielded(code.object().py(), || monitoring::arm(code));
    }
}

impl Source for EvalFrame {
    fn install(&self, py: Python) -> Outcome<()> {
        if !events::install_entry_hook::<Self>(py) {
            return Err("another tool has installed a frame evaluator".into());
        }
        Monitoring.install(py).inspect_err(|_| events::remove_entry_hook(py))
    }

    fn uninstall(&self, py: Python) -> PyResult<()> {
        events::remove_entry_hook(py);
        Monitoring.uninstall(py)
    }

    fn restart(&self, py: Python, wants_raises: bool) -> PyResult<()> {
        // Function breakpoints need the start event. So does `__init__`, which CPython 3.13 calls
        // from a specialised instruction without asking the evaluator.
        monitoring::restart(py, monitoring::START, wants_raises)
    }

    fn arm(&self, frame: &Frame) -> PyResult<()> {
        Monitoring.arm(frame)
    }
}
