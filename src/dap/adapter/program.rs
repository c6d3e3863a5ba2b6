//! One run of the program, or one attachment to it, as the adapter sees it.

use std::io::BufReader;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use serde_json::json;

use super::output::Output;
use super::{Input, is_readable, plan};
use crate::dap::address::Address;
use crate::dap::config::{Console, Launch};
use crate::dap::launcher::{self, Order, Report};
use crate::dap::wire::{Decoder, Message, Peer};
use crate::debug::{Outcome, Refusal};

/// How long a terminal, or an interpreter that has to unpack its library, may take to start.
const START_PATIENCE: Duration = Duration::from_secs(60);
/// How long a port may take to open, when the program was started along with the editor's request.
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(50);

pub enum News {
    LauncherCame(UnixStream),
    Reported(Report),
    ServerCame(Peer, OwnedFd),
    Said(Message),
    ServerWent,
}

/// Sends news to the session, for as long as the `Program` that it is about exists.
#[derive(Clone)]
struct Reporter {
    inbox: SyncSender<Input>,
    about: Weak<()>,
}

impl Reporter {
    fn send(&self, news: News) {
        let _ = self.inbox.send(Input::Program(self.about.clone(), news));
    }

    fn fail(&self, message: String) {
        self.send(News::Reported(Report::Failed(message)));
    }

    fn accept(&self, listener: &UnixListener) -> Option<UnixStream> {
        let deadline = Instant::now() + START_PATIENCE;
        while self.about.strong_count() > 0 && Instant::now() < deadline {
            if is_readable(listener, RETRY) {
                return Some(listener.accept().ok()?.0);
            }
        }
        self.fail(format!("The program did not start within {} seconds", START_PATIENCE.as_secs()));
        None
    }

    fn relay(&self, socket: OwnedFd) {
        let (Ok(writer), Ok(handle)) = (socket.try_clone(), socket.try_clone()) else { return };
        self.send(News::ServerCame(Peer::new(std::fs::File::from(writer)), handle));
        let (stream, mut decoder) = (std::fs::File::from(socket), Decoder::new(usize::MAX));
        while let Ok(Some(message)) = decoder.read(&stream) {
            self.send(News::Said(message));
        }
        self.send(News::ServerWent);
    }

    fn follow_launcher(&self, listener: &UnixListener, plan: &launcher::Plan) -> Option<()> {
        let stream = self.accept(listener)?;
        self.send(News::LauncherCame(stream.try_clone().ok()?));
        launcher::write(&stream, plan);
        let mut reports = BufReader::new(stream);
        // A launcher that goes without a word was killed, along with its terminal.
        while let Some(report) = launcher::read(&mut reports) {
            self.send(News::Reported(report));
        }
        self.send(News::Reported(Report::Exited(1)));
        Some(())
    }
}

#[derive(Default)]
pub struct Program {
    identity: Arc<()>,
    /// Holds the two sockets, and is closed to other users.
    folder: Option<tempfile::TempDir>,
    pub is_launched: bool,
    pub is_interrupted_to_end: bool,
    /// The number of the `runInTerminal` request.
    pub terminal_request: Option<i64>,
    pub launcher: Option<UnixStream>,
    pub server: Option<(Peer, OwnedFd)>,
    pub output: Option<Output>,
    pub exit_status: Option<i32>,
}

fn private_folder() -> std::io::Result<tempfile::TempDir> {
    use std::os::unix::fs::PermissionsExt;
    // A socket's path can have about 100 bytes.
    let base = Some(std::env::temp_dir()).filter(|base| base.is_absolute() && base.as_os_str().len() < 70);
    let closed = std::fs::Permissions::from_mode(0o700);
    tempfile::Builder::new().prefix("dapper-").permissions(closed).tempdir_in(base.unwrap_or("/tmp".into()))
}

fn cannot_start(error: std::io::Error) -> Refusal {
    format!("Cannot start the program: {error}").into()
}

impl Program {
    fn reporter(&self, inbox: &SyncSender<Input>) -> Reporter {
        Reporter { inbox: inbox.clone(), about: Arc::downgrade(&self.identity) }
    }

    pub fn is(&self, about: &Weak<()>) -> bool {
        about.as_ptr() == Arc::as_ptr(&self.identity)
    }

