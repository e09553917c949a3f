//! Changing a table. Files that no version names are not part of it, so a change takes effect with one write: that of the
//! next version's commit, which fails if another writer has made it first.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use evenkeel_common::plan::Written;
use evenkeel_common::{Error, Result, limits};
use serde_json::{Value, json};

use super::actions::{Action, File, Metadata, Protocol, uuid};
use super::log::{Log, Version};
use super::{checkpoint, schema};
use crate::lake::mapping::logical_schema;
use crate::lake::{AsOf, unsupported, version_of};
use crate::listing::Roots;

const CHECKPOINT_VERSIONS: u64 = 50;
const ATTEMPTS_MAX: usize = 1000;
/// A checkpoint of ours holds all that these need.
const PLAIN_FEATURES: [&str; 3] = ["appendOnly", "invariants", "timestampNtz"];
/// These ask nothing of a writer that only adds files, unless the columns or the settings make use of them.
const APPENDABLE_FEATURES: [&str; 10] = [
    "changeDataFeed",
    "checkConstraints",
    "columnMapping",
    "deletionVectors",
    "domainMetadata",
    "generatedColumns",
    "identityColumns",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
];

/// A table's columns, and those of them that partition it.
#[derive(Clone, Debug)]
pub struct Layout {
    /// They have [`super::storable`] types.
    pub columns: SchemaRef,
    /// Positions in `columns`.
    pub partition_by: Vec<usize>,
}

/// What one statement does to a table.
pub struct Change<'a> {
    /// If given, the table has only the new files, and these columns.
    pub replacement: Option<&'a Layout>,
    /// The new files.
    pub files: &'a [Written],
    /// The statement's mark, of 32 hexadecimal digits.
    pub mark: &'a str,
    /// The time, in milliseconds since 1970.
    pub time_ms: i64,
}

/// How a commit went.
pub enum Committed {
    /// The change has been made.
    Yes,
    /// It has not, and its files may be removed.
    No(Error),
    /// The store failed, and does not tell.
    Unknown(Error),
}

/// One statement's access to a table.
pub struct Writer {
    log: Log,
    /// The version that the statement began with.
    base: Option<Arc<Version>>,
}

impl Writer {
    /// Begins a change of the table in `folder`, or the making of one.
    pub fn open(roots: &Roots, folder: &Path) -> Result<Self> {
        let log = Log::new(roots, folder);
        let base = log.version(AsOf::Now)?;
        base.iter().try_for_each(|base| check_writable(folder, base))?;
        Ok(Self { log, base })
    }

    /// None if there is no table yet.
    pub fn layout(&self) -> Result<Option<Layout>> {
        let Some(base) = &self.base else { return Ok(None) };
        let (_, metadata) = base.state.readable(&self.log.table)?;
        let declared: Value = serde_json::from_str(&metadata.schema_string).map_err(Error::invalid)?;
        let columns = logical_schema(&schema::columns(&self.log.table, metadata)?);
        let fields = columns.fields().iter().enumerate();
        let fields =
            fields.map(|(at, it)| it.as_ref().clone().with_nullable(declared["fields"][at]["nullable"] != false));
        let keys = metadata.partition_columns.iter().map(|name| columns.index_of(name));
        let partition_by = keys.collect::<Result<_, _>>()?;
        Ok(Some(Layout { columns: Arc::new(Schema::new(Vec::from_iter(fields))), partition_by }))
    }

    /// Makes a change. Files are added whatever others have added meanwhile. A replacement may have read the table, and so
    /// fails if anything has changed.
    pub fn commit(&self, change: &Change) -> Committed {
        let (table, storage) = (&self.log.table, &self.log.roots.storage);
        let text = match self.actions(change) {
            Ok(text) => bytes::Bytes::from(text),
            Err(error) => return Committed::No(error),
        };
        let mut latest = self.base.clone();
        for _ in 0..ATTEMPTS_MAX {
            let number = latest.as_ref().map_or(0, |latest| latest.number + 1);
            let path = self.log.path_of(number, "json");
            // The log may have been cleaned or made anew since, so a free name does not prove that nothing has changed.
            let now = limits::check().and_then(|()| self.log.version(AsOf::Now));
            match now.and_then(|now| self.check_unchanged(now.as_deref(), change).map(|()| now)) {
                Err(error) => return Committed::No(error),
                Ok(now) if now.as_ref().map_or(0, |now| now.number + 1) != number => {
                    latest = now;
                    continue;
                }
                Ok(_) => {}
            }
            let created = storage.writable(&path).create_once(&path, text.clone());
            // A request that was repeated finds its own commit there.
            let is_own = || {
                let actions = self.log.actions(&(path.clone(), version_of(storage, &path)?))?;
                Ok(actions.iter().filter_map(|it| it.commit_info.as_ref()).any(|about| about["txnId"] == change.mark))
            };
            match if matches!(created, Ok(true)) { Ok(true) } else { is_own() } {
                Ok(true) => {
                    // The table is whole without it.
                    self.write_checkpoint(number).ok();
                    return Committed::Yes;
                }
                Ok(false) => {}
                Err(unread) => {
                    let cause = created.err().map_or(unread, |cause| Error::file(&path, cause));
                    return Committed::Unknown(Error::file(
                        table,
                        format!("the change may or may not have been made: {cause}"),
                    ));
                }
            }
        }
        Committed::No(Error::file(table, "other writers kept changing it first"))
    }

