//! The places in a code object where a frame is between statements, and their counterparts in its next version.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::cpython::flow::{Access, Flow, Variable};
use crate::cpython::{Obj, bytecode};
use crate::reload::source::body::{Body, Role, Shape};

/// Why a frame cannot move, as the end of a sentence.
pub type Refusal = String;

#[derive(Clone, Copy, PartialEq)]
pub enum Spot {
    Start(usize),
    /// Where a loop decides whether to make another pass.
    Head(usize),
    /// Where a `while` goes on once it has decided to.
    Pass(usize),
    End,
}

/// A code object's instructions, tied to its statements.
pub struct Chart {
    pub body: Body,
    pub flow: Flow,
    owners: Vec<Option<usize>>,
    pub lines: Vec<Option<u32>>,
    /// For each statement. The compiler makes several copies of some.
    starts: Vec<Vec<usize>>,
    end: Option<usize>,
}

impl Chart {
    pub fn new(code: &Obj, body: Body) -> PyResult<Self> {
        let (flow, positions) = (Flow::of(code)?, bytecode::positions(code)?);
        let position = |start: usize| positions.get(start).and_then(|&(line, column)| line.zip(column));
        let owners = flow.bytecode.instructions.iter().map(|it| body.node_at(position(it.start)?)).collect();
        let lines = flow.bytecode.instructions.iter().map(|it| positions.get(it.start)?.0).collect();
        let mut chart =
            Self { starts: vec![Vec::new(); body.0.len()], end: flow.plain_return(code), body, flow, owners, lines };
        chart.find_starts();
        Ok(chart)
    }

    fn find_starts(&mut self) {
        let (body, flow) = (&self.body, &self.flow);
        let prologue = flow.bytecode.prologue();
        for (source, target) in
            (prologue..self.owners.len()).flat_map(|source| flow.successors(source).map(move |target| (source, target)))
        {
            let Some(owner) = self.owners[target].filter(|_| flow.quiet_stack(target).is_some()) else { continue };
            let from = self.owners[source].filter(|_| source > prologue);
            let is_entered =
                |&node: &usize| node != 0 && from.is_none_or(|from| !(node..body[node].limit).contains(&from));
            // The test of a `while` is compiled again after its body.
            let is_test_again = body[owner].shape == Shape::While && from != Some(owner);
            for node in body.outwards(owner).take_while(is_entered).chain(is_test_again.then_some(owner)) {
                self.starts[node].push(target);
            }
        }
        for (node, starts) in self.starts.iter_mut().enumerate() {
            starts.sort_unstable();
            starts.dedup();
            // Control also comes back into a statement, as into a `return` after a `finally`. A true copy begins as the first does.
            let opcode = |index: usize| flow.bytecode.instructions[index].opcode;
            let is_in_finally = body.clauses_around(node).any(|(_, role)| role == Role::Finally);
            if let Some(&first) = starts.first() {
                starts.retain(|&it| {
                    opcode(it) == opcode(first) && (is_in_finally || flow.quiet_stack(it) == flow.quiet_stack(first))
                });
            }
        }
    }

    /// The statement that an instruction belongs to, or that the nearest one before it does.
    pub fn owner(&self, index: usize) -> Option<usize> {
        self.owners[..=index].iter().skip(self.flow.bytecode.prologue() + 1).rev().find_map(|it| *it)
    }

    pub fn instructions(&self, spot: Spot) -> Vec<usize> {
        match spot {
            Spot::Head(node) if self.body[node].shape == Shape::For => {
                let is_head = |&it: &usize| {
                    self.owners[it] == Some(node) && self.flow.takes_item(it) && self.flow.quiet_stack(it).is_some()
                };
                (0..self.owners.len()).filter(is_head).collect()
            }
            Spot::Start(node) | Spot::Head(node) => self.starts[node].clone(),
            Spot::Pass(node) => self.body[node].suites[0]
                .nodes
                .iter()
                .map(|&it| self.starts[it].clone())
                .find(|it| !it.is_empty())
                .unwrap_or_default(),
            Spot::End => self.end.into_iter().collect(),
        }
    }

    pub fn spot_at(&self, index: usize) -> Option<Spot> {
        let owner = (*self.owners.get(index)?)?;
        if self.flow.takes_item(index) {
            return (self.body[owner].shape == Shape::For && self.flow.quiet_stack(index).is_some())
                .then_some(Spot::Head(owner));
        }
        let node = self.body.outwards(owner).filter(|&node| self.starts[node].contains(&index)).last()?;
        Some(if self.body[node].shape == Shape::While && self.starts[node][0] != index {
            Spot::Head(node)
        } else {
            Spot::Start(node)
        })
    }

