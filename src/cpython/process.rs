//! What a debugger needs of the process and has no safe API.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::OnceLock;

use super::sys;

/// Calls `hook` with the exit status, after the interpreter has ended. There can be one hook.
pub fn on_exit(hook: fn(i32)) {
    static HOOK: OnceLock<fn(i32)> = OnceLock::new();
    unsafe extern "C" fn exiting(status: c_int, _: *mut c_void) {
        let _ = std::panic::catch_unwind(|| HOOK.get().map(|hook| hook(status)));
    }
    if HOOK.set(hook).is_ok() {
        // SAFETY: `exiting` ignores its second argument, and does not unwind.
        unsafe { sys::dp_on_exit(Some(exiting)) }
    }
}

/// Lets go of a socket that a forked child has inherited, without freeing its descriptor's number.
pub fn disown(socket: BorrowedFd) {
    if let Ok(null) = std::fs::File::open("/dev/null") {
        // SAFETY: both descriptors are open, and `socket`'s owner still has an open one afterwards.
        unsafe { libc::dup3(null.as_raw_fd(), socket.as_raw_fd(), libc::O_CLOEXEC) };
    }
}

/// Makes this process ignore a signal. The programs that it starts afterwards do too.
pub fn ignore_signal(signal: rustix::process::Signal) {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(signal.as_raw(), libc::SIG_IGN) };
}
