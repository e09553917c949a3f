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

use self::partitions::is_partition;
pub use self::partitions::{PartitionFilter, partition_path};
pub use self::roots::Roots;
use crate::formats::kind::name_and_kind;
use crate::io::{Entry, PathKind, Storage, is_url};

/// Also ends a circle of symbolic links.
const FOLDER_DEPTH_MAX: usize = 16;
const LISTINGS_AT_ONCE: usize = 64;
/// On a disk, a thread is worth starting for this many folders.
const FOLDERS_PER_THREAD: usize = 64;
/// A request lists a thousand objects. So where this many folders are all wanted, their parents are listed to the bottom.
const SINGLE_LISTINGS_MAX: usize = 2048;
const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: true };

/// Hidden files, markers such as `_SUCCESS`, and what file managers and editors leave about.
pub fn is_passed_over(name: &std::ffi::OsStr) -> bool {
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
#[derive(Default)]
pub(crate) struct Listing {
    /// The table's files, in name order.
    pub files: Vec<(PathBuf, FileVersion)>,
    /// In an object store, every key and prefix that was seen, hidden ones included.
    pub keys: BTreeSet<PathBuf>,
    /// The folders named `key=value` that have not been looked into.
    pub unlisted: Vec<PathBuf>,
}

/// Tells which of some partitions' folders are wanted. They are of one depth, and are given by their paths below the table.
pub(crate) type Choice<'a> = &'a mut dyn FnMut(&[&Path]) -> Vec<bool>;

/// A place where a table's files are.
#[derive(Debug)]
pub(crate) struct Location {
    /// A file or a folder.
    pub base: PathBuf,
    /// What a path under it must match, or be in a folder that does.
    pub pattern: Option<Pattern>,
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

    /// The files that are there now, but for those in the partitions that `choose` does not want.
    pub fn list(&self, roots: &Roots, choose: Choice) -> Result<Listing> {
        let (mut all, mut folders, mut is_recursive) = (Listing::default(), vec![self.base.clone()], false);
        while !folders.is_empty() {
            let (is_url, mut partitions) = (is_url(&self.base), Vec::new());
            let at_once = LISTINGS_AT_ONCE.min(if is_url { usize::MAX } else { folders.len() / FOLDERS_PER_THREAD });
            for Listing { files, keys, unlisted } in roots.storage.map(&folders, at_once, |folder| {
                let mut found = Listing::default();
                match is_url {
                    true => self.list_objects(folder, is_recursive, roots),
                    false => self.walk(folder, roots, &mut found).map(|()| found),
                }
            })? {
                all.files.extend(files);
                all.keys.extend(keys);
                partitions.extend(unlisted);
            }
            let mut is_wanted = choose(&Vec::from_iter(partitions.iter().map(|it| self.below(it)))).into_iter();
            let (wanted, unwanted): (Vec<_>, Vec<_>) =
                partitions.into_iter().partition(|_| is_wanted.next() == Some(true));
            is_recursive = is_url && unwanted.is_empty() && wanted.len() > SINGLE_LISTINGS_MAX;
            folders = if is_recursive { folders } else { wanted };
            all.unlisted.extend(unwanted);
        }
        all.files.sort_by(|(a, _), (b, _)| a.cmp(b));
        all.files.dedup_by(|(a, _), (b, _)| a == b);
        strays::pass_over_descriptions(&mut all.files);
        match &self.pattern {
            Some(pattern) if all.files.is_empty() && all.unlisted.is_empty() => {
                Err(Error::file(&self.base.join(pattern.as_str()), "no file matches"))
            }
            _ => Ok(all),
        }
    }

    /// What is under a URL. Unless it `is_recursive`, folders that are all partitions are not looked into.
    fn list_objects(&self, url: &Path, is_recursive: bool, roots: &Roots) -> Result<Listing> {
        let (store, fault) = (&roots.storage.store, |cause| Error::file(url, cause));
        let is_seen = |path: &Path| !self.below(path).iter().any(is_passed_over);
        let may_be_file = url == self.base && name_and_kind(url).1.is_some();
        let mut entries = if is_recursive || may_be_file { Vec::new() } else { store.entries(url).map_err(fault)? };
        let is_other_folder = |(path, version): &Entry| version.is_none() && is_seen(path) && !is_partition(path);
        if (entries.is_empty() && (url == self.base || is_recursive)) || entries.iter().any(is_other_folder) {
            entries = store.objects(url).map_err(fault)?.into_iter().map(|(path, it)| (path, Some(it))).collect();
        }
        let mut found = Listing { keys: entries.iter().map(|(path, _)| path.clone()).collect(), ..Listing::default() };
        for (path, version) in entries.into_iter().filter(|(path, _)| is_seen(path)) {
            // An empty object stands for a folder, unless it is named like a data file and has nothing under it.
            let is_data = |version: FileVersion| {
                let next = || found.keys.range::<Path, _>((Bound::Excluded(&*path), Bound::Unbounded)).next();
                version.bytes > 0
                    || (name_and_kind(&path).1.is_some() && next().is_none_or(|next| !next.starts_with(&path)))
            };
            match version {
                None => found.unlisted.push(path),
                Some(version) if is_data(version) && self.matches(&path) => found.files.push((path, version)),
                Some(_) => {}
            }
        }
        Ok(found)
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

    /// Adds what is at a path on a disk, without looking into the partitions below it.
    fn walk(&self, path: &Path, roots: &Roots, found: &mut Listing) -> Result<()> {
        limits::check()?;
        let (is_wanted, depth) = (self.matches(path), self.below(path).iter().count());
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
            PathKind::File(version) => found.files.push((path.to_owned(), version)),
            PathKind::Other => return Err(Error::file(path, "it is neither a regular file nor a folder")),
            PathKind::Folder if depth == FOLDER_DEPTH_MAX => {
                return Err(Error::file(path, format!("folders are nested more than {FOLDER_DEPTH_MAX} deep")));
            }
            PathKind::Folder => {
                for (entry, is_folder) in entries(&roots.storage, path)? {
                    match is_folder && is_partition(&entry) {
                        true => found.unlisted.push(entry),
                        false => self.walk(&entry, roots, found)?,
                    }
                }
            }
        }
        Ok(())
    }
}
