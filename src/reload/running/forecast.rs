//! Works out, during a reload, whether and when each running call is going to move.

use pyo3::prelude::*;

use super::points::{Refusal, Route, Spot};
use crate::cpython::flow::Variable;
use crate::cpython::moving::Activation;

/// What one call is allowed to do.
#[derive(Clone, Default)]
pub struct Permit {
    /// Whether it moves at its next statement, and not only when a pass of a loop ends.
    pub is_paused: bool,
    /// Whether it does so although no debugger has stopped it, since the rest of its pass would fail.
    pub is_urgent: bool,
    /// The instruction that it is stopped before, if it can move at once.
    pub stopped_at: Option<usize>,
    /// The old statement that it is in the middle of.
    pub inside: Option<usize>,
    /// The jumps at which it has been found unable to move.
    pub refused: Vec<usize>,
}

#[derive(Clone)]
pub struct Forecast {
    pub permit: Result<Permit, Refusal>,
    /// What is going to stay stale although it moves, as the end of a sentence.
    pub caveat: Option<String>,
    /// The line of the new text that stands for where it is.
    pub line: Option<u32>,
}

/// Whether a variable has no value in a call now. `former` is its index in the call's code.
pub fn is_unbound(call: &Activation, former: Option<usize>, variable: &Variable) -> bool {
    match variable {
        Variable::Global(name) => {
            let is_builtin =
                || call.globals.py().import("builtins").and_then(|it| it.hasattr(name.as_str())).unwrap_or(false);
            !call.globals.contains(name).unwrap_or(false) && !is_builtin()
        }
        _ => former.is_none_or(|it| !call.is_bound[it]),
    }
}

struct Forecaster<'a, 'py> {
    route: &'a Route,
    call: &'a Activation<'py>,
    index: usize,
}

impl Forecaster<'_, '_> {
    /// Whether the call can move when it gets to the old instruction `from`.
    fn check(&self, from: usize, spot: Spot, permit: &Permit) -> Result<Spot, Refusal> {
        let next = self.route.translate(spot, permit.stopped_at.is_some(), permit.inside)?;
        let to = self.route.destination(from, spot, next)?;
        let may_be_unbound = |former: Option<usize>, variable: &Variable| {
            let now = is_unbound(self.call, former, variable);
            former
                .filter(|_| permit.stopped_at.is_none())
                .map_or(now, |it| self.route.old.flow.may_be_unbound(self.index, from, it, now))
        };
        self.route.check_variables(from, to, may_be_unbound).map(|()| next)
    }

    /// Checks each end of a pass of the loop `node` that the call can get to. Returns their jumps if one fails.
    fn check_loop(&self, node: usize, reached: &[bool]) -> Result<(), (Refusal, Vec<usize>)> {
        let chart = &self.route.old;
        let jumps = (0..reached.len()).filter(|&it| reached[it] && chart.flow.is_back_edge(it)).filter_map(|source| {
            let target = chart.flow.successors(source).next()?;
            chart
                .spot_after_jump(source, target)
                .filter(|it| matches!(it, Spot::Head(it) | Spot::Pass(it) if *it == node))
                .map(|spot| (source, target, spot))
        });
        let jumps: Vec<_> = jumps.collect();
        let none = jumps.is_empty().then(|| "its loop makes no further pass".to_string());
        let refusal = none
            .or_else(|| jumps.iter().find_map(|&(_, target, spot)| self.check(target, spot, &Permit::default()).err()));
        refusal.map_or(Ok(()), |refusal| Err((refusal, jumps.iter().map(|it| it.0).collect())))
    }

    /// For a call that moves when a loop of its own makes another pass.
    fn in_loop(&self, node: Option<usize>) -> (Result<Permit, Refusal>, Option<String>) {
        let (chart, mut permit, mut first_refusal) = (&self.route.old, Permit::default(), None);
        let reached = chart.flow.reach(vec![self.index], |_| true);
        let around: Vec<_> = node.iter().flat_map(|&it| chart.body.loops_around(it)).collect();
        let is_ahead = |&it: &usize| {
            chart.body.is_loop(it) && chart.instructions(Spot::Head(it)).iter().any(|&head| reached[head])
        };
        let ahead = (node.unwrap_or(0)..chart.body.0.len()).filter(|_| around.is_empty()).find(is_ahead);
        for (position, &node) in around.iter().chain(&ahead).enumerate() {
            match self.check_loop(node, &reached) {
                Ok(()) => {
                    let line = self.route.matches[node].map_or(0, |it| self.route.new.body[it].start.0);
                    let because = first_refusal.map_or(String::new(), |refusal| format!(", since {refusal}"));
                    let caveat = (position > 0 || ahead.is_some())
                        .then(|| format!("goes on in its old code until the loop at line {line} ends a pass{because}"));
                    return (Ok(permit), caveat);
                }
                Err((refusal, jumps)) => {
                    first_refusal.get_or_insert(refusal);
                    permit.refused.extend(jumps);
                }
            }
        }
        (Err(first_refusal.unwrap_or_else(|| "it is not in a loop".into())), None)
    }

