//! Why an unchanged statement is affected by a change, and whether it may run again.

use std::fmt::{self, Display};

use pyo3::prelude::*;
use pyo3::types::{PyList, PyType};
use rustc_hash::FxHashSet;

use super::Pass;
use crate::cpython::{Class, Obj, classes};
use crate::reload::caches::is_disposable;
use crate::reload::changes::{Effect, Mark, Reach};
use crate::reload::finder;
use crate::reload::report::Action;
use crate::reload::source::diff::Match;
use crate::reload::source::{Form, Id, Kind, Read, Statement, Usage, mangle};

/// Calls that only say something. They have no result to go stale, and nothing to undo.
const MESSAGES: [&str; 10] =
    ["print", "pprint", "debug", "info", "warning", "warn", "error", "exception", "critical", "sleep"];

pub struct Cause {
    pub effect: Effect,
    pub name: String,
    /// Whether the statement names it itself, rather than a function that it calls.
    pub is_direct: bool,
    /// Whether it no longer exists.
    pub is_gone: bool,
}

impl Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (verb, fate) = match self.effect {
            _ if self.is_gone => ("reads", "is gone"),
            Effect::Value if self.is_direct => ("reads", "changed"),
            Effect::Value => ("calls code that reads", "changed"),
            Effect::Behaviour if !self.is_direct => ("calls code that uses", "was edited"),
            Effect::Behaviour | Effect::Constructor => ("calls", "was edited"),
        };
        write!(f, "it {verb} `{}`, which {fate}", self.name)
    }
}

pub fn is_message(statement: &Statement) -> bool {
    matches!(&statement.kind, Kind::Call { callee } if callee.last().is_some_and(|name| MESSAGES.contains(&name.as_str())))
}

/// Whether a statement changes something other than the names that it binds.
pub fn leaves_traces(statement: &Statement) -> bool {
    match statement.kind {
        Kind::Call { .. } => !is_message(statement),
        Kind::Assignment { .. } => {
            statement.uses.binds.is_empty() && !(statement.uses.stores.is_empty() && statement.uses.mutates.is_empty())
        }
        _ => false,
    }
}

