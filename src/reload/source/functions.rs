//! What is inside functions: their signatures, their kind, and the attributes that constructors set.

use ruff_python_ast::comparable::{ComparableDecorator, ComparableExpr};
use ruff_python_ast::visitor::{self, Visitor};
use ruff_python_ast::{self as ast, Expr, ExprContext, Stmt};
use ruff_text_size::Ranged;
use rustc_hash::FxHashSet;

use super::build::hash_of;
use super::names::dotted;
use super::{Attribute, Outline, Parameter, Signature};

const LONGEST_LABEL: usize = 40;
const CONTAINERS: [&str; 12] = [
    "list",
    "dict",
    "set",
    "frozenset",
    "tuple",
    "bytearray",
    "deque",
    "OrderedDict",
    "Counter",
    "defaultdict",
    "WeakSet",
    "WeakValueDictionary",
];

pub fn is_empty_container(value: &Expr) -> bool {
    match value {
        Expr::List(list) => list.elts.is_empty(),
        Expr::Dict(dict) => dict.items.is_empty(),
        Expr::Call(call) => {
            let name =
                dotted(&call.func).and_then(|mut path| path.pop()).filter(|name| CONTAINERS.contains(&name.as_str()));
            let is_builtin = |it: &Expr| {
                it.as_name_expr()
                    .is_some_and(|it| ["list", "dict", "set", "int", "float", "str"].contains(&it.id.as_str()))
            };
            let arguments = &call.arguments;
            name.is_some_and(|name| arguments.args.iter().all(|it| name == "defaultdict" && is_builtin(it)))
                && arguments
                    .keywords
                    .iter()
                    .all(|keyword| keyword.arg.as_deref() == Some("maxlen") && is_literal(&keyword.value))
        }
        _ => false,
    }
}

fn is_literal(value: &Expr) -> bool {
    match value {
        Expr::UnaryOp(it) => is_literal(&it.operand),
        Expr::BinOp(it) => is_literal(&it.left) && is_literal(&it.right),
        Expr::Tuple(ast::ExprTuple { elts, .. })
        | Expr::List(ast::ExprList { elts, .. })
        | Expr::Set(ast::ExprSet { elts, .. }) => elts.iter().all(is_literal),
        Expr::Dict(dict) => {
            dict.items.iter().all(|item| item.key.as_ref().is_some_and(is_literal) && is_literal(&item.value))
        }
        _ => value.is_literal_expr() || is_empty_container(value),
    }
}

/// Calls a closure for each expression, without entering nested functions unless `nested`.
struct Each<F> {
    visit: F,
    nested: bool,
}

impl<'a, F: FnMut(&'a Expr)> Visitor<'a> for Each<F> {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        if self.nested || !statement.is_function_def_stmt() && !statement.is_class_def_stmt() {
            visitor::walk_stmt(self, statement);
        }
    }

    fn visit_expr(&mut self, expression: &'a Expr) {
        (self.visit)(expression);
        if self.nested || !expression.is_lambda_expr() {
            visitor::walk_expr(self, expression);
        }
    }
}

fn any_expression(body: &[Stmt], nested: bool, test: impl Fn(&Expr) -> bool) -> bool {
    let mut found = false;
    Each { visit: |expression| found |= test(expression), nested }.visit_body(body);
    found
}

pub fn is_plain_test(test: &Expr) -> bool {
    let mut is_plain = true;
    let visit =
        |it: &Expr| is_plain &= !matches!(it, Expr::Named(_) | Expr::Await(_) | Expr::Yield(_) | Expr::YieldFrom(_));
    Each { visit, nested: false }.visit_expr(test);
    is_plain
}

/// What a body tells its decorators and its class: whether it is a generator, and whether it uses `super()`.
pub fn nature(body: &[Stmt]) -> (bool, bool) {
    let needs_class =
        |it: &Expr| it.as_name_expr().is_some_and(|name| ["super", "__class__"].contains(&name.id.as_str()));
    (
        any_expression(body, false, |it| it.is_yield_expr() || it.is_yield_from_expr()),
        any_expression(body, true, needs_class),
    )
}

pub fn parameters(all: &ast::Parameters) -> Vec<Parameter> {
    let named = |is_positional| {
        move |it: &ast::ParameterWithDefault| Parameter {
            name: it.name().to_string(),
            is_positional,
            is_required: it.default.is_none(),
        }
    };
    let rest = all.vararg.iter().map(|_| "*").chain(all.kwarg.iter().map(|_| "**"));
    let rest = rest.map(|name| Parameter { name: name.into(), is_positional: false, is_required: false });
    let positional = all.posonlyargs.iter().chain(&all.args).map(named(true));
    positional.chain(all.kwonlyargs.iter().map(named(false))).chain(rest).collect()
}

/// What a method calls its instance: its first parameter, or in `__new__` the name that it returns.
fn instance_name(function: &ast::StmtFunctionDef) -> Option<&str> {
    if function.name.as_str() == "__new__" {
        return Some(function.body.last()?.as_return_stmt()?.value.as_ref()?.as_name_expr()?.id.as_str());
    }
    Some(function.parameters.iter_non_variadic_params().next()?.name().as_str())
}

/// The attribute of `this` that an expression calls a method of, or assigns an item of.
fn changed_attribute(expression: &Expr, this: &str) -> Option<String> {
    let holder = match expression {
        Expr::Call(call) => &call.func.as_attribute_expr()?.value,
        Expr::Subscript(item) if item.ctx == ExprContext::Store => &item.value,
        _ => return None,
    };
    let [owner, name] = <[String; 2]>::try_from(dotted(holder)?).ok()?;
    (owner == this).then_some(name)
}

