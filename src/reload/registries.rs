//! Containers that a decorator, a metaclass or `__init_subclass__` adds a definition to.
//!
//! A definition that runs again registers itself again. The new entry then takes the old one's place.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFloat, PyInt, PyList, PySet, PySlice, PyTuple, PyType};

use super::finder;
use super::journal::Journal;
use super::pairs::Pairs;
use super::report::{Place, Report};
use crate::cpython::census::{self, Query};
use crate::cpython::{AddrMap, AddrSet, Obj, addr, classes, referents, tables, weakrefs};
use crate::remap::{Remap, Request};

/// How far inside an entry the definition may be: `(priority, Handler(partial(function)))`.
const DEEPEST: usize = 5;
/// A statement that made more objects than this was building data.
const MOST_MADE: usize = 50_000;

/// For each object that a definition with a predecessor has made, the index of its registration.
type Owners = AddrMap<usize>;

/// One run of a definition.
pub struct Registration<'py> {
    /// The layers of what its previous run produced.
    olds: Vec<Obj<'py>>,
    /// The layers of what it produced, and the objects that it made around them.
    news: AddrMap<Obj<'py>>,
    /// The classes that it made.
    classes: Vec<Obj<'py>>,
    /// Whether its decorators were edited, so that it may have registered elsewhere than before.
    pub has_moved: bool,
    /// Its name and place, if it has lost a decorator or a base that may have registered it.
    pub lost_registrar: Option<(String, Place)>,
    /// The containers that held the old definition and got no new entry.
    unclaimed: Vec<Obj<'py>>,
}

impl<'py> Registration<'py> {
    pub fn new(olds: Vec<Obj<'py>>, layers: &[Obj<'py>], made: &[Obj<'py>]) -> Self {
        let mut news: AddrMap<_> = layers.iter().map(|it| (addr(it), it.clone())).collect();
        let is_carrier =
            |it: &&Obj<'py>| !it.is_instance_of::<PyModule>() && !it.is_instance_of::<PyType>() && !is_namespace(it);
        let mut rest: Vec<_> = made.iter().take(MOST_MADE).filter(is_carrier).map(|it| (it, held_by(it))).collect();
        for _ in 0..DEEPEST {
            rest.retain(|(object, parts)| {
                let carries = parts.iter().any(|part| news.contains_key(part));
                news.extend(carries.then(|| (addr(object), Obj::clone(object))));
                !carries
            });
        }
        let classes = made
            .iter()
            .filter(|it| it.is_instance_of::<PyType>() && layers.iter().any(|layer| layer.is(*it)))
            .cloned()
            .collect();
        Self { olds, news, classes, has_moved: false, lost_registrar: None, unclaimed: Vec::new() }
    }

    pub fn has_predecessor(&self) -> bool {
        !self.olds.is_empty()
    }

    /// Whether `object` is a layer of the old definition.
    pub fn was(&self, object: &Obj) -> bool {
        self.olds.iter().any(|old| old.is(object))
    }

