//! The part of a reload that finds the calls on old code, and arranges for them to move.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyWeakrefReference;
use rustc_hash::{FxHashMap, FxHashSet};

use super::forecast::{Forecast, Permit, forecast};
use super::points::{Chart, Refusal, Route};
use super::{Move, modules};
use crate::cpython::functions::{self, Lines};
use crate::cpython::moving::{self, Activation};
use crate::cpython::{AddrMap, AddrSet, Obj, addr, weakrefs};
use crate::reload::loaded;
use crate::reload::report::{Action, Decision, Error, Place, Warning};
use crate::reload::source::Outline;
use crate::reload::source::body::Body;
use crate::reload::transaction::Transaction;
use crate::reload::update::Update;

/// Code that has a new version.
pub struct Superseded<'py> {
    pub old: Obj<'py>,
    pub new: Obj<'py>,
    pub is_real: bool,
    /// The text that the old code was compiled from.
    pub outline: Arc<Outline>,
}

#[derive(Default)]
pub struct Plans<'py> {
    /// Edits at or after the statement that a module is executing, each with the module's globals.
    /// They are warnings unless the module's frame moves.
    pub unreached: Vec<(Obj<'py>, Warning)>,
    /// Executing statements that read a changed value. They are warnings unless they have yet to begin.
    pub begun: Vec<(Obj<'py>, Warning)>,
    /// The names of the functions whose former calls no longer suit them.
    pub resigned: FxHashSet<String>,
    moves: Vec<Move>,
    /// Calls whose earlier moves cannot wait any longer.
    hastened: Vec<(Arc<Move>, usize, Permit)>,
    /// Generators and coroutines that have not started, each with the code that it is to start in.
    unstarted: Vec<(Obj<'py>, Obj<'py>)>,
}

/// Old code that is still running, and what is known of it.
struct Stale<'py> {
    old: Obj<'py>,
    new: Obj<'py>,
    chart: Option<Arc<Chart>>,
    is_real: bool,
    calls: Vec<Activation<'py>>,
    generators: Vec<Obj<'py>>,
}

fn chart_of(code: &Obj, outline: &Outline) -> PyResult<Option<Chart>> {
    let name = functions::name_of(code);
    let function = (name != "<module>").then(|| (Lines::of(code).first as u32, name.as_str()));
    let body = (function.is_none() || !name.starts_with('<')).then(|| Body::of(outline, function)).flatten();
    body.map(|body| Chart::new(code, body)).transpose()
}

impl<'py> Transaction<'py> {
    pub fn plan_moves(&mut self, updates: &[Update<'py>]) -> Result<(), Error> {
        self.note_losses();
        for stale in self.stale_code()? {
            let globals = stale.calls[0].globals.clone();
            let Some(update) = updates
                .iter()
                .find(|it| it.module.globals.is(&globals) && self.report.modules.contains(&it.module.name))
            else {
                self.hasten(&stale);
                continue;
            };
            if functions::name_of(&stale.old) != "<module>" {
                self.plan_one(update, stale, false)?;
            }
        }
        for update in updates.iter().filter(|it| self.report.modules.contains(&it.module.name)).collect::<Vec<_>>() {
            self.plan_module(update)?;
        }
        for (_, warning) in self.plans.begun.drain(..).chain(self.plans.unreached.drain(..)) {
            self.report.warn(warning.place, warning.message, &warning.hint, warning.needs_restart);
        }
        Ok(self.warn_of_iterables()?)
    }

    /// The code that this reload or an earlier one has superseded, and that has calls.
    fn stale_code(&self) -> PyResult<Vec<Stale<'py>>> {
        let (py, earlier) = (self.py, super::all());
        let superseded: AddrMap<&Superseded> = self.superseded.iter().map(|it| (addr(&it.old), it)).collect();
        let earlier: AddrMap<&Move> = earlier.iter().map(|it| (it.old.as_ptr() as usize, &**it)).collect();
        let remembered = earlier.values().flat_map(|it| &it.generators).filter_map(|it| weakrefs::target(it.bind(py)));
        let generators: AddrMap<_> =
            self.generators.iter().cloned().chain(remembered).map(|it| (addr(&it), it)).collect();
        let running = moving::running(py, |code| superseded.contains_key(&code) || earlier.contains_key(&code));
        let mut found: Vec<Stale> = Vec::new();
        for call in running.into_iter().chain(generators.values().filter_map(moving::suspended)) {
            if let Some(stale) = found.iter_mut().find(|it| it.old.is(&call.code)) {
                stale.calls.push(call);
                continue;
            }
            let (new, chart, is_real) = match (earlier.get(&addr(&call.code)), superseded.get(&addr(&call.code))) {
                (Some(it), _) => {
                    let next = superseded.get(&(it.new.as_ptr() as usize));
                    (
                        next.map_or_else(|| it.new.bind(py).clone(), |it| it.new.clone()),
                        it.chart.clone(),
                        next.is_some_and(|it| it.is_real),
                    )
                }
                (None, Some(it)) => (it.new.clone(), chart_of(&it.old, &it.outline)?.map(Arc::new), it.is_real),
                (None, None) => continue,
            };
            let has_code = |it: &&Obj<'py>| moving::code_in(it).is_some_and(|code| code.is(&call.code));
            let generators = generators.values().filter(has_code).cloned().collect();
            found.push(Stale { old: call.code.clone(), new, chart, is_real, calls: vec![call], generators });
        }
        Ok(found)
    }

