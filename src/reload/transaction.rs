//! One reload from start to end: all of it is applied, or all of it is taken back.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use pyo3::prelude::*;

use super::adapters::Adapters;
use super::changes::Changes;
use super::codes::ClassLines;
use super::heap::Walks;
use super::instances::{Dependent, Reshaping};
use super::journal::Journal;
use super::module::Module;
use super::pairs::Pairs;
use super::pass::Claim;
use super::registries::{self, Registration};
use super::report::{Error, Place, Report};
use super::running::{Plans, Superseded};
use super::stragglers::{Ending, Straggler};
use super::update::Update;
use super::{Options, loaded, lull};
use crate::cpython::runtime::Exclusive;
use crate::cpython::young::Moment;
use crate::cpython::{Class, Obj, moving};
use crate::remap::Request;
use crate::remap::class_caches::loaded_module;
use crate::remap::retired::Retired;

pub struct Transaction<'py> {
    pub py: Python<'py>,
    pub options: Options,
    pub start: Moment<'py>,
    pub adapters: Adapters<'py>,
    pub journal: Journal<'py>,
    pub changes: Changes<'py>,
    pub report: Report,
    pub pairs: Pairs<'py>,
    /// Copies of namespaces, which a remap must leave as they are.
    pub copies: Vec<Obj<'py>>,
    pub registrations: Vec<Registration<'py>>,
    pub claims: Vec<Claim<'py>>,
    pub reshapings: Vec<Reshaping<'py>>,
    pub dependents: Vec<Dependent<'py>>,
    /// Classes whose instances may hash differently now.
    pub rehashed: Vec<Class<'py>>,
    /// What the definitions that ran or were updated produced.
    pub new_objects: Vec<Obj<'py>>,
    /// What the removed definitions had produced. Those that were decorated come with their name and place.
    pub removed_objects: Vec<(Obj<'py>, Option<(String, Place)>)>,
    /// Suspended calls of superseded code.
    pub generators: Vec<Obj<'py>>,
    pub superseded: Vec<Superseded<'py>>,
    pub stragglers: Vec<Straggler<'py>>,
    pub plans: Plans<'py>,
    pub walks: Walks<'py>,
}

pub fn run<'py>(
    py: Python<'py>,
    section: &Exclusive,
    batch: Vec<(Arc<[u8]>, Module<'py>)>,
    options: &Options,
) -> Result<Ending<'py>, Error> {
    let mut transaction = Transaction {
        py,
        options: options.clone(),
        start: Moment::now(py),
        adapters: Adapters::all(py),
        journal: Journal::default(),
        changes: Changes::default(),
        report: Report { modules: batch.iter().map(|(_, module)| module.name.clone()).collect(), ..Report::default() },
        pairs: Pairs::default(),
        copies: Vec::new(),
        registrations: Vec::new(),
        claims: Vec::new(),
        reshapings: Vec::new(),
        dependents: Vec::new(),
        rehashed: Vec::new(),
        new_objects: Vec::new(),
        removed_objects: Vec::new(),
        generators: Vec::new(),
        superseded: Vec::new(),
        stragglers: Vec::new(),
        plans: Plans::default(),
        walks: Walks::default(),
    };
    let result = catch_unwind(AssertUnwindSafe(|| transaction.apply(section, batch))).unwrap_or_else(|_| {
        Err(Error::new(
            "",
            None,
            "dapper-python failed inside itself",
            "report this with the edit that you made, and restart the program to apply it",
        )
        .needing_restart())
    });
    match result {
        Ok((updates, retired)) => Ok(transaction.end(updates, retired)),
        Err(mut error) => {
            section.renew();
            if let [only] = &transaction.report.modules[..]
                && error.module.is_empty()
            {
                error.0.module = only.clone();
            }
            // The exception was raised in the new text, and code that only moved is about to move back.
            let first = error.cause.as_ref().and_then(|cause| cause.traceback(py));
            let entries = std::iter::successors(first, |it| it.getattr("tb_next").ok()?.cast_into().ok());
            let lines: Vec<_> = entries.map(|entry| (moving::line_of(&entry), entry)).collect();
            transaction.roll_back();
            lines
                .iter()
                .filter(|(line, entry)| moving::line_of(entry) != *line)
                .for_each(|(line, entry)| moving::pin_line(entry, *line));
            Err(error)
        }
    }
}

