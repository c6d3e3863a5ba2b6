//! Builds the patched CPython, or finds it in the cache, and links it into the program.

#[path = "build/bindings.rs"]
#[cfg(feature = "bindgen")]
mod bindings;
#[path = "build/mod.rs"]
mod steps;

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use steps::{Result, cache, compile, pack, preflight};

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<()> {
    preflight::check_target()?;
    println!("cargo:rerun-if-changed=cpython-patches");
    steps::SETTINGS.iter().for_each(|name| println!("cargo:rerun-if-env-changed={name}"));
    let recipe = compile::Recipe::patched(Path::new("cpython-patches"))?;
    let (root, key) = (cache::root()?, recipe.key());
    let built = cache::entry(&root, &key, |scratch, output| {
        preflight::warnings(&root.join(&key)).iter().for_each(|warning| println!("cargo:warning={warning}"));
        pack::pack(&recipe.install(&root, scratch)?, output)
    })?;

    let headers = built.join("include").join(recipe.versioned_name());
    compile_shim(&headers)?;
    #[cfg(feature = "bindgen")]
    bindings::generate(&headers)?;

    // Two builds from one recipe may have different modules, and must not share an unpacked library.
    let size = fs::metadata(built.join("runtime.tar.zst"))?.len();
    let built = built.display();
    println!("cargo:rerun-if-changed={built}/libcpython.a");
    println!("cargo:rustc-env=DAPPER_CPYTHON_BUILD={built}");
    println!("cargo:rustc-env=DAPPER_CPYTHON_KEY={key}-{size:x}");
    println!("cargo:rustc-env=DAPPER_CPYTHON_PREFIX={}", compile::PREFIX);
    println!("cargo:rustc-link-search=native={built}");
    // Wheels look up CPython's symbols in the program, so all of them are kept and exported. Nothing
    // else is, or it would take the place of a wheel's own copy of a library that the program also uses.
    println!("cargo:rustc-link-lib=static:+whole-archive,-bundle=cpython");
    println!("cargo:rustc-link-lib=m");
    println!("cargo:rustc-link-lib=dl");
    println!("cargo:rustc-link-arg-bins=-Wl,--wrap=pthread_exit");
    println!("cargo:rerun-if-changed=build/exports.list");
    println!("cargo:rustc-link-arg-bins=-Wl,--dynamic-list={}", std::path::absolute("build/exports.list")?.display());
    Ok(())
}

fn compile_shim(headers: &Path) -> Result<()> {
    println!("cargo:rerun-if-changed=src/cpython/events.c");
    println!("cargo:rerun-if-changed=src/cpython/shim.c");
    println!("cargo:rerun-if-changed=src/cpython/shim.h");
    let mut shim = cc::Build::new();
    if !compile::PYDEBUG {
        shim.define("NDEBUG", None);
    }
    shim.files(["src/cpython/shim.c", "src/cpython/events.c"])
        .flag("-isystem")
        .flag(headers)
        .flag("-isystem")
        .flag(headers.join("internal"))
        .flag("-fno-strict-overflow")
        .opt_level(2)
        .try_compile("shim")?;
    Ok(())
}
