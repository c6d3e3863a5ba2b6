//! Function and code objects, changed in place.

use pyo3::ffi;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};

use super::{Obj, is_exactly, own, own_if_any, refcount, sys};

fn as_function(object: &Obj) -> Option<*mut sys::PyFunctionObject> {
    is_exactly(object, &raw mut sys::PyFunction_Type).then(|| object.as_ptr().cast())
}

pub fn is_function(object: &Obj) -> bool {
    as_function(object).is_some()
}

pub fn is_code(object: &Obj) -> bool {
    is_exactly(object, &raw mut sys::PyCode_Type)
}

/// Panics unless `code` is a code object.
pub(super) fn raw_code(code: &Obj) -> *mut sys::PyCodeObject {
    assert!(is_code(code));
    code.as_ptr().cast()
}

pub fn code_of<'py>(function: &Obj<'py>) -> Option<Obj<'py>> {
    // SAFETY: a function owns its code.
    as_function(function).map(|raw| unsafe { own(function.py(), (*raw).func_code) })
}

pub fn globals_of<'py>(function: &Obj<'py>) -> Option<super::Dict<'py>> {
    // SAFETY: a function owns its globals.
    as_function(function).and_then(|raw| unsafe { own(function.py(), (*raw).func_globals) }.cast_into().ok())
}

/// A function's `__dict__`, without making one.
pub fn attributes_of<'py>(function: &Obj<'py>) -> Option<super::Dict<'py>> {
    // SAFETY: a function's dict is null or owned by it.
    as_function(function).and_then(|raw| unsafe { own_if_any(function.py(), (*raw).func_dict) }?.cast_into().ok())
}

/// The names of the variables that `code` takes from enclosing functions.
pub fn free_names(code: &Obj) -> Vec<String> {
    code.getattr(intern!(code.py(), "co_freevars")).and_then(|names| names.extract()).unwrap_or_default()
}

/// A function's cells, each with its variable's name.
pub fn cells_of<'py>(function: &Obj<'py>) -> Vec<(String, Obj<'py>)> {
    let Some((raw, code)) = as_function(function).zip(code_of(function)) else { return Vec::new() };
    // SAFETY: a function's closure is null or a tuple that it owns.
    let cells = unsafe { own_if_any(function.py(), (*raw).func_closure).map(|it| it.cast_into_unchecked::<PyTuple>()) };
    cells.map_or_else(Vec::new, |cells| free_names(&code).into_iter().zip(cells).collect())
}

/// Gives a function other code, with one cell for each of the code's free variables.
///
/// Assigning `__code__` cannot change the cells, and stops calls from ever being specialised again.
/// If the parameters change and this is some class's `__init__`, refresh that class.
pub fn set_body(function: &Obj, code: &Obj, cells: &[Obj]) -> PyResult<()> {
    let (raw, new) = (as_function(function).expect("only a function has a body"), raw_code(code));
    assert!(
        cells.len() == free_names(code).len() && cells.iter().all(|cell| is_exactly(cell, &raw mut sys::PyCell_Type))
    );
    let closure = if cells.is_empty() { std::ptr::null_mut() } else { PyTuple::new(code.py(), cells)?.into_ptr() };
    // SAFETY: the closure fits the code. Running frames own their code and cells, and the former
    // values are released only when the function is whole again.
    unsafe {
        let former = [
            (&raw mut (*raw).func_code).replace(code.clone().into_ptr()),
            (&raw mut (*raw).func_closure).replace(closure),
        ];
        sys::_PyFunction_SetVersion(raw, (*new).co_version);
        former.into_iter().for_each(|object| ffi::Py_DecRef(object));
    }
    Ok(())
}

pub fn name_of(code: &Obj) -> String {
    // SAFETY: a code object owns its name.
    unsafe { own(code.py(), (*raw_code(code)).co_name) }.to_string()
}

pub fn qualified_name_of(code: &Obj) -> String {
    // SAFETY: a code object owns its qualified name.
    unsafe { own(code.py(), (*raw_code(code)).co_qualname) }.to_string()
}

pub fn constants<'py>(code: &Obj<'py>) -> Bound<'py, PyTuple> {
    // SAFETY: a code object owns a tuple of constants.
    unsafe { own(code.py(), (*raw_code(code)).co_consts).cast_into_unchecked() }
}

/// The code of the functions, classes and generator expressions directly inside `code`.
pub fn nested_codes<'py>(code: &Obj<'py>) -> Vec<Obj<'py>> {
    constants(code).iter().filter(is_code).collect()
}

/// How many references the code at `index` in `parent` has, besides the parent's.
pub fn users_of_constant(parent: &Obj, index: usize) -> usize {
    constants(parent).get_item(index).map_or(0, |code| refcount(&code) - 2)
}

/// Replaces one nested code object with another. Returns false if their free variables differ,
/// since `parent` builds the closure.
pub fn set_nested_code(parent: &Obj, index: usize, code: &Obj) -> PyResult<bool> {
    let mut items: Vec<_> = constants(parent).iter().collect();
    if !items
        .get(index)
        .is_some_and(|former| is_code(former) && is_code(code) && free_names(former) == free_names(code))
    {
        return Ok(false);
    }
    items[index] = code.clone();
    let items = PyTuple::new(parent.py(), items)?;
    // SAFETY: the interpreter reads `co_consts` afresh at each use, and the new tuple has the same shape.
    unsafe { ffi::Py_DecRef((&raw mut (*raw_code(parent)).co_consts).replace(items.into_ptr())) };
    Ok(true)
}

/// Where a code object's instructions are in its file.
pub struct Lines<'py> {
    pub first: i32,
    table: Bound<'py, PyBytes>,
    instructions: isize,
}

impl<'py> Lines<'py> {
    pub fn of(code: &Obj<'py>) -> Self {
        // SAFETY: a code object owns its line table, which is bytes.
        unsafe {
            let raw = &*raw_code(code);
            Self {
                first: raw.co_firstlineno,
                table: own(code.py(), raw.co_linetable).cast_into_unchecked(),
                instructions: raw.ob_base.ob_size,
            }
        }
    }

    pub fn shifted(mut self, by: i32) -> Self {
        self.first += by;
        self
    }

    pub fn are_those_of(&self, code: &Obj) -> bool {
        let current = Lines::of(code);
        current.first == self.first && current.table.as_bytes() == self.table.as_bytes()
    }

    /// Whether `code` can take these lines. A tracer's own copy of the table cannot be replaced.
    pub fn fit(&self, code: &Obj) -> bool {
        let current = Lines::of(code);
        // SAFETY: the monitoring data is null or owned by the code object.
        let is_traced = unsafe { sys::dp_has_line_data(raw_code(code)) != 0 };
        current.instructions == self.instructions && (!is_traced || current.table.as_bytes() == self.table.as_bytes())
    }

    /// Moves `code` to these lines, if they fit.
    pub fn apply(&self, code: &Obj) {
        if self.fit(code) {
            // SAFETY: the table covers as many instructions as the code has, and is read afresh at each use.
            unsafe {
                let raw = raw_code(code);
                (*raw).co_firstlineno = self.first;
                ffi::Py_DecRef((&raw mut (*raw).co_linetable).replace(self.table.clone().into_ptr()));
            }
        }
    }
}
