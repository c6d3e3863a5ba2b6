//! Runs CPython's own tests through the program: `cargo test --test cpython [-- ARGUMENTS]`.
//!
//! The arguments are those of `python -m test`. With none, it runs the files that cover what the patches touch.

use std::path::Path;
use std::process::{Command, ExitCode};
use std::{env, fs, io};

const PROGRAM: &str = env!("CARGO_BIN_EXE_dapper-python");
const SUITE: &str = concat!(env!("DAPPER_CPYTHON_BUILD"), "/tests");
const NEAR_THE_PATCHES: &str = "-j0 -W test_gc test_dict test_set test_weakref test_descr test_class test_frame \
    test_generators test_functools test_collections test_ordered_dict test_monitoring test_deque test_exceptions";

fn main() -> io::Result<ExitCode> {
    let home = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    // test_external_inspection looks for the interpreter among a process's files by this name.
    let program = home.path().join("python");
    fs::hard_link(PROGRAM, &program)?;
    let python = || {
        let mut command = Command::new(&program);
        // The suite expects the settings of a Python that nobody has configured.
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PYTHON")) {
            command.env_remove(name);
        }
        command.env("DAPPER_PYTHON_HOME", home.path());
        command
    };
    // The suite goes inside the library, where the isolated interpreters that it starts will look.
    let printed = python().args(["-c", "import os; print(os.path.dirname(os.__file__))"]).output()?.stdout;
    let printed = String::from_utf8_lossy(&printed);
    let library = Path::new(printed.trim_end());
    assert!(library.is_absolute(), "the program does not start");
    for entry in fs::read_dir(SUITE)? {
        let entry = entry?.path();
        let folder = if entry.is_dir() { library.into() } else { library.join("lib-dynload") };
        assert!(Command::new("cp").arg("-R").args([entry, folder]).status()?.success());
    }

    let mut arguments: Vec<_> = env::args().skip(1).collect();
    if arguments.is_empty() {
        arguments.extend(NEAR_THE_PATCHES.split_whitespace().map(String::from));
    }
    let status = python().args(["-m", "test"]).args(arguments).status()?;
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
