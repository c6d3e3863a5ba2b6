//! Source text as plain data: its statements, how two versions differ, and pieces to compile.
//!
//! Nothing here knows the interpreter.

pub mod body;
mod build;
pub mod diff;
pub mod excerpt;
mod functions;
pub mod limits;
mod names;

use std::ops::Range;

use rustc_hash::FxHashSet;

/// An index into `Outline::statements`.
pub type Id = usize;

/// A module's statements, down to those inside `if`, `try`, `with`, `match` and `class`.
#[derive(Default)]
pub struct Outline {
    /// With `\n` for every line ending.
    pub text: String,
    line_starts: Vec<usize>,
    /// In source order, so that a statement's descendants follow it.
    pub statements: Vec<Statement>,
    pub top: Vec<Id>,
    /// Every function and lambda at any depth, by line.
    pub signatures: Vec<Signature>,
    /// Every name that a statement reads or imports, attributes included.
    pub mentions: FxHashSet<String>,
    /// The names in its `global` statements.
    pub declared_global: FxHashSet<String>,
    futures: Vec<String>,
    imported: Vec<String>,
    /// Whether a rule that spans statements may be broken, which only compiling the whole text shows.
    pub needs_whole_check: bool,
}

#[derive(Default)]
pub struct Statement {
    pub kind: Kind,
    pub span: Range<usize>,
    /// Of its first decorator, if it has one.
    pub line: u32,
    /// A hash of its syntax tree. For a block, of its header alone.
    pub whole: u64,
    /// The same, without what is inside functions and lambdas.
    pub shell: u64,
    /// For a definition, a hash of its decorators and its bases or parameters. For a `for`, of its iterable.
    /// For an assignment to one name, of all but its annotation.
    pub header: u64,
    /// What it shares with a changed version of itself: its name, its targets, or what it calls.
    pub identity: u64,
    pub uses: Uses,
    /// A block's clauses, or a class's body.
    pub suites: Vec<Suite>,
    /// The statement that it is in, and which suite of it.
    pub parent: Option<(Id, usize)>,
    /// The first statement that is not its descendant.
    pub end: Id,
}

pub struct Suite {
    /// A hash of the clause's own header.
    pub header: u64,
    /// Whether it is an `except` clause.
    pub is_handler: bool,
    pub statements: Vec<Id>,
}

#[derive(Default)]
pub enum Kind {
    Function {
        decorators: Vec<u64>,
        attributes: Vec<Attribute>,
        parameters: Vec<Parameter>,
    },
    Class {
        decorators: Vec<u64>,
        is_generic: bool,
    },
    Import {
        modules: Vec<String>,
    },
    /// `module` starts with a dot for each level. Each name comes with the one that it is bound to.
    /// A star import has none.
    ImportFrom {
        module: String,
        names: Vec<(String, String)>,
    },
    Assignment {
        is_empty_container: bool,
        annotated: Option<String>,
    },
    Docstring,
    /// `skeleton` is the statement with `yield` in the place of each suite.
    Block {
        form: Form,
        skeleton: String,
    },
    Loop,
    Call {
        callee: Vec<String>,
    },
    /// `pass`, a bare constant, or a declaration.
    Nothing,
    #[default]
    Other,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Choice,
    Try,
    With,
}

/// What a statement does when it runs, leaving out function bodies and its own suites.
#[derive(Default)]
pub struct Uses {
    pub reads: Vec<Read>,
    /// The names that it assigns or deletes.
    pub binds: Vec<String>,
    /// Those of them that a `def` or `class` binds.
    pub defines: Vec<String>,
    /// The attributes that it assigns, as in `a.b = 1`.
    pub stores: Vec<Vec<String>>,
    /// What it assigns items of, or calls a method of.
    pub mutates: Vec<Vec<String>>,
    /// Whether it assigns an item, as in `a[i] = 1`.
    pub sets_items: bool,
    /// Whether what it leaves depends on what was there: it has `+=` or the like, `del`, or assigns a slice.
    pub updates: bool,
    /// Whether running it twice may differ from running it once: it makes a call, or updates an item.
    pub has_effects: bool,
}

