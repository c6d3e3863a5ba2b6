//! What the user sees: text or JSON lines on stderr. Stdout belongs to the program.

use std::fmt::Write;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;
use serde_json::{Value, json};

use super::Settings;
use crate::reload::report::{Action, Error, Place, Report, Warning};

const GREEN: &str = "1;32";
const YELLOW: &str = "1;33";
const RED: &str = "1;31";
const CYAN: &str = "1;36";
const DIM: &str = "2";
/// How many names of one kind fit on a reload's line.
const MOST_NAMES: usize = 4;
const MOST_COLUMNS: usize = 160;

pub struct Terminal {
    settings: Settings,
    has_colour: bool,
    /// Whether each line starts with the process's number.
    is_numbered: bool,
    /// Paths are shown from here, wherever the program goes.
    root: PathBuf,
}

impl Terminal {
    pub fn new(settings: &Settings, root: &Path, is_worker: bool) -> Self {
        let variable = |name| std::env::var_os(name).unwrap_or_default();
        let has_colour =
            std::io::stderr().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb";
        Self { settings: settings.clone(), has_colour, is_numbered: is_worker && settings.verbose, root: root.into() }
    }

    pub fn path(&self, file: &Path) -> String {
        file.strip_prefix(&self.root).unwrap_or(file).display().to_string()
    }

    pub fn paths(&self, files: &[PathBuf]) -> String {
        shortened(files.iter().map(|file| self.path(file)).collect())
    }

    /// News of the dev loop itself. `event` names it in JSON.
    pub fn note(&self, event: &str, text: &str) {
        let shown = if self.settings.quiet { String::new() } else { format!("{} {text}\n", self.label(CYAN, "note:")) };
        self.emit(event, || json!({"message": text}), &shown);
    }

    pub fn warning(&self, warning: &Warning) {
        self.emit("warning", || json!(warning), &self.warning_text(warning));
    }

    pub fn warn(&self, message: String, hint: &str) {
        self.warning(&Warning { place: None, message, hint: hint.into(), needs_restart: false });
    }

    pub fn reloaded(&self, files: &[PathBuf], report: &Report) {
        let mut text = String::new();
        if !self.settings.quiet {
            let names = self.paths(files);
            let time = self.paint(DIM, &format!("({:.1} ms)", report.duration_ms));
            let _ = writeln!(text, "{} {names}: {} {time}", self.label(GREEN, "reloaded"), summary(report));
        }
        for it in report.decisions.iter().filter(|_| self.settings.verbose) {
            let action = json!(it.action);
            let (place, action) = (self.place(&it.place), action.as_str().unwrap_or_default());
            let _ = writeln!(text, "  {place}: {action} `{}`: {}", it.statement, it.reason);
        }
        text.extend(report.warnings.iter().map(|warning| self.warning_text(warning)));
        let fields = || {
            let mut fields = json!(report);
            fields["files"] = spelt(files);
            fields
        };
        self.emit("reload", fields, &text);
    }

    /// `traceback` is the cause's, and `source` the text of the line at fault.
    pub fn failed(&self, files: &[PathBuf], error: &Error, source: Option<&str>, traceback: &str) {
        let mut text = format!("{} {}\n", self.label(RED, "error:"), error.headline());
        let at = error.place.as_ref().map_or(String::new(), |place| format!("at {}; ", self.place(place)));
        let _ = writeln!(text, "  {at}the program is still running the previous version");
        if let Some((place, source)) = error.place.as_ref().zip(source) {
            let printable = source.chars().map(|it| if it.is_control() { ' ' } else { it });
            let gutter = self.paint(DIM, &format!("{:>5} |", place.line));
            let _ = writeln!(text, "{gutter} {}", printable.take(MOST_COLUMNS).collect::<String>().trim_end());
        }
        if files.len() > 1 {
            let _ = writeln!(text, "  these files will go in together: {}", self.paths(files));
        }
        if self.settings.verbose {
            text.extend(traceback.lines().map(|line| format!("  {line}\n")));
        }
        text += &self.hint(&error.hint, error.needs_restart);
        let fields = || {
            json!({
                "files": spelt(files), "module": error.module, "place": error.place, "source": source,
                "message": error.message, "hint": error.hint, "needs_restart": error.needs_restart,
            })
        };
        self.emit("error", fields, &text);
    }

