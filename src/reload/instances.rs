//! Gives existing instances what their class's new text would have given them.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyType};

use super::journal::Journal;
use super::module::Module;
use super::report::{Error, Place};
use super::source::Attribute;
use super::transaction::Transaction;
use super::{caches, finder};
use crate::cpython::instances::Attributes;
use crate::cpython::{AddrMap, AddrSet, Class, Dict, Obj, addr, bytecode, classes, functions, runtime};
use crate::remap::{Remap, name_of};

/// Where the value of a new attribute comes from.
pub enum Source<'py> {
    Value(Obj<'py>),
    Factory(Obj<'py>),
    /// An expression's code, and the globals to evaluate it in.
    Literal(Obj<'py>, Dict<'py>),
    /// Only the class's `__reload__` can supply it.
    Unknown,
}

impl<'py> Source<'py> {
    pub fn of(attribute: &Attribute, module: &Module<'py>) -> PyResult<Self> {
        let code = attribute.literal.as_ref().map(|text| module.compile_own(text, "eval")).transpose()?;
        Ok(code.map_or(Self::Unknown, |code| Self::Literal(code, module.globals.clone())))
    }
}

/// What a class's change means for its instances.
pub struct Reshaping<'py> {
    pub class: Class<'py>,
    pub module: String,
    pub place: Place,
    pub added: Vec<(String, Source<'py>)>,
    /// The values of `cached_property` methods that were edited.
    pub stale: Vec<String>,
    /// The added attributes that the constructor goes on to change.
    pub refined: Vec<String>,
    /// The attributes that have become methods or properties.
    pub hidden: Vec<String>,
}

/// A `cached_property` whose unchanged method uses something that has changed.
pub struct Dependent<'py> {
    pub class: Class<'py>,
    pub name: String,
    pub used: String,
    pub place: Place,
}

/// The fields of a dataclass or an attrs class, each with its default.
pub fn fields_of<'py>(class: &Class<'py>) -> PyResult<Vec<(String, Source<'py>)>> {
    let is_absent = |value: &Obj| ["_MISSING_TYPE", "_Nothing"].contains(&name_of(&value.get_type()).as_str());
    let mut fields = Vec::new();
    for (name, field) in classes::lookup(class, "__dataclass_fields__")
        .and_then(|it| it.cast_into::<PyDict>().ok())
        .into_iter()
        .flatten()
    {
        if field.getattr("_field_type")?.getattr("name")?.eq("_FIELD")? {
            let (default, factory) = (field.getattr("default")?, field.getattr("default_factory")?);
            let source = if !is_absent(&default) {
                Source::Value(default)
            } else if is_absent(&factory) {
                Source::Unknown
            } else {
                Source::Factory(factory)
            };
            fields.push((name.extract()?, source));
        }
    }
    for field in classes::lookup(class, "__attrs_attrs__").and_then(|it| it.try_iter().ok()).into_iter().flatten() {
        let field = field?;
        let default = field.getattr("default")?;
        let source = match name_of(&default.get_type()).as_str() {
            "Factory" if !default.getattr("takes_self")?.is_truthy()? => Source::Factory(default.getattr("factory")?),
            "Factory" | "_Nothing" => Source::Unknown,
            _ => Source::Value(default),
        };
        fields.push((field.getattr("name")?.extract()?, source));
    }
    Ok(fields)
}

/// The instances of one class, and the way to their attributes.
struct Group<'py> {
    class: Class<'py>,
    attributes: std::rc::Rc<Attributes<'py>>,
    members: Vec<Obj<'py>>,
}

impl<'py> Group<'py> {
    /// Whether `self.NAME = ...` would go through a property or the like.
    fn is_intercepted(&self, name: &str) -> bool {
        classes::lookup(&self.class, name).is_some_and(|it| {
            classes::c_name(&it.get_type()) != "member_descriptor"
                && classes::lookup(&it.get_type(), "__set__").is_some()
        })
    }

    /// Whether this subclass of `base` has made a plain attribute of `name`.
    fn overrides(&self, base: &Class<'py>, name: &str) -> bool {
        let is_computed =
            |class| classes::lookup(class, name).is_some_and(|it| classes::lookup(&it.get_type(), "__get__").is_some());
        is_computed(base) && !is_computed(&self.class)
    }

