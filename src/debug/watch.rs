//! Watchpoints: stopping when a value changes, or when a name is read.
//!
//! A watch on a function's variable or expression looks only at that call, at each of its lines.
//! One on a global, an attribute or an item looks at each line of the code that the user sees.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use rustc_hash::FxHashMap;

use super::breakpoints::{self, Status};
use super::decision::Decision;
use super::engine::Fault;
use super::evaluate::Expression;
use super::snapshot::{self, Snapshot};
use super::stack::{self, FrameId};
use super::stop::Cause;
use super::trigger::{Conditions, Trigger};
use super::variables::{self, Place};
use super::{Event, Outcome, Reason, Refusal, lock};
use crate::cpython::listing::{Lookup, Read};
use crate::cpython::stack::{Code, Frame, HeldFrame};
use crate::cpython::{Obj, refcount};

const BLOCKED: [&str; 14] = [
    "__",
    "import ",
    "import(",
    "open(",
    "exec(",
    "eval(",
    "compile(",
    "globals(",
    "locals(",
    "vars(",
    "os.",
    "sys.",
    "subprocess",
    "socket",
];
const EXEMPT: [&str; 7] = ["__name__", "__file__", "__package__", "__doc__", "__spec__", "__loader__", "__cached__"];

/// The text for which the strict policy refuses `expression`.
fn blocked_token(expression: &str) -> Option<&'static str> {
    let expression = expression.trim().to_lowercase();
    BLOCKED.into_iter().find(|token| expression.contains(token) && !EXEMPT.contains(&&*expression))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
    ReadWrite,
}

enum Value {
    At(Place),
    Of(Expression),
}

/// Something that can be watched.
struct Target {
    value: Value,
    label: String,
    /// The frame that the user chose it in.
    frame: Option<(FrameId, HeldFrame)>,
    /// Whether only that frame is looked at, and the watch ends with it.
    is_local: bool,
}

struct Watch {
    id: u32,
    list: List,
    key: String,
    target: Arc<Target>,
    access: Access,
    trigger: Trigger,
    last: Mutex<Snapshot>,
    /// Whether it is a function's variable that has held only values which cannot change in place.
    needs_assignment: AtomicBool,
}

#[derive(Default)]
pub(super) struct Watches {
    set: Vec<Arc<Watch>>,
    /// What each key means, and whether it has ever been watched. An editor sends old keys again.
    targets: FxHashMap<String, (Arc<Target>, bool)>,
}

/// The names whose reads and assignments matter in a code object.
#[derive(Default)]
pub(super) struct Names {
    pub read: Vec<String>,
    pub assigned: Vec<String>,
}

