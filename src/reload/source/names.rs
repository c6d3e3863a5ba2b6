//! Which names a statement reads and binds when it runs.

use ruff_python_ast::visitor::{self, Visitor};
use ruff_python_ast::{self as ast, Expr, ExprContext, Pattern, Stmt};

use super::{Read, Usage, Uses};

/// Functions whose result is computed from a class or function, where most calls only keep it.
const INSPECTORS: [&str; 24] = [
    "filter",
    "reduce",
    "len",
    "list",
    "tuple",
    "set",
    "frozenset",
    "dict",
    "sorted",
    "sum",
    "min",
    "max",
    "vars",
    "dir",
    "iter",
    "map",
    "enumerate",
    "zip",
    "getattr",
    "hasattr",
    "fields",
    "signature",
    "get_type_hints",
    "TypeAdapter",
];

const COLLECTIONS: [&str; 5] = ["list", "tuple", "set", "frozenset", "dict"];

/// `a.b.c` as its parts.
pub fn dotted(expression: &Expr) -> Option<Vec<String>> {
    let (mut path, mut rest) = (Vec::new(), expression);
    while let Expr::Attribute(attribute) = rest {
        path.push(attribute.attr.to_string());
        rest = &attribute.value;
    }
    path.push(rest.as_name_expr()?.id.to_string());
    path.reverse();
    Some(path)
}

/// As a target, one takes its value apart.
fn is_display(expression: &Expr) -> bool {
    expression.is_tuple_expr() || expression.is_list_expr()
}

#[derive(Default)]
pub struct Collector {
    pub uses: Uses,
    /// Names that belong to a comprehension or to a class inside the statement.
    hidden: Vec<String>,
    in_inner_scope: bool,
    /// Whether what is being visited may not be evaluated.
    is_uncertain: bool,
    defers_annotations: bool,
    in_annotation: bool,
}

impl Collector {
    pub fn new(defers_annotations: bool) -> Self {
        Self { defers_annotations, ..Self::default() }
    }

    fn uncertain_if(&mut self, condition: bool, visit: impl FnOnce(&mut Self)) {
        let former = self.is_uncertain;
        self.is_uncertain |= condition;
        visit(self);
        self.is_uncertain = former;
    }

    fn bind(&mut self, name: &str) {
        if self.in_inner_scope {
            self.hidden.push(name.into());
        } else if !self.uses.binds.iter().rev().take(64).any(|bound| bound == name) {
            self.uses.binds.push(name.into());
        }
    }

    fn define(&mut self, name: &str) {
        self.bind(name);
        if !self.in_inner_scope {
            self.uses.defines.push(name.into());
        }
    }

    fn annotation(&mut self, annotation: &Expr) {
        self.in_annotation = true;
        self.uncertain_if(self.defers_annotations, |this| this.visit_annotation(annotation));
        self.in_annotation = false;
    }

    fn push_read(&mut self, path: Vec<String>, usage: Usage) {
        if !self.hidden.contains(&path[0]) {
            let (is_certain, is_annotation) = (!self.is_uncertain, self.in_annotation);
            self.uses.reads.push(Read { path, usage, is_class_local: false, is_certain, is_annotation });
        }
    }

