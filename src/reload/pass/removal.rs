//! Statements that are gone from the text, or that control no longer reaches.

use pyo3::prelude::*;

use super::Pass;
use super::reasons::{is_message, leaves_traces};
use crate::reload::facts::State;
use crate::reload::loaded::lock;
use crate::reload::report::{Action, Decision, Error};
use crate::reload::source::{Id, Kind};
use crate::reload::{finder, journal};

impl<'a> Pass<'a, '_> {
    /// Unbinds what an old statement bound, apart from the names in `still`.
    fn unbind(&mut self, former: Id, still: &[String], reason: &str) -> Result<(), Error> {
        let statement = &self.old[former];
        let place = self.update.module.place(statement.line);
        let names: Vec<&'a str> =
            statement.uses.binds.iter().filter(|name| !still.contains(name)).map(String::as_str).collect();
        for &name in &names {
            if statement.is_definition() {
                self.displaced.insert(name, former);
            }
            if self.binders(name).1 == Some(former) && !self.is_renewed(name) {
                self.names.holders.insert(name, None);
            }
            self.tx.changes.value(self.globals, name);
            if self.binders(name).0.is_empty() && !self.uncover_star_import(name)? {
                self.remove_name(name)?;
            }
        }
        if let Kind::ImportFrom { module, names } = &statement.kind
            && names.is_empty()
            && still.is_empty()
        {
            self.remove_star_import(module)?;
        }
        if let Kind::Assignment { annotated: Some(name), .. } = &statement.kind {
            let is_annotated =
                |id: Id| matches!(&self.new[id].kind, Kind::Assignment { annotated: Some(it), .. } if it == name);
            if let Some(annotations) =
                self.get("__annotations__").filter(|_| !self.new.module_level().any(is_annotated))
            {
                let _ = annotations.del_item(name);
            }
        }
        if still.is_empty() && !statement.is_block() && !matches!(statement.kind, Kind::Nothing) {
            let (module, name) = (self.update.module.name.clone(), self.old.describe(former));
            if self.has_left_trace(former) && self.rebuilt_by(statement).is_none() {
                let message = format!("`{name}` is gone, but what it did when it ran is not undone");
                self.tx.warn_of_trace(
                    place.clone(),
                    place.clone(),
                    message,
                    "undo it in a new statement, or restart the program",
                );
            }
            self.tx.report.decisions.push(Decision {
                module,
                place,
                statement: name,
                action: Action::Removed,
                reason: reason.into(),
            });
        }
        Ok(())
    }

    /// Whether an old statement changed something that outlasts this edit.
    fn has_left_trace(&self, former: Id) -> bool {
        let (statement, uses) = (&self.old[former], &self.old[former].uses);
        let is_filled = |path: &Vec<String>| self.object_at(path).is_some_and(|it| finder::is_mutable_container(&it));
        let is_loop = matches!(statement.kind, Kind::Loop);
        let mut written = uses.mutates.iter().filter(|path| !is_loop || is_filled(path)).chain(&uses.stores).peekable();
        let is_made_anew = |path: &Vec<String>| {
            let binder = self.binders(&path[0]).1.filter(|&it| matches!(self.old[it].kind, Kind::Assignment { .. }));
            binder.is_some_and(|it| {
                self.names.old_has_successor.get(&it).is_none_or(|&id| self.update.matches[id].is_edited())
            })
        };
        match written.peek() {
            Some(_) => (is_loop || leaves_traces(statement)) && !written.all(is_made_anew),
            None => leaves_traces(statement),
        }
    }

    /// Names each statement that has moved above the maker of an object that it wrote to, which keeps that write.
    pub(super) fn warn_of_moved_writes(&mut self) {
        let (update, old, new) = (self.update, self.old, self.new);
        let is_reordered = self.names.is_reordered;
        for id in new.module_level().filter(|&id| is_reordered && update.old_state(id) == State::Ran) {
            let Some(former) = update.matches[id].old().filter(|&it| !is_message(&old[it])) else { continue };
            let is_overtaken = |name: &&String| {
                let maker = self.last_binder(name, Id::MAX).filter(|&it| it > id && self.owns(it, name));
                maker.and_then(|it| update.matches[it].old()).is_some_and(|it| it < former) && !self.is_renewed(name)
            };
            let uses = &old[former].uses;
            if let Some(name) = uses.mutates.iter().chain(&uses.stores).map(|path| &path[0]).find(is_overtaken) {
                let message = format!(
                    "`{}` now comes before `{name}` is made, but what it did to `{name}` is not undone",
                    new.first_line(id)
                );
                let [before, now] = [old[former].line, new[id].line].map(|line| update.module.place(line));
                self.tx.warn_of_trace(before, now, message, "edit the statement that makes it, to run that again");
            }
        }
    }

    pub(super) fn remove_name(&mut self, name: &str) -> PyResult<()> {
        // The import system binds a package's submodules, whatever its statements do.
        let submodule =
            crate::remap::class_caches::loaded_module(self.py, &format!("{}.{name}", self.update.module.name));
        let is_preset = ["__doc__"].contains(&name).then(|| self.py.None().into_bound(self.py));
        if !["__name__", "__file__", "__spec__", "__loader__", "__package__", "__path__", "__builtins__"]
            .contains(&name)
        {
            journal::put(self.globals, name, submodule.or(is_preset).as_ref())?;
        }
        Ok(())
    }

    /// Deals with the old statements that are gone, or that bind less than they did.
    pub(super) fn remove_statements(&mut self) -> Result<(), Error> {
        for former in self.old.module_level().filter(|_| self.update.is_edited) {
            match (self.update.old.facts[former].state, self.names.old_has_successor.get(&former)) {
                (State::Ran, None) => self.unbind(former, &[], "it is no longer in the source")?,
                (State::Ran, Some(&id))
                    if self.update.matches[id].is_edited() && !self.new[id].uses.binds.is_empty() =>
                {
                    self.unbind(former, &self.new[id].uses.binds, "")?;
                }
                (State::Running | State::Pending, None)
                    if !self.old[former].is_block() && !matches!(self.old[former].kind, Kind::Nothing) =>
                {
                    let message = format!(
                        "`{}` was removed, but the module is still running its old text, which has it",
                        self.old.describe(former)
                    );
                    let place = Some(self.update.module.place(self.old[former].line));
                    let warning = crate::reload::report::Warning {
                        place,
                        message,
                        hint: "restart the program to apply that edit".into(),
                        needs_restart: true,
                    };
                    self.tx.plans.unreached.push((self.globals.clone().into_any(), warning));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Whether a statement is guarded by a test of whether it has run before, as in
    /// `try: cache` and `except NameError: cache = {}`. A fresh start would run it.
    fn is_first_time_only(&self, id: Id) -> bool {
        let Some((block, suite)) = self.new[id].parent else { return false };
        let (statement, block) = (&self.new[id], &self.new[block]);
        let tried = block.suites[0]
            .statements
            .iter()
            .filter(|_| block.suites[suite].is_handler)
            .flat_map(|&it| &self.new[it].uses.reads);
        let is_probe = |name: &str| ["globals", "locals", "vars", "dir"].contains(&name);
        tried.into_iter().any(|read| statement.binds(&read.path[0]) && self.last_binder(&read.path[0], id).is_none())
            || block.uses.reads.iter().any(|read| is_probe(&read.path[0]))
    }

    /// A statement that control does not reach.
    pub(super) fn skip(&mut self, id: Id) -> Result<(), Error> {
        for id in std::iter::once(id).chain(self.new.inside(id).filter(|_| self.new[id].is_block())) {
            if self.update.old_state(id) == State::Ran && self.is_first_time_only(id) {
                self.keep(id)?;
                continue;
            }
            self.facts[id].state = State::Skipped;
            if let Some(former) = self.update.matches[id].old().filter(|_| self.update.old_state(id) == State::Ran) {
                self.unbind(former, &[], "it is no longer reached")?;
            }
        }
        Ok(())
    }

    pub(super) fn note_removed_definitions(&mut self) {
        for (name, former) in std::mem::take(&mut self.displaced) {
            let is_stub =
                self.old[former].uses.reads.iter().any(|it| it.path.last().is_some_and(|it| it == "overload"));
            self.warn_if_listed(former, None);
            let binding = self.update.old.facts[former].binding(name).filter(|_| !self.is_bound_by_statement(name));
            let mut removed = lock(&self.update.module.record.removed);
            let _former: Vec<_> = removed.extract_if(.., |it| it.name == name).collect();
            removed.extend(binding.cloned());
            drop(removed);
            let origin = (!self.old[former].decorators().is_empty() && !self.old[former].is_class() && !is_stub)
                .then(|| (name.to_string(), self.update.module.place(self.old[former].line)));
            let object = self.recorded(former, name).filter(|it| !crate::reload::bindings::is_plain_value(it));
            self.tx.removed_objects.extend(object.map(|object| (object, origin)));
        }
    }
}
