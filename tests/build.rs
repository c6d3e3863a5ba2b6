//! The steps of the CPython build, run on small local files and a loopback server.

#[allow(dead_code)]
#[path = "../build/mod.rs"]
mod steps;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, thread};

use steps::compile::Recipe;
use steps::source::{self, Download, Pin};
use steps::{cache, preflight};
use tempfile::tempdir;

const CONTENT: &[u8] = b"abc";
const PIN: Pin = Pin {
    file: "source.tar.xz",
    url: "unused",
    size: 3,
    sha256: "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
};
const FROM_URL: [(&str, Download); 1] = [("the server", source::from_url)];

/// Answers one request for each of `replies`, and returns the address to ask.
fn serve(replies: &'static [&'static str]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/source.tar.xz", listener.local_addr().unwrap());
    thread::spawn(move || {
        for (reply, connection) in replies.iter().zip(listener.incoming()) {
            let mut connection = connection.unwrap();
            BufReader::new(&connection).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).count();
            connection.write_all(reply.as_bytes()).unwrap();
        }
    });
    url
}

fn names_in(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name().display().to_string()).collect();
    names.sort();
    names
}

fn saved(folder: &Path, name: &str, content: &[u8]) -> steps::Result<PathBuf> {
    fs::write(folder.join(name), content)?;
    Ok(folder.join(name))
}

#[test]
fn a_download_follows_a_redirect_and_is_cached() {
    let url = serve(&[
        "HTTP/1.0 302 Found\r\nLocation: /elsewhere\r\nContent-Length: 0\r\n\r\n",
        "HTTP/1.0 200 OK\r\nContent-Length: 3\r\n\r\nabc",
    ]);
    let (cache, pin) = (tempdir().unwrap(), Pin { url: &url, ..PIN });
    let file = source::obtain(&pin, None, cache.path(), &FROM_URL).unwrap();
    assert_eq!(fs::read(&file).unwrap(), CONTENT);
    assert_eq!(names_in(cache.path()), [PIN.file]);
    assert_eq!(source::obtain(&pin, None, cache.path(), &[]).unwrap(), file);
}

#[test]
fn a_bad_download_is_explained_and_not_kept() {
    let cases: [(&[&str], &str); 4] = [
        (&["HTTP/1.0 200 OK\r\n\r\nabd"], "its SHA-256 is a52d159f"),
        (&["HTTP/1.0 200 OK\r\n\r\nab"], "it has 2 bytes, not 3"),
        (&["HTTP/1.0 404 Not Found\r\n\r\n"; 2], "404"),
        (&["HTTP/1.0 200 OK\r\nContent-Length: 3\r\n\r\na"; 3], "from the server: "),
    ];
    for (replies, cause) in cases {
        let (cache, url) = (tempdir().unwrap(), serve(replies));
        let error = source::obtain(&Pin { url: &url, ..PIN }, None, cache.path(), &FROM_URL).unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains("hint: download http://127.0.0.1"), "{error}");
        assert!(names_in(cache.path()).is_empty());
    }
}

#[test]
fn a_damaged_cache_is_replaced_from_the_first_origin_that_verifies() {
    let cache = tempdir().unwrap();
    saved(cache.path(), PIN.file, b"ab").unwrap();
    let downloads: [(&str, Download); 4] = [
        ("fails", |_, _| Err("no route".into())),
        ("wrong", |_, folder| saved(folder, "file", b"xyz")),
        ("right", |_, folder| saved(folder, "file", CONTENT)),
        ("needless", |_, _| panic!("asked after a success")),
    ];
    assert_eq!(fs::read(source::obtain(&PIN, None, cache.path(), &downloads).unwrap()).unwrap(), CONTENT);
}

#[test]
fn a_named_file_comes_first_and_must_verify() {
    let folder = tempdir().unwrap();
    saved(folder.path(), PIN.file, CONTENT).unwrap();
    let good = saved(folder.path(), "good", CONTENT).unwrap();
    assert_eq!(source::obtain(&PIN, Some(good.clone()), folder.path(), &[]).unwrap(), good);
    for bad in [saved(folder.path(), "bad", b"xyz").unwrap(), folder.path().join("absent")] {
        let error = source::obtain(&PIN, Some(bad.clone()), folder.path(), &[]).unwrap_err().to_string();
        assert!(error.starts_with(&format!("cannot use {}", bad.display())), "{error}");
    }
}

#[test]
fn a_failed_build_leaves_no_entry() {
    let root = tempdir().unwrap();
    let failed = cache::entry(root.path(), "key", |_, output| saved(output, "half", b"").and(Err("broke".into())));
    assert_eq!(failed.unwrap_err().to_string(), "broke");
    assert_eq!(names_in(root.path()), ["key.lock"]);
    let entry = cache::entry(root.path(), "key", |_, output| saved(output, "whole", b"").map(drop)).unwrap();
    assert_eq!(names_in(&entry), ["whole"]);
}

