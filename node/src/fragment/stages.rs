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

enum Stage {
    Filter { predicate: Arc<dyn PhysicalExpr>, keep: Vec<usize> },
    Project { exprs: Vec<Arc<dyn PhysicalExpr>>, schema: SchemaRef },
    Limit { start: usize, end: usize, seen: AtomicUsize },
}

pub struct Stages(Vec<Stage>);

impl Stages {
    pub fn new(op: &plan::Operator) -> Result<Self> {
        let mut schema = op.made.0.clone();
        let stages = op.stages.iter().map(|stage| {
            Ok(match stage {
                plan::Stage::Filter { predicate, keep } => {
                    let predicate = compile(predicate, &schema)?;
                    schema = Arc::new(schema.project(keep)?);
                    Stage::Filter { predicate, keep: keep.clone() }
                }
                plan::Stage::Project { exprs, shape } => {
                    let exprs = exprs.iter().map(|expr| compile(expr, &schema)).collect::<Result<_>>()?;
                    schema = shape.0.clone();
                    Stage::Project { exprs, schema: schema.clone() }
                }
                &plan::Stage::Limit { skip, fetch } => {
                    Stage::Limit { start: skip, end: skip.saturating_add(fetch.unwrap_or(usize::MAX)), seen: 0.into() }
                }
            })
        });
        let mut stages: Vec<Stage> = stages.collect::<Result<_>>()?;
        // A scan applies its first filter itself, as it decodes.
        if let (plan::Kind::Scan(_), Some(Stage::Filter { .. })) = (&op.kind, stages.first()) {
            stages.remove(0);
        }
        Ok(Self(stages))
    }

    /// What is left of a batch, if anything, and whether it was the one that filled a limit.
    pub fn apply(&self, mut batch: RecordBatch) -> Result<(Option<RecordBatch>, bool)> {
        let mut is_sated = false;
        for stage in &self.0 {
            batch = match stage {
                Stage::Filter { predicate, keep } => {
                    let passes = conform(evaluate(&**predicate, &batch)?, &DataType::Boolean)?;
                    filter_record_batch(&batch.project(keep)?, passes.as_boolean())?
                }
                Stage::Project { exprs, schema } => {
                    let columns = exprs.iter().map(|expr| evaluate(&**expr, &batch)).collect::<Result<_>>()?;
                    batch_of(schema, columns, batch.num_rows())?
                }
                Stage::Limit { start, end, seen } => {
                    let before = seen.fetch_add(batch.num_rows(), Relaxed);
                    is_sated |= before < *end && *end <= before + batch.num_rows();
                    let [from, to] = [start, end].map(|bound| bound.saturating_sub(before).min(batch.num_rows()));
                    batch.slice(from, to - from)
                }
            };
            if batch.num_rows() == 0 {
                return Ok((None, is_sated));
            }
        }
        Ok((Some(batch), is_sated))
    }
}
