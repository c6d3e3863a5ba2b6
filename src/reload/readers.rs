//! Carries a change to the names of the functions that use it, so that modules which call those as they load
//! are visited too.

use pyo3::prelude::*;
use pyo3::types::{PySet, PyType};

use super::changes::Epoch;
use super::loaded::Record;
use super::transaction::Transaction;
use super::{bindings, finder};
use crate::cpython::{Obj, classes, functions};

/// How many calls may lie between a statement and the change.
const DEEPEST: usize = 4;

pub fn mentions_any(callable: &Obj, names: &Bound<PySet>) -> PyResult<bool> {
    let py = callable.py();
    let mut pending: Vec<_> = finder::unwrapped(callable).filter_map(|it| functions::code_of(&it)).collect();
    while let Some(code) = pending.pop() {
        let own = code.getattr(pyo3::intern!(py, "co_names"))?;
        if !names.call_method1(pyo3::intern!(py, "isdisjoint"), (own,))?.is_truthy()? {
            return Ok(true);
        }
        pending.extend(functions::nested_codes(&code));
    }
    Ok(false)
}

impl<'py> Transaction<'py> {
    /// Names those of a module's functions and classes that use what has changed since `since`.
    pub fn name_readers(&mut self, record: &Record, mut since: Epoch) -> PyResult<()> {
        let Some(globals) = record.globals(self.py).filter(|_| since < self.changes.epoch) else { return Ok(()) };
        let has_any = |namespace: &Bound<'py, pyo3::types::PyDict>| {
            self.changes.names(since).any(|name| namespace.contains(name).unwrap_or(false))
        };
        let is_source = |it: Obj<'py>| {
            it.cast::<PyModule>().is_ok_and(|it| super::loaded::record_of(&it.dict()).is_some() && has_any(&it.dict()))
        };
        if !has_any(&globals) && !globals.values().iter().any(is_source) {
            return Ok(());
        }
        // Each callable, with the names under which a statement may call it.
        let mut callables: Vec<(Obj, [Option<Obj>; 2])> = Vec::new();
        for (name, value) in globals.iter() {
            match value.cast::<PyType>() {
                Ok(class) if bindings::is_defined_in(class, &globals) => {
                    let members =
                        classes::class_dict(class).into_iter().filter(|(_, it)| !it.is_instance_of::<PyType>());
                    callables.extend(members.map(|(key, member)| {
                        let is_special = key.extract::<&str>().is_ok_and(|it| it.starts_with("__"));
                        (member, [is_special.then(|| name.clone()), (!is_special).then_some(key)])
                    }));
                }
                Err(_) if value.is_callable() => callables.push((value, [Some(name), None])),
                _ => {}
            }
        }
        for _ in 0..DEEPEST {
            let is_plain = |name: &&str| !name.starts_with("__");
            let names = PySet::new(self.py, self.changes.names(since).filter(is_plain))?;
            since = self.changes.epoch;
            for (callable, aliases) in callables.iter().filter(|_| !names.is_empty()) {
                if mentions_any(callable, &names)? {
                    let aliases = aliases.iter().flatten().filter_map(|it| it.extract::<&str>().ok());
                    aliases.for_each(|name| self.changes.name_once(name));
                }
            }
        }
        Ok(())
    }
}
