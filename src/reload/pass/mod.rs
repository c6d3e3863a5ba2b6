//! One visit to a module: goes through its new text in order, and runs the statements that must run.

mod blocks;
mod carry;
mod claims;
mod classes;
mod definitions;
mod imports;
mod instances;
mod members;
mod names;
mod products;
mod reasons;
mod relocated;
mod removal;
mod retry;
mod tallies;
mod tally;
mod variables;

use pyo3::prelude::*;
use pyo3::types::PyType;
use rustc_hash::{FxHashMap, FxHashSet};

pub use self::claims::Claim;
use super::changes::{Effect, Epoch, names_in};
use super::codes::adopt;
use super::facts::{CodeRef, Fact, State};
use super::report::{Action, Decision, Error, Warning};
use super::source::diff::Match;
use super::source::{Id, Kind, Outline, Read, Statement, Usage};
use super::transaction::Transaction;
use super::update::Update;
use super::{finder, loaded};
use crate::cpython::classes::class_dict;
use crate::cpython::{AddrSet, Dict, Obj, addr, functions};

/// How a suite of statements is reached.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// Control has just arrived here, so whatever has not run yet runs.
    Entered,
    /// Its block was not evaluated again. What was skipped before stays skipped.
    AsBefore,
    Skipped,
}

struct Pass<'a, 'py> {
    tx: &'a mut Transaction<'py>,
    update: &'a Update<'py>,
    old: &'a Outline,
    new: &'a Outline,
    globals: &'a Dict<'py>,
    py: Python<'py>,
    since: Epoch,
    /// For the new statements, filled in as they are visited.
    facts: Vec<Fact>,
    /// The namespace as the program left it.
    before: Dict<'py>,
    names: names::Names<'a, 'py>,
    /// The statement that the module is executing. Nothing from there on runs.
    boundary: Id,
    /// The statement being visited.
    position: Id,
    has_hook: bool,
    ran: FxHashSet<Id>,
    /// Old definitions in branches that are no longer taken, by name.
    displaced: FxHashMap<&'a str, Id>,
    /// Set inside a `with` that was entered again, where calls must see the new context.
    repeats_calls: bool,
    /// The objects that the class statement being paired has made.
    made: Vec<Obj<'py>>,
    /// The lists that are filled anew by all their statements, since an adapter lets those run again.
    rebuilt: Vec<&'a str>,
}

/// The globals that the program's own code in these functions, or in the methods of these classes, names.
fn globals_named<'py>(objects: &[Obj<'py>]) -> Vec<Obj<'py>> {
    let methods = |it: &Obj<'py>| match it.cast::<PyType>() {
        Ok(class) => {
            class_dict(class).values().iter().flat_map(|it| finder::parts(&it).into_iter().chain([it])).collect()
        }
        Err(_) => finder::unwrapped(it).collect::<Vec<_>>(),
    };
    let (mut named, mut seen) = (Vec::new(), AddrSet::default());
    for (code, globals) in
        objects.iter().flat_map(methods).filter_map(|it| functions::code_of(&it).zip(functions::globals_of(&it)))
    {
        if loaded::record_of(&globals).is_some() {
            let values = names_in(&code, true).into_iter().filter_map(|name| globals.get_item(name).ok()?);
            named.extend(values.filter(|it| seen.insert(addr(it))));
        }
    }
    named
}

