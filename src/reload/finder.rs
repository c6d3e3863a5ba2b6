//! Looks inside what a definition produced, for the function or class that its decorators wrapped.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFrozenSet, PyList, PySet, PyTuple, PyType};

use super::bindings::is_defined_in;
use crate::cpython::instances::Attributes;
use crate::cpython::{AddrSet, Dict, Obj, addr, classes, functions, referents, weakrefs};

/// A container larger than this holds the program's data, not a decorator's.
const LARGEST_CONTAINER: usize = 64;
const DEEPEST: usize = 10;
/// How many objects to open, besides classes and what they hold directly.
const BUDGET: usize = 4096;

pub fn builtin_length(object: &Obj) -> Option<usize> {
    if !crate::cpython::tables::may_be_container(object) {
        return None;
    }
    (object.cast::<PyList>().ok().map(|it| it.len()))
        .or_else(|| object.cast::<PyTuple>().ok().map(|it| it.len()))
        .or_else(|| object.cast::<PyDict>().ok().map(|it| it.len()))
        .or_else(|| object.cast::<PySet>().ok().map(|it| it.len()))
        .or_else(|| object.cast::<PyFrozenSet>().ok().map(|it| it.len()))
}

/// The name of the built-in class that `object` is at bottom.
pub fn kind_of(object: &Obj) -> String {
    classes::c_name(&classes::solid_base(&object.get_type()))
}

/// Whether a class is one of those that the language's own kinds of class are made with.
pub fn is_standard(class: &crate::cpython::Class) -> bool {
    let module = classes::class_dict(class).get_item("__module__").ok().flatten();
    module.is_none_or(|it| it.extract::<&str>().is_ok_and(|it| ["enum", "typing", "abc"].contains(&it)))
}

pub fn is_mutable_container(object: &Obj) -> bool {
    let is_common =
        object.is_instance_of::<PyList>() || object.is_instance_of::<PyDict>() || object.is_instance_of::<PySet>();
    is_common || kind_of(object) == "collections.deque"
}

/// What `object` holds, apart from its class and its module's namespace.
pub fn parts<'py>(object: &Obj<'py>) -> Vec<Obj<'py>> {
    if functions::is_function(object) {
        let cells = functions::cells_of(object).into_iter().flat_map(|(_, cell)| referents(&cell));
        let defaults = object.getattr(pyo3::intern!(object.py(), "__defaults__")).ok();
        return cells
            .chain(functions::attributes_of(object).into_iter().flat_map(|it| it.values()))
            .chain(defaults)
            .collect();
    }
    let is_opaque = object.is_instance_of::<PyType>() || object.is_instance_of::<PyModule>();
    if is_opaque || builtin_length(object).is_some_and(|length| length > LARGEST_CONTAINER) {
        return Vec::new();
    }
    let mut parts = referents(object);
    parts.retain(|part| !part.is(object.get_type()));
    parts.extend(weakrefs::target(object));
    parts
}

/// The functions behind a `property` or a `cached_property`.
pub fn getters<'py>(member: &Obj<'py>) -> Vec<Obj<'py>> {
    if kind_of(member) == "property" {
        return parts(member);
    }
    let is_cached = classes::c_name(&member.get_type()) == "cached_property";
    is_cached.then(|| Attributes::of(&member.get_type()).get(member, "func")).flatten().into_iter().collect()
}

/// The first few items of a container that is too large for `parts` to open.
pub fn sample<'py>(object: &Obj<'py>) -> Vec<Obj<'py>> {
    let is_large = builtin_length(object).is_some_and(|length| length > LARGEST_CONTAINER);
    let items = is_large
        .then(|| {
            classes::solid_base(&object.get_type())
                .call_method1("__iter__", (object,))
                .and_then(|it| it.try_iter())
                .ok()
        })
        .flatten();
    let values = object
        .cast::<PyDict>()
        .ok()
        .filter(|_| is_large)
        .into_iter()
        .flat_map(|it| it.iter().take(8).map(|(_, value)| value));
    items.into_iter().flatten().take(8).flatten().chain(values).collect()
}

/// Visits `roots` and what they hold, nearest first, until `stop` returns true. Returns the way to
/// that object, starting with its root. Only the classes of the module with these `globals` are opened.
pub fn search<'py>(
    roots: &[Obj<'py>],
    globals: &Dict<'py>,
    mut stop: impl FnMut(&Obj<'py>) -> bool,
) -> Option<Vec<Obj<'py>>> {
    let mut seen: AddrSet = roots.iter().map(addr).chain([addr(globals)]).collect();
    let mut queue: Vec<(Obj, Option<usize>, usize)> = roots.iter().map(|root| (root.clone(), None, 0)).collect();
    let (mut next, mut budget) = (0, BUDGET);
    while let Some((object, _, depth)) = queue.get(next).filter(|_| next < budget).cloned() {
        if stop(&object) {
            let way = std::iter::successors(Some(next), |&index| queue[index].1);
            return Some(way.map(|index| queue[index].0.clone()).collect::<Vec<_>>().into_iter().rev().collect());
        }
        let mut inside = match object.cast::<PyType>() {
            Ok(class) if is_defined_in(class, globals) => classes::class_dict(class).values().iter().collect(),
            _ => parts(&object),
        };
        if let Ok(class) = object.cast::<PyType>() {
            budget += 4 * inside.len();
            // A decorator may return a subclass of what it was given.
            if depth <= 1 && class.qualname().is_ok_and(|it| it.to_string_lossy().contains("<locals>")) {
                inside.extend(classes::bases(class).into_iter().map(Bound::into_any));
            }
        } else if depth == 0 && is_defined_in(&object.get_type(), globals) {
            inside.push(object.get_type().into_any());
        }
        if depth < DEEPEST {
            queue.extend(
                inside.into_iter().filter(|part| seen.insert(addr(part))).map(|part| (part, Some(next), depth + 1)),
            );
        }
        next += 1;
    }
    None
}

/// `callable`, and then each function under it that `staticmethod`, `functools.wraps` and their like declare.
pub fn unwrapped<'py>(callable: &Obj<'py>) -> impl Iterator<Item = Obj<'py>> + use<'py> {
    let inner = |object: &Obj<'py>| {
        let attributes = match kind_of(object).as_str() {
            "method" | "classmethod" | "staticmethod" => {
                return referents(object)
                    .into_iter()
                    .find(|part| part.is_callable() && !part.is_instance_of::<PyType>());
            }
            "functools._lru_cache_wrapper" => crate::cpython::instances::instance_dict(object)?,
            _ => functions::attributes_of(object)?,
        };
        attributes.get_item(pyo3::intern!(object.py(), "__wrapped__")).ok()?
    };
    std::iter::successors(Some(callable.clone()), inner).take(DEEPEST)
}
