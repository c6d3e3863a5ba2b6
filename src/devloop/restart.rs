//! `run --restart`: a parent process that starts the program again when an edit needs it, or after a crash.
//!
//! The program and its workers write to the parent through a pipe. They open it by its name in `/proc`,
//! so it need not survive in their descriptor tables.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

use rustix::process::{self, Pid, Signal, WaitOptions, WaitStatus};
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::Settings;
use super::batch::{Batches, Settled};
use super::settings::Ignored;
use super::terminal::Terminal;
use super::watch::{Stamp, Watcher};

const ADDRESS: &str = "DAPPER_PYTHON_SUPERVISOR";
/// How long the program has to shut down before it is killed.
const GRACE: Duration = Duration::from_secs(5);

/// Where the parent can be reached.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Supervisor {
    pid: u32,
    descriptor: i32,
    /// The pipe's, in case the parent has ended and another process has its number.
    inode: u64,
}

pub enum Message {
    Loaded(PathBuf),
    /// The program is about to apply the saves so far.
    Reloading,
    NeedsRestart,
}

enum Event {
    Message(Message),
    Saved(SystemTime),
    /// The terminal sends its signals to the program as well.
    Signal {
        number: i32,
        is_from_terminal: bool,
    },
}

impl Supervisor {
    /// If this process is the one that a parent has started, ties its life to that parent.
    pub fn of_this_process() -> Option<Self> {
        let found: Self = serde_json::from_str(&std::env::var(ADDRESS).ok()?).ok()?;
        (found.pid == std::os::unix::process::parent_id()).then(|| {
            let _ = process::set_parent_process_death_signal(Some(Signal::TERM));
            found
        })
    }

    pub fn tell(&self, message: &Message) {
        let bytes = match message {
            Message::Loaded(file) => [file.as_os_str().as_bytes(), b"\0"].concat(),
            Message::Reloading => b"reloading\0".into(),
            Message::NeedsRestart => b"restart\0".into(),
        };
        let pipe = format!("/proc/{}/fd/{}", self.pid, self.descriptor);
        if fs::metadata(&pipe).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::OpenOptions::new().write(true).open(pipe).and_then(|mut pipe| pipe.write_all(&bytes));
        }
    }
}

impl Message {
    fn parse(bytes: &[u8]) -> Self {
        match bytes {
            b"reloading" => Self::Reloading,
            b"restart" => Self::NeedsRestart,
            file => Self::Loaded(OsStr::from_bytes(file).into()),
        }
    }
}

/// Runs this same command line in a child as often as needed, and returns its last exit status.
pub fn supervise(arguments: &[OsString], settings: &Settings) -> io::Result<i32> {
    let root = std::env::current_dir()?;
    let (reader, writer) = io::pipe()?;
    let inode = rustix::fs::fstat(&writer)?.st_ino;
    let address = Supervisor { pid: std::process::id(), descriptor: writer.as_raw_fd(), inode };
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(&arguments[0]).args(&arguments[1..]).env(ADDRESS, serde_json::to_string(&address)?);
    // Workers that outlive the program become ours, so that they can be stopped.
    process::set_child_subreaper(Some(process::getpid()))?;

    let watcher = Arc::new(Watcher::default());
    // A script with a syntax error is never reported as loaded.
    let scripts = arguments.iter().map(|it| root.join(it)).filter(|it| super::watch::is_source(it));
    scripts.for_each(|script| watcher.add(&script));
    watcher.begin(settings.poll);
    let events = listen(reader, &watcher, Ignored::new(&settings.ignore, &root))?;
    let terminal = Terminal::new(settings, &root, false);
    loop {
        let mut life = Life::start(&mut command)?;
        let status = life.await_end(&events, &watcher, &terminal);
        let code = status.exit_status().or(status.terminating_signal().map(|number| 128 + number)).unwrap_or(1);
        if life.is_interrupted || code == 0 && !life.is_restarting {
            status.terminating_signal().into_iter().for_each(die_of);
            return Ok(code);
        }
        stop_workers();
        if !life.is_restarting {
            // The fault may be in a file that could not be imported.
            watcher.add_tree(&root);
            terminal.note("crash", &format!("the program ended with status {code}; the next save starts it again"));
            life.await_save(&events, &watcher);
            terminal.note("restart", "restarting");
        }
        // What the old processes said last is no reason to restart the new one.
        events.try_iter().filter_map(|event| life.note(event, &watcher)).for_each(|(number, _)| die_if_asked(number));
    }
}

