//! Where tables come from, and those that a statement names by their files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion_common::TableReference;
use evenkeel_common::expr::folded;
use evenkeel_common::{Error, Result};
use evenkeel_storage::formats::ReadOptions;
use evenkeel_storage::lake::{AsOf, RestCatalog};
use evenkeel_storage::listing::Roots;
use evenkeel_storage::table::{Declaration, Folder, Scope, TableFiles};
use parking_lot::Mutex;

use super::{Catalog, NAMESPACE, OwnedTables, Table, TableLocation, Warehouse, schema_of};

const DECLARED_MAX: usize = 1024;
const ATTACHED_MAX: usize = 100;

/// The tables that a session starts with. Sessions may share them.
#[derive(Clone, Debug, Default)]
pub struct TableSources {
    /// A folder of tables that every node can read.
    pub folder: Option<Arc<Folder>>,
    /// Tables whose parts are on the nodes' own disks.
    pub disks: Option<Arc<OwnedTables>>,
    /// Where the tables and views that statements make are kept.
    pub warehouse: Option<Arc<Warehouse>>,
    /// The folder for tables that end with their session.
    pub temporary: Option<PathBuf>,
    /// Iceberg catalogs, by name.
    pub catalogs: BTreeMap<String, RestCatalog>,
    /// Whether a statement may name others, and so make this process send requests to any address.
    pub may_attach: bool,
    /// Where the session's own tables may be.
    pub roots: Roots,
    /// Where statements may write.
    pub writable: Roots,
    /// How the session's own tables are read, unless they have options of their own.
    pub options: ReadOptions,
    /// The files that have been declared, with the metadata that has been read of them.
    pub declared: Arc<Mutex<BTreeMap<String, Arc<TableFiles>>>>,
}

impl TableSources {
    /// The tables in `folder`, for a user who may read any file.
    pub fn local(folder: Option<&Path>, options: ReadOptions) -> Result<Self> {
        let folder = folder.map(|folder| Folder::new(folder, Roots::default(), options).map(Arc::new));
        Ok(Self { folder: folder.transpose()?, options, may_attach: true, ..Self::default() })
    }

    pub(crate) fn files(&self, declaration: Declaration) -> Result<Arc<TableFiles>> {
        // Declaring checks the roots, and makes the paths absolute.
        let files = TableFiles::declared(declaration, &self.roots, self.options)?;
        let mut declared = self.declared.lock();
        if declared.len() == DECLARED_MAX {
            declared.pop_first();
        }
        Ok(declared.entry(format!("{:?}", files.declaration)).or_insert_with(|| Arc::new(files)).clone())
    }
}

/// A table that FROM describes.
#[derive(Debug)]
pub enum Source {
    Files(Declaration, Retyping),
    /// A table or a path, at some time.
    Named(TableReference, AsOf),
}

/// Changes to the columns that files are found to have.
#[derive(Debug, Default, PartialEq)]
pub struct Retyping {
    /// For the first columns.
    pub names: Vec<String>,
    pub types: Vec<(String, DataType)>,
    pub is_all_text: bool,
}

impl Source {
    /// A name for it that no statement can spell.
    pub fn key(&self) -> TableReference {
        TableReference::full("", "", format!("{self:?}"))
    }
}

/// Whether a name that no table has is taken for a path.
pub fn is_like_path(name: &str) -> bool {
    name.contains(['/', '.', '*'])
}

pub(super) fn at(path: impl Into<PathBuf>, format: Option<&str>) -> Declaration {
    Declaration { locations: vec![path.into()], format: format.map(String::from), ..Declaration::default() }
}

impl Catalog {
    pub async fn open_source(&self, source: &Source) -> Result<Arc<Table>> {
        let declaration = match source {
            Source::Files(files, retyping) if *retyping == Retyping::default() => files.clone(),
            Source::Files(files, retyping) => self.retyped(files, retyping).await?,
            Source::Named(name, as_of) => match self.files_of(name).await? {
                Some(files) => Declaration { as_of: *as_of, ..files.declaration.clone() },
                None if is_like_path(name.table()) => Declaration { as_of: *as_of, ..at(name.table(), None) },
                None => return Err(Error::invalid(format!("there is no Delta or Iceberg table named '{name}'"))),
            },
        };
        let table = self.open_at(TableLocation::Files(self.storage.files(declaration)?)).await?;
        self.spellings.lock().note(&table);
        Ok(table)
    }

