//! The tables and views of a session. A table's files are listed afresh for each statement that uses it.

mod disks;
mod information_schema;
mod routines;
mod shortcuts;
mod spellings;
mod table;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion_common::TableReference;
use datafusion_expr::{CreateExternalTable, TableSource, TableType};
use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use evenkeel_storage::formats::ReadOptions;
use evenkeel_storage::io::is_url;
use evenkeel_storage::listing::Roots;
use evenkeel_storage::table::{Folder, Scope, TableFiles};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::{Mutex, RwLock};

pub use self::disks::OwnedTables;
pub use self::information_schema::{INFORMATION_SCHEMA, SystemTable};
pub use self::shortcuts::Shortcuts;
pub use self::spellings::Spellings;
pub use self::table::{Table, TableLocation};

/// The catalog and the schema that tables are in.
pub const NAMESPACE: (&str, &str) = ("datafusion", "public");

const TABLES_AT_ONCE: usize = 16;
const REMEMBERED_TABLES_MAX: usize = 256;

/// The tables that a session starts with. Sessions may share them.
#[derive(Clone, Debug, Default)]
pub struct TableSources {
    /// A folder of tables that every node can read.
    pub folder: Option<Arc<Folder>>,
    /// Tables whose parts are on the nodes' own disks.
    pub disks: Option<Arc<OwnedTables>>,
    /// Where the session's own tables may be.
    pub roots: Roots,
    /// Where statements may write.
    pub writable: Roots,
    /// How the session's own tables are read, unless they have options of their own.
    pub options: ReadOptions,
}

impl TableSources {
    /// The tables in `folder`, for a user who may read any file.
    pub fn local(folder: Option<&Path>, options: ReadOptions) -> Result<Self> {
        let folder = folder.map(|folder| Folder::new(folder, Roots::default(), options).map(Arc::new));
        Ok(Self { folder: folder.transpose()?, options, ..Self::default() })
    }
}

/// A table or view that a session has created or dropped.
#[derive(Clone)]
enum Own {
    Table(Arc<TableFiles>),
    /// A view, and the statement that made it.
    View(Arc<dyn TableSource>, String),
    /// A shared table that this session has dropped for itself.
    Dropped,
}

pub struct Catalog {
    env: Env,
    pub storage: TableSources,
    own: RwLock<BTreeMap<String, Own>>,
    /// The names of the shared tables, once this statement has needed them.
    shared: Mutex<Option<Vec<String>>>,
    /// Those that are in the shared folder, with their paths.
    in_folder: Mutex<Arc<[(String, PathBuf)]>>,
    pub spellings: Mutex<Spellings>,
    opening: Mutex<Opening>,
    /// The tables in object stores as they were last opened, by the names that they were asked for by.
    remembered: Mutex<BTreeMap<String, Arc<Table>>>,
}

/// How the tables of a statement are being opened.
#[derive(Default)]
struct Opening {
    allowed: Shortcuts,
    taken: Shortcuts,
    recalled: Vec<(String, Arc<Table>)>,
}

impl Catalog {
    pub fn new(env: &Env, storage: TableSources) -> Self {
        Self {
            env: env.clone(),
            storage,
            own: RwLock::default(),
            shared: Mutex::default(),
            in_folder: Mutex::default(),
            spellings: Mutex::default(),
            opening: Mutex::default(),
            remembered: Mutex::default(),
        }
    }

    pub fn begin_statement(&self) {
        *self.shared.lock() = None;
        self.allow(Shortcuts::default());
        self.spellings.lock().begin_statement();
    }

    /// Lets tables be opened by these shortcuts, until [`Catalog::shortcuts_taken`] is called.
    pub fn allow(&self, allowed: Shortcuts) {
        *self.opening.lock() = Opening { allowed, ..Opening::default() };
    }

    pub fn shortcuts_taken(&self) -> Shortcuts {
        let mut opening = self.opening.lock();
        opening.allowed = Shortcuts::default();
        opening.taken
    }

    /// Lists the recalled tables again, and tells whether all are as they were.
    pub async fn confirm_recalled(&self) -> Result<bool> {
        let recalled = std::mem::take(&mut self.opening.lock().recalled);
        if recalled.iter().any(|(name, _)| !self.own.read().contains_key(name)) {
            self.load_names().await?;
        }
        let confirm = |(name, old): (String, Arc<Table>)| async move {
            self.remembered.lock().remove(&name);
            self.table(&name).await?;
            let addresses = |table: &Table| Vec::from_iter(table.files.iter().map(Arc::as_ptr));
            Ok::<_, Error>(self.remembered.lock().get(&name).is_some_and(|new| addresses(new) == addresses(&old)))
        };
        let confirmations = stream::iter(Vec::from_iter(recalled.into_iter().map(confirm))).buffered(TABLES_AT_ONCE);
        confirmations.try_fold(true, |all, one| async move { Ok(all && one) }).await
    }

