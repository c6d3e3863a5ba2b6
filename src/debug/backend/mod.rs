//! The three sources of events, and the one place that chooses among them.
//!
//! A source only asks for the events that a code object's decision names, and hands them to the engine.

mod eval_frame;
mod monitoring;
mod tracing;

use std::sync::Mutex;

use pyo3::prelude::*;

use super::telemetry::{self, Detail};
use super::{Outcome, Refusal, lock};
use crate::cpython::stack::Frame;
use crate::cpython::threads;

#[derive(Clone, Copy, PartialEq)]
pub enum Backend {
    Monitoring,
    EvalFrame,
    Tracing,
}

trait Source {
    /// Leaves nothing installed if it fails.
    fn install(&self, py: Python) -> Outcome<()>;
    fn uninstall(&self, py: Python) -> PyResult<()>;
    /// Makes sure that each code object's decision is asked for again before it next runs.
    fn restart(&self, py: Python, wants_raises: bool) -> PyResult<()>;
    /// Applies the decision to a frame that is already running.
    fn arm(&self, frame: &Frame) -> PyResult<()>;
}

impl Backend {
    pub const ALL: [Self; 3] = [Self::Monitoring, Self::EvalFrame, Self::Tracing];

    pub fn name(self) -> &'static str {
        match self {
            Self::Monitoring => "monitoring",
            Self::EvalFrame => "eval_frame",
            Self::Tracing => "tracing",
        }
    }

    fn source(self) -> &'static dyn Source {
        match self {
            Self::Monitoring => &monitoring::Monitoring,
            Self::EvalFrame => &eval_frame::EvalFrame,
            Self::Tracing => &tracing::Tracing,
        }
    }
}

static INSTALLED: Mutex<Option<Backend>> = Mutex::new(None);

pub(super) fn installed() -> Option<Backend> {
    *lock(&INSTALLED)
}

/// Installs `wanted`, or else the best that is available. Returns a notice if it had to fall back.
pub(super) fn install(py: Python, wanted: Option<Backend>, may_fall_back: bool) -> Outcome<Option<String>> {
    let first = wanted.unwrap_or(Backend::Monitoring);
    telemetry::reset_counters();
    let Err(Refusal(cause)) = first.source().install(py) else {
        *lock(&INSTALLED) = Some(first);
        return Ok(None);
    };
    let failure = format!("The `{}` backend is not available: {cause}", first.name());
    let mut others =
        [Backend::Monitoring, Backend::Tracing].into_iter().filter(|&other| may_fall_back && other != first);
    let Some(other) = others.find(|other| other.source().install(py).is_ok()) else {
        return Err(format!("{failure}. Remove that tool, or choose another `backend`.").into());
    };
    *lock(&INSTALLED) = Some(other);
    let context = [("wanted", first.name().into()), ("backend", other.name().into()), ("cause", cause)];
    telemetry::record(telemetry::BACKEND_FALLBACK, context.map(|(key, text)| (key, Detail::Text(text))));
    Ok(Some(format!("{failure}. Using `{}` instead.", other.name())))
}

pub(super) fn uninstall(py: Python) -> PyResult<()> {
    let installed = lock(&INSTALLED).take();
    installed.map_or(Ok(()), |backend| backend.source().uninstall(py))
}

pub(super) fn rearm(py: Python) -> PyResult<()> {
    let Some(source) = installed().map(Backend::source) else { return Ok(()) };
    source.restart(
        py,
        super::with(py, |debugger| debugger.filters.wants_raises() || !debugger.restarts.is_empty()) == Some(true),
    )?;
    let tops = threads::all(py).into_iter().filter_map(|thread| thread.frame);
    tops.flat_map(|top| top.outwards()).collect::<Vec<_>>().iter().try_for_each(|frame| source.arm(frame))
}
