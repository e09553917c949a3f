//! Keeping the strings and lists that an expression computes for a batch within the thread's limits.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat;
use arrow::datatypes::{FieldRef, Schema};
use datafusion_common::Result as DataFusionResult;
use datafusion_expr::ColumnarValue;
use datafusion_physical_expr::PhysicalExpr;
use datafusion_physical_expr::expressions::{Column, Literal};
use evenkeel_common::expr::evaluate;
use evenkeel_common::size::{expanded, is_variable, stored};
use evenkeel_common::{Result, limits};

use super::batches::halves;

type Physical = Arc<dyn PhysicalExpr>;

/// `expr` as it is, unless some part of it computes values of variable size.
pub fn bounded(expr: Physical, schema: &Schema) -> DataFusionResult<Physical> {
    let mut copies = Copies::default();
    copies.find(&expr, expr.downcast_ref::<Column>().is_none(), schema)?;
    let is_result_variable = is_variable(&expr.data_type(schema)?);
    Ok(if copies.any { Arc::new(Bounded { expr, copies, is_result_variable }) } else { expr })
}

/// The inputs that an expression may copy into its results. Functions that make more than that charge for themselves.
#[derive(Clone, Debug, Default)]
struct Copies {
    any: bool,
    /// How often each column is used.
    columns: BTreeMap<usize, usize>,
    constant_bytes: usize,
}

impl Copies {
    fn find(&mut self, expr: &Physical, is_copied: bool, schema: &Schema) -> DataFusionResult<()> {
        let is_variable = is_variable(&expr.data_type(schema)?);
        if let Some(column) = expr.downcast_ref::<Column>() {
            if is_copied && is_variable {
                *self.columns.entry(column.index()).or_default() += 1;
            }
        } else if let Some(constant) = expr.downcast_ref::<Literal>() {
            if is_copied && is_variable {
                (self.any, self.constant_bytes) = (true, self.constant_bytes + expanded(&constant.value().to_array()?));
            }
        } else {
            self.any |= is_variable;
        }
        expr.children().into_iter().try_for_each(|operand| self.find(operand, is_variable, schema))
    }
}

#[derive(Clone, Debug)]
struct Bounded {
    expr: Physical,
    copies: Copies,
    is_result_variable: bool,
}

impl Bounded {
    fn charge(&self, batch: &RecordBatch) -> Result<()> {
        // One row cannot be split, and its result may well be small. So it may always copy each of its values once.
        let free = usize::from(batch.num_rows() == 1);
        let columns: usize =
            self.copies.columns.iter().map(|(at, uses)| (uses - free) * expanded(batch.column(*at))).sum();
        limits::charge("an expression", columns + self.copies.constant_bytes * batch.num_rows())
    }

    /// Appends the results for as many rows at a time as the limits allow.
    fn evaluate_in_parts(&self, batch: &RecordBatch, results: &mut Vec<ArrayRef>) -> Result<()> {
        match limits::try_batch(batch.num_rows(), || self.charge(batch).and_then(|()| evaluate(&*self.expr, batch)))? {
            Some(result) => results.push(result),
            None => halves(batch).iter().try_for_each(|half| self.evaluate_in_parts(half, results))?,
        }
        Ok(())
    }
}

impl PhysicalExpr for Bounded {
    fn return_field(&self, schema: &Schema) -> DataFusionResult<FieldRef> {
        self.expr.return_field(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> DataFusionResult<ColumnarValue> {
        // Large results cannot be joined into one array, so it is the caller that must split the batch.
        if self.is_result_variable {
            let result = limits::refunding(|| self.charge(batch).and_then(|()| evaluate(&*self.expr, batch)))?;
            limits::charge("an expression", stored(&result))?;
            return Ok(ColumnarValue::Array(result));
        }
        let mut results = Vec::new();
        self.evaluate_in_parts(batch, &mut results)?;
        Ok(ColumnarValue::Array(concat(&Vec::from_iter(results.iter().map(AsRef::as_ref)))?))
    }

    fn children(&self) -> Vec<&Physical> {
        vec![&self.expr]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Physical>) -> DataFusionResult<Physical> {
        Ok(Arc::new(Self { expr: children.remove(0), ..Self::clone(&self) }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expr.fmt_sql(f)
    }
}

impl fmt::Display for Bounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.expr, f)
    }
}

impl PartialEq for Bounded {
    fn eq(&self, other: &Self) -> bool {
        self.expr.eq(&other.expr)
    }
}

impl Eq for Bounded {}

impl Hash for Bounded {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.expr.hash(state);
    }
}
