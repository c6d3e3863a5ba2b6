//! The Debug Adapter Protocol.
//!
//! The `server` runs inside the program, and turns requests into calls to `debug`. A client reaches
//! it on the port of `run --listen`, or through the `adapter`, a process with no interpreter that
//! starts the program and relays. The adapter starts it through a `launcher`, which can run in the
//! editor's terminal, and which ends the program if the adapter goes.

mod adapter;
mod address;
mod capabilities;
mod config;
mod launcher;
mod server;
mod wire;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

use crate::host::Failure;
use crate::host::environment::Environment;

/// How many clients a port takes at once, and how long each has to send its first message.
const MOST_CONNECTIONS: usize = 32;
const OPENING_PATIENCE: Duration = Duration::from_secs(60);

/// Run a debug adapter, on standard input and output unless it is given a port.
#[derive(Parser)]
#[command(name = "dapper-python dap", bin_name = "dapper-python dap")]
struct Command {
    /// The address to listen on [default: 127.0.0.1]
    #[arg(long, requires = "port")]
    host: Option<String>,
    /// The TCP port to listen on; 0 takes any that is free
    #[arg(long)]
    port: Option<u16>,
    /// Keep listening after a debugging session has ended
    #[arg(long, requires = "port")]
    keep_listening: bool,
    /// Block expression watchpoints that mention `__`, `open(`, `os.` and the like
    #[arg(long)]
    strict_expression_watch_policy: bool,
    /// Be the launcher of the adapter that has this socket.
    #[arg(long, hide = true)]
    launcher: Option<PathBuf>,
    /// Be the program of the adapter that has this socket.
    #[arg(long, hide = true)]
    debuggee: Option<PathBuf>,
    #[arg(long, hide = true, requires = "debuggee")]
    venv: Option<PathBuf>,
    #[arg(last = true, hide = true, requires = "debuggee")]
    python_arguments: Vec<OsString>,
}

/// The options of `run` that open a port for a debugger.
#[derive(clap::Args)]
pub struct Listen {
    /// Let a debugger attach on this port [default host: 127.0.0.1]
    #[arg(long, value_name = "[HOST:]PORT", help_heading = "Debugging")]
    listen: Option<address::Address>,
    /// Start the program only when a debugger has attached
    #[arg(long, requires = "listen", help_heading = "Debugging")]
    wait_for_client: bool,
    /// Block expression watchpoints that mention `__`, `open(`, `os.` and the like
    #[arg(long, requires = "listen", help_heading = "Debugging")]
    strict_expression_watch_policy: bool,
}

impl Listen {
    /// Opens the port, if one was asked for.
    pub fn open(&self) -> Result<Option<server::Server>, Failure> {
        let serve = |port| server::Server::on_port(port, self.wait_for_client, self.strict_expression_watch_policy);
        self.listen.as_ref().map(|address| address.listen().map(serve)).transpose()
    }
}

/// Runs `dapper-python dap`, and returns the exit status. `arguments` is the whole command line.
pub fn main(arguments: &[OsString]) -> Result<i32, Failure> {
    let (command, python) = (Command::parse_from(&arguments[1..]), arguments[0].clone());
    if let Some(socket) = command.launcher {
        return launcher::run(&socket);
    }
    if let Some(socket) = command.debuggee {
        let server = server::Server::for_adapter(&socket)?;
        let environment = Environment::choose(command.venv.as_deref(), &python)?;
        let python = environment.as_ref().map_or(python, Environment::launcher);
        return Ok(crate::cli::python(&[vec![python], command.python_arguments].concat(), |py| {
            environment.iter().try_for_each(|environment| environment.enter(py))?;
            server.start(py)
        }));
    }
    let defaults = adapter::Defaults { python, strict_watches: command.strict_expression_watch_policy };
    let Some(port) = command.port else { return adapter::serve_stdio(defaults) };
    let listener = address::Address::new(command.host.as_deref(), port).listen()?;
    adapter::serve_port(&listener, &defaults, command.keep_listening);
    Ok(0)
}

fn adapter_has_gone() -> Failure {
    Failure { message: "the debug adapter has gone".into(), hint: "start debugging again from the editor".into() }
}
