//! Which new object stands for which old one.

use pyo3::prelude::*;
use pyo3::types::PyType;

use super::bindings::{self, Snapshot};
use super::changes::Mark;
use super::transaction::Transaction;
use super::{finder, journal};
use crate::cpython::{AddrMap, Class, Dict, Obj, addr, classes, functions, instances, is_immortal, referents};

/// Old and new. A definition that runs twice in one reload makes a chain.
#[derive(Default)]
pub struct Pairs<'py>(AddrMap<(Obj<'py>, Obj<'py>)>);

impl<'py> Pairs<'py> {
    pub fn has(&self, old: &Obj) -> bool {
        self.0.contains_key(&addr(old))
    }

    pub fn insert(&mut self, old: &Obj<'py>, new: &Obj<'py>) {
        self.0.insert(addr(old), (old.clone(), new.clone()));
    }

    pub fn olds(&self) -> impl Iterator<Item = &Obj<'py>> {
        self.0.values().map(|(old, _)| old)
    }

    pub fn old_classes(&self) -> impl Iterator<Item = Class<'py>> {
        self.0.values().filter_map(|(old, _)| old.cast().ok().cloned())
    }

    pub fn current(&self, object: &Obj<'py>) -> Obj<'py> {
        let chain = std::iter::successors(Some(object), |it| self.0.get(&addr(it)).map(|(_, new)| new));
        chain.last().unwrap_or(object).clone()
    }

    /// Gives up replacing `old`, and what is inside it if it is a class.
    pub fn remove(&mut self, old: &Obj<'py>, globals: &Dict<'py>) {
        finder::search(std::slice::from_ref(old), globals, |part| {
            self.0.remove(&addr(part)).is_some() && self.0.is_empty()
        });
    }

    pub fn resolved(&self) -> Vec<(Obj<'py>, Obj<'py>)> {
        self.0.values().map(|(old, new)| (old.clone(), self.current(new))).collect()
    }
}

/// The way from what a definition produced to the function or class that its statement made.
pub fn way_to_own<'py>(result: &Obj<'py>, qualified_name: &str, globals: &Dict<'py>) -> Option<Vec<Obj<'py>>> {
    finder::search(std::slice::from_ref(result), globals, |object| is_own(object, qualified_name, globals))
}

pub fn is_own(object: &Obj, qualified_name: &str, globals: &Dict) -> bool {
    match object.cast::<PyType>() {
        // A decorator may have given the class another module, but not its methods.
        Ok(class) => {
            let has_own_method = || {
                classes::class_dict(class)
                    .values()
                    .iter()
                    .any(|it| functions::globals_of(&it).is_some_and(|it| it.is(globals)))
            };
            classes::is_python_class(class)
                && class.qualname().is_ok_and(|it| it == qualified_name)
                && (bindings::is_defined_in(class, globals) || has_own_method())
        }
        Err(_) => {
            let is_named =
                functions::code_of(object).is_some_and(|code| functions::qualified_name_of(&code) == qualified_name);
            is_named && functions::globals_of(object).is_some_and(|it| it.is(globals))
        }
    }
}

impl<'py> Transaction<'py> {
    /// Returns whether `new` stands for `old` now.
    pub fn pair(&mut self, old: &Obj<'py>, new: &Obj<'py>) -> bool {
        let is_shared = |it: &Obj| {
            is_immortal(it)
                || bindings::is_plain_value(it)
                || it.is_instance_of::<PyModule>()
                || it.cast::<PyType>().is_ok_and(|it| !classes::is_python_class(it))
        };
        if self.pairs.has(old) || is_shared(old) || is_shared(new) || self.pairs.current(new).is(old) {
            return self.pairs.current(old).is(new);
        }
        self.pairs.insert(old, new);
        if self.changes.has(old, Mark::Edited, 0) {
            self.changes.mark(new, Mark::Edited);
        }
        [old, new].into_iter().for_each(|object| self.changes.mark(object, Mark::Replaced));
        old.cast::<PyType>().iter().for_each(|class| self.name_descendants(class));
        true
    }

    /// Lets the modules that derive from `class` know, whichever descendant they name.
    pub fn name_descendants(&mut self, class: &Class<'py>) {
        let is_metaclass = classes::is_subclass(class, &self.py.get_type::<PyType>());
        let made = if is_metaclass { classes::all_classes(self.py) } else { Vec::new() };
        let made = made.into_iter().filter(|it| classes::is_subclass(&it.get_type(), class));
        for name in classes::with_descendants([class.clone()]).into_iter().chain(made).filter_map(|it| it.name().ok()) {
            self.changes.name(&name.to_string_lossy());
        }
    }

