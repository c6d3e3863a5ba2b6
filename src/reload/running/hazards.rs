//! What a reload does to the old code that a call has yet to run: names that it can no longer use as it did,
//! and values that a `for` has already taken.

use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::types::PyType;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::points::Chart;
use crate::cpython::bytecode::{self, Bytecode};
use crate::cpython::calls::{CallSite, Load};
use crate::cpython::moving::Activation;
use crate::cpython::{Obj, classes, frames, functions};
use crate::reload::finder;
use crate::reload::loaded::{self, lock};
use crate::reload::report::Place;
use crate::reload::source::diff::Match;
use crate::reload::source::{Kind, Parameter};
use crate::reload::transaction::Transaction;
use crate::reload::update::Update;

/// The names that a reload has ever taken from a module or class.
static REMOVED: Mutex<FxHashSet<String>> = Mutex::new(FxHashSet::with_hasher(FxBuildHasher));
/// The names of the functions whose parameters a reload has ever changed in a way that may not suit their callers.
static RESIGNED: Mutex<FxHashSet<String>> = Mutex::new(FxHashSet::with_hasher(FxBuildHasher));

/// Whether every call that suited `old` suits `new`.
fn accepts_same_calls(old: &[Parameter], new: &[Parameter]) -> bool {
    let is_kept = |(position, it): (usize, &Parameter)| match it.is_positional {
        true => new.get(position).is_some_and(|next| next.name == it.name && next.is_positional),
        false => new.iter().any(|next| next.name == it.name),
    };
    let was_required = |it: &Parameter| old.iter().any(|former| former.name == it.name && former.is_required);
    old.iter().enumerate().all(is_kept) && new.iter().filter(|it| it.is_required).all(was_required)
}

/// The functions, methods and classes that have to be called differently now.
pub fn resigned(updates: &[Update]) -> FxHashSet<String> {
    let mut names = FxHashSet::default();
    for (update, id, former) in updates.iter().flat_map(|update| {
        let changed =
            |(id, it): (usize, &Match)| if let Match::Changed(former) = *it { Some((id, former)) } else { None };
        update.matches.iter().enumerate().filter_map(changed).map(move |(id, former)| (update, id, former))
    }) {
        if let (Kind::Function { parameters: old, .. }, Kind::Function { parameters: new, .. }) =
            (&update.old.outline[former].kind, &update.new[id].kind)
            && !accepts_same_calls(old, new)
        {
            let class = update.new[id].parent.filter(|_| update.new[id].binds("__init__")).map(|(class, _)| class);
            names.extend(class.into_iter().chain([id]).flat_map(|it| update.new[it].uses.defines.clone()));
        }
    }
    names
}

fn has_fewer<T: PartialEq>(new: &[(usize, T)], old: &[(usize, T)], wanted: &T) -> bool {
    let count = |all: &[(usize, T)]| all.iter().filter(|(_, it)| it == wanted).count();
    count(new) < count(old)
}

impl<'py> Transaction<'py> {
    /// Adds what this reload has taken away to what earlier ones did, since a rename may be saved file by file.
    pub(super) fn note_losses(&self) {
        let removed = self.changes.removed_names(&self.pairs);
        lock(&REMOVED).extend(removed);
        lock(&RESIGNED).extend(self.plans.resigned.iter().cloned());
    }

