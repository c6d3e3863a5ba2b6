//! Line and function breakpoints.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use pyo3::prelude::*;
use rustc_hash::FxHashMap;

use super::files::{self, File};
use super::line_map::LineMap;
use super::trigger::{Conditions, Trigger};
use super::{Event, Outcome, Refusal, versions};
use crate::cpython::stack::Code;

pub struct Wanted<Place> {
    /// The id to give it, unless it is one that is already set.
    pub id: Option<u32>,
    pub place: Place,
    pub conditions: Conditions,
}

/// What became of a breakpoint or a watchpoint.
pub struct Status {
    pub id: u32,
    pub place: Option<(PathBuf, u32)>,
    /// Why it will not fire.
    pub problem: Option<String>,
}

pub(super) struct Breakpoint {
    pub id: u32,
    pub trigger: Trigger,
}

struct InFile {
    path: PathBuf,
    lines: Vec<(u32, Arc<Breakpoint>)>,
}

#[derive(Default)]
pub(super) struct Breakpoints {
    /// By real path.
    files: FxHashMap<PathBuf, InFile>,
    functions: Vec<(String, Arc<Breakpoint>)>,
}

/// The ids that we choose lie above any that a caller will.
pub(super) fn fresh_id() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1_000_000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Whether `name` is the function's own name, after as much of its class and module as the user gave.
fn names_function(name: &str, qualified_name: &str, file: &Path) -> bool {
    let module = if file.ends_with("__init__.py") { file.with_file_name("") } else { file.with_extension("") };
    let folders = module.iter().filter_map(|part| part.to_str());
    let mut parts = folders.chain(qualified_name.split('.').filter(|&part| part != "<locals>")).rev();
    name.trim()
        .rsplit('.')
        .filter(|&part| part != "<locals>" && part != "__main__")
        .all(|part| parts.next() == Some(part))
}

impl Breakpoints {
    pub fn has(&self, id: u32) -> bool {
        let on_lines = self.files.values().flat_map(|set| &set.lines).map(|(_, breakpoint)| breakpoint);
        on_lines.chain(self.functions.iter().map(|(_, breakpoint)| breakpoint)).any(|breakpoint| breakpoint.id == id)
    }

    pub fn on_lines(&self, file: &File) -> Vec<(u32, Weak<Breakpoint>)> {
        let lines = self.files.get(&file.real_path).into_iter().flat_map(|set| &set.lines);
        lines.map(|(line, breakpoint)| (*line, Arc::downgrade(breakpoint))).collect()
    }

    pub fn on_function(&self, code: &Code, file: &File) -> Vec<Weak<Breakpoint>> {
        let matches = |name| code.is_function() && names_function(name, &code.qualified_name(), &file.path);
        self.functions.iter().filter(|(name, _)| matches(name)).map(|(_, found)| Arc::downgrade(found)).collect()
    }
}

/// Makes the `wanted` breakpoints. One that is among the `former` ones stays, and keeps its count of hits.
fn renew<Place: PartialEq + Clone>(
    py: Python,
    wanted: Vec<Wanted<Outcome<Place>>>,
    mut former: Vec<(Place, Arc<Breakpoint>)>,
    position: impl Fn(&Place) -> Option<(PathBuf, u32)>,
) -> (Vec<(Place, Arc<Breakpoint>)>, Vec<Status>) {
    let (mut made, mut statuses) = (Vec::new(), Vec::new());
    for Wanted { id, place, conditions } in wanted {
        let id = id.unwrap_or_else(fresh_id);
        let breakpoint = place.and_then(|place| {
            match former.iter().position(|(at, old)| *at == place && old.trigger.conditions == conditions) {
                Some(index) => Ok(former.remove(index)),
                None => Ok((place, Arc::new(Breakpoint { id, trigger: Trigger::new(py, conditions)? }))),
            }
        });
        statuses.push(match &breakpoint {
            Ok((place, breakpoint)) => Status { id: breakpoint.id, place: position(place), problem: None },
            Err(Refusal(problem)) => Status { id, place: None, problem: Some(problem.clone()) },
        });
        made.extend(breakpoint);
    }
    (made, statuses)
}