    pub fn read(&mut self, expression: &Expr, usage: Usage) {
        if let Some(path) = dotted(expression) {
            return self.push_read(path, usage);
        }
        let held = if usage == Usage::Hold { Usage::Hold } else { Usage::Derive };
        match expression {
            Expr::Tuple(ast::ExprTuple { elts, .. })
            | Expr::List(ast::ExprList { elts, .. })
            | Expr::Set(ast::ExprSet { elts, .. }) => {
                elts.iter().for_each(|element| self.read(element, held));
            }
            Expr::Dict(dict) => dict
                .items
                .iter()
                .flat_map(|item| item.key.iter().chain([&item.value]))
                .for_each(|part| self.read(part, held)),
            Expr::Call(call) => {
                self.uses.has_effects = true;
                self.read(&call.func, Usage::Call);
                let callee = dotted(&call.func).unwrap_or_default();
                let inspects = callee.last().is_some_and(|name| INSPECTORS.contains(&name.as_str()));
                // `dict(key=f)` and `frozenset({A, B})` are displays by another spelling.
                let is_display = |it: &Expr| is_display(it) || it.is_set_expr();
                let only_holds = matches!(&callee[..], [name] if COLLECTIONS.contains(&name.as_str()))
                    && call.arguments.args.iter().all(is_display);
                self.read_arguments(&call.arguments, if inspects && !only_holds { Usage::Derive } else { Usage::Hold });
                if callee.len() > 1 {
                    self.uses.mutates.push(callee[..callee.len() - 1].into());
                }
            }
            Expr::Lambda(lambda) => lambda.parameters.iter().for_each(|parameters| self.visit_parameters(parameters)),
            Expr::Named(named) => {
                self.read(&named.value, usage);
                let inner = std::mem::take(&mut self.in_inner_scope);
                self.visit_expr(&named.target);
                self.in_inner_scope = inner;
            }
            Expr::ListComp(it) => self.comprehension(&it.generators, [Some(&it.elt), None]),
            Expr::SetComp(it) => self.comprehension(&it.generators, [Some(&it.elt), None]),
            Expr::Generator(it) => self.comprehension(&it.generators, [Some(&it.elt), None]),
            Expr::DictComp(it) => self.comprehension(&it.generators, [it.key.as_deref(), Some(&it.value)]),
            _ => {
                let is_choice = expression.is_if_expr() || expression.is_bool_op_expr();
                self.uncertain_if(is_choice, |this| visitor::walk_expr(this, expression));
            }
        }
    }

    fn read_arguments(&mut self, arguments: &ast::Arguments, usage: Usage) {
        arguments
            .args
            .iter()
            .chain(arguments.keywords.iter().map(|keyword| &keyword.value))
            .for_each(|it| self.read(it, usage));
    }

    fn in_scope_of_its_own(&mut self, visit: impl FnOnce(&mut Self)) {
        let (hidden, inner) = (self.hidden.len(), std::mem::replace(&mut self.in_inner_scope, true));
        self.uncertain_if(true, visit);
        self.hidden.truncate(hidden);
        self.in_inner_scope = inner;
    }

    fn comprehension(&mut self, generators: &[ast::Comprehension], results: [Option<&Expr>; 2]) {
        self.in_scope_of_its_own(|this| {
            generators.iter().for_each(|generator| this.visit_comprehension(generator));
            results.into_iter().flatten().for_each(|result| this.read(result, Usage::Derive));
        });
    }

    pub fn class_header(&mut self, class: &ast::StmtClassDef) {
        class.decorator_list.iter().for_each(|decorator| self.visit_decorator(decorator));
        class.type_params.iter().for_each(|parameters| self.visit_type_params(parameters));
        if let Some(arguments) = &class.arguments {
            // `Base[int]` holds its base as `Base` does.
            arguments.args.iter().for_each(|base| self.visit_annotation(base));
            arguments.keywords.iter().for_each(|keyword| self.read(&keyword.value, Usage::Hold));
        }
        self.define(&class.name);
    }
}

