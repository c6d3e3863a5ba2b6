//! What has changed so far in a reload, and what that means for a statement that reads it.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};
use rustc_hash::FxHashMap;

use super::pairs::Pairs;
use super::source::Usage;
use super::{finder, loaded};
use crate::cpython::{AddrMap, AddrSet, Class, Obj, addr, classes, functions};

/// Orders the changes, so that a module that is visited twice sees each of them once.
pub type Epoch = u32;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Mark {
    /// The old or the new object of a definition.
    Replaced,
    /// A callable that behaves differently.
    Edited,
    /// A class whose members differ, or a function whose signature does, changed in place.
    Reshaped,
    /// A dataclass in which a field has another default.
    Redefaulted,
    /// An enum that was made anew with the same names and values.
    SameMembers,
    /// A container that a new statement wrote to.
    Mutated,
    /// A registry that a new definition went into.
    Grown,
}

/// From the least to the most that a reader must do.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub enum Effect {
    /// It calls a class whose constructor was edited. That matters if the class is a decorator.
    Constructor,
    /// It calls a function that was edited.
    Behaviour,
    Value,
}

/// What `used_by` looks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Changed values, leaving out the functions that the callable only makes.
    Values,
    /// Containers that were made anew, in the functions that it makes too.
    Registries,
    /// Changed values and edited functions, leaving out the functions that the callable only makes.
    Calls,
    /// Changed values and edited functions, anywhere in it.
    Everything,
}

#[derive(Default)]
pub struct Changes<'py> {
    pub epoch: Epoch,
    /// By namespace (a module's dict, a class or an instance) and name.
    values: AddrMap<FxHashMap<String, Epoch>>,
    marks: FxHashMap<(usize, Mark), Epoch>,
    /// The names under which readers may know what changed.
    names: FxHashMap<String, Epoch>,
    alive: Vec<Obj<'py>>,
}

impl<'py> Changes<'py> {
    pub fn name(&mut self, name: &str) {
        self.epoch += 1;
        self.names.insert(name.into(), self.epoch);
    }

    pub fn name_once(&mut self, name: &str) {
        if !self.names.contains_key(name) {
            self.name(name);
        }
    }

    pub fn names(&self, since: Epoch) -> impl Iterator<Item = &str> {
        self.names.iter().filter(move |(_, epoch)| **epoch > since).map(|(name, _)| name.as_str())
    }

    pub fn value(&mut self, owner: &Obj<'py>, name: &str) {
        self.name(name);
        self.values.entry(addr(owner)).or_default().insert(name.into(), self.epoch);
        self.alive.push(owner.clone());
    }

    /// Takes `value` back: the name is as it was after all.
    pub fn unvalue(&mut self, owner: &Obj, name: &str) {
        self.values.get_mut(&addr(owner)).map(|names| names.remove(name));
    }

    pub fn has_value(&self, owner: &Obj, name: &str, since: Epoch) -> bool {
        self.values.get(&addr(owner)).and_then(|names| names.get(name)).is_some_and(|&epoch| epoch > since)
    }

    pub fn values_of(&self, owner: &Obj, since: Epoch) -> impl Iterator<Item = &str> {
        self.values
            .get(&addr(owner))
            .into_iter()
            .flatten()
            .filter(move |(_, epoch)| **epoch > since)
            .map(|(name, _)| name.as_str())
    }