/// The first line with code at or after `line`. Any line will do in a file that does not compile at present.
fn settle(line: u32, with_code: Option<&BTreeSet<u32>>) -> Outcome<u32> {
    let settled = with_code.map_or(Some(line), |lines| lines.range(line..).next().copied());
    settled.ok_or_else(|| format!("There is no code at or after line {line}").into())
}

/// Replaces the breakpoints of a file.
pub fn set_in_file(py: Python, path: &Path, wanted: Vec<Wanted<u32>>) -> Outcome<Vec<Status>> {
    let (key, source) = (files::real_path(path), files::read(path));
    let with_code = source.as_ref().ok().and_then(|source| files::lines_with_code(py, path, source).ok());
    if let Ok(source) = &source {
        versions::note(py, path, source[..].into(), None);
    }
    let place = |line| match &source {
        Ok(_) => settle(line, with_code.as_ref()),
        Err(Refusal(problem)) => Err(problem.as_str().into()),
    };
    let wanted =
        wanted.into_iter().map(|Wanted { id, place: line, conditions }| Wanted { id, place: place(line), conditions });
    let former = super::require(py, |debugger| debugger.breakpoints.files.get(&key).map(|set| set.lines.clone()))?;
    let (lines, statuses) = renew(py, wanted.collect(), former.unwrap_or_default(), |&line| Some((path.into(), line)));
    super::require(py, |debugger| debugger.breakpoints.files.insert(key, InFile { path: path.into(), lines }))?;
    super::refresh(py);
    Ok(statuses)
}

/// Keeps the breakpoints of a file on their statements, now that its text is `source`.
pub(super) fn follow(py: Python, path: &Path, source: &[u8], moves: &LineMap) {
    let key = files::real_path(path);
    if super::with(py, |debugger| debugger.breakpoints.files.get(&key).is_some_and(|set| !set.lines.is_empty()))
        != Some(true)
    {
        return;
    }
    let (with_code, mut changes) = (files::lines_with_code(py, path, source).ok(), Vec::new());
    let _removed = super::with(py, |debugger| {
        let InFile { path, lines } = debugger.breakpoints.files.get_mut(&key)?;
        let is_lost = |(line, breakpoint): &mut (u32, Arc<Breakpoint>)| {
            let (id, settled) = (breakpoint.id, settle(moves.nearest(*line), with_code.as_ref()));
            match &settled {
                Ok(settled) if std::mem::replace(line, *settled) == *settled => {}
                Ok(settled) => changes.push(Status { id, place: Some((path.clone(), *settled)), problem: None }),
                Err(Refusal(problem)) => changes.push(Status { id, place: None, problem: Some(problem.clone()) }),
            }
            settled.is_err()
        };
        Some(lines.extract_if(.., is_lost).collect::<Vec<_>>())
    });
    changes.into_iter().for_each(|status| super::emit(py, Event::BreakpointChanged(status)));
}

/// Replaces the function breakpoints.
pub fn set_on_functions(py: Python, wanted: Vec<Wanted<String>>) -> Outcome<Vec<Status>> {
    let check = |Wanted::<String> { id, place: name, conditions }| {
        let is_part = |part: &str| !part.is_empty() && part.chars().all(|c| c.is_alphanumeric() || "_<>".contains(c));
        let is_name = name.trim().split('.').all(is_part) && name.trim() != "__main__";
        let problem = || format!("`{name}` is not a function's name: use `name`, `Class.name` or `module.name`").into();
        Wanted { id, place: if is_name { Ok(name.clone()) } else { Err(problem()) }, conditions }
    };
    let former = super::require(py, |debugger| debugger.breakpoints.functions.clone())?;
    let (functions, statuses) = renew(py, wanted.into_iter().map(check).collect(), former, |_| None);
    super::require(py, |debugger| std::mem::replace(&mut debugger.breakpoints.functions, functions))?;
    super::refresh(py);
    Ok(statuses)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_is_named_by_any_tail_of_its_full_name() {
        let names = |name| names_function(name, "Cart.total", Path::new("/src/shop/cart.py"));
        assert!(["total", "Cart.total", "cart.Cart.total", "shop.cart.Cart.total"].into_iter().all(names));
        assert!(!["Cart", "otal", "Order.total", "order.Cart.total"].into_iter().any(names));
        assert!(names_function("shop.outer.inner", "outer.<locals>.inner", Path::new("/src/shop/__init__.py")));
    }
}
