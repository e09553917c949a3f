//! One client's statements, with its tables, views and settings.

mod answer;
mod describe;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::Schema;
use datafusion::catalog::SchemaProvider;
use datafusion::common::ScalarValue;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder, Statement as Command};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast;
use evenkeel_common::plan::explain;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result, expr};
use evenkeel_storage::table::TableFiles;

pub use self::answer::{Answer, Outcome};
use crate::catalog::{Catalog, TableSources};
use crate::execution::{Attempts, Coordinator};
use crate::limits::{Deadline, plan_within_limits};
use crate::sql;
use crate::sql::request::{Purpose, Request};
use crate::sql::{BoundQuery, View, diagnose, script};

/// The catalog and the schema that tables are in.
pub(crate) const NAMESPACE: (&str, &str) = ("datafusion", "public");
/// The views and tables that one session may see.
const NAMES_MAX: usize = 100_000;
/// However short `statement_timeout` is, this is left for parsing and binding, so that a SET can always lengthen it.
const PREPARATION_TIME_MIN: Duration = Duration::from_millis(500);

/// Runs statements on a cluster, one after another.
pub struct Session {
    coordinator: Arc<Coordinator>,
    context: SessionContext,
    catalog: Arc<Catalog>,
    /// The settings of the next statement.
    pub settings: Settings,
    /// Whether statements record a trace.
    pub traced: bool,
}

impl Session {
    /// A session with the tables of `storage`.
    pub fn new(coordinator: Arc<Coordinator>, storage: TableSources) -> Result<Self> {
        let (context, catalog) =
            (SessionContext::new_with_state(expr::new_session()), Arc::new(Catalog::new(coordinator.env(), storage)));
        let default = context.catalog(NAMESPACE.0).ok_or_else(|| Error::internal("there is no default catalog"))?;
        default.register_schema(NAMESPACE.1, catalog.clone())?;
        Ok(Self { coordinator, context, catalog, settings: Settings::default(), traced: false })
    }

    /// Makes a file, a folder of files, or those that a pattern matches, a table. It is read when a statement uses it.
    pub fn add_table(&self, name: &str, path: &Path) -> Result<()> {
        self.catalog.add(name, TableFiles::at(path, &self.catalog.storage.roots, self.catalog.storage.options)?)
    }

    /// Starts one statement. Dropping the future cancels it.
    pub async fn execute(&mut self, sql: &str) -> Result<Answer> {
        self.execute_with(sql, Vec::new()).await
    }

