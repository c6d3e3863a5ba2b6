//! A framework's restarter runs the server in a child process, where no breakpoint would fire.
//! So it is switched off, and saves are applied in its stead.

use pyo3::prelude::*;

use super::session;
use crate::cpython::Obj;
use crate::debug::Event;
use crate::devloop;
use crate::reload::adapters::imports;

pub fn replace(py: Python) -> PyResult<()> {
    devloop::RESTARTERS
        .into_iter()
        .try_for_each(|it| imports::when_imported(it, wrap_pyfunction!(switch_off, py)?.into_any()))
}

#[pyfunction]
fn switch_off(module: &Obj) -> PyResult<()> {
    let restarters = imports::embedded(module.py(), "restarters", include_str!("../../devloop/restarters.py"))?;
    restarters.call_method1("switch_off", (module, wrap_pyfunction!(take_over, module.py())?)).map(drop)
}

#[pyfunction]
fn take_over(py: Python, notice: &str) -> PyResult<()> {
    session::editor().inspect(|editor| editor.report(py, Event::Notice(notice.into())));
    devloop::start(py, devloop::Settings { silent: true, ..Default::default() })
}