/// Returns the facts about the new text.
pub fn run<'py>(tx: &mut Transaction<'py>, update: &Update<'py>) -> Result<Vec<Fact>, Error> {
    let (new, globals) = (&*update.new, &update.module.globals);
    let before = globals.copy()?;
    tx.journal.restore_dict(globals, before.clone());
    tx.copies.push(before.clone().into_any());
    if let Some(annotations) =
        update.module.get("__annotations__").and_then(|it| it.cast_into::<pyo3::types::PyDict>().ok())
    {
        tx.journal.restore_dict(&annotations, annotations.copy()?);
    }
    let in_state = |state| new.module_level().filter(move |&id| update.old_state(id) == state);
    let boundary =
        in_state(State::Running).last().filter(|&id| !new[id].is_block()).or_else(|| in_state(State::Pending).next());
    let mut pass = Pass {
        tx,
        update,
        old: &update.old.outline,
        new,
        globals,
        py: globals.py(),
        since: update.since,
        facts: update.codes.iter().map(|codes| Fact { codes: codes.clone(), ..Fact::default() }).collect(),
        before,
        names: names::Names::of(update),
        boundary: boundary.unwrap_or(Id::MAX),
        position: 0,
        has_hook: update.has_hook(),
        ran: FxHashSet::default(),
        displaced: FxHashMap::default(),
        repeats_calls: false,
        made: Vec::new(),
        rebuilt: Vec::new(),
    };
    pass.rebuilt = pass.lists_to_rebuild()?;
    pass.remove_statements()?;
    pass.suite(&new.top, if update.is_edited { Mode::Entered } else { Mode::AsBefore })?;
    pass.settle_names()?;
    if pass.has_hook {
        pass.call_hook()?;
    }
    pass.tx.adapters.note_pass(update, &pass.facts, &pass.ran)?;
    pass.tx.derive(pass.globals, update.module.place(1))?;
    Ok(pass.facts)
}

