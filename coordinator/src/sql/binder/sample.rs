//! TABLESAMPLE. Each row draws a number, and those below a bound or the least are kept.

use datafusion_common::{Result, not_impl_err, plan_err};
use datafusion_expr::{Expr, lit};
use sqlparser::ast::{TableSample, TableSampleKind, TableSampleQuantity, TableSampleSeed, TableSampleUnit};

use super::deferred::Clause;
use super::scope::ScopeEntry;
use super::syntax::{call_of, expression};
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
            seed,
            bucket: None,
            offset: None,
        } = &**sample
        else {
            return not_impl_err!(
                "{sample} is not supported; write TABLESAMPLE (10 PERCENT) or TABLESAMPLE (100 ROWS)"
            );
        };
        self.in_level(|this| {
            let (draw, columns, size) =
                (this.draw(&input, seed.as_ref())?, input.tree.columns.clone(), value.to_string());
            let tree = this.provide_for(input.tree, [&draw], Clause::SELECT)?;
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

    /// A number for each row, from 0 to below 1. With a seed, it must not depend on where and when the row is read. So it is a hash
    /// of the row's values, and of its number among the rows that are equal to it.
    fn draw(&mut self, input: &Bound, seed: Option<&TableSampleSeed>) -> Result<Expr> {
        let Some(TableSampleSeed { modifier: _, value }) = seed else { return self.expr(&call_of("random", [])) };
        let Ok(seed) = value.to_string().parse::<u64>() else {
            return plan_err!("a sample's seed is a whole number, and not {value}");
        };
        // The columns' own names may be the same.
        let numbered = input.visible().enumerate().map(|(at, it)| ScopeEntry::new(None, format!("c{at}"), it.column));
        let scope = Vec::from_iter(numbered);
        let row = format!("hash({seed}{})", String::from_iter(scope.iter().map(|entry| format!(", {}", entry.name))));
        self.set_scope(scope);
        // The divisor is the first float above every hash.
        self.expr(&expression(&format!(
            "hash({row}, row_number() over (partition by {row}))::double / 1.8446744073709556e19"
        ))?)
    }
}
