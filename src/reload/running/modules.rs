//! A module's own frame, which runs its whole text as one code object.

use pyo3::prelude::*;

use crate::cpython::functions::Lines;
use crate::cpython::{Obj, moving};
use crate::reload::facts::{self, State};
use crate::reload::journal::Journal;
use crate::reload::loaded::{self, Observer, Run};
use crate::reload::module::{Known, Module};
use crate::reload::report::Error;
use crate::reload::source::body::Body;
use crate::reload::source::{Kind, Outline};
use crate::reload::update::Update;

/// The module's new text as one code object, made of the code objects that its functions have.
pub fn compile<'py>(update: &Update<'py>, old: &Obj<'py>) -> Result<Obj<'py>, Error> {
    let code = update.module.compile(&update.bytes).map_err(|cause| update.module.failure(1, cause))?;
    moving::add_room(&code);
    moving::match_size(&code, old)?;
    let current = update.old.facts.iter().flat_map(|fact| &fact.codes).map(|it| it.get(old.py()));
    crate::reload::codes::adopt(&code, current.collect())?;
    Ok(code)
}

/// Whether the reload has dealt with a statement, so that the frame must not.
pub fn is_done(known: &Known, body: &Body, node: usize) -> bool {
    let (line, column) = body[node].start;
    known.outline.statement_at(line, Some(column)).is_some_and(|id| known.facts[id].state == State::Ran)
}

/// Whether the module is in a loop, and that or what follows it is no longer as in `origin`, the text that its frame runs.
pub fn loop_has_other_text(known: &Known, origin: &Outline) -> bool {
    let running = known.facts.iter().enumerate().rfind(|(_, fact)| fact.state == State::Running);
    running.and_then(|(id, fact)| Some((&known.outline[id], &origin[fact.origin?]))).is_some_and(|(new, old)| {
        matches!(old.kind, Kind::Loop) && known.outline.text[new.span.start..] != origin.text[old.span.start..]
    })
}

/// The line of the statement that the module is executing, unless that has a body to go on in.
pub fn running_line(update: &Update) -> Option<u32> {
    let running = &update.new[(0..update.matches.len()).rfind(|&id| update.old_state(id) == State::Running)?];
    (!matches!(running.kind, Kind::Loop) && !running.is_block()).then_some(running.line)
}

/// Shifts the lines of a frame's code so that the statement which it is executing is where it is in the new text.
pub fn follow_running_line<'py>(known: &Known, code: &Obj<'py>, journal: &mut Journal<'py>) {
    let Some((_, Some(origin))) = &known.run else { return };
    let running = known.facts.iter().enumerate().rfind(|(_, fact)| fact.state == State::Running);
    if let Some((id, former)) = running.and_then(|(id, fact)| Some((id, fact.origin?))) {
        let mut lines = Lines::of(code);
        lines.first = 1 + known.outline[id].line as i32 - origin[former].line as i32;
        if !lines.are_those_of(code) {
            journal.set_lines(code, &lines);
        }
    }
}

/// What is known of the module that this thread's innermost frame is running. Call it before the frame moves.
pub fn recall<'py>(globals: &Obj<'py>) -> Option<(Module<'py>, Known)> {
    let globals = globals.cast().ok()?;
    let module = Module::new(loaded::record_of(globals)?, globals.clone());
    let known = module.known().ok()??;
    Some((module, known))
}

/// The frame now runs `code`, which was compiled from the text that is in effect.
pub fn rebase<'py>(module: &Module<'py>, mut known: Known, code: &Obj<'py>) -> PyResult<()> {
    let (py, run) = (code.py(), Run::of(code));
    let observed = facts::observed(py, &run, &known.outline, &module.globals)?;
    for (fact, now) in known.facts.iter_mut().zip(observed) {
        if now.origin.is_some() {
            *fact = now;
        } else if matches!(fact.state, State::Running | State::Pending) {
            (fact.state, fact.origin) = (if fact.origin.is_some() { State::Ran } else { State::Skipped }, None);
        }
    }
    moving::observe_current(
        Bound::new(py, Observer::new(run.clone(), Some(module.record.clone()), &module.globals))?.into_any(),
    );
    known.run = Some((run, Some(known.outline.clone())));
    module.remember(module.record.version().bytes.clone(), &known);
    Ok(())
}
