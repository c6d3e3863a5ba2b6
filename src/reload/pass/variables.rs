//! Runs a statement that is no definition, and works out what it changed.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};

use super::{Pass, reasons};
use crate::cpython::instances::Attributes;
use crate::cpython::young::Moment;
use crate::cpython::{Obj, addr, classes, referents};
use crate::reload::bindings::{self, same_value};
use crate::reload::changes::Mark;
use crate::reload::facts::State;
use crate::reload::report::Error;
use crate::reload::source::diff::Match;
use crate::reload::source::{Id, Kind};
use crate::reload::{api, finder, journal, loaded};

/// A container longer than this is not copied, so a failed reload leaves what was added to it.
const LONGEST_COPY: usize = 100_000;

/// Something that a statement may write to, as it was before.
pub enum Watched<'py> {
    Attribute { owner: Obj<'py>, name: String, value: Option<Obj<'py>> },
    Container { object: Obj<'py>, parts: Vec<Obj<'py>>, length: Option<usize> },
}

fn own_attribute<'py>(owner: &Obj<'py>, name: &str) -> Option<Obj<'py>> {
    match owner.cast::<PyType>() {
        Ok(class) => classes::class_dict(class).get_item(name).ok()?,
        Err(_) => Attributes::of(&owner.get_type()).get(owner, name),
    }
}

impl<'a, 'py> Pass<'a, 'py> {
    pub(super) fn assign(&mut self, id: Id, reason: &str) -> Result<(), Error> {
        let (statement, matched) = (&self.new[id], self.update.matches[id]);
        let code = self.begin(id, reason)?;
        let former = matched.old().filter(|_| self.update.old_state(id) == State::Ran);
        let is_import = matches!(statement.kind, Kind::Import { .. } | Kind::ImportFrom { .. });
        if is_import {
            self.before_import()?;
        }
        let keeps_value = former.is_some() && self.runs_for_annotation(id, None);
        let watched = self.watch(id)?;
        let moment = Moment::now(self.py);
        let bindings = loaded::observe(&code, self.globals).map_err(|cause| self.failure_again(id, former, cause))?;
        (self.facts[id].state, self.facts[id].bindings) = (State::Ran, bindings);
        self.ran.insert(id);
        let has_left_items = watched.iter().any(|it| self.keeps_former_items(id, it));
        self.compare(id, watched);

        for name in &statement.uses.binds {
            if let Some((old, new)) = former.and_then(|former| self.recorded(former, name)).zip(self.get(name)) {
                self.pair_values(id, name, &old, &new, &moment)?;
            }
            let has_moved = is_import && self.pair_moved(id, name)?;
            let is_unedited = !matched.is_edited() && !self.update.is_full || self.is_same_import(id, name);
            self.note_bound(id, name, former, is_unedited)?;
            if has_moved || is_import && self.is_imported_as_before(name) {
                self.tx.changes.unvalue(self.globals, name);
            }
            if (keeps_value || self.is_same_import(id, name)) && self.owns(id, name) {
                self.keep_value(id, name)?;
            }
        }
        if let Kind::ImportFrom { module, names } = &statement.kind
            && names.is_empty()
        {
            self.note_star_import(id, module)?;
        }
        if let Some(former) = former.filter(|_| matched.is_edited() && !self.update.is_full) {
            self.warn_of_first_run(id, former, has_left_items);
        }
        Ok(())
    }

