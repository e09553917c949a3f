//! The hash join. [`Build`] fills a table of buckets, and [`Probe`] looks rows up in it. Where the join preserves build
//! rows, the probe *marks* those that match, and [`UnmatchedScan`] emits the right ones at the end. Buckets can be
//! copied to other nodes while they are probed.
//!
//! It is a hybrid hash join: `partitions` evicts buckets and brings them back as the memory grant changes, and
//! `probe::overflow` joins what is still on disk at the end.

mod bucket;
mod build;
mod chunk;
mod index;
mod partitions;
mod pieces;
mod probe;
mod ranges;
mod run;
mod runtime_filter;
mod shipping;
mod table;
mod unmatched;

use std::sync::{Arc, Weak};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{self, JoinColumn, Side};
use evenkeel_common::{NodeId, OpId, Result};
use parking_lot::{Mutex, RwLock};

pub use self::build::Build;
use self::partitions::{PartitionMap, PartitionState};
pub use self::probe::{Matches, Probe};
use self::ranges::Bounds;
pub use self::runtime_filter::RuntimeFilter;
pub use self::shipping::{IncomingPieces, TablePiece};
use self::table::HashTable;
pub use self::unmatched::UnmatchedScan;
use super::OperatorSetup;
use crate::kernels::hash;
use crate::memory::{MemoryGrant, MemoryUse, Reservation};
use crate::spill::{Buckets, Spill};

/// What a join's three operators share on one node.
struct JoinState {
    spec: plan::Join,
    /// The build columns that the table keeps, as positions in the build input.
    stored: Vec<usize>,
    stored_schema: SchemaRef,
    /// The positions in `stored` of the keys, unless equal hashes already prove equal keys.
    stored_keys: Vec<usize>,
    bounds: Bounds,
    /// It is replaced whenever buckets are added or spilled. A running probe keeps the version that it began with.
    table: RwLock<Arc<HashTable>>,
    /// Preserved build rows with a NULL key. They are in no bucket, since they match nothing.
    null_key_rows: Arc<Buckets>,
    /// By bucket. It changes when a node builds another's partition.
    owners: RwLock<Vec<NodeId>>,
    map: PartitionMap,
    /// The table is replaced only under this lock.
    partition_state: Mutex<PartitionState>,
    /// By partition, the build rows that are not in the table, in the [`chunk::hashed_schema`].
    unbuilt: Arc<Buckets>,
    hashed_schema: SchemaRef,
    /// By partition, the probe rows that wait for those.
    deferred: Arc<Buckets>,
    workers: usize,
    spill: Spill,
    memory_grant: MemoryGrant,
    copies_memory: Reservation,
}

impl JoinState {
    fn new(setup: &OperatorSetup, id: OpId, spec: &plan::Join) -> Result<Arc<Self>> {
        let (plan::Operator { input, home, .. }, keys, spill) = (&setup.plan[id], &spec.build_keys, setup.spill(id));
        let is_exact = !keys.nulls_match && hash::is_exact(keys.columns.iter().map(|at| input.field(*at).data_type()));
        let compared = if is_exact || spec.only_filters { &[] } else { keys.columns.as_slice() };
        let sources = spec.output.iter().chain(spec.residual.iter().flat_map(|residual| &residual.sources));
        let read =
            sources.filter_map(|source| if let JoinColumn::Build(column) = source { Some(column) } else { None });
        let mut stored: Vec<usize> = read.chain(compared).copied().collect();
        stored.sort_unstable();
        stored.dedup();
        let stored_schema = Arc::new(input.project(&stored).expect("a join reads columns of its input"));
        let owners = setup.plan.owners(home, keys);
        let bounds = Bounds::of_build(&spec.inequalities, &stored_schema)?;
        Ok(Arc::new_cyclic(|me: &Weak<Self>| Self {
            bounds,
            stored_keys: compared.iter().map(|key| stored.partition_point(|column| column < key)).collect(),
            table: RwLock::new(Arc::new(HashTable::empty(keys, &stored_schema))),
            spec: spec.clone(),
            stored,
            hashed_schema: chunk::hashed_schema(&stored_schema, spec.kind.tracks_matches_of(Side::Build)),
            stored_schema,
            null_key_rows: Buckets::beside_table(&spill, 0.0),
            map: PartitionMap::new(spec, &owners, setup.me),
            owners: RwLock::new(owners),
            partition_state: Mutex::default(),
            // These rows give way to the table that is built from them, and to nothing that it would not give way to.
            unbuilt: Buckets::beside_table(&spill, 0.99 * spec.memory_coefficient),
            deferred: Buckets::beside_table(&spill, 0.0),
            workers: setup.workers,
            spill,
            memory_grant: MemoryGrant::new(setup.memory_pool, (id, "memory"), spec.memory_coefficient, me.clone()),
            copies_memory: setup.memory_pool.reserve(MemoryUse::Unspillable, 0),
        }))
    }

    fn table(&self) -> Arc<HashTable> {
        self.table.read().clone()
    }

    /// The position in the table of a column of the build input.
    fn stored_at(&self, column: usize) -> usize {
        self.stored.partition_point(|other| *other < column)
    }

    /// The join's output for `rows` of one side, with NULL in the other side's columns.
    fn alone(&self, side: Side, rows: &RecordBatch, matched: bool, schema: &SchemaRef) -> Result<RecordBatch> {
        let count = rows.num_rows();
        let columns = self.spec.output.iter().zip(schema.fields()).map(|(source, field)| match (source, side) {
            (JoinColumn::Probe(column), Side::Probe) => rows.column(*column).clone(),
            (JoinColumn::Build(column), Side::Build) => rows.column(self.stored_at(*column)).clone(),
            (JoinColumn::Mark, _) => {
                let marks = if matched { BooleanBuffer::new_set(count) } else { BooleanBuffer::new_unset(count) };
                Arc::new(BooleanArray::new(marks, None)) as ArrayRef
            }
            _ => new_null_array(field.data_type(), count),
        });
        batch_of(schema, columns.collect(), count)
    }
}