    /// The names that a module or class has lost.
    pub fn removed_names(&self, pairs: &Pairs<'py>) -> Vec<String> {
        let lacks = |owner: Obj<'py>, name: &str| match owner.cast::<PyType>() {
            Ok(class) => classes::lookup(class, name).is_none(),
            Err(_) => owner.cast::<PyDict>().is_ok_and(|it| !it.contains(name).unwrap_or(true)),
        };
        let mut seen = AddrSet::default();
        let owners = self.alive.iter().filter(|it| seen.insert(addr(it)));
        let lost = owners.flat_map(|it| self.values_of(it, 0).filter(move |name| lacks(pairs.current(it), name)));
        lost.map(String::from).collect()
    }

    pub fn has_any_value(&self) -> bool {
        !self.values.is_empty()
    }

    pub fn mark(&mut self, object: &Obj<'py>, mark: Mark) {
        self.epoch += 1;
        self.marks.insert((addr(object), mark), self.epoch);
        self.alive.push(object.clone());
    }

    pub fn has(&self, object: &Obj, mark: Mark, since: Epoch) -> bool {
        self.marks.get(&(addr(object), mark)).is_some_and(|&epoch| epoch > since)
    }

    pub fn is_edited(&self, callable: &Obj<'py>, since: Epoch) -> bool {
        finder::unwrapped(callable).any(|layer| self.has(&layer, Mark::Edited, since))
    }

    pub fn has_edited_method(&self, class: &Class<'py>, names: &[&str], since: Epoch) -> bool {
        names.iter().filter_map(|name| classes::lookup(class, name)).any(|method| self.is_edited(&method, since))
    }

    fn has_edited_operator(&self, class: &Class<'py>, since: Epoch) -> bool {
        let is_operator = |name: &&str| {
            name.starts_with("__")
                && name.ends_with("__")
                && !["__init__", "__new__", "__post_init__", "__reload__"].contains(name)
        };
        classes::is_python_class(class)
            && self.has_edited_method(class, &self.names(since).filter(is_operator).collect::<Vec<_>>(), since)
    }

    /// The effect on a statement that takes the attributes in `rest` from `root`, and then uses the result.
    pub fn effect(&self, root: Obj<'py>, rest: &[String], usage: Usage, since: Epoch) -> Option<Effect> {
        let mut object = root;
        for name in rest {
            let is_rebuilt = self.has(&object, Mark::Replaced, since);
            let is_redefined =
                !object.is_instance_of::<PyType>() && (is_rebuilt || self.has(&object, Mark::Reshaped, since));
            let is_listed =
                self.has(&object, Mark::Grown, since) && ["keys", "values", "items"].contains(&name.as_str());
            if self.has(&object, Mark::Mutated, since) || is_redefined || is_listed {
                return Some(Effect::Value);
            }
            match self.attribute(&object, name, since) {
                Err(effect) => return Some(effect),
                Ok(Some(next)) => object = next,
                Ok(None) => return is_rebuilt.then_some(Effect::Value),
            }
        }
        let has = |mark| self.has(&object, mark, since);
        match usage {
            _ if !rest.is_empty()
                && finder::kind_of(&object) == "property"
                && finder::parts(&object).iter().any(|it| self.is_edited(it, since)) =>
            {
                Some(Effect::Value)
            }
            Usage::Hold => None,
            Usage::Derive if has(Mark::SameMembers) => None,
            Usage::Derive
                if has(Mark::Replaced)
                    || has(Mark::Reshaped)
                    || has(Mark::Mutated)
                    || has(Mark::Grown)
                    || self.has_edited_operator(&object.get_type(), since) =>
            {
                Some(Effect::Value)
            }
            // As in `[kind.size for kind in KINDS]`.
            Usage::Derive if finder::builtin_length(&object).is_some() => {
                let is_changed = |it: &Obj<'py>| {
                    it.is_instance_of::<PyType>() && self.values_of(it, since).any(|name| !name.starts_with('_'))
                };
                finder::parts(&object).iter().any(is_changed).then_some(Effect::Value)
            }
            // As in `sorted(names, key=rank)`.
            Usage::Derive => self.is_edited(&object, since).then_some(Effect::Behaviour),
            Usage::Call if has(Mark::Redefaulted) => Some(Effect::Behaviour),
            Usage::Call => match object.cast::<PyType>() {
                Ok(class) => {
                    self.has_edited_method(class, &["__new__", "__init__"], since).then_some(Effect::Constructor)
                }
                Err(_) => (self.is_edited(&object, since)
                    || self.has_edited_method(&object.get_type(), &["__call__"], since))
                .then_some(Effect::Behaviour),
            },
        }
    }

    /// Finds an attribute of a module or class without running any code. `Err` if it has changed.
    fn attribute(&self, object: &Obj<'py>, name: &str, since: Epoch) -> Result<Option<Obj<'py>>, Effect> {
        let owners = match (object.cast::<PyModule>(), object.cast::<PyType>()) {
            (Ok(module), _) => vec![(module.dict().into_any(), module.dict())],
            (_, class) => {
                let lineage = classes::mro(&class.cloned().unwrap_or_else(|_| object.get_type()));
                lineage.into_iter().map(|class| (class.clone().into_any(), classes::class_dict(&class))).collect()
            }
        };
        if self.has_value(object, name, since) {
            return Err(Effect::Value);
        }
        for (owner, dict) in owners {
            if self.has_value(&owner, name, since) {
                return Err(Effect::Value);
            }
            if let Ok(Some(found)) = dict.get_item(name) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The object at the end of a path of modules and classes.
    pub fn resolve(&self, root: Option<Obj<'py>>, rest: &[String]) -> Option<Obj<'py>> {
        rest.iter().try_fold(root?, |object, name| self.attribute(&object, name, Epoch::MAX).ok()?)
    }

    /// The name of something changed that `callable` may use, directly or through other functions of the program.
    /// Methods are looked up in `class`.
    pub fn used_by(
        &self,
        callable: &Obj<'py>,
        class: Option<&Class<'py>>,
        reach: Reach,
        since: Epoch,
    ) -> Option<String> {
        let edits = matches!(reach, Reach::Calls | Reach::Everything);
        let mut pending = vec![(callable.clone(), class.cloned())];
        let mut seen = AddrSet::default();
        while let Some((callable, class)) = pending.pop().filter(|_| seen.len() < 512) {
            if let Ok(class) = callable.cast::<PyType>() {
                let constructors = ["__new__", "__init__", "__post_init__"]
                    .into_iter()
                    .filter_map(|name| classes::lookup(class, name));
                pending.extend(constructors.map(|constructor| (constructor, Some(class.clone()))));
                continue;
            }
            let getter = finder::getters(&callable);
            if let Some(edited) = getter.iter().find(|it| edits && !seen.is_empty() && self.is_edited(it, since)) {
                return functions::code_of(edited).map(|code| functions::name_of(&code));
            }
            for function in
                finder::unwrapped(&callable).chain(getter).filter(|it| seen.insert(addr(it))).collect::<Vec<_>>()
            {
                // A decorator's wrapper calls what it has captured.
                for captured in functions::cells_of(&function)
                    .iter()
                    .flat_map(|(_, cell)| crate::cpython::referents(cell))
                    .filter(functions::is_function)
                {
                    if edits && self.is_edited(&captured, since) {
                        return functions::code_of(&captured).map(|code| functions::name_of(&code));
                    }
                    pending.push((captured, class.clone()));
                }
                let Some(globals) = functions::globals_of(&function).filter(|it| loaded::record_of(it).is_some())
                else {
                    continue;
                };
                let names = functions::code_of(&function)
                    .map(|code| names_in(&code, matches!(reach, Reach::Registries | Reach::Everything)))
                    .unwrap_or_default();
                let named = names.iter().filter_map(|name| globals.get_item(name).ok()?);
                let others = named.filter(|it| {
                    it.is_instance_of::<PyModule>()
                        || it.is_instance_of::<PyType>()
                        || reach == Reach::Everything && classes::is_python_class(&it.get_type())
                });
                let owners: Vec<_> = others.chain(class.clone().map(Bound::into_any)).collect();
                for name in &names {
                    let global = if self.has_value(&globals, name, since) {
                        Err(Effect::Value)
                    } else {
                        Ok(globals.get_item(name).ok().flatten())
                    };
                    for found in owners.iter().map(|owner| self.attribute(owner, name, since)).chain([global]) {
                        match found {
                            Err(_)
                                if reach == Reach::Registries
                                    && !globals
                                        .get_item(name)
                                        .ok()?
                                        .is_some_and(|it| finder::is_mutable_container(&it)) => {}
                            Err(_) if name.starts_with("__") && name.ends_with("__") => {}
                            Err(_) => return Some(name.clone()),
                            Ok(Some(it)) if edits && self.is_edited(&it, since) => return Some(name.clone()),
                            Ok(Some(it)) if it.is_instance_of::<PyType>() && !seen.insert(addr(&it)) => {}
                            Ok(found) => pending.extend(found.map(|it| (it, class.clone()))),
                        }
                    }
                }
            }
        }
        None
    }
}

/// The global and attribute names that `code` reads, with those of the functions inside it if `nested`.
pub fn names_in(code: &Obj, nested: bool) -> Vec<String> {
    let (mut names, mut pending) = (Vec::new(), vec![code.clone()]);
    while let Some(code) = pending.pop() {
        names.extend(crate::cpython::bytecode::names_read(&code).unwrap_or_default());
        pending.extend(
            functions::nested_codes(&code).into_iter().filter(|it| nested || functions::name_of(it) == "<genexpr>"),
        );
    }
    names
}
