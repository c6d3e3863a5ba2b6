//! Matches the statements of a new text with those of the old one, in linear time.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::build::hash_of;
use super::{Id, Kind, Outline};

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Match {
    /// Equal but for position and formatting.
    Same(Id),
    /// Equal but for what is inside functions and lambdas.
    Bodies(Id),
    Changed(Id),
    New,
}

impl Match {
    pub fn old(self) -> Option<Id> {
        match self {
            Self::Same(id) | Self::Bodies(id) | Self::Changed(id) => Some(id),
            Self::New => None,
        }
    }

    /// Whether the statement itself differs, so that swapping code cannot apply it.
    pub fn is_edited(self) -> bool {
        matches!(self, Self::Changed(_) | Self::New)
    }
}

/// A match for each statement of `new`. `running` is the old statement that is executing, if any.
pub fn diff(old: &Outline, new: &Outline, running: Option<Id>) -> Vec<Match> {
    let mut matches = vec![Match::New; new.statements.len()];
    let (olds, news): (Vec<_>, Vec<_>) = (old.module_level().collect(), new.module_level().collect());
    match_level(old, new, &olds, &news, &mut matches);
    if let Some(running) = running.filter(|&running| matches.iter().all(|it| it.old() != Some(running))) {
        find_successor(old, new, running, &news, &mut matches);
    }
    // A class comes before its members, so nested classes are matched in time for this loop.
    for id in 0..matches.len() {
        if let Some(former) = matches[id].old().filter(|_| new[id].is_class()) {
            match_level(old, new, old[former].members(), new[id].members(), &mut matches);
        }
    }
    matches
}

/// A hash of the clauses that a statement is in.
fn context(outline: &Outline, id: Id) -> u64 {
    let clauses = std::iter::successors(outline[id].parent, |&(parent, _)| outline[parent].parent);
    clauses.fold(0, |hash, (parent, suite)| hash_of((hash, outline[parent].suites[suite].header)))
}

fn match_level(old: &Outline, new: &Outline, olds: &[Id], news: &[Id], matches: &mut [Match]) {
    let classify = |former: Id, id: Id| match (old[former].whole == new[id].whole, old[former].shell == new[id].shell) {
        (true, _) => Match::Same(former),
        (false, true) => Match::Bodies(former),
        (false, false) => Match::Changed(former),
    };
    let with_context =
        |outline: &Outline, ids: &[Id]| ids.iter().map(|&id| (id, context(outline, id))).collect::<Vec<_>>();
    let (mut olds, mut news) = (with_context(old, olds), with_context(new, news));

    // Equal ends first, so that one of several equal statements is matched with the right one.
    let is_equal = |(former, id): &(&(Id, u64), &(Id, u64))| former.1 == id.1 && old[former.0].whole == new[id.0].whole;
    let prefix = olds.iter().zip(&news).take_while(is_equal).count();
    let suffix = olds[prefix..].iter().rev().zip(news[prefix..].iter().rev()).take_while(is_equal).count();
    let ends = |ids: &mut Vec<(Id, u64)>| {
        let mut ends = ids.split_off(ids.len() - suffix);
        ends.extend(ids.drain(..prefix));
        ends
    };
    for (former, id) in ends(&mut olds).into_iter().zip(ends(&mut news)) {
        matches[id.0] = Match::Same(former.0);
    }

    // Then from the closest likeness to the loosest, in the same clause before any other.
    type Key = fn(&super::Statement) -> u64;
    let (whole, shell, header, identity): (Key, Key, Key, Key) =
        (|it| it.whole, |it| it.shell, |it| it.identity ^ it.header, |it| it.identity);
    let in_place = [(whole, true), (shell, true), (header, true), (identity, true)];
    let moved = [(whole, false), (shell, false), (identity, false)];
    let rounds = in_place[..2].iter().chain(&moved[..2]).chain(&in_place[2..]).chain(&moved[2..]);
    for &(key, by_context) in rounds {
        let mut waiting: FxHashMap<(u64, u64), VecDeque<(Id, u64)>> = FxHashMap::default();
        for former in olds.drain(..) {
            waiting.entry((key(&old[former.0]), if by_context { former.1 } else { 0 })).or_default().push_back(former);
        }
        news.retain(|&(id, context)| {
            let found =
                waiting.get_mut(&(key(&new[id]), if by_context { context } else { 0 })).and_then(VecDeque::pop_front);
            found.map(|(former, _)| matches[id] = classify(former, id)).is_none()
        });
        olds = waiting.into_values().flatten().collect();
        olds.sort_unstable();
    }
}

