//! A table as one statement sees it: its files at that moment, under one schema.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use arrow::array::{Array, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef};
use datafusion_expr::{Expr, TableSource};
use evenkeel_common::env::Env;
use evenkeel_common::expr::folded;
use evenkeel_common::plan::Format;
use evenkeel_common::{Error, Result};
use evenkeel_storage::formats::common_type;
use evenkeel_storage::listing::PartitionFilter;
use evenkeel_storage::table::{Bounds, ColumnStatistics, DataFile, Opened, Sample, Scope, TableFiles, as_number};

use super::OwnedTables;

/// Where a table's files are.
#[derive(Clone, Debug)]
pub enum TableLocation {
    Files(Arc<TableFiles>),
    OwnedTables(Arc<OwnedTables>, String),
}

#[derive(Clone, Debug)]
pub struct Table {
    pub place: TableLocation,
    pub opened_ns: u64,
    /// When the files were listed, as a time to compare with the files' own.
    pub listed: SystemTime,
    /// The columns. Their names are in lower case, because SQL folds unquoted names to that.
    pub schema: SchemaRef,
    /// Each column's name as its first file has it.
    pub spellings: Arc<[String]>,
    /// The files, in name order.
    pub files: Arc<[Arc<DataFile>]>,
    /// Whether those are only a few that tell its columns. It must be [`Table::reopened`] before it is scanned.
    pub is_outline: bool,
}

/// With fewer files, a table that is opened again is listed whole, and so must have just the columns that it had.
const NARROWED_FILES_MIN: usize = 1024;

impl TableLocation {
    async fn files(&self, env: &Env, scope: Scope, may_presume: bool) -> Result<Opened> {
        match self.clone() {
            Self::Files(source) => env.plan(move || source.open(&scope, may_presume)).await,
            Self::OwnedTables(disks, name) => {
                Ok(Opened { files: disks.files(&name).await?, is_whole: true, columns: None })
            }
        }
    }
}

impl Table {
    /// `scope` is all files, or an outline.
    pub async fn open(env: &Env, place: TableLocation, scope: Scope, may_presume: bool) -> Result<Self> {
        let (opened_ns, listed) = (env.now_ns(), env.clock.system_time());
        let Opened { files, is_whole, columns } = place.files(env, scope, may_presume).await?;
        let (declared, path) = match &place {
            TableLocation::Files(source) => (&source.schema, source.path()),
            TableLocation::OwnedTables(_, name) => (&None, name.as_ref()),
        };
        let (found, mut spellings) = match &columns {
            Some(columns) => common_schema([(path, columns)].into_iter())?,
            None => {
                // The types of a CSV file without records are guesses from nothing.
                let has_rows = files.iter().any(|file| !file.pieces.is_empty());
                let telling = files.iter().filter(|file| !file.pieces.is_empty() || !has_rows);
                common_schema(telling.map(|file| (&*file.path, &file.schema)))?
            }
        };
        let schema = match declared {
            Some(declared) => {
                match declared.fields().iter().find(|field| position_of(&found, field.name()).is_none()) {
                    Some(lacking) if !files.is_empty() => {
                        return Err(Error::file(path, format!("it has no column named '{}'", lacking.name())));
                    }
                    _ => {
                        spellings = declared.fields().iter().map(|field| field.name().clone()).collect();
                        // The optimizer would believe NOT NULL without reading the column.
                        let nullable = declared.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
                        Arc::new(Schema::new(Vec::from_iter(nullable)))
                    }
                }
            }
            None if found.fields().is_empty() => return Err(Error::file(path, "it holds no data")),
            None => Arc::new(found),
        };
        let (spellings, files) = (spellings.into(), files.into());
        Ok(Self { place, opened_ns, listed, schema, spellings, files, is_outline: !is_whole })
    }

    pub fn has_many_files(&self) -> bool {
        self.is_outline || self.files.len() >= NARROWED_FILES_MIN
    }

    /// The table as it is now, with at least the files that have rows for which `predicate` holds. None if those files do
    /// not have its columns.
    pub async fn reopened(&self, env: &Env, predicate: Option<Expr>) -> Result<Option<Self>> {
        let Some(predicate) = predicate.filter(|_| self.has_many_files()) else {
            let whole = Self::open(env, self.place.clone(), Scope::All, false).await?;
            return Ok((whole.schema == self.schema).then_some(whole));
        };
        let is_key = |column: usize| {
            self.files.iter().all(|file| self.position_in(file, column).is_none_or(|at| file.constant(at).is_some()))
        };
        let keys = self.schema.fields().iter().enumerate().filter(|(column, _)| is_key(*column));
        let filter = PartitionFilter { predicate, keys: keys.map(|(_, field)| field.clone()).collect() };
        let (opened_ns, listed) = (env.now_ns(), env.clock.system_time());
        let Opened { files, columns, .. } = self.place.files(env, Scope::Passing(filter), false).await?;
        let is_declared = matches!(&self.place, TableLocation::Files(source) if source.schema.is_some());
        let fits = match &columns {
            _ if is_declared => true,
            Some(columns) => common_schema([(Path::new(""), columns)].into_iter())?.0 == *self.schema,
            None => files.iter().all(|file| self.holds_columns_of(file)),
        };
        Ok(fits.then(|| Self { opened_ns, listed, files: files.into(), is_outline: false, ..self.clone() }))
    }

