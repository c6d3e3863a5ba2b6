//! The requests that stop the program, resume it, or move where it stands.
//!
//! Each is answered before it takes effect, since the `stopped` event that follows must come second.

use pyo3::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

use super::editor::Source;
use super::inspect::InFrame;
use super::requests::Call;
use crate::debug::step::Direction;
use crate::debug::{Outcome, Reason, ThreadId, files, restart, stack, stop};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OnThread {
    pub thread_id: ThreadId,
}

pub fn resume(py: Python, call: &mut Call) -> Outcome<Value> {
    let was_stopped = stop::is_stopped(py);
    if was_stopped {
        call.await_earlier(py);
    }
    call.answer(Ok(json!({"allThreadsContinued": true})));
    if was_stopped {
        stop::resume(py, None);
    }
    Ok(Value::Null)
}

pub fn step(py: Python, call: &mut Call, direction: Direction) -> Outcome<Value> {
    let OnThread { thread_id } = call.parse()?;
    stack::check_stopped(py, thread_id)?;
    call.await_earlier(py);
    call.answer(Ok(Value::Null));
    stop::resume(py, Some((thread_id, direction)));
    Ok(Value::Null)
}

pub fn restart_frame(py: Python, call: &mut Call) -> Outcome<Value> {
    call.await_earlier(py);
    restart::prepare(py, call.parse::<InFrame>()?.frame_id)?;
    call.answer(Ok(Value::Null));
    stop::resume(py, None);
    Ok(Value::Null)
}

pub fn pause(py: Python, call: &mut Call) -> Outcome<Value> {
    // An editor may name a thread that has just ended, or none.
    let named = call.parse::<OnThread>().ok().map(|it| it.thread_id).filter(|&id| stack::check_thread(py, id).is_ok());
    call.answer(Ok(Value::Null));
    stop::pause(py, named.unwrap_or(1));
    Ok(Value::Null)
}

pub fn goto_targets(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    struct Arguments {
        source: Source,
        line: u32,
    }
    let (Arguments { source, line }, editor) = (call.parse()?, &call.editor);
    let path = editor.our_path(&source)?;
    let target = files::breakable_lines(py, &path)?.range(editor.our_line(line)..).next().map(|&line| {
        json!({"id": editor.goto_targets.number((path, line)), "label": format!("Line {line}"), "line": editor.its_line(line)})
    });
    Ok(json!({"targets": Vec::from_iter(target)}))
}

pub fn goto(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Arguments {
        thread_id: ThreadId,
        target_id: usize,
    }
    let Arguments { thread_id, target_id } = call.parse()?;
    let (path, line) = call.editor.goto_targets.get(target_id).ok_or("Unknown targetId: ask `gotoTargets` for one")?;
    stop::jump(py, thread_id, &path, line)?;
    call.answer(Ok(Value::Null));
    stop::announce(py, thread_id, Reason::Goto);
    Ok(Value::Null)
}
