//! Reads a code object's instructions, and works out the height of the value stack at each.

use pyo3::intern;
use pyo3::prelude::*;

use super::{Obj, sys};

/// Offsets count two-byte code units.
pub struct Instruction {
    /// Where it starts, with any `EXTENDED_ARG` prefixes.
    pub start: usize,
    pub opcode: u32,
    pub argument: u32,
    /// Where the next one starts.
    pub end: usize,
}

impl Instruction {
    pub fn jump_target(&self) -> Option<usize> {
        // SAFETY: a table look-up, and the opcode came from one byte.
        if unsafe { sys::dp_opcode_jumps(self.opcode as i32) } == 0 {
            None
        } else if matches!(self.opcode, sys::JUMP_BACKWARD | sys::JUMP_BACKWARD_NO_INTERRUPT) {
            self.end.checked_sub(self.argument as usize)
        } else {
            Some(self.end + self.argument as usize)
        }
    }

    pub fn falls_through(&self) -> bool {
        use sys::{
            JUMP_BACKWARD, JUMP_BACKWARD_NO_INTERRUPT, JUMP_FORWARD, RAISE_VARARGS, RERAISE, RETURN_CONST, RETURN_VALUE,
        };
        ![JUMP_FORWARD, JUMP_BACKWARD, JUMP_BACKWARD_NO_INTERRUPT, RETURN_VALUE, RETURN_CONST, RAISE_VARARGS, RERAISE]
            .contains(&self.opcode)
    }

    pub fn loads_attribute(&self) -> bool {
        self.opcode == sys::LOAD_ATTR
    }

    /// How many stack entries it reads or removes.
    pub fn inputs(&self) -> Option<usize> {
        // SAFETY: a pure function of its arguments.
        usize::try_from(unsafe { sys::dp_opcode_pops(self.opcode as i32, self.argument as i32) }).ok()
    }

    pub(super) fn effect(&self) -> isize {
        // SAFETY: a pure function of its arguments.
        unsafe { sys::PyCompile_OpcodeStackEffectWithJump(self.opcode as i32, self.argument as i32, 0) as isize }
    }
}

/// An entry of the exception table.
pub struct Handler {
    pub covers: std::ops::Range<usize>,
    pub target: usize,
    /// How many entries of the stack stay.
    pub kept: usize,
    /// The stack's height at `target`.
    pub height: usize,
}

pub struct Bytecode {
    pub instructions: Vec<Instruction>,
    pub handlers: Vec<Handler>,
}

fn read_handlers(table: &[u8]) -> Vec<Handler> {
    let mut bytes = table.iter();
    let mut number = || {
        let mut value = 0;
        loop {
            let byte = bytes.next()?;
            value = value << 6 | usize::from(byte & 63);
            if byte & 64 == 0 {
                return Some(value);
            }
        }
    };
    std::iter::from_fn(|| {
        let (start, length, target, depth_and_lasti) = (number()?, number()?, number()?, number()?);
        Some(Handler {
            covers: start..start + length,
            target,
            kept: depth_and_lasti >> 1,
            height: (depth_and_lasti >> 1) + (depth_and_lasti & 1) + 1,
        })
    })
    .collect()
}

impl Bytecode {
    pub fn of(code: &Obj) -> PyResult<Self> {
        let bytes = code.getattr(intern!(code.py(), "co_code"))?;
        let bytes: &[u8] = bytes.extract()?;
        let mut instructions = Vec::new();
        let (mut start, mut at, mut argument) = (0, 0, 0u32);
        while let Some(&[opcode, low]) = bytes.get(2 * at..2 * at + 2) {
            argument = argument << 8 | u32::from(low);
            // SAFETY: a table look-up, and the opcode is one byte.
            at += 1 + unsafe { sys::dp_opcode_caches(opcode.into()) } as usize;
            if u32::from(opcode) != sys::EXTENDED_ARG {
                instructions.push(Instruction { start, opcode: opcode.into(), argument, end: at });
                (start, argument) = (at, 0);
            }
        }
        let table = code.getattr(intern!(code.py(), "co_exceptiontable"))?;
        Ok(Self { instructions, handlers: read_handlers(table.extract()?) })
    }

    /// The index of the instruction that covers `offset`.
    pub fn index_at(&self, offset: usize) -> Option<usize> {
        let index = self.instructions.partition_point(|instruction| instruction.end <= offset);
        (index < self.instructions.len()).then_some(index)
    }