    /// Call it before a statement that may change what a name stands for.
    pub fn forget_tables(&self) {
        self.remembered.lock().clear();
    }

    fn recallable(&self, name: &str) -> Option<Arc<Table>> {
        self.remembered.lock().get(name).filter(|_| self.opening.lock().allowed.recall).cloned()
    }

    fn recall(&self, name: &str) -> Option<Arc<Table>> {
        let (table, mut opening) = (self.recallable(name)?, self.opening.lock());
        opening.taken.recall = true;
        opening.recalled.push((name.to_owned(), table.clone()));
        Some(Arc::new(Table { opened_ns: self.env.now_ns(), ..Table::clone(&table) }))
    }

    /// Finds the shared tables, unless this statement has. Until then, only the session's own are known by name.
    pub async fn load_names(&self) -> Result<()> {
        if self.shared.lock().is_none() {
            let names = match (self.storage.folder.clone(), &self.storage.disks) {
                (Some(folder), _) => self.note_folder(self.env.plan(move || folder.tables()).await?),
                (None, Some(disks)) => disks.refresh().await,
                (None, None) => Vec::new(),
            };
            *self.shared.lock() = Some(names);
        }
        Ok(())
    }

    /// Keeps the shared folder's listing for this statement, and returns the names in it.
    fn note_folder(&self, tables: Vec<(String, PathBuf)>) -> Vec<String> {
        let names = tables.iter().map(|(name, _)| name.clone()).collect();
        *self.in_folder.lock() = tables.into();
        names
    }

    /// Adds a table between statements. It may wait for the shared folder's listing.
    pub fn add(&self, name: &str, source: TableFiles) -> Result<()> {
        *self.shared.lock() =
            self.storage.folder.as_deref().map(Folder::tables).transpose()?.map(|it| self.note_folder(it));
        if self.table_names().iter().any(|other| other == name) {
            return Err(Error::file(source.path(), format!("there is already a table named '{name}'")));
        }
        self.own.write().insert(name.to_owned(), Own::Table(Arc::new(source)));
        Ok(())
    }

    pub async fn create(&self, statement: &CreateExternalTable) -> Result<()> {
        let name = statement.name.table();
        match self.resolve(name) {
            Some(_) if statement.if_not_exists => Ok(()),
            Some(_) if !statement.or_replace => Err(Error::invalid(format!("there is already a table named '{name}'"))),
            old => {
                let source =
                    Arc::new(TableFiles::declared(statement.into(), &self.storage.roots, self.storage.options)?);
                Table::open(&self.env, TableLocation::Files(source.clone()), Scope::Outline, false).await?;
                self.own.write().insert(old.unwrap_or(name.to_owned()), Own::Table(source));
                Ok(())
            }
        }
    }

    /// SQL folds an unquoted name to lower case, so a name is matched without case if it must be.
    fn resolve(&self, name: &str) -> Option<String> {
        let names = self.table_names();
        names
            .iter()
            .find(|other| *other == name)
            .or_else(|| names.iter().find(|other| other.to_lowercase() == name))
            .cloned()
    }

    async fn stored(&self, name: String) -> Result<Option<TableLocation>> {
        if let Some(folder) = self.storage.folder.clone() {
            let tables = self.in_folder.lock().clone();
            return Ok(self.env.plan(move || folder.source(&name, &tables)).await?.map(TableLocation::Files));
        }
        // While an owner is away, nobody can say that there is no such table. Opening it will say what is missing.
        let disks = self.storage.disks.clone().filter(|disks| disks.may_have(&name));
        Ok(disks.map(|disks| TableLocation::OwnedTables(disks, name)))
    }

    pub fn table_names(&self) -> Vec<String> {
        let mut names = BTreeMap::from_iter(self.shared.lock().iter().flatten().map(|name| (name.clone(), true)));
        names.extend(self.own.read().iter().map(|(name, own)| (name.clone(), !matches!(own, Own::Dropped))));
        names.into_iter().filter(|(_, is_seen)| *is_seen).map(|(name, _)| name).collect()
    }

