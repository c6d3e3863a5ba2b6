//! Finds out which files may have changed, from inotify where it can and by polling where it cannot.
//!
//! Only the folders of files that were added are watched, so the size of the project's tree costs nothing.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use crate::reload::loaded::lock;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How often watched folders are checked for having been swapped by a rename further up, which sends no event.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// In a large project the intervals grow to this many times the length of a scan.
const REST_FACTOR: u32 = 200;
const MOST_FOLDERS: usize = 2000;

/// Differs once a file has been written or replaced.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp {
    identity: (u64, u64),
    pub size: u64,
    modified: (i64, i64),
    pub changed: SystemTime,
}

impl Stamp {
    pub fn of(path: &Path) -> Option<Self> {
        let it = fs::metadata(path).ok()?;
        let changed = SystemTime::UNIX_EPOCH + Duration::new(it.ctime().max(0) as u64, it.ctime_nsec() as u32);
        Some(Self { identity: (it.dev(), it.ino()), size: it.len(), modified: (it.mtime(), it.mtime_nsec()), changed })
    }
}

/// The last thing that was seen to happen to a file.
#[derive(Clone, Copy, PartialEq)]
pub enum Sign {
    /// It was written to, and has not been closed since.
    Writing,
    Saved,
    /// Its stamp differs, and the writer may or may not have finished.
    Differs,
}

pub type Signs = BTreeMap<PathBuf, Sign>;

#[derive(Default)]
pub struct Watcher(Mutex<State>);

#[derive(Default)]
struct State {
    /// `None` until `begin`, and when polling.
    inotify: Option<Arc<OwnedFd>>,
    files: FxHashMap<PathBuf, Option<Stamp>>,
    /// The files that are symbolic links, by their targets.
    links: FxHashMap<PathBuf, Vec<PathBuf>>,
    folders: FxHashMap<PathBuf, Folder>,
    /// One folder may be known by several paths.
    watches: FxHashMap<i32, Vec<PathBuf>>,
    signs: Signs,
    next_scan: Option<Instant>,
    follows_new_folders: bool,
    /// Why some folder is polled against the user's wish, until that has been reported.
    trouble: Option<Errno>,
    has_reported_trouble: bool,
}

#[derive(Default)]
struct Folder {
    /// As of the last scan.
    stamp: Option<Stamp>,
    is_watched: bool,
}

pub fn is_source(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == "py") && !is_hidden(path)
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_none_or(|name| name.as_bytes().starts_with(b".") || name == "__pycache__")
}

impl Watcher {
    /// Every later change to `file` will be reported.
    pub fn add(&self, file: &Path) {
        let mut state = lock(&self.0);
        if !state.files.contains_key(file) {
            file.parent().into_iter().for_each(|folder| state.add_folder(folder));
            state.follow_link(file);
            state.files.insert(file.into(), Stamp::of(file));
        }
    }

    /// Reports the Python files in `root` and in the nearest folders under it, apart from installed ones.
    pub fn add_tree(&self, root: &Path) {
        let mut folders = vec![root.to_owned()];
        for next in 0..MOST_FOLDERS {
            let Some(folder) = folders.get(next).cloned() else { break };
            let entries: Vec<_> = fs::read_dir(&folder).into_iter().flatten().flatten().collect();
            if next == 0 || entries.iter().any(|entry| is_source(&entry.path())) {
                lock(&self.0).add_folder(&folder);
            }
            let inner = entries.iter().filter(|it| it.file_type().is_ok_and(|it| it.is_dir())).map(|it| it.path());
            folders.extend(
                inner.filter(|it| !is_hidden(it) && !it.ends_with("node_modules") && !it.join("pyvenv.cfg").exists()),
            );
        }
    }

    /// Reports `file` as if it had just been saved.
    pub fn suspect(&self, file: &Path) {
        lock(&self.0).signs.entry(file.into()).or_insert(Sign::Saved);
    }

