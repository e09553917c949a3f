//! CREATE TABLE and INSERT. The nodes write files into a Delta table's folder, and the coordinator commits those of the run
//! that succeeded.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion_common::ScalarValue;
use datafusion_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit};
use evenkeel_common::env::Env;
use evenkeel_common::expr::folded;
use evenkeel_common::plan::{Shape, Sink, Write, WriteFormat, WriteOptions, Written};
use evenkeel_common::{Error, Result};
use evenkeel_storage::io::{PathKind, Storage, is_url};
use evenkeel_storage::lake::AsOf;
use evenkeel_storage::lake::delta::{Change, Committed, Layout, Writer, storable};
use sqlparser::ast::Query;

use super::copy::{nullable, positions};
use super::{Answer, Call, Outcome, Session};
use crate::catalog::{CLAIM, Naming};
use crate::sql::request::Purpose;
use crate::sql::write::{CreateTable, Insert};

/// A statement's files. Dropping it removes those that are not to be kept.
struct Files {
    env: Env,
    storage: Storage,
    folder: PathBuf,
    mark: String,
    /// Whether the statement has claimed the folder.
    is_new: bool,
    /// None if all are.
    kept: Option<BTreeSet<PathBuf>>,
}

impl Drop for Files {
    fn drop(&mut self) {
        let Some(kept) = self.kept.take() else { return };
        let (storage, folder, mark) = (self.storage.clone(), self.folder.clone(), self.mark.clone());
        let claim = self.is_new.then(|| folder.join(CLAIM));
        let is_own = move |path: &Path| {
            path.file_name().is_some_and(|it| it.to_string_lossy().contains(&mark)) || claim.as_deref() == Some(path)
        };
        let is_unwanted = move |path: &Path| is_own(path) && !kept.contains(path);
        self.env.executor.run_job(Box::new(move || _ = storage.clear(&folder, is_unwanted)));
    }
}

/// The columns of a new table, and for each, its position among the query's.
fn layout(declared: &[Field], found: &Schema, partition_by: &[String]) -> Result<(Layout, Vec<Option<usize>>)> {
    let columns = declared
        .iter()
        .cloned()
        .chain(nullable(found).fields().iter().skip(declared.len()).map(|it| (**it).clone()).collect::<Vec<_>>());
    let columns = columns.map(|field| Ok(Field::new(field.name(), storable(&field)?, field.is_nullable())));
    let (columns, mut names) = (Schema::new(columns.collect::<Result<Vec<_>>>()?), BTreeSet::new());
    if let Some(twin) = columns.fields().iter().find(|field| !names.insert(folded(field.name()))) {
        return Err(Error::invalid(format!(
            "the table would have two columns named '{}'; give one another name",
            twin.name()
        )));
    }
    let sources = (0..columns.fields().len()).map(Some).collect();
    Ok((Layout { partition_by: positions(&columns, partition_by)?, columns: columns.into() }, sources))
}

/// For each column of a table, its position among the `named` ones.
fn inserted(columns: &Schema, named: &[String]) -> Result<Vec<Option<usize>>> {
    let mut sources = Vec::from_iter((0..columns.fields().len()).map(|at| named.is_empty().then_some(at)));
    for (position, name) in named.iter().enumerate() {
        match columns.fields().iter().position(|field| folded(field.name()) == folded(name)) {
            Some(at) if sources[at].is_none() => sources[at] = Some(position),
            Some(_) => return Err(Error::invalid(format!("column '{name}' is named twice"))),
            None => return Err(Error::invalid(format!("the table has no column '{name}'"))),
        }
    }
    Ok(sources)
}

/// Gives a query a table's columns. One without a source is NULL.
fn fit(query: &mut LogicalPlan, columns: &Schema, sources: &[Option<usize>]) -> Result<()> {
    let (given, wanted) = (query.schema().columns(), sources.iter().flatten().count());
    if given.len() != wanted {
        return Err(Error::invalid(format!("{} values are given for {wanted} columns", given.len())));
    }
    let value = |(at, field): (usize, &Arc<Field>)| {
        let value = sources[at].map_or(lit(ScalarValue::Null), |from| Expr::Column(given[from].clone()));
        let unsuited =
            |_| Error::invalid(format!("column '{}' is {}, and its values cannot be", field.name(), field.data_type()));
        Ok(value.cast_to(field.data_type(), query.schema()).map_err(unsuited)?.alias(format!("stored {at}")))
    };
    let values = columns.fields().iter().enumerate().map(value).collect::<Result<Vec<_>>>()?;
    *query = LogicalPlanBuilder::from(std::mem::take(query)).project(values)?.build()?;
    Ok(())
}

impl Session {
    pub(super) async fn create_table(&self, call: &Call<'_>, create: CreateTable) -> Result<Answer> {
        let CreateTable { name, if_exists, is_temporary, columns, partition_by, query } = create;
        let Some(naming) = self.catalog.naming(&name, if_exists, is_temporary).await? else {
            return Ok(Answer::nothing());
        };
        let (folder, replaces) = self.catalog.folder_for(&naming).await?;
        let (files, writer) = self.begin_change(&folder, &naming.mark, !replaces).await?;
        let layout_for = move |found: &Schema| layout(&columns, found, &partition_by);
        let (layout, written, outcome) = match query {
            Some(query) => self.write_files(call, &query, &files, layout_for).await?,
            None => (layout_for(&Schema::empty())?.0, Vec::new(), Outcome::default()),
        };
        let new = Some(naming.clone()).filter(|_| !replaces);
        let answer = self.commit((files, writer), Some(layout), written, outcome, new).await?;
        self.catalog.name_table(&naming, folder).map(|()| answer)
    }

