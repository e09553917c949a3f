//! Opening the tables that a query names, and binding it to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::AsArray;
use datafusion_common::{DataFusionError, ScalarValue};
use datafusion_expr::{LogicalPlan, TableSource};
use datafusion_sql::parser::Statement;
use evenkeel_common::{Error, Result};
use evenkeel_storage::lake::AsOf;
use sqlparser::ast;

use super::{Answer, Session};
use crate::catalog::{Shortcuts, Source, StoredView, Table};
use crate::limits::plan_within_limits;
use crate::sql::request::Request;
use crate::sql::{self, BoundQuery, Now, Tables, View, diagnose};

const PRELIMINARY_QUERIES_MAX: usize = 64;

/// The warehouse's views that a statement has bound, by their names.
pub(super) type BoundViews = BTreeMap<String, Arc<dyn TableSource>>;

impl Session {
    /// `depth` is the number of the warehouse's views that `query` is inside.
    pub(super) async fn open_tables(
        &self,
        now: Now,
        query: &ast::Query,
        views: &mut BoundViews,
        depth: usize,
    ) -> Result<Tables> {
        let statement = Statement::Statement(Box::new(ast::Statement::Query(Box::new(query.clone()))));
        let mut tables = sql::open_tables(&self.catalog, &statement).await?;
        for (name, table) in &mut tables {
            let Some(StoredView { sql, .. }) = table.downcast_ref() else { continue };
            if !views.contains_key(name.table()) {
                let view = self.stored_view(now, sql.clone(), views, depth + 1).await?;
                views.insert(name.table().to_owned(), view);
            }
            *table = views[name.table()].clone();
        }
        for source in sql::named_files(query)? {
            let is_it =
                |name: &_| *name == source.key() || matches!(&source, Source::Named(path, AsOf::Now) if path == name);
            let table = match tables.iter().find(|(name, table)| is_it(name) && table.is::<Table>()) {
                Some((_, opened)) => opened.clone(),
                None => self.catalog.open_source(&source).await?,
            };
            tables.push((source.key(), table));
        }
        if sql::lists_the_catalog(&tables) {
            self.catalog.load_names().await?;
        }
        Ok(tables)
    }

    fn stored_view<'a>(
        &'a self,
        now: Now,
        sql: String,
        views: &'a mut BoundViews,
        depth: usize,
    ) -> futures::future::BoxFuture<'a, Result<Arc<dyn TableSource>>> {
        Box::pin(async move {
            let text = sql.clone();
            let create = match self.coordinator.env().plan(move || Request::parse(&text)).await? {
                Request::CreateView(create) if depth <= View::DEPTH_MAX => create,
                _ => {
                    return Err(Error::invalid("the warehouse's views refer to each other in a circle, or too deeply"));
                }
            };
            let tables = self.open_tables(now, &create.query, views, depth).await?;
            Ok(Arc::new(self.binding(&sql, move || View::create(now, &create, tables)).await?) as _)
        })
    }

    /// Runs a step of binding, and says where in `sql` its error is.
    pub(super) async fn binding<T: Send + 'static>(
        &self,
        sql: &str,
        step: impl FnOnce() -> Result<T, DataFusionError> + Send + 'static,
    ) -> Result<T> {
        let bound = plan_within_limits(self.coordinator.env(), || Ok(step())).await?;
        bound.map_err(|error| diagnose::binding(sql, error, || self.catalog.table_names()))
    }

    pub(super) async fn bind(
        &self,
        now: Now,
        sql: &str,
        query: Arc<ast::Query>,
        parameters: Option<Vec<ScalarValue>>,
    ) -> Result<BoundQuery> {
        let mut pivot_values = Vec::new();
        while pivot_values.len() <= PRELIMINARY_QUERIES_MAX {
            let began_ns = self.coordinator.env().now_ns();
            let tables = self.open_tables(now, &query, &mut BoundViews::new(), 0).await?;
            let (query, parameters, known) = (query.clone(), parameters.clone(), pivot_values.clone());
            let bound =
                self.binding(sql, move || sql::bind(now, &query, &tables, parameters.as_deref(), known)).await?;
            if !bound.is_preliminary {
                return Ok(bound);
            }
            // Nothing would confirm a shortcut in time.
            let has_taken_none = self.catalog.shortcuts_taken() == Shortcuts::default();
            self.catalog.allow(Shortcuts::default());
            if has_taken_none {
                let mut answer = Answer::start(sql, began_ns, self.attempts(now, bound.plan, began_ns), false).await?;
                let mut values = Vec::new();
                while let Some(batch) = answer.next().await? {
                    values.extend(batch.column(0).as_string::<i32>().iter().flatten().map(String::from));
                }
                pivot_values.push(values);
            }
        }
        Err(Error::invalid(format!(
            "a statement may PIVOT on {PRELIMINARY_QUERIES_MAX} columns without listing their values"
        )))
    }

    pub(super) async fn bind_command(&self, sql: &str, statement: Statement) -> Result<LogicalPlan> {
        let tables = match &statement {
            Statement::CreateExternalTable(_) => Vec::new(),
            _ => sql::open_tables(&self.catalog, &statement).await?,
        };
        self.binding(sql, move || sql::bind_command(statement, &tables)).await
    }
}