    pub fn has(&self, file: &Path) -> bool {
        lock(&self.0).files.contains_key(file)
    }

    /// Whether to look into folders as they appear, for a module that an import is waiting for.
    pub fn follow_new_folders(&self, follow: bool) {
        lock(&self.0).follows_new_folders = follow;
    }

    /// Starts watching, and notes what has changed since it was added.
    pub fn begin(&self, polls: bool) {
        let mut state = lock(&self.0);
        if !polls {
            match inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK) {
                Ok(inotify) => state.inotify = Some(Arc::new(inotify)),
                Err(error) => state.trouble = Some(error),
            }
        }
        state.scan();
    }

    pub fn take_trouble(&self) -> Option<std::io::Error> {
        let mut state = lock(&self.0);
        let trouble = state.trouble.take().filter(|_| !state.has_reported_trouble);
        state.has_reported_trouble |= trouble.is_some();
        trouble.map(Into::into)
    }

    /// Waits until there are signs or there is trouble to report, or for `limit`.
    pub fn wait(&self, limit: Duration) -> Signs {
        let deadline = Instant::now() + limit;
        loop {
            let mut state = lock(&self.0);
            state.read_events();
            if state.next_scan.is_none_or(|due| due <= Instant::now()) {
                state.scan();
            }
            let now = Instant::now();
            if !state.signs.is_empty() || now >= deadline || state.trouble.is_some() && !state.has_reported_trouble {
                return std::mem::take(&mut state.signs);
            }
            let pause = state.next_scan.unwrap_or(now).min(deadline).saturating_duration_since(now);
            let inotify = state.inotify.clone();
            drop(state);
            let mut sources: Vec<_> = inotify.iter().map(|it| PollFd::new(it, PollFlags::IN)).collect();
            let _ = poll(&mut sources, Timespec::try_from(pause).ok().as_ref());
        }
    }
}

impl State {
    fn add_folder(&mut self, path: &Path) {
        if !self.folders.contains_key(path) {
            let is_watched = self.watch(path);
            self.folders.insert(path.into(), Folder { stamp: Stamp::of(path), is_watched });
        }
    }

    /// A save through a link happens in the target's folder.
    fn follow_link(&mut self, file: &Path) {
        let Some(target) = file.is_symlink().then(|| fs::canonicalize(file).ok()).flatten() else { return };
        target.parent().into_iter().for_each(|folder| self.add_folder(folder));
        let links = self.links.entry(target).or_default();
        if !links.iter().any(|it| it == file) {
            links.push(file.into());
        }
    }

    fn watch(&mut self, folder: &Path) -> bool {
        let Some(inotify) = &self.inotify else { return false };
        let writes = WatchFlags::CREATE | WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::MOVED_TO;
        let removals = WatchFlags::DELETE | WatchFlags::MOVED_FROM | WatchFlags::MOVE_SELF | WatchFlags::EXCL_UNLINK;
        match inotify::add_watch(inotify, folder, writes | removals) {
            Ok(watch) => {
                let paths = self.watches.entry(watch).or_default();
                if !paths.iter().any(|it| it == folder) {
                    paths.push(folder.into());
                }
                true
            }
            Err(Errno::NOENT | Errno::NOTDIR) => false,
            Err(error) => {
                self.trouble = Some(error);
                false
            }
        }
    }

