//! Build rows that are not in a table. They carry their hashes, in memory, on disk and on their way to another node.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type, UInt64Type};
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};

use super::bucket::Bucket;
use crate::kernels::batches::compact;
use crate::kernels::gather::{Parts, RowAddress};
use crate::kernels::hash;
use crate::kernels::partition::Partition;

/// Small buckets are built together in one activation, up to about this many rows.
const STEP_ROWS: usize = 16_384;

/// The stored columns, then each row's *origin* if the join marks build rows, and then its hash. For a row that was evicted
/// from a built bucket, which still has its mark, the origin is its position there plus one. Otherwise it is zero.
pub fn hashed_schema(stored: &Schema, has_origins: bool) -> SchemaRef {
    let own = has_origins.then_some(("origin", DataType::UInt32)).into_iter().chain([("hash", DataType::UInt64)]);
    let own = own.map(|(name, to)| Arc::new(Field::new(name, to, true)));
    Arc::new(Schema::new(Vec::from_iter(stored.fields().iter().cloned().chain(own))))
}

/// Rows in the [`hashed_schema`]. They `have_marks` if they are a built bucket's.
pub fn with_hashes(schema: &SchemaRef, rows: &RecordBatch, hashes: Vec<u64>, have_marks: bool) -> Result<RecordBatch> {
    let mut columns = rows.columns().to_vec();
    if schema.fields().len() > columns.len() + 1 {
        let origins = (1..=hashes.len() as u32).map(|origin| origin * u32::from(have_marks));
        columns.push(Arc::new(UInt32Array::from_iter_values(origins)));
    }
    columns.push(Arc::new(UInt64Array::from(hashes)) as ArrayRef);
    batch_of(schema, columns, rows.num_rows())
}

pub fn hashes_of(hashed: &RecordBatch) -> &ScalarBuffer<u64> {
    hashed.column(hashed.num_columns() - 1).as_primitive::<UInt64Type>().values()
}

pub fn origins_of(hashed: &RecordBatch) -> &ScalarBuffer<u32> {
    hashed.column(hashed.num_columns() - 2).as_primitive::<UInt32Type>().values()
}

/// Sorts rows by bucket. Those that are not `valid` come after the last bucket.
pub fn by_bucket(hashes: &[u64], valid: Option<&NullBuffer>, bucket_bits: u8) -> Partition {
    let mut bucket_of_row: Vec<u16> = hashes.iter().map(|hash| hash::bucket_of(*hash, bucket_bits).0).collect();
    if let Some(valid) = valid {
        (!valid.inner()).set_indices().for_each(|row| bucket_of_row[row] = 1 << bucket_bits);
    }
    Partition::new(&bucket_of_row, (1 << bucket_bits) + 1)
}

/// A batch, with its runs of rows that have one bucket. They are long, since rows are sorted by bucket as they come.
pub struct Chunk {
    rows: RecordBatch,
    hashes: ScalarBuffer<u64>,
    runs: Vec<(BucketId, Range<u32>)>,
}

impl Chunk {
    pub fn new(rows: RecordBatch, hashes: ScalarBuffer<u64>, bucket_bits: u8) -> Self {
        let (bucket_of, mut end) = (|hash: &u64| hash::bucket_of(*hash, bucket_bits), 0);
        let runs = hashes.chunk_by(|a, b| bucket_of(a) == bucket_of(b)).map(|run| {
            end += run.len() as u32;
            (bucket_of(&run[0]), end - run.len() as u32..end)
        });
        Self { runs: runs.collect(), rows, hashes }
    }

    /// Of rows in the [`hashed_schema`].
    pub fn of_hashed(hashed: &RecordBatch, stored: &SchemaRef, bucket_bits: u8) -> Result<Self> {
        let rows = batch_of(stored, hashed.columns()[..stored.fields().len()].to_vec(), hashed.num_rows())?;
        Ok(Self::new(rows, hashes_of(hashed).clone(), bucket_bits))
    }
}

/// Rows of one bucket in one chunk.
struct Run {
    chunk: u32,
    rows: Range<u32>,
}

/// The chunks that buckets are being built from.
pub struct BuildInput {
    chunks: Vec<Chunk>,
    columns: Vec<Parts>,
    /// By bucket.
    runs: Vec<Vec<Run>>,
}

impl BuildInput {
    pub fn new(mut chunks: Vec<Chunk>, bucket_bits: u8) -> Self {
        let mut runs = Vec::from_iter((0..1 << bucket_bits).map(|_| Vec::new()));
        for (own, chunk) in chunks.iter_mut().zip(0..) {
            std::mem::take(&mut own.runs).into_iter().for_each(|(id, rows)| runs[id.index()].push(Run { chunk, rows }));
        }
        let column = |at| Parts::new(chunks.iter().map(|chunk| chunk.rows.column(at).clone()).collect());
        let columns = (0..chunks.first().map_or(0, |first| first.rows.num_columns())).map(column).collect();
        Self { chunks, columns, runs }
    }

