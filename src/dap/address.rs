//! The TCP address that a client connects to.

use std::net::{SocketAddr, TcpListener};
use std::str::FromStr;

use crate::host::Failure;

pub const LOOPBACK: &str = "127.0.0.1";

#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        let port = port.parse().map_err(|_| "expected PORT or HOST:PORT, with a port up to 65535")?;
        Ok(Self::new(Some(host), port))
    }
}

fn warning_for(address: SocketAddr) -> Option<String> {
    let hint = format!("hint: listen on {LOOPBACK}, and reach it through an SSH tunnel");
    let is_exposed = !address.ip().to_canonical().is_loopback();
    is_exposed.then(|| format!("warning: anyone who can reach {address} can run code as you, with no password\n{hint}"))
}

impl Address {
    pub fn new(host: Option<&str>, port: u16) -> Self {
        let host = host.map(|host| host.trim_matches(['[', ']'])).filter(|&host| !["", "localhost"].contains(&host));
        Self { host: host.unwrap_or(LOOPBACK).into(), port }
    }

    /// Binds the address, and says on the terminal where that is, since port 0 means any.
    pub fn listen(&self) -> Result<TcpListener, Failure> {
        let Self { host, port } = self;
        let bound =
            TcpListener::bind((host.as_str(), *port)).and_then(|listener| Ok((listener.local_addr()?, listener)));
        let (address, listener) = bound.map_err(|error| Failure {
            message: format!("cannot listen on {host}:{port}: {error}"),
            hint: "name an address of this machine and a free port, or port 0 for any".into(),
        })?;
        warning_for(address).inspect(|warning| eprintln!("{warning}"));
        eprintln!("listening for a debugger on {address}");
        Ok(listener)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_address_but_loopback_draws_a_warning() {
        let warns = |text: &str| warning_for(text.parse().unwrap()).is_some();
        assert!(["0.0.0.0:1", "[::]:1", "192.0.2.1:1"].into_iter().all(warns));
        assert!(!["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"].into_iter().any(warns));
    }

    #[test]
    fn the_host_is_loopback_unless_it_is_named() {
        let host = |text: &str| text.parse::<Address>().ok().map(|address| address.host);
        assert!(["5678", ":5678", "localhost:5678"].iter().all(|text| host(text).as_deref() == Some(LOOPBACK)));
        assert_eq!(host("[::1]:80").as_deref(), Some("::1"));
        assert!(["", "host", "70000", "host:"].iter().all(|text| host(text).is_none()));
    }
}