    fn holds_columns_of(&self, file: &DataFile) -> bool {
        file.schema.fields().iter().all(|field| {
            let (its, own) = (field.data_type(), position_of(&self.schema, field.name()));
            // Text that was read as a number would not give the same text again.
            let widens = |own| !matches!(file.format, Format::Text(_)) && common_type(own, its).as_ref() == Some(own);
            own.map(|at| self.schema.field(at).data_type())
                .is_some_and(|own| own == its || its.is_null() || widens(own))
        })
    }

    pub fn is_presumed(&self) -> bool {
        self.files.iter().any(|file| file.is_presumed())
    }

    pub fn rows(&self) -> f64 {
        self.files.iter().map(|file| file.rows() as f64).sum()
    }

    /// The position in `file` of the table's column.
    pub fn position_in(&self, file: &DataFile, column: usize) -> Option<usize> {
        let (name, fields) = (self.schema.field(column).name(), self.schema.fields());
        // Where the table has `id` and `ID`, neither stands for the other.
        let is_its_own =
            |at: &usize| file.schema.field(*at).name() == name || fields.find(file.schema.field(*at).name()).is_none();
        position_of(&file.schema, name).filter(is_its_own)
    }

    /// A column's bounds in one file, if they are in the table's type.
    pub fn bounds<'a>(&self, file: &'a DataFile, column: usize) -> Option<&'a Bounds> {
        let bounds = file.bounds(self.position_in(file, column)?)?;
        (bounds.min.data_type() == self.schema.field(column).data_type()).then_some(bounds)
    }

    /// The least and the greatest value of a column of integers or dates, if every piece of every file tells its own.
    pub fn integer_bounds(&self, column: usize) -> Option<(i64, i64)> {
        if !matches!(self.schema.field(column).data_type(), DataType::Int32 | DataType::Int64 | DataType::Date32) {
            return None;
        }
        let (mut least, mut greatest) = (i64::MAX, i64::MIN);
        for file in self.files.iter() {
            let Bounds { min, max, .. } = self.bounds(file, column)?;
            let [min, max] =
                [min, max].map(|ends| cast(ends, &DataType::Int64).ok().filter(|ends| ends.null_count() == 0));
            least = min?.as_primitive::<Int64Type>().values().iter().fold(least, |least, end| least.min(*end));
            greatest =
                max?.as_primitive::<Int64Type>().values().iter().fold(greatest, |greatest, end| greatest.max(*end));
        }
        Some((least, greatest))
    }

    pub fn sample(&self, column: usize) -> Option<&Sample> {
        let largest = self.files.iter().max_by_key(|file| file.rows())?;
        largest.sample(&self.files, self.position_in(largest, column)?)
    }

    pub fn statistics(&self, column: usize) -> ColumnStatistics {
        let bounds = self.files.iter().filter_map(|file| self.bounds(file, column));
        let ends = bounds.flat_map(|bounds| [as_number(&bounds.min), as_number(&bounds.max)]).flatten().flatten();
        let range = ends.map(|end| (end, end)).reduce(|all, (end, _)| (all.0.min(end), all.1.max(end)));

        let sample = self.sample(column);
        let data_type = self.schema.field(column).data_type();
        let is_whole = data_type.is_integer() || *data_type == DataType::Date32;
        let room = range.filter(|_| is_whole).map_or(f64::MAX, |(least, greatest)| greatest - least + 1.0);
        ColumnStatistics { distinct: sample.map(|sample| sample.distinct_in(self.rows()).min(room)), range }
    }
}

fn position_of(schema: &Schema, name: &str) -> Option<usize> {
    let exact = schema.fields().iter().position(|field| field.name() == name);
    exact.or_else(|| schema.fields().iter().position(|field| folded(field.name()) == folded(name)))
}

/// Columns match by name whatever its case, in order of first appearance, and take a type that holds all their values.
fn common_schema<'a>(files: impl Iterator<Item = (&'a Path, &'a SchemaRef)>) -> Result<(Schema, Vec<String>)> {
    let (mut fields, mut spellings, mut last) = (Vec::<Field>::new(), Vec::new(), None);
    for (path, schema) in files.filter(|(_, schema)| last.replace(*schema) != Some(schema)) {
        let (mut names, mut twins) = (HashSet::new(), HashSet::new());
        for name in schema.fields().iter().map(|field| folded(field.name())) {
            twins.extend(names.replace(name));
        }
        names.clear();
        for field in schema.fields() {
            let name = Some(folded(field.name())).filter(|name| !twins.contains(name)).unwrap_or(field.name().clone());
            let (name, here) = (&name, field.data_type());
            if !names.insert(name.clone()) {
                return Err(Error::file(path, format!("it has two columns named '{name}'")));
            }
            match fields.iter_mut().find(|known| known.name() == name) {
                None => {
                    fields.push(Field::new(name, here.clone(), true));
                    spellings.push(field.name().trim().to_owned());
                }
                Some(known) => {
                    let elsewhere = known.data_type();
                    let clash = || format!("column '{name}' is {here} here and {elsewhere} in other files");
                    known.set_data_type(common_type(elsewhere, here).ok_or_else(|| Error::file(path, clash()))?);
                }
            }
        }
    }
    fields
        .iter_mut()
        .filter(|field| field.data_type().is_null())
        .for_each(|field| field.set_data_type(DataType::Utf8View));
    Ok((Schema::new(fields), spellings))
}

impl TableSource for Table {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}
