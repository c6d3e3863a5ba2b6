//! Keeps Python from running a saved file's old bytecode.

use std::path::Path;

use super::watch::Stamp;

/// Python trusts a `.pyc` whose source has the same size and was saved in the same second. A worker, a late
/// import or the next start would then run the old text. `prefix` is `sys.pycache_prefix`.
pub fn discard_stale(source: &Path, prefix: Option<&Path>) {
    let Some(((folder, stem), saved)) = source.parent().zip(source.file_stem()).zip(Stamp::of(source)) else { return };
    let mirrored = |prefix: &Path| prefix.join(folder.strip_prefix("/").unwrap_or(folder));
    let cache = prefix.map_or_else(|| folder.join("__pycache__"), mirrored);
    for level in ["", ".opt-1", ".opt-2"] {
        let mut name = stem.to_owned();
        name.push(format!(".cpython-313{level}.pyc"));
        let compiled = cache.join(name);
        if Stamp::of(&compiled).is_some_and(|it| it.changed <= saved.changed) {
            let _ = std::fs::remove_file(compiled);
        }
    }
}
