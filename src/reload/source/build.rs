//! Turns text into an `Outline`.

use std::cell::RefCell;
use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};

use ruff_python_ast::comparable::{
    ComparableDecorator, ComparableExpr, ComparableParameters, ComparablePattern, ComparableStmt,
};
use ruff_python_ast::visitor::Visitor;
use ruff_python_ast::visitor::transformer::{self, Transformer};
use ruff_python_ast::{self as ast, Expr, Stmt};
use ruff_text_size::{Ranged, TextRange};
use rustc_hash::FxHashSet;

use super::names::{Collector, dotted};
use super::{Form, Id, Kind, Outline, Statement, Suite, Unreadable, Usage, functions, limits};

/// Stack for each level of a syntax tree, with room to spare in a debug build.
const STACK_PER_LEVEL: usize = 16 << 10;

pub(super) fn hash_of(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Parses `text`, and has `work` look at it with enough stack to recurse over it.
pub(super) fn with_syntax<T>(text: &str, work: impl FnOnce(&mut Vec<Stmt>) -> T) -> Result<T, Unreadable> {
    let depth = limits::depth(text).map_err(|(line, message)| Unreadable { line, message, is_too_deep: true })?;
    stacker::grow((1 << 20) + depth * STACK_PER_LEVEL, || {
        let parsed = ruff_python_parser::parse_module(text).map_err(|error| Unreadable {
            line: 1 + text.bytes().take(error.location.start().into()).filter(|&byte| byte == b'\n').count() as u32,
            message: error.error.to_string(),
            is_too_deep: false,
        })?;
        Ok(work(&mut parsed.into_syntax().body.into_iter().collect()))
    })
}

pub(super) fn outline(text: &str) -> Result<Outline, Unreadable> {
    let text = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() };
    let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(offset, _)| offset + 1)).collect();
    with_syntax(&text, |body| {
        let mut outline = Outline { text: text.clone(), line_starts, ..Outline::default() };
        (outline.signatures, outline.declared_global) = functions::signatures(body, &outline);
        outline.top = add_suite(&mut outline, body, None, false);
        outline
    })
}

fn is_string(statement: &Stmt) -> bool {
    statement.as_expr_stmt().is_some_and(|it| it.value.is_string_literal_expr())
}

fn add_suite(outline: &mut Outline, body: &mut [Stmt], parent: Option<(Id, usize)>, in_class: bool) -> Vec<Id> {
    let mut class_names = FxHashSet::default();
    let mut ids = Vec::new();
    for (position, node) in body.iter_mut().enumerate() {
        let id = outline.statements.len();
        let span = node.range().into();
        outline.statements.push(Statement {
            line: outline.line_of(node.start().into()),
            span,
            parent,
            ..Statement::default()
        });
        match node {
            Stmt::ClassDef(_) => add_class(outline, id, node),
            Stmt::If(_) | Stmt::Try(_) | Stmt::With(_) | Stmt::Match(_) if !in_class => add_block(outline, id, node),
            _ => add_leaf(outline, id, node, position == 0 && (in_class || parent.is_none()), in_class),
        }
        let end = outline.statements.len();
        let statement = &mut outline.statements[id];
        statement.end = end;
        for read in &mut statement.uses.reads {
            read.is_class_local = class_names.contains(&read.path[0]);
            outline.mentions.extend(read.path.iter().cloned());
        }
        if in_class {
            class_names.extend(statement.uses.binds.iter().cloned());
        }
        ids.push(id);
    }
    ids
}

/// Takes the bodies out of functions and lambdas, and hashes them apart.
#[derive(Default)]
struct Hollow {
    bodies: RefCell<DefaultHasher>,
    natures: RefCell<DefaultHasher>,
}

impl Transformer for Hollow {
    fn visit_stmt(&self, statement: &mut Stmt) {
        if let Stmt::FunctionDef(function) = statement {
            functions::nature(&function.body).hash(&mut *self.natures.borrow_mut());
            let documented = usize::from(function.body.first().is_some_and(is_string));
            let body = function.body.split_off(documented);
            body.iter().map(ComparableStmt::from).collect::<Vec<_>>().hash(&mut *self.bodies.borrow_mut());
        }
        transformer::walk_stmt(self, statement);
    }

    fn visit_expr(&self, expression: &mut Expr) {
        if let Expr::Lambda(lambda) = expression {
            ComparableExpr::from(&lambda.body).hash(&mut *self.bodies.borrow_mut());
            *lambda.body = Expr::NoneLiteral(ast::ExprNoneLiteral::default());
        }
        transformer::walk_expr(self, expression);
    }
}

