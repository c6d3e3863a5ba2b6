//! Values as text, in bounded time and space, whatever their `repr` does.

use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PySet, PySlice, PyString, PyTuple,
};

use super::workers;
use crate::cpython::{AddrSet, Obj, addr, classes};

/// In characters: for a row of variables, and for what the user has asked to see whole.
pub const SHORT: usize = 500;
pub const LONG: usize = 100_000;
const MOST_DEPTH: usize = 20;
pub const PATIENCE: Duration = Duration::from_secs(1);

pub fn clip(text: &Bound<PyString>, limit: usize) -> String {
    if text.len().is_ok_and(|length| length <= limit) {
        return text.to_string_lossy().into_owned();
    }
    let start = text
        .py()
        .get_type::<PyString>()
        .call_method1("__getitem__", (text, PySlice::new(text.py(), 0, limit as isize, 1)));
    start.map_or_else(|_| "...".into(), |start| format!("{start}..."))
}

pub fn type_name(value: &Obj) -> String {
    value.get_type().name().map_or_else(|_| "object".into(), |name| name.to_string_lossy().into_owned())
}

/// `str(exception)`.
pub fn message(exception: &Obj) -> String {
    exception.str().map_or_else(|_| "<its str() failed>".into(), |text| clip(&text, 10 * SHORT))
}

/// As in the last line of a traceback.
pub fn exception(exception: &Obj) -> String {
    let (name, message) = (type_name(exception), message(exception));
    if message.is_empty() { name } else { format!("{name}: {message}") }
}

/// Writes values for one request.
pub struct Printer {
    limit: usize,
    /// The classes whose `repr` did not return in time, and is not tried again.
    slow_classes: AddrSet,
    /// The containers that are being written.
    open: Vec<usize>,
    text: String,
}

impl Printer {
    pub fn new(limit: usize) -> Self {
        Self { limit, slow_classes: AddrSet::default(), open: Vec::new(), text: String::new() }
    }

    pub fn show(&mut self, value: &Obj) -> String {
        self.open.clear();
        if let Err(error) = self.write(value) {
            self.text = format!("<{}: {}>", type_name(value), exception(error.value(value.py())));
        }
        std::mem::take(&mut self.text)
    }

    fn room(&self) -> usize {
        self.limit.saturating_sub(self.text.len())
    }

    fn write(&mut self, value: &Obj) -> PyResult<()> {
        let py = value.py();
        let repr = classes::lookup(&value.get_type(), "__repr__");
        let prints_as =
            |class| classes::lookup(&class, "__repr__").zip(repr.as_ref()).is_some_and(|(its, own)| its.is(own));
        // Iterating through the base class passes over a subclass's `__iter__`.
        let items = |class: crate::cpython::Class| class.call_method1("__iter__", (value,)).map(Bound::unbind);
        let is_text = value.is_exact_instance_of::<PyString>()
            || value.is_exact_instance_of::<PyBytes>()
            || value.is_exact_instance_of::<PyByteArray>();
        if prints_as(py.get_type::<PyList>()) {
            self.write_items(value, items(py.get_type::<PyList>())?.bind(py), "[", "]")
        } else if prints_as(py.get_type::<PyTuple>()) {
            let close = if value.cast::<PyTuple>()?.len() == 1 { ",)" } else { ")" };
            self.write_items(value, items(py.get_type::<PyTuple>())?.bind(py), "(", close)
        } else if prints_as(py.get_type::<PyDict>()) {
            self.write_items(value, &py.get_type::<PyDict>().call_method1("items", (value,))?, "{", "}")
        } else if value.is_exact_instance_of::<PySet>() && value.is_truthy()? {
            self.write_items(value, value, "{", "}")
        } else if value.is_exact_instance_of::<PyFrozenSet>() && value.is_truthy()? {
            self.write_items(value, value, "frozenset({", "})")
        } else if is_text {
            let start = value.get_item(PySlice::new(py, 0, self.room() as isize, 1))?;
            self.text += &start.repr()?.to_string_lossy();
            self.text += if start.len()? < value.len()? { "..." } else { "" };
            Ok(())
        } else {
            let text = self.opaque(value)?;
            self.text += &text;
            Ok(())
        }
    }

    fn write_items(&mut self, container: &Obj, items: &Obj, open: &str, close: &str) -> PyResult<()> {
        self.text += open;
        if self.open.contains(&addr(container)) || self.open.len() >= MOST_DEPTH {
            self.text += "...";
        } else {
            self.open.push(addr(container));
            for (index, item) in items.try_iter()?.enumerate() {
                self.text += if index > 0 { ", " } else { "" };
                if self.room() == 0 {
                    self.text += "...";
                    break;
                }
                if container.is_instance_of::<PyDict>() {
                    let (key, value): (Obj, Obj) = item?.extract()?;
                    self.write(&key)?;
                    self.text += ": ";
                    self.write(&value)?;
                } else {
                    self.write(&item?)?;
                }
            }
            self.open.pop();
        }
        self.text += close;
        Ok(())
    }

    /// The text of a value that only its own `repr` can write.
    fn opaque(&mut self, value: &Obj) -> PyResult<String> {
        let (class, name) = (value.get_type(), type_name(value));
        if value.is_exact_instance_of::<PyInt>() && value.extract::<i64>().is_err() {
            let bits: u64 = value.call_method0("bit_length")?.extract()?;
            if bits > 10_000 {
                return Ok(format!("<int of {bits} bits>"));
            }
        }
        let is_plain = value.is_none()
            || value.is_exact_instance_of::<PyInt>()
            || value.is_exact_instance_of::<PyFloat>()
            || value.is_exact_instance_of::<PyBool>();
        if is_plain {
            return Ok(value.repr()?.to_string());
        }
        // The `repr` of these holds the GIL until it has written every item.
        let base = classes::solid_base(&class);
        let is_collection = ["dict", "list", "set", "collections.deque", "array.array"]
            .contains(&&*classes::c_name(&base))
            || classes::c_name(&base).starts_with("collections.");
        if is_collection
            && let Ok(length @ 10_001..) =
                base.call_method1("__len__", (value,)).and_then(|length| length.extract::<usize>())
        {
            return Ok(format!("<{name} of {length} items>"));
        }
        let is_slow = self.slow_classes.contains(&addr(&class));
        Ok(match (!is_slow).then(|| workers::within(PATIENCE, value, |value| Ok(value.repr()?.into_any()))).flatten() {
            Some(Ok(text)) => clip(text.cast()?, self.room().max(SHORT / 5)),
            Some(Err(error)) => format!("<{name}: repr() raised {}>", exception(error.value(value.py()))),
            None => {
                self.slow_classes.insert(addr(&class));
                format!("<{name}: repr() took too long>")
            }
        })
    }
}