    /// Whether the callee takes a call, if it can be found without running any code.
    fn takes(&self, globals: &Obj<'py>, site: &CallSite) -> Option<bool> {
        let root = (site.is_global && site.has_known_arguments()).then(|| globals.get_item(&site.path[0]).ok())?;
        let at = |end: usize| self.changes.resolve(root.clone(), &site.path[1..end]).map(|it| self.pairs.current(&it));
        let callee = at(site.path.len())?;
        let owner = (site.path.len() > 1).then(|| at(site.path.len() - 1)).flatten();
        let is_method = owner.is_some_and(|it| !it.is_instance_of::<PyModule>() && !it.is_instance_of::<PyType>());
        let (function, is_bound) = match (callee.cast::<PyType>(), finder::kind_of(&callee).as_str()) {
            (Ok(class), _) => {
                // A subclass has its old bases until the heap is walked.
                let lineage = classes::mro(class).into_iter().filter_map(|it| self.pairs.current(&it).cast_into().ok());
                let dicts: Vec<_> = lineage.map(|it| classes::class_dict(&it)).collect();
                let own = |name| {
                    dicts.iter().find_map(|it| it.get_item(name).ok()?).and_then(|it| finder::unwrapped(&it).last())
                };
                (own("__init__").filter(functions::is_function).or_else(|| own("__new__"))?, true)
            }
            (_, "object") => (classes::lookup(&callee.get_type(), "__call__")?, true),
            (_, "method" | "classmethod") => (callee, true),
            (_, kind) => (callee, is_method && kind != "staticmethod"),
        };
        site.suits(&finder::unwrapped(&function).last().filter(functions::is_function)?, is_bound).ok()
    }

    /// What the rest of a call's present pass uses in a way that is going to fail, where `new` no longer does.
    pub(super) fn hazard(&self, chart: &Chart, call: &Activation<'py>, new: &Obj<'py>) -> Option<String> {
        let (flow, index) = (&chart.flow, chart.flow.bytecode.index_at(call.offset)?);
        let reached = flow.reach(vec![index], |it| !flow.is_back_edge(it));
        let is_ahead = |it: usize| reached[it] && it != index;
        let next = Bytecode::of(new).ok()?;
        let (had, still) = (flow.bytecode.loads(&call.code), next.loads(new));
        let is_lost = |(index, load): &&(usize, Load)| {
            is_ahead(*index)
                && lock(&REMOVED).contains(&load.name)
                && has_fewer(&still, &had, load)
                && (load.is_attribute || !call.globals.contains(&load.name).unwrap_or(true))
        };
        if let Some((_, load)) = had.iter().find(is_lost) {
            return Some(format!("`{}`", load.name));
        }

        let (had, still) = (flow.bytecode.call_sites(&call.code), next.call_sites(new));
        let is_resigned = |site: &CallSite| {
            let names = lock(&RESIGNED);
            site.path.last().map_or(!names.is_empty(), |name| names.contains(name))
        };
        let is_refused = |(index, site): &&(usize, CallSite)| {
            is_ahead(*index)
                && has_fewer(&still, &had, site)
                && (!site.path.is_empty() || still.iter().any(|(_, it)| it.has_same_callee(site)))
                && self.takes(&call.globals, site).map_or_else(|| is_resigned(site), |takes| !takes)
        };
        had.iter()
            .find(is_refused)
            .map(|(_, site)| site.path.last().map_or("a function".into(), |name| format!("`{name}`")))
    }

    /// A `for` that is under way keeps the iterable that it computed, whatever becomes of the constants in it.
    pub(super) fn warn_of_iterables(&mut self) -> PyResult<()> {
        for call in frames::running_calls(self.py) {
            let Some(record) = call.globals.cast().ok().and_then(loaded::record_of) else { continue };
            if self.changes.values_of(&call.globals, 0).next().is_none() {
                continue;
            }
            let (code, positions) = (Bytecode::of(&call.code)?, bytecode::positions(&call.code)?);
            for load in code.global_loads_of_open_loops(call.offset) {
                let Some(name) = bytecode::name_loaded(&call.code, load) else { continue };
                let is_plain = || call.globals.get_item(&name).is_ok_and(|it| !it.is_callable());
                if self.changes.has_value(&call.globals, &name, 0) && is_plain() {
                    let line = positions.get(load.start).and_then(|it| it.0);
                    let place = line.map(|line| Place { path: record.path.clone(), line });
                    let owner = functions::qualified_name_of(&call.code);
                    let message = format!("the running `for` in `{owner}` keeps the items that it had from `{name}`");
                    self.report.warn(place, message, "the edit applies when the loop next starts", false);
                }
            }
        }
        Ok(())
    }
}
