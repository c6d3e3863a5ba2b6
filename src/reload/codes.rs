//! Brings a statement's code objects up to date with its new text.
//!
//! Code whose instructions are the same stays the same object, with new line numbers, so running
//! frames and closures are right without being found. Other code becomes an `Edit`, for `swap`.

use pyo3::prelude::*;
use pyo3::types::PyString;
use rustc_hash::{FxHashMap, FxHashSet};

use super::bindings::same_value;
use super::facts::CodeRef;
use super::journal::Journal;
use super::source::{Id, Outline};
use crate::cpython::Obj;
use crate::cpython::functions::{self, Lines};

/// A function's code that changed, or that has such code inside it.
pub struct Edit<'py> {
    pub old: Obj<'py>,
    /// The same as `old` if only its defaults, its decorators or the code inside it changed.
    pub new: Obj<'py>,
    /// How many functions and frames have the old code, at most.
    pub users: usize,
    /// The edit of the code that it is in.
    pub parent: Option<usize>,
    pub statement: Id,
    /// Whether it may behave differently, and was not just laid out differently.
    pub is_real: bool,
    pub signature: Signature,
}

/// What a change to a `def` or `lambda` itself means for the functions that it has already made.
#[derive(PartialEq)]
pub enum Signature {
    Same,
    /// An expression for the new `(__defaults__, __kwdefaults__)`.
    Defaults(String),
    /// They can take the new code, but were decorated differently.
    Decorators,
    /// They lack the values that the new code expects.
    Incompatible,
}

/// A class statement's new first line, by its qualified name and its old one.
pub type ClassLines = FxHashMap<(String, i32), i32>;

pub struct Reconciler<'a, 'py> {
    pub old: &'a Outline,
    pub new: &'a Outline,
    pub journal: &'a mut Journal<'py>,
    pub edits: &'a mut Vec<Edit<'py>>,
    pub class_lines: &'a mut ClassLines,
}

pub fn is_class_body(code: &Obj) -> bool {
    const CO_NEWLOCALS: i64 = 2;
    code.getattr(pyo3::intern!(code.py(), "co_flags"))
        .and_then(|it| it.extract::<i64>())
        .is_ok_and(|flags| flags & CO_NEWLOCALS == 0)
}

/// Whether the two differ at most in their lines and in the code nested in them.
fn has_same_instructions(old: &Obj, new: &Obj) -> bool {
    const FIELDS: [&str; 11] = [
        "co_code",
        "co_names",
        "co_qualname",
        "co_varnames",
        "co_cellvars",
        "co_freevars",
        "co_flags",
        "co_argcount",
        "co_posonlyargcount",
        "co_kwonlyargcount",
        "co_exceptiontable",
    ];
    let is_equal = |field| {
        let field = PyString::intern(old.py(), field);
        old.getattr(&field).and_then(|value| value.eq(new.getattr(&field)?)).unwrap_or(false)
    };
    let is_alike = |(old, new): (Obj, Obj)| match (functions::is_code(&old), functions::is_code(&new)) {
        (true, true) => functions::free_names(&old) == functions::free_names(&new),
        _ => same_value(&old, &new),
    };
    let (constants, new_constants) = (functions::constants(old), functions::constants(new));
    constants.len() == new_constants.len()
        && FIELDS.into_iter().all(is_equal)
        && constants.iter().zip(new_constants).all(is_alike)
}

fn every_pair(old: &Obj, new: &Obj, test: impl Fn(&Obj, &Obj) -> bool) -> bool {
    let mut pending = vec![(old.clone(), new.clone())];
    while let Some((old, new)) = pending.pop() {
        if !test(&old, &new) {
            return false;
        }
        pending.extend(functions::nested_codes(&old).into_iter().zip(functions::nested_codes(&new)));
    }
    true
}

/// Whether the two were compiled from the same text.
pub fn is_same_throughout(old: &Obj, new: &Obj) -> bool {
    every_pair(old, new, |old, new| has_same_instructions(old, new) && Lines::of(new).are_those_of(old))
}

/// How many bytes of instructions two lambdas start with in common, if they have the same variables.
fn likeness(old: &Obj, new: &Obj) -> Option<usize> {
    let is_equal = |field| old.getattr(field).and_then(|it| it.eq(new.getattr(field)?)).unwrap_or(false);
    let bytes = |code: &Obj| code.getattr("co_code").and_then(|it| it.extract::<Vec<u8>>()).ok();
    let common = bytes(old)?.into_iter().zip(bytes(new)?).take_while(|(one, other)| one == other).count();
    (is_equal("co_varnames") && is_equal("co_freevars")).then_some(common)
}