    /// Opens a statement's tables and views, several at a time, since each may take requests to a store.
    pub async fn open_all(
        self: &Arc<Self>,
        names: Vec<TableReference>,
    ) -> Result<Vec<(TableReference, Arc<dyn TableSource>)>> {
        let is_known = |name: &str| self.own.read().contains_key(name) || self.recallable(name).is_some();
        if names.iter().any(|name| schema_of(name) == Some(NAMESPACE.1) && !is_known(name.table())) {
            self.load_names().await?;
        }
        let open = |name| async { Ok::<_, Error>(self.open(&name).await?.map(|table| (name, table))) };
        let opened: Vec<_> =
            stream::iter(Vec::from_iter(names.into_iter().map(open))).buffered(TABLES_AT_ONCE).try_collect().await?;
        let tables = Vec::from_iter(opened.into_iter().flatten());
        tables.iter().filter_map(|(_, table)| table.downcast_ref()).for_each(|table| self.spellings.lock().note(table));
        Ok(tables)
    }

    /// Opens a table or view of any schema.
    pub async fn open(self: &Arc<Self>, name: &TableReference) -> Result<Option<Arc<dyn TableSource>>> {
        match schema_of(name) {
            Some(INFORMATION_SCHEMA) => Ok(SystemTable::new(self, name.table()).map(|table| Arc::new(table) as _)),
            Some(schema) if schema == NAMESPACE.1 => self.table(name.table()).await,
            _ => Ok(None),
        }
    }

    pub async fn table(&self, asked: &str) -> Result<Option<Arc<dyn TableSource>>> {
        if let Some(table) = self.recall(asked) {
            return Ok(Some(table));
        }
        if !self.own.read().contains_key(asked) {
            self.load_names().await?;
        }
        let name = self.resolve(asked).unwrap_or(asked.to_owned());
        let own = self.own.read().get(&name).cloned();
        let place = match own {
            Some(Own::View(view, _)) => return Ok(Some(view)),
            Some(Own::Table(source)) => Some(TableLocation::Files(source)),
            Some(Own::Dropped) => None,
            None => self.stored(name).await?,
        };
        let Some(place) = place else { return Ok(None) };
        let (is_in_store, allowed) =
            (matches!(&place, TableLocation::Files(source) if is_url(source.path())), self.opening.lock().allowed);
        let scope = if allowed.outline { Scope::Outline } else { Scope::All };
        let table = Arc::new(Table::open(&self.env, place, scope, allowed.presume).await?);
        let mut remembered = self.remembered.lock();
        if is_in_store && !table.is_outline && !table.is_presumed() {
            if remembered.len() == REMEMBERED_TABLES_MAX {
                remembered.pop_first();
            }
            remembered.insert(asked.to_owned(), table.clone());
        }
        let taken = &mut self.opening.lock().taken;
        (taken.presume, taken.outline) = (taken.presume || table.is_presumed(), taken.outline || table.is_outline);
        Ok(Some(table))
    }

    /// The statement that made a view.
    fn definition(&self, name: &str) -> Option<String> {
        let name = self.resolve(name)?;
        match self.own.read().get(&name)? {
            Own::View(_, sql) => Some(sql.clone()),
            _ => None,
        }
    }

    pub fn table_type(&self, name: &str) -> Option<TableType> {
        let is_view = |name| matches!(self.own.read().get(&name), Some(Own::View(..)));
        self.resolve(name).map(|name| if is_view(name) { TableType::View } else { TableType::Base })
    }

    /// Adds a view, in place of whatever has its name.
    pub fn add_view(&self, name: &str, view: Arc<dyn TableSource>, sql: &str) {
        self.remove(name);
        self.own.write().insert(name.to_owned(), Own::View(view, sql.to_owned()));
    }

    pub fn drop_table(&self, name: &TableReference, kind: TableType, if_exists: bool) -> Result<()> {
        if schema_of(name) == Some(NAMESPACE.1) && self.table_type(name.table()) == Some(kind) {
            self.remove(name.table());
        } else if !if_exists {
            let kind = if kind == TableType::View { "View" } else { "Table" };
            return Err(Error::invalid(format!("{kind} '{name}' doesn't exist.")));
        }
        Ok(())
    }

    fn remove(&self, name: &str) {
        if let Some(name) = self.resolve(name) {
            self.own.write().remove(&name);
            if self.resolve(&name).is_some() {
                self.own.write().insert(name, Own::Dropped);
            }
        }
    }
}

/// The schema that a name is in. There is none in another catalog than ours.
pub fn schema_of(name: &TableReference) -> Option<&str> {
    name.catalog().is_none_or(|catalog| catalog == NAMESPACE.0).then(|| name.schema().unwrap_or(NAMESPACE.1))
}
