//! Foresees, from a frame's exception table, whether it will let an exception through.
//!
//! It runs none of the program's code, and a doubt counts as a catch.

use std::ffi::{CStr, c_int, c_void};
use std::sync::Arc;

use pyo3::exceptions::{PyAttributeError, PyLookupError, PyTypeError};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyCFunction, PyDict};

use super::bytecode::{Bytecode, Handler};
use super::extras::Extra;
use super::stack::{Code, Frame};
use super::{Obj, sys};

static BYTECODE: Extra<Bytecode> = Extra::new();

fn bytecode_of(code: &Code) -> Option<Arc<Bytecode>> {
    BYTECODE.get(code).or_else(|| {
        let bytecode = Arc::new(Bytecode::of(code.object()).ok()?);
        BYTECODE.set(code, bytecode.clone());
        Some(bytecode)
    })
}

fn handler_at(bytecode: &Bytecode, offset: usize) -> Option<&Handler> {
    bytecode.handlers.iter().find(|handler| handler.covers.contains(&offset))
}

/// Whether some path from instruction `start` ends the exception instead of raising it again.
fn swallows(bytecode: &Bytecode, start: usize) -> bool {
    let (mut pending, mut seen) = (vec![start], Vec::new());
    while let Some(index) = pending.pop() {
        let Some(instruction) = bytecode.instructions.get(index).filter(|_| !seen.contains(&index)) else { continue };
        seen.push(index);
        match instruction.opcode {
            sys::POP_EXCEPT | sys::RETURN_VALUE | sys::RETURN_CONST => return true,
            sys::RAISE_VARARGS if instruction.argument > 0 => return true,
            _ if instruction.falls_through() => pending.push(index + 1),
            _ => {}
        }
        pending.extend(instruction.jump_target().and_then(|target| bytecode.index_at(target)));
    }
    false
}

/// The classes of the `except` clause at instruction `start`, and the index of its test's jump.
/// `None` if there is no such clause, or if it takes more than look-ups to evaluate.
fn clause<'py>(frame: &Frame<'py>, bytecode: &Bytecode, start: usize) -> Option<(Vec<Obj<'py>>, usize)> {
    let names = frame.code().names();
    let lookup = |table: &Obj<'py>, index: u32| {
        table.cast::<PyDict>().ok()?.get_item(names.get_item(index as usize).ok()?).ok()?
    };
    let global = |index| lookup(&frame.globals(), index).or_else(|| lookup(&frame.builtins(), index));
    let mut classes: Vec<Obj> = Vec::new();
    for (index, instruction) in bytecode.instructions.iter().enumerate().skip(start) {
        let found = match instruction.opcode {
            sys::LOAD_GLOBAL => global(instruction.argument >> 1),
            sys::LOAD_NAME if frame.locals().ok()?.is(frame.globals()) => global(instruction.argument),
            sys::LOAD_ATTR => lookup(&classes.pop()?.cast_into::<PyModule>().ok()?.dict(), instruction.argument >> 1),
            sys::BUILD_TUPLE => continue,
            sys::CHECK_EXC_MATCH => return Some((classes, index + 1)),
            _ => None,
        };
        classes.push(found?);
    }
    None
}

/// Whether the `except` clauses or the `finally` block at instruction `index` may end `exception`.
fn clauses_catch(frame: &Frame, bytecode: &Bytecode, mut index: usize, exception: &Obj) -> bool {
    while let Some((classes, test)) = clause(frame, bytecode, index) {
        // SAFETY: both are live objects, and the test reads only their types' MROs.
        let matches =
            |class: &Obj| unsafe { ffi::PyErr_GivenExceptionMatches(exception.as_ptr(), class.as_ptr()) != 0 };
        if classes.iter().any(matches) {
            return swallows(bytecode, test + 1);
        }
        let next = bytecode.instructions.get(test).and_then(|jump| bytecode.index_at(jump.jump_target()?));
        let Some(next) = next else { return true };
        index = next;
    }
    swallows(bytecode, index)
}