#[test]
fn builds_that_start_together_run_once() {
    let (root, made, start) = (tempdir().unwrap(), AtomicUsize::new(0), Barrier::new(4));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                start.wait();
                let make = |_: &Path, output: &Path| {
                    made.fetch_add(1, Ordering::SeqCst);
                    saved(output, "whole", b"").map(drop)
                };
                assert_eq!(names_in(&cache::entry(root.path(), "key", make).unwrap()), ["whole"]);
            });
        }
    });
    assert_eq!(made.into_inner(), 1);
}

#[test]
fn a_build_does_not_wait_for_another_entry_or_disturb_it() {
    let root = tempdir().unwrap();
    let outer = cache::entry(root.path(), "slow", |_, output| {
        cache::entry(root.path(), "quick", |_, _| Ok(()))?;
        saved(output, "whole", b"").map(drop)
    });
    assert_eq!(names_in(&outer.unwrap()), ["whole"]);
}

#[test]
fn make_is_given_a_path_that_needs_no_quoting() {
    let root = tempdir().unwrap();
    let entry = cache::entry(&root.path().join("my cache"), "key", |scratch, _| {
        assert!(!scratch.to_string_lossy().contains(' '));
        Ok(())
    });
    assert!(entry.unwrap().ends_with("my cache/key"));
}

#[test]
fn an_unusable_cache_folder_is_named() {
    let folder = tempdir().unwrap();
    let root = saved(folder.path(), "a file", b"").unwrap().join("cache");
    let error = cache::entry(&root, "key", |_, _| Ok(())).unwrap_err().to_string();
    assert!(error.contains("a file/cache") && error.contains("hint: set DAPPER_BUILD_CACHE"), "{error}");
}

#[test]
fn the_key_follows_a_patch_but_not_its_header() {
    let key = |text: &str| {
        let folder = tempdir().unwrap();
        saved(folder.path(), "01.patch", text.as_bytes()).unwrap();
        Recipe::patched(folder.path()).unwrap().key()
    };
    assert_eq!(key("Why\ndiff a b\n+1\n"), key("Reworded\ndiff a b\n+1\n"));
    assert_ne!(key("Why\ndiff a b\n+1\n"), key("Why\ndiff a b\n+2\n"));
    assert_ne!(key("Why\ndiff a b\n+1\n"), Recipe::stock().key());
}

/// Runs the calling test again in a process of its own, where `STEP_FOLDER` is set to `folder`.
fn again(folder: &Path) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]).env("STEP_FOLDER", folder);
    command.stdin(Stdio::null());
    command
}

fn printed(output: std::io::Result<Output>) -> String {
    String::from_utf8(output.unwrap().stdout).unwrap()
}

#[test]
fn what_a_killed_build_left_is_cleared() {
    if let Some(root) = env::var_os("STEP_FOLDER") {
        cache::entry(root.as_ref(), "key", |_, output| saved(output, "half", b"").map(|_| std::process::exit(9)))
            .unwrap();
    }
    let root = tempdir().unwrap();
    assert_eq!(again(root.path()).output().unwrap().status.code(), Some(9));
    assert!(names_in(root.path()).iter().any(|name| name.contains("unfinished")));
    let entry = cache::entry(root.path(), "key", |_, output| saved(output, "whole", b"").map(drop)).unwrap();
    assert_eq!(names_in(&entry), ["whole"]);
    assert_eq!(names_in(root.path()), ["key", "key.lock"]);
}

#[test]
fn preflight_names_the_packages_to_install() {
    if let Some(entry) = env::var_os("STEP_FOLDER") {
        println!(
            "{:?} {:?}",
            preflight::check_tools().map_err(|it| it.to_string()),
            preflight::warnings(entry.as_ref())
        );
        return;
    }
    let folder = tempdir().unwrap();
    let check = |variable: &str, value: &str| printed(again(folder.path()).env(variable, value).output());
    assert!(check("CPPFLAGS", "").contains("Ok(())"));

    for header in ["ffi.h", "sqlite3.h", "lzma.h"] {
        saved(folder.path(), header, b"#error absent\n").unwrap();
    }
    let said = check("CPPFLAGS", &format!("-I{}", folder.path().display()));
    assert!(said.contains("without ffi.h, sqlite3.h") && said.contains("install libffi-dev libsqlite3-dev`"), "{said}");
    assert!(said.contains("no `lzma` module; to get it, install liblzma-dev"), "{said}");

    let said = check("CC", "no-such-compiler");
    assert!(said.contains("without a C compiler") && said.contains("install build-essential libssl-dev"), "{said}");

    symlink("/bin/sh", folder.path().join("sh")).unwrap();
    fs::set_permissions(
        saved(folder.path(), "cc", b"#!/bin/sh\nread a; read b\n").unwrap(),
        PermissionsExt::from_mode(0o755),
    )
    .unwrap();
    let said = printed(again(folder.path()).env("PATH", folder.path()).env_remove("CC").output());
    assert!(
        said.contains("without make, patch, tar, xz") && said.contains("install make patch tar xz-utils`"),
        "{said}"
    );
}
