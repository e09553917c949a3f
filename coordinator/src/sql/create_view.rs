//! CREATE VIEW.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion_common::Result;
use datafusion_common::plan_err;
use sqlparser::ast::{CreateTableOptions, CreateView, ViewColumnDef};

use super::binder::{normalized, refuse};
use super::view::View;
use super::{BoundQuery, Now, Tables, bind};

impl View {
    /// Binding goes into each view by recursion.
    pub const DEPTH_MAX: usize = 100;

    pub fn create(now: Now, statement: &CreateView, tables: Tables) -> Result<Self> {
        let CreateView {
            // The session deals with these.
            name: _,
            or_replace: _,
            if_not_exists: _,
            name_before_not_exists: _,
            temporary: _,
            columns,
            query,
            or_alter,
            materialized,
            secure,
            options,
            cluster_by,
            comment,
            with_no_schema_binding,
            copy_grants,
            to,
            params,
        } = statement;
        let has_options = *options != CreateTableOptions::None || params.is_some() || to.is_some() || comment.is_some();
        let is_plain = |ViewColumnDef { name: _, data_type, options }: &_| data_type.is_none() && options.is_none();
        refuse([
            (*or_alter, "CREATE OR ALTER"),
            (*materialized, "a MATERIALIZED view"),
            (*secure, "a SECURE view"),
            (!cluster_by.is_empty(), "CLUSTER BY"),
            (has_options || *with_no_schema_binding || *copy_grants, "a view with options"),
            (!columns.iter().all(is_plain), "a type or an option for a view's column"),
        ])?;
        let depth = 1 + tables.iter().filter_map(|(_, it)| Some(it.downcast_ref::<Self>()?.depth)).max().unwrap_or(0);
        if depth > Self::DEPTH_MAX {
            return plan_err!("views may be nested {} deep", Self::DEPTH_MAX);
        }
        let BoundQuery { schema: found, is_preliminary, .. } = bind(now, query, &tables, Some(&[]), Vec::new())?;
        refuse([(is_preliminary, "in a view, a PIVOT that does not list its values with IN")])?;
        let mut fields: Vec<_> = found.fields().iter().map(|field| field.as_ref().clone()).collect();
        if columns.len() > fields.len() {
            return plan_err!("the view names {} columns, but its query has {}", columns.len(), fields.len());
        }
        fields.iter_mut().zip(columns).for_each(|(field, column)| field.set_name(normalized(&column.name)));
        let mut names = HashSet::new();
        if let Some(twin) = fields.iter().find(|field| !names.insert(field.name())) {
            return plan_err!("the view would have two columns named '{}'; give one another name", twin.name());
        }
        let schema = Arc::new(Schema::new(fields));
        let lists_the_catalog = super::lists_the_catalog(&tables);
        Ok(Self { query: (**query).clone(), tables, schema, depth, lists_the_catalog })
    }
}
