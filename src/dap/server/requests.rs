//! Which function answers each request, and on which thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::editor::Editor;
use super::{breakpoints, control, inspect, reloading};
use crate::dap::wire::Request;
use crate::debug::{self, Outcome, ThreadId, stack, stop, telemetry, variables, workers};

pub const ENDED: &str = "The program has ended";
/// How long a request that resumes the program waits for earlier ones, before it interrupts them.
const PATIENCE: Duration = Duration::from_secs(1);

static UNANSWERED: AtomicUsize = AtomicUsize::new(0);

/// A request that is being worked on. It is answered once, even if the work is dropped or panics.
pub struct Call {
    pub editor: Arc<Editor>,
    request: Request,
    is_answered: bool,
}

impl Call {
    pub fn parse<T: DeserializeOwned>(&self) -> Outcome<T> {
        self.request.parse()
    }

    /// A handler calls this itself when events must follow the answer. What it returns is then ignored.
    pub fn answer(&mut self, outcome: Outcome<Value>) {
        if !std::mem::replace(&mut self.is_answered, true) {
            self.editor.client.respond(&self.request, outcome);
            UNANSWERED.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// Lets the requests before this one finish, since the frames that they name are about to go.
    pub fn await_earlier(&self, py: Python) {
        let deadline = Instant::now() + PATIENCE;
        while UNANSWERED.load(Ordering::Relaxed) > 1 && Instant::now() < deadline {
            py.detach(|| std::thread::sleep(Duration::from_millis(1)));
        }
        debug::evaluate::interrupt(py);
    }

    /// The thread that the arguments name, directly or through a frame or a value.
    fn thread(&self, py: Python) -> Option<ThreadId> {
        let number = |name: &str| u32::try_from(self.request.arguments[name].as_u64()?).ok();
        let of_value = || variables::thread_of(py, number("variablesReference")?).ok()?;
        of_value()
            .or_else(|| stack::thread_of(py, number("frameId")?).ok())
            .or_else(|| number("threadId").map(Into::into))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let failed = "The debugger failed on this request: please report it, with the output of hot.telemetry()";
        self.answer(Err(if workers::is_closed() { ENDED } else { failed }.into()));
    }
}

type Handler = fn(Python, &mut Call) -> Outcome<Value>;

enum Runs {
    /// On the server's thread. It runs none of the program's code, so it is sure to end.
    Here(Handler),
    InProgram(Handler),
}

fn handler(command: &str) -> Option<Runs> {
    use Runs::{Here, InProgram};
    use debug::step::Direction;
    use debug::watch::List;
    Some(match command {
        "setBreakpoints" => Here(breakpoints::set_in_file),
        "setFunctionBreakpoints" => Here(breakpoints::set_on_functions),
        "setExceptionBreakpoints" => Here(breakpoints::set_on_exceptions),
        "breakpointLocations" => Here(breakpoints::locations),
        "dataBreakpointInfo" => InProgram(breakpoints::offer_watch),
        "setDataBreakpoints" => InProgram(|py, call| breakpoints::set_watches(py, call, List::Editor)),
        "dapper/setDataBreakpoints" => InProgram(|py, call| breakpoints::set_watches(py, call, List::Extension)),
        "continue" => Here(control::resume),
        "next" => Here(|py, call| control::step(py, call, Direction::Over)),
        "stepIn" => Here(|py, call| control::step(py, call, Direction::Into)),
        "stepOut" => Here(|py, call| control::step(py, call, Direction::Out)),
        "pause" => Here(control::pause),
        "restartFrame" => Here(control::restart_frame),
        "gotoTargets" => Here(control::goto_targets),
        "goto" => InProgram(control::goto),
        "threads" => Here(inspect::threads),
        "stackTrace" => Here(inspect::stack_trace),
        "scopes" => Here(inspect::scopes),
        "variables" => InProgram(inspect::variables),
        "evaluate" => InProgram(inspect::evaluate),
        "setVariable" => InProgram(inspect::set_variable),
        "setExpression" => InProgram(inspect::set_expression),
        "completions" => InProgram(inspect::completions),
        "exceptionInfo" => InProgram(inspect::exception_info),
        "modules" => Here(inspect::modules),
        "loadedSources" => Here(inspect::loaded_sources),
        "source" => Here(inspect::source),
        "dapper/hotReload" => InProgram(reloading::hot_reload),
        "dapper/status" => Here(|py, _| Ok(json!(telemetry::status(py)))),
        "dapper/telemetry" => Here(|py, _| Ok(json!(telemetry::telemetry(py)))),
        _ => return None,
    })
}

pub fn dispatch(editor: Arc<Editor>, request: Request) {
    let Some(runs) = handler(&request.command) else {
        return editor.client.respond(&request, Err(format!("Unknown request `{}`", request.command).into()));
    };
    UNANSWERED.fetch_add(1, Ordering::Relaxed);
    let call = Call { editor, request, is_answered: false };
    let run = |py: Python, handler: Handler, mut call: Call| {
        let outcome = handler(py, &mut call);
        call.answer(outcome);
    };
    workers::attach(|py| match runs {
        Runs::Here(handler) => run(py, handler, call),
        Runs::InProgram(handler) => stop::run_on(py, call.thread(py), move |py| run(py, handler, call)),
    });
}
