//! Passes what the program prints to the debug console.

use std::os::fd::OwnedFd;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use crate::dap::wire::Peer;
use crate::debug::lock;

struct Pipe {
    category: &'static str,
    source: Arc<OwnedFd>,
    /// The start of a character whose other bytes are still to come.
    unfinished: Vec<u8>,
}

#[derive(Clone)]
pub struct Output {
    pipes: Arc<Mutex<Vec<Pipe>>>,
    client: Peer,
}

impl Output {
    pub fn forward(sources: Vec<(&'static str, OwnedFd)>, client: Peer) -> Self {
        let pipe = |(category, source)| {
            rustix::io::ioctl_fionbio(&source, true).ok()?;
            Some(Pipe { category, source: Arc::new(source), unfinished: Vec::new() })
        };
        let output = Self { pipes: Arc::new(Mutex::new(sources.into_iter().filter_map(pipe).collect())), client };
        let pump = output.clone();
        std::thread::spawn(move || {
            loop {
                let sources: Vec<_> = lock(&pump.pipes).iter().map(|pipe| pipe.source.clone()).collect();
                if sources.is_empty() {
                    break;
                }
                let _ = poll(
                    &mut sources.iter().map(|source| PollFd::new(source, PollFlags::IN)).collect::<Vec<_>>(),
                    None,
                );
                pump.flush();
            }
        });
        output
    }

    /// Sends all that has been printed so far, so that it comes before whatever is sent next.
    pub fn flush(&self) {
        // As much as a pipe holds.
        let mut chunk = [0; 64 << 10];
        lock(&self.pipes).retain_mut(|pipe| {
            let count = match rustix::io::read(&pipe.source, &mut chunk) {
                Err(Errno::AGAIN | Errno::INTR) => return true,
                read => read.unwrap_or(0),
            };
            let bytes = &mut pipe.unfinished;
            bytes.extend(&chunk[..count]);
            let cut_short = bytes.utf8_chunks().last().filter(|_| count > 0).map_or(0, |last| last.invalid().len());
            let whole: Vec<_> = bytes.drain(..bytes.len() - cut_short).collect();
            if !whole.is_empty() {
                self.client.output(pipe.category, &String::from_utf8_lossy(&whole));
            }
            count > 0
        });
    }

    /// Gives the pipes a reader that outlives the adapter, so that the program can go on printing.
    pub fn abandon(&self) {
        for Pipe { source, .. } in std::mem::take(&mut *lock(&self.pipes)) {
            let _ = rustix::io::ioctl_fionbio(&source, false);
            let discard =
                |source| Command::new("cat").stdin(source).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
            if let Ok(mut reader) = source.try_clone().and_then(discard) {
                std::thread::spawn(move || reader.wait());
            }
        }
    }
}
