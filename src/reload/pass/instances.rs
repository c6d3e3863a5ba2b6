//! Works out what a class's change means for the instances that exist.

use pyo3::prelude::*;

use super::Pass;
use super::classes::Plan;
use crate::cpython::{Class, bytecode, classes, functions};
use crate::reload::bindings::same_value;
use crate::reload::changes::{Mark, Reach};
use crate::reload::finder;
use crate::reload::instances::{self, Reshaping, Source};
use crate::reload::report::{Action, Error};
use crate::reload::source::diff::Match;
use crate::reload::source::{Attribute, Id, Kind, Outline, Statement, Usage, mangle};
use crate::remap::class_caches;

const CONSTRUCTORS: [&str; 4] = ["__new__", "__init__", "__post_init__", "__attrs_post_init__"];

/// The attributes that making an instance sets. Those set by other methods that it calls have no literal.
fn constructed(outline: &Outline, class: Id) -> Vec<Attribute> {
    let name = |id: Id| outline[id].uses.defines.last().map_or("", String::as_str);
    let (constructors, others): (Vec<Id>, Vec<Id>) =
        outline[class].members().iter().partition(|&&id| CONSTRUCTORS.contains(&name(id)));
    let is_called = |id: &Id| constructors.iter().any(|&it| outline.source(it).contains(&format!(".{}(", name(*id))));
    let attributes = |id: Id| match &outline[id].kind {
        Kind::Function { attributes, .. } => attributes.clone(),
        _ => Vec::new(),
    };
    let indirect =
        others.iter().copied().filter(is_called).flat_map(attributes).map(|it| Attribute { literal: None, ..it });
    constructors
        .iter()
        .copied()
        .flat_map(attributes)
        .chain(indirect)
        .map(|it| Attribute { name: mangle(name(class), &it.name), ..it })
        .collect()
}

/// As `constructed`, for a class whose text is not at hand.
fn set_by_initializer(class: &Class) -> Vec<String> {
    let own = classes::class_dict(class).get_item("__init__").ok().flatten();
    let code = own.and_then(|it| functions::code_of(&finder::unwrapped(&it).last()?));
    code.and_then(|code| bytecode::attributes_set(&code).ok()).unwrap_or_default()
}

/// Whether it is a method whose result is stored on the instance, by the name of its decorator.
fn is_cached(member: &Statement) -> bool {
    let is_marker = |name: &String| ["cached_property", "lazy", "reify"].iter().any(|it| name.contains(it));
    member.is_definition()
        && member.uses.reads.iter().any(|it| it.usage == Usage::Call && it.path.last().is_some_and(is_marker))
}

fn methods(outline: &Outline, class: Id) -> Vec<String> {
    outline[class].members().iter().flat_map(|&it| outline[it].uses.defines.clone()).collect()
}

/// How many constructors of other classes run when an instance is made.
fn constructor_calls(outline: &Outline, class: Id) -> usize {
    let inherits = !methods(outline, class).iter().any(|it| it == "__init__");
    outline.source(class).matches(".__init__(").count() + usize::from(inherits)
}

