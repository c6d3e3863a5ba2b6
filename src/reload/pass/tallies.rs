//! What decorators and class hooks keep besides the definition itself: lists of names, tuples, and counts.
//!
//! A definition that runs again is noted in them a second time, and a new one comes last.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};
use rustc_hash::FxHashSet;

use super::tally::{Tally, stands_for};
use super::{Pass, classes::makers};
use crate::cpython::calls::{Numbering, attributes_set_to_lengths};
use crate::cpython::instances::Attributes;
use crate::cpython::{AddrSet, Class, Obj, addr, classes, functions};
use crate::reload::changes::Mark;
use crate::reload::registries::Registration;
use crate::reload::source::{Id, Read, Usage};
use crate::reload::{finder, loaded, pairs};

/// A registry that is kept with one of these has an order of its own.
const SORTERS: [&str; 5] = ["sort", "sorted", "insort", "insert", "heappush"];
const MOST_FUNCTIONS: usize = 16;

fn names_of(function: &Obj) -> Vec<String> {
    let (mut pending, mut names): (Vec<_>, Vec<String>) = (functions::code_of(function).into_iter().collect(), vec![]);
    while let Some(code) = pending.pop() {
        names.extend(code.getattr("co_names").and_then(|it| it.extract::<Vec<_>>()).unwrap_or_default());
        pending.extend(functions::nested_codes(&code));
    }
    names
}

/// What the program's own decorators and hooks may write to when one definition runs.
#[derive(Default)]
pub struct Tallies<'py> {
    all: Vec<Tally<'py>>,
    /// The lists in those that are dicts of lists, and new to the definition.
    inner: Vec<Tally<'py>>,
    /// Whether their code sorts, so that it has an order of its own.
    sorts: bool,
    /// The attributes that their code sets to a length, as in `cls.id = len(KINDS)`. Those fix the order too.
    numbers: Vec<Numbering>,
    /// Whether their code has been edited, or uses something that has.
    is_edited: bool,
}

