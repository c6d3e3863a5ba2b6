//! Runs a `def` or `class` statement, and pairs what it makes with what it made before.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};

use super::Pass;
use super::classes::Plan;
use crate::cpython::census::{self, Query};
use crate::cpython::young::Moment;
use crate::cpython::{AddrSet, Obj, addr, functions, refcount};
use crate::reload::bindings::Binding;
use crate::reload::changes::Mark;
use crate::reload::facts::State;
use crate::reload::pairs::{self, is_own};
use crate::reload::registries::Registration;
use crate::reload::report::Error;
use crate::reload::source::{Id, Read, Statement, Usage};
use crate::reload::{finder, journal, loaded};
use crate::remap::class_caches::loaded_module;

/// What one run of a definition produced.
pub struct Product<'py> {
    /// From what was bound to the name down to the function or class itself. If the one does not
    /// hold the other, this has the function or class alone.
    pub layers: Vec<Obj<'py>>,
    pub is_linked: bool,
}

fn is_python_class(object: &Obj) -> bool {
    object.cast::<PyType>().is_ok_and(crate::cpython::classes::is_python_class)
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

    pub(super) fn old_product(&mut self, id: Id, former: Id) -> Product<'py> {
        let name = self.name_of(id);
        let result: Vec<_> = self.recorded(former, name).into_iter().collect();
        // Its code tells a function from others of the same name, such as overloads.
        let current = self.update.old.facts[former]
            .codes
            .iter()
            .map(|it| it.get(self.py))
            .filter(|code| functions::qualified_name_of(code) == name);
        let codes: Vec<_> = current
            .chain(self.update.former_codes.get(&id).cloned())
            .filter(|_| !self.old[former].is_class())
            .collect();
        let by_code = finder::search(&result, self.globals, |it| {
            functions::code_of(it).is_some_and(|code| codes.iter().any(|it| it.is(&code)))
        });
        if let Some(layers) = by_code.or_else(|| pairs::way_to_own(result.first()?, name, self.globals)) {
            return Product { layers, is_linked: true };
        }
        if self.old[former].is_class() && self.old[former].decorators().is_empty() && result.iter().any(is_python_class)
        {
            // The program has given it another name or module.
            return Product { layers: result, is_linked: true };
        }
        let mut layers = Vec::new();
        if !self.old[former].decorators().is_empty() {
            if self.old[former].is_class() {
                let is_ours = |class: &Obj| is_own(class, name, self.globals);
                layers.extend(
                    crate::cpython::classes::all_classes(self.py)
                        .into_iter()
                        .map(Bound::into_any)
                        .filter(is_ours)
                        .last(),
                );
            } else if !codes.is_empty() {
                self.tx.report.counts.heap_walks += 1;
                layers.extend(
                    census::take(self.py, &Query { codes: codes.iter().map(addr).collect(), ..Query::default() })
                        .functions
                        .pop(),
                );
            }
        }
        Product { layers, is_linked: false }
    }

    fn new_product(&self, name: &str, made: Option<&[Obj<'py>]>, old: &Product<'py>) -> Product<'py> {
        let fresh: Option<AddrSet> = made.map(|made| made.iter().map(addr).collect());
        let is_fresh = |it: &Obj| {
            fresh.as_ref().map_or_else(|| !old.layers.iter().any(|old| old.is(it)), |fresh| fresh.contains(&addr(it)))
        };
        let is_it = |it: &Obj| is_fresh(it) && is_own(it, name, self.globals);
        let result: Vec<_> = self.get(name).into_iter().collect();
        match finder::search(&result, self.globals, is_it) {
            Some(layers) if is_fresh(&layers[0]) => Product { layers, is_linked: true },
            // A dispatcher that existed before is no version of anything.
            Some(layers) => Product {
                layers: layers.into_iter().skip_while(|it| !is_fresh(it) || !it.is_callable()).collect(),
                is_linked: false,
            },
            None => {
                let own = made.into_iter().flatten().filter(|it| is_own(it, name, self.globals));
                let layers: Vec<_> = own.max_by_key(|it| it.is_instance_of::<PyType>()).cloned().into_iter().collect();
                let is_renamed = layers.is_empty() && result.iter().any(|it| is_python_class(it) && is_fresh(it));
                Product { layers: if is_renamed { result } else { layers }, is_linked: is_renamed }
            }
        }
    }

    /// Whether a decorator, a base or a metaclass that may have registered the definition is gone.
    fn has_lost_registrar(&self, former: Id, id: Id, old: &Product<'py>, new: &Product<'py>) -> bool {
        let (before, after) = (&self.old[former], &self.new[id]);
        // A decorator that adds no layer is there to register or to mark the definition.
        let registrars = |statement: &Statement, product: &Product| {
            (statement.decorators().len() + 1)
                .saturating_sub(product.layers.iter().filter(|it| it.is_callable()).count())
        };
        let is_dropped =
            |read: &Read| read.usage == Usage::Call && after.uses.reads.iter().all(|it| it.path != read.path);
        let wrappers = |product: &Product| product.layers.iter().filter(|it| it.is_callable()).count();
        let is_exchanged =
            before.uses.reads.iter().filter(|it| is_dropped(it)).count() > wrappers(old).saturating_sub(wrappers(new));
        let makers = |product: &Product<'py>| {
            let class = product.layers.last().and_then(|it| it.cast::<PyType>().ok());
            let all = class.into_iter().flat_map(super::classes::makers).filter(|it| !finder::is_standard(it));
            all.map(|it| addr(&self.tx.pairs.current(&it))).collect::<AddrSet>()
        };
        let is_dataclass = |product: &Product<'py>| {
            product.layers[0].cast::<PyType>().is_ok_and(|it| {
                crate::cpython::classes::class_dict(it).contains("__dataclass_fields__").unwrap_or(false)
            })
        };
        let (had, has) = (
            registrars(before, old).saturating_sub(is_dataclass(old).into()),
            registrars(after, new).saturating_sub(is_dataclass(new).into()),
        );
        had > has || had > 0 && is_exchanged || !makers(old).is_subset(&makers(new))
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

    /// `plan` says which members of a class are new.
    pub(super) fn define(&mut self, id: Id, reason: &str, plan: Option<&Plan<'py>>) -> Result<(), Error> {
        let (statement, name, former) = (&self.new[id], self.name_of(id), self.predecessor(id));
        let code = self.begin(id, reason)?;
        let old =
            former.map_or(Product { layers: Vec::new(), is_linked: false }, |former| self.old_product(id, former));
        let old_binding = former.and_then(|former| self.update.old.facts[former].binding(name));
        let old_result = former.and_then(|former| self.recorded(former, name));
        self.unregister_at_exit(former, old_result.as_ref())?;
        let moment = Moment::now(self.py);
        let outcome = loaded::observe(&code, self.globals);
        let made = moment.made_since();
        let new = self.new_product(name, made.as_deref(), &old);
        let may_register = statement.is_class() || !statement.decorators().is_empty();
        let mut registration =
            Registration::new(old.layers.clone(), &new.layers, made.as_deref().unwrap_or(&new.layers));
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
            return Ok(self.note_bound(id, name, former, false)?);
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
            let was_read = |read| {
                self.root_of(read, None)
                    .and_then(|root| self.tx.changes.resolve(Some(root), &read.path[1..]))
                    .is_some_and(|it| it.is(&old.layers[0]))
            };
            let outer = old.is_linked
                && new.is_linked
                && !self.old[former].uses.reads.iter().filter(|read| read.path[0] != name).any(was_read);
            self.tx.pair_layers(&old.layers, &new.layers, outer);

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
