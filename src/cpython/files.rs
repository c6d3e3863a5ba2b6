//! Questions about files that have no safe wrapper elsewhere.

use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

/// Missing from the `libc` crate for some targets.
const F_SETSIG: i32 = 10;
/// ext4, XFS, Btrfs, tmpfs, overlayfs, F2FS and ZFS. Network file systems refuse leases for reasons of their own.
const LOCAL_FILE_SYSTEMS: [u32; 7] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0x794c_7630, 0xf2f5_2010, 0x2fc1_2fc1];

/// Whether any process has the file open for writing, if the kernel will tell: it grants a read lease only if none has.
pub fn is_open_for_writing(path: &Path) -> Option<bool> {
    let file = rustix::fs::open(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()).ok()?;
    if !LOCAL_FILE_SYSTEMS.contains(&(rustix::fs::fstatfs(&file).ok()?.f_type as u32)) {
        return None;
    }
    // SAFETY: the descriptor is open, and each of these commands takes an integer.
    let control = |command, value: i32| unsafe { libc::fcntl(file.as_raw_fd(), command, value) } == 0;
    // A writer that comes during the lease causes a signal, and the default one would end the program.
    if control(F_SETSIG, libc::SIGURG) && control(libc::F_SETLEASE, libc::F_RDLCK) {
        // Closing is not enough if another thread has just forked.
        control(libc::F_SETLEASE, libc::F_UNLCK);
        return Some(false);
    }
    (std::io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)).then_some(true)
}
