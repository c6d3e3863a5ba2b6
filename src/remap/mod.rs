//! Points every reference to an old object at its new one, and repairs what that disturbs.
//!
//! A `Remap` goes through these steps, and can be undone until it is committed:
//!
//! 1. Subclasses of replaced classes get their new bases (`hierarchy`).
//! 2. One walk finds holders, instances and hash tables.
//! 3. Instances that cannot change class in place are copied (`convert`), and a second walk finds their holders.
//! 4. References, classes of instances and weak references are rewritten. No Python code runs here.
//! 5. Tables are rehashed (`rehash`), and caches about classes dropped (`class_caches`).

pub mod class_caches;
mod convert;
pub mod gc_remap;
mod hierarchy;
mod rehash;
pub mod retired;

use std::cell::Cell;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyType};

use crate::cpython::census::{self, Census, Query};
use crate::cpython::slots::Rewriter;
use crate::cpython::{AddrMap, AddrSet, Class, Obj, addr, classes, referents, weakrefs};
use convert::Conversion;
use hierarchy::Hierarchy;
use rehash::Tables;
use retired::Retired;

#[derive(Default)]
pub struct Request<'py> {
    /// Old and new. No old object comes twice.
    pub pairs: Vec<(Obj<'py>, Obj<'py>)>,
    /// Objects whose references stay as they are.
    pub ignore: Vec<Obj<'py>>,
    /// Classes that were changed in place, whose instances the caller wants.
    pub watched: Vec<Class<'py>>,
    /// Classes that were changed in place, whose instances now hash or compare differently.
    pub rehashed: Vec<Class<'py>>,
    /// Other objects whose holders the caller wants to see.
    pub also_find: Vec<Obj<'py>>,
    pub keep_frame_locals: bool,
    pub keep_instance_classes: bool,
}

thread_local! {
    static IN_PROGRESS: Cell<usize> = const { Cell::new(0) };
}

/// Counts the remaps that this thread has begun and not yet committed or undone.
struct InProgress;

impl InProgress {
    fn start() -> Self {
        IN_PROGRESS.set(IN_PROGRESS.get() + 1);
        Self
    }
}

impl Drop for InProgress {
    fn drop(&mut self) {
        IN_PROGRESS.set(IN_PROGRESS.get() - 1);
    }
}

pub struct Remap<'py> {
    py: Python<'py>,
    _in_progress: InProgress,
    hierarchy: Hierarchy<'py>,
    conversion: Conversion<'py>,
    rewriter: Rewriter<'py>,
    /// Each moved weak reference, and its former target.
    weakrefs: Vec<(Obj<'py>, Obj<'py>)>,
    tables: Tables<'py>,
    /// Holders that are expected to keep their old objects.
    left_alone: Vec<Obj<'py>>,
    /// The live instances of replaced, rebased and watched classes, as they are now.
    pub instances: Vec<Obj<'py>>,
}

pub struct Outcome<'py> {
    pub references: usize,
    pub instances: usize,
    pub warnings: Vec<String>,
    pub retired: Retired<'py>,
}

