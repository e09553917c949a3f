//! A call of an aggregate function, compiled.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::prep_null_mask_filter;
use arrow::datatypes::SchemaRef;
use datafusion_expr::{Expr, GroupsAccumulator};
use datafusion_physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregate};
use datafusion_physical_expr::{PhysicalExpr, PhysicalSortExpr};
use evenkeel_common::Result;
use evenkeel_common::expr::{compile_call, evaluate};

use super::expression::specialize;
use super::segment_tree::groups_accumulator;

pub struct Call {
    pub function: Arc<AggregateFunctionExpr>,
    arguments: Vec<Arc<dyn PhysicalExpr>>,
    filter: Option<Arc<dyn PhysicalExpr>>,
    /// The order that the function needs its rows in, if it does not sort them itself.
    pub order: Vec<PhysicalSortExpr>,
}

impl Call {
    pub fn new(call: &Expr, rows: &SchemaRef) -> Result<Self> {
        let LoweredAggregate { aggregate: function, filter, .. } = compile_call(call, rows)?;
        let mut arguments =
            function.expressions().into_iter().map(|it| specialize(it, rows)).collect::<Result<Vec<_>>>()?;
        arguments.extend(function.order_bys().iter().map(|key| key.expr.clone()));
        let filter = filter.map(|filter| specialize(filter, rows)).transpose()?;
        // A percentile takes its WITHIN GROUP as an argument, and orders its values itself.
        let needs_order =
            function.order_sensitivity().hard_requires() && !function.fun().supports_within_group_clause();
        let order = if needs_order { function.order_bys().to_vec() } else { Vec::new() };
        Ok(Self { function, arguments, filter, order })
    }

    /// Its arguments for some rows, and the rows that its FILTER keeps.
    pub fn inputs(&self, batch: &RecordBatch) -> Result<(Vec<ArrayRef>, Option<BooleanArray>)> {
        let Some(kept) = &self.filter else {
            return Ok((
                self.arguments.iter().map(|argument| evaluate(&**argument, batch)).collect::<Result<_>>()?,
                None,
            ));
        };
        // An argument must not fail on a row that its FILTER leaves out.
        let kept = evaluate(&**kept, batch)?.as_boolean().clone();
        let kept = if kept.nulls().is_some() { prep_null_mask_filter(&kept) } else { kept };
        let arguments = self.arguments.iter().map(|arg| arg.evaluate_selection(batch, &kept)?.into_array(kept.len()));
        Ok((arguments.collect::<Result<_, _>>()?, Some(kept)))
    }

    pub fn accumulator(&self) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(groups_accumulator(&self.function)?)
    }
}
