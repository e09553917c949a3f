//! The hash join: [`Build`] fills a table of buckets, [`Probe`] looks rows up in it, and [`Sweep`] emits the build rows
//! whose fate depends on all the probes. Buckets can be copied to other nodes while they are probed.
//!
//! It is a hybrid hash join: `residence` sends buckets to disk and brings them back as the grant of memory changes, and
//! `overflow` joins at the end what is still there.

mod bucket;
mod build;
mod chunk;
mod index;
mod key_filter;
mod lend;
mod matches;
mod overflow;
mod pairs;
mod probe;
mod residence;
mod sweep;
mod table;

use std::sync::{Arc, Weak};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{self, Distribution, Side, Source, owner};
use evenkeel_common::{BucketId, OpId, Result};
use parking_lot::{Mutex, RwLock};

pub use self::build::Build;
pub use self::key_filter::KeyFilter;
pub use self::matches::Matches;
pub use self::probe::Probe;
use self::residence::Residence;
pub use self::sweep::Sweep;
use self::table::Table;
use super::Setup;
use crate::kernels::hash;
use crate::memory::{Claim, Reservation, Use};
use crate::spill::{Hoard, Piles, Spill};

/// What a join's three operators share on one node.
struct Join {
    spec: plan::Join,
    /// The build columns that the table keeps, as positions in the build input.
    stored: Vec<usize>,
    stored_schema: SchemaRef,
    /// The positions in `stored` of the keys, unless equal hashes already prove equal keys.
    stored_keys: Vec<usize>,
    /// Replaced when copies arrive. A probe goes on with the version that it began with.
    table: RwLock<Arc<Table>>,
    /// Preserved build rows with a NULL key. They are in no bucket, since they match nothing.
    strays: Arc<Hoard>,
    /// By bucket, whether this node builds it.
    is_own: Vec<bool>,
    /// The table is replaced only under this lock.
    residence: Mutex<Residence>,
    /// Build rows on disk: the stored columns, and then [`chunk::spilled_schema`]'s own.
    spilled_schema: SchemaRef,
    /// By partition, the build rows on disk and the probe rows that wait for them.
    build_piles: Piles,
    probe_piles: Piles,
    spill: Spill,
    claim: Claim,
    copies_memory: Reservation,
}

impl Join {
    fn new(setup: &Setup, id: OpId, spec: &plan::Join) -> Arc<Self> {
        let (plan::Operator { input, home, .. }, keys, spill) = (&setup.plan[id], &spec.build_keys, setup.spill(id));
        let is_exact = !keys.nulls_match && hash::is_exact(keys.columns.iter().map(|at| input.field(*at).data_type()));
        let compared = if is_exact { &[] } else { keys.columns.as_slice() };
        let sources = spec.output.iter().chain(spec.residual.iter().flat_map(|residual| &residual.sources));
        let read = sources.filter_map(|source| if let Source::Build(column) = source { Some(column) } else { None });
        let mut stored: Vec<usize> = read.chain(compared).copied().collect();
        stored.sort_unstable();
        stored.dedup();
        let stored_schema = Arc::new(input.project(&stored).expect("a join reads columns of its input"));
        let is_own = |bucket| spec.distribution == Distribution::Replicated || owner(bucket, home) == setup.me;
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            stored_keys: compared.iter().map(|key| stored.partition_point(|column| column < key)).collect(),
            table: RwLock::new(Arc::new(Table::empty(keys, &stored_schema))),
            spec: spec.clone(),
            stored,
            spilled_schema: chunk::spilled_schema(&stored_schema),
            stored_schema,
            strays: Hoard::new(spill.clone()),
            is_own: (0..1 << keys.bucket_bits).map(BucketId::at).map(is_own).collect(),
            residence: Mutex::new(Residence::new(keys)),
            build_piles: Piles::new(&spill),
            probe_piles: Piles::new(&spill),
            spill,
            claim: Claim::new(setup.account, id, spec.memory_coefficient, me.clone()),
            copies_memory: setup.account.reserve(Use::Rigid, 0),
        })
    }

    fn table(&self) -> Arc<Table> {
        self.table.read().clone()
    }

    /// The position in the table of a column of the build input.
    fn stored_at(&self, column: usize) -> usize {
        self.stored.partition_point(|other| *other < column)
    }

    /// The result for `rows` of one side that have no partner beside them.
    fn alone(&self, side: Side, rows: &RecordBatch, matched: bool, schema: &SchemaRef) -> Result<RecordBatch> {
        let count = rows.num_rows();
        let columns = self.spec.output.iter().zip(schema.fields()).map(|(source, field)| match (source, side) {
            (Source::Probe(column), Side::Probe) => rows.column(*column).clone(),
            (Source::Build(column), Side::Build) => rows.column(self.stored_at(*column)).clone(),
            (Source::Mark, _) => {
                let marks = if matched { BooleanBuffer::new_set(count) } else { BooleanBuffer::new_unset(count) };
                Arc::new(BooleanArray::new(marks, None)) as ArrayRef
            }
            _ => new_null_array(field.data_type(), count),
        });
        batch_of(schema, columns.collect(), count)
    }
}