    /// An edit to another module may break the old code of calls that an earlier reload has left waiting.
    fn hasten(&mut self, stale: &Stale<'py>) {
        let Some(earlier) = super::move_of(&stale.old) else { return };
        let is_possible = self.options.update_frames && moving::obstacle(&stale.old, &stale.new).is_none();
        let Some(route) = earlier.route.as_ref().filter(|_| is_possible) else { return };
        let is_module = functions::name_of(&stale.old) == "<module>";
        for call in &stale.calls {
            let Some(hazard) = self.hazard(&route.old, call, &stale.new) else { continue };
            let permit = forecast(route, call, self.is_paused(call), is_module, Some(&hazard)).permit;
            self.plans.hastened.extend(permit.ok().filter(|it| it.is_urgent).map(|it| (earlier.clone(), call.id, it)));
        }
    }

    fn is_paused(&self, call: &Activation) -> bool {
        call.thread.is_some() && super::IS_PAUSED.get().is_some_and(|is_paused| is_paused(self.py))
    }

    fn plan_module(&mut self, update: &Update<'py>) -> Result<(), Error> {
        let Some((run, Some(origin))) = &update.old.run else { return Ok(()) };
        let old = run.code.bind(self.py);
        let calls: Vec<_> = moving::running(self.py, |code| code == addr(old))
            .into_iter()
            .filter(|it| it.globals.is(&update.module.globals))
            .collect();
        let earlier = super::move_of(old);
        let has_edits = self.plans.unreached.iter().any(|(globals, _)| globals.is(&update.module.globals));
        let is_paused = calls.iter().any(|it| self.is_paused(it));
        if !calls.is_empty() && (earlier.is_some() || is_paused || modules::loop_has_other_text(&update.old, origin)) {
            let chart = match earlier {
                Some(earlier) => earlier.chart.clone(),
                None => loaded::with_own_lines(old, || chart_of(old, origin))?.map(Arc::new),
            };
            let stale = Stale {
                old: old.clone(),
                new: modules::compile(update, old)?,
                chart,
                is_real: has_edits,
                calls,
                generators: Vec::new(),
            };
            let told = self.report.warnings.len();
            if !self.plan_one(update, stale, true)? {
                // No move could apply an edit to the executing statement, which has a warning of its own.
                let line = modules::running_line(update).map(|line| update.module.place(line));
                let mut edits = self.plans.unreached.iter().filter(|(globals, _)| globals.is(&update.module.globals));
                if line.is_some() && edits.all(|(_, warning)| warning.place == line) {
                    self.report.warnings.truncate(told);
                }
            } else {
                let moves_at_once = |it: &Move| loaded::lock(&it.permits).values().all(|it| it.stopped_at.is_some());
                if self.plans.moves.last().is_some_and(moves_at_once) {
                    self.plans.begun.retain(|(globals, _)| !globals.is(&update.module.globals));
                }
                let taken: Vec<_> =
                    self.plans.unreached.extract_if(.., |(globals, _)| globals.is(&update.module.globals)).collect();
                let is_taken = |it: &&mut Decision| {
                    it.action == Action::Kept
                        && taken.iter().any(|(_, warning)| warning.place.as_ref() == Some(&it.place))
                };
                for decision in self.report.decisions.iter_mut().filter(is_taken) {
                    (decision.action, decision.reason) =
                        (Action::Swapped, "the running module goes on in the new code".into());
                }
            }
        }
        modules::follow_running_line(&update.old, old, &mut self.journal);
        Ok(())
    }