/// The lambdas at `places` that are alone on their line and have a label of their own, by that label.
fn labelled(py: Python, outline: &Outline, codes: &[CodeRef], places: &[usize]) -> FxHashMap<u64, Option<usize>> {
    let mut found = FxHashMap::default();
    for &place in places {
        let mut signatures = outline.signatures_at(Lines::of(&codes[place].get(py)).first as u32, "<lambda>");
        if let (Some(only), None) = (signatures.next(), signatures.next()) {
            found.entry(only.label).and_modify(|it| *it = None).or_insert(Some(place));
        }
    }
    found
}

/// Which old code each new one is a version of, as indices into the two lists. `texts` has the old and the new.
fn pair_up(py: Python, texts: [&Outline; 2], olds: &[CodeRef], news: &[CodeRef]) -> Vec<(usize, usize)> {
    let mut groups: FxHashMap<String, [Vec<usize>; 2]> = FxHashMap::default();
    for (side, codes) in [olds, news].into_iter().enumerate() {
        for (position, code) in codes.iter().enumerate() {
            groups.entry(functions::name_of(&code.get(py))).or_default()[side].push(position);
        }
    }
    let mut pairs = Vec::new();
    for (name, [mut old_places, mut new_places]) in groups {
        if name == "<lambda>" {
            let (before, after) =
                (labelled(py, texts[0], olds, &old_places), labelled(py, texts[1], news, &new_places));
            let known: Vec<_> = before.iter().filter_map(|(label, old)| old.zip(*after.get(label)?)).collect();
            let (taken_old, taken_new): (FxHashSet<_>, FxHashSet<_>) = known.iter().copied().unzip();
            old_places.retain(|it| !taken_old.contains(it));
            new_places.retain(|it| !taken_new.contains(it));
            pairs.extend(known);
        }
        if old_places.len() != new_places.len() {
            // Some were added or removed. The unchanged ones recognise each other.
            let is_same =
                |old: usize, new: usize| every_pair(&olds[old].get(py), &news[new].get(py), has_same_instructions);
            new_places.retain(|&new| {
                old_places
                    .iter()
                    .take(64)
                    .position(|&old| is_same(old, new))
                    .map(|at| pairs.push((old_places.remove(at), new)))
                    .is_none()
            });
        }
        if old_places.len() == new_places.len() || !name.starts_with('<') {
            pairs.extend(old_places.into_iter().zip(new_places));
        } else if old_places.len() < new_places.len() && new_places.len() <= 64 {
            // One was edited as others were added. Its next version is the one that starts most like it.
            for old in old_places {
                let best = (0..new_places.len())
                    .rev()
                    .filter_map(|at| Some((likeness(&olds[old].get(py), &news[new_places[at]].get(py))?, at)))
                    .max_by_key(|it| it.0);
                pairs.extend(best.map(|(_, at)| (old, new_places.remove(at))));
            }
        }
    }
    pairs.sort_unstable();
    pairs
}

