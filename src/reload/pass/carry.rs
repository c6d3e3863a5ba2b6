//! What a class that was made anew takes over from the old one: its members' identity, and its state.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyString, PyTuple, PyType};
use rustc_hash::FxHashMap;

use super::Pass;
use super::classes::Plan;
use crate::cpython::instances::Attributes;
use crate::cpython::{Class, Obj, addr, classes, functions};
use crate::reload::bindings::{self, Entry, Snapshot, same_value};
use crate::reload::report::Error;
use crate::reload::source::diff::Match;
use crate::reload::source::{Id, Kind, mangle};
use crate::reload::{finder, journal, loaded, pairs, registries};
use crate::remap::name_of;

fn enum_members<'py>(class: &Class<'py>) -> Option<Bound<'py, PyDict>> {
    classes::class_dict(class).get_item("_member_map_").ok()??.cast_into().ok()
}

/// Whether a name is one that the interpreter or a library keeps its own notes under.
pub fn is_machinery(name: &str) -> bool {
    name.starts_with("__") && name.ends_with("__") || name.starts_with("_abc_") || name.starts_with("_sa_")
}

/// Whether a class has a function that the program itself defines.
fn has_own_code(class: &Class) -> bool {
    let functions = classes::class_dict(class).values().into_iter().filter_map(|it| finder::unwrapped(&it).last());
    functions.filter_map(|it| functions::globals_of(&it)).any(|it| loaded::record_of(&it).is_some())
}

fn has_own_maker(class: &Class) -> bool {
    let makers = super::classes::makers(class);
    makers.is_empty() || makers.iter().any(has_own_code)
}

