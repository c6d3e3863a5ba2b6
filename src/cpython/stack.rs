//! Frame objects, as a debugger reads them.

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString, PyTuple};
use pyo3::{ffi, intern};

use super::{Dict, Obj, addr, own, own_if_any, sys};

/// Among a variable's flags: this code makes its cell, or takes the cell from its closure.
pub(super) const CELL: u8 = 0x40;
pub(super) const FREE: u8 = 0x80;

/// A frame object. It stays valid after its call has ended.
#[derive(Clone)]
pub struct Frame<'py>(Obj<'py>);

/// A frame object that is held without the GIL.
pub struct HeldFrame(Py<PyAny>);

impl HeldFrame {
    pub fn bind<'py>(&self, py: Python<'py>) -> Frame<'py> {
        Frame(self.0.bind(py).clone())
    }

    pub fn is(&self, frame: &Frame) -> bool {
        self.0.is(&frame.0)
    }
}

/// Why a frame is handing a value to its caller.
#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Return,
    Yield,
    Await,
}

impl<'py> Frame<'py> {
    /// The innermost frame of this thread.
    pub fn current(py: Python<'py>) -> Option<Self> {
        // SAFETY: the GIL is held, and the result is borrowed or null.
        unsafe { own_if_any(py, ffi::PyEval_GetFrame()) }.map(Self)
    }

    pub fn from_object(object: Obj<'py>) -> Option<Self> {
        super::is_exactly(&object, &raw mut sys::PyFrame_Type).then_some(Self(object))
    }

