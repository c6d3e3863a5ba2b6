//! One statement as a text of its own, which compiles to the code that the whole module would give it.

use super::{Id, Kind, Outline};

pub struct Excerpt {
    pub text: String,
    /// What to add to the compiled line numbers.
    pub shift: i32,
}

/// The statement at its own column, and at its own line if `padded`.
/// The class members in `without` are blanked out.
pub fn excerpt(outline: &Outline, id: Id, padded: bool, without: &[Id]) -> Excerpt {
    let statement = &outline[id];
    let before = &outline.text[statement.span.start - outline.column_of(statement.span.start)..statement.span.start];
    let is_indented = !before.is_empty() && before.trim().is_empty();
    let is_future = matches!(&statement.kind, Kind::ImportFrom { module, .. } if module == "__future__");

    let mut opening = Vec::new();
    if !outline.futures.is_empty() && !is_future && !matches!(statement.kind, Kind::Docstring) {
        opening.push(format!("from __future__ import {}\n", outline.futures.join(", ")));
    }
    if is_indented && !before.ends_with('\x0c') {
        opening.push("if 1:\n".into());
    }
    let lines_before = statement.line as usize - 1;
    let padding = if padded { lines_before.saturating_sub(opening.len()) } else { 0 };
    let shift = lines_before as i32 - (opening.len() + padding) as i32;

    let mut text = opening.concat() + &"\n".repeat(padding);
    if is_indented || before.is_empty() {
        text += before;
    } else if !is_future {
        text += &format!("0;{:1$}", "", before.len().saturating_sub(2));
    }
    let mut from = statement.span.start;
    for &member in without {
        // Parentheses may hold line breaks, and `()` is as short as a statement that binds a name.
        let (span, source) = (&outline[member].span, outline.source(member));
        let last_line = source.rsplit('\n').next().unwrap_or_default().len();
        let breaks = "\n".repeat(source.matches('\n').count());
        let width = last_line.saturating_sub(if breaks.is_empty() { 2 } else { 1 });
        text += &outline.text[from..span.start];
        text += &format!("({breaks}{:width$})", "");
        from = span.end;
    }
    text += &outline.text[from..statement.span.end];

    // The compiler treats `name.method()` differently when the module imports `name`.
    let source = outline.source(id);
    let imported: Vec<_> =
        outline.imported.iter().filter(|name| source.contains(name.as_str())).map(String::as_str).collect();
    if !imported.is_empty() {
        text += &format!("\nif 0: import {}", imported.join(", "));
    }
    text.push('\n');
    Excerpt { text, shift }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(source: &str, id: Id, without: &[Id], expected: &str, shift: i32) {
        let excerpt = excerpt(&Outline::parse(source).unwrap(), id, true, without);
        assert_eq!((excerpt.text.as_str(), excerpt.shift), (expected, shift));
    }

    #[test]
    fn lines_and_columns_are_kept() {
        check("a = 1\nif a:\n\tb = 2; c = 3\n", 2, &[], "if 1:\n\n\tb = 2\n", 0);
        check("a = 1\nif a:\n\tb = 2; c = 3\n", 3, &[], "\n\n0;      c = 3\n", 0);
    }

    #[test]
    fn the_modules_imports_still_count() {
        check(
            "from __future__ import annotations; x: T = 1",
            1,
            &[],
            &format!("from __future__ import annotations\n0;{:34}x: T = 1\n", ""),
            -1,
        );
        check("import os, re\nos.getcwd()", 1, &[], "\nos.getcwd()\nif 0: import os\n", 0);
    }

    #[test]
    fn members_are_blanked_out() {
        check("class A:\n def f(s):\n  pass\n x = 1; y = 2", 0, &[1, 2], "class A:\n (\n     )\n (   ); y = 2\n", 0);
    }
}
