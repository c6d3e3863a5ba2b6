//! What the client and the adapter tell each other that they can do.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::debug::exceptions::Filter;

/// The arguments of `initialize`.
#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Client {
    pub lines_start_at1: Option<bool>,
    pub columns_start_at1: Option<bool>,
    pub path_format: String,
    pub supports_run_in_terminal_request: Option<bool>,
    pub supports_invalidated_event: bool,
}

/// Each filter's id, label and description.
pub const EXCEPTION_FILTERS: [(Filter, &str, &str, &str); 3] = [
    (Filter::Raised, "raised", "Raised Exceptions", "Stop where any exception is raised."),
    (Filter::Uncaught, "uncaught", "Uncaught Exceptions", "Stop at an exception that nothing will catch."),
    (Filter::UserUnhandled, "userUnhandled", "User Uncaught Exceptions", "Stop when an exception leaves your code."),
];

const SUPPORTED: &[&str] = &[
    "supportTerminateDebuggee",
    "supportsBreakpointLocationsRequest",
    "supportsClipboardContext",
    "supportsCompletionsRequest",
    "supportsConditionalBreakpoints",
    "supportsConfigurationDoneRequest",
    "supportsDataBreakpoints",
    "supportsDelayedStackTraceLoading",
    "supportsEvaluateForHovers",
    "supportsExceptionFilterOptions",
    "supportsExceptionInfoRequest",
    "supportsFunctionBreakpoints",
    "supportsGotoTargetsRequest",
    "supportsHitConditionalBreakpoints",
    "supportsHotReload",
    "supportsLoadedSourcesRequest",
    "supportsLogPoints",
    "supportsModulesRequest",
    "supportsRestartFrame",
    "supportsSetExpression",
    "supportsSetVariable",
    "supportsTerminateRequest",
];

/// The answer to `initialize`. A program cannot restart itself, but an adapter can restart it.
pub fn ours(can_restart: bool) -> Value {
    let filters = EXCEPTION_FILTERS.map(|(filter, id, label, description)| {
        json!({
            "filter": id, "label": label, "description": description, "default": filter == Filter::Uncaught,
            "supportsCondition": true, "conditionDescription": "Class names, or an expression",
        })
    });
    let mut capabilities = json!({
        "exceptionBreakpointFilters": filters,
        "completionTriggerCharacters": ["."],
        "supportsRestartRequest": can_restart,
    });
    SUPPORTED.iter().for_each(|name| capabilities[name] = true.into());
    capabilities
}