    fn set(
        &self,
        instance: &Obj<'py>,
        name: &Obj<'py>,
        value: Option<&Obj<'py>>,
        former: Option<Obj<'py>>,
        journal: &mut Journal<'py>,
    ) -> PyResult<()> {
        if self.attributes.set(instance, name, value)? {
            let (attributes, instance, name) = (self.attributes.clone(), instance.clone(), name.clone());
            journal.on_undo(move || attributes.set(&instance, &name, former.as_ref()).map(drop));
        }
        Ok(())
    }

    fn fill(&self, reshaping: &Reshaping<'py>, journal: &mut Journal<'py>) -> PyResult<()> {
        let py = self.class.py();
        for (name, source) in reshaping.added.iter().filter(|(name, _)| !self.is_intercepted(name)) {
            let key = PyString::intern(py, name).into_any();
            for instance in self.members.iter().filter(|it| self.attributes.get(it, name).is_none()) {
                let value = match source {
                    Source::Value(value) => value.clone(),
                    Source::Factory(factory) => factory.call0()?,
                    Source::Literal(code, globals) => runtime::execute(code, globals, &PyDict::new(py))?,
                    Source::Unknown => break,
                };
                self.set(instance, &key, Some(&value), None, journal)?;
            }
        }
        for name in reshaping.stale.iter().filter(|name| !self.overrides(&reshaping.class, name)) {
            for (instance, former) in self.members.iter().filter_map(|it| Some((it, self.attributes.get(it, name)?))) {
                self.set(instance, PyString::intern(py, name).as_any(), None, Some(former), journal)?;
            }
        }
        Ok(())
    }

    /// Drops the stored values that can be computed again with no loss. Returns whether any other stays.
    fn forget(&self, name: &str, journal: &mut Journal<'py>) -> PyResult<bool> {
        let (key, mut has_kept) = (PyString::intern(self.class.py(), name), false);
        // A value that a method has assigned looks just like one that was computed.
        let assigns = |member: Obj| {
            let code = finder::unwrapped(&member).last().and_then(|it| functions::code_of(&it));
            code.is_some_and(|it| bytecode::attributes_set(&it).is_ok_and(|names| names.iter().any(|it| it == name)))
        };
        let is_assigned = classes::mro(&self.class).iter().flat_map(|it| classes::class_dict(it).values()).any(assigns);
        for (instance, former) in self.members.iter().filter_map(|it| Some((it, self.attributes.get(it, name)?))) {
            match !is_assigned && caches::is_disposable(&former) {
                true => self.set(instance, &key, None, Some(former), journal)?,
                false => has_kept = true,
            }
        }
        Ok(has_kept)
    }

    fn run_hook(&self, journal: &mut Journal<'py>) -> PyResult<()> {
        let Some(hook) = classes::lookup(&self.class, "__reload__") else { return Ok(()) };
        for instance in &self.members {
            let (attributes, object, before) =
                (self.attributes.clone(), instance.clone(), self.attributes.all(instance));
            journal.on_undo(move || {
                let now = attributes.all(&object);
                now.iter().try_for_each(|(name, _)| attributes.set(&object, name, None).map(drop))?;
                before.iter().try_for_each(|(name, value)| attributes.set(&object, name, Some(value)).map(drop))
            });
            hook.call_method1("__get__", (instance, &self.class))?.call0()?;
        }
        Ok(())
    }
}

/// What the instances in `groups` still have otherwise than new ones would.
fn shortfalls<'py>(reshaping: &Reshaping<'py>, groups: &[&Group<'py>]) -> Vec<String> {
    let has_hook = |group: &Group| classes::lookup(&group.class, "__reload__").is_some();
    let objects = |name: &str, has_it: bool, counts: &dyn Fn(&Group<'py>) -> bool| {
        let count = |group: &&Group<'py>| {
            group.members.iter().filter(|it| group.attributes.get(it, name).is_some() == has_it).count()
        };
        let class = name_of(&reshaping.class);
        match groups.iter().filter(|it| counts(it)).map(count).sum() {
            0 => None,
            1 => Some(format!("1 existing `{class}` object has")),
            count => Some(format!("{count} existing `{class}` objects have")),
        }
    };
    let lacking = reshaping.added.iter().filter_map(|(name, _)| {
        Some(format!("{} no `{name}`", objects(name, false, &|it| !(it.is_intercepted(name) && has_hook(it)))?))
    });
    let refined = reshaping.refined.iter().filter_map(|name| {
        let objects = objects(name, true, &|it| !has_hook(it))?;
        Some(format!("{objects} the first value of `{name}`, without what the constructor goes on to do to it"))
    });
    let hidden = reshaping.hidden.iter().filter_map(|name| {
        Some(format!(
            "{} a stored `{name}`, which is now a method or a property",
            objects(name, true, &|it| !has_hook(it))?
        ))
    });
    lacking.chain(refined).chain(hidden).collect()
}