/// The executing statement was rewritten. Whatever took its place would block as it does, so the
/// first new statement there that may is taken for its new version.
fn find_successor(old: &Outline, new: &Outline, running: Id, news: &[Id], matches: &mut [Match]) {
    let after = news.iter().rposition(|&id| {
        !new[id].is_block() && matches!(matches[id], Match::Same(it) | Match::Bodies(it) if it < running)
    });
    let candidates = || news[after.map_or(0, |position| position + 1)..].iter().copied();
    let is_free = |id: Id| matches[id].old().is_none_or(|former| former > running && matches[id].is_edited());
    let may_block = |id: Id| match &new[id].kind {
        Kind::Loop => true,
        Kind::Call { callee } => callee.last().is_none_or(|name| name != "print"),
        Kind::Assignment { .. } => new[id].uses.has_effects && matches!(old[running].kind, Kind::Assignment { .. }),
        _ => false,
    };
    let has_effects = |id: Id| !new[id].is_definition() && !new[id].is_block() && new[id].uses.has_effects;
    let found = candidates()
        .find(|&id| is_free(id) && may_block(id))
        .or_else(|| candidates().rfind(|&id| is_free(id) && has_effects(id)));
    if let Some(id) = found {
        matches[id] = Match::Changed(running);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One letter for each statement of `new`: Same, Bodies, Changed or New, and the old statement's number.
    fn check(old: &str, new: &str, running: Option<Id>, expected: &str) {
        let (old, new) = (Outline::parse(old).unwrap(), Outline::parse(new).unwrap());
        let letter =
            |it: &Match| format!("{it:?}")[..1].to_string() + &it.old().map_or(String::new(), |id| id.to_string());
        assert_eq!(diff(&old, &new, running).iter().map(letter).collect::<Vec<_>>().join(" "), expected);
    }

    #[test]
    fn formatting_is_no_change() {
        check(
            "x = {'a':1}\ndef f(a): return a\n",
            "# hi\r\nx = {\r\n\t\"a\": (1),\r\n}\r\ndef f(a,):\r\n\treturn a",
            None,
            "S0 S1",
        );
    }

    #[test]
    fn equal_looking_values_differ() {
        check("a = 1\nb = '\\ud800'\nc = 0.0", "a = 1.0\nb = '\\ud801'\nc = -0.0", None, "C0 C1 C2");
    }

    #[test]
    fn a_body_is_not_its_header() {
        check(
            "def f(): return 1\ndef g(): pass\nh = lambda: 1",
            "def f(): return 2\ndef g(a): pass\nh = lambda: 2",
            None,
            "B0 C1 B2",
        );
        check("def f(): return 1", "def f(): yield 1", None, "C0");
    }

    #[test]
    fn members_and_branches_count_one_by_one() {
        check("class A:\n x = 1\n def f(s): pass", "class A:\n y = 2\n x = 1\n def f(s): 1/0", None, "C0 N S1 B2");
        check(
            "if a:\n def f(): return 1\nelse:\n def f(): return 2",
            "if a:\n def f(): return 3\nelse:\n def f(): return 2",
            None,
            "S0 B1 S2",
        );
        check("setup()", "if ready:\n setup()", None, "N S0");
    }

    #[test]
    fn repeated_statements_keep_their_places() {
        check("a()\nb()\na()", "b()\na()", None, "S1 S2");
    }

    #[test]
    fn the_running_statement_is_recognised_when_rewritten() {
        check("x = 1\napp.run(1)", "x = 1\nprint(2)\napp.run(2)", Some(1), "S0 N C1");
        check("x = 1\napp.run()", "x = 1\ny = f()\nprint(2)\nserve(app)", Some(1), "S0 N N C1");
    }
}