impl Target {
    fn current<'py>(&self, py: Python<'py>) -> Option<Obj<'py>> {
        match &self.value {
            Value::At(place) => place.get(py).ok(),
            Value::Of(expression) => expression.evaluate(&self.frame.as_ref()?.1.bind(py)).ok(),
        }
    }

    /// The name by which code reads it.
    fn name(&self) -> Option<&String> {
        match &self.value {
            Value::At(Place::Local(_, name) | Place::Global(_, name) | Place::Attribute(_, name)) => Some(name),
            _ => None,
        }
    }

    fn is_in(&self, frame: &Frame) -> bool {
        self.frame.as_ref().is_some_and(|(_, own)| own.is(frame))
    }

    /// Whether `frame` can change it, if it is local: its own frame can, and so can a closure that has its cell.
    fn is_within_reach_of(&self, frame: &Frame) -> bool {
        let is_shared = |(own, name): (&HeldFrame, &String)| {
            own.bind(frame.py()).cell(name).zip(frame.cell(name)).is_some_and(|(ours, its)| ours.is(&its))
        };
        self.is_in(frame) || self.variable().is_some_and(is_shared)
    }

    fn variable(&self) -> Option<(&HeldFrame, &String)> {
        match &self.value {
            Value::At(Place::Local(frame, name)) => Some((frame, name)),
            _ => None,
        }
    }

    fn is_read_by(&self, read: &Read, frame: &Frame) -> bool {
        let hides_global = || {
            frame
                .locals()
                .is_ok_and(|locals| !locals.is(frame.globals()) && matches!(locals.contains(&read.name), Ok(true)))
        };
        self.name() == Some(&read.name)
            && match (&self.value, read.lookup) {
                (Value::At(Place::Local(..)), Lookup::Variable | Lookup::Name) => self.is_within_reach_of(frame),
                (Value::At(Place::Global(globals, _)), Lookup::Global) => globals.is(frame.globals()),
                (Value::At(Place::Global(globals, _)), Lookup::Name) => globals.is(frame.globals()) && !hides_global(),
                (Value::At(Place::Global(globals, _)), Lookup::Attribute(index)) => index
                    .owner(frame)
                    .is_some_and(|owner| owner.cast::<PyModule>().is_ok_and(|module| globals.is(module.dict()))),
                (Value::At(Place::Attribute(object, _)), Lookup::Attribute(index)) => {
                    index.owner(frame).is_some_and(|owner| owner.is(object.get(frame.py())))
                }
                _ => false,
            }
    }

    /// Whether the program can no longer reach it. Two references to an object are ours.
    fn is_gone(&self, py: Python) -> bool {
        match &self.value {
            Value::At(Place::Attribute(object, _) | Place::Item(object, _)) => refcount(&object.get(py)) == 2,
            _ => self.is_local && self.frame.as_ref().is_some_and(|(_, frame)| frame.bind(py).has_ended()),
        }
    }
}

impl Watches {
    pub fn has(&self, id: u32) -> bool {
        self.set.iter().any(|watch| watch.id == id)
    }

    /// A frame keeps its id for as long as a key mentions it.
    pub fn id_of(&self, frame: &Frame) -> Option<FrameId> {
        self.targets
            .values()
            .find(|(target, _)| target.is_in(frame))
            .and_then(|(target, _)| Some(target.frame.as_ref()?.0))
    }

    pub fn declare_needs(&self, code: &Code, decision: &mut Decision) -> Names {
        let (py, mut names) = (code.object().py(), Names::default());
        for Watch { target, access, needs_assignment, .. } in self.set.iter().map(Arc::as_ref) {
            let is_home =
                target.frame.as_ref().is_some_and(|(_, frame)| frame.bind(py).code().object().is(code.object()));
            let may_share = target.variable().is_some_and(|(_, name)| code.shared_index(name).is_some());
            if is_home || may_share || !target.is_local && decision.is_visible {
                match *access {
                    Access::Read => {}
                    _ if needs_assignment.load(Ordering::Relaxed) => names.assigned.extend(target.name().cloned()),
                    _ => decision.is_followed = true,
                }
                decision.wants_exits |= *access != Access::Read || target.is_local;
                names.read.extend(target.name().filter(|_| *access != Access::Write).cloned());
            }
        }
        names
    }
}

fn active(py: Python) -> Vec<Arc<Watch>> {
    super::with(py, |debugger| debugger.watches.set.clone()).unwrap_or_default()
}

impl Watch {
    /// Takes a new snapshot, and says whether it differs from the last.
    fn has_changed(&self, py: Python) -> bool {
        let value = self.target.current(py);
        if value.as_ref().is_some_and(|value| lock(&self.last).is_still(value)) {
            return false;
        }
        if !value.as_ref().is_none_or(snapshot::is_fixed) && self.needs_assignment.swap(false, Ordering::Relaxed) {
            super::refresh(py);
        }
        let now = Snapshot::of(value.as_ref());
        let mut last = lock(&self.last);
        // An expression that has no value yet gets its first without a stop.
        let is_comparable = matches!(self.target.value, Value::At(_)) || last.is_bound() && now.is_bound();
        if !is_comparable && !now.is_bound() {
            return false;
        }
        let has_changed = is_comparable && now.differs_from(&last);
        let former = std::mem::replace(&mut *last, now);
        drop((last, former));
        has_changed
    }
}