    /// Where a jump goes, if it ends a pass of a loop or leaves one.
    pub fn spot_after_jump(&self, source: usize, target: usize) -> Option<Spot> {
        let (owner, body) = (self.owner(source)?, &self.body);
        let spot = self.spot_at(target)?;
        if self.flow.is_back_edge(source) {
            let is_target = |&spot: &Spot| self.instructions(spot).contains(&target);
            let loops = body.loops_around(owner).skip(usize::from(body[owner].shape == Shape::Break));
            let pass = |node: usize| (body[node].shape == Shape::While).then_some(Spot::Pass(node));
            let found = loops.flat_map(|node| pass(node).into_iter().chain([Spot::Head(node)])).find(is_target);
            return found.or(Some(spot).filter(|_| self.flow.takes_item(target)));
        }
        let left = body.loops_around(owner).next()?;
        let is_else = |node: usize| body[left].suites[1].nodes.first() == Some(&node);
        matches!(spot, Spot::Start(node) if is_else(node) || self.spot_after(left) == Some(spot)).then_some(spot)
    }

    /// The `while` whose test this jump or branch is part of.
    pub fn test_of(&self, source: usize) -> Option<usize> {
        self.owners[source].filter(|&node| self.body[node].has_plain_test && self.flow.is_branch(source))
    }

    /// The loop that a jump leaves, if `spot_after_jump` knows it as leaving one.
    pub fn loop_left(&self, source: usize, spot: Spot) -> Option<usize> {
        self.body.loops_around(self.owner(source)?).next().filter(|_| matches!(spot, Spot::Start(_)))
    }

    /// Whether a branch may go where `spot_after_jump` knows, one way or the other.
    pub fn may_end_pass(&self, source: usize) -> bool {
        self.flow.successors(source).any(|target| self.spot_after_jump(source, target).is_some())
    }

    /// Where control goes from just before place `position` in a suite of `parent`.
    fn spot_in(&self, (parent, suite): (usize, usize), position: usize) -> Option<Spot> {
        let clause = &self.body[parent].suites[suite];
        if let Some(&next) = clause.nodes[position..].iter().find(|&&it| !self.starts[it].is_empty()) {
            return Some(Spot::Start(next));
        }
        match self.body[parent].shape {
            Shape::Root => Some(Spot::End),
            Shape::For | Shape::While if clause.role == Role::Body => Some(Spot::Head(parent)),
            Shape::For | Shape::While | Shape::Choice => self.spot_after(parent),
            _ => None,
        }
    }

    pub fn spot_after(&self, node: usize) -> Option<Spot> {
        self.spot_in(self.body[node].parent?, self.body.siblings(node).1 + 1)
    }
}

/// The way from one version of a code object to another.
pub struct Route {
    pub old: Arc<Chart>,
    pub new: Chart,
    pub matches: Vec<Option<usize>>,
    /// The new statements that have no old version, and that have not been run by the reload either.
    is_fresh: Vec<bool>,
    /// The new statements that the reload has dealt with, which a module's frame must not run.
    is_done: Vec<bool>,
}

impl Route {
    pub fn new(old: Arc<Chart>, new: Chart, is_done: impl Fn(&Body, usize) -> bool) -> Self {
        let matches = old.body.matches(&new.body);
        let is_done: Vec<_> = (0..new.body.0.len()).map(|node| is_done(&new.body, node)).collect();
        let mut is_fresh: Vec<_> = is_done.iter().map(|done| !done).collect();
        matches.iter().flatten().for_each(|&node| is_fresh[node] = false);
        Self { old, new, matches, is_fresh, is_done }
    }

    pub fn is_unchanged(&self, node: usize) -> bool {
        self.matches[node].is_some_and(|it| self.old.body[node].whole == self.new.body[it].whole)
    }

    /// Whether the old test of a `while` must not have the last word on the next pass.
    pub fn has_new_test(&self, node: usize) -> bool {
        self.old.body[node].has_plain_test
            && self.matches[node].is_some_and(|it| self.new.body[it].header != self.old.body[node].header)
    }

    /// The line of the new text that stands for an old instruction.
    pub fn new_line(&self, index: usize) -> Option<u32> {
        let (old, node) = (&self.old, self.old.owner(index)?);
        let within = old.lines[index]
            .filter(|_| self.is_unchanged(node))
            .map_or(0, |line| line.saturating_sub(old.body[node].start.0));
        let replacement = || match self.translate(Spot::Start(node), true, None) {
            Ok(Spot::Start(next)) => Some(next),
            _ => old.body.outwards(node).find_map(|it| self.matches[it]),
        };
        self.matches[node].or_else(replacement).map(|it| self.new.body[it].start.0 + within).filter(|&it| it > 0)
    }

