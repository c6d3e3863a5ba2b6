//! `await` in the console.
//!
//! The program's event loop is stopped, and running it would run its other tasks. So what the user
//! awaits runs on a loop of its own.

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyTuple};

use crate::cpython::Obj;

/// How long the loop may sleep, in seconds. An evaluation cannot be interrupted meanwhile.
const NAP: f64 = 0.05;
const IS_AWAITED: &str = "_asyncio_future_blocking";

/// A coroutine that is kept from waiting for another loop's futures. Its task would refuse one too,
/// but would leave it marked as awaited, and the program's own `await` of it would then fail.
#[pyclass(frozen)]
struct Guarded {
    coroutine: Py<PyAny>,
    event_loop: Py<PyAny>,
}

impl Guarded {
    fn check<'py>(&self, mut awaited: Obj<'py>) -> PyResult<Obj<'py>> {
        while awaited.hasattr(IS_AWAITED)? && !awaited.call_method0("get_loop")?.is(&self.event_loop) {
            awaited.setattr(IS_AWAITED, false)?;
            let refusal = PyRuntimeError::new_err("this waits for the program's event loop, which is stopped");
            awaited = self.coroutine.bind(awaited.py()).call_method1("throw", (refusal,))?;
        }
        Ok(awaited)
    }
}

#[pymethods]
impl Guarded {
    fn send<'py>(&self, value: &Obj<'py>) -> PyResult<Obj<'py>> {
        self.check(self.coroutine.bind(value.py()).call_method1("send", (value,))?)
    }

    #[pyo3(signature = (*exception))]
    fn throw<'py>(&self, exception: &Bound<'py, PyTuple>) -> PyResult<Obj<'py>> {
        self.check(self.coroutine.bind(exception.py()).call_method1("throw", exception)?)
    }

    fn close(&self, py: Python) -> PyResult<()> {
        self.coroutine.call_method0(py, "close").map(drop)
    }

    fn __await__(this: Py<Self>) -> Py<Self> {
        this
    }
}

fn run_on<'py>(event_loop: &Obj<'py>, coroutine: Obj<'py>) -> PyResult<Obj<'py>> {
    let (py, asyncio) = (coroutine.py(), coroutine.py().import("asyncio")?);
    let nap = |tasks: &Obj<'py>| {
        let wait = asyncio.call_method("wait", (tasks,), Some(&[("timeout", NAP)].into_py_dict(py)?))?;
        event_loop.call_method1("run_until_complete", (wait,))
    };
    let guarded = Guarded { coroutine: coroutine.unbind(), event_loop: event_loop.clone().unbind() };
    let task = event_loop.call_method1("create_task", (guarded,))?;
    let finish = || {
        while !task.call_method0("done")?.is_truthy()? {
            nap(PyTuple::new(py, [&task])?.as_any())?;
        }
        task.call_method0("result")
    };
    let outcome = finish();
    let unfinished = asyncio.call_method1("all_tasks", (event_loop,))?;
    if unfinished.is_truthy()? {
        unfinished.try_iter()?.try_for_each(|task| task?.call_method0("cancel").map(drop))?;
        nap(&unfinished)?;
    }
    outcome
}

/// Runs `coroutine` to its end, and cancels any task that it leaves behind.
pub(super) fn run(coroutine: Obj) -> PyResult<Obj> {
    let (py, asyncio) = (coroutine.py(), coroutine.py().import("asyncio")?);
    let (stopped, event_loop) =
        (asyncio.call_method0("_get_running_loop")?, asyncio.call_method0("SelectorEventLoop")?);
    asyncio.call_method1("_set_running_loop", (py.None(),))?;
    let outcome = run_on(&event_loop, coroutine);
    asyncio.call_method1("_set_running_loop", (stopped,))?;
    let closed = event_loop.call_method0("close");
    outcome.and_then(|value| closed.map(|_| value))
}
