//! Finds the function or class inside what a definition's decorators returned.

use pyo3::prelude::*;
use pyo3::types::PyType;

use super::Pass;
use crate::cpython::census::{self, Query};
use crate::cpython::{AddrSet, Obj, addr, functions};
use crate::reload::bindings::Binding;
use crate::reload::finder;
use crate::reload::loaded::lock;
use crate::reload::pairs::{self, is_own};
use crate::reload::source::{Id, Read, Statement, Usage};

/// What one run of a definition produced.
pub struct Product<'py> {
    /// From what was bound to the name down to the function or class itself. If the one does not
    /// hold the other, this has the function or class alone.
    pub layers: Vec<Obj<'py>>,
    pub is_linked: bool,
}

fn is_python_class(object: &Obj) -> bool {
    object.cast::<PyType>().is_ok_and(crate::cpython::classes::is_python_class)
}

impl<'py> Pass<'_, 'py> {
    pub(super) fn old_product(&mut self, id: Id, former: Id) -> Product<'py> {
        let name = self.name_of(id);
        let result: Vec<_> = self.recorded(former, name).into_iter().collect();
        // Its code tells a function from others of the same name, such as overloads.
        let current = self.update.old.facts[former]
            .codes
            .iter()
            .map(|it| it.get(self.py))
            .filter(|code| functions::qualified_name_of(code) == name);
        let codes: Vec<_> = current
            .chain(self.update.former_codes.get(&id).cloned())
            .filter(|_| !self.old[former].is_class())
            .collect();
        let by_code = finder::search(&result, self.globals, |it| {
            functions::code_of(it).is_some_and(|code| codes.iter().any(|it| it.is(&code)))
        });
        if let Some(layers) = by_code.or_else(|| pairs::way_to_own(result.first()?, name, self.globals)) {
            return Product { layers, is_linked: true };
        }
        if self.old[former].is_class() && self.old[former].decorators().is_empty() && result.iter().any(is_python_class)
        {
            // The program has given it another name or module.
            return Product { layers: result, is_linked: true };
        }
        let mut layers = Vec::new();
        if !self.old[former].decorators().is_empty() {
            if self.old[former].is_class() {
                let is_ours = |class: &Obj| is_own(class, name, self.globals);
                layers.extend(
                    crate::cpython::classes::all_classes(self.py)
                        .into_iter()
                        .map(Bound::into_any)
                        .filter(is_ours)
                        .last(),
                );
            } else if !codes.is_empty() {
                self.tx.report.counts.heap_walks += 1;
                layers.extend(
                    census::take(self.py, &Query { codes: codes.iter().map(addr).collect(), ..Query::default() })
                        .functions
                        .pop(),
                );
            }
        }
        Product { layers, is_linked: false }
    }

    pub(super) fn removed_binding(&self, name: &str) -> Option<Binding> {
        lock(&self.update.module.record.removed).iter().find(|it| it.name == name).cloned()
    }

    /// What a definition of this name and kind made before an earlier edit removed it.
    pub(super) fn removed_product(&self, id: Id) -> Product<'py> {
        let name = self.name_of(id);
        let value =
            self.removed_binding(name).filter(|_| self.earlier(name).is_none()).and_then(|it| it.value(self.py, None));
        let layers = value.and_then(|it| pairs::way_to_own(&it, name, self.globals)).filter(|layers| {
            layers.last().is_some_and(|it| is_python_class(it) == self.new[id].is_class()) && layers[0].is_callable()
        });
        Product { is_linked: layers.is_some(), layers: layers.unwrap_or_default() }
    }

    pub(super) fn new_product(&self, name: &str, made: Option<&[Obj<'py>]>, old: &Product<'py>) -> Product<'py> {
        let fresh: Option<AddrSet> = made.map(|made| made.iter().map(addr).collect());
        let is_fresh = |it: &Obj| {
            fresh.as_ref().map_or_else(|| !old.layers.iter().any(|old| old.is(it)), |fresh| fresh.contains(&addr(it)))
        };
        let is_it = |it: &Obj| is_fresh(it) && is_own(it, name, self.globals);
        let result: Vec<_> = self.get(name).into_iter().collect();
        match finder::search(&result, self.globals, is_it) {
            Some(layers) if is_fresh(&layers[0]) => Product { layers, is_linked: true },
            // A dispatcher that existed before is no version of anything.
            Some(layers) => Product {
                layers: layers.into_iter().skip_while(|it| !is_fresh(it) || !it.is_callable()).collect(),
                is_linked: false,
            },
            None => {
                let own = made.into_iter().flatten().filter(|it| is_own(it, name, self.globals));
                let layers: Vec<_> = own.max_by_key(|it| it.is_instance_of::<PyType>()).cloned().into_iter().collect();
                let is_renamed = layers.is_empty() && result.iter().any(|it| is_python_class(it) && is_fresh(it));
                Product { layers: if is_renamed { result } else { layers }, is_linked: is_renamed }
            }
        }
    }

    /// Whether a decorator, a base or a metaclass that may have registered the definition is gone.
    pub(super) fn has_lost_registrar(&self, former: Id, id: Id, old: &Product<'py>, new: &Product<'py>) -> bool {
        let (before, after) = (&self.old[former], &self.new[id]);
        // A decorator that adds no layer is there to register or to mark the definition.
        let registrars = |statement: &Statement, product: &Product| {
            (statement.decorators().len() + 1)
                .saturating_sub(product.layers.iter().filter(|it| it.is_callable()).count())
        };
        let is_dropped = |read: &Read| {
            read.usage == Usage::Call
                && !read.path.ends_with(&["__call__".into()])
                && after.uses.reads.iter().all(|it| it.path != read.path)
        };
        let wrappers = |product: &Product| product.layers.iter().filter(|it| it.is_callable()).count();
        let is_exchanged =
            before.uses.reads.iter().filter(|it| is_dropped(it)).count() > wrappers(old).saturating_sub(wrappers(new));
        let makers = |product: &Product<'py>| {
            let class = product.layers.last().and_then(|it| it.cast::<PyType>().ok());
            let all = class.into_iter().flat_map(super::classes::makers).filter(|it| !finder::is_standard(it));
            all.map(|it| addr(&self.tx.pairs.current(&it))).collect::<AddrSet>()
        };
        let is_dataclass = |product: &Product<'py>| {
            product.layers[0].cast::<PyType>().is_ok_and(|it| {
                crate::cpython::classes::class_dict(it).contains("__dataclass_fields__").unwrap_or(false)
            })
        };
        let (had, has) = (
            registrars(before, old).saturating_sub(is_dataclass(old).into()),
            registrars(after, new).saturating_sub(is_dataclass(new).into()),
        );
        had > has || had > 0 && is_exchanged || !makers(old).is_subset(&makers(new))
    }
}
