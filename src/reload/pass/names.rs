//! Names that several statements bind, or that no statement binds any more.
//!
//! A statement that runs again must see each name as it was at that point of the module, and must
//! not leave its own value in a name that a later statement owns.

use std::cell::OnceCell;

use pyo3::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Pass;
use crate::cpython::Obj;
use crate::reload::bindings::{Binding, same_value};
use crate::reload::facts::State;
use crate::reload::report::Error;
use crate::reload::source::{Id, Kind};
use crate::reload::update::Update;
use crate::reload::{finder, journal, loaded};

/// The new statements that bind each name, and the last old one that did.
type Binders<'a> = FxHashMap<&'a str, (Vec<Id>, Option<Id>)>;

pub struct Names<'a, 'py> {
    /// What the statements that ran in this pass bound.
    values: FxHashMap<(Id, &'a str), Obj<'py>>,
    binders: OnceCell<Binders<'a>>,
    /// The names that have been disturbed, each with the statement whose value it has now, if any.
    /// Every other name has the program's own value.
    pub holders: FxHashMap<&'a str, Option<Id>>,
    pub old_has_successor: FxHashMap<Id, Id>,
    /// Whether some statements have changed places.
    pub is_reordered: bool,
}

impl Names<'_, '_> {
    pub fn of(update: &Update) -> Self {
        let pairs = update
            .new
            .module_level()
            .filter(|_| update.is_edited)
            .filter_map(|id| Some((update.matches[id].old()?, id)));
        let is_reordered = !update.new.module_level().filter_map(|id| update.matches[id].old()).is_sorted();
        Self {
            is_reordered,
            values: FxHashMap::default(),
            binders: OnceCell::new(),
            holders: FxHashMap::default(),
            old_has_successor: pairs.collect(),
        }
    }
}

fn has_run(state: State) -> bool {
    matches!(state, State::Ran | State::Running)
}

impl<'a, 'py> Pass<'a, 'py> {
    pub(super) fn binders(&self, name: &str) -> (&[Id], Option<Id>) {
        let all = self.names.binders.get_or_init(|| {
            let mut all = Binders::default();
            for id in self.new.module_level() {
                self.new[id].uses.binds.iter().for_each(|name| all.entry(name).or_default().0.push(id));
            }
            for id in self.old.module_level().filter(|&id| has_run(self.update.old.facts[id].state)) {
                self.old[id].uses.binds.iter().for_each(|name| all.entry(name).or_default().1 = Some(id));
            }
            all
        });
        all.get(name).map_or((&[], None), |(binders, last)| (binders, *last))
    }

    /// The last statement before `end` that has bound `name`.
    pub(super) fn last_binder(&self, name: &str, end: Id) -> Option<Id> {
        self.binders(name).0.iter().copied().rfind(|&id| id < end && has_run(self.facts[id].state))
    }

    /// Whether a statement up to `id` binds `name`, and has run or has yet to be visited.
    pub(super) fn may_be_bound(&self, name: &str, id: Id) -> bool {
        let is_own = self.new[id].is_class() || matches!(self.new[id].kind, Kind::Loop);
        self.binders(name)
            .0
            .iter()
            .any(|&it| if it == id { is_own } else { it < id && (has_run(self.facts[it].state) || it > self.position) })
    }

    /// Whether the program's own value of `name` descends from this statement's.
    pub(super) fn owns(&self, id: Id, name: &str) -> bool {
        self.update.matches[id].old().is_some_and(|former| self.binders(name).1 == Some(former))
    }

    /// Whether a statement that ran in this pass gave `name` its present value.
    pub(super) fn is_renewed(&self, name: &str) -> bool {
        self.names.holders.get(name).is_some_and(|holder| holder.is_some_and(|id| self.ran.contains(&id)))
    }

    pub(super) fn earlier(&self, name: &str) -> Option<Obj<'py>> {
        self.before.get_item(name).ok().flatten()
    }

