//! The calls that a code object makes, and whether a function accepts one.

use pyo3::prelude::*;

use super::bytecode::{Bytecode, name_loaded};
use super::stack::Code;
use super::{Obj, functions, sys};

const VARARGS: i32 = 0x4;
const VARKEYWORDS: i32 = 0x8;

#[derive(PartialEq)]
pub struct CallSite {
    /// The names at the end of the callee's expression: `a.b` in `a.b()`, `b` in `local.b()`, none in `local()`.
    pub path: Vec<String>,
    /// Whether the path starts with a global.
    pub is_global: bool,
    /// The variable that the callee's expression starts with, if the path follows one.
    variable: Option<String>,
    positional: usize,
    keywords: Vec<String>,
    /// For a call with `*` or `**`: how many instructions make its arguments, which is all that is known of them.
    unpacking: Option<usize>,
}

/// A load of a global or of an attribute.
#[derive(PartialEq)]
pub struct Load {
    pub name: String,
    pub is_attribute: bool,
    /// The global or attribute that an attribute is taken from.
    owner: Option<String>,
}

impl Bytecode {
    /// Each load, and the index of its instruction. This is the bytecode of `code`.
    pub fn loads(&self, code: &Obj) -> Vec<(usize, Load)> {
        let load = |index: usize| {
            let (name, is_attribute) =
                (name_loaded(code, &self.instructions[index])?, self.instructions[index].loads_attribute());
            let owner = is_attribute.then(|| name_loaded(code, self.instructions[..index].last()?)).flatten();
            Some((index, Load { name, is_attribute, owner }))
        };
        (0..self.instructions.len()).filter_map(load).collect()
    }

    /// Each call, and the index of its instruction. This is the bytecode of `code`.
    pub fn call_sites(&self, code: &Obj) -> Vec<(usize, CallSite)> {
        let (heights, variables) = (self.heights(), Code(code.clone()).variables());
        let site = |index: usize| {
            let call = &self.instructions[index];
            let keywords: Vec<String> = match call.opcode {
                sys::CALL | sys::CALL_FUNCTION_EX => Vec::new(),
                sys::CALL_KW => {
                    let names = self.instructions[..index].last().filter(|it| it.opcode == sys::LOAD_CONST)?;
                    functions::constants(code).get_item(names.argument as usize).ok()?.extract().ok()?
                }
                _ => return None,
            };
            // Below the arguments lie the callee and its `self`, for which a last instruction may push null.
            let below = heights[index]?.checked_sub(call.inputs()?)?;
            let end = (0..index).rfind(|&it| heights[it].is_some_and(|height| height <= below + 1))?;
            let is_null = name_loaded(code, &self.instructions[end]).is_none();
            let mut loads = self.instructions[..=end].iter().rev().skip(is_null.into());
            let attributes = loads.clone().take_while(|it| it.loads_attribute());
            let mut path: Vec<_> = attributes.filter_map(|it| name_loaded(code, it)).collect();
            let root = loads.nth(path.len())?;
            let global = name_loaded(code, root);
            let is_global = global.is_some();
            path.extend(global);
            path.reverse();
            let slot = match root.opcode {
                sys::LOAD_FAST | sys::LOAD_FAST_CHECK | sys::LOAD_DEREF => Some(root.argument),
                sys::LOAD_FAST_LOAD_FAST | sys::STORE_FAST_LOAD_FAST => Some(root.argument & 15),
                _ => None,
            };
            let variable = slot.and_then(|it| variables.get_item(it as usize).ok()?.extract().ok());
            let positional = (call.argument as usize).checked_sub(keywords.len())?;
            let unpacking = (call.opcode == sys::CALL_FUNCTION_EX).then_some(index - end);
            Some((index, CallSite { path, is_global, variable, positional, keywords, unpacking }))
        };
        (0..self.instructions.len()).filter_map(site).collect()
    }
}

impl CallSite {
    pub fn has_known_arguments(&self) -> bool {
        self.unpacking.is_none()
    }

    pub fn has_same_callee(&self, other: &Self) -> bool {
        self.path == other.path && self.variable == other.variable
    }

    /// Whether the parameters of a Python function take these arguments, after `self` if it `is_bound`.
    pub fn suits(&self, function: &Obj, is_bound: bool) -> PyResult<bool> {
        let code = function.getattr("__code__")?;
        let number = |name| code.getattr(name)?.extract::<usize>();
        let (count, keyword_only) = (number("co_argcount")?, number("co_kwonlyargcount")?);
        let flags: i32 = code.getattr("co_flags")?.extract()?;
        let names: Vec<String> = code.getattr("co_varnames")?.extract()?;
        let given = self.positional + usize::from(is_bound);
        let (defaults, keyword_defaults) = (function.getattr("__defaults__")?, function.getattr("__kwdefaults__")?);
        let open = names[..count + keyword_only].iter().enumerate().skip(given.min(count));
        let has_value = |(position, name): (usize, &String)| {
            self.keywords.contains(name)
                || match position < count {
                    true => position + defaults.len().unwrap_or(0) >= count,
                    false => keyword_defaults.contains(name).unwrap_or(false),
                }
        };
        Ok((given <= count || flags & VARARGS != 0)
            && (flags & VARKEYWORDS != 0 || self.keywords.iter().all(|it| open.clone().any(|(_, name)| name == it)))
            && open.clone().all(has_value))
    }
}

/// An attribute that is assigned in a statement that calls `len`.
pub struct Numbering {
    pub attribute: String,
    /// The globals and attributes that the statement reads.
    pub reads: Vec<String>,
}

/// Those in `code` and in the functions inside it.
pub fn attributes_set_to_lengths(code: &Obj) -> Vec<Numbering> {
    let Ok(bytecode) = Bytecode::of(code) else { return Vec::new() };
    let (mut found, mut reads) = (Vec::new(), Vec::<String>::new());
    for (instruction, height) in bytecode.instructions.iter().zip(bytecode.heights()) {
        reads.retain(|_| height != Some(0));
        reads.extend(name_loaded(code, instruction));
        if instruction.opcode == sys::STORE_ATTR && reads.iter().any(|it| it == "len") {
            let name = code.getattr("co_names").and_then(|it| it.get_item(instruction.argument)?.extract::<String>());
            found.extend(name.ok().map(|attribute| Numbering { attribute, reads: reads.clone() }));
        }
    }
    found.extend(functions::nested_codes(code).iter().flat_map(attributes_set_to_lengths));
    found
}
