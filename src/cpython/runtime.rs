//! Switches that apply to the whole interpreter or process.

use std::ptr;
use std::time::Duration;

use pyo3::ffi;
use pyo3::prelude::*;

use super::{Obj, sys};

/// How long other threads are kept waiting while the section's thread sleeps or does I/O, in all.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long they are kept waiting while it computes, since it may be spinning on them.
const LIMIT: Duration = Duration::from_secs(10);

/// While this lives, the collector is off and other threads run only if this one waits for them.
pub struct Exclusive<'py> {
    gil: Python<'py>,
    outermost: bool,
    collector_was_on: bool,
}

impl<'py> Exclusive<'py> {
    /// Waits for any other thread's section to end. Sections on one thread nest.
    pub fn enter(py: Python<'py>) -> Self {
        // SAFETY: the GIL is held, here and at each turn of the loop.
        let owner = || unsafe { (*sys::dp_host()).exclusive.thread };
        // SAFETY: the GIL is held.
        let this = unsafe { sys::dp_this_thread() };
        while !owner().is_null() && owner() != this {
            py.detach(|| std::thread::sleep(Duration::from_millis(1)));
        }
        // SAFETY: the GIL is held.
        let collector_was_on = unsafe { ffi::PyGC_Disable() != 0 };
        let section = Self { gil: py, outermost: owner().is_null(), collector_was_on };
        section.renew();
        section
    }

    /// Lets the other threads run for a moment. No other section can start meanwhile.
    pub fn let_others_run(&self) {
        // SAFETY: the GIL is held, so no other thread writes this field.
        unsafe { (*sys::dp_host()).exclusive.waits_for_lock = 1 };
        self.gil.detach(|| std::thread::sleep(Duration::from_micros(200)));
        self.renew();
    }

    /// Shuts the other threads out afresh, however long the section has lasted.
    pub fn renew(&self) {
        let mut now = 0;
        // SAFETY: the GIL is held, so no other thread writes these fields.
        unsafe {
            sys::PyTime_MonotonicRaw(&mut now);
            let section = &raw mut (*sys::dp_host()).exclusive;
            (*section).patience = PATIENCE.as_nanos() as i64;
            (*section).deadline = now + LIMIT.as_nanos() as i64;
            (*section).away_since = 0;
            (*section).waits_for_lock = 0;
            (*section).thread = sys::dp_this_thread();
        }
    }
}

impl Drop for Exclusive<'_> {
    fn drop(&mut self) {
        // SAFETY: `gil` proves that the GIL is held.
        unsafe {
            if self.collector_was_on {
                ffi::PyGC_Enable();
            }
            if self.outermost {
                (*sys::dp_host()).exclusive.thread = ptr::null_mut();
            }
        }
    }
}

thread_local! {
    static IS_HIDDEN: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Whether `spawn_hidden` started this thread.
pub fn is_hidden_thread() -> bool {
    IS_HIDDEN.get()
}

/// Starts a thread of the host's own. It takes none of the program's signals, and `os.fork()` does
/// not warn about it, so it must hold no lock that a forked child would need.
pub fn spawn_hidden(_: Python, name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    let work = || {
        IS_HIDDEN.set(true);
        work();
    };
    // SAFETY: both sets are initialised before they are read, and the GIL guards the count.
    unsafe {
        let (mut all, mut former) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut former);
        // As much stack as a main thread has, since the user's code runs here.
        let spawned = std::thread::Builder::new().name(name.into()).stack_size(16 << 20).spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, &former, ptr::null_mut());
        spawned.map(|_| (*sys::dp_host()).hidden_threads += 1)
    }
}

/// Makes ABCs forget which classes are not theirs, and `singledispatch` what it learnt from them.
pub fn invalidate_abc_caches(abc_module: &Obj) {
    if abc_module.is_instance_of::<PyModule>() {
        // SAFETY: it is a module, and the shim checks which.
        unsafe { sys::dp_bump_abc_token(abc_module.as_ptr()) }
    }
}

pub fn is_c_module(object: &Obj) -> bool {
    // SAFETY: the call follows a test of the type.
    object.is_instance_of::<PyModule>() && unsafe { !ffi::PyModule_GetDef(object.as_ptr()).is_null() }
}

/// Runs `work` as if inside an `except` clause that is handling `exception`, which may be `None`.
pub fn while_handling<T>(exception: &Obj, work: impl FnOnce() -> T) -> T {
    if !exception.is_instance_of::<pyo3::exceptions::PyBaseException>() {
        return work();
    }
    // SAFETY: the getter returns null or a new reference, and the setter takes its own.
    unsafe {
        let former = Bound::from_owned_ptr_or_opt(exception.py(), ffi::PyErr_GetHandledException());
        ffi::PyErr_SetHandledException(exception.as_ptr());
        let result = work();
        ffi::PyErr_SetHandledException(former.as_ref().map_or(ptr::null_mut(), Bound::as_ptr));
        result
    }
}

/// Runs code that has no free variables, as `exec` does.
pub fn execute<'py>(code: &Obj<'py>, globals: &super::Dict<'py>, locals: &super::Dict<'py>) -> PyResult<Obj<'py>> {
    assert!(super::functions::is_code(code) && super::functions::free_names(code).is_empty());
    // SAFETY: the code needs no closure, and the result is null or a new reference.
    unsafe {
        Bound::from_owned_ptr_or_err(code.py(), ffi::PyEval_EvalCode(code.as_ptr(), globals.as_ptr(), locals.as_ptr()))
    }
}
