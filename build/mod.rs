//! The steps that make a CPython. build.rs uses them, and so do their tests and the benchmarks.

pub mod cache;
pub mod compile;
pub mod pack;
pub mod preflight;
pub mod source;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The environment variables that a build depends on.
pub const SETTINGS: [&str; 7] =
    ["DAPPER_BUILD_CACHE", "DAPPER_CPYTHON_TARBALL", "DAPPER_CONFIGURE", "CC", "CFLAGS", "CPPFLAGS", "LDFLAGS"];

fn setting(name: &str) -> Option<String> {
    debug_assert!(SETTINGS.contains(&name));
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
