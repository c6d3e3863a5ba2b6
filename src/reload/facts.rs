//! What became of each statement when its module ran.

use std::sync::Arc;

use pyo3::prelude::*;

use super::bindings::{self, Binding};
use super::loaded::{Run, lock};
use super::source::{Form, Id, Kind, Outline};
use crate::cpython::bytecode::{self, Bytecode};
use crate::cpython::{Dict, Obj, frames, functions};

#[derive(Clone, Copy, PartialEq, Default)]
pub enum State {
    /// It is in a branch that was not taken, or it raised.
    #[default]
    Skipped,
    Ran,
    /// The module is executing it, or something inside it.
    Running,
    /// It comes after the running statement.
    Pending,
}

/// A code object, by its place among another's constants. Holding it this way leaves its
/// reference count to say how many functions and frames use it.
#[derive(Clone)]
pub struct CodeRef {
    pub parent: Arc<Py<PyAny>>,
    pub index: usize,
}

impl CodeRef {
    pub fn all_in(parent: &Obj) -> Vec<Self> {
        let shared = Arc::new(parent.clone().unbind());
        let constants = functions::constants(parent).iter().enumerate();
        constants
            .filter(|(_, it)| functions::is_code(it))
            .map(|(index, _)| Self { parent: shared.clone(), index })
            .collect()
    }

    pub fn get<'py>(&self, py: Python<'py>) -> Obj<'py> {
        functions::constants(self.parent.bind(py)).get_item(self.index).expect("constants keep their places")
    }

    pub fn users(&self, py: Python) -> usize {
        functions::users_of_constant(self.parent.bind(py), self.index)
    }
}

#[derive(Clone, Default)]
pub struct Fact {
    pub state: State,
    pub bindings: Vec<Binding>,
    /// The functions, classes and generator expressions directly in it.
    pub codes: Vec<CodeRef>,
    /// While it is running or pending: the statement that the module's frame knows it as.
    pub origin: Option<Id>,
    /// Whether what ran, or will run, is not this text.
    pub is_outdated: bool,
}

impl Fact {
    pub fn binding(&self, name: &str) -> Option<&Binding> {
        self.bindings.iter().rfind(|binding| binding.name == name)
    }
}

/// The facts of a run whose code was compiled from `outline`.
pub fn observed<'py>(py: Python<'py>, run: &Run, outline: &Outline, globals: &Dict<'py>) -> PyResult<Vec<Fact>> {
    let code = run.code.bind(py);
    let (bytecode, positions) = (Bytecode::of(code)?, bytecode::positions(code)?);
    let at = |offset: usize| positions.get(offset).and_then(|&(line, column)| outline.statement_at(line?, column));
    let mut facts = vec![Fact::default(); outline.statements.len()];

    let parent = Arc::new(code.clone().unbind());
    let mut nested = bytecode.nested_codes(code);
    nested.sort_unstable();
    nested.dedup_by_key(|(index, _)| *index);
    for (index, id) in nested.into_iter().filter_map(|(index, offset)| Some((index, at(offset)?))) {
        facts[id].codes.push(CodeRef { parent: parent.clone(), index });
    }

    let stores = lock(&run.stores).clone();
    let offsets: Vec<_> = stores.iter().map(|(offset, _)| *offset).collect();
    for (offset, binding) in stores {
        // The compiler gives the docstring's store no position.
        let docstring = outline.top.first().copied().filter(|_| binding.name == "__doc__");
        if let Some(id) = at(offset).into_iter().chain(docstring).find(|&id| outline[id].binds(&binding.name)) {
            facts[id].bindings.push(binding);
        }
    }
    for id in bytecode.reached(code, &offsets).into_iter().filter_map(at) {
        facts[id].state = State::Ran;
    }
    settle(outline, &mut facts);

    let call = frames::running_calls(py).into_iter().find(|call| call.code.is(code) && call.globals.is(globals));
    // Some instructions have no position, or one between statements.
    if let Some(running) = call.and_then(|call| (0..=call.offset).rev().find_map(at)) {
        for id in outline.module_level().filter(|&id| outline[id].end > running) {
            facts[id].state = if id <= running { State::Running } else { State::Pending };
            facts[id].origin = Some(id);
        }
    }
    Ok(facts)
}

