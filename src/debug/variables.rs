//! The tree of scopes and values that the user browses during a stop.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyBytes, PyComplex, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PySet, PyString, PyTuple, PyType,
};
use rustc_hash::FxHashMap;

use super::display::{self, Printer};
use super::evaluate::{self, Scope};
use super::kept::Kept;
use super::stack::{self, FrameId};
use super::{Outcome, ThreadId, lock, workers};
use crate::cpython::stack::{Frame, HeldFrame};
use crate::cpython::{Obj, classes, instances};

/// The most items in one answer. A further row leads to the rest.
const PAGE: usize = 1000;

pub struct Variable {
    pub name: String,
    pub value: String,
    pub type_name: String,
    /// Names its children; 0 if it has none.
    pub reference: u32,
    pub item_count: Option<usize>,
    /// An expression for it.
    pub expression: Option<String>,
}

enum Content {
    Locals(FrameId),
    Globals(FrameId),
    /// A value's attributes and its items, or only the items after the first `skipped`.
    Value {
        object: Kept,
        expression: Option<String>,
        skipped: usize,
    },
}

pub(super) struct Node {
    content: Content,
    frame: Option<FrameId>,
    /// The keys that have been shown, by their text.
    keys: Mutex<FxHashMap<String, Kept>>,
}

/// Somewhere that holds a value.
pub(super) enum Place {
    Local(HeldFrame, String),
    Global(Py<PyDict>, String),
    Attribute(Kept, String),
    Item(Kept, Kept),
}

impl Place {
    /// What `name` means in `frame`.
    pub fn in_frame(frame: &Frame, name: &str) -> PyResult<Self> {
        let (locals, globals) = (frame.locals()?, frame.globals());
        let is_local = frame.code().variables().contains(name)? && frame.code().is_function()
            || !locals.is(&globals) && (locals.contains(name)? || !globals.contains(name)?);
        Ok(if is_local { Self::Local(frame.hold(), name.into()) } else { Self::Global(globals.unbind(), name.into()) })
    }

    pub fn of_name(py: Python, frame: Option<FrameId>, name: &str) -> Outcome<Self> {
        Ok(match frame {
            Some(frame) => Self::in_frame(&stack::frame(py, frame)?.1, name)?,
            None => Self::Global(Scope::find(py, None)?.globals.unbind(), name.into()),
        })
    }

    pub fn get<'py>(&self, py: Python<'py>) -> PyResult<Obj<'py>> {
        match self {
            Self::Local(frame, name) => {
                let (frame, name) = (frame.bind(py), PyString::new(py, name));
                frame.variable(&name).map_or_else(|| frame.locals()?.get_item(name), Ok)
            }
            Self::Global(globals, name) => globals.bind(py).as_any().get_item(name),
            Self::Attribute(object, name) => object.get(py).getattr(name),
            // A `defaultdict` must not grow because it is looked at.
            Self::Item(object, key) => match object.get(py).cast::<PyDict>() {
                Ok(dict) => dict
                    .get_item(key.get(py))?
                    .ok_or_else(|| pyo3::exceptions::PyKeyError::new_err((key.get(py).unbind(),))),
                Err(_) => object.get(py).get_item(key.get(py)),
            },
        }
    }

    pub fn set(&self, py: Python, value: &Obj) -> PyResult<()> {
        match self {
            Self::Local(frame, name) => frame.bind(py).locals()?.set_item(name, value),
            Self::Global(globals, name) => globals.bind(py).set_item(name, value),
            Self::Attribute(object, name) => object.get(py).setattr(name, value),
            Self::Item(object, key) => object.get(py).set_item(key.get(py), value),
        }
    }
}

fn register(py: Python, content: Content, frame: Option<FrameId>) -> u32 {
    let (reference, node) = (stack::fresh_handle(), Arc::new(Node { content, frame, keys: Mutex::default() }));
    let stored = super::with(py, |debugger| debugger.world.handles.nodes.insert(reference, node.clone()));
    if stored.is_some() { reference } else { 0 }
}

fn node(py: Python, reference: u32) -> Outcome<Arc<Node>> {
    let found = super::require(py, |debugger| debugger.world.handles.nodes.get(&reference).cloned())?;
    found.ok_or_else(|| {
        format!("There is no variable {reference}: references last only until the program resumes").into()
    })
}