    pub(super) async fn insert(&self, call: &Call<'_>, Insert { name, columns, query }: Insert) -> Result<Answer> {
        let refusal = || Error::invalid(format!("there is no Delta table named '{name}', and only those take INSERT"));
        let table = self.catalog.files_of(&name).await?;
        let table = table.filter(|it| it.declaration.as_of == AsOf::Now && it.declaration.locations == [it.path()]);
        let folder = match table.ok_or_else(refusal)?.path() {
            folder if self.catalog.has_made(folder) => folder.to_owned(),
            folder => self.catalog.storage.writable.admit_for_writing(folder)?,
        };
        if !is_url(&folder) && !matches!(self.catalog.storage.roots.storage.disk.kind(&folder), Ok(PathKind::Folder)) {
            return Err(refusal());
        }
        let (files, writer) = self.begin_change(&folder, &self.catalog.new_mark(), false).await?;
        let layout = writer.layout()?.ok_or_else(refusal)?;
        let layout_for = move |_: &Schema| Ok((layout.clone(), inserted(&layout.columns, &columns)?));
        let (_, written, outcome) = self.write_files(call, &query, &files, layout_for).await?;
        self.commit((files, writer), None, written, outcome, None).await
    }

    async fn begin_change(&self, folder: &Path, mark: &str, is_new: bool) -> Result<(Files, Writer)> {
        let (env, roots, folder) = (self.coordinator.env(), self.catalog.storage.roots.clone(), folder.to_owned());
        let (storage, opened) = (roots.storage.clone(), folder.clone());
        let writer = env.plan(move || Writer::open(&roots, &opened)).await?;
        Ok((
            Files { env: env.clone(), storage, folder, mark: mark.to_owned(), is_new, kept: Some(BTreeSet::new()) },
            writer,
        ))
    }

    async fn write_files(
        &self,
        call: &Call<'_>,
        query: &Arc<Query>,
        files: &Files,
        layout_for: impl Fn(&Schema) -> Result<(Layout, Vec<Option<usize>>)> + Send + Sync + 'static,
    ) -> Result<(Layout, Vec<Written>, Outcome)> {
        let (folder, mark) = (files.folder.clone(), files.mark.clone());
        let sink = move |found: &Schema, query: &mut LogicalPlan| {
            let (Layout { columns, partition_by }, sources) = layout_for(found)?;
            fit(query, &columns, &sources)?;
            let required = (0..sources.len()).filter(|at| !columns.field(*at).is_nullable()).collect();
            let (folder, mark, options) = (folder.clone(), mark.clone(), WriteOptions::new(WriteFormat::Parquet));
            Ok(Sink::Files(Box::new(Write {
                folder,
                mark,
                shape: Shape(nullable(&columns)),
                partition_by,
                required,
                options,
            })))
        };
        let answer = self.start_query(call, query, Purpose::Sink(Box::new(sink))).await?;
        let Some(Sink::Files(spec)) = answer.sink().cloned() else { unreachable!("it was given that sink") };
        let fields = spec.shape.fields().iter().enumerate();
        let fields = fields.map(|(at, field)| field.as_ref().clone().with_nullable(!spec.required.contains(&at)));
        let layout =
            Layout { columns: Schema::new(Vec::from_iter(fields)).into(), partition_by: spec.partition_by.clone() };
        answer.written().await.map(|(written, outcome)| (layout, written, outcome))
    }

    /// It is all one job, so that a cancellation never removes files that are being committed.
    async fn commit(
        &self,
        (mut files, writer): (Files, Writer),
        replacement: Option<Layout>,
        written: Vec<Written>,
        outcome: Outcome,
        new: Option<Naming>,
    ) -> Result<Answer> {
        let (env, has_strays) = (self.coordinator.env(), outcome.retries > 0);
        let time_ms = crate::sql::Now::from(env.clock.system_time()).timestamp_millis();
        let rows = written.iter().map(|file| file.rows).sum();
        let commit = move || {
            let paths = BTreeSet::from_iter(written.iter().map(|file| files.folder.join(&file.name)));
            if let Some(unseen) = paths.iter().find(|path| !is_url(path) && files.storage.disk.kind(path).is_err()) {
                return Err(Error::file(
                    unseen,
                    "the coordinator cannot see what a node has written; all must see the table's folder",
                ));
            }
            let unwritten = files.kept.replace(paths.into_iter().chain([files.folder.join(CLAIM)]).collect());
            match writer.commit(&Change {
                replacement: replacement.as_ref(),
                files: &written,
                mark: &files.mark,
                time_ms,
            }) {
                Committed::Yes => files.kept.take_if(|_| !has_strays),
                Committed::Unknown(error) => return Err(error),
                Committed::No(error) => {
                    files.kept = unwritten;
                    return Err(error);
                }
            };
            new.iter().try_for_each(|naming| naming.store_table(&files.storage, &files.folder))
        };
        env.plan(commit).await?;
        let mut answer = Answer::after(&Schema::empty(), Vec::new(), outcome);
        answer.rows_written = rows;
        Ok(answer)
    }
}
