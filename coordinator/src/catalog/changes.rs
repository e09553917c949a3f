//! Making and dropping tables and views, in the session or in the warehouse.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion_common::TableReference;
use datafusion_expr::{TableSource, TableType};
use evenkeel_common::{Error, Result};
use evenkeel_storage::io::Storage;
use evenkeel_storage::table::{Declaration, Scope};

use super::sources::at;
use super::warehouse::{Entry, Failure};
use super::{Catalog, NAMESPACE, Own, Table, TableLocation, Warehouse, schema_of};

/// The views and tables that one session may see.
const NAMES_MAX: usize = 100_000;

/// The first file in a new table's folder.
pub const CLAIM: &str = "_claimed";

#[derive(Clone, Copy, PartialEq)]
pub enum IfExists {
    Fail,
    Skip,
    Replace,
}

impl IfExists {
    pub fn of(or_replace: bool, if_not_exists: bool) -> Self {
        match (or_replace, if_not_exists) {
            (_, true) => Self::Skip,
            (true, _) => Self::Replace,
            _ => Self::Fail,
        }
    }
}

/// A name that is being given to a table or a view.
#[derive(Clone)]
pub struct Naming {
    name: String,
    if_exists: IfExists,
    /// None if it is to end with the session.
    warehouse: Option<Arc<Warehouse>>,
    /// What the statement's files are marked with.
    pub mark: String,
}

fn taken(name: &str) -> Error {
    Error::invalid(format!("a table or view named '{name}' already exists"))
}

/// Removes a table's files. The log goes first, so that nobody takes the rest for a table.
fn remove_table(storage: &Storage, folder: &std::path::Path) -> Result<()> {
    let files = storage.files_under(folder)?.into_iter().map(|(path, _)| path);
    let (log, data): (Vec<_>, Vec<_>) = files.partition(|path| path.starts_with(folder.join("_delta_log")));
    storage.remove_all(&log).and_then(|()| storage.remove_all(&data))?;
    storage.writable(folder).remove_empty_folders(folder);
    Ok(())
}

impl Naming {
    pub fn lasts(&self) -> bool {
        self.warehouse.is_some()
    }

    /// Enters it in the warehouse. Returns false if another has come first, and may stay.
    fn store(&self, warehouse: &Warehouse, storage: &Storage, entry: Entry) -> Result<bool, Failure> {
        let replaced =
            warehouse.update(&self.mark, |entries| match (entries.contains_key(&self.name), self.if_exists) {
                (true, IfExists::Fail) => Err(taken(&self.name)),
                (true, IfExists::Skip) => Ok(None),
                _ => Ok(Some(entries.insert(self.name.clone(), entry.clone()))),
            })?;
        if let Some(Some(old @ Entry::Table { folder })) = &replaced
            && *old != entry
        {
            remove_table(storage, &warehouse.folder.join(folder)).ok();
        }
        Ok(replaced.is_some())
    }

    /// Makes a Delta table that has just been begun in `folder` known to the warehouse, or else removes it.
    pub fn store_table(&self, storage: &Storage, folder: &std::path::Path) -> Result<()> {
        let Some(warehouse) = &self.warehouse else { return Ok(()) };
        let entry = Entry::Table { folder: folder.file_name().unwrap_or_default().to_string_lossy().into() };
        let stored = self.store(warehouse, storage, entry);
        if matches!(stored, Ok(false) | Err(Failure { is_uncertain: false, .. })) {
            remove_table(storage, folder).ok();
        }
        stored.map(drop).map_err(|failure| failure.error)
    }
}

impl Catalog {
    /// None if the name is taken, and the statement is content with that.
    pub async fn naming(
        &self,
        name: &TableReference,
        if_exists: IfExists,
        is_temporary: bool,
    ) -> Result<Option<Naming>> {
        if schema_of(name) != Some(NAMESPACE.1) {
            let schema = NAMESPACE.1;
            return Err(Error::invalid(format!(
                "'{name}' is not in {schema}, the only schema that can have tables and views"
            )));
        }
        self.load_names().await?;
        if self.table_names().len() >= NAMES_MAX {
            return Err(Error::invalid(format!("a session may have {NAMES_MAX} tables and views")));
        }
        let name = match (self.resolve(name.table()), if_exists) {
            (Some(_), IfExists::Skip) => return Ok(None),
            (Some(old), IfExists::Fail) => return Err(taken(&old)),
            (old, _) => old.unwrap_or(name.table().to_owned()),
        };
        let warehouse = self.storage.warehouse.clone().filter(|_| !is_temporary);
        Ok(Some(Naming { name, if_exists, warehouse, mark: self.new_mark() }))
    }

    /// A name that no other statement's files have.
    pub fn new_mark(&self) -> String {
        format!("{:016x}{:016x}", self.env.entropy.seed(), self.env.entropy.seed())
    }

