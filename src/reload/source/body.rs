//! The statements of one function, or of a module, at every depth, and how two versions of them match.

use ruff_python_ast::comparable::{ComparableExpr, ComparablePattern, ComparableStmt, ComparableWithItem};
use ruff_python_ast::statement_visitor::{self, StatementVisitor};
use ruff_python_ast::{self as ast, Stmt};
use ruff_text_size::Ranged;
use rustc_hash::FxHashSet;

use super::Outline;
use super::build::{self, hash_of};

/// Two suites whose lengths multiply to more than this are matched only at their ends and by likeness.
const LARGEST_TABLE: usize = 1 << 22;

#[derive(Clone, Copy, PartialEq, Default)]
pub enum Shape {
    /// The function or module itself.
    #[default]
    Root,
    For,
    While,
    Choice,
    Try,
    With,
    Break,
    /// `continue` or `return`.
    Exit,
    Definition,
    /// `pass`, a docstring or a declaration.
    Nothing,
    Simple,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Body,
    Handler,
    Else,
    Finally,
}

pub struct Suite {
    pub role: Role,
    header: u64,
    pub nodes: Vec<usize>,
}

/// A line, and a column in bytes.
pub type Position = (u32, usize);

#[derive(Default)]
pub struct Node {
    pub shape: Shape,
    pub start: Position,
    end: Position,
    pub whole: u64,
    /// A hash of what a compound statement evaluates itself, or of a simple one's kind and targets.
    pub header: u64,
    /// A hash of what a `for` assigns.
    pub target: u64,
    /// Whether it is a `while` whose test may be evaluated once more: it binds no name, and does not wait.
    pub has_plain_test: bool,
    pub suites: Vec<Suite>,
    /// The node that it is in, and which suite of it.
    pub parent: Option<(usize, usize)>,
    /// The first node that is not its descendant.
    pub limit: usize,
}

/// The nodes are in source order, starting with the root.
pub struct Body(pub Vec<Node>);

impl std::ops::Index<usize> for Body {
    type Output = Node;

    fn index(&self, node: usize) -> &Node {
        &self.0[node]
    }
}

struct Finder<'a, 'o> {
    outline: &'o Outline,
    wanted: (u32, &'o str),
    found: Option<&'a [Stmt]>,
}

impl<'a> StatementVisitor<'a> for Finder<'a, '_> {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        match statement {
            Stmt::FunctionDef(it) if (self.outline.line_of(it.start().into()), it.name.as_str()) == self.wanted => {
                self.found = Some(&it.body)
            }
            _ => statement_visitor::walk_stmt(self, statement),
        }
    }
}

type Clauses<'a> = Vec<(Role, u64, &'a [Stmt])>;

