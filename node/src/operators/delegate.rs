//! The one operator that DataFusion runs for us: windows, unnest, recursive queries, table functions.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{SendableRecordBatchStream, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion_proto::bytes::{logical_plan_from_bytes, physical_plan_from_bytes};
use evenkeel_common::dialect::{SESSION, TASK, batch_of};
use evenkeel_common::plan::{Delegation, Program, Split};
use evenkeel_common::{Error, Result, plan};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::relay::Store;
use super::{Context, Operator, Setup, one_round};
use crate::kernels::batches::{compact, footprint, slices};
use crate::kernels::partition;
use crate::memory::Reservation;

/// How long DataFusion may keep a worker without giving a batch.
const TIME_SLICE: Duration = Duration::from_millis(5);

pub struct Delegate {
    spec: Delegation,
    made: SchemaRef,
    stores: Vec<Arc<Store>>,
    /// Input that waits for its end. Each part is one run.
    parts: Vec<Mutex<Vec<RecordBatch>>>,
    memory: Reservation,
}

impl Delegate {
    pub fn new(setup: &Setup, op: &plan::Operator, spec: &Delegation, stores: Vec<Arc<Store>>) -> Self {
        let parts = match spec.split {
            Split::Whole => 1,
            Split::Anywhere => 0,
            Split::ByKeys(_) => 8 * setup.workers,
        };
        Self {
            spec: spec.clone(),
            made: op.made.0.clone(),
            stores,
            parts: (0..parts).map(|_| Mutex::default()).collect(),
            memory: setup.account.reserve("a window"),
        }
    }

    fn run(&self, inputs: Vec<Vec<RecordBatch>>, cx: &Context) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().map_err(Error::internal)?;
        let batches = runtime.block_on(async {
            let plan = match &self.spec.program {
                Program::Physical(bytes) => physical_plan_from_bytes(bytes, &TASK)?,
                Program::Logical(bytes) => {
                    let plan = with_inputs(logical_plan_from_bytes(bytes, &TASK)?, &inputs)?;
                    DefaultPhysicalPlanner::default().create_physical_plan(&plan, &*SESSION).await?
                }
            };
            execute_stream(plan, TASK.clone())
        })?;
        let run = Run { batches, runtime: Some(runtime), made: self.made.clone() };
        let batch_rows = cx.batch_rows();
        cx.stream(Box::new(run.flat_map(move |batch| match batch {
            Ok(batch) if batch.num_rows() > batch_rows => slices(batch, batch_rows),
            other => Box::new(std::iter::once(other)),
        })))
    }
}

fn with_inputs(plan: LogicalPlan, inputs: &[Vec<RecordBatch>]) -> datafusion::error::Result<LogicalPlan> {
    let filled = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(mut scan) = node else { return Ok(Transformed::no(node)) };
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
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        let keys = match &self.spec.split {
            Split::Anywhere => return self.run(vec![vec![batch]], cx),
            Split::ByKeys(keys) => keys.as_slice(),
            Split::Whole => &[],
        };
        let batch = compact(&batch)?;
        self.memory.grow(footprint(&batch))?;
        for (part, rows) in partition::by_keys(&batch, keys, self.parts.len())? {
            self.parts[part].lock().push(rows);
        }
        Ok(())
    }

    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        let needed = |part: &usize| self.spec.split == Split::Whole || !self.parts[*part].lock().is_empty();
        one_round(round, (0..self.parts.len()).filter(needed))
    }

    fn trigger(self: Arc<Self>, part: u32, cx: &Context) -> Result<()> {
        let mut inputs: Vec<_> = self.stores.iter().map(|store| store.batches.lock().clone()).collect();
        inputs.push(std::mem::take(&mut *self.parts[part as usize].lock()));
        self.run(inputs, cx)
    }
}

/// A DataFusion stream, driven by whichever worker has the activation.
struct Run {
    batches: SendableRecordBatchStream,
    runtime: Option<Runtime>,
    made: SchemaRef,
}

impl Iterator for Run {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.runtime.as_ref()?.block_on(async { tokio::time::timeout(TIME_SLICE, self.batches.next()).await }) {
            Ok(batch) => {
                Some(batch?.map_err(Error::from).and_then(|b| batch_of(&self.made, b.columns().to_vec(), b.num_rows())))
            }
            Err(_) => Some(Ok(RecordBatch::new_empty(self.made.clone()))),
        }
    }
}

impl Drop for Run {
    /// A cancelled run is dropped by the scheduler, where Tokio does not allow waiting for a runtime to end.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