    /// The index of the `RESUME` that ends the setting up of a frame.
    pub fn prologue(&self) -> usize {
        self.instructions.iter().position(|it| it.opcode == sys::RESUME).unwrap_or(0)
    }

    /// The stack's height before each instruction; `None` where it cannot be reached.
    pub fn heights(&self) -> Vec<Option<usize>> {
        let mut heights = vec![None; self.instructions.len()];
        let mut pending: Vec<_> = self.handlers.iter().map(|handler| (handler.target, handler.height)).collect();
        pending.push((0, 0));
        while let Some((offset, height)) = pending.pop() {
            let Some(index) = self.index_at(offset).filter(|&index| heights[index].is_none()) else { continue };
            heights[index] = Some(height);
            let instruction = &self.instructions[index];
            let Some(after) = height.checked_add_signed(instruction.effect()) else { continue };
            pending.extend(instruction.jump_target().map(|target| (target, after)));
            if instruction.falls_through() {
                pending.push((instruction.end, after));
            }
        }
        heights
    }

    /// The loads of globals in the iterables of the `for` loops that a frame at `offset` is inside.
    pub fn global_loads_of_open_loops(&self, offset: usize) -> Vec<&Instruction> {
        let (heights, mut loads) = (self.heights(), Vec::new());
        for (index, head) in self.instructions.iter().enumerate().filter(|(_, it)| it.opcode == sys::FOR_ITER) {
            if head.start <= offset && head.jump_target().is_some_and(|end| offset < end) {
                let first = (0..index).rfind(|&it| heights[it] < heights[index]).unwrap_or(index);
                let is_load = |it: &&Instruction| matches!(it.opcode, sys::LOAD_GLOBAL | sys::LOAD_NAME);
                loads.extend(self.instructions[first..index].iter().filter(is_load));
            }
        }
        loads
    }
}

/// The global or attribute that an instruction of `code` loads.
pub fn name_loaded(code: &Obj, instruction: &Instruction) -> Option<String> {
    let index = match instruction.opcode {
        sys::LOAD_GLOBAL | sys::LOAD_ATTR => instruction.argument >> 1,
        sys::LOAD_NAME => instruction.argument,
        _ => return None,
    };
    code.getattr(intern!(code.py(), "co_names")).and_then(|it| it.get_item(index)?.extract()).ok()
}

/// The globals and attributes that `code` reads, leaving out those that it only assigns.
pub fn names_read(code: &Obj) -> PyResult<Vec<String>> {
    let names: Vec<String> = code.getattr(intern!(code.py(), "co_names"))?.extract()?;
    let mut is_read = vec![false; names.len()];
    for load in
        Bytecode::of(code)?.instructions.iter().filter(|it| matches!(it.opcode, sys::LOAD_GLOBAL | sys::LOAD_ATTR))
    {
        is_read[load.argument as usize >> 1] = true;
    }
    Ok(names.into_iter().zip(is_read).filter_map(|(name, is_read)| is_read.then_some(name)).collect())
}

/// The captured variables and the attributes that `code` returns an item of, as in `return results[key]`.
pub fn tables_returned_from(code: &Obj) -> PyResult<Vec<String>> {
    let variables: Vec<String> = super::stack::Code(code.clone()).variables().extract()?;
    let table = |it: &[Instruction]| match it[0].opcode {
        _ if it[2].opcode != sys::BINARY_SUBSCR || it[3].opcode != sys::RETURN_VALUE => None,
        sys::LOAD_DEREF => Some(variables[it[0].argument as usize].clone()),
        sys::LOAD_ATTR => name_loaded(code, &it[0]),
        _ => None,
    };
    Ok(Bytecode::of(code)?.instructions.windows(4).filter_map(table).collect())
}

/// The attributes that `code` assigns on its first argument.
pub fn attributes_set(code: &Obj) -> PyResult<Vec<String>> {
    let names: Vec<String> = code.getattr(intern!(code.py(), "co_names"))?.extract()?;
    let loads_first = |it: &Instruction| match it.opcode {
        sys::LOAD_FAST | sys::LOAD_DEREF => it.argument == 0,
        sys::LOAD_FAST_LOAD_FAST | sys::STORE_FAST_LOAD_FAST => it.argument & 15 == 0,
        _ => false,
    };
    let instructions = Bytecode::of(code)?.instructions;
    let stores = instructions.windows(2).filter(|it| loads_first(&it[0]) && it[1].opcode == sys::STORE_ATTR);
    Ok(stores.map(|it| names[it[1].argument as usize].clone()).collect())
}

