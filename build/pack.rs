//! Sorts an installed CPython into what the program carries, links and is tested with.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::Result;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    /// The standard library and headers.
    Runtime,
    /// pip, which starts off the user's own site-packages.
    Site,
    /// CPython's test suite, which only this project's tests use.
    Tests,
    Unused,
}

fn part_of(path: &Path) -> Part {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_test_module = ["_test", "xx", "_xxtest", "_ctypes_test"].iter().any(|start| name.starts_with(start));
    let is_in_test_package =
        ["lib/python3.13/test", "lib/python3.13/idlelib/idle_test"].iter().any(|it| path.starts_with(it));
    if path.starts_with("lib/python3.13/site-packages") {
        Part::Site
    } else if is_in_test_package || is_test_module && name.ends_with(".so") {
        Part::Tests
    } else if name.ends_with(".a") || name.ends_with(".o") {
        Part::Unused
    } else if path.starts_with("lib/python3.13") || path.starts_with("include") {
        Part::Runtime
    } else {
        Part::Unused
    }
}

fn list_files(root: &Path, folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(root.join(folder))? {
        let entry = entry?;
        let path = folder.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            list_files(root, &path, files)?;
        } else {
            files.push(path);
        }
    }
    Ok(())
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to.parent().ok_or("a file has no folder")?)?;
    fs::copy(from, to)?;
    Ok(())
}

/// Fills `output` with `libcpython.a`, `include/`, `tests/`, `runtime.tar.zst` and `site.tar.zst`.
pub fn pack(root: &Path, output: &Path) -> Result<()> {
    let mut files = Vec::new();
    list_files(root, Path::new(""), &mut files)?;
    files.sort();
    for (part, name) in [(Part::Runtime, "runtime.tar.zst"), (Part::Site, "site.tar.zst")] {
        // Modification times are kept, because byte-compiled files are checked against them.
        let mut archive = tar::Builder::new(zstd::Encoder::new(File::create(output.join(name))?, 9)?);
        for file in files.iter().filter(|file| part_of(file) == part) {
            archive.append_path_with_name(root.join(file), file)?;
        }
        archive.into_inner()?.finish()?.sync_all()?;
    }
    for file in &files {
        if file.starts_with("include") || file == Path::new("libcpython.a") {
            copy(&root.join(file), &output.join(file))?;
        } else if part_of(file) == Part::Tests {
            let inside = file.strip_prefix("lib/python3.13/lib-dynload").or(file.strip_prefix("lib/python3.13"))?;
            copy(&root.join(file), &output.join("tests").join(inside))?;
        }
    }
    Ok(())
}
