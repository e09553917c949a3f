//! One client's statements, with its tables, views and settings.

mod answer;

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::SchemaProvider;
use datafusion::common::ScalarValue;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder, Statement as Command, TableType};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast;
use evenkeel_common::plan::explain;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result, catch_panic, expr};
use evenkeel_storage::table::TableFiles;

use self::answer::portable;
pub use self::answer::{Answer, Outcome};
use crate::catalog::{Catalog, TableSources};
use crate::execution::{Attempts, Coordinator};
use crate::sql;
use crate::sql::request::{Purpose, Request};
use crate::sql::{BoundQuery, View, diagnose, script};

/// The catalog and the schema that tables are in.
pub(crate) const NAMESPACE: (&str, &str) = ("datafusion", "public");
/// The views and tables that one session may see.
const NAMES_MAX: usize = 100_000;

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

    /// Starts one statement. Planning takes a few milliseconds, and reads file metadata, on the calling thread.
    pub async fn execute(&mut self, sql: &str) -> Result<Answer> {
        self.execute_with(sql, Vec::new()).await
    }

    /// The same, with values for `$1`, `$2` and so on, or for each `?`.
    pub(crate) async fn execute_with(&mut self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Answer> {
        self.start(sql, parameters).await.map_err(|error| self.catalog.spellings.lock().explained(sql, error))
    }

    async fn start(&mut self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Answer> {
        let began_ns = self.coordinator.env().now_ns();
        let statement = parse(sql)?;
        let (query, purpose) = match Request::of(&statement)? {
            Request::Query(query, purpose) => (query, purpose),
            Request::CreateView(create) => return self.create_view(sql, create).await,
            Request::ShowSettings(name) => return self.show_settings(&name),
            Request::Other => return self.run_command(sql, statement).await,
        };
        let (state, BoundQuery { plan, schema, .. }) = self.bind(sql, query, Some(&parameters)).await?;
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

    /// The statements that have no query in them, which DataFusion binds.
    async fn run_command(&mut self, sql: &str, statement: Statement) -> Result<Answer> {
        let state = self.begin_statement().await;
        match state.statement_to_plan(statement).await.map_err(|error| self.diagnosed(sql, error))? {
            LogicalPlan::Statement(Command::SetVariable(set)) => self.settings.set(&set.variable, &set.value)?,
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => {
                self.check_room()?;
                self.catalog.create(&create).await?;
            }
            plan @ LogicalPlan::Ddl(DdlStatement::DropView(_) | DdlStatement::DropTable(_)) => {
                self.context.execute_logical_plan(plan).await?;
            }
            plan @ LogicalPlan::Show(_) => return list(&state, &plan).await,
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

    async fn create_view(&self, sql: &str, create: &ast::CreateView) -> Result<Answer> {
        self.check_room()?;
        let (state, name) = (self.begin_statement().await, object_name_to_table_reference(create.name.clone(), true)?);
        let (schema, name) = (state.schema_for_ref(name.clone())?, name.table());
        match schema.table_exist(name) {
            true if create.if_not_exists => {}
            true if !create.or_replace => {
                return Err(Error::invalid(format!("a table or view named '{name}' already exists")));
            }
            _ => {
                let tables = sql::open_tables(&state, &create.query).await?;
                let view = View::create(&state, create, tables, sql).map_err(|error| self.diagnosed(sql, error))?;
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

    async fn refresh(&self) {
        if let Some(disks) = &self.catalog.storage.disks {
            disks.refresh().await;
        }
    }

    async fn begin_statement(&self) -> SessionState {
        self.refresh().await;
        self.catalog.spellings.lock().begin_statement();
        self.context.state()
    }

    fn diagnosed(&self, sql: &str, error: DataFusionError) -> Error {
        diagnose::binding(sql, error, || self.catalog.table_names())
    }

    async fn bind(
        &self,
        sql: &str,
        query: &ast::Query,
        parameters: Option<&[ScalarValue]>,
    ) -> Result<(SessionState, BoundQuery)> {
        let state = self.begin_statement().await;
        let tables = sql::open_tables(&state, query).await?;
        let bound =
            catch_panic(|| sql::bind(&state, query, &tables, parameters).map_err(|error| self.diagnosed(sql, error)))?;
        Ok((state, bound))
    }

    /// Checks a statement without running it. Returns its parameters, and its result's columns if it is a query.
    pub(crate) async fn prepare(&self, sql: &str) -> Result<(SchemaRef, Option<SchemaRef>)> {
        let statement = parse(sql)?;
        let Request::Query(query, Purpose::Rows) = Request::of(&statement)? else {
            return Ok((Schema::empty().into(), None));
        };
        let (_, BoundQuery { schema, parameters, .. }) = self.bind(sql, query, None).await?;
        let mut fields = Vec::from_iter(parameters.into_iter().map(|(name, known)| Field::new(name, known, true)));
        fields.sort_by_key(|field| field.name().len());
        Ok((portable(&Schema::new(fields)), Some(self.catalog.spellings.lock().restored(&portable(&schema)))))
    }

    /// Each table's name, whether it is a view, and its columns if they are `wanted` and it can be opened.
    pub(crate) async fn tables(&self, wanted: bool) -> Result<Vec<(String, bool, SchemaRef)>> {
        self.refresh().await;
        let mut tables = Vec::new();
        for name in self.catalog.table_names() {
            let table = if wanted { self.catalog.table(&name).await.ok().flatten() } else { None };
            let is_view = self.catalog.table_type(&name).await? == Some(TableType::View);
            tables.push((
                name,
                is_view,
                table.map_or(Schema::empty().into(), |table| portable(table.schema().as_ref())),
            ));
        }
        Ok(tables)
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

fn parse(sql: &str) -> Result<Statement> {
    script::parse(sql).map_err(|error| diagnose::syntax(sql, error))
}
