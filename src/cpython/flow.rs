//! How control moves through a code object: what is on the value stack, and which variables may be unbound.

use pyo3::prelude::*;

use super::bytecode::{Bytecode, Instruction};
use super::stack::{CELL, Code, FREE};
use super::{Obj, sys};

/// What the interpreter trusts an entry of the value stack to be.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Tag {
    Iterator,
    AsyncIterator,
    /// The `__exit__` of an open `with`.
    Exit,
    AsyncExit,
    /// The exception that was being handled before this one.
    Outer,
    /// The exception that a `finally` clause is going to raise again.
    Raised,
    /// Part of a statement that is under way.
    Operand,
}

/// What one instruction does to one variable.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Access {
    Store,
    Delete,
    /// Hands its cell to a closure, which may read it later.
    Capture,
    /// Reads it, and raises if it is unbound.
    Read,
    /// Reads it without a check. The compiler has proved that it is bound.
    TrustingRead,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Variable {
    Local(String),
    Free(String),
    /// A name that module-level code assigns.
    Global(String),
}

impl Variable {
    pub fn name(&self) -> &str {
        let (Self::Local(name) | Self::Free(name) | Self::Global(name)) = self;
        name
    }
}

/// Instructions are known here by their index.
pub struct Flow {
    pub bytecode: Bytecode,
    /// Before each instruction; `None` where it cannot be reached.
    stacks: Vec<Option<Vec<Tag>>>,
    /// Where an exception in each instruction goes.
    handlers: Vec<Option<usize>>,
    /// The frame's slots in order, and then the names that module-level code assigns.
    pub variables: Vec<Variable>,
    accesses: Vec<[Option<(usize, Access)>; 2]>,
}

fn after(instruction: &Instruction, stack: &[Tag]) -> Vec<Tag> {
    let keeps_inputs = matches!(instruction.opcode, sys::FOR_ITER | sys::GET_ANEXT);
    let kept = if keeps_inputs {
        stack.len()
    } else {
        instruction.inputs().map_or(0, |inputs| stack.len().saturating_sub(inputs))
    };
    let mut next = stack[..kept].to_vec();
    next.resize(stack.len().saturating_add_signed(instruction.effect()), Tag::Operand);
    let pushed: &[Tag] = match instruction.opcode {
        sys::GET_ITER => &[Tag::Iterator],
        sys::GET_AITER => &[Tag::AsyncIterator],
        sys::BEFORE_WITH => &[Tag::Exit, Tag::Operand],
        sys::BEFORE_ASYNC_WITH => &[Tag::AsyncExit, Tag::Operand],
        sys::PUSH_EXC_INFO => &[Tag::Outer, Tag::Raised],
        _ => &[],
    };
    next.truncate(next.len().saturating_sub(pushed.len()));
    next.extend(pushed);
    next
}

impl Flow {
    pub fn of(code: &Obj) -> PyResult<Self> {
        let bytecode = Bytecode::of(code)?;
        let count = bytecode.instructions.len();
        let mut flow = Self {
            bytecode,
            stacks: vec![None; count],
            handlers: vec![None; count],
            variables: Vec::new(),
            accesses: Vec::new(),
        };
        for (position, handler) in flow.bytecode.handlers.iter().enumerate() {
            let first = flow.bytecode.index_at(handler.covers.start).unwrap_or(count);
            flow.handlers[first..flow.bytecode.index_at(handler.covers.end).unwrap_or(count).max(first)]
                .fill(Some(position));
        }
        flow.find_stacks();
        flow.find_accesses(&Code::from_object(code.clone()).expect("only code has bytecode"))?;
        Ok(flow)
    }

    fn find_stacks(&mut self) {
        let mut pending = vec![(0, Vec::new())];
        while let Some((index, mut stack)) = pending.pop().filter(|_| !self.stacks.is_empty()) {
            if let Some(known) = &self.stacks[index] {
                // Where two ways disagree, the entry is nothing that a move may rely on.
                stack = known
                    .iter()
                    .enumerate()
                    .map(|(at, &tag)| if stack.get(at) == Some(&tag) { tag } else { Tag::Operand })
                    .collect();
                if stack == *known {
                    continue;
                }
            }
            let next = after(&self.bytecode.instructions[index], &stack);
            pending.extend(self.successors(index).map(|successor| (successor, next.clone())));
            if let Some((handler, target)) =
                self.handlers[index].map(|it| &self.bytecode.handlers[it]).zip(self.handler_of(index))
            {
                let mut unwound = stack[..handler.kept.min(stack.len())].to_vec();
                unwound.resize(handler.height, Tag::Operand);
                pending.push((target, unwound));
            }
            self.stacks[index] = Some(stack);
        }
    }

