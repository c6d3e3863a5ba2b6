//! One client's session: it starts, restarts and ends the program, and relays all else to the program's server.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, SyncSender};

use serde_json::{Value, json};

use super::program::{News, Program};
use super::remembered::{self, Remembered, is_remembered};
use super::{Defaults, Input};
use crate::dap::capabilities::{self, Client};
use crate::dap::config::{Attach, Console, Debugging, Launch};
use crate::dap::launcher::{Order, Report};
use crate::dap::wire::{Message, Peer, Request};
use crate::debug::{Outcome, Refusal, reloading};

/// Why a request was sent to the server.
enum Asked {
    ByClient(Request),
    ToAttach,
    /// To set remembered breakpoints, whose new state the client must be told.
    ToReplay,
}

#[derive(Default)]
pub struct Ending {
    /// Whether the client started a program or disconnected.
    pub was_used: bool,
    pub bad_input: Option<String>,
}

pub struct Session {
    client: Peer,
    inbox: SyncSender<Input>,
    defaults: Defaults,
    initialize: Option<Request>,
    /// The `launch` or `attach` that is in effect.
    start: Option<Request>,
    is_debugging: bool,
    is_configured: bool,
    remembered: Remembered,
    program: Option<Program>,
    asked: BTreeMap<i64, Asked>,
    /// The `launch`, `attach` or `restart` that is answered when the server is ready.
    starting: Option<Request>,
    /// The requests that wait for that.
    queued: Vec<Request>,
    /// The `restart` or `disconnect` that waits for the program to end.
    awaiting_end: Option<Request>,
    is_over: bool,
    ending: Ending,
}

impl Session {
    pub fn new(client: Peer, inbox: SyncSender<Input>, defaults: Defaults) -> Self {
        Self {
            client,
            inbox,
            defaults,
            initialize: None,
            start: None,
            is_debugging: true,
            is_configured: false,
            remembered: Remembered::default(),
            program: None,
            asked: BTreeMap::new(),
            starting: None,
            queued: Vec::new(),
            awaiting_end: None,
            is_over: false,
            ending: Ending::default(),
        }
    }

    pub fn run(mut self, inputs: &Receiver<Input>) -> Ending {
        while !self.is_over
            && let Ok(input) = inputs.recv()
        {
            match input {
                Input::Client(Message::Request(request)) => self.handle(request),
                Input::Client(Message::Response { request_seq, outcome: Err(message) })
                    if self.program.as_ref().is_some_and(|program| program.terminal_request == Some(request_seq)) =>
                {
                    self.fail(format!(
                        "The editor cannot open a terminal: {message}. Set `console` to internalConsole."
                    ));
                }
                Input::ClientWent(bad_input) => {
                    self.ending.bad_input = bad_input;
                    self.awaiting_end = Some(Request { seq: 0, command: String::new(), arguments: Value::Null });
                    self.end_program();
                }
                Input::Program(about, news) if self.program.as_ref().is_some_and(|program| program.is(&about)) => {
                    self.hear(news)
                }
                Input::Client(_) | Input::Program(..) => {}
            }
        }
        self.ending
    }

    fn handle(&mut self, mut request: Request) {
        let answer = match &*request.command {
            "initialize" => return self.initialize(request),
            "disconnect" => return self.disconnect(request),
            _ if self.initialize.is_none() => Err("Send `initialize` first".into()),
            "terminate" => return self.terminate(request),
            _ if self.starting.is_some() || self.awaiting_end.is_some() => return self.queued.push(request),
            "launch" | "attach" if self.program.is_some() => Err("This session already has a program".into()),
            "launch" | "attach" => return self.begin(request.clone(), request),
            "restart" if self.start.is_none() => {
                Err("There is nothing to restart: send `launch` or `attach` first".into())
            }
            "restart" => {
                self.awaiting_end = Some(request);
                return self.end_program();
            }
            command => {
                self.is_configured |= command == "configurationDone";
                if is_remembered(command) {
                    self.remembered.number(&mut request);
                }
                if self.is_debugging && self.server().is_some() {
                    return self.ask(
                        &request.command.clone(),
                        &request.arguments.clone(),
                        Some(Asked::ByClient(request)),
                    );
                }
                self.answer_alone(&request)
            }
        };
        self.client.respond(&request, answer);
    }

