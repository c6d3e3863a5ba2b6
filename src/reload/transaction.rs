//! One reload from start to end: all of it is applied, or all of it is taken back.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use pyo3::prelude::*;

use super::adapters::Adapters;
use super::changes::Changes;
use super::codes::ClassLines;
use super::instances::Reshaping;
use super::journal::Journal;
use super::module::Module;
use super::pairs::Pairs;
use super::registries::{self, Registration};
use super::report::{Error, Place, Report};
use super::running::{Plans, Superseded};
use super::stragglers::{Ending, Straggler};
use super::update::Update;
use super::{Options, loaded};
use crate::cpython::runtime::Exclusive;
use crate::cpython::young::Moment;
use crate::cpython::{Class, Obj, addr};
use crate::remap::class_caches::loaded_module;
use crate::remap::retired::Retired;
use crate::remap::{Remap, Request};

pub struct Transaction<'py> {
    pub py: Python<'py>,
    pub options: Options,
    start: Moment<'py>,
    pub adapters: Adapters<'py>,
    pub journal: Journal<'py>,
    pub changes: Changes<'py>,
    pub report: Report,
    pub pairs: Pairs<'py>,
    /// Copies of namespaces, which a remap must leave as they are.
    pub copies: Vec<Obj<'py>>,
    pub registrations: Vec<Registration<'py>>,
    pub reshapings: Vec<Reshaping<'py>>,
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
        reshapings: Vec::new(),
        rehashed: Vec::new(),
        new_objects: Vec::new(),
        removed_objects: Vec::new(),
        generators: Vec::new(),
        superseded: Vec::new(),
        stragglers: Vec::new(),
        plans: Plans::default(),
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
            transaction.roll_back();
            Err(error)
        }
    }
}

impl<'py> Transaction<'py> {
    fn apply(
        &mut self,
        section: &Exclusive,
        batch: Vec<(Arc<[u8]>, Module<'py>)>,
    ) -> Result<(Vec<Update<'py>>, Option<Retired<'py>>), Error> {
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
        self.adapters.begin(&mut self.report);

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

        let updates = self.run_passes(updates)?;
        section.renew();
        self.clear_edited_caches();
        self.clear_dependent_caches();
        self.plan_moves(&updates)?;
        let retired = self.remap()?;
        Ok((updates, retired))
    }

    /// Points everything at the new objects, and brings instances and frameworks in line.
    fn remap(&mut self) -> Result<Option<Retired<'py>>, Error> {
        let request = Request {
            pairs: self.pairs.resolved(),
            ignore: self.copies.clone(),
            watched: self.reshapings.iter().map(|it| it.class.clone()).collect(),
            rehashed: self.rehashed.clone(),
            also_find: self
                .registrations
                .iter()
                .filter(|it| it.has_predecessor())
                .flat_map(Registration::carriers)
                .collect(),
            keep_frame_locals: !self.options.rebind_frame_locals,
            keep_instance_classes: !self.options.patch_instances,
        };
        if request.pairs.is_empty() && request.watched.is_empty() && request.rehashed.is_empty() {
            return self.finish_adapters().map(|()| None);
        }
        self.report.counts.heap_walks += 1;
        self.report.counts.objects_replaced = request.pairs.len();
        if self.options.rebind_frame_locals {
            self.report.counts.frames_rebound = crate::cpython::frames::count_holding(
                self.py,
                &request.pairs.iter().map(|(old, _)| addr(old)).collect(),
            );
        }
        let made = self.reshapings.first().and_then(|_| self.start.made_since()).unwrap_or_default();
        let fresh = made.into_iter().filter(|it| !self.pairs.has(&it.get_type())).map(|it| addr(&it)).collect();
        let (registrations, journal) = (&mut self.registrations, &mut self.journal);
        let remap = Remap::begin(self.py, &request, |holders| registries::merge(registrations, holders, journal))
            .map_err(|cause| self.refusal(cause))?;

        // What is done from here on is undone before the remap is.
        let earlier = std::mem::take(&mut self.journal);
        let settled = catch_unwind(AssertUnwindSafe(|| {
            self.update_instances(&remap, &fresh).and_then(|()| self.finish_adapters())
        }));
        let mut later = std::mem::replace(&mut self.journal, earlier);
        let outcome = match settled {
            Ok(Ok(())) => remap.commit().map_err(|cause| self.refusal(cause)),
            failure => {
                later.undo(self.py);
                remap.undo()?;
                return failure.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(|()| None);
            }
        };
        let outcome = outcome.inspect_err(|_| later.undo(self.py))?;
        self.journal.append(later);
        (self.report.counts.references_rewritten, self.report.counts.instances_converted) =
            (outcome.references, outcome.instances);
        for message in outcome.warnings {
            self.report.warn(None, message, "restart the program if that matters", false);
        }
        Ok(Some(outcome.retired))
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

    fn roll_back(&mut self) {
        let py = self.py;
        self.journal.undo(py);
        let request = Request { rehashed: std::mem::take(&mut self.rehashed), ..Request::default() };
        if let Err(error) = registries::withdraw(py, &self.registrations, &self.pairs, request) {
            error.write_unraisable(py, None);
        }
        self.clear_edited_caches();
        self.adapters.end("abort");
    }

    fn end(mut self, updates: Vec<Update<'py>>, retired: Option<Retired<'py>>) -> Ending<'py> {
        for update in &updates {
            update.module.remember(update.bytes.clone(), &update.old);
        }
        self.start_moves();
        for update in updates.iter().filter(|update| self.report.modules.contains(&update.module.name)) {
            self.forget_file(&update.module);
        }
        self.adapters.end("commit");
        for it in &mut self.registrations {
            it.lost_decorator.take_if(|(_, place)| self.adapters.has_settled_former(place));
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
            self.rehashed,
            self.generators,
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
