//! Gives instances their new class: in place where the layout allows, and otherwise by copying.

use std::collections::BTreeMap;

use pyo3::exceptions::{PyBaseException, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple, PyType};

use super::class_caches::loaded_module;
use super::hierarchy::Hierarchy;
use super::name_of;
use crate::cpython::instances::{self, Attributes, Retyping};
use crate::cpython::{AddrMap, AddrSet, Class, Obj, addr, classes, weakrefs};

/// The old and the new names of a named tuple's fields.
type Fields = (Vec<String>, Vec<String>);

fn refusal(group: &[Obj], class: &Class) -> impl FnOnce(PyErr) -> PyErr {
    move |why| {
        let (count, name, why) = (group.len(), name_of(class), why.value(class.py()).to_string());
        PyTypeError::new_err(format!("the {count} existing `{name}` objects cannot be converted: {why}"))
    }
}

#[derive(Default)]
pub struct Conversion<'py> {
    in_place: Vec<(Retyping<'py>, Vec<Obj<'py>>)>,
    copies: AddrMap<(Obj<'py>, Obj<'py>)>,
    made: AddrSet,
    /// How many instances lose each attribute, by class and attribute.
    dropped: BTreeMap<(String, String), usize>,
    committed: bool,
}

impl<'py> Conversion<'py> {
    /// Plans for those of `found` whose class is replaced, apart from those in `stays`.
    pub fn plan(found: &[Obj<'py>], hierarchy: &Hierarchy<'py>, stays: &AddrSet) -> PyResult<Self> {
        let mut groups: AddrMap<Vec<Obj<'py>>> = AddrMap::default();
        for instance in found {
            let group = groups.entry(instance.get_type_ptr() as usize).or_default();
            group.extend((!stays.contains(&addr(instance))).then(|| instance.clone()));
        }
        let mut plan = Self::default();
        for (old, new) in hierarchy.pairs() {
            let Some(group) = groups.remove(&addr(old)).filter(|group| !group.is_empty()) else { continue };
            let fits = changed_fields(old, new).is_none() && c_data_shape(old) == c_data_shape(new);
            match Retyping::between(old, new).filter(|_| fits) {
                Some(retyping) => plan.in_place.push((retyping, group)),
                None => plan.copy_all(&group, old, new, changed_fields(old, new)).map_err(refusal(&group, old))?,
            }
        }
        // A subclass of a named tuple stays the same class, and its instances have their items in the old order.
        for class in hierarchy.rebased() {
            let mut bases = hierarchy.pairs().filter(|(_, new)| classes::is_subclass(class, new));
            let fields = bases.find_map(|(old, new)| changed_fields(old, new));
            if let Some(group) = groups.remove(&addr(class)).filter(|_| fields.is_some()) {
                plan.copy_all(&group, class, class, fields).map_err(refusal(&group, class))?;
            }
        }
        Ok(plan)
    }

    fn copy_all(
        &mut self,
        group: &[Obj<'py>],
        old: &Class<'py>,
        new: &Class<'py>,
        fields: Option<Fields>,
    ) -> PyResult<()> {
        let (from, to) = (Attributes::of(old), Attributes::of(new));
        for instance in group {
            if !classes::has_weak_list(new) && !weakrefs::references_to(instance).is_empty() {
                return Err(PyTypeError::new_err(
                    "weak references point to them, and the new `__slots__` lacks `__weakref__`",
                ));
            }
            let copy = match &fields {
                Some((old_fields, new_fields)) => rearrange(instance, new, old_fields, new_fields)?,
                None => copy_builtin_part(instance, old, new)?,
            };
            self.made.insert(addr(&copy));
            self.copies.insert(addr(instance), (instance.clone(), copy.clone()));
            for (name, value) in from.all(instance) {
                if !to.set(&copy, &name, Some(&value))? {
                    *self.dropped.entry((name_of(new), name.to_string())).or_default() += 1;
                }
            }
        }
        Ok(())
    }

    pub fn copies(&self) -> impl Iterator<Item = (&Obj<'py>, &Obj<'py>)> {
        self.copies.values().map(|(old, new)| (old, new))
    }

    pub fn copy_of(&self, object: &Obj<'py>) -> Option<Obj<'py>> {
        self.copies.get(&addr(object)).map(|(_, copy)| copy.clone())
    }

    pub fn is_copy(&self, object: &Obj) -> bool {
        self.made.contains(&addr(object))
    }

    pub fn count(&self) -> usize {
        self.copies.len() + self.in_place.iter().map(|(_, group)| group.len()).sum::<usize>()
    }

    pub fn apply(&self) -> PyResult<()> {
        self.in_place.iter().for_each(|(retyping, _)| retyping.share_attribute_order());
        self.in_place
            .iter()
            .try_for_each(|(retyping, group)| group.iter().try_for_each(|object| retyping.apply(object)))
    }

    pub fn undo(&self) -> PyResult<()> {
        self.in_place.iter().try_for_each(|(retyping, group)| group.iter().try_for_each(|object| retyping.undo(object)))
    }

    /// Returns the warnings.
    pub fn commit(&mut self) -> Vec<String> {
        self.committed = true;
        let describe = |((class, name), count): (&(String, String), &usize)| {
            format!(
                "{count} `{class}` objects lost their attribute `{name}`, which the new `__slots__` has no room for"
            )
        };
        self.dropped.iter().map(describe).collect()
    }
}

impl Drop for Conversion<'_> {
    /// Of an instance and its copy, only the one that lives on is ever finalised.
    fn drop(&mut self) {
        for (original, copy) in self.copies() {
            instances::skip_finalizer(if self.committed { original } else { copy });
        }
    }
}

/// The old and new field names, if these are named tuples whose fields differ.
fn changed_fields(old: &Class, new: &Class) -> Option<Fields> {
    let fields = |class: &Class| {
        let is_tuple = classes::is_subclass(class, &class.py().get_type::<PyTuple>());
        classes::lookup(class, "_fields")
            .filter(|it| is_tuple && it.is_exact_instance_of::<PyTuple>())?
            .extract::<Vec<String>>()
            .ok()
    };
    fields(old).zip(fields(new)).filter(|(old, new)| old != new)
}

/// How a `ctypes` class reads the buffer that each of its instances owns: its format, shape and size.
fn c_data_shape(class: &Class) -> Option<String> {
    let ctypes = loaded_module(class.py(), "_ctypes")?;
    let size = ctypes.call_method1("sizeof", (class,)).ok()?;
    Some(format!("{size} {}", ctypes.call_method1("buffer_info", (class,)).ok()?))
}

fn rearrange<'py>(
    instance: &Obj<'py>,
    new: &Class<'py>,
    old_fields: &[String],
    new_fields: &[String],
) -> PyResult<Obj<'py>> {
    let items: Vec<_> = instance.cast::<PyTuple>()?.iter().collect();
    let defaults = classes::lookup(new, "_field_defaults").and_then(|it| it.cast_into::<PyDict>().ok());
    let value = |(index, name): (usize, &String)| {
        let is_renamed = old_fields.len() == new_fields.len() && !new_fields.contains(&old_fields[index]);
        let position = old_fields.iter().position(|old| old == name).or(is_renamed.then_some(index));
        let kept = position.and_then(|position| items.get(position).cloned());
        kept.or_else(|| defaults.as_ref()?.get_item(name).ok()?)
            .ok_or_else(|| PyTypeError::new_err(format!("the new field `{name}` has no default")))
    };
    let items = new_fields.iter().enumerate().map(value).collect::<PyResult<Vec<_>>>()?;
    instances::allocate(new, &PyTuple::new(new.py(), [PyTuple::new(new.py(), items)?])?)
}

