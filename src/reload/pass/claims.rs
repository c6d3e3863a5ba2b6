//! Keys of a registry that more than one definition wants. After a fresh start the last to run has the key.

use pyo3::prelude::*;

use super::Pass;
use super::tally::{Tally, stands_for};
use crate::cpython::Obj;
use crate::reload::registries::Registration;
use crate::reload::source::Id;
use crate::reload::transaction::Transaction;
use crate::reload::{finder, loaded};

/// A later definition's claim to a key that an earlier one has just taken. It lapses if the later one runs again.
pub struct Claim<'py> {
    table: Obj<'py>,
    key: Obj<'py>,
    later: Obj<'py>,
    earlier: Obj<'py>,
}

impl<'py> Transaction<'py> {
    /// Gives the keys back, once every module has been visited.
    pub fn honour_claims(&mut self) -> PyResult<()> {
        for Claim { table, key, later, earlier } in std::mem::take(&mut self.claims) {
            let is_removed = stands_for(&later, &|it| self.removed_objects.iter().any(|(gone, _)| gone.is(it)));
            if !is_removed && table.get_item(&key).is_ok_and(|it| it.is(&earlier)) {
                table.set_item(key, self.pairs.current(&later))?;
            }
        }
        Ok(())
    }
}

impl<'py> Pass<'_, 'py> {
    /// Whether a module that a fresh start loads after this one has defined a function or class.
    pub(super) fn is_from_later_module(&self, definition: &Obj<'py>) -> bool {
        let record = super::relocated::origin(definition).and_then(|(_, home)| loaded::record_of(&home));
        // One that this reload has imported is later only by the clock.
        let is_just_imported =
            || self.tx.start.made_since().is_some_and(|made| made.iter().any(|it| it.is(definition)));
        record.is_some_and(|it| it.order() > self.update.module.record.order()) && !is_just_imported()
    }

    pub(super) fn drop_claims(&mut self, registration: &Registration<'py>) {
        self.tx.claims.retain(|claim| !stands_for(&claim.later, &|it| registration.was(it)));
    }

    /// Notes the keys that the definition which has just run took from an entry that `is_later`.
    pub(super) fn note_claims(&mut self, tally: &Tally<'py>, is_later: impl Fn(&Self, &Obj<'py>) -> bool) {
        for (key, was, is) in tally.entries_then_and_now() {
            if !was.is(&is) && !finder::is_mutable_container(was) && is_later(self, was) {
                let (table, key) = (tally.value.clone(), key.clone());
                self.tx.claims.push(Claim { table, key, later: was.clone(), earlier: is });
            }
        }
    }

    /// `id` was a copy of an earlier definition, decorators and all, and has now been given a key of its own.
    pub(super) fn give_key_back(&self, id: Id, former: Id, tally: &Tally<'py>) -> PyResult<()> {
        let decorators = self.old[former].decorators();
        let twin = self.new.module_level().filter(|&it| it < id && self.new[it].decorators() == decorators).last();
        let twin = twin.filter(|_| !decorators.is_empty()).and_then(|it| self.get(self.name_of(it)));
        let old = self.update.old.facts[former].binding(self.name_of(id)).and_then(|it| it.value(self.py, None));
        let Some((twin, old)) = twin.zip(old).filter(|(twin, _)| !tally.holds(&|it| it.is(twin))) else {
            return Ok(());
        };
        let mut left = tally.entries_then_and_now().filter(|(_, was, is)| was.is(is) && is.is(&old));
        left.try_for_each(|(key, _, _)| tally.value.set_item(key, &twin))
    }
}
