//! Moves a running frame to other code.
//!
//! A frame cannot grow, so the program's code objects claim more room than they need, and a new
//! version claims exactly what its old one did.

use std::ptr;

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyTraceback};

use super::census::{self, Query};
use super::flow::{Access, Flow, Variable};
use super::frames::{self, Frame};
use super::functions::{self, raw_code};
use super::stack::{CELL, Code, FREE};
use super::{Obj, addr, check, is_exactly, own, own_if_any, refcount, referents, sys};

/// The flags that decide who owns a frame, and where its names are.
const KIND_FLAGS: i32 = 0x1 | 0x20 | 0x80 | 0x100 | 0x200;

/// In slots. Suspended calls may be many, so they get fewer.
fn spare_room(code: &Obj) -> i32 {
    match Code::from_object(code.clone()) {
        Some(code) if code.is_expression() => 0,
        Some(code) if code.can_suspend() => 24,
        _ => 48,
    }
}

/// No frame may be using `code`, and the stack must keep the room that its instructions need.
unsafe fn resize(code: &Obj, by: i32) {
    let raw = raw_code(code);
    // SAFETY: frames, generators and frame objects take their size from these two when they are made.
    unsafe {
        (*raw).co_stacksize += by;
        (*raw).co_framesize += by;
    }
}

/// Gives spare room to `code` and all code inside it, apart from any that is in use.
pub fn add_room(code: &Obj) {
    let is_running = frames::running_calls(code.py()).iter().any(|call| call.code.is(code));
    let mut pending = if is_running { Vec::new() } else { vec![code.clone()] };
    while let Some(code) = pending.pop() {
        // SAFETY: module-level code is in use only while it runs, and nested code only while
        // something besides its parent and this loop refers to it.
        unsafe { resize(&code, spare_room(&code)) };
        pending.extend(functions::nested_codes(&code).into_iter().filter(|it| refcount(it) == 2));
    }
}

pub fn frame_size(code: &Obj) -> i32 {
    // SAFETY: this is a live code object.
    unsafe { (*raw_code(code)).co_framesize }
}

/// Makes frames of `new`, which has had `add_room` and has never run, as large as those of `old`, if that is enough.
pub fn match_size(new: &Obj, old: &Obj) -> PyResult<()> {
    let by = frame_size(old) - frame_size(new);
    let needed = Flow::of(new)?.greatest_height() as i32;
    let is_running = frames::running_calls(new.py()).iter().any(|call| call.code.is(new));
    // SAFETY: the stack keeps the height that the compiler and our own analysis ask for.
    unsafe {
        if !is_running && by >= -spare_room(new) && (*raw_code(new)).co_stacksize + by >= needed {
            resize(new, by);
        }
    }
    Ok(())
}

/// Why no frame of `old` can ever run `new`, if that is so.
pub fn obstacle(old: &Obj, new: &Obj) -> Option<String> {
    let captured = functions::free_names(old);
    let missing = functions::free_names(new).into_iter().find(|name| !captured.contains(name));
    misfit(old, new).or(missing.map(|name| format!("it never captured `{name}`")))
}

/// Why a frame that was made for `old` cannot even start `new`, if that is so.
pub(super) fn misfit(old: &Obj, new: &Obj) -> Option<String> {
    // SAFETY: both are live code objects.
    let flags = |code| unsafe { (*raw_code(code)).co_flags } & KIND_FLAGS;
    if flags(old) != flags(new) {
        Some("it has become another kind of function".into())
    } else {
        (frame_size(old) != frame_size(new)).then(|| "its frame has no room for so many new variables".into())
    }
}

/// A call that has started and not ended, on a thread's stack or in a generator.
pub struct Activation<'py> {
    /// The same for as long as the call lasts.
    pub id: usize,
    /// As `threading.get_ident()` gives it, unless the call is suspended.
    pub thread: Option<u64>,
    pub code: Obj<'py>,
    pub globals: Obj<'py>,
    pub offset: usize,
    /// Whether it is waiting between two instructions, or in a call to Python code.
    pub has_saved_stack: bool,
    /// For each of its slots for variables.
    pub is_bound: Vec<bool>,
}