/// The stop for those of the `hit` watches whose conditions hold.
fn cause(frame: &Frame, hit: Vec<Arc<Watch>>, what: &str) -> Result<Option<Cause>, Fault> {
    let (mut hits, mut labels) = (Vec::new(), Vec::new());
    for watch in hit {
        let home = watch.target.frame.as_ref().map(|(_, home)| home.bind(frame.py()));
        let scope = home.filter(|_| matches!(watch.target.value, Value::Of(_)));
        if watch.trigger.fires(scope.as_ref().unwrap_or(frame))? {
            hits.push(watch.id);
            labels.push(format!("{} {what}", watch.target.label));
        }
    }
    Ok((!hits.is_empty()).then(|| Cause {
        hits,
        description: Some(labels.join(", ")),
        ..Cause::of(Reason::Watchpoint)
    }))
}

pub(super) fn changes(frame: &Frame) -> Result<Option<Cause>, Fault> {
    let mut watches = active(frame.py());
    watches.retain(|watch| {
        watch.access != Access::Read && (!watch.target.is_local || watch.target.is_within_reach_of(frame))
    });
    watches.retain(|watch| watch.has_changed(frame.py()));
    cause(frame, watches, "changed")
}

pub(super) fn reads(frame: &Frame, decision: &Decision) -> Result<Option<Cause>, Fault> {
    let here = || decision.reads.iter().filter(|read| read.offset == frame.offset());
    if here().next().is_none() {
        return Ok(None);
    }
    let mut watches = active(frame.py());
    watches.retain(|watch| watch.access != Access::Write && here().any(|read| watch.target.is_read_by(read, frame)));
    cause(frame, watches, "is read")
}

/// Does `work` for the user, who needs no stop to learn what it changes.
pub(super) fn unwatched<R>(py: Python, work: impl FnOnce() -> R) -> R {
    let mut watches = active(py);
    watches.retain(|watch| watch.access != Access::Read);
    let before: Vec<_> = watches.iter().map(|watch| Snapshot::of(watch.target.current(py).as_ref())).collect();
    let result = work();
    for (watch, before) in watches.iter().zip(before) {
        if Snapshot::of(watch.target.current(py).as_ref()).differs_from(&before) {
            watch.has_changed(py);
        }
    }
    result
}

/// Ends the watches that belong to a call which is ending.
pub(super) fn forget_frame(frame: &Frame) {
    let (py, is_its) = (frame.py(), |target: &Target| target.is_local && target.is_in(frame));
    let removed = super::with(py, |debugger| {
        let Watches { set, targets } = &mut debugger.watches;
        let targets: Vec<_> = targets.extract_if(|_, (target, _)| is_its(target)).collect();
        (set.extract_if(.., |watch| is_its(&watch.target)).collect::<Vec<_>>(), targets)
    });
    let Some((ended, _)) = removed.filter(|(ended, _)| !ended.is_empty()) else { return };
    for watch in ended {
        let problem = Some(format!("The call of {}() that it was in has ended", frame.code().name()));
        super::emit(py, Event::BreakpointChanged(Status { id: watch.id, place: None, problem }));
    }
    super::refresh(py);
}

/// Lets go of what was offered and not taken up, and of what the program has finished with.
pub(super) fn release_unused(py: Python) {
    super::with(py, |debugger| {
        let unused =
            debugger.watches.targets.extract_if(|_, (target, was_watched)| !*was_watched || target.is_gone(py));
        unused.collect::<Vec<_>>()
    });
}

fn remember(py: Python, key: &str, target: Target, is_watched: bool) -> Outcome<Arc<Target>> {
    let target = Arc::new(target);
    super::require(py, |debugger| {
        debugger.watches.targets.entry(key.into()).or_insert_with(|| (target.clone(), is_watched)).0.clone()
    })
}