/// Whether this `__exit__` method will not suppress `exception`. Those of files and locks never do.
fn lets_through(exit: &Obj, exception: &Obj) -> Option<bool> {
    if exit.is_instance_of::<PyCFunction>() {
        return Some(true);
    }
    let function = super::is_exactly(exit, &raw mut sys::PyMethod_Type).then(|| exit.getattr("__func__").ok())??;
    let code =
        super::is_exactly(&function, &raw mut sys::PyFunction_Type).then(|| function.getattr("__code__").ok())??;
    let code = Code::from_object(code)?;
    if ["_GeneratorContextManager.__exit__", "_AsyncGeneratorContextManager.__aexit__"]
        .contains(&&*code.qualified_name())
    {
        let generator = super::instances::instance_dict(&exit.getattr("__self__").ok()?)?.get_item("gen").ok()??;
        let frame = Frame::of_suspended(&generator).filter(|frame| frame.caller().is_none())?;
        return Some(fate_in(&frame, exception) == Fate::Passes);
    }
    let is_false = |index: u32| {
        code.constants().get_item(index as usize).is_ok_and(|value| matches!(value.is_truthy(), Ok(false)))
    };
    Some(bytecode_of(&code)?.instructions.iter().all(|instruction| match instruction.opcode {
        sys::RETURN_VALUE => false,
        sys::RETURN_CONST => is_false(instruction.argument),
        _ => true,
    }))
}

/// What a frame will do with an exception that reaches its current instruction.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Passes,
    /// It passes unless a context manager suppresses it.
    UpToContextManager,
    MayBeCaught,
}

/// `frame` must be suspended, or on this thread's stack, or on that of a thread that is waiting.
pub fn fate_in(frame: &Frame, exception: &Obj) -> Fate {
    let Some(bytecode) = bytecode_of(&frame.code()) else { return Fate::MayBeCaught };
    let mut next = handler_at(&bytecode, frame.offset());
    // The entries under the innermost handler's own are in use until the frame starts to unwind.
    let is_intact = !frame.has_ended() && frame.raw().stacktop >= -1;
    let mut in_use = next.filter(|_| is_intact).map_or(0, |handler| handler.height - 1);
    if let Ok(top) = usize::try_from(frame.raw().stacktop) {
        in_use = in_use.min(top.saturating_sub(frame.code().raw().co_nlocalsplus as usize));
    }
    let mut fate = Fate::Passes;
    for _ in 0..=bytecode.handlers.len() {
        let Some(handler) = next else { return fate };
        let Some(mut index) = bytecode.index_at(handler.target) else { break };
        let opcode = |index: usize| bytecode.instructions.get(index).map_or(sys::RERAISE, |found| found.opcode);
        if opcode(index) != sys::PUSH_EXC_INFO {
            // The compiler's own clean-up, which ends by raising the exception again.
            while !matches!(opcode(index), sys::RERAISE | sys::END_ASYNC_FOR | sys::CLEANUP_THROW) {
                index += 1;
            }
        } else if opcode(index + 1) == sys::WITH_EXCEPT_START {
            // The method lies under the offset and the exception.
            let slot = handler.height.checked_sub(3).filter(|&slot| slot < in_use);
            // SAFETY: a `with` block keeps the method on the stack for as long as its handler covers the frame.
            let exit = slot.and_then(|slot| unsafe { frame.stack_entry(slot) });
            if exit.and_then(|exit| lets_through(&exit, exception)) != Some(true) {
                fate = Fate::UpToContextManager;
            }
        } else if clauses_catch(frame, &bytecode, index + 1, exception) {
            break;
        }
        next = bytecode.instructions.get(index).and_then(|last| handler_at(&bytecode, last.start));
    }
    Fate::MayBeCaught
}