    fn find_accesses(&mut self, code: &Code) -> PyResult<()> {
        let (kinds, names): (_, Vec<String>) = (code.kinds(), code.names().extract()?);
        let slots = code.variables().extract::<Vec<String>>()?.into_iter().zip(&kinds);
        self.variables = slots
            .map(|(name, kind)| if kind & FREE == 0 { Variable::Local(name) } else { Variable::Free(name) })
            .collect();
        let mut globals = vec![None; names.len()];
        for store in self.bytecode.instructions.iter().filter(|it| it.opcode == sys::STORE_NAME) {
            globals[store.argument as usize].get_or_insert_with(|| {
                self.variables.push(Variable::Global(names[store.argument as usize].clone()));
                self.variables.len() - 1
            });
        }
        let is_cell = |slot: usize| kinds[slot] & (CELL | FREE) != 0;
        let load = |slot| Some((slot, if is_cell(slot) { Access::Capture } else { Access::TrustingRead }));
        let store = |slot| (!is_cell(slot)).then_some((slot, Access::Store));
        let accesses = self.bytecode.instructions.iter().map(|instruction| {
            let whole = instruction.argument as usize;
            let (high, low) = (whole >> 4, whole & 15);
            match instruction.opcode {
                sys::LOAD_FAST => [load(whole), None],
                sys::LOAD_FAST_LOAD_FAST => [load(high), load(low)],
                sys::STORE_FAST => [store(whole), None],
                sys::STORE_FAST_STORE_FAST => [store(high), store(low)],
                sys::STORE_FAST_LOAD_FAST => [store(high), load(low)],
                sys::LOAD_FAST_CHECK | sys::LOAD_DEREF => [Some((whole, Access::Read)), None],
                sys::STORE_DEREF => [Some((whole, Access::Store)), None],
                sys::DELETE_FAST | sys::DELETE_DEREF => [Some((whole, Access::Read)), Some((whole, Access::Delete))],
                sys::LOAD_NAME => [globals[whole].map(|it| (it, Access::Read)), None],
                sys::STORE_NAME => [globals[whole].map(|it| (it, Access::Store)), None],
                _ => [None, None],
            }
        });
        self.accesses = accesses.collect();
        Ok(())
    }

    /// Where control goes next when nothing is raised.
    pub fn successors(&self, index: usize) -> impl Iterator<Item = usize> + use<> {
        let instruction = &self.bytecode.instructions[index];
        let next = Some(index + 1).filter(|&next| instruction.falls_through() && next < self.stacks.len());
        next.into_iter().chain(instruction.jump_target().and_then(|target| self.bytecode.index_at(target)))
    }

    fn handler_of(&self, index: usize) -> Option<usize> {
        self.bytecode.index_at(self.bytecode.handlers[self.handlers[index]?].target)
    }

    /// The stack before an instruction, if no statement is under way there.
    pub fn quiet_stack(&self, index: usize) -> Option<&[Tag]> {
        self.stacks.get(index)?.as_deref().filter(|stack| !stack.contains(&Tag::Operand))
    }

    pub fn greatest_height(&self) -> usize {
        self.stacks.iter().flatten().map(Vec::len).max().unwrap_or(0)
    }

    pub fn is_back_edge(&self, index: usize) -> bool {
        self.bytecode.instructions[index].opcode == sys::JUMP_BACKWARD
    }

    pub fn is_branch(&self, index: usize) -> bool {
        self.successors(index).count() == 2
    }

    /// Whether it is the instruction with which a `for` or `async for` takes its next item.
    pub fn takes_item(&self, index: usize) -> bool {
        matches!(self.bytecode.instructions[index].opcode, sys::FOR_ITER | sys::GET_ANEXT)
    }

    /// The index of an instruction that does nothing but return `None`.
    pub fn plain_return(&self, code: &Obj) -> Option<usize> {
        let returns_none = |it: &Instruction| {
            it.opcode == sys::RETURN_CONST
                && super::functions::constants(code).get_item(it.argument as usize).is_ok_and(|it| it.is_none())
        };
        (0..self.stacks.len()).rfind(|&index| {
            returns_none(&self.bytecode.instructions[index]) && self.quiet_stack(index).is_some_and(<[Tag]>::is_empty)
        })
    }

    fn uses(&self, index: usize, variable: usize) -> impl Iterator<Item = Access> {
        self.accesses[index].into_iter().flatten().filter(move |(it, _)| *it == variable).map(|(_, access)| access)
    }

    /// Which instructions can be reached from `starts`, going on only from those that `passes`.
    pub fn reach(&self, starts: Vec<usize>, passes: impl Fn(usize) -> bool) -> Vec<bool> {
        self.search(starts, |index| {
            self.handler_of(index).into_iter().chain(self.successors(index).filter(|_| passes(index))).collect()
        })
    }

    /// As `reach`, if nothing is raised.
    pub fn reach_without_raising(&self, start: usize, passes: impl Fn(usize) -> bool) -> Vec<bool> {
        self.search(vec![start], |index| self.successors(index).filter(|_| passes(index)).collect())
    }

    fn search(&self, mut pending: Vec<usize>, next: impl Fn(usize) -> Vec<usize>) -> Vec<bool> {
        let mut seen = vec![false; self.stacks.len()];
        while let Some(index) = pending.pop() {
            if !std::mem::replace(&mut seen[index], true) {
                pending.extend(next(index));
            }
        }
        seen
    }

    fn reach_unbound(&self, starts: Vec<usize>, variable: usize) -> Vec<bool> {
        self.reach(starts, |index| !self.uses(index, variable).any(|access| access == Access::Store))
    }

    /// The most demanding use that may be made of a variable which is unbound at `start`, before it is bound.
    pub fn use_while_unbound(&self, start: usize, variable: usize) -> Option<Access> {
        let reached = self.reach_unbound(vec![start], variable);
        let uses =
            || (0..reached.len()).filter(|&index| reached[index]).filter_map(|index| self.uses(index, variable).next());
        let worst = uses()
            .filter(|&access| access >= Access::Capture)
            .reduce(|one, other| if one > other { one } else { other });
        // A closure may be made before the variable that it captures is assigned.
        worst.filter(|&access| access > Access::Capture || !uses().any(|access| access == Access::Store))
    }

    /// Whether a variable may be unbound at `goal`, for a frame that is at `start` now.
    pub fn may_be_unbound(&self, start: usize, goal: usize, variable: usize, is_unbound: bool) -> bool {
        let deletes =
            (0..self.stacks.len()).filter(|&index| self.uses(index, variable).any(|access| access == Access::Delete));
        let starts: Vec<_> = deletes.chain(is_unbound.then_some(start)).collect();
        !starts.is_empty() && self.reach_unbound(starts, variable)[goal]
    }
}
