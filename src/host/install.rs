//! Unpacks the standard library that the program carries, once for each user.
//!
//! The library goes in the cache, where each build has its own folder and all can be made again.
//! `site-packages` and `bin` link to the data folder, so installed packages outlive both.

use std::env;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use super::Failure;

const RUNTIME: &[u8] = include_bytes!(concat!(env!("DAPPER_CPYTHON_BUILD"), "/runtime.tar.zst"));
const SITE: &[u8] = include_bytes!(concat!(env!("DAPPER_CPYTHON_BUILD"), "/site.tar.zst"));
const LIBRARY: &str = "lib/python3.13";
const STAGING: &str = "unpacking-";
const SHARED_WITH_DATA: [&str; 2] = ["lib/python3.13/site-packages", "bin"];

/// Returns Python's home folder, ready for use.
pub fn home() -> Result<PathBuf, Failure> {
    let attempt = |cache: PathBuf, data: PathBuf| {
        let home = cache.join(env!("DAPPER_CPYTHON_KEY"));
        prepare(&home, &data.join("3.13")).map(|()| home).map_err(|error| Failure {
            message: format!("cannot unpack the standard library into {}: {error}", cache.display()),
            hint: "set DAPPER_PYTHON_HOME to a folder that you can write to and that has 100 MB free".into(),
        })
    };
    let under = |root: PathBuf| attempt(root.join("cache"), root.join("data"));
    if let Some(root) = env::var_os("DAPPER_PYTHON_HOME").and_then(|root| std::path::absolute(root).ok()) {
        return under(root);
    }
    let usual = user_folder("XDG_CACHE_HOME", ".cache").zip(user_folder("XDG_DATA_HOME", ".local/share"));
    match usual.map(|(cache, data)| attempt(cache, data)) {
        Some(Ok(home)) => Ok(home),
        // A service account or a container may have no home that it can write to.
        failed => private_temporary_folder().map(under).or(failed).unwrap_or_else(|| {
            Err(Failure {
                message: "there is no folder to unpack the standard library into".into(),
                hint: "set DAPPER_PYTHON_HOME to a folder that you can write to".into(),
            })
        }),
    }
}

fn user_folder(variable: &str, in_home: &str) -> Option<PathBuf> {
    let named = env::var_os(variable).map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(named.or_else(|| Some(env::home_dir()?.join(in_home))).filter(|it| it.is_absolute())?.join("dapper-python"))
}

/// Code is loaded from it, so it must be this user's and closed to others.
fn private_temporary_folder() -> Option<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let folder = env::temp_dir().join(format!("dapper-python-{user}"));
    let _ = DirBuilder::new().mode(0o700).create(&folder);
    let found = fs::symlink_metadata(&folder).ok()?;
    (found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0).then_some(folder)
}

fn prepare(home: &Path, data: &Path) -> io::Result<()> {
    if home.as_os_str().as_encoded_bytes().contains(&b':') {
        return Err(io::Error::other("Python cannot use a folder with a colon in its path"));
    }
    let is_whole = || home.join(LIBRARY).join("os.py").exists() && home.join(SHARED_WITH_DATA[0]).exists();
    if is_whole() {
        return Ok(());
    }
    let cache = home.parent().expect("the home is inside the cache");
    fs::create_dir_all(cache)?;
    let lock = fs::File::create(cache.join("lock"))?;
    lock.lock()?;
    if is_whole() {
        return Ok(());
    }
    for entry in fs::read_dir(cache)?.flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(STAGING.as_bytes()) {
            // A start that was killed left it. It is in nobody's way if it cannot be removed.
            let _ = fs::remove_dir_all(entry.path());
        }
    }
    if !data.exists() {
        create_whole(data, |folder| unpack(SITE, folder))?;
    }
    match fs::remove_dir_all(home) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    create_whole(home, |folder| {
        unpack(RUNTIME, folder)?;
        for shared in SHARED_WITH_DATA {
            fs::create_dir_all(data.join(shared))?;
            symlink(data.join(shared), folder.join(shared))?;
        }
        let stubs = data.join(SHARED_WITH_DATA[0]).join("hot-stubs");
        fs::create_dir_all(&stubs)?;
        fs::write(stubs.join("__init__.pyi"), super::HOT_STUBS)?;
        correct_paths(&folder.join(LIBRARY), home)
    })
}

/// Fills a folder beside `target` and renames it, so that `target` is never seen in part.
fn create_whole(target: &Path, fill: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let parent = target.parent().expect("the target is inside a folder of ours");
    fs::create_dir_all(parent)?;
    let staging = tempfile::Builder::new().prefix(STAGING).tempdir_in(parent)?;
    let content = staging.path().join("content");
    fs::create_dir(&content)?;
    fill(&content)?;
    // Another process may have made it in the meantime.
    fs::rename(&content, target).or_else(|error| if target.exists() { Ok(()) } else { Err(error) })
}

fn unpack(archive: &[u8], folder: &Path) -> io::Result<()> {
    tar::Archive::new(zstd::Decoder::with_buffer(archive)?).unpack(folder)
}

/// Puts the real home into what `sysconfig` reads, so that extensions can be compiled.
fn correct_paths(library: &Path, home: &Path) -> io::Result<()> {
    let home = home.to_string_lossy();
    for entry in fs::read_dir(library)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let (file, spelling) = if name.starts_with("_sysconfigdata") {
            (entry.path(), home.replace('\\', "\\\\").replace('\'', "\\'").replace('"', "\\\""))
        } else if name.starts_with("config-") {
            (entry.path().join("Makefile"), home.to_string())
        } else {
            continue;
        };
        fs::write(&file, fs::read_to_string(&file)?.replace(env!("DAPPER_CPYTHON_PREFIX"), &spelling))?;
    }
    Ok(())
}