    pub fn launch(
        launch: &Launch,
        own_name: &std::ffi::OsStr,
        client: &Peer,
        inbox: &SyncSender<Input>,
    ) -> Outcome<Self> {
        let folder = private_folder().map_err(cannot_start)?;
        let (for_launcher, for_server) = (folder.path().join("launcher"), folder.path().join("server"));
        let (plan, notice) = plan::make(launch, own_name, &for_server)?;
        notice.inspect(|notice| client.tell(notice));
        let bind = |path| UnixListener::bind(path).map_err(cannot_start);
        let (launchers, servers) = (bind(&for_launcher)?, bind(&for_server)?);
        let is_interrupted_to_end = launch.on_terminate == "KeyboardInterrupt";
        let mut program = Self { folder: Some(folder), is_launched: true, is_interrupted_to_end, ..Self::default() };
        program.start_launcher(launch, &plan.cwd, &for_launcher, client)?;
        let reporter = program.reporter(inbox);
        std::thread::spawn(move || reporter.follow_launcher(&launchers, &plan));
        let reporter = program.reporter(inbox);
        std::thread::spawn(move || reporter.accept(&servers).map(|stream| reporter.relay(stream.into())));
        Ok(program)
    }

    fn start_launcher(&mut self, launch: &Launch, cwd: &Path, socket: &Path, client: &Peer) -> Outcome<()> {
        let executable = crate::host::executable().map_err(|failure| failure.message)?;
        let command = [executable.as_os_str(), "dap".as_ref(), "--launcher".as_ref(), socket.as_os_str()];
        if launch.console != Console::Internal {
            let arguments = json!({
                "kind": if launch.console == Console::ExternalTerminal { "external" } else { "integrated" },
                "title": launch.console_title.as_deref().unwrap_or("Python Debug Console"),
                "cwd": cwd.to_string_lossy(),
                "args": command.map(|word| word.to_string_lossy()),
            });
            self.terminal_request = Some(client.request("runInTerminal", &arguments));
            return Ok(());
        }
        let mut launcher = Command::new(command[0]);
        // In a group of its own, it survives a signal to the adapter's and can end the program.
        launcher
            .args(&command[1..])
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = launcher.spawn().map_err(cannot_start)?;
        let pipes =
            [child.stdout.take().map(|it| ("stdout", it.into())), child.stderr.take().map(|it| ("stderr", it.into()))];
        self.output = Some(Output::forward(pipes.into_iter().flatten().collect(), client.clone()));
        std::thread::spawn(move || child.wait());
        Ok(())
    }

    pub fn attach(Address { host, port }: Address, inbox: &SyncSender<Input>) -> Self {
        let program = Self::default();
        let (reporter, deadline) = (program.reporter(inbox), Instant::now() + CONNECT_PATIENCE);
        std::thread::spawn(move || {
            let connect = || {
                let mut outcome = Err(std::io::ErrorKind::NotFound.into());
                for address in (host.as_str(), port).to_socket_addrs()? {
                    outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_PATIENCE));
                }
                outcome.and_then(|stream| stream.set_nodelay(true).map(|()| stream))
            };
            loop {
                match connect() {
                    Ok(stream) => return reporter.relay(stream.into()),
                    Err(_) if Instant::now() < deadline => std::thread::sleep(RETRY),
                    Err(error) => {
                        let remedy = format!("Start the program with `dapper-python run --listen {port}`.");
                        return reporter.fail(format!("Cannot connect to {host}:{port}: {error}. {remedy}"));
                    }
                }
            }
        });
        program
    }

    pub fn take_server(&mut self, server: Peer, socket: OwnedFd) {
        self.server = Some((server, socket));
        self.folder = None;
    }

    /// False if the launcher has not come yet.
    pub fn order(&self, order: Order) -> bool {
        self.launcher.as_ref().inspect(|stream| launcher::write(stream, &order)).is_some()
    }

    /// The server detaches its debugger. What it has already said still arrives.
    pub fn hang_up(&self) {
        if let Some((_, socket)) = &self.server {
            let _ = rustix::net::shutdown(socket, rustix::net::Shutdown::Both);
        }
    }

    pub fn flush_output(&self) {
        self.output.iter().for_each(Output::flush);
    }

    /// Lets go of the program. The launcher kills it, unless it has been released.
    pub fn close(self) {
        self.flush_output();
        if let Some(launcher) = &self.launcher {
            let _ = launcher.shutdown(std::net::Shutdown::Both);
        }
        self.hang_up();
    }
}