/// Corrects what the flow of the bytecode cannot show.
fn settle(outline: &Outline, facts: &mut [Fact]) {
    let ids: Vec<_> = outline.module_level().collect();
    for &id in ids.iter().rev() {
        let statement = &outline[id];
        let always_binds =
            !statement.is_block() && !matches!(statement.kind, Kind::Loop | Kind::Other | Kind::Call { .. });
        if !facts[id].bindings.is_empty() || statement.parent.is_none() {
            facts[id].state = State::Ran;
        } else if always_binds && !statement.uses.binds.is_empty() {
            facts[id].state = State::Skipped;
        }
        if let Some((parent, _)) = statement.parent.filter(|_| facts[id].state == State::Ran) {
            facts[parent].state = State::Ran;
        }
    }
    for id in ids.into_iter().filter(|&id| matches!(outline[id].kind, Kind::Block { form: Form::Try, .. })) {
        let body = &outline[id].suites[0].statements;
        let ran = |id: &Id| facts[*id].state == State::Ran;
        let handlers = outline[id].suites.iter().filter(|suite| suite.is_handler);
        if handlers.flat_map(|suite| &suite.statements).any(ran) {
            // Something raised, after the last statement that is known to have ended.
            let unknown: Vec<_> = body
                .iter()
                .rev()
                .take_while(|&&id| facts[id].bindings.is_empty() && !outline[id].is_block())
                .copied()
                .collect();
            let first_known_to_fail = unknown.iter().rposition(|id| !ran(id));
            unknown[..first_known_to_fail.map_or(unknown.len(), |position| position + 1)]
                .iter()
                .for_each(|&id| facts[id].state = State::Skipped);
        }
    }
}

/// Facts for a module whose text is known but whose run was not watched, from its namespace.
pub fn assumed(outline: &Outline, globals: &Dict) -> Vec<Fact> {
    let mut facts = guessed(outline, globals);
    // Which branches ran is unknown, so the blocks stay marked, to be worked out again.
    facts
        .iter_mut()
        .zip(&outline.statements)
        .for_each(|(fact, statement)| fact.is_outdated &= statement.is_block() || statement.parent.is_some());
    facts
}

/// Facts for a module whose loaded text is unknown, from its namespace and its present text. They
/// make definitions, imports and constants run again, and leave alone whatever may hold state.
pub fn guessed(outline: &Outline, globals: &Dict) -> Vec<Fact> {
    let is_running = frames::running_calls(globals.py())
        .iter()
        .any(|call| call.globals.is(globals) && functions::name_of(&call.code) == "<module>");
    let mut facts = vec![Fact::default(); outline.statements.len()];
    for id in outline.module_level() {
        let (statement, fact) = (&outline[id], &mut facts[id]);
        let values: Vec<_> =
            statement.uses.binds.iter().map(|name| (name, globals.get_item(name).ok().flatten())).collect();
        let is_missing = values.iter().any(|(_, value)| value.is_none());
        let is_constant = values.iter().all(|(_, value)| value.as_ref().is_none_or(bindings::is_plain_value));
        fact.bindings = values
            .iter()
            .filter_map(|(name, value)| Some(Binding::new(name.to_string(), value.as_ref()?, false)))
            .collect();
        fact.state = State::Ran;
        fact.is_outdated = match statement.kind {
            Kind::Function { .. }
            | Kind::Class { .. }
            | Kind::Import { .. }
            | Kind::ImportFrom { .. }
            | Kind::Docstring => true,
            Kind::Block { form, .. } => form != Form::With,
            Kind::Assignment { .. } if statement.uses.has_effects => is_missing && !is_running,
            Kind::Assignment { .. } => is_constant && !values.is_empty(),
            _ => false,
        };
    }
    facts
}
