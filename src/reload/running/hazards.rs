//! What a reload does to the old code that a call has yet to run: names that it can no longer use as it did,
//! and values that a `for` has already taken.

use pyo3::prelude::*;
use rustc_hash::FxHashSet;

use super::points::Chart;
use crate::cpython::bytecode::{self, Bytecode};
use crate::cpython::moving::Activation;
use crate::cpython::{frames, functions};
use crate::reload::loaded;
use crate::reload::report::Place;
use crate::reload::source::diff::Match;
use crate::reload::source::{Kind, Parameter};
use crate::reload::transaction::Transaction;
use crate::reload::update::Update;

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

impl<'py> Transaction<'py> {
    /// A name that the rest of a call's present pass uses, and that is gone or takes other arguments.
    pub(super) fn hazard(&self, chart: &Chart, call: &Activation<'py>) -> Option<String> {
        let (flow, index) = (&chart.flow, chart.flow.bytecode.index_at(call.offset)?);
        let reached = flow.reach(vec![index], |it| !flow.is_back_edge(it));
        let ahead = flow.bytecode.instructions.iter().enumerate().filter(|&(it, _)| reached[it] && it != index);
        let is_broken =
            |name: &String| self.plans.resigned.contains(name) || self.changes.is_removed(name, &self.pairs);
        ahead.filter_map(|(_, it)| bytecode::name_loaded(&call.code, it)).find(is_broken)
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