impl<'py> Transaction<'py> {
    /// A dataclass that no module-level statement made cannot be made again with its base's new fields.
    pub fn warn_of_computed_subclasses(&mut self) -> PyResult<()> {
        for reshaping in self.reshapings.iter().filter(|it| !it.added.is_empty()) {
            let olds = self.pairs.old_classes().filter(|old| self.pairs.current(old).is(&reshaping.class));
            let is_computed = |it: &Class<'py>| {
                !self.pairs.has(it) && classes::class_dict(it).contains("__dataclass_fields__").unwrap_or(false)
            };
            let wanted = fields_of(&reshaping.class)?;
            for class in classes::with_descendants(olds)
                .into_iter()
                .filter(|it| is_computed(it) && it.qualname().is_ok_and(|it| it.to_string_lossy().contains("<locals>")))
            {
                let had = fields_of(&class)?;
                if let Some((name, _)) = wanted.iter().find(|(name, _)| had.iter().all(|(it, _)| it != name)) {
                    let message = format!(
                        "`{}` was made inside a function, and does not get the field `{name}`",
                        name_of(&class)
                    );
                    self.report.warn(Some(reshaping.place.clone()), message, "call that function again", true);
                }
            }
        }
        Ok(())
    }

    /// The instances in `fresh` were made by the new code, and need nothing.
    pub fn update_instances(&mut self, remap: &Remap<'py>, fresh: &AddrSet, is_last: bool) -> Result<(), Error> {
        let mut places = AddrMap::default();
        let mut groups: Vec<Group> = Vec::new();
        for instance in remap.instances.iter().filter(|it| !fresh.contains(&addr(it)) && !it.is_instance_of::<PyType>())
        {
            let place = *places.entry(instance.get_type_ptr() as usize).or_insert(groups.len());
            if place == groups.len() {
                let class = instance.get_type();
                groups.push(Group { attributes: Attributes::of(&class).into(), class, members: Vec::new() });
            }
            groups[place].members.push(instance.clone());
        }
        groups.iter().try_for_each(|it| self.adapters.show_instances(&it.class, &it.members))?;
        let concerns = |reshaping: &Reshaping<'py>, group: &Group<'py>| {
            remap
                .current(&self.pairs.current(&reshaping.class))
                .cast()
                .is_ok_and(|it| classes::is_subclass(&group.class, it))
        };
        // What a subclass's constructor sets comes after what its base's does, and wins.
        let mut reshapings: Vec<_> = self.reshapings.iter().collect();
        reshapings.sort_by_key(|it| std::cmp::Reverse(classes::mro(&it.class).len()));
        let (py, reshapings) = (self.py, &reshapings);
        let blame =
            |reshaping: &Reshaping<'py>, cause| Error::raised_in(py, &reshaping.module, reshaping.place.clone(), cause);
        for (reshaping, group) in reshapings
            .iter()
            .flat_map(|it| groups.iter().map(move |group| (it, group)))
            .filter(|(it, group)| concerns(it, group))
        {
            group.fill(reshaping, &mut self.journal).map_err(|cause| blame(reshaping, cause))?;
        }
        for Dependent { class, name, used, place } in &self.dependents {
            for group in groups.iter().filter(|it| classes::is_subclass(&it.class, class) && !it.overrides(class, name))
            {
                if group.forget(name, &mut self.journal)? {
                    let class = name_of(class);
                    let message = format!(
                        "existing `{class}` objects keep their `{name}`, though it uses `{used}`, which changed"
                    );
                    self.report.warn(Some(place.clone()), message, "edit its method to drop the stored values", false);
                }
            }
        }
        remap.rehash_what_can_be()?;
        if !is_last {
            return Ok(());
        }

        for group in &groups {
            if let Some(reshaping) = reshapings.iter().find(|it| concerns(it, group)) {
                group.run_hook(&mut self.journal).map_err(|cause| blame(reshaping, cause))?;
            }
        }
        for reshaping in reshapings {
            let concerned: Vec<_> = groups.iter().filter(|group| concerns(reshaping, group)).collect();
            for message in shortfalls(reshaping, &concerned) {
                let hint = "set it in a `__reload__(self)` method of the class";
                self.report.warn(Some(reshaping.place.clone()), message, hint, false);
            }
        }
        Ok(())
    }
}