/// Whether the caller's own instruction called `frame`: a call, `x[key]` of its `__getitem__`, or `x.name`
/// of its property. No C code then looks at what it raises.
pub fn is_called_directly(frame: &Frame) -> bool {
    let is_direct = || {
        let (caller, code) = (frame.caller()?, frame.code());
        let bytecode = bytecode_of(&caller.code())?;
        let index = bytecode.index_at(caller.offset())?;
        let (instruction, height) = (&bytecode.instructions[index], bytecode.heights()[index]?);
        let subject = || frame.variable(code.parameters().first()?);
        let operand = match instruction.opcode {
            sys::CALL | sys::CALL_KW | sys::CALL_FUNCTION_EX => frame.function()?,
            sys::BINARY_SUBSCR if code.name() == "__getitem__" => subject()?,
            sys::LOAD_ATTR => {
                let name = caller.code().names().get_item(instruction.argument as usize >> 1).ok()?;
                let has_fallback = |it: &Obj| super::classes::lookup(&it.get_type(), "__getattr__").is_some();
                subject().filter(|it| name.extract::<&str>().is_ok_and(|it| it == code.name()) && !has_fallback(it))?
            }
            _ => return None,
        };
        Some(caller.has_on_stack(height.checked_sub(instruction.inputs()?)?, &operand))
    };
    !frame.is_called_from_c() || is_direct() == Some(true)
}

/// Whether the C code that called `frame` may take `exception` as an answer, as `hasattr` does.
pub fn c_caller_may_catch(frame: &Frame, exception: &Obj) -> bool {
    let name = frame.code().name();
    let is_protocol =
        name.starts_with("__") && !matches!(&*name, "__init__" | "__new__" | "__call__" | "__post_init__");
    let is_answer = exception.is_instance_of::<PyLookupError>() || exception.is_instance_of::<PyTypeError>();
    let Some(caller) = frame.caller().filter(|_| frame.is_called_from_c()) else { return false };
    let may_be_probe = || {
        let names = caller.code().names();
        let probes = ["hasattr", "getattr"].into_iter().any(|probe| names.contains(probe).unwrap_or(true));
        let resumes_it = matches!(caller.instruction().0, sys::SEND | sys::FOR_ITER);
        is_protocol || !resumes_it && (probes || !caller.is_at_call())
    };
    let is_expected = is_protocol && is_answer || exception.is_instance_of::<PyAttributeError>() && may_be_probe();
    name == "__del__" || is_expected && !is_called_directly(frame)
}

pub fn has_except_clause(code: &Code) -> bool {
    bytecode_of(code).is_none_or(|it| it.instructions.iter().any(|it| it.opcode == sys::CHECK_EXC_MATCH))
}

/// Whether this thread's C stack passes through the machine code of an installed package.
pub fn is_inside_extension() -> bool {
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: unsafe extern "C" fn(*mut c_void, *mut bool) -> c_int, found: *mut bool) -> c_int;
        fn _Unwind_GetIP(call: *mut c_void) -> *const c_void;
    }
    // The walk must end at the first find: beyond a greenlet's own calls, the stack is another's.
    unsafe extern "C" fn visit(call: *mut c_void, found: *mut bool) -> c_int {
        // SAFETY: the unwinder lends the call and passes on our flag. `dladdr` takes any address, and
        // the name that it gives lasts while the library is loaded.
        unsafe {
            let mut place: libc::Dl_info = std::mem::zeroed();
            if libc::dladdr(_Unwind_GetIP(call), &mut place) != 0 && !place.dli_fname.is_null() {
                let mut folders = CStr::from_ptr(place.dli_fname).to_bytes().split(|&byte| byte == b'/');
                *found = folders.any(|folder| folder == b"site-packages" || folder == b"dist-packages");
            }
            c_int::from(*found)
        }
    }
    let mut found = false;
    // SAFETY: the flag outlives the walk, which only reads this thread's stack.
    unsafe { _Unwind_Backtrace(visit, &mut found) };
    found
}
