//! Lowering an as-of join to a window. Both sides' rows are sorted together by their times, within equal keys, and each
//! left row takes the last right row before it. So it spills and spreads as a window does, with or without keys.

use arrow::datatypes::DataType;
use datafusion_expr::binary::comparison_coercion;
use datafusion_expr::{AsOfJoin, Operator, lit};
use datafusion_functions::core::expr_fn::{get_field, r#struct};
use evenkeel_common::plan::Expression;
use evenkeel_common::plan::window::{Bound, Frame, WindowFunction};
use evenkeel_common::{Error, Result};

use super::{Lowering, Open, Scope};
use crate::planner::relation::{Relation, SortKey, Window, WindowCall};
use crate::sql::columns::{Col, Origin};

impl Lowering {
    pub(super) fn as_of_join(&mut self, plan: &AsOfJoin) -> Result<Open> {
        let (left, right, comparison) = (self.open(&plan.left)?, self.open(&plan.right)?, &plan.match_condition);
        if right.positions.is_empty() {
            return Ok(left);
        }
        let scopes = [Scope(plan.left.schema(), &left.positions), Scope(plan.right.schema(), &right.positions)];
        let (left_rows, left_keys) =
            self.compute(left.graph, scopes[0], plan.on.iter().map(|on| &on.0).chain([&comparison.left]))?;
        let (right_rows, right_keys) =
            self.compute(right.graph, scopes[1], plan.on.iter().map(|on| &on.1).chain([&comparison.right]))?;
        let has_keys = right_keys.iter().map(|key| self.columns.expr(*key).is_not_null()).collect();
        let (left_rows, right_rows) =
            (left_rows.order(&mut self.columns)?, right_rows.order(&mut self.columns)?.filter(has_keys, &self.columns));

        // The columns of both sides together: the keys, the time, which side a row is from, and each side's values.
        let (mut of_left, mut of_right, mut keys) = (Vec::new(), Vec::new(), Vec::new());
        for (left, right) in left_keys.into_iter().zip(right_keys) {
            let both = comparison_coercion(self.columns.data_type(left), self.columns.data_type(right));
            let both = both.ok_or_else(|| Error::invalid("the keys of an ASOF JOIN cannot be compared"))?;
            let key = self.columns.add("key", &both, Origin::Function(left));
            of_left.push((key, self.columns.expr_as(left, &both)));
            of_right.push((key, self.columns.expr_as(right, &both)));
            keys.push(key);
        }
        let row = r#struct(self.columns.exprs(&right.positions));
        let (is_left, right_row) =
            (self.columns.add("is_left", &DataType::Boolean, Origin::Unknown), self.columns.computed("right", &row)?);
        of_left.extend([(is_left, lit(true)), (right_row, self.null_like(right_row)?)]);
        of_right.extend([(is_left, lit(false)), (right_row, row)]);
        let values = Vec::from_iter(left.positions.iter().map(|column| self.columns.copy(*column)));
        for (value, source) in values.iter().zip(&left.positions) {
            of_left.push((*value, self.columns.expr(*source)));
            of_right.push((*value, self.null_like(*value)?));
        }
        let columns: Vec<Col> = of_left.iter().map(|(column, _)| *column).collect();
        let (count, both) = (
            left_rows.rows,
            Relation::union(vec![left_rows.project(&[], of_left), right_rows.project(&[], of_right)], columns),
        );

        let time = keys.pop().expect("the comparison is the last key");
        let order = vec![
            SortKey {
                column: time,
                descending: matches!(comparison.op, Operator::Lt | Operator::LtEq),
                nulls_first: true,
            },
            SortKey { descending: matches!(comparison.op, Operator::Lt | Operator::Gt), ..SortKey::ascending(is_left) },
        ];
        let (nearest, value) = (self.columns.copy(right_row), Expression(self.columns.expr(right_row)));
        let call = WindowCall {
            column: nearest,
            name: "as-of join".into(),
            function: WindowFunction::Nth { value, position: -1, ignores_nulls: true, default: None },
            frame: Frame::rows(Bound::Unbounded, Bound::Current),
            state: vec![self.columns.data_type(right_row).clone()],
        };
        let matched = both.window(Window { partition: keys, order, calls: vec![call], top: None });
        let matched = Relation { rows: count, ..matched.filter(vec![self.columns.expr(is_left)], &self.columns) };
        let field = |(at, column): (usize, &Col)| {
            (self.columns.copy(*column), get_field(self.columns.expr(nearest), format!("c{at}")))
        };
        let fields = Vec::from_iter(right.positions.iter().enumerate().map(field));
        Ok(matched.project(&values, fields).into())
    }
}
