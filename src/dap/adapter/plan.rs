//! Turns the keys of `launch` into a command to run.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::dap::config::{Console, Launch, Word, Words};
use crate::dap::launcher::Plan;
use crate::debug::Outcome;
use crate::host::Failure;
use crate::host::environment::Environment;

/// The file that a shell would run for `name`, with its links kept, since they mark a virtual environment.
fn locate(name: &OsStr, cwd: &Path) -> Option<PathBuf> {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let mut places = vec![cwd.join(name), cwd.join(name).join("bin/python")];
    if !name.as_encoded_bytes().contains(&b'/') {
        places.splice(..1, std::env::split_paths(&search).map(|folder| folder.join(name)));
    }
    places.into_iter().find(|place| place.is_file())
}

/// What follows the interpreter's options on the command line, and the folder to run in.
fn target(launch: &Launch) -> Outcome<(Vec<OsString>, PathBuf)> {
    let absolute =
        |path: &Path| std::path::absolute(path).map_err(|error| format!("Cannot use {}: {error}", path.display()));
    let is_given = |path: &Path| !path.as_os_str().is_empty();
    let mut cwd = absolute(if is_given(&launch.cwd) { &launch.cwd } else { Path::new(".") })?;
    if !cwd.is_dir() {
        return Err(format!("The folder in `cwd` does not exist: {}", cwd.display()).into());
    }
    let code = launch.code.list().join("\n");
    let arguments = match (is_given(&launch.program), !launch.module.is_empty(), !code.is_empty()) {
        (true, false, false) => {
            let program = absolute(&cwd.join(&launch.program))?;
            if !program.exists() {
                return Err(format!("The file in `program` does not exist: {}", program.display()).into());
            }
            if !is_given(&launch.cwd) {
                cwd = program.with_file_name("");
            }
            vec![program.into()]
        }
        (false, true, false) => vec!["-m".into(), launch.module.clone().into()],
        (false, false, true) => vec!["-c".into(), code.into()],
        _ => return Err("Give exactly one of `program`, `module` and `code`".into()),
    };
    Ok((arguments, cwd))
}

fn environment(launch: &Launch) -> BTreeMap<String, Option<String>> {
    let mut env = BTreeMap::new();
    if launch.console == Console::Internal {
        env.extend(
            [("PYTHONUNBUFFERED", "1"), ("PYTHONIOENCODING", "utf-8")]
                .map(|(name, value)| (name.into(), Some(value.into()))),
        );
    }
    env.extend(launch.env.iter().map(|(name, value)| (name.clone(), value.as_ref().map(Word::text))));
    if !launch.module_search_paths.is_empty() {
        let rest = env.remove("PYTHONPATH").unwrap_or_else(|| std::env::var("PYTHONPATH").ok());
        let folders: Vec<_> = launch.module_search_paths.iter().cloned().chain(rest).collect();
        env.insert("PYTHONPATH".into(), Some(folders.join(":")));
    }
    env
}

/// `own_name` is what this adapter was started as, and `socket` is where the program finds it.
/// Also returns a notice for the user, if the interpreter that they named is passed over.
pub fn make(launch: &Launch, own_name: &OsStr, socket: &Path) -> Outcome<(Plan, Option<String>)> {
    let (target, cwd) = target(launch)?;
    let executable = crate::host::executable().map_err(|failure| failure.message)?;
    let is_ours = |python: &PathBuf| python.canonicalize().is_ok_and(|real| real == executable);
    let own = std::env::current_dir().ok().and_then(|here| locate(own_name, &here)).filter(is_ours);
    let python = own.unwrap_or(executable.clone());
    let (mut command, mut notice) = (vec![python.into(), "dap".into(), "--debuggee".into(), socket.into()], None);

    let mut named = [&launch.python, &launch.python_path, &launch.venv_path].into_iter().map(Words::list);
    let named = named.find(|words| words.first().is_some_and(|name| !name.is_empty())).unwrap_or_default();
    if let Some(name) = named.first() {
        let found = locate(name.as_ref(), &cwd).ok_or(format!("The interpreter in `python` does not exist: {name}"))?;
        let refusal =
            |Failure { message, .. }| format!("Cannot use `python`: {message}. Name an environment for Python 3.13.");
        match Environment::of_script(&found).map_err(refusal)? {
            Some(environment) => command.extend(["--venv".into(), environment.scripts().with_file_name("").into()]),
            None if is_ours(&found) => {}
            None => notice = Some(format!("The program runs on dapper-python, and without the packages of {name}.")),
        }
    }

    command.push("--".into());
    command.extend(named.into_iter().skip(1).chain(launch.python_args.list()).map(OsString::from).chain(target));
    match &launch.args {
        Words::One(Word::Text(line)) => {
            command.splice(..0, ["/bin/sh", "-c", &format!("exec \"$@\" {line}"), "sh"].map(OsString::from));
        }
        words => command.extend(words.list().into_iter().map(OsString::from)),
    }
    Ok((Plan { command, cwd, env: environment(launch) }, notice))
}
