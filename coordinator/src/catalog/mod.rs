//! The tables and views of a session. A table's files are listed afresh for each statement that uses it.

mod csv;
mod file;
mod source;
mod statistics;
mod table;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{CreateExternalTable, TableType};
use evenkeel_common::{Error, Result, catch_panic};
use parking_lot::RwLock;

pub use self::source::Source;
pub use self::statistics::{ColumnStatistics, as_number};
pub use self::table::Table;

#[derive(Clone, Debug)]
enum Entry {
    Files(Arc<Source>),
    View(Arc<dyn TableProvider>),
}

#[derive(Debug, Default)]
pub struct Catalog(RwLock<BTreeMap<String, Entry>>);

impl Catalog {
    pub fn add(&self, name: &str, source: Source) -> Result<()> {
        let mut entries = self.0.write();
        if entries.contains_key(name) {
            return Err(Error::file(source.path(), format!("there is already a table named '{name}'")));
        }
        entries.insert(name.to_owned(), Entry::Files(Arc::new(source)));
        Ok(())
    }

    pub fn add_folder(&self, folder: &Path) -> Result<()> {
        for path in
            source::visible_entries(folder)?.iter().filter(|path| path.is_dir() || source::has_data_suffix(path))
        {
            self.add(&path.file_stem().unwrap_or_default().to_string_lossy(), Source::at(path)?)?;
        }
        Ok(())
    }

    pub fn create(&self, statement: &CreateExternalTable) -> Result<()> {
        let name = statement.name.table();
        match self.find(name) {
            Some(_) if statement.if_not_exists => Ok(()),
            Some(_) if !statement.or_replace => Err(Error::invalid(format!("there is already a table named '{name}'"))),
            old => {
                let source = Source::declared(statement)?;
                Table::open(&source)?;
                self.0.write().insert(old.map_or(name.to_owned(), |(name, _)| name), Entry::Files(Arc::new(source)));
                Ok(())
            }
        }
    }

    /// SQL folds an unquoted name to lower case, so a file's name is matched without case if it must be.
    fn find(&self, name: &str) -> Option<(String, Entry)> {
        let entries = self.0.read();
        let folded =
            || entries.iter().find(|(other, entry)| matches!(entry, Entry::Files(_)) && other.to_lowercase() == name);
        entries.get_key_value(name).or_else(folded).map(|(name, entry)| (name.clone(), entry.clone()))
    }
}

#[async_trait]
impl SchemaProvider for Catalog {
    fn table_names(&self) -> Vec<String> {
        self.0.read().keys().cloned().collect()
    }

    async fn table(&self, name: &str) -> DataFusionResult<Option<Arc<dyn TableProvider>>> {
        Ok(match self.find(name) {
            Some((_, Entry::Files(source))) => Some(Arc::new(catch_panic(|| Table::open(&source))?)),
            Some((_, Entry::View(view))) => Some(view),
            None => None,
        })
    }

    async fn table_type(&self, name: &str) -> DataFusionResult<Option<TableType>> {
        Ok(self
            .find(name)
            .map(|(_, entry)| if matches!(entry, Entry::View(_)) { TableType::View } else { TableType::Base }))
    }

    fn register_table(
        &self,
        name: String,
        view: Arc<dyn TableProvider>,
    ) -> DataFusionResult<Option<Arc<dyn TableProvider>>> {
        self.0.write().insert(name, Entry::View(view));
        Ok(None)
    }

    fn deregister_table(&self, name: &str) -> DataFusionResult<Option<Arc<dyn TableProvider>>> {
        self.find(name).and_then(|(name, _)| self.0.write().remove(&name));
        Ok(None)
    }

    fn table_exist(&self, name: &str) -> bool {
        self.find(name).is_some()
    }
}