    pub fn py(&self) -> Python<'py> {
        self.0.py()
    }

    pub fn object(&self) -> &Obj<'py> {
        &self.0
    }

    pub fn hold(&self) -> HeldFrame {
        HeldFrame(self.0.clone().unbind())
    }

    pub fn is(&self, other: &Frame) -> bool {
        addr(&self.0) == addr(&other.0)
    }

    /// The interpreter's record of the call. It may move when Python code runs.
    pub(super) fn raw(&self) -> &sys::_PyInterpreterFrame {
        // SAFETY: a frame object always points to a record, which is its own once the call has ended.
        unsafe { &*sys::dp_frame_of(self.0.as_ptr()) }
    }

    pub fn code(&self) -> Code<'py> {
        // SAFETY: the frame owns its code.
        Code(unsafe { own(self.py(), self.raw().f_executable) })
    }

    /// Of the current instruction, in code units.
    pub fn offset(&self) -> usize {
        let start = &raw const self.code().raw().co_code_adaptive;
        (self.raw().instr_ptr as usize).saturating_sub(start as usize) / 2
    }

    /// `None` at an instruction that the compiler made up.
    pub fn line(&self) -> Option<u32> {
        self.code().line_at(self.offset())
    }

    pub fn caller(&self) -> Option<Self> {
        // SAFETY: this is a frame, and the result is a new reference or null.
        unsafe { Bound::from_owned_ptr_or_opt(self.py(), sys::PyFrame_GetBack(self.0.as_ptr().cast()).cast()) }
            .map(Self)
    }

    /// This frame, then each of its callers.
    pub fn outwards(&self) -> impl Iterator<Item = Self> + use<'py> {
        std::iter::successors(Some(self.clone()), Self::caller)
    }

    pub fn globals(&self) -> Dict<'py> {
        // SAFETY: this is a frame, and the result is a new reference to a dict.
        unsafe {
            Bound::from_owned_ptr(self.py(), sys::PyFrame_GetGlobals(self.0.as_ptr().cast())).cast_into_unchecked()
        }
    }

    pub fn builtins(&self) -> Obj<'py> {
        // SAFETY: this is a frame, and the result is a new reference.
        unsafe { Bound::from_owned_ptr(self.py(), sys::PyFrame_GetBuiltins(self.0.as_ptr().cast())) }
    }

    /// A mapping that writes through to the frame's variables.
    pub fn locals(&self) -> PyResult<Obj<'py>> {
        // SAFETY: this is a frame, and the result is a new reference or null with an exception.
        unsafe { Bound::from_owned_ptr_or_err(self.py(), sys::PyFrame_GetLocals(self.0.as_ptr().cast())) }
    }

    /// The value of a function's variable, if it is bound.
    pub fn variable(&self, name: &Bound<'py, PyString>) -> Option<Obj<'py>> {
        // SAFETY: this is a frame, and the result is a new reference or null with an exception.
        unsafe { Bound::from_owned_ptr_or_err(self.py(), sys::PyFrame_GetVar(self.0.as_ptr().cast(), name.as_ptr())) }
            .ok()
    }

    /// The cell of a variable that this frame shares with closures.
    pub fn cell(&self, name: &str) -> Option<Obj<'py>> {
        let index = self.code().shared_index(name)?;
        // SAFETY: the index is that of a variable. An ended frame that was cleared has a height of 0.
        let held = (self.raw().stacktop != 0).then(|| unsafe { self.slot(index) })??;
        super::is_exactly(&held, &raw mut sys::PyCell_Type).then_some(held)
    }

    /// The frame of a generator or coroutine that has not finished.
    pub fn of_suspended(object: &Obj<'py>) -> Option<Self> {
        let kinds = [
            (&raw mut sys::PyGen_Type, "gi_frame"),
            (&raw mut sys::PyCoro_Type, "cr_frame"),
            (&raw mut sys::PyAsyncGen_Type, "ag_frame"),
        ];
        let (_, field) = kinds.into_iter().find(|&(kind, _)| super::is_exactly(object, kind))?;
        Self::from_object(object.getattr(field).ok()?)
    }

    /// Whether the thread's trace function hears of each instruction of this frame.
    pub fn trace_instructions(&self, wanted: bool) -> PyResult<()> {
        let (py, switch) = (self.py(), intern!(self.py(), "f_trace_opcodes"));
        if wanted || self.0.getattr(switch)?.is_truthy()? {
            // The switch takes effect only while the frame has a local trace function.
            self.0.setattr(intern!(py, "f_trace"), py.Ellipsis())?;
            self.0.setattr(switch, wanted)?;
            self.0.setattr(intern!(py, "f_trace"), py.None())?;
        }
        Ok(())
    }

    /// Sets the next line to run. Returns false unless this thread is in the frame's line or jump event.
    pub fn jump_to(&self, line: u32) -> PyResult<bool> {
        // SAFETY: the GIL is held.
        let event = unsafe { sys::dp_current_event() } as u32;
        let can_jump = matches!(event, sys::PY_MONITORING_EVENT_LINE | sys::PY_MONITORING_EVENT_JUMP);
        if can_jump {
            self.0.setattr("f_lineno", line)?;
        }
        Ok(can_jump)
    }

    /// Whether it is a coroutine that an event loop is running, and no other is awaiting.
    pub fn is_root_of_task(&self) -> bool {
        const COROUTINE: i32 = 0x80;
        self.code().raw().co_flags & COROUTINE != 0 && self.caller().is_none_or(|caller| !caller.code().can_suspend())
    }

    pub fn has_ended(&self) -> bool {
        self.raw().owner as u32 == sys::FRAME_OWNED_BY_FRAME_OBJECT
    }

    /// Whether C code lies between this running frame and its caller.
    pub(super) fn is_called_from_c(&self) -> bool {
        let previous = self.raw().previous;
        // SAFETY: a frame that is on a thread's stack points to a live one, and any other to none.
        previous.is_null() || unsafe { (*previous).owner } as u32 == sys::FRAME_OWNED_BY_CSTACK
    }

    /// The current instruction's opcode and the low byte of its argument.
    pub(super) fn instruction(&self) -> (u32, u32) {
        // SAFETY: a frame's instruction pointer lies within its code.
        let both = unsafe { sys::dp_instruction_at(self.raw().f_executable.cast(), self.offset() as i32) } as u32;
        (both & 255, both >> 8)
    }

    pub fn is_at_raise_statement(&self) -> bool {
        self.instruction().0 == sys::RAISE_VARARGS
    }

    pub fn is_at_call(&self) -> bool {
        matches!(self.instruction().0, sys::CALL | sys::CALL_KW | sys::CALL_FUNCTION_EX)
    }

    /// In a call event: whether the call is starting, and not being resumed.
    pub fn is_starting(&self) -> bool {
        matches!(self.instruction(), (sys::RESUME, place) if place & 3 == 0)
    }

    /// In a return or yield event: which it is.
    pub fn exit(&self) -> Exit {
        const ITERABLE_COROUTINE: i32 = 0x100;
        const AFTER_AWAIT: u32 = 3;
        let code = self.code();
        match self.instruction() {
            (sys::RESUME, place) if place & 3 == AFTER_AWAIT => Exit::Await,
            (sys::RESUME, _) if code.raw().co_flags & ITERABLE_COROUTINE != 0 || code.name() == "__await__" => {
                Exit::Await
            }
            (sys::RESUME, _) => Exit::Yield,
            _ => Exit::Return,
        }
    }

    /// Whether an input of the instruction that this running frame is in the middle of is `object`.
    pub(super) fn has_on_stack(&self, index: usize, object: &Obj) -> bool {
        let code = self.code();
        let is_there = !self.has_ended() && index < code.raw().co_stacksize as usize;
        // SAFETY: the entry lies within the frame. It may be stale, so only its address is used.
        is_there
            && unsafe {
                let slots = (&raw const (*sys::dp_frame_of(self.0.as_ptr())).localsplus).cast::<*mut ffi::PyObject>();
                *slots.add(code.raw().co_nlocalsplus as usize + index) == object.as_ptr()
            }
    }

    /// An entry of the value stack, which the caller knows to be in use.
    pub(super) unsafe fn stack_entry(&self, index: usize) -> Option<Obj<'py>> {
        // SAFETY: the caller vouches for the entry.
        unsafe { self.slot(self.code().raw().co_nlocalsplus as usize + index) }
    }

    /// A variable or a stack entry, which the caller knows to be in use.
    unsafe fn slot(&self, index: usize) -> Option<Obj<'py>> {
        // SAFETY: the caller vouches for the slot, so it owns a reference or is null.
        unsafe {
            let slots = (&raw const (*sys::dp_frame_of(self.0.as_ptr())).localsplus).cast::<*mut ffi::PyObject>();
            own_if_any(self.py(), *slots.add(index))
        }
    }
}