impl<'py> Remap<'py> {
    /// Applies `request`, apart from rehashing, or raises with nothing changed.
    /// The caller holds an `Exclusive` section until it has committed or undone the result.
    ///
    /// `inspect` is shown the holders just before they are written, and may change them.
    pub fn begin(
        py: Python<'py>,
        request: &Request<'py>,
        inspect: impl FnOnce(&[Obj<'py>]) -> PyResult<()>,
    ) -> PyResult<Self> {
        let _in_progress = InProgress::start();
        let mut hierarchy = Hierarchy::new(&request.pairs);
        let dispatchers = class_caches::dispatch_code(py).filter(|_| hierarchy.pairs().next().is_some());
        let prepared = hierarchy.move_subclasses().and_then(|()| {
            let prepare = || prepare(py, request, &hierarchy, dispatchers.as_ref());
            // An instance that cannot be converted is no obstacle if it is garbage.
            prepare().or_else(|_| py.import("gc")?.call_method0("collect").and_then(|_| prepare()))
        });
        let (conversion, rewriter, mut census) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => return hierarchy.undo().and(Err(error)),
        };

        let ignored: AddrSet = request.ignore.iter().map(addr).collect();
        let mut fixed = std::mem::take(&mut census.lineages);
        if census.holders.iter().any(|holder| holder.is_exact_instance_of::<PyDict>()) {
            // The interpreter takes the attributes of a built-in class for constants.
            let built_in = classes::all_classes(py).into_iter().filter(|class| !classes::is_heap_class(class));
            fixed.extend(built_in.map(|class| addr(&classes::class_dict(&class))));
        }
        let is_writable = |holder: &Obj| !ignored.contains(&addr(holder)) && !fixed.contains(&addr(holder));
        let (holders, mut left_alone): (Vec<_>, Vec<_>) =
            std::mem::take(&mut census.holders).into_iter().partition(is_writable);
        let current = |object: Obj<'py>| conversion.copy_of(&object).unwrap_or(object);
        let instances = census.instances.drain(..).filter(|it| !conversion.is_copy(it)).map(current);
        let instances = instances.filter(|it| rewriter.new_for(it).is_none()).collect();
        let dispatchers = std::mem::take(&mut census.functions);
        let tables = Tables::new(census);
        let mut remap = Self {
            py,
            _in_progress,
            hierarchy,
            conversion,
            rewriter,
            weakrefs: Vec::new(),
            tables,
            left_alone: Vec::new(),
            instances,
        };
        let written = inspect(&holders).and_then(|()| remap.write(request, &holders, &ignored));
        match written.and_then(|()| class_caches::forget_dispatches(dispatchers)) {
            Ok(()) => {
                left_alone
                    .extend(holders.into_iter().filter(|holder| retired::is_part_of_old(holder, &remap.rewriter)));
                remap.left_alone = left_alone;
                Ok(remap)
            }
            Err(error) => remap.undo().and(Err(error)),
        }
    }

    /// Whether a remap is running the caller, as a `__hash__` or a hook. A second one could not be undone with it.
    pub fn is_in_progress() -> bool {
        IN_PROGRESS.get() > 0
    }

    fn write(&mut self, request: &Request<'py>, holders: &[Obj<'py>], ignored: &AddrSet) -> PyResult<()> {
        // A base lists its subclasses by weak reference, so the old ones leave before those move.
        self.hierarchy.unlink_replaced()?;
        let moves: Vec<_> = self.rewriter.pairs().map(|(old, new)| (weakrefs::references_to(old), old, new)).collect();
        for (references, old, new) in moves {
            for reference in references.into_iter().filter(|reference| !ignored.contains(&addr(reference))) {
                weakrefs::retarget(&reference, new);
                self.weakrefs.push((reference, old.clone()));
            }
        }
        self.hierarchy.link_replacements()?;
        let own_slots = |class: &Class<'py>| {
            let entry =
                |name: Obj<'py>| Some((name.clone(), classes::class_dict(class).get_item(name).ok()??, class.clone()));
            classes::own_slots(class).into_iter().filter_map(entry).collect::<Vec<_>>()
        };
        let slots: Vec<_> = self.hierarchy.pairs().flat_map(|(old, _)| own_slots(old)).collect();
        self.conversion.apply()?;
        // An instance that changes class may have moved its attributes out into a dict.
        let mut seen: AddrSet = holders.iter().map(addr).chain(ignored.iter().copied()).collect();
        let news: AddrSet = self.hierarchy.pairs().map(|(_, new)| addr(new)).collect();
        let converted = holders.iter().filter(|it| news.contains(&(it.get_type_ptr() as usize)));
        let dicts =
            converted.flat_map(referents).filter(|it| it.is_exact_instance_of::<PyDict>() && seen.insert(addr(it)));
        let holders: &[_] = &holders.iter().cloned().chain(dicts).collect::<Vec<_>>();
        self.rewriter.rewrite(self.py, holders, !request.keep_frame_locals);
        // An instance that could not be reached stays with the old class, and still needs its slots.
        for (name, descriptor, class) in slots {
            classes::class_dict(&class).set_item(name, descriptor)?;
            classes::forget_lookups(&class);
        }
        self.hierarchy.settle_caches()
    }

    /// The object that now stands for `object`.
    pub fn current(&self, object: &Obj<'py>) -> Obj<'py> {
        self.rewriter.new_for(object).unwrap_or(object).clone()
    }

    /// Those that were asked for, and the classes and instances that had to be copied.
    pub fn pairs(&self) -> impl Iterator<Item = (&Obj<'py>, &Obj<'py>)> {
        self.rewriter.pairs()
    }

    /// Makes the tables usable for code that runs before `rehash`, as far as their keys allow.
    pub fn rehash_what_can_be(&self) -> PyResult<()> {
        self.tables.repair(false).map(drop)
    }

    /// Rehashes the tables and makes the change final, or undoes it if a key cannot be hashed.
    pub fn commit(self) -> PyResult<Outcome<'py>> {
        self.try_commit().or_else(|(remap, error)| remap.undo().and(Err(error)))
    }

    /// Raises what `commit` would.
    pub fn check(&self) -> PyResult<()> {
        self.tables.repair(true).map(drop)
    }

    /// As `commit`, but a failure hands the remap back to be undone.
    pub fn try_commit(mut self) -> Result<Outcome<'py>, (Box<Self>, PyErr)> {
        let merged = match self.tables.repair(true) {
            Ok(crowded) => self.tables.merge_equal_keys(crowded),
            Err(error) => return Err((Box::new(self), error)),
        };
        let mut warnings = self.conversion.commit();
        if merged > 0 {
            warnings
                .push(format!("{merged} keys of dicts or sets became equal to other keys, and were merged with them"));
        }
        Ok(Outcome {
            references: self.rewriter.writes(),
            instances: self.conversion.count(),
            warnings,
            retired: Retired::new(self.py, &self.rewriter, std::mem::take(&mut self.left_alone)),
        })
    }

    pub fn undo(mut self) -> PyResult<()> {
        self.rewriter.undo(self.py);
        self.conversion.undo()?;
        self.hierarchy.unlink_replaced()?;
        for (reference, old) in &self.weakrefs {
            weakrefs::retarget(reference, old);
        }
        self.hierarchy.undo()?;
        self.tables.repair(false).map(drop)
    }
}

