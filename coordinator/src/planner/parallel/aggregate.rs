//! Laying out an aggregation in its two phases.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion_expr::Expr;
use evenkeel_common::Result;
use evenkeel_common::expr::compile_call;
use evenkeel_common::plan::{Aggregation, Expression, Kind, Shape};

use super::{Flow, PlanBuilder, Together};
use crate::planner::relation::Relation;
use crate::sql::columns::Col;

impl PlanBuilder<'_> {
    pub(super) fn aggregate(
        &mut self,
        input: &Relation,
        keys: &[Col],
        calls: &[(Col, Expr)],
        groups: f64,
    ) -> Result<Flow> {
        let needed = calls.iter().flat_map(|(_, call)| Col::read_by(call)).chain(keys.iter().copied()).collect();
        let flow = self.flow(input, &needed)?;
        let spec = Aggregation {
            rows: self.columns.shape(&flow.columns),
            keys: flow.positions(keys),
            calls: calls.iter().map(|(_, call)| Expression(call.clone())).collect(),
            groups_estimate: groups,
        };
        let mut fields = self.columns.shape(keys).fields().to_vec();
        for (_, call) in calls {
            for state in compile_call(call, &spec.rows)?.aggregate.state_fields()? {
                fields.push(Arc::new(Field::new(format!("state#{}", fields.len()), state.data_type().clone(), true)));
            }
        }
        let states = Shape(Arc::new(Schema::new(fields)));

        let states_estimate = input.rows.min(groups * self.nodes.iter().map(|node| node.workers).sum::<usize>() as f64);
        let first = self.then(&flow, &Together::None, Kind::Aggregate(spec.clone()), Vec::new(), states_estimate);
        let (route, partitioning) = (!keys.is_empty()).then(|| self.route_groups(&flow, keys)).unzip();
        let layout = route.map_or(Together::All, Together::ByKeys);
        let columns = keys.iter().chain(calls.iter().map(|(column, _)| column)).copied().collect();
        let second = self.then(&first, &layout, Kind::Combine(spec), columns, groups);
        self.operator(first.producers[0]).made = states.clone();
        self.operator(second.producers[0]).input = states;
        Ok(Flow { partitioning, ..second })
    }
}