pub struct Read {
    /// A name and the attributes taken from it.
    pub path: Vec<String>,
    pub usage: Usage,
    /// Whether the name is one that the enclosing class body has bound.
    pub is_class_local: bool,
    /// Whether it is evaluated whenever its statement runs, and not on a condition or later.
    pub is_certain: bool,
    pub is_annotation: bool,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Usage {
    /// Stores or passes the object, so a remap keeps the result right.
    Hold,
    Call,
    /// Computes something from it.
    Derive,
}

pub struct Parameter {
    /// `*` or `**` for one that collects the rest.
    pub name: String,
    pub is_positional: bool,
    pub is_required: bool,
}

/// `self.NAME = ...` in a method.
#[derive(Clone, PartialEq)]
pub struct Attribute {
    pub name: String,
    /// The value's text, if it is always assigned and is a literal or an empty container.
    pub literal: Option<String>,
    /// Whether the method goes on to change that value.
    pub is_refined: bool,
}

/// What a function gets from its `def` or `lambda`, rather than from its code.
#[derive(PartialEq)]
pub struct Signature {
    pub line: u32,
    pub name: String,
    /// For a lambda, a hash of what stands before it on its line, such as the name that it is assigned to.
    pub label: u64,
    pub is_decorated: bool,
    pub decorators: u64,
    pub defaults: u64,
    /// An expression for `(__defaults__, __kwdefaults__)`, if they are all literals.
    pub literal_defaults: Option<String>,
    /// Those that it sets, if it is an `__init__`.
    pub attributes: Vec<Attribute>,
}

impl Statement {
    pub fn is_definition(&self) -> bool {
        matches!(self.kind, Kind::Function { .. } | Kind::Class { .. })
    }

    pub fn is_block(&self) -> bool {
        matches!(self.kind, Kind::Block { .. })
    }

    /// Whether it is `with suppress(...)`, which stands for a `try`.
    pub fn suppresses(&self) -> bool {
        let mut calls = self.uses.reads.iter().filter(|it| it.usage == Usage::Call);
        matches!(self.kind, Kind::Block { form: Form::With, .. })
            && self.uses.has_effects
            && calls.all(|it| it.path.last().is_some_and(|name| name == "suppress"))
    }

    pub fn is_class(&self) -> bool {
        matches!(self.kind, Kind::Class { .. })
    }

    pub fn decorators(&self) -> &[u64] {
        match &self.kind {
            Kind::Function { decorators, .. } | Kind::Class { decorators, .. } => decorators,
            _ => &[],
        }
    }

    /// The statements in a class's body.
    pub fn members(&self) -> &[Id] {
        self.suites.first().filter(|_| self.is_class()).map_or(&[], |suite| &suite.statements)
    }

    pub fn binds(&self, name: &str) -> bool {
        self.uses.binds.iter().any(|bound| bound == name)
    }
}

impl std::ops::Index<Id> for Outline {
    type Output = Statement;

    fn index(&self, id: Id) -> &Statement {
        &self.statements[id]
    }
}

/// Why a text has no outline.
#[derive(Debug)]
pub struct Unreadable {
    pub line: u32,
    pub message: String,
    /// Whether a limit was passed. Otherwise the syntax is wrong, and Python describes that better.
    pub is_too_deep: bool,
}

impl Outline {
    pub fn parse(text: &str) -> Result<Self, Unreadable> {
        build::outline(text)
    }

    fn defers_annotations(&self) -> bool {
        self.futures.iter().any(|name| name == "annotations")
    }

    pub fn line_of(&self, offset: usize) -> u32 {
        self.line_starts.partition_point(|&start| start <= offset) as u32
    }

    pub fn column_of(&self, offset: usize) -> usize {
        offset - self.line_starts[self.line_of(offset) as usize - 1]
    }

