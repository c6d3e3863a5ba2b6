//! Looks after a save whose new statements do not end, such as a loop at the top of a module.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;

use super::Session;
use crate::cpython::runtime;
use crate::cpython::threads::{self, ThreadId};
use crate::reload::{Error, Report};

const PATIENCE: Duration = Duration::from_secs(5);
const INTERVAL: Duration = Duration::from_millis(250);
/// A statement that has outlasted this many is pointed out.
const MOST_INTERRUPTIONS: u32 = 12;

pyo3::create_exception!(hot, Abandoned, PyBaseException, "A later save has changed the statement that was running.");

type Texts = Vec<(PathBuf, Arc<[u8]>)>;

struct Reload {
    thread: ThreadId,
    texts: Texts,
    /// Hangs up when the reload ends.
    end: Receiver<()>,
}

pub struct Watchdog(Sender<Reload>);

impl Watchdog {
    pub fn start(py: Python, session: &'static Session) -> Option<Self> {
        let (sender, reloads) = channel::<Reload>();
        let work = move || reloads.into_iter().for_each(|reload| reload.follow(session));
        runtime::spawn_hidden(py, "dapper-stall", work).ok().map(|()| Self(sender))
    }

    /// `work` applies `texts` on this thread.
    pub fn during(
        &self,
        py: Python,
        texts: &Texts,
        work: impl FnOnce() -> Result<Report, Error>,
    ) -> Result<Report, Error> {
        let (thread, (_until_the_end, end)) = (threads::current_id(py), channel());
        let _ = self.0.send(Reload { thread, texts: texts.clone(), end });
        let result = work();
        threads::interrupt(py, thread, None);
        result.map_err(|mut error| {
            if error.cause.as_ref().is_some_and(|it| it.is_instance_of::<Abandoned>(py)) {
                error.0.message = "its statement was still running when a later save changed it".into();
                error.0.hint = "the later save is applied instead".into();
            }
            error
        })
    }
}

impl Reload {
    fn follow(&self, session: &Session) {
        let (mut pause, mut has_told, mut interruptions) = (PATIENCE, false, 0);
        while self.end.recv_timeout(std::mem::replace(&mut pause, INTERVAL)) == Err(RecvTimeoutError::Timeout) {
            Python::try_attach(|py| {
                let Some((file, line, statement)) = self.running_statement(py) else { return };
                let terminal = session.terminal();
                let place = format!("{}:{line}", terminal.path(file));
                if !std::mem::replace(&mut has_told, true) {
                    let text = format!("{place} is still running, and later saves wait; edit it to give it up");
                    terminal.note("waiting", &text);
                }
                let saved = std::fs::read(file).ok().filter(|it| !it.is_empty());
                if saved.is_some_and(|it| statements(&String::from_utf8_lossy(&it)).all(|(_, it)| it != statement)) {
                    threads::interrupt(py, self.thread, Some(&py.get_type::<Abandoned>()));
                    interruptions += 1;
                    if interruptions == MOST_INTERRUPTIONS {
                        let message = format!("{place} is waiting outside Python, and cannot be interrupted");
                        terminal.warn(
                            message,
                            "later saves go in when that wait ends; restart the program if it never does",
                        );
                    }
                }
            });
        }
    }

    /// Its file, its first line and its text. There is none once the reload has ended.
    fn running_statement(&self, py: Python) -> Option<(&Path, usize, String)> {
        let thread = threads::all(py).into_iter().find(|it| it.id == self.thread)?;
        let frame = thread.frame?.outwards().last().filter(|it| it.code().name() == "<module>")?;
        let name = std::path::absolute(frame.code().file_name().extract::<PathBuf>().ok()?).ok()?;
        let (file, text) = self.texts.iter().find(|(file, _)| *file == name)?;
        let running = frame.line()? as usize;
        let (line, statement) =
            statements(&String::from_utf8_lossy(text)).take_while(|(it, _)| *it <= running).last()?;
        (self.end.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty)).then_some((file.as_path(), line, statement))
    }
}

/// The number of each unindented line, and the text from there to the next such line.
fn statements(text: &str) -> impl Iterator<Item = (usize, String)> {
    let code = text.lines().zip(1..).filter(|(it, _)| !it.trim().is_empty() && !it.trim_start().starts_with('#'));
    let mut found: Vec<(usize, String)> = Vec::new();
    for (line, number) in code {
        match found.last_mut().filter(|_| line.starts_with(char::is_whitespace)) {
            Some((_, statement)) => statement.push_str(line),
            None => found.push((number, line.into())),
        }
    }
    found.into_iter()
}
