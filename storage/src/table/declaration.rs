//! What a statement says about files that are to be a table. A warehouse stores this, so add fields, and change none.

use std::collections::BTreeMap;
use std::path::PathBuf;

use datafusion_expr::CreateExternalTable;
use serde::{Deserialize, Serialize};

use crate::lake::AsOf;

/// A table's files, and how to read them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Declaration {
    /// Files, folders and patterns.
    pub locations: Vec<PathBuf>,
    /// A format's name, `delta` or `iceberg`. Without one, the files tell.
    pub format: Option<String>,
    /// For text files.
    pub options: BTreeMap<String, String>,
    /// Each column's name and Arrow type. Without any, the files tell.
    pub columns: Vec<(String, String)>,
    /// How many of the last of those are in the names of folders.
    pub partition_columns: usize,
    /// Whether the names of folders give no columns.
    pub ignores_partitions: bool,
    /// The name of a last column that has each file's path.
    pub file_name_column: Option<String>,
    /// For a lake table.
    pub as_of: AsOf,
}

impl Declaration {
    /// Whether it makes sense only of a lake table.
    pub fn names_lake(&self) -> bool {
        self.as_of != AsOf::Now || matches!(self.format.as_deref(), Some("delta" | "iceberg"))
    }
}

impl From<&CreateExternalTable> for Declaration {
    fn from(statement: &CreateExternalTable) -> Self {
        let columns =
            statement.schema.fields().iter().map(|field| (field.name().clone(), field.data_type().to_string()));
        Self {
            locations: statement.locations.iter().map(PathBuf::from).collect(),
            format: Some(statement.file_type.to_lowercase()),
            options: statement.options.clone().into_iter().collect(),
            columns: columns.collect(),
            partition_columns: statement.table_partition_cols.len(),
            ..Self::default()
        }
    }
}