/// The parser reads every lone surrogate as one character, so their spellings are hashed too.
fn surrogates(source: &str) -> u64 {
    let escapes = source.match_indices('\\').filter_map(|(offset, _)| {
        let rest = source.as_bytes().get(offset + 1..)?;
        rest.strip_prefix(b"u")
            .or(rest.strip_prefix(b"U0000"))?
            .get(..4)
            .filter(|digits| digits[0].eq_ignore_ascii_case(&b'd'))
    });
    hash_of(escapes.map(<[u8]>::to_ascii_lowercase).collect::<Vec<_>>())
}

fn decorator_hashes(decorators: &[ast::Decorator]) -> Vec<u64> {
    decorators.iter().map(|decorator| hash_of(ComparableDecorator::from(decorator))).collect()
}

fn kind_of(outline: &mut Outline, node: &Stmt, may_be_docstring: bool, in_class: bool) -> Kind {
    match node {
        Stmt::FunctionDef(function) => {
            let attributes = if in_class { functions::attributes(function, &outline.text) } else { Vec::new() };
            let parameters = functions::parameters(&function.parameters);
            Kind::Function { decorators: decorator_hashes(&function.decorator_list), attributes, parameters }
        }
        Stmt::Import(import) => {
            Kind::Import { modules: import.names.iter().map(|alias| alias.name.to_string()).collect() }
        }
        Stmt::ImportFrom(import) => {
            let module = ".".repeat(import.level as usize) + import.module.as_deref().unwrap_or_default();
            let mut names: Vec<_> = import
                .names
                .iter()
                .map(|it| (it.name.to_string(), it.asname.as_ref().unwrap_or(&it.name).to_string()))
                .collect();
            outline.mentions.extend(names.iter().map(|(name, _)| name.clone()));
            names.retain(|(name, _)| name != "*");
            if module == "__future__" {
                let before = &outline.statements[..outline.statements.len() - 1];
                let is_allowed = |it: &Statement| {
                    matches!(&it.kind, Kind::Docstring)
                        || matches!(&it.kind, Kind::ImportFrom { module, .. } if module == "__future__")
                };
                outline.needs_whole_check |= in_class || !before.iter().all(is_allowed);
                outline.futures.extend(names.iter().map(|(name, _)| name.clone()));
            }
            Kind::ImportFrom { module, names }
        }
        Stmt::Assign(it) => {
            Kind::Assignment { is_empty_container: functions::is_empty_container(&it.value), annotated: None }
        }
        Stmt::AnnAssign(it) => Kind::Assignment {
            is_empty_container: it.value.as_deref().is_some_and(functions::is_empty_container),
            annotated: it.target.as_name_expr().map(|name| name.id.to_string()),
        },
        Stmt::AugAssign(_) | Stmt::TypeAlias(_) => Kind::Assignment { is_empty_container: false, annotated: None },
        Stmt::For(_) | Stmt::While(_) => Kind::Loop,
        Stmt::Global(_) | Stmt::Nonlocal(_) => {
            outline.needs_whole_check = true;
            Kind::Nothing
        }
        Stmt::Pass(_) => Kind::Nothing,
        Stmt::Expr(_) if may_be_docstring && is_string(node) => Kind::Docstring,
        Stmt::Expr(it) if it.value.is_literal_expr() => Kind::Nothing,
        Stmt::Expr(it) => it.value.as_call_expr().map_or(Kind::Other, |call| Kind::Call { callee: callee_of(call) }),
        _ => Kind::Other,
    }
}

/// The names in `Server(port).run`, without the arguments.
fn callee_of(call: &ast::ExprCall) -> Vec<String> {
    match &*call.func {
        Expr::Attribute(ast::ExprAttribute { value, attr, .. }) if value.is_call_expr() => {
            value.as_call_expr().map(callee_of).into_iter().flatten().chain([attr.to_string()]).collect()
        }
        function => dotted(function).unwrap_or_default(),
    }
}

