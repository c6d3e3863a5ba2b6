//! The keys of `launch` and `attach`. docs/debugger.md describes them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;

use super::address::Address;
use crate::debug::{Backend, Outcome, Settings};
use crate::devloop;

/// Helix sends a string of digits as a number, and others send a port as a string.
#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "expected a string")]
pub enum Word {
    Text(String),
    Number(serde_json::Number),
    Flag(bool),
}

impl Word {
    pub fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
            Self::Flag(flag) => flag.to_string(),
        }
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string or a list of strings")]
pub enum Words {
    One(Word),
    Many(Vec<Word>),
}

impl Default for Words {
    fn default() -> Self {
        Self::Many(Vec::new())
    }
}

impl Words {
    pub fn list(&self) -> Vec<String> {
        match self {
            Self::One(word) => vec![word.text()],
            Self::Many(words) => words.iter().map(Word::text).collect(),
        }
    }
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub enum Console {
    #[default]
    #[serde(rename = "internalConsole")]
    Internal,
    IntegratedTerminal,
    ExternalTerminal,
}

/// How to start the program.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Launch {
    pub program: PathBuf,
    pub module: String,
    pub code: Words,
    pub args: Words,
    pub cwd: PathBuf,
    pub env: BTreeMap<String, Option<Word>>,
    pub python: Words,
    pub python_path: Words,
    pub python_args: Words,
    pub venv_path: Words,
    pub module_search_paths: Vec<String>,
    pub console: Console,
    pub console_title: Option<String>,
    pub on_terminate: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Endpoint {
    host: Option<String>,
    port: Option<Word>,
}

/// Where to find a program that is already running.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Attach {
    connect: Option<Endpoint>,
    #[serde(flatten)]
    direct: Endpoint,
}

impl Attach {
    pub fn address(&self) -> Outcome<Address> {
        let Endpoint { host, port } = self.connect.as_ref().unwrap_or(&self.direct);
        let port = port.as_ref().and_then(|port| port.text().parse().ok());
        let missing = "Cannot attach without a port: start the program with `dapper-python run --listen PORT`, and set `connect.port`";
        Ok(Address::new(host.as_deref(), port.ok_or(missing)?))
    }
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PathMapping {
    pub local_root: String,
    pub remote_root: PathBuf,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct FrameEval {
    backend: Option<String>,
    #[serde(alias = "fallbackToTracing")]
    fallback_to_tracing: Option<bool>,
}

#[derive(Deserialize)]
#[serde(untagged, rename_all_fields = "camelCase", expecting = "expected true, false or an object with `enable`")]
enum AutoReload {
    Switch(bool),
    Choices {
        #[serde(default)]
        enable: bool,
        #[serde(default)]
        watch_directories: Vec<PathBuf>,
        #[serde(default)]
        exclude: Vec<String>,
    },
}

/// How to debug the program, whether it was launched or attached to.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Debugging {
    pub no_debug: bool,
    pub path_mappings: Vec<PathMapping>,
    just_my_code: Option<bool>,
    debug_std_lib: bool,
    stop_on_entry: bool,
    show_return_value: bool,
    strict_expression_watch_policy: bool,
    backend: Option<String>,
    fallback_to_tracing: Option<bool>,
    frame_eval_config: FrameEval,
    auto_reload: Option<AutoReload>,
}

impl Debugging {
    pub fn names_auto_reload(&self) -> bool {
        self.auto_reload.is_some()
    }

    /// How to apply saves, if they are to be applied.
    pub fn dev_loop(&self) -> Option<devloop::Settings> {
        // With no debugger to report the reloads, the terminal does.
        let mut settings = devloop::Settings { silent: !self.no_debug, ..Default::default() };
        match self.auto_reload.as_ref()? {
            AutoReload::Switch(is_on) => is_on.then_some(settings),
            AutoReload::Choices { enable, watch_directories, exclude } => {
                settings.watch =
                    watch_directories.iter().filter_map(|folder| std::path::absolute(folder).ok()).collect();
                settings.ignore = exclude.clone();
                enable.then_some(settings)
            }
        }
    }

    pub fn settings(&self) -> Outcome<Settings> {
        let backend = self.backend.as_ref().or(self.frame_eval_config.backend.as_ref()).filter(|name| *name != "auto");
        let find = |name: &String| {
            let found = Backend::ALL.into_iter().find(|backend| backend.name() == name);
            found.ok_or_else(|| format!("Unknown backend `{name}`: use auto, monitoring, eval_frame or tracing"))
        };
        Ok(Settings {
            just_my_code: self.just_my_code.unwrap_or(!self.debug_std_lib),
            stop_on_entry: self.stop_on_entry,
            show_return_value: self.show_return_value,
            strict_watches: self.strict_expression_watch_policy,
            backend: backend.map(find).transpose()?,
            backend_fallback: self.fallback_to_tracing.or(self.frame_eval_config.fallback_to_tracing).unwrap_or(true),
        })
    }
}
