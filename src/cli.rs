//! The command line.

use std::ffi::OsString;

use clap::Parser;
use pyo3::prelude::*;

use crate::cpython::{self, Hook};
use crate::devloop::command::Run;
use crate::devloop::restart::{self, Supervisor};
use crate::host::Failure;
use crate::host::environment::Environment;
use crate::{dap, devloop, host, reload, remap};

/// Runs the command, and returns the exit status.
pub fn dispatch(arguments: Vec<OsString>) -> i32 {
    let fail = |status| {
        move |failure: Failure| {
            eprintln!("{failure}");
            status
        }
    };
    match arguments.get(1).and_then(|command| command.to_str()) {
        Some("dap") => dap::main(&arguments).unwrap_or_else(fail(1)),
        Some("run") => run(&arguments).unwrap_or_else(fail(2)),
        _ => plain(arguments),
    }
}

/// What `python` does, in the environment and the dev loop of the program that started this one, if any.
fn plain(mut arguments: Vec<OsString>) -> i32 {
    let environment = arguments.first().and_then(|launcher| Environment::inherited(launcher));
    environment.iter().for_each(|environment| arguments[0] = environment.launcher());
    python(&arguments, |py| {
        environment.iter().try_for_each(|environment| environment.enter(py))?;
        devloop::join_parent(py)
    })
}

#[derive(Parser)]
#[command(name = "dapper-python run")]
struct RunCommand {
    #[command(flatten)]
    listen: dap::Listen,
    #[command(flatten)]
    run: Run,
}

fn run(arguments: &[OsString]) -> Result<i32, Failure> {
    let RunCommand { run: mut command, listen } = RunCommand::parse_from(&arguments[1..]);
    let launch = command.launch(&arguments[0])?;
    if command.restart {
        command.settings.supervisor = Supervisor::of_this_process();
        if command.settings.supervisor.is_none() {
            return restart::supervise(arguments, &command.settings).map_err(|error| Failure {
                message: format!("cannot start the program under `--restart`: {error}"),
                hint: "run it without that flag".into(),
            });
        }
    }
    let server = listen.open()?;
    Ok(python(&launch.arguments, |py| {
        launch.environment.iter().try_for_each(|environment| environment.enter(py))?;
        devloop::start(py, command.settings)?;
        server.map_or(Ok(()), |server| server.start(py))
    }))
}

/// Does what `python` does with `arguments`. `prepare` runs just before the user's program.
pub fn python(arguments: &[OsString], prepare: impl FnOnce(Python) -> PyResult<()>) -> i32 {
    match host::home().and_then(|home| Ok((home, host::base_executable()?))) {
        Ok((home, executable)) => cpython::run_interpreter(arguments, &home, &executable, |py| {
            cpython::set_hook(Hook::Remap, wrap_pyfunction!(remap::gc_remap::remap, py)?.into_any());
            reload::start(py, &home)?;
            crate::debug::reloading::listen();
            prepare(py)
        }),
        Err(failure) => {
            eprintln!("{failure}");
            1
        }
    }
}
