//! The attached client, and how it writes paths and lines.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::events::Reported;
use crate::dap::capabilities::Client;
use crate::dap::config::{Debugging, PathMapping};
use crate::dap::wire::Peer;
use crate::debug::files::real_path;
use crate::debug::{Outcome, lock};

const NOT_IN_URIS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'<').add(b'>').add(b'?');

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Source {
    pub path: String,
    pub source_reference: usize,
}

/// Things that the client knows by a number, from 1.
pub struct Numbered<T>(Mutex<Vec<T>>);

impl<T: Clone + PartialEq> Numbered<T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    pub fn number(&self, thing: T) -> usize {
        let mut things = lock(&self.0);
        1 + things.iter().position(|other| *other == thing).unwrap_or_else(|| {
            things.push(thing);
            things.len() - 1
        })
    }

    pub fn get(&self, number: usize) -> Option<T> {
        lock(&self.0).get(number.checked_sub(1)?).cloned()
    }
}

pub struct Editor {
    pub client: Peer,
    pub is_debugging: bool,
    /// Whether the client is our own adapter, which started the program.
    pub is_launched: bool,
    pub takes_invalidations: bool,
    pub first_column: usize,
    first_line: u32,
    uses_uris: bool,
    mappings: Vec<PathMapping>,
    /// By real path, how the client has written the files that it has set breakpoints in.
    spellings: Mutex<BTreeMap<PathBuf, PathBuf>>,
    /// The files that the client cannot open by itself.
    references: Numbered<PathBuf>,
    pub goto_targets: Numbered<(PathBuf, u32)>,
    pub reported: Mutex<Reported>,
}

/// Whether it is a path such as `C:\src` or `\\host\share`.
fn is_windows(path: &str) -> bool {
    path.get(1..2) == Some(":") || path.starts_with("\\\\")
}

impl PathMapping {
    fn to_remote(&self, local: &str) -> Option<PathBuf> {
        let root = self.local_root.trim_end_matches(['/', '\\']);
        let (start, rest) = local.split_at_checked(root.len())?;
        let (is_inside, rest) = match is_windows(root) {
            true => (start.replace('\\', "/").eq_ignore_ascii_case(&root.replace('\\', "/")), rest.replace('\\', "/")),
            false => (start == root, rest.into()),
        };
        Some(self.remote_root.join(rest.strip_prefix('/').filter(|_| is_inside)?))
    }

    fn to_local(&self, remote: &Path) -> Option<String> {
        let rest = remote.strip_prefix(&self.remote_root).ok()?.to_string_lossy();
        let local = format!("{}/{rest}", self.local_root.trim_end_matches(['/', '\\']));
        Some(if is_windows(&local) { local.replace('/', "\\") } else { local })
    }
}

impl Editor {
    pub fn new(client: Peer, abilities: &Client, debugging: &Debugging, is_launched: bool) -> Self {
        let mut mappings = debugging.path_mappings.clone();
        for PathMapping { remote_root, .. } in &mut mappings {
            *remote_root = std::path::absolute(&remote_root).unwrap_or_default();
        }
        Self {
            client,
            is_debugging: !debugging.no_debug,
            is_launched,
            takes_invalidations: abilities.supports_invalidated_event,
            first_column: abilities.columns_start_at1.unwrap_or(true).into(),
            first_line: abilities.lines_start_at1.unwrap_or(true).into(),
            uses_uris: abilities.path_format == "uri",
            mappings,
            spellings: Mutex::default(),
            references: Numbered::new(),
            goto_targets: Numbered::new(),
            reported: Mutex::default(),
        }
    }

    pub fn our_line(&self, line: u32) -> u32 {
        line.saturating_add(1 - self.first_line)
    }

    pub fn its_line(&self, line: u32) -> u32 {
        line.saturating_sub(1 - self.first_line)
    }

    pub fn our_path(&self, source: &Source) -> Outcome<PathBuf> {
        if source.path.is_empty() {
            return Ok(self.references.get(source.source_reference).ok_or("Missing source path")?);
        }
        let path = match source.path.strip_prefix("file://") {
            Some(rest) => OsString::from_vec(percent_decode_str(rest).collect()).into(),
            None => PathBuf::from(&source.path),
        };
        let mappings = self.mappings.iter().filter_map(|it| Some((it.local_root.len(), it.to_remote(path.to_str()?)?)));
        Ok(mappings.max_by_key(|(length, _)| *length).map_or(path.clone(), |(_, remote)| remote))
    }

    pub fn note_spelling(&self, path: &Path) {
        if path.is_absolute() {
            lock(&self.spellings).insert(real_path(path), path.into());
        }
    }

    /// The program may reach a file through a link or `..`, and an editor would take that for another file.
    fn respell(&self, path: &Path) -> PathBuf {
        let (spellings, climbs) = (lock(&self.spellings), path.components().any(|part| part == Component::ParentDir));
        let may_be_known = spellings.keys().any(|real| real.file_name() == path.file_name());
        let real = (path.is_absolute() && (climbs || may_be_known)).then(|| real_path(path));
        let known = real.as_ref().and_then(|real| spellings.get(real).cloned());
        known.or(real.filter(|_| climbs)).unwrap_or_else(|| path.into())
    }

    fn mapped(&self, path: &Path) -> Option<String> {
        let mappings =
            self.mappings.iter().filter_map(|it| Some((it.remote_root.as_os_str().len(), it.to_local(path)?)));
        mappings.max_by_key(|(length, _)| *length).map(|(_, local)| local)
    }

    pub fn its_path(&self, path: &Path) -> String {
        let path = &self.respell(path);
        let local = self.mapped(path).map_or_else(|| path.into(), PathBuf::from);
        match self.uses_uris && path.is_absolute() {
            true => format!("file://{}", percent_encode(local.as_os_str().as_bytes(), NOT_IN_URIS)),
            false => local.to_string_lossy().into_owned(),
        }
    }

    /// A `Source`. One that the client has no file for gets a reference, by which it can ask for the text.
    pub fn source(&self, path: &Path) -> Value {
        let path = &self.respell(path);
        let has_file =
            path.is_absolute() && path.to_str().is_some() && (self.mappings.is_empty() || self.mapped(path).is_some());
        json!({
            "name": path.file_name().unwrap_or_default().to_string_lossy(),
            "path": self.its_path(path),
            "sourceReference": (!has_file).then(|| self.references.number(path.into())),
        })
    }

    pub fn referenced(&self, reference: usize) -> Option<PathBuf> {
        self.references.get(reference)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_covers_whole_folders_in_the_clients_style() {
        let unix = PathMapping { local_root: "/home/me/shop/".into(), remote_root: "/srv".into() };
        assert_eq!(unix.to_remote("/home/me/shop/a/b.py"), Some("/srv/a/b.py".into()));
        assert_eq!(unix.to_remote("/home/me/shopping/b.py"), None);
        assert_eq!(unix.to_local(Path::new("/srv2/b.py")), None);
        let windows = PathMapping { local_root: r"C:\Shop".into(), remote_root: "/srv".into() };
        assert_eq!(windows.to_remote(r"c:\shop\a\B.py"), Some("/srv/a/B.py".into()));
        assert_eq!(windows.to_local(Path::new("/srv/a/B.py")).as_deref(), Some(r"C:\Shop\a\B.py"));
    }
}