    /// For a call that a debugger has stopped, or that waits for one. Returns its new line too, if it moves at once.
    fn paused(&self, node: Option<usize>, is_urgent: bool) -> Result<(Permit, Option<u32>), Refusal> {
        let chart = &self.route.old;
        let is_between =
            self.call.has_saved_stack && chart.flow.bytecode.instructions[self.index].start == self.call.offset;
        if let Some(spot) = chart.spot_at(self.index).filter(|_| is_between && !is_urgent) {
            let permit = Permit { is_paused: true, stopped_at: Some(self.index), ..Permit::default() };
            let to = self
                .check(self.index, spot, &permit)
                .and_then(|next| self.route.destination(self.index, spot, next))?;
            return Ok((permit, self.route.new.lines[to]));
        }
        let permit = Permit {
            is_paused: true,
            is_urgent,
            inside: node.filter(|&it| chart.body[it].suites.is_empty()),
            ..Permit::default()
        };
        let is_point = |it: usize| it != self.index && chart.spot_at(it).is_some();
        let reached = chart.flow.reach_without_raising(self.index, |it| !is_point(it));
        let points: Vec<_> = (0..reached.len()).filter(|&it| reached[it] && is_point(it)).collect();
        // Nothing but `return` is left to run, unless what it is doing raises.
        if points.is_empty() {
            return Err("it has no further statement to go on from".into());
        }
        points
            .into_iter()
            .filter_map(|it| Some((it, chart.spot_at(it)?)))
            .try_for_each(|(from, spot)| self.check(from, spot, &permit).map(drop))?;
        Ok((permit, None))
    }
}

/// `hazard` is what the rest of the call's pass can no longer use as it does.
pub fn forecast(route: &Route, call: &Activation, is_paused: bool, is_module: bool, hazard: Option<&str>) -> Forecast {
    let old = &route.old;
    let index = old.flow.bytecode.index_at(call.offset).unwrap_or(0);
    let (forecaster, node) = (Forecaster { route, call, index }, old.owner(index));
    let mut line = route.new_line(index);
    let (permit, mut caveat) = match is_paused.then(|| forecaster.paused(node, false)) {
        Some(Ok((permit, at))) => {
            line = at.or(line);
            let is_edited = permit.inside.is_some_and(|it| !route.is_unchanged(it));
            (Ok(permit), is_edited.then(|| "finishes the statement that it is in as that was written before".into()))
        }
        Some(Err(refusal)) => match forecaster.in_loop(node) {
            (Ok(permit), _) => {
                (Ok(permit), Some(format!("goes on in its old code until its loop ends a pass, since {refusal}")))
            }
            (Err(_), _) => (Err(refusal), None),
        },
        None => match hazard.map(|name| (name, forecaster.paused(node, true))) {
            Some((name, Ok((permit, _)))) => {
                let caveat = node.filter(|&it| route.has_other_statements_before(it)).map(|_| {
                    format!(
                        "moves in the middle of a pass, since its old code uses {name} as that was before, \
                         and the start of that pass has run without the edit"
                    )
                });
                (Ok(permit), caveat)
            }
            Some((name, Err(_))) => {
                let risk = format!("may fail in its old code, which uses {name} as that was before");
                (forecaster.in_loop(node).0.map_err(|refusal| format!("{refusal}, and it {risk}")), Some(risk))
            }
            None => forecaster.in_loop(node),
        },
    };
    let passed = node.filter(|_| permit.is_ok() && caveat.is_none()).and_then(|node| {
        // What a stopped call is about to run is not behind it.
        let is_ahead = |edit: &u32| {
            permit.as_ref().is_ok_and(|it| it.stopped_at.is_some()) && line.is_some_and(|line| *edit >= line)
        };
        route.passed_edit(node, is_module).filter(|it| !is_ahead(it))
    });
    caveat =
        caveat.or(passed.map(|line| format!("takes the new code, but has already passed the edit at line {line}")));
    Forecast { permit, caveat, line }
}
