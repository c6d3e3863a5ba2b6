//! Completing a name that is being typed in the console.

use std::collections::BTreeMap;

use pyo3::prelude::*;

use super::evaluate::Scope;
use super::stack::FrameId;
use super::{Outcome, display, workers};
use crate::cpython::Obj;

#[derive(Clone, Copy)]
pub enum Kind {
    Variable,
    Attribute,
    Function,
    Class,
    Module,
}

pub struct Completions {
    /// The part of the name that is already typed.
    pub typed: String,
    pub names: BTreeMap<String, Kind>,
}

fn kind_of(value: &Obj) -> Kind {
    if value.is_instance_of::<pyo3::types::PyType>() {
        Kind::Class
    } else if value.is_instance_of::<PyModule>() {
        Kind::Module
    } else if value.is_callable() {
        Kind::Function
    } else {
        Kind::Variable
    }
}

/// The names and subscripts that end `text`, such as `rows[0].cells`. It never holds a call.
fn last_operand(text: &str) -> &str {
    let mut depth = 0;
    let ends_it = |symbol: char| {
        depth += i32::from(symbol == ']') - i32::from(symbol == '[');
        depth < 0 || "()".contains(symbol) || depth == 0 && !symbol.is_alphanumeric() && !"_.[".contains(symbol)
    };
    text.rsplit(ends_it).next().unwrap_or("")
}

/// `text` is what stands before the cursor.
pub fn complete(py: Python, frame: Option<FrameId>, text: &str) -> Outcome<Completions> {
    let scope = Scope::find(py, frame)?;
    let before = text.trim_end_matches(|symbol: char| symbol.is_alphanumeric() || symbol == '_');
    let (typed, mut names) = (&text[before.len()..], BTreeMap::new());
    if let Some(owner) = before.strip_suffix('.') {
        let listed = scope.evaluate(last_operand(owner)).ok().and_then(|owner| {
            let names = workers::within(display::PATIENCE, &owner, |owner| Ok(owner.dir()?.into_any()));
            Some((owner.get_type(), names?.ok()?.extract::<Vec<String>>().ok()?))
        });
        for (class, name) in listed.iter().flat_map(|(class, names)| names.iter().map(move |name| (class, name))) {
            let is_method = crate::cpython::classes::lookup(class, name).is_some_and(|found| found.is_callable());
            names.insert(name.clone(), if is_method { Kind::Function } else { Kind::Attribute });
        }
    } else {
        for table in [py.import("builtins")?.dict().into_any(), scope.globals.into_any(), scope.locals] {
            for item in table.call_method0("items")?.try_iter()? {
                names.extend(item?.extract::<(String, Obj)>().ok().map(|(name, value)| (name, kind_of(&value))));
            }
        }
    }
    names.retain(|name, _| name.starts_with(typed) && (!typed.is_empty() || !name.starts_with("__")));
    Ok(Completions { typed: typed.into(), names })
}

#[cfg(test)]
mod tests {
    use super::last_operand;

    #[test]
    fn the_operand_ends_at_an_operator_or_a_call() {
        assert_eq!(last_operand("x = 1 + rows[i - 1].cells"), "rows[i - 1].cells");
        assert_eq!(last_operand("print(table[row"), "row");
        assert_eq!(last_operand("launch()"), "");
    }
}
