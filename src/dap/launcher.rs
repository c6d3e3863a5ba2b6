//! The program's parent: it starts the program, reports its exit status, and ends it on request.
//!
//! It speaks with the adapter in lines of JSON: first a `Plan`, then `Order`s one way and `Report`s the other.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use rustix::process::{self, Pid, Signal, WaitId, WaitIdOptions};
use rustix::termios;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::cpython::process::ignore_signal;
use crate::host::Failure;

/// How long a program that has been asked to end may take.
pub const GRACE: Duration = Duration::from_secs(3);

#[derive(Deserialize, Serialize)]
pub struct Plan {
    pub command: Vec<OsString>,
    pub cwd: PathBuf,
    /// `None` removes a variable.
    pub env: BTreeMap<String, Option<String>>,
}

/// If the connection ends without one of these, the program is killed.
#[derive(Deserialize, Serialize)]
pub enum Order {
    Terminate,
    Interrupt,
    Kill,
    /// Let the program outlive the adapter.
    Release,
}

#[derive(Deserialize, Serialize)]
pub enum Report {
    /// The signal that was ordered has been sent.
    Signalled,
    Failed(String),
    Exited(i32),
}

pub fn write(mut stream: &UnixStream, message: &impl Serialize) {
    if let Ok(line) = serde_json::to_string(message) {
        let _ = stream.write_all((line + "\n").as_bytes());
    }
}

pub fn read<T: DeserializeOwned>(stream: &mut impl BufRead) -> Option<T> {
    serde_json::from_str(&stream.lines().next()?.ok()?).ok()
}

/// The processes that `root` has started, and theirs, whichever group or session they are in.
pub fn descendants(root: Pid) -> Vec<Pid> {
    let with_parent = |entry: std::fs::DirEntry| {
        let status = std::fs::read(entry.path().join("stat")).ok()?;
        let parent = String::from_utf8_lossy(&status).rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?;
        Some((Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?, Pid::from_raw(parent)?))
    };
    let mut others: Vec<_> =
        std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent).collect();
    let (mut found, mut pending) = (Vec::new(), vec![root]);
    while let Some(next) = pending.pop() {
        let children: Vec<_> = others.extract_if(.., |(_, parent)| *parent == next).map(|(child, _)| child).collect();
        pending.extend(&children);
        found.extend(children);
    }
    found
}

enum Happening {
    Ordered(Order),
    AdapterWent,
    Exited,
}

/// Obeys the adapter until the program has exited, or must. Returns the other processes to kill,
/// or `None` if the program was released.
fn supervise(program: Pid, adapter: &UnixStream, happenings: &Receiver<Happening>) -> Option<Vec<Pid>> {
    let (mut strays, mut patience) = (Vec::new(), Duration::MAX);
    loop {
        let signal = match happenings.recv_timeout(patience) {
            Ok(Happening::Exited) | Err(RecvTimeoutError::Disconnected) => return Some(strays),
            Ok(Happening::Ordered(Order::Release)) => return None,
            Ok(Happening::Ordered(Order::Terminate)) => Signal::TERM,
            Ok(Happening::Ordered(Order::Interrupt)) => Signal::INT,
            Ok(Happening::Ordered(Order::Kill) | Happening::AdapterWent) | Err(RecvTimeoutError::Timeout) => {
                Signal::KILL
            }
        };
        strays.extend(descendants(program));
        let _ = process::kill_process(program, signal);
        write(adapter, &Report::Signalled);
        patience = GRACE;
    }
}

pub fn run(socket: &Path) -> Result<i32, Failure> {
    let connect = || {
        let adapter = UnixStream::connect(socket).ok()?;
        let mut orders = BufReader::new(adapter.try_clone().ok()?);
        Some((adapter, read::<Plan>(&mut orders)?, orders))
    };
    let (adapter, plan, mut orders) = connect().ok_or_else(super::adapter_has_gone)?;
    let mut command = Command::new(&plan.command[0]);
    command.args(&plan.command[1..]).current_dir(&plan.cwd).process_group(0);
    for (name, value) in &plan.env {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => {
            write(&adapter, &Report::Failed(format!("Cannot start {}: {error}", plan.command[0].display())));
            return Ok(1);
        }
    };
    let (program, terminal) = (Pid::from_child(&child), std::io::stdin());
    [Signal::PIPE, Signal::TTOU, Signal::HUP].into_iter().for_each(ignore_signal);
    // The program's group takes the terminal, so that it can read from it and gets Ctrl-C.
    let former_group = termios::tcgetpgrp(&terminal).ok().filter(|&group| group == process::getpgrp());
    if former_group.is_some() {
        let _ = termios::tcsetpgrp(&terminal, program);
        // If it has already tried to read, the terminal has stopped it.
        let _ = process::kill_process_group(program, Signal::CONT);
    }

    let (sender, happenings) = channel();
    let from_adapter = sender.clone();
    std::thread::spawn(move || {
        let orders = std::iter::from_fn(|| read(&mut orders)).map(Happening::Ordered);
        orders.chain([Happening::AdapterWent]).try_for_each(|happening| from_adapter.send(happening).ok())
    });
    std::thread::spawn(move || {
        // It is not reaped here, so its id and its group's stay reserved until they have been signalled.
        let _ = rustix::io::retry_on_intr(|| {
            process::waitid(WaitId::Pid(program), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)
        });
        sender.send(Happening::Exited).ok()
    });
    if let Some(strays) = supervise(program, &adapter, &happenings) {
        let _ = process::kill_process_group(program, Signal::KILL);
        for stray in strays {
            let _ = process::kill_process(stray, Signal::KILL);
        }
    }
    let status = child.wait().map_or(1, |status| status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)));
    if let Some(group) = former_group {
        let _ = termios::tcsetpgrp(&terminal, group);
    }
    write(&adapter, &Report::Exited(status));
    Ok(status)
}
