//! One client's statements, with its tables, views and settings.

mod answer;
mod binding;
mod copy;
mod describe;
mod given_plan;
mod plans;
mod presuming;
mod resumption;
mod write;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use datafusion_common::ScalarValue;
use datafusion_expr::{DdlStatement, LogicalPlan, ShowKind, Statement as Command};
use datafusion_sql::parser::Statement;
use datafusion_sql::planner::object_name_to_table_reference;
use evenkeel_common::plan::{Shape, Sink, explain};
use evenkeel_common::settings::{ResultsFrom, Settings};
use evenkeel_common::{Error, Result};
use evenkeel_storage::table::TableFiles;
use sqlparser::ast;

pub use self::answer::{Answer, Outcome};
use self::binding::BoundViews;
use self::resumption::is_ordered;
use crate::catalog::{Catalog, IfExists, Shortcuts, TableSources};
use crate::execution::{Attempts, Coordinator, History};
use crate::limits::Deadline;
use crate::sql::request::{Purpose, Request};
use crate::sql::{BoundQuery, Now, View};

/// However short `statement_timeout` is, this is left for parsing and binding, so that a SET can always lengthen it.
const PREPARATION_TIME_MIN: Duration = Duration::from_millis(500);

/// Runs statements on a cluster, one after another.
pub struct Session {
    coordinator: Arc<Coordinator>,
    catalog: Arc<Catalog>,
    /// The settings of the next statement.
    pub settings: Settings,
    /// Whether statements record a trace.
    pub traced: bool,
    /// Whether its client is told where the parts of a result are, and so can honour `results_from`.
    pub(crate) fetches_from_nodes: bool,
}

/// A statement that has begun.
struct Call<'a> {
    sql: &'a str,
    parameters: Vec<ScalarValue>,
    now: Now,
    began_ns: u64,
}

impl Session {
    /// A session with the tables of `storage`.
    pub fn new(coordinator: Arc<Coordinator>, storage: TableSources) -> Self {
        let catalog = Arc::new(Catalog::new(coordinator.env(), storage));
        Self { coordinator, catalog, settings: Settings::default(), traced: false, fetches_from_nodes: false }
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
        let (now, request) = self.begin_statement(sql).await?;
        if !matches!(request, Request::Query(..)) {
            self.catalog.forget_tables();
        }
        let call = Call { sql, parameters, now, began_ns };
        match request {
            Request::Query(query, purpose) => self.start_query(&call, &query, purpose).await,
            Request::Copy(query, copy) => self.copy(&Call { sql: &copy.query.clone(), ..call }, &query, *copy).await,
            Request::CreateView(create) => self.create_view(now, sql, create).await,
            Request::CreateTable(create) => self.create_table(&call, *create).await,
            Request::Insert(insert) => self.insert(&call, *insert).await,
            Request::Drop(kind, names, if_exists) => {
                for name in names {
                    self.catalog.begin_statement();
                    self.catalog.drop_table(&name, kind, if_exists).await?;
                }
                Ok(Answer::nothing())
            }
            Request::Attach(name, Some(catalog)) => {
                self.catalog.attach(&name, catalog).await.map(|()| Answer::nothing())
            }
            Request::Attach(name, None) => self.catalog.detach(&name).map(|()| Answer::nothing()),
            Request::ShowSettings(name) => self.show_settings(&name),
            Request::Other(statement) => self.run_command(sql, *statement).await,
        }
    }

    async fn start_query(&self, call: &Call<'_>, query: &Arc<ast::Query>, purpose: Purpose) -> Result<Answer> {
        let Call { sql, ref parameters, now, began_ns } = *call;
        let is_plain = matches!(purpose, Purpose::Rows) && !self.may_leave_results();
        let mut allowed = Shortcuts { recall: is_plain, presume: is_plain, outline: true };
        loop {
            self.catalog.allow(allowed);
            let bound = self.bind(now, sql, query.clone(), Some(parameters.clone())).await;
            let taken = self.catalog.shortcuts_taken();
            match bound {
                Err(error) if taken == Shortcuts::default() => return Err(error),
                Err(_) => {}
                Ok(BoundQuery { plan, schema, .. }) => {
                    let answering = self.answer(sql, self.attempts(now, plan, began_ns), schema, &purpose, taken);
                    let (answer, is_confirmed) = futures::join!(answering, self.catalog.confirm_recalled());
                    if is_confirmed? && let Some(answer) = answer? {
                        return Ok(answer);
                    }
                }
            }
            allowed = allowed.without_one_of(taken);
        }
    }

    fn may_leave_results(&self) -> bool {
        self.fetches_from_nodes && self.settings.results_from == ResultsFrom::Nodes
    }

