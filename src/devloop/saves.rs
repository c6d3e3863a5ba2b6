//! What becomes of each batch of saves: a reload, another try of one that failed, or a warning.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::batch::{Batch, Batches, Settled};
use super::overlap::{self, Names};
use super::restart::Message;
use super::stall::Watchdog;
use super::terminal::Terminal;
use super::watch::{Stamp, Watcher};
use super::{Session, bytecode};
use crate::reload::report::Warning;
use crate::reload::{self, Error, Options, Report, loaded};

/// A slow worker may be this many saves behind.
const CLAIMS_KEPT: usize = 4;
/// How long a save that takes a name away waits for the saves of the files that use it.
const PATIENCE_WITH_RENAMES: Duration = Duration::from_millis(250);

type Texts = BTreeMap<PathBuf, Arc<[u8]>>;

/// Texts that go in together or not at all.
#[derive(Default)]
struct Group {
    texts: Texts,
    /// Why they did not go in at the last try.
    fault: Option<String>,
}

struct Saves {
    session: &'static Session,
    terminal: Terminal,
    watcher: Arc<Watcher>,
    /// The reloads that failed. Each is tried again at the next save, which may be the missing half of the edit.
    waiting: Vec<Group>,
    /// When the newest file of the batch was saved, which is the same for every process.
    last_save: Option<SystemTime>,
    claims: Vec<UnixDatagram>,
    /// For each file that has been saved, the number of the last batch that it was part of.
    batches: BTreeMap<PathBuf, u64>,
    count: u64,
    /// It starts with the first reload.
    watchdog: Option<Watchdog>,
}

pub fn apply_for_ever(session: &'static Session, watcher: Arc<Watcher>) {
    let mut batches = Batches::new(watcher.clone());
    let mut saves = Saves {
        session,
        terminal: session.terminal(),
        watcher,
        waiting: Vec::new(),
        last_save: None,
        claims: Vec::new(),
        batches: BTreeMap::new(),
        count: 0,
        watchdog: None,
    };
    let mut knows_of_polling = false;
    let matters = |file: &Path| !session.ignored.has(file);
    let mut early = Batch::new();
    loop {
        match batches.next(matters) {
            Settled::Batch(mut batch) => {
                // Only a further file renews the wait, so it ends.
                let has_another = batch.keys().any(|file| !early.contains_key(file));
                early.append(&mut batch);
                if has_another && is_half_a_rename(&early) && batches.has_more(PATIENCE_WITH_RENAMES, matters) {
                    continue;
                }
                saves.apply_or_warn(std::mem::take(&mut early));
            }
            Settled::Busy(file) => {
                if !early.is_empty() {
                    saves.apply_or_warn(std::mem::take(&mut early));
                }
                let message = format!("{} is still open for writing", saves.terminal.path(&file));
                saves.warn(message, "it will be applied once the program that is writing it has closed it", false);
            }
            Settled::Polling(error) if !std::mem::replace(&mut knows_of_polling, true) => {
                let message = format!("polling for saves, since the system gives no more file watches: {error}");
                saves.warn(message, "raise fs.inotify.max_user_watches and max_user_instances, or pass --poll", false);
            }
            Settled::Polling(_) => {}
        }
    }
}

/// The texts that the modules of `file` have now.
fn in_effect(file: &Path) -> Vec<Arc<loaded::Version>> {
    loaded::all().iter().filter(|it| it.path == file).map(|it| it.version()).collect()
}

fn differs(file: &Path, text: &[u8]) -> bool {
    in_effect(file).iter().any(|it| *it.bytes != *text)
}

/// Whether the batch takes a name away that a file outside it mentions.
fn is_half_a_rename(batch: &Batch) -> bool {
    let is_half = || {
        let (saved, others): (Vec<_>, Vec<_>) = loaded::all().into_iter().partition(|it| batch.contains_key(&it.path));
        let edits = saved.iter().filter_map(|it| Some((it.version(), batch[&it.path].as_ref()?)));
        let lost: Vec<_> = edits.flat_map(|(version, text)| overlap::lost_names(&version.bytes, text)).collect();
        !lost.is_empty() && others.iter().any(|it| overlap::mentions_any(&it.version().bytes, &lost))
    };
    // The records are locked only with the GIL.
    Python::try_attach(|_| is_half()).unwrap_or(false)
}

impl Group {
    fn names(&self) -> Names {
        let mut names = Names::default();
        for (file, text) in &self.texts {
            in_effect(file).iter().for_each(|version| names.add_edit(&version.bytes, text));
        }
        names
    }

    /// A file that was saved while it was being imported may not have the text that the engine has on record.
    fn drop_unchanged(&mut self) {
        self.texts.retain(|file, text| differs(file, text) || in_effect(file).iter().any(|it| it.is_doubtful));
    }

