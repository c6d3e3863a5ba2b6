//! The frames of running threads, which the collector does not see.

use std::ffi::c_void;

use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::bytecode::Bytecode;
use super::slots::Place;
use super::traverse::Slot;
use super::{AddrMap, AddrSet, Obj, own, own_if_any, sys};

pub(super) type Frame = *mut sys::_PyInterpreterFrame;

fn threads(_: Python) -> Vec<*mut sys::PyThreadState> {
    // SAFETY: the GIL is held, and a thread needs it to remove its state from the list.
    let next = |&thread: &*mut _| Some(unsafe { sys::dp_next_thread(thread) }).filter(|next| !next.is_null());
    std::iter::successors(next(&std::ptr::null_mut()), next).collect()
}

/// Every frame that runs Python code, innermost first on each thread. Valid until Python code runs.
fn frames(py: Python) -> Vec<Frame> {
    frames_by_thread(py).into_iter().map(|(frame, _)| frame).collect()
}

pub(super) fn frames_by_thread(py: Python) -> Vec<(Frame, *mut sys::PyThreadState)> {
    let mut frames = Vec::new();
    for thread in threads(py) {
        // SAFETY: no thread changes its frames without the GIL.
        unsafe {
            let mut frame = sys::dp_top_frame(thread);
            while !frame.is_null() {
                // The trampoline that calls `__init__` has no function.
                let is_real = (*frame).owner as u32 != sys::FRAME_OWNED_BY_CSTACK
                    && super::type_of((*frame).f_funcobj) == &raw mut sys::PyFunction_Type;
                if is_real {
                    frames.push((frame, thread));
                }
                frame = (*frame).previous;
            }
        }
    }
    frames
}

/// `frame` must be live, as for all the private functions here.
pub(super) unsafe fn code_of<'a>(frame: Frame) -> &'a sys::PyCodeObject {
    // SAFETY: a frame that is not on the C stack owns its code object.
    unsafe { &*(*frame).f_executable.cast() }
}

pub(super) unsafe fn offset_of(frame: Frame) -> usize {
    // SAFETY: the caller vouches for `frame`.
    unsafe { ((*frame).instr_ptr as usize).saturating_sub(&raw const code_of(frame).co_code_adaptive as usize) / 2 }
}

pub(super) unsafe fn first_slot(frame: Frame) -> Slot {
    // SAFETY: the caller vouches for `frame`.
    unsafe { (&raw mut (*frame).localsplus).cast() }
}

unsafe fn place_of(py: Python, frame: Frame, index: usize) -> Place {
    // SAFETY: a code object's names are a tuple.
    let names = unsafe { own(py, code_of(frame).co_localsplusnames).cast_into_unchecked::<PyTuple>() };
    // A name such as `.0` is the compiler's, and holds an iterator or a tuple that it trusts.
    let is_users = |name: &Obj| name.extract::<&str>().is_ok_and(|name| !name.starts_with('.'));
    if names.iter().nth(index).as_ref().is_some_and(is_users) { Place::Variable } else { Place::Field }
}

/// What kind of place `slot` is, if it lies in the frame of a generator or frame object.
pub(super) fn place_in_frame_of(holder: &Obj, slot: Slot) -> Option<Place> {
    // SAFETY: `holder` is alive, and owns the frame.
    unsafe {
        let frame = Some(sys::dp_frame_of(holder.as_ptr())).filter(|frame| !frame.is_null())?;
        let index = (slot as usize).checked_sub(first_slot(frame) as usize)? / size_of::<Slot>();
        Some(place_of(holder.py(), frame, index))
    }
}

/// The variables of running frames, and the stack entries that their current instruction does not use.
pub(super) fn running_slots(py: Python) -> Vec<(Slot, Place)> {
    let mut slots = Vec::new();
    let mut analysed = AddrMap::default();
    for frame in frames(py) {
        // SAFETY: reading bytecode runs no Python code, so the frame stays as it is.
        unsafe {
            let locals = code_of(frame).co_nlocalsplus as usize;
            let count = match (*frame).stacktop {
                // In the middle of an instruction. The entries under its inputs are intact.
                -1 => {
                    let analysis = analysed.entry((*frame).f_executable as usize).or_insert_with(|| {
                        Bytecode::of(&own(py, (*frame).f_executable)).ok().map(|code| (code.heights(), code))
                    });
                    let untouched = analysis.as_ref().and_then(|(heights, code)| {
                        let index = code.index_at(offset_of(frame))?;
                        heights[index]?.checked_sub(code.instructions[index].inputs()?)
                    });
                    locals + untouched.unwrap_or(0).min(code_of(frame).co_stacksize as usize)
                }
                top => usize::try_from(top).unwrap_or(locals),
            };
            slots.extend((0..count).map(|index| (first_slot(frame).add(index), place_of(py, frame, index))));
        }
    }
    slots
}

pub(super) fn running_values(py: Python<'_>) -> Vec<Obj<'_>> {
    // SAFETY: each slot owns a reference or is null.
    running_slots(py).into_iter().filter_map(|(slot, _)| unsafe { own_if_any(py, *slot) }).collect()
}

/// How many running frames have one of `objects` in a variable.
pub fn count_holding(py: Python, objects: &AddrSet) -> usize {
    // SAFETY: the frames are live, and each has a slot for every variable of its code.
    let holds = |&frame: &Frame| unsafe {
        (0..code_of(frame).co_nlocalsplus as usize).any(|index| {
            let value = *first_slot(frame).add(index);
            let is_cell = !value.is_null() && super::type_of(value) == &raw mut sys::PyCell_Type;
            objects.contains(&(value as usize))
                || is_cell && super::referents(&own(py, value)).iter().any(|it| objects.contains(&super::addr(it)))
        })
    };
    frames(py).into_iter().filter(holds).count()
}

/// A call in progress.
pub struct Call<'py> {
    pub function: Obj<'py>,
    pub code: Obj<'py>,
    pub globals: Obj<'py>,
    /// Of the current instruction, in code units.
    pub offset: usize,
}

unsafe fn call_of(py: Python<'_>, frame: Frame) -> Call<'_> {
    // SAFETY: the frame owns its function and code, and its function owns the globals.
    unsafe {
        Call {
            function: own(py, (*frame).f_funcobj),
            code: own(py, (*frame).f_executable),
            globals: own(py, (*frame).f_globals),
            offset: offset_of(frame),
        }
    }
}

/// The calls in progress on all threads.
pub fn running_calls(py: Python<'_>) -> Vec<Call<'_>> {
    // SAFETY: taking references runs no Python code, so the frames stay valid.
    frames(py).into_iter().map(|frame| unsafe { call_of(py, frame) }).collect()
}

/// Those of `candidates` that some thread's C stack or registers may point to.
pub fn mentioned_by_c_code(py: Python, candidates: &AddrSet) -> AddrSet {
    unsafe extern "C" fn see(word: usize, state: *mut c_void) {
        // SAFETY: `state` is the pair below.
        let (candidates, found) = unsafe { &mut *state.cast::<(&AddrSet, AddrSet)>() };
        if candidates.contains(&word) {
            found.insert(word);
        }
    }
    let mut state = (candidates, AddrSet::default());
    for thread in threads(py) {
        // SAFETY: the part of a waiting thread's stack that is scanned stays mapped until it has the GIL again.
        unsafe { sys::dp_scan_c_stack(thread, Some(see), (&raw mut state).cast()) };
    }
    state.1
}
