//! After the commit: old objects that the program still has, which reference counts reveal.

use pyo3::prelude::*;
use pyo3::types::PyType;

use super::journal::Journal;
use super::report::{Place, Report};
use crate::cpython::{AddrMap, AddrSet, Obj, addr, classes, frames, functions, refcount};
use crate::remap::name_of;
use crate::remap::retired::Retired;

/// A function that did not take its new code.
pub struct Straggler<'py> {
    pub function: Obj<'py>,
    pub code: Obj<'py>,
    pub place: Place,
    pub why: &'static str,
}

pub trait Anything {}
impl<T> Anything for T {}

#[derive(Default)]
pub struct Ending<'py> {
    pub report: Report,
    pub stragglers: Vec<Straggler<'py>>,
    /// What removed definitions with decorators had produced, each with its name and place.
    pub removed: Vec<(Obj<'py>, (String, Place))>,
    /// New definitions whose old versions an adapter has seen to.
    pub vouched: AddrSet,
    pub retired: Vec<Retired<'py>>,
    /// The reload's own references.
    pub leftovers: Option<Box<dyn Anything + 'py>>,
}

impl<'py> Ending<'py> {
    /// Lets go of the old objects, which may run their finalisers, and warns of those that stay.
    pub fn conclude(mut self, py: Python<'py>) -> Report {
        self.leftovers = None;
        for retired in std::mem::take(&mut self.retired) {
            self.deal_with_held(&retired);
        }

        let mut running = AddrMap::<usize>::default();
        frames::running_calls(py).iter().for_each(|call| *running.entry(addr(&call.function)).or_default() += 1);
        let is_held = |object: &Obj| refcount(object) > 1 + running.get(&addr(object)).copied().unwrap_or(0);
        for it in &self.stragglers {
            if functions::code_of(&it.function).is_some_and(|code| code.is(&it.code)) && is_held(&it.function) {
                let message =
                    format!("an existing `{}` keeps its old code: {}", functions::qualified_name_of(&it.code), it.why);
                self.report.warn(
                    Some(it.place.clone()),
                    message,
                    "make the function anew, or restart the program",
                    true,
                );
            }
        }
        for (_, (name, place)) in self.removed.iter().filter(|(object, _)| is_held(object)) {
            let message = format!("`{name}` was removed, but whatever its decorator registered it with still has it");
            self.report.warn(Some(place.clone()), message, "unregister it, or restart the program", true);
        }
        self.report
    }

    fn deal_with_held(&mut self, retired: &Retired<'py>) {
        for (old, new) in retired.still_held() {
            if self.vouched.contains(&addr(new)) {
                continue;
            }
            let name = match (functions::code_of(old), old.cast::<PyType>()) {
                (Some(_), _) if take_behaviour(old, new).is_ok_and(|taken| taken) => continue,
                (Some(code), _) => functions::qualified_name_of(&code),
                // The remap has given a class's instances and subclasses the new one, and its methods are paired too.
                (_, Ok(class)) => name_of(class),
                _ if classes::is_python_class(&old.get_type()) => format!("{}(...)", name_of(&old.get_type())),
                _ => continue,
            };
            let message =
                format!("the old `{name}` is still held where it cannot be replaced, such as in an extension module");
            self.report.warn(None, message, "hand it the new one, or restart the program", false);
        }
    }
}

/// Makes an old function that cannot be replaced act as the new one. Returns false if that is no function.
fn take_behaviour<'py>(old: &Obj<'py>, new: &Obj<'py>) -> PyResult<bool> {
    let has_same_globals =
        functions::globals_of(old).zip(functions::globals_of(new)).is_some_and(|(old, new)| old.is(new));
    let Some(code) = functions::code_of(new).filter(|_| has_same_globals) else { return Ok(false) };
    let cells: Vec<_> = functions::cells_of(new).into_iter().map(|(_, cell)| cell).collect();
    Journal::default().set_body(old, &code, &cells)?;
    ["__defaults__", "__kwdefaults__"].into_iter().try_for_each(|name| old.setattr(name, new.getattr(name)?))?;
    Ok(true)
}
