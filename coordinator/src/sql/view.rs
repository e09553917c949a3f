//! A view: a query that is bound again wherever it is used, to the tables and views that it named when it was made.

use arrow::datatypes::SchemaRef;
use datafusion_expr::TableSource;
use sqlparser::ast::Query;

use super::Tables;

pub struct View {
    pub query: Query,
    pub tables: Tables,
    pub(super) schema: SchemaRef,
    /// The views on the longest way down from this one, itself included.
    pub(super) depth: usize,
    pub(super) lists_the_catalog: bool,
}

impl TableSource for View {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}
