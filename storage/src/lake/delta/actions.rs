//! The actions of a log, and the state that they add up to.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use evenkeel_common::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::lake::{Deletion, damaged, resolve, unsupported};
use crate::listing::partitions::unescaped;

const READER_FEATURES: [&str; 9] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    // A column of that type is refused by itself.
    "variantType",
    "variantType-preview",
];

/// One line of a commit, or one row of a checkpoint.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Action {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub add: Option<Arc<File>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remove: Option<Arc<File>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meta_data: Option<Metadata>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub txn: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub commit_info: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sidecar: Option<Sidecar>,
}

/// A file that is added or removed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct File {
    pub path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition_values: Option<BTreeMap<String, Option<String>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modification_time: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<i64>,
    #[serde(default)]
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<DeletionVector>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVector {
    storage_type: String,
    path_or_inline_dv: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    size_in_bytes: usize,
    cardinality: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    pub format: Value,
    pub schema_string: String,
    #[serde(default)]
    pub partition_columns: Vec<String>,
    #[serde(default)]
    pub configuration: BTreeMap<String, Option<String>>,
    pub created_time: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    pub min_reader_version: u32,
    pub min_writer_version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reader_features: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub writer_features: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sidecar {
    pub path: String,
    pub size_in_bytes: u64,
}

/// A file's path, with its deletion vector. The two together are what is added and removed.
type FileKey = (String, Option<(String, Option<u64>)>);

/// A table after some version.
#[derive(Clone, Debug, Default)]
pub struct State {
    pub protocol: Option<Protocol>,
    pub metadata: Option<Metadata>,
    pub files: BTreeMap<FileKey, Arc<File>>,
    /// Only a checkpoint needs these two.
    pub removed: BTreeMap<FileKey, Arc<File>>,
    pub transactions: BTreeMap<String, Value>,
}

impl File {
    fn key(&self) -> FileKey {
        (unescaped(&self.path), self.deletion_vector.as_ref().map(|it| (it.path_or_inline_dv.clone(), it.offset)))
    }
}

impl Metadata {
    pub fn setting(&self, key: &str) -> Option<&str> {
        self.configuration.get(key)?.as_deref()
    }
}

impl State {
    /// Takes in the actions of one version, whose order means nothing.
    pub fn apply(&mut self, actions: Vec<Action>) {
        for file in actions.iter().filter_map(|action| action.remove.as_ref()) {
            self.files.remove(&file.key());
            self.removed.insert(file.key(), file.clone());
        }
        for Action { add, meta_data, protocol, txn, .. } in actions {
            if let Some(file) = add {
                self.removed.remove(&file.key());
                self.files.insert(file.key(), file);
            }
            self.metadata = meta_data.or(self.metadata.take());
            self.protocol = protocol.or(self.protocol.take());
            self.transactions.extend(txn.map(|txn| (txn["appId"].to_string(), txn)));
        }
    }

    /// The protocol and the metadata, if the table is one that can be read.
    pub fn readable(&self, table: &Path) -> Result<(&Protocol, &Metadata)> {
        let (Some(protocol), Some(metadata)) = (&self.protocol, &self.metadata) else {
            return Err(damaged(table, "its log has no protocol or no columns"));
        };
        if let Some(feature) =
            protocol.reader_features.iter().flatten().find(|it| !READER_FEATURES.contains(&it.as_str()))
        {
            return Err(unsupported(table, &format!("the Delta feature {feature}")));
        }
        match (protocol.min_reader_version, metadata.format["provider"].as_str()) {
            (version @ 4.., _) => Err(unsupported(table, &format!("version {version} of the Delta reader protocol"))),
            (_, Some(format)) if format != "parquet" => Err(unsupported(table, &format!("{format} files"))),
            _ => Ok((protocol, metadata)),
        }
    }
}

impl DeletionVector {
    pub fn deletion(&self, table: &Path) -> Result<Deletion> {
        let (text, offset) = (&self.path_or_inline_dv, self.offset.unwrap_or(1));
        let decoded = |text: &str| z85(text).ok_or_else(|| damaged(table, "a deletion vector is not in Z85"));
        Ok(match self.storage_type.as_str() {
            "i" => Deletion::Inline(decoded(text)?.into_iter().take(self.size_in_bytes).collect()),
            "p" => Deletion::Vector { path: resolve(table, &unescaped(text))?, offset },
            "u" => {
                let (folder, id) = text.split_at_checked(text.len().saturating_sub(20)).unwrap_or_default();
                let id = decoded(id)?.into_iter().fold(0, |id, byte| id << 8 | u128::from(byte));
                Deletion::Vector { path: table.join(folder).join(format!("deletion_vector_{}.bin", uuid(id))), offset }
            }
            other => return Err(unsupported(table, &format!("deletion vectors of the storage type '{other}'"))),
        })
    }
}

pub fn uuid(id: u128) -> String {
    let hex = format!("{id:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// Five characters stand for four bytes.
fn z85(text: &str) -> Option<Vec<u8>> {
    const DIGITS: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#";
    let word = |digits: &[u8; 5]| {
        let add =
            |word: u32, digit| word.checked_mul(85)?.checked_add(DIGITS.iter().position(|it| it == digit)? as u32);
        digits.iter().try_fold(0, add).map(u32::to_be_bytes)
    };
    let (words, []) = text.as_bytes().as_chunks() else { return None };
    words.iter().map(word).collect::<Option<Vec<_>>>().map(Vec::into_flattened)
}
