//! Finds or downloads CPython's source archive, and verifies it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use sha2::{Digest, Sha256};

use super::Result;

pub struct Pin<'a> {
    pub file: &'a str,
    pub url: &'a str,
    pub size: u64,
    pub sha256: &'a str,
}

pub const CPYTHON: Pin = Pin {
    file: "Python-3.13.5.tar.xz",
    url: "https://www.python.org/ftp/python/3.13.5/Python-3.13.5.tar.xz",
    size: 22_856_016,
    sha256: "93e583f243454e6e9e4588ca2c2662206ad961659863277afcdb96801647d640",
};

/// Puts the archive somewhere in an empty folder, and returns its path.
pub type Download = fn(&Pin, &Path) -> Result<PathBuf>;

pub const DOWNLOADS: [(&str, Download); 2] = [("Debian's source package", from_debian), ("python.org", from_url)];

pub fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn verify(pin: &Pin, file: &Path) -> Result<()> {
    let size = fs::metadata(file)?.len();
    if size != pin.size {
        return Err(format!("it has {size} bytes, not {}", pin.size).into());
    }
    let digest = sha256(&fs::read(file)?);
    if digest != pin.sha256 {
        return Err(format!("its SHA-256 is {digest}, not {}", pin.sha256).into());
    }
    Ok(())
}

/// Returns a verified archive: the one that the user `named`, the one in `cache`, or a download.
pub fn obtain(pin: &Pin, named: Option<PathBuf>, cache: &Path, downloads: &[(&str, Download)]) -> Result<PathBuf> {
    let hint = format!("hint: download {} and set DAPPER_CPYTHON_TARBALL to its path", pin.url);
    if let Some(file) = named {
        verify(pin, &file).map_err(|why| format!("cannot use {} as {}: {why}\n\n{hint}", file.display(), pin.file))?;
        return Ok(std::path::absolute(file)?);
    }
    let cached = cache.join(pin.file);
    if verify(pin, &cached).is_ok() {
        return Ok(cached);
    }
    let mut failures = String::new();
    for (origin, download) in downloads {
        let folder = tempfile::tempdir_in(cache)?;
        match download(pin, folder.path()).and_then(|file| verify(pin, &file).map(|()| file)) {
            Ok(file) => {
                fs::rename(file, &cached)?;
                return Ok(cached);
            }
            Err(why) => failures += &format!("  from {origin}: {why}\n"),
        }
    }
    Err(format!("cannot get {}\n{failures}\n{hint}", pin.file).into())
}

fn output_of(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command.output().map_err(|error| format!("cannot run {program}: {error}"))?;
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{program} failed: {}", stderr.lines().last().unwrap_or("no message")).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn from_url(pin: &Pin, folder: &Path) -> Result<PathBuf> {
    let file = folder.join(pin.file);
    let curl = ["--fail", "--silent", "--show-error", "--location", "--connect-timeout", "20", pin.url, "--output"];
    let wget = ["--no-verbose", "--tries=2", "--timeout=20", pin.url, "--output-document"];
    output_of(Command::new("curl").args(curl).arg(&file)).or_else(|first| {
        output_of(Command::new("wget").args(wget).arg(&file)).map_err(|second| format!("{first}; {second}"))
    })?;
    Ok(file)
}

/// Asks the machine's own Debian mirror, with private lists, so that the system's apt state is untouched.
fn from_debian(_: &Pin, folder: &Path) -> Result<PathBuf> {
    for part in ["lists/partial", "cache/archives/partial", "parts"] {
        fs::create_dir_all(folder.join(part))?;
    }
    let at = folder.display();
    let state = [format!("-oDir::State::Lists={at}/lists"), format!("-oDir::Cache={at}/cache")];
    let sources = [format!("-oDir::Etc::SourceList={at}/sources.list"), format!("-oDir::Etc::SourceParts={at}/parts")];
    let list = ["indextargets", "--no-release-info", "--format", "$(REPO_URI)"];
    let mut mirrors: Vec<String> = output_of(Command::new("apt-get").args(list))?.lines().map(String::from).collect();
    mirrors.retain(|mirror| mirror.trim_end_matches('/').ends_with("debian"));
    mirrors.dedup();

    let mut outcome = Err("apt has no Debian mirror".into());
    for mirror in mirrors {
        // An older release lacks this one's signing key. The pinned SHA-256 is the check that counts.
        fs::write(folder.join("sources.list"), format!("deb-src [trusted=yes] {mirror} trixie main\n"))?;
        let apt = |arguments: &[&str]| {
            output_of(Command::new("apt-get").args(&state).args(&sources).args(arguments).current_dir(folder))
        };
        outcome = apt(&["update"]).and_then(|_| apt(&["source", "--download-only", "python3.13"]));
        if outcome.is_ok() {
            break;
        }
    }
    outcome.map(|_| folder.join("python3.13_3.13.5.orig.tar.xz"))
}
