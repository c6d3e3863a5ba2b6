//! Patches, configures, compiles and installs CPython in a scratch folder.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::source::{self, CPYTHON, sha256};
use super::{Result, preflight, setting};

/// Stands for the folder that the program later unpacks its standard library into.
pub const PREFIX: &str = "/dapper-python-prefix";
pub const PYDEBUG: bool = cfg!(feature = "pydebug");
const PGO: bool = cfg!(feature = "pgo") && !PYDEBUG;

/// Change this when the steps here or in `pack` give a different result.
const STEPS_VERSION: u32 = 1;
const REQUIRED_MODULES: &str = "import ssl, zlib, ctypes, sqlite3";

/// All that decides what a build contains.
pub struct Recipe {
    patches: Vec<(PathBuf, String)>,
    configure: Vec<String>,
}

impl Recipe {
    /// CPython with the patches in `folder`.
    pub fn patched(folder: &Path) -> Result<Self> {
        let mut patches = Vec::new();
        for file in fs::read_dir(folder)? {
            let path = std::path::absolute(file?.path())?;
            if path.extension().is_some_and(|extension| extension == "patch") {
                let text = fs::read_to_string(&path)?;
                patches.push((path, text));
            }
        }
        patches.sort();
        Ok(Self { patches, ..Self::stock() })
    }

    /// CPython with the same flags and no patch.
    pub fn stock() -> Self {
        let mut configure = vec![format!("--prefix={PREFIX}"), "--with-ensurepip=no".into()];
        if PYDEBUG {
            configure.extend(["--with-pydebug".into(), "OPT=-g1 -O1".into()]);
        } else {
            configure.push("OPT=-DNDEBUG -O3".into());
        }
        if PGO {
            configure.push("--enable-optimizations".into());
        }
        for name in ["CC", "CFLAGS", "CPPFLAGS", "LDFLAGS"] {
            configure.extend(setting(name).map(|value| format!("{name}={value}")));
        }
        configure
            .extend(setting("DAPPER_CONFIGURE").iter().flat_map(|flags| flags.split_whitespace().map(String::from)));
        Self { patches: Vec::new(), configure }
    }

    /// A patch's header is left out, since rewording it changes nothing.
    pub fn key(&self) -> String {
        let diffs: Vec<_> = self.patches.iter().map(|(_, text)| &text[text.find("\ndiff ").unwrap_or(0)..]).collect();
        // Another release of the system has other versions of the libraries that the modules link to.
        let system = fs::read_to_string("/etc/os-release").unwrap_or_default();
        let system: Vec<_> =
            system.lines().filter(|it| it.starts_with("ID=") || it.starts_with("VERSION_ID=")).collect();
        let all = format!(
            "{STEPS_VERSION} {} {system:?} {} {:?} {diffs:?}",
            env::consts::ARCH,
            CPYTHON.sha256,
            self.configure
        );
        format!("3.13.5-{}", &sha256(all.as_bytes())[..16])
    }

    pub fn versioned_name(&self) -> &'static str {
        if PYDEBUG { "python3.13d" } else { "python3.13" }
    }

    /// Returns the root of the installed tree. The source archive is kept in `cache`.
    pub fn install(&self, cache: &Path, scratch: &Path) -> Result<PathBuf> {
        preflight::check_tools()?;
        let named = setting("DAPPER_CPYTHON_TARBALL").map(PathBuf::from);
        let tarball = source::obtain(&CPYTHON, named, cache, &source::DOWNLOADS)?;
        let tree = scratch.join("cpython");
        fs::create_dir(&tree)?;
        let step = |what: &str, command: &mut Command| run(what, command.current_dir(&tree), &scratch.join("log"));
        step("unpack", Command::new("tar").args(["--strip-components=1", "--no-same-owner", "-xJf"]).arg(tarball))?;
        for (patch, _) in &self.patches {
            step("patch", Command::new("patch").args(["-p1", "--batch", "--fuzz=0", "-i"]).arg(patch))?;
        }
        step("configure", Command::new("./configure").args(&self.configure))?;

        let jobs = format!("-j{}", env::var("NUM_JOBS").unwrap_or("2".into()));
        // A test that fails, as one does where SIGINT is ignored, has still given its profile.
        let make = [&jobs, "CFLAGSFORSHARED=-fPIE", "PROFILE_TASK=-m test --pgo || true"];
        step("compile", Command::new("make").args(make))?;
        // `--help` skips the step that byte-compiles the test suite three times.
        let destination = format!("DESTDIR={}", scratch.display());
        step("install", Command::new("make").args(make).args(["altinstall", "COMPILEALL_OPTS=--help", &destination]))?;

        let root = scratch.join(&PREFIX[1..]);
        let python = || Command::new(root.join("bin").join(self.versioned_name()));
        step("check", python().args(["-I", "-c", REQUIRED_MODULES]))?;
        let compile_all = ["-I", "-m", "compileall", "-qf", "-j0", "--invalidation-mode=timestamp", "-x/test/"];
        step("byte-compile", python().args(compile_all).arg(root.join("lib/python3.13")))?;
        step("add pip to", python().args(["-I", "-m", "ensurepip"]))?;
        fs::rename(tree.join(format!("lib{}.a", self.versioned_name())), root.join("libcpython.a"))?;
        Ok(root)
    }
}

fn run(what: &str, command: &mut Command, log: &Path) -> Result<()> {
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("PYTHON") || ["MAKEFLAGS", "MFLAGS", "DESTDIR", "VIRTUAL_ENV"].contains(&&*text) {
            command.env_remove(&name);
        }
    }
    let file = File::create(log)?;
    let status = command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).status();
    if status.map_err(|error| format!("cannot {what} CPython: {}: {error}", command.get_program().display()))?.success()
    {
        return Ok(());
    }
    let text = String::from_utf8_lossy(&fs::read(log)?).into_owned();
    let lines: Vec<_> = text.lines().collect();
    let tail = lines[lines.len().saturating_sub(40)..].join("\n");
    Err(format!("cannot {what} CPython:\n{tail}\n\nhint: nothing was cached; fix the cause above and build again")
        .into())
}
