//! The files that a path stands for: itself, those in a folder, or those that a pattern matches.

pub(crate) mod partitions;
mod roots;
pub(crate) mod strays;

use std::collections::BTreeSet;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result, limits};
use glob::{MatchOptions, Pattern};

pub use self::roots::Roots;
use crate::formats::kind::name_and_kind;
use crate::io::{PathKind, Storage, is_url};

/// Also ends a circle of symbolic links.
const FOLDER_DEPTH_MAX: usize = 16;
const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: true };

/// Hidden files, markers such as `_SUCCESS`, and what file managers and editors leave about.
fn is_passed_over(name: &std::ffi::OsStr) -> bool {
    let name = name.to_string_lossy().to_lowercase();
    (name.starts_with(['.', '_', '~']) && !name.contains('='))
        || name.ends_with("_$folder$")
        || ["thumbs.db", "desktop.ini"].contains(&name.as_str())
}

/// What is in a folder, in name order, each with whether it is a folder itself.
pub(crate) fn entries(storage: &Storage, folder: &Path) -> Result<Vec<(PathBuf, bool)>> {
    let mut entries = storage.entries(folder)?;
    entries.retain(|(path, _)| !path.file_name().is_some_and(is_passed_over));
    entries.sort();
    Ok(entries)
}

/// What was found at a location.
pub(crate) struct Listing {
    /// The table's files, in name order.
    pub files: Vec<(PathBuf, FileVersion)>,
    /// In an object store, every key under the location, hidden ones included.
    pub keys: Option<BTreeSet<PathBuf>>,
}

/// A place where a table's files are.
#[derive(Debug)]
pub(crate) struct Location {
    /// A file or a folder.
    pub base: PathBuf,
    /// What a path under it must match, or be in a folder that does.
    pattern: Option<Pattern>,
}

impl Location {
    pub fn new(path: &Path, roots: &Roots) -> Result<Self> {
        let is_wild = |part: &Path| part.to_string_lossy().contains(['*', '?', '[']);
        // A name such as `sales [old].csv` means itself, if there is such a file.
        let plain = roots.admit(path);
        if !is_wild(path) || (plain.is_ok() && !is_url(path)) {
            return plain.map(|base| Self { base, pattern: None });
        }
        let base = path.ancestors().find(|base| !is_wild(base)).unwrap_or(Path::new(""));
        let pattern = Pattern::new(&path.strip_prefix(base).unwrap_or(path).to_string_lossy());
        let base = roots.admit(if base.as_os_str().is_empty() { Path::new(".") } else { base })?;
        Ok(Self { base, pattern: Some(pattern.map_err(|cause| Error::file(path, cause))?) })
    }

    /// The files that are there now, in name order.
    pub fn list(&self, roots: &Roots) -> Result<Listing> {
        let (mut files, mut keys) = (Vec::new(), None);
        if is_url(&self.base) {
            let is_seen = |path: &Path| !self.below(path).iter().any(is_passed_over);
            files = roots.storage.store.objects(&self.base).map_err(|cause| Error::file(&self.base, cause))?;
            let all: &BTreeSet<_> = keys.insert(files.iter().map(|(path, _)| path.clone()).collect());
            // An empty object stands for a folder, unless it is named like a data file and has nothing under it.
            let is_data = |path: &Path, version: &FileVersion| {
                let next = || all.range::<Path, _>((Bound::Excluded(path), Bound::Unbounded)).next();
                version.bytes > 0
                    || (name_and_kind(path).1.is_some() && next().is_none_or(|next| !next.starts_with(path)))
            };
            files.retain(|(path, version)| is_seen(path) && is_data(path, version) && self.matches(path));
        } else {
            self.walk(&self.base, 0, roots, &mut files)?;
        }
        strays::pass_over_descriptions(&mut files);
        match &self.pattern {
            Some(pattern) if files.is_empty() => Err(Error::file(&self.base.join(pattern.as_str()), "no file matches")),
            _ => Ok(Listing { files, keys }),
        }
    }

    /// The part of a file's path that is under the base.
    pub fn below<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.base).unwrap_or(Path::new(""))
    }

    fn matches(&self, path: &Path) -> bool {
        let matches = |pattern: &Pattern| {
            self.below(path)
                .ancestors()
                .any(|part| part.file_name().is_some() && pattern.matches_path_with(part, MATCHING))
        };
        self.pattern.as_ref().is_none_or(matches)
    }

    fn walk(&self, path: &Path, depth: usize, roots: &Roots, files: &mut Vec<(PathBuf, FileVersion)>) -> Result<()> {
        limits::check()?;
        let is_wanted = self.matches(path);
        let leads_on =
            |pattern: &Pattern| pattern.as_str().contains("**") || depth < pattern.as_str().split('/').count();
        if !(is_wanted
            || matches!(roots.storage.disk.kind(path), Ok(PathKind::Folder))
                && self.pattern.as_ref().is_some_and(leads_on))
        {
            return Ok(());
        }
        match roots.storage.disk.kind(&roots.admit(path)?).map_err(|cause| Error::file(path, cause))? {
            // A link keeps its own name, which may be a partition's.
            PathKind::File(version) => files.push((path.to_owned(), version)),
            PathKind::Other => return Err(Error::file(path, "it is neither a regular file nor a folder")),
            PathKind::Folder if depth == FOLDER_DEPTH_MAX => {
                return Err(Error::file(path, format!("folders are nested more than {FOLDER_DEPTH_MAX} deep")));
            }
            PathKind::Folder => {
                for (entry, _) in entries(&roots.storage, path)? {
                    self.walk(&entry, depth + 1, roots, files)?;
                }
            }
        }
        Ok(())
    }
}
