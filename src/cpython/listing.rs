//! What a code object's instructions mean for breakpoints and watchpoints.

use pyo3::intern;
use pyo3::prelude::*;

use super::bytecode::{Bytecode, Instruction};
use super::stack::{Code, Frame};
use super::{Obj, sys};

/// A code object's instructions with their lines. Offsets count code units.
pub struct Listing {
    bytecode: Bytecode,
    lines: Vec<Option<u32>>,
}

/// Where an instruction looks for the name that it reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Lookup {
    Variable,
    Global,
    /// In the namespace of a module or class body, and then in the globals.
    Name,
    /// On the object at this place in the value stack.
    Attribute(StackIndex),
}

#[derive(Clone, Copy, PartialEq)]
pub struct StackIndex {
    code: usize,
    offset: usize,
    index: usize,
}

pub struct Read {
    pub offset: usize,
    pub name: String,
    pub lookup: Lookup,
}

/// A jump back to an earlier instruction of the same line.
pub struct Repeat {
    pub offset: usize,
    pub line: u32,
    /// Whether a loop statement makes it, and not a comprehension.
    pub is_statement: bool,
}

fn stores(instruction: &Instruction, slot: u32) -> bool {
    match instruction.opcode {
        sys::STORE_FAST | sys::STORE_DEREF => instruction.argument == slot,
        sys::STORE_FAST_LOAD_FAST => instruction.argument >> 4 == slot,
        sys::STORE_FAST_STORE_FAST => [instruction.argument >> 4, instruction.argument & 15].contains(&slot),
        _ => false,
    }
}

fn unbinds(instruction: &Instruction, slot: u32) -> bool {
    matches!(instruction.opcode, sys::DELETE_FAST | sys::DELETE_DEREF | sys::LOAD_FAST_AND_CLEAR)
        && instruction.argument == slot
}

impl StackIndex {
    /// The object whose attribute is about to be read. Only the instruction's own event can see it.
    pub fn owner<'py>(&self, frame: &Frame<'py>) -> Option<Obj<'py>> {
        // SAFETY: the GIL is held.
        let in_event = unsafe { sys::dp_current_event() } == sys::PY_MONITORING_EVENT_INSTRUCTION as i32;
        let is_there = super::addr(frame.code().object()) == self.code && frame.offset() == self.offset;
        let is_current = Frame::current(frame.py())?.is(frame);
        // SAFETY: the instruction has not started, so the stack has the height that was worked out for it.
        (in_event && is_there && is_current).then(|| unsafe { frame.stack_entry(self.index) })?
    }
}

impl Listing {
    pub fn of(code: &Code) -> PyResult<Self> {
        let bytecode = Bytecode::of(code.object())?;
        let mut lines = Vec::with_capacity(bytecode.instructions.len());
        for range in code.object().call_method0(intern!(code.object().py(), "co_lines"))?.try_iter()? {
            let (_, end, line): (usize, usize, Option<i64>) = range?.extract()?;
            // A reload shifts the lines of a running module, and those that it has passed may fall below 0.
            let line = line.and_then(|line| u32::try_from(line).ok());
            lines.resize(bytecode.instructions.partition_point(|instruction| 2 * instruction.start < end), line);
        }
        lines.resize(bytecode.instructions.len(), None);
        Ok(Self { bytecode, lines })
    }

    fn instructions(&self) -> impl Iterator<Item = (&Instruction, Option<u32>)> {
        self.bytecode.instructions.iter().zip(self.lines.iter().copied())
    }

    /// Each instruction's offset and line.
    pub fn lines(&self) -> impl Iterator<Item = (usize, Option<u32>)> {
        self.instructions().map(|(instruction, line)| (instruction.start, line))
    }

    /// The lines that raise line events, in the order of their instructions, with repeats.
    pub fn traceable_lines(&self) -> impl Iterator<Item = u32> {
        let body = self.instructions().skip_while(|(instruction, _)| instruction.opcode != sys::RESUME).skip(1);
        body.filter_map(|(_, line)| line).filter(|&line| line > 0)
    }

    /// The offset of the opcode itself, after any `EXTENDED_ARG`.
    fn opcode_offset(instruction: &Instruction) -> usize {
        // SAFETY: a table look-up, and the opcode came from one byte.
        instruction.end - 1 - unsafe { sys::dp_opcode_caches(instruction.opcode as i32) } as usize
    }

