//! Changes a class in place, by running its body with all but the changed members blanked out.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};

use super::classes::Plan;
use super::{Pass, adopt};
use crate::cpython::{Class, Dict, Obj, classes, functions, runtime};
use crate::reload::bindings::{Entry, Snapshot, same_value};
use crate::reload::changes::Mark;
use crate::reload::codes::is_class_body;
use crate::reload::pairs::{self, is_own};
use crate::reload::registries::Registration;
use crate::reload::report::{Action, Decision, Error};
use crate::reload::source::{Id, Kind, mangle};
use crate::remap::class_caches;

impl<'a, 'py> Pass<'a, 'py> {
    pub(super) fn update_in_place(&mut self, id: Id, plan: &Plan<'py>) -> Result<(), Error> {
        let name = self.name_of(id);
        let position = self.facts[id].bindings.iter().rposition(|it| it.name == name);
        let mut snapshot = position.and_then(|it| self.facts[id].bindings[it].snapshot.clone());
        if !plan.is_empty() {
            self.prepare(id)?;
            self.tx.changes.name(name);
        }
        self.update_class(plan, &mut snapshot)?;
        position.into_iter().for_each(|it| self.facts[id].bindings[it].snapshot = snapshot.clone());
        Ok(())
    }

    fn update_class(&mut self, plan: &Plan<'py>, snapshot: &mut Option<Arc<Snapshot>>) -> Result<(), Error> {
        let (class, class_name) = (&plan.class, self.name_of(plan.id));
        for nested in plan.nested.iter().filter(|it| !plan.has_to_run(it.id)) {
            let entry = snapshot
                .as_mut()
                .filter(|_| !nested.is_empty())
                .and_then(|it| Arc::make_mut(it).0.get_mut(&mangle(class_name, self.name_of(nested.id))));
            self.update_class(nested, entry.map_or(&mut None, |entry| &mut entry.inner))?;
        }
        if plan.runs.is_empty() && plan.removed.is_empty() {
            let formers = self.new[plan.id].members().iter().filter_map(|&it| self.update.matches[it].old());
            if !formers.is_sorted() {
                self.set_annotations(plan, &PyDict::new(self.py))?;
                self.order_members(plan)?;
            }
            return self.note_class(plan, class, false);
        }
        let family = || {
            let mut family = classes::with_descendants([class.clone()]);
            family.sort_by_key(|it| classes::mro(it).len());
            family
        };
        let is_abstract = family().iter().any(|it| classes::class_dict(it).contains("_abc_impl").unwrap_or(false));
        if is_abstract {
            let family = family();
            self.tx.journal.on_undo(move || class_caches::update_abstract_methods(family.iter()));
        }
        let names_before = classes::class_dict(class).keys();
        self.set_members(plan, snapshot)?;
        if is_abstract {
            class_caches::update_abstract_methods(family().iter())?;
        }
        if !names_before.eq(classes::class_dict(class).keys())? {
            // `isinstance` against `Sized` or a protocol depends on which names the class has.
            let py = self.py;
            class_caches::forget_subclass_checks(py)?;
            self.tx.journal.on_undo(move || class_caches::forget_subclass_checks(py));
        }
        self.tx.changes.mark(class, Mark::Reshaped);
        self.tx.name_descendants(class);
        self.tx.new_objects.push(class.clone().into_any());
        self.decide(plan.id, Action::Updated, "some of its members changed");
        self.note_class(plan, class, false)
    }