impl<'py> Pass<'_, 'py> {
    /// `snapshot` has the old class's attributes as its statement left them.
    pub(super) fn carry(
        &mut self,
        id: Id,
        old: &Class<'py>,
        new: &Class<'py>,
        plan: Option<&Plan<'py>>,
        snapshot: Option<&Snapshot>,
    ) -> Result<(), Error> {
        let all_new = || Plan {
            id,
            class: old.clone(),
            runs: self.new[id].members().iter().map(|&it| (it, String::new())).collect(),
            removed: Vec::new(),
            kept: Vec::new(),
            nested: Vec::new(),
            rebuild: None,
        };
        let fallback = plan.is_none().then(all_new);
        let plan = plan.or(fallback.as_ref()).expect("one of the two is there");
        let class_name = self.name_of(id);
        let mut binders: FxHashMap<String, Vec<Id>> = FxHashMap::default();
        for &member in self.new[id].members() {
            self.new[member]
                .uses
                .binds
                .iter()
                .for_each(|name| binders.entry(mangle(class_name, name)).or_default().push(member));
        }
        let members = self.pair_enum_members(old, new)?;
        let is_same_header =
            self.update.matches[id].old().is_some_and(|former| self.old[former].header == self.new[id].header);
        for (key, value) in classes::class_dict(old).copy()? {
            let Ok(name) = key.extract::<String>() else { continue };
            let (fresh, entry) = (classes::class_dict(new).get_item(&key)?, snapshot.and_then(|it| it.0.get(&name)));
            let binders = binders.get(&name).map_or(&[][..], Vec::as_slice);
            let gets_value = |&it: &Id| plan.has_to_run(it) && !self.runs_for_annotation(it, Some(old));
            let is_kept = !self.update.is_full && !binders.iter().any(gets_value);
            let is_assigned = entry.is_some_and(|entry| entry.address != addr(&value));
            let definer = binders
                .iter()
                .copied()
                .rfind(|&it| self.new[it].uses.defines.iter().any(|it| mangle(class_name, it) == name));
            let stays = match (&fresh, definer) {
                (Some(_), _) if finder::kind_of(&value).ends_with("_descriptor") => continue,
                _ if members.contains(&name) || finder::kind_of(&value).ends_with("_descriptor") => false,
                (Some(fresh), Some(member)) => {
                    if self.carry_definition(plan, member, &name, &value, fresh, entry)? {
                        continue;
                    }
                    // The program has put something else in a method's place.
                    is_kept
                        && is_assigned
                        && pairs::way_to_own(&value, &self.new.qualified(member), self.globals).is_none()
                }
                _ if !is_kept || !members.is_empty() && name.starts_with('_') && name.ends_with('_') => false,
                // Attached after the class was made.
                (fresh, _) if entry.is_none() && snapshot.is_some() => {
                    binders.is_empty() && (!is_machinery(&name) || fresh.is_none() && functions::is_function(&value))
                }
                (None, _) => false,
                _ if is_machinery(&name) && (!is_assigned || binders.is_empty()) => false,
                // A library's metaclass has left room for something that it works out on first use.
                (Some(fresh), _) if binders.is_empty() && fresh.is_none() && !has_own_maker(old) => false,
                (Some(_), _) if binders.is_empty() => {
                    is_same_header && entry.is_some_and(|entry| entry.differs_from(&value))
                }
                (Some(fresh), _) => is_assigned || self.is_state(&value, fresh, entry, binders),
            };
            if stays {
                journal::write_class_attribute(new, &PyString::intern(self.py, &name), Some(&value))?;
                fresh.iter().try_for_each(|fresh| self.replace_in_made(fresh, &value))?;
            } else if !fresh.is_some_and(|fresh| same_value(&self.tx.pairs.current(&value), &fresh)) {
                [old, new].into_iter().for_each(|class| self.tx.changes.value(class, &name));
            }
        }
        for name in classes::class_dict(new)
            .keys()
            .iter()
            .filter(|key| !classes::class_dict(old).contains(key).unwrap_or(true))
            .filter_map(|key| key.extract::<String>().ok())
        {
            [old, new].into_iter().for_each(|class| self.tx.changes.value(class, &name));
        }
        self.note_class(plan, new, true)
    }

    /// A metaclass or `dataclass` may have noted the member that `kept` stands in for.
    fn replace_in_made(&self, fresh: &Obj<'py>, kept: &Obj<'py>) -> PyResult<()> {
        let is_made = self.made.iter().any(|it| it.is(fresh));
        for holder in self.made.iter().filter(|_| is_made) {
            if let Ok(list) = holder.cast_exact::<PyList>() {
                list.iter().position(|it| it.is(fresh)).into_iter().try_for_each(|at| list.set_item(at, kept))?;
            } else if let Some(table) = holder.cast::<PyDict>().ok().filter(|_| !registries::is_namespace(holder)) {
                let keys: Vec<_> = table.iter().filter(|(_, it)| it.is(fresh)).map(|(key, _)| key).collect();
                keys.iter().try_for_each(|key| table.set_item(key, kept))?;
            } else if functions::is_function(holder) {
                let defaults: Vec<Obj> = holder.getattr("__defaults__")?.extract().unwrap_or_default();
                if defaults.iter().any(|it| it.is(fresh)) {
                    let defaults = defaults.iter().map(|it| if it.is(fresh) { kept } else { it });
                    holder.setattr("__defaults__", PyTuple::new(self.py, defaults)?)?;
                }
            } else if name_of(&holder.get_type()) == "Field" {
                let attributes = Attributes::of(&holder.get_type());
                if attributes.get(holder, "default").is_some_and(|it| it.is(fresh)) {
                    attributes.set(holder, pyo3::intern!(self.py, "default"), Some(kept))?;
                }
            }
        }
        Ok(())
    }

    /// Returns whether the new class has the definition's next version, or the very same.
    fn carry_definition(
        &mut self,
        plan: &Plan<'py>,
        member: Id,
        name: &str,
        old: &Obj<'py>,
        new: &Obj<'py>,
        entry: Option<&Entry>,
    ) -> Result<bool, Error> {
        if !self.new[member].is_definition() {
            // It is under an `if` in the class's body.
            let qualified = format!("{}.{name}", self.new.qualified(plan.id));
            return Ok(self.tx.pair_method(old, new, &qualified, self.globals));
        }
        let is_cache =
            |it: &Obj| finder::unwrapped(it).any(|layer| finder::kind_of(&layer) == "functools._lru_cache_wrapper");
        let is_untouched =
            !self.update.is_full && !plan.has_to_run(member) && matches!(self.update.matches[member], Match::Same(_));
        if is_untouched && is_cache(old) && is_cache(new) {
            let class = self.tx.pairs.current(&plan.class).cast_into::<PyType>().map_err(PyErr::from)?;
            journal::write_class_attribute(&class, &PyString::intern(self.py, name), Some(old))?;
            return Ok(true);
        }
        let is_paired = self.pair_member(plan, member, old, new, entry)?;
        if !self.new[member].decorators().is_empty() || self.new[member].is_class() {
            let made = std::mem::take(&mut self.made);
            self.register_member(Some(old), new, &self.new.qualified(member), &made);
            self.made = made;
        }
        Ok(is_paired)
    }

    /// Whether the value of an unchanged assignment may hold something that the new one lacks.
    fn is_state(&self, old: &Obj<'py>, new: &Obj<'py>, entry: Option<&Entry>, binders: &[Id]) -> bool {
        let is_empty_literal =
            binders.iter().all(|&it| matches!(self.new[it].kind, Kind::Assignment { is_empty_container: true, .. }));
        // A metaclass or `__set_name__` has filled it in, from the members.
        let was_filled = is_empty_literal && entry.is_some_and(|entry| entry.length.is_some_and(|it| it > 0))
            || entry.is_some_and(|entry| entry.length.is_some() && entry.length != finder::builtin_length(new));
        let is_descriptor = ["__get__", "__set_name__", "contribute_to_class"]
            .iter()
            .any(|name| classes::lookup(&old.get_type(), name).is_some());
        let is_inert = bindings::is_plain_value(old) || old.is_instance_of::<PyType>() || functions::is_function(old);
        let is_same_kind = self.tx.pairs.current(&old.get_type()).is(new.get_type());
        (entry.is_some() || is_empty_literal)
            && !is_inert
            && is_same_kind
            && !was_filled
            && (!is_descriptor || has_own_code(&old.get_type()))
    }

    /// Pairs the members of two enums by name, and returns the names.
    pub(super) fn pair_enum_members(&mut self, old: &Class<'py>, new: &Class<'py>) -> PyResult<Vec<String>> {
        let Some((old_members, new_members)) = enum_members(old).zip(enum_members(new)) else { return Ok(Vec::new()) };
        let by_value =
            classes::class_dict(old).get_item("_value2member_map_")?.and_then(|it| it.cast_into::<PyDict>().ok());
        for member in old_members.values().iter().chain(by_value.iter().flat_map(|it| it.values())) {
            let name = Attributes::of(old).get(&member, "_name_").and_then(|it| it.extract::<String>().ok());
            // A combination of flags is named `A|B`, and the empty one has no name.
            let parts: Option<Vec<_>> =
                name.iter().flat_map(|it| it.split('|')).map(|part| new_members.get_item(part).ok()?).collect();
            let successor = match parts.as_deref() {
                Some([]) => new.call1((0,)).ok(),
                Some([first, rest @ ..]) => rest.iter().try_fold(first.clone(), |all, part| all.bitor(part)).ok(),
                None => None,
            };
            if let Some(successor) = successor {
                self.tx.pair(&member, &successor);
                // What the program has set on the member is its state.
                let (from, to) = (Attributes::of(old), Attributes::of(new));
                for (key, value) in from.all(&member).into_iter().filter(|_| !self.update.is_full) {
                    if key.extract::<&str>().is_ok_and(|name| {
                        !name.ends_with('_')
                            && to.get(&successor, name).is_none()
                            && classes::lookup(new, name).is_none()
                    }) {
                        to.set(&successor, &key, Some(&value))?;
                    }
                }
            }
        }
        let value = |member: &Obj<'py>| Attributes::of(&member.get_type()).get(member, "_value_");
        let is_same = |(old, new): ((Obj<'py>, Obj<'py>), (Obj<'py>, Obj<'py>))| {
            same_value(&old.0, &new.0)
                && value(&old.1).zip(value(&new.1)).is_some_and(|(old, new)| same_value(&old, &new))
        };
        if old_members.len() == new_members.len() && old_members.iter().zip(new_members.iter()).all(is_same) {
            self.tx.changes.mark(new, crate::reload::changes::Mark::SameMembers);
        }
        old_members.keys().extract()
    }
}
