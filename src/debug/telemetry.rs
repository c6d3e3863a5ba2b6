//! Counters and recent events, for `hot.status()`, `hot.telemetry()` and bug reports.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use pyo3::prelude::*;

use super::{Backend, backend, lock};

const EVENTS_KEPT: usize = 50;

#[derive(Clone, Copy)]
pub(super) enum Counter {
    FramesEntered,
    CacheHits,
    Skip,
    Original,
    Breakpointed,
    Invalidations,
    Activations,
    LineEvents,
    ReturnEvents,
    ExceptionEvents,
    Failures,
}

const COUNTER_NAMES: [&str; Counter::Failures as usize + 1] = [
    "frames_entered",
    "cache_hits",
    "skip",
    "original",
    "breakpointed",
    "invalidations",
    "activations",
    "line_events",
    "return_events",
    "exception_events",
    "failures",
];

static COUNTERS: [AtomicU64; COUNTER_NAMES.len()] = [const { AtomicU64::new(0) }; COUNTER_NAMES.len()];

/// Its callers hold the GIL, so it needs no atomic addition.
pub(super) fn count(counter: Counter) {
    let counter = &COUNTERS[counter as usize];
    counter.store(counter.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
}

pub(super) fn reset_counters() {
    COUNTERS.iter().for_each(|counter| counter.store(0, Ordering::Relaxed));
}

pub const RELOAD_SUCCEEDED: &str = "HOT_RELOAD_SUCCEEDED";
pub const RELOAD_FAILED: &str = "HOT_RELOAD_FAILED";
pub(super) const BACKEND_FALLBACK: &str = "BACKEND_FALLBACK";
const HOOK_FAILED: &str = "HOOK_FAILED";

#[derive(Clone, IntoPyObject, serde::Serialize)]
#[serde(untagged)]
pub enum Detail {
    Text(String),
    Count(usize),
    Number(f64),
}

impl Detail {
    /// With few enough digits to come through any JSON reader unchanged.
    pub fn rounded(number: f64) -> Self {
        Self::Number((number * 1000.0).round() / 1000.0)
    }
}

#[derive(Clone, IntoPyObject, serde::Serialize)]
pub struct Record {
    /// In seconds since 1970.
    timestamp: f64,
    reason_code: &'static str,
    context: BTreeMap<&'static str, Detail>,
}

#[derive(IntoPyObject, serde::Serialize)]
pub struct Telemetry {
    reason_counts: BTreeMap<&'static str, u64>,
    recent_events: Vec<Record>,
}

static LOG: Mutex<(BTreeMap<&str, u64>, VecDeque<Record>)> = Mutex::new((BTreeMap::new(), VecDeque::new()));

/// Call it with the GIL held, so that a forked child finds the log unlocked.
pub(super) fn record(reason_code: &'static str, context: impl IntoIterator<Item = (&'static str, Detail)>) {
    let timestamp = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as f64 / 1000.0;
    let (counts, events) = &mut *lock(&LOG);
    *counts.entry(reason_code).or_default() += 1;
    if events.len() == EVENTS_KEPT {
        events.pop_front();
    }
    events.push_back(Record { timestamp, reason_code, context: context.into_iter().collect() });
}

/// Returns how many failures there have been since the debugger attached.
pub(super) fn record_failure(message: &str) -> u64 {
    count(Counter::Failures);
    record(HOOK_FAILED, [("error_message", Detail::Text(message.into()))]);
    COUNTERS[Counter::Failures as usize].load(Ordering::Relaxed)
}

/// How many reloads have succeeded and failed, and the most recent events.
#[pyfunction]
pub fn telemetry(_py: Python) -> Telemetry {
    let (counts, events) = &*lock(&LOG);
    let codes = [RELOAD_SUCCEEDED, RELOAD_FAILED, BACKEND_FALLBACK, HOOK_FAILED];
    Telemetry {
        reason_counts: codes.into_iter().map(|code| (code, counts.get(code).copied().unwrap_or(0))).collect(),
        recent_events: events.iter().cloned().collect(),
    }
}

#[derive(IntoPyObject, serde::Serialize)]
pub struct Status {
    attached: bool,
    backend: Option<&'static str>,
    counters: BTreeMap<&'static str, u64>,
    applies_saves: bool,
}

/// Whether a debugger is attached, its backend, that backend's counters, and whether saves are applied unasked.
#[pyfunction]
pub fn status(py: Python) -> Status {
    Status {
        attached: super::with(py, |_| ()).is_some(),
        backend: backend::installed().map(Backend::name),
        counters: COUNTER_NAMES.into_iter().zip(COUNTERS.iter().map(|count| count.load(Ordering::Relaxed))).collect(),
        applies_saves: crate::devloop::is_running(),
    }
}
