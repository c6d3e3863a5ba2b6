//! What `abc`, `copyreg` and `functools.singledispatch` remember about classes.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PySet};

use crate::cpython::{Class, Obj, classes, functions, runtime, weakrefs};

/// A module that the program has imported, found without importing anything.
pub fn loaded_module<'py>(py: Python<'py>, name: &str) -> Option<Obj<'py>> {
    py.import(intern!(py, "sys"))
        .ok()?
        .getattr(intern!(py, "modules"))
        .ok()?
        .cast::<PyDict>()
        .ok()?
        .get_item(name)
        .ok()?
}

fn is_abc(class: &Class) -> bool {
    classes::class_dict(class).contains(intern!(class.py(), "_abc_impl")).unwrap_or(false)
}

/// Makes `isinstance` and `issubclass` against ABCs work their answers out again.
pub fn forget_subclass_checks(py: Python) -> PyResult<()> {
    let abc = py.import(intern!(py, "_abc"))?;
    runtime::invalidate_abc_caches(&abc);
    let reset = abc.getattr("_reset_caches")?;
    // An `_abc_impl` that the program replaced has no caches to reset.
    classes::all_classes(py).iter().filter(|class| is_abc(class)).for_each(|class| drop(reset.call1((class,))));
    Ok(())
}

/// `copy` and `pickle` note on a class the slots of all its bases.
pub fn forget_slot_names(class: &Class) -> PyResult<()> {
    let name = intern!(class.py(), "__slotnames__");
    if classes::class_dict(class).contains(name)? { classes::set_attribute(class, name, None) } else { Ok(()) }
}

/// Registers with `new` the virtual subclasses that were registered with `old`.
pub fn carry_registrations(old: &Class, new: &Class) -> PyResult<()> {
    if is_abc(old) && is_abc(new) {
        let abc = old.py().import("_abc")?;
        let registry = abc.call_method1("_get_dump", (old,))?.get_item(0)?.cast_into::<PySet>()?;
        for class in registry.iter().filter_map(|reference| weakrefs::target(&reference)) {
            abc.call_method1("_abc_register", (new, class))?;
        }
    }
    Ok(())
}

/// Works out again which methods are abstract. `family` has each class after its bases.
pub fn update_abstract_methods<'a, 'py: 'a>(family: impl Iterator<Item = &'a Class<'py>>) -> PyResult<()> {
    for class in family {
        let py = class.py();
        let abc = py.import("abc")?;
        if !classes::is_subclass(&class.get_type(), abc.getattr("ABCMeta")?.cast()?) {
            continue;
        }
        // `_abc_init` sets attributes in the ordinary way, so it is run on a stand-in with no user's metaclass.
        let dict = PyDict::new(py);
        for (name, value) in classes::class_dict(class) {
            let is_special = name.extract::<&str>().is_ok_and(|name| ["__slots__", "__abc_tpflags__"].contains(&name));
            if !is_special {
                dict.set_item(name, value)?;
            }
        }
        let stand_in = classes::make_class(
            &py.get_type::<pyo3::types::PyType>(),
            class.name()?.as_any(),
            &classes::bases(class),
            &dict,
        )?;
        classes::set_linked(&stand_in, false)?;
        py.import("_abc")?.call_method1("_abc_init", (&stand_in,))?;
        for name in [intern!(py, "__abstractmethods__"), intern!(py, "_abc_impl")] {
            if name == "__abstractmethods__" || !is_abc(class) {
                classes::set_attribute(class, name, classes::class_dict(&stand_in).get_item(name)?.as_ref())?;
            }
        }
    }
    Ok(())
}

/// The code of the closure that holds each `singledispatch` function's cache.
pub fn dispatch_code(py: Python<'_>) -> Option<Obj<'_>> {
    let code = functions::code_of(&loaded_module(py, "functools")?.getattr("singledispatch").ok()?)?;
    functions::nested_codes(&code).into_iter().find(|nested| functions::name_of(nested) == "dispatch")
}

pub fn forget_dispatches(dispatchers: Vec<Obj>) -> PyResult<()> {
    for (name, cell) in dispatchers.iter().flat_map(functions::cells_of) {
        if name == "dispatch_cache" {
            cell.getattr("cell_contents")?.call_method0("clear")?;
        }
    }
    Ok(())
}
