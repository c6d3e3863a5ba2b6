//! Stopping at exceptions.

use std::sync::{Arc, Mutex};

use pyo3::exceptions::{
    PyException, PyGeneratorExit, PyKeyboardInterrupt, PyStopAsyncIteration, PyStopIteration, PySystemExit,
};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTraceback;

use super::decision::{self, Decision};
use super::engine::Handled;
use super::evaluate::Expression;
use super::stop::{self, Cause};
use super::{Outcome, Reason, Refusal, ThreadId, display, files, lock};
use crate::cpython::catching::{self, Fate};
use crate::cpython::stack::Frame;
use crate::cpython::{Obj, classes, threads};

#[derive(Clone, Copy, PartialEq)]
pub enum Filter {
    Raised,
    Uncaught,
    /// It passes from the user's code into a library's.
    UserUnhandled,
}

struct Condition {
    /// The text read as a list of class names.
    names: Vec<String>,
    expression: Expression,
}

#[derive(Default)]
pub(super) struct Filters {
    enabled: Vec<(Filter, Option<Condition>)>,
    /// On each thread, the exception that was last reported as uncaught and is still on its way out.
    reported: Mutex<Vec<(ThreadId, Py<PyAny>)>>,
}

/// The exception that a thread is stopped at.
pub(super) struct Thrown {
    pub exception: Py<PyAny>,
    filter: Filter,
}

impl Filters {
    pub fn wants_raises(&self) -> bool {
        self.has(Filter::Raised) || self.has(Filter::Uncaught)
    }

    fn has(&self, wanted: Filter) -> bool {
        self.enabled.iter().any(|(filter, _)| *filter == wanted)
    }

    fn accepts(&self, wanted: Filter, frame: &Frame, exception: &Obj) -> bool {
        let holds = |Condition { names, expression }: &Condition| {
            let is_named = |class: &Obj| {
                names.iter().any(|name| {
                    Some(name.as_str())
                        == classes::c_name(class.cast().expect("an MRO holds classes")).rsplit('.').next()
                })
            };
            if classes::mro(&exception.get_type()).iter().any(|class| is_named(class)) {
                return true;
            }
            let is_class = |value: &Obj| {
                value.is_instance_of::<pyo3::types::PyType>() || value.is_instance_of::<pyo3::types::PyTuple>()
            };
            let outcome = expression
                .evaluate(frame)
                .and_then(|value| if is_class(&value) { exception.is_instance(&value) } else { value.is_truthy() });
            outcome.unwrap_or(false)
        };
        self.enabled.iter().any(|(filter, condition)| *filter == wanted && condition.as_ref().is_none_or(holds))
    }

    fn was_reported(&self, exception: &Obj) -> bool {
        lock(&self.reported).iter().any(|(_, reported)| reported.is(exception))
    }

    /// Replaces what this thread last reported.
    fn note(&self, py: Python, exception: Option<&Obj>) {
        let (thread, mut reported) = (threads::current_id(py), lock(&self.reported));
        let former: Vec<_> = reported.extract_if(.., |(other, _)| *other == thread).collect();
        reported.extend(exception.map(|exception| (thread, exception.clone().unbind())));
        drop((reported, former));
    }
}

/// Replaces the filters. Returns, for each, why it was left out.
pub fn set_filters(py: Python, wanted: Vec<(Filter, Option<String>)>) -> Outcome<Vec<Option<String>>> {
    let (mut filters, mut problems) = (Filters::default(), Vec::new());
    for (filter, text) in wanted {
        let condition = text.filter(|text| !text.trim().is_empty()).map(|text| {
            let names = text.split(',').map(|name| name.trim().rsplit('.').next().unwrap_or_default().into()).collect();
            Expression::new(py, &text).map(|expression| Condition { names, expression })
        });
        problems.push(match condition.transpose() {
            Ok(condition) => {
                filters.enabled.push((filter, condition));
                None
            }
            Err(error) => Some(format!("Invalid condition: {}", Refusal::from(error).0)),
        });
    }
    super::require(py, |debugger| std::mem::replace(&mut debugger.filters, Arc::new(filters)))?;
    super::refresh(py);
    Ok(problems)
}

/// The frames in an exception's traceback, outermost first, with their lines.
fn traceback<'py>(exception: &Obj<'py>) -> impl Iterator<Item = (Frame<'py>, Option<u32>)> + use<'py> {
    let first = PyErr::from_value(exception.clone()).traceback(exception.py());
    let entries = std::iter::successors(first, |entry| entry.getattr("tb_next").ok()?.cast_into::<PyTraceback>().ok());
    entries.filter_map(|entry| {
        Some((Frame::from_object(entry.getattr("tb_frame").ok()?)?, entry.getattr("tb_lineno").ok()?.extract().ok()))
    })
}

fn is_visible(frame: &Frame) -> bool {
    decision::of(&frame.code()).is_some_and(|decision| decision.is_visible)
}

impl Thrown {
    /// The frames that the exception has left, innermost first, and then `top`.
    pub fn trail<'py>(&self, top: &Frame<'py>) -> Vec<(Frame<'py>, Option<u32>)> {
        let mut entries = traceback(self.exception.bind(top.py())).peekable();
        let line = entries.next_if(|(frame, _)| frame.is(top)).map_or(top.line(), |(_, line)| line);
        let mut trail = vec![(top.clone(), line)];
        if self.filter != Filter::Raised {
            trail.extend(entries.filter(|(frame, _)| frame.has_ended()));
        }
        trail.reverse();
        trail
    }
}

