//! Class objects: their layout, their lineage, and writes that go past the metaclass.

use std::ffi::CStr;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

use super::{AddrSet, Class, Dict, Obj, addr, check, fields, is_subtype, own, own_if_any, sys, weakrefs};

const COLLECTION_FLAGS: u64 = (sys::Py_TPFLAGS_SEQUENCE | sys::Py_TPFLAGS_MAPPING) as u64;
const LAYOUT_FLAGS: u64 =
    (sys::Py_TPFLAGS_INLINE_VALUES | sys::Py_TPFLAGS_MANAGED_DICT | sys::Py_TPFLAGS_MANAGED_WEAKREF) as u64;

fn raw(class: &Class) -> *mut sys::PyTypeObject {
    class.as_ptr().cast()
}

/// Whether a `class` statement or `type()` made it.
pub fn is_python_class(class: &Class) -> bool {
    // SAFETY: `class` is a live type.
    unsafe { sys::dp_is_python_class(raw(class)) != 0 }
}

pub fn is_heap_class(class: &Class) -> bool {
    fields(class).tp_flags & ffi::Py_TPFLAGS_HEAPTYPE != 0
}

/// By the MRO alone, with no `__subclasscheck__`.
pub fn is_subclass(class: &Class, base: &Class) -> bool {
    is_subtype(class.as_type_ptr(), raw(base))
}

/// The name that C code knows it by, such as `functools.partial`.
pub fn c_name(class: &Class) -> String {
    // SAFETY: every type has a NUL-terminated name.
    unsafe { CStr::from_ptr(fields(class).tp_name).to_string_lossy().into_owned() }
}

fn layout_base<'py>(class: &Class<'py>) -> Option<Class<'py>> {
    // SAFETY: `tp_base` is null or a type that the class keeps alive.
    unsafe { own_if_any(class.py(), fields(class).tp_base).map(|base| base.cast_into_unchecked()) }
}

fn layout_chain<'py>(class: &Class<'py>) -> impl Iterator<Item = Class<'py>> + use<'py> {
    std::iter::successors(Some(class.clone()), layout_base)
}

/// The built-in class whose C struct the instances start with: `object`, `list`, `BaseException`.
pub fn solid_base<'py>(class: &Class<'py>) -> Class<'py> {
    let mut solid = layout_chain(class).find(|class| !is_python_class(class)).unwrap_or_else(|| class.clone());
    let shape =
        |class: &Class| (fields(class).tp_basicsize, fields(class).tp_itemsize, fields(class).tp_flags & LAYOUT_FLAGS);
    let dealloc = |class: &Class| fields(class).tp_dealloc.map(|function| function as usize);
    while let Some(base) = layout_base(&solid) {
        let is_stateless = shape(&solid).0 as usize == size_of::<ffi::PyObject>();
        if shape(&solid) != shape(&base) || !is_stateless && dealloc(&solid) != dealloc(&base) {
            break;
        }
        solid = base;
    }
    solid
}

/// The names that `class` itself adds through `__slots__`, mangled and sorted.
pub fn own_slots<'py>(class: &Class<'py>) -> Vec<Obj<'py>> {
    if !is_python_class(class) {
        return Vec::new();
    }
    // SAFETY: a Python class is a heap type, whose `ht_slots` is null or a tuple.
    let slots = unsafe { own_if_any(class.py(), (*class.as_ptr().cast::<sys::PyHeapTypeObject>()).ht_slots) };
    slots.and_then(|slots| slots.cast_into::<PyTuple>().ok()).map_or_else(Vec::new, |slots| slots.iter().collect())
}

/// How a class's instances lie in memory. An instance may change class only between equal layouts.
#[derive(PartialEq)]
pub struct Layout {
    solid_base: usize,
    sizes: [isize; 4],
    flags: u64,
    /// Each slot's name and offset, a subclass's first.
    pub(super) slots: Vec<(String, usize)>,
}