impl<'a> Visitor<'a> for Collector {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        match statement {
            Stmt::FunctionDef(function) => {
                function.decorator_list.iter().for_each(|decorator| self.visit_decorator(decorator));
                function.type_params.iter().for_each(|parameters| self.visit_type_params(parameters));
                self.visit_parameters(&function.parameters);
                function.returns.iter().for_each(|annotation| self.annotation(annotation));
                self.define(&function.name);
            }
            Stmt::ClassDef(class) => {
                self.in_scope_of_its_own(|this| this.visit_body(&class.body));
                self.class_header(class);
            }
            Stmt::Assign(assignment) => {
                self.read(
                    &assignment.value,
                    if assignment.targets.iter().all(|it| !is_display(it) || is_display(&assignment.value)) {
                        Usage::Hold
                    } else {
                        Usage::Derive
                    },
                );
                assignment.targets.iter().for_each(|target| self.visit_expr(target));
            }
            Stmt::AnnAssign(assignment) => {
                self.annotation(&assignment.annotation);
                if let Some(value) = &assignment.value {
                    self.read(value, Usage::Hold);
                    self.visit_expr(&assignment.target);
                }
            }
            Stmt::AugAssign(assignment) => {
                self.uses.updates = true;
                self.uses.has_effects |= !assignment.target.is_name_expr();
                self.read(&assignment.value, Usage::Hold);
                if assignment.target.is_name_expr() {
                    self.read(&assignment.target, Usage::Derive);
                }
                self.visit_expr(&assignment.target);
            }
            Stmt::Import(ast::StmtImport { names, .. }) | Stmt::ImportFrom(ast::StmtImportFrom { names, .. }) => {
                for alias in names.iter().filter(|alias| alias.name.as_str() != "*") {
                    self.bind(alias.asname.as_ref().unwrap_or(&alias.name).split('.').next().unwrap_or_default());
                }
            }
            Stmt::Delete(delete) => {
                self.uses.updates = true;
                self.uses.has_effects |= !delete.targets.iter().all(Expr::is_name_expr);
                for target in &delete.targets {
                    if target.is_name_expr() {
                        self.read(target, Usage::Hold);
                    }
                    self.visit_expr(target);
                }
            }
            _ => self.uncertain_if(!statement.is_expr_stmt(), |this| visitor::walk_stmt(this, statement)),
        }
    }

    fn visit_expr(&mut self, expression: &'a Expr) {
        let is_target = |context: ExprContext| matches!(context, ExprContext::Store | ExprContext::Del);
        match expression {
            Expr::Name(name) if is_target(name.ctx) => self.bind(&name.id),
            Expr::Attribute(attribute) if is_target(attribute.ctx) => {
                self.read(&attribute.value, Usage::Hold);
                self.uses.stores.extend(dotted(expression));
            }
            Expr::Subscript(subscript) if is_target(subscript.ctx) => {
                self.read(&subscript.value, Usage::Hold);
                self.read(&subscript.slice, Usage::Hold);
                let mut container = &*subscript.value;
                while let Expr::Subscript(outer) = container {
                    container = &outer.value;
                }
                self.uses.mutates.extend(dotted(container));
                self.uses.sets_items = true;
                self.uses.has_effects |= subscript.slice.is_slice_expr();
                self.uses.updates |= subscript.slice.is_slice_expr();
            }
            Expr::Tuple(ast::ExprTuple { ctx, .. })
            | Expr::List(ast::ExprList { ctx, .. })
            | Expr::Starred(ast::ExprStarred { ctx, .. })
                if is_target(*ctx) =>
            {
                visitor::walk_expr(self, expression)
            }
            _ => self.read(expression, Usage::Derive),
        }
    }

    /// `list[Point]` and `Point | None` only hold the class.
    fn visit_annotation(&mut self, annotation: &'a Expr) {
        match annotation {
            Expr::Subscript(it) => [&it.value, &it.slice].into_iter().for_each(|part| self.visit_annotation(part)),
            Expr::BinOp(it) => [&it.left, &it.right].into_iter().for_each(|part| self.visit_annotation(part)),
            Expr::Tuple(it) => it.elts.iter().for_each(|part| self.visit_annotation(part)),
            _ => self.read(annotation, Usage::Hold),
        }
    }

    fn visit_type_params(&mut self, parameters: &'a ast::TypeParams) {
        self.uncertain_if(true, |this| visitor::walk_type_params(this, parameters));
    }

    fn visit_decorator(&mut self, decorator: &'a ast::Decorator) {
        let mutated = self.uses.mutates.len();
        self.read(&decorator.expression, Usage::Call);
        // With `@Retry(3)`, it is the instance that is called.
        if let Some(path) = decorator.expression.as_call_expr().and_then(|call| dotted(&call.func)) {
            self.push_read(path.into_iter().chain(["__call__".into()]).collect(), Usage::Call);
        }
        self.uses.mutates.truncate(mutated);
        self.uses.has_effects = true;
    }

    fn visit_parameters(&mut self, parameters: &'a ast::Parameters) {
        for parameter in parameters.iter() {
            parameter.default().into_iter().for_each(|default| self.read(default, Usage::Hold));
            parameter.annotation().into_iter().for_each(|annotation| self.annotation(annotation));
        }
    }

    fn visit_pattern(&mut self, pattern: &'a Pattern) {
        match pattern {
            Pattern::MatchAs(ast::PatternMatchAs { name: Some(name), .. })
            | Pattern::MatchStar(ast::PatternMatchStar { name: Some(name), .. })
            | Pattern::MatchMapping(ast::PatternMatchMapping { rest: Some(name), .. }) => self.bind(name),
            _ => {}
        }
        visitor::walk_pattern(self, pattern);
    }
}