    /// Runs the members in the plan, and returns their namespace.
    fn run_members(&mut self, plan: &Plan<'py>) -> Result<Dict<'py>, Error> {
        let (top, class_name) = (self.new.outermost(plan.id), self.name_of(plan.id));
        let path: Vec<Id> = std::iter::successors(Some(plan.id), |&id| {
            self.new[id].parent.map(|(parent, _)| parent).filter(|_| id != top)
        })
        .collect();
        let is_wanted = |member: &Id| {
            path.contains(member) || plan.has_to_run(*member) || matches!(self.new[*member].kind, Kind::Nothing)
        };
        let mut without: Vec<Id> =
            path.iter().flat_map(|&id| self.new[id].members()).copied().filter(|it| !is_wanted(it)).collect();
        without.sort_unstable();
        let compiled = self
            .update
            .module
            .compile_statement(self.new, top, &without)
            .map_err(|cause| self.failure(plan.id, cause))?;
        let descend = |codes: Vec<Obj<'py>>| {
            let find = |codes: Vec<Obj<'py>>, id: Id| {
                codes.into_iter().find(|it| is_class_body(it) && functions::name_of(it) == self.name_of(id))
            };
            path.iter().rev().try_fold((None, codes), |(_, codes), &id| {
                find(codes, id).map(|body| (Some(body.clone()), functions::nested_codes(&body)))
            })
        };
        let body = descend(functions::nested_codes(&compiled))
            .and_then(|(body, _)| body)
            .filter(|it| functions::free_names(it).is_empty());
        let body = body.ok_or_else(|| {
            Error::new(
                &self.update.module.name,
                Some(self.update.module.place(self.new[plan.id].line)),
                "its loader changed this class beyond recognition",
                "use hot.reload(module, full=True)",
            )
        })?;
        if let Some((_, current)) = descend(self.facts[top].codes.iter().map(|it| it.get(self.py)).collect()) {
            adopt(&body, current)?;
        }
        let (namespace, own) = (PyDict::new(self.py), classes::class_dict(&plan.class));
        for read in
            plan.runs.iter().flat_map(|(member, _)| &self.new[*member].uses.reads).filter(|read| read.is_class_local)
        {
            let name = mangle(class_name, &read.path[0]);
            let first = self.new[plan.id].members().iter().find(|&&it| self.new[it].binds(&read.path[0]));
            own.get_item(&name)?
                .filter(|_| !first.is_some_and(|&it| plan.has_to_run(it)))
                .into_iter()
                .try_for_each(|value| namespace.set_item(&name, value))?;
        }
        self.tx.report.counts.statements_run += plan.runs.len();
        runtime::execute(&body, self.globals, &namespace).map_err(|cause| self.failure(plan.id, cause))?;
        namespace
            .get_item("__classcell__")?
            .into_iter()
            .try_for_each(|cell| cell.setattr("cell_contents", &plan.class))?;
        namespace
            .get_item("__classdictcell__")?
            .into_iter()
            .try_for_each(|cell| cell.setattr("cell_contents", &own))?;
        Ok(namespace)
    }

    fn set_members(&mut self, plan: &Plan<'py>, snapshot: &mut Option<Arc<Snapshot>>) -> Result<(), Error> {
        let (class, class_name) = (&plan.class, self.name_of(plan.id));
        let moment = crate::cpython::young::Moment::now(self.py);
        let namespace = self.run_members(plan)?;
        let made = moment.made_since().unwrap_or_default();
        let prefix = self.new.qualified(plan.id) + ".";
        let nested_only = |name: &String| {
            plan.nested.iter().any(|it| !plan.has_to_run(it.id) && mangle(class_name, self.name_of(it.id)) == *name)
        };
        for name in self.changed_names(plan).into_iter().filter(|name| !nested_only(name)).collect::<Vec<_>>() {
            let binders: Vec<Id> = plan
                .runs
                .iter()
                .map(|(it, _)| *it)
                .filter(|&it| self.new[it].uses.binds.iter().any(|bound| mangle(class_name, bound) == name))
                .collect();
            let old = classes::class_dict(class).get_item(&name)?;
            if old.is_some() && matches!(binders[..], [only] if self.runs_for_annotation(only, Some(class))) {
                continue;
            }
            let mut new = namespace.get_item(&name)?.filter(|_| !binders.is_empty() || name == "__doc__");
            if name == "__doc__" {
                new = new.or(Some(self.py.None().into_bound(self.py)));
            }
            let entry = snapshot.as_ref().and_then(|it| it.0.get(&name)).cloned();
            if new.is_none()
                && old.is_some()
                && binders.is_empty()
                && !plan
                    .removed
                    .iter()
                    .any(|&it| self.old[it].uses.binds.iter().any(|bound| mangle(class_name, bound) == name))
            {
                // A bare annotation, for an attribute that the program has set.
                continue;
            }
            let mut is_paired = false;
            if let (Some(old), Some(value), Some(&last)) =
                (&old, &new, binders.iter().rfind(|&&it| self.new[it].is_definition()))
            {
                if self.update_method(class, old, value, &binders)? {
                    continue;
                }
                is_paired = self.pair_member(plan, last, old, value, entry.as_ref())?;
            }
            if let Some(value) = new.take() {
                if binders.iter().any(|&it| !self.new[it].decorators().is_empty() || self.new[it].is_class()) {
                    self.register_member(
                        old.as_ref(),
                        &value,
                        &(prefix.clone()
                            + self.name_of(
                                *binders.iter().rfind(|&&it| self.new[it].is_definition()).expect("it has decorators"),
                            )),
                        &made,
                    );
                }
                new = Some(with_implied_wrapper(&name, value)?);
            }
            self.tx.journal.set_class_attribute(class, &name, new.as_ref())?;
            if !is_paired && !old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| same_value(old, new)) {
                self.tx.changes.value(class, &name);
            }
            if let Some((value, hook)) =
                new.as_ref().and_then(|it| Some((it, classes::lookup(&it.get_type(), "__set_name__")?)))
            {
                let pristine = snapshot.as_deref().map(|it| it.as_left_in(class)).unwrap_or_default();
                let call =
                    hook.call_method1("__get__", (value, value.get_type())).and_then(|it| it.call1((class, &name)));
                call.map_err(|cause| self.failure(binders.last().copied().unwrap_or(plan.id), cause))?;
                // What the hook has done to the class is no state of the program's.
                snapshot.iter_mut().for_each(|it| Arc::make_mut(it).renew(class, &pristine));
            }
            if let Some(entries) = snapshot.as_mut().map(|it| &mut Arc::make_mut(it).0) {
                entries.set(&name, new.map(|value| Entry::of(&value, Some(&prefix))));
            }
        }
        self.set_annotations(plan, &namespace)?;
        self.order_members(plan)?;
        for (member, reason) in &plan.runs {
            self.decide(
                *member,
                if self.update.matches[*member].old().is_some() { Action::Ran } else { Action::Added },
                reason,
            );
        }
        for &former in &plan.removed {
            let (module, place) = (self.update.module.name.clone(), self.update.module.place(self.old[former].line));
            self.tx.report.decisions.push(Decision {
                module,
                place,
                statement: self.old.qualified(former),
                action: Action::Removed,
                reason: "it is no longer in the source".into(),
            });
        }
        Ok(())
    }

    /// A method with no decorators, then or now, stays the same function. Returns whether it did.
    fn update_method(&mut self, class: &Class<'py>, old: &Obj<'py>, new: &Obj<'py>, binders: &[Id]) -> PyResult<bool> {
        let &[member] = binders else { return Ok(false) };
        let is_bare = |statement: &crate::reload::source::Statement| matches!(&statement.kind, Kind::Function { decorators, .. } if decorators.is_empty());
        let was_bare = self.update.matches[member].old().is_some_and(|former| is_bare(&self.old[former]));
        Ok(was_bare
            && is_bare(&self.new[member])
            && is_own(old, &self.new.qualified(member), self.globals)
            && self.tx.update_function(old, new, Some(class))?)
    }

    /// Pairs the old and the new value of a member that is a definition.
    pub(super) fn pair_member(
        &mut self,
        plan: &Plan<'py>,
        member: Id,
        old: &Obj<'py>,
        new: &Obj<'py>,
        entry: Option<&Entry>,
    ) -> Result<bool, Error> {
        let (name, snapshot) = (self.new.qualified(member), entry.and_then(|it| it.inner.as_deref()));
        if let (Ok(old), Ok(new)) = (old.cast::<PyType>(), new.cast::<PyType>()) {
            let is_paired = is_own(old, &name, self.globals) && self.tx.pair(old, new);
            if is_paired {
                self.carry(member, old, new, plan.nested.iter().find(|it| it.id == member), snapshot)?;
            }
            return Ok(is_paired);
        }
        let is_paired = self.tx.pair_method(old, new, &name, self.globals);
        if is_paired && !self.update.is_full {
            pairs::carry_attributes(old, new, snapshot)?;
        }
        if !plan.has_to_run(member)
            && !self.update.is_full
            && functions::is_function(old)
            && functions::is_function(new)
            && functions::code_of(old).zip(functions::code_of(new)).is_some_and(|(old, new)| old.is(new))
        {
            // A default may be a list that the program has added to.
            ["__defaults__", "__kwdefaults__"]
                .into_iter()
                .try_for_each(|name| new.setattr(name, old.getattr(name)?))?;
        }
        if plan.has_to_run(member) {
            [old, new].into_iter().for_each(|it| self.tx.changes.mark(it, Mark::Edited));
        }
        Ok(is_paired)
    }

    /// A method's decorator may add it to a registry, as a function's may.
    pub(super) fn register_member(&mut self, old: Option<&Obj<'py>>, new: &Obj<'py>, name: &str, made: &[Obj<'py>]) {
        let layers = |it: &Obj<'py>| pairs::way_to_own(it, name, self.globals).unwrap_or_default();
        self.tx.registrations.push(Registration::new(old.map(layers).unwrap_or_default(), &layers(new), made));
    }

    /// Puts the members in the class's dict in the order of its text.
    fn order_members(&self, plan: &Plan<'py>) -> PyResult<()> {
        let binds = self.new[plan.id]
            .members()
            .iter()
            .flat_map(|&it| &self.new[it].uses.binds)
            .filter(|name| *name != "__doc__");
        let (own, mut seen) = (classes::class_dict(&plan.class), rustc_hash::FxHashSet::default());
        let wanted: Vec<_> = binds
            .map(|name| mangle(self.name_of(plan.id), name))
            .filter(|name| own.contains(name).unwrap_or(false) && seen.insert(name.clone()))
            .collect();
        let is_member = |key: &Obj| key.extract::<&str>().is_ok_and(|name| seen.contains(name));
        if own.keys().iter().filter(is_member).map(|it| it.to_string()).eq(wanted.iter().cloned()) {
            return Ok(());
        }
        // The copy keeps alive what the interpreter's caches have borrowed.
        let (copy, mut next) = (own.copy()?, wanted.iter());
        own.clear();
        for (key, value) in &copy {
            match is_member(&key).then(|| next.next()).flatten() {
                Some(name) => crate::reload::journal::put(&own, name, copy.get_item(name)?.as_ref())?,
                None => own.set_item(key, value)?,
            }
        }
        classes::forget_lookups(&plan.class);
        Ok(())
    }

    fn set_annotations(&mut self, plan: &Plan<'py>, namespace: &Dict<'py>) -> PyResult<()> {
        let annotated = |statement: &'a crate::reload::source::Statement| match &statement.kind {
            Kind::Assignment { annotated: Some(name), .. } => Some(mangle(self.name_of(plan.id), name)),
            _ => None,
        };
        let replaced =
            plan.runs.iter().filter_map(|(it, _)| self.update.matches[*it].old()).chain(plan.removed.iter().copied());
        let gone: Vec<_> = replaced.filter_map(|former| annotated(&self.old[former])).collect();
        let dict = |it: Option<Obj<'py>>| {
            it.and_then(|it| it.cast_into::<PyDict>().ok()).unwrap_or_else(|| PyDict::new(self.py))
        };
        let (old, fresh) = (
            dict(classes::class_dict(&plan.class).get_item("__annotations__")?),
            dict(namespace.get_item("__annotations__")?),
        );
        if old.is_empty() && fresh.is_empty() {
            return Ok(());
        }
        let all = PyDict::new(self.py);
        for name in self.new[plan.id].members().iter().filter_map(|&it| annotated(&self.new[it])) {
            fresh
                .get_item(&name)?
                .or(old.get_item(&name)?)
                .into_iter()
                .try_for_each(|value| all.set_item(&name, value))?;
        }
        for (name, value) in old.iter().filter(|(name, _)| !gone.iter().any(|it| name.eq(it).unwrap_or(false))) {
            all.call_method1("setdefault", (name, value))?;
        }
        let is_same = old.len() == all.len()
            && old.iter().zip(all.iter()).all(|(old, new)| same_value(&old.0, &new.0) && same_value(&old.1, &new.1));
        if !is_same {
            self.tx.changes.value(&plan.class, "__annotations__");
            self.tx.journal.set_class_attribute(
                &plan.class,
                "__annotations__",
                (!all.is_empty()).then_some(all.as_any()),
            )?;
        }
        Ok(())
    }
}

/// `type` wraps these functions when it makes a class.
fn with_implied_wrapper<'py>(name: &str, value: Obj<'py>) -> PyResult<Obj<'py>> {
    let wrapper = match name {
        "__new__" => "staticmethod",
        "__init_subclass__" | "__class_getitem__" => "classmethod",
        _ => return Ok(value),
    };
    if functions::is_function(&value) {
        value.py().import("builtins")?.call_method1(wrapper, (value,))
    } else {
        Ok(value)
    }
}