/// The value in each variable's slot. `frame` must be live.
unsafe fn slots_of(py: Python<'_>, frame: Frame) -> Vec<Option<Obj<'_>>> {
    // SAFETY: each slot owns a reference or is null.
    unsafe {
        (0..frames::code_of(frame).co_nlocalsplus as usize)
            .map(|index| own_if_any(py, *frames::first_slot(frame).add(index)))
            .collect()
    }
}

fn kinds_of(code: &Obj) -> Vec<u8> {
    Code::from_object(code.clone()).expect("a frame runs code").kinds()
}

fn is_cell(object: &Obj) -> bool {
    is_exactly(object, &raw mut sys::PyCell_Type)
}

/// `frame` must be live.
unsafe fn activation(py: Python<'_>, frame: Frame, thread: Option<u64>) -> Activation<'_> {
    // SAFETY: the frame owns its code, and its function owns the globals.
    unsafe {
        let code = own(py, (*frame).f_executable);
        let is_bound = |(slot, kind): (&Option<Obj>, u8)| {
            slot.as_ref().is_some_and(|it| kind & (CELL | FREE) == 0 || !is_cell(it) || !referents(it).is_empty())
        };
        Activation {
            id: frame as usize,
            thread,
            is_bound: slots_of(py, frame).iter().zip(kinds_of(&code)).map(is_bound).collect(),
            code,
            globals: own(py, (*frame).f_globals),
            offset: frames::offset_of(frame),
            has_saved_stack: (*frame).stacktop >= 0,
        }
    }
}

/// The running calls of the code objects that `wanted` accepts, by address.
pub fn running(py: Python<'_>, wanted: impl Fn(usize) -> bool) -> Vec<Activation<'_>> {
    // SAFETY: taking references runs no Python code, so the frames stay valid.
    unsafe {
        let frames =
            frames::frames_by_thread(py).into_iter().filter(|&(frame, _)| wanted((*frame).f_executable as usize));
        frames.map(|(frame, thread)| activation(py, frame, Some(sys::dp_thread_ident(thread)))).collect()
    }
}

/// The call inside a generator or coroutine, while it is suspended.
pub fn suspended<'py>(generator: &Obj<'py>) -> Option<Activation<'py>> {
    // SAFETY: the generator is alive, and owns the frame. Only a frame that runs has a caller.
    unsafe {
        let frame =
            Some(sys::dp_frame_of(generator.as_ptr())).filter(|it| !it.is_null() && (**it).previous.is_null())?;
        ((*frame).owner as u32 == sys::FRAME_OWNED_BY_GENERATOR
            && (*frame).stacktop >= frames::code_of(frame).co_nlocalsplus)
            .then(|| activation(generator.py(), frame, None))
    }
}

/// The code of a generator or coroutine that has not finished.
pub fn code_in<'py>(generator: &Obj<'py>) -> Option<Obj<'py>> {
    // SAFETY: the generator is alive, and its frame is null or owns its code.
    unsafe { sys::dp_frame_of(generator.as_ptr()).as_ref().map(|frame| own(generator.py(), frame.f_executable)) }
}