fn take_apart(statement: &Stmt) -> (Shape, u64, Clauses<'_>) {
    let hash = |expression: Option<&ast::Expr>| hash_of(expression.map(ComparableExpr::from));
    let kind = std::mem::discriminant(statement);
    match statement {
        Stmt::For(it) => {
            (Shape::For, hash(Some(&it.iter)), vec![(Role::Body, 0, &it.body), (Role::Else, 0, &it.orelse)])
        }
        Stmt::While(it) => {
            (Shape::While, hash(Some(&it.test)), vec![(Role::Body, 0, &it.body), (Role::Else, 0, &it.orelse)])
        }
        Stmt::If(it) => {
            let rest = it.elif_else_clauses.iter().map(|it| {
                (if it.test.is_some() { Role::Body } else { Role::Else }, hash(it.test.as_ref()), &it.body[..])
            });
            (
                Shape::Choice,
                hash(Some(&it.test)),
                [(Role::Body, hash(Some(&it.test)), &it.body[..])].into_iter().chain(rest).collect(),
            )
        }
        Stmt::Match(it) => (
            Shape::Choice,
            hash(Some(&it.subject)),
            it.cases
                .iter()
                .map(|it| (Role::Body, hash_of(ComparablePattern::from(&it.pattern)), &it.body[..]))
                .collect(),
        ),
        Stmt::With(it) => (
            Shape::With,
            hash_of(it.items.iter().map(ComparableWithItem::from).collect::<Vec<_>>()),
            vec![(Role::Body, 0, &it.body)],
        ),
        Stmt::Try(it) => {
            let handlers = it
                .handlers
                .iter()
                .map(|ast::ExceptHandler::ExceptHandler(it)| (Role::Handler, hash(it.type_.as_deref()), &it.body[..]));
            let ends = [(Role::Else, 0, &it.orelse[..]), (Role::Finally, 0, &it.finalbody[..])];
            (Shape::Try, 0, [(Role::Body, 0, &it.body[..])].into_iter().chain(handlers).chain(ends).collect())
        }
        Stmt::Break(_) => (Shape::Break, 0, Vec::new()),
        Stmt::Continue(_) | Stmt::Return(_) => (Shape::Exit, hash_of(kind), Vec::new()),
        Stmt::FunctionDef(ast::StmtFunctionDef { name, .. }) | Stmt::ClassDef(ast::StmtClassDef { name, .. }) => {
            (Shape::Definition, hash_of(name.as_str()), Vec::new())
        }
        Stmt::Pass(_) | Stmt::Global(_) | Stmt::Nonlocal(_) => (Shape::Nothing, 0, Vec::new()),
        Stmt::Expr(it) if it.value.is_literal_expr() => (Shape::Nothing, 0, Vec::new()),
        Stmt::Expr(it) => (Shape::Simple, hash(it.value.as_call_expr().map(|call| &*call.func)), Vec::new()),
        Stmt::Assign(it) => (Shape::Simple, hash(it.targets.first()), Vec::new()),
        Stmt::AugAssign(ast::StmtAugAssign { target, .. }) | Stmt::AnnAssign(ast::StmtAnnAssign { target, .. }) => {
            (Shape::Simple, hash(Some(target)), Vec::new())
        }
        _ => (Shape::Simple, hash_of(kind), Vec::new()),
    }
}

impl Body {
    /// The body of the function with this first line and name, or of the module.
    pub fn of(outline: &Outline, function: Option<(u32, &str)>) -> Option<Self> {
        let find = |module: &mut Vec<Stmt>| {
            let mut finder = Finder {
                outline,
                wanted: function.unwrap_or_default(),
                found: function.is_none().then_some(&module[..]),
            };
            function.into_iter().for_each(|_| finder.visit_body(module));
            let mut body = Self(vec![Node { end: (u32::MAX, 0), ..Node::default() }]);
            body.add_suites(outline, 0, vec![(Role::Body, 0, finder.found?)]);
            Some(body)
        };
        build::with_syntax(&outline.text, find).ok()?
    }

    fn add_suites(&mut self, outline: &Outline, parent: usize, clauses: Clauses) {
        let position = |offset: usize| (outline.line_of(offset), outline.column_of(offset));
        for (index, (role, header, statements)) in clauses.into_iter().enumerate() {
            let mut nodes = Vec::new();
            for statement in statements {
                let (shape, header, clauses) = take_apart(statement);
                let (start, end) = (position(statement.start().into()), position(statement.end().into()));
                let target = hash_of(statement.as_for_stmt().map(|it| ComparableExpr::from(&it.target)));
                nodes.push(self.0.len());
                self.0.push(Node {
                    shape,
                    start,
                    end,
                    whole: hash_of(ComparableStmt::from(statement)),
                    header,
                    target,
                    has_plain_test: statement
                        .as_while_stmt()
                        .is_some_and(|it| super::functions::is_plain_test(&it.test)),
                    parent: Some((parent, index)),
                    ..Node::default()
                });
                self.add_suites(outline, self.0.len() - 1, clauses);
            }
            self.0[parent].suites.push(Suite { role, header, nodes });
        }
        self.0[parent].limit = self.0.len();
    }

