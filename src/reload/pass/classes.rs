//! Decides what a class statement needs: nothing, some members run again, or a new class.

use pyo3::prelude::*;
use pyo3::types::{PyTuple, PyType};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Pass;
use super::reasons::Cause;
use crate::cpython::{Class, Obj, classes, functions};
use crate::reload::adapters;
use crate::reload::changes::{Effect, Mark, Reach};
use crate::reload::pairs::is_own;
use crate::reload::report::Error;
use crate::reload::source::diff::Match;
use crate::reload::source::{Id, Kind, Read, Statement, Usage, mangle};
use crate::remap::name_of;

/// Members that `type` acts on when it makes a class, and at no later time.
const FORMATIVE: [&str; 12] = [
    "__slots__",
    "__module__",
    "__qualname__",
    "__name__",
    "__class__",
    "__dict__",
    "__weakref__",
    "__abstractmethods__",
    "__orig_bases__",
    "__abc_tpflags__",
    "__bases__",
    "__mro__",
];

pub struct Plan<'py> {
    pub id: Id,
    pub class: Class<'py>,
    /// The members that must run, each with the reason.
    pub runs: Vec<(Id, String)>,
    /// The old members that are gone.
    pub removed: Vec<Id>,
    /// The members that are affected but keep their value.
    pub kept: Vec<(Id, Cause)>,
    pub nested: Vec<Plan<'py>>,
    /// Why the whole statement must run, if it must.
    pub rebuild: Option<String>,
}

impl Plan<'_> {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.removed.is_empty() && self.nested.iter().all(Self::is_empty)
    }

    pub fn has_to_run(&self, member: Id) -> bool {
        self.runs.iter().any(|(id, _)| *id == member)
    }
}

/// The metaclass and the bases that had a say in making the class.
pub fn makers<'py>(class: &Class<'py>) -> Vec<Class<'py>> {
    let has_hook = |base: &Class| {
        classes::is_python_class(base) && classes::class_dict(base).contains("__init_subclass__").unwrap_or(true)
    };
    let metaclass = class.get_type();
    let is_abc =
        name_of(&metaclass) == "ABCMeta" && classes::bases(&metaclass).iter().all(|it| !classes::is_python_class(it));
    let is_inert = metaclass.is(class.py().get_type::<PyType>()) || is_abc;
    classes::mro(class).into_iter().skip(1).filter(has_hook).chain((!is_inert).then_some(metaclass)).collect()
}

fn has_hooks(class: &Class) -> bool {
    !makers(class).is_empty()
}

fn is_computed(class: &Class) -> bool {
    has_hooks(class)
        || ["__dataclass_fields__", "__attrs_attrs__"]
            .iter()
            .any(|name| classes::class_dict(class).contains(name).unwrap_or(false))
}

/// The names in a class's body whose value a member has a part in. A property and its setter make
/// one value, and so do a dispatcher and its cases, or a list and what is appended to it.
fn touched(member: &Statement) -> impl Iterator<Item = &String> {
    let uses = &member.uses;
    let is_written = |read: &&Read| {
        let is_decorator = member.is_definition() && read.usage == Usage::Call && read.path.len() > 1;
        read.is_class_local
            && (is_decorator || uses.mutates.iter().chain(&uses.stores).any(|path| path[0] == read.path[0]))
    };
    uses.binds.iter().chain(uses.reads.iter().filter(is_written).map(|read| &read.path[0]))
}

impl<'a, 'py> Pass<'a, 'py> {
    /// `reason` is set if the whole statement has to run whatever its members are.
    pub(super) fn class(&mut self, id: Id, reason: Option<&str>) -> Result<(), Error> {
        let is_quiet = reason.is_none()
            && matches!(self.update.matches[id], Match::Same(_))
            && self.tx.changes.epoch == self.since
            && !self.names.is_reordered;
        let former = self.predecessor(id).filter(|&former| !is_quiet && self.old[former].is_class());
        let is_affected = |this: &Self| (id..this.new[id].end).any(|it| this.cause(it, None).is_some());
        // A class that is not simply bound to its name is searched for only if there is a need.
        let direct = former.and_then(|former| self.recorded(former, self.name_of(id))).filter(|it| {
            it.cast::<PyType>().is_ok_and(classes::is_python_class)
                && (self.new[id].decorators().is_empty() || is_own(it, self.name_of(id), self.globals))
        });
        let is_wanted = reason.is_some()
            || !matches!(self.update.matches[id], Match::Same(_))
            || direct.is_none() && is_affected(self);
        let class = direct
            .or_else(|| self.old_product(id, former.filter(|_| is_wanted)?).layers.pop())
            .and_then(|it| it.cast_into::<PyType>().ok());
        let plan = class.map(|class| self.plan(id, class)).transpose()?;
        let fallback = (plan.is_none() && is_wanted).then_some("its class could not be updated");
        match (reason.or(fallback).map(String::from).or(plan.as_ref().and_then(|it| it.rebuild.clone())), plan) {
            (Some(reason), plan) => {
                let place = Some(self.update.module.place(self.new[id].line));
                let told = plan.iter().try_for_each(|plan| self.tx.adapters.redefines(&plan.class));
                told.map_err(|cause| adapters::refusal(self.py, place, cause))?;
                self.define(id, &reason, plan.as_ref())?;
                plan.map_or(Ok(()), |plan| self.tx.derive(&plan.class, self.update.module.place(self.new[id].line)))
            }
            (None, plan) => {
                self.keep(id)?;
                plan.map_or(Ok(()), |plan| self.update_in_place(id, &plan))
            }
        }
    }

