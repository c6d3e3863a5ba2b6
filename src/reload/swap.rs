//! Gives live functions their new code.

use pyo3::prelude::*;
use pyo3::types::PyType;

use super::changes::Mark;
use super::codes::{self, ClassLines, Edit, Signature};
use super::instances::{Reshaping, Source};
use super::running::{self, Superseded};
use super::source::mangle;
use super::stragglers::Straggler;
use super::transaction::Transaction;
use super::update::Update;
use super::{bindings, finder};
use crate::cpython::census::{self, Query};
use crate::cpython::functions::{self, Lines};
use crate::cpython::{AddrMap, AddrSet, Class, Obj, addr, classes, frames, moving};

/// The functions that run each code object.
type Users<'py> = AddrMap<Vec<Obj<'py>>>;

/// What an old statement produced, as far as it is still there.
pub fn results<'py>(update: &Update<'py>, id: usize) -> Vec<Obj<'py>> {
    let bindings = update.old_fact(id).into_iter().flat_map(|fact| &fact.bindings);
    bindings.filter_map(|binding| binding.value(update.module.py(), update.module.get(&binding.name))).collect()
}

impl<'py> Transaction<'py> {
    /// Applies each module's edits. The heap is walked only if reference counts show that some user
    /// of the old code is not among what its statement produced.
    pub fn swap(&mut self, batch: &mut [(&mut Update<'py>, Vec<Edit<'py>>)]) -> PyResult<()> {
        let mut running = AddrMap::<usize>::default();
        frames::running_calls(self.py).iter().for_each(|call| *running.entry(addr(&call.code)).or_default() += 1);
        let mut users = Users::default();
        let mut unaccounted = AddrSet::default();
        for (update, edits) in batch.iter() {
            for edits in edits.chunk_by(|one, other| one.statement == other.statement) {
                let count =
                    |edit: &Edit| edit.users.saturating_sub(running.get(&addr(&edit.old)).copied().unwrap_or(0));
                let mut missing: AddrMap<usize> =
                    edits.iter().map(|edit| (addr(&edit.old), count(edit))).filter(|(_, count)| *count > 0).collect();
                finder::search(&results(update, edits[0].statement), &update.module.globals, |object| {
                    if let Some((code, count)) =
                        functions::code_of(object).and_then(|code| Some((addr(&code), missing.remove(&addr(&code))?)))
                    {
                        users.entry(code).or_default().push(object.clone());
                        missing.extend((count > 1).then(|| (code, count - 1)));
                    }
                    missing.is_empty()
                });
                unaccounted.extend(missing.into_keys());
            }
        }
        if !unaccounted.is_empty() {
            users.retain(|code, _| !unaccounted.contains(code));
            let found = census::take(self.py, &Query { codes: unaccounted, ..Query::default() });
            self.report.counts.heap_walks += 1;
            for function in found.functions {
                users.entry(functions::code_of(&function).map_or(0, |code| addr(&code))).or_default().push(function);
            }
            self.generators.extend(found.generators);
        }
        batch.iter_mut().try_for_each(|(update, edits)| self.swap_in(update, edits, &users))
    }