    /// The innermost statement at a position.
    pub fn node_at(&self, position: Position) -> Option<usize> {
        let last = self.0.partition_point(|node| node.start <= position) - 1;
        self.outwards(last).find(|&node| position < self[node].end).filter(|&node| node != 0)
    }

    /// `node`, and then each node that it is in.
    pub fn outwards(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), |&node| self[node].parent.map(|(parent, _)| parent))
    }

    /// Each node that `node` is in, with the role of the suite that it is in there.
    pub fn clauses_around(&self, node: usize) -> impl Iterator<Item = (usize, Role)> {
        self.outwards(node)
            .filter_map(|it| self[it].parent)
            .map(|(parent, suite)| (parent, self[parent].suites[suite].role))
    }

    pub fn is_loop(&self, node: usize) -> bool {
        matches!(self[node].shape, Shape::For | Shape::While)
    }

    /// The loops that may run `node` again, innermost first. A loop is among its own.
    pub fn loops_around(&self, node: usize) -> impl Iterator<Item = usize> {
        let around = self.clauses_around(node).filter(|&(_, role)| role == Role::Body).map(|(parent, _)| parent);
        std::iter::once(node).chain(around).filter(|&it| self.is_loop(it))
    }

    /// The suite that `node` is in, and its place there.
    pub fn siblings(&self, node: usize) -> (&[usize], usize) {
        let nodes = self[node].parent.map_or(&[][..], |(parent, suite)| &self[parent].suites[suite].nodes);
        (nodes, nodes.partition_point(|&it| it < node))
    }

    /// For each node, its next version in `new`.
    pub fn matches(&self, new: &Self) -> Vec<Option<usize>> {
        let mut matcher = Matcher { old: self, new, found: vec![None; self.0.len()], taken: vec![false; new.0.len()] };
        matcher.pair(0, 0);
        // What was wrapped in a new block, or taken out of one, is known by its text or its header.
        let keys: [fn(&Node) -> Option<u64>; 2] =
            [|it| Some(it.whole), |it| (!it.suites.is_empty()).then_some(it.header ^ it.target)];
        for node in 1..self.0.len() {
            for key in keys {
                let is_alike = |other: &Node| {
                    other.shape == self[node].shape && key(other).is_some() && key(other) == key(&self[node])
                };
                let is_free = matcher.found[node].is_none();
                let mut candidates =
                    (1..if is_free { new.0.len() } else { 0 }).filter(|&it| !matcher.taken[it] && is_alike(&new[it]));
                if let (Some(only), None) = (candidates.next(), candidates.next()) {
                    matcher.pair(node, only);
                }
            }
        }
        matcher.found
    }
}

struct Matcher<'a> {
    old: &'a Body,
    new: &'a Body,
    found: Vec<Option<usize>>,
    taken: Vec<bool>,
}

/// The longest run of pairs, in order on both sides, that `is_alike` accepts.
fn common(old: usize, new: usize, is_alike: &dyn Fn(usize, usize) -> bool) -> Vec<(usize, usize)> {
    let prefix = (0..old.min(new)).take_while(|&it| is_alike(it, it)).count();
    let suffix = (1..=old.min(new) - prefix).take_while(|&it| is_alike(old - it, new - it)).count();
    let (rows, columns) = (old - prefix - suffix, new - prefix - suffix);
    let mut pairs: Vec<_> = (0..prefix).map(|it| (it, it)).collect();
    if rows * columns <= LARGEST_TABLE {
        let mut longest = vec![vec![0u32; columns + 1]; rows + 1];
        for (row, column) in (0..rows).rev().flat_map(|row| (0..columns).rev().map(move |column| (row, column))) {
            let skipping = longest[row + 1][column].max(longest[row][column + 1]);
            longest[row][column] =
                if is_alike(prefix + row, prefix + column) { longest[row + 1][column + 1] + 1 } else { skipping };
        }
        let (mut row, mut column) = (0, 0);
        while row < rows && column < columns {
            if is_alike(prefix + row, prefix + column) {
                pairs.push((prefix + row, prefix + column));
                (row, column) = (row + 1, column + 1);
            } else if longest[row + 1][column] >= longest[row][column + 1] {
                row += 1;
            } else {
                column += 1;
            }
        }
    }
    pairs.extend((1..=suffix).rev().map(|it| (old - it, new - it)));
    pairs
}