    /// The answer when there is no program, or it runs with no debugger.
    fn answer_alone(&mut self, request: &Request) -> Outcome<Value> {
        match &*request.command {
            "configurationDone" => Ok(Value::Null),
            "threads" => Ok(json!({"threads": []})),
            "loadedSources" => Ok(json!({"sources": []})),
            "modules" => Ok(json!({"modules": []})),
            "breakpointLocations" => Ok(json!({"breakpoints": []})),
            "setDataBreakpoints" | "dapper/setDataBreakpoints" => {
                let refused = |_| json!({"verified": false, "reason": "failed", "message": remembered::NOT_DEBUGGED});
                Ok(json!({"breakpoints": remembered::breakpoints(&request.arguments).map(refused).collect::<Vec<_>>()}))
            }
            "dapper/hotReload" => Err(reloading::NOT_STOPPED.into()),
            command if is_remembered(command) => Ok(self.remembered.keep_for_later(request)),
            command => {
                let cause = match (&self.start, &self.program) {
                    (None, _) => "send `launch` or `attach` first",
                    (_, None) => "the program has ended",
                    _ => "the program is running without the debugger",
                };
                Err(format!("Cannot answer `{command}`: {cause}").into())
            }
        }
    }

    fn server(&self) -> Option<&Peer> {
        Some(&self.program.as_ref()?.server.as_ref()?.0)
    }

    fn ask(&mut self, command: &str, arguments: &Value, why: Option<Asked>) {
        let seq = self.server().map(|server| server.request(command, arguments));
        self.asked.extend(seq.zip(why));
    }

    fn initialize(&mut self, request: Request) {
        if self.initialize.is_some() {
            return self.client.respond(&request, Err("The session is already initialized".into()));
        }
        let checked = request.parse::<Client>();
        let is_valid = checked.is_ok();
        self.client.respond(&request, checked.map(|_| capabilities::ours(true)));
        if is_valid {
            self.initialize = Some(request);
            self.client.event("initialized", Value::Null);
        }
    }

    fn open(&mut self, start: &Request) -> Outcome<Program> {
        let debugging: Debugging = start.parse()?;
        debugging.settings()?;
        self.is_debugging = !debugging.no_debug;
        if start.command == "attach" {
            return Ok(Program::attach(start.parse::<Attach>()?.address()?, &self.inbox));
        }
        let mut launch: Launch = start.parse()?;
        let client = self.initialize.as_ref().map(Request::parse::<Client>).transpose()?.unwrap_or_default();
        if client.supports_run_in_terminal_request != Some(true) {
            launch.console = Console::Internal;
        }
        Program::launch(&launch, &self.defaults.python, &self.client, &self.inbox)
    }

    /// Launches or attaches as `start` says, on behalf of `request`.
    fn begin(&mut self, mut start: Request, request: Request) {
        self.starting = Some(request);
        match self.open(&start) {
            Ok(program) => {
                if self.defaults.strict_watches {
                    start.arguments["strictExpressionWatchPolicy"] = true.into();
                }
                (self.program, self.start, self.ending.was_used) = (Some(program), Some(start), true);
            }
            Err(Refusal(message)) => self.fail(message),
        }
    }

    fn finish_starting(&mut self, outcome: Outcome<Value>) {
        if let Some(request) = self.starting.take() {
            self.client.respond(&request, outcome);
        }
        std::mem::take(&mut self.queued).into_iter().for_each(|request| self.handle(request));
    }

    /// The program could not be started, or attached to.
    fn fail(&mut self, message: String) {
        let is_restart = self.starting.as_ref().is_some_and(|request| request.command == "restart");
        self.program.take().into_iter().for_each(Program::close);
        self.asked.clear();
        self.finish_starting(Err(message.into()));
        if is_restart || self.awaiting_end.is_some() {
            self.after_end(None, true);
        }
    }

    fn attached(&mut self) {
        if self.is_debugging {
            let replays: Vec<_> =
                self.remembered.all().map(|(command, arguments)| (command.to_owned(), arguments.clone())).collect();
            replays.iter().for_each(|(command, arguments)| self.ask(command, arguments, Some(Asked::ToReplay)));
            if self.is_configured {
                self.ask("configurationDone", &json!({}), None);
            }
        }
        self.finish_starting(Ok(Value::Null));
    }

    fn hear(&mut self, news: News) {
        let Some(program) = &mut self.program else { return };
        program.flush_output();
        match news {
            News::LauncherCame(stream) => program.launcher = Some(stream),
            News::ServerCame(server, socket) => {
                program.take_server(server, socket);
                let arguments =
                    |request: &Option<Request>| request.as_ref().map_or(Value::Null, |it| it.arguments.clone());
                self.ask("initialize", &arguments(&self.initialize), None);
                self.ask("attach", &arguments(&self.start), Some(Asked::ToAttach));
            }
            News::Said(message) => self.relay(message),
            // A stopped program cannot handle the signal.
            News::Reported(Report::Signalled) => program.hang_up(),
            News::Reported(Report::Failed(message)) => self.fail(message),
            News::Reported(Report::Exited(status)) => {
                program.exit_status.get_or_insert(status);
                program.hang_up();
                self.notice_end();
            }
            News::ServerWent => {
                program.server = None;
                for asked in std::mem::take(&mut self.asked).into_values() {
                    if let Asked::ByClient(request) = asked {
                        let answer = self.answer_alone(&request);
                        self.client.respond(&request, answer);
                    }
                }
                self.notice_end();
            }
        }
    }

