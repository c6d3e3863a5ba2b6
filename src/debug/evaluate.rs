//! Running the user's expressions and statements in a frame.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyNameError, PySyntaxError};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict, PyString, PyTuple};

use super::display::{self, Printer};
use super::stack::{self, FrameId};
use super::variables::{self, Variable};
use super::workers::Interrupted;
use super::{Outcome, ThreadId, awaiting, decision, lock, stop, watch};
use crate::cpython::stack::{Code, Frame};
use crate::cpython::{Dict, Obj, addr, threads};

const FILE_NAME: &str = "<debugger>";
/// How long an expression that the editor evaluates by itself may run.
const LIMIT: Duration = Duration::from_secs(3);

/// `ast.PyCF_ALLOW_TOP_LEVEL_AWAIT`.
const MAY_AWAIT: u32 = 0x2000;

pub(super) fn compile<'py>(source: &Obj<'py>, file: &Path, mode: &str, flags: u32) -> PyResult<Code<'py>> {
    let dont_inherit = true;
    let code = source
        .py()
        .import("builtins")?
        .call_method1("compile", (source, file.as_os_str(), mode, flags, dont_inherit))?;
    Code::from_object(code).ok_or_else(|| PySyntaxError::new_err("compile() has been replaced"))
}

fn compile_text<'py>(py: Python<'py>, text: &str, mode: &str) -> PyResult<Code<'py>> {
    compile(&PyString::new(py, text), Path::new(FILE_NAME), mode, 0)
}

/// The names that `code` and the code inside it mention.
fn names_in(code: &Code) -> PyResult<Vec<String>> {
    let mut names: Vec<String> = code.names().extract()?;
    for child in code.children() {
        names.extend(names_in(&child)?);
    }
    Ok(names)
}

/// The class in whose body `code` is written.
fn class_around(code: &Code) -> Option<String> {
    let path = code.qualified_name() + if code.is_function() { ".<locals>" } else { "" };
    let parts: Vec<_> = path.split('.').chain([""]).collect();
    let class = parts.windows(2).rfind(|pair| !pair[0].starts_with('<') && pair[1] != "<locals>")?[0];
    Some(class.trim_start_matches('_').to_owned()).filter(|class| !class.is_empty())
}

/// Gives private names, such as that of `self.__size`, the form that they have inside `class`.
fn mangle<'py>(code: &Code<'py>, class: Option<&str>) -> PyResult<Code<'py>> {
    let is_private = |name: &String| name.starts_with("__") && !name.ends_with("__");
    let (py, has_private) = (code.object().py(), class.is_some() && names_in(code)?.iter().any(is_private));
    let Some(class) = class.filter(|_| has_private) else { return Ok(code.clone()) };
    let names = code.names().extract::<Vec<String>>()?.into_iter();
    let names = names.map(|name| if is_private(&name) { format!("_{class}{name}") } else { name });
    let constant = |constant: Obj<'py>| match Code::from_object(constant.clone()) {
        Some(child) => Ok(mangle(&child, Some(class))?.object().clone()),
        None => Ok(constant),
    };
    let constants = code.constants().into_iter().map(constant).collect::<PyResult<Vec<_>>>()?;
    let fields = [("co_names", PyTuple::new(py, names)?), ("co_consts", PyTuple::new(py, constants)?)];
    let mangled = code.object().call_method("replace", (), Some(&fields.into_py_dict(py)?))?;
    Ok(Code::from_object(mangled).expect("`replace` returns a code object"))
}

fn eval<'py>(code: &Code<'py>, globals: &Dict<'py>, locals: &Obj<'py>) -> PyResult<Obj<'py>> {
    let value = globals.py().import("builtins")?.call_method1("eval", (code.object(), globals, locals))?;
    if code.can_suspend() { awaiting::run(value) } else { Ok(value) }
}

/// Where names are looked up and bound.
pub(super) struct Scope<'py> {
    pub globals: Dict<'py>,
    pub locals: Obj<'py>,
    class: Option<String>,
}

