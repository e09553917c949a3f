//! The functions that a statement may call.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{TableReference, internal_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::functions::string::expr_fn::lower;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use datafusion::sql::sqlparser::ast::{self, Function};
use evenkeel_common::expr::functions::is_internal;

use super::{Binder, normalized};
use crate::sql::meaning::time::Timestamps;

/// All that DataFusion needs to translate an expression.
pub struct Functions<'a>(pub &'a SessionState);

#[expect(clippy::disallowed_methods, reason = "the lists of names only serve to suggest one in an error")]
impl ContextProvider for Functions<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        internal_err!("table {name} was left in an expression")
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.0.expr_planners()
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Timestamps))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.0.scalar_functions().get(name).filter(|_| !is_internal(name)).cloned()
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.0.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.0.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.0.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.0.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.0.scalar_functions().keys().filter(|name| !is_internal(name)).cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.0.higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.0.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.0.window_functions().keys().cloned().collect()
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
        self.state.scalar_functions().contains_key(&name_of(call))
    }

    pub(super) fn is_aggregate(&self, call: &Function) -> bool {
        call.over.is_none() && !self.is_function(call) && self.state.aggregate_functions().contains_key(&name_of(call))
    }

    /// A UUID is its text in lower case.
    pub(super) fn uuid_text(&self, value: Expr) -> Result<Expr> {
        Ok(lower(value.cast_to(&DataType::Utf8View, &self.columns)?))
    }
}
