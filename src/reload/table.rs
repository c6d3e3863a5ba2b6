//! A map from attribute names that takes little room, since one is kept for every class of the program.

use std::sync::Mutex;

use rustc_hash::FxHashSet;

use super::loaded::lock;

/// Each name is stored once, for as long as the program runs.
fn shared(name: &str) -> &'static str {
    static NAMES: Mutex<FxHashSet<&str>> = Mutex::new(FxHashSet::with_hasher(rustc_hash::FxBuildHasher));
    let mut names = lock(&NAMES);
    names.get(name).copied().unwrap_or_else(|| {
        let kept: &str = Box::leak(name.into());
        names.insert(kept);
        kept
    })
}

/// Sorted by name.
#[derive(Clone)]
pub struct Table<V>(Vec<(&'static str, V)>);

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<V> Table<V> {
    fn place(&self, name: &str) -> Result<usize, usize> {
        self.0.binary_search_by_key(&name, |entry| entry.0)
    }

    pub fn get(&self, name: &str) -> Option<&V> {
        self.place(name).ok().map(|place| &self.0[place].1)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut V> {
        self.place(name).ok().map(|place| &mut self.0[place].1)
    }

    /// `None` removes the name.
    pub fn set(&mut self, name: &str, value: Option<V>) {
        let replaced = self.place(name).map_or_else(|place| place..place, |place| place..place + 1);
        self.0.splice(replaced, value.map(|value| (shared(name), value)));
    }
}

impl<N: AsRef<str>, V> FromIterator<(N, V)> for Table<V> {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(entries: I) -> Self {
        let mut entries: Vec<_> = entries.into_iter().map(|(name, value)| (shared(name.as_ref()), value)).collect();
        entries.sort_unstable_by_key(|entry| entry.0);
        entries.shrink_to_fit();
        Self(entries)
    }
}
