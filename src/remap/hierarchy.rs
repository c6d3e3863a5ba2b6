//! Moves the subclasses of replaced classes to their new bases.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyTuple, PyType};

use super::{class_caches, name_of};
use crate::cpython::classes::{self, Lineage};
use crate::cpython::instances::Retyping;
use crate::cpython::{AddrMap, AddrSet, Class, Dict, Obj, addr};

#[derive(Default)]
pub struct Hierarchy<'py> {
    /// The replaced classes: those asked for, and the subclasses that had to be copied.
    replaced: AddrMap<(Class<'py>, Class<'py>)>,
    copies: Vec<Class<'py>>,
    /// The subclasses that moved in place, each with the lineage that it had.
    rebased: Vec<(Class<'py>, Lineage<'py>)>,
    /// Those of them that took a base's metaclass.
    retyped: Vec<(Class<'py>, Retyping<'py>)>,
    /// What `__subclasses__()` gave at the start, for each class whose list may change.
    orders: Vec<(Class<'py>, Vec<usize>)>,
    waiting: AddrSet,
    moving: AddrSet,
}

fn refusal(class: &Class, why: impl std::fmt::Display) -> PyErr {
    PyTypeError::new_err(format!("`{}` cannot follow its replaced base class: {why}", name_of(class)))
}

impl<'py> Hierarchy<'py> {
    pub fn new(pairs: &[(Obj<'py>, Obj<'py>)]) -> Self {
        let as_class =
            |object: &Obj<'py>| object.cast::<PyType>().ok().filter(|it| classes::is_python_class(it)).cloned();
        let both = pairs.iter().filter_map(|(old, new)| as_class(old).zip(as_class(new)));
        Self { replaced: both.map(|pair| (addr(&pair.0), pair)).collect(), ..Self::default() }
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&Class<'py>, &Class<'py>)> {
        self.replaced.values().map(|(old, new)| (old, new))
    }