    /// An edited statement has run on top of what its former text did.
    fn warn_of_first_run(&mut self, id: Id, former: Id, has_left_items: bool) {
        let (statement, before) = (&self.new[id], &self.old[former]);
        let updates = before.uses.binds.is_empty() && before.uses.updates;
        let makes_classes = matches!(before.kind, Kind::Loop)
            && before.uses.defines.iter().any(|name| self.get(name).is_some_and(|it| it.is_instance_of::<PyType>()));
        let is_call = matches!(statement.kind, Kind::Call { .. }) && reasons::leaves_traces(statement);
        let is_on_fresh =
            statement.uses.mutates.iter().chain(&statement.uses.stores).any(|path| self.is_renewed(&path[0]))
                || self.rebuilt_by(statement).is_some();
        if makes_classes || (has_left_items || updates || is_call) && !is_on_fresh {
            let (now, earlier) = (self.new.first_line(id), self.old.first_line(former));
            let earlier =
                if now == earlier { "it did before the edit".into() } else { format!("`{earlier}` did before it") };
            let message = format!("`{now}` ran, and what {earlier} is not undone");
            let [before, now] = [before.line, statement.line].map(|line| self.update.module.place(line));
            self.tx.warn_of_trace(before, now, message, "restart the program if that matters");
        }
    }

    /// A call that fails on its second run may be clashing with its first, as `parser.add_argument` does.
    fn failure_again(&self, id: Id, former: Option<Id>, cause: PyErr) -> Error {
        let is_typo = ["NameError", "TypeError", "AttributeError"]
            .iter()
            .any(|it| cause.get_type(self.py).name().is_ok_and(|name| name == *it));
        let mut error = self.failure(id, cause);
        if let Some(former) = former.filter(|&it| matches!(self.old[it].kind, Kind::Call { .. }) && !is_typo)
            && let Some(owner) = self.old[former].uses.mutates.last()
            && self.object_at(owner).is_some_and(|it| !it.is_instance_of::<PyModule>())
        {
            error.0.hint = format!(
                "fix the source, or restart the program if `{}` objects to what this line did the first time",
                owner.join(".")
            );
        }
        error
    }

    /// A class that a factory such as `namedtuple` makes is a definition, and so is a remappable instance.
    fn pair_values(
        &mut self,
        id: Id,
        name: &str,
        old: &Obj<'py>,
        new: &Obj<'py>,
        moment: &Moment<'py>,
    ) -> Result<(), Error> {
        let is_fresh =
            || self.new[id].uses.has_effects && moment.made_since().is_none_or(|made| made.iter().any(|it| it.is(new)));
        let was_made_here = || self.update.matches[id].old().is_some_and(|former| self.old[former].uses.has_effects);
        let is_remappable = |it: &Obj<'py>| {
            classes::lookup(
                &self.tx.pairs.current(&it.get_type()).cast_into().expect("a class stays one"),
                api::REMAPPABLE,
            )
            .is_some()
        };
        match (old.cast::<PyType>(), new.cast::<PyType>()) {
            (Ok(old), Ok(new)) => {
                let is_same_class = old.name()?.to_string() == new.name()?.to_string() || old.name()? == name;
                if is_same_class
                    && bindings::is_defined_in(old, self.globals)
                    && was_made_here()
                    && is_fresh()
                    && self.tx.pair(old, new)
                {
                    self.pair_enum_members(old, new)?;
                    self.note_instances(id, old, new, Vec::new())?;
                    self.tx.changes.name(name);
                    self.tx.new_objects.push(new.clone().into_any());
                }
            }
            (Err(_), Err(_))
                if self.tx.pairs.current(&old.get_type()).is_instance_of::<PyType>()
                    && is_remappable(old)
                    && is_remappable(new)
                    && was_made_here()
                    && is_fresh() =>
            {
                self.tx.pair(old, new);
                self.tx.changes.name(name);
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn object_at(&self, path: &[String]) -> Option<Obj<'py>> {
        let step = |object: Obj<'py>, name: &String| {
            own_attribute(&object, name).or_else(|| self.tx.changes.resolve(Some(object), std::slice::from_ref(name)))
        };
        path[1..].iter().try_fold(self.get(&path[0])?, step)
    }

