//! Build rows that are not in a table yet: in memory as chunks, and on disk as batches that carry their hashes.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type, UInt64Type};
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};

use super::bucket::Bucket;
use crate::kernels::batches::{compact, footprint, take_rows};
use crate::kernels::gather::{Parts, RowAddress};
use crate::kernels::hash;
use crate::kernels::partition::Partition;

/// Small buckets are built together in one activation, up to about this many rows.
const STEP_ROWS: usize = 16_384;

/// The schema of spilled build rows: the stored columns, the row's hash, and its *origin*. For a row that was evicted
/// from a built bucket, which still has its mark, the origin is its position there plus one. Otherwise it is zero.
pub fn spilled_schema(stored: &Schema) -> SchemaRef {
    let own = [("hash", DataType::UInt64), ("origin", DataType::UInt32)].map(|(name, to)| Field::new(name, to, true));
    Arc::new(Schema::new(stored.fields().iter().cloned().chain(own.map(Arc::new)).collect::<Vec<_>>()))
}

pub fn to_spilled(schema: &SchemaRef, rows: &RecordBatch, hashes: Vec<u64>, origins: Vec<u32>) -> Result<RecordBatch> {
    let own: [ArrayRef; 2] = [Arc::new(UInt64Array::from(hashes)), Arc::new(UInt32Array::from(origins))];
    batch_of(schema, [rows.columns(), &own].concat(), rows.num_rows())
}

pub fn hashes_of(spilled: &RecordBatch) -> &ScalarBuffer<u64> {
    spilled.column(spilled.num_columns() - 2).as_primitive::<UInt64Type>().values()
}

pub fn origins_of(spilled: &RecordBatch) -> &ScalarBuffer<u32> {
    spilled.column(spilled.num_columns() - 1).as_primitive::<UInt32Type>().values()
}

/// A batch, sorted by bucket.
pub struct Chunk {
    pub hashes: Vec<u64>,
    pub rows: RecordBatch,
    starts: Vec<u32>,
    pub bytes: usize,
}

impl Chunk {
    /// Leaves out the rows that are not `valid`.
    pub fn new(rows: &RecordBatch, hashes: &[u64], valid: Option<&NullBuffer>, bucket_bits: u8) -> Result<Self> {
        let buckets = 1 << bucket_bits;
        let mut bucket_of_row: Vec<u16> = hashes.iter().map(|hash| hash::bucket_of(*hash, bucket_bits).0).collect();
        if let Some(valid) = valid {
            (!valid.inner()).set_indices().for_each(|row| bucket_of_row[row] = buckets as u16);
        }
        let partition = Partition::new(&bucket_of_row, buckets + 1);
        let starts: Vec<u32> = (0..=buckets).map(|bucket| partition.range(bucket).start as u32).collect();
        let order = partition.order.slice(0, starts[buckets] as usize);
        let hashes = order.values().iter().map(|row| hashes[*row as usize]).collect();
        Ok(Self::of_sorted(take_rows(rows, &order)?, hashes, starts))
    }

    fn of_sorted(rows: RecordBatch, hashes: Vec<u64>, starts: Vec<u32>) -> Self {
        Self { bytes: 8 * hashes.len() + 4 * starts.len() + footprint(&rows), hashes, rows, starts }
    }

    /// Rows that have come back from disk.
    pub fn of_spilled(spilled: &RecordBatch, bucket_bits: u8) -> Result<Self> {
        let stored = spilled.project(&Vec::from_iter(0..spilled.num_columns() - 2))?;
        Self::new(&stored, hashes_of(spilled), None, bucket_bits)
    }

    pub fn rows_of(&self, buckets: Range<usize>) -> Range<usize> {
        self.starts[buckets.start] as usize..self.starts[buckets.end] as usize
    }

    /// A copy with only some buckets' rows, which shares no buffer with this chunk.
    pub fn only(&self, keeps: impl Fn(usize) -> bool) -> Result<Self> {
        let (mut order, mut starts) = (Vec::new(), vec![0]);
        for (bucket, rows) in self.starts.windows(2).enumerate() {
            order.extend((rows[0]..rows[1]).take(if keeps(bucket) { usize::MAX } else { 0 }));
            starts.push(order.len() as u32);
        }
        let hashes = order.iter().map(|row| self.hashes[*row as usize]).collect();
        Ok(Self::of_sorted(compact(&take_rows(&self.rows, &order.into())?)?, hashes, starts))
    }
}