    pub fn carriers(&self) -> impl Iterator<Item = Obj<'py>> {
        self.news.values().cloned()
    }

    pub fn is_new(&self, entry: &Obj) -> bool {
        self.news.contains_key(&addr(entry))
    }

    /// Whether `entry` is the old definition, or holds it as an entry of the same class as `model` would.
    fn is_old(&self, entry: &Obj<'py>, model: &Obj<'py>) -> bool {
        let is_old = |it: &Obj| self.was(it);
        let is_alike = entry.get_type().is(model.get_type()) || is_old(&entry.get_type());
        let mut level = vec![entry.clone()];
        for _ in 0..if is_alike && !self.is_new(entry) { DEEPEST } else { 1 } {
            if level.iter().any(is_old)
                || is_alike && is_old(&entry.get_type()) && !self.is_new(entry) && self.is_new(&model.get_type())
            {
                return true;
            }
            level = level.iter().flat_map(finder::parts).take(256).collect();
        }
        false
    }

    /// As `is_old`, and quick for an entry that some definition has just made.
    fn is_former(&self, entry: &Obj<'py>, model: &Obj<'py>, owners: &Owners) -> bool {
        self.was(entry) || !owners.contains_key(&addr(entry)) && self.is_old(entry, model)
    }

    /// Whether `entry` is for the new definition, and one of `others` for the old.
    pub fn repeats(&self, entry: &Obj<'py>, others: &[Obj<'py>]) -> bool {
        self.is_new(entry) && others.iter().any(|other| self.is_old(other, entry))
    }

    /// Returns whether the old definition was there.
    fn merge_sequence(&self, sequence: &Obj<'py>, owners: &Owners, journal: &mut Journal<'py>) -> PyResult<bool> {
        let before = items_of(sequence)?;
        let mut items: Vec<_> = before.iter().cloned().map(Some).collect();
        let mut taken = AddrSet::default();
        for (position, new) in before.iter().enumerate().filter(|(_, it)| self.is_new(it)) {
            let is_former = |at: &usize| !taken.contains(at) && self.is_former(&before[*at], new, owners);
            let Some(old) = (0..before.len()).find(is_former) else { continue };
            taken.insert(old);
            // An entry that went anywhere but the end was put there on purpose, by its priority.
            let is_number = |it: &Obj| it.is_exact_instance_of::<PyInt>() || it.is_exact_instance_of::<PyFloat>();
            let priority = |entry: &Obj<'py>| entry.cast::<PyTuple>().ok()?.get_item(0).ok().filter(is_number);
            let has_other_priority = priority(&before[old])
                .zip(priority(new))
                .is_some_and(|(old, new)| !super::bindings::same_value(&old, &new));
            let is_sorted_in = has_other_priority
                || self.has_moved && before[position..].iter().any(|it| !self.is_new(it)) && position < old;
            items[old] = if is_sorted_in { None } else { items[position].take() };
        }
        // Two decorators had made two entries, and one of those decorators is gone.
        if let Some(model) = before.iter().find(|it| self.is_new(it)).filter(|_| self.lost_registrar.is_some()) {
            items
                .iter_mut()
                .for_each(|item| drop(item.take_if(|it| !self.was(it) && self.is_former(it, model, owners))));
        }
        if !taken.is_empty() {
            replace_items(sequence, before, items.into_iter().flatten().collect(), journal)?;
        }
        Ok(!taken.is_empty())
    }

    /// Removes the old definition from the other keys of a table that now has the new one.
    fn merge_table(
        &self,
        table: &Bound<'py, PyDict>,
        is_new: &dyn Fn(&Obj<'py>) -> bool,
        owners: &Owners,
        journal: &mut Journal<'py>,
    ) -> PyResult<()> {
        let entries: Vec<_> = table.iter().collect();
        let Some(first) = entries.iter().position(|(_, value)| is_new(value)) else { return Ok(()) };
        let (model, mut spare) = (&entries[first].1, entries.iter().filter(|(_, value)| is_new(value)).count());
        let mut is_placed = false;
        let inner_model = items_of(model).ok().and_then(|items| items.into_iter().find(|it| self.is_new(it)));
        for (position, (key, value)) in entries.iter().enumerate().filter(|(_, (_, value))| !is_new(value)) {
            // A new key comes after the old one. What comes later still is an alias that the program added.
            let is_outdated = self.has_moved && !self.is_new(&model.get_type()) || position < first && spare > 0;
            match &inner_model {
                Some(model) if is_sequence(value) => {
                    let before = items_of(value)?;
                    let after: Vec<_> = before.iter().filter(|it| !self.is_old(it, model)).cloned().collect();
                    if after.len() < before.len() {
                        replace_items(value, before, after, journal)?;
                    }
                }
                None if is_outdated && self.is_former(value, model, owners) && !finder::is_mutable_container(value) => {
                    spare = spare.saturating_sub(1);
                    journal.restore_dict(table, table.copy()?);
                    if position < first && !std::mem::replace(&mut is_placed, true) {
                        move_before(table, &entries[first].0, key)?;
                    }
                    classes::solid_base(&table.get_type()).call_method1("__delitem__", (table, key))?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Puts the entry for `key`, which comes after that for `next`, just before it.
pub fn move_before<'py>(table: &Bound<'py, PyDict>, key: &Obj<'py>, next: &Obj<'py>) -> PyResult<()> {
    let base = classes::solid_base(&table.get_type());
    let later: Vec<_> = table.iter().skip_while(|(it, _)| !it.is(next)).filter(|(it, _)| !it.is(key)).collect();
    // Hashing any other key would run the user's code.
    for (key, value) in later.iter().filter(|_| later.iter().all(|(key, _)| super::caches::is_disposable(key))) {
        base.call_method1("__delitem__", (table, key))?;
        base.call_method1("__setitem__", (table, key, value))?;
    }
    Ok(())
}

fn held_by(object: &Obj) -> Vec<usize> {
    let is_function = crate::cpython::functions::is_function(object);
    let parts = if is_function { finder::parts(object) } else { referents(object) };
    parts.iter().chain(&weakrefs::target(object)).map(addr).collect()
}

/// Whether it is the dict of a module, a class or an instance.
pub fn is_namespace(object: &Obj) -> bool {
    object.cast_exact::<PyDict>().is_ok_and(|dict| {
        let is_marker = |key: &Obj| {
            key.extract::<&str>()
                .is_ok_and(|it| ["__builtins__", "__module__", "__name__", "__wrapped__"].contains(&it))
        };
        tables::is_attribute_dict(dict) || dict.iter().take(12).any(|(key, _)| is_marker(&key))
    })
}

fn is_sequence(object: &Obj) -> bool {
    object.is_instance_of::<PyList>() || finder::kind_of(object) == "collections.deque"
}

fn items_of<'py>(sequence: &Obj<'py>) -> PyResult<Vec<Obj<'py>>> {
    if !is_sequence(sequence) {
        return Err(pyo3::exceptions::PyTypeError::new_err("not a list"));
    }
    classes::solid_base(&sequence.get_type()).call_method1("__iter__", (sequence,))?.try_iter()?.collect()
}

fn replace_items<'py>(
    sequence: &Obj<'py>,
    before: Vec<Obj<'py>>,
    after: Vec<Obj<'py>>,
    journal: &mut Journal<'py>,
) -> PyResult<()> {
    let (sequence, base) = (sequence.clone(), classes::solid_base(&sequence.get_type()));
    let fill = move |items: Vec<Obj<'py>>| {
        if sequence.is_instance_of::<PyList>() {
            base.call_method1("__setitem__", (&sequence, PySlice::full(sequence.py()), items)).map(drop)
        } else {
            base.call_method1("clear", (&sequence,))?;
            base.call_method1("extend", (&sequence, items)).map(drop)
        }
    };
    fill(after)?;
    journal.on_undo(move || fill(before));
    Ok(())
}