    /// The files to name to the user.
    fn files(&self) -> Vec<PathBuf> {
        let edited: Vec<_> = self.texts.iter().filter(|(file, text)| differs(file, text)).map(|it| it.0).collect();
        (if edited.is_empty() { self.texts.keys().collect() } else { edited }).into_iter().cloned().collect()
    }
}

/// This thread blocks every signal, and so would the threads and processes that new statements start from it.
fn with_signals<'py, T>(py: Python<'py>, work: impl FnOnce() -> T) -> T {
    let set_mask =
        |mask: Bound<'py, PyAny>| py.import("_signal")?.call_method1("pthread_sigmask", (libc::SIG_SETMASK, mask));
    let former = set_mask(PyTuple::empty(py).into_any());
    let result = work();
    let _ = former.and_then(set_mask);
    result
}

impl Saves {
    fn apply_or_warn(&mut self, batch: Batch) {
        if catch_unwind(AssertUnwindSafe(|| self.apply(batch))).is_err() {
            let message = "an internal error stopped the reload, so the save may not be in effect";
            self.warn(message.into(), "restart the program, and report the message above", true);
        }
    }

    fn apply(&mut self, batch: Batch) {
        // A file that is gone has no time, but its folder has.
        let time = |file: &PathBuf| file.ancestors().find_map(Stamp::of).map(|stamp| stamp.changed);
        self.last_save = batch.keys().filter_map(time).max();
        self.claims.drain(..self.claims.len().saturating_sub(CLAIMS_KEPT));
        self.session.tell_supervisor(Message::Reloading);
        // There is nothing to do once the interpreter has begun to end.
        Python::try_attach(|py| {
            let prefix = py.import("sys").and_then(|sys| sys.getattr("pycache_prefix")?.extract::<PathBuf>()).ok();
            let records = loaded::all();
            // What was saved with a file before stays with it.
            let earlier: Vec<_> = batch.keys().filter_map(|file| self.batches.get(file)).collect();
            let is_companion = |file: &PathBuf| self.batches.get(file).is_some_and(|it| earlier.contains(&it));
            let former = self.waiting.iter_mut().flat_map(|it| it.texts.extract_if(.., |file, _| is_companion(file)));
            let mut saved = Group { texts: former.collect(), fault: None };
            self.waiting.retain(|it| !it.texts.is_empty());
            self.count += 1;
            self.batches.extend(saved.texts.keys().chain(batch.keys()).map(|file| (file.clone(), self.count)));
            for (file, text) in batch {
                bytecode::discard_stale(&file, prefix.as_deref());
                saved.texts.remove(&file);
                match text {
                    Some(text) if records.iter().any(|it| it.path == file) => drop(saved.texts.insert(file, text)),
                    None if records.iter().any(|it| it.path == file && it.globals(py).is_some()) => self.gone(&file),
                    _ if !super::watch::is_source(&file) && self.session.named_files().any(|it| *it == file) => {
                        let message = format!("{} has changed, and is not a module", self.terminal.path(&file));
                        self.warn(message, "restart the program if it must read the file again", true);
                    }
                    _ => {}
                }
            }
            self.apply_groups(py, saved);
            self.watcher.follow_new_folders(!self.waiting.is_empty());
        });
    }

    /// A save goes in alone unless it has something to do with a reload that failed.
    fn apply_groups(&mut self, py: Python, mut saved: Group) {
        saved.drop_unchanged();
        let (mut others, mut ties) = (Vec::new(), Vec::new());
        let (names, files) = (if self.waiting.is_empty() { Names::default() } else { saved.names() }, saved.files());
        for mut group in std::mem::take(&mut self.waiting) {
            group.drop_unchanged();
            match names.shared_with(&group.names()) {
                Some(name) => {
                    ties.push((group.files(), name.to_owned()));
                    saved.texts.append(&mut group.texts);
                }
                None => others.push(group),
            }
        }
        if let Err(error) = self.reload(py, &saved.texts) {
            // Each may lack what the other has, under a name that the texts do not show.
            let all = others.iter().chain([&saved]).flat_map(|it| it.texts.clone()).collect();
            if !others.is_empty() && self.reload(py, &all).is_ok() {
                return;
            }
            let is_elsewhere = error.place.as_ref().is_some_and(|it| !files.contains(&it.path));
            self.failed(py, saved, &error);
            for (held, name) in ties.iter().filter(|_| is_elsewhere) {
                let [files, held] = [&files, held].map(|it| self.terminal.paths(it));
                self.say_of_waiting(&format!("{files} waits for {held}, since both edits are about `{name}`"));
            }
            return self.waiting.append(&mut others);
        }
        for group in others {
            match self.reload(py, &group.texts) {
                Ok(()) => {}
                Err(error) if group.fault.as_ref() != Some(&error.message) => self.failed(py, group, &error),
                Err(error) => {
                    let files = self.terminal.paths(&group.files());
                    self.say_of_waiting(&format!("the save of {files} is still not applied: {}", error.message));
                    self.waiting.push(group);
                }
            }
        }
    }

