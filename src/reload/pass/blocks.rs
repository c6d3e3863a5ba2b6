//! `if`, `match`, `try` and `with` at the top of a module.
//!
//! A block is evaluated again through its skeleton: a generator with the block's own headers,
//! which yields wherever a suite would run. So Python itself chooses branches and handlers.

use pyo3::exceptions::PyStopIteration;
use pyo3::prelude::*;

use super::{Mode, Pass};
use crate::cpython::{Obj, runtime};
use crate::reload::bindings::Binding;
use crate::reload::changes::Effect;
use crate::reload::facts::State;
use crate::reload::report::{Action, Error};
use crate::reload::source::diff::Match;
use crate::reload::source::{Form, Id, Kind};

impl<'py> Pass<'_, 'py> {
    pub(super) fn block(&mut self, id: Id, mode: Mode) -> Result<(), Error> {
        let Kind::Block { form, skeleton } = &self.new[id].kind else { unreachable!("the caller found a block") };
        if self.stays_skipped(id, mode) {
            return Ok(());
        }
        if self.new[id].end > self.boundary {
            return self.running_block(id);
        }
        match self.own_reason(id).map(String::from).or_else(|| self.block_reason(id, *form)) {
            Some(reason) => self.evaluate(id, *form, skeleton, &reason),
            None => {
                self.keep(id)?;
                for (index, suite) in self.new[id].suites.iter().enumerate() {
                    self.suite(
                        &suite.statements,
                        if self.was_entered(id, index) { Mode::AsBefore } else { Mode::Skipped },
                    )?;
                }
                Ok(())
            }
        }
    }

    fn old_suite(&self, id: Id, index: usize) -> &[Id] {
        self.update.matches[id]
            .old()
            .and_then(|former| self.old[former].suites.get(index))
            .map_or(&[], |suite| &suite.statements)
    }

    fn was_entered(&self, id: Id, index: usize) -> bool {
        let is_body = index == 0 && !matches!(self.new[id].kind, Kind::Block { form: Form::Choice, .. });
        is_body || self.old_suite(id, index).iter().any(|&former| self.update.old.facts[former].state != State::Skipped)
    }

    /// Whether a suite has gained, lost or changed a statement, leaving out the definitions unless `definitions`.
    fn has_edits(&self, id: Id, index: usize, definitions: bool) -> bool {
        let suite = &self.new[id].suites[index].statements;
        let all = suite
            .iter()
            .flat_map(|&it| std::iter::once(it).chain(self.new.inside(it).filter(move |_| self.new[it].is_block())));
        let counts =
            |it: Id| (definitions || !self.new[it].is_definition()) && !matches!(self.new[it].kind, Kind::Nothing);
        let is_due = |it: Id| {
            self.update.matches[it].is_edited()
                || matches!(self.update.matches[it], Match::Bodies(_)) && self.update.has_unapplied_code(it)
        };
        let former: Vec<_> = suite.iter().filter_map(|&it| self.update.matches[it].old()).collect();
        all.into_iter().any(|it| counts(it) && is_due(it)) || definitions && former != self.old_suite(id, index)
    }

    /// Why an unedited block must be evaluated again.
    fn block_reason(&mut self, id: Id, form: Form) -> Option<String> {
        let cause = self.cause(id, None);
        if let Some(cause) = cause.as_ref().filter(|it| it.effect == Effect::Value && !it.is_gone)
            && !self.new[id].uses.has_effects
        {
            return Some(cause.to_string());
        }
        let suites = 0..self.new[id].suites.len();
        let follows = |it: Id| {
            let must_follow = self.cause(it, None).is_some_and(|cause| self.must_follow(it, &cause));
            must_follow || self.imports_changed(it) || self.has_lost_import(it)
        };
        let is_due = match form {
            // A clause with nothing but `pass` leaves no trace of having been taken.
            Form::Choice => {
                let was_empty = |index| {
                    self.old_suite(id, index).iter().all(|&former| matches!(self.old[former].kind, Kind::Nothing))
                };
                !suites.clone().any(|index| self.was_entered(id, index))
                    && suites.clone().any(|index| was_empty(index) && self.has_edits(id, index, true))
            }
            Form::Try => {
                let was_empty = |index| {
                    self.old_suite(id, index).iter().all(|&former| matches!(self.old[former].kind, Kind::Nothing))
                };
                self.has_edits(id, 0, true)
                    || self.new.inside(id).any(follows)
                    || suites.clone().any(|index| was_empty(index) && self.has_edits(id, index, true))
            }
            Form::With => self.has_edits(id, 0, false) || self.new[id].suppresses() && self.new.inside(id).any(follows),
        };
        if let Some(cause) = cause.filter(|_| !is_due) {
            self.warn_kept(id, &cause);
        }
        is_due.then(|| "what is inside it changed".into())
    }

    /// Whether an import that failed might succeed now.
    fn imports_changed(&self, id: Id) -> bool {
        let is_named = |name: &str| self.tx.changes.names(self.since).any(|it| it == name);
        self.update.old_state(id) == State::Skipped
            && matches!(&self.new[id].kind, Kind::ImportFrom { names, .. } if names.iter().any(|(name, _)| is_named(name)))
    }

    /// The module is executing something inside this block, so its headers have been decided.
    fn running_block(&mut self, id: Id) -> Result<(), Error> {
        self.keep(id)?;
        self.facts[id].state = State::Running;
        if self.update.differs_from_frame(id) {
            let message = format!(
                "the module is executing inside `{}`, so that line is not evaluated again",
                self.new.describe(id)
            );
            self.warn(id, message, "restart the program to apply that edit", true);
        } else if let Some(cause) = self.cause(id, None) {
            self.warn_kept(id, &cause);
        }
        for (index, suite) in self.new[id].suites.iter().enumerate() {
            let has_boundary = suite.statements.iter().any(|&it| (it..self.new[it].end).contains(&self.boundary));
            self.suite(
                &suite.statements,
                if has_boundary || self.was_entered(id, index) { Mode::AsBefore } else { Mode::Skipped },
            )?;
        }
        Ok(())
    }

    fn evaluate(&mut self, id: Id, form: Form, skeleton: &str, reason: &str) -> Result<(), Error> {
        self.prepare(id)?;
        self.decide(id, Action::Ran, reason);
        let module = &self.update.module;
        let start = || {
            let (_, locals) = module.evaluate(&module.compile_own(skeleton, "exec")?)?;
            locals.as_any().get_item("block")?.call1((self.py.import("sys")?.getattr("exception")?,))
        };
        let generator = start().map_err(|cause| self.failure(id, cause))?;
        let mut visited = vec![false; self.new[id].suites.len()];
        let repeated = self.repeats_calls;
        self.repeats_calls |= form == Form::With && !self.new[id].suppresses();
        self.facts[id].state = State::Ran;
        self.ran.insert(id);
        let result = self.drive(id, form, &generator, &mut visited);
        self.repeats_calls = repeated;
        // A reload that fails for a reason of its own still leaves the `with`.
        let _ = generator.call_method0("close");
        if result.as_ref().err().is_none_or(Error::is_from_source) {
            self.skip_suites(id, 0..visited.len(), &mut visited)?;
        }
        result
    }

    fn drive(&mut self, id: Id, form: Form, generator: &Obj<'py>, visited: &mut [bool]) -> Result<(), Error> {
        let (mut step, mut failure) = (generator.call_method0("__next__"), None::<Error>);
        let mut is_first = true;
        loop {
            let (index, handled): (usize, Obj) = match step {
                Ok(yielded) => yielded.extract()?,
                Err(end) if end.is_instance_of::<PyStopIteration>(self.py) => return self.note_header(id, is_first),
                Err(cause) => {
                    let is_same = |error: &Error| {
                        error.cause.as_ref().is_some_and(|it| it.value(self.py).is(cause.value(self.py)))
                    };
                    return Err(failure.filter(is_same).unwrap_or_else(|| self.failure(id, cause)));
                }
            };
            self.note_header(id, std::mem::take(&mut is_first))?;
            self.skip_suites(
                id,
                (0..visited.len()).filter(|&it| it < index || it > index && form == Form::Choice),
                visited,
            )?;
            visited[index] = true;
            let suite = &self.new[id].suites[index].statements;
            step = match runtime::while_handling(&handled, || self.suite(suite, Mode::Entered)) {
                Ok(()) => generator.call_method0("__next__"),
                Err(error) if error.is_from_source() => {
                    let exception = error.cause.as_ref().map(|it| it.value(self.py).clone());
                    failure = Some(error);
                    generator.call_method1("throw", (exception,))
                }
                Err(error) => return Err(error),
            };
        }
    }

    /// Records the names that the block's own headers have bound.
    fn note_header(&mut self, id: Id, is_due: bool) -> Result<(), Error> {
        let former = self.update.matches[id].old().filter(|_| self.update.old_state(id) == State::Ran);
        for name in self.new[id].uses.binds.iter().filter(|_| is_due) {
            let binding = self.get(name).map(|value| Binding::new(name.clone(), &value, false));
            self.facts[id].bindings.extend(binding);
            self.note_bound(id, name, former, false)?;
        }
        Ok(())
    }

    fn skip_suites(&mut self, id: Id, indices: impl Iterator<Item = usize>, visited: &mut [bool]) -> Result<(), Error> {
        for index in indices.collect::<Vec<_>>() {
            if !std::mem::replace(&mut visited[index], true) {
                self.suite(&self.new[id].suites[index].statements, Mode::Skipped)?;
            }
        }
        Ok(())
    }
}