/// A code object.
#[derive(Clone)]
pub struct Code<'py>(pub(super) Obj<'py>);

impl<'py> Code<'py> {
    pub fn from_object(object: Obj<'py>) -> Option<Self> {
        super::is_exactly(&object, &raw mut sys::PyCode_Type).then_some(Self(object))
    }

    pub fn object(&self) -> &Obj<'py> {
        &self.0
    }

    pub(super) fn raw(&self) -> &sys::PyCodeObject {
        // SAFETY: this is a live code object.
        unsafe { &*self.0.as_ptr().cast() }
    }

    fn text(&self, field: *mut ffi::PyObject) -> Bound<'py, PyString> {
        // SAFETY: the callers pass this code's string fields.
        unsafe { own(self.0.py(), field).cast_into_unchecked() }
    }

    pub fn name(&self) -> String {
        self.text(self.raw().co_name).to_string_lossy().into_owned()
    }

    /// Whether it is a lambda's or a generator expression's.
    pub fn is_expression(&self) -> bool {
        matches!(self.text(self.raw().co_name).to_str(), Ok("<lambda>" | "<genexpr>"))
    }

    pub fn qualified_name(&self) -> String {
        self.text(self.raw().co_qualname).to_string_lossy().into_owned()
    }

    pub fn file_name(&self) -> Bound<'py, PyString> {
        self.text(self.raw().co_filename)
    }

    pub fn first_line(&self) -> u32 {
        self.raw().co_firstlineno.max(0) as u32
    }

    /// The place in the source of each instruction, in CPython's own encoding.
    pub fn line_table(&self) -> Bound<'py, PyBytes> {
        // SAFETY: this field holds a bytes object.
        unsafe { own(self.0.py(), self.raw().co_linetable).cast_into_unchecked() }
    }

    pub fn line_at(&self, offset: usize) -> Option<u32> {
        // SAFETY: this is a code object, and the look-up fails cleanly past its end.
        u32::try_from(unsafe { sys::PyCode_Addr2Line(self.0.as_ptr().cast(), 2 * offset as i32) }).ok()
    }

    /// Whether it is a function's, and not the body of a module or class.
    pub fn is_function(&self) -> bool {
        const OPTIMIZED: i32 = 1;
        self.raw().co_flags & OPTIMIZED != 0
    }

    /// Whether it is a generator's or a coroutine's.
    pub fn can_suspend(&self) -> bool {
        const GENERATOR_OR_COROUTINE: i32 = 0x20 | 0x80 | 0x200;
        self.raw().co_flags & GENERATOR_OR_COROUTINE != 0
    }

    fn tuple(&self, field: *mut ffi::PyObject) -> Bound<'py, PyTuple> {
        // SAFETY: the callers pass this code's tuple fields.
        unsafe { own(self.0.py(), field).cast_into_unchecked() }
    }

    /// Its local, cell and free variables, in the order of their slots.
    pub fn variables(&self) -> Bound<'py, PyTuple> {
        self.tuple(self.raw().co_localsplusnames)
    }

    /// The slot of a variable that lives in a cell.
    pub fn shared_index(&self, name: &str) -> Option<usize> {
        let index = self.variables().iter().position(|other| other.extract::<&str>().is_ok_and(|it| it == name))?;
        (self.kinds()[index] & (CELL | FREE) != 0).then_some(index)
    }

    /// The flags of each variable.
    pub(super) fn kinds(&self) -> Vec<u8> {
        // SAFETY: this field holds a bytes object.
        unsafe { own(self.0.py(), self.raw().co_localspluskinds).cast_into_unchecked::<PyBytes>() }.as_bytes().into()
    }

    /// The globals and attributes that it mentions.
    pub fn names(&self) -> Bound<'py, PyTuple> {
        self.tuple(self.raw().co_names)
    }

    pub fn constants(&self) -> Bound<'py, PyTuple> {
        self.tuple(self.raw().co_consts)
    }

    /// The code of the functions and classes that are written directly in it.
    pub fn children(&self) -> impl Iterator<Item = Self> + use<'py> {
        self.constants().into_iter().filter_map(Self::from_object)
    }
}