/// The thread on which to look into a reference.
pub fn thread_of(py: Python, reference: u32) -> Outcome<Option<ThreadId>> {
    node(py, reference)?.frame.map(|frame| stack::thread_of(py, frame)).transpose()
}

/// The references of a frame's locals and globals.
pub fn scopes(py: Python, frame: FrameId) -> Outcome<(u32, u32)> {
    stack::frame(py, frame)?;
    Ok((register(py, Content::Locals(frame), Some(frame)), register(py, Content::Globals(frame), Some(frame))))
}

/// The built-in class that holds the value's items, if it has any. A subclass's overrides are passed over.
fn container<'py>(value: &Obj<'py>) -> Option<Bound<'py, PyType>> {
    let py = value.py();
    let builtin = [
        py.get_type::<PyList>(),
        py.get_type::<PyTuple>(),
        py.get_type::<PyDict>(),
        py.get_type::<PySet>(),
        py.get_type::<PyFrozenSet>(),
    ];
    let is_container = |class: &Bound<PyType>| {
        builtin.iter().any(|other| other.is(class))
            || ["collections.deque", "collections.OrderedDict", "array.array", "mappingproxy"]
                .contains(&&*classes::c_name(class))
    };
    classes::mro(&value.get_type()).into_iter().find(is_container)
}

fn item_count(value: &Obj) -> Option<usize> {
    container(value)?.call_method1("__len__", (value,)).ok()?.extract().ok()
}

fn has_keys(value: &Obj) -> bool {
    container(value).is_some_and(|class| classes::lookup(&class, "keys").is_some())
}

fn is_leaf(value: &Obj) -> bool {
    value.is_none()
        || value.is_exact_instance_of::<PyBool>()
        || value.is_exact_instance_of::<PyInt>()
        || value.is_exact_instance_of::<PyFloat>()
        || value.is_exact_instance_of::<PyComplex>()
        || value.is_exact_instance_of::<PyString>()
        || value.is_exact_instance_of::<PyBytes>()
        || item_count(value) == Some(0) && container(value).is_some_and(|class| class.is(value.get_type()))
}

/// `expression` in a form that a subscript or an attribute can follow.
pub(super) fn operand(expression: &str) -> String {
    let is_simple = expression.chars().all(|symbol| symbol.is_alphanumeric() || "_.[]'\"".contains(symbol));
    if is_simple { expression.into() } else { format!("({expression})") }
}

pub(super) fn describe(
    name: String,
    value: &Obj,
    expression: Option<String>,
    frame: Option<FrameId>,
    printer: &mut Printer,
) -> Variable {
    let content = || Content::Value { object: Kept::new(value), expression: expression.clone(), skipped: 0 };
    let reference = if is_leaf(value) { 0 } else { register(value.py(), content(), frame) };
    let (type_name, item_count) = (display::type_name(value), item_count(value).filter(|_| reference != 0));
    Variable { name, value: printer.show(value), type_name, reference, item_count, expression }
}

fn is_special(name: &str) -> bool {
    name.starts_with("__") && name.ends_with("__")
}

/// The names of an object's data: its own attributes, then its class's values and properties.
fn attribute_names(object: &Obj) -> Vec<String> {
    let keys = |dict: Bound<PyDict>| dict.keys().iter().filter_map(|key| key.extract().ok()).collect::<Vec<String>>();
    let mut names = instances::instance_dict(object).map(keys).unwrap_or_default();
    let lineage = classes::mro(object.cast::<PyType>().unwrap_or(&object.get_type()));
    let is_data = |value: &Obj| {
        let has = |method| classes::lookup(&value.get_type(), method).is_some();
        has("__set__") && !object.is_instance_of::<PyType>() || !has("__get__") && !value.is_callable()
    };
    let inherited = lineage.iter().flat_map(|class| classes::class_dict(class).items().iter().collect::<Vec<_>>());
    let inherited = inherited.filter_map(|item| item.extract::<(String, Obj)>().ok());
    let inherited = inherited.filter(|(name, value)| is_data(value) && !names.contains(name) && name != "_abc_impl");
    names.extend(inherited.map(|(name, _)| name).collect::<BTreeSet<_>>());
    names.retain(|name| !is_special(name));
    names
}