    /// The same, with values for `$1`, `$2` and so on, or for each `?`.
    pub(crate) async fn execute_with(&mut self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Answer> {
        let (env, began_ns) = (self.coordinator.env().clone(), self.coordinator.env().now_ns());
        let answer = self.deadline(began_ns).bound(&env, self.start(sql, parameters, began_ns)).await;
        answer.map_err(|error| self.catalog.spellings.lock().explained(sql, error))
    }

    fn deadline(&self, began_ns: u64) -> Deadline {
        let limit = self.settings.statement_timeout;
        Deadline { began_ns, limit: if limit.is_zero() { limit } else { limit.max(PREPARATION_TIME_MIN) } }
    }

    async fn start(&mut self, sql: &str, parameters: Vec<ScalarValue>, began_ns: u64) -> Result<Answer> {
        let (state, request) = self.begin_statement(sql).await?;
        let (query, purpose) = match request {
            Request::Query(query, purpose) => (query, purpose),
            Request::CreateView(create) => return self.create_view(state, sql, create).await,
            Request::ShowSettings(name) => return self.show_settings(&name),
            Request::Other(statement) => return self.run_command(&state, sql, *statement).await,
        };
        let BoundQuery { plan, schema, .. } = self.bind(&state, sql, query, Some(parameters)).await?;
        let attempts = Attempts {
            coordinator: self.coordinator.clone(),
            state,
            query: plan,
            settings: self.settings.clone(),
            traced: self.traced,
            began_ns,
            fresh_from_ns: began_ns,
            cuts: Vec::new(),
            underestimated_builds: Vec::new(),
            retries: 0,
        };
        match purpose {
            Purpose::Rows => {
                let answer = Answer::start(sql, began_ns, attempts, false).await?;
                Ok(answer.renamed(&self.catalog.spellings.lock().restored(&schema)))
            }
            Purpose::Analyze => Answer::start(sql, began_ns, attempts, true).await,
            Purpose::Explain => {
                let (planned, members, _) = attempts.plan(None).await?;
                let names: Vec<String> = members.iter().map(|node| node.member.name.clone()).collect();
                Answer::text(vec![("plan", explain(&planned.plan, &names, &[]))])
            }
            Purpose::Describe => list(&attempts.state, &LogicalPlanBuilder::describe(schema)?.build()?).await,
        }
    }

    /// Runs a statement that has no query in it.
    async fn run_command(&mut self, state: &SessionState, sql: &str, statement: Statement) -> Result<Answer> {
        let plan = self.bind_command(state, sql, statement).await?;
        if !matches!(plan, LogicalPlan::Statement(_)) {
            self.catalog.load_names().await?;
        }
        match plan {
            LogicalPlan::Statement(Command::SetVariable(set)) => self.settings.set(&set.variable, &set.value)?,
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => {
                self.check_room()?;
                self.catalog.create(&create).await?;
            }
            plan @ LogicalPlan::Ddl(DdlStatement::DropView(_) | DdlStatement::DropTable(_)) => {
                self.context.execute_logical_plan(plan).await?;
            }
            plan @ LogicalPlan::Show(_) => return list(state, &plan).await,
            other => {
                let what = other.display().to_string();
                let what = what.split([':', ' ']).next().unwrap_or_default();
                return Err(Error::invalid(format!(
                    "this kind of statement ({what}) is not supported; evenkeel queries files"
                )));
            }
        }
        Ok(Answer::ready(&Schema::empty(), Vec::new()))
    }

    async fn create_view(&self, state: Arc<SessionState>, sql: &str, create: Box<ast::CreateView>) -> Result<Answer> {
        self.catalog.load_names().await?;
        self.check_room()?;
        let name = object_name_to_table_reference(create.name.clone(), true)?;
        let (schema, name) = (state.schema_for_ref(name.clone())?, name.table());
        match schema.table_exist(name) {
            true if create.if_not_exists => {}
            true if !create.or_replace => {
                return Err(Error::invalid(format!("a table or view named '{name}' already exists")));
            }
            _ => {
                let (tables, text) = (self.open_tables(&state, &create.query).await?, sql.to_owned());
                let view = self.binding(sql, move || View::create(&state, &create, tables, &text)).await?;
                schema.deregister_table(name)?;
                schema.register_table(name.to_owned(), Arc::new(view))?;
            }
        }
        Ok(Answer::ready(&Schema::empty(), Vec::new()))
    }

    fn check_room(&self) -> Result<()> {
        match self.catalog.table_names().len() {
            NAMES_MAX.. => Err(Error::invalid(format!("a session may have {NAMES_MAX} tables and views"))),
            _ => Ok(()),
        }
    }

    async fn begin_statement(&self, sql: &str) -> Result<(Arc<SessionState>, Request)> {
        self.catalog.begin_statement();
        let sql = sql.to_owned();
        let parse = move || Ok(Request::of(script::parse(&sql).map_err(|error| diagnose::syntax(&sql, error))?)?);
        Ok((Arc::new(self.context.state()), self.coordinator.env().plan(parse).await?))
    }

    async fn open_tables(&self, state: &SessionState, query: &ast::Query) -> Result<sql::Tables> {
        let tables = sql::open_tables(state, query).await?;
        if sql::lists_the_catalog(&tables) {
            self.catalog.load_names().await?;
        }
        Ok(tables)
    }

    /// Runs a step of binding, and says where in `sql` its error is.
    async fn binding<T: Send + 'static>(
        &self,
        sql: &str,
        step: impl FnOnce() -> Result<T, DataFusionError> + Send + 'static,
    ) -> Result<T> {
        let bound = plan_within_limits(self.coordinator.env(), || Ok(step())).await?;
        bound.map_err(|error| self.diagnosed(sql, error))
    }

    fn diagnosed(&self, sql: &str, error: DataFusionError) -> Error {
        diagnose::binding(sql, error, || self.catalog.table_names())
    }

    async fn bind(
        &self,
        state: &Arc<SessionState>,
        sql: &str,
        query: Arc<ast::Query>,
        parameters: Option<Vec<ScalarValue>>,
    ) -> Result<BoundQuery> {
        let (tables, state) = (self.open_tables(state, &query).await?, state.clone());
        self.binding(sql, move || sql::bind(&state, &query, &tables, parameters.as_deref())).await
    }

    async fn bind_command(&self, state: &SessionState, sql: &str, statement: Statement) -> Result<LogicalPlan> {
        state.statement_to_plan(statement).await.map_err(|error| self.diagnosed(sql, error))
    }

    /// Answers `SHOW ALL` and `SHOW setting` with our settings, where DataFusion would list its own.
    fn show_settings(&self, name: &str) -> Result<Answer> {
        let (names, values) = match name {
            "all" => self.settings.list().into_iter().map(|(name, value)| (name.to_owned(), value)).unzip(),
            _ => (vec![name.to_owned()], vec![self.settings.get(name)?]),
        };
        Answer::text(vec![("name", names), ("value", values)])
    }
}

/// Runs a listing of the catalog, which needs no node.
async fn list(state: &SessionState, plan: &LogicalPlan) -> Result<Answer> {
    let listing = state.create_physical_plan(plan).await?;
    Ok(Answer::ready(&listing.schema(), collect(listing, state.task_ctx()).await?))
}
