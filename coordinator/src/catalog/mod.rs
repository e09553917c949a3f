//! The tables and views of a session. A table's files are listed afresh for each statement that uses it.

mod changes;
mod disks;
mod information_schema;
pub mod macros;
mod routines;
mod shortcuts;
mod sources;
mod spellings;
mod table;
mod warehouse;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion_common::TableReference;
use datafusion_expr::{TableSource, TableType};
use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use evenkeel_storage::io::is_url;
use evenkeel_storage::lake::RestCatalog;
use evenkeel_storage::table::{Folder, Scope, TableFiles};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::{Mutex, RwLock};

pub use self::changes::{CLAIM, IfExists, Naming};
pub use self::disks::OwnedTables;
pub use self::information_schema::{INFORMATION_SCHEMA, SystemTable};
pub use self::shortcuts::Shortcuts;
pub use self::sources::{READERS, Retyping, Source, TableSources, is_like_path};
pub use self::spellings::Spellings;
pub use self::table::{Table, TableLocation};
pub use self::warehouse::Warehouse;
use self::warehouse::{Entries, Entry};

/// The catalog and the schema that tables are in.
pub const NAMESPACE: (&str, &str) = ("datafusion", "public");

const TABLES_AT_ONCE: usize = 16;
const REMEMBERED_TABLES_MAX: usize = 256;

/// A view in the warehouse. It has to be bound before a statement can use it.
pub struct StoredView {
    pub sql: String,
    schema: SchemaRef,
}

impl TableSource for StoredView {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

/// A table or view that a session has created or dropped.
#[derive(Clone)]
enum Own {
    Table(Arc<TableFiles>),
    /// A table in a folder that goes when it does.
    Temporary(PathBuf, Arc<TableFiles>),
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
    /// The warehouse's tables and views, which are found along with those.
    stored: Mutex<Arc<Entries>>,
    attached: Mutex<BTreeMap<String, RestCatalog>>,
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
            attached: storage.catalogs.clone().into(),
            storage,
            own: RwLock::default(),
            stored: Mutex::default(),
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
            if let Some(warehouse) = self.storage.warehouse.clone() {
                let entries = self.env.plan(move || warehouse.entries()).await?;
                *self.stored.lock() = entries;
            }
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

    /// SQL folds an unquoted name to lower case, so a name is matched without case if it must be.
    fn resolve(&self, name: &str) -> Option<String> {
        let names = self.table_names();
        names
            .iter()
            .find(|other| *other == name)
            .or_else(|| names.iter().find(|other| other.to_lowercase() == name))
            .cloned()
    }

    /// None for a view, and if there is no such table. The names must have been loaded, unless it is the session's own.
    async fn location(&self, asked: &str) -> Result<Option<TableLocation>> {
        let name = self.resolve(asked).unwrap_or(asked.to_owned());
        let (own, stored) = (self.own.read().get(&name).cloned(), self.stored.lock().get(&name).cloned());
        let declaration = match (own, stored.zip(self.storage.warehouse.as_ref())) {
            (Some(Own::Table(files) | Own::Temporary(_, files)), _) => return Ok(Some(TableLocation::Files(files))),
            (Some(_), _) | (_, Some((Entry::View { .. }, _))) => return Ok(None),
            (_, Some((Entry::Table { folder }, warehouse))) => {
                sources::at(warehouse.folder.join(folder), Some("delta"))
            }
            (_, Some((Entry::External { files }, _))) => files,
            (None, None) => return self.shared_table(name).await,
        };
        Ok(Some(TableLocation::Files(self.storage.files(declaration)?)))
    }

    async fn shared_table(&self, name: String) -> Result<Option<TableLocation>> {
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
        names.extend(self.stored.lock().keys().map(|name| (name.clone(), true)));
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
            _ => match self.attached_table(name).await? {
                Some(files) => Ok(Some(self.open_at(TableLocation::Files(files)).await?)),
                None => Ok(None),
            },
        }
    }

    pub async fn table(&self, asked: &str) -> Result<Option<Arc<dyn TableSource>>> {
        if let Some(table) = self.recall(asked) {
            return Ok(Some(table));
        }
        if !self.own.read().contains_key(asked) {
            self.load_names().await?;
        }
        if let Some((view, _)) = self.view(asked) {
            return Ok(Some(view));
        }
        let place = match self.location(asked).await? {
            Some(place) => place,
            None if is_like_path(asked) => TableLocation::Files(self.storage.files(sources::at(asked, None))?),
            None => return Ok(None),
        };
        let is_in_store = matches!(&place, TableLocation::Files(source) if is_url(source.path()));
        let table = self.open_at(place).await?;
        let mut remembered = self.remembered.lock();
        if is_in_store && !table.is_outline && !table.is_presumed() {
            if remembered.len() == REMEMBERED_TABLES_MAX {
                remembered.pop_first();
            }
            remembered.insert(asked.to_owned(), table.clone());
        }
        Ok(Some(table))
    }

    async fn open_at(&self, place: TableLocation) -> Result<Arc<Table>> {
        let allowed = self.opening.lock().allowed;
        let scope = if allowed.outline { Scope::Outline } else { Scope::All };
        let table = Arc::new(Table::open(&self.env, place, scope, allowed.presume).await?);
        let taken = &mut self.opening.lock().taken;
        (taken.presume, taken.outline) = (taken.presume || table.is_presumed(), taken.outline || table.is_outline);
        Ok(table)
    }

    /// A view, and the statement that made it.
    fn view(&self, name: &str) -> Option<(Arc<dyn TableSource>, String)> {
        let name = self.resolve(name)?;
        match (self.own.read().get(&name), self.stored.lock().get(&name)) {
            (Some(Own::View(view, sql)), _) => Some((view.clone(), sql.clone())),
            (None, Some(Entry::View { sql, columns })) => {
                let fields = columns.iter().filter_map(|(name, of)| Some(Field::new(name, of.parse().ok()?, true)));
                Some((
                    Arc::new(StoredView { sql: sql.clone(), schema: Schema::new(Vec::from_iter(fields)).into() }),
                    sql.clone(),
                ))
            }
            _ => None,
        }
    }

    fn definition(&self, name: &str) -> Option<String> {
        self.view(name).map(|(_, sql)| sql)
    }

    pub fn table_type(&self, name: &str) -> Option<TableType> {
        self.resolve(name).map(|name| self.type_of(&name))
    }

    fn type_of(&self, name: &str) -> TableType {
        match (self.own.read().get(name), self.stored.lock().get(name)) {
            (Some(Own::View(..)), _) | (None, Some(Entry::View { .. })) => TableType::View,
            _ => TableType::Base,
        }
    }

    /// Whether a folder is one that the catalog has chosen for a table.
    pub fn has_made(&self, folder: &std::path::Path) -> bool {
        let mut roots = self.storage.temporary.iter().chain(self.storage.warehouse.iter().map(|it| &it.folder));
        roots.any(|root| folder.parent() == Some(root))
    }
}

/// The schema that a name is in. There is none in another catalog than ours.
pub fn schema_of(name: &TableReference) -> Option<&str> {
    name.catalog().is_none_or(|catalog| catalog == NAMESPACE.0).then(|| name.schema().unwrap_or(NAMESPACE.1))
}