impl Layout {
    pub fn of(class: &Class) -> Self {
        let mut slots = Vec::new();
        for owner in layout_chain(class) {
            for (index, name) in own_slots(&owner).iter().enumerate() {
                // SAFETY: a Python class has one member for each of its slots, in the same order.
                slots.push((name.to_string(), unsafe { (*fields(&owner).tp_members.add(index)).offset } as usize));
            }
        }
        let it = fields(class);
        let sizes = [it.tp_basicsize, it.tp_itemsize, it.tp_dictoffset, it.tp_weaklistoffset];
        Self { solid_base: addr(&solid_base(class)), sizes, flags: it.tp_flags & LAYOUT_FLAGS, slots }
    }
}

pub fn has_instance_dict(class: &Class) -> bool {
    fields(class).tp_dictoffset != 0
}

pub fn has_weak_list(class: &Class) -> bool {
    fields(class).tp_weaklistoffset != 0
}

/// True of C iterators, and of every Python class.
pub fn has_next_slot(class: &Class) -> bool {
    fields(class).tp_iternext.is_some()
}

/// The class's own namespace, not a proxy. Call `refresh` after writing to it.
pub fn class_dict<'py>(class: &Class<'py>) -> Dict<'py> {
    // SAFETY: every ready type has a dict, and the call returns a new reference to it.
    unsafe { Bound::from_owned_ptr(class.py(), sys::PyType_GetDict(raw(class))).cast_into_unchecked() }
}

/// Finds an attribute along the MRO, with no descriptor or metaclass involved.
pub fn lookup<'py>(class: &Class<'py>, name: &str) -> Option<Obj<'py>> {
    let name = PyString::intern(class.py(), name);
    // SAFETY: both are alive, and the result is null or borrowed from a class's dict.
    unsafe { own_if_any(class.py(), sys::_PyType_Lookup(raw(class), name.as_ptr())) }
}

fn classes_in<'py>(py: Python<'py>, tuple: *mut ffi::PyObject) -> Vec<Class<'py>> {
    // SAFETY: a type's `tp_bases` and `tp_mro` are null or tuples.
    let tuple = unsafe { own_if_any(py, tuple).map(|tuple| tuple.cast_into_unchecked::<PyTuple>()) };
    tuple.iter().flat_map(|tuple| tuple.iter()).filter_map(|class| class.cast_into().ok()).collect()
}

pub fn bases<'py>(class: &Class<'py>) -> Vec<Class<'py>> {
    classes_in(class.py(), fields(class).tp_bases)
}

pub fn mro<'py>(class: &Class<'py>) -> Vec<Class<'py>> {
    classes_in(class.py(), fields(class).tp_mro)
}

/// The dict behind `__subclasses__()`: weak references, by the address of their class.
fn subclass_table<'py>(class: &Class<'py>) -> Option<Dict<'py>> {
    // SAFETY: the shim returns null or a dict that the class keeps alive.
    unsafe { own_if_any(class.py(), sys::dp_subclass_table(raw(class))).map(|table| table.cast_into_unchecked()) }
}

pub fn subclasses<'py>(class: &Class<'py>) -> Vec<Class<'py>> {
    let references = subclass_table(class).into_iter().flatten();
    references.filter_map(|(_, reference)| weakrefs::target(&reference)?.cast_into().ok()).collect()
}

/// Puts `class.__subclasses__()` in the order of `rank`.
pub fn sort_subclasses(class: &Class, rank: impl Fn(usize) -> usize) -> PyResult<()> {
    let Some(table) = subclass_table(class) else { return Ok(()) };
    let mut entries: Vec<_> = table.iter().map(|(key, value)| (key.extract().map_or(0, &rank), key, value)).collect();
    if !entries.is_sorted_by_key(|entry| entry.0) {
        entries.sort_by_key(|entry| entry.0);
        table.clear();
        entries.into_iter().try_for_each(|(_, key, value)| table.set_item(key, value))?;
    }
    Ok(())
}

