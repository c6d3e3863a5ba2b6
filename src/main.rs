//! dapper-python: Python that you edit while it runs. docs/architecture.md is the map of this code.
#![cfg_attr(not(test), no_main)]

mod cli;
mod cpython;
mod dap;
mod debug;
mod devloop;
mod host;
mod hot;
mod reload;
mod remap;
