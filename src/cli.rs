//! The command line.

use std::ffi::OsString;

use pyo3::prelude::*;

use crate::cpython::{self, Hook};
use crate::{dap, host, reload, remap};

/// Runs the command, and returns the exit status.
pub fn dispatch(arguments: Vec<OsString>) -> i32 {
    if arguments.get(1).is_some_and(|command| command == "dap") {
        return dap::main(&arguments).unwrap_or_else(|failure| {
            eprintln!("{failure}");
            1
        });
    }
    python(&arguments, |_| Ok(()))
}

/// Does what `python` does with `arguments`. `prepare` runs just before the user's program.
pub fn python(arguments: &[OsString], prepare: impl FnOnce(Python) -> PyResult<()>) -> i32 {
    match host::home().and_then(|home| Ok((home, host::base_executable()?))) {
        Ok((home, executable)) => cpython::run_interpreter(arguments, &home, &executable, |py| {
            cpython::set_hook(Hook::Remap, wrap_pyfunction!(remap::gc_remap::remap, py)?.into_any());
            reload::start(py, &home)?;
            reload::on_outcome(crate::debug::reloading::on_outcome);
            prepare(py)
        }),
        Err(failure) => {
            eprintln!("{failure}");
            1
        }
    }
}