/// This thread's innermost call.
pub fn current(py: Python<'_>) -> Option<Activation<'_>> {
    // SAFETY: this thread's frames stay as they are while it is here.
    unsafe {
        let frame = Some(sys::dp_top_frame(sys::dp_this_thread())).filter(|it| !it.is_null())?;
        ((*frame).owner as u32 != sys::FRAME_OWNED_BY_CSTACK).then(|| activation(py, frame, None))
    }
}

/// The `id` of the call behind a frame object.
pub fn id_of(frame: &super::stack::Frame) -> usize {
    ptr::from_ref(frame.raw()) as usize
}

/// Whether this thread is inside a `sys.monitoring` callback or a trace function.
pub fn is_in_event(_: Python) -> bool {
    // SAFETY: the GIL is held.
    unsafe { sys::dp_current_event() >= 0 }
}

/// Has `jumped` called with `(code, source, target)` at each jump and branch in watched code, and
/// `line_started` with `(code, line)` at each line.
///
/// The events come under the id that `sys.setprofile` has in `sys.monitoring`. It has no use for
/// them, and the ids that programs can ask for stay free.
pub fn on_events(jumped: &Obj, line_started: &Obj) {
    let events = [sys::PY_MONITORING_EVENT_JUMP, sys::PY_MONITORING_EVENT_BRANCH, sys::PY_MONITORING_EVENT_LINE];
    for (event, callback) in events.into_iter().zip([jumped, jumped, line_started]) {
        // SAFETY: the GIL is held. The call takes its own reference, and returns the former callback's.
        unsafe {
            ffi::Py_DecRef(sys::_PyMonitoring_RegisterCallback(
                sys::PY_MONITORING_SYS_PROFILE_ID as i32,
                event as i32,
                callback.as_ptr(),
            ))
        };
    }
}

pub fn watch(code: &Obj, jumps: bool, lines: bool) -> PyResult<()> {
    let (jumps, lines) = (u32::from(jumps), u32::from(lines));
    let events = jumps << sys::PY_MONITORING_EVENT_JUMP
        | jumps << sys::PY_MONITORING_EVENT_BRANCH
        | lines << sys::PY_MONITORING_EVENT_LINE;
    // SAFETY: this is a live code object, and running code may be instrumented at any time.
    check(code.py(), unsafe {
        sys::_PyMonitoring_SetLocalEvents(raw_code(code), sys::PY_MONITORING_SYS_PROFILE_ID as i32, events)
    })
}

pub fn line_of(entry: &Bound<PyTraceback>) -> i32 {
    entry.getattr("tb_lineno").and_then(|it| it.extract()).unwrap_or(0)
}

/// Makes an entry of a traceback show this line, whatever becomes of its frame's code.
pub fn pin_line(entry: &Bound<PyTraceback>, line: i32) {
    let raw = entry.as_ptr().cast::<sys::PyTracebackObject>();
    // SAFETY: this is a traceback, and one with no instruction is shown by its line alone.
    unsafe { ((*raw).tb_lineno, (*raw).tb_lasti) = (line, -1) };
}

/// A traceback finds its line through its frame's code, so it is given the line before that changes.
pub(super) fn settle_tracebacks(frame_object: &Obj) -> PyResult<()> {
    let query = Query { also_held: [addr(frame_object)].into_iter().collect(), ..Query::default() };
    for holder in census::take(frame_object.py(), &query).holders.iter().filter_map(|it| it.cast().ok()) {
        pin_line(holder, line_of(holder));
    }
    Ok(())
}

/// What a move leaves over. The interpreter may use the former code until the event has ended.
pub struct Moved<'py> {
    pub former_code: Obj<'py>,
    /// The values of the variables that are gone. Dropping them may run Python code.
    pub _values: Vec<Option<Obj<'py>>>,
}

/// Makes this thread's innermost frame go on at instruction `to` of `new`, if that is safe.
///
/// The thread must be in that frame's line, jump or branch event, after which the interpreter reads
/// the frame afresh. `from` is the instruction that it would run next.
pub fn move_current<'py>(new: &Obj<'py>, from: usize, to: usize) -> PyResult<Option<Moved<'py>>> {
    let py = new.py();
    let events = [sys::PY_MONITORING_EVENT_LINE, sys::PY_MONITORING_EVENT_JUMP, sys::PY_MONITORING_EVENT_BRANCH];
    // SAFETY: the GIL is held.
    let is_in_event = events.contains(&(unsafe { sys::dp_current_event() } as u32));
    let Some(call) = current(py).filter(|it| is_in_event && obstacle(&it.code, new).is_none()) else { return Ok(None) };
    // SAFETY: the frame is this thread's own, and waits for the event to end.
    unsafe { relocate(call, new, from, to, to) }
}

/// Whether a suspended call has yet to run its first statement, and `new` takes the same arguments.
pub fn can_start_anew(call: &Activation, new: &Obj) -> PyResult<bool> {
    let bytecode = super::bytecode::Bytecode::of(&call.code)?;
    let parameters = |code: &Obj| {
        Code::from_object(code.clone()).map(|it| it.parameters().iter().map(|it| it.to_string()).collect::<Vec<_>>())
    };
    let is_waiting =
        call.thread.is_none() && bytecode.index_at(call.offset).is_some_and(|it| it + 1 == bytecode.prologue());
    Ok(is_waiting && obstacle(&call.code, new).is_none() && parameters(&call.code) == parameters(new))
}

/// Makes a generator or coroutine that has not started run `new` from its beginning, if it can.
pub fn start_anew<'py>(generator: &Obj<'py>, new: &Obj<'py>) -> PyResult<Option<Moved<'py>>> {
    let Some(call) = suspended(generator) else { return Ok(None) };
    let prologue = |code| super::bytecode::Bytecode::of(code).map(|it| it.prologue());
    let (from, to) = (prologue(&call.code)?, prologue(new)?);
    // SAFETY: the frame is suspended. It resumes one instruction early, to drop the value that is sent in.
    if can_start_anew(&call, new)? { unsafe { relocate(call, new, from, to, to - 1) } } else { Ok(None) }
}