/// Leaves one entry for each definition that ran again, in each of `holders`.
pub fn merge<'py>(
    registrations: &mut [Registration<'py>],
    holders: &[Obj<'py>],
    journal: &mut Journal<'py>,
) -> PyResult<()> {
    let mut owners = AddrMap::default();
    for (index, it) in registrations.iter().enumerate().filter(|(_, it)| it.has_predecessor()) {
        owners.extend(it.news.keys().map(|&address| (address, index)));
    }
    // The lists that a definition went into, whose old entry may be in a list beside them.
    let mut moved_into: Vec<(usize, Obj<'py>)> = Vec::new();
    for holder in holders.iter().filter(|it| finder::is_mutable_container(it) && !is_namespace(it)) {
        let parts = referents(holder);
        let mut present: Vec<usize> = parts.iter().filter_map(|part| owners.get(&addr(part)).copied()).collect();
        present.sort_unstable();
        present.dedup();
        for &index in
            present.iter().filter(|&&index| !registrations[index].is_new(holder) || holder.is_instance_of::<PyDict>())
        {
            let it = &registrations[index];
            if let Ok(table) = holder.cast::<PyDict>() {
                it.merge_table(table, &|value| it.is_new(value), &owners, journal)?;
            } else if let Ok(set) = holder.cast::<PySet>() {
                let Some(model) = parts.iter().find(|part| it.is_new(part)) else { continue };
                for old in parts.iter().filter(|part| {
                    it.is_old(part, model)
                        && !it.olds.iter().any(|old| old.is(*part))
                        && !weakrefs::is_weak_reference(part)
                }) {
                    let (set, old) = (set.clone(), old.clone());
                    set.discard(&old)?;
                    journal.on_undo(move || set.add(old));
                }
            } else if !it.merge_sequence(holder, &owners, journal)? || it.has_moved {
                moved_into.push((index, holder.clone()));
            }
        }
        for (index, it) in registrations.iter_mut().enumerate().filter(|(_, it)| it.lost_registrar.is_some()) {
            if !present.contains(&index) && parts.iter().any(|part| it.olds.iter().any(|old| old.is(part))) {
                it.unclaimed.push(holder.clone());
            }
        }
    }
    if let Some((_, first)) = moved_into.first() {
        let query = Query { also_held: moved_into.iter().map(|(_, list)| addr(list)).collect(), ..Query::default() };
        for table in census::take(first.py(), &query)
            .holders
            .iter()
            .filter(|it| !is_namespace(it))
            .filter_map(|it| it.cast::<PyDict>().ok())
        {
            for (index, it) in registrations.iter().enumerate() {
                it.merge_table(
                    table,
                    &|value| moved_into.iter().any(|(owner, list)| *owner == index && list.is(value)),
                    &owners,
                    journal,
                )?;
            }
        }
    }
    Ok(())
}

/// A `singledispatch` function that was made anew takes over what the program registered with the old one.
pub fn carry_dispatch_tables<'py>(pairs: &Pairs<'py>, removed: &[Obj<'py>]) -> PyResult<()> {
    let table = |function: &Obj<'py>| {
        let attributes = crate::cpython::functions::attributes_of(function)
            .filter(|it| it.contains("_clear_cache").unwrap_or(false))?;
        attributes.get_item("registry").ok()?
    };
    for (old, new, function) in pairs.resolved().iter().filter_map(|(old, new)| Some((table(old)?, table(new)?, new))) {
        for item in old.call_method0("items")?.try_iter()? {
            let (class, implementation): (Obj, Obj) = item?.extract()?;
            if !new.contains(pairs.current(&class))?
                && !pairs.has(&implementation)
                && !removed.iter().any(|it| it.is(&implementation))
            {
                function.call_method1("register", (class, implementation))?;
            }
        }
    }
    Ok(())
}

pub fn warn_of_leftovers<'py>(registrations: &[Registration<'py>], pairs: &Pairs<'py>, report: &mut Report) {
    for it in registrations {
        let is_it = |part: &Obj<'py>| it.olds.iter().any(|old| pairs.current(old).is(part));
        let holders: Vec<_> = it.unclaimed.iter().filter(|holder| referents(holder).iter().any(is_it)).collect();
        if let Some((name, place)) = it.lost_registrar.as_ref().filter(|_| !are_attributes_of_functions(&holders)) {
            let message = format!("`{name}` is still wherever its former decorator or base class registered it");
            report.warn(Some(place.clone()), message, "unregister it, or restart the program", true);
        }
    }
}

