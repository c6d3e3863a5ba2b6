//! Gathers the files that are saved together, and holds each one back until it is whole.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::watch::{Sign, Stamp, Watcher};
use crate::cpython::files;

/// How long nothing must happen after a lone save. It is most of the time from a save to its effect.
const QUIET: Duration = Duration::from_millis(10);
/// Once two files have changed, more are likely to follow.
const QUIET_FOR_MANY: Duration = Duration::from_millis(60);
/// Polling sees neither the end of a write nor the order of saves.
const QUIET_WHEN_POLLED: Duration = Duration::from_millis(150);
/// An empty or missing file is usually a step in a save.
const PATIENCE_WITH_GAPS: Duration = Duration::from_millis(750);
/// How long a busy file, or git, keeps the other files waiting.
const PATIENCE: Duration = Duration::from_secs(3);
const IDLE: Duration = Duration::from_secs(2);

/// The whole text of each file, or `None` if it is gone or cannot be read.
pub type Batch = BTreeMap<PathBuf, Option<Arc<[u8]>>>;

pub enum Settled {
    Batch(Batch),
    /// This file has been open for writing for a long time. It will be in a later batch.
    Busy(PathBuf),
    /// The system refused a watch, so some folders are polled.
    Polling(std::io::Error),
}

struct Pending {
    sign: Sign,
    stamp: Option<Stamp>,
    last_change: Instant,
    is_known_busy: bool,
}

pub struct Batches {
    watcher: Arc<Watcher>,
    pending: BTreeMap<PathBuf, Pending>,
    first_change: Instant,
}

impl Batches {
    pub fn new(watcher: Arc<Watcher>) -> Self {
        Self { watcher, pending: BTreeMap::new(), first_change: Instant::now() }
    }

    /// Blocks until there is something to act on. Files for which `matters` is false are passed over.
    pub fn next(&mut self, matters: impl Fn(&Path) -> bool) -> Settled {
        loop {
            if let Some(error) = self.watcher.take_trouble() {
                return Settled::Polling(error);
            }
            let has_waited = self.first_change.elapsed() > PATIENCE;
            if self.gather(self.pause(), &matters) && !has_waited || self.pending.is_empty() {
                continue;
            }
            let (busy, whole): (Vec<_>, Vec<_>) = self.pending.keys().cloned().partition(|file| self.is_busy(file));
            if !has_waited && (busy.iter().any(|it| !self.pending[it].is_known_busy) || is_git_at_work(&whole)) {
                continue;
            }
            let mut overdue = self.pending.iter_mut().filter(|(_, it)| it.last_change.elapsed() > PATIENCE);
            if let Some((file, pending)) = overdue.find(|(file, it)| busy.contains(file) && !it.is_known_busy) {
                pending.is_known_busy = true;
                return Settled::Busy(file.clone());
            }
            let read = Instant::now();
            let batch: Batch = whole.into_iter().map(|file| (file.clone(), self.read(&file))).collect();
            // A save that began meanwhile may have been read in part.
            self.gather(Duration::ZERO, &matters);
            if !batch.is_empty() && batch.keys().all(|file| self.pending[file].last_change <= read) {
                self.pending.retain(|file, _| !batch.contains_key(file));
                return Settled::Batch(batch);
            }
        }
    }

    /// Whether another save comes within `limit`. `next` will return it.
    pub fn has_more(&mut self, limit: Duration, matters: impl Fn(&Path) -> bool) -> bool {
        self.gather(limit, matters)
    }

    fn pause(&self) -> Duration {
        match self.pending.len() {
            0 => IDLE,
            _ if self.pending.values().any(|it| it.sign == Sign::Differs || it.is_known_busy) => QUIET_WHEN_POLLED,
            1 => QUIET,
            _ => QUIET_FOR_MANY,
        }
    }

    /// Returns whether anything changed within `limit`.
    fn gather(&mut self, limit: Duration, matters: impl Fn(&Path) -> bool) -> bool {
        let mut signs = self.watcher.wait(limit);
        signs.retain(|file, _| matters(file));
        for (file, pending) in self.pending.iter().filter(|(file, it)| it.stamp != Stamp::of(file)) {
            signs.entry(file.clone()).or_insert(pending.sign);
        }
        let (now, any) = (Instant::now(), !signs.is_empty());
        if self.pending.values().all(|it| it.is_known_busy) {
            self.first_change = now;
        }
        for (file, sign) in signs {
            let pending = Pending { sign, stamp: Stamp::of(&file), last_change: now, is_known_busy: false };
            self.pending.insert(file, pending);
        }
        any
    }

    fn is_busy(&self, file: &Path) -> bool {
        let pending = &self.pending[file];
        let is_gap = pending.stamp.is_none_or(|stamp| stamp.size == 0) && self.watcher.has(file);
        is_gap && pending.last_change.elapsed() < PATIENCE_WITH_GAPS
            || pending.stamp.is_some() && files::is_open_for_writing(file).unwrap_or(pending.sign == Sign::Writing)
    }

    fn read(&self, file: &Path) -> Option<Arc<[u8]>> {
        let is_wanted = self.watcher.has(file) && file.is_file();
        is_wanted.then(|| std::fs::read(file).ok()).flatten().map(Into::into)
    }
}

/// Git holds its index's lock from before it writes the first file of a checkout until after the last.
fn is_git_at_work(files: &[PathBuf]) -> bool {
    let mut folders = files.first().into_iter().flat_map(|file| file.ancestors().skip(1));
    let Some(git) = folders.find_map(|folder| Some(folder.join(".git")).filter(|it| it.exists())) else { return false };
    // In a linked work tree, `.git` is a file that names the real folder.
    let named =
        std::fs::read_to_string(&git).ok().and_then(|text| Some(text.strip_prefix("gitdir:")?.trim().to_owned()));
    let git = named.map_or(git.clone(), |folder| git.with_file_name("").join(folder));
    // An old lock is left from a crash, or held while a commit message is written.
    Stamp::of(&git.join("index.lock")).is_some_and(|lock| !lock.changed.elapsed().is_ok_and(|age| age > PATIENCE))
}