    pub fn lines_of(&self, id: Id) -> std::ops::RangeInclusive<u32> {
        self[id].line..=self.line_of(self[id].span.end)
    }

    pub fn source(&self, id: Id) -> &str {
        &self.text[self[id].span.clone()]
    }

    /// The statements of the module's own scope: blocks and what is in them, but no class members.
    pub fn module_level(&self) -> impl Iterator<Item = Id> + '_ {
        self.level(0..self.statements.len())
    }

    /// As `module_level`, for those inside one block.
    pub fn inside(&self, block: Id) -> impl Iterator<Item = Id> + '_ {
        self.level(block + 1..self[block].end)
    }

    fn level(&self, range: Range<Id>) -> impl Iterator<Item = Id> + '_ {
        let next = |&id: &Id| Some(if self[id].is_block() { id + 1 } else { self[id].end });
        let is_inside = move |id: &Id| *id < range.end;
        std::iter::successors(Some(range.start).filter(is_inside), move |id| next(id).filter(is_inside))
    }

    /// The innermost module-level statement at a position that the compiler recorded.
    pub fn statement_at(&self, line: u32, column: Option<usize>) -> Option<Id> {
        let start = *self.line_starts.get((line as usize).checked_sub(1)?)?;
        let indent = self.text[start..].bytes().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let offset = start + column.unwrap_or(indent);
        let mut id = self.statements.partition_point(|statement| statement.span.start <= offset).checked_sub(1)?;
        let mut found = None;
        loop {
            if self[id].is_class() || found.is_none() {
                found = self[id].span.contains(&offset).then_some(id);
            }
            match self[id].parent {
                Some((parent, _)) => id = parent,
                None => return found,
            }
        }
    }

    pub fn signatures_at<'a>(&'a self, line: u32, name: &'a str) -> impl Iterator<Item = &'a Signature> {
        let first = self.signatures.partition_point(|signature| signature.line < line);
        self.signatures[first..].iter().take_while(move |it| it.line == line).filter(move |it| it.name == name)
    }

    /// The module-level statement that `id` is, or is a member of.
    pub fn outermost(&self, id: Id) -> Id {
        self.with_classes(id).last().unwrap_or(id)
    }

    /// `id`, and then each class that it is in.
    fn with_classes(&self, id: Id) -> impl Iterator<Item = Id> + '_ {
        std::iter::successors(Some(id), |&id| {
            self[id].parent.map(|(parent, _)| parent).filter(|&parent| self[parent].is_class())
        })
    }

    /// As `describe`, after the names of the classes that it is in.
    pub fn qualified(&self, id: Id) -> String {
        let name = |id: Id| {
            self[id]
                .uses
                .defines
                .last()
                .filter(|_| self[id].is_definition())
                .cloned()
                .unwrap_or_else(|| self.describe(id))
        };
        self.with_classes(id).map(name).collect::<Vec<_>>().into_iter().rev().collect::<Vec<_>>().join(".")
    }

    /// A statement's name, or the start of its text, for messages.
    pub fn describe(&self, id: Id) -> String {
        let statement = &self[id];
        if !statement.uses.binds.is_empty()
            && (statement.is_definition() || matches!(statement.kind, Kind::Assignment { .. }))
        {
            return statement.uses.binds.join(", ");
        }
        self.first_line(id)
    }

    pub fn first_line(&self, id: Id) -> String {
        let line = self.source(id).lines().next().unwrap_or_default();
        match line.char_indices().nth(48) {
            Some((end, _)) => format!("{}...", &line[..end]),
            None => line.into(),
        }
    }
}

/// A private name as a class's code spells it.
pub fn mangle(class: &str, name: &str) -> String {
    let class = class.trim_start_matches('_');
    if name.starts_with("__") && !name.ends_with("__") && !class.is_empty() {
        format!("_{class}{name}")
    } else {
        name.into()
    }
}
