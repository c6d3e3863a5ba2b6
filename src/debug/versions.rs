//! The texts that a file has had while the debugger was attached.
//!
//! The user sees the newest. Code may be from an earlier one, when a save has not been reloaded
//! or a call is finishing on its old code, and its lines are then translated.

use std::hash::BuildHasher;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pyo3::prelude::*;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::files::{self, File};
use super::line_map::LineMap;
use crate::cpython::stack::Code;
use crate::reload::loaded;

/// The first is always kept, since the main module runs on it.
const MOST_KEPT: usize = 16;

#[derive(Clone)]
struct Version {
    text: Arc<[u8]>,
    /// The `mark` of each code object that it compiles to. Not worked out while it is the only version.
    marks: Option<Arc<FxHashSet<u64>>>,
    /// To the newest text; `None` for that one.
    map: Option<Arc<LineMap>>,
}

/// By real path, the oldest first.
#[derive(Default)]
pub(super) struct Versions(FxHashMap<PathBuf, Vec<Version>>);

/// Equal for two code objects whose instructions come from the same places.
fn mark(code: &Code) -> u64 {
    FxBuildHasher.hash_one((code.qualified_name(), code.first_line(), code.line_table().as_bytes()))
}

/// Makes `text` the newest of the file. Returns how the lines of the former newest have moved.
///
/// `loaded` is the text that the program was running until now, if the caller knows it.
pub(super) fn note(py: Python, path: &Path, text: Arc<[u8]>, loaded: Option<Arc<[u8]>>) -> Option<Arc<LineMap>> {
    let key = files::real_path(path);
    let mut versions = super::with(py, |debugger| debugger.versions.0.get(&key).cloned())?.unwrap_or_default();
    let version = |text| Version { text, marks: None, map: None };
    if versions.is_empty() {
        let is_its = |other: &Path| other.file_name() == path.file_name() && files::real_path(other) == key;
        let recorded = || loaded::all().iter().find(|record| is_its(&record.path)).map(|it| it.version().bytes.clone());
        versions.extend(loaded.or_else(recorded).filter(|text| !text.is_empty()).map(version));
    }
    let mut moved = None;
    if versions.last().is_none_or(|newest| newest.text != text) {
        if versions.len() == MOST_KEPT {
            versions.remove(1);
        }
        for earlier in &mut versions {
            earlier.map = Some(Arc::new(LineMap::between(&earlier.text, &text)));
            moved = earlier.map.clone();
        }
        versions.push(version(text));
    }
    for Version { text, marks, .. } in versions.iter_mut().filter(|it| moved.is_some() && it.marks.is_none()) {
        *marks = Some(Arc::new(files::codes_in(py, path, text).unwrap_or_default().iter().map(mark).collect()));
    }
    super::with(py, |debugger| debugger.versions.0.insert(key, versions));
    moved
}

/// How to translate the lines of `code`, if it is from an earlier text than the user sees.
pub(super) fn map_for(code: &Code, file: &File) -> Option<Arc<LineMap>> {
    super::with(code.object().py(), |debugger| {
        let (versions, mark) = (debugger.versions.0.get(&file.real_path)?, mark(code));
        versions.iter().rfind(|it| it.marks.as_ref().is_some_and(|marks| marks.contains(&mark)))?.map.clone()
    })?
}