fn add_leaf(outline: &mut Outline, id: Id, node: &mut Stmt, may_be_docstring: bool, in_class: bool) {
    let mut collector = Collector::new(outline.defers_annotations());
    collector.visit_stmt(node);
    let mut uses = collector.uses;
    let kind = kind_of(outline, node, may_be_docstring, in_class);
    let (mut header, mut is_annotated) = (0, node.is_ann_assign_stmt());
    let identity = match (&kind, &*node) {
        (_, Stmt::FunctionDef(function)) => {
            is_annotated = function.returns.is_some() || function.parameters.iter().any(|it| it.annotation().is_some());
            header =
                hash_of((decorator_hashes(&function.decorator_list), ComparableParameters::from(&function.parameters)));
            // A stub is no version of the function that it describes.
            let is_stub = uses.reads.iter().any(|it| it.path.last().is_some_and(|name| name == "overload"));
            hash_of((if is_stub { "overload" } else { "definition" }, function.name.as_str()))
        }
        (Kind::Docstring, _) => {
            uses.binds.push("__doc__".into());
            hash_of("docstring")
        }
        (Kind::Assignment { annotated: Some(name), .. }, _) => hash_of(("assignment", std::slice::from_ref(name))),
        (_, Stmt::Assign(it)) if uses.binds.is_empty() => {
            hash_of(it.targets.iter().map(ComparableExpr::from).collect::<Vec<_>>())
        }
        (Kind::Assignment { .. }, _) => hash_of(("assignment", &uses.binds[..])),
        (Kind::ImportFrom { module, .. }, _) => hash_of(("import", module)),
        (Kind::Call { callee }, _) => hash_of(("call", callee)),
        (_, Stmt::For(it)) => {
            header = hash_of(ComparableExpr::from(&it.iter));
            hash_of(("for", ComparableExpr::from(&it.target)))
        }
        _ => hash_of(std::mem::discriminant(node)),
    };
    let assigned = match &*node {
        Stmt::Assign(it) if it.targets.len() == 1 => it.targets[0].as_name_expr().zip(Some(&it.value)),
        Stmt::AnnAssign(it) => it.target.as_name_expr().zip(it.value.as_ref()),
        _ => None,
    };
    if let Some((target, value)) = assigned {
        header = hash_of((target.id.as_str(), ComparableExpr::from(value), surrogates(outline.source(id))));
    }
    if !in_class && matches!(kind, Kind::Import { .. } | Kind::ImportFrom { .. }) {
        outline.imported.extend(uses.binds.iter().cloned());
    }

    let hollow = Hollow::default();
    hollow.visit_stmt(node);
    let lazy_annotations = outline.defers_annotations();
    let escapes = surrogates(outline.source(id));
    let is_docstring = matches!(kind, Kind::Docstring);
    let shell = hash_of((
        ComparableStmt::from(&*node),
        hollow.natures.borrow().finish(),
        is_annotated && lazy_annotations,
        is_docstring,
        escapes,
    ));
    let whole = hash_of((shell, hollow.bodies.borrow().finish(), lazy_annotations && !uses.defines.is_empty()));
    let statement = &mut outline.statements[id];
    *statement = Statement { kind, whole, shell, header, identity, uses, ..std::mem::take(statement) };
}

fn add_class(outline: &mut Outline, id: Id, node: &mut Stmt) {
    let Stmt::ClassDef(class) = node else { unreachable!("the caller matched a class") };
    let mut collector = Collector::default();
    collector.class_header(class);
    let members = add_suite(outline, &mut std::mem::take(&mut class.body), Some((id, 0)), true);
    let kind =
        Kind::Class { decorators: decorator_hashes(&class.decorator_list), is_generic: class.type_params.is_some() };
    let identity = hash_of(("definition", class.name.as_str()));
    // `class A():` is `class A:`.
    class.arguments.take_if(|arguments| arguments.is_empty());
    let header = hash_of(ComparableStmt::from(&*node));
    let meaningful =
        || members.iter().map(|&member| &outline[member]).filter(|member| !matches!(member.kind, Kind::Nothing));
    let shell = hash_of((header, meaningful().map(|member| member.shell).collect::<Vec<_>>()));
    let whole = hash_of((header, meaningful().map(|member| member.whole).collect::<Vec<_>>()));
    let (suites, statement) =
        (vec![Suite { header: 0, is_handler: false, statements: members }], &mut outline.statements[id]);
    *statement =
        Statement { kind, whole, shell, header, identity, uses: collector.uses, suites, ..std::mem::take(statement) };
}

/// One clause of a block: its header as text and as a hash, and its body.
struct Clause<'a>(String, u64, &'a mut [Stmt]);

/// Reads the parts of clause headers.
struct Headers<'t> {
    text: &'t str,
    collector: Collector,
    /// Names that `except` binds for its clause alone.
    caught: Vec<String>,
}