    fn read_events(&mut self) {
        let Some(inotify) = self.inotify.clone() else { return };
        // A program that closes every descriptor may have been given this number for a file or socket of its own.
        if !is_inotify(&inotify) {
            std::mem::forget(self.inotify.take());
            return self.distrust_watches();
        }
        let mut buffer = [MaybeUninit::uninit(); 8192];
        let mut reader = inotify::Reader::new(&inotify, &mut buffer);
        while let Ok(event) = reader.next() {
            let kind = event.events();
            if kind.intersects(ReadFlags::QUEUE_OVERFLOW | ReadFlags::IGNORED | ReadFlags::MOVE_SELF) {
                self.distrust_watches();
            }
            let Some(name) = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes())) else { continue };
            let paths: Vec<_> = self.watches.get(&event.wd()).into_iter().flatten().map(|it| it.join(name)).collect();
            for path in paths {
                if kind.contains(ReadFlags::ISDIR) {
                    self.saw_folder(&path);
                } else {
                    self.saw(path, if kind.contains(ReadFlags::MODIFY) { Sign::Writing } else { Sign::Saved });
                }
            }
        }
    }

    fn distrust_watches(&mut self) {
        self.watches.clear();
        self.folders.values_mut().for_each(|folder| folder.is_watched = false);
        self.next_scan = None;
    }

    fn saw(&mut self, path: PathBuf, sign: Sign) {
        for file in self.links.get(&path).cloned().unwrap_or_default().into_iter().chain([path]) {
            if let Some(stamp) = self.files.get_mut(&file) {
                *stamp = Stamp::of(&file);
                self.follow_link(&file);
            } else if !is_source(&file) {
                continue;
            }
            self.signs.insert(file, sign);
        }
    }

    fn saw_folder(&mut self, path: &Path) {
        if self.folders.contains_key(path) {
            self.next_scan = None;
        } else if self.follows_new_folders && !is_hidden(path) && path.is_dir() && !path.is_symlink() {
            self.add_folder(path);
            self.list(path, SystemTime::UNIX_EPOCH);
        }
    }

    /// Notes the entries of `folder` that were never added, and have appeared since `since`.
    fn list(&mut self, folder: &Path, since: SystemTime) {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let (path, is_folder) = (entry.path(), entry.file_type().is_ok_and(|it| it.is_dir()));
            let matters = is_folder || is_source(&path) && !self.files.contains_key(&path);
            if matters && Stamp::of(&path).is_some_and(|stamp| stamp.changed > since) {
                if is_folder { self.saw_folder(&path) } else { self.saw(path, Sign::Differs) }
            }
        }
    }

    /// Polls the folders that have no watch, after trying to give them one.
    fn scan(&mut self) {
        let started = Instant::now();
        let mut polled = FxHashMap::default();
        for (path, folder) in &mut self.folders {
            let stamp = Stamp::of(path);
            let former = std::mem::replace(&mut folder.stamp, stamp);
            if !folder.is_watched || former.map(|it| it.identity) != stamp.map(|it| it.identity) {
                polled.insert(path.clone(), former.filter(|it| Some(*it) != stamp));
            }
        }
        for (path, former) in &polled {
            let is_watched = self.watch(path);
            self.folders.entry(path.clone()).or_default().is_watched = is_watched;
            former.iter().for_each(|former| self.list(path, former.changed));
        }
        if !polled.is_empty() {
            let is_polled = |file: &Path| file.parent().is_some_and(|folder| polled.contains_key(folder));
            let linked = self.links.iter().filter(|(target, _)| is_polled(target)).flat_map(|(_, links)| links);
            let files = self.files.keys().filter(|file| is_polled(file)).chain(linked);
            let differing: Vec<_> =
                files.filter(|file| self.files.get(*file) != Some(&Stamp::of(file))).cloned().collect();
            differing.into_iter().for_each(|file| self.saw(file, Sign::Differs));
        }
        let interval = if self.folders.values().all(|it| it.is_watched) { CHECK_INTERVAL } else { POLL_INTERVAL };
        // A scan that was held up by a busy machine must not stop the next one for long.
        let rest = (started.elapsed() * REST_FACTOR).min(2 * CHECK_INTERVAL);
        self.next_scan = Some(Instant::now() + interval.max(rest));
    }
}

fn is_inotify(descriptor: &OwnedFd) -> bool {
    // Only an inotify descriptor gets as far as looking for the path, or counting watches.
    matches!(inotify::add_watch(descriptor, c"", WatchFlags::CREATE), Err(Errno::NOENT | Errno::NOSPC))
}