/// Such as `view.view_class`, which is no registration. It may walk the heap.
fn are_attributes_of_functions(tables: &[&Obj]) -> bool {
    let Some(first) = tables.first() else { return true };
    let query = Query { also_held: tables.iter().map(|it| addr(it)).collect(), ..Query::default() };
    let owners = census::take(first.py(), &query).holders;
    let owned: AddrSet =
        owners.iter().filter_map(crate::cpython::functions::attributes_of).map(|it| addr(&it)).collect();
    tables.iter().all(|it| owned.contains(&addr(it)))
}

/// After a failure: takes the new definitions out of wherever they went, and puts back the old ones
/// that they displaced. `request` has the classes to rehash.
pub fn withdraw<'py>(
    py: Python<'py>,
    registrations: &[Registration<'py>],
    pairs: &Pairs<'py>,
    mut request: Request<'py>,
) -> PyResult<()> {
    if registrations.is_empty() && request.rehashed.is_empty() {
        return Ok(());
    }
    let mut seen = AddrSet::default();
    let reversed = pairs.resolved().into_iter().map(|(old, new)| (new, old));
    // Where a wrapper and its function became one, holders get the wrapper back.
    let is_outermost = |old: &Obj| registrations.iter().any(|it| it.olds.first().is_some_and(|first| first.is(old)));
    let (outer, inner): (Vec<_>, Vec<_>) = reversed.partition(|(_, old)| is_outermost(old));
    request.pairs = outer.into_iter().chain(inner).filter(|(new, _)| seen.insert(addr(new))).collect();
    request.also_find = registrations.iter().flat_map(Registration::carriers).collect();
    let news: AddrMap<&Registration> =
        registrations.iter().flat_map(|it| it.news.keys().map(move |&address| (address, it))).collect();
    let take_out = |holders: &[Obj<'py>]| {
        for holder in holders.iter().filter(|it| !is_namespace(it)) {
            if is_sequence(holder) {
                let before = items_of(holder)?;
                let after = before.iter().filter(|it| !news.contains_key(&addr(it))).cloned().collect();
                replace_items(holder, before, after, &mut Journal::default())?;
            } else if let Ok(table) = holder.cast::<PyDict>() {
                let entries: Vec<_> = table.iter().collect();
                // An entry that overwrote the old one stays, for the remap to turn back.
                let is_extra = |value: &Obj<'py>| {
                    let earlier = entries.iter().take_while(|(_, other)| !other.is(value));
                    let has_old = |it: &Registration<'py>| earlier.clone().any(|(_, other)| it.is_old(other, value));
                    !finder::is_mutable_container(value)
                        && news.get(&addr(value)).is_some_and(|it| !it.has_predecessor() || has_old(it))
                };
                for (key, _) in entries.iter().filter(|(key, value)| news.contains_key(&addr(key)) || is_extra(value)) {
                    classes::solid_base(&table.get_type()).call_method1("__delitem__", (table, key))?;
                }
            } else if let Ok(set) = holder.cast::<PySet>() {
                referents(holder)
                    .iter()
                    .filter(|it| news.contains_key(&addr(it)))
                    .try_for_each(|it| set.discard(it).map(drop))?;
            }
        }
        Ok(())
    };
    let made = || {
        registrations
            .iter()
            .flat_map(|it| &it.classes)
            .filter_map(|it| it.cast::<PyType>().ok())
            .filter(|it| classes::is_python_class(it))
    };
    // The new classes may be what could not be converted to. Their instances then stay as they are.
    let remap = Remap::begin(py, &request, take_out).or_else(|_| {
        request.pairs.retain(|(new, _)| !new.is_instance_of::<PyType>());
        Remap::begin(py, &request, take_out)
    });
    made().try_for_each(|class| classes::set_linked(class, false))?;
    remap?.commit().map(drop)
}