    /// None if a shortcut that was `taken` has turned out wrong.
    async fn answer(
        &self,
        sql: &str,
        mut attempts: Attempts,
        schema: SchemaRef,
        purpose: &Purpose,
        taken: Shortcuts,
    ) -> Result<Option<Answer>> {
        if taken.outline && !matches!(purpose, Purpose::Describe) {
            let Ok(query) = attempts.with_fresh_tables().await? else { return Ok(None) };
            attempts.query = query;
        }
        let (began_ns, names) = (attempts.began_ns, self.catalog.spellings.lock().restored(&schema));
        let answer = match purpose {
            Purpose::Rows if taken.presume => {
                return Ok(presuming::answer(sql, attempts).await.map(|answer| answer.renamed(&names)));
            }
            Purpose::Rows if self.may_leave_results() && !is_ordered(&attempts.query) => {
                attempts.sink = Some(Sink::Nodes(Shape(copy::nullable(&names))));
                Answer::start(sql, began_ns, attempts, false).await
            }
            Purpose::Sink(sink_for) => {
                attempts.sink = Some(sink_for(&names, &mut attempts.query)?);
                Answer::start(sql, began_ns, attempts, false).await
            }
            Purpose::Rows => Ok(Answer::start(sql, began_ns, attempts, false).await?.renamed(&names)),
            Purpose::Analyze => Answer::start(sql, began_ns, attempts, true).await,
            Purpose::Explain => {
                let (planned, members, _) = attempts.plan(None).await?;
                let names: Vec<String> = members.iter().map(|node| node.member.name.clone()).collect();
                Answer::text(vec![("plan", explain(&planned.plan, &names, &[]))])
            }
            Purpose::Describe => self.show(&ShowKind::Describe { schema }).await,
        };
        answer.map(Some)
    }

    fn attempts(&self, now: Now, query: LogicalPlan, began_ns: u64) -> Attempts {
        Attempts {
            coordinator: self.coordinator.clone(),
            now,
            query,
            sink: None,
            settings: self.settings.clone(),
            traced: self.traced,
            began_ns,
            fresh_from_ns: began_ns,
            history: History::default(),
        }
    }

    /// Runs a statement that has no query in it.
    async fn run_command(&mut self, sql: &str, statement: Statement) -> Result<Answer> {
        let plan = self.bind_command(sql, statement).await?;
        if !matches!(plan, LogicalPlan::Statement(_)) {
            self.catalog.load_names().await?;
        }
        match plan {
            LogicalPlan::Statement(Command::SetVariable(set)) => self.settings.set(&set.variable, &set.value)?,
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => {
                let if_exists = IfExists::of(create.or_replace, create.if_not_exists);
                if let Some(naming) = self.catalog.naming(&create.name, if_exists, create.temporary).await? {
                    self.catalog.name_files(naming, (&*create).into()).await?;
                }
            }
            LogicalPlan::Show(show) => return self.show(&show.kind).await,
            other => {
                let what = other.display().to_string();
                let what = what.split([':', ' ']).next().unwrap_or_default();
                return Err(Error::invalid(format!("this kind of statement ({what}) is not supported")));
            }
        }
        Ok(Answer::nothing())
    }

    async fn create_view(&self, now: Now, sql: &str, create: Box<ast::CreateView>) -> Result<Answer> {
        let name = object_name_to_table_reference(create.name.clone(), true)?;
        let if_exists = IfExists::of(create.or_replace, create.if_not_exists);
        if let Some(naming) = self.catalog.naming(&name, if_exists, create.temporary).await? {
            let mut views = BoundViews::new();
            let tables = self.open_tables(now, &create.query, &mut views, 0).await?;
            // The warehouse's views find their tables by name each time.
            if naming.lasts() && (views.contains_key(name.table()) || tables.iter().any(|(other, _)| *other == name)) {
                return Err(Error::invalid(format!("view '{name}' would refer to itself")));
            }
            let view = self.binding(sql, move || View::create(now, &create, tables)).await?;
            self.catalog.name_view(naming, Arc::new(view), sql).await?;
        }
        Ok(Answer::nothing())
    }

    async fn begin_statement(&self, sql: &str) -> Result<(Now, Request)> {
        self.catalog.begin_statement();
        let sql = sql.to_owned();
        let parse = move || Request::parse(&sql);
        Ok((self.coordinator.env().clock.system_time().into(), self.coordinator.env().plan(parse).await?))
    }

    /// Lists the catalog, which needs no node.
    async fn show(&self, kind: &ShowKind) -> Result<Answer> {
        let rows = self.catalog.show(kind).await?;
        Ok(Answer::ready(&rows.schema(), vec![rows]))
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
