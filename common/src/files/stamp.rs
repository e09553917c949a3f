//! Telling one version of a file from another.

use std::fs::Metadata;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// A file system's clock ticks coarsely, and another machine's is a little off.
const CLOCK_ERROR: Duration = Duration::from_millis(100);

/// One version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    /// The file's length.
    pub bytes: u64,
    /// A digest of the time at which it was written.
    modified: u64,
    /// A digest of what no writer can set back: an object's ETag, or a file's inode and the time of its last change.
    identity: Option<u64>,
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Stamp {
    pub(super) fn of_file(about: &Metadata) -> Self {
        // Losing its last name changes a file's inode, but not what an open handle reads.
        let identity = (about.nlink() > 0).then(|| digest((about.ino(), about.ctime(), about.ctime_nsec())));
        Self { bytes: about.len(), modified: digest((about.mtime(), about.mtime_nsec())), identity }
    }

    pub(super) fn of_object(bytes: u64, modified_s: i64, etag: Option<&str>) -> Self {
        let identity = etag.map(|etag| digest(etag.trim_start_matches("W/").trim_matches('"')));
        Self { bytes, modified: digest(modified_s), identity }
    }

    /// Whether both are of one version, as far as both tell.
    pub(super) fn matches(self, other: Self) -> bool {
        let is_same = self.identity.zip(other.identity).map_or(self.modified == other.modified, |(a, b)| a == b);
        self.bytes == other.bytes && is_same
    }
}

/// Whether the file at `path` was written since `moment`, or the path was made to lead to it.
pub(super) fn is_newer_than(path: &Path, moment: SystemTime) -> bool {
    let has_changed = |path: &Path| {
        let changed = |about: Metadata| Duration::new(about.ctime().max(0) as u64, about.ctime_nsec() as u32);
        path.symlink_metadata().map_or(true, |about| SystemTime::UNIX_EPOCH + changed(about) + CLOCK_ERROR >= moment)
    };
    // Moving a folder or a link into place changes both it and the folder that it is in.
    let was_moved = |step: &Path| has_changed(step) && step.parent().is_some_and(has_changed);
    let Ok(real) = path.canonicalize() else { return true };
    has_changed(&real) || path.ancestors().chain(real.ancestors()).any(was_moved)
}