/// `roots` and all classes below them, each once.
pub fn with_descendants<'py>(roots: impl IntoIterator<Item = Class<'py>>) -> Vec<Class<'py>> {
    let mut seen = AddrSet::default();
    let mut all: Vec<_> = roots.into_iter().filter(|root| seen.insert(addr(root))).collect();
    let mut next = 0;
    while let Some(class) = all.get(next) {
        all.extend(subclasses(class).into_iter().filter(|subclass| seen.insert(addr(subclass))));
        next += 1;
    }
    all
}

/// As `with_descendants` of `object`, and quicker, since a reload asks several times.
pub fn all_classes(py: Python<'_>) -> Vec<Class<'_>> {
    let mut all = vec![py.get_type::<PyAny>()];
    let mut with_many_bases = AddrSet::default();
    let mut next = 0;
    while let Some(base) = all.get(next).map(raw) {
        next += 1;
        // SAFETY: `all` keeps `base` alive, and so its table, whose values are weak references to classes or to
        // `None`. No Python code runs meanwhile. A class at a count of zero is dying, and is passed over.
        unsafe {
            let (table, mut position, mut reference) = (sys::dp_subclass_table(base), 0, std::ptr::null_mut());
            while !table.is_null() && ffi::PyDict_Next(table, &mut position, std::ptr::null_mut(), &mut reference) != 0
            {
                let class = (*reference.cast::<sys::PyWeakReference>()).wr_object;
                if ffi::PyType_Check(class) == 0 || ffi::Py_REFCNT(class) == 0 {
                    continue;
                }
                let it = &*class.cast::<sys::PyTypeObject>();
                let has_one_base = it.tp_base == base && !it.tp_bases.is_null() && ffi::Py_SIZE(it.tp_bases) == 1;
                if has_one_base || with_many_bases.insert(class as usize) {
                    all.push(own(py, class).cast_into_unchecked());
                }
            }
        }
    }
    all
}

/// Brings the C slots and caches of `class` and its descendants in line with their dicts.
pub fn refresh(class: &Class) {
    for class in with_descendants([class.clone()]) {
        // SAFETY: `class` is a live type, and only Python classes get their slots from their dicts.
        unsafe {
            if is_python_class(&class) {
                sys::_PyType_Refresh(raw(&class));
            } else if is_heap_class(&class) {
                ffi::PyType_Modified(class.as_type_ptr());
            }
        }
    }
}

/// Adds a Python class to the `__subclasses__()` of its bases, or takes it out.
pub fn set_linked(class: &Class, linked: bool) -> PyResult<()> {
    assert!(is_python_class(class));
    // SAFETY: `class` is a live heap type. One that is not linked never hears that a base changed,
    // so it is marked as having used up its versions, which keeps every cache away from it.
    unsafe {
        ffi::PyType_Modified(class.as_type_ptr());
        (*raw(class)).tp_versions_used = if linked { 0 } else { u16::MAX };
        check(class.py(), sys::_PyType_SetLinked(raw(class), linked.into()))
    }
}

/// Makes a class without `__set_name__`, `__init_subclass__` or any method of the metaclass but `mro`.
pub fn make_class<'py>(
    metaclass: &Class<'py>,
    name: &Obj<'py>,
    bases: &[Class<'py>],
    dict: &Dict<'py>,
) -> PyResult<Class<'py>> {
    let py = metaclass.py();
    if !solid_base(metaclass).is(py.get_type::<pyo3::types::PyType>()) || bases.is_empty() {
        return Err(pyo3::exceptions::PyTypeError::new_err("its metaclass is written in C"));
    }
    let arguments = (name, PyTuple::new(py, bases)?, dict).into_pyobject(py)?;
    // SAFETY: the metaclass has `type`'s layout, there is a base, and the result is null or a new class.
    unsafe {
        let made = sys::_PyType_NewWithoutHooks(raw(metaclass), arguments.as_ptr());
        Ok(Bound::from_owned_ptr_or_err(py, made)?.cast_into_unchecked())
    }
}

