//! Results that were computed by code or from values that have changed.

use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyFrozenSet, PySet, PyString, PyTuple, PyType, PyWeakrefReference};

use super::changes::{Reach, names_in};
use super::instances::Dependent;
use super::loaded::{self, lock};
use super::report::Place;
use super::source::{Id, Usage};
use super::transaction::Transaction;
use super::update::Update;
use super::{bindings, finder, readers, swap};
use crate::cpython::functions::{self, Lines};
use crate::cpython::{AddrSet, Class, Dict, Obj, addr, classes, instances, referents, weakrefs};
use crate::remap::class_caches::loaded_module;

/// Weak references to the `functools.lru_cache` wrappers.
static CACHES: Mutex<Vec<Py<PyAny>>> = Mutex::new(Vec::new());

/// Packages whose decorators compile or trace a function, and so never look at its code again.
const COMPILERS: [&str; 8] = ["numba", "jax", "jaxlib", "torch", "tensorflow", "triton", "taichi", "warp"];

/// A remap may have pointed the reference at whatever replaced the cache.
fn cache_behind<'py>(reference: &Obj<'py>) -> Option<Obj<'py>> {
    weakrefs::target(reference).filter(|it| classes::c_name(&it.get_type()) == "functools._lru_cache_wrapper")
}

#[pyfunction]
pub fn cache_created(wrapper: Obj) -> PyResult<()> {
    let reference = PyWeakrefReference::new(&wrapper)?.into_any().unbind();
    let mut caches = lock(&CACHES);
    let is_live = |it: &Py<PyAny>| cache_behind(it.bind(wrapper.py())).is_some();
    while caches.pop_if(|last| !is_live(last)).is_some() {}
    if caches.len() == caches.capacity() {
        let mut seen = AddrSet::default();
        caches.retain(|it| cache_behind(it.bind(wrapper.py())).is_some_and(|cache| seen.insert(addr(&cache))));
        let live = caches.len();
        caches.reserve(live);
    }
    caches.push(reference);
    Ok(())
}

pub fn stop() {
    let _caches = std::mem::take(&mut *lock(&CACHES));
}

/// Each cache around a function of the program's, with that function.
fn own_caches(py: Python<'_>) -> Vec<(Obj<'_>, Obj<'_>)> {
    let all: Vec<_> = lock(&CACHES).iter().filter_map(|it| cache_behind(it.bind(py))).collect();
    let is_own = |it: &Obj| functions::globals_of(it).is_some_and(|globals| loaded::record_of(&globals).is_some());
    all.into_iter()
        .filter_map(|cache| finder::unwrapped(&cache).filter(is_own).last().map(|function| (cache, function)))
        .collect()
}

/// Whether computing `value` again loses nothing, since it has no identity or state.
pub fn is_disposable(value: &Obj) -> bool {
    let is_text = value.is_exact_instance_of::<PyString>() || value.is_exact_instance_of::<PyBytes>();
    let is_frozen = value.is_exact_instance_of::<PyTuple>() || value.is_exact_instance_of::<PyFrozenSet>();
    is_text
        || bindings::is_plain_value(value)
        || is_frozen && stacker::maybe_grow(64 << 10, 1 << 20, || referents(value).iter().all(is_disposable))
}

fn place_of(function: &Obj) -> Option<Place> {
    let line = Lines::of(&functions::code_of(function)?).first as u32;
    Some(Place { path: loaded::file_of(&functions::globals_of(function)?)?, line })
}

fn results_in<'py>(cache: &Obj<'py>) -> Vec<Obj<'py>> {
    let own = instances::instance_dict(cache);
    let parts = referents(cache);
    let table = parts
        .iter()
        .rev()
        .filter_map(|it| it.cast_exact::<PyDict>().ok())
        .find(|it| own.as_ref().is_none_or(|own| !own.is(it)));
    let values: Vec<_> = table.into_iter().flat_map(|table| table.values()).collect();
    if values.first().is_some_and(crate::cpython::tables::is_cache_link) {
        // A bounded cache shows the collector its class, and then each entry's key, result and class.
        parts.into_iter().skip(2).step_by(3).take(values.len()).collect()
    } else {
        values
    }
}

fn has_parameters(code: &Obj) -> bool {
    const COLLECTS: i32 = 0x4 | 0x8;
    let number = |name| code.getattr(name).and_then(|it| it.extract::<i32>()).unwrap_or(0);
    number("co_argcount") + number("co_kwonlyargcount") > 0 || number("co_flags") & COLLECTS != 0
}

