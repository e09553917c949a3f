//! Building a hot bucket on many workers. Each groups a piece of its rows by key. The pieces are then merged by their
//! runs of equal keys, which are few and long, so the one worker that does it mostly copies memory.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayData, ArrayRef, AsArray, MutableArrayData, RecordBatch, UInt32Array, make_array};
use arrow::datatypes::UInt32Type;
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::Keys;

use super::bucket::{Bucket, check_size};
use crate::kernels::gather::{Parts, RowAddress};

/// The rows of one key in one piece.
struct Run {
    hash: u64,
    piece: u32,
    rows: Range<u32>,
}

/// How a piece is indexed. An index for a range of keys would be as large for each piece as for the whole.
pub fn piece_keys(keys: &Keys) -> Keys {
    Keys { range: None, ..keys.clone() }
}

fn runs_of(bucket: &Bucket, piece: u32) -> Vec<Run> {
    let (mut runs, mut collisions) = (Vec::new(), bucket.collisions.iter().copied().peekable());
    for (key, hash) in bucket.index.hashes.iter().copied().enumerate() {
        let (mut start, end) = (bucket.first_row(key), bucket.first_row(key + 1));
        while start < end {
            let next = collisions.next_if(|row| *row < end).unwrap_or(end);
            runs.push(Run { hash, piece, rows: std::mem::replace(&mut start, next)..next });
        }
    }
    runs
}

/// `compared` are the keys that equal hashes do not prove equal.
pub fn merge(pieces: &[Bucket], keys: &Keys, compared: &[usize]) -> Result<Bucket> {
    check_size(pieces.iter().map(|piece| piece.rows.num_rows()).sum())?;
    let runs = Vec::from_iter(pieces.iter().zip(0..).flat_map(|(bucket, piece)| runs_of(bucket, piece)));
    let column = |at: usize| pieces.iter().map(move |piece| piece.rows.column(at));

    // First a bucket is built that has one row for each run: its keys, and then its number.
    let entries = Vec::from_iter(runs.iter().zip(0..).map(|(run, row)| (run.hash, RowAddress { part: 0, row })));
    let heads = Bucket::build(&entries, keys, &Vec::from_iter(0..compared.len()), |places| {
        let firsts = || {
            places
                .iter()
                .map(|at| &runs[at.row as usize])
                .map(|run| RowAddress { part: run.piece, row: run.rows.start })
        };
        let keys = compared.iter().map(|key| Parts::new(column(*key).cloned().collect()).gather(firsts()));
        let numbers: ArrayRef = Arc::new(UInt32Array::from_iter_values(places.iter().map(|at| at.row)));
        let columns = keys.chain([Ok(numbers)]).collect::<Result<Vec<_>>>()?;
        Ok(RecordBatch::try_from_iter(columns.into_iter().map(|column| ("", column)))?)
    })?;

    let order = heads.rows.column(compared.len()).as_primitive::<UInt32Type>().values();
    let ordered = || order.iter().map(|number| &runs[*number as usize]);
    let mut offsets = vec![0];
    ordered().for_each(|run| offsets.push(offsets[offsets.len() - 1] + run.rows.len() as u32));
    let rows = offsets[runs.len()] as usize;
    let copy = |at: usize| {
        let sources = Vec::from_iter(column(at).map(|column| column.to_data()));
        let mut copy = MutableArrayData::new(sources.iter().collect::<Vec<&ArrayData>>(), false, rows);
        ordered()
            .try_for_each(|run| copy.try_extend(run.piece as usize, run.rows.start as usize, run.rows.end as usize))?;
        Ok(make_array(copy.freeze()))
    };
    let schema = pieces[0].rows.schema_ref();
    let rows = batch_of(schema, (0..schema.fields().len()).map(copy).collect::<Result<_>>()?, rows)?;
    let starts = (0..=heads.index.keys()).map(|key| offsets[heads.first_row(key) as usize]).collect();
    let collisions = heads.collisions.iter().map(|run| offsets[*run as usize]).collect();
    Ok(Bucket::new(heads.index, starts, collisions, rows))
}

#[cfg(test)]
mod tests {
    use arrow::array::StringViewArray;
    use evenkeel_common::plan::KeyRange;

    use super::*;
    use crate::kernels::batches::take_rows;

    #[test]
    fn merged_pieces_are_the_bucket_that_one_worker_builds() {
        let names = ["hot, and too long for a view", "b", "hot, and too long for a view", "cc", "d", "ee", "fff"];
        let all = Vec::from_iter((0..60).map(|row| names[row * row % 11 % 7]));
        let rows =
            RecordBatch::try_from_iter([("k", Arc::new(StringViewArray::from(all.clone())) as ArrayRef)]).unwrap();
        // Keys of one length collide.
        let entries =
            Vec::from_iter(all.iter().zip(0..).map(|(key, row)| (key.len() as u64, RowAddress { part: 0, row })));
        let build = |entries: &[_], keys: &Keys| {
            let gather = |places: &[RowAddress]| take_rows(&rows, &places.iter().map(|place| place.row).collect());
            Bucket::build(entries, keys, &[0], gather).unwrap()
        };
        for range in [None, Some(KeyRange { least: 0, bits: 6 })] {
            let keys = Keys { columns: vec![0], nulls_match: false, bucket_bits: 0, range };
            let pieces =
                [&entries[..1], &entries[1..25], &entries[25..]].map(|entries| build(entries, &piece_keys(&keys)));
            let (merged, whole) = (merge(&pieces, &keys, &[0]).unwrap(), build(&entries, &keys));
            assert!(!whole.collisions.is_empty());
            let parts = |it: Bucket| (it.index.directory, it.index.hashes, it.starts, it.collisions, it.rows);
            assert_eq!(parts(merged), parts(whole));
        }
    }
}
