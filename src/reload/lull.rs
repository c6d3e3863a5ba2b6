//! Picks a moment at which no other thread is halfway through making or looking up an object.
//!
//! C code holds such an object, or a hash or a size worked out from its class, where no remap can reach.

use pyo3::prelude::*;

use crate::cpython::runtime::Exclusive;
use crate::cpython::stack::Frame;
use crate::cpython::threads;

const DELICATE: [&str; 8] =
    ["__new__", "__init__", "__post_init__", "__hash__", "__eq__", "__setstate__", "_make", "_replace"];
/// A constructor further down than this is running the program, and is not about to return.
const DEEPEST: usize = 3;
const MOST_TRIES: usize = 30;

fn is_delicate(top: Frame) -> bool {
    top.outwards().take(DEEPEST).any(|frame| DELICATE.contains(&&*frame.code().name()))
}

/// Gives up after a while, since a thread may be blocked there.
pub fn await_one(py: Python, section: &Exclusive) {
    let is_busy = || {
        let others = threads::all(py).into_iter().filter(|it| it.id != threads::current_id(py));
        others.filter_map(|it| it.frame).any(is_delicate)
    };
    (0..MOST_TRIES).take_while(|_| is_busy()).for_each(|_| section.let_others_run());
}
