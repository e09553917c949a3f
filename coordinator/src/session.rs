//! One client's statements, with its tables, views and settings.

use std::path::Path;
use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement as Command};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use evenkeel_common::plan::explain;
use evenkeel_common::settings::Settings;
use evenkeel_common::trace::now_ns;
use evenkeel_common::{Error, Result, catch_panic, dialect, units};

use crate::answer::{Answer, Outcome};
use crate::catalog::{Catalog, Source};
use crate::cluster::{Cluster, Members};
use crate::planner::{self, Planned};
use crate::script;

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
    /// A session without tables.
    pub fn new(cluster: Arc<Cluster>) -> Result<Self> {
        let (context, catalog) = (SessionContext::new_with_state(dialect::new_session()), Arc::new(Catalog::default()));
        let default = context.catalog("datafusion").ok_or_else(|| Error::internal("there is no default catalog"))?;
        default.register_schema("public", catalog.clone())?;
        Ok(Self { cluster, context, catalog, settings: Settings::default(), traced: false })
    }

    /// Makes a file, or a folder of files, a table. It is read when a statement uses it.
    pub fn add_table(&self, name: &str, path: &Path) -> Result<()> {
        self.catalog.add(name, Source::at(path)?)
    }

    /// Makes each data file and each folder in `folder` a table, named by its stem.
    pub fn add_folder(&self, folder: &Path) -> Result<()> {
        self.catalog.add_folder(folder)
    }

    /// Starts one statement. Planning takes a few milliseconds, and reads file metadata, on the calling thread.
    pub async fn execute(&mut self, sql: &str) -> Result<Answer> {
        let began_ns = now_ns();
        let statement = script::parse(sql)?;
        if let Some(answer) = self.show_settings(&statement)? {
            return Ok(answer);
        }
        let state = self.context.state();
        match state.statement_to_plan(statement).await? {
            LogicalPlan::Statement(Command::SetVariable(set)) => self.settings.set(&set.variable, &set.value)?,
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => self.catalog.create(&create)?,
            plan @ LogicalPlan::Ddl(
                DdlStatement::CreateView(_) | DdlStatement::DropView(_) | DdlStatement::DropTable(_),
            ) => {
                self.context.execute_logical_plan(plan).await?;
            }
            plan @ LogicalPlan::Show(_) => {
                let listing = state.create_physical_plan(&plan).await?;
                return Ok(Answer::ready(
                    listing.schema(),
                    collect(listing, state.task_ctx()).await?,
                    Outcome::default(),
                ));
            }
            LogicalPlan::Explain(query) => {
                let (Planned { plan, .. }, members) = self.plan(&state, &query.plan)?;
                let names: Vec<String> = members.iter().map(|node| node.member.name.clone()).collect();
                return Answer::text(vec![("plan", explain(&plan, &names, &[]))], Outcome::default());
            }
            LogicalPlan::Analyze(query) => return self.analyze(sql, began_ns, &state, &query.input).await,
            query => {
                let (Planned { plan, schema }, members) = self.plan(&state, &query)?;
                let running = self.cluster.start(plan, members, &self.settings, self.traced)?;
                return Ok(Answer::running(sql, began_ns, schema, running));
            }
        }
        Ok(Answer::done())
    }

    fn plan(&self, state: &SessionState, query: &LogicalPlan) -> Result<(Planned, Members)> {
        let members = self.cluster.members();
        if members.is_empty() {
            return Err(Error::cluster("the cluster has no nodes"));
        }
        let workers: Vec<usize> = members.iter().map(|node| node.member.workers).collect();
        Ok((catch_panic(|| planner::plan(state, query, &workers, &self.settings))?, members))
    }

    async fn analyze(&self, sql: &str, began_ns: u64, state: &SessionState, query: &LogicalPlan) -> Result<Answer> {
        let (Planned { plan, schema }, members) = self.plan(state, query)?;
        let planning = units::duration(now_ns() - began_ns);
        let running = self.cluster.start(plan.clone(), members, &self.settings, self.traced)?;
        let outcome = Answer::running(sql, began_ns, schema, running).finish().await?;
        let names: Vec<String> = outcome.nodes.iter().map(|node| node.name.clone()).collect();
        let mut lines = explain(&plan, &names, &outcome.nodes);
        let (total, caveat) = (units::duration(now_ns() - began_ns), units::caveat(units::UNOPTIMIZED));
        lines.push(format!("{total} in all, {planning} of it planning{caveat}"));
        Answer::text(vec![("plan", lines)], outcome)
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
        Answer::text(vec![("name", names), ("value", values)], Outcome::default()).map(Some)
    }
}