fn target_at(place: Place, label: &str, frame: Option<(FrameId, Frame)>) -> Target {
    let is_local = matches!(place, Place::Local(..));
    // Any other watch outlasts the call that it was chosen in, and must not keep that call's variables.
    let frame = frame.filter(|(_, frame)| is_local || !frame.code().is_function());
    Target {
        value: Value::At(place),
        label: label.into(),
        frame: frame.map(|(id, frame)| (id, frame.hold())),
        is_local,
    }
}

/// The target that a key of the form `frame:ID:var:NAME` or `frame:ID:expr:TEXT` spells out.
fn parse(py: Python, key: &str) -> Outcome<Target> {
    let unknown = || Refusal(format!("Unknown dataId `{key}`: use frame:ID:var:NAME or frame:ID:expr:EXPRESSION"));
    let ["frame", id, kind @ ("var" | "expr"), text] = key.splitn(4, ':').collect::<Vec<_>>()[..] else {
        return Err(unknown());
    };
    let id: FrameId = id.parse().map_err(|_| unknown())?;
    if kind == "expr"
        && super::require(py, |debugger| debugger.settings.strict_watches)?
        && let Some(token) = blocked_token(text)
    {
        return Err(
            format!("The expression is blocked by policy: strictExpressionWatchPolicy forbids `{token}`").into()
        );
    }
    let pinned = super::require(py, |debugger| {
        let mut frames = debugger.watches.targets.values().filter_map(|(target, _)| target.frame.as_ref());
        frames.find(|(other, _)| *other == id).map(|(_, frame)| frame.bind(py))
    })?;
    let frame = pinned.map_or_else(|| stack::frame(py, id).map(|(_, frame)| frame), Ok)?;
    if kind == "expr" {
        let (value, is_local) = (Value::Of(Expression::new(py, text)?), !frame.locals()?.is(frame.globals()));
        return Ok(Target { value, label: text.into(), frame: Some((id, frame.hold())), is_local });
    }
    let place = Place::in_frame(&frame, text)?;
    let may_be_bound = !frame.code().is_function() || frame.code().variables().contains(text)?;
    if !is_identifier(text) || !may_be_bound && place.get(py).is_err() {
        return Err(format!("There is no variable `{text}` in {}", frame.code().name()).into());
    }
    Ok(target_at(place, text, Some((id, frame))))
}

fn is_identifier(text: &str) -> bool {
    text.chars().all(|symbol| symbol.is_alphanumeric() || symbol == '_')
        && text.starts_with(|first: char| !first.is_numeric())
}

pub struct Offer {
    pub key: String,
    pub description: String,
    pub can_watch_reads: bool,
}

/// How to watch the child `name` of a reference, or else the name or expression `name` in a frame.
pub fn offer(py: Python, reference: Option<u32>, frame: Option<FrameId>, name: &str) -> Outcome<Offer> {
    let (key, description, target) = match (reference, frame) {
        (Some(reference), _) => {
            let (place, id) = variables::place(py, reference, name)?;
            let frame = id.map(|id| stack::frame(py, id).map(|(_, frame)| (id, frame))).transpose()?;
            let is_hidden = |frame| matches!(Place::in_frame(frame, name), Ok(Place::Local(..)));
            let (key, description) = match (&place, &frame) {
                (Place::Global(..), Some((id, frame))) if is_hidden(frame) => {
                    (format!("frame:{id}:global:{name}"), format!("Global '{name}'"))
                }
                (Place::Local(..) | Place::Global(..), Some((id, _))) => {
                    (format!("frame:{id}:var:{name}"), format!("Variable '{name}' in frame {id}"))
                }
                (Place::Item(..), _) => (format!("object:{reference}:item:{name}"), format!("Item [{name}]")),
                _ => (format!("object:{reference}:attr:{name}"), format!("Attribute '{name}'")),
            };
            (key, description, target_at(place, name, frame))
        }
        (None, Some(id)) => {
            let (kind, what) = if is_identifier(name) { ("var", "Variable") } else { ("expr", "Expression") };
            let key = format!("frame:{id}:{kind}:{name}");
            (key.clone(), format!("{what} '{name}' in frame {id}"), parse(py, &key)?)
        }
        (None, None) => return Err("Give a variablesReference or a frameId".into()),
    };
    let can_watch_reads = remember(py, &key, target, false)?.name().is_some();
    Ok(Offer { key, description, can_watch_reads })
}