    /// What an old statement bound `name` to, if that is still known.
    pub(super) fn recorded(&self, former: Id, name: &str) -> Option<Obj<'py>> {
        let value = self.update.old.facts[former].binding(name)?.value(self.py, self.earlier(name))?;
        Some(self.tx.pairs.current(&value))
    }

    pub(super) fn put_state_back(&mut self, name: &str) -> PyResult<()> {
        self.names.holders.remove(name);
        self.tx.changes.unvalue(self.globals, name);
        journal::put(self.globals, name, self.earlier(name).map(|it| self.tx.pairs.current(&it)).as_ref())
    }

    /// Records that a statement has just bound `name`. If its value is what it was, the change is
    /// none, and `keeps_state` lets the program's own value stay.
    pub(super) fn note_bound(&mut self, id: Id, name: &'a str, former: Option<Id>, keeps_state: bool) -> PyResult<()> {
        self.names.holders.insert(name, Some(id));
        self.names.values.extend(self.get(name).map(|value| ((id, name), value)));
        let is_same = former
            .and_then(|former| self.recorded(former, name))
            .zip(self.get(name))
            .is_some_and(|(old, new)| same_value(&old, &new));
        let is_deleted = self.get(name).is_none() && self.earlier(name).is_none();
        if !is_same && !is_deleted {
            self.tx.changes.value(self.globals, name);
        } else if keeps_state && self.owns(id, name) {
            self.put_state_back(name)?;
        } else if self.binders(name).1 == former {
            self.tx.changes.unvalue(self.globals, name);
        }
        Ok(())
    }

    /// A star import has a new value for `name`, which a later statement binds too.
    pub(super) fn offer(&mut self, name: &str) {
        if let Some(name) =
            self.binders(name).0.first().and_then(|&id| self.new[id].uses.binds.iter().find(|it| *it == name))
        {
            self.names.holders.insert(name, None);
            self.tx.changes.value(self.globals, name);
        }
    }

    /// A statement that does not run keeps its facts, and takes back the names that others disturbed.
    pub(super) fn keep(&mut self, id: Id) -> Result<(), Error> {
        if let Some(fact) = self.update.old_fact(id) {
            let own = &mut self.facts[id];
            (own.state, own.bindings, own.origin, own.is_outdated) =
                (fact.state, fact.bindings.clone(), fact.origin, fact.is_outdated);
        }
        for name in self.new[id]
            .uses
            .binds
            .iter()
            .filter(|_| self.names.is_reordered || !self.names.holders.is_empty())
            .collect::<Vec<_>>()
        {
            let is_overtaken = || self.binders(name).0.iter().any(|&it| it < id && self.owns(it, name));
            if self.names.holders.contains_key(name.as_str()) && self.owns(id, name) {
                self.put_state_back(name)?;
            } else if self.names.is_reordered && is_overtaken() {
                self.names.holders.insert(name, None);
                self.tx.changes.value(self.globals, name);
            }
        }
        Ok(())
    }

    /// Makes the names that statement `id` reads be as they were just before `point`.
    pub(super) fn prepare_reads(&mut self, id: Id, point: Id) -> Result<(), Error> {
        let end = if self.new[id].is_class() { self.new[id].end } else { id + 1 };
        let reads =
            self.new.statements[id..end].iter().flat_map(|it| &it.uses.reads).filter(|read| !read.is_class_local);
        // A metaclass or a decorator may look at a placeholder that has the definition's name.
        let is_placeholder = |name: &&String| {
            self.last_binder(name, point).is_some_and(|it| {
                matches!(self.new[it].kind, Kind::Assignment { .. }) && !self.new[it].uses.has_effects
            })
        };
        let own: Vec<_> = self.new[id].uses.defines.iter().filter(is_placeholder).collect();
        let mut seen = FxHashSet::default();
        let mut names: Vec<&'a str> =
            reads.map(|read| &read.path[0]).chain(own).map(String::as_str).filter(|name| seen.insert(*name)).collect();
        // A value that has to be worked out again disturbs others, which are then rewound a second time.
        names.extend_from_within(..);
        for name in names {
            self.rewind(name, point)?;
            if let Some(value) = self.get(name).filter(|it| self.tx.pairs.has(it)) {
                journal::put(self.globals, name, Some(&self.tx.pairs.current(&value)))?;
            }
        }
        Ok(())
    }

    fn rewind(&mut self, name: &'a str, point: Id) -> Result<(), Error> {
        let Some(binder) = self.last_binder(name, point) else {
            // `open = wrap(open)` reads the built-in.
            let is_shadowed = self.binders(name).0.contains(&point) && self.py.import("builtins")?.hasattr(name)?;
            let imported =
                self.binders(name).0.iter().any(|&id| id >= point).then(|| self.star_value(name, point)).flatten();
            if is_shadowed || imported.is_some() {
                self.names.holders.insert(name, None);
                journal::put(self.globals, name, imported.as_ref())?;
            } else if self.is_read_too_early(name, point)? {
                let message =
                    format!("`{}` reads `{name}`, which is not defined until later", self.new.describe(point));
                self.warn(point, message, "a fresh start would fail here, so move one of the two", false);
            }
            return Ok(());
        };
        match self.names.holders.get(name) {
            Some(&holder) if holder == Some(binder) => Ok(()),
            None if self.owns(binder, name) || !self.update.old_state(binder).eq(&State::Ran) => Ok(()),
            _ => self.restore(binder, name, point),
        }
    }

    /// Whether only statements after `point` bind a name that it is certain to read.
    fn is_read_too_early(&self, name: &str, point: Id) -> PyResult<bool> {
        let statement = &self.new[point];
        let mut reads = self.new.statements[point..statement.end].iter().flat_map(|it| &it.uses.reads);
        Ok(statement.parent.is_none()
            && !statement.is_block()
            && self.binders(name).0.first().is_some_and(|&first| first > point)
            && reads.any(|read| read.path[0] == name && read.is_certain && !read.is_class_local)
            && !name.starts_with("__")
            && !self.new.declared_global.contains(name)
            && !self.py.import("builtins")?.hasattr(name)?)
    }

    /// Gives `name` the value that it had from `binder` until just before `point`.
    fn restore(&mut self, binder: Id, name: &'a str, point: Id) -> Result<(), Error> {
        if self.owns(binder, name) && !self.ran.contains(&binder) {
            let is_last = self.last_binder(name, Id::MAX) == Some(binder);
            self.put_state_back(name)?;
            if !is_last {
                // A later statement has bound it, and gets it back at the end.
                self.names.holders.insert(name, Some(binder));
                self.tx.changes.value(self.globals, name);
            }
            return Ok(());
        }
        let statement = &self.new[binder];
        let binding = self.facts[binder].binding(name).filter(|_| !matches!(statement.kind, Kind::Loop));
        let own = self.names.values.get(&(binder, name)).cloned();
        let is_final = own.is_some() && self.last_binder(name, Id::MAX) == Some(binder);
        let value = own.or_else(|| binding?.value(self.py, self.earlier(name))).map(|it| self.tx.pairs.current(&it));
        let is_intact = is_final
            || value
                .as_ref()
                .is_some_and(|it| !binding.is_some_and(Binding::is_opaque) || !finder::is_mutable_container(it));
        let is_harmless = match statement.kind {
            Kind::Assignment { is_empty_container, .. } => is_empty_container || !statement.uses.has_effects,
            Kind::Import { .. } | Kind::ImportFrom { .. } | Kind::Function { .. } | Kind::Other => {
                !statement.uses.has_effects
            }
            _ => false,
        };
        let repeats = |this: &Self, id| this.tx.adapters.repeats(this.globals, this.new.source(id));
        if !is_intact && (is_harmless || repeats(self, binder)?) {
            self.replay(binder)?;
            let is_builder = |id: Id| {
                let mutates = self.new[id].uses.mutates.iter().any(|path| path == &[name]);
                self.builds_on(id, name) || mutates && repeats(self, id).unwrap_or(false)
            };
            let builders = self
                .new
                .module_level()
                .filter(|&id| id > binder && id < point && self.facts[id].state == State::Ran && is_builder(id));
            return builders.collect::<Vec<_>>().into_iter().try_for_each(|id| self.replay(id));
        }
        if !is_intact && point != Id::MAX {
            let message = format!(
                "`{}` ran with the present `{name}`, since the value that it had at this point is gone",
                self.new.describe(point)
            );
            self.warn(point, message, "restart the program if that matters", false);
        }
        self.names.holders.insert(name, Some(binder));
        Ok(journal::put(self.globals, name, value.or(self.earlier(name)).as_ref())?)
    }

    /// Runs a harmless statement again, only for a value that a later one needs.
    pub(super) fn replay(&mut self, id: Id) -> Result<(), Error> {
        stacker::maybe_grow(128 << 10, 1 << 20, || self.prepare_reads(id, id))?;
        let code = self.code_of(id)?;
        self.watch(id)?;
        loaded::observe(&code, self.globals).map_err(|cause| self.failure(id, cause))?;
        self.names.holders.extend(self.new[id].uses.binds.iter().map(|name| (name.as_str(), Some(id))));
        Ok(())
    }

    pub(super) fn is_bound_by_statement(&self, name: &str) -> bool {
        !self.binders(name).0.is_empty()
    }

    /// A statement that has moved past another may read a name from another statement than before.
    pub(super) fn has_other_binder(&self, id: Id, name: &str) -> bool {
        let Some(former) = self.update.matches[id].old().filter(|_| self.names.is_reordered) else { return false };
        let olds = self
            .binders(name)
            .0
            .iter()
            .filter(|&&it| self.update.old_state(it) == State::Ran)
            .filter_map(|&it| self.update.matches[it].old());
        self.last_binder(name, id).and_then(|it| self.update.matches[it].old()) != olds.filter(|&it| it < former).max()
    }

    /// Leaves each disturbed name with the value of the last statement that binds it.
    pub(super) fn settle_names(&mut self) -> Result<(), Error> {
        // Working one value out again may disturb the names that it was computed from.
        for _ in 0..3 {
            self.settle_once()?;
        }
        self.note_removed_definitions();
        self.warn_of_moved_writes();
        Ok(())
    }

    fn settle_once(&mut self) -> Result<(), Error> {
        let mut names: Vec<_> = self.names.holders.keys().copied().collect();
        names.sort_unstable();
        for name in names {
            let Some(&holder) = self.names.holders.get(name) else { continue };
            match self.last_binder(name, Id::MAX) {
                None => match self.star_value(name, Id::MAX) {
                    Some(value) => journal::put(self.globals, name, Some(&self.tx.pairs.current(&value)))?,
                    None => self.remove_name(name)?,
                },
                // A running loop goes on from an edited value.
                Some(last)
                    if self.facts[last].state == State::Running
                        && self.is_renewed(name)
                        && self.tx.changes.has_value(self.globals, name, self.since) => {}
                Some(last) if holder == Some(last) && (self.ran.contains(&last) || !self.owns(last, name)) => {}
                Some(last) => self.restore(last, name, Id::MAX)?,
            }
            // The statement that now has the last word may have given this value all along.
            let is_as_before = self
                .earlier(name)
                .zip(self.get(name))
                .is_some_and(|(old, new)| same_value(&self.tx.pairs.current(&old), &new));
            if !is_as_before && self.last_binder(name, Id::MAX).is_some_and(|last| !self.owns(last, name)) {
                self.tx.changes.value(self.globals, name);
            }
        }
        Ok(())
    }
}