fn stop_at(frame: &Frame, exception: &Obj, filter: Filter) -> Handled {
    let thrown = Some(Thrown { exception: exception.clone().unbind(), filter });
    let text = super::workers::within(display::PATIENCE, exception, |exception| {
        Ok(display::exception(exception).into_pyobject(exception.py())?.into_any())
    });
    let description = text.and_then(Result::ok).map_or_else(|| display::type_name(exception), |text| text.to_string());
    stop::stop(frame, Cause { thrown, description: Some(description), ..Cause::of(Reason::Exception) });
    Ok(())
}

/// Whether it is how iterators and generators end.
fn ends_iteration(exception: &Obj) -> bool {
    exception.is_instance_of::<PyStopIteration>()
        || exception.is_instance_of::<PyStopAsyncIteration>()
        || exception.is_instance_of::<PyGeneratorExit>()
}

/// Whether it is a failure, unlike `SystemExit`, `KeyboardInterrupt` or a task's cancellation.
fn is_error(exception: &Obj) -> bool {
    exception.is_instance_of::<PyException>()
}

/// Whether it is how programs are meant to end.
fn is_exit(exception: &Obj) -> bool {
    exception.is_instance_of::<PySystemExit>() || exception.is_instance_of::<PyKeyboardInterrupt>()
}

/// Whether this is where `threading` prints what a thread did not catch.
fn is_thread_floor(frame: &Frame) -> bool {
    frame.code().name() == "_bootstrap_inner" && files::of(&frame.code()).is_some_and(|file| file.is_machinery)
}

/// The frame of `asyncio.run` that raises again whatever ends `task`, if that is the main task.
fn runner_of<'py>(task: &Frame<'py>) -> Option<Frame<'py>> {
    let main_task = |runner: &Frame<'py>| Frame::of_suspended(&runner.variable(intern!(task.py(), "coro"))?);
    let runner = task.outwards().find(|outer| outer.code().qualified_name() == "Runner.run");
    runner.filter(|runner| main_task(runner).is_some_and(|main| main.is(task)))
}

/// Whether an extension module may get an exception from `frame` caught: as another class, as pydantic
/// does with a validator's, or on another stack, as greenlet does.
fn extension_may_catch(frame: &Frame) -> bool {
    let has_known_base = || frame.outwards().any(|outer| is_thread_floor(&outer) || !outer.code().is_function());
    let has_clause = |outer: Frame| !is_thread_floor(&outer) && catching::has_except_clause(&outer.code());
    (frame.outwards().skip(1).any(has_clause) || !has_known_base()) && catching::is_inside_extension()
}

/// Whether it is certain that nothing will catch `exception` once it has left `origin`.
fn is_doomed_beyond(origin: &Frame, exception: &Obj) -> bool {
    let mut frame = origin.clone();
    while !catching::c_caller_may_catch(&frame, exception) {
        let Some(caller) = frame.caller().filter(|caller| !is_thread_floor(caller)) else {
            return !extension_may_catch(origin);
        };
        let next = if frame.is_root_of_task() { runner_of(&frame) } else { Some(caller) };
        match next.filter(|next| catching::fate_in(next, exception) == Fate::Passes) {
            Some(next) => frame = next,
            None => break,
        }
    }
    false
}

fn is_doomed(frame: &Frame, exception: &Obj) -> bool {
    // That of a `next()` which finds nothing is an error, unless it may reach something that iterates.
    let is_stray = || {
        let is_plain =
            |it: &Frame| !it.code().can_suspend() && (it.caller().is_none() || catching::is_called_directly(it));
        frame.is_at_call() && frame.outwards().all(|outer| is_plain(&outer))
    };
    catching::fate_in(frame, exception) == Fate::Passes
        && (!ends_iteration(exception) || is_stray())
        && is_doomed_beyond(frame, exception)
}

fn filters(py: Python) -> Option<Arc<Filters>> {
    super::with(py, |debugger| debugger.filters.clone())
}

/// This thread's uncaught exception has been called off.
pub(super) fn forget_reported(py: Python) {
    filters(py).inspect(|filters| filters.note(py, None));
}

fn report_uncaught(filters: &Filters, frame: &Frame, exception: &Obj) -> Handled {
    let deepest = || traceback(exception).map(|(frame, _)| frame).filter(is_visible).last();
    if !filters.was_reported(exception)
        && filters.accepts(Filter::Uncaught, &deepest().unwrap_or(frame.clone()), exception)
    {
        filters.note(frame.py(), Some(exception));
        stop_at(frame, exception, Filter::Uncaught)?;
    }
    Ok(())
}

