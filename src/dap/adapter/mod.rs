//! `dapper-python dap`: takes clients, and gives each a session.

mod output;
mod plan;
mod program;
mod remembered;
mod session;

use std::ffi::OsString;
use std::io::Read;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::Weak;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::Signal;

use super::wire::{Decoder, MOST_REQUEST_BYTES, Message, Peer};
use super::{MOST_CONNECTIONS, OPENING_PATIENCE};
use crate::cpython::process::ignore_signal;
use crate::host::Failure;

/// How long the port stays open after the last session, for an editor that restarts by connecting again.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Defaults {
    /// What this adapter was started as.
    pub python: OsString,
    pub strict_watches: bool,
}

enum Input {
    Client(Message),
    /// With what it sent, if that was not DAP.
    ClientWent(Option<String>),
    Program(Weak<()>, program::News),
}

fn is_readable(source: impl AsFd, limit: Duration) -> bool {
    poll(&mut [PollFd::new(&source, PollFlags::IN)], limit.try_into().ok().as_ref()).is_ok_and(|ready| ready > 0)
}

/// Runs a session to its end. `first` is a message that `decoder` has already read.
fn serve(
    mut decoder: Decoder,
    first: Option<Message>,
    mut stream: impl Read + Send + 'static,
    client: Peer,
    defaults: Defaults,
) -> session::Ending {
    let (inbox, inputs) = sync_channel(256);
    let from_client = inbox.clone();
    std::thread::spawn(move || {
        let mut next = first.map_or_else(|| decoder.read(&mut stream), |first| Ok(Some(first)));
        while let Ok(Some(message)) = next {
            from_client.send(Input::Client(message)).ok()?;
            next = decoder.read(&mut stream);
        }
        from_client.send(Input::ClientWent(next.err())).ok()
    });
    session::Session::new(client, inbox, defaults).run(&inputs)
}

pub fn serve_stdio(defaults: Defaults) -> Result<i32, Failure> {
    ignore_signal(Signal::PIPE);
    let ending =
        serve(Decoder::new(MOST_REQUEST_BYTES), None, std::io::stdin(), Peer::new(std::io::stdout()), defaults);
    ending.bad_input.map_or(Ok(0), |received| {
        Err(Failure {
            message: format!("the debug adapter received {received}"),
            hint: "`dapper-python dap` is for an editor to start, and reads only the Debug Adapter Protocol".into(),
        })
    })
}

/// Returns whether the client was an editor that has finished its work.
fn serve_connection(stream: &TcpStream, defaults: Defaults) -> Option<bool> {
    let (mut decoder, deadline) = (Decoder::new(MOST_REQUEST_BYTES), Instant::now() + OPENING_PATIENCE);
    let first = loop {
        if let Some(message) = decoder.take().ok()? {
            break message;
        }
        (is_readable(stream, deadline.checked_duration_since(Instant::now())?) && decoder.fill(stream)).then_some(())?;
    };
    stream.set_nodelay(true).ok()?;
    let ending = serve(decoder, Some(first), stream.try_clone().ok()?, Peer::new(stream.try_clone().ok()?), defaults);
    let _ = stream.shutdown(Shutdown::Both);
    Some(ending.was_used && ending.bad_input.is_none())
}

pub fn serve_port(listener: &TcpListener, defaults: &Defaults, keeps_listening: bool) {
    ignore_signal(Signal::PIPE);
    let (mut sessions, mut was_used, mut last_busy) = (Vec::new(), false, Instant::now());
    while keeps_listening || !was_used || last_busy.elapsed() < LINGER {
        if is_readable(listener, LINGER / 8)
            && let Ok((stream, _)) = listener.accept()
            && sessions.len() < MOST_CONNECTIONS
        {
            let defaults = defaults.clone();
            sessions.push(std::thread::spawn(move || serve_connection(&stream, defaults)));
        }
        if !sessions.is_empty() {
            last_busy = Instant::now();
        }
        for ended in sessions.extract_if(.., |session| session.is_finished()) {
            was_used |= matches!(ended.join(), Ok(Some(true)));
        }
    }
}
