//! Sorting, as a samplesort whose buckets are sorted in cache.
//!
//! ```text
//!  rows ─► Sample ─► Distribute ─► RangeBuckets ─► Sort ─► Concatenate
//!          └─ only on several nodes ─┘                     └ likewise
//! ```
//!
//! [`Sample`] and [`Distribute`] give each node some ranges of the order. [`RangeBuckets`] splits a node's rows further,
//! until every bucket is small, and tells all nodes the buckets' sizes. From those, [`Sort`] knows each bucket's place
//! in the result, so it sorts only the buckets that OFFSET and LIMIT leave, on any worker of any node. A window uses
//! the same buckets.

mod buckets;
mod distribute;
mod output;
mod split;
mod top_n;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;
use evenkeel_common::Result;

pub use self::buckets::RangeBuckets;
pub use self::distribute::{Distribute, Sample};
pub use self::output::{Concatenate, Sort};
pub use self::top_n::{TopBound, TopN};
use crate::kernels::batches::{compact, detach};
use crate::spill::Buckets;

/// Takes in rows that have a number after their `width` own columns. Each run in which that number rises by `step`
/// goes to the bucket of its first number.
pub fn add_numbered(buckets: &Buckets, batch: &RecordBatch, width: usize, step: u64) -> Result<()> {
    let (rows, mut start) = (compact(&batch.project(&Vec::from_iter(0..width))?)?, 0);
    for run in batch.column(width).as_primitive::<UInt64Type>().values().chunk_by(|one, next| one + step == *next) {
        let own = rows.slice(start, run.len());
        buckets.add(run[0], if run.len() < rows.num_rows() && buckets.may_run_short() { detach(&own)? } else { own });
        start += run.len();
    }
    Ok(())
}