    /// Where the new code goes on after what has become of the old statements up to `position` in a suite.
    fn resume(&self, (parent, suite): (usize, usize), position: usize) -> Option<Spot> {
        let (olds, new) = (&self.old.body[parent].suites[suite].nodes, &self.new);
        let spot = match olds[..position].iter().rev().find_map(|&it| self.matches[it]) {
            Some(previous) => new.spot_after(previous),
            None => {
                let later = olds[position..].iter().find_map(|&it| new.body[self.matches[it]?].parent);
                let is_alike = |it: &usize| new.body[*it].suites.len() == self.old.body[parent].suites.len();
                new.spot_in(later.or(self.matches[parent].filter(is_alike).map(|it| (it, suite)))?, 0)
            }
        };
        std::iter::successors(spot, |&spot| if let Spot::Start(node) = spot { new.spot_after(node) } else { None })
            .find(|&it| !matches!(it, Spot::Start(node) if self.is_done[node]))
    }

    /// The new counterpart of where a frame is arriving. One that `has_stopped` there stays with an
    /// unchanged statement. One that comes from the statement `after` runs whatever follows that now.
    pub fn translate(&self, spot: Spot, has_stopped: bool, after: Option<usize>) -> Result<Spot, Refusal> {
        let body = &self.old.body;
        let as_head = |spot| if let Spot::Pass(node) = spot { Spot::Head(node) } else { spot };
        if let Some(previous) = after.filter(|&it| self.old.spot_after(it) == Some(as_head(spot))) {
            let found = body[previous].parent.and_then(|suite| self.resume(suite, body.siblings(previous).1 + 1));
            match found {
                Some(Spot::Head(_)) if matches!(spot, Spot::Pass(_)) => {}
                None if body.is_loop(previous) => return Err("nothing in the new code follows its loop".into()),
                None => {}
                Some(found) => return Ok(found),
            }
        }
        match spot {
            Spot::Head(node) | Spot::Pass(node) => {
                let next = self.matches[node].ok_or("its loop is gone from the new code")?;
                Ok(if matches!(spot, Spot::Head(_)) || self.has_new_test(node) {
                    Spot::Head(next)
                } else {
                    Spot::Pass(next)
                })
            }
            Spot::Start(node) => {
                let found = match self.matches[node] {
                    Some(next) if has_stopped && self.is_unchanged(node) => Some(Spot::Start(next)),
                    Some(next) => {
                        let (siblings, position) = self.new.body.siblings(next);
                        let added = siblings[..position].iter().rev().take_while(|&&it| self.is_fresh[it]).count();
                        self.new.body[next].parent.and_then(|suite| self.new.spot_in(suite, position - added))
                    }
                    None => body[node].parent.and_then(|suite| self.resume(suite, body.siblings(node).1)),
                };
                found.ok_or_else(|| "nothing in the new code stands where it is".into())
            }
            Spot::End => Ok(Spot::End),
        }
    }

    /// The blocks that are open at a spot and keep something on the stack.
    fn open_blocks(body: &Body, spot: Spot) -> Vec<usize> {
        let (Spot::Start(node) | Spot::Head(node) | Spot::Pass(node)) = spot else { return Vec::new() };
        let own = (matches!(spot, Spot::Head(_)) && body[node].shape == Shape::For).then_some(node);
        let holds = |&(parent, role): &(usize, Role)| {
            matches!(
                (body[parent].shape, role),
                (Shape::For | Shape::With, Role::Body) | (_, Role::Handler | Role::Finally)
            )
        };
        own.into_iter().chain(body.clauses_around(node).filter(holds).map(|(parent, _)| parent)).collect()
    }

