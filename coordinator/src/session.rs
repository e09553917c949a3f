//! One client's statements, with its tables, views and settings.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::SchemaProvider;
use datafusion::common::ScalarValue;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement as Command, TableType};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use evenkeel_common::files::Source;
use evenkeel_common::plan::explain;
use evenkeel_common::settings::Settings;
use evenkeel_common::trace::now_ns;
use evenkeel_common::{Error, Result, dialect};

use crate::answer::{Answer, portable};
use crate::attempts::Attempts;
use crate::catalog::{Catalog, Storage};
use crate::cluster::Cluster;
use crate::{diagnose, script};

/// The catalog and the schema that tables are in.
pub(crate) const NAMESPACE: (&str, &str) = ("datafusion", "public");
/// The views and tables that one session may see.
const NAMES_MAX: usize = 100_000;

/// Runs statements on a cluster, one after another.
pub struct Session {
    cluster: Arc<Cluster>,
    context: SessionContext,
    catalog: Arc<Catalog>,
    /// The settings of the next statement.
    pub settings: Settings,
    /// Whether statements record a trace.
    pub traced: bool,
}

impl Session {
    /// A session with the tables of `storage`.
    pub fn new(cluster: Arc<Cluster>, storage: Storage) -> Result<Self> {
        let (context, catalog) =
            (SessionContext::new_with_state(dialect::new_session()), Arc::new(Catalog::new(storage)));
        let default = context.catalog(NAMESPACE.0).ok_or_else(|| Error::internal("there is no default catalog"))?;
        default.register_schema(NAMESPACE.1, catalog.clone())?;
        Ok(Self { cluster, context, catalog, settings: Settings::default(), traced: false })
    }

    /// Makes a file, a folder of files, or those that a pattern matches, a table. It is read when a statement uses it.
    pub fn add_table(&self, name: &str, path: &Path) -> Result<()> {
        self.catalog.add(name, Source::at(path, &self.catalog.storage.roots, self.catalog.storage.options)?)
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
        let began_ns = now_ns();
        let statement = parse(sql)?;
        if let Some(answer) = self.show_settings(&statement)? {
            return Ok(answer);
        }
        let (state, mut plan) = self.bind(sql, statement).await?;
        if !parameters.is_empty() {
            plan = plan.with_param_values(parameters)?;
        }
        let attempts = |state, query| Attempts {
            cluster: self.cluster.clone(),
            state,
            query,
            settings: self.settings.clone(),
            traced: self.traced,
            began_ns,
            fresh_from_ns: began_ns,
            cuts: Vec::new(),
            overgrown: Vec::new(),
            retries: 0,
        };
        match plan {
            LogicalPlan::Statement(Command::SetVariable(set)) => self.settings.set(&set.variable, &set.value)?,
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(_) | DdlStatement::CreateView(_))
                if self.catalog.table_names().len() >= NAMES_MAX =>
            {
                return Err(Error::invalid(format!("a session may have {NAMES_MAX} tables and views")));
            }
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => self.catalog.create(&create).await?,
            LogicalPlan::Ddl(DdlStatement::CreateView(_) | DdlStatement::DropView(_) | DdlStatement::DropTable(_)) => {
                self.context.execute_logical_plan(plan).await?;
            }
            LogicalPlan::Show(_) => {
                let listing = state.create_physical_plan(&plan).await?;
                return Ok(Answer::ready(&listing.schema(), collect(listing, state.task_ctx()).await?));
            }
            LogicalPlan::Explain(query) => {
                let (planned, members, _) = attempts(state, Arc::unwrap_or_clone(query.plan)).plan(None).await?;
                let names: Vec<String> = members.iter().map(|node| node.member.name.clone()).collect();
                return Answer::text(vec![("plan", explain(&planned.plan, &names, &[]))]);
            }
            LogicalPlan::Analyze(query) => {
                return Answer::start(sql, began_ns, attempts(state, Arc::unwrap_or_clone(query.input)), true).await;
            }
            query => {
                let answer = Answer::start(sql, began_ns, attempts(state, query), false).await?;
                return Ok(answer.renamed(|schema| self.catalog.spellings.lock().restored(schema)));
            }
        }
        Ok(Answer::ready(&Schema::empty(), Vec::new()))
    }

    async fn refresh(&self) {
        if let Some(disks) = &self.catalog.storage.disks {
            disks.refresh().await;
        }
    }

    async fn bind(&self, sql: &str, statement: Statement) -> Result<(SessionState, LogicalPlan)> {
        self.refresh().await;
        self.catalog.spellings.lock().begin_statement();
        let state = self.context.state();
        let mut bound = state.statement_to_plan(statement).await;
        if bound.as_ref().is_err_and(|error| matches!(error.find_root(), DataFusionError::SchemaError(..))) {
            // Its tables have been opened now, so it is known which of its words are other spellings of their columns.
            let respelt = script::parse(sql, &|word| self.catalog.spellings.lock().meant_by(word))?;
            bound = state.statement_to_plan(respelt).await;
        }
        bound.map(|plan| (state, plan)).map_err(|error| diagnose::binding(sql, error, || self.catalog.table_names()))
    }

    /// Checks a statement without running it. Returns its parameters, and its result's columns if it is a query.
    pub(crate) async fn prepare(&self, sql: &str) -> Result<(SchemaRef, Option<SchemaRef>)> {
        let statement = parse(sql)?;
        if !matches!(&statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::Query(_))) {
            return Ok((Schema::empty().into(), None));
        }
        let (_, plan) = self.bind(sql, statement).await?;
        let mut parameters = Vec::from_iter(plan.get_parameter_types()?);
        parameters.sort_by_key(|(name, _)| (name.len(), name.clone()));
        let fields =
            parameters.into_iter().map(|(name, known)| Field::new(name, known.unwrap_or(DataType::Null), true));
        Ok((
            portable(&Schema::new(fields.collect::<Vec<_>>())),
            Some(self.catalog.spellings.lock().restored(&portable(plan.schema().as_arrow()))),
        ))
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
    fn show_settings(&self, statement: &Statement) -> Result<Option<Answer>> {
        let Statement::Statement(statement) = statement else { return Ok(None) };
        let ast::Statement::ShowVariable { variable } = &**statement else { return Ok(None) };
        let name = variable.iter().map(|word| word.value.to_lowercase()).collect::<Vec<_>>().join(".");
        let (names, values) = match name.as_str() {
            "all" => self.settings.list().into_iter().map(|(name, value)| (name.to_owned(), value)).unzip(),
            _ => (vec![name.clone()], vec![self.settings.get(&name)?]),
        };
        Answer::text(vec![("name", names), ("value", values)]).map(Some)
    }
}

fn parse(sql: &str) -> Result<Statement> {
    script::parse(sql, &|_| None).map_err(|error| diagnose::syntax(sql, error))
}
