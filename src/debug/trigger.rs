//! Conditions, hit counts and log messages: what decides whether a hit is a stop.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

use super::engine::Fault;
use super::evaluate::Expression;
use super::{Event, Outcome, Refusal, display};
use crate::cpython::stack::Frame;

/// As the user wrote them. Blank text is the same as none.
#[derive(Clone, Default, PartialEq)]
pub struct Conditions {
    pub condition: Option<String>,
    pub hit_condition: Option<String>,
    pub log_message: Option<String>,
}

#[derive(Debug, PartialEq)]
enum HitRule {
    Between(u64, u64),
    Every(u64),
}

impl HitRule {
    fn parse(text: &str) -> Option<Self> {
        let text: String = text.split_whitespace().collect();
        let (operator, number) = text.split_at(text.find(|symbol: char| symbol.is_ascii_digit())?);
        let (number, rest) = number.split_at(number.find('=').unwrap_or(number.len()));
        let number: u64 = number.parse().ok()?;
        Some(match (operator.trim_start_matches("@HIT@"), rest) {
            ("" | "=" | "==", "") => Self::Between(number, number),
            (">=", "") => Self::Between(number, u64::MAX),
            (">", "") => Self::Between(number.checked_add(1)?, u64::MAX),
            ("<=", "") => Self::Between(0, number),
            ("<", "") => Self::Between(0, number.saturating_sub(1)),
            ("%", "" | "==0") => Self::Every(number),
            _ => return None,
        })
    }

    fn accepts(&self, hit: u64) -> bool {
        match *self {
            Self::Between(first, last) => (first..=last).contains(&hit),
            Self::Every(period) => hit.checked_rem(period) == Some(0),
        }
    }
}

#[derive(Debug, PartialEq)]
enum Part<E> {
    Text(String),
    Value(E),
}

/// Splits a log message at its `{expression}` fields. A doubled brace stands for itself.
fn split_message(message: &str) -> Option<Vec<Part<String>>> {
    let (mut parts, mut text, mut symbols) = (Vec::new(), String::new(), message.chars().peekable());
    while let Some(symbol) = symbols.next() {
        let is_doubled = matches!(symbol, '{' | '}') && symbols.next_if_eq(&symbol).is_some();
        if symbol != '{' || is_doubled {
            text.push(symbol);
            continue;
        }
        let (mut field, mut depth, mut quote) = (String::new(), 1, None);
        loop {
            let symbol = symbols.next()?;
            match (quote, symbol) {
                (None, '{') => depth += 1,
                (None, '}') if depth == 1 => break,
                (None, '}') => depth -= 1,
                (None, '\'' | '"') => quote = Some(symbol),
                (Some(opening), _) if opening == symbol => quote = None,
                _ => {}
            }
            field.push(symbol);
        }
        parts.extend([Part::Text(std::mem::take(&mut text)), Part::Value(field)]);
    }
    parts.push(Part::Text(text));
    Some(parts)
}

pub(super) struct Trigger {
    pub conditions: Conditions,
    condition: Option<Expression>,
    hit_rule: Option<HitRule>,
    message: Option<Vec<Part<Option<Expression>>>>,
    hits: AtomicU64,
    has_complained: AtomicBool,
}

fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.trim().is_empty())
}

impl Trigger {
    pub fn new(py: Python, conditions: Conditions) -> Outcome<Self> {
        let condition =
            |text| Expression::new(py, text).map_err(|error| format!("Invalid condition: {}", Refusal::from(error).0));
        let hit_rule = |text| {
            HitRule::parse(text).ok_or(format!("Invalid hit condition `{text}`: use N, ==N, >N, >=N, <N, <=N or %N"))
        };
        let compile = |part| match part {
            Part::Text(text) => Part::Text(text),
            Part::<String>::Value(field) => Part::Value(Expression::new(py, &field).ok()),
        };
        let message = |text| split_message(text).ok_or("Invalid log message: close each `{`, or double it");
        Ok(Self {
            condition: given(&conditions.condition).map(condition).transpose()?,
            hit_rule: given(&conditions.hit_condition).map(hit_rule).transpose()?,
            message: given(&conditions.log_message)
                .map(message)
                .transpose()?
                .map(|parts| parts.into_iter().map(compile).collect()),
            conditions,
            hits: AtomicU64::new(0),
            has_complained: AtomicBool::new(false),
        })
    }

    /// A condition that raises is false, and the user is told of the first such error.
    fn holds(&self, frame: &Frame, condition: &Expression) -> Result<bool, Fault> {
        match condition.evaluate(frame).and_then(|value| value.is_truthy()) {
            Ok(holds) => Ok(holds),
            Err(error) if error.is_instance_of::<PyKeyboardInterrupt>(frame.py()) => Err(Fault::Raise(error)),
            Err(error) => {
                if !self.has_complained.swap(true, Ordering::Relaxed) {
                    let (text, error) = (&condition.text, Refusal::from(error).0);
                    super::emit(frame.py(), Event::Notice(format!("The condition `{text}` counts as false: {error}")));
                }
                Ok(false)
            }
        }
    }

    /// Counts a hit in `frame` if the condition holds, and says whether to stop. A logpoint logs instead.
    pub fn fires(&self, frame: &Frame) -> Result<bool, Fault> {
        if let Some(condition) = &self.condition
            && !self.holds(frame, condition)?
        {
            return Ok(false);
        }
        let hit = self.hits.fetch_add(1, Ordering::Relaxed) + 1;
        if self.hit_rule.as_ref().is_some_and(|rule| !rule.accepts(hit)) {
            return Ok(false);
        }
        let Some(parts) = &self.message else { return Ok(true) };
        let render = |part: &Part<Option<Expression>>| match part {
            Part::Text(text) => text.clone(),
            Part::Value(None) => "<error: invalid expression>".into(),
            Part::Value(Some(field)) => match field.evaluate(frame).and_then(|value| value.str()) {
                Ok(text) => display::clip(&text, display::LONG),
                Err(error) => format!("<error: {}>", Refusal::from(error).0),
            },
        };
        super::emit(frame.py(), Event::Log(parts.iter().map(render).collect()));
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hit_rules_pick_their_hits() {
        let hits = |text| HitRule::parse(text).map(|rule| (1..=6).filter(|&hit| rule.accepts(hit)).collect::<Vec<_>>());
        assert_eq!(hits("3"), Some(vec![3]));
        assert_eq!(hits(" == 3"), Some(vec![3]));
        assert_eq!(hits(">4"), Some(vec![5, 6]));
        assert_eq!(hits(">= 5"), Some(vec![5, 6]));
        assert_eq!(hits("<3"), Some(vec![1, 2]));
        assert_eq!(hits("<=1"), Some(vec![1]));
        assert_eq!(hits("%3"), Some(vec![3, 6]));
        assert_eq!(hits("@HIT@ % 2 == 0"), Some(vec![2, 4, 6]));
        assert_eq!(hits("%0"), Some(vec![]));
        for invalid in ["often", "3x", "-1", "%2==1", "99999999999999999999"] {
            assert_eq!(hits(invalid), None, "{invalid}");
        }
    }

    #[test]
    fn messages_split_at_their_fields() {
        let (text, value) = (|text: &str| Part::Text(text.into()), |text: &str| Part::Value(text.to_owned()));
        assert_eq!(split_message("a {{b}} {c} d"), Some(vec![text("a {b} "), value("c"), text(" d")]));
        assert_eq!(split_message("{ {1: '}'}[1] }"), Some(vec![text(""), value(" {1: '}'}[1] "), text("")]));
        assert_eq!(split_message("open {x"), None);
    }
}