/// The chunks that buckets are being built from.
pub struct BuildInput {
    chunks: Vec<Arc<Chunk>>,
    columns: Vec<Parts>,
}

impl BuildInput {
    pub fn new(chunks: Vec<Arc<Chunk>>) -> Self {
        let column = |at| Parts::new(chunks.iter().map(|chunk| chunk.rows.column(at).clone()).collect());
        Self { columns: (0..chunks.first().map_or(0, |first| first.rows.num_columns())).map(column).collect(), chunks }
    }

    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.bytes).sum()
    }

    /// The number of rows in each bucket.
    pub fn sizes(&self) -> Vec<usize> {
        let mut rows_in = vec![0; self.chunks.first().map_or(0, |first| first.starts.len() - 1)];
        for chunk in &self.chunks {
            rows_in.iter_mut().zip(chunk.starts.windows(2)).for_each(|(rows, at)| *rows += (at[1] - at[0]) as usize);
        }
        rows_in
    }

    /// The buckets that have rows, in groups that are each large enough for an activation.
    pub fn groups(&self) -> Vec<Vec<BucketId>> {
        let (mut groups, mut group_rows) = (Vec::<Vec<BucketId>>::new(), STEP_ROWS);
        for (bucket, rows) in self.sizes().into_iter().enumerate().filter(|(_, rows)| *rows > 0) {
            match groups.last_mut() {
                Some(group) if group_rows < STEP_ROWS => group.push(BucketId::at(bucket)),
                _ => (_, group_rows) = (groups.push(vec![BucketId::at(bucket)]), 0),
            }
            group_rows += rows;
        }
        groups
    }

    /// Runs of chunks that each have about `piece_rows` of a bucket's rows.
    pub fn pieces(&self, id: BucketId, piece_rows: usize) -> Vec<Range<usize>> {
        let (mut pieces, mut rows) = (Vec::<Range<usize>>::new(), piece_rows);
        for (at, chunk) in self.chunks.iter().enumerate() {
            match pieces.last_mut() {
                Some(piece) if rows < piece_rows => piece.end = at + 1,
                _ => (_, rows) = (pieces.push(at..at + 1), 0),
            }
            rows += chunk.rows_of(id.index()..id.index() + 1).len();
        }
        pieces
    }

    /// Builds one bucket. `compared` are the keys that equal hashes do not prove equal.
    pub fn build(&self, id: BucketId, keys: &Keys, compared: &[usize]) -> Result<Bucket> {
        self.build_piece(id, 0..self.chunks.len(), keys, compared)
    }

    /// The same, of the rows in some of the chunks.
    pub fn build_piece(&self, id: BucketId, chunks: Range<usize>, keys: &Keys, compared: &[usize]) -> Result<Bucket> {
        let rows_in = |chunk: &Chunk| chunk.rows_of(id.index()..id.index() + 1);
        let (first, chunks) = (chunks.start as u32, &self.chunks[chunks]);
        let mut entries = Vec::with_capacity(chunks.iter().map(|chunk| rows_in(chunk).len()).sum());
        for (chunk, part) in chunks.iter().zip(first..) {
            let rows = rows_in(chunk);
            let places = (rows.start as u32..rows.end as u32).map(|row| RowAddress { part, row });
            entries.extend(chunk.hashes[rows].iter().copied().zip(places));
        }
        Bucket::build(&entries, keys, compared, |places| {
            let columns = self.columns.iter().map(|column| column.gather(places.iter().copied()));
            compact(&batch_of(self.chunks[0].rows.schema_ref(), columns.collect::<Result<_>>()?, places.len())?)
        })
    }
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
            let chunk = Chunk::new(&rows, &Hashed::new(&rows, keys).unwrap().hashes, None, 0).unwrap();
            let bucket = BuildInput::new(vec![Arc::new(chunk)]).build(BucketId(0), keys, &[0]).unwrap();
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