    /// Pairs the layers of two decorated definitions, each given from the outside in.
    /// The results are paired only if `outer`. Returns whether they were.
    pub fn pair_layers(&mut self, old: &[Obj<'py>], new: &[Obj<'py>], outer: bool) -> bool {
        let paired = outer && self.pair(&old[0], &new[0]);
        let callables =
            |way: &[Obj<'py>]| way[1..].iter().rev().filter(|it| it.is_callable()).cloned().collect::<Vec<_>>();
        let is_same_kind = |old: &Obj, new: &Obj| {
            let name = |it: &Obj| functions::code_of(it).map(|code| functions::qualified_name_of(&code));
            self.pairs.current(&old.get_type()).is(new.get_type()) && name(old) == name(new)
        };
        let middle: Vec<_> =
            callables(old).into_iter().zip(callables(new)).take_while(|(old, new)| is_same_kind(old, new)).collect();
        for (old, new) in &middle {
            self.pair(old, new);
        }
        if let Some((old, new)) = old
            .last()
            .zip(new.last())
            .filter(|(old, new)| old.is_instance_of::<PyType>() == new.is_instance_of::<PyType>())
        {
            self.pair(old, new);
        }
        paired
    }

    /// Pairs what one name of a class was and is, where a `def` binds it in both.
    pub fn pair_method(&mut self, old: &Obj<'py>, new: &Obj<'py>, qualified_name: &str, globals: &Dict<'py>) -> bool {
        let parts = |member: &Obj<'py>| {
            let part = |name| {
                classes::solid_base(&member.get_type())
                    .getattr(name)
                    .and_then(|it| it.call_method1("__get__", (member,)))
                    .ok()
                    .filter(|it| !it.is_none())
            };
            match finder::kind_of(member).as_str() {
                "property" => ["fget", "fset", "fdel"].map(part).to_vec(),
                "classmethod" | "staticmethod" => vec![part("__func__")],
                _ => vec![Some(member.clone())],
            }
        };
        let mut is_linked = false;
        for (old, new) in parts(old).into_iter().zip(parts(new)).filter_map(|(old, new)| old.zip(new)) {
            if let Some((old, new)) =
                way_to_own(&old, qualified_name, globals).zip(way_to_own(&new, qualified_name, globals))
            {
                // A bound method needs something to call, which `cached_property` is not.
                self.pair_layers(&old, &new, old[0].is_callable() == new[0].is_callable());
                is_linked = true;
            }
        }
        is_linked && (self.pairs.has(old) || finder::kind_of(old) == finder::kind_of(new) && self.pair(old, new))
    }

    /// Makes `old` what `new` is, for a `def` with no decorators. Returns false if it cannot be.
    pub fn update_function(&mut self, old: &Obj<'py>, new: &Obj<'py>, class: Option<&Class<'py>>) -> PyResult<bool> {
        let Some(code) = functions::code_of(new).filter(|_| functions::is_function(old)) else { return Ok(false) };
        let cells: Vec<_> = functions::cells_of(new).into_iter().map(|(_, cell)| cell).collect();
        self.journal.set_body(old, &code, &cells)?;
        for name in ["__defaults__", "__kwdefaults__", "__doc__", "__annotations__", "__type_params__"] {
            self.journal.set_function_attribute(old, name, new.getattr(name)?)?;
        }
        self.stragglers.retain(|it| !it.function.is(old));
        self.changes.mark(old, Mark::Edited);
        self.changes.mark(old, Mark::Reshaped);
        self.changes.name(&functions::name_of(&code));
        class.into_iter().for_each(classes::forget_lookups);
        self.report.counts.functions_swapped += 1;
        self.new_objects.push(old.clone());
        Ok(true)
    }
}

/// Gives `new` the attributes that the program set on `old`, which had those in `snapshot` when it was made.
pub fn carry_attributes<'py>(old: &Obj<'py>, new: &Obj<'py>, snapshot: Option<&Snapshot>) -> PyResult<()> {
    let Some(attributes) = functions::attributes_of(old).filter(|_| !old.is(new)) else { return Ok(()) };
    let Some(target) = instances::instance_dict(new) else { return Ok(()) };
    for (name, value) in attributes.copy()? {
        let Ok(name) = name.extract::<String>() else { continue };
        let is_special =
            name.starts_with("__") && (name == "__signature__" || name == "__wrapped__" || target.contains(&name)?);
        if !is_special && snapshot.and_then(|it| it.0.get(&name)).is_none_or(|entry| entry.differs_from(&value)) {
            journal::put(&target, &name, Some(&value))?;
        }
    }
    Ok(())
}

/// A function that stands in for a class, as `@singleton` makes one, keeps what it has stored in its closure.
pub fn carry_cells<'py>(old: &Obj<'py>, new: &Obj<'py>) -> PyResult<()> {
    if functions::code_of(old).zip(functions::code_of(new)).is_some_and(|(old, new)| old.is(new)) {
        for ((_, old), (_, new)) in functions::cells_of(old).iter().zip(functions::cells_of(new)) {
            let is_blank =
                |it: &Obj| it.is_none() || finder::is_mutable_container(it) && finder::builtin_length(it) == Some(0);
            if let Some(value) = referents(old).pop().filter(|_| referents(&new).iter().all(is_blank)) {
                new.setattr("cell_contents", value)?;
            }
        }
    }
    Ok(())
}