    /// The new instruction for a frame that is about to run the old instruction `from`, at `spot`.
    pub fn destination(&self, from: usize, spot: Spot, next: Spot) -> Result<usize, Refusal> {
        let (old, new) = (&self.old, &self.new);
        let blocks = Self::open_blocks(&old.body, spot);
        let is_done = matches!(next, Spot::Start(node) | Spot::Head(node) | Spot::Pass(node) if self.is_done[node]);
        if is_done
            || !blocks.iter().map(|&it| self.matches[it]).eq(Self::open_blocks(&new.body, next).into_iter().map(Some))
        {
            return Err("the `for`, `with` or `try` blocks that it is inside have changed".into());
        }
        for (before, after) in blocks.iter().filter_map(|&it| Some((it, self.matches[it]?))) {
            let (one, other) = (&old.body[before], &new.body[after]);
            if one.shape == Shape::For && one.header != other.header && one.target != other.target {
                return Err(format!("the `for` at line {} takes other items now", other.start.0));
            }
            // Each way out of a `try` has its own copy of the `finally` clause, and copies are matched by their order.
            let exits = |body: &Body, node: usize| {
                body.0[node..body[node].limit]
                    .iter()
                    .filter(|it| matches!(it.shape, Shape::Break | Shape::Exit))
                    .map(|it| it.header)
                    .collect::<Vec<_>>()
            };
            if one.shape == Shape::Try && exits(&old.body, before) != exits(&new.body, after) {
                return Err("the ways out of the `try` that it is finishing have changed".into());
            }
        }
        let stack = old.flow.quiet_stack(from);
        let copies = |chart: &Chart, spot| {
            chart.instructions(spot).into_iter().filter(|&it| chart.flow.quiet_stack(it) == stack).collect::<Vec<_>>()
        };
        let (olds, news) = (copies(old, spot), copies(new, next));
        let is_in_finally = matches!(spot, Spot::Start(node) | Spot::Head(node) | Spot::Pass(node) if old.body.clauses_around(node).any(|(_, role)| role == Role::Finally));
        let chosen = if is_in_finally {
            olds.iter().position(|&it| it == from).filter(|_| olds.len() == news.len())
        } else {
            Some(0)
        };
        chosen
            .and_then(|it| news.get(it).copied())
            .ok_or_else(|| "the old and the new code keep different things on the stack there".into())
    }

    /// Checks that the new code, from `to`, has each variable that it may read. `is_unbound` is asked about old variables.
    pub fn check_variables(
        &self,
        from: usize,
        to: usize,
        is_unbound: impl Fn(Option<usize>, &Variable) -> bool,
    ) -> Result<(), Refusal> {
        let (old, new) = (&self.old.flow, &self.new.flow);
        for (index, variable) in new.variables.iter().enumerate() {
            let former = old.variables.iter().position(|it| it == variable);
            let Some(access) = is_unbound(former, variable).then(|| new.use_while_unbound(to, index)).flatten() else {
                continue;
            };
            // The old code may have been careful about a variable that is sometimes unbound.
            if access == Access::TrustingRead || former.is_none_or(|it| old.use_while_unbound(from, it).is_none()) {
                return Err(format!("the new code reads `{}`, which this call has not set", variable.name()));
            }
        }
        Ok(())
    }

    /// Whether statements have come or gone between the start of the present pass and the old statement `node`.
    pub fn has_other_statements_before(&self, node: usize) -> bool {
        let (old, new) = (&self.old.body, &self.new.body);
        let Some(innermost) = old.loops_around(node).next() else { return false };
        let behind = |body: &Body, from: usize, to: usize| {
            let within = body.outwards(from).take_while(|&it| it != to);
            let earlier = within.flat_map(|it| &body.siblings(it).0[..body.siblings(it).1]);
            earlier.filter(|&&it| body[it].shape != Shape::Nothing).count()
        };
        let next = old.outwards(node).find_map(|it| Some((it, self.matches[it]?))).zip(self.matches[innermost]);
        next.is_some_and(|((node, next), around)| behind(old, node, innermost) != behind(new, next, around))
    }

    /// The new line of the first edit that a frame in the old statement `node` has left behind for good.
    pub fn passed_edit(&self, node: usize, only_headers: bool) -> Option<u32> {
        let (old, new) = (&self.old.body, &self.new.body);
        let outermost = old.loops_around(node).last();
        let is_open = |it: &usize| {
            matches!(old[*it].shape, Shape::For | Shape::With) && outermost.is_none_or(|outermost| *it <= outermost)
        };
        let headers = old
            .outwards(node)
            .filter(is_open)
            .filter_map(|it| self.matches[it].filter(|&next| new[next].header != old[it].header));
        let anchor = self.matches[outermost.unwrap_or(node)].filter(|_| !only_headers);
        let earlier = anchor
            .into_iter()
            .flat_map(|anchor| new.outwards(anchor))
            .flat_map(|it| &new.siblings(it).0[..new.siblings(it).1]);
        let is_edit = |next: &usize| match self.matches.iter().position(|it| *it == Some(*next)) {
            Some(former) => new[*next].shape != Shape::Definition && !self.is_unchanged(former),
            None => true,
        };
        headers
            .chain(earlier.copied().filter(|it| new[*it].shape != Shape::Nothing && is_edit(it)))
            .map(|it| new[it].start.0)
            .min()
    }
}