    fn plan(&mut self, id: Id, class: Class<'py>) -> Result<Plan<'py>, Error> {
        let (statement, former) =
            (&self.new[id], self.update.matches[id].old().filter(|&former| self.old[former].is_class()));
        // `NamedTuple` is a function, and a metaclass may be one.
        let is_factory = |read: &Read| {
            self.tx
                .changes
                .resolve(self.root_of(read, None), &read.path[1..])
                .is_some_and(|it| functions::is_function(&it))
        };
        let is_plain = statement.decorators().is_empty()
            && !has_hooks(&class)
            && !statement.uses.reads.iter().any(is_factory)
            && !matches!(statement.kind, Kind::Class { is_generic: true, .. });
        let mut plan = Plan {
            id,
            class: class.clone(),
            runs: Vec::new(),
            removed: Vec::new(),
            kept: Vec::new(),
            nested: Vec::new(),
            rebuild: None,
        };
        let survivors: FxHashSet<_> =
            statement.members().iter().filter_map(|&member| self.update.matches[member].old()).collect();
        let old_members = former.map_or(&[][..], |former| self.old[former].members());
        plan.removed = old_members
            .iter()
            .copied()
            .filter(|it| !survivors.contains(it) && !matches!(self.old[*it].kind, Kind::Nothing))
            .collect();
        self.plan_members(&mut plan, is_plain)?;
        plan.kept.extend(self.cause(id, None).filter(|it| it.is_gone).map(|cause| (id, cause)));

        let names = self.changed_names(&plan);
        let order = || {
            statement
                .members()
                .iter()
                .filter(|&&it| !matches!(self.new[it].kind, Kind::Nothing))
                .filter_map(|&it| self.update.matches[it].old())
        };
        let is_reordered = !order().is_sorted();
        let is_hash_affected = names.iter().any(|name| ["__eq__", "__hash__"].contains(&name.as_str()));
        let is_slot = |name: &String| classes::own_slots(&class).iter().any(|slot| slot.eq(name).unwrap_or(false));
        let is_opaque = |kind: &Kind| matches!(kind, Kind::Loop | Kind::Call { .. } | Kind::Other);
        let has_opaque = plan.runs.iter().any(|(it, _)| is_opaque(&self.new[*it].kind))
            || plan.removed.iter().any(|&it| is_opaque(&self.old[it].kind));
        // A descriptor's `__set_name__` may have told the class about it, in a way that cannot be taken back.
        let is_told = |name: &String| {
            let value = classes::class_dict(&class).get_item(name).ok().flatten();
            value.is_some_and(|it| {
                classes::lookup(&it.get_type(), "__set_name__")
                    .and_then(|hook| functions::globals_of(&hook))
                    .is_some_and(|it| crate::reload::loaded::record_of(&it).is_some())
            })
        };
        let has_opaque = has_opaque || names.iter().any(is_told);
        let inherited = self.inherited_change(&class, is_plain);
        let is_claimed = || {
            let place = Some(self.update.module.place(statement.line));
            self.tx.adapters.updates_in_place(&class, &names).map_err(|cause| adapters::refusal(self.py, place, cause))
        };
        plan.rebuild = if former.is_none_or(|former| self.old[former].header != statement.header) {
            Some("its bases or decorators were edited".into())
        } else if let Some(cause) = self.cause(id, None).filter(|it| !it.is_gone) {
            Some(cause.to_string())
        } else if has_opaque
            || is_hash_affected
            || names.iter().any(|name| FORMATIVE.contains(&name.as_str()) || is_slot(name))
        {
            Some("a member changed that shapes the class".into())
        } else if is_plain {
            // It is updated in place whatever the adapters say, but they may refuse: a mixin can have columns.
            if !names.is_empty() {
                is_claimed()?;
            }
            inherited
        } else if plan.is_empty() && !is_reordered && inherited.is_none() {
            None
        } else {
            let is_claimed = is_claimed()?;
            let first =
                plan.runs.first().map(|(member, reason)| format!("of `{}`, {reason}", self.new.describe(*member)));
            (!is_claimed).then(|| inherited.or(first).unwrap_or("its members changed".into()))
        };
        Ok(plan)
    }

    fn plan_members(&mut self, plan: &mut Plan<'py>, is_plain: bool) -> Result<(), Error> {
        let members = self.new[plan.id].members();
        let class_name = plan.class.name()?.to_string();
        // The names whose values are going to change.
        let mut renewed: FxHashSet<&str> =
            plan.removed.iter().flat_map(|&it| &self.old[it].uses.binds).map(String::as_str).collect();
        // For each name, the old place of the last member so far that binds it.
        let mut places: FxHashMap<&str, Id> = FxHashMap::default();
        for &member in members.iter().filter(|&&it| !matches!(self.new[it].kind, Kind::Nothing)) {
            let statement = &self.new[member];
            let has_overtaken = self.update.matches[member].old().is_some_and(|former| {
                let earlier = statement.uses.binds.iter().filter_map(|name| places.insert(name, former));
                earlier.max().is_some_and(|it| it > former)
            });
            let inner = statement
                .is_class()
                .then(|| classes::class_dict(&plan.class).get_item(mangle(&class_name, self.name_of(member))).ok()?)
                .flatten();
            let inner = inner
                .filter(|it| is_own(it, &self.new.qualified(member), self.globals))
                .and_then(|it| it.cast_into::<PyType>().ok());
            let is_redefined = |read: &Read| {
                (read.usage != Usage::Hold || read.path.len() > 1)
                    && plan.runs.iter().any(|(it, _)| self.new[*it].binds(&read.path[0]))
            };
            let local =
                statement.uses.reads.iter().find(|read| {
                    read.is_class_local && (renewed.contains(read.path[0].as_str()) || is_redefined(read))
                });
            let local = local.map(|read| Cause {
                effect: Effect::Value,
                name: read.path[0].clone(),
                is_direct: true,
                is_gone: false,
            });
            let reason = if let Some(inner) = inner.filter(|_| self.update.matches[member] != Match::New) {
                let nested = self.plan(member, inner)?;
                let reason = nested.rebuild.clone().or(local.map(|it| it.to_string()));
                plan.nested.push(nested);
                reason
            } else if self.update.matches[member].is_edited() {
                Some(if self.update.matches[member] == Match::New { "it is new" } else { "it was edited" }.into())
            } else if matches!(self.update.matches[member], Match::Bodies(_)) && self.update.has_unapplied_code(member)
            {
                Some("its new code could not be swapped in".into())
            } else if has_overtaken {
                Some("it now comes after another statement for the same name".into())
            } else if let Some(reason) = self.hidden_cause(member, &plan.class) {
                Some(reason.into())
            } else {
                match local.or_else(|| self.cause(member, Some(&plan.class))) {
                    // What a decorator or a metaclass made of a call is no state of the program's.
                    Some(cause)
                        if !cause.is_gone
                            && (statement.is_definition()
                                || cause.effect == Effect::Value && (!statement.uses.has_effects || !is_plain)) =>
                    {
                        Some(cause.to_string())
                    }
                    cause => {
                        plan.kept.extend(cause.map(|cause| (member, cause)));
                        None
                    }
                }
            };
            if let Some(reason) = reason {
                renewed.extend(
                    statement
                        .uses
                        .binds
                        .iter()
                        .filter(|_| !statement.is_definition() || self.update.matches[member] == Match::New)
                        .map(String::as_str),
                );
                plan.runs.push((member, reason));
            }
        }
        loop {
            let running =
                plan.runs.iter().map(|(it, _)| &self.new[*it]).chain(plan.removed.iter().map(|&it| &self.old[it]));
            let shared: FxHashSet<&String> = running.flat_map(touched).collect();
            let more: Vec<_> = members
                .iter()
                .filter(|&&it| touched(&self.new[it]).any(|name| shared.contains(name)) && !plan.has_to_run(it))
                .collect();
            if more.is_empty() {
                plan.runs.sort();
                return Ok(());
            }
            plan.runs.extend(more.into_iter().map(|&it| (it, "another statement for the same name runs".into())));
        }
    }

    /// Why a member must run although no name that it reads has changed.
    fn hidden_cause(&self, member: Id, class: &Class<'py>) -> Option<&'static str> {
        let (statement, changes) = (&self.new[member], &self.tx.changes);
        let is_named = |name: &str| changes.names(self.since).any(|it| it == name);
        let values = statement
            .uses
            .binds
            .iter()
            .filter(|_| is_named("__set_name__"))
            .filter_map(|name| classes::class_dict(class).get_item(name).ok()?);
        match &statement.kind {
            Kind::ImportFrom { names, .. } => {
                names.iter().any(|(name, _)| is_named(name)).then_some("what it imports may have changed")
            }
            _ => values
                .map(|it| it.get_type())
                .any(|it| {
                    changes.has_edited_method(&it, &["__set_name__"], self.since)
                        || changes.has_value(&it, "__set_name__", self.since)
                })
                .then_some("its `__set_name__` was edited"),
        }
    }

    /// The attributes that a plan sets or deletes, as the class spells them.
    pub(super) fn changed_names(&self, plan: &Plan<'py>) -> Vec<String> {
        let nested = plan.nested.iter().filter(|it| !it.is_empty()).map(|it| &self.new[it.id]);
        let statements = plan
            .runs
            .iter()
            .map(|(it, _)| &self.new[*it])
            .chain(plan.removed.iter().map(|&it| &self.old[it]))
            .chain(nested);
        let annotated = |kind: &'a Kind| match kind {
            Kind::Assignment { annotated, .. } => annotated.as_ref(),
            _ => None,
        };
        let class = self.name_of(plan.id);
        let mut names: Vec<_> = statements
            .flat_map(|it| it.uses.binds.iter().chain(annotated(&it.kind)))
            .map(|name| mangle(class, name))
            .collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    /// Why a change in a base or in the metaclass means that the class would be made differently.
    fn inherited_change(&self, class: &Class<'py>, is_plain: bool) -> Option<String> {
        let (changes, since) = (&self.tx.changes, self.since);
        let (metaclass, mut bases) = (class.get_type(), classes::mro(class).split_off(1));
        // A `TypedDict` copies from its bases, and does not inherit from them.
        let written = classes::class_dict(class)
            .get_item("__orig_bases__")
            .ok()
            .flatten()
            .and_then(|it| it.cast_into::<PyTuple>().ok());
        bases.extend(written.into_iter().flatten().filter_map(|it| it.cast_into().ok()));
        let is_replaced = |base: &Class<'py>| self.tx.pairs.has(base);
        let has_hook = |base: &Class<'py>| classes::class_dict(base).contains("__init_subclass__").unwrap_or(false);
        let gains_hook = |base: &Class<'py>| {
            let next = self.tx.pairs.current(base).cast_into::<PyType>().ok().filter(|_| is_replaced(base));
            changes.has_value(base, "__init_subclass__", since)
                || next.is_some_and(|it| has_hooks(&it) || has_hook(&it))
        };
        let changed = if is_plain {
            // A descendant that is computed from its bases must find the new ones all the way up.
            let has_computed_descendant = || classes::with_descendants([class.clone()]).iter().skip(1).any(is_computed);
            bases.iter().find(|base| gains_hook(base) || is_replaced(base) && has_computed_descendant())
        } else {
            let is_affected = |hook: Obj<'py>| {
                changes.is_edited(&hook, since) || changes.used_by(&hook, Some(class), Reach::Calls, since).is_some()
            };
            let has_affected = |owner: &Class<'py>, names: &[&str]| {
                changes.epoch > since && names.iter().filter_map(|name| classes::lookup(owner, name)).any(is_affected)
            };
            let is_edited_hook = |base: &Class<'py>| {
                let hook = classes::class_dict(base).get_item("__init_subclass__").ok().flatten();
                hook.is_some_and(is_affected)
            };
            // An enum's members are made with the class.
            let makes_members = classes::class_dict(class).contains("_member_map_").unwrap_or(false)
                && has_affected(class, &["__init__", "_new_member_", "_generate_next_value_"]);
            if makes_members {
                return Some("the code that makes its members has changed".into());
            }
            let is_metaclass_changed = is_replaced(&metaclass)
                || has_affected(&metaclass, &["__new__", "__init__", "__prepare__"])
                || changes.has(&metaclass, Mark::Reshaped, since);
            bases
                .iter()
                .find(|base| {
                    is_replaced(base) || changes.values_of(base, since).next().is_some() || is_edited_hook(base)
                })
                .or(is_metaclass_changed.then_some(&metaclass))
        };
        changed.map(|base| format!("it was computed from `{}`, which changed", name_of(base)))
    }
}
