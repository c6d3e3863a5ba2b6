//! The clients of the server, one of which may have the debugger.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use rustix::process::{self, Signal};
use serde_json::{Value, json};

use super::editor::Editor;
use super::network::{Input, Socket};
use super::{requests, restarters};
use crate::dap::capabilities::{self, Client};
use crate::dap::config::Debugging;
use crate::dap::launcher;
use crate::dap::wire::{Peer, Request};
use crate::debug::{self, Outcome, lock, workers};

/// How often an attached client is told of new threads and modules.
const TICK: Duration = Duration::from_millis(250);

/// The client that has the debugger.
static ATTACHED: Mutex<Option<(Socket, Arc<Editor>)>> = Mutex::new(None);

pub fn editor() -> Option<Arc<Editor>> {
    lock(&ATTACHED).as_ref().map(|(_, editor)| editor.clone())
}

fn editor_on(socket: &Socket) -> Option<Arc<Editor>> {
    lock(&ATTACHED).as_ref().filter(|(its, _)| its.is(socket)).map(|(_, editor)| editor.clone())
}

fn report_exit(status: i32) {
    // A forked child may have inherited the lock.
    if let Ok(attached) = ATTACHED.try_lock()
        && let Some((_, editor)) = &*attached
    {
        editor.client.event("exited", json!({"exitCode": status & 255}));
        editor.client.event("terminated", Value::Null);
    }
}

/// Ends this process: at once, unless it handles the signal.
fn terminate(client: &Peer, socket: &Socket) {
    client.event("terminated", Value::Null);
    let signal_all = |signal| {
        for process in launcher::descendants(process::getpid()).into_iter().chain([process::getpid()]) {
            let _ = process::kill_process(process, signal);
        }
    };
    signal_all(Signal::TERM);
    socket.close();
    std::thread::spawn(move || {
        std::thread::sleep(launcher::GRACE);
        signal_all(Signal::KILL);
    });
}

pub struct Sessions {
    /// Lets a program that waits for its client start.
    gate: SyncSender<()>,
    is_launched: bool,
    strict_watches: bool,
    initialized: Vec<(Socket, Client)>,
}

impl Sessions {
    pub fn new(gate: SyncSender<()>, is_launched: bool, strict_watches: bool) -> Self {
        crate::cpython::process::on_exit(report_exit);
        Self { gate, is_launched, strict_watches, initialized: Vec::new() }
    }

    pub fn run(&mut self, inputs: &Receiver<Input>) {
        let mut last_tick = Instant::now();
        loop {
            let watcher = editor().filter(|editor| editor.is_debugging);
            match inputs.recv_timeout(if watcher.is_some() { TICK } else { Duration::MAX }) {
                Ok(Input::Request(socket, client, request)) => self.handle(&socket, &client, request),
                Ok(Input::Closed(socket)) => self.close(&socket),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if let Some(editor) = editor().filter(|editor| editor.is_debugging && last_tick.elapsed() >= TICK) {
                last_tick = Instant::now();
                workers::attach(|py| {
                    debug::evaluate::interrupt_overdue(py);
                    editor.report_changes(py);
                });
            }
        }
    }

    fn open_gate(&self) {
        let _ = self.gate.try_send(());
    }

    fn detach(&mut self, socket: &Socket) {
        if editor_on(socket).is_some() {
            workers::attach(debug::detach);
            lock(&ATTACHED).take();
        }
    }

    fn close(&mut self, socket: &Socket) {
        self.initialized.retain(|(other, _)| !other.is(socket));
        self.detach(socket);
        socket.close();
        if self.is_launched {
            self.open_gate();
        }
    }

    fn handle(&mut self, socket: &Socket, client: &Peer, request: Request) {
        let abilities =
            self.initialized.iter().find(|(other, _)| other.is(socket)).map(|(_, abilities)| abilities.clone());
        match (&*request.command, abilities, editor_on(socket)) {
            ("initialize", None, _) => {
                let abilities = request.parse().map(|abilities| self.initialized.push((socket.clone(), abilities)));
                client.respond(&request, abilities.map(|()| capabilities::ours(false)));
            }
            ("initialize", ..) => client.respond(&request, Err("The session is already initialized".into())),
            ("terminate" | "disconnect", _, Some(_))
                if request.command == "terminate" || request.arguments["terminateDebuggee"] == true =>
            {
                client.respond(&request, Ok(Value::Null));
                terminate(client, socket);
            }
            ("disconnect", ..) => {
                // The program may end as soon as it is let go.
                client.event("terminated", Value::Null);
                client.respond(&request, Ok(Value::Null));
                self.close(socket);
            }
            (_, None, _) => client.respond(&request, Err("Send `initialize` first".into())),
            ("attach", Some(abilities), _) => {
                let attach = |py: Python| self.attach(py, socket, client, &abilities, &request);
                if let Err(refusal) = workers::attach(attach).unwrap_or_else(|| Err(requests::ENDED.into())) {
                    client.respond(&request, Err(refusal));
                }
            }
            ("launch", ..) => client.respond(&request, Err("The program is already running: use `attach`".into())),
            (_, _, None) => client.respond(&request, Err("Send `attach` first".into())),
            ("configurationDone", ..) => {
                client.respond(&request, Ok(Value::Null));
                self.open_gate();
            }
            (_, _, Some(editor)) => requests::dispatch(editor, request),
        }
    }

    fn attach(&self, py: Python, socket: &Socket, client: &Peer, abilities: &Client, request: &Request) -> Outcome<()> {
        let debugging: Debugging = request.parse()?;
        if editor().is_some() {
            return Err("Another client is attached to the program: disconnect it first".into());
        }
        let editor = Arc::new(Editor::new(client.clone(), abilities, &debugging, self.is_launched));
        if let Some(settings) = debugging.dev_loop() {
            crate::devloop::start(py, settings)?;
        } else if self.is_launched && editor.is_debugging && !debugging.names_auto_reload() {
            restarters::replace(py)?;
        }
        if editor.is_debugging {
            super::children::point_out(py)?;
            let (mut settings, listener) = (debugging.settings()?, editor.clone());
            settings.strict_watches |= self.strict_watches;
            debug::attach(py, settings, Arc::new(move |py, event| listener.report(py, event)))?;
        }
        *lock(&ATTACHED) = Some((socket.clone(), editor));
        client.event("initialized", Value::Null);
        client.respond(request, Ok(Value::Null));
        let name = py.import("sys").and_then(|sys| sys.getattr("argv")?.get_item(0)).map(|name| name.to_string());
        client.event(
            "process",
            json!({
                "name": request.arguments["module"].as_str().map_or(name.unwrap_or_default(), String::from),
                "systemProcessId": std::process::id(),
                "startMethod": if self.is_launched { "launch" } else { "attach" },
            }),
        );
        if debugging.no_debug {
            self.open_gate();
        }
        Ok(())
    }
}