    /// Returns whether every call is going to move.
    fn plan_one(&mut self, update: &Update<'py>, mut stale: Stale<'py>, is_module: bool) -> Result<bool, Error> {
        let mut unstarted = AddrSet::default();
        for (generator, call) in stale.generators.iter().filter_map(|it| Some((it, moving::suspended(it)?))) {
            if self.options.update_frames && moving::can_start_anew(&call, &stale.new)? {
                self.plans.unstarted.push((generator.clone(), stale.new.clone()));
                unstarted.insert(call.id);
            }
        }
        stale.calls.retain(|call| !unstarted.contains(&call.id));
        self.report.counts.frames_updated += unstarted.len();
        let is_done = |body: &Body, node| is_module && modules::is_done(&update.old, body, node);
        let new_chart = stale.chart.as_ref().map(|_| chart_of(&stale.new, &update.new)).transpose()?.flatten();
        let route = stale.chart.clone().zip(new_chart).map(|(old, new)| Route::new(old, new, is_done));
        let obstacle: Option<Refusal> = if self.options.update_frames {
            moving::obstacle(&stale.old, &stale.new)
        } else {
            Some("moving running calls is turned off".into())
        };

        let mut forecasts: FxHashMap<(usize, bool, &[bool]), Forecast> = FxHashMap::default();
        let mut pending = Move::new(&stale.old, &stale.new, stale.chart.clone());
        for call in &stale.calls {
            let is_paused = self.is_paused(call);
            let outcome = forecasts.entry((call.offset, is_paused, &call.is_bound)).or_insert_with(|| {
                let unknown =
                    || Forecast { permit: Err("it has no statements to go on from".into()), caveat: None, line: None };
                let outcome = route.as_ref().map_or_else(unknown, |route| {
                    forecast(route, call, is_paused, is_module, self.hazard(&route.old, call, &stale.new).as_deref())
                });
                obstacle.clone().map_or(outcome.clone(), |refusal| Forecast {
                    permit: Err(refusal),
                    caveat: None,
                    ..outcome
                })
            });
            pending.lines.extend(outcome.line.map(|line| (call.id, (call.offset, line))));
            loaded::lock(&pending.permits).extend(outcome.permit.clone().ok().map(|permit| (call.id, permit)));
        }
        let name = if is_module {
            format!("the module `{}`", update.module.name)
        } else {
            format!("a running call of `{}`", functions::qualified_name_of(&stale.new))
        };
        let mut outcomes: Vec<_> = forecasts.into_iter().filter(|_| stale.is_real).collect();
        outcomes.sort_by_key(|(key, _)| key.0);
        for (_, outcome) in outcomes {
            let place: Option<Place> =
                Some(update.module.place(outcome.line.unwrap_or(Lines::of(&stale.new).first as u32)));
            let hint = if is_module {
                "restart the program to apply that edit"
            } else {
                "the next call runs all of the new code"
            };
            let (name, hint) = match self.is_cached(&stale.new) {
                true => (format!("{name}, whose result goes into its cache,"), "call its cache_clear() afterwards"),
                false => (name.clone(), hint),
            };
            match (outcome.permit, outcome.caveat) {
                (Err(refusal), _) => {
                    self.report.warn(place, format!("{name} finishes on its old code: {refusal}"), hint, is_module)
                }
                (_, Some(caveat)) => self.report.warn(place, format!("{name} {caveat}"), hint, false),
                _ => {}
            }
        }
        let permitted = loaded::lock(&pending.permits).len();
        self.report.counts.frames_updated += permitted;
        pending.route = route;
        pending.generators = stale
            .generators
            .iter()
            .filter_map(|it| Some(PyWeakrefReference::new(it).ok()?.into_any().unbind()))
            .collect();
        self.plans.moves.push(pending);
        Ok(permitted == stale.calls.len())
    }

    /// The reload is final, so the moves may happen.
    pub fn start_moves(&mut self) {
        let started =
            self.plans.unstarted.iter().try_for_each(|(generator, code)| moving::start_anew(generator, code).map(drop));
        let hastened = self.plans.hastened.drain(..).try_for_each(|(earlier, call, permit)| {
            loaded::lock(&earlier.permits).insert(call, permit);
            earlier.listen(self.py)
        });
        if let Err(error) = started.and(hastened).and(super::install(self.py, std::mem::take(&mut self.plans.moves))) {
            self.report.warn(
                None,
                format!("running calls stay on their old code: {error}"),
                "restart the program to apply the edit to them",
                true,
            );
        }
    }
}