    /// Looks at what the statement's text says that it writes to, and journals it.
    pub(super) fn watch(&mut self, id: Id) -> PyResult<Vec<Watched<'py>>> {
        let (uses, mut watched) = (&self.new[id].uses, Vec::new());
        for (name, path) in uses.stores.iter().filter_map(|path| path.split_last()) {
            let Some(owner) = self.object_at(path) else { continue };
            let (value, key) = (own_attribute(&owner, name), pyo3::types::PyString::intern(self.py, name));
            let (object, former) = (owner.clone(), value.clone());
            self.tx.journal.on_undo(move || match object.cast::<PyType>() {
                Ok(class) if classes::is_python_class(class) => {
                    journal::write_class_attribute(class, &key, former.as_ref())
                }
                Err(_) if former.is_some() || own_attribute(&object, key.to_str()?).is_some() => {
                    Attributes::of(&object.get_type()).set(&object, &key, former.as_ref()).map(drop)
                }
                _ => Ok(()),
            });
            watched.push(Watched::Attribute { owner, name: name.clone(), value });
        }
        // `items += more` changes a list in place.
        let augmented = uses
            .binds
            .iter()
            .filter(|name| uses.reads.iter().any(|read| read.path == [name.as_str()]))
            .map(std::slice::from_ref);
        for object in uses
            .mutates
            .iter()
            .map(Vec::as_slice)
            .chain(augmented)
            .filter_map(|path| self.object_at(path))
            .filter(finder::is_mutable_container)
            .collect::<Vec<_>>()
        {
            let length = finder::builtin_length(&object);
            let parts = if length.is_some_and(|it| it <= LONGEST_COPY) { contents(&object) } else { Vec::new() };
            if length.is_some_and(|it| it <= LONGEST_COPY) {
                self.tx.journal.restore_container(&object)?;
            }
            watched.push(Watched::Container { object, parts, length });
        }
        Ok(watched)
    }

    /// Whether a statement that has run again has left what it put in a container the first time.
    fn keeps_former_items(&self, id: Id, watched: &Watched<'py>) -> bool {
        let Watched::Container { object, length, .. } = watched else { return false };
        let Match::Changed(former) = self.update.matches[id] else { return false };
        let has_other_range = self.old[former].header != self.new[id].header;
        let is_filled = |path: &Vec<String>| self.object_at(path).is_some_and(|it| it.is(object));
        // `APPS += [...]` on a list that another module made cannot start from a new one.
        let is_imported = |name: &String| {
            self.last_binder(name, id).is_none_or(|it| matches!(self.new[it].kind, Kind::ImportFrom { .. }))
                && self.earlier(name).is_some_and(|it| it.is(object))
        };
        if matches!(self.new[id].kind, Kind::Assignment { .. }) {
            return self.old[former].uses.updates && self.new[id].uses.binds.iter().any(is_imported);
        }
        matches!(self.new[id].kind, Kind::Loop)
            && *length != Some(0)
            && self.old[former].uses.mutates.iter().any(is_filled)
            && (*length != finder::builtin_length(object) || has_other_range && self.new[id].uses.sets_items)
    }

    fn compare(&mut self, id: Id, watched: Vec<Watched<'py>>) {
        for it in watched {
            match it {
                Watched::Attribute { owner, name, value } => {
                    if !value.zip(own_attribute(&owner, &name)).is_some_and(|(old, new)| same_value(&old, &new)) {
                        self.tx
                            .changes
                            .value(&owner.cast::<PyModule>().map_or(owner.clone(), |it| it.dict().into_any()), &name);
                    }
                }
                Watched::Container { object, parts, length } => {
                    let has_other_parts =
                        || !parts.is_empty() && !parts.iter().map(addr).eq(contents(&object).iter().map(addr));
                    if length != finder::builtin_length(&object) || has_other_parts() {
                        self.tx.changes.mark(&object, Mark::Mutated);
                        self.new[id].uses.mutates.iter().flatten().for_each(|name| self.tx.changes.name(name));
                    }
                }
            }
        }
    }
}

pub fn contents<'py>(container: &Obj<'py>) -> Vec<Obj<'py>> {
    container
        .cast::<PyDict>()
        .map_or_else(|_| referents(container), |dict| dict.iter().flat_map(|(key, value)| [key, value]).collect())
}