    fn say_of_waiting(&mut self, text: &str) {
        if self.is_first_to_say(text) {
            self.terminal.note("waiting", text);
        }
    }

    fn gone(&mut self, file: &Path) {
        let shown = self.terminal.path(file);
        if file.with_extension("").join("__init__.py").exists() {
            self.warn(format!("{shown} has become a package, which is not loaded"), "restart the program", true);
        } else if self.is_first_to_say(file) {
            self.terminal.note("removed", &format!("{shown} is gone; what still uses it keeps its code"));
        }
    }

    fn reload(&mut self, py: Python, texts: &Texts) -> Result<(), Error> {
        if texts.is_empty() {
            return Ok(());
        }
        let files = Group { texts: texts.clone(), fault: None }.files();
        // The new code may import a file that the finders have not seen.
        let _ = py.import("importlib").and_then(|it| it.call_method0("invalidate_caches"));
        let options = Options { update_frames: !self.session.family.settings.no_frame_update, ..Options::default() };
        let texts: Vec<_> = texts.clone().into_iter().collect();
        let records = loaded::all();
        let is_ended = |(file, text): &&(PathBuf, Arc<[u8]>)| {
            records
                .iter()
                .filter(|it| it.path == *file)
                .all(|it| it.version().bytes != *text && it.globals(py).is_none())
        };
        let ended: Vec<_> = texts.iter().filter(is_ended).map(|(file, _)| file.clone()).collect();
        self.watchdog = self.watchdog.take().or_else(|| Watchdog::start(py, self.session));
        let apply = || with_signals(py, || reload::reload_texts(py, &texts, &options));
        let report = self.watchdog.as_ref().map_or_else(apply, |it| it.during(py, &texts, apply))?;
        self.succeeded(&files, &ended, &report);
        Ok(())
    }

    fn succeeded(&mut self, files: &[PathBuf], ended: &[PathBuf], report: &Report) {
        if report.modules.is_empty() {
            // Such as a configuration file that a server has read with `exec`.
            for file in files.iter().filter(|file| ended.contains(file)) {
                let message = format!("{} was run once, and nothing of it is left to reload", self.terminal.path(file));
                self.warn(message, "restart the program if it must read the file again", true);
            }
        }
        let warnings: Vec<_> = report.warnings.iter().map(|it| &it.message).collect();
        if !report.modules.is_empty() && self.is_first_to_say((files, warnings)) {
            self.terminal.reloaded(files, report);
        }
        self.restart_if(report.warnings.iter().any(|it| it.needs_restart));
    }

    fn failed(&mut self, py: Python, group: Group, error: &Error) {
        let source = error.place.as_ref().and_then(|place| {
            // The fault may be in a module that could not be imported, and so was never loaded.
            if loaded::is_own_file(&place.path) {
                self.session.watch(py, &place.path);
            }
            let text =
                group.texts.get(&place.path).cloned().or_else(|| Some(std::fs::read(&place.path).ok()?.into()))?;
            Some(String::from_utf8_lossy(&text).lines().nth((place.line as usize).checked_sub(1)?)?.to_owned())
        });
        if self.is_first_to_say(&error.message) {
            let traceback = error.cause.as_ref().and_then(|cause| cause.traceback(py)?.format().ok());
            self.terminal.failed(&group.files(), error, source.as_deref(), &traceback.unwrap_or_default());
        }
        self.waiting.push(Group { fault: Some(error.message.clone()), ..group });
        self.restart_if(error.needs_restart);
    }

    fn warn(&mut self, message: String, hint: &str, needs_restart: bool) {
        if self.is_first_to_say(&message) {
            self.terminal.warning(&Warning { place: None, message, hint: hint.into(), needs_restart });
        }
        self.restart_if(needs_restart);
    }

    fn restart_if(&self, is_needed: bool) {
        if is_needed {
            self.session.tell_supervisor(Message::NeedsRestart);
        }
    }

    /// Workers mostly have the same news of a save, and one telling is enough. The teller is whichever
    /// takes a socket name made from it: only one process can, and the name leaves nothing to clean up.
    fn is_first_to_say(&mut self, news: impl Hash) -> bool {
        let family = &self.session.family;
        if family.settings.json || family.settings.verbose {
            return true;
        }
        let mut hasher = DefaultHasher::new();
        (self.last_save, news).hash(&mut hasher);
        let name = format!("dapper-python/{}/{:x}", family.first_process, hasher.finish());
        match SocketAddr::from_abstract_name(name).and_then(|address| UnixDatagram::bind_addr(&address)) {
            Ok(claim) => self.claims.push(claim),
            Err(error) => return error.kind() != std::io::ErrorKind::AddrInUse,
        }
        true
    }
}