/// The line and column of each code unit.
pub fn positions(code: &Obj) -> PyResult<Vec<(Option<u32>, Option<usize>)>> {
    let position = |item: PyResult<Obj>| {
        let (line, _, column, _): (Option<u32>, Obj, Option<usize>, Obj) = item?.extract()?;
        Ok((line, column))
    };
    code.call_method0(intern!(code.py(), "co_positions"))?.try_iter()?.map(position).collect()
}

impl Bytecode {
    /// Each nested code object that this code loads: its index among the constants, and the offset of the load.
    pub fn nested_codes(&self, code: &Obj) -> Vec<(usize, usize)> {
        let constants: Vec<_> =
            super::functions::constants(code).iter().map(|it| super::functions::is_code(&it)).collect();
        let loads =
            self.instructions.iter().filter(|it| it.opcode == sys::LOAD_CONST && constants[it.argument as usize]);
        loads.map(|load| (load.argument as usize, load.start)).collect()
    }

    /// The offsets that module-level `code` has reached in its one run, given those of the stores that it has made.
    ///
    /// Each conditional jump keeps its last 16 decisions in its inline cache, which starts at 0x5555.
    /// An exception shows only as a store that never happened.
    pub fn reached(&self, code: &Obj, stores: &[usize]) -> Vec<usize> {
        let raw = super::functions::raw_code(code);
        let history = |instruction: &Instruction| {
            let jumps =
                [sys::POP_JUMP_IF_FALSE, sys::POP_JUMP_IF_TRUE, sys::POP_JUMP_IF_NONE, sys::POP_JUMP_IF_NOT_NONE];
            // SAFETY: these instructions end with one cache entry, and the offset is checked against the code's size.
            unsafe {
                let is_there =
                    jumps.contains(&instruction.opcode) && instruction.end <= (*raw).ob_base.ob_size as usize;
                is_there.then(|| *(&raw const (*raw).co_code_adaptive).cast::<u16>().add(instruction.end - 1))
            }
        };
        let stored: rustc_hash::FxHashSet<_> = stores.iter().filter_map(|&offset| self.index_at(offset)).collect();
        let decided = self.instructions.iter().filter(|it| history(it).is_some_and(|history| history != 0x5555));
        let mut pending: Vec<_> = decided.map(|it| it.start).chain(stores.iter().copied()).chain([0]).collect();
        let mut seen = vec![false; self.instructions.len()];
        while let Some(offset) = pending.pop() {
            let Some(index) = self.index_at(offset).filter(|&index| !seen[index]) else { continue };
            seen[index] = true;
            let instruction = &self.instructions[index];
            let (falls, jumps) = match history(instruction) {
                Some(0x5555) => (false, false),
                Some(once @ (0xAAAA | 0xAAAB)) => (once & 1 == 0, once & 1 == 1),
                _ if matches!(instruction.opcode, sys::STORE_NAME | sys::STORE_GLOBAL) => {
                    (stored.contains(&index), false)
                }
                _ => (instruction.falls_through(), true),
            };
            pending.extend(
                falls.then_some(instruction.end).into_iter().chain(instruction.jump_target().filter(|_| jumps)),
            );
        }
        self.instructions.iter().zip(seen).filter(|(_, seen)| *seen).map(|(instruction, _)| instruction.start).collect()
    }
}

/// A class body's instructions, each with its constant, name or number. Those that store the first
/// line and the attributes of `self` are left out.
pub fn class_body_steps<'py>(code: &Obj<'py>) -> PyResult<Vec<(u32, Obj<'py>)>> {
    let (constants, names) = (super::functions::constants(code), code.getattr("co_names")?);
    let mut steps = Vec::new();
    for instruction in Bytecode::of(code)?.instructions.iter().filter(|it| it.opcode != sys::NOP) {
        let operand = match instruction.opcode {
            sys::LOAD_CONST | sys::RETURN_CONST => constants.get_item(instruction.argument as usize)?,
            sys::STORE_NAME => names.get_item(instruction.argument)?,
            _ => instruction.argument.into_pyobject(code.py())?.into_any(),
        };
        if instruction.opcode == sys::STORE_NAME
            && ["__firstlineno__", "__static_attributes__"].contains(&operand.extract()?)
        {
            steps.pop();
        } else {
            steps.push((instruction.opcode, operand));
        }
    }
    steps.push((0, names));
    Ok(steps)
}