impl<'py> Scope<'py> {
    pub fn of(frame: &Frame<'py>) -> PyResult<Self> {
        Ok(Self { globals: frame.globals(), locals: frame.locals()?, class: class_around(&frame.code()) })
    }

    /// That of a frame, or else of the main module.
    pub fn find(py: Python<'py>, frame: Option<FrameId>) -> Outcome<Self> {
        let Some(frame) = frame else {
            let globals = py.import("__main__")?.dict();
            return Ok(Self { locals: globals.clone().into_any(), globals, class: None });
        };
        Ok(Self::of(&stack::frame(py, frame)?.1)?)
    }

    fn run(&self, code: &Code<'py>) -> PyResult<Obj<'py>> {
        let code = mangle(code, self.class.as_deref())?;
        let inner = code.children().map(|child| names_in(&child)).collect::<PyResult<Vec<_>>>()?.concat();
        let is_local = |name: &String| self.locals.contains(name).unwrap_or(false);
        if self.locals.is(&self.globals) || !inner.iter().any(is_local) {
            return eval(&code, &self.globals, &self.locals);
        }
        // A lambda or a generator expression can reach the frame's variables only as globals.
        let merged = self.globals.copy()?;
        merged.call_method1("update", (&self.locals,))?;
        let before = merged.copy()?;
        let outcome = eval(&code, &merged, &self.locals);
        for (name, value) in merged.copy()? {
            if before.get_item(&name)?.is_none_or(|former| !former.is(&value)) {
                self.globals.set_item(name, value)?;
            }
        }
        outcome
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
        let names = names_in(&code)?;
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
        let maker = mangle(&compile_text(py, &source, "eval")?, class_around(&code).as_deref())?;
        let function = eval(&maker, &globals, &PyDict::new(py))?.unbind();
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

struct Evaluation {
    thread: ThreadId,
    deadline: Option<Instant>,
    /// When it was first interrupted.
    interrupted: Option<Instant>,
}

static RUNNING: Mutex<Vec<Evaluation>> = Mutex::new(Vec::new());

pub(super) fn interruptibly<R>(py: Python, limit: Option<Duration>, work: impl FnOnce() -> PyResult<R>) -> Outcome<R> {
    let thread = threads::current_id(py);
    lock(&RUNNING).push(Evaluation { thread, deadline: limit.map(|limit| Instant::now() + limit), interrupted: None });
    let outcome = work();
    lock(&RUNNING).retain(|other| other.thread != thread);
    threads::interrupt(py, thread, None);
    outcome.map_err(|error| match error.is_instance_of::<Interrupted>(py) {
        true => "The evaluation was interrupted before it finished".into(),
        false => error.into(),
    })
}

fn interrupt_if(py: Python, is_due: impl Fn(Option<Instant>) -> bool) {
    let class = py.get_type::<Interrupted>();
    for evaluation in lock(&RUNNING).iter_mut().filter(|it| is_due(it.deadline)) {
        evaluation.interrupted.get_or_insert_with(Instant::now);
        threads::interrupt(py, evaluation.thread, Some(&class));
    }
}

/// Ends the evaluations that are under way.
pub fn interrupt(py: Python) {
    interrupt_if(py, |_| true);
}

/// Ends the evaluations that have used up their time. Call it every so often.
pub fn interrupt_overdue(py: Python) {
    interrupt_if(py, |deadline| deadline.is_some_and(|deadline| deadline < Instant::now()));
    // One that waits outside Python, as for a lock, notices nothing until that ends.
    let is_stuck = |it: &&Evaluation| it.interrupted.is_some_and(|since| since.elapsed() > display::PATIENCE);
    let stuck: Vec<_> = lock(&RUNNING).iter().filter(is_stuck).map(|it| it.thread).collect();
    stuck.into_iter().for_each(|thread| stop::relieve(py, thread));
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
    let flags = if purpose == Purpose::Console { MAY_AWAIT } else { 0 };
    let compile = |text: &str, mode| compile(&PyString::new(py, text), Path::new(FILE_NAME), mode, flags);
    let code = match compile(text.trim(), "eval") {
        Err(_) if purpose == Purpose::Console => {
            let code = compile(&dedent(text), "exec")?;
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
