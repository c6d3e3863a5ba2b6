//! Definitions that have moved to another module, or that an edit has put back. They have no old statement to be
//! compared with, so their objects are.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyModule, PyString, PyType};

use super::Pass;
use super::carry::is_machinery;
use super::variables::contents;
use crate::cpython::{Class, Dict, Obj, addr, classes, functions, is_immortal};
use crate::reload::bindings::{Binding, Entry, Snapshot, same_value};
use crate::reload::loaded::{self, lock};
use crate::reload::registries::Registration;
use crate::reload::report::Error;
use crate::reload::source::Id;
use crate::reload::{adapters, finder, journal};
use crate::remap::class_caches::loaded_module;
use crate::remap::name_of;

/// The qualified name of a function or class, and the globals of the module that defined it.
pub fn origin<'py>(definition: &Obj<'py>) -> Option<(String, Dict<'py>)> {
    if let Ok(class) = definition.cast::<PyType>() {
        let module = loaded_module(class.py(), &class.module().ok()?.to_string())?;
        return Some((class.qualname().ok()?.to_string(), module.cast::<PyModule>().ok()?.dict()));
    }
    let function = finder::unwrapped(definition).last()?;
    Some((functions::qualified_name_of(&functions::code_of(&function)?), functions::globals_of(&function)?))
}

/// Whether an attribute that the program has made `value` is known to start otherwise now than `entry` says it did.
fn starts_otherwise(entry: &Entry, value: &Obj, fresh: &Obj) -> bool {
    let is_kept_in_place = entry.address == addr(value);
    let has_other_items = || contents(fresh).iter().zip(contents(value)).any(|(new, old)| !same_value(new, &old));
    entry.length != finder::builtin_length(fresh)
        || is_immortal(fresh) && entry.address != addr(fresh)
        || is_kept_in_place && fresh.is_instance_of::<PyDict>() && has_other_items()
}

/// Takes the module with these globals out of `sys.modules`, and out of its package.
fn forget_module(globals: &Dict) -> PyResult<()> {
    let (py, name) = (globals.py(), globals.as_any().get_item("__name__")?.extract::<String>()?);
    let module = py.import("sys")?.getattr("modules")?.call_method1("pop", (&name, py.None()))?;
    let Some((package, last)) = name.rsplit_once('.') else { return Ok(()) };
    let package = loaded_module(py, package).and_then(|it| Some(it.cast::<PyModule>().ok()?.dict()));
    let holds_it = |it: &Dict| it.get_item(last).is_ok_and(|it| it.is_some_and(|it| it.is(&module)));
    package.filter(holds_it).map_or(Ok(()), |it| it.del_item(last))
}

/// The functions that a member of a class is made of.
fn functions_in<'py>(member: &Obj<'py>) -> Vec<Obj<'py>> {
    finder::unwrapped(member).chain(finder::getters(member)).filter(functions::is_function).collect()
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
        self.tx.new_objects.push(new.clone());
        self.tx.removed_objects.retain(|(gone, _)| !gone.is(&old));
        let layers = |it| finder::unwrapped(it).collect::<Vec<_>>();
        self.tx.registrations.push(Registration::new(layers(&old), &layers(&new), &made));
        if let Some((_, home)) = origin(&new).filter(|(_, home)| made.iter().any(|it| it.is(home))) {
            // Taking this reload back would leave the old definition in the new module, so that is imported afresh.
            self.tx.journal.on_undo(move || forget_module(&home));
        }
        if let (Ok(old), Ok(new)) = (old.cast::<PyType>(), new.cast::<PyType>()) {
            let place = self.update.module.place(self.new[id].line);
            self.tx.adapters.redefines(old).map_err(|cause| adapters::refusal(self.py, Some(place.clone()), cause))?;
            self.carry_moved_class(id, old, new, binding.snapshot.as_deref())?;
            self.tx.derive(old, place)?;
        }
        Ok(true)
    }

    fn carry_moved_class(
        &mut self,
        id: Id,
        old: &Class<'py>,
        new: &Class<'py>,
        snapshot: Option<&Snapshot>,
    ) -> Result<(), Error> {
        let mut stale = Vec::new();
        for (key, member) in classes::class_dict(old).copy()? {
            let (Ok(name), Some(next)) = (key.extract::<String>(), classes::class_dict(new).get_item(&key)?) else {
                continue;
            };
            let entry = snapshot.and_then(|it| it.0.get(&name));
            if let (Ok(inner), Ok(next)) = (member.cast::<PyType>(), next.cast::<PyType>()) {
                let own_name = format!("{}.{name}", name_of(old));
                if name_of(inner) == own_name && name_of(next) == own_name && self.tx.pair(inner, next) {
                    self.carry_moved_class(id, inner, next, entry.and_then(|it| it.inner.as_deref()))?;
                }
            } else if entry.is_none_or(|it| !it.differs_from(&member)) && member.get_type().is(next.get_type()) {
                for (old, new) in functions_in(&member).iter().zip(functions_in(&next)) {
                    // A function that the class only borrows is no part of it.
                    if origin(old).zip(origin(&new)).is_some_and(|((was, _), (is, _))| was == is) {
                        self.tx.pair(old, &new);
                    }
                }
                stale.extend((classes::c_name(&member.get_type()) == "cached_property").then_some(name));
            }
        }
        self.pair_enum_members(old, new)?;
        self.carry_state(old, new, snapshot)?;
        self.note_other_attributes(old, new);
        self.note_instances(id, old, new, stale)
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
                (Some(entry), Some(fresh)) => entry.differs_from(&value) && !starts_otherwise(entry, &value, &fresh),
                (entry, fresh) => entry.is_none() && fresh.is_none(),
            };
            let is_enums_own = name.starts_with('_') && name.ends_with('_');
            if is_state && !is_machinery(name) && !is_enums_own && !self.tx.pairs.has(&value) {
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