impl<'a, 'py> Pass<'a, 'py> {
    /// The lists that an edited or removed call added to, if an adapter says that such calls can be made again.
    pub(super) fn lists_to_rebuild(&self) -> PyResult<Vec<&'a str>> {
        let same: FxHashSet<_> = self
            .new
            .module_level()
            .filter_map(|id| self.update.matches[id].old().filter(|_| !self.update.matches[id].is_edited()))
            .collect();
        let mut names = Vec::new();
        for former in self.old.module_level().filter(|former| !same.contains(former)) {
            if let Kind::Call { callee } = &self.old[former].kind
                && callee.first().and_then(|name| self.get(name)).is_some_and(|it| it.is_exact_instance_of::<PyList>())
                && self.tx.adapters.repeats(self.globals, self.old.source(former))?
            {
                names.push(callee[0].as_str());
            }
        }
        Ok(names)
    }

    /// The one of those lists that a statement makes or adds to.
    pub(super) fn rebuilt_by(&self, statement: &Statement) -> Option<&'a str> {
        let fills = |name: &&str| statement.binds(name) || statement.uses.mutates.iter().any(|path| path == &[*name]);
        self.rebuilt.iter().copied().find(fills)
    }

    /// What a read starts from. `class` is the one whose body it is in.
    pub(super) fn root_of(&self, read: &Read, class: Option<&Class<'py>>) -> Option<Obj<'py>> {
        let found = match class.filter(|_| read.is_class_local) {
            Some(class) => classes::class_dict(class)
                .get_item(mangle(&class.name().ok()?.to_string_lossy(), &read.path[0]))
                .ok()?,
            None => self.get(&read.path[0]),
        };
        found.map(|it| self.tx.pairs.current(&it))
    }

    /// Whether nothing gives `name` a value before statement `id` any more.
    fn is_gone(&self, id: Id, name: &str) -> bool {
        let is_builtin = || self.py.import("builtins").and_then(|it| it.hasattr(name)).unwrap_or(false);
        let is_lost =
            self.get(name).is_none() || self.is_bound_by_statement(name) && self.star_value(name, id).is_none();
        is_lost && !self.may_be_bound(name, id) && !is_builtin() && !self.is_tried(id)
    }

    /// Whether a statement is in the body of a `try`, where it may as well run, and raise.
    pub(super) fn is_tried(&self, id: Id) -> bool {
        self.new[id].parent.is_some_and(|(block, suite)| {
            suite == 0 && matches!(self.new[block].kind, Kind::Block { form: Form::Try, .. })
                || self.new[block].suppresses()
        })
    }

    fn cause_in(&self, id: Id, read: &Read, class: Option<&Class<'py>>) -> Option<Cause> {
        let (is_definition, id) = (self.new[id].is_definition(), self.new.outermost(id));
        let (changes, root) = (&self.tx.changes, self.root_of(read, class));
        let direct = |effect, name: String, is_gone| Cause { effect, name, is_direct: true, is_gone };
        let name = &read.path[0];
        if !read.is_class_local
            && (changes.has_value(self.globals, name, self.since) || self.has_other_binder(id, name))
        {
            let is_deferred = read.is_annotation && !read.is_certain;
            return Some(direct(Effect::Value, name.clone(), !is_deferred && self.is_gone(id, name)));
        }
        let root = root?;
        // `C.limit = 2` has the last word on `limit`. What is made anew also has its own `__name__` and the like.
        let stored = self.new[id]
            .uses
            .stores
            .iter()
            .filter_map(|path| path.split_last())
            .filter(|(_, owner)| *owner == read.path);
        for (attribute, owner) in
            stored.filter_map(|(attribute, _)| Some((attribute, changes.resolve(Some(root.clone()), &read.path[1..])?)))
        {
            let is_anew =
                [Mark::Replaced, Mark::Reshaped].into_iter().any(|mark| changes.has(&owner, mark, self.since));
            if changes.has_value(&owner, attribute, self.since) || is_anew && attribute.starts_with("__") {
                return Some(direct(Effect::Value, format!("{}.{attribute}", read.path.join(".")), false));
            }
        }
        if let Some(effect) = changes.effect(root.clone(), &read.path[1..], read.usage, self.since) {
            let is_gone = root.cast::<PyModule>().is_ok_and(|it| {
                read.path.get(1).is_some_and(|name| {
                    ![name, "__getattr__"].iter().any(|name| it.dict().contains(*name).unwrap_or(true))
                })
            });
            return Some(direct(effect, read.path.join("."), is_gone));
        }
        let callee = changes.resolve(Some(root), &read.path[1..]).filter(|_| read.usage == Usage::Call)?;
        // A class's decorator may call its methods.
        let subject = self.new[id].uses.defines.last().and_then(|name| self.get(name)?.cast_into::<PyType>().ok());
        let subject = |reach| subject.as_ref().filter(|_| reach == Reach::Calls);
        let used =
            |reach, is_due: bool| is_due.then(|| changes.used_by(&callee, subject(reach), reach, self.since)).flatten();
        let value = used(Reach::Values, changes.has_any_value())
            .or_else(|| used(Reach::Registries, is_definition && changes.has_any_value()));
        let (effect, name) = match value {
            Some(name) => (Effect::Value, name),
            None if is_definition => (Effect::Behaviour, used(Reach::Calls, true)?),
            None => (Effect::Behaviour, used(Reach::Everything, self.has_bound_data(id))?),
        };
        Some(Cause { effect, name, is_direct: false, is_gone: false })
    }

    /// Whether a statement's result is mere data, which unlike an instance follows no edit by itself.
    fn has_bound_data(&self, id: Id) -> bool {
        let is_data = |value: Obj<'py>| {
            let parts = finder::parts(&value).into_iter().chain(finder::sample(&value));
            let is_part = |it: Obj<'py>| is_disposable(&it) || finder::builtin_length(&it).is_some();
            is_disposable(&value) || finder::builtin_length(&value).is_some() && parts.into_iter().all(is_part)
        };
        let statement = &self.new[id];
        matches!(statement.kind, Kind::Assignment { .. })
            && statement.uses.binds.iter().filter_map(|name| self.get(name)).any(|it| !it.is_none() && is_data(it))
    }

    /// The weightiest change among what a statement reads.
    pub(super) fn cause(&self, id: Id, class: Option<&Class<'py>>) -> Option<Cause> {
        let statement = &self.new[id];
        let has_changes = self.tx.changes.epoch > self.since || self.names.is_reordered;
        let causes =
            statement.uses.reads.iter().filter(|_| has_changes).filter_map(|read| self.cause_in(id, read, class));
        // An instance follows its class's edits by itself, unless it is a decorator that has had its say.
        causes
            .filter(|it| {
                it.effect > Effect::Constructor || statement.is_definition() && !statement.decorators().is_empty()
            })
            .max_by_key(|it| (it.is_gone, it.effect, it.is_direct))
    }

    /// Whether an assignment runs only for its annotation, so that its name keeps the program's value.
    pub(super) fn runs_for_annotation(&self, id: Id, class: Option<&Class<'py>>) -> bool {
        let (annotations, others): (Vec<_>, Vec<_>) = self.new[id].uses.reads.iter().partition(|it| it.is_annotation);
        let is_affected = |read: &&Read| read.is_class_local || self.cause_in(id, read, class).is_some();
        let has_new_annotation = match self.update.matches[id] {
            Match::Same(_) => annotations.iter().any(is_affected),
            Match::Changed(former) => self.new[id].header != 0 && self.old[former].header == self.new[id].header,
            _ => false,
        };
        has_new_annotation
            && matches!(self.new[id].kind, Kind::Assignment { .. })
            && !self.update.is_full
            && !others.iter().any(is_affected)
    }

    /// Whether a statement does nothing but add to the built-in container in `name`.
    pub(super) fn builds_on(&self, id: Id, name: &str) -> bool {
        let uses = &self.new[id].uses;
        let is_method = |read: &Read| read.path.len() == 2 && read.path[0] == name;
        let has_other_call = uses.reads.iter().any(|read| read.usage == Usage::Call && !is_method(read));
        let is_simple = matches!(self.new[id].kind, Kind::Call { .. } | Kind::Assignment { .. } | Kind::Other);
        is_simple && !has_other_call && uses.binds.is_empty() && uses.mutates.iter().any(|path| path == &[name])
    }

    pub(super) fn must_follow(&self, id: Id, cause: &Cause) -> bool {
        let statement = &self.new[id];
        let is_fresh =
            |name: &str| self.is_renewed(name) && self.get(name).is_some_and(|it| finder::is_mutable_container(&it));
        let fills_fresh =
            || statement.uses.mutates.iter().any(|path| is_fresh(&path[0]) && self.builds_on(id, &path[0]));
        let is_spent = |read: &Read| {
            let is_iterator = |it: Obj<'py>| classes::lookup(&it.get_type(), "__next__").is_some();
            read.usage == Usage::Derive
                && read.path.len() == 1
                && !self.is_renewed(&read.path[0])
                && self.get(&read.path[0]).is_some_and(is_iterator)
        };
        let is_pure = !statement.uses.has_effects && !statement.uses.reads.iter().any(is_spent);
        let is_repeatable = is_pure || self.repeats_calls || fills_fresh();
        !cause.is_gone && (statement.is_definition() || cause.effect == Effect::Value && is_repeatable)
    }

    /// Whether an adapter wants a statement that makes a call to follow too.
    pub(super) fn is_repeated(&self, id: Id, cause: &Cause) -> PyResult<bool> {
        Ok(cause.effect == Effect::Value
            && !cause.is_gone
            && self.tx.adapters.repeats(self.globals, self.new.source(id))?)
    }

    pub(super) fn warn_kept(&mut self, id: Id, cause: &Cause) {
        self.decide(id, Action::Kept, &cause.to_string());
        if is_message(&self.new[id]) {
            return;
        }
        let (name, what) = (
            self.new.qualified(id),
            if self.new[id].uses.binds.is_empty() { "did not run again" } else { "keeps its value" },
        );
        let hint = if cause.is_gone {
            "a fresh start would fail here, so change this statement too"
        } else {
            "edit the statement to run it again"
        };
        self.warn(id, format!("`{name}` {what}, though {cause}"), hint, false);
    }
}
