//! Listing only a part of a table that has very many files in partitions.

use std::path::Path;

use evenkeel_common::Result;

use crate::io::is_url;
use crate::lake;
use crate::listing::{Listing, Location, PartitionFilter, Roots};

/// At each depth, an outline looks into this many partitions, the first and the last among them.
const OUTLINE_PARTITIONS: usize = 4;
/// A table of about this many files is opened whole within a second: on a disk, and in a store.
const WHOLE_FILES_MAX: [f64; 2] = [16_384.0, 1024.0];

/// Which of a table's files are wanted.
#[derive(Clone, Debug)]
pub enum Scope {
    /// All.
    All,
    /// Enough to tell its columns: all of them, unless they are very many. Then one from each of a few partitions.
    Outline,
    /// Those in the partitions that a filter does not rule out.
    Passing(PartitionFilter),
}

impl Scope {
    pub(super) fn list(&self, location: &Location, roots: &Roots) -> Result<Listing> {
        let mut listed_share = 1.0;
        let mut listing = location.list(roots, &mut |folders: &[&Path]| match self {
            Self::All => vec![true; folders.len()],
            Self::Passing(filter) => filter.may_pass(folders),
            Self::Outline => {
                let is_chosen =
                    |at| (0..OUTLINE_PARTITIONS).any(|nth| nth * (folders.len() - 1) / (OUTLINE_PARTITIONS - 1) == at);
                listed_share *= (OUTLINE_PARTITIONS as f64 / folders.len() as f64).min(1.0);
                (0..folders.len()).map(is_chosen).collect()
            }
        })?;
        lake::strays::refuse(&roots.storage, &location.base, &listing)?;
        if matches!(self, Self::Outline) && !listing.unlisted.is_empty() {
            if listing.files.len() as f64 / listed_share <= WHOLE_FILES_MAX[usize::from(is_url(&location.base))] {
                return Self::All.list(location, roots);
            }
            listing.files.dedup_by(|(a, _), (b, _)| a.parent() == b.parent());
        }
        Ok(listing)
    }
}
