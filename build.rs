//! Builds the patched CPython, or finds it in the cache, and links it into the program.

#[path = "build/bindings.rs"]
#[cfg(feature = "bindgen")]
mod bindings;
#[path = "build/cache.rs"]
mod cache;
#[path = "build/compile.rs"]
mod compile;
#[path = "build/pack.rs"]
mod pack;
#[path = "build/preflight.rs"]
mod preflight;
#[path = "build/source.rs"]
mod source;

use std::env;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Reads a variable that the build depends on.
fn setting(name: &str) -> Option<String> {
    println!("cargo:rerun-if-env-changed={name}");
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn cache_root() -> Result<PathBuf> {
    if let Some(folder) = setting("DAPPER_BUILD_CACHE") {
        return Ok(std::path::absolute(folder)?);
    }
    let base = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|folder| folder.is_absolute())
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .ok_or("there is no home folder to build CPython in\n\nhint: set DAPPER_BUILD_CACHE to a folder")?;
    Ok(base.join("dapper-python-build"))
}

fn build() -> Result<()> {
    preflight::check_target()?;
    println!("cargo:rerun-if-changed=cpython-patches");
    let recipe = compile::Recipe::current()?;
    let root = cache_root()?;
    let key = recipe.key(&source::CPYTHON);
    let built = cache::entry(&root, &key, |scratch, output| {
        preflight::check_tools()?;
        let named = setting("DAPPER_CPYTHON_TARBALL").map(PathBuf::from);
        let tarball = source::obtain(&source::CPYTHON, named, &root, &source::DOWNLOADS)?;
        pack::pack(&recipe.install(&tarball, scratch)?, output)
    })?;

    let headers = built.join("include").join(recipe.versioned_name());
    compile_shim(&headers)?;
    #[cfg(feature = "bindgen")]
    bindings::generate(&headers)?;

    let built = built.display();
    println!("cargo:rerun-if-changed={built}/libcpython.a");
    println!("cargo:rustc-env=DAPPER_CPYTHON_BUILD={built}");
    println!("cargo:rustc-env=DAPPER_CPYTHON_KEY={key}");
    println!("cargo:rustc-env=DAPPER_CPYTHON_PREFIX={}", compile::PREFIX);
    println!("cargo:rustc-link-search=native={built}");
    // Wheels look up CPython's symbols in the program, so all of them are kept and exported.
    println!("cargo:rustc-link-lib=static:+whole-archive,-bundle=cpython");
    println!("cargo:rustc-link-lib=m");
    println!("cargo:rustc-link-lib=dl");
    println!("cargo:rustc-link-arg-bins=-Wl,--export-dynamic");
    Ok(())
}

fn compile_shim(headers: &Path) -> Result<()> {
    println!("cargo:rerun-if-changed=src/cpython/shim.c");
    println!("cargo:rerun-if-changed=src/cpython/shim.h");
    let mut shim = cc::Build::new();
    if !compile::PYDEBUG {
        shim.define("NDEBUG", None);
    }
    shim.file("src/cpython/shim.c")
        .flag("-isystem")
        .flag(headers)
        .flag("-isystem")
        .flag(headers.join("internal"))
        .flag("-fno-strict-overflow")
        .opt_level(2)
        .try_compile("shim")?;
    Ok(())
}