    pub fn rows_in(&self, id: BucketId) -> usize {
        self.runs[id.index()].iter().map(|run| run.rows.len()).sum()
    }

    /// The buckets that have rows, in groups that are each large enough for an activation.
    pub fn groups(&self) -> Vec<Vec<BucketId>> {
        let ids = Vec::from_iter((0..self.runs.len()).filter(|at| !self.runs[*at].is_empty()).map(BucketId::at));
        let groups = reaching(STEP_ROWS, ids.iter().map(|id| self.rows_in(*id)));
        groups.into_iter().map(|group| ids[group].to_vec()).collect()
    }

    /// A bucket's runs, in pieces of about `piece_rows`.
    pub fn pieces(&self, id: BucketId, piece_rows: usize) -> Vec<Range<usize>> {
        reaching(piece_rows, self.runs[id.index()].iter().map(|run| run.rows.len()))
    }

    /// Builds one bucket. `compared` are the keys that equal hashes do not prove equal.
    pub fn build(&self, id: BucketId, keys: &Keys, compared: &[usize]) -> Result<Bucket> {
        self.build_piece(id, 0..self.runs[id.index()].len(), keys, compared)
    }

    /// The same, of some of its runs.
    pub fn build_piece(&self, id: BucketId, runs: Range<usize>, keys: &Keys, compared: &[usize]) -> Result<Bucket> {
        let runs = &self.runs[id.index()][runs];
        let mut entries = Vec::with_capacity(runs.iter().map(|run| run.rows.len()).sum());
        for Run { chunk, rows } in runs {
            let hashes = &self.chunks[*chunk as usize].hashes[rows.start as usize..rows.end as usize];
            entries.extend(hashes.iter().copied().zip(rows.clone().map(|row| RowAddress { part: *chunk, row })));
        }
        Bucket::build(&entries, keys, compared, |places| {
            let columns = self.columns.iter().map(|column| column.gather(places.iter().copied()));
            compact(&batch_of(self.chunks[0].rows.schema_ref(), columns.collect::<Result<_>>()?, places.len())?)
        })
    }
}

/// Groups neighbouring items, so that each group but the last has at least `least` rows.
fn reaching(least: usize, rows_of_items: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    let (mut groups, mut rows) = (Vec::<Range<usize>>::new(), 0);
    for (at, item_rows) in rows_of_items.enumerate() {
        match groups.last_mut() {
            Some(group) if rows < least => group.end = at + 1,
            _ => (_, rows) = (groups.push(at..at + 1), 0),
        }
        rows += item_rows;
    }
    groups
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, StringViewArray};
    use evenkeel_common::plan::KeyRange;
    use evenkeel_protocol::codec;

    use super::*;
    use crate::kernels::hash::Hashed;
    use crate::operators::join::table::HashTable;

    #[test]
    fn fuzzed_shipped_tables_are_probed_safely_or_refused() {
        let columns: [(&str, ArrayRef); 2] = [
            ("k", Arc::new(Int64Array::from(vec![1, 5, 5, 9, 40]))),
            ("v", Arc::new(StringViewArray::from(vec!["a"; 5]))),
        ];
        let rows = RecordBatch::try_from_iter(columns).unwrap();
        let kinds = [None, Some(KeyRange { least: 0, bits: 7 })].map(|range| Keys {
            columns: vec![0],
            nulls_match: false,
            bucket_bits: 0,
            range,
        });
        let shipped = |keys: &Keys| {
            let chunk = Chunk::new(rows.clone(), Hashed::new(&rows, keys).unwrap().hashes.into(), 0);
            let bucket = BuildInput::new(vec![chunk], 0).build(BucketId(0), keys, &[0]).unwrap();
            codec::encode(&bucket.ship(BucketId(0), 5).unwrap().0).unwrap().to_vec()
        };
        let probe = |bytes: &[u8], keys: &Keys| {
            let bucket = Bucket::receive(codec::decode(bytes)?, &mut Default::default(), keys, rows.schema_ref())?;
            let (table, hashed) = (
                HashTable::empty(keys, rows.schema_ref()).with(vec![(BucketId(0), bucket)], true),
                Hashed::new(&rows, keys)?,
            );
            let mut runs = table.find(&hashed.hashes, None);
            table.verify(&mut runs, &hashed.keys, &[0])?;
            let places =
                Vec::from_iter(runs.iter().flat_map(|run| run.rows().map(|row| RowAddress { row, ..run.first() })));
            places.iter().for_each(|place| table.buckets[0].mark(place.row));
            table.columns[1].gather(places.into_iter())
        };
        evenkeel_common::fuzz::run(20_000, &kinds.each_ref().map(shipped), |bytes| {
            kinds.iter().filter(|keys| probe(bytes, keys).is_ok()).count() > 0
        });
    }
}
