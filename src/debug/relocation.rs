//! Frames that are put somewhere else in the middle of an event, by a reload or by `goto`.
//!
//! If that event then fails, the interpreter looks for handlers at the frame's former place. So
//! nothing may be raised from it.

use std::cell::Cell;

use pyo3::prelude::*;

use super::files::File;
use super::versions;
use crate::cpython::stack::{Code, Frame};
use crate::cpython::threads;
use crate::reload::running;

thread_local! {
    static HAS_HAPPENED: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn note() {
    HAS_HAPPENED.set(true);
}

/// Whether the event that this thread is handling has moved its frame.
pub(super) fn has_happened() -> bool {
    HAS_HAPPENED.get()
}

/// Ends an event. An `error` that cannot be raised from it is raised a few instructions later.
pub(super) fn end_event(py: Python, error: Option<PyErr>) -> PyResult<()> {
    match (HAS_HAPPENED.take(), error) {
        (true, Some(error)) => threads::interrupt(py, threads::current_id(py), Some(&error.get_type(py))),
        (false, Some(error)) => return Err(error),
        (_, None) => {}
    }
    Ok(())
}

/// Moves this thread's innermost frame to its newest code, if it is due to move and can do so here.
pub(super) fn advance(py: Python) -> PyResult<bool> {
    let has_moved = running::advance(py)?;
    if has_moved {
        note();
        super::refresh(py);
    }
    Ok(has_moved)
}

/// The line of the text that the user sees which stands for `line` in `frame`.
pub(super) fn shown_line(frame: &Frame, file: &File, line: u32) -> u32 {
    let newest = running::newest(frame.code().object()).and_then(Code::from_object);
    let forecast =
        newest.zip(running::line_now(frame)).filter(|_| running::is_due(frame) && frame.line() == Some(line));
    let (code, line) = forecast.unwrap_or((frame.code(), line));
    versions::map_for(&code, file).map_or(line, |map| map.nearest(line))
}