    fn relay(&mut self, message: Message) {
        match message {
            Message::Event { name, body } if name == "exited" => {
                if let Some(program) = self.program.as_mut().filter(|program| !program.is_launched) {
                    program.exit_status = body["exitCode"].as_i64().map(|status| status as i32);
                }
            }
            Message::Event { name, .. } if name == "initialized" || name == "terminated" => {}
            Message::Event { name, body } => {
                if name == "breakpoint" {
                    self.remembered.follow(&body["breakpoint"]);
                }
                self.client.event(&name, body);
            }
            Message::Response { request_seq, outcome } => match (self.asked.remove(&request_seq), outcome) {
                (Some(Asked::ByClient(request)), outcome) => {
                    if let Some(answer) = outcome.as_ref().ok().filter(|_| is_remembered(&request.command)) {
                        self.remembered.keep(&request, answer);
                    }
                    self.client.respond(&request, outcome.map_err(Refusal));
                }
                (Some(Asked::ToAttach), Ok(_)) => self.attached(),
                (Some(Asked::ToAttach), Err(message)) => self.fail(message),
                (Some(Asked::ToReplay), Ok(answer)) => {
                    for breakpoint in remembered::breakpoints(&answer).filter(|breakpoint| breakpoint["id"].is_number())
                    {
                        self.client.event("breakpoint", json!({"reason": "changed", "breakpoint": breakpoint}));
                    }
                }
                _ => {}
            },
            // The server only ever asks whether all before this has been passed on.
            Message::Request(request) => {
                self.server().into_iter().for_each(|server| server.respond(&request, Ok(Value::Null)))
            }
        }
    }

    /// Acts once the server has said its last, and a launched program has exited too.
    fn notice_end(&mut self) {
        let has_ended =
            |program: &mut Program| program.server.is_none() && (!program.is_launched || program.exit_status.is_some());
        let Some(program) = self.program.take_if(has_ended) else { return };
        let status = program.exit_status;
        program.close();
        self.finish_starting(Err(match status {
            Some(status) => format!("The program exited with status {status} before it could be debugged").into(),
            None => "The other end closed the connection: is it `dapper-python run --listen`?".into(),
        }));
        self.after_end(status, true);
    }

    fn after_end(&mut self, status: Option<i32>, had_program: bool) {
        let request = self.awaiting_end.take();
        if let (Some(restart), Some(mut start)) =
            (request.clone().filter(|it| it.command == "restart"), self.start.clone())
        {
            if restart.arguments["arguments"].is_object() {
                start.arguments = restart.arguments["arguments"].clone();
            }
            self.client.event("continued", json!({"threadId": 1, "allThreadsContinued": true}));
            return self.begin(start, restart);
        }
        if let Some(status) = status {
            self.client.event("exited", json!({"exitCode": status}));
        }
        if had_program {
            self.client.event("terminated", Value::Null);
        }
        self.is_over = request.is_some();
        if let Some(disconnect) = request.filter(|it| it.command == "disconnect") {
            self.client.respond(&disconnect, Ok(Value::Null));
        }
    }

    /// Kills a program that was launched, and leaves any other. `after_end` follows.
    fn end_program(&mut self) {
        match &self.program {
            Some(program) if program.order(Order::Kill) => {}
            Some(program) if program.server.is_some() => program.hang_up(),
            Some(_) => self.fail("The session ended before the program started".into()),
            None => self.after_end(None, false),
        }
    }

    fn disconnect(&mut self, request: Request) {
        let terminates = request.arguments["terminateDebuggee"].as_bool();
        self.ending.was_used = true;
        if let Some(earlier) = self.awaiting_end.replace(request) {
            self.client.respond(&earlier, Err("The session has ended".into()));
        }
        match &mut self.program {
            Some(program) if terminates == Some(false) && program.server.is_some() && program.order(Order::Release) => {
                program.output.take().inspect(|output| output.abandon());
                (program.launcher, program.is_launched) = (None, false);
                program.hang_up();
            }
            Some(program) if terminates == Some(true) && !program.is_launched && program.server.is_some() => {
                self.ask("disconnect", &json!({"terminateDebuggee": true}), None);
            }
            _ => self.end_program(),
        }
    }

    fn terminate(&mut self, request: Request) {
        self.client.respond(&request, Ok(Value::Null));
        match &self.program {
            Some(program)
                if program.order(if program.is_interrupted_to_end { Order::Interrupt } else { Order::Terminate }) => {}
            Some(program) if program.server.is_some() => self.ask("terminate", &json!({}), None),
            Some(_) => {
                self.fail("The session ended before the program started".into());
                self.after_end(None, true);
            }
            None => {}
        }
    }
}
