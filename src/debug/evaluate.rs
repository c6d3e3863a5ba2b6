//! Running the user's expressions and statements in a frame.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyNameError, PySyntaxError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyTuple};

use super::display::{self, Printer};
use super::stack::{self, FrameId};
use super::variables::{self, Variable};
use super::workers::Interrupted;
use super::{Outcome, ThreadId, decision, lock, watch};
use crate::cpython::stack::{Code, Frame};
use crate::cpython::{Dict, Obj, addr, threads};

const FILE_NAME: &str = "<debugger>";
/// How long an expression that the editor evaluates by itself may run.
const LIMIT: Duration = Duration::from_secs(3);

pub(super) fn compile<'py>(source: &Obj<'py>, file: &Path, mode: &str) -> PyResult<Code<'py>> {
    let (flags, dont_inherit) = (0, true);
    let code = source
        .py()
        .import("builtins")?
        .call_method1("compile", (source, file.as_os_str(), mode, flags, dont_inherit))?;
    Code::from_object(code).ok_or_else(|| PySyntaxError::new_err("compile() has been replaced"))
}

fn compile_text<'py>(py: Python<'py>, text: &str, mode: &str) -> PyResult<Code<'py>> {
    compile(&PyString::new(py, text), Path::new(FILE_NAME), mode)
}

fn eval<'py>(code: &Code<'py>, globals: &Dict<'py>, locals: &Obj<'py>) -> PyResult<Obj<'py>> {
    globals.py().import("builtins")?.call_method1("eval", (code.object(), globals, locals))
}

/// Where names are looked up and bound.
pub(super) struct Scope<'py> {
    pub globals: Dict<'py>,
    pub locals: Obj<'py>,
}

impl<'py> Scope<'py> {
    pub fn of(frame: &Frame<'py>) -> PyResult<Self> {
        Ok(Self { globals: frame.globals(), locals: frame.locals()? })
    }

    /// That of a frame, or else of the main module.
    pub fn find(py: Python<'py>, frame: Option<FrameId>) -> Outcome<Self> {
        let Some(frame) = frame else {
            let globals = py.import("__main__")?.dict();
            return Ok(Self { locals: globals.clone().into_any(), globals });
        };
        Ok(Self::of(&stack::frame(py, frame)?.1)?)
    }

    fn run(&self, code: &Code<'py>) -> PyResult<Obj<'py>> {
        let mut globals = self.globals.clone();
        // A lambda or a generator expression can reach the frame's variables only as globals.
        if code.children().next().is_some() && !self.locals.is(&globals) {
            globals = globals.copy()?;
            globals.call_method1("update", (&self.locals,))?;
        }
        eval(code, &globals, &self.locals)
    }

    pub fn evaluate(&self, expression: &str) -> PyResult<Obj<'py>> {
        self.run(&compile_text(self.globals.py(), expression.trim(), "eval")?)
    }
}

/// An expression as a function of the variables that it uses in one code object.
struct Specialised {
    key: (u64, usize, usize),
    function: Py<PyAny>,
    parameters: Vec<Py<PyString>>,
}

/// An expression that is evaluated many times.
pub(super) struct Expression {
    pub text: String,
    code: Py<PyAny>,
    names: Vec<String>,
    looks_at_scope: bool,
    specialised: Mutex<Vec<Arc<Specialised>>>,
}

impl Expression {
    pub fn new(py: Python, text: &str) -> PyResult<Self> {
        let code = compile_text(py, text.trim(), "eval")?;
        let (mut pending, mut names) = (vec![code.clone()], Vec::new());
        while let Some(code) = pending.pop() {
            names.extend(code.names().extract::<Vec<String>>()?);
            pending.extend(code.children());
        }
        let looks_at_scope = names.iter().any(|name| matches!(&**name, "locals" | "vars" | "dir" | "eval"));
        Ok(Self {
            text: text.trim().into(),
            code: code.object().clone().unbind(),
            names,
            looks_at_scope,
            specialised: Mutex::default(),
        })
    }

    fn specialise(&self, frame: &Frame) -> PyResult<Arc<Specialised>> {
        const MOST_KEPT: usize = 8;
        let (py, code, globals) = (frame.py(), frame.code(), frame.globals());
        let key = (decision::epoch(), addr(code.object()), addr(&globals));
        if let Some(found) = lock(&self.specialised).iter().find(|found| found.key == key) {
            return Ok(found.clone());
        }
        let mut names: Vec<String> = code.variables().extract()?;
        names.retain(|name| self.names.contains(name));
        let source = format!("lambda {}: (\n{}\n)", names.join(", "), self.text);
        let function = eval(&compile_text(py, &source, "eval")?, &globals, &PyDict::new(py))?.unbind();
        let parameters = names.iter().map(|name| PyString::intern(py, name).unbind()).collect();
        let made = Arc::new(Specialised { key, function, parameters });
        let mut kept = lock(&self.specialised);
        let oldest = (kept.len() == MOST_KEPT).then(|| kept.remove(0));
        kept.push(made.clone());
        drop((kept, oldest));
        Ok(made)
    }

