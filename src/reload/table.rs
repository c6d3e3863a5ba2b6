//! A map from attribute names that takes little room and time, since one is made for every class of the program.

use std::sync::Mutex;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::loaded::lock;

/// Each name gets a number, for as long as the program runs.
static NUMBERS: Mutex<FxHashMap<Box<str>, usize>> = Mutex::new(FxHashMap::with_hasher(FxBuildHasher));

fn number_of(name: &str) -> usize {
    let mut numbers = lock(&NUMBERS);
    numbers.get(name).copied().unwrap_or_else(|| {
        let next = numbers.len();
        numbers.insert(name.into(), next);
        next
    })
}

/// Sorted by the names' numbers.
#[derive(Clone)]
pub struct Table<V>(Vec<(usize, V)>);

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<V> Table<V> {
    /// `count` is how many `entries` there are at most.
    pub fn new<N: AsRef<str>>(count: usize, entries: impl Iterator<Item = (N, V)>) -> Self {
        let mut all = Vec::with_capacity(count);
        all.extend(entries.map(|(name, value)| (number_of(name.as_ref()), value)));
        all.sort_unstable_by_key(|entry| entry.0);
        Self(all)
    }

    fn place(&self, name: &str) -> Result<usize, usize> {
        self.0.binary_search_by_key(&number_of(name), |entry| entry.0)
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
        self.0.splice(replaced, value.map(|value| (number_of(name), value)));
    }
}