/// The interpreter must read the frame afresh before it next runs it, at instruction `resume`. That
/// must lead to `to` with the stack as it is now, and `obstacle` must have found nothing.
unsafe fn relocate<'py>(
    call: Activation<'py>,
    new: &Obj<'py>,
    from: usize,
    to: usize,
    resume: usize,
) -> PyResult<Option<Moved<'py>>> {
    let py = new.py();
    let (frame, old_flow, new_flow) = (call.id as Frame, Flow::of(&call.code)?, Flow::of(new)?);
    let (old_kinds, new_kinds) = (kinds_of(&call.code), kinds_of(new));
    let Some(height) =
        old_flow.quiet_stack(from).filter(|&stack| new_flow.quiet_stack(to) == Some(stack)).map(<[_]>::len)
    else {
        return Ok(None);
    };

    // SAFETY: the caller vouches for the frame. Its object is null or alive.
    let (old_slots, frame_object, top) =
        unsafe { (slots_of(py, frame), own_if_any(py, (*frame).frame_obj), (*frame).stacktop) };
    if usize::try_from(top) != Ok(old_slots.len() + height) {
        return Ok(None);
    }
    let mut slots = Vec::new();
    for (index, kind) in new_kinds.iter().enumerate() {
        let variable: &Variable = &new_flow.variables[index];
        let former = old_flow
            .variables
            .iter()
            .position(|it| it == variable)
            .and_then(|at| Some((old_slots[at].clone()?, old_kinds[at])));
        let had_cell = former.as_ref().is_some_and(|(value, kind)| kind & (CELL | FREE) != 0 && is_cell(value));
        let value = match (former.map(|(value, _)| value), had_cell, kind & (CELL | FREE) != 0) {
            (Some(cell), true, false) => referents(&cell).pop(),
            // SAFETY: the content is null or alive, and the result is null or a new cell.
            (value, false, true) => Some(unsafe {
                Bound::from_owned_ptr_or_err(
                    py,
                    sys::PyCell_New(value.as_ref().map_or(ptr::null_mut(), Bound::as_ptr)),
                )?
            }),
            (value, ..) => value,
        };
        if value.is_none() && new_flow.use_while_unbound(to, index) == Some(Access::TrustingRead) {
            return Ok(None);
        }
        slots.push(value);
    }
    frame_object.filter(|it| refcount(it) > 2).iter().try_for_each(settle_tracebacks)?;
    // SAFETY: this is a live code object. Resuming in it without passing `RESUME` needs this first.
    check(py, unsafe { sys::dp_instrument(raw_code(new)) })?;

    // SAFETY: no Python code has run since the checks. The two codes claim the same room and agree
    // on the stack, each cell variable has a cell, and no unchecked read can meet an empty slot.
    // `old_slots` and `call` keep alive whatever the frame lets go of.
    unsafe {
        let first = frames::first_slot(frame);
        (0..old_slots.len()).for_each(|index| ffi::Py_DecRef(*first.add(index)));
        ptr::copy(first.add(old_slots.len()), first.add(slots.len()), height);
        (*frame).stacktop = (slots.len() + height) as i32;
        slots
            .into_iter()
            .enumerate()
            .for_each(|(index, value)| *first.add(index) = value.map_or(ptr::null_mut::<PyObject>(), Bound::into_ptr));
        let instructions = (&raw mut (*raw_code(new)).co_code_adaptive).cast::<u16>();
        (*frame).instr_ptr = instructions.add(new_flow.bytecode.instructions[resume].start).cast();
        ffi::Py_DecRef((&raw mut (*frame).f_executable).replace(new.clone().into_ptr()));
    }
    Ok(Some(Moved { former_code: call.code, _values: old_slots }))
}

/// Gives this thread's innermost frame, if it is a module's and is observed, another observer for its present code.
pub fn observe_current(observer: Obj) {
    let Some(call) = current(observer.py()) else { return };
    // SAFETY: a frame owns its function. The patched interpreter keeps the observer and its marks in
    // these two fields, and checks offsets against the length of the marks.
    unsafe {
        let function = (*(call.id as Frame)).f_funcobj.cast::<sys::PyFunctionObject>();
        if own_if_any(observer.py(), (*function).func_typeparams).is_some_and(|it| it.is_instance_of::<PyByteArray>()) {
            let marks = PyByteArray::new(observer.py(), &vec![0; (*raw_code(&call.code)).ob_base.ob_size as usize]);
            ffi::Py_DecRef((&raw mut (*function).func_typeparams).replace(marks.into_ptr()));
            ffi::Py_DecRef((&raw mut (*function).func_doc).replace(observer.into_ptr()));
        }
    }
}
