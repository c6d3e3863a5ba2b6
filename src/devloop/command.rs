//! The `run` command line, and the `python` command line that it stands for.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::Settings;
use crate::host::environment::{self, Environment};
use crate::host::{self, Failure};

/// Run a Python program, and apply each save to it while it runs.
#[derive(Parser)]
#[command(name = "dapper-python run", version, override_usage = USAGE, after_help = EXAMPLES)]
pub struct Run {
    /// Run a module, as `python -m` does
    #[arg(short)]
    module: bool,
    /// Use this environment's packages [default: the active one, or ./.venv]
    #[arg(long, value_name = "FOLDER")]
    venv: Option<PathBuf>,
    /// Restart when an edit needs it, and on the next save after a crash
    #[arg(long)]
    pub restart: bool,
    #[command(flatten)]
    pub settings: Settings,
    /// A script, module or console script, and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    program: Vec<OsString>,
}

const USAGE: &str = "dapper-python run [OPTIONS] (SCRIPT | -m MODULE | COMMAND) [ARGS]...";
const EXAMPLES: &str = "Examples:
  dapper-python run app.py
  dapper-python run uvicorn api:app
  dapper-python run python -X dev manage.py runserver";

/// What to start the interpreter with.
pub struct Launch {
    pub arguments: Vec<OsString>,
    pub environment: Option<Environment>,
}

impl Run {
    /// `launcher` is this process's `argv[0]`.
    pub fn launch(&self, launcher: &OsStr) -> Result<Launch, Failure> {
        let (first, rest) = self.program.split_first().expect("clap requires a program");
        let target = Path::new(first);
        let is_command = !first.as_encoded_bytes().contains(&b'/');
        // A command that is given by its path says which environment it belongs to.
        let own = if is_command || self.venv.is_some() { None } else { Environment::of_script(target)? };
        let mut environment =
            own.map_or_else(|| Environment::choose(self.venv.as_deref(), launcher), |it| Ok(Some(it)))?;
        let leading = if self.module {
            vec!["-m".into(), first.clone()]
        } else if is_python(target) {
            Vec::new()
        } else if target.exists() && (!target.is_dir() || target.join("__main__.py").exists()) {
            // `--` keeps a name that starts with a dash from being read as an option.
            first.as_encoded_bytes().starts_with(b"-").then(|| "--".into()).into_iter().chain([first.clone()]).collect()
        } else {
            let script = console_script(target, is_command, environment.as_ref())?;
            if environment.is_none() {
                environment = Environment::of_script(&script)?;
            }
            vec![script.into()]
        };
        let launcher = environment.as_ref().map_or_else(|| launcher.into(), Environment::launcher);
        Ok(Launch { arguments: [&[launcher], &leading[..], rest].concat(), environment })
    }
}

/// Whether the user has put `run` in front of a whole `python` command.
fn is_python(target: &Path) -> bool {
    let version = target.file_name().and_then(|name| name.to_str()?.strip_prefix("python"));
    version.is_some_and(|version| version.chars().all(|it| it.is_ascii_digit() || it == '.'))
}

fn console_script(name: &Path, is_command: bool, environment: Option<&Environment>) -> Result<PathBuf, Failure> {
    let shown = name.display();
    let first = environment.map_or_else(|| host::home().map(|home| home.join("bin")), |it| Ok(it.scripts()))?;
    let folders = [first].into_iter().chain(environment::search_path()).filter(|_| is_command);
    let found: Vec<_> = folders.map(|folder| folder.join(name)).filter(|file| file.is_file()).collect();
    if let Some(script) = found.iter().find(|file| is_python_script(file)) {
        return Ok(script.clone());
    }
    let (message, hint) = match found.first() {
        Some(other) => (
            format!("{} is not a Python script", other.display()),
            "name the Python program that it starts, as a file or with `-m MODULE`".into(),
        ),
        None if name.is_dir() => (format!("the folder {shown} has no __main__.py"), "name a script in it".into()),
        None if !is_command || name.extension().is_some_and(|it| it == "py") => {
            (format!("there is no file {shown}"), "check its name, and the folder that you are in".into())
        }
        None => (
            format!("there is no file or command named `{shown}`"),
            format!("install it in the project's environment, name that with `--venv`, or try `-m {shown}`"),
        ),
    };
    Err(Failure { message, hint })
}

fn is_python_script(file: &Path) -> bool {
    let mut start = Vec::new();
    let _ = std::fs::File::open(file).and_then(|file| file.take(4096).read_to_end(&mut start));
    let start = String::from_utf8_lossy(&start);
    let mut lines = start.lines();
    // Installers go through the shell when the interpreter's path is long or has a space.
    lines.next().is_some_and(|line| line.starts_with("#!") && line.contains("python"))
        || lines.next().is_some_and(|line| line.starts_with("'''exec'"))
}
