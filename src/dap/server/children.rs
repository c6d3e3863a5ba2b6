//! Says once that a program's child processes run free, since a breakpoint in a worker would never fire.

use std::sync::atomic::{AtomicBool, Ordering};

use pyo3::prelude::*;

use super::session;
use crate::cpython::Obj;
use crate::debug::Event;
use crate::reload::adapters::imports;

/// Each is imported when its first worker is about to start.
const STARTERS: [&str; 2] = ["multiprocessing.popen_fork", "gunicorn.workers.base"];

pub fn point_out(py: Python) -> PyResult<()> {
    STARTERS.into_iter().try_for_each(|it| imports::when_imported(it, wrap_pyfunction!(tell, py)?.into_any()))
}

#[pyfunction]
fn tell(module: &Obj) {
    static TOLD: AtomicBool = AtomicBool::new(false);
    let notice = "child processes are not debugged, so no breakpoint fires in a worker";
    if let Some(editor) = session::editor().filter(|_| !TOLD.swap(true, Ordering::Relaxed)) {
        editor.report(module.py(), Event::Notice(notice.into()));
    }
}