impl Matcher<'_> {
    fn pair(&mut self, old: usize, new: usize) {
        (self.found[old], self.taken[new]) = (Some(new), true);
        let (olds, news) = (&self.old[old].suites, &self.new[new].suites);
        let mut pairs = common(olds.len(), news.len(), &|one, other| {
            (olds[one].role, olds[one].header) == (news[other].role, news[other].header)
        });
        if olds.len() == news.len()
            && olds.iter().zip(news).all(|(one, other)| one.role == other.role)
            && pairs.iter().all(|(one, other)| one == other)
        {
            pairs = (0..olds.len()).map(|it| (it, it)).collect();
        }
        pairs.into_iter().for_each(|(one, other)| self.align(&olds[one].nodes, &news[other].nodes, 0));
    }

    /// Matches by the closest likeness first, and then what lies between those matches by the next.
    fn align(&mut self, olds: &[usize], news: &[usize], level: u8) {
        let (old, new) = (self.old, self.new);
        let shares_statement = |one: usize, other: usize| {
            let inside: FxHashSet<_> = old.0[one + 1..old[one].limit]
                .iter()
                .filter(|it| it.shape == Shape::Simple)
                .map(|it| it.whole)
                .collect();
            new.0[other + 1..new[other].limit].iter().any(|it| inside.contains(&it.whole))
        };
        let is_alike = |one: usize, other: usize| {
            let (one, other) = (olds[one], news[other]);
            let is_free = self.found[one].is_none() && !self.taken[other];
            let is_same_header = (old[one].header, old[one].target) == (new[other].header, new[other].target);
            is_free
                && old[one].shape == new[other].shape
                && match level {
                    0 => old[one].whole == new[other].whole,
                    1 => is_same_header && shares_statement(one, other),
                    2 => is_same_header,
                    3 => shares_statement(one, other),
                    // An edited header alone, where there can be no doubt.
                    _ => [(old, olds), (new, news)]
                        .iter()
                        .all(|(body, nodes)| nodes.iter().filter(|&&it| body[it].shape == old[one].shape).count() == 1),
                }
        };
        let pairs = common(olds.len(), news.len(), &is_alike);
        let (mut old_from, mut new_from) = (0, 0);
        for (one, other) in pairs.into_iter().chain([(olds.len(), news.len())]) {
            if level < 4 && old_from < one && new_from < other {
                self.align(&olds[old_from..one], &news[new_from..other], level + 1);
            }
            if one < olds.len() {
                self.pair(olds[one], news[other]);
            }
            (old_from, new_from) = (one + 1, other + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The new line of each old statement, or `-`.
    fn check(old: &str, new: &str, expected: &str) {
        let [old, new] = [old, new].map(|text| Body::of(&Outline::parse(text).unwrap(), None).unwrap());
        let lines: Vec<_> =
            old.matches(&new)[1..].iter().map(|it| it.map_or("-".into(), |it| new[it].start.0.to_string())).collect();
        assert_eq!(lines.join(" "), expected);
    }

    #[test]
    fn a_loop_is_told_from_one_added_before_it() {
        check("for x in a:\n f(x)\n g(1)", "for x in a:\n h()\nfor x in a:\n f(x)\n g(2)", "3 4 5");
    }

    #[test]
    fn a_loop_is_found_inside_a_new_block() {
        check("while on:\n f(1)", "try:\n while on:\n  f(2)\nfinally:\n g()", "2 3");
    }

    #[test]
    fn a_removed_statement_has_no_match() {
        check("a = 1\nb = 2\nc = 3", "a = 1\nc = 4", "1 - 2");
    }
}