#[derive(Clone, Copy, PartialEq)]
pub enum Filter {
    All,
    Named,
    Items,
}

impl Node {
    fn names_in(&self, table: &Obj, printer: &mut Printer) -> PyResult<Vec<Variable>> {
        let items: Vec<Obj> = table.call_method0("items")?.try_iter()?.collect::<PyResult<_>>()?;
        let mut items: Vec<(String, Obj)> = items.iter().filter_map(|item| item.extract().ok()).collect();
        // The compiler makes names such as `.0`, and pytest ones such as `@py_assert1`.
        items.retain(|(name, _)| name != "__builtins__" && !name.starts_with(['.', '@']));
        items.sort_by_key(|(name, _)| is_special(name));
        Ok(items
            .into_iter()
            .map(|(name, value)| describe(name.clone(), &value, Some(name), self.frame, printer))
            .collect())
    }

    fn attributes(&self, object: &Obj, expression: Option<&String>, printer: &mut Printer) -> Vec<Variable> {
        let (own, mut is_slow) = (instances::instance_dict(object), false);
        let row = |name: String| {
            let (stored, wanted) = (own.as_ref().and_then(|own| own.get_item(&name).ok()?), name.clone());
            let computed = || workers::within(display::PATIENCE, object, move |object| object.getattr(&wanted));
            let problem = match stored.map(Ok).or_else(|| (!is_slow).then(computed)?) {
                Some(Ok(value)) => {
                    let expression = expression.map(|owner| format!("{owner}.{name}"));
                    return describe(name, &value, expression, self.frame, printer);
                }
                Some(Err(error)) => format!("<{}>", display::exception(error.value(object.py()))),
                None if std::mem::replace(&mut is_slow, true) => "<not evaluated>".into(),
                None => "<took too long>".into(),
            };
            Variable {
                name,
                value: problem,
                type_name: String::new(),
                reference: 0,
                item_count: None,
                expression: None,
            }
        };
        attribute_names(object).into_iter().map(row).collect()
    }

    fn items(
        &self,
        object: &Obj,
        expression: Option<&String>,
        range: Range<usize>,
        printer: &mut Printer,
    ) -> PyResult<Vec<Variable>> {
        let Some(class) = container(object) else { return Ok(Vec::new()) };
        let (has_keys, is_indexed) = (has_keys(object), classes::lookup(&class, "__getitem__").is_some());
        let items: Vec<Obj> = if object.is_instance_of::<PyList>() || object.is_instance_of::<PyTuple>() {
            range.clone().map_while(|index| class.call_method1("__getitem__", (object, index)).ok()).collect()
        } else {
            let all = class.call_method1(if has_keys { "items" } else { "__iter__" }, (object,))?;
            all.try_iter()?.skip(range.start).take(range.len()).collect::<PyResult<_>>()?
        };
        let row = |(index, item): (usize, Obj)| {
            let (mut name, mut is_literal, mut value) = (index.to_string(), is_indexed, item.clone());
            if has_keys {
                let key: Obj;
                (key, value) = item.extract()?;
                name = printer.show(&key);
                is_literal = is_leaf(&key) && name.len() < display::SHORT;
                let mut keys = lock(&self.keys);
                if keys.get(&name).is_some_and(|other| !key.is(other.get(key.py()))) {
                    name = format!("{name} #{index}");
                }
                keys.entry(name.clone()).or_insert_with(|| Kept::new(&key));
            }
            let expression = expression.filter(|_| is_literal).map(|owner| format!("{owner}[{name}]"));
            Ok(describe(name, &value, expression, self.frame, printer))
        };
        range.zip(items).map(row).collect()
    }

    fn returned(&self, frame: &Frame, printer: &mut Printer) -> Vec<Variable> {
        let py = frame.py();
        let state = super::with(py, |debugger| {
            let returned = debugger.returned.iter().map(|(name, value)| (format!("(return) {name}"), value.get(py)));
            let thrown = debugger
                .world
                .thrown
                .iter()
                .map(|(_, thrown)| ("(exception)".into(), thrown.exception.bind(py).clone()));
            (debugger.world.stopped, returned.chain(thrown).collect::<Vec<_>>())
        });
        let is_innermost = |thread| stack::innermost(py, thread).is_some_and(|top| top.is(frame));
        let values = state.filter(|(thread, values)| !values.is_empty() && thread.is_some_and(is_innermost));
        let rows = values.into_iter().flat_map(|(_, values)| values);
        rows.map(|(name, value)| describe(name, &value, None, self.frame, printer)).collect()
    }
}