impl Headers<'_> {
    fn piece(&self, range: TextRange) -> String {
        format!("({})", &self.text[range])
    }

    fn expression(&mut self, expression: &Expr) -> (String, u64) {
        self.collector.visit_expr(expression);
        (self.piece(expression.range()), hash_of(ComparableExpr::from(expression)))
    }

    fn clause<'a>(&mut self, keyword: &str, test: Option<&Expr>, body: &'a mut [Stmt]) -> Clause<'a> {
        let (text, hash) = test.map(|test| self.expression(test)).unwrap_or_default();
        Clause(format!("{keyword} {text}"), hash_of((keyword, hash)), body)
    }

    fn clauses<'a>(&mut self, node: &'a mut Stmt) -> (Form, Vec<Clause<'a>>) {
        match node {
            Stmt::If(it) => {
                let mut clauses = vec![self.clause("if", Some(&it.test), &mut it.body)];
                let keyword = |clause: &ast::ElifElseClause| if clause.test.is_some() { "elif" } else { "else" };
                clauses.extend(
                    it.elif_else_clauses.iter_mut().map(|it| self.clause(keyword(it), it.test.as_ref(), &mut it.body)),
                );
                (Form::Choice, clauses)
            }
            Stmt::Match(it) => {
                let (mut opening, subject) = self.expression(&it.subject);
                opening = format!("match {opening}:\n ");
                let clauses = it.cases.iter_mut().map(|case| {
                    self.collector.visit_pattern(&case.pattern);
                    let guard = self.clause(
                        if case.guard.is_some() { "if" } else { "" },
                        case.guard.as_deref(),
                        &mut case.body,
                    );
                    let text = format!(
                        "{} case {} {}",
                        std::mem::take(&mut opening),
                        self.piece(case.pattern.range()),
                        guard.0
                    );
                    Clause(text, hash_of((subject, ComparablePattern::from(&case.pattern), guard.1)), guard.2)
                });
                (Form::Choice, clauses.collect())
            }
            Stmt::With(it) => {
                let (mut items, mut hashes) = (Vec::new(), Vec::new());
                for item in &it.items {
                    let (manager, target) = (
                        self.expression(&item.context_expr),
                        item.optional_vars.as_deref().map(|it| self.expression(it)),
                    );
                    items
                        .push(manager.0 + &target.as_ref().map_or(String::new(), |target| format!(" as {}", target.0)));
                    hashes.push((manager.1, target.map(|target| target.1)));
                }
                self.collector.uses.has_effects = true;
                (
                    Form::With,
                    vec![Clause(format!("with {}", items.join(", ")), hash_of((it.is_async, hashes)), &mut it.body)],
                )
            }
            Stmt::Try(it) => {
                let mut clauses = vec![self.clause("try", None, &mut it.body)];
                for ast::ExceptHandler::ExceptHandler(handler) in &mut it.handlers {
                    let reads = self.collector.uses.reads.len();
                    let mut clause = self.clause(
                        if it.is_star { "except*" } else { "except" },
                        handler.type_.as_deref(),
                        &mut handler.body,
                    );
                    self.collector.uses.reads[reads..].iter_mut().for_each(|read| read.usage = Usage::Hold);
                    if let Some(name) = &handler.name {
                        (clause.0, clause.1) = (format!("{} as {name}", clause.0), hash_of((clause.1, name.as_str())));
                        self.caught.push(name.to_string());
                    }
                    clauses.push(clause);
                }
                let rest = [("else", &mut it.orelse), ("finally", &mut it.finalbody)];
                clauses.extend(
                    rest.into_iter()
                        .filter(|(_, body)| !body.is_empty())
                        .map(|(keyword, body)| self.clause(keyword, None, body)),
                );
                (Form::Try, clauses)
            }
            _ => unreachable!("the caller matched a block"),
        }
    }
}

fn add_block(outline: &mut Outline, id: Id, node: &mut Stmt) {
    outline.needs_whole_check |= node.as_with_stmt().is_some_and(|it| it.is_async);
    let identity = hash_of(std::mem::discriminant(node));
    let mut headers = Headers { text: &outline.text, collector: Collector::default(), caught: Vec::new() };
    let (form, clauses) = headers.clauses(node);
    let (uses, caught) = (headers.collector.uses, headers.caught);

    let mut skeleton = String::from("def block(__handled__):\n");
    let mut suites = Vec::new();
    for name in uses.binds.iter().chain(&caught) {
        let _ = writeln!(skeleton, " global {name}");
    }
    for (index, Clause(text, header, body)) in clauses.into_iter().enumerate() {
        let _ = writeln!(skeleton, " {text}: yield {index}, __handled__()");
        suites.push(Suite {
            header,
            is_handler: text.starts_with("except"),
            statements: add_suite(outline, body, Some((id, index)), false),
        });
    }
    let whole = hash_of(suites.iter().map(|suite| suite.header).collect::<Vec<_>>());
    let (kind, statement) = (Kind::Block { form, skeleton }, &mut outline.statements[id]);
    *statement = Statement { kind, whole, shell: whole, identity, uses, suites, ..std::mem::take(statement) };
}
