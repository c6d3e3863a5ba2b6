//! The requests that look at the program, and that change its values.

use std::collections::BTreeSet;

use pyo3::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

use super::control::OnThread;
use super::editor::Source;
use super::requests::Call;
use crate::dap::config::Word;
use crate::debug::completions::{self, Completions, Kind};
use crate::debug::evaluate::{self, Purpose};
use crate::debug::exceptions::{self, Details};
use crate::debug::stack::{self, FrameId};
use crate::debug::variables::{self, Filter, Variable};
use crate::debug::{Outcome, ThreadId, files};

/// `count` items from `start`, or all the rest if `count` is 0.
fn page<T>(items: &[T], start: usize, count: usize) -> impl Iterator<Item = &T> {
    items.iter().skip(start).take(if count == 0 { usize::MAX } else { count })
}

pub fn threads(py: Python, _: &mut Call) -> Outcome<Value> {
    let threads = stack::threads(py).into_iter().map(|thread| json!({"id": thread.id, "name": thread.name}));
    Ok(json!({"threads": threads.collect::<Vec<_>>()}))
}

pub fn stack_trace(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        thread_id: ThreadId,
        #[serde(default)]
        start_frame: usize,
        #[serde(default)]
        levels: usize,
    }
    let (Arguments { thread_id, start_frame, levels }, editor) = (call.parse()?, &call.editor);
    let frames = stack::trace(py, thread_id)?;
    let describe = |frame: &stack::StackFrame| {
        json!({
            "id": frame.id,
            "name": frame.name,
            "source": editor.source(&frame.path),
            "line": editor.its_line(frame.line),
            "column": editor.first_column,
            "canRestart": frame.can_restart,
            "presentationHint": (!frame.is_own).then_some("subtle"),
        })
    };
    Ok(
        json!({"stackFrames": page(&frames, start_frame, levels).map(describe).collect::<Vec<_>>(), "totalFrames": frames.len()}),
    )
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct InFrame {
    pub frame_id: FrameId,
}

pub fn scopes(py: Python, call: &mut Call) -> Outcome<Value> {
    let (locals, globals) = variables::scopes(py, call.parse::<InFrame>()?.frame_id)?;
    Ok(json!({"scopes": [
        {"name": "Locals", "presentationHint": "locals", "variablesReference": locals, "expensive": false},
        {"name": "Globals", "variablesReference": globals, "expensive": false},
    ]}))
}

/// The fields that all descriptions of a value share. Its text goes under `key`.
fn value_fields(key: &str, variable: &Variable) -> Value {
    json!({
        key: variable.value,
        "type": variable.type_name,
        "variablesReference": variable.reference,
        "indexedVariables": variable.item_count,
    })
}

pub fn variables(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "camelCase")]
    struct Arguments {
        variables_reference: u32,
        filter: String,
        start: usize,
        count: usize,
    }
    let Arguments { variables_reference, filter, start, count } = call.parse()?;
    let filter = match &*filter {
        "named" => Filter::Named,
        "indexed" => Filter::Items,
        _ => Filter::All,
    };
    let describe = |variable: Variable| {
        let mut fields = value_fields("value", &variable);
        (fields["name"], fields["evaluateName"]) = (variable.name.into(), variable.expression.into());
        fields
    };
    let rows = variables::children(py, variables_reference, filter, start, count)?;
    Ok(json!({"variables": rows.into_iter().map(describe).collect::<Vec<_>>()}))
}

pub fn evaluate(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        expression: Word,
        frame_id: Option<FrameId>,
        context: Option<String>,
    }
    let Arguments { expression, frame_id, context } = call.parse()?;
    let purpose = match context.as_deref() {
        None | Some("repl") => Purpose::Console,
        Some("clipboard") => Purpose::Copy,
        _ => Purpose::Display,
    };
    let value = evaluate::evaluate(py, frame_id.filter(|&id| id != 0), &expression.text(), purpose)?;
    Ok(value.map_or(json!({"result": "", "variablesReference": 0}), |value| value_fields("result", &value)))
}

