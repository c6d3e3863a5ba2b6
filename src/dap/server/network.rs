//! Accepts connections and reads their requests. Whatever is not DAP goes no further than this.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::types::IntoPyDict;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{self, SendFlags, Shutdown};

use super::Source;
use crate::cpython::process::disown;
use crate::cpython::runtime::spawn_hidden;
use crate::dap::wire::{Decoder, MOST_REQUEST_BYTES, Message, Peer, Request};
use crate::dap::{MOST_CONNECTIONS, OPENING_PATIENCE};
use crate::debug::lock;

/// A client on a port that reads nothing for this long is dropped, since the program waits meanwhile.
const WRITE_PATIENCE: Duration = Duration::from_secs(10);
const RELAY_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Socket(Arc<OwnedFd>);

/// Every socket of the server's, for a forked child to let go of.
static SOCKETS: Mutex<Vec<Weak<OwnedFd>>> = Mutex::new(Vec::new());

impl Socket {
    fn new(socket: impl Into<OwnedFd>) -> Self {
        let (socket, mut all) = (Arc::new(socket.into()), lock(&SOCKETS));
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&socket));
        Self(socket)
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn close(&self) {
        let _ = net::shutdown(&self.0, Shutdown::Both);
    }
}

impl Read for &Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(rustix::io::read(&self.0, buffer)?)
    }
}

impl Write for Socket {
    /// It raises no `SIGPIPE`, which the program may not be ignoring.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::retry_on_intr(|| net::send(&self.0, bytes, SendFlags::NOSIGNAL))
            .inspect_err(|_| self.close())?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[pyfunction]
fn leave_sockets() {
    if let Ok(all) = SOCKETS.try_lock() {
        all.iter().filter_map(Weak::upgrade).for_each(|socket| disown(socket.as_fd()));
    }
}

/// The number of the last request of ours that was answered.
static ANSWERED: (Mutex<i64>, Condvar) = (Mutex::new(0), Condvar::new());

/// Waits until the adapter has passed on all that it has been sent. The program's output reaches it
/// by another way, and would otherwise overtake.
pub fn await_relay(adapter: &Peer) {
    let seq = adapter.request("dapper/relayed", &serde_json::json!({}));
    drop(ANSWERED.1.wait_timeout_while(lock(&ANSWERED.0), RELAY_PATIENCE, |answered| *answered < seq));
}

pub enum Input {
    Request(Socket, Peer, Request),
    Closed(Socket),
}

struct Connection {
    socket: Socket,
    client: Peer,
    decoder: Decoder,
    /// By when it must have sent its first message.
    deadline: Option<Instant>,
}

impl Connection {
    fn new(socket: Socket, deadline: Option<Instant>) -> Self {
        Self { client: Peer::new(socket.clone()), socket, decoder: Decoder::new(MOST_REQUEST_BYTES), deadline }
    }

    fn accept(listener: &Socket) -> io::Result<Self> {
        let stream = std::net::TcpStream::from(net::accept_with(&listener.0, net::SocketFlags::CLOEXEC)?);
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(WRITE_PATIENCE))?;
        Ok(Self::new(Socket::new(stream), Some(Instant::now() + OPENING_PATIENCE)))
    }

    /// Passes on the requests that have arrived. `None` if the connection is finished.
    fn read(&mut self, inbox: &SyncSender<Input>) -> Option<()> {
        let is_open = self.decoder.fill(&self.socket);
        while let Some(message) = self.decoder.take().ok()? {
            match message {
                Message::Request(request) => {
                    self.deadline = None;
                    inbox.send(Input::Request(self.socket.clone(), self.client.clone(), request)).ok()?;
                }
                Message::Response { request_seq, .. } => {
                    *lock(&ANSWERED.0) = request_seq;
                    ANSWERED.1.notify_all();
                }
                Message::Event { .. } => {}
            }
        }
        is_open.then_some(())
    }
}

fn serve(listener: Option<&Socket>, mut connections: Vec<Connection>, inbox: &SyncSender<Input>) {
    loop {
        let sockets = connections.iter().map(|connection| &connection.socket).chain(listener);
        let mut polled: Vec<_> = sockets.map(|socket| PollFd::new(&socket.0, PollFlags::IN)).collect();
        let deadline = connections.iter().filter_map(|connection| connection.deadline).min();
        let limit = deadline.and_then(|it| it.saturating_duration_since(Instant::now()).try_into().ok());
        let _ = poll(&mut polled, limit.as_ref());
        let mut ready = polled.iter().map(|socket| !socket.revents().is_empty()).collect::<Vec<_>>().into_iter();
        connections.retain_mut(|connection| {
            let is_open = ready.next() != Some(true) || connection.read(inbox).is_some();
            let stays = is_open && connection.deadline.is_none_or(|deadline| Instant::now() < deadline);
            if !stays {
                let _ = inbox.send(Input::Closed(connection.socket.clone()));
            }
            stays
        });
        match listener.filter(|_| ready.next() == Some(true)).map(Connection::accept) {
            Some(Ok(connection)) if connections.len() < MOST_CONNECTIONS => connections.push(connection),
            // The program may have used up its descriptors, or closed ours.
            Some(Err(_)) => std::thread::sleep(Duration::from_millis(100)),
            _ => {}
        }
    }
}

pub fn start(py: Python, source: Source, inbox: SyncSender<Input>) -> PyResult<()> {
    let in_child = [("after_in_child", wrap_pyfunction!(leave_sockets, py)?)].into_py_dict(py)?;
    py.import("posix")?.call_method("register_at_fork", (), Some(&in_child))?;
    let (listener, connections) = match source {
        Source::Adapter(stream) => (None, vec![Connection::new(Socket::new(stream), None)]),
        Source::Port(listener) => {
            listener.set_nonblocking(true)?;
            (Some(Socket::new(listener)), Vec::new())
        }
    };
    Ok(spawn_hidden(py, "dap-network", move || serve(listener.as_ref(), connections, &inbox))?)
}
