//! Finds what is missing before a build that takes minutes.

use std::env;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use super::Result;

/// What is needed, and its package on Debian and on Fedora.
type Need = (&'static str, &'static str, &'static str);

const COMPILER: Need = ("a C compiler", "build-essential", "gcc");
const TOOLS: [Need; 4] =
    [("make", "make", "make"), ("patch", "patch", "patch"), ("tar", "tar", "tar"), ("xz", "xz-utils", "xz")];
const HEADERS: [Need; 4] = [
    ("openssl/ssl.h", "libssl-dev", "openssl-devel"),
    ("zlib.h", "zlib1g-dev", "zlib-devel"),
    ("ffi.h", "libffi-dev", "libffi-devel"),
    ("sqlite3.h", "libsqlite3-dev", "sqlite-devel"),
];

/// Headers without which Python works, but lacks the module that is named.
const OPTIONAL: [(&str, Need); 3] = [
    ("bz2", ("bzlib.h", "libbz2-dev", "bzip2-devel")),
    ("lzma", ("lzma.h", "liblzma-dev", "xz-devel")),
    ("readline", ("readline/readline.h", "libreadline-dev", "readline-devel")),
];

pub fn check_target() -> Result<()> {
    let variable = |name| env::var(name).unwrap_or_default();
    if variable("CARGO_CFG_TARGET_OS") != "linux" || variable("CARGO_CFG_TARGET_POINTER_WIDTH") != "64" {
        return Err("dapper-python needs 64-bit Linux\n\nhint: use a Linux container, or WSL on Windows".into());
    }
    if variable("HOST") != variable("TARGET") {
        return Err("CPython cannot be cross-compiled here\n\nhint: build on the target machine".into());
    }
    Ok(())
}

fn quiet(command: &mut Command) -> &mut Command {
    command.stdout(Stdio::null()).stderr(Stdio::null())
}

fn can_include(header: &str) -> bool {
    // The shell splits these variables as configure will.
    let script = "${CC:-cc} $CPPFLAGS $CFLAGS -fsyntax-only -x c -";
    let compile = || {
        let mut child = quiet(Command::new("sh").args(["-c", script])).stdin(Stdio::piped()).spawn().ok()?;
        let written = writeln!(child.stdin.take()?, "#include <stdio.h>\n#include <{header}>");
        Some(child.wait().ok()?.success() && written.is_ok())
    };
    compile().unwrap_or(false)
}

pub fn check_tools() -> Result<()> {
    let mut missing: Vec<Need> =
        TOOLS.into_iter().filter(|(tool, ..)| quiet(Command::new(tool).arg("--version")).status().is_err()).collect();
    let has_compiler = can_include("stdio.h");
    if has_compiler {
        missing.extend(HEADERS.into_iter().filter(|(header, ..)| !can_include(header)));
    } else {
        missing.push(COMPILER);
    }
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.iter().map(|need| need.0).collect::<Vec<_>>().join(", ");
    if !has_compiler {
        missing.extend(HEADERS);
    }
    let packages = |pick: fn(&Need) -> &str| missing.iter().map(pick).collect::<Vec<_>>().join(" ");
    Err(format!(
        "cannot build CPython without {names}\n\n\
         hint: on Debian or Ubuntu, run `sudo apt-get install {}`\n\
         hint: on Fedora, run `sudo dnf install {}`",
        packages(|need| need.1),
        packages(|need| need.2),
    )
    .into())
}

/// One warning for each commonly used module that the build in `entry` is going to lack.
pub fn warnings(entry: &Path) -> Vec<String> {
    let describe = |(module, (_, debian, fedora)): (&str, Need)| {
        format!(
            "this Python has no `{module}` module; to get it, install {debian} ({fedora} on Fedora), \
             delete {} and build again",
            entry.display()
        )
    };
    OPTIONAL.into_iter().filter(|(_, (header, ..))| !can_include(header)).map(describe).collect()
}
