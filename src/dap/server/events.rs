//! What the client is told without asking.

use std::collections::BTreeSet;

use pyo3::prelude::*;
use serde_json::{Value, json};

use super::editor::Editor;
use crate::debug::breakpoints::Status;
use crate::debug::files::{self, Module};
use crate::debug::{Event, Reason, Stopped, ThreadId, lock, stack};

/// The threads and modules that the client knows of.
#[derive(Default)]
pub struct Reported {
    threads: BTreeSet<ThreadId>,
    modules: BTreeSet<String>,
    module_count: usize,
}

fn reason_name(reason: Reason) -> &'static str {
    match reason {
        Reason::Entry => "entry",
        Reason::Step => "step",
        Reason::Breakpoint => "breakpoint",
        Reason::FunctionBreakpoint => "function breakpoint",
        Reason::Watchpoint => "data breakpoint",
        Reason::Exception => "exception",
        Reason::Pause => "pause",
        Reason::Goto => "goto",
        Reason::Restart => "restart",
    }
}

impl Editor {
    pub fn breakpoint(&self, Status { id, place, problem }: &Status) -> Value {
        json!({
            "id": id,
            "verified": problem.is_none(),
            "message": problem,
            "reason": problem.as_ref().map(|_| "failed"),
            "source": place.as_ref().map(|(path, _)| self.source(path)),
            "line": place.as_ref().map(|(_, line)| self.its_line(*line)),
        })
    }

    pub fn module(&self, Module { name, file }: &Module) -> Value {
        let (path, is_own) =
            (file.as_ref().map(|file| self.its_path(&file.path)), file.as_ref().is_some_and(|file| file.is_own));
        json!({"id": name, "name": name, "path": path, "isUserCode": is_own})
    }

    pub fn report(&self, py: Python, event: Event) {
        match event {
            Event::Stopped(Stopped { thread, reason, description, hits }) => {
                self.report_changes(py);
                self.client.event(
                    "stopped",
                    json!({
                        "reason": reason_name(reason),
                        "threadId": thread,
                        "allThreadsStopped": true,
                        "description": description,
                        "text": description.as_ref().filter(|_| reason == Reason::Exception),
                        "hitBreakpointIds": (!hits.is_empty()).then_some(hits),
                    }),
                );
            }
            Event::Log(text) | Event::Notice(text) => {
                self.client.tell(&text);
                if self.is_launched {
                    super::network::await_relay(&self.client);
                }
            }
            Event::BreakpointChanged(status) => {
                self.client.event("breakpoint", json!({"reason": "changed", "breakpoint": self.breakpoint(&status)}));
            }
            Event::Reloaded(report) => self.report_reload(py, report),
            Event::ReloadFailed(error) => self.report_failed_reload(error),
            Event::Ending => self.report_changes(py),
        }
    }

    /// Tells of the threads that have come and gone, and of the program's own modules that have been loaded.
    pub fn report_changes(&self, py: Python) {
        let threads: BTreeSet<_> = stack::threads(py).iter().map(|thread| thread.id).collect();
        let former = std::mem::replace(&mut lock(&self.reported).threads, threads.clone());
        for (reason, ids) in [("started", threads.difference(&former)), ("exited", former.difference(&threads))] {
            ids.for_each(|id| self.client.event("thread", json!({"reason": reason, "threadId": id})));
        }
        let count = files::module_count(py).unwrap_or(0);
        // The main module gets its file without the count changing.
        let has_main = lock(&self.reported).modules.contains("__main__");
        if std::mem::replace(&mut lock(&self.reported).module_count, count) == count && has_main {
            return;
        }
        for module in files::modules(py).unwrap_or_default() {
            if let Some(file) = module.file.as_ref().filter(|file| file.is_own)
                && lock(&self.reported).modules.insert(module.name.clone())
            {
                self.client.event("module", json!({"reason": "new", "module": self.module(&module)}));
                self.client.event("loadedSource", json!({"reason": "new", "source": self.source(&file.path)}));
            }
        }
    }
}