impl<'py> Pass<'_, 'py> {
    /// `class` is what the `former` version of `id` made.
    pub(super) fn tallies(&mut self, id: Id, former: Option<Id>, class: Option<&Class<'py>>) -> PyResult<Tallies<'py>> {
        let was_read =
            |read: &&Read| former.is_some_and(|it| self.old[it].uses.reads.iter().any(|it| it.path == read.path));
        let (known, fresh): (Vec<_>, Vec<_>) = self.new[id].uses.reads.iter().partition(was_read);
        let mut tallies = self.find_tallies(known.into_iter(), class.filter(|_| former.is_some()), false);
        let mut first = self.find_tallies(fresh.into_iter(), None, former.is_none() && self.new[id].is_class());
        first.all.retain(|it| !tallies.all.iter().any(|known| known.owner.is(&it.owner) && known.name.is(&it.name)));
        first.all.iter_mut().for_each(|it| it.is_first = true);
        tallies.all.extend(first.all);
        tallies.sorts |= first.sorts;
        tallies.numbers.extend(first.numbers);
        for tally in tallies.all.iter().filter(|it| finder::is_mutable_container(&it.value)) {
            self.tx.journal.restore_container_once(&tally.value)?;
        }
        tallies.inner = tallies.all.iter().filter(|it| it.is_first).flat_map(Tally::inner_lists).collect();
        Ok(tallies)
    }

    /// `reads` are those of a definition's header.
    fn find_tallies<'r>(
        &self,
        reads: impl Iterator<Item = &'r Read>,
        class: Option<&Class<'py>>,
        has_bases: bool,
    ) -> Tallies<'py> {
        let (mut pending, mut owners): (Vec<Obj>, Vec<Obj>) = Default::default();
        let mut hooked: Vec<Class> = class.into_iter().flat_map(makers).collect();
        for read in reads {
            let resolve = |end: usize| self.tx.changes.resolve(self.root_of(read, None), &read.path[1..end]);
            if read.usage == Usage::Call {
                pending.extend(resolve(read.path.len()));
                owners.extend((1..read.path.len()).filter_map(resolve));
            } else if has_bases {
                let base = resolve(read.path.len()).and_then(|it| it.cast_into::<PyType>().ok());
                hooked.extend(base.into_iter().flat_map(|it| [it.get_type(), it]));
            }
        }
        for maker in hooked.iter().filter_map(|it| self.tx.pairs.current(it).cast_into::<PyType>().ok()) {
            let is_metaclass = classes::is_subclass(&maker, &self.py.get_type::<PyType>());
            let hooks: &[_] = if is_metaclass { &["__new__", "__init__"] } else { &["__init_subclass__"] };
            pending.extend(hooks.iter().filter_map(|name| classes::lookup(&maker, name)));
            owners.extend(classes::mro(&maker).into_iter().map(Bound::into_any));
        }
        let (mut sorts, mut numbers, mut is_edited) = (false, Vec::new(), false);
        let (mut tallies, mut seen) = (Vec::<Tally>::new(), AddrSet::default());
        while let Some(callable) = pending.pop().filter(|_| seen.len() < MOST_FUNCTIONS) {
            for function in finder::unwrapped(&callable).filter(|it| seen.insert(addr(it))).collect::<Vec<_>>() {
                let Some(globals) = functions::globals_of(&function).filter(|it| loaded::record_of(it).is_some())
                else {
                    continue;
                };
                let names = names_of(&function);
                sorts |= names.iter().any(|name| SORTERS.contains(&name.as_str()));
                numbers.extend(functions::code_of(&function).iter().flat_map(attributes_set_to_lengths));
                is_edited |= self.tx.changes.is_edited(&function, 0)
                    || names.iter().any(|name| self.tx.changes.has_value(&globals, name, 0));
                let named = names.iter().filter_map(|name| globals.get_item(name).ok()?);
                let (called, others): (Vec<_>, Vec<_>) = named.partition(functions::is_function);
                pending.extend(called);
                let is_own = |it: &&Obj| !it.is_instance_of::<PyDict>() && class.is_none_or(|class| !class.is(*it));
                let owners = owners.iter().chain(&others).filter(is_own).chain([globals.as_any()]);
                for tally in owners.flat_map(|owner| names.iter().filter_map(move |name| Tally::of(owner, name))) {
                    if !tallies.iter().any(|it| it.owner.is(&tally.owner) && it.name.is(&tally.name)) {
                        tallies.push(tally);
                    }
                }
            }
        }
        Tallies { all: tallies, inner: Vec::new(), sorts, numbers, is_edited }
    }

    /// Names the registries that still list an old definition. It is gone, or a member of `class` that is.
    pub(super) fn warn_if_listed(&mut self, former: Id, class: Option<&Class<'py>>) {
        let (statement, name) = (&self.old[former], self.old.qualified(former));
        // A function at module level is seen to by its reference count, whoever holds it.
        if !statement.is_class() && class.is_none() {
            return;
        }
        let tallies = self.find_tallies(statement.uses.reads.iter(), None, statement.is_class()).all;
        if let Some(tally) = tallies.iter().find(|it| it.holds(&|it| pairs::is_own(it, &name, self.globals))) {
            let message = format!("`{name}` was removed, but `{}` still has it", tally.name);
            let place = Some(self.update.module.place(statement.line));
            self.tx.report.warn(place, message, "unregister it, or restart the program", true);
        }
    }

    /// A hook has made a class's one instance again. The new one takes the place and the data of the old.
    fn hand_over(&mut self, old: &Obj<'py>, fresh: &Obj<'py>) -> PyResult<()> {
        if finder::kind_of(old) == "object" && !self.tx.pairs.has(old) && self.tx.pair(old, fresh) {
            let attributes = Attributes::of(&fresh.get_type());
            for (name, value) in Attributes::of(&old.get_type()).all(old) {
                attributes.set(fresh, &name, Some(&value))?;
            }
        }
        Ok(())
    }

    /// Leaves the tallies as a fresh start would, as far as it can, after `id` has run and made `new`.
    pub(super) fn settle_tallies(
        &mut self,
        id: Id,
        tallies: &Tallies<'py>,
        registration: &Registration<'py>,
        new: Option<&Obj<'py>>,
    ) -> PyResult<()> {
        self.drop_claims(registration);
        if tallies.all.is_empty() {
            return Ok(());
        }
        let (name, former, globals) = (self.name_of(id), self.predecessor(id), self.globals);
        let later = self.new.module_level().filter(|&it| it > id && self.new[it].is_definition());
        let later: FxHashSet<_> =
            later.filter(|&it| self.predecessor(it).is_some()).map(|it| self.name_of(it)).collect();
        let is_later_definition = |it: &Obj<'py>| {
            let own = it.cast::<PyType>().ok().and_then(|it| it.name().ok()).map(|it| it.to_string());
            let own = own.or_else(|| Some(functions::name_of(&functions::code_of(it)?)));
            own.is_some_and(|own| own != name && later.contains(own.as_str()) && pairs::is_own(it, &own, globals))
        };
        let is_later = |entry: &Obj<'py>| {
            entry.extract::<&str>().is_ok_and(|it| later.contains(it)) || stands_for(entry, &is_later_definition)
        };
        let (first, known): (Vec<_>, Vec<_>) = tallies.all.iter().partition(|it| it.is_first);
        let edited = former.filter(|&it| self.old[it].decorators() != self.new[id].decorators());
        let mut messages = Vec::new();
        if let Some(former) = edited
            && self.old[former].decorators().len() == self.new[id].decorators().len()
            && !known.iter().any(|it| it.has_changed())
            && let Some(tally) = known.iter().find(|it| it.holds(&|it| registration.was(it)))
        {
            messages.push(format!("`{name}` is still in `{}`, where its former decorator put it", tally.name));
        }
        for tally in &tallies.all {
            self.note_claims(tally, |this, entry| {
                let is_own = stands_for(entry, &|it| registration.was(it));
                is_later(entry) || !is_own && stands_for(entry, &|it| this.is_from_later_module(it))
            });
        }
        let is_made_alike = !tallies.is_edited
            && former.is_some_and(|it| self.old[it].header == self.new[id].header)
            && self.new[id].is_class()
            && self.cause(id, None).is_none();
        for tally in known {
            edited.iter().try_for_each(|&former| self.give_key_back(id, former, tally))?;
            if let Some((old, fresh)) = tally.instances(registration).filter(|_| is_made_alike) {
                self.hand_over(&old, &fresh)?;
            }
            for (new, it) in new.iter().flat_map(|new| tallies.numbers.iter().map(move |it| (new, it))) {
                if tally.is_counted_by(it) && !tally.keep_number(registration, new, &it.attribute)? {
                    messages.push(format!(
                        "`{name}` ran again, so `{}` has given it another `{}`",
                        tally.name, it.attribute
                    ));
                }
            }
            let mut beside = tallies.all.iter().filter(|it| edited.is_some() && it.items.len() == tally.items.len());
            let place = beside.find_map(|it| it.place_of(registration));
            // One that this reload has made anew is being filled for the first time.
            if !self.tx.changes.has_value(&tally.owner, &tally.name.to_string_lossy(), 0)
                && tally.settle(registration, place)?
            {
                messages.push(format!("`{name}` ran again, so `{}` has counted it twice", tally.name));
            }
        }
        let is_numbered = first.iter().any(|tally| tallies.numbers.iter().any(|it| tally.is_counted_by(it)));
        let grown =
            first.iter().copied().chain(&tallies.inner).filter(|it| !tallies.sorts && !is_numbered && it.has_grown());
        let places: Vec<_> = grown.map(|it| (it, it.next_place(is_later))).collect();
        for &(tally, place) in &places {
            // A list of plain values stays in step with the list of definitions beside it.
            let beside = || places.iter().find_map(|(it, place)| place.filter(|_| it.items.len() == tally.items.len()));
            place.or_else(beside).iter().try_for_each(|&next| tally.put_before(next))?;
        }
        for tally in first.into_iter().filter(|it| it.has_changed()) {
            self.tx.changes.mark(&tally.value, Mark::Grown);
            self.tx.changes.name(&tally.name.to_string_lossy());
        }
        for message in messages {
            self.warn(id, message, "correct that in a new statement, or restart the program", false);
        }
        Ok(())
    }
}
