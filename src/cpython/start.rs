//! The process's entry point, and the interpreter's start and end.

use std::ffi::{CString, OsString, c_char, c_int};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use pyo3::prelude::*;

use super::{Obj, sys};

/// Rust's own `main` would first reopen closed standard streams and install signal handlers,
/// which `python` does not do.
#[cfg_attr(not(test), unsafe(no_mangle))]
#[cfg_attr(test, allow(dead_code))]
extern "C" fn main(argc: c_int, argv: *const *const c_char) -> c_int {
    // SAFETY: C's start-up code passes `argc` pointers to NUL-terminated strings.
    let argument = |index| unsafe { std::ffi::CStr::from_ptr(*argv.add(index)) };
    let arguments = (0..argc as usize).map(|index| OsString::from_vec(argument(index).to_bytes().into())).collect();
    std::panic::catch_unwind(|| crate::cli::dispatch(arguments)).unwrap_or(70)
}

/// The places where the patches call the host. `pycore_host.h` gives their arguments.
pub enum Hook {
    Remap,
    ModuleStarts,
    CacheCreated,
    Finalizing,
}

pub fn set_hook(hook: Hook, callable: Obj) {
    // SAFETY: the GIL is held, and the reference is never given up.
    unsafe {
        let host = sys::dp_host();
        *match hook {
            Hook::Remap => &raw mut (*host).remap,
            Hook::ModuleStarts => &raw mut (*host).module_starts,
            Hook::CacheCreated => &raw mut (*host).cache_created,
            Hook::Finalizing => &raw mut (*host).finalizing,
        } = callable.into_ptr();
    }
}

/// Does what `python` does with `arguments`, and returns the exit status. Call it once.
///
/// `prepare` runs when the interpreter is ready, before the user's program.
pub fn run_interpreter(
    arguments: &[OsString],
    home: &Path,
    executable: &Path,
    prepare: impl FnOnce(Python) -> PyResult<()>,
) -> i32 {
    use crate::hot::hot;
    pyo3::append_to_inittab!(hot);

    let c_string = |bytes: &[u8]| CString::new(bytes).expect("arguments and paths hold no NUL");
    let owned: Vec<_> = arguments.iter().map(|argument| c_string(argument.as_bytes())).collect();
    let argv: Vec<_> = owned.iter().map(|argument| argument.as_ptr().cast_mut()).collect();
    let (home, executable) = (c_string(home.as_os_str().as_bytes()), c_string(executable.as_os_str().as_bytes()));
    // SAFETY: the strings outlive the call, which copies them.
    unsafe { sys::dp_initialize(argv.len() as c_int, argv.as_ptr(), home.as_ptr(), executable.as_ptr()) };

    let prepared = Python::attach(|py| prepare(py).map_err(|error| error.print(py)));
    // SAFETY: the interpreter is initialised and this thread holds the GIL.
    prepared.map_or(1, |()| unsafe { sys::Py_RunMain() })
}
