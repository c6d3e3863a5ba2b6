//! Limits on source text, checked before anything recurses over it.

use ruff_python_ast::token::TokenKind;
use ruff_python_parser::{Mode, lexer};

pub const MOST_BYTES: u64 = 64 << 20;
/// CPython's own limits.
const MOST_BRACKETS: usize = 200;
const MOST_INDENTS: usize = 100;
/// More than CPython can compile.
const MOST_OPERATORS: usize = 20_000;

/// An upper bound on the depth of the text's syntax tree, or the line and nature of what is too deep.
pub fn depth(text: &str) -> Result<usize, (u32, String)> {
    let mut lexer = lexer::lex(text, Mode::Module);
    // For each open bracket, the operators since its last comma, and the lambdas, which span commas.
    let mut levels = vec![(0, 0)];
    let (mut line, mut indents, mut operators, mut deepest) = (1, 0usize, 0, 0);
    loop {
        let token = lexer.next_token();
        let is_inside = levels.len() > 1;
        let level = levels.last_mut().expect("the outermost level stays");
        match token {
            TokenKind::EndOfFile => return Ok(deepest + 4 * (MOST_INDENTS + MOST_BRACKETS).min(text.len())),
            TokenKind::Indent => indents += 1,
            TokenKind::Dedent => indents = indents.saturating_sub(1),
            TokenKind::NonLogicalNewline => line += 1,
            TokenKind::Newline | TokenKind::Semi => {
                line += u32::from(token == TokenKind::Newline);
                (levels, operators) = (vec![(0, 0)], 0);
            }
            TokenKind::Comma | TokenKind::And | TokenKind::Or => {
                // `a if b or c else ...` nests through its `else`, which is counted as a lambda is.
                operators -= std::mem::take(&mut level.0);
            }
            TokenKind::Lambda | TokenKind::Else => {
                level.1 += 1;
                operators += 1;
            }
            TokenKind::Lpar | TokenKind::Lsqb | TokenKind::Lbrace => {
                level.0 += 1;
                operators += 1;
                levels.push((0, 0));
            }
            TokenKind::Rpar | TokenKind::Rsqb | TokenKind::Rbrace if is_inside => {
                operators -= level.0 + level.1;
                levels.pop();
            }
            TokenKind::Name | TokenKind::Int | TokenKind::Float | TokenKind::String | TokenKind::Comment => {}
            TokenKind::FStringStart | TokenKind::FStringMiddle | TokenKind::FStringEnd => {}
            _ => {
                level.0 += 1;
                operators += 1;
            }
        }
        deepest = deepest.max(operators);
        let limits = [
            (levels.len() - 1, MOST_BRACKETS, "brackets"),
            (indents, MOST_INDENTS, "blocks"),
            (operators, MOST_OPERATORS, "operations"),
        ];
        if let Some((_, most, what)) = limits.into_iter().find(|(count, most, _)| count > most) {
            return Err((line, format!("it is nested too deeply: more than {most} levels of {what}")));
        }
    }
}
