//! Sets a frame back to the start of its function.

use pyo3::ffi::PyObject;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyTuple};

use super::bytecode::Bytecode;
use super::stack::{CELL, Code, FREE, Frame};
use super::{Obj, functions, own_if_any, sys};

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

/// Whether `frame` has room for a call of `function`.
pub fn fits(frame: &Frame, function: &Obj) -> bool {
    functions::code_of(function).is_some_and(|code| code.is(frame.code().object()))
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
    let (py, code) = (frame.py(), frame.code());
    let bytecode = Bytecode::of(code.object())?;
    let Some(start) = bytecode.instructions.iter().find(|it| it.opcode == sys::RESUME) else { return Ok(None) };
    let is_whole = arguments.len() == code.parameters().len();
    let variables = fresh_variables(function, &code, arguments)?;
    let is_unwound =
        frame.raw().stacktop as usize == variables.len() && Frame::current(py).is_some_and(|top| top.is(frame));
    if !is_whole || !is_unwound || !fits(frame, function) {
        return Ok(None);
    }
    // SAFETY: the frame has one slot for each variable and an empty stack, which is the state at `start`.
    // Each slot gives up the reference that it owned, and takes ours.
    unsafe {
        let raw = sys::dp_frame_of(frame.object().as_ptr());
        let slots = (&raw mut (*raw).localsplus).cast::<*mut PyObject>();
        let swap = |(index, value): (usize, Option<Obj>)| {
            Bound::from_owned_ptr_or_opt(
                py,
                slots.add(index).replace(value.map_or(std::ptr::null_mut(), Bound::into_ptr)),
            )
        };
        let former = variables.into_iter().enumerate().filter_map(swap).collect();
        (*raw).instr_ptr = (&raw const code.raw().co_code_adaptive).cast::<u16>().add(start.start).cast_mut().cast();
        Ok(Some(former))
    }
}