    pub fn repeats(&self) -> Vec<Repeat> {
        let instructions = &self.bytecode.instructions;
        let repeat = |(jump, line): (&Instruction, Option<u32>)| {
            let head = self.bytecode.index_at(jump.jump_target().filter(|_| jump.opcode == sys::JUMP_BACKWARD)?)?;
            let end = instructions[head].jump_target().unwrap_or(jump.end).max(jump.end);
            let mut body = instructions[head..].iter().take_while(|instruction| instruction.start < end);
            let collects = |instruction: &Instruction| {
                matches!(instruction.opcode, sys::LIST_APPEND | sys::SET_ADD | sys::MAP_ADD) && instruction.argument > 1
            };
            let line = line.filter(|_| line == self.lines[head])?;
            Some(Repeat { offset: Self::opcode_offset(jump), line, is_statement: !body.any(collects) })
        };
        self.instructions().filter_map(repeat).collect()
    }

    /// The offsets at which a statement comes back to `line` to finish what it began there, as a call
    /// does after its arguments on later lines, a `with` after its body, and a `def` after its decorators.
    pub fn revisits(&self, line: u32) -> Vec<usize> {
        let (instructions, heights) = (&self.bytecode.instructions, self.bytecode.heights());
        let starts_line = |&index: &usize| self.lines[index] == Some(line) && self.lines[index - 1] != Some(line);
        let applies_decorator = |it: &Instruction| it.opcode == sys::CALL && it.argument == 0;
        let is_revisit = |&index: &usize| {
            let undecorated = instructions[..index].iter().rposition(|it| !applies_decorator(it));
            if undecorated.is_some_and(|at| at + 1 < index && self.lines[at] == Some(line)) {
                return true;
            }
            if matches!(instructions[index].opcode, sys::FOR_ITER | sys::GET_ANEXT) || heights[index] == Some(0) {
                return false;
            }
            // Look back for an instruction of the line whose result has stayed on the stack since.
            let mut lowest = heights[index];
            for earlier in (0..index).rev() {
                if self.lines[earlier] == Some(line) && heights[earlier] < lowest {
                    let between = instructions[earlier].end..=instructions[index].start;
                    let skips_it = |jump: &Instruction| jump.jump_target().is_some_and(|to| between.contains(&to));
                    return !instructions[..earlier].iter().any(skips_it);
                }
                lowest = lowest.min(heights[earlier]);
            }
            false
        };
        (1..instructions.len()).filter(starts_line).filter(is_revisit).map(|index| instructions[index].start).collect()
    }

    /// Whether an exception raised just before this instruction meets every handler that is open there.
    ///
    /// The compiler leaves the instructions that enter and leave a block outside the block's range.
    pub fn can_raise_at(&self, offset: usize) -> bool {
        use sys::{CALL, END_SEND, LOAD_CONST, NOP, POP_EXCEPT, POP_TOP, PUSH_EXC_INFO, RERAISE, SWAP};
        let ahead = self.bytecode.instructions.iter().skip_while(|instruction| instruction.end <= offset);
        let opcodes: Vec<_> = ahead.take(4).map(|instruction| instruction.opcode).collect();
        let calls_exit = opcodes == [LOAD_CONST, LOAD_CONST, LOAD_CONST, CALL];
        !calls_exit
            && !matches!(opcodes[..], [NOP | POP_EXCEPT | POP_TOP | PUSH_EXC_INFO | RERAISE | SWAP | END_SEND, ..])
    }

    /// Whether this instruction runs only while an exception is being handled.
    pub fn is_in_handler(&self, offset: usize) -> bool {
        let instructions = &self.bytecode.instructions;
        let (mut pending, mut reached) = (vec![0], vec![false; instructions.len()]);
        while let Some(next) = pending.pop() {
            if let Some(index) =
                self.bytecode.index_at(next).filter(|&index| !std::mem::replace(&mut reached[index], true))
            {
                let instruction = &instructions[index];
                pending.extend(
                    instruction.falls_through().then_some(instruction.end).into_iter().chain(instruction.jump_target()),
                );
            }
        }
        self.bytecode.index_at(offset).is_some_and(|index| !reached[index])
    }