/// The attributes of its instance that a method assigns, in order.
pub fn attributes(function: &ast::StmtFunctionDef, text: &str) -> Vec<Attribute> {
    let Some(this) = instance_name(function) else { return Vec::new() };
    let own_attribute = |target: &Expr| {
        // A frozen class has to say `object.__setattr__(self, "name", value)`.
        if let Some(call) = target.as_call_expr()
            && let [owner, Expr::StringLiteral(name), _] = &*call.arguments.args
        {
            let is_setter = dotted(&call.func)?.last().is_some_and(|it| it == "setattr" || it == "__setattr__");
            return (is_setter && owner.as_name_expr()?.id == this).then(|| name.value.to_string());
        }
        let attribute = target.as_attribute_expr().filter(|it| it.ctx == ExprContext::Store)?;
        (attribute.value.as_name_expr()?.id == this).then(|| attribute.attr.to_string())
    };
    let mut found: Vec<Attribute> = Vec::new();
    for statement in &function.body {
        let (targets, value) = match statement {
            Stmt::Assign(it) => (&it.targets[..], Some(&*it.value)),
            Stmt::AnnAssign(it) if it.value.is_none() => continue,
            Stmt::AnnAssign(it) => (std::slice::from_ref(&*it.target), it.value.as_deref()),
            _ => (&[][..], None),
        };
        let mut literals: Vec<(&Expr, &Expr)> = Vec::new();
        for (target, value) in targets.iter().filter_map(|target| Some((target, value?))) {
            match (target, value) {
                (Expr::Tuple(names), Expr::Tuple(values)) if names.len() == values.len() => {
                    literals.extend(names.iter().zip(values))
                }
                _ => literals.push((target, value)),
            }
        }
        if let Some(call) = statement.as_expr_stmt().map(|it| &*it.value) {
            literals.extend(call.as_call_expr().and_then(|it| it.arguments.args.get(2)).map(|value| (call, value)));
        }
        let visit = |target: &Expr| {
            if let Some(name) = changed_attribute(target, this).or_else(|| own_attribute(target))
                && let Some(earlier) = found.iter_mut().find(|it| it.name == name)
            {
                earlier.is_refined = earlier.literal.is_some();
            }
            let Some(name) = own_attribute(target) else { return };
            let value = literals.iter().find(|(it, value)| std::ptr::eq(*it, target) && is_literal(value));
            if found.iter().all(|attribute| attribute.name != name) {
                found.push(Attribute {
                    name,
                    literal: value.map(|(_, value)| format!("({})", &text[value.range()])),
                    is_refined: false,
                });
            }
        };
        Each { visit, nested: false }.visit_stmt(statement);
    }
    found
}

struct Signatures<'o> {
    outline: &'o Outline,
    found: Vec<Signature>,
    globals: FxHashSet<String>,
}

impl Signatures<'_> {
    fn add(&mut self, start: usize, name: &str, decorators: &[ast::Decorator], parameters: Option<&ast::Parameters>) {
        let none = ast::Parameters::default();
        let parameters = parameters.unwrap_or(&none);
        let positional: Vec<_> =
            parameters.posonlyargs.iter().chain(&parameters.args).filter_map(|it| it.default()).collect();
        let keyword: Vec<_> =
            parameters.kwonlyargs.iter().filter_map(|it| Some((it.name().as_str(), it.default()?))).collect();
        let text = |value: &Expr| format!("({}),", &self.outline.text[value.range()]);
        let literal_defaults =
            positional.iter().chain(keyword.iter().map(|(_, value)| value)).all(|value| is_literal(value)).then(|| {
                let keyword: String = keyword.iter().map(|(name, value)| format!("'{name}':{}", text(value))).collect();
                format!(
                    "({}) or None, {{{keyword}}} or None",
                    positional.iter().map(|value| text(value)).collect::<String>()
                )
            });
        let named = parameters
            .iter_non_variadic_params()
            .filter_map(|it| Some((it.name().as_str(), ComparableExpr::from(it.default()?))));
        let before = &self.outline.text.as_bytes()[start - self.outline.column_of(start)..start];
        let label: Vec<_> = before.iter().rev().filter(|it| !it.is_ascii_whitespace()).take(LONGEST_LABEL).collect();
        self.found.push(Signature {
            line: self.outline.line_of(start),
            name: name.into(),
            label: hash_of(label),
            decorators: hash_of(decorators.iter().map(ComparableDecorator::from).collect::<Vec<_>>()),
            defaults: hash_of((positional.len(), named.collect::<Vec<_>>())),
            literal_defaults,
            is_decorated: !decorators.is_empty(),
            attributes: Vec::new(),
        });
    }
}

impl<'a> Visitor<'a> for Signatures<'_> {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        if let Stmt::FunctionDef(function) = statement {
            self.add(function.start().into(), &function.name, &function.decorator_list, Some(&function.parameters));
            if let Some(signature) = self.found.last_mut().filter(|it| it.name == "__init__") {
                signature.attributes = attributes(function, &self.outline.text);
            }
        }
        self.globals.extend(statement.as_global_stmt().iter().flat_map(|it| &it.names).map(ToString::to_string));
        visitor::walk_stmt(self, statement);
    }

    fn visit_expr(&mut self, expression: &'a Expr) {
        if let Expr::Lambda(lambda) = expression {
            self.add(lambda.start().into(), "<lambda>", &[], lambda.parameters.as_deref());
        }
        visitor::walk_expr(self, expression);
    }
}

/// Also returns the names that are declared `global`.
pub fn signatures(body: &[Stmt], outline: &Outline) -> (Vec<Signature>, FxHashSet<String>) {
    let mut signatures = Signatures { outline, found: Vec::new(), globals: FxHashSet::default() };
    signatures.visit_body(body);
    signatures.found.sort_by_key(|signature| signature.line);
    (signatures.found, signatures.globals)
}