    pub fn rebased(&self) -> impl Iterator<Item = &Class<'py>> {
        self.rebased.iter().map(|(class, _)| class)
    }

    pub fn new_for(&self, old: &Class<'py>) -> Option<&Class<'py>> {
        self.replaced.get(&addr(old)).map(|(_, new)| new)
    }

    pub fn move_subclasses(&mut self) -> PyResult<()> {
        let family = classes::with_descendants(self.pairs().map(|(old, _)| old.clone()));
        family.iter().try_for_each(super::class_caches::forget_slot_names)?;
        let mut listed = AddrSet::default();
        for class in family.iter().flat_map(|class| classes::bases(class).into_iter().chain([class.clone()])) {
            if listed.insert(addr(&class)) {
                let order = classes::subclasses(&class).iter().map(addr).collect();
                self.orders.push((class, order));
            }
        }
        let news: AddrSet = self.pairs().map(|(_, new)| addr(new)).collect();
        let has_replaced_base =
            |class: &Class| classes::mro(class)[1..].iter().any(|base| self.replaced.contains_key(&addr(base)));
        let lives_on = |class: &Class| !self.replaced.contains_key(&addr(class)) || news.contains(&addr(class));
        self.waiting = family.iter().filter(|class| lives_on(class) && has_replaced_base(class)).map(addr).collect();
        family.iter().try_for_each(|class| self.settle(class))
    }

    /// The class that will stand for `class`, with its own bases already moved.
    fn successor(&mut self, class: &Class<'py>) -> PyResult<Class<'py>> {
        self.settle(&self.new_for(class).unwrap_or(class).clone())?;
        Ok(self.new_for(class).unwrap_or(class).clone())
    }

    fn settle(&mut self, class: &Class<'py>) -> PyResult<()> {
        if self.moving.contains(&addr(class)) {
            return Err(refusal(class, "it would become its own base"));
        }
        if !self.waiting.remove(&addr(class)) {
            return Ok(());
        }
        if !classes::is_python_class(class) {
            return Err(refusal(class, "it is written in C"));
        }
        self.moving.insert(addr(class));
        let successors = || classes::bases(class).iter().map(|base| self.successor(base)).collect::<PyResult<Vec<_>>>();
        let bases = stacker::maybe_grow(64 << 10, 1 << 20, successors)?;
        self.moving.remove(&addr(class));
        let own_metaclass = self.successor(&class.get_type())?;
        let metaclass = self.metaclass_for(class, &own_metaclass, &bases)?;

        // CPython works out the MRO and the layout, for a throwaway class with the same bases and slots.
        let plain = class.py().get_type::<PyType>();
        let has_own_mro = classes::lookup(&metaclass, "mro").map(|it| addr(&it))
            != classes::lookup(&plain, "mro").map(|it| addr(&it));
        let model = imitate(class, if has_own_mro { &metaclass } else { &plain }, &bases, PyDict::new(class.py()))?;
        classes::set_linked(&model, false)?;
        let Some(mut lineage) = Lineage::like(class, &model)? else {
            return self.replace_by_copy(class, &metaclass, &bases);
        };
        lineage.swap(class)?;
        self.rebased.push((class.clone(), lineage));
        if !metaclass.is(&own_metaclass) {
            let retyping = Retyping::between(&class.get_type(), &metaclass)
                .ok_or_else(|| refusal(class, "the new metaclass is written in C"))?;
            retyping.apply(class)?;
            self.retyped.push((class.clone(), retyping));
        }
        Ok(())
    }

    fn metaclass_for(&mut self, class: &Class<'py>, own: &Class<'py>, bases: &[Class<'py>]) -> PyResult<Class<'py>> {
        let mut winner = own.clone();
        for base in bases {
            let other = self.successor(&base.get_type())?;
            if classes::is_subclass(&other, &winner) {
                winner = other;
            } else if !classes::is_subclass(&winner, &other) {
                return Err(refusal(
                    class,
                    format!("the metaclasses `{}` and `{}` conflict", name_of(&winner), name_of(&other)),
                ));
            }
        }
        Ok(winner)
    }

    fn replace_by_copy(&mut self, class: &Class<'py>, metaclass: &Class<'py>, bases: &[Class<'py>]) -> PyResult<()> {
        let dict = classes::class_dict(class).copy()?;
        let is_own_descriptor = |value: &Obj| {
            let is_layout =
                ["member_descriptor", "getset_descriptor"].contains(&classes::c_name(&value.get_type()).as_str());
            is_layout && value.getattr("__objclass__").is_ok_and(|owner| owner.is(class))
        };
        for (name, _) in classes::class_dict(class).iter().filter(|(_, value)| is_own_descriptor(value)) {
            dict.del_item(name)?;
        }
        let copy = imitate(class, metaclass, bases, dict)?;
        if let Some(slots) = classes::class_dict(class).get_item("__slots__")? {
            classes::class_dict(&copy).set_item("__slots__", slots)?;
        }
        if let Some(names) = classes::class_dict(class).get_item("__abstractmethods__")? {
            classes::set_attribute(&copy, &PyString::new(class.py(), "__abstractmethods__"), Some(&names))?;
        }
        classes::refresh(&copy);
        for (_, new) in self.replaced.values_mut().filter(|(_, new)| new.is(class)) {
            *new = copy.clone();
        }
        self.replaced.entry(addr(class)).or_insert((class.clone(), copy.clone()));
        self.copies.push(copy);
        Ok(())
    }

    pub fn unlink_replaced(&self) -> PyResult<()> {
        self.pairs().try_for_each(|(old, _)| classes::set_linked(old, false))
    }

    /// Puts each new class where its old one was in `__subclasses__()`.
    pub fn link_replacements(&self) -> PyResult<()> {
        for (old, new) in self.pairs() {
            classes::set_linked(new, true)?;
            classes::copy_match_registration(old, new);
        }
        for (class, order) in &self.orders {
            let now = |former: &usize| self.replaced.get(former).map_or(*former, |(_, new)| addr(new));
            restore_order(self.new_for(class).unwrap_or(class), order.iter().map(now))?;
        }
        Ok(())
    }

    /// Updates what was derived from the hierarchy. This runs Python code.
    pub fn settle_caches(&self) -> PyResult<()> {
        let Some((first, _)) = self.pairs().next() else { return Ok(()) };
        self.pairs().try_for_each(|(old, new)| class_caches::carry_registrations(old, new))?;
        class_caches::update_abstract_methods(self.rebased().chain(&self.copies))?;
        class_caches::forget_subclass_checks(first.py())
    }

    pub fn undo(mut self) -> PyResult<()> {
        self.retyped.iter().try_for_each(|(class, retyping)| retyping.undo(class))?;
        self.rebased.iter_mut().rev().try_for_each(|(class, lineage)| lineage.swap(class))?;
        self.copies.iter().try_for_each(|copy| classes::set_linked(copy, false))?;
        self.pairs().try_for_each(|(old, _)| classes::set_linked(old, true))?;
        self.orders.iter().try_for_each(|(class, order)| restore_order(class, order.iter().copied()))?;
        class_caches::update_abstract_methods(self.rebased())?;
        self.orders.first().map_or(Ok(()), |(class, _)| class_caches::forget_subclass_checks(class.py()))
    }
}

fn restore_order(class: &Class, order: impl Iterator<Item = usize>) -> PyResult<()> {
    let mut ranks = AddrMap::default();
    for (rank, subclass) in order.enumerate() {
        ranks.entry(subclass).or_insert(rank);
    }
    classes::sort_subclasses(class, |subclass| ranks.get(&subclass).copied().unwrap_or(usize::MAX))
}

/// A class with the name and slots of `class`, on other bases.
fn imitate<'py>(
    class: &Class<'py>,
    metaclass: &Class<'py>,
    bases: &[Class<'py>],
    dict: Dict<'py>,
) -> PyResult<Class<'py>> {
    let py = class.py();
    let own = classes::class_dict(class);
    if own.contains("__slots__")? {
        let mut slots = classes::own_slots(class);
        let extras =
            [("__dict__", classes::has_instance_dict as fn(&Class) -> bool), ("__weakref__", classes::has_weak_list)];
        for (name, has) in extras {
            if own.contains(name)? && has(class) && !bases.iter().any(has) {
                slots.push(PyString::new(py, name).into_any());
            }
        }
        dict.set_item("__slots__", PyTuple::new(py, slots)?)?;
    }
    dict.set_item("__qualname__", class.qualname()?)?;
    classes::make_class(metaclass, class.name()?.as_any(), bases, &dict)
        .map_err(|error| refusal(class, error.value(py)))
}
