//! One module's part in a reload: its two texts, how they match, and the new text's code.

use std::collections::BTreeSet;
use std::sync::Arc;

use pyo3::prelude::*;
use rustc_hash::FxHashMap;

use super::changes::Epoch;
use super::codes::{self, ClassLines, Edit, Reconciler};
use super::facts::{self, CodeRef, Fact, State};
use super::journal::Journal;
use super::module::{Known, Module};
use super::report::Error;
use super::source::diff::{self, Match};
use super::source::{Id, Kind, Outline};
use crate::cpython::{Obj, functions};

pub struct Update<'py> {
    pub module: Module<'py>,
    pub bytes: Arc<[u8]>,
    pub old: Known,
    pub new: Arc<Outline>,
    pub matches: Vec<Match>,
    /// The new statements that bring back one which the module's frame still has, and whether with its very text.
    revived: FxHashMap<Id, (Fact, bool)>,
    /// For each new statement.
    pub codes: Vec<Vec<CodeRef>>,
    pub compiled: FxHashMap<Id, Obj<'py>>,
    /// For each function statement that must run, the code that it had.
    pub former_codes: FxHashMap<Id, Obj<'py>>,
    /// Lines whose new code no live function could take, so that their statement must run.
    pub unapplied: BTreeSet<u32>,
    /// Whether the text is new, or `full`. Otherwise the module only follows what it reads.
    pub is_edited: bool,
    pub is_full: bool,
    pub is_guess: bool,
    /// The changes that it has already followed.
    pub since: Epoch,
}

impl<'py> Update<'py> {
    pub fn edited(module: Module<'py>, bytes: Arc<[u8]>, is_full: bool) -> Result<Self, Error> {
        let new = module.parse(&bytes)?;
        let known = module.known()?;
        let is_guess = known.is_none();
        let old = known.unwrap_or_else(|| Known {
            outline: new.clone(),
            facts: facts::guessed(&new, &module.globals),
            run: None,
            orphans: Vec::new(),
        });
        Ok(Self { is_edited: true, is_full, is_guess, ..Self::between(module, bytes, old, new) })
    }

    pub fn follower(module: Module<'py>, known: Known) -> Self {
        let (bytes, new) = (module.record.version().bytes.clone(), known.outline.clone());
        Self::between(module, bytes, known, new)
    }

    fn between(module: Module<'py>, bytes: Arc<[u8]>, old: Known, new: Arc<Outline>) -> Self {
        let matches: Vec<_> = if Arc::ptr_eq(&old.outline, &new) {
            (0..new.statements.len()).map(Match::Same).collect()
        } else {
            let running = old.facts.iter().rposition(|fact| fact.state == State::Running);
            diff::diff(&old.outline, &new, running)
        };
        let codes =
            matches.iter().map(|it| it.old().map(|id| old.facts[id].codes.clone()).unwrap_or_default()).collect();
        let (compiled, former_codes, unapplied) = Default::default();
        Self {
            revived: revived(&old, &new, &matches),
            module,
            bytes,
            old,
            new,
            matches,
            codes,
            compiled,
            former_codes,
            unapplied,
            is_edited: false,
            is_full: false,
            is_guess: false,
            since: 0,
        }
    }

    /// The state after a pass that ended with `facts`, ready for another.
    pub fn advanced(self, facts: Vec<Fact>) -> Self {
        let old = Known { outline: self.new.clone(), facts, run: self.old.run, orphans: Vec::new() };
        Self::between(self.module, self.bytes, old, self.new)
    }

    pub fn old_fact(&self, id: Id) -> Option<&Fact> {
        self.matches[id].old().map(|former| &self.old.facts[former]).or_else(|| Some(&self.revived.get(&id)?.0))
    }

    /// Whether a statement's text is not what the module's frame has for it.
    pub fn differs_from_frame(&self, id: Id) -> bool {
        self.revived.get(&id).map_or(self.matches[id].is_edited(), |(_, is_same)| !is_same)
    }

    pub fn old_state(&self, id: Id) -> State {
        self.old_fact(id).map_or(State::Skipped, |fact| fact.state)
    }

    /// A module's `__reload__` is promised the old objects as they were, so none changes in place.
    pub fn has_hook(&self) -> bool {
        self.is_edited && self.new.module_level().any(|id| self.new[id].binds("__reload__"))
    }

    pub fn has_unapplied_code(&self, id: Id) -> bool {
        self.unapplied.range(self.new.lines_of(id)).next().is_some()
    }

