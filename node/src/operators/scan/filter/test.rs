//! One test of a scan's rows: a predicate, a join's runtime filter, or the bound of a top-N.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, Decimal128Type, SchemaRef};
use datafusion_common::tree_node::TreeNode;
use datafusion_expr::Expr;
use datafusion_physical_expr::PhysicalExpr;
use evenkeel_common::Result;
use evenkeel_common::expr::{batch_of, conform, evaluate, never_fails, true_rows};

use crate::kernels::expression::compile;
use crate::kernels::selection;
use crate::operators::join::RuntimeFilter;
use crate::operators::scan::lazy_column::CodedColumn;
use crate::operators::sort::TopBound;

/// A part's possible keys are tried this many at a time. Mostly one of the first matches.
const TRIED_KEYS: usize = 1024;

/// What a part's statistics say of a column that its file stores as integers.
pub struct Span<'a> {
    pub values: RangeInclusive<i64>,
    /// The column's type in the file.
    pub stored: &'a DataType,
    pub has_nulls: bool,
}

pub enum Check {
    Predicate(Box<Expr>, Arc<dyn PhysicalExpr>),
    Keys(Arc<RuntimeFilter>),
    Bound(Arc<TopBound>),
}

pub struct Test {
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    pub check: Check,
    /// Whether it may fail on a row, and so must not overtake the predicates that were written before it.
    pub may_fail: bool,
    pub is_volatile: bool,
}

impl Test {
    pub fn new(read: &SchemaRef, columns: Vec<usize>, check: Check) -> Result<Self> {
        Ok(Self { schema: Arc::new(read.project(&columns)?), columns, check, may_fail: false, is_volatile: false })
    }

    pub fn of_predicate(read: &SchemaRef, columns: Vec<usize>, predicate: Expr) -> Result<Self> {
        let (may_fail, is_volatile) = (predicate.exists(|part| Ok(!never_fails(part)))?, predicate.is_volatile());
        let compiled = compile(&predicate, &Arc::new(read.project(&columns)?))?;
        Ok(Self { may_fail, is_volatile, ..Self::new(read, columns, Check::Predicate(predicate.into(), compiled))? })
    }

    /// A guess at its time for a row that it has to look at, in units of a look-up by code.
    pub fn cost(&self) -> f64 {
        let of_column = |data_type: &DataType| if data_type.is_primitive() { 3.0 } else { 12.0 };
        self.schema.fields().iter().map(|field| of_column(field.data_type())).sum()
    }

    /// The positions of the rows that pass.
    pub fn passing(&self, batch: &RecordBatch) -> Result<Vec<u32>> {
        match &self.check {
            Check::Keys(filter) => filter.may_match(batch),
            Check::Bound(bound) => Ok(selection::of_bits(&bound.passing(batch.column(0)))),
            Check::Predicate(_, predicate) => {
                let truths = conform(evaluate(&**predicate, batch)?, &DataType::Boolean)?;
                Ok(selection::of_bits(&true_rows(truths.as_boolean())))
            }
        }
    }

    /// Whether it is known to pass none of `rows` rows with this span of values. A join's bitmap is tried on every key of
    /// a narrow span, which also finds gaps in the build side.
    pub fn rules_out(&self, rows: usize, Span { values, stored, has_nulls }: Span) -> bool {
        let passes = match &self.check {
            Check::Keys(filter) if stored == self.schema.field(0).data_type() && filter.lies_outside(&values) => {
                Ok(false)
            }
            Check::Keys(filter)
                if filter.is_bitmap()
                    && values.end().abs_diff(*values.start()) / 4 < rows as u64
                    && !stored.is_decimal() =>
            {
                self.passes_any(values, stored)
            }
            Check::Bound(bound) if !(has_nulls && bound.options.nulls_first) => {
                let best = *if bound.options.descending { values.end() } else { values.start() };
                self.passes_any(best..=best, stored)
            }
            _ => Ok(true),
        };
        passes.is_ok_and(|passes| !passes)
    }

    /// Whether any of these keys, which their file has as `stored`, might match.
    fn passes_any(&self, keys: RangeInclusive<i64>, stored: &DataType) -> Result<bool> {
        for first in keys.clone().step_by(TRIED_KEYS) {
            let tried = Int64Array::from_iter_values((first..=*keys.end()).take(TRIED_KEYS));
            let tried: ArrayRef = match stored {
                DataType::Decimal128(..) => {
                    Arc::new(tried.unary::<_, Decimal128Type>(i128::from).with_data_type(stored.clone()))
                }
                _ => Arc::new(tried),
            };
            let (rows, tried) = (tried.len(), conform(conform(tried, stored)?, self.schema.field(0).data_type())?);
            if !self.passing(&batch_of(&self.schema, vec![tried], rows)?)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Its result for each value of a dictionary, and then for NULL. If it fails on some value, an earlier test may guard
    /// against that value, so the rows are then tested one by one.
    pub fn on_dictionary(&self, column: &dyn CodedColumn) -> Option<Vec<bool>> {
        if self.is_volatile || matches!(self.check, Check::Bound(_)) {
            return None;
        }
        let (data_type, mut results) = (self.schema.field(0).data_type(), Vec::new());
        for values in [column.dictionary(data_type).ok()?, new_null_array(data_type, 1)] {
            let (first, count) = (results.len(), values.len());
            results.resize(first + count, false);
            let passing = self.passing(&batch_of(&self.schema, vec![values], count).ok()?).ok()?;
            passing.into_iter().for_each(|at| results[first + at as usize] = true);
        }
        Some(results)
    }
}
