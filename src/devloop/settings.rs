//! How the dev loop behaves: the options of `run` that child processes inherit.

use std::path::{Path, PathBuf};

use glob::Pattern;
use serde::{Deserialize, Serialize};

use super::restart::Supervisor;

#[derive(clap::Args, Clone, Default, Serialize, Deserialize)]
pub struct Settings {
    /// Also watch the modules in this folder, even if it is installed, or this file of any kind
    #[arg(long, value_name = "PATH", value_parser = existing)]
    pub watch: Vec<PathBuf>,
    /// Leave alone the files and folders that match
    #[arg(long, value_name = "GLOB", value_parser = pattern)]
    pub ignore: Vec<String>,
    /// Find saves by polling, for container mounts and network drives
    #[arg(long)]
    pub poll: bool,
    /// Let running calls finish on their old code
    #[arg(long)]
    pub no_frame_update: bool,
    /// Print only warnings and errors
    #[arg(short, long, conflicts_with = "verbose")]
    pub quiet: bool,
    /// Say why each statement ran or was kept
    #[arg(short, long)]
    pub verbose: bool,
    /// Print one JSON object a line, on stderr
    #[arg(long)]
    pub json: bool,
    /// Print nothing about reloads, since the caller reports them.
    #[arg(skip)]
    pub silent: bool,
    #[arg(skip)]
    pub supervisor: Option<Supervisor>,
}

fn existing(text: &str) -> std::io::Result<PathBuf> {
    std::fs::metadata(text).and_then(|_| std::path::absolute(text))
}

fn pattern(text: &str) -> Result<String, glob::PatternError> {
    Pattern::new(text).map(|_| text.into())
}

/// The patterns of `--ignore`.
pub struct Ignored {
    /// One with no slash matches a name at any depth. The others match from `root`, unless they are absolute.
    patterns: Vec<Pattern>,
    root: PathBuf,
}

impl Ignored {
    pub fn new(patterns: &[String], root: &Path) -> Self {
        let tidy = patterns.iter().map(|text| text.trim_start_matches("./").trim_end_matches('/'));
        Self { patterns: tidy.filter_map(|text| Pattern::new(text).ok()).collect(), root: root.into() }
    }

    /// Whether the file, or a folder that it is in, matches.
    pub fn has(&self, file: &Path) -> bool {
        self.patterns.iter().any(|pattern| {
            let path =
                if pattern.as_str().starts_with('/') { file } else { file.strip_prefix(&self.root).unwrap_or(file) };
            let mut names = path.iter().map(Path::new);
            path.ancestors().any(|it| pattern.matches_path(it)) || names.any(|it| pattern.matches_path(it))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_names_folders_and_paths() {
        let ignores = |pattern: &str| {
            Ignored::new(&[pattern.into()], Path::new("/project")).has(Path::new("/project/shop/made/api_pb2.py"))
        };
        for pattern in ["*_pb2.py", "made", "made/", "./shop", "shop/made", "shop/**/*.py", "shop/*", "/project/shop"] {
            assert!(ignores(pattern), "{pattern}");
        }
        for pattern in ["api.py", "mad", "project", "made/shop", "/shop"] {
            assert!(!ignores(pattern), "{pattern}");
        }
    }
}
