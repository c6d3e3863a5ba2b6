//! The breakpoints that the client has set, kept for a program that starts later or starts again.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::dap::wire::Request;

pub const NOT_DEBUGGED: &str = "The program is not being debugged";

/// The arguments of the latest request of each kind, and for each file.
#[derive(Default)]
pub struct Remembered {
    requests: BTreeMap<(String, String), Value>,
    last_id: u32,
}

pub fn is_remembered(command: &str) -> bool {
    matches!(command, "setBreakpoints" | "setFunctionBreakpoints" | "setExceptionBreakpoints")
}

fn key(request: &Request) -> (String, String) {
    (request.command.clone(), request.arguments["source"]["path"].to_string())
}

pub fn breakpoints(value: &Value) -> impl Iterator<Item = &Value> {
    value["breakpoints"].as_array().into_iter().flatten()
}

fn breakpoints_mut(arguments: &mut Value) -> impl Iterator<Item = &mut Value> {
    arguments.get_mut("breakpoints").and_then(Value::as_array_mut).into_iter().flatten().filter(|it| it.is_object())
}

impl Remembered {
    /// Gives each breakpoint an id, which the server takes over, so that it outlasts a restart.
    pub fn number(&mut self, request: &mut Request) {
        for breakpoint in breakpoints_mut(&mut request.arguments) {
            self.last_id += 1;
            breakpoint["id"] = self.last_id.into();
        }
    }

    /// Keeps a request, with the ids that its `answer` gave.
    pub fn keep(&mut self, request: &Request, answer: &Value) {
        let mut arguments = request.arguments.clone();
        breakpoints_mut(&mut arguments)
            .zip(breakpoints(answer))
            .for_each(|(wanted, set)| wanted["id"] = set["id"].clone());
        self.requests.insert(key(request), arguments);
    }

    /// Keeps a request that there is no server to answer, and answers it.
    pub fn keep_for_later(&mut self, request: &Request) -> Value {
        let waiting = |wanted: &Value| json!({"id": wanted["id"], "line": wanted["line"], "verified": false, "reason": "pending", "message": NOT_DEBUGGED});
        let answer = json!({"breakpoints": breakpoints(&request.arguments).map(waiting).collect::<Vec<_>>()});
        self.keep(request, &answer);
        answer
    }

    /// Notes the line to which a reload has moved a breakpoint.
    pub fn follow(&mut self, moved: &Value) {
        let all = self.requests.values_mut().flat_map(breakpoints_mut);
        all.filter(|it| it["id"] == moved["id"] && moved["line"].is_number())
            .for_each(|it| it["line"] = moved["line"].clone());
    }

    pub fn all(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.requests.iter().map(|((command, _), arguments)| (command.as_str(), arguments))
    }
}
