//! What a client can learn without running a statement: its columns and parameters, and the tables.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion_expr::{LogicalPlan, LogicalPlanBuilder, TableType};
use evenkeel_common::Result;

use super::answer::portable;
use super::{Answer, Session};
use crate::catalog::Shortcuts;
use crate::sql::BoundQuery;
use crate::sql::request::{Purpose, Request};

/// A statement that has been checked.
pub struct Description {
    pub parameters: SchemaRef,
    /// There are none if it gives no rows.
    pub columns: SchemaRef,
}

impl Session {
    /// Checks a statement without running it.
    pub(crate) async fn describe(&self, sql: &str) -> Result<Description> {
        let env = self.coordinator.env();
        self.deadline(env.now_ns()).bound(env, self.description(sql)).await
    }

    async fn description(&self, sql: &str) -> Result<Description> {
        let without_parameters =
            |columns: &Schema| Description { parameters: Schema::empty().into(), columns: portable(columns) };
        let (now, request) = self.begin_statement(sql).await?;
        let (query, purpose) = match request {
            Request::Query(query, purpose) => (query, Some(purpose)),
            Request::Copy(..) => return Ok(without_parameters(Answer::count(0, Default::default())?.schema())),
            Request::Insert(insert) => (insert.query, None),
            Request::CreateView(_) | Request::CreateTable(_) | Request::Drop(..) | Request::Attach(..) => {
                return Ok(without_parameters(&Schema::empty()));
            }
            Request::ShowSettings(name) => return Ok(without_parameters(self.show_settings(&name)?.schema())),
            Request::Other(statement) => {
                return Ok(match self.bind_command(sql, *statement).await? {
                    LogicalPlan::Show(show) => without_parameters(show.output_schema.as_arrow()),
                    _ => without_parameters(&Schema::empty()),
                });
            }
        };
        self.catalog.allow(Shortcuts { outline: true, ..Shortcuts::default() });
        let mut bound = self.bind(now, sql, query.clone(), None).await;
        if self.catalog.shortcuts_taken().outline && bound.is_err() {
            bound = self.bind(now, sql, query, None).await;
        }
        let BoundQuery { schema, parameters, .. } = bound?;
        let columns = match purpose {
            None | Some(Purpose::Sink(_)) => Schema::empty().into(),
            Some(Purpose::Rows) => self.catalog.spellings.lock().restored(&schema),
            Some(Purpose::Explain | Purpose::Analyze) => {
                Arc::new(Schema::new(vec![Field::new("plan", DataType::Utf8, true)]))
            }
            Some(Purpose::Describe) => LogicalPlanBuilder::describe(schema)?.build()?.schema().inner().clone(),
        };
        // Where the statement does not tell a parameter's type, text is the one that converts to any other.
        let parameter = |(name, known): (String, DataType)| {
            Field::new(name, if known.is_null() { DataType::Utf8 } else { known }, true)
        };
        let mut parameters = Vec::from_iter(parameters.into_iter().map(parameter));
        parameters.sort_by_key(|field| field.name().len());
        Ok(Description { parameters: portable(&Schema::new(parameters)), columns: portable(&columns) })
    }

    /// Each table's name, whether it is a view, and its columns if they are `wanted` and it can be opened.
    pub(crate) async fn tables(&self, wanted: bool) -> Result<Vec<(String, bool, SchemaRef)>> {
        self.catalog.begin_statement();
        self.catalog.allow(Shortcuts { outline: true, ..Shortcuts::default() });
        self.catalog.load_names().await?;
        let mut tables = Vec::new();
        for name in self.catalog.table_names() {
            let table = if wanted { self.catalog.table(&name).await.ok().flatten() } else { None };
            let is_view = self.catalog.table_type(&name) == Some(TableType::View);
            let columns = table.map_or(Schema::empty().into(), |table| portable(table.schema().as_ref()));
            tables.push((name, is_view, columns));
        }
        Ok(tables)
    }
}
