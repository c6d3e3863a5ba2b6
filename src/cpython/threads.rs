//! The interpreter's threads, as a debugger sees them.

use std::marker::PhantomData;

use pyo3::ffi;
use pyo3::prelude::*;

use super::stack::Frame;
use super::{Class, sys};

/// Small, and never used twice. The main thread's is 1.
pub type ThreadId = u64;

pub struct Thread<'py> {
    pub id: ThreadId,
    /// What `threading.get_ident()` returns there.
    pub ident: u64,
    pub frame: Option<Frame<'py>>,
}

/// Valid until Python code runs.
fn states(_: Python) -> impl Iterator<Item = *mut sys::PyThreadState> {
    // SAFETY: the GIL is held, and a thread needs it to remove its state from the list.
    let next = |&thread: &*mut _| Some(unsafe { sys::dp_next_thread(thread) }).filter(|next| !next.is_null());
    std::iter::successors(next(&std::ptr::null_mut()), next)
}

fn state_of(py: Python, id: ThreadId) -> Option<*mut sys::PyThreadState> {
    // SAFETY: each state is live.
    states(py).find(|state| unsafe { ffi::PyThreadState_GetID(state.cast()) } as u64 == id)
}

/// All threads, the oldest first.
pub fn all(py: Python<'_>) -> Vec<Thread<'_>> {
    // SAFETY: each state is live, since making a frame object runs no Python code. It is a new reference or null.
    let describe = |state: *mut sys::PyThreadState| unsafe {
        let frame = Bound::from_owned_ptr_or_opt(py, ffi::PyThreadState_GetFrame(state.cast()).cast());
        Thread {
            id: ffi::PyThreadState_GetID(state.cast()) as u64,
            ident: sys::dp_thread_ident(state),
            frame: frame.and_then(Frame::from_object),
        }
    };
    let mut threads: Vec<_> = states(py).map(describe).collect();
    threads.sort_by_key(|thread| thread.id);
    threads
}

pub fn current_id(_: Python) -> ThreadId {
    // SAFETY: this thread holds the GIL, so it has a state.
    unsafe { ffi::PyThreadState_GetID(sys::dp_this_thread().cast()) as u64 }
}

/// Raises `class` in a thread when it next runs Python code. `None` takes that back.
pub fn interrupt(py: Python, thread: ThreadId, class: Option<&Class>) {
    if let Some(state) = state_of(py, thread) {
        let class = class.map_or(std::ptr::null_mut(), Bound::as_ptr);
        // SAFETY: the state is live, and the call takes its own reference to the class.
        unsafe { ffi::PyThreadState_SetAsyncExc(sys::dp_thread_ident(state) as _, class) };
    }
}

/// Lets a thread that has just attached see the thread-local values and context variables of `model`.
pub fn impersonate(py: Python, model: ThreadId) {
    if let Some(state) = state_of(py, model) {
        // SAFETY: the state is live, and the shim only takes references to what it holds.
        unsafe { sys::dp_impersonate(state) }
    }
}

/// Whether some thread is in the middle of a reload or a remap.
pub fn section_is_open(_: Python) -> bool {
    // SAFETY: the GIL is held.
    unsafe { !(*sys::dp_host()).exclusive.thread.is_null() }
}

/// Whether this thread is running a callback, or is otherwise kept from raising events.
pub fn is_quiet(_: Python) -> bool {
    // SAFETY: the GIL is held.
    unsafe { sys::dp_quieten(0) > 0 }
}

/// While this lives, the Python code that this thread runs raises no events, and has room to recurse.
pub struct Quiet<'py>(PhantomData<Python<'py>>);

impl<'py> Quiet<'py> {
    pub fn enter(_: Python<'py>) -> Self {
        // SAFETY: the GIL is held, and `drop` undoes this on the same thread.
        unsafe { sys::dp_quieten(1) };
        Self(PhantomData)
    }
}

impl Drop for Quiet<'_> {
    fn drop(&mut self) {
        // SAFETY: the lifetime proves that the GIL is held.
        unsafe { sys::dp_quieten(-1) };
    }
}

/// While this lives on the main thread, the program's signal handlers wait. A second Ctrl-C gets through.
pub struct SignalHold<'py>(Option<Python<'py>>);

impl<'py> SignalHold<'py> {
    pub fn enter(py: Python<'py>) -> Self {
        // SAFETY: the GIL is held.
        Self((unsafe { sys::dp_hold_signals() } != 0).then_some(py))
    }
}

/// Lets the signals that have come so far wait, however many they are.
pub fn hold_signals_afresh(_: Python) {
    // SAFETY: the GIL is held, and a first signal that is held runs no handler.
    unsafe { sys::dp_hold_signals_afresh() }
}

/// Runs the handlers of the signals that have come. They raise events, even inside an event's callback.
pub fn handle_signals(py: Python) -> PyResult<()> {
    // SAFETY: the GIL is held. `sys.call_tracing` lifts the count in the same way, and it is put back here.
    unsafe {
        let depth = sys::dp_exchange_tracing(0);
        let handled = py.check_signals();
        sys::dp_exchange_tracing(depth);
        handled
    }
}

impl Drop for SignalHold<'_> {
    fn drop(&mut self) {
        if self.0.is_some() {
            // SAFETY: the token proves that the GIL is held.
            unsafe { sys::dp_release_signals() };
        }
    }
}

/// While this lives, this thread has the main thread's context variables, may set signal handlers,
/// and shares its `sqlite3` connections.
pub struct Deputy<'py> {
    own_context: *mut ffi::PyObject,
    py: Python<'py>,
}

impl<'py> Deputy<'py> {
    /// `None` if another thread is the deputy, or the main thread has ended.
    pub fn enter(py: Python<'py>) -> Option<Self> {
        // SAFETY: the GIL is held, and no Python code runs, so the slot stays valid. It owns its context.
        unsafe {
            let slot = sys::dp_main_context().as_mut().filter(|_| (*sys::dp_host()).deputy.is_null())?;
            if slot.is_null() {
                *slot = sys::PyContext_New();
            }
            let context = Bound::from_borrowed_ptr_or_err(py, *slot).ok()?;
            (*sys::dp_host()).deputy = sys::dp_this_thread();
            Some(Self { own_context: sys::dp_swap_context(context.into_ptr()), py })
        }
    }
}

impl Drop for Deputy<'_> {
    fn drop(&mut self) {
        // SAFETY: `py` proves that the GIL is held, and each context comes with its reference.
        unsafe {
            (*sys::dp_host()).deputy = std::ptr::null_mut();
            drop(Bound::from_owned_ptr_or_opt(self.py, sys::dp_swap_context(self.own_context)));
        }
    }
}
