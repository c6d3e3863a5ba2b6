//! Definitions that have moved to another module, or that an edit has put back. They have no old statement to be
//! compared with, so their objects are.

use pyo3::prelude::*;
use pyo3::types::{PyModule, PyString, PyType};

use super::Pass;
use super::carry::is_machinery;
use crate::cpython::{Class, Dict, Obj, addr, classes, functions, is_immortal};
use crate::reload::bindings::{Binding, Entry, Snapshot, same_value};
use crate::reload::loaded::{self, lock};
use crate::reload::registries::Registration;
use crate::reload::report::Error;
use crate::reload::source::Id;
use crate::reload::{finder, journal};
use crate::remap::class_caches::loaded_module;

/// The qualified name of a function or class, and the globals of the module that defined it.
pub fn origin<'py>(definition: &Obj<'py>) -> Option<(String, Dict<'py>)> {
    if let Ok(class) = definition.cast::<PyType>() {
        let module = loaded_module(class.py(), &class.module().ok()?.to_string())?;
        return Some((class.qualname().ok()?.to_string(), module.cast::<PyModule>().ok()?.dict()));
    }
    let function = finder::unwrapped(definition).last()?;
    Some((functions::qualified_name_of(&functions::code_of(&function)?), functions::globals_of(&function)?))
}

/// Whether the value that a class attribute starts with is known to be another than the one in `entry`.
fn starts_otherwise(entry: &Entry, fresh: &Obj) -> bool {
    entry.length != finder::builtin_length(fresh) || is_immortal(fresh) && entry.address != addr(fresh)
}

impl<'py> Pass<'_, 'py> {
    /// The definition that `name` had, if this reload has removed it from this module or from the one that gave it.
    fn removed_definition(&self, name: &str) -> Option<(Obj<'py>, Binding)> {
        if let Some(&former) = self.displaced.get(name) {
            return self.recorded(former, name).zip(self.update.old.facts[former].binding(name).cloned());
        }
        let old = self.earlier(name).filter(|it| self.tx.removed_objects.iter().any(|(gone, _)| gone.is(it)))?;
        let (own_name, home) = origin(&old)?;
        let binding = lock(&loaded::record_of(&home)?.removed).iter().find(|it| it.name == own_name).cloned();
        Some((old, binding?))
    }

    /// A removed definition has moved if the import `id` gives `name` one that this reload made under the same name.
    /// Returns whether it has.
    pub(super) fn pair_moved(&mut self, id: Id, name: &str) -> Result<bool, Error> {
        let Some(((old, binding), new)) = self.removed_definition(name).zip(self.get(name)) else { return Ok(false) };
        let is_same = origin(&old).zip(origin(&new)).is_some_and(|((was, _), (is, home))| {
            was == is && is == binding.name && loaded::record_of(&home).is_some()
        }) && old.is_instance_of::<PyType>() == new.is_instance_of::<PyType>();
        let made = is_same.then(|| self.tx.start.made_since()).flatten().unwrap_or_default();
        if !made.iter().any(|it| it.is(&new)) || !self.tx.pair(&old, &new) {
            return Ok(false);
        }
        self.displaced.remove(name);
        self.tx.removed_objects.retain(|(gone, _)| !gone.is(&old));
        let layers = |it| finder::unwrapped(it).collect::<Vec<_>>();
        self.tx.registrations.push(Registration::new(layers(&old), &layers(&new), &made));
        if let (Ok(old), Ok(new)) = (old.cast::<PyType>(), new.cast::<PyType>()) {
            for (key, member) in classes::class_dict(old).iter().filter(|(_, it)| functions::is_function(it)) {
                if let Some(next) = classes::class_dict(new).get_item(key)?.filter(functions::is_function) {
                    self.tx.pair(&member, &next);
                }
            }
            self.pair_enum_members(old, new)?;
            self.carry_state(old, new, binding.snapshot.as_deref())?;
            self.note_other_attributes(old, new);
            self.note_instances(id, old, new, Vec::new())?;
        }
        Ok(true)
    }

    /// Gives `new` the values that the program has set on `old`, or added to, since `snapshot` was taken.
    pub(super) fn carry_state(
        &mut self,
        old: &Class<'py>,
        new: &Class<'py>,
        snapshot: Option<&Snapshot>,
    ) -> PyResult<()> {
        let Some(snapshot) = snapshot else { return Ok(()) };
        for (key, value) in classes::class_dict(old).copy()? {
            let Ok(name) = key.extract::<&str>() else { continue };
            let is_state = match (snapshot.0.get(name), classes::class_dict(new).get_item(&key)?) {
                (Some(entry), Some(fresh)) => entry.differs_from(&value) && !starts_otherwise(entry, &fresh),
                (entry, fresh) => entry.is_none() && fresh.is_none(),
            };
            let is_enums_own = name.starts_with('_') && name.ends_with('_');
            if is_state && !is_machinery(name) && !is_enums_own && !value.is_callable() && !self.tx.pairs.has(&value) {
                journal::write_class_attribute(new, &PyString::intern(self.py, name), Some(&value))?;
            }
        }
        Ok(())
    }

    /// Lets the statements that read an attribute follow, if the move has changed it.
    fn note_other_attributes(&mut self, old: &Class<'py>, new: &Class<'py>) {
        for (key, value) in classes::class_dict(old) {
            let fresh = classes::class_dict(new).get_item(&key).ok().flatten();
            if let Ok(name) = key.extract::<&str>()
                && !fresh.is_some_and(|it| same_value(&self.tx.pairs.current(&value), &it))
            {
                [old, new].into_iter().for_each(|class| self.tx.changes.value(class, name));
            }
        }
    }
}
