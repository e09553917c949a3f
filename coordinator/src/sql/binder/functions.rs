//! The functions that a statement may call.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::config::ConfigOptions;
use datafusion_common::{TableReference, internal_err, plan_datafusion_err};
use datafusion_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion_expr::{AggregateUDF, Expr, ExprSchemable, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use datafusion_functions::string::expr_fn::lower;
use datafusion_sql::planner::SqlToRel;
use evenkeel_common::expr::functions::is_internal;
use evenkeel_common::expr::{FUNCTIONS, OPTIONS};
use sqlparser::ast::{self, ColumnDef, Function, Ident};

use super::{Binder, normalized};
use crate::catalog::macros::MACROS;
use crate::sql::Tables;
use crate::sql::meaning::time::Timestamps;

/// These turn syntax such as `[1, 2]` and `extract(year from d)` into calls.
static PLANNERS: LazyLock<[Arc<dyn ExprPlanner>; 7]> = LazyLock::new(|| {
    [
        Arc::new(datafusion_functions::core::planner::CoreFunctionPlanner::default()),
        Arc::new(datafusion_functions_nested::planner::NestedFunctionPlanner),
        Arc::new(datafusion_functions_nested::planner::FieldAccessPlanner),
        Arc::new(datafusion_functions::datetime::planner::DatetimeFunctionPlanner),
        Arc::new(datafusion_functions::unicode::planner::UnicodeFunctionPlanner),
        Arc::new(datafusion_functions_aggregate::planner::AggregateFunctionPlanner),
        Arc::new(datafusion_functions_window::planner::WindowFunctionPlanner),
    ]
});

/// All that DataFusion needs to translate an expression, or a statement such as SET or DROP.
pub enum Context<'a> {
    Expression,
    Command(&'a Tables),
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let Self::Command(tables) = self else { return internal_err!("table {name} was left in an expression") };
        let found = tables.iter().find(|(other, _)| *other == name);
        found.map(|(_, table)| table.clone()).ok_or_else(|| plan_datafusion_err!("table '{name}' not found"))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &*PLANNERS
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        matches!(self, Self::Expression).then(|| Arc::new(Timestamps) as _)
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        FUNCTIONS.scalar.get(name).filter(|_| matches!(self, Self::Expression) || !is_internal(name)).cloned()
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        FUNCTIONS.higher_order.get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        FUNCTIONS.aggregate.get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        FUNCTIONS.window.get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        &OPTIONS
    }

    fn udf_names(&self) -> Vec<String> {
        FUNCTIONS.scalar.keys().chain(MACROS.keys()).filter(|name| !is_internal(name)).cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        FUNCTIONS.higher_order.keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        FUNCTIONS.aggregate.keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        FUNCTIONS.window.keys().cloned().collect()
    }
}

pub fn name_of(call: &Function) -> String {
    match &call.name.0[..] {
        [ast::ObjectNamePart::Identifier(name)] => normalized(name),
        _ => call.name.to_string(),
    }
}

impl Binder<'_> {
    pub(super) fn is_function(&self, call: &Function) -> bool {
        FUNCTIONS.scalar.contains_key(&name_of(call))
    }

    pub(super) fn is_aggregate(&self, call: &Function) -> bool {
        call.over.is_none() && !self.is_function(call) && FUNCTIONS.aggregate.contains_key(&name_of(call))
    }

    /// A UUID is its text in lower case.
    pub(super) fn uuid_text(&self, value: Expr) -> Result<Expr> {
        Ok(lower(value.cast_to(&DataType::Utf8View, &self.columns)?))
    }
}

pub fn column_type(written: &ast::DataType) -> Result<DataType> {
    let written =
        if matches!(written, ast::DataType::JSON | ast::DataType::Uuid) { &ast::DataType::Text } else { written };
    let column = ColumnDef { name: Ident::new("column"), data_type: written.clone(), options: Vec::new() };
    Ok(SqlToRel::new(&Context::Expression).build_schema(vec![column])?.field(0).data_type().clone())
}
