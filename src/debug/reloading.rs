//! What the debugger does about a reload, whoever asked for it.

use std::cell::Cell;
use std::path::Path;

use pyo3::prelude::*;

use super::telemetry::{self, Detail};
use super::{Event, Outcome, Refusal, breakpoints, engine, relocation, stop, versions};
use crate::cpython::stack::Frame;
use crate::cpython::threads::Quiet;
use crate::reload::{self, Error, Options, Report};

pub const NOT_STOPPED: &str = "Hot reload requires the debugger to be stopped";

thread_local! {
    /// Whether the reload on this thread is the client's own, so that the answer tells the user of it.
    static IS_REQUESTED: Cell<bool> = const { Cell::new(false) };
}

/// The cause of a failed reload, on one line.
fn cause(error: &Error) -> String {
    let place = error.place.as_ref().map_or(String::new(), |place| format!(" ({place})"));
    format!("Reload failed: {}{place}; {}", error.message, error.hint)
}

/// The `Err` is in the protocol's own words. `shown` is the path as the user knows it.
fn modules_of<'py>(py: Python<'py>, path: &Path, shown: &str) -> Result<Vec<Bound<'py, PyModule>>, String> {
    let (modules, extension) = (reload::modules_of_file(py, path), path.extension().and_then(|it| it.to_str()));
    match extension {
        _ if !path.is_file() => Err(format!("Source file not found: {shown}")),
        Some("so" | "pyd") => Err("Cannot reload C extension module".into()),
        Some("py" | "pyw") if modules.is_empty() => Err(format!("Module not loaded: {shown}")),
        // A script can have any name.
        _ if modules.is_empty() || extension == Some("pyc") => Err(format!("Not a Python source file: {shown}")),
        _ => Ok(modules),
    }
}

pub fn check_stopped(py: Python) -> Outcome<()> {
    if stop::is_stopped(py) { Ok(()) } else { Err(NOT_STOPPED.into()) }
}

/// Reloads the modules of one file for the client.
pub fn reload(py: Python, path: &Path, shown: &str, options: &Options) -> Outcome<Report> {
    let modules = modules_of(py, path, shown)?;
    IS_REQUESTED.set(true);
    let outcome = super::evaluate::interruptibly(py, None, || Ok(reload::reload(py, &modules, options)));
    IS_REQUESTED.set(false);
    outcome?.map_err(|error| Refusal(cause(&error)))
}

fn record(py: Python, outcome: &Result<Report, Error>) {
    let path = |path: Option<&Path>| Detail::Text(path.unwrap_or(Path::new("")).to_string_lossy().into_owned());
    match outcome {
        Ok(report) => telemetry::record(
            telemetry::RELOAD_SUCCEEDED,
            [
                ("module", Detail::Text(report.modules.join(", "))),
                ("path", path(report.texts.first().map(|text| &*text.path))),
                ("rebound_frames", Detail::Count(report.counts.frames_rebound)),
                ("updated_frame_codes", Detail::Count(report.counts.frames_updated)),
                ("warning_count", Detail::Count(report.warnings.len())),
                ("duration_ms", Detail::rounded(report.duration_ms)),
            ],
        ),
        Err(error) => {
            let kind = error.cause.as_ref().map(|cause| super::display::type_name(cause.value(py)));
            let context = [
                ("module", Detail::Text(error.module.clone())),
                ("path", path(error.place.as_ref().map(|place| &*place.path))),
                ("error_type", Detail::Text(kind.unwrap_or("ReloadError".into()))),
                ("error_message", Detail::Text(error.message.clone())),
                ("duration_ms", Detail::rounded(error.duration_ms)),
            ];
            telemetry::record(telemetry::RELOAD_FAILED, context);
        }
    }
}

/// Hears of every reload from now on, with or without a debugger.
pub fn listen() {
    reload::on_outcome(on_outcome);
    reload::running::on_planning(stop::is_stopped);
    reload::running::on_line(|py| super::with(py, |_| ()).is_some());
    reload::running::on_move(|py| Frame::current(py).map_or(Ok(()), |frame| engine::on_moved(&frame)));
}

fn on_outcome(py: Python, outcome: &Result<Report, Error>) {
    record(py, outcome);
    if super::with(py, |_| ()).is_none() {
        return;
    }
    let _quiet = Quiet::enter(py);
    let notices = match outcome {
        Ok(report) => {
            for text in &report.texts {
                if let Some(map) = versions::note(py, &text.path, text.new.clone(), Some(text.old.clone())) {
                    breakpoints::follow(py, &text.path, &text.new, &map);
                }
            }
            super::refresh(py);
            stop::run_on_each_waiter(py, |py| {
                engine::shielded(py, || relocation::advance(py));
            });
            super::emit(py, Event::Reloaded(report));
            let summary = format!("Reloaded {} in {:.0} ms", report.modules.join(", "), report.duration_ms);
            [summary].into_iter().chain(report.warnings.iter().map(|warning| format!("warning: {warning}"))).collect()
        }
        Err(error) => {
            super::emit(py, Event::ReloadFailed(error));
            vec![cause(error)]
        }
    };
    for notice in notices.into_iter().filter(|_| !IS_REQUESTED.get()) {
        super::emit(py, Event::Notice(notice));
    }
}