/// A class's place in the hierarchy.
pub struct Lineage<'py> {
    base: Obj<'py>,
    bases: Obj<'py>,
    mro: Obj<'py>,
    collection_flags: u64,
}

impl<'py> Lineage<'py> {
    /// The lineage that `class` would have with the bases of `model`, if its instances fit that.
    pub fn like(class: &Class<'py>, model: &Class<'py>) -> PyResult<Option<Self>> {
        let py = class.py();
        let inherited = |class: &Class| layout_base(class).map(|base| (has_instance_dict(&base), has_weak_list(&base)));
        if !is_python_class(class) || Layout::of(class) != Layout::of(model) || inherited(class) != inherited(model) {
            return Ok(None);
        }
        let order = mro(model).into_iter().map(|entry| if entry.is(model) { class.clone() } else { entry });
        Ok(Some(Self {
            base: layout_base(model).expect("a Python class has a base").into_any(),
            bases: PyTuple::new(py, bases(model))?.into_any(),
            mro: PyTuple::new(py, order)?.into_any(),
            collection_flags: Some(fields(model).tp_flags & COLLECTION_FLAGS)
                .filter(|&flags| flags != 0)
                .unwrap_or(registered_flags(class)),
        }))
    }

    /// Exchanges this lineage, which was made for `class`, with the one that it has now.
    pub fn swap(&mut self, class: &Class<'py>) -> PyResult<()> {
        set_linked(class, false)?;
        // SAFETY: `like` checked that the layout stays the same. Each field owns its reference.
        unsafe {
            let it = raw(class);
            for (field, value) in [
                ((&raw mut (*it).tp_base).cast(), &mut self.base),
                (&raw mut (*it).tp_bases, &mut self.bases),
                (&raw mut (*it).tp_mro, &mut self.mro),
            ] {
                let former = own(class.py(), *field);
                ffi::Py_DecRef(field.replace(std::mem::replace(value, former).into_ptr()));
            }
            let former = (*it).tp_flags & COLLECTION_FLAGS;
            (*it).tp_flags = (*it).tp_flags & !COLLECTION_FLAGS | std::mem::replace(&mut self.collection_flags, former);
        }
        set_linked(class, true)?;
        // SAFETY: `class` is a live Python class. Each descendant has an MRO of its own, and its own turn.
        unsafe { sys::_PyType_Refresh(raw(class)) };
        Ok(())
    }
}

/// The mark that `Sequence.register` or `Mapping.register` left on this very class, for `match`.
fn registered_flags(class: &Class) -> u64 {
    let inherited = bases(class).iter().fold(0, |flags, base| flags | fields(base).tp_flags);
    fields(class).tp_flags & COLLECTION_FLAGS & !inherited
}

pub fn copy_match_registration(old: &Class, new: &Class) {
    if is_python_class(new) && fields(new).tp_flags & COLLECTION_FLAGS == 0 {
        // SAFETY: `new` is a live mutable type, and these flags only choose a kind of `match` pattern.
        unsafe { (*raw(new)).tp_flags |= registered_flags(old) };
    }
}

/// Sets an attribute as `type.__setattr__` does, whatever the metaclass overrides. `None` deletes it.
/// A data descriptor of the metaclass still applies, so this may run Python code.
pub fn set_attribute(class: &Class, name: &Obj, value: Option<&Obj>) -> PyResult<()> {
    let setattro = fields(&class.py().get_type::<pyo3::types::PyType>()).tp_setattro.expect("type has __setattr__");
    // SAFETY: this is `type`'s own setter, given a type; it checks the rest.
    check(class.py(), unsafe {
        setattro(class.as_ptr(), name.as_ptr(), value.map_or(std::ptr::null_mut(), Bound::as_ptr))
    })
}

/// As `refresh`, and enough when no special method changed.
pub fn forget_lookups(class: &Class) {
    if is_heap_class(class) {
        // SAFETY: `class` is a live heap type.
        unsafe { ffi::PyType_Modified(class.as_type_ptr()) }
    }
}
