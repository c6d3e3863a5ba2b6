//! Where the lines of one text are in a later one.

use std::ops::Range;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use similar::{Algorithm, DiffTag, capture_diff_slices_deadline};

/// After this the comparison settles for a rougher answer.
const PATIENCE: Duration = Duration::from_millis(200);
/// The most lines that are compared with one edited line.
const MOST_CANDIDATES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    /// The line, edited or not, has this index.
    Is(usize),
    /// It is gone from before this index.
    Removed(usize),
}

pub struct LineMap(Vec<Fate>);

/// How much two lines share at their starts and ends, from 0 to 100.
fn likeness(one: &[u8], other: &[u8]) -> usize {
    let start = one.iter().zip(other).take_while(|(a, b)| a == b).count();
    let end = one[start..].iter().rev().zip(other[start..].iter().rev()).take_while(|(a, b)| a == b).count();
    200 * (start + end) / (one.len() + other.len()).max(1)
}

fn has_code(line: &[u8]) -> bool {
    !line.is_empty() && !line.starts_with(b"#")
}

/// Indentation is left out, so that a statement is followed into a new block.
fn lines(text: &[u8]) -> Vec<&[u8]> {
    text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect()
}

/// The fates of a run of lines that gave way to the `news`, which are indexes into `new`.
fn pair_up(olds: &[&[u8]], new: &[&[u8]], news: Range<usize>) -> Vec<Fate> {
    let mut left: Vec<_> = news.clone().filter(|&index| has_code(new[index])).collect();
    let is_one_for_one = left.len() == olds.iter().filter(|line| has_code(line)).count();
    let fate = |line: &&[u8]| {
        let near = left.iter().take(if is_one_for_one { 1 } else { MOST_CANDIDATES }).enumerate().rev();
        let best = near.map(|(at, &index)| (at, likeness(line, new[index]))).max_by_key(|&(_, score)| score);
        match best.filter(|&(_, score)| has_code(line) && (is_one_for_one || score >= 40)) {
            Some((at, _)) => Fate::Is(left.drain(..=at).next_back().unwrap_or(news.end)),
            None => Fate::Removed(left.first().copied().unwrap_or(news.end)),
        }
    };
    olds.iter().map(fate).collect()
}

impl LineMap {
    pub fn between(old: &[u8], new: &[u8]) -> Self {
        let (old, new) = (lines(old), lines(new));
        let steps = capture_diff_slices_deadline(Algorithm::Patience, &old, &new, Some(Instant::now() + PATIENCE));
        let (mut fates, mut added) = (Vec::new(), FxHashMap::<_, Vec<_>>::default());
        for (tag, olds, news) in steps.iter().map(|step| step.as_tag_tuple()) {
            if tag == DiffTag::Equal {
                fates.extend(news.map(Fate::Is));
            } else {
                news.clone().for_each(|index| added.entry(new[index]).or_default().push(index));
                fates.extend(pair_up(&old[olds], &new, news));
            }
        }
        // A line that has gone from one place and come to just one other was moved.
        for (fate, line) in fates.iter_mut().zip(&old).filter(|(_, line)| has_code(line)) {
            let has_gone = !matches!(*fate, Fate::Is(index) if new[index] == *line);
            if has_gone && let Some(&[index]) = added.get(line).map(Vec::as_slice) {
                *fate = Fate::Is(index);
            }
        }
        Self(fates)
    }

    fn fate(&self, line: u32) -> Option<Fate> {
        self.0.get((line as usize).checked_sub(1)?).copied()
    }

    /// Where `line` is now, or else what follows its place.
    pub fn nearest(&self, line: u32) -> u32 {
        self.fate(line).map_or(line, |(Fate::Is(index) | Fate::Removed(index))| index as u32 + 1)
    }

    /// The line that has become `line`.
    pub fn origin(&self, line: u32) -> Option<u32> {
        let fate = Fate::Is((line as usize).checked_sub(1)?);
        self.0.iter().position(|other| *other == fate).map(|index| index as u32 + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::LineMap;

    fn places(old: &str, new: &str) -> Vec<u32> {
        let map = LineMap::between(old.as_bytes(), new.as_bytes());
        (1..=old.lines().count() as u32).map(|line| map.nearest(line)).collect()
    }

    #[test]
    fn lines_are_followed_through_edits() {
        assert_eq!(places("a = 1\nb = 2\n", "# new\n\na = 1\nif a:\n    b = 2\n"), [3, 5]);
        assert_eq!(places("a = 1\nreturn a * 2\nend\n", "a = 1\nk = 5\nreturn a * k\nend\n"), [1, 3, 4]);
        assert_eq!(places("a = 1\nfirst()\nend\n", "a = 1\n# why\nx = y\nend\n"), [1, 3, 4]);
        assert_eq!(places("def f():\n one\ndef g():\n two\n", "def g():\n two\ndef f():\n one\n"), [3, 4, 1, 2]);
    }

    #[test]
    fn a_removed_line_has_a_place_and_an_added_one_has_no_origin() {
        assert_eq!(places("a = 1\nb = 2\nc = 3\n", "a = 1\nc = 3\n"), [1, 2, 2]);
        let map = LineMap::between(b"a = 1\nb = 2\nc = 3\n", b"new()\na = 1\nc = 3\n");
        assert_eq!([1, 2, 3].map(|line| map.origin(line)), [None, Some(1), Some(3)]);
    }
}