impl<'py> Pass<'_, 'py> {
    /// Reports the members that only took new code or were kept, and sees to the instances.
    pub(super) fn note_class(&mut self, plan: &Plan<'py>, new: &Class<'py>, is_rebuilt: bool) -> Result<(), Error> {
        for (member, cause) in plan.kept.iter().filter(|_| !self.update.is_full) {
            self.warn_kept(*member, cause);
        }
        for &former in plan.removed.iter().filter(|&&it| !self.old[it].decorators().is_empty()) {
            self.warn_if_listed(former, Some(new));
        }
        let members = self.new[plan.id].members();
        for &member in members.iter().filter(|&&it| !is_rebuilt && !plan.has_to_run(it) && !self.new[it].is_class()) {
            if matches!(self.update.matches[member], Match::Bodies(_)) {
                self.decide(member, Action::Swapped, "only the code inside it was edited");
            }
        }
        let hashes_differently =
            ["__hash__", "__eq__"].into_iter().filter_map(|name| classes::lookup(new, name)).any(|method| {
                self.tx.changes.is_edited(&method, self.since)
                    || self.tx.changes.used_by(&method, Some(new), Reach::Everything, self.since).is_some()
            });
        // `hash(repr(self))` and the like reach another special method without naming it.
        let has_edited = |names: &[&str]| self.tx.changes.has_edited_method(new, names, self.since);
        let hashes_indirectly = classes::lookup(new, "__hash__").is_some_and(|it| functions::is_function(&it))
            && has_edited(&["__repr__", "__str__", "__iter__", "__len__", "__int__", "__bytes__", "__getitem__"]);
        if has_edited(&["__subclasshook__"]) {
            let py = self.py;
            class_caches::forget_subclass_checks(py)?;
            self.tx.journal.on_undo(move || class_caches::forget_subclass_checks(py));
        }
        if (hashes_differently || hashes_indirectly) && !is_rebuilt {
            self.tx.rehashed.push(new.clone());
        }
        if is_rebuilt || !plan.is_empty() || !matches!(self.update.matches[plan.id], Match::Same(_)) {
            let edited =
                members.iter().filter(|&&it| plan.has_to_run(it) || !matches!(self.update.matches[it], Match::Same(_)));
            let stale = edited
                .filter_map(|&it| self.update.matches[it].old())
                .chain(plan.removed.iter().copied())
                .filter(|&it| is_cached(&self.old[it]))
                .map(|former| self.old.describe(former));
            let added = members.iter().filter(|&&it| self.update.matches[it] == Match::New && is_cached(&self.new[it]));
            let stale = stale.chain(added.map(|&it| self.new.describe(it)));
            let stale = stale.map(|name| mangle(self.name_of(plan.id), &name)).collect();
            self.note_instances(plan.id, &plan.class, new, stale)?;
        }
        Ok(())
    }

    /// Notes what the instances of `old`, which is or becomes `new`, are going to need.
    pub(super) fn note_instances(
        &mut self,
        id: Id,
        old: &Class<'py>,
        new: &Class<'py>,
        stale: Vec<String>,
    ) -> Result<(), Error> {
        let mut added: Vec<(String, Source)> = Vec::new();
        let (mut refined, mut hidden) = (Vec::new(), Vec::new());
        if !old.is(new) {
            let had = instances::fields_of(old)?;
            for (name, source) in instances::fields_of(new)? {
                match (had.iter().find(|(it, _)| *it == name), &source) {
                    (None, _) => added.push((name, source)),
                    (Some((_, Source::Value(was))), Source::Value(is))
                        if crate::reload::bindings::is_plain_value(was) && !same_value(was, is) =>
                    {
                        self.tx.changes.mark(new, Mark::Redefaulted)
                    }
                    _ => {}
                }
            }
        }
        if let Some(former) =
            self.update.matches[id].old().filter(|&former| self.old[former].is_class() && self.new[id].is_class())
        {
            let had = constructed(self.old, former);
            let was_set = |name: &str| had.iter().any(|old| old.name == name);
            let (was_method, is_method) = (methods(self.old, former), methods(self.new, id));
            // What went through a property is now stored as it is.
            let is_direct = |name: &String| was_method.contains(name) && !is_method.contains(name);
            for attribute in
                constructed(self.new, id).into_iter().filter(|it| !was_set(&it.name) || is_direct(&it.name))
            {
                refined.extend(attribute.is_refined.then(|| attribute.name.clone()));
                added.push((attribute.name.clone(), Source::of(&attribute, &self.update.module)?));
            }
            let is_new_descriptor = |name: &&String| {
                !self.old[former].members().iter().any(|&it| self.old[it].binds(name))
                    && classes::lookup(new, name).is_some_and(|it| {
                        classes::lookup(&it.get_type(), "__get__").is_some()
                            && !finder::kind_of(&it).ends_with("_descriptor")
                    })
            };
            let names = self.new[id].members().iter().flat_map(|&it| &self.new[it].uses.binds);
            hidden.extend(names.filter(|it| was_set(it) && !stale.contains(it)).filter(is_new_descriptor).cloned());
            hidden.dedup();
        }
        let had: Vec<_> = classes::mro(old).iter().map(|it| self.tx.pairs.current(it)).collect();
        let calls_more = self.update.matches[id]
            .old()
            .is_some_and(|former| constructor_calls(self.old, former) < constructor_calls(self.new, id));
        for base in classes::mro(new)
            .iter()
            .skip(1)
            .filter(|&it| calls_more || !had.iter().any(|old| old.is(self.tx.pairs.current(it))))
        {
            added.extend(set_by_initializer(base).into_iter().map(|name| (name, Source::Unknown)));
        }
        if !self.new[id].is_class() || self.update.matches[id] == Match::New {
            let had = set_by_initializer(old);
            for attribute in
                constructed(self.new, id).iter().filter(|it| it.literal.is_some() && !had.contains(&it.name))
            {
                added.push((attribute.name.clone(), Source::of(attribute, &self.update.module)?));
            }
            let gained = set_by_initializer(new).into_iter().filter(|name| !had.contains(name));
            added.extend(gained.map(|name| (name, Source::Unknown)));
        }
        let mut seen = rustc_hash::FxHashSet::default();
        added.retain(|(name, _)| seen.insert(name.clone()));
        let (module, place) = (self.update.module.name.clone(), self.update.module.place(self.new[id].line));
        let reshaping = Reshaping { class: new.clone(), module, place, added, stale, refined, hidden };
        let has_hook = |class: &Class<'py>| {
            classes::with_descendants([class.clone()]).iter().any(|it| classes::lookup(it, "__reload__").is_some())
        };
        if !reshaping.added.is_empty()
            || !reshaping.stale.is_empty()
            || !reshaping.hidden.is_empty()
            || has_hook(old)
            || has_hook(new)
        {
            self.tx.reshapings.push(reshaping);
        }
        Ok(())
    }
}
