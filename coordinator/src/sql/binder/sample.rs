//! TABLESAMPLE. Each row draws a number, and those below a bound or the least are kept.

use datafusion_common::{Result, not_impl_err, plan_err};
use datafusion_expr::lit;
use sqlparser::ast::{TableSample, TableSampleKind, TableSampleQuantity, TableSampleUnit};

use super::deferred::Clause;
use super::syntax::call_of;
use super::{Binder, Bound};

impl Binder<'_> {
    pub(super) fn sample(&mut self, input: Bound, sample: Option<&TableSampleKind>) -> Result<Bound> {
        let Some(TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) = sample else {
            return Ok(input);
        };
        let TableSample {
            modifier: _,
            name: None,
            quantity: Some(TableSampleQuantity { parenthesized: _, value, unit: Some(unit) }),
            seed: None,
            bucket: None,
            offset: None,
        } = &**sample
        else {
            return not_impl_err!(
                "{sample} is not supported; write TABLESAMPLE (10 PERCENT) or TABLESAMPLE (100 ROWS)"
            );
        };
        self.in_level(|this| {
            this.set_scope(input.entries.clone());
            let (draw, columns, size) =
                (this.expr(&call_of("random", []))?, input.tree.columns.clone(), value.to_string());
            let tree = this.provide_for(input.tree, [&draw], Clause::plain("TABLESAMPLE"))?;
            let tree = match (unit, size.parse::<f64>(), size.parse::<usize>()) {
                (TableSampleUnit::Percent, Ok(percent @ 0.0..=100.0), _) => {
                    tree.filter(vec![draw.lt(lit(percent / 100.0))])
                }
                (TableSampleUnit::Rows, _, Ok(rows)) => tree.sort(vec![draw.sort(true, false)]).limit(0, Some(rows)),
                _ => return plan_err!("a sample has a whole number of rows or up to 100 percent, and not {size}"),
            };
            Ok(Bound { tree: tree.keep(&columns, &this.columns), entries: input.entries })
        })
    }
}