/// Finds all that must change and makes the copies, without changing anything.
fn prepare<'py>(
    py: Python<'py>,
    request: &Request<'py>,
    hierarchy: &Hierarchy<'py>,
    dispatchers: Option<&Obj<'py>>,
) -> PyResult<(Conversion<'py>, Rewriter<'py>, Census<'py>)> {
    let mut pairs: AddrMap<_> = request.pairs.iter().map(|pair| (addr(&pair.0), pair.clone())).collect();
    for (old, new) in hierarchy.pairs() {
        pairs.insert(addr(old), (old.clone().into_any(), new.clone().into_any()));
        for (old, new) in slot_descriptors(old, new) {
            pairs.entry(addr(&old)).or_insert((old, new));
        }
    }
    let rehashed = classes::with_descendants(request.rehashed.iter().cloned());
    let watched = classes::with_descendants(request.watched.iter().cloned());
    let mut query = Query {
        targets: pairs.keys().copied().collect(),
        also_held: request.also_find.iter().map(addr).collect(),
        rehashed: hierarchy.pairs().map(|(old, _)| old).chain(hierarchy.rebased()).chain(&rehashed).map(addr).collect(),
        classes: hierarchy
            .pairs()
            .flat_map(|(old, new)| [old, new])
            .chain(hierarchy.rebased())
            .chain(&watched)
            .map(addr)
            .collect(),
        codes: dispatchers.into_iter().map(addr).collect(),
        untracked: pairs.values().any(|(old, _)| census::may_hide(old)),
        young_only: false,
    };
    let mut census = census::take(py, &query);
    if let Some(class) = census.unfinished.first() {
        let name = name_of(class.cast()?);
        return Err(PyTypeError::new_err(format!("its subclass `{name}` is still being made; try again after that")));
    }

    let stays: AddrSet = request.ignore.iter().map(addr).chain(pairs.keys().copied()).collect();
    let conversion = if request.keep_instance_classes {
        Conversion::default()
    } else {
        Conversion::plan(&census.instances, hierarchy, &stays)?
    };
    if conversion.copies().next().is_some() {
        for (_, new) in pairs.values_mut() {
            *new = conversion.copy_of(new).unwrap_or_else(|| new.clone());
        }
        pairs.extend(conversion.copies().map(|(old, new)| (addr(old), (old.clone(), new.clone()))));
        query.targets = pairs.keys().copied().collect();
        census = census::take(py, &query);
    }
    let mut rewriter = Rewriter::default();
    pairs.into_values().for_each(|(old, new)| rewriter.add(old, new));
    Ok((conversion, rewriter, census))
}

/// A slot's descriptor works only on instances of its own class, so it is replaced with the class.
fn slot_descriptors<'py>(old: &Class<'py>, new: &Class<'py>) -> Vec<(Obj<'py>, Obj<'py>)> {
    let descriptor = |class: &Class<'py>, name: &Obj<'py>| {
        let found = classes::class_dict(class).get_item(name).ok()??;
        (!found.is_instance_of::<PyType>() && classes::c_name(&found.get_type()) == "member_descriptor")
            .then_some(found)
    };
    classes::own_slots(old).iter().filter_map(|name| descriptor(old, name).zip(descriptor(new, name))).collect()
}

/// A class's name for messages, read without its metaclass's help.
pub fn name_of(class: &Class) -> String {
    class.qualname().map_or_else(|_| classes::c_name(class), |name| name.to_string())
}
