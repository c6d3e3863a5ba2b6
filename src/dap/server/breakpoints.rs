//! The requests that set breakpoints and watchpoints.

use pyo3::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

use super::editor::Source;
use super::requests::Call;
use crate::dap::capabilities::EXCEPTION_FILTERS;
use crate::dap::config::Word;
use crate::debug::breakpoints::{self, Status, Wanted};
use crate::debug::watch::{self, Access};
use crate::debug::{Conditions, Outcome, Refusal, exceptions, files};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Breakpoint {
    /// Only the adapter sends it.
    id: Option<u32>,
    line: Option<u32>,
    name: String,
    data_id: Option<String>,
    access_type: Option<String>,
    condition: Option<Word>,
    hit_condition: Option<Word>,
    log_message: Option<String>,
}

impl Breakpoint {
    fn conditions(&self) -> Conditions {
        Conditions {
            condition: self.condition.as_ref().map(Word::text),
            hit_condition: self.hit_condition.as_ref().map(Word::text),
            log_message: self.log_message.clone(),
        }
    }

    fn at<Place>(&self, place: Place) -> Wanted<Place> {
        Wanted { id: self.id, place, conditions: self.conditions() }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Set {
    source: Source,
    breakpoints: Option<Vec<Breakpoint>>,
    /// The older form.
    lines: Vec<u32>,
}

fn listed(call: &Call, statuses: &[Status]) -> Value {
    json!({"breakpoints": statuses.iter().map(|status| call.editor.breakpoint(status)).collect::<Vec<_>>()})
}

pub fn set_in_file(py: Python, call: &mut Call) -> Outcome<Value> {
    let Set { source, breakpoints, lines } = call.parse()?;
    let on_line = |&line: &u32| Breakpoint { line: Some(line), ..Breakpoint::default() };
    let place = |it: &Breakpoint| Ok(it.at(call.editor.our_line(it.line.ok_or("Each breakpoint needs a `line`")?)));
    let wanted = breakpoints.unwrap_or_else(|| lines.iter().map(on_line).collect());
    let wanted = wanted.iter().map(place).collect::<Outcome<_>>()?;
    let path = call.editor.our_path(&source)?;
    call.editor.note_spelling(&path);
    Ok(listed(call, &breakpoints::set_in_file(py, &path, wanted)?))
}

pub fn set_on_functions(py: Python, call: &mut Call) -> Outcome<Value> {
    let wanted = call.parse::<Set>()?.breakpoints.iter().flatten().map(|it| it.at(it.name.clone())).collect();
    Ok(listed(call, &breakpoints::set_on_functions(py, wanted)?))
}

pub fn set_on_exceptions(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Choice {
        filter_id: String,
        condition: Option<String>,
    }
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "camelCase")]
    struct Arguments {
        filters: Vec<String>,
        filter_options: Vec<Choice>,
    }
    let Arguments { filters, filter_options } = call.parse()?;
    let choices = filters.into_iter().map(|filter_id| Choice { filter_id, condition: None }).chain(filter_options);
    let find = |Choice { filter_id, condition }| match EXCEPTION_FILTERS.iter().find(|(_, id, ..)| *id == filter_id) {
        Some((filter, ..)) => Ok((*filter, condition)),
        None => Err(format!("Unknown filter `{filter_id}`: use raised, uncaught or userUnhandled")),
    };
    let found: Vec<_> = choices.map(find).collect();
    let mut problems = exceptions::set_filters(py, found.iter().flatten().cloned().collect())?.into_iter();
    let problems = found.into_iter().map(|found| found.err().or_else(|| problems.next()?));
    let statuses: Vec<_> = problems.map(|problem| json!({"verified": problem.is_none(), "message": problem})).collect();
    Ok(json!({"breakpoints": statuses}))
}

pub fn locations(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        source: Source,
        line: u32,
        end_line: Option<u32>,
    }
    let (Arguments { source, line, end_line }, editor) = (call.parse()?, &call.editor);
    let lines = files::breakable_lines(py, &editor.our_path(&source)?).unwrap_or_default();
    let lines =
        lines.into_iter().map(|ours| editor.its_line(ours)).filter(|it| (line..=end_line.unwrap_or(line)).contains(it));
    Ok(json!({"breakpoints": lines.map(|line| json!({"line": line})).collect::<Vec<_>>()}))
}

pub fn offer_watch(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        variables_reference: Option<u32>,
        frame_id: Option<u32>,
        name: String,
    }
    let Arguments { variables_reference, frame_id, name } = call.parse()?;
    Ok(match watch::offer(py, variables_reference.filter(|&reference| reference != 0), frame_id, &name) {
        Ok(watch::Offer { key, description, can_watch_reads }) => {
            let access: &[_] = if can_watch_reads { &["read", "write", "readWrite"] } else { &["write"] };
            json!({"dataId": key, "description": description, "accessTypes": access, "canPersist": false})
        }
        Err(Refusal(why)) => json!({"dataId": null, "description": why}),
    })
}

pub fn set_watches(py: Python, call: &mut Call, list: watch::List) -> Outcome<Value> {
    let wanted = |breakpoint: &Breakpoint| {
        let access = match breakpoint.access_type.as_deref() {
            None | Some("write") => Access::Write,
            Some("read") => Access::Read,
            Some("readWrite") => Access::ReadWrite,
            Some(other) => return Err(format!("Unknown accessType `{other}`: use read, write or readWrite").into()),
        };
        Ok(watch::Wanted {
            key: breakpoint.data_id.clone().unwrap_or_default(),
            access,
            conditions: breakpoint.conditions(),
        })
    };
    let wanted = call.parse::<Set>()?.breakpoints.iter().flatten().map(wanted).collect();
    Ok(listed(call, &watch::set(py, list, wanted)?))
}