impl<'py> Reconciler<'_, 'py> {
    /// Moves code whose text is unchanged.
    pub fn shift(&mut self, py: Python<'py>, codes: &[CodeRef], by: i32) {
        let mut pending: Vec<_> = codes.iter().map(|code| code.get(py)).collect();
        while let Some(code) = pending.pop() {
            let lines = Lines::of(&code).shifted(by);
            self.note_class(&code, lines.first);
            self.journal.set_lines(&code, &lines);
            pending.extend(functions::nested_codes(&code));
        }
    }

    fn note_class(&mut self, old: &Obj<'py>, line: i32) {
        if Lines::of(old).first != line && is_class_body(old) {
            self.class_lines.insert((functions::qualified_name_of(old), Lines::of(old).first), line);
        }
    }

    /// Makes `compiled` use each old code object that can stay, and returns the statement's codes.
    /// If `in_place`, the code that the statement came from gets the new ones.
    pub fn statement(
        &mut self,
        id: Id,
        olds: &[CodeRef],
        compiled: &Obj<'py>,
        is_real: bool,
        in_place: bool,
    ) -> PyResult<Vec<CodeRef>> {
        let (py, news) = (compiled.py(), CodeRef::all_in(compiled));
        let pairs = pair_up(py, [self.old, self.new], olds, &news);
        let in_place =
            in_place && pairs.len() == olds.len() && pairs.iter().copied().eq((0..news.len()).map(|it| (it, it)));
        for (old, new) in pairs.into_iter().map(|(old, new)| (&olds[old], &news[new])) {
            let current = self.code(id, old, &new.get(py), is_real, None)?;
            functions::set_nested_code(compiled, new.index, &current)?;
            if in_place {
                self.journal.set_nested_code(old.parent.bind(py), old.index, &current)?;
            }
        }
        Ok(if in_place { olds.into() } else { news })
    }

    /// Returns the code object that stands for `new` from now on.
    fn code(
        &mut self,
        statement: Id,
        old: &CodeRef,
        new: &Obj<'py>,
        is_real: bool,
        parent: Option<usize>,
    ) -> PyResult<Obj<'py>> {
        let py = new.py();
        let (users, old) = (old.users(py), old.get(py));
        let lines = Lines::of(new);
        let is_same = has_same_instructions(&old, new);
        let stays = is_same && lines.fit(&old);
        let current = if stays { old.clone() } else { new.clone() };
        self.note_class(&old, lines.first);
        let signature = self.signature(&old, new);
        let is_unaffected = stays && signature == Signature::Same;
        let index = self.edits.len();
        self.edits.push(Edit {
            old: old.clone(),
            new: current.clone(),
            users,
            parent,
            statement,
            is_real: is_real && !is_same,
            signature,
        });

        let (olds, news) = (CodeRef::all_in(&old), CodeRef::all_in(new));
        let pairs = if is_same {
            (0..olds.len()).map(|it| (it, it)).collect()
        } else {
            pair_up(py, [self.old, self.new], &olds, &news)
        };
        for (child, new_child) in pairs.into_iter().map(|(old, new)| (&olds[old], &news[new])) {
            let inner = stacker::maybe_grow(64 << 10, 1 << 20, || {
                self.code(statement, child, &new_child.get(py), is_real, Some(index))
            })?;
            if stays {
                self.journal.set_nested_code(&old, child.index, &inner)?;
            } else {
                functions::set_nested_code(new, new_child.index, &inner)?;
            }
        }
        if stays && !lines.are_those_of(&old) {
            self.journal.set_lines(&old, &lines);
        }
        if is_unaffected && self.edits.len() == index + 1 {
            self.edits.pop();
        }
        Ok(current)
    }

    fn signature(&self, old: &Obj, new: &Obj) -> Signature {
        let name = functions::name_of(new);
        let before: Vec<_> = self.old.signatures_at(Lines::of(old).first as u32, &name).collect();
        let after: Vec<_> = self.new.signatures_at(Lines::of(new).first as u32, &name).collect();
        let defaults = |all: &[&super::source::Signature]| all.iter().map(|it| it.defaults).collect::<FxHashSet<_>>();
        if is_class_body(new) || after.is_empty() {
            Signature::Same
        } else if defaults(&before) != defaults(&after) {
            let literal = after[0].literal_defaults.clone().filter(|_| defaults(&after).len() == 1);
            literal.map_or(Signature::Incompatible, Signature::Defaults)
        } else if before[0].decorators != after[0].decorators {
            Signature::Decorators
        } else {
            Signature::Same
        }
    }
}

/// Whether two class bodies differ only in what the compiler adds: the first line, and the attributes of `self`.
pub fn differs_only_in_layout(old: &Obj, new: &Obj) -> bool {
    let own = |code| crate::cpython::bytecode::class_body_steps(code).ok();
    let is_same = |(old, new): (&(u32, Obj), &(u32, Obj))| {
        old.0 == new.0 && (same_value(&old.1, &new.1) || functions::is_code(&old.1))
    };
    own(old).zip(own(new)).is_some_and(|(old, new)| old.len() == new.len() && old.iter().zip(&new).all(is_same))
}

/// Replaces the code objects directly inside `compiled` by those of `current` that have the same name and line.
pub fn adopt<'py>(compiled: &Obj<'py>, mut current: Vec<Obj<'py>>) -> PyResult<()> {
    let key = |code: &Obj| (functions::name_of(code), Lines::of(code).first);
    for nested in CodeRef::all_in(compiled) {
        let wanted = key(&nested.get(compiled.py()));
        if let Some(position) = current.iter().position(|code| key(code) == wanted) {
            functions::set_nested_code(compiled, nested.index, &current.remove(position))?;
        }
    }
    Ok(())
}
