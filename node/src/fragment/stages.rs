//! The filters, projections and limits that are fused into an operator.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion_physical_expr::PhysicalExpr;
use evenkeel_common::expr::{batch_of, conform, evaluate};
use evenkeel_common::{Result, limits, plan};
use parking_lot::Mutex;

use crate::kernels::batches::halves;
use crate::kernels::expression::compile;
use crate::task::Output;

enum CompiledStage {
    Filter { predicate: Arc<dyn PhysicalExpr>, keep: Vec<usize> },
    Project { exprs: Vec<Arc<dyn PhysicalExpr>>, schema: SchemaRef },
    Limit { start: usize, end: usize, seen: AtomicUsize },
}

pub struct Stages {
    stages: Vec<CompiledStage>,
    limit: Mutex<LimitProgress>,
}

#[derive(Default)]
struct LimitProgress {
    /// The batches that have got as far as a limit, and have not left the operator yet.
    unfinished: usize,
    is_reached: bool,
}

impl Stages {
    pub fn new(op: &plan::Operator) -> Result<Self> {
        let mut schema = op.made.0.clone();
        let stages = op.stages.iter().map(|stage| {
            Ok(match stage {
                plan::Stage::Filter { predicate, keep } => {
                    let predicate = compile(predicate, &schema)?;
                    schema = Arc::new(schema.project(keep)?);
                    CompiledStage::Filter { predicate, keep: keep.clone() }
                }
                plan::Stage::Project { exprs, shape } => {
                    let exprs = exprs.iter().map(|expr| compile(expr, &schema)).collect::<Result<_>>()?;
                    schema = shape.0.clone();
                    CompiledStage::Project { exprs, schema: schema.clone() }
                }
                &plan::Stage::Limit { skip, fetch } => CompiledStage::Limit {
                    start: skip,
                    end: skip.saturating_add(fetch.unwrap_or(usize::MAX)),
                    seen: 0.into(),
                },
            })
        });
        let mut stages: Vec<CompiledStage> = stages.collect::<Result<_>>()?;
        // A scan applies its first filter itself, as it decodes.
        if let (plan::Kind::Scan(_), Some(CompiledStage::Filter { .. })) = (&op.kind, stages.first()) {
            stages.remove(0);
        }
        Ok(Self { stages, limit: Mutex::default() })
    }

    /// Takes rows through the stages that are left, and keeps those that pass. While they are too many for a
    /// projection, or the result `is_too_large`, their second half is given to `defer`.
    pub fn apply(
        &self,
        output: &mut Output,
        is_too_large: impl Fn(&RecordBatch) -> bool,
        mut defer: impl FnMut(Output),
    ) -> Result<()> {
        while output.rows.num_rows() > 0 {
            let rows = match self.stages.get(output.stage) {
                Some(stage) => self.apply_one(stage, output)?,
                None if is_too_large(&output.rows) => None,
                None => break,
            };
            if let Some(rows) = rows {
                (output.rows, output.stage) = (rows, output.stage + 1);
                continue;
            }
            let [first, second] = halves(&output.rows);
            self.limit.lock().unfinished += usize::from(output.is_counted_by_limit);
            defer(Output { rows: second, ..*output });
            output.rows = first;
        }
        Ok(())
    }

    /// Returns none if the rows must be split.
    fn apply_one(&self, stage: &CompiledStage, output: &mut Output) -> Result<Option<RecordBatch>> {
        let (batch, rows) = (&output.rows, output.rows.num_rows());
        match stage {
            CompiledStage::Filter { predicate, keep } => {
                let passes = conform(evaluate(&**predicate, batch)?, &DataType::Boolean)?;
                Ok(Some(filter_record_batch(&batch.project(keep)?, passes.as_boolean())?))
            }
            CompiledStage::Project { exprs, schema } => limits::try_batch(rows, || {
                batch_of(schema, exprs.iter().map(|expr| evaluate(&**expr, batch)).collect::<Result<_>>()?, rows)
            }),
            CompiledStage::Limit { start, end, seen } => {
                let (mut limit, before) = (self.limit.lock(), seen.fetch_add(rows, Relaxed));
                limit.unfinished += usize::from(!std::mem::replace(&mut output.is_counted_by_limit, true));
                limit.is_reached |= before < *end && *end <= before + rows;
                let [from, to] = [start, end].map(|bound| bound.saturating_sub(before).min(rows));
                Ok(Some(batch.slice(from, to - from)))
            }
        }
    }

    /// Lets its limits count from the start again.
    pub fn reset(&self) {
        for stage in &self.stages {
            if let CompiledStage::Limit { seen, .. } = stage {
                seen.store(0, Relaxed);
            }
        }
    }

    /// Notes that rows have left the operator. Returns true once: when a limit has been reached, and all the rows within
    /// it have left.
    pub fn finish(&self, output: &Output) -> bool {
        if !output.is_counted_by_limit {
            return false;
        }
        let mut limit = self.limit.lock();
        limit.unfinished -= 1;
        limit.unfinished == 0 && std::mem::take(&mut limit.is_reached)
    }
}