/// Each list is replaced on its own, since an extension cannot add to the one that its editor keeps.
#[derive(Clone, Copy, PartialEq)]
pub enum List {
    Editor,
    Extension,
}

pub struct Wanted {
    pub key: String,
    pub access: Access,
    pub conditions: Conditions,
}

fn make(py: Python, list: List, Wanted { key, access, conditions }: Wanted) -> Outcome<Arc<Watch>> {
    let is_same = |watch: &Arc<Watch>| {
        watch.list == list && watch.key == key && watch.access == access && watch.trigger.conditions == conditions
    };
    if let Some(kept) = active(py).into_iter().find(is_same) {
        return Ok(kept);
    }
    let known = super::require(py, |debugger| {
        let (target, was_watched) = debugger.watches.targets.get_mut(&key)?;
        *was_watched = true;
        Some(target.clone())
    })?;
    let target = match known {
        _ if key.is_empty() => return Err("Missing dataId".into()),
        Some(target) => target,
        None => remember(py, &key, parse(py, &key)?, true)?,
    };
    if access == Access::Read && target.name().is_none() {
        return Err("Only a variable or an attribute can be watched for reads".into());
    }
    if target.is_local && target.is_gone(py) {
        return Err("The call that it was in has ended".into());
    }
    let (trigger, value) = (Trigger::new(py, conditions)?, target.current(py));
    let is_functions = target.variable().is_some_and(|(frame, _)| frame.bind(py).code().is_function());
    let needs_assignment = (is_functions && value.as_ref().is_none_or(snapshot::is_fixed)).into();
    let last = Mutex::new(Snapshot::of(value.as_ref()));
    Ok(Arc::new(Watch { id: breakpoints::fresh_id(), list, key, target, access, trigger, last, needs_assignment }))
}

/// Replaces the watchpoints of one list.
pub fn set(py: Python, list: List, wanted: Vec<Outcome<Wanted>>) -> Outcome<Vec<Status>> {
    let made: Vec<_> = wanted.into_iter().map(|wanted| make(py, list, wanted?)).collect();
    let status = |made: &Outcome<Arc<Watch>>| match made {
        Ok(watch) => Status { id: watch.id, place: None, problem: None },
        Err(Refusal(problem)) => Status { id: breakpoints::fresh_id(), place: None, problem: Some(problem.clone()) },
    };
    let statuses = made.iter().map(status).collect();
    let others = active(py).into_iter().filter(|watch| watch.list != list);
    let watches: Vec<_> = others.chain(made.into_iter().flatten()).collect();
    super::require(py, |debugger| std::mem::replace(&mut debugger.watches.set, watches))?;
    super::refresh(py);
    Ok(statuses)
}

#[cfg(test)]
mod tests {
    use super::blocked_token;

    #[test]
    fn the_strict_policy_looks_for_plain_substrings() {
        assert_eq!(blocked_token("x.__class__"), Some("__"));
        assert_eq!(blocked_token("OPEN('/tmp/a')"), Some("open("));
        assert_eq!(blocked_token("pos.x"), Some("os."));
        assert_eq!(blocked_token(" __name__ "), None);
        assert_eq!(blocked_token("len(queue)"), None);
    }
}