/// A new instance with the content that `instance` has as a list, dict, number or exception.
fn copy_builtin_part<'py>(instance: &Obj<'py>, old: &Class<'py>, new: &Class<'py>) -> PyResult<Obj<'py>> {
    let py = instance.py();
    let (from, to) = (classes::solid_base(old), classes::solid_base(new));
    let kind = |base: &Class<'py>| {
        let within = |family: Class<'py>| classes::is_subclass(base, &family).then_some(family);
        classes::c_name(
            &within(py.get_type::<PyBaseException>()).or(within(py.get_type::<PyDict>())).unwrap_or(base.clone()),
        )
    };
    let empty = || instances::allocate(new, &PyTuple::empty(py));
    let filled = |method: &str, content: Obj<'py>| {
        let copy = empty()?;
        to.call_method1(method, (&copy, content)).map(|_| copy)
    };
    let items = || from.call_method1("__iter__", (instance,));
    match (kind(&from).as_str(), kind(&to).as_str()) {
        ("object", "object" | "list" | "dict" | "set" | "collections.deque" | "BaseException") => empty(),
        ("list", "list") => filled("extend", items()?),
        ("set", "set") => filled("update", items()?),
        ("frozenset", "frozenset") => instances::allocate(new, &PyTuple::new(py, [items()?])?),
        ("collections.deque", "collections.deque") => {
            let copy = empty()?;
            to.call_method1("__init__", (&copy, items()?, builtin_field(&from, instance, "maxlen")?)).map(|_| copy)
        }
        ("dict", "dict") => {
            let copy = empty()?;
            for item in from.call_method1("items", (instance,))?.try_iter()? {
                let (key, value): (Obj, Obj) = item?.extract()?;
                to.call_method1("__setitem__", (&copy, key, value))?;
            }
            copy_builtin_fields(instance, &copy, &from, &to).map(|()| copy)
        }
        ("BaseException", "BaseException") => {
            let copy = empty()?;
            copy_builtin_fields(instance, &copy, &from, &to).map(|()| copy)
        }
        (before @ ("tuple" | "int" | "float" | "complex" | "str" | "bytes"), after) if before == after => {
            instances::allocate(new, from.call_method1("__getnewargs__", (instance,))?.cast()?)
        }
        (before, after) if before == after => {
            Err(PyTypeError::new_err(format!("a `{before}` cannot be copied into a new layout")))
        }
        (before, after) => {
            Err(PyTypeError::new_err(format!("the class was based on `{before}` and is now based on `{after}`")))
        }
    }
}

fn builtin_field<'py>(base: &Class<'py>, instance: &Obj<'py>, name: &str) -> PyResult<Obj<'py>> {
    base.getattr(name)?.call_method1("__get__", (instance, instance.py().get_type::<PyType>()))
}

/// Copies what the built-in bases that the two share keep in C fields: `args`, `errno`, `default_factory`.
fn copy_builtin_fields<'py>(instance: &Obj<'py>, copy: &Obj<'py>, from: &Class<'py>, to: &Class<'py>) -> PyResult<()> {
    let shared = classes::mro(from).into_iter().filter(|base| classes::is_subclass(to, base));
    // `__cause__` sets `__suppress_context__`, so the members come after the properties.
    for kind in ["getset_descriptor", "member_descriptor"] {
        for (name, field) in shared.clone().flat_map(|base| classes::class_dict(&base)) {
            if classes::c_name(&field.get_type()) == kind && !["__class__", "__dict__"].contains(&name.extract()?) {
                // A field that is unset or read-only stays as the constructor left it.
                let value = field.call_method1("__get__", (instance, from)).ok().filter(|value| !value.is_none());
                let _ = value.map(|value| field.call_method1("__set__", (copy, value)));
            }
        }
    }
    Ok(())
}
