//! The one operator that DataFusion runs for us: windows, recursive queries, table functions.

mod frames;

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{SendableRecordBatchStream, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion_proto::bytes::{logical_plan_from_bytes, physical_plan_from_bytes};
use evenkeel_common::expr::{SESSION, TASK, batch_of};
use evenkeel_common::plan::{Delegation, Program, Split};
use evenkeel_common::{Error, OpId, Result};
use futures::StreamExt;
use tokio::runtime::Runtime;

use super::OperatorSetup;
use super::passthrough::Store;
use crate::kernels::batches::{compact, detach, slices};
use crate::kernels::partition;
use crate::memory::{MemoryUse, QueryMemoryPool, Reservation, task_within};
use crate::spill::{SpillBlock, SpillableBuffer};
use crate::task::{Activation, Context, Operator, steps};

/// A window's input is cut into this many parts. As many as surely fit in memory make one run.
const PARTS: usize = 256;
const RUN_BYTES_MAX: usize = 32 << 20;
/// How long DataFusion may keep a worker without giving a batch.
const TIME_SLICE: Duration = Duration::from_millis(5);

pub struct Delegate {
    spec: Delegation,
    made: SchemaRef,
    stores: Vec<Arc<Store>>,
    /// The input, which is kept until all of it has arrived.
    input: Arc<SpillableBuffer>,
    parts: usize,
    workers: usize,
    memory_pool: Arc<QueryMemoryPool>,
}

impl Delegate {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &Delegation, stores: Vec<Arc<Store>>) -> Self {
        let op = &setup.plan[id];
        let parts = match spec.split {
            Split::Whole | Split::Anywhere => 1,
            Split::ByKeys(_) => PARTS,
        };
        let (input, memory_pool) = (SpillableBuffer::new(setup.spill(id)), setup.memory_pool.clone());
        Self { spec: spec.clone(), made: op.made.0.clone(), stores, input, parts, workers: setup.workers, memory_pool }
    }

    fn run_on_blocks(self: Arc<Self>, inputs: Vec<Vec<SpillBlock>>, cx: &Context) -> Result<()> {
        let spilled = || inputs.iter().flatten().filter(|block| !block.is_in_memory());
        let memory = self.memory_pool.reserve(MemoryUse::Unspillable, spilled().map(|block| block.bytes).sum());
        self.memory_pool.check_unspillable(&self.spec.label)?;
        let must_wait = spilled().next().is_some();
        // DataFusion counts the whole of every buffer that a batch uses, so slices are copied first.
        let own = |block: &SpillBlock| detach(&block.read()?);
        let read = move || inputs.iter().map(|blocks| blocks.iter().map(own).collect()).collect::<Result<_>>();
        if !must_wait {
            return self.run(read()?, memory, cx);
        }
        cx.in_background(move || read().map(|inputs| Activation::step(move |cx| self.run(inputs, memory, cx))));
        Ok(())
    }

    fn run(&self, inputs: Vec<Vec<RecordBatch>>, memory: Reservation, cx: &Context) -> Result<()> {
        let memory = Arc::new(memory);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().map_err(Error::internal)?;
        let batches = runtime.block_on(async {
            let plan = match &self.spec.program {
                Program::Physical(bytes) => physical_plan_from_bytes(bytes, &TASK)?,
                Program::Logical(bytes) => {
                    let plan = prepared(logical_plan_from_bytes(bytes, &TASK)?, &inputs, &memory)?;
                    DefaultPhysicalPlanner::default().create_physical_plan(&plan, &*SESSION).await?
                }
            };
            execute_stream(plan, task_within(&self.memory_pool, &self.spec.label)?)
        })?;
        let run = DelegatedStream { batches, runtime: Some(runtime), made: self.made.clone(), _memory: memory };
        let batch_rows = cx.batch_rows();
        cx.stream(Box::new(run.flat_map(move |batch| match batch {
            Ok(batch) if batch.num_rows() > batch_rows => slices(batch, batch_rows),
            other => Box::new(std::iter::once(other)),
        })))
    }
}

/// Gives a plan its inputs, and our own evaluation of window frames.
fn prepared(
    plan: LogicalPlan,
    inputs: &[Vec<RecordBatch>],
    memory: &Arc<Reservation>,
) -> datafusion::error::Result<LogicalPlan> {
    let filled = plan.transform_up(|node| {
        let LogicalPlan::TableScan(mut scan) = node else { return frames::replace_calls(node, memory) };
        if let Some(input) = (0..inputs.len()).find(|input| scan.table_name.table() == Program::input_name(*input)) {
            let schema = scan.source.schema();
            let renamed =
                inputs[input].iter().map(|batch| batch_of(&schema, batch.columns().to_vec(), batch.num_rows()));
            let table = MemTable::try_new(schema.clone(), vec![renamed.collect::<Result<_>>()?])?;
            scan.source = provider_as_source(Arc::new(table));
        }
        Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
    });
    Ok(filled?.data)
}

impl Operator for Delegate {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        let keys = match &self.spec.split {
            Split::ByKeys(keys) => keys.as_slice(),
            Split::Whole | Split::Anywhere => &[],
        };
        self.input.add(partition::by_keys(&compact(&batch)?, keys, self.parts, 0)?);
        Ok(())
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        // DataFusion sorts a run, which takes several times its size.
        let run_bytes = self.memory_pool.portion(16 * self.workers).clamp(1, RUN_BYTES_MAX);
        let length = (self.parts / (self.input.bytes() / run_bytes).max(8 * self.workers)).max(1);
        let runs = (0..self.parts).step_by(length).map(|first| first..first + length).filter(|_| round == 0);
        Ok(steps(&self, runs, |this, parts, cx| {
            let own = this.input.blocks(parts);
            if own.is_empty() && this.spec.split != Split::Whole {
                return Ok(());
            }
            let inputs = this.stores.iter().map(|store| store.0.blocks(0..1)).chain([own]).collect();
            this.run_on_blocks(inputs, cx)
        }))
    }
}

/// A DataFusion stream, driven by whichever worker has the activation.
struct DelegatedStream {
    batches: SendableRecordBatchStream,
    runtime: Option<Runtime>,
    _memory: Arc<Reservation>,
    made: SchemaRef,
}

impl Iterator for DelegatedStream {
    type Item = Result<RecordBatch>;

    #[expect(clippy::disallowed_methods, reason = "DataFusion yields only to a runtime of Tokio's")]
    fn next(&mut self) -> Option<Self::Item> {
        match self.runtime.as_ref()?.block_on(async { tokio::time::timeout(TIME_SLICE, self.batches.next()).await }) {
            Ok(batch) => {
                // A table function gives its column even if none is wanted.
                let wanted =
                    |batch: &RecordBatch| batch.columns().iter().take(self.made.fields().len()).cloned().collect();
                Some(
                    batch?
                        .map_err(Error::from)
                        .and_then(|batch| batch_of(&self.made, wanted(&batch), batch.num_rows())),
                )
            }
            Err(_) => Some(Ok(RecordBatch::new_empty(self.made.clone()))),
        }
    }
}

impl Drop for DelegatedStream {
    /// A cancelled run is dropped by the scheduler, where Tokio does not allow waiting for a runtime to end.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
