//! Computing the aggregates of coarse groups from those of finer ones.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_expr::expr::AggregateFunction;
use datafusion_expr::{AggregateUDF, Expr, cast, lit, when};
use datafusion_functions_aggregate::count::count_udaf;
use evenkeel_common::expr::FUNCTIONS;
use evenkeel_common::expr::functions::MEAN;

use crate::sql::columns::{Col, Columns};

#[derive(Default)]
pub struct Phases {
    /// The calls for the fine groups.
    pub first: Vec<(Col, Expr)>,
    /// The calls over their results.
    pub second: Vec<(Col, Expr)>,
    /// The original calls' columns, in terms of those.
    pub results: Vec<(Col, Expr)>,
}

/// None if some function needs the rows themselves.
pub fn two_phases(calls: &[(Col, Expr)], columns: &mut Columns) -> Result<Option<Phases>> {
    let (mut phases, sum) = (Phases::default(), &FUNCTIONS.aggregate["sum"]);
    for (column, call) in calls {
        let Expr::AggregateFunction(call @ AggregateFunction { func, params }) = call else { return Ok(None) };
        if params.distinct || !params.order_by.is_empty() {
            return Ok(None);
        }
        let result = columns.data_type(*column).clone();
        let mut twice = |first: &Arc<AggregateUDF>, second: &AggregateUDF| -> Result<Expr> {
            let first = Expr::AggregateFunction(AggregateFunction { func: first.clone(), ..call.clone() });
            let fine = columns.computed(func.name(), &first)?;
            let second = second.call(vec![columns.expr(fine)]);
            let coarse = columns.computed(func.name(), &second)?;
            phases.first.push((fine, first));
            phases.second.push((coarse, second));
            Ok(columns.expr(coarse))
        };
        let value = match (func.name(), &result) {
            ("min" | "max" | "bool_and" | "bool_or" | "bit_and" | "bit_or" | "bit_xor", _) => twice(func, func)?,
            ("sum", _) => cast(twice(sum, sum)?, result),
            ("count", _) => {
                let count = twice(func, sum)?;
                when(count.clone().is_null(), lit(0i64)).otherwise(count)?
            }
            ("avg", DataType::Float64) => twice(sum, sum)? / cast(twice(&count_udaf(), sum)?, DataType::Float64),
            ("avg", DataType::Decimal128(..=30, _)) => {
                MEAN.call([twice(sum, sum)?, twice(&count_udaf(), sum)?, lit(ScalarValue::try_from(&result)?)])
            }
            _ => return Ok(None),
        };
        phases.results.push((*column, value));
    }
    Ok(Some(phases))
}