    /// `None` if the frame's own namespace is needed.
    fn call<'py>(&self, frame: &Frame<'py>) -> Option<PyResult<Obj<'py>>> {
        let py = frame.py();
        if self.looks_at_scope || !frame.code().is_function() && !frame.locals().ok()?.is(frame.globals()) {
            return None;
        }
        let specialised = self.specialise(frame).ok()?;
        let values = specialised.parameters.iter().map(|name| frame.variable(name.bind(py)));
        let outcome = specialised.function.bind(py).call1(PyTuple::new(py, values.collect::<Option<Vec<_>>>()?).ok()?);
        Some(outcome).filter(|outcome| !outcome.as_ref().is_err_and(|error| error.is_instance_of::<PyNameError>(py)))
    }

    pub fn evaluate<'py>(&self, frame: &Frame<'py>) -> PyResult<Obj<'py>> {
        self.call(frame).unwrap_or_else(|| {
            let code = Code::from_object(self.code.bind(frame.py()).clone()).expect("`new` stored a code object");
            Scope::of(frame)?.run(&code)
        })
    }
}

/// The threads that are evaluating, each with the time at which it will be interrupted.
static RUNNING: Mutex<Vec<(ThreadId, Option<Instant>)>> = Mutex::new(Vec::new());

pub(super) fn interruptibly<R>(py: Python, limit: Option<Duration>, work: impl FnOnce() -> PyResult<R>) -> Outcome<R> {
    let thread = threads::current_id(py);
    lock(&RUNNING).push((thread, limit.map(|limit| Instant::now() + limit)));
    let outcome = work();
    lock(&RUNNING).retain(|(other, _)| *other != thread);
    threads::interrupt(py, thread, None);
    outcome.map_err(|error| match error.is_instance_of::<Interrupted>(py) {
        true => "The evaluation was interrupted before it finished".into(),
        false => error.into(),
    })
}

fn interrupt_if(py: Python, is_due: impl Fn(Option<Instant>) -> bool) {
    let class = py.get_type::<Interrupted>();
    for (thread, _) in lock(&RUNNING).iter().filter(|(_, deadline)| is_due(*deadline)) {
        threads::interrupt(py, *thread, Some(&class));
    }
}

/// Ends the evaluations that are under way.
pub fn interrupt(py: Python) {
    interrupt_if(py, |_| true);
}

/// Ends the evaluations that have used up their time. Call it every so often.
pub fn interrupt_overdue(py: Python) {
    interrupt_if(py, |deadline| deadline.is_some_and(|deadline| deadline < Instant::now()));
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// The user typed it. It may be statements, and may take its time.
    Console,
    /// The editor shows it beside the code.
    Display,
    /// The whole value is wanted.
    Copy,
}

/// Takes off the indentation that pasted lines share.
fn dedent(text: &str) -> String {
    let indentation = |line: &str| line.len() - line.trim_start_matches([' ', '\t']).len();
    let shared = text.lines().filter(|line| !line.trim().is_empty()).map(indentation).min().unwrap_or(0);
    text.lines().map(|line| line.get(shared..).unwrap_or("")).collect::<Vec<_>>().join("\n")
}

/// `None` if `text` was statements.
pub fn evaluate(py: Python, frame: Option<FrameId>, text: &str, purpose: Purpose) -> Outcome<Option<Variable>> {
    let scope = Scope::find(py, frame)?;
    let code = match compile_text(py, text.trim(), "eval") {
        Err(_) if purpose == Purpose::Console => {
            let code = compile_text(py, &dedent(text), "exec")?;
            return watch::unwatched(py, || interruptibly(py, None, || scope.run(&code))).map(|_| None);
        }
        code => code?,
    };
    let value = match purpose {
        Purpose::Console => watch::unwatched(py, || interruptibly(py, None, || scope.run(&code)))?,
        _ => interruptibly(py, Some(LIMIT), || scope.run(&code))?,
    };
    let mut printer = Printer::new(if purpose == Purpose::Display { display::SHORT } else { display::LONG });
    Ok(Some(variables::describe(
        text.trim().into(),
        &value,
        Some(variables::operand(text.trim())),
        frame,
        &mut printer,
    )))
}

pub(super) fn value_of<'py>(py: Python<'py>, frame: Option<FrameId>, text: &str) -> Outcome<Obj<'py>> {
    let scope = Scope::find(py, frame)?;
    interruptibly(py, None, || scope.evaluate(text))
}

/// Does `target = value`, where both are expressions.
pub fn assign(py: Python, frame: Option<FrameId>, target: &str, value: &str) -> Outcome<Variable> {
    let (target, value) = (target.trim(), value_of(py, frame, value)?);
    if PyString::new(py, target).call_method0("isidentifier")?.is_truthy()? {
        let place = variables::Place::of_name(py, frame, target)?;
        watch::unwatched(py, || place.set(py, &value))?;
    } else {
        compile_text(py, target, "eval")?;
        let scope = Scope::find(py, frame)?;
        let locals = PyDict::new(py);
        locals.call_method1("update", (&scope.locals,))?;
        locals.set_item("__value__", &value)?;
        let (scope, code) = (
            Scope { locals: locals.into_any(), ..scope },
            compile_text(py, &format!("({target}) = __value__"), "exec")?,
        );
        watch::unwatched(py, || interruptibly(py, None, || scope.run(&code)))?;
    }
    Ok(variables::describe(target.into(), &value, Some(target.into()), frame, &mut Printer::new(display::SHORT)))
}