    fn check_unchanged(&self, now: Option<&Version>, change: &Change) -> Result<()> {
        let is_unchanged = match (self.base.as_deref(), now) {
            (None, None) => true,
            (Some(base), Some(now)) => {
                (&base.state.metadata, &base.state.protocol) == (&now.state.metadata, &now.state.protocol)
                    && (change.replacement.is_none() || base.number == now.number)
            }
            _ => false,
        };
        let conflict =
            || Error::file(&self.log.table, "another statement has changed the table meanwhile; run this one again");
        is_unchanged.then_some(()).ok_or_else(conflict)
    }

    fn actions(&self, &Change { replacement, files, mark, time_ms }: &Change) -> Result<String> {
        let (old, operation) = (
            self.base.as_ref().map(|base| &base.state),
            if replacement.is_some() { "CREATE OR REPLACE TABLE" } else { "WRITE" },
        );
        let about = json!({"timestamp": time_ms, "operation": operation, "txnId": mark, "isBlindAppend": replacement.is_none(),
            "operationParameters": {}, "engineInfo": concat!("evenkeel/", env!("CARGO_PKG_VERSION"))});
        let mut actions = vec![Action { commit_info: Some(about), ..Action::default() }];
        let mut metadata = old.and_then(|old| old.metadata.clone()).unwrap_or_else(|| Metadata {
            id: uuid(u128::from_str_radix(mark, 16).unwrap_or_default()),
            format: json!({"provider": "parquet", "options": {}}),
            created_time: Some(time_ms),
            ..Metadata::default()
        });
        if let Some(Layout { columns, partition_by }) = replacement {
            if metadata.setting("delta.appendOnly") == Some("true") {
                return Err(Error::file(&self.log.table, "the table is append-only"));
            }
            metadata.schema_string = schema::json_of(columns.fields()).to_string();
            metadata.partition_columns = partition_by.iter().map(|at| columns.field(*at).name().clone()).collect();
            let protocol = protocol_for(&metadata, old.and_then(|old| old.protocol.clone()));
            actions.push(Action { protocol: Some(protocol), ..Action::default() });
            actions.push(Action { meta_data: Some(metadata.clone()), ..Action::default() });
            actions.extend(old.iter().flat_map(|old| old.files.values()).map(|file| {
                let file = File { deletion_timestamp: Some(time_ms), data_change: true, ..File::clone(file) };
                Action {
                    remove: Some(Arc::new(File { modification_time: None, stats: None, ..file })),
                    ..Action::default()
                }
            }));
        }
        actions.extend(files.iter().map(|file| {
            let file = File {
                // The path is a URL, and the name of a partition's folder has escapes of its own.
                path: file.name.replace('%', "%25"),
                partition_values: Some(
                    metadata.partition_columns.iter().cloned().zip(file.partition.clone()).collect(),
                ),
                size: Some(file.bytes),
                modification_time: Some(time_ms),
                data_change: true,
                stats: file.statistics.as_deref().map(Arc::from),
                ..File::default()
            };
            Action { add: Some(Arc::new(file)), ..Action::default() }
        }));
        let lines = actions.iter().map(|action| serde_json::to_string(action).map(|line| line + "\n"));
        lines.collect::<Result<_, _>>().map_err(Error::internal)
    }

    fn write_checkpoint(&self, number: u64) -> Result<()> {
        if number == 0 || !number.is_multiple_of(CHECKPOINT_VERSIONS) {
            return Ok(());
        }
        let Some(version) = self.log.version(AsOf::Version(number as i64))? else { return Ok(()) };
        let (protocol, _) = version.state.readable(&self.log.table)?;
        if protocol.writer_features.iter().flatten().all(|feature| PLAIN_FEATURES.contains(&feature.as_str())) {
            let path = self.log.path_of(number, "checkpoint.parquet");
            let created =
                self.log.roots.storage.writable(&path).create_once(&path, checkpoint::encode(&version.state)?);
            created.map_err(|cause| Error::file(&path, cause))?;
        }
        Ok(())
    }
}

/// The least protocol that allows some columns, and all that the `old` one did.
fn protocol_for(metadata: &Metadata, old: Option<Protocol>) -> Protocol {
    let mut protocol = old.unwrap_or(Protocol { min_reader_version: 1, min_writer_version: 2, ..Protocol::default() });
    if metadata.schema_string.contains("\"timestamp_ntz\"") {
        (protocol.min_reader_version, protocol.min_writer_version) = (3, 7);
        for features in
            [&mut protocol.reader_features, &mut protocol.writer_features].map(Option::get_or_insert_default)
        {
            features.extend((!features.iter().any(|it| it == "timestampNtz")).then(|| "timestampNtz".to_owned()));
        }
    }
    protocol
}

fn check_writable(table: &Path, version: &Version) -> Result<()> {
    let (protocol, metadata) = version.state.readable(table)?;
    let is_known = |feature: &&str| PLAIN_FEATURES.contains(feature) || APPENDABLE_FEATURES.contains(feature);
    let in_columns = ["delta.invariants", "delta.generationExpression", "delta.identity.", "delta.columnMapping."];
    let unknown = (protocol.writer_features.iter().flatten().map(String::as_str).find(|it| !is_known(it)))
        .or(in_columns.into_iter().find(|key| metadata.schema_string.contains(key)))
        .or(metadata.configuration.keys().map(String::as_str).find(|key| key.starts_with("delta.constraints.")))
        .or((protocol.min_writer_version > 7).then_some("a later writer protocol"));
    unknown.map_or(Ok(()), |feature| Err(unsupported(table, &format!("for writing {}", feature.trim_end_matches('.')))))
}
