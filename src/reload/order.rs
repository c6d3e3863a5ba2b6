//! Which modules a reload visits, and in what order.

use pyo3::prelude::*;
use pyo3::types::{PySet, PyTuple};

use super::changes::Epoch;
use super::loaded::{self, Record};
use super::module::Module;
use super::report::Error;
use super::source::Kind;
use super::transaction::Transaction;
use super::update::Update;
use super::{codes, pass};
use crate::cpython::functions;

/// Modules that import each other may have to be visited again.
const ROUNDS: usize = 3;

impl<'py> Transaction<'py> {
    /// Visits the edited modules and all that read what changes, each after those that it imports.
    /// Returns them as they are afterwards.
    pub fn run_passes(&mut self, edited: Vec<Update<'py>>) -> Result<Vec<Update<'py>>, Error> {
        let mut records = loaded::all();
        records.sort_by_key(|record| record.order());
        let mut updates: Vec<Option<Update>> = records.iter().map(|_| None).collect();
        for update in edited {
            let position = records.iter().position(|record| std::sync::Arc::ptr_eq(record, &update.module.record));
            updates[position.expect("an edited module has a record")] = Some(update);
        }
        let order = with_new_imports_first(self.py, &records, &updates);
        let mut seen: Vec<Epoch> = vec![0; records.len()];
        for _ in 0..ROUNDS {
            let start = self.changes.epoch;
            for &index in &order {
                let is_due = updates[index].as_ref().is_some_and(|it| it.is_edited)
                    || self.concerns(&records[index], updates[index].as_ref(), seen[index])?;
                if is_due && let Some(mut update) = updates[index].take().or_else(|| follower(self.py, &records[index]))
                {
                    update.since = seen[index];
                    let facts = pass::run(self, &update)?;
                    updates[index] = Some(update.advanced(facts));
                }
                self.name_readers(&records[index], seen[index])?;
                seen[index] = self.changes.epoch;
            }
            if self.changes.epoch == start {
                break;
            }
        }
        Ok(updates.into_iter().flatten().collect())
    }

    /// Whether the module's statements may read something that has changed since `since`.
    fn concerns(&self, record: &Record, update: Option<&Update>, since: Epoch) -> PyResult<bool> {
        if since == self.changes.epoch {
            return Ok(false);
        }
        let (py, version) = (self.py, record.version());
        let outline = update.map(|it| &it.new).or(version.analysis.as_ref().map(|(outline, _)| outline));
        let mentions_any = |mentions: &dyn Fn(&str) -> bool| self.changes.names(since).any(mentions);
        if let Some(outline) = outline {
            return Ok(mentions_any(&|name| outline.mentions.contains(name) || outline.mentions.contains("*")));
        }
        // Its code tells without the cost of parsing it.
        let names = PySet::new(py, self.changes.names(since))?;
        let mut pending: Vec<_> = version.run.iter().map(|(run, _)| run.code.bind(py).clone()).collect();
        let is_star = |constant: &Bound<PyAny>| {
            constant.cast::<PyTuple>().is_ok_and(|it| {
                it.len() == 1 && it.get_item(0).is_ok_and(|it| it.extract::<&str>().is_ok_and(|it| it == "*"))
            })
        };
        while let Some(code) = pending.pop().filter(|_| !names.is_empty()) {
            let is_unrelated = names
                .call_method1(pyo3::intern!(py, "isdisjoint"), (code.getattr(pyo3::intern!(py, "co_names"))?,))?
                .is_truthy()?;
            if !is_unrelated || functions::constants(&code).iter().any(|it| is_star(&it)) {
                return Ok(true);
            }
            pending.extend(functions::nested_codes(&code).into_iter().filter(codes::is_class_body));
        }
        Ok(false)
    }
}

fn follower<'py>(py: Python<'py>, record: &std::sync::Arc<Record>) -> Option<Update<'py>> {
    let Some(globals) = record.globals(py) else {
        loaded::forget(record);
        return None;
    };
    let module = Module::new(record.clone(), globals);
    let known = module.known().ok()??;
    Some(Update::follower(module, known))
}

/// The positions of `records`, with each module moved after those that its new text imports.
fn with_new_imports_first<'py>(
    py: Python<'py>,
    records: &[std::sync::Arc<Record>],
    updates: &[Option<Update<'py>>],
) -> Vec<usize> {
    let position = |name: &str| {
        let record =
            loaded::record_of(&crate::remap::class_caches::loaded_module(py, name)?.cast::<PyModule>().ok()?.dict())?;
        records.iter().position(|it| std::sync::Arc::ptr_eq(it, &record))
    };
    let mut order: Vec<usize> = (0..records.len()).collect();
    let mut needs = Vec::new();
    for (index, update) in updates.iter().enumerate().filter_map(|(index, it)| Some((index, it.as_ref()?))) {
        for id in update.new.module_level().filter(|&id| update.matches[id].is_edited()) {
            let names = match &update.new[id].kind {
                Kind::Import { modules } => modules.clone(),
                Kind::ImportFrom { module, names } => {
                    let module = update.module.absolute_name(module);
                    names.iter().map(|(name, _)| format!("{module}.{name}")).chain([module.clone()]).collect()
                }
                _ => continue,
            };
            needs.extend(names.iter().filter_map(|name| position(name)).map(|imported| (index, imported)));
        }
    }
    // Each round settles one more link of a chain. A cycle has no right order.
    for _ in 0..needs.len().min(32) {
        for &(importer, imported) in &needs {
            let at = |index| order.iter().position(|&it| it == index).unwrap_or(0);
            let (from, to) = (at(importer), at(imported));
            if from < to {
                order[from..=to].rotate_left(1);
            }
        }
    }
    order
}
