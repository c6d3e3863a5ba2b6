//! Runs a `def` or `class` statement, and pairs what it makes with what it made before.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};

use super::Pass;
use super::classes::Plan;
use super::products::Product;
use super::tallies::Tallies;
use crate::cpython::young::Moment;
use crate::cpython::{Obj, functions, refcount};
use crate::reload::bindings::Binding;
use crate::reload::changes::Mark;
use crate::reload::facts::State;
use crate::reload::pairs;
use crate::reload::registries::Registration;
use crate::reload::report::Error;
use crate::reload::source::{Id, Read, Usage};
use crate::reload::{journal, loaded};
use crate::remap::class_caches::loaded_module;

/// One run of a definition.
struct Attempt<'py> {
    outcome: PyResult<Vec<Binding>>,
    /// Every object that it made, if that is known.
    made: Option<Vec<Obj<'py>>>,
    product: Product<'py>,
}

impl<'py> Attempt<'py> {
    fn registration(&self, olds: Vec<Obj<'py>>) -> Registration<'py> {
        Registration::new(olds, &self.product.layers, self.made.as_deref().unwrap_or(&self.product.layers))
    }
}

impl<'a, 'py> Pass<'a, 'py> {
    /// The old definition that this one is the next version of.
    pub(super) fn predecessor(&self, id: Id) -> Option<Id> {
        let matched = self.update.matches[id]
            .old()
            .filter(|&former| self.update.old_state(id) == State::Ran && self.old[former].is_definition());
        matched.or_else(|| self.displaced.get(self.name_of(id)).copied())
    }

    pub(super) fn name_of(&self, id: Id) -> &'a str {
        self.new[id].uses.defines.last().expect("a definition has a name")
    }

    /// `atexit` keeps its registry in C, where a second entry could not be merged with the first.
    fn unregister_at_exit(&mut self, former: Option<Id>, function: Option<&Obj<'py>>) -> PyResult<()> {
        let Some(((former, function), atexit)) = former.zip(function).zip(loaded_module(self.py, "atexit")) else {
            return Ok(());
        };
        let register = atexit.getattr("register")?;
        let is_register = |read: &Read| {
            self.tx.changes.resolve(self.root_of(read, None), &read.path[1..]).is_some_and(|it| it.is(&register))
        };
        if self.old[former].uses.reads.iter().any(|read| read.usage == Usage::Call && is_register(read)) {
            atexit.call_method1("unregister", (function,))?;
            let (function, globals, name) = (function.clone(), self.globals.clone(), self.old.describe(former));
            self.tx.journal.on_undo(move || {
                globals
                    .get_item(name)?
                    .iter()
                    .try_for_each(|new| atexit.call_method1("unregister", (new,)).map(drop))?;
                register.call1((function,)).map(drop)
            });
        }
        Ok(())
    }