pub fn set_variable(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        variables_reference: u32,
        name: Word,
        value: Word,
    }
    let Arguments { variables_reference, name, value } = call.parse()?;
    Ok(value_fields("value", &variables::set(py, variables_reference, &name.text(), &value.text())?))
}

pub fn set_expression(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        expression: String,
        value: Word,
        frame_id: Option<FrameId>,
    }
    let Arguments { expression, value, frame_id } = call.parse()?;
    Ok(value_fields("value", &evaluate::assign(py, frame_id, &expression, &value.text())?))
}

pub fn completions(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        frame_id: Option<FrameId>,
        text: String,
        column: usize,
        line: Option<u32>,
    }
    let (Arguments { frame_id, text, column, line }, editor) = (call.parse()?, &call.editor);
    let line = text.lines().nth(line.map_or(0, |line| editor.our_line(line).saturating_sub(1) as usize)).unwrap_or("");
    // Columns count UTF-16 units.
    let before: Vec<_> = line.encode_utf16().take(column.saturating_sub(editor.first_column)).collect();
    let Completions { typed, names } = completions::complete(py, frame_id, &String::from_utf16_lossy(&before))?;
    let describe = |(name, kind)| {
        let kind = match kind {
            Kind::Variable => "variable",
            Kind::Attribute => "property",
            Kind::Function => "function",
            Kind::Class => "class",
            Kind::Module => "module",
        };
        // With no `start`, editors replace the `length` units before the cursor.
        json!({"label": name, "type": kind, "length": typed.encode_utf16().count()})
    };
    Ok(json!({"targets": names.into_iter().map(describe).collect::<Vec<_>>()}))
}

fn exception_details(details: &Details) -> Value {
    json!({
        "message": details.message,
        "typeName": details.type_name,
        "fullTypeName": details.full_type_name,
        "stackTrace": details.traceback,
        "innerException": details.inner.iter().map(exception_details).collect::<Vec<_>>(),
    })
}

pub fn exception_info(py: Python, call: &mut Call) -> Outcome<Value> {
    let (details, filter) = exceptions::current(py, call.parse::<OnThread>()?.thread_id)?;
    let mode = match filter {
        exceptions::Filter::Raised => "always",
        exceptions::Filter::Uncaught => "unhandled",
        exceptions::Filter::UserUnhandled => "userUnhandled",
    };
    Ok(json!({
        "exceptionId": details.type_name,
        "description": details.message,
        "breakMode": mode,
        "details": exception_details(&details),
    }))
}

pub fn modules(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "camelCase")]
    struct Arguments {
        start_module: usize,
        module_count: usize,
    }
    let (Arguments { start_module, module_count }, modules) = (call.parse()?, files::modules(py)?);
    let shown: Vec<_> = page(&modules, start_module, module_count).map(|module| call.editor.module(module)).collect();
    Ok(json!({"modules": shown, "totalModules": modules.len()}))
}

pub fn loaded_sources(py: Python, call: &mut Call) -> Outcome<Value> {
    let paths: BTreeSet<_> =
        files::modules(py)?.into_iter().filter_map(|module| Some(module.file?.path.clone())).collect();
    let sources = paths.iter().filter(|path| path.extension().is_none_or(|extension| extension != "so"));
    Ok(json!({"sources": sources.map(|path| call.editor.source(path)).collect::<Vec<_>>()}))
}

pub fn source(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "camelCase")]
    struct Arguments {
        source: Source,
        source_reference: usize,
    }
    let (Arguments { source, source_reference }, editor) = (call.parse()?, &call.editor);
    let path = editor
        .referenced(source_reference.max(source.source_reference))
        .map_or_else(|| editor.our_path(&source), Ok)?;
    Ok(json!({"content": files::text(py, &path)?, "mimeType": "text/x-python"}))
}