    /// None for a view, for a table on the nodes' disks, and if there is no such table.
    pub async fn files_of(&self, name: &TableReference) -> Result<Option<Arc<TableFiles>>> {
        if schema_of(name) != Some(NAMESPACE.1) {
            return self.attached_table(name).await;
        }
        self.load_names().await?;
        Ok(if let Some(TableLocation::Files(files)) = self.location(name.table()).await? { Some(files) } else { None })
    }

    async fn retyped(
        &self,
        files: &Declaration,
        Retyping { names, types, is_all_text }: &Retyping,
    ) -> Result<Declaration> {
        let place = TableLocation::Files(self.storage.files(files.clone())?);
        let found = Table::open(&self.env, place, Scope::All, false).await?;
        let is_constant = |at: &usize| {
            found.files.iter().any(|file| found.position_in(file, *at).is_some_and(|at| file.constant(at).is_some()))
        };
        let names = Vec::from_iter(names.iter().chain(found.spellings.iter().skip(names.len())));
        if let Some((name, _)) = types.iter().find(|(name, _)| names.iter().all(|it| folded(it) != folded(name))) {
            return Err(Error::invalid(format!("a type is given for '{name}', but there is no such column")));
        }
        if names.len() > found.spellings.len() {
            return Err(Error::invalid(format!(
                "{} names are given for {} columns",
                names.len(),
                found.spellings.len()
            )));
        }
        let column = |(at, name): (usize, &String)| {
            let given = types.iter().find(|(other, _)| folded(other) == folded(name)).map(|(_, given)| given);
            let usual = if *is_all_text { &DataType::Utf8View } else { found.schema.field(at).data_type() };
            (name.clone(), given.unwrap_or(usual).to_string())
        };
        let partition_columns = (0..names.len()).rev().take_while(is_constant).count();
        Ok(Declaration {
            columns: names.into_iter().enumerate().map(column).collect(),
            partition_columns,
            ..files.clone()
        })
    }

    pub async fn attach(&self, name: &str, catalog: RestCatalog) -> Result<()> {
        if !self.storage.may_attach {
            return Err(Error::invalid("a standing cluster has only the catalogs that its cluster file names"));
        }
        if name == NAMESPACE.0 || self.attached.lock().contains_key(name) {
            return Err(Error::invalid(format!("there is already a catalog named '{name}'")));
        }
        if self.attached.lock().len() >= ATTACHED_MAX {
            return Err(Error::invalid(format!("a session may have {ATTACHED_MAX} catalogs")));
        }
        let catalog = catalog.with_secrets_of(name);
        let catalog = self.env.plan(move || catalog.check().map(|()| catalog)).await?;
        self.attached.lock().insert(name.to_owned(), catalog);
        Ok(())
    }

    pub fn detach(&self, name: &str) -> Result<()> {
        self.attached
            .lock()
            .remove(name)
            .map(drop)
            .ok_or_else(|| Error::invalid(format!("there is no catalog named '{name}'")))
    }

    pub(super) async fn attached_table(&self, name: &TableReference) -> Result<Option<Arc<TableFiles>>> {
        let Some(catalog) = name.catalog().and_then(|it| self.attached.lock().get(it).cloned()) else {
            return Ok(None);
        };
        let name = name.clone();
        let metadata =
            self.env.plan(move || catalog.metadata_of(name.schema().unwrap_or_default(), name.table())).await?;
        metadata.map(|path| self.storage.files(at(path, Some("iceberg")))).transpose()
    }
}

/// The table functions that read files, with their formats.
pub const READERS: [(&str, &str); 11] = [
    ("read_parquet", "parquet"),
    ("parquet_scan", "parquet"),
    ("read_csv", "csv"),
    ("read_csv_auto", "csv"),
    ("read_json", "json"),
    ("read_json_auto", "json"),
    ("read_ndjson", "json"),
    ("read_ndjson_auto", "json"),
    ("read_arrow", "arrow"),
    ("delta_scan", "delta"),
    ("iceberg_scan", "iceberg"),
];