impl<'py> Transaction<'py> {
    fn apply(
        &mut self,
        section: &Exclusive,
        batch: Vec<(Arc<[u8]>, Module<'py>)>,
    ) -> Result<(Vec<Update<'py>>, Vec<Retired<'py>>), Error> {
        // An adapter may let other threads finish something first.
        self.adapters.begin(&mut self.report);
        lull::await_one(self.py, section);
        section.renew();
        let mut updates = Vec::new();
        for (bytes, module) in batch {
            let mut update = Update::edited(module, bytes, self.options.full)?;
            update.compile()?;
            if update.is_guess && !update.is_full {
                let message = format!(
                    "the text that `{}` was loaded from is unknown, so its definitions and constants ran again and its other statements did not",
                    update.module.name
                );
                self.report.warn(
                    Some(update.module.place(1)),
                    message,
                    "use hot.reload(module, full=True) if one of those changed",
                    false,
                );
            }
            updates.push(update);
        }
        section.renew();

        let mut edits = Vec::new();
        for update in &mut updates {
            let mut class_lines = ClassLines::default();
            let found = update.reconcile(&mut self.journal, &mut class_lines)?;
            if !class_lines.is_empty() {
                self.move_classes(update, &class_lines)?;
            }
            edits.push((update, found));
        }
        self.swap(&mut edits)?;
        drop(edits);
        self.clear_edited_caches();

        self.plans.resigned = super::running::resigned(&updates);
        let updates = self.run_passes(updates)?;
        self.honour_claims()?;
        section.renew();
        self.clear_edited_caches();
        self.clear_dependent_caches();
        self.note_dependent_properties();
        self.find_rehashed_classes();
        self.warn_of_computed_subclasses()?;
        let removed: Vec<_> = self.removed_objects.iter().map(|(object, _)| object.clone()).collect();
        registries::carry_dispatch_tables(&self.pairs, &removed)?;
        self.plan_moves(&updates)?;
        let retired = self.finish_heap()?;
        Ok((updates, retired))
    }

    fn roll_back(&mut self) {
        let py = self.py;
        self.journal.undo(py);
        let request = Request { rehashed: std::mem::take(&mut self.rehashed), ..Request::default() };
        if let Err(error) = registries::withdraw(py, &self.registrations, &self.pairs, request) {
            error.write_unraisable(py, None);
        }
        self.clear_edited_caches();
        self.clear_dependent_caches();
        self.adapters.end("abort");
    }

    fn end(mut self, updates: Vec<Update<'py>>, retired: Vec<Retired<'py>>) -> Ending<'py> {
        for update in &updates {
            update.module.remember(update.bytes.clone(), &update.old);
        }
        self.start_moves();
        for update in updates.iter().filter(|update| self.report.modules.contains(&update.module.name)) {
            self.forget_file(&update.module);
        }
        self.adapters.end("commit");
        for it in &mut self.registrations {
            it.lost_registrar.take_if(|(_, place)| self.adapters.has_settled_former(place));
        }
        self.removed_objects
            .retain(|(_, origin)| !origin.as_ref().is_some_and(|(_, it)| self.adapters.has_settled(it)));
        registries::warn_of_leftovers(&self.registrations, &self.pairs, &mut self.report);
        self.stragglers.retain(|it| !self.pairs.has(&it.function));
        let removed = self.removed_objects.into_iter().filter_map(|(object, origin)| Some((object, origin?))).collect();
        let leftovers = Box::new((
            self.journal,
            self.changes,
            self.pairs,
            self.copies,
            self.registrations,
            self.reshapings,
            (self.dependents, self.rehashed),
            self.generators,
            self.plans,
            self.superseded,
            self.new_objects,
            updates,
        ));
        Ending {
            report: self.report,
            stragglers: self.stragglers,
            removed,
            vouched: self.adapters.vouched,
            retired,
            leftovers: Some(leftovers),
        }
    }

    /// Drops what tracebacks and the next import have kept of a module's former text.
    fn forget_file(&self, module: &Module<'py>) {
        let cache = loaded_module(self.py, "linecache").and_then(|it| it.getattr("cache").ok());
        if let Some((cache, file)) = cache.zip(module.get("__file__")) {
            let _ = cache.call_method1("pop", (file, self.py.None()));
        }
        let compiled = module.get("__cached__").and_then(|it| it.extract::<std::path::PathBuf>().ok());
        if let Some(path) = compiled.filter(|it| {
            self.options.invalidate_pycache
                && it.extension().is_some_and(|it| it == "pyc")
                && loaded::is_own_file(&module.record.path)
        }) {
            // Without the right to delete it, its own check of the source's time and size remains.
            let _ = std::fs::remove_file(path);
        }
    }
}
