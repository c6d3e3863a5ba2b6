//! Runs each `case_NAME(p)` in tests/cases/*.py as a test, in a fresh process and folder.
//!
//! Files whose names start with `frameworks` run in an environment with tests/support/requirements.txt.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{LazyLock, mpsc};
use std::time::Duration;

use libtest_mimic::{Arguments, Failed, Trial};
use rustix::process::{Pid, Signal, kill_process_group};

const PROGRAM: &str = env!("CARGO_BIN_EXE_dapper-python");
const TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");
/// Only a case that hangs comes near this.
const LIMIT: Duration = Duration::from_secs(600);

/// Runs `command` to its end, and then stops whatever it left running.
fn run(command: &mut Command) -> Result<(), String> {
    let log = tempfile::NamedTempFile::new().map_err(|error| error.to_string())?;
    let output = || log.as_file().try_clone().map_err(|error| error.to_string());
    command.env("DAPPER_PYTHON_HOME", Path::new(SCRATCH).join("home"));
    command.env("DAPPER_CPYTHON_TESTS", concat!(env!("DAPPER_CPYTHON_BUILD"), "/tests"));
    command.env_remove("VIRTUAL_ENV").stdin(Stdio::null()).stdout(output()?).stderr(output()?).process_group(0);
    let mut child = command.spawn().map_err(|error| error.to_string())?;
    let group = Pid::from_child(&child);
    let (sender, ended) = mpsc::channel();
    std::thread::spawn(move || sender.send(child.wait()));
    let status = ended.recv_timeout(LIMIT);
    let _ = kill_process_group(group, Signal::KILL);
    let printed = String::from_utf8_lossy(&fs::read(log.path()).unwrap_or_default()).into_owned();
    match status {
        Ok(Ok(status)) if status.success() => Ok(()),
        Ok(Ok(status)) => Err(format!("{status}\n{printed}")),
        _ => Err(format!("no result in {LIMIT:?}\n{printed}")),
    }
}

static FRAMEWORKS: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| {
    let profile = Path::new(PROGRAM).parent().and_then(Path::file_name).unwrap_or_default();
    let folder = Path::new(SCRATCH).join("frameworks").join(profile);
    let python = folder.join("bin/python");
    let requirements = Path::new(TESTS).join("support/requirements.txt");
    let installed = folder.join("installed.txt");
    if fs::read(&installed).ok() != fs::read(&requirements).ok() {
        run(Command::new(PROGRAM).args(["-m", "venv", "--clear"]).arg(&folder))?;
        run(Command::new(&python).args(["-m", "pip", "install", "--only-binary=:all:", "-r"]).arg(&requirements))?;
        fs::copy(&requirements, &installed).map_err(|error| error.to_string())?;
    }
    Ok(python)
});

fn run_case(file: &Path, case: &str) -> Result<(), Failed> {
    let needs_frameworks = file.file_name().is_some_and(|name| name.to_string_lossy().starts_with("frameworks"));
    let python = if needs_frameworks { FRAMEWORKS.clone()? } else { PROGRAM.into() };
    let folder = tempfile::tempdir()?;
    let mut command = Command::new(python);
    command.arg(Path::new(TESTS).join("support/run.py")).arg("--inside").arg(file).args([case, "hot"]);
    Ok(run(command.current_dir(&folder))?)
}

fn main() -> std::io::Result<std::process::ExitCode> {
    let mut files = fs::read_dir(Path::new(TESTS).join("cases"))?
        .map(|entry| Ok(entry?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "py"));
    files.sort();
    let mut trials = Vec::new();
    for file in files {
        let group = file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let text = std::io::read_to_string(File::open(&file)?)?;
        for name in text.lines().filter_map(|line| line.strip_prefix("def case_")?.split('(').next()) {
            let (file, case) = (file.clone(), format!("case_{name}"));
            trials.push(Trial::test(format!("{group}::{name}"), move || run_case(&file, &case)));
        }
    }
    Ok(libtest_mimic::run(&Arguments::from_args(), trials).exit_code())
}
