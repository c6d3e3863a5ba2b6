//! A reload's walks over the heap: one at its end, and one before any statement that would
//! otherwise meet an old definition, or an instance which its class has left behind.

use std::cell::RefCell;
use std::rc::Rc;

use pyo3::prelude::*;
use pyo3::types::PyType;

use super::changes::Epoch;
use super::finder;
use super::registries::{self, Registration};
use super::report::Error;
use super::transaction::Transaction;
use crate::cpython::{AddrSet, Class, Dict, Obj, addr, classes, frames};
use crate::remap::retired::Retired;
use crate::remap::{Remap, Request};

#[derive(Default)]
pub struct Walks<'py> {
    /// Those that have begun. The journal undoes each one that is still here.
    remaps: Vec<Rc<RefCell<Option<Remap<'py>>>>>,
    /// The old objects that have been remapped, and the instances that were copied on the way.
    remapped: AddrSet,
    copies: AddrSet,
    /// How many registrations, reshapings and changes of hash have been dealt with.
    registrations: usize,
    reshapings: usize,
    rehashed: usize,
    /// The changes that the caches have been cleared for.
    cleared: Epoch,
}

impl<'py> Transaction<'py> {
    /// The classes whose instances are waiting for the next walk.
    fn outdated_classes(&self) -> Vec<Class<'py>> {
        let replaced = self.pairs.old_classes().filter(|it| !self.walks.remapped.contains(&addr(it)));
        let reshaped =
            self.reshapings[self.walks.reshapings..].iter().filter(|it| !it.added.is_empty() || !it.stale.is_empty());
        replaced.chain(reshaped.map(|it| it.class.clone())).collect()
    }

    /// Walks the heap now if a statement can get from `roots` to an instance that is out of date, or to any old
    /// definition if it `computes` with what it finds.
    pub fn catch_up(
        &mut self,
        roots: impl FnOnce(&Self) -> Vec<Obj<'py>>,
        globals: &Dict<'py>,
        computes: bool,
    ) -> Result<(), Error> {
        if computes && std::mem::replace(&mut self.walks.cleared, self.changes.epoch) < self.changes.epoch {
            self.clear_edited_caches();
            self.clear_dependent_caches();
        }
        let mut outdated = self.outdated_classes();
        outdated.extend(self.rehashed[self.walks.rehashed..].iter().filter(|_| computes).cloned());
        let is_old = |it: &Obj| self.pairs.has(it) && !self.walks.remapped.contains(&addr(it));
        if outdated.is_empty() && !(computes && self.pairs.olds().any(is_old)) {
            return Ok(());
        }
        let family: AddrSet = classes::with_descendants(outdated).iter().map(addr).collect();
        let has_old_kin = |class: &Class<'py>| {
            classes::is_python_class(class)
                && classes::mro(class).iter().chain(&classes::subclasses(class)).any(|it| is_old(it))
        };
        let is_outdated = |it: &Obj<'py>| {
            family.contains(&(it.get_type_ptr() as usize)) && !self.pairs.has(it)
                || computes && (is_old(it) || it.cast::<PyType>().is_ok_and(has_old_kin))
        };
        if finder::search(&roots(self), globals, |it| is_outdated(it) || finder::sample(it).iter().any(is_outdated))
            .is_some()
        {
            self.walk(false)?;
        }
        Ok(())
    }

    /// Points everything at the new objects, and brings instances in line. Their hooks run only if `is_last`.
    fn walk(&mut self, is_last: bool) -> Result<(), Error> {
        let mut pairs = self.pairs.resolved();
        pairs.retain(|(old, _)| !self.walks.remapped.contains(&addr(old)));
        let unmerged = &mut self.registrations[self.walks.registrations..];
        let watched = self.reshapings.iter().map(|it| &it.class).chain(self.dependents.iter().map(|it| &it.class));
        let request = Request {
            pairs,
            ignore: self.copies.clone(),
            watched: watched.filter_map(|it| self.pairs.current(it).cast_into().ok()).collect(),
            rehashed: self.rehashed.clone(),
            also_find: unmerged.iter().filter(|it| it.has_predecessor()).flat_map(Registration::carriers).collect(),
            keep_frame_locals: !self.options.rebind_frame_locals,
            keep_instance_classes: !self.options.patch_instances,
        };
        if request.pairs.is_empty() && request.watched.is_empty() && request.rehashed.is_empty() {
            return Ok(());
        }
        let (counts, olds) = (&mut self.report.counts, request.pairs.iter().map(|(old, _)| addr(old)).collect());
        counts.heap_walks += 1;
        counts.objects_replaced += request.pairs.len();
        counts.frames_rebound += if request.keep_frame_locals { 0 } else { frames::count_holding(self.py, &olds) };
        let made = request.watched.first().and_then(|_| self.start.made_since()).unwrap_or_default();
        let is_fresh = |it: &Obj| !self.pairs.has(&it.get_type()) && !self.walks.copies.contains(&addr(it));
        let fresh = made.into_iter().filter(is_fresh).map(|it| addr(&it)).collect();

        let journal = &mut self.journal;
        let remap = Remap::begin(self.py, &request, |holders| registries::merge(unmerged, holders, journal));
        let remap = remap.map_err(|cause| self.refusal(cause))?;
        (self.walks.registrations, self.walks.reshapings) = (self.registrations.len(), self.reshapings.len());
        self.walks.rehashed = self.rehashed.len();
        for (old, new) in remap.pairs() {
            self.walks.remapped.insert(addr(old));
            if !is_last && !self.pairs.has(old) {
                self.walks.copies.insert(addr(new));
                self.pairs.insert(old, new);
            }
        }
        let shared = Rc::new(RefCell::new(Some(remap)));
        self.walks.remaps.push(shared.clone());
        let undone = shared.clone();
        self.journal.on_undo(move || undone.take().map_or(Ok(()), Remap::undo));
        let remap = shared.borrow();
        self.update_instances(remap.as_ref().expect("it was just put there"), &fresh, is_last)
    }

    /// The last walk, the adapters' last word, and the end of every remap.
    pub fn finish_heap(&mut self) -> Result<Vec<Retired<'py>>, Error> {
        self.walk(true)?;
        self.finish_adapters()?;
        let remaps = std::mem::take(&mut self.walks.remaps);
        if remaps.len() > 1 {
            // Once one is final, the next must not fail.
            remaps
                .iter()
                .try_for_each(|it| it.borrow().iter().try_for_each(Remap::check))
                .map_err(|cause| self.refusal(cause))?;
        }
        let mut retired = Vec::new();
        for shared in remaps {
            let Some(remap) = shared.take() else { continue };
            let outcome = match remap.try_commit() {
                Ok(outcome) => outcome,
                Err((remap, cause)) => {
                    shared.replace(Some(*remap));
                    return Err(self.refusal(cause));
                }
            };
            self.report.counts.references_rewritten += outcome.references;
            self.report.counts.instances_converted += outcome.instances;
            for message in outcome.warnings {
                self.report.warn(None, message, "restart the program if that matters", false);
            }
            retired.push(outcome.retired);
        }
        Ok(retired)
    }

    /// The heap cannot take the change. The class that the message names is blamed.
    fn refusal(&self, cause: PyErr) -> Error {
        let message = cause.value(self.py).to_string();
        let decisions = &self.report.decisions;
        let blamed = decisions.iter().find(|it| message.contains(&format!("`{}`", it.statement))).or(decisions.first());
        let (module, place) = blamed.map_or(("", None), |it| (it.module.as_str(), Some(it.place.clone())));
        Error::new(module, place, message, "undo that change, or restart the program")
            .needing_restart()
            .caused_by(cause)
    }
}
