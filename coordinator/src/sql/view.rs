//! A view: a query that is bound again wherever it is used, to the tables and views that it named when it was made.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::not_impl_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::Query;

use super::Tables;

#[derive(Debug)]
pub struct View {
    pub query: Query,
    pub tables: Tables,
    pub(super) schema: SchemaRef,
    pub(super) definition: String,
    /// The views on the longest way down from this one, itself included.
    pub(super) depth: usize,
    pub(super) lists_the_catalog: bool,
}

#[async_trait]
impl TableProvider for View {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn get_table_definition(&self) -> Option<&str> {
        Some(&self.definition)
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&[usize]>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        not_impl_err!("a view is bound, not scanned")
    }
}
