//! The server inside the program.
//!
//! It has two threads. One reads from all connections and never needs the GIL. The other takes the
//! GIL for each request, and hands any that runs the program's code to a thread that is stopped.

mod breakpoints;
mod children;
mod control;
mod editor;
mod events;
mod inspect;
mod network;
mod reloading;
mod requests;
mod restarters;
mod session;

use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::time::Duration;

use pyo3::prelude::*;

use crate::cpython::runtime::spawn_hidden;
use crate::debug;
use crate::host::Failure;

pub struct Server {
    source: Source,
    waits_for_client: bool,
    strict_watches: bool,
}

enum Source {
    Adapter(UnixStream),
    Port(TcpListener),
}

impl Server {
    /// For a program that the adapter with this socket has launched.
    pub fn for_adapter(socket: &Path) -> Result<Self, Failure> {
        let adapter = UnixStream::connect(socket).map_err(|_| super::adapter_has_gone())?;
        Ok(Self { source: Source::Adapter(adapter), waits_for_client: true, strict_watches: false })
    }

    pub fn on_port(port: TcpListener, waits_for_client: bool, strict_watches: bool) -> Self {
        Self { source: Source::Port(port), waits_for_client, strict_watches }
    }

    /// Call it once, just before the program starts.
    pub fn start(self, py: Python) -> PyResult<()> {
        debug::prepare(py)?;
        let (inbox, inputs) = sync_channel(1024);
        let (gate, mut opened) = sync_channel(1);
        let is_launched = matches!(self.source, Source::Adapter(_));
        let mut sessions = session::Sessions::new(gate, is_launched, self.strict_watches);
        network::start(py, self.source, inbox)?;
        spawn_hidden(py, "dap-requests", move || sessions.run(&inputs))?;
        if !self.waits_for_client {
            return Ok(());
        }
        loop {
            let opened = &mut opened;
            match py.detach(move || opened.recv_timeout(Duration::from_millis(50))) {
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                _ => return Ok(()),
            }
        }
    }
}