    /// Compiles every statement whose text differs. This finds all syntax errors, and changes nothing.
    pub fn compile(&mut self) -> Result<(), Error> {
        let (old, new) = (&self.old.outline, &self.new);
        for id in new.module_level() {
            let is_verbatim = matches!(self.matches[id], Match::Same(former) if self.codes[id].is_empty()
                || old.source(former) == new.source(id) && old.column_of(old[former].span.start) == new.column_of(new[id].span.start));
            // A class inside a function has its line number among its constants.
            let has_moved_class = || {
                self.matches[id].old().is_some_and(|former| old[former].line != new[id].line)
                    && has_local_class(self.module.py(), &self.codes[id])
            };
            let compiled = match &new[id].kind {
                Kind::Block { skeleton, .. } if self.matches[id].is_edited() => {
                    match self.module.compile_own(skeleton, "exec") {
                        Ok(_) => continue,
                        Err(_) => self.module.compile(&self.bytes),
                    }
                }
                Kind::Block { .. } | Kind::Nothing => continue,
                _ if is_verbatim && !has_moved_class() => continue,
                _ => self.module.compile_statement(new, id, &[]),
            };
            self.compiled.insert(id, compiled.map_err(|error| self.module.failure(new[id].line, error))?);
        }
        Ok(())
    }

    /// Moves and exchanges code objects, and returns the edits that functions have yet to take.
    pub fn reconcile(&mut self, journal: &mut Journal<'py>, class_lines: &mut ClassLines) -> PyResult<Vec<Edit<'py>>> {
        let (py, mut edits) = (self.module.py(), Vec::new());
        let (old, new) = (&self.old.outline, &self.new);
        let mut reconciler = Reconciler { old, new, journal, edits: &mut edits, class_lines };
        for id in new.module_level() {
            let Some(compiled) = self.compiled.get(&id).filter(|_| !new[id].is_block()) else {
                let moved = self.matches[id].old().map_or(0, |former| new[id].line as i32 - old[former].line as i32);
                if moved != 0 {
                    reconciler.shift(py, &self.codes[id], moved);
                }
                continue;
            };
            let (is_edited, first_edit) = (self.matches[id].is_edited(), reconciler.edits.len());
            // The module's frame may yet run the old statement, which must find the code that it was compiled with.
            let is_over = self.old_fact(id).is_none_or(|fact| fact.origin.is_none());
            let is_real = !matches!(self.matches[id], Match::Same(_));
            let had_codes = !self.codes[id].is_empty();
            self.codes[id] = reconciler.statement(id, &self.codes[id], compiled, is_real, is_over || !is_edited)?;
            if is_real && !had_codes {
                self.unapplied.extend(new.lines_of(id));
            }
            let own = reconciler.edits[first_edit..]
                .iter()
                .rfind(|edit| new[id].uses.defines.contains(&functions::qualified_name_of(&edit.old)));
            self.former_codes.extend(own.map(|edit| (id, edit.old.clone())));
        }
        Ok(edits)
    }

    /// Whether the `def` statement at this line is going to run, so that its function needs no new code.
    pub fn redefines(&self, statement: Id, line: u32, has_hook: bool) -> bool {
        let inside = statement..self.new[statement].end;
        let first = inside.start + self.new.statements[inside.clone()].partition_point(|it| it.line < line);
        let mut here = (first..inside.end).take_while(|&id| self.new[id].line == line);
        here.any(|id| {
            matches!(self.new[id].kind, Kind::Function { .. })
                && (self.matches[id].is_edited() || has_hook && !matches!(self.matches[id], Match::Same(_)))
        })
    }
}

fn revived(old: &Known, new: &Outline, matches: &[Match]) -> FxHashMap<Id, (Fact, bool)> {
    let mut found = FxHashMap::default();
    let Some((_, Some(origin))) = &old.run else { return found };
    for (fact, former) in old.orphans.iter().filter_map(|fact| Some((fact, &origin[fact.origin?]))) {
        let free = || new.module_level().filter(|id| matches[*id] == Match::New && !found.contains_key(id));
        let alike = || free().filter(|&id| fact.state == State::Running && new[id].identity == former.identity).last();
        if let Some(id) = free().filter(|&id| new[id].whole == former.whole).last().or_else(alike) {
            found.insert(id, (fact.clone(), new[id].whole == former.whole));
        }
    }
    found
}

fn has_local_class(py: Python, codes: &[CodeRef]) -> bool {
    let mut pending: Vec<_> = codes.iter().map(|code| (code.get(py), false)).collect();
    while let Some((code, is_local)) = pending.pop() {
        let inner = functions::nested_codes(&code);
        if (is_local || !inner.is_empty()) && codes::is_class_body(&code) {
            if is_local {
                return true;
            }
            pending.extend(inner.into_iter().map(|it| (it, false)));
        } else {
            pending.extend(inner.into_iter().map(|it| (it, true)));
        }
    }
    false
}
