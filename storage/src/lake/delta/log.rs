//! Replaying a log up to some version.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result};

use super::actions::{Action, File, State};
use super::{LOG, checkpoint, schema, statistics};
use crate::lake::mapping::{logical_schema, physical_names};
use crate::lake::values::parsed;
use crate::lake::{AsOf, LakeFile, Snapshot, Statistics, at_once, damaged, read_whole, resolve};
use crate::listing::Roots;
use crate::listing::partitions::unescaped;

type LogFile = (PathBuf, FileVersion);

/// One table's log.
#[derive(Debug)]
pub struct Log {
    pub(super) roots: Roots,
    pub(super) table: PathBuf,
    /// A later version is replayed from here on.
    last: Mutex<Option<Arc<Version>>>,
}

#[derive(Debug)]
pub(super) struct Version {
    pub number: u64,
    pub state: State,
    /// The last file that was replayed. If that has changed, the table has been made anew.
    newest: LogFile,
    snapshot: OnceLock<Arc<Snapshot>>,
}

/// The files of a log, by version.
#[derive(Default)]
struct Listing {
    commits: BTreeMap<u64, LogFile>,
    /// Only those that have all their parts.
    checkpoints: BTreeMap<u64, Vec<LogFile>>,
}

/// A file's version, and the rest of its name.
fn numbered(name: &str) -> Option<(u64, Vec<&str>)> {
    let (number, rest) = name.split_once('.').filter(|(number, _)| number.len() == 20)?;
    Some((number.parse().ok()?, rest.split('.').collect()))
}

pub fn is_in_log(name: &str) -> bool {
    numbered(name).is_some()
}

impl Log {
    pub fn new(roots: &Roots, table: &Path) -> Self {
        Self { roots: roots.clone(), table: table.to_owned(), last: Mutex::default() }
    }

    pub(super) fn path_of(&self, version: u64, suffix: &str) -> PathBuf {
        self.table.join(LOG).join(format!("{version:020}.{suffix}"))
    }

    fn list(&self) -> Result<Listing> {
        let (folder, mut listing, mut parts) = (self.table.join(LOG), Listing::default(), BTreeMap::<_, Vec<_>>::new());
        for (path, version) in self.roots.storage.files_under(&folder)? {
            let name = path.strip_prefix(&folder).ok().and_then(Path::to_str).unwrap_or_default();
            let Some((number, rest)) = numbered(name) else { continue };
            let file = (path.clone(), version);
            match rest[..] {
                ["json"] => _ = listing.commits.insert(number, file),
                ["checkpoint", "parquet"] | ["checkpoint", _, "parquet" | "json"] => {
                    listing.checkpoints.insert(number, vec![file]);
                }
                ["checkpoint", _, count, "parquet"] => {
                    parts.entry((number, count.parse().ok())).or_default().push(file)
                }
                _ => {}
            }
        }
        let whole = parts.into_iter().filter(|((_, count), files)| *count == Some(files.len()));
        listing.checkpoints.extend(whole.map(|((number, _), files)| (number, files)));
        Ok(listing)
    }

    pub(super) fn actions(&self, (path, version): &LogFile) -> Result<Vec<Action>> {
        checkpoint::actions(path, read_whole(&self.roots.storage, &self.roots.admit(path)?, *version)?)
    }

    fn actions_of_all(&self, files: &[LogFile]) -> Result<Vec<Vec<Action>>> {
        self.roots.storage.map(files, at_once(&self.table), |file| self.actions(file))
    }

    /// The last version that was committed by a time. Commits tell their own times, which rise.
    fn version_at(&self, listing: &Listing, time_ms: i64) -> Result<u64> {
        let commits = Vec::from_iter(&listing.commits);
        let (mut low, mut high) = (0, commits.len());
        while low < high {
            let (middle, actions) = ((low + high) / 2, self.actions(commits[(low + high) / 2].1)?);
            let mut about = actions.into_iter().filter_map(|action| action.commit_info);
            let committed_ms = about.find_map(|it| it["inCommitTimestamp"].as_i64().or(it["timestamp"].as_i64()));
            let untimed = || Error::file(&commits[middle].1.0, "it does not tell its time; ask for a version");
            (low, high) = if committed_ms.ok_or_else(untimed)? <= time_ms { (middle + 1, high) } else { (low, middle) };
        }
        let found = low.checked_sub(1).map(|at| *commits[at].0);
        found.ok_or_else(|| Error::file(&self.table, "its log has no version from that time or before"))
    }

