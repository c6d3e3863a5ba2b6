//! `cargo bench`: builds the unpatched CPython that the figures are compared with, and runs benches/run.py.

#[allow(dead_code)]
#[path = "../build/mod.rs"]
mod steps;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use steps::compile::Recipe;
use steps::{Result, cache};

fn stock_python() -> Result<PathBuf> {
    let (root, recipe) = (cache::root()?, Recipe::stock());
    let entry = cache::entry(&root, &format!("{}-stock", recipe.key()), |scratch, output| {
        eprintln!("Building an unpatched CPython with the same flags. This takes some minutes, once.");
        // The scratch folder may be on another file system.
        let moved = Command::new("mv").arg(recipe.install(&root, scratch)?).arg(output.join("python")).status()?;
        if moved.success() { Ok(()) } else { Err("cannot move the build into the cache".into()) }
    })?;
    Ok(entry.join("python/bin").join(recipe.versioned_name()))
}

fn bench() -> Result<ExitCode> {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR")).join("bench");
    fs::create_dir_all(&scratch)?;
    let status = Command::new(env!("CARGO_BIN_EXE_dapper-python"))
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/run.py"))
        .args(["--stock".as_ref(), stock_python()?.as_os_str(), "--scratch".as_ref(), scratch.as_os_str()])
        .args(env::args_os().skip(1).filter(|argument| argument != "--bench"))
        .env("DAPPER_PYTHON_HOME", scratch.join("home"))
        .status()?;
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn main() -> ExitCode {
    // `cargo test --all-targets` starts this program too, without the flag.
    if !env::args_os().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    bench().unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}
