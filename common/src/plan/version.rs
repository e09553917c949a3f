//! Telling one version of a file from another.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

/// One version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileVersion {
    /// The file's length.
    pub bytes: u64,
    modified: Option<u64>,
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
        Self { bytes, modified: Some(digest(modified)), identity: identity.map(digest) }
    }

    /// Of a file that is never written again under its name, as a lake table's is.
    pub fn of_length(bytes: u64) -> Self {
        Self { bytes, modified: None, identity: None }
    }

    /// Whether both are the same version: by their identities if both have one, and otherwise by their times.
    pub fn matches(self, other: Self) -> bool {
        let telling = self.identity.zip(other.identity).or(self.modified.zip(other.modified));
        self.bytes == other.bytes && telling.is_none_or(|(a, b)| a == b)
    }
}
