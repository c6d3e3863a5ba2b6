//! Changes to the heap, each with the way to take it back.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};

use crate::cpython::functions::{self, Lines};
use crate::cpython::{AddrSet, Class, Dict, Obj, addr, classes};

#[derive(Default)]
pub struct Journal<'py> {
    undos: Vec<Box<dyn FnOnce() -> PyResult<()> + 'py>>,
    /// The containers that `restore_container_once` has seen.
    copied: AddrSet,
}

impl<'py> Journal<'py> {
    pub fn on_undo(&mut self, undo: impl FnOnce() -> PyResult<()> + 'py) {
        self.undos.push(Box::new(undo));
    }

    /// Takes back every change, newest first. One that fails does not stop the rest.
    pub fn undo(&mut self, py: Python) {
        while let Some(undo) = self.undos.pop() {
            if let Err(error) = undo() {
                error.write_unraisable(py, None);
            }
        }
    }

    /// Remembers that `dict` had the content of `copy`.
    pub fn restore_dict(&mut self, dict: &Dict<'py>, copy: Dict<'py>) {
        let dict = dict.clone();
        self.on_undo(move || {
            // What is dropped is finalised only when the dict is whole again.
            let _dropped = dict.copy()?;
            let base = classes::solid_base(&dict.get_type());
            base.call_method1("clear", (&dict,))?;
            copy.iter().try_for_each(|(key, value)| base.call_method1("__setitem__", (&dict, key, value)).map(drop))
        });
    }

    /// Remembers the content of a list, dict or set.
    pub fn restore_container(&mut self, container: &Obj<'py>) -> PyResult<()> {
        if let Ok(dict) = container.cast::<PyDict>() {
            self.restore_dict(dict, dict.copy()?);
            return Ok(());
        }
        let (container, base) = (container.clone(), classes::solid_base(&container.get_type()));
        let items = base.call_method1("__iter__", (&container,))?.try_iter()?.collect::<PyResult<Vec<_>>>()?;
        self.on_undo(move || {
            base.call_method1("clear", (&container,))?;
            base.call_method1(if base.hasattr("extend")? { "extend" } else { "update" }, (&container, items)).map(drop)
        });
        Ok(())
    }

    /// For one that many statements in a row add to. The earliest copy is the last to be put back.
    pub fn restore_container_once(&mut self, container: &Obj<'py>) -> PyResult<()> {
        if self.copied.insert(addr(container)) { self.restore_container(container) } else { Ok(()) }
    }

    pub fn set_lines(&mut self, code: &Obj<'py>, lines: &Lines<'py>) {
        let (code, former) = (code.clone(), Lines::of(code));
        lines.apply(&code);
        self.on_undo(move || {
            former.apply(&code);
            Ok(())
        });
    }

    pub fn set_nested_code(&mut self, parent: &Obj<'py>, index: usize, code: &Obj<'py>) -> PyResult<()> {
        let (parent, former) = (parent.clone(), functions::constants(parent).get_item(index)?);
        if !former.is(code) && functions::set_nested_code(&parent, index, code)? {
            self.on_undo(move || functions::set_nested_code(&parent, index, &former).map(drop));
        }
        Ok(())
    }

    pub fn set_body(&mut self, function: &Obj<'py>, code: &Obj<'py>, cells: &[Obj<'py>]) -> PyResult<()> {
        let (function, former) = (function.clone(), functions::code_of(function).expect("only a function has a body"));
        let former_cells: Vec<_> = functions::cells_of(&function).into_iter().map(|(_, cell)| cell).collect();
        set_body(&function, code, cells)?;
        self.on_undo(move || set_body(&function, &former, &former_cells));
        Ok(())
    }

    /// For the attributes that every function has, such as `__defaults__`.
    pub fn set_function_attribute(&mut self, function: &Obj<'py>, name: &'static str, value: Obj<'py>) -> PyResult<()> {
        let (function, former) = (function.clone(), function.getattr(name)?);
        if !former.is(&value) {
            function.setattr(name, value)?;
            self.on_undo(move || function.setattr(name, former));
        }
        Ok(())
    }

    /// Writes straight to the class's dict. `None` deletes the attribute.
    pub fn set_class_attribute(&mut self, class: &Class<'py>, name: &str, value: Option<&Obj<'py>>) -> PyResult<()> {
        let (class, name) = (class.clone(), PyString::intern(class.py(), name));
        let former = classes::class_dict(&class).get_item(&name)?;
        write_class_attribute(&class, &name, value)?;
        self.on_undo(move || write_class_attribute(&class, &name, former.as_ref()));
        Ok(())
    }
}

pub fn put<'py>(dict: &Bound<'py, PyDict>, name: &str, value: Option<&Obj<'py>>) -> PyResult<()> {
    let name = PyString::intern(dict.py(), name);
    match value {
        Some(value) => dict.set_item(name, value),
        None if dict.contains(&name)? => dict.del_item(name),
        None => Ok(()),
    }
}

pub fn write_class_attribute<'py>(
    class: &Class<'py>,
    name: &Bound<'py, PyString>,
    value: Option<&Obj<'py>>,
) -> PyResult<()> {
    let dict = classes::class_dict(class);
    // The interpreter's caches borrow the former value until the class is refreshed.
    let _former = dict.get_item(name)?;
    let name = name.to_str()?;
    put(&dict, name, value)?;
    if name.starts_with("__") {
        classes::refresh(class)
    } else {
        classes::forget_lookups(class)
    }
    Ok(())
}

fn set_body<'py>(function: &Obj<'py>, code: &Obj<'py>, cells: &[Obj<'py>]) -> PyResult<()> {
    let shape = |code: &Obj| {
        ["co_argcount", "co_kwonlyargcount", "co_flags"]
            .map(|name| code.getattr(name).and_then(|it| it.extract::<i64>()).ok())
    };
    let same_shape = functions::code_of(function).is_some_and(|former| shape(&former) == shape(code));
    functions::set_body(function, code, cells)?;
    if !same_shape {
        // A call site that makes instances has looked at `__init__`'s parameters once and for all.
        let is_initializer = |class: &Class<'py>| {
            classes::class_dict(class).get_item("__init__").ok().flatten().is_some_and(|it| it.is(function))
        };
        classes::all_classes(function.py())
            .into_iter()
            .filter(is_initializer)
            .for_each(|class| classes::forget_lookups(&class));
    }
    Ok(())
}