    fn warning_text(&self, warning: &Warning) -> String {
        let at = warning.place.as_ref().map_or(String::new(), |place| format!("{}: ", self.place(place)));
        let hint = self.hint(&warning.hint, warning.needs_restart);
        format!("{} {at}{}\n{hint}", self.label(YELLOW, "warning:"), warning.message)
    }

    fn hint(&self, hint: &str, needs_restart: bool) -> String {
        let offer = needs_restart && self.settings.supervisor.is_none();
        let offer = if offer { " (`run --restart` restarts by itself when an edit needs it)" } else { "" };
        format!("{} {hint}{offer}\n", self.paint(CYAN, "hint:"))
    }

    fn place(&self, place: &Place) -> String {
        format!("{}:{}", self.path(&place.path), place.line)
    }

    fn label(&self, colour: &str, word: &str) -> String {
        let worker =
            if self.is_numbered { self.paint(DIM, &format!("[{}] ", std::process::id())) } else { String::new() };
        worker + &self.paint(colour, word)
    }

    fn paint(&self, colour: &str, text: &str) -> String {
        if self.has_colour { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.into() }
    }

    fn emit(&self, event: &str, fields: impl FnOnce() -> Value, text: &str) {
        if self.settings.silent {
            return;
        }
        if !self.settings.json {
            return write_to_stderr(text);
        }
        let mut fields = fields();
        fields["event"] = event.into();
        fields["pid"] = std::process::id().into();
        write_to_stderr(&format!("{fields}\n"));
    }
}

/// In one piece, so that workers do not interleave, and with no lock for a forked child to inherit.
fn write_to_stderr(text: &str) {
    let mut rest = text.as_bytes();
    while !rest.is_empty() {
        match rustix::io::retry_on_intr(|| rustix::io::write(rustix::stdio::stderr(), rest)) {
            Ok(written @ 1..) => rest = &rest[written..],
            _ => return,
        }
    }
}

fn spelt(files: &[PathBuf]) -> Value {
    files.iter().map(|file| file.to_string_lossy()).collect()
}

fn summary(report: &Report) -> String {
    let kinds = [
        ("changed", &[Action::Swapped, Action::Updated, Action::Ran][..]),
        ("added", &[Action::Added]),
        ("removed", &[Action::Removed]),
    ];
    let members = report.decisions.iter().filter(|it| it.action != Action::Kept && !it.statement.contains(['(', ' ']));
    let classes: FxHashSet<_> = members.filter_map(|it| Some(it.statement.rsplit_once('.')?.0)).collect();
    let part = |(verb, actions): (&str, &[Action])| {
        // What only followed in other modules, and a class beside its own member, would crowd out the edit.
        let own: Vec<_> =
            report.statements(actions).into_iter().filter(|it| report.modules.contains(&it.module)).collect();
        let is_named_by_member = |name: &str| classes.contains(name);
        // A script that is also imported is two modules.
        let mut seen = FxHashSet::default();
        let own = own.iter().filter(|it| seen.insert((&it.place.path, &it.statement)));
        let names: Vec<_> = own.map(|it| it.statement.clone()).filter(|name| !is_named_by_member(name)).collect();
        (!names.is_empty()).then(|| format!("{verb} {}", shortened(names)))
    };
    let parts: Vec<_> = kinds.into_iter().filter_map(part).collect();
    if parts.is_empty() { "nothing to run".into() } else { parts.join("; ") }
}

fn shortened(names: Vec<String>) -> String {
    match names.len() {
        ..=MOST_NAMES => names.join(", "),
        count => format!("{} and {} more", names[..MOST_NAMES - 1].join(", "), count + 1 - MOST_NAMES),
    }
}
