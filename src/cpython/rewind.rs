//! Sets a frame back to the start of its function.

use pyo3::ffi::PyObject;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyTuple};

use super::bytecode::Bytecode;
use super::census::{self, Query};
use super::stack::{CELL, Code, FREE, Frame};
use super::{Obj, addr, functions, moving, own_if_any, sys};

pub struct Parameter<'py> {
    pub name: Bound<'py, PyString>,
    /// What it gets when a call leaves it out.
    pub default: Option<Obj<'py>>,
}

const VAR_POSITIONAL: i32 = 4;
const VAR_KEYWORD: i32 = 8;

impl<'py> Code<'py> {
    /// The names of its parameters, which are its first variables.
    pub fn parameters(&self) -> Vec<Bound<'py, PyString>> {
        let raw = self.raw();
        let starred = (raw.co_flags & (VAR_POSITIONAL | VAR_KEYWORD)).count_ones() as i32;
        let names = self.variables().into_iter().take((raw.co_argcount + raw.co_kwonlyargcount + starred) as usize);
        names.filter_map(|name| name.cast_into().ok()).collect()
    }
}

impl<'py> Frame<'py> {
    /// The function that was called.
    pub fn function(&self) -> Option<Obj<'py>> {
        // SAFETY: a frame owns its function, if it has one.
        unsafe { own_if_any(self.py(), self.raw().f_funcobj) }.filter(functions::is_function)
    }
}

/// Empty unless `function` is a Python function.
pub fn parameters<'py>(function: &Obj<'py>) -> Vec<Parameter<'py>> {
    let (py, Some(code)) = (function.py(), functions::code_of(function).map(Code)) else { return Vec::new() };
    let positional = code.raw().co_argcount as usize;
    let named = positional + code.raw().co_kwonlyargcount as usize;
    let default = |index: usize, name: &Bound<'py, PyString>| {
        if index < positional {
            let defaults = function.getattr("__defaults__").ok()?.cast_into::<PyTuple>().ok()?;
            defaults.get_item((defaults.len() + index).checked_sub(positional)?).ok()
        } else if index < named {
            function.getattr("__kwdefaults__").ok()?.cast::<PyDict>().ok()?.get_item(name).ok()?
        } else if index == named && code.raw().co_flags & VAR_POSITIONAL != 0 {
            Some(PyTuple::empty(py).into_any())
        } else {
            Some(PyDict::new(py).into_any())
        }
    };
    code.parameters()
        .into_iter()
        .enumerate()
        .map(|(index, name)| Parameter { default: default(index, &name), name })
        .collect()
}

/// The functions that have this code. It walks the heap.
pub fn functions_with<'py>(code: &Obj<'py>) -> Vec<Obj<'py>> {
    let query = Query { also_held: [addr(code)].into_iter().collect(), ..Query::default() };
    let has_it = |holder: &&Obj<'py>| functions::code_of(holder).is_some_and(|its| its.is(code));
    census::take(code.py(), &query).holders.iter().filter(has_it).cloned().collect()
}

/// Why `frame` cannot hold a call of `function`, if that is so.
pub fn obstacle(frame: &Frame, function: &Obj) -> Option<String> {
    moving::misfit(frame.code().object(), &functions::code_of(function)?)
}

/// The variables that a new call of `function` has at its first `RESUME`.
fn fresh_variables<'py>(
    function: &Obj<'py>,
    code: &Code<'py>,
    arguments: Vec<Obj<'py>>,
) -> PyResult<Vec<Option<Obj<'py>>>> {
    let (mut arguments, mut closure) = (arguments.into_iter(), functions::cells_of(function).into_iter());
    let variable = |kind: u8| match arguments.next() {
        _ if kind & FREE != 0 => Ok(closure.next().map(|(_, cell)| cell)),
        value if kind & CELL != 0 => {
            let value = value.as_ref().map_or(std::ptr::null_mut(), Bound::as_ptr);
            // SAFETY: the value is live or null, and the result is a new reference or null with an exception.
            unsafe { Bound::from_owned_ptr_or_err(function.py(), sys::PyCell_New(value)) }.map(Some)
        }
        value => Ok(value),
    };
    code.kinds().into_iter().map(variable).collect()
}

/// Makes `frame` a new call of `function`, given a value for each parameter. Only the hook that hears
/// of unwinding frames may call it, and must then return true.
///
/// Returns the former variables, since dropping them runs Python code, or `None` if nothing was done.
pub fn rewind<'py>(
    frame: &Frame<'py>,
    function: &Obj<'py>,
    arguments: Vec<Obj<'py>>,
) -> PyResult<Option<Vec<Obj<'py>>>> {
    let (py, former_code) = (frame.py(), frame.code());
    let Some(code) = functions::code_of(function).map(Code) else { return Ok(None) };
    let bytecode = Bytecode::of(code.object())?;
    let Some(start) = bytecode.instructions.iter().find(|it| it.opcode == sys::RESUME) else { return Ok(None) };
    let former_count = former_code.variables().len();
    let is_unwound =
        frame.raw().stacktop as usize == former_count && Frame::current(py).is_some_and(|top| top.is(frame));
    let is_its_own =
        frame.function().is_some() && functions::globals_of(function).is_some_and(|its| its.is(frame.globals()));
    if !is_unwound || !is_its_own || arguments.len() != code.parameters().len() || obstacle(frame, function).is_some() {
        return Ok(None);
    }
    let variables = fresh_variables(function, &code, arguments)?;
    if !code.object().is(former_code.object()) {
        moving::settle_tracebacks(frame.object())?;
    }
    // SAFETY: the two codes claim the same room, and the stack is empty, as it is at `start`, whose `RESUME`
    // brings the instrumentation up to date. Each slot gives up the reference that it owned, and takes ours.
    unsafe {
        let raw = sys::dp_frame_of(frame.object().as_ptr());
        let slots = (&raw mut (*raw).localsplus).cast::<*mut PyObject>();
        let mut former: Vec<_> =
            (0..former_count).filter_map(|index| Bound::from_owned_ptr_or_opt(py, *slots.add(index))).collect();
        (*raw).stacktop = variables.len() as i32;
        for (index, value) in variables.into_iter().enumerate() {
            *slots.add(index) = value.map_or(std::ptr::null_mut(), Bound::into_ptr);
        }
        (*raw).instr_ptr = (&raw const code.raw().co_code_adaptive).cast::<u16>().add(start.start).cast_mut().cast();
        former.push(Bound::from_owned_ptr(py, (&raw mut (*raw).f_executable).replace(code.0.into_ptr())));
        // The frame borrows its builtins from its function.
        (*raw).f_builtins = (*function.as_ptr().cast::<sys::PyFunctionObject>()).func_builtins;
        former.push(Bound::from_owned_ptr(py, (&raw mut (*raw).f_funcobj).replace(function.clone().into_ptr())));
        Ok(Some(former))
    }
}
