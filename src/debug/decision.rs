//! What the debugger wants to hear of in a code object. All backends share it.
//!
//! A decision is stored on its code object, and holds no Python object, so it keeps nothing alive.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use pyo3::prelude::*;

use super::breakpoints::Breakpoint;
use super::telemetry::{Counter, count};
use super::watch::Names;
use super::{files, versions};
use crate::cpython::extras::Extra;
use crate::cpython::listing::{Listing, Read, Repeat};
use crate::cpython::stack::Code;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Route {
    /// Library code that the user does not see.
    #[default]
    Skip,
    /// The user's code, with nothing to look for at present.
    Original,
    Breakpointed,
}

pub struct LineStop {
    pub line: u32,
    pub breakpoint: Weak<Breakpoint>,
    /// The offsets at which the line's event is not a new pass over it.
    pub revisits: Vec<usize>,
}

#[derive(Default)]
pub struct Decision {
    epoch: u64,
    pub route: Route,
    /// Whether it is the user's, and not a library's.
    pub is_own: bool,
    /// Whether steps and stacks show it.
    pub is_visible: bool,
    /// Whether a thread waits here while another is stopped.
    pub halts: bool,
    /// Whether a step or a watchpoint needs to see each line.
    pub is_followed: bool,
    /// Whether a stopped call is to leave it for newer code, at its next statement.
    pub is_being_left: bool,
    pub wants_exits: bool,
    pub wants_jumps: bool,
    pub every_instruction: bool,
    pub lines: Vec<LineStop>,
    pub functions: Vec<Weak<Breakpoint>>,
    pub reads: Vec<Read>,
    /// The offsets of the line events that can follow an assignment to a watched variable.
    pub after_assignments: Vec<usize>,
    repeats: Vec<Repeat>,
}

static EPOCH: AtomicU64 = AtomicU64::new(1);
static CACHE: Extra<Decision> = Extra::new();

pub fn epoch() -> u64 {
    EPOCH.load(Ordering::Relaxed)
}

pub fn invalidate() {
    count(Counter::Invalidations);
    EPOCH.fetch_add(1, Ordering::Relaxed);
}

/// `None` when no debugger is attached.
pub fn of(code: &Code) -> Option<Arc<Decision>> {
    if let Some(cached) = CACHE.get(code).filter(|cached| cached.epoch == epoch()) {
        count(Counter::CacheHits);
        return Some(cached);
    }
    let decision = Arc::new(decide(code)?);
    count(match decision.route {
        Route::Skip => Counter::Skip,
        Route::Original => Counter::Original,
        Route::Breakpointed => Counter::Breakpointed,
    });
    CACHE.set(code, decision.clone());
    Some(decision)
}

fn decide(code: &Code) -> Option<Decision> {
    let file = files::of(code)?;
    let (mut decision, mut breakpoints, names) = super::with(code.object().py(), |debugger| {
        let is_visible = file.is_own || !debugger.settings.just_my_code && !file.is_importer;
        let mut decision = Decision { epoch: epoch(), is_own: file.is_own, is_visible, ..Decision::default() };
        decision.halts = debugger.world.is_stopped() && is_visible && !file.is_machinery;
        decision.functions = debugger.breakpoints.on_function(code, &file);
        for step in debugger.step.iter().chain(&debugger.promised) {
            step.declare_needs(code, debugger.settings.show_return_value, &mut decision);
        }
        for restart in &debugger.restarts {
            restart.declare_needs(code, &mut decision);
        }
        let names = debugger.watches.declare_needs(code, &mut decision);
        (decision, debugger.breakpoints.on_lines(&file), names)
    })?;
    if !breakpoints.is_empty()
        && let Some(map) = versions::map_for(code, &file)
    {
        breakpoints.retain_mut(|(line, _)| map.origin(*line).map(|origin| *line = origin).is_some());
    }
    decision.is_being_left = crate::reload::running::wants_lines(code.object());
    decision.is_followed |= decision.is_being_left || !decision.functions.is_empty();
    if let Err(error) = decision.locate(code, &breakpoints, &names) {
        super::report_failure(code.object().py(), error);
    }
    if decision.wants_lines() || decision.wants_exits || decision.wants_instructions() {
        decision.route = Route::Breakpointed;
    } else if decision.is_visible {
        decision.route = Route::Original;
    }
    Some(decision)
}

impl Decision {
    /// Finds the instructions that the file's `breakpoints` and the watched `names` concern.
    fn locate(&mut self, code: &Code, breakpoints: &[(u32, Weak<Breakpoint>)], names: &Names) -> PyResult<()> {
        if breakpoints.is_empty() && names.read.is_empty() && names.assigned.is_empty() && !self.wants_lines() {
            return Ok(());
        }
        let listing = Listing::of(code)?;
        // The statement around a class body or a generator expression has already stopped on its first line.
        let is_inner = if code.is_function() { code.name() == "<genexpr>" } else { code.name() != "<module>" };
        for (line, breakpoint) in breakpoints.iter().cloned() {
            if !(is_inner && line == code.first_line()) && listing.traceable_lines().any(|other| other == line) {
                self.lines.push(LineStop { line, breakpoint, revisits: listing.revisits(line) });
            }
        }
        if !names.read.is_empty() {
            self.reads = listing.reads(code, &names.read)?;
        }
        self.after_assignments = listing.after_assignments(code, &names.assigned);
        self.repeats = listing.repeats();
        self.wants_jumps = self
            .repeats
            .iter()
            .any(|repeat| self.halts || repeat.is_statement && self.wants_line(repeat.line, repeat.offset));
        Ok(())
    }

    pub fn wants_lines(&self) -> bool {
        self.halts || self.is_followed || !self.lines.is_empty() || !self.after_assignments.is_empty()
    }

    pub fn wants_line(&self, line: u32, offset: usize) -> bool {
        self.halts
            || self.is_followed
            || self.lines.iter().any(|stop| stop.line == line)
            || self.after_assignments.contains(&offset)
    }

    pub fn wants_instructions(&self) -> bool {
        self.every_instruction || !self.reads.is_empty()
    }

    pub fn wants_instruction(&self, offset: usize) -> bool {
        self.every_instruction || self.reads.iter().any(|read| read.offset == offset)
    }

    pub fn repeat_at(&self, offset: usize) -> Option<&Repeat> {
        self.repeats.iter().find(|repeat| repeat.offset == offset)
    }
}