pub(super) fn raised(frame: &Frame, exception: &Obj, decision: &Decision) -> Handled {
    let Some(filters) = filters(frame.py()) else { return Ok(()) };
    if filters.has(Filter::Raised) && decision.is_visible {
        // It stops once, in the first frame that the user sees, and not again in each that it passes.
        let is_new = frame.is_at_raise_statement()
            || (!ends_iteration(exception) || frame.is_at_call())
                && !traceback(exception).skip(1).any(|(frame, _)| is_visible(&frame));
        if is_new && filters.accepts(Filter::Raised, frame, exception) {
            stop_at(frame, exception, Filter::Raised)?;
        }
    }
    // In a library it is too early to say, since C code there often tries something and clears the error.
    if filters.has(Filter::Uncaught)
        && decision.is_own
        && is_error(exception)
        && !filters.was_reported(exception)
        && is_doomed(frame, exception)
    {
        report_uncaught(&filters, frame, exception)?;
    }
    Ok(())
}

pub(super) fn leaving(frame: &Frame, exception: &Obj, decision: &Decision) -> Handled {
    let Some(filters) = filters(frame.py()).filter(|filters| !filters.enabled.is_empty() && !is_exit(exception)) else {
        return Ok(());
    };
    let is_own_error = decision.is_own && is_error(exception) && !ends_iteration(exception);
    if filters.has(Filter::UserUnhandled) && is_own_error && !filters.was_reported(exception) {
        let mut callers = frame.outwards().skip(1).filter_map(|caller| files::of(&caller.code()));
        let reaches_user = callers.find(|file| !file.is_machinery).is_some_and(|file| file.is_own);
        if !reaches_user && filters.accepts(Filter::UserUnhandled, frame, exception) {
            stop_at(frame, exception, Filter::UserUnhandled)?;
        }
    }
    // What was in doubt when it was raised may be certain by now, while this call can still be restarted.
    let is_last = frame.caller().is_none_or(|caller| is_thread_floor(&caller));
    let is_candidate = match is_last {
        // The interpreter calls its own frozen modules, and deals with what they raise.
        true => {
            !exception.is_instance_of::<PyGeneratorExit>()
                && traceback(exception).any(|(frame, _)| files::of(&frame.code()).is_some_and(|it| !it.is_machinery))
        }
        false => is_own_error,
    };
    if is_candidate
        && filters.has(Filter::Uncaught)
        && !filters.was_reported(exception)
        && is_doomed_beyond(frame, exception)
    {
        report_uncaught(&filters, frame, exception)?;
    }
    if is_last {
        filters.note(frame.py(), None);
    }
    Ok(())
}

pub struct Details {
    pub type_name: String,
    pub full_type_name: String,
    pub message: String,
    pub traceback: String,
    /// What it was raised from or while handling, or the members of a group.
    pub inner: Vec<Details>,
}

fn details(exception: &Obj, depth: usize) -> PyResult<Details> {
    const MOST_DEPTH: usize = 4;
    const MOST_MEMBERS: usize = 8;
    let mut inner = vec![exception.getattr("__cause__")?];
    if inner[0].is_none() && !exception.getattr("__suppress_context__")?.is_truthy()? {
        inner[0] = exception.getattr("__context__")?;
    }
    if exception.is_instance_of::<pyo3::exceptions::PyBaseExceptionGroup>() {
        inner.extend(exception.getattr("exceptions")?.extract::<Vec<Obj>>()?.into_iter().take(MOST_MEMBERS));
    }
    inner.retain(|inner| !inner.is_none() && depth < MOST_DEPTH);
    let mut frames: Vec<_> = traceback(exception).collect();
    if let Some((outermost, _)) = frames.first().filter(|(frame, _)| depth == 0 && !frame.has_ended()) {
        let callers: Vec<_> = outermost.outwards().skip(1).map(|caller| (caller.clone(), caller.line())).collect();
        frames.splice(..0, callers.into_iter().rev());
    }
    let row = |(frame, line): &(Frame, Option<u32>)| {
        format!("  File \"{}\", line {}, in {}\n", frame.code().file_name(), line.unwrap_or(0), frame.code().name())
    };
    Ok(Details {
        type_name: display::type_name(exception),
        full_type_name: exception.get_type().fully_qualified_name()?.to_string(),
        message: display::message(exception),
        traceback: frames.iter().map(row).collect(),
        inner: inner.iter().map(|inner| details(inner, depth + 1)).collect::<PyResult<_>>()?,
    })
}

/// The exception that `thread` is stopped at, and the filter that stopped it.
pub fn current(py: Python, thread: ThreadId) -> Outcome<(Details, Filter)> {
    let thrown = super::require(py, |debugger| debugger.world.thrown.clone())?;
    let (_, thrown) =
        thrown.filter(|(its_thread, _)| *its_thread == thread).ok_or("The thread is not stopped at an exception")?;
    Ok((details(thrown.exception.bind(py), 0)?, thrown.filter))
}