    fn swap_in(&mut self, update: &mut Update<'py>, edits: &[Edit<'py>], users: &Users<'py>) -> PyResult<()> {
        let has_hook = update.has_hook();
        // Code that runs only while the code around it does is part of that code's behaviour.
        let mut behaves_differently: Vec<_> =
            edits.iter().map(|edit| edit.is_real || edit.signature != Signature::Same).collect();
        for (index, edit) in edits.iter().enumerate().rev() {
            let (name, line) = (functions::qualified_name_of(&edit.new), Lines::of(&edit.new).first as u32);
            let functions = users.get(&addr(&edit.old)).map_or(&[][..], Vec::as_slice);
            let is_local = name.contains("<locals>");
            let is_direct = !is_local && !name.contains('<');
            if codes::is_class_body(&edit.new) {
                if edit.is_real && is_local {
                    self.note_local_class(update, edit, &name, line)?;
                }
                if !is_local {
                    continue;
                }
            }
            if behaves_differently[index] && functions.is_empty() {
                match edit.parent.filter(|&parent| is_local || !codes::is_class_body(&edits[parent].new)) {
                    Some(parent) => behaves_differently[parent] = true,
                    None => drop(update.unapplied.insert(line)),
                }
            }
            if !edit.old.is(&edit.new) {
                // Any user that is no function may be a frame, which must fit the new code.
                if edit.users > functions.len() || running::is_destination(&edit.old) {
                    moving::match_size(&edit.new, &edit.old)?;
                }
                let (old, new) = (edit.old.clone(), edit.new.clone());
                self.superseded.push(Superseded {
                    old,
                    new,
                    is_real: edit.is_real,
                    outline: update.old.outline.clone(),
                });
            }
            if is_local && edit.is_real && !functions.is_empty() && name.ends_with(".__init__") {
                self.note_local_constructor(update, edit, functions)?;
            }
            let is_redefined = is_direct && update.redefines(edit.statement, line, has_hook);
            for function in functions {
                let problem = if is_redefined {
                    Some("its decorators keep it out of reach")
                } else {
                    self.swap_one(update, function, edit)?
                };
                if let Some(why) = problem {
                    self.stragglers.push(Straggler {
                        function: function.clone(),
                        code: edit.old.clone(),
                        place: update.module.place(line),
                        why,
                    });
                    update.unapplied.extend(is_direct.then_some(line));
                }
                if behaves_differently[index] {
                    self.changes.mark(function, Mark::Edited);
                }
            }
            if behaves_differently[index] && !functions.is_empty() {
                self.changes.name(&functions::name_of(&edit.new));
                // Whoever has the decorated function, or an instance of the class, is calling this one.
                update.new[edit.statement].uses.binds.iter().for_each(|name| self.changes.name(name));
                if update.new[edit.statement].uses.defines.contains(&name) {
                    results(update, edit.statement).iter().for_each(|result| self.changes.mark(result, Mark::Edited));
                }
                if is_direct && !is_redefined {
                    self.refresh_wrappers(update, edit.statement, functions, line)?;
                }
            }
        }
        Ok(())
    }

    /// Returns why the function cannot take the edit, or not all of it.
    fn swap_one(
        &mut self,
        update: &Update<'py>,
        function: &Obj<'py>,
        edit: &Edit<'py>,
    ) -> PyResult<Option<&'static str>> {
        let own_cells = functions::cells_of(function);
        let cell = |name: &String| own_cells.iter().find(|(own, _)| own == name).map(|(_, cell)| cell.clone());
        let Some(cells) = functions::free_names(&edit.new).iter().map(cell).collect::<Option<Vec<_>>>() else {
            return Ok(Some("the new code uses a variable of the enclosing call that it never captured"));
        };
        match &edit.signature {
            Signature::Incompatible => return Ok(Some("its new defaults would have been computed when it was made")),
            Signature::Defaults(text) => {
                let (defaults, keyword_defaults) =
                    update.module.evaluate(&update.module.compile_own(text, "eval")?)?.0.extract()?;
                self.journal.set_function_attribute(function, "__defaults__", defaults)?;
                self.journal.set_function_attribute(function, "__kwdefaults__", keyword_defaults)?;
            }
            Signature::Same | Signature::Decorators => {}
        }
        if !edit.old.is(&edit.new) {
            self.journal.set_body(function, &edit.new, &cells)?;
            self.report.counts.functions_swapped += usize::from(edit.is_real);
        }
        if edit.signature == Signature::Decorators {
            let name = functions::qualified_name_of(&edit.new);
            let message = format!("the existing `{name}` functions keep their old decorators");
            self.report.warn(
                Some(update.module.place(Lines::of(&edit.new).first as u32)),
                message,
                "call the enclosing function again",
                false,
            );
        }
        Ok(None)
    }

    /// A class statement inside a function has changed, beyond the bodies of its methods.
    fn note_local_class(&mut self, update: &Update<'py>, edit: &Edit<'py>, name: &str, line: u32) -> PyResult<()> {
        if codes::differs_only_in_layout(&edit.old, &edit.new) {
            return Ok(());
        }
        let is_made_here = |class: &&Class<'py>| {
            class.qualname().is_ok_and(|it| it == name) && bindings::is_defined_in(class, &update.module.globals)
        };
        let made: Vec<_> = classes::all_classes(self.py).iter().filter(is_made_here).cloned().collect();
        made.iter().try_for_each(|class| self.add_local_methods(update, class, &edit.new))?;
        let count = made.len();
        if count > 0 {
            let message = format!(
                "the {count} existing `{name}` classes take edits to their plain methods, but not to their other members"
            );
            self.report.warn(Some(update.module.place(line)), message, "call the enclosing function again", true);
        }
        Ok(())
    }

    /// An edited method may call a new one. Those are added that need nothing from the call that made the class.
    fn add_local_methods(&mut self, update: &Update<'py>, class: &Class<'py>, body: &Obj<'py>) -> PyResult<()> {
        let types = self.py.import("types")?;
        let mut cells: Vec<_> =
            classes::class_dict(class).values().iter().flat_map(|it| functions::cells_of(&it)).collect();
        cells.push(("__class__".into(), types.call_method1("CellType", (class,))?));
        for code in functions::nested_codes(body) {
            let (name, line) = (functions::name_of(&code), Lines::of(&code).first as u32);
            let key = mangle(&class.name()?.to_string_lossy(), &name);
            let signature = update.new.signatures_at(line, &name).find(|it| !it.is_decorated && !name.starts_with('<'));
            let closure: Option<Vec<_>> = functions::free_names(&code)
                .iter()
                .map(|name| cells.iter().find(|(own, _)| own == name).map(|(_, cell)| cell))
                .collect();
            if let Some((defaults, closure)) = signature.and_then(|it| it.literal_defaults.as_ref()).zip(closure)
                && !classes::class_dict(class).contains(&key)?
            {
                let (defaults, keyword_defaults): (Obj, Obj) =
                    update.module.evaluate(&update.module.compile_own(defaults, "eval")?)?.0.extract()?;
                let closure = pyo3::types::PyTuple::new(self.py, closure)?;
                let method = types.call_method1(
                    "FunctionType",
                    (&code, &update.module.globals, &name, defaults, closure, keyword_defaults),
                )?;
                self.journal.set_class_attribute(class, &key, Some(&method))?;
            }
        }
        Ok(())
    }

    /// The instances of a class that was made inside a function need its new attributes too.
    fn note_local_constructor(
        &mut self,
        update: &Update<'py>,
        edit: &Edit<'py>,
        functions: &[Obj<'py>],
    ) -> PyResult<()> {
        let line = |code: &Obj| Lines::of(code).first as u32;
        let had: Vec<_> =
            update.old.outline.signatures_at(line(&edit.old), "__init__").flat_map(|it| &it.attributes).collect();
        let all = update.new.signatures_at(line(&edit.new), "__init__").flat_map(|it| &it.attributes);
        let added: Vec<_> = all.filter(|it| had.iter().all(|old| old.name != it.name)).collect();
        let has_it = |class: &Class<'py>| {
            classes::class_dict(class)
                .get_item("__init__")
                .ok()
                .flatten()
                .is_some_and(|own| functions.iter().any(|it| it.is(&own)))
        };
        for class in classes::all_classes(self.py).into_iter().filter(|it| !added.is_empty() && has_it(it)) {
            let name = class.name()?.to_string();
            let added = added
                .iter()
                .map(|it| Ok((mangle(&name, &it.name), Source::of(it, &update.module)?)))
                .collect::<PyResult<_>>()?;
            let (module, place) = (update.module.name.clone(), update.module.place(line(&edit.new)));
            self.reshapings.push(Reshaping {
                class,
                module,
                place,
                added,
                stale: Vec::new(),
                refined: Vec::new(),
                hidden: Vec::new(),
            });
        }
        Ok(())
    }

    /// `inspect` finds a class's source by this attribute.
    pub fn move_classes(&mut self, update: &Update<'py>, lines: &ClassLines) -> PyResult<()> {
        let recorded = || {
            update
                .old
                .facts
                .iter()
                .flat_map(|fact| &fact.bindings)
                .filter_map(|it| it.value(self.py, None)?.cast_into::<PyType>().ok())
        };
        let candidates = if lines.keys().any(|(name, _)| name.contains('.')) {
            classes::all_classes(self.py)
        } else {
            recorded().collect()
        };
        let mut seen = AddrSet::default();
        for class in candidates
            .iter()
            .filter(|class| seen.insert(addr(class)) && bindings::is_defined_in(class, &update.module.globals))
        {
            let line = classes::class_dict(class).get_item("__firstlineno__")?.and_then(|line| line.extract().ok());
            if let Some(new) = lines.get(&(class.qualname()?.to_string(), line.unwrap_or(0))) {
                self.journal.set_class_attribute(
                    class,
                    "__firstlineno__",
                    Some(new.into_pyobject(self.py)?.as_any()),
                )?;
            }
        }
        Ok(())
    }
}
