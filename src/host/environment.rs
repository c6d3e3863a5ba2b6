//! Chooses the virtual environment whose packages a program uses.
//!
//! The environment may have been made by any Python 3.13. The interpreter is told that it was started as
//! that environment's `python`, so `site` sets up the paths as usual, and the standard library stays ours.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};

use pyo3::prelude::*;

use super::Failure;

/// Names the environment for children that are started through `sys.executable`.
const INHERITED: &str = "DAPPER_PYTHON_VENV";
const SERIES: &str = "3.13";

pub struct Environment {
    root: PathBuf,
}

impl Environment {
    /// The first of: `named`, the one that holds `launcher` (`argv[0]`), the active one, and `./.venv`.
    pub fn choose(named: Option<&Path>, launcher: &OsStr) -> Result<Option<Self>, Failure> {
        let implied = || {
            let others = [env::var_os("VIRTUAL_ENV").filter(|it| !it.is_empty()), Some(".venv".into())];
            root_of(launcher).or_else(|| others.into_iter().flatten().map(PathBuf::from).find(|it| is_root(it)))
        };
        named.map(Path::to_owned).or_else(implied).map(|root| Self::open(&root)).transpose()
    }

    /// The one that the parent process chose, unless `launcher` names another.
    pub fn inherited(launcher: &OsStr) -> Option<Self> {
        let root = PathBuf::from(env::var_os(INHERITED)?);
        (root_of(launcher).is_none() && is_root(&root)).then_some(Self { root })
    }

    /// The one that `script` was installed in.
    pub fn of_script(script: &Path) -> Result<Option<Self>, Failure> {
        root_of(script.as_os_str()).map(|root| Self::open(&root)).transpose()
    }

    fn open(root: &Path) -> Result<Self, Failure> {
        let shown = root.display();
        let config = fs::read(root.join("pyvenv.cfg")).map_err(|error| Failure {
            message: format!("{shown} is not a virtual environment: cannot read its pyvenv.cfg: {error}"),
            hint: format!("name the folder that holds pyvenv.cfg, or make one with `dapper-python -m venv {shown}`"),
        })?;
        match series_of(root, &String::from_utf8_lossy(&config)).filter(|series| series != SERIES) {
            None => Ok(Self { root: std::path::absolute(root).unwrap_or_else(|_| root.into()) }),
            Some(series) => Err(Failure {
                message: format!(
                    "the environment {shown} is for Python {series}, and dapper-python is Python {SERIES}"
                ),
                hint: format!(
                    "make one for {SERIES} with the same packages, and add `--venv .venv313` after `run`:\n    \
                     {shown}/bin/python -m pip freeze > frozen.txt\n    \
                     dapper-python -m venv .venv313\n    \
                     .venv313/bin/python -m pip install -r frozen.txt"
                ),
            }),
        }
    }

    /// The folder of its console scripts.
    pub fn scripts(&self) -> PathBuf {
        self.root.join("bin")
    }

    /// What the interpreter must be given as `argv[0]`.
    pub fn launcher(&self) -> OsString {
        self.scripts().join("python").into()
    }

    /// Keeps `sys.executable` on this program, in this environment. Call it once the interpreter is ready.
    pub fn enter(&self, py: Python) -> PyResult<()> {
        let Ok(executable) = super::executable() else { return Ok(()) };
        if fs::canonicalize(self.launcher()).is_ok_and(|python| python == executable) {
            return Ok(());
        }
        py.import("sys")?.setattr("executable", executable.as_os_str())?;
        py.import("os")?.getattr("environ")?.set_item(INHERITED, self.root.as_os_str())
    }
}

fn is_root(folder: &Path) -> bool {
    folder.join("pyvenv.cfg").is_file()
}

/// The folders in which the shell looks for a command.
pub fn search_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect()
}

fn root_of(program: &OsStr) -> Option<PathBuf> {
    let file = match program.as_encoded_bytes().contains(&b'/') {
        true => program.into(),
        false => search_path().into_iter().map(|folder| folder.join(program)).find(|file| file.is_file())?,
    };
    let file = std::path::absolute(file).ok()?;
    file.parent().filter(|folder| folder.ends_with("bin"))?.parent().filter(|root| is_root(root)).map(Path::to_owned)
}

/// Such as `3.12`, or `3.13t` for a free-threaded build, whose wheels are not ours either.
fn series_of(root: &Path, config: &str) -> Option<String> {
    let mut settings = config.lines().filter_map(|line| line.split_once('='));
    // `venv` writes the first key; uv and virtualenv write the second.
    let version = settings.find(|(key, _)| matches!(key.trim(), "version" | "version_info"));
    let stated = version.map(|(_, version)| version.trim().split('.').take(2).collect::<Vec<_>>().join("."));
    if stated.as_ref().is_some_and(|series| series != SERIES) || root.join(format!("lib/python{SERIES}")).is_dir() {
        return stated;
    }
    let mut libraries = fs::read_dir(root.join("lib")).into_iter().flatten().flatten();
    libraries.find_map(|entry| Some(entry.file_name().to_str()?.strip_prefix("python")?.to_owned())).or(stated)
}