    /// None if the log is empty.
    pub(super) fn version(&self, as_of: AsOf) -> Result<Option<Arc<Version>>> {
        let listing = self.list()?;
        let Some(latest) = listing.commits.keys().chain(listing.checkpoints.keys()).copied().max() else {
            return Ok(None);
        };
        let number = match as_of {
            AsOf::Now => latest,
            AsOf::Time(time_ms) => self.version_at(&listing, time_ms)?,
            AsOf::Version(number) => {
                u64::try_from(number).ok().filter(|number| *number <= latest).ok_or_else(|| {
                    Error::file(&self.table, format!("it has no version {number}; the latest is {latest}"))
                })?
            }
        };
        let checkpoint = listing.checkpoints.range(..=number).next_back();
        let has_commits_after =
            |from: u64| listing.commits.range(from + 1..=number.max(from + 1)).count() as u64 >= number - from;
        let last = self.last.lock().unwrap_or_else(PoisonError::into_inner).clone().filter(|last| {
            let mut files =
                listing.commits.get(&last.number).into_iter().chain(checkpoint.into_iter().flat_map(|it| it.1));
            last.number <= number && files.any(|file| *file == last.newest) && has_commits_after(last.number)
        });
        let (mut state, first, mut newest) = match (last, checkpoint) {
            (Some(last), _) if last.number == number => return Ok(Some(last)),
            (Some(last), _) => (last.state.clone(), last.number + 1, None),
            (None, Some((number, files))) => (self.read_checkpoint(files)?, number + 1, files.first().cloned()),
            (None, None) => (State::default(), 0, None),
        };
        let missing =
            |version| Error::file(&self.table, format!("version {number} cannot be read: its log lacks {version}"));
        let commits = (first..=number).map(|at| listing.commits.get(&at).cloned().ok_or_else(|| missing(at)));
        let commits = commits.collect::<Result<Vec<_>>>()?;
        for some in commits.chunks(4 * at_once(&self.table)) {
            self.actions_of_all(some)?.into_iter().for_each(|actions| state.apply(actions));
        }
        newest = commits.last().cloned().or(newest);
        let newest = newest.expect("something was read");
        let version = Arc::new(Version { number, state, newest, snapshot: OnceLock::new() });
        *self.last.lock().unwrap_or_else(PoisonError::into_inner) = Some(version.clone());
        Ok(Some(version))
    }

    fn read_checkpoint(&self, files: &[LogFile]) -> Result<State> {
        let mut actions = Vec::from_iter(self.actions_of_all(files)?.into_iter().flatten());
        let sidecars = actions.iter().filter_map(|action| action.sidecar.as_ref()).map(|sidecar| {
            let path = resolve(&self.table.join(LOG).join("_sidecars"), &unescaped(&sidecar.path))?;
            Ok((path, FileVersion::of_length(sidecar.size_in_bytes)))
        });
        let sidecars = sidecars.collect::<Result<Vec<_>>>()?;
        actions.extend(self.actions_of_all(&sidecars)?.into_iter().flatten());
        let mut state = State::default();
        state.apply(actions);
        Ok(state)
    }

    pub fn snapshot(&self, as_of: AsOf) -> Result<Arc<Snapshot>> {
        let version = self.version(as_of)?.ok_or_else(|| Error::file(&self.table, "the table has gone"))?;
        if let Some(known) = version.snapshot.get() {
            return Ok(known.clone());
        }
        let (_, metadata) = version.state.readable(&self.table)?;
        let columns = schema::columns(&self.table, metadata)?;
        let key = |name: &String| columns.iter().position(|field| field.name().eq_ignore_ascii_case(name));
        let keys = metadata.partition_columns.iter().map(key).collect::<Option<Vec<_>>>();
        let (keys, types) =
            (keys.ok_or_else(|| damaged(&self.table, "a partition is no column"))?, logical_schema(&columns));
        let file = |file: &Arc<File>| {
            let value = |at: &usize| {
                let name = physical_names(&columns[*at]).next().unwrap_or_default();
                let text = file.partition_values.as_ref().and_then(|values| values.get(name)?.as_deref());
                let value = parsed(text.filter(|text| !text.is_empty()), types.field(*at).data_type());
                Ok((*at, value.map_err(|cause| damaged(&self.table, cause))?))
            };
            Ok(Arc::new(LakeFile {
                path: resolve(&self.table, &unescaped(&file.path))?,
                bytes: file.size.ok_or_else(|| damaged(&self.table, "a file has no size"))?,
                rows: statistics::rows(file.stats.as_deref()),
                partition: keys.iter().map(value).collect::<Result<_>>()?,
                deletions: file.deletion_vector.iter().map(|it| it.deletion(&self.table)).collect::<Result<_>>()?,
                statistics: Statistics::Delta(file.stats.clone()),
            }))
        };
        let files = version.state.files.values().map(file).collect::<Result<_>>()?;
        Ok(version.snapshot.get_or_init(|| Snapshot::new(columns.clone(), files)).clone())
    }
}
