//! The filters, projections and limits that are fused into an operator.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_expr::PhysicalExpr;
use evenkeel_common::expr::{batch_of, conform, evaluate};
use evenkeel_common::{Result, plan};

use crate::kernels::expression::compile;

enum CompiledStage {
    Filter { predicate: Arc<dyn PhysicalExpr>, keep: Vec<usize> },
    Project { exprs: Vec<Arc<dyn PhysicalExpr>>, schema: SchemaRef },
    Limit { start: usize, end: usize, seen: AtomicUsize },
}

pub struct Stages(Vec<CompiledStage>);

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
        Ok(Self(stages))
    }

    /// Returns the rows that pass, if any, and whether this batch was the one that reached a limit.
    pub fn apply(&self, mut batch: RecordBatch) -> Result<(Option<RecordBatch>, bool)> {
        let mut has_reached_limit = false;
        for stage in &self.0 {
            batch = match stage {
                CompiledStage::Filter { predicate, keep } => {
                    let passes = conform(evaluate(&**predicate, &batch)?, &DataType::Boolean)?;
                    filter_record_batch(&batch.project(keep)?, passes.as_boolean())?
                }
                CompiledStage::Project { exprs, schema } => {
                    let columns = exprs.iter().map(|expr| evaluate(&**expr, &batch)).collect::<Result<_>>()?;
                    batch_of(schema, columns, batch.num_rows())?
                }
                CompiledStage::Limit { start, end, seen } => {
                    let before = seen.fetch_add(batch.num_rows(), Relaxed);
                    has_reached_limit |= before < *end && *end <= before + batch.num_rows();
                    let [from, to] = [start, end].map(|bound| bound.saturating_sub(before).min(batch.num_rows()));
                    batch.slice(from, to - from)
                }
            };
            if batch.num_rows() == 0 {
                return Ok((None, has_reached_limit));
            }
        }
        Ok((Some(batch), has_reached_limit))
    }
}