fn listen(pipe: io::PipeReader, watcher: &Arc<Watcher>, ignored: Ignored) -> io::Result<Receiver<Event>> {
    let (sender, events) = mpsc::channel();
    let mut signals =
        SignalsInfo::<WithRawSiginfo>::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let mut batches = Batches::new(watcher.clone());
    let (for_signals, for_messages) = (sender.clone(), sender.clone());
    std::thread::spawn(move || {
        signals.forever().try_for_each(|it| {
            for_signals.send(Event::Signal { number: it.si_signo, is_from_terminal: it.si_code == libc::SI_KERNEL })
        })
    });
    std::thread::spawn(move || {
        let mut messages = BufReader::new(pipe).split(0).map_while(Result::ok);
        messages.try_for_each(|bytes| for_messages.send(Event::Message(Message::parse(&bytes))))
    });
    std::thread::spawn(move || {
        loop {
            let Settled::Batch(batch) = batches.next(|file| !ignored.has(file)) else { continue };
            batch.keys().for_each(|file| super::bytecode::discard_stale(file, None));
            let latest = batch.keys().filter_map(|file| Some(Stamp::of(file)?.changed)).max();
            let _ = sender.send(Event::Saved(latest.unwrap_or_else(SystemTime::now)));
        }
    });
    Ok(events)
}

/// One run of the program.
struct Life {
    pid: Pid,
    is_interrupted: bool,
    is_restarting: bool,
    /// The program knew of all saves before this.
    informed: SystemTime,
    last_save: SystemTime,
}

impl Life {
    fn start(command: &mut Command) -> io::Result<Self> {
        let (informed, last_save) = (SystemTime::now(), SystemTime::UNIX_EPOCH);
        let pid = Pid::from_child(&command.spawn()?);
        Ok(Self { pid, is_interrupted: false, is_restarting: false, informed, last_save })
    }

    /// Takes in an event, and hands it back if it is a signal.
    fn note(&mut self, event: Event, watcher: &Watcher) -> Option<(i32, bool)> {
        match event {
            Event::Message(Message::Loaded(file)) => watcher.add(&file),
            Event::Message(Message::Reloading) => self.informed = SystemTime::now(),
            Event::Message(Message::NeedsRestart) => self.is_restarting = true,
            Event::Saved(time) => self.last_save = time,
            Event::Signal { number, is_from_terminal } => return Some((number, is_from_terminal)),
        }
        None
    }

    fn await_end(&mut self, events: &Receiver<Event>, watcher: &Watcher, terminal: &Terminal) -> WaitStatus {
        let mut deadline: Option<Instant> = None;
        loop {
            let limit = deadline.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
            match events.recv_timeout(limit).map(|event| self.note(event, watcher)) {
                Ok(Some((SIGCHLD, _))) => {
                    let mut ended = std::iter::from_fn(|| process::wait(WaitOptions::NOHANG).ok().flatten());
                    if let Some((_, status)) = ended.find(|(pid, _)| *pid == self.pid) {
                        return status;
                    }
                }
                Ok(Some((number, is_from_terminal))) => {
                    self.is_interrupted |= is_request_to_end(number);
                    Signal::from_named_raw(number)
                        .filter(|_| !is_from_terminal)
                        .into_iter()
                        .for_each(|it| self.send(it));
                }
                Ok(None) if self.is_restarting && deadline.is_none() => {
                    terminal.note("restart", "restarting, since the edit needs it");
                    self.send(Signal::TERM);
                    deadline = Some(Instant::now() + GRACE);
                }
                Ok(None) => {}
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {
                    self.send(Signal::KILL);
                    deadline = Some(Instant::now() + GRACE);
                }
            }
        }
    }

    fn await_save(&mut self, events: &Receiver<Event>, watcher: &Watcher) {
        watcher.follow_new_folders(true);
        while self.last_save <= self.informed {
            let Ok(event) = events.recv() else { break };
            self.note(event, watcher).into_iter().for_each(|(number, _)| die_if_asked(number));
        }
        watcher.follow_new_folders(false);
    }

    fn send(&self, signal: Signal) {
        let _ = process::kill_process(self.pid, signal);
    }
}

fn is_request_to_end(signal: i32) -> bool {
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM].contains(&signal)
}

fn die_if_asked(signal: i32) {
    if is_request_to_end(signal) {
        die_of(signal);
    }
}

fn die_of(signal: i32) {
    let _ = signal_hook::low_level::emulate_default_handler(signal);
}

/// Ends the Python processes that the program left behind, which may hold its port. A browser that it opened stays.
fn stop_workers() {
    let program = |process: &str| fs::read_link(Path::new("/proc").join(process).join("exe")).ok();
    loop {
        let children = fs::read_to_string("/proc/thread-self/children").unwrap_or_default();
        let workers = children.split_whitespace().filter(|child| program(child) == program("self"));
        let workers: Vec<_> = workers.filter_map(|child| Pid::from_raw(child.parse().ok()?)).collect();
        if workers.is_empty() {
            return;
        }
        for worker in workers {
            let _ = process::kill_process(worker, Signal::KILL);
            let _ = process::waitpid(Some(worker), WaitOptions::empty());
        }
    }
}
