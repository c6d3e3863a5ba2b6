//! A folder of finished builds, shared by every profile and checkout.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::{Result, setting};

/// The folder that holds the entries and the source archive.
pub fn root() -> Result<PathBuf> {
    if let Some(folder) = setting("DAPPER_BUILD_CACHE") {
        return Ok(std::path::absolute(folder)?);
    }
    let base = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|folder| folder.is_absolute())
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .ok_or("there is no home folder to build CPython in\n\nhint: set DAPPER_BUILD_CACHE to a folder")?;
    Ok(base.join("dapper-python-build"))
}

/// Returns the entry called `key`, first calling `make(scratch, output)` if there is none.
///
/// An entry appears by one rename after `make` succeeds, so a failed or killed build leaves
/// nothing that a later one would use.
pub fn entry(root: &Path, key: &str, make: impl FnOnce(&Path, &Path) -> Result<()>) -> Result<PathBuf> {
    let entry = root.join(key);
    if entry.is_dir() {
        return Ok(entry);
    }
    let lock =
        fs::create_dir_all(root).and_then(|()| File::create(root.join(format!("{key}.lock")))).map_err(|error| {
            format!(
                "cannot write to {}: {error}\n\nhint: set DAPPER_BUILD_CACHE to a folder that you can write to",
                root.display()
            )
        })?;
    lock.lock()?;
    if entry.is_dir() {
        return Ok(entry);
    }
    let prefix = format!("{key}.unfinished-");
    for leftover in fs::read_dir(root)?.flatten() {
        if leftover.file_name().to_string_lossy().starts_with(&prefix) {
            // The compiler of a killed build may still be writing there; the next build tries again.
            let _ = fs::remove_dir_all(leftover.path());
        }
    }
    let unfinished = || tempfile::Builder::new().prefix(&prefix).tempdir_in(root);
    let output = unfinished()?;
    // CPython's Makefile does not quote its paths.
    let plain = |c: char| c.is_ascii_alphanumeric() || "/._-".contains(c);
    let scratch = if root.to_string_lossy().chars().all(plain) { unfinished()? } else { tempfile::tempdir()? };
    make(scratch.path(), output.path())?;
    fs::rename(output.path(), &entry)?;
    Ok(entry)
}