impl<'a, 'py> Pass<'a, 'py> {
    fn get(&self, name: &str) -> Option<Obj<'py>> {
        self.update.module.get(name)
    }

    fn failure(&self, id: Id, cause: PyErr) -> Error {
        self.update.module.failure(self.new[id].line, cause)
    }

    fn decide(&mut self, id: Id, action: Action, reason: &str) {
        let (module, place) = (self.update.module.name.clone(), self.update.module.place(self.new[id].line));
        self.tx.report.decisions.push(Decision {
            module,
            place,
            statement: self.new.qualified(id),
            action,
            reason: reason.into(),
        });
    }

    fn warn(&mut self, id: Id, message: String, hint: &str, needs_restart: bool) {
        self.tx.report.warn(Some(self.update.module.place(self.new[id].line)), message, hint, needs_restart);
    }

    fn suite(&mut self, ids: &[Id], mode: Mode) -> Result<(), Error> {
        for (position, &id) in ids.iter().enumerate() {
            self.position = id;
            let result = match mode {
                _ if id >= self.boundary => self.unreached(id),
                Mode::Skipped => self.skip(id),
                _ if self.new[id].is_block() => self.block(id, mode),
                _ => self.leaf(id, mode),
            };
            if let Err(error) = result {
                // An enclosing `try` may go on from here.
                if self.new[id].parent.is_some() && error.is_from_source() {
                    self.suite(&ids[position + usize::from(self.new[id].is_block())..], Mode::Skipped)?;
                }
                return Err(error);
            }
        }
        Ok(())
    }

    /// Whether an unchanged statement is where it was, and did not run there.
    fn stays_skipped(&self, id: Id, mode: Mode) -> bool {
        let parent = self.new[id].parent.map(|(parent, suite)| (self.update.matches[parent].old(), suite));
        let is_in_place = |former: Id| self.old[former].parent.map(|(parent, suite)| (Some(parent), suite)) == parent;
        let is_unchanged =
            matches!(self.update.matches[id], Match::Same(former) | Match::Bodies(former) if is_in_place(former));
        mode == Mode::AsBefore && is_unchanged && self.update.old_state(id) == State::Skipped
    }

    /// Why the statement's own text makes it run, if it does.
    fn own_reason(&self, id: Id) -> Option<&'static str> {
        let (update, statement) = (self.update, &self.new[id]);
        let has_moved_unseen = |former: Id| {
            statement.is_definition() && update.codes[id].is_empty() && self.old[former].line != statement.line
        };
        match update.matches[id] {
            Match::New => Some("it is new"),
            _ if update.old_state(id) != State::Ran => Some("it is now reached"),
            _ if update.is_full => Some("the whole module was asked for"),
            _ if update.is_edited && update.old_fact(id).is_some_and(|fact| fact.is_outdated) => {
                Some("what ran may not be this text")
            }
            Match::Bodies(_) | Match::Changed(_) if self.has_hook && statement.is_definition() => Some("it was edited"),
            Match::Same(former) if has_moved_unseen(former) => Some("it has moved"),
            // A class decides member by member.
            _ if statement.is_class() => None,
            Match::Changed(_) => Some("it was edited"),
            _ if self.is_overwritten(id) => Some("an earlier statement has set the same item"),
            Match::Bodies(_) if update.has_unapplied_code(id) => Some("its new code could not be swapped in"),
            _ => None,
        }
    }

    /// Whether it assigns an item that a statement before it has assigned in this pass.
    fn is_overwritten(&self, id: Id) -> bool {
        let statement = &self.new[id];
        let sets_item = matches!(statement.kind, Kind::Assignment { .. })
            && statement.uses.binds.is_empty()
            && !statement.uses.has_effects;
        sets_item && self.ran.iter().any(|&other| self.new[other].identity == statement.identity)
    }

    fn leaf(&mut self, id: Id, mode: Mode) -> Result<(), Error> {
        let statement = &self.new[id];
        if self.stays_skipped(id, mode) {
            return Ok(());
        }
        if matches!(statement.kind, Kind::Nothing) {
            self.facts[id].state = State::Ran;
            return Ok(());
        }
        let reason = self.own_reason(id);
        if statement.is_class() {
            return self.class(id, reason);
        }
        if let Some(reason) = reason {
            return self.run_statement(id, reason);
        }
        if let Some(name) = self.rebuilt_by(statement)
            && self.tx.adapters.repeats(self.globals, self.new.source(id))?
        {
            return self.run_statement(id, &format!("it fills `{name}`, which is made anew"));
        }
        if let Kind::ImportFrom { module, names } = &statement.kind {
            if self.is_tried(id) && self.has_lost_import(id) {
                return self.run_statement(id, "what it imports is gone");
            }
            self.keep(id)?;
            return self.follow_import(id, module, names);
        }
        if let Some(cause) = self.cause(id, None) {
            if self.must_follow(id, &cause) || self.is_repeated(id, &cause)? {
                return self.run_statement(id, &cause.to_string());
            }
            self.warn_kept(id, &cause);
        }
        if matches!(self.update.matches[id], Match::Bodies(_)) {
            self.decide(id, Action::Swapped, "only the code inside it was edited");
        }
        self.keep(id)
    }

    fn run_statement(&mut self, id: Id, reason: &str) -> Result<(), Error> {
        if self.new[id].is_definition() { self.define(id, reason, None) } else { self.assign(id, reason) }
    }

    /// Makes what a statement reads be as a fresh start would have it there.
    fn prepare(&mut self, id: Id) -> Result<(), Error> {
        self.prepare_reads(id, id)?;
        // The module's hook is promised the old objects as they were.
        if self.has_hook {
            return Ok(());
        }
        let (new, globals) = (self.new, self.globals);
        let statements = &new.statements[id..if new[id].is_class() { new[id].end } else { id + 1 }];
        let reads = || {
            let is_own = |it: &Statement, read: &Read| !it.is_definition() || read.usage != Usage::Call;
            statements.iter().flat_map(move |it| it.uses.reads.iter().filter(move |read| is_own(it, read)))
        };
        // What only holds an object is put right by the last walk.
        let computes = new[id].uses.sets_items
            || reads().any(|it| !it.is_annotation && (it.usage != Usage::Hold || it.path.len() > 1));
        let roots = |tx: &Transaction<'py>| {
            let mut roots = Vec::new();
            for read in reads() {
                let root = globals.get_item(&read.path[0]).ok().flatten();
                // A base is read for what it defines, and not for the instances or subclasses that it may list.
                let is_used =
                    |end| computes && !read.is_annotation && (read.usage != Usage::Hold || end < read.path.len());
                roots.extend((1..=read.path.len()).filter_map(|end| {
                    tx.changes
                        .resolve(root.clone(), &read.path[1..end])
                        .filter(|it| is_used(end) || !it.is_instance_of::<PyType>())
                }));
            }
            let near = globals_named(&roots);
            let far = globals_named(&near);
            roots
                .into_iter()
                .chain(near.into_iter().chain(far).filter(|it| computes || !it.is_instance_of::<PyType>()))
                .collect()
        };
        self.tx.catch_up(roots, globals, computes)
    }

    /// Notes that a statement is about to run, and returns its code.
    fn begin(&mut self, id: Id, reason: &str) -> Result<Obj<'py>, Error> {
        self.prepare(id)?;
        let code = self.code_of(id)?;
        let action = if self.update.old_state(id) == State::Ran { Action::Ran } else { Action::Added };
        self.decide(id, action, reason);
        self.tx.report.counts.statements_run += 1;
        Ok(code)
    }

    /// The code of a module-level statement, made of the code objects that its functions already have.
    fn code_of(&mut self, id: Id) -> Result<Obj<'py>, Error> {
        if let Some(code) = self.update.compiled.get(&id) {
            return Ok(code.clone());
        }
        let code = self.update.module.compile_statement(self.new, id, &[]).map_err(|cause| self.failure(id, cause))?;
        if self.facts[id].codes.is_empty() {
            self.facts[id].codes = CodeRef::all_in(&code);
        } else {
            adopt(&code, self.facts[id].codes.iter().map(|it| it.get(self.py)).collect())?;
        }
        Ok(code)
    }

    /// A statement at or after the one that the module is executing.
    fn unreached(&mut self, id: Id) -> Result<(), Error> {
        for id in std::iter::once(id).chain(self.new.inside(id).filter(|_| self.new[id].is_block())) {
            let (statement, former) = (&self.new[id], self.update.old_fact(id));
            let is_edited = self.update.differs_from_frame(id) && !matches!(statement.kind, Kind::Nothing);
            let fact = former.cloned().unwrap_or(Fact { state: State::Pending, ..Fact::default() });
            let is_running = fact.state == State::Running;
            self.facts[id] = Fact {
                codes: self.update.codes[id].clone(),
                is_outdated: !is_running && (fact.is_outdated || is_edited),
                ..fact
            };
            let name = self.new.describe(id);
            if is_edited {
                let message = if is_running {
                    format!("`{name}` is still executing as it was written before, and is not started again")
                } else {
                    format!(
                        "`{name}` comes after the statement that is executing, and the module will go on with its old text"
                    )
                };
                let place = Some(self.update.module.place(statement.line));
                let warning = Warning {
                    place,
                    message,
                    hint: "restart the program to apply that edit".into(),
                    needs_restart: true,
                };
                self.tx.plans.unreached.push((self.globals.clone().into_any(), warning));
                self.decide(id, Action::Kept, if is_running { "it is executing" } else { "it has not been reached" });
            } else if is_running
                && !matches!(statement.kind, Kind::Loop)
                && let Some(cause) = self.cause(id, None).filter(|it| it.effect == Effect::Value && it.is_direct)
            {
                let warning = Warning {
                    place: Some(self.update.module.place(statement.line)),
                    message: format!("`{name}` is still executing with the old `{}`", cause.name),
                    hint: "restart the program to apply that edit".into(),
                    needs_restart: true,
                };
                self.tx.plans.begun.push((self.globals.clone().into_any(), warning));
            }
        }
        Ok(())
    }

    /// Calls the module's `__reload__`, which may put old objects back.
    fn call_hook(&mut self) -> Result<(), Error> {
        let Some(hook) = self.get("__reload__") else { return Ok(()) };
        let line =
            self.new.module_level().find(|&id| self.new[id].binds("__reload__")).map_or(1, |id| self.new[id].line);
        let (earlier, old) = (self.globals.copy()?, self.before.copy()?);
        self.tx.copies.push(old.clone().into_any());
        hook.call1((old,)).map_err(|cause| self.update.module.failure(line, cause))?;
        for (key, value) in self.globals.copy()? {
            let (Ok(name), false) = (key.extract::<&str>(), earlier.get_item(&key)?.is_some_and(|it| it.is(&value)))
            else {
                continue;
            };
            if self.before.get_item(&key)?.is_some_and(|it| it.is(&value)) {
                self.tx.changes.unvalue(self.globals, name);
                self.tx.pairs.remove(&value, self.globals);
            } else {
                self.tx.changes.value(self.globals, name);
            }
            if let Some(id) = self.last_binder(name, Id::MAX).filter(|_| value.is_callable()) {
                self.facts[id].bindings.push(super::bindings::Binding::new(name.into(), &value, true));
            }
        }
        Ok(())
    }
}
