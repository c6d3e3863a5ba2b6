//! Guesses from their texts whether two edits are halves of one change. The texts need not parse.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

/// The names in the lines that an edit changed, and in the lines that those are indented under.
#[derive(Default)]
pub struct Names {
    defined: BTreeSet<String>,
    mentioned: BTreeSet<String>,
}

impl Names {
    pub fn add_edit(&mut self, old: &[u8], new: &[u8]) {
        let texts = [old, new].map(String::from_utf8_lossy);
        let mut surplus = FxHashMap::<&str, isize>::default();
        for (text, step) in texts.iter().zip([1, -1]) {
            code_lines(text).for_each(|line| *surplus.entry(line).or_default() += step);
        }
        for text in &texts {
            let mut openers: Vec<&str> = Vec::new();
            for line in code_lines(text) {
                openers.retain(|it| indentation(it) < indentation(line));
                openers.push(line);
                for it in openers.iter().filter(|_| surplus[line] != 0) {
                    self.defined.extend(defined_by(it).map(String::from));
                    self.mentioned.extend(words(it).map(String::from));
                }
            }
        }
    }

    /// A name that one of the two defines and the other mentions.
    pub fn shared_with<'a>(&'a self, other: &'a Self) -> Option<&'a str> {
        let one_way = |one: &'a Self, other: &'a Self| one.defined.intersection(&other.mentioned);
        one_way(self, other).chain(one_way(other, self)).find(|it| !it.starts_with("__")).map(String::as_str)
    }
}

/// The functions, classes and globals of the old text that are not in the new one, as after half of a rename.
pub fn lost_names(old: &[u8], new: &[u8]) -> Vec<String> {
    fn public(text: &str) -> BTreeSet<&str> {
        code_lines(text).filter(|it| indentation(it) == 0 || is_definition(it)).filter_map(defined_by).collect()
    }
    let [old, new] = [old, new].map(String::from_utf8_lossy);
    public(&old).difference(&public(&new)).map(|it| it.to_string()).collect()
}

pub fn mentions_any(text: &[u8], names: &[String]) -> bool {
    let text = String::from_utf8_lossy(text);
    names.iter().any(|name| text.contains(name) && words(&text).any(|it| it == name))
}

fn code_lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim_end).filter(|it| !it.is_empty() && !it.trim_start().starts_with('#'))
}

fn indentation(line: &str) -> usize {
    line.len() - line.trim_start().len()
}

fn is_of_a_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(|it| !is_of_a_name(it)).filter(|it| !it.is_empty())
}

fn is_definition(line: &str) -> bool {
    ["def ", "async def ", "class ", "type "].iter().any(|it| line.trim_start().starts_with(it))
}

fn defined_by(line: &str) -> Option<&str> {
    if is_definition(line) {
        return words(line).filter(|it| *it != "async").nth(1);
    }
    let line = line.trim_start().trim_start_matches("self.");
    let (name, rest) = line.split_at(line.find(|it| !is_of_a_name(it))?);
    let (is_block, rest) = (["else", "try", "except", "finally"].contains(&name), rest.trim_start());
    (!name.is_empty() && !is_block && rest.starts_with([':', '=']) && !rest.starts_with("==")).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shared(one: [&str; 2], other: [&str; 2]) -> Option<String> {
        let [one, other] = [one, other].map(|[old, new]| {
            let mut names = Names::default();
            names.add_edit(old.as_bytes(), new.as_bytes());
            names
        });
        one.shared_with(&other).map(String::from)
    }

    #[test]
    fn halves_of_one_change_share_a_name() {
        assert_eq!(shared(["def f(): 1", "def g(: 1"], ["a.f()", "a.g()"]).as_deref(), Some("f"));
        assert_eq!(shared(["a.M", "a.N"], ["M = 1", "M = 1\nN: int = 2"]).as_deref(), Some("N"));
        let (signature, call) = (["def f(\n  x,\n):", "def f(\n  x,\n  y,\n):"], ["f(\n 1,\n)", "f(\n 1,\n 2,\n)"]);
        assert_eq!(shared(signature, call).as_deref(), Some("f"));
    }

    #[test]
    fn other_edits_do_not() {
        assert_eq!(shared(["import a\nf()", "import (a\nf()"], ["def f(): 1", "def f(): 2"]), None);
        assert_eq!(shared(["try:\n a()", "try:\n b("], ["try:\n c()", "try:\n d()\n# b = 1"]), None);
    }

    #[test]
    fn a_rename_loses_a_name_and_a_new_body_does_not() {
        assert_eq!(lost_names(b"class A:\n def f(self): 1", b"class A:\n def g(self): 1"), ["f"]);
        assert_eq!(lost_names(b"N = 1", b"M = 1"), ["N"]);
        assert!(lost_names(b"def f():\n a = 1", b"def f(x):\n b = 2\nN = 1").is_empty());
        assert!(mentions_any(b"lib.f()", &["f".into()]) && !mentions_any(b"lib.fn()", &["f".into()]));
    }
}