    /// The parameters of `code` that it binds again.
    pub fn assigned_parameters(&self, code: &Code) -> Vec<String> {
        let is_assigned = |slot: &u32| self.bytecode.instructions.iter().any(|instruction| stores(instruction, *slot));
        (0..).zip(code.parameters()).filter(|(slot, _)| is_assigned(slot)).map(|(_, name)| name.to_string()).collect()
    }

    /// The offsets at which a line can next start once `code` has bound or deleted a `wanted` variable.
    pub fn after_assignments(&self, code: &Code, wanted: &[String]) -> Vec<usize> {
        let Bytecode { instructions, handlers } = &self.bytecode;
        let is_wanted = |name: &Obj| name.extract::<&str>().is_ok_and(|name| wanted.iter().any(|it| it == name));
        let slots: Vec<u32> = (0..).zip(code.variables()).filter(|(_, name)| is_wanted(name)).map(|it| it.0).collect();
        let assigns = |it: &Instruction| slots.iter().any(|&slot| stores(it, slot) || unbinds(it, slot));
        let mut pending: Vec<_> = (0..instructions.len()).filter(|&index| assigns(&instructions[index])).collect();
        let (mut reached, mut offsets) = (vec![false; instructions.len()], Vec::new());
        while let Some(index) = pending.pop() {
            let instruction = &instructions[index];
            let handler = handlers.iter().find(|it| it.covers.contains(&instruction.start)).map(|it| it.target);
            let ways = [instruction.falls_through().then_some(instruction.end), instruction.jump_target(), handler];
            for next in ways.into_iter().flatten().filter_map(|offset| self.bytecode.index_at(offset)) {
                let starts_line = self.lines[next].is_some() && self.lines[next] != self.lines[index];
                offsets.extend(starts_line.then_some(instructions[next].start));
                offsets.extend((next <= index).then(|| Self::opcode_offset(instruction)));
                // The interpreter raises no line event at the instructions that end a loop or a `yield from`.
                let is_sure = starts_line
                    && !matches!(instructions[next].opcode, sys::END_ASYNC_FOR | sys::END_SEND | sys::RESUME)
                    && instruction.opcode != sys::FOR_ITER;
                if !is_sure && !std::mem::replace(&mut reached[next], true) {
                    pending.push(next);
                }
            }
        }
        offsets
    }

    /// The instructions of `code` that read one of the `wanted` names.
    pub fn reads(&self, code: &Code, wanted: &[String]) -> PyResult<Vec<Read>> {
        let mut reads = Vec::new();
        for (instruction, height) in self.bytecode.instructions.iter().zip(self.bytecode.heights()) {
            let (argument, offset) = (instruction.argument as usize, Self::opcode_offset(instruction));
            let (table, indexes, lookup) = match (instruction.opcode, height) {
                (sys::LOAD_FAST | sys::LOAD_FAST_CHECK | sys::LOAD_DEREF, _) => {
                    (code.variables(), vec![argument], Lookup::Variable)
                }
                (sys::LOAD_FAST_LOAD_FAST, _) => {
                    (code.variables(), vec![argument >> 4, argument & 15], Lookup::Variable)
                }
                (sys::STORE_FAST_LOAD_FAST, _) => (code.variables(), vec![argument & 15], Lookup::Variable),
                (sys::LOAD_GLOBAL, _) => (code.names(), vec![argument >> 1], Lookup::Global),
                (sys::LOAD_NAME, _) => (code.names(), vec![argument], Lookup::Name),
                (sys::LOAD_ATTR, Some(height @ 1..)) => {
                    let owner = StackIndex { code: super::addr(code.object()), offset, index: height - 1 };
                    (code.names(), vec![argument >> 1], Lookup::Attribute(owner))
                }
                _ => continue,
            };
            for index in indexes {
                let name: String = table.get_item(index)?.extract()?;
                // Loading the cell itself builds a closure, and reads no value.
                let loads_cell = lookup == Lookup::Variable
                    && instruction.opcode != sys::LOAD_DEREF
                    && code.shared_index(&name).is_some();
                if wanted.contains(&name) && !loads_cell {
                    reads.push(Read { offset, name, lookup });
                }
            }
        }
        Ok(reads)
    }
}