    /// The folder of a table that is being made, and whether it is that of the table which it replaces.
    pub async fn folder_for(&self, naming: &Naming) -> Result<(PathBuf, bool)> {
        let Naming { name, warehouse, mark, .. } = naming.clone();
        let Some(warehouse) = warehouse else {
            return match self.own.read().get(&name) {
                Some(Own::Temporary(folder, _)) => Ok((folder.clone(), true)),
                _ => Ok((self.temporary_folder(&mark)?, false)),
            };
        };
        if let Some(Entry::Table { folder }) = self.stored.lock().get(&name) {
            return Ok((warehouse.folder.join(folder), true));
        }
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
        let plain = String::from_iter(name.chars().filter(|letter| is_plain(*letter)).take(100));
        let (plain, storage) = (plain.trim_start_matches('_').to_lowercase(), self.storage.roots.storage.clone());
        let choose = move || {
            // Files that are there already are not this table's, and must not go when it is dropped. Of two statements that
            // find the folder empty, one claims it.
            let (folder, claim) = (warehouse.folder.join(&plain), warehouse.folder.join(&plain).join(CLAIM));
            let is_free = plain == name
                && storage.files_under(&folder)?.is_empty()
                && storage
                    .writable(&claim)
                    .create_once(&claim, mark.clone().into())
                    .map_err(|cause| Error::file(&claim, cause))?;
            Ok((warehouse.folder.join(if is_free { plain } else { format!("{plain}-{mark}") }), false))
        };
        self.env.plan(choose).await
    }

    pub fn temporary_folder(&self, mark: &str) -> Result<PathBuf> {
        let root = self.storage.temporary.as_ref().ok_or_else(|| {
            Error::invalid(
                "this cluster keeps no tables, since its cluster file has neither data.warehouse nor data.writable",
            )
        })?;
        self.storage
            .roots
            .storage
            .writable(root)
            .create_private_folder(root)
            .map_err(|cause| Error::file(root, cause))?;
        Ok(root.join(mark))
    }

    /// Gives the name to a table in a folder that is the catalog's own, once [`Naming::store_table`] has.
    pub fn name_table(&self, naming: &Naming, folder: PathBuf) -> Result<()> {
        let own = |folder: PathBuf| {
            Ok::<_, Error>(Own::Temporary(folder.clone(), self.storage.files(at(folder, Some("delta")))?))
        };
        self.set_own(&naming.name, (!naming.lasts()).then(|| own(folder)).transpose()?);
        Ok(())
    }

    pub async fn name_files(&self, naming: Naming, declaration: Declaration) -> Result<()> {
        let files = self.storage.files(declaration)?;
        Table::open(&self.env, TableLocation::Files(files.clone()), Scope::Outline, false).await?;
        self.name(naming, Entry::External { files: files.declaration.clone() }, Own::Table(files)).await
    }

    pub async fn name_view(&self, naming: Naming, view: Arc<dyn TableSource>, sql: &str) -> Result<()> {
        let schema = view.schema();
        let columns =
            schema.fields().iter().map(|field| (field.name().clone(), field.data_type().to_string())).collect();
        self.name(naming, Entry::View { sql: sql.to_owned(), columns }, Own::View(view, sql.to_owned())).await
    }

    async fn name(&self, naming: Naming, entry: Entry, own: Own) -> Result<()> {
        let (name, own) = (naming.name.clone(), Some(own).filter(|_| !naming.lasts()));
        if let Some(warehouse) = naming.warehouse.clone() {
            let storage = self.storage.roots.storage.clone();
            self.env.plan(move || naming.store(&warehouse, &storage, entry).map_err(|failure| failure.error)).await?;
        }
        self.set_own(&name, own);
        Ok(())
    }

    fn set_own(&self, name: &str, new: Option<Own>) {
        let old = self.own.write().remove(name);
        match (old, &new) {
            (Some(Own::Temporary(old, _)), Some(Own::Temporary(new, _))) if old == *new => {}
            (Some(Own::Temporary(old, _)), _) => self.discard(old),
            _ => {}
        }
        self.own.write().extend(new.map(|new| (name.to_owned(), new)));
    }

    /// Removes a temporary table's files in the background.
    pub fn discard(&self, folder: PathBuf) {
        let storage = self.storage.roots.storage.clone();
        self.env.executor.run_job(Box::new(move || _ = remove_table(&storage, &folder)));
    }

    pub async fn drop_table(&self, name: &TableReference, kind: TableType, if_exists: bool) -> Result<()> {
        self.load_names().await?;
        let is_there = |name: &String| self.table_type(name) == Some(kind);
        let Some(name) = self.resolve(name.table()).filter(|it| schema_of(name) == Some(NAMESPACE.1) && is_there(it))
        else {
            let kind = if kind == TableType::View { "View" } else { "Table" };
            return if if_exists { Ok(()) } else { Err(Error::invalid(format!("{kind} '{name}' doesn't exist."))) };
        };
        let (is_own, stored) = (self.own.read().contains_key(&name), self.stored.lock().get(&name).cloned());
        if let (Some(warehouse), Some(entry), false) = (self.storage.warehouse.clone(), stored.clone(), is_own) {
            let (name, mark, storage) = (name.clone(), self.new_mark(), self.storage.roots.storage.clone());
            let drop = move || {
                let changed = || Error::invalid(format!("another statement has changed '{name}' meanwhile"));
                let remove =
                    |entries: &mut super::Entries| entries.remove(&name).filter(|it| *it == entry).ok_or_else(changed);
                match warehouse.update(&mark, remove).map_err(|failure| failure.error)? {
                    Entry::Table { folder } => remove_table(&storage, &warehouse.folder.join(folder)),
                    _ => Ok(()),
                }
            };
            self.env.plan(drop).await?;
        }
        let hides_shared =
            self.shared.lock().iter().flatten().any(|other| *other == name) && !(is_own && stored.is_some());
        self.set_own(&name, hides_shared.then_some(Own::Dropped));
        Ok(())
    }
}

impl Drop for Catalog {
    fn drop(&mut self) {
        for own in std::mem::take(self.own.get_mut()).into_values() {
            if let Own::Temporary(folder, _) = own {
                self.discard(folder);
            }
        }
    }
}