/// The children of a scope or value: `count` of them from `start`, or all if `count` is 0.
pub fn children(py: Python, reference: u32, filter: Filter, start: usize, count: usize) -> Outcome<Vec<Variable>> {
    let (node, printer) = (node(py, reference)?, &mut Printer::new(display::SHORT));
    let count = if count == 0 { usize::MAX } else { count };
    let page = |rows: Vec<Variable>| rows.into_iter().skip(start).take(count).collect();
    match &node.content {
        Content::Locals(_) | Content::Globals(_) if filter == Filter::Items => Ok(Vec::new()),
        Content::Locals(id) => {
            let frame = stack::frame(py, *id)?.1;
            let mut rows = node.returned(&frame, printer);
            rows.extend(node.names_in(&frame.locals()?, printer)?);
            Ok(page(rows))
        }
        Content::Globals(id) => Ok(page(node.names_in(&stack::frame(py, *id)?.1.globals(), printer)?)),
        Content::Value { object, expression, skipped } => {
            let (object, mut rows) = (&object.get(py), Vec::new());
            let total = if filter == Filter::Named { 0 } else { item_count(object).unwrap_or(0) };
            let first = skipped.saturating_add(start).min(total);
            let end = first.saturating_add(count).min(total);
            let shown_end = if count == usize::MAX { end.min(first + PAGE) } else { end.min(first + 100 * PAGE) };
            rows.extend(node.items(object, expression.as_ref(), first..shown_end, printer)?);
            if shown_end < end {
                let rest =
                    Content::Value { object: Kept::new(object), expression: expression.clone(), skipped: shown_end };
                let (value, reference) = (format!("{} more items", total - shown_end), register(py, rest, node.frame));
                rows.push(Variable {
                    name: "more".into(),
                    value,
                    type_name: String::new(),
                    reference,
                    item_count: None,
                    expression: None,
                });
            }
            if filter != Filter::Items && *skipped == 0 && rows.len() < count {
                let attributes = node.attributes(object, expression.as_ref(), printer).into_iter();
                rows.extend(attributes.skip(start.saturating_sub(total)).take(count - rows.len()));
            }
            Ok(rows)
        }
    }
}

/// Where a child is held, with the frame that it was reached from.
pub(super) fn place(py: Python, reference: u32, name: &str) -> Outcome<(Place, Option<FrameId>)> {
    let node = node(py, reference)?;
    let place = match &node.content {
        Content::Locals(_) | Content::Globals(_) if name.starts_with('(') => {
            return Err(format!("`{name}` is not a variable").into());
        }
        Content::Locals(frame) => Place::of_name(py, Some(*frame), name)?,
        Content::Globals(frame) => Place::Global(stack::frame(py, *frame)?.1.globals().unbind(), name.into()),
        Content::Value { object, .. } => {
            let (object, is_keyed) = (&object.get(py), has_keys(&object.get(py)));
            if is_keyed && !lock(&node.keys).contains_key(name) {
                node.items(object, None, 0..PAGE, &mut Printer::new(display::SHORT))?;
            }
            let key = lock(&node.keys).get(name).map(|key| key.get(py));
            let index = name.parse::<usize>().ok().filter(|_| !is_keyed).map(|index| PyInt::new(py, index).into_any());
            match key.or(index) {
                Some(key) => Place::Item(Kept::new(object), Kept::new(&key)),
                None => Place::Attribute(Kept::new(object), name.into()),
            }
        }
    };
    Ok((place, node.frame))
}

/// Gives a child the value of an expression.
pub fn set(py: Python, reference: u32, name: &str, expression: &str) -> Outcome<Variable> {
    let (place, frame) = place(py, reference, name)?;
    let value = evaluate::value_of(py, frame, expression)?;
    super::watch::unwatched(py, || place.set(py, &value))?;
    Ok(describe(name.into(), &place.get(py)?, None, frame, &mut Printer::new(display::SHORT)))
}
