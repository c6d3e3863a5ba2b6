//! What the interpreter needs from the machine before it starts.

pub mod environment;
mod install;

use std::path::PathBuf;

pub use install::home;

/// The types of the `hot` module, which type checkers find in site-packages.
pub const HOT_STUBS: &str = include_str!("../hot.pyi");

/// An error for the terminal: what failed, and what to do about it.
#[derive(Debug)]
pub struct Failure {
    pub message: String,
    pub hint: String,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "error: {}\n\nhint: {}", self.message, self.hint)
    }
}

/// The file that new virtual environments link to: this one, unless it is an environment's copy of another.
pub fn base_executable() -> Result<PathBuf, Failure> {
    let own = executable()?;
    let original = || {
        let settings = std::fs::read_to_string(own.parent()?.parent()?.join("pyvenv.cfg")).ok()?;
        let named = PathBuf::from(settings.lines().find_map(|line| line.strip_prefix("executable = "))?);
        // The program may be installed in an environment of some other Python.
        (named.metadata().ok()?.len() == own.metadata().ok()?.len()).then_some(named)
    };
    Ok(original().unwrap_or(own))
}

/// This program's own file, even when it was started through a virtual environment's link.
pub fn executable() -> Result<PathBuf, Failure> {
    std::env::current_exe().map_err(|error| Failure {
        message: format!("cannot find this program's own file: {error}"),
        hint: "mount /proc, and run it again".into(),
    })
}
