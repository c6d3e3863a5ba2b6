//! Keeps the names that `from ... import` copied in step with the module that they came from.

use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::Pass;
use crate::cpython::{Dict, Obj};
use crate::reload::bindings::{Binding, same_value};
use crate::reload::changes::Mark;
use crate::reload::facts::State;
use crate::reload::journal;
use crate::reload::report::{Action, Error};
use crate::reload::source::{Id, Kind};
use crate::remap::class_caches::loaded_module;

/// What `from module import *` gives.
fn exported(source: &Dict) -> Vec<String> {
    let listed = source.get_item("__all__").ok().flatten().and_then(|it| it.extract().ok());
    listed.unwrap_or_else(|| {
        source
            .keys()
            .iter()
            .filter_map(|key| key.extract::<String>().ok())
            .filter(|name| !name.starts_with('_'))
            .collect()
    })
}

impl<'a, 'py> Pass<'a, 'py> {
    fn source(&self, module: &str) -> Option<Dict<'py>> {
        Some(loaded_module(self.py, &self.update.module.absolute_name(module))?.cast::<PyModule>().ok()?.dict())
    }

    /// A file that was made a moment ago is missing from the listings that the finders have cached.
    pub(super) fn before_import(&self) -> PyResult<()> {
        let finders = self.py.import("sys")?.getattr("path_importer_cache")?.cast_into::<PyDict>()?.values();
        for finder in finders.iter().filter(|it| crate::cpython::classes::c_name(&it.get_type()) == "FileFinder") {
            finder.call_method0("invalidate_caches")?;
        }
        Ok(())
    }

    /// Whether an edited import statement gets `name` just as its old version did, and nothing changed there.
    pub(super) fn is_same_import(&self, id: Id, name: &str) -> bool {
        let origin = |kind: &'a Kind| match kind {
            Kind::ImportFrom { module, names } => {
                names.iter().find(|(_, alias)| alias == name).map(|(original, _)| (module, original))
            }
            _ => None,
        };
        let former = self.update.matches[id]
            .old()
            .filter(|_| self.update.old_state(id) == State::Ran && !self.update.is_full && !self.update.is_guess);
        let same = origin(&self.new[id].kind)
            .filter(|&it| former.and_then(|former| origin(&self.old[former].kind)) == Some(it));
        same.is_some_and(|(module, original)| {
            self.source(module).is_some_and(|source| !self.tx.changes.has_value(&source, original, self.since))
        })
    }

    /// Whether a name that only imports have bound has the very object that it had, by whatever way it came.
    pub(super) fn is_imported_as_before(&self, name: &str) -> bool {
        let is_import = |id: Id| matches!(self.old[id].kind, Kind::Import { .. } | Kind::ImportFrom { .. });
        self.earlier(name).zip(self.get(name)).is_some_and(|(old, new)| self.tx.pairs.current(&old).is(&new))
            && self.old.module_level().filter(|&id| self.old[id].binds(name)).all(is_import)
    }

    /// Such a name is left as the program had it.
    pub(super) fn keep_value(&mut self, id: Id, name: &'a str) -> PyResult<()> {
        let binding = self.update.old_fact(id).and_then(|fact| fact.binding(name)).cloned();
        self.facts[id].bindings.extend(binding);
        self.put_state_back(name)
    }

    pub(super) fn follow_import(&mut self, id: Id, module: &str, names: &'a [(String, String)]) -> Result<(), Error> {
        let Some(source) = self.source(module).filter(|it| self.tx.changes.epoch > self.since && !it.is(self.globals))
        else {
            return Ok(());
        };
        if names.is_empty() {
            return self.follow_star_import(id, &source);
        }
        for (original, alias) in names {
            let value = source.get_item(original)?;
            if !self.tx.changes.has_value(&source, original, self.since) {
                self.pass_on(alias, value.as_ref())?;
            } else if let Some(value) = value {
                journal::put(self.globals, alias, Some(&value))?;
                self.ran.insert(id);
                self.note_bound(id, alias, self.update.matches[id].old(), true)?;
                self.facts[id].bindings.retain(|it| it.name != *alias);
                self.facts[id].bindings.push(Binding::new(alias.clone(), &value, false));
                self.decide(id, Action::Ran, &format!("it imports `{original}`, which changed"));
            } else {
                let message = format!(
                    "`{alias}` keeps its old value, though `{original}` is gone from `{}`",
                    self.update.module.absolute_name(module)
                );
                self.warn(id, message, "a fresh start would fail here, so change this statement too", false);
            }
        }
        Ok(())
    }

    /// The object under `name` is the same, or a new version of it. Other modules may know it by this name.
    fn pass_on(&mut self, name: &str, value: Option<&Obj<'py>>) -> PyResult<()> {
        let has_changed = |it: &&Obj<'py>| {
            [Mark::Replaced, Mark::Edited, Mark::Reshaped, Mark::Mutated]
                .into_iter()
                .any(|mark| self.tx.changes.has(it, mark, self.since))
        };
        if value.filter(has_changed).is_some() {
            self.tx.changes.name_once(name);
            if let Some(own) = self.get(name).filter(|it| self.tx.pairs.has(it)) {
                journal::put(self.globals, name, Some(&self.tx.pairs.current(&own)))?;
            }
        }
        Ok(())
    }

    /// Whether a later statement takes `name` over from the star import at `id`.
    fn is_overridden(&self, id: Id, name: &str) -> bool {
        self.new.module_level().filter(|&other| other > id && self.update.old_state(other) == State::Ran).any(|other| {
            match &self.new[other].kind {
                Kind::ImportFrom { module, names } if names.is_empty() => {
                    self.source(module).is_some_and(|it| exported(&it).iter().any(|it| it == name))
                }
                _ => self.new[other].binds(name),
            }
        })
    }

    fn follow_star_import(&mut self, id: Id, source: &Dict<'py>) -> Result<(), Error> {
        let mut changed: Vec<String> = self.tx.changes.values_of(source, self.since).map(String::from).collect();
        let names = exported(source);
        if changed.iter().any(|name| name == "__all__") {
            changed.extend(
                source
                    .keys()
                    .iter()
                    .filter_map(|key| key.extract::<String>().ok())
                    .filter(|name| !name.starts_with("__") && names.contains(name) == self.get(name).is_none()),
            );
        }
        let may_have_been_exported = !source.contains("__all__")? || changed.iter().any(|name| name == "__all__");
        changed.sort_unstable();
        changed.dedup();
        for name in &names {
            self.pass_on(name, source.get_item(name)?.as_ref())?;
        }
        for name in changed.iter().filter(|name| !name.starts_with("__") || names.contains(name)) {
            let value = source.get_item(name)?.filter(|_| names.contains(name));
            if self.is_overridden(id, name) {
                // `NAMES = NAMES + more` starts from the imported value.
                self.offer(name);
                continue;
            }
            match value {
                Some(value) => journal::put(self.globals, name, Some(&value))?,
                None if !may_have_been_exported || name.starts_with('_') || self.get(name).is_none() => continue,
                None => self.uncover(id, name)?,
            }
            self.tx.changes.value(self.globals, name);
            self.decide(id, Action::Ran, &format!("it imports `{name}`, which changed"));
        }
        Ok(())
    }

    /// The star import at `id` no longer gives `name`, so whatever gave it before has the last word.
    fn uncover(&mut self, id: Id, name: &str) -> Result<(), Error> {
        let Some(binder) = self.last_binder(name, id) else {
            return Ok(match self.star_value(name, id) {
                Some(value) => journal::put(self.globals, name, Some(&value)),
                None => self.remove_name(name),
            }?);
        };
        match self.facts[binder].binding(name).and_then(|it| it.value(self.py, self.get(name))) {
            Some(value) => Ok(journal::put(self.globals, name, Some(&self.tx.pairs.current(&value)))?),
            None if !self.new[binder].uses.has_effects => self.replay(binder),
            None => {
                let message = format!("`{name}` keeps the value that `{}` gave it", self.new.describe(id));
                self.warn(binder, message, "edit this statement to run it again", false);
                Ok(())
            }
        }
    }

    /// Whether the module that a statement imports from has lost one of the names.
    pub(super) fn has_lost_import(&self, id: Id) -> bool {
        let Kind::ImportFrom { module, names } = &self.new[id].kind else { return false };
        let is_lost = |source: &Dict, name: &str| {
            self.tx.changes.has_value(source, name, self.since) && !source.contains(name).unwrap_or(true)
        };
        self.source(module).is_some_and(|source| names.iter().any(|(name, _)| is_lost(&source, name)))
    }

    /// After a star import has run: marks what it changed, and takes back what later statements own.
    pub(super) fn note_star_import(&mut self, id: Id, module: &str) -> Result<(), Error> {
        for name in self.source(module).iter().flat_map(exported) {
            let (earlier, value) = (self.earlier(&name), self.get(&name));
            if earlier
                .clone()
                .zip(value.clone())
                .is_some_and(|(old, new)| same_value(&self.tx.pairs.current(&old), &new))
            {
                continue;
            }
            if self.is_overridden(id, &name) {
                journal::put(self.globals, &name, earlier.as_ref())?;
                self.offer(&name);
            } else {
                self.tx.changes.value(self.globals, &name);
            }
        }
        Ok(())
    }

    pub(super) fn remove_star_import(&mut self, module: &str) -> PyResult<()> {
        let Some(source) = self.source(module) else { return Ok(()) };
        let others = self.new.module_level().filter_map(|id| match &self.new[id].kind {
            Kind::ImportFrom { module: other, names } if names.is_empty() && other != module => self.source(other),
            _ => None,
        });
        let others: Vec<_> = others.map(|it| (exported(&it), it)).collect();
        for name in exported(&source) {
            if !self.is_bound_by_statement(&name)
                && self.get(&name).zip(source.get_item(&name)?).is_some_and(|(own, theirs)| own.is(&theirs))
            {
                match others.iter().rfind(|(names, _)| names.contains(&name)) {
                    Some((_, other)) => journal::put(self.globals, &name, other.get_item(&name)?.as_ref())?,
                    None => self.remove_name(&name)?,
                }
                self.tx.changes.value(self.globals, &name);
            }
        }
        Ok(())
    }

    /// No statement binds `name` any more, so a star import has the last word. Returns whether one gives it.
    pub(super) fn uncover_star_import(&mut self, name: &str) -> Result<bool, Error> {
        let given = self.new.module_level().filter_map(|id| match &self.new[id].kind {
            Kind::ImportFrom { module, names } if names.is_empty() && self.update.old_state(id) == State::Ran => {
                let source = self
                    .source(module)
                    .filter(|it| !it.is(self.globals) && exported(it).iter().any(|it| it == name))?;
                Some((id, source.get_item(name).ok()??))
            }
            _ => None,
        });
        let Some((id, value)) = given.last() else { return Ok(false) };
        journal::put(self.globals, name, Some(&value))?;
        if self.pair_moved(id, name)? {
            self.tx.changes.unvalue(self.globals, name);
        }
        Ok(true)
    }

    /// The value that a star import before `point` gives `name`.
    pub(super) fn star_value(&self, name: &str, point: Id) -> Option<Obj<'py>> {
        let sources = self.new.module_level().take_while(|&id| id < point).filter_map(|id| match &self.new[id].kind {
            Kind::ImportFrom { module, names } if names.is_empty() && self.facts[id].state == State::Ran => {
                self.source(module)
            }
            _ => None,
        });
        sources.filter(|source| exported(source).iter().any(|it| it == name)).last()?.get_item(name).ok()?
    }
}