    fn attempt(&self, code: &Obj<'py>, name: &str, old: &Product<'py>) -> Attempt<'py> {
        let moment = Moment::now(self.py);
        let outcome = loaded::observe(code, self.globals);
        let made = moment.made_since();
        Attempt { product: self.new_product(name, made.as_deref(), old), outcome, made }
    }

    /// `plan` says which members of a class are new.
    pub(super) fn define(&mut self, id: Id, reason: &str, plan: Option<&Plan<'py>>) -> Result<(), Error> {
        let (statement, name, former) = (&self.new[id], self.name_of(id), self.predecessor(id));
        let code = self.begin(id, reason)?;
        let old = match former {
            Some(former) => self.old_product(id, former),
            None => self.removed_product(id),
        };
        let old_binding = former.and_then(|former| self.update.old.facts[former].binding(name));
        let old_result = former.and_then(|former| self.recorded(former, name));
        self.unregister_at_exit(former, old_result.as_ref())?;
        let may_register = statement.is_class() || !statement.decorators().is_empty();
        let old_class = old.layers.last().and_then(|it| it.cast::<PyType>().ok());
        let tallies = if self.update.is_full { Tallies::default() } else { self.tallies(id, former, old_class)? };
        let mut attempt = self.attempt(&code, name, &old);
        let mut olds = old.layers.clone();
        if let Err(cause) = &attempt.outcome
            && may_register
            && !old.layers.is_empty()
            && !attempt.product.layers.is_empty()
        {
            let both: Vec<_> = old.layers.iter().chain(&attempt.product.layers).cloned().collect();
            if let Some(hidden) = self.hide(&both, cause)? {
                let second = self.attempt(&code, name, &old);
                hidden.put_back()?;
                let first = std::mem::replace(&mut attempt, second);
                if !attempt.product.layers.is_empty() {
                    self.tx.pair_layers(&first.product.layers, &attempt.product.layers, false);
                }
                self.tx.registrations.push(first.registration(olds));
                olds = both;
            }
        }
        let mut registration = attempt.registration(olds);
        let Attempt { outcome, made, product: new } = attempt;
        let bindings = match outcome {
            Ok(bindings) => bindings,
            Err(cause) => {
                // It may have registered itself before it failed.
                if let Some((old, new)) = old.layers.last().zip(new.layers.last()) {
                    self.tx.pair(old, new);
                }
                self.tx.registrations.extend(may_register.then_some(registration));
                return Err(self.failure(id, cause));
            }
        };
        (self.facts[id].state, self.facts[id].bindings) = (State::Ran, bindings);
        self.ran.insert(id);
        self.settle_tallies(id, &tallies, &registration, new.layers.last())?;
        self.displaced.remove(name);
        self.tx.changes.name(name);

        let was_plain =
            former.is_some_and(|former| !self.old[former].is_class() && self.old[former].decorators().is_empty());
        if let ([old], [new]) = (&old.layers[..], &new.layers[..])
            && was_plain
            && !may_register
            && !self.has_hook
            && self.tx.update_function(old, new, None)?
        {
            journal::put(self.globals, name, Some(old))?;
            self.facts[id].bindings =
                vec![old_binding.cloned().unwrap_or_else(|| Binding::new(name.into(), old, true))];
            // Another module has put its own function in this one's place, as it would after a fresh start.
            let patcher = self.earlier(name).and_then(|it| functions::globals_of(&it));
            let is_patched = patcher.is_some_and(|it| !it.is(self.globals)) && !self.update.is_full;
            return Ok(self.note_bound(id, name, former, is_patched)?);
        }

        // What the decorators returned holds no trace of the definition, but is its next version all the same.
        if let Some((before, after)) = old_result.zip(self.get(name)).filter(|_| !old.is_linked && !new.is_linked) {
            let is_same_making =
                former.is_some_and(|former| self.old[former].decorators().len() == statement.decorators().len());
            // The collector does not list a dict of numbers. Such a one is fresh if only its name holds it.
            let is_fresh = made.iter().flatten().any(|it| it.is(&after))
                || after.is_instance_of::<PyDict>() && refcount(&after) == 2;
            if is_same_making && is_fresh && self.tx.pairs.current(&before.get_type()).is(after.get_type()) {
                self.tx.pair(&before, &after);
            }
        }
        if let Some(former) = former.filter(|_| !old.layers.is_empty() && !new.layers.is_empty()) {
            let (before, after) = (self.old[former].decorators(), statement.decorators());
            registration.has_moved = before != after;
            registration.lost_registrar = self
                .has_lost_registrar(former, id, &old, &new)
                .then(|| (name.into(), self.update.module.place(statement.line)));
            let was_read = |read: &Read| {
                let resolve = |end: usize| self.tx.changes.resolve(self.root_of(read, None), &read.path[1..end]);
                (1..=read.path.len()).filter_map(resolve).any(|it| it.is(&old.layers[0]))
            };
            let outer = old.is_linked
                && new.is_linked
                && !self.old[former].uses.reads.iter().filter(|read| read.path[0] != name).any(was_read);
            let keeps_state = outer && statement.is_class() && before == after && !self.update.is_full;
            if keeps_state
                && let ([instance, .., class], [fresh, .., next]) = (&old.layers[..], &new.layers[..])
                && instance.get_type().is(class)
                && fresh.get_type().is(next)
            {
                // The decorator made the class's one instance, whose data is the program's.
                journal::put(self.globals, name, Some(instance))?;
                self.facts[id].bindings = vec![Binding::new(name.into(), instance, false)];
                self.tx.pair(class, next);
            } else {
                self.tx.pair_layers(&old.layers, &new.layers, outer);
            }
            if keeps_state {
                pairs::carry_cells(&old.layers[0], &new.layers[0])?;
            }

            let snapshot = old_binding.and_then(|it| it.snapshot.as_deref()).filter(|_| old.is_linked);
            match (old.layers[old.layers.len() - 1].cast::<PyType>(), new.layers[new.layers.len() - 1].cast::<PyType>())
            {
                (Ok(old_class), Ok(new_class)) => {
                    self.made = made.unwrap_or_default();
                    self.carry(id, old_class, new_class, plan, snapshot.filter(|_| old.layers.len() == 1))?;
                }
                _ if self.update.is_full => {}
                _ => pairs::carry_attributes(&old.layers[0], &new.layers[0], snapshot)?,
            }
            if !statement.is_class() {
                old.layers.iter().chain(&new.layers).for_each(|layer| self.tx.changes.mark(layer, Mark::Edited));
            }
        }
        if former.is_none() && old.is_linked && new.is_linked {
            self.tx.pair_layers(&old.layers, &new.layers, true);
            if let Some((old, new)) = old_class.zip(new.layers.last().and_then(|it| it.cast::<PyType>().ok())) {
                self.carry(id, old, new, None, None)?;
                let snapshot = self.removed_binding(name).and_then(|it| it.snapshot);
                self.carry_state(old, new, snapshot.as_deref())?;
            }
        }
        if let Some(class) = new
            .layers
            .last()
            .and_then(|it| it.cast::<PyType>().ok())
            .filter(|it| crate::cpython::classes::class_dict(it).contains("__firstlineno__").unwrap_or(false))
        {
            // Code that only moved still has its old line among its constants.
            journal::write_class_attribute(
                class,
                pyo3::intern!(self.py, "__firstlineno__"),
                Some(statement.line.into_pyobject(self.py).map_err(PyErr::from)?.as_any()),
            )?;
        }
        if may_register || registration.lost_registrar.is_some() {
            self.tx.registrations.push(registration);
        }
        self.tx.new_objects.extend(new.layers.first().cloned());
        Ok(self.note_bound(id, name, former, false)?)
    }
}
