//! Telling one version of a file from another.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

/// One version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileVersion {
    /// The file's length.
    pub bytes: u64,
    modified: u64,
    identity: Option<u64>,
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl FileVersion {
    /// `modified` is the time of the last write. `identity` is something that a writer cannot set back, such as an ETag.
    pub fn new(bytes: u64, modified: impl Hash, identity: Option<impl Hash>) -> Self {
        Self { bytes, modified: digest(modified), identity: identity.map(digest) }
    }

    /// Whether both are the same version: by their identities if both have one, and otherwise by their times.
    pub fn matches(self, other: Self) -> bool {
        let is_same = self.identity.zip(other.identity).map_or(self.modified == other.modified, |(a, b)| a == b);
        self.bytes == other.bytes && is_same
    }
}