impl<'py> Transaction<'py> {
    /// Whether the globals that `code` names lead to an object with a changed member that it names too.
    fn reaches_edited_method(&self, code: &Obj<'py>, globals: &Dict<'py>) -> bool {
        let names = names_in(code, true);
        let roots: Vec<_> = names.iter().filter_map(|name| globals.get_item(name).ok()?).collect();
        let has_change = |it: &Obj<'py>| {
            let effect = |name| self.changes.effect(it.clone(), std::slice::from_ref(name), Usage::Call, 0);
            classes::is_python_class(&it.get_type()) && names.iter().any(|name| effect(name).is_some())
        };
        finder::search(&roots, globals, |it| has_change(it) || finder::sample(it).iter().any(has_change)).is_some()
    }

    fn imports_edited_module(&self, code: &Obj) -> bool {
        let names: Vec<String> = code.getattr("co_names").and_then(|it| it.extract()).unwrap_or_default();
        let is_named = |part: &str| names.iter().any(|name| name.split('.').any(|it| it == part));
        self.report.modules.iter().any(|module| module.split('.').any(is_named))
    }

    pub fn is_cached(&self, code: &Obj<'py>) -> bool {
        own_caches(self.py).iter().any(|(_, function)| functions::code_of(function).is_some_and(|it| it.is(code)))
    }

    pub fn clear_edited_caches(&self) {
        if self.changes.epoch > 0 {
            let is_edited = |cache: &Obj<'py>| self.changes.is_edited(cache, 0);
            own_caches(self.py)
                .iter()
                .filter(|(cache, _)| is_edited(cache))
                .for_each(|(cache, _)| drop(cache.call_method0("cache_clear")));
        }
    }

    /// An unchanged function that uses what changed would give other results too.
    pub fn clear_dependent_caches(&mut self) {
        for (cache, function) in if self.changes.epoch > 0 { own_caches(self.py) } else { Vec::new() } {
            let results = results_in(&cache);
            let (Some(code), Some(globals)) = (functions::code_of(&function), functions::globals_of(&function)) else {
                continue;
            };
            let name = functions::qualified_name_of(&code);
            let class =
                name.split_once('.').and_then(|(class, _)| globals.get_item(class).ok()??.cast_into::<PyType>().ok());
            let used =
                results.first().and_then(|_| self.changes.used_by(&function, class.as_ref(), Reach::Everything, 0));
            // It may call a method of an argument, or import what it uses. One with no arguments may be there to
            // run only once, so a name in common is not enough.
            let may_use = || {
                let names = PySet::new(self.py, self.changes.names(0).filter(|it| !it.starts_with("__")));
                (has_parameters(&code)
                    || self.imports_edited_module(&code)
                    || self.reaches_edited_method(&code, &globals))
                    && names.is_ok_and(|names| readers::mentions_any(&function, &names).unwrap_or(false))
                    || referents(&cache)
                        .iter()
                        .flat_map(finder::parts)
                        .any(|key| finder::parts(&key).iter().chain([&key]).any(|it| self.changes.is_edited(it, 0)))
            };
            if !results.is_empty() && (used.is_some() || may_use()) && results.iter().all(is_disposable) {
                let _ = cache.call_method0("cache_clear");
            } else if let Some(used) = used {
                let message =
                    format!("`{name}` keeps the objects in its cache, though it uses `{used}`, which changed");
                self.report.warn(place_of(&function), message, "call its cache_clear(), or edit it", false);
            }
        }
    }

    /// The same for the values that instances have stored for a `cached_property`.
    pub fn note_dependent_properties(&mut self) {
        let marker = loaded_module(self.py, "functools").and_then(|it| it.getattr("cached_property").ok());
        let Some(marker) = marker.filter(|_| self.changes.epoch > 0) else { return };
        let own = loaded::all().into_iter().filter_map(|it| it.globals(self.py)?.get_item("__name__").ok()?);
        let modules: AddrSet = own.map(|name| addr(&name)).collect();
        let is_own = |class: &Class<'py>| {
            let module = classes::class_dict(class).get_item(pyo3::intern!(class.py(), "__module__"));
            module.ok().flatten().is_some_and(|name| modules.contains(&addr(&name))) && !self.pairs.has(class)
        };
        for class in classes::all_classes(self.py).into_iter().filter(is_own) {
            for (name, member) in classes::class_dict(&class).iter().filter(|(_, it)| it.get_type().is(&marker)) {
                let Ok((name, function)) =
                    name.extract::<String>().and_then(|name| Ok((name, member.getattr("func")?)))
                else {
                    continue;
                };
                // A subclass may override a method that it calls.
                for class in classes::with_descendants([class.clone()]).into_iter().filter(|it| !self.pairs.has(it)) {
                    let used = self.changes.used_by(&function, Some(&class), Reach::Everything, 0);
                    let is_covered =
                        self.dependents.iter().any(|it| it.name == name && classes::is_subclass(&class, &it.class));
                    if let Some((used, place)) = used.zip(place_of(&function)).filter(|_| !is_covered) {
                        self.dependents.push(Dependent { class, name: name.clone(), used, place });
                    }
                }
            }
        }
    }

    /// Finds the classes whose hash may be computed from a changed value, or from attributes that are about to be set.
    pub fn find_rehashed_classes(&mut self) {
        let own_hash = |class: &Class<'py>| classes::lookup(class, "__hash__").filter(functions::is_function);
        let reshaped = classes::with_descendants(self.reshapings.iter().map(|it| it.class.clone()));
        self.rehashed.extend(reshaped.into_iter().filter(|it| own_hash(it).is_some()));
        if self.changes.epoch > 0 {
            let uses_change = |class: &Class<'py>| {
                own_hash(class)
                    .is_some_and(|hash| self.changes.used_by(&hash, Some(class), Reach::Everything, 0).is_some())
            };
            let found: Vec<_> =
                classes::all_classes(self.py).into_iter().filter(|it| !self.pairs.has(it) && uses_change(it)).collect();
            self.rehashed.extend(found);
        }
    }

    /// Deals with the decorators around `edited`, functions of one statement that have taken new code.
    pub fn refresh_wrappers(
        &mut self,
        update: &mut Update<'py>,
        statement: Id,
        edited: &[Obj<'py>],
        line: u32,
    ) -> PyResult<()> {
        let outline = &update.new;
        if !(statement..outline[statement].end)
            .any(|id| outline[id].line == line && !outline[id].decorators().is_empty())
        {
            return Ok(());
        }
        let way = finder::search(&swap::results(update, statement), &update.module.globals, |object| {
            edited.iter().any(|it| it.is(object))
        });
        for layer in way.iter().flat_map(|way| &way[..way.len() - 1]).filter(|it| !it.is_instance_of::<PyType>()) {
            let module = functions::globals_of(layer).map_or_else(
                || classes::class_dict(&layer.get_type()).get_item("__module__"),
                |it| it.get_item("__name__"),
            )?;
            let module =
                module.and_then(|it| it.extract::<String>().ok()).unwrap_or_else(|| classes::c_name(&layer.get_type()));
            if COMPILERS.contains(&module.split('.').next().unwrap_or_default()) {
                update.unapplied.insert(line);
            }
            self.changes.mark(layer, super::changes::Mark::Edited);
            let cells =
                functions::cells_of(layer).into_iter().filter_map(|(name, cell)| Some((name, referents(&cell).pop()?)));
            let attributes = if functions::is_function(layer) {
                functions::attributes_of(layer)
            } else {
                instances::instance_dict(layer)
            };
            let attributes =
                attributes.into_iter().flatten().filter_map(|(name, value)| Some((name.extract().ok()?, value)));
            let returned = functions::code_of(layer)
                .or_else(|| functions::code_of(&classes::lookup(&layer.get_type(), "__call__")?))
                .map(|code| crate::cpython::bytecode::tables_returned_from(&code))
                .transpose()?
                .unwrap_or_default();
            let is_cache = |name: &String| {
                returned.contains(name) || ["cache", "memo"].iter().any(|word| name.to_lowercase().contains(word))
            };
            let own = classes::lookup(&layer.get_type(), "__missing__")
                .filter(|_| layer.is_callable())
                .map(|_| layer.clone());
            for table in cells.chain(attributes).filter(|(name, _)| is_cache(name)).map(|(_, table)| table).chain(own) {
                if let Ok(table) = table.cast::<PyDict>() {
                    let base = classes::solid_base(&table.get_type());
                    base.call_method1("clear", (table,))?;
                    // What the new code computes must not outlive a failed reload either.
                    let table = table.clone();
                    self.journal.on_undo(move || base.call_method1("clear", (table,)).map(drop));
                }
            }
        }
        Ok(())
    }
}
