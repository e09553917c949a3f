//! Iceberg. A table's metadata file names a manifest list for each snapshot, and its manifests name the files.

mod manifest;
pub(super) mod rest;
mod schema;

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use arrow::datatypes::Fields;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result};
use serde_json::Value;

pub(super) use self::manifest::Metrics;
use self::manifest::{Content, Entry, Manifest};
use super::mapping::{id_of, logical_schema};
use super::{AsOf, Deletion, LakeFile, METADATA_BYTES_MAX, Snapshot, Statistics};
use super::{at_once, damaged, names_in, read_whole, resolve, unsupported, version_of};
use crate::io::FileCache;
use crate::listing::Roots;

pub fn is_metadata(path: &Path) -> bool {
    path.to_str().is_some_and(|path| path.ends_with(".metadata.json") || path.ends_with(".metadata.json.gz"))
}

#[derive(Debug)]
pub struct Table {
    roots: Roots,
    /// Its folder, or one of its metadata files.
    path: PathBuf,
    manifests: FileCache<Arc<Vec<Entry>>>,
    last: Mutex<Option<(Source, Arc<Snapshot>)>>,
}

/// A metadata file, and which of its snapshots was asked for.
type Source = (PathBuf, FileVersion, AsOf);

/// One metadata file.
struct Metadata<'a> {
    table: &'a Table,
    path: &'a Path,
    json: Value,
}

impl Table {
    pub fn new(roots: &Roots, path: &Path) -> Self {
        Self { roots: roots.clone(), path: path.to_owned(), manifests: FileCache::default(), last: Mutex::default() }
    }

    /// Without a catalog, the current metadata file is the one with the greatest number.
    fn current(&self) -> Result<PathBuf> {
        if is_metadata(&self.path) {
            return Ok(self.path.clone());
        }
        let (folder, mut by_number) = (self.path.join("metadata"), BTreeMap::<_, Vec<_>>::new());
        for name in names_in(&self.roots.storage, &folder)?.into_iter().filter(|name| is_metadata(name.as_ref())) {
            let number = name.trim_start_matches('v').split(['-', '.']).next().and_then(|it| it.parse::<u64>().ok());
            by_number.entry(number).or_default().push(name);
        }
        // Two files of one number are left by a commit that lost a race, or by two tables in one folder.
        let has_twins = |number: Option<u64>| by_number.get(&number).is_some_and(|names| names.len() > 1);
        match by_number.last_key_value() {
            Some((number, names)) if !has_twins(*number) && !has_twins(Some(0)) && !by_number.contains_key(&None) => {
                Ok(folder.join(&names[0]))
            }
            _ => Err(Error::file(
                &folder,
                "it is not clear which metadata file is current; name that file, or attach the catalog",
            )),
        }
    }

    pub fn snapshot(&self, as_of: AsOf) -> Result<Arc<Snapshot>> {
        let (storage, path) = (&self.roots.storage, self.roots.admit(&self.current()?)?);
        let key = (path.clone(), version_of(storage, &path)?, as_of);
        if let Some((_, known)) =
            self.last.lock().unwrap_or_else(PoisonError::into_inner).as_ref().filter(|it| it.0 == key)
        {
            return Ok(known.clone());
        }
        let bytes = read_whole(storage, &path, key.1)?;
        let json = match bytes[..] {
            [0x1f, 0x8b, ..] => {
                serde_json::from_reader(flate2::read::GzDecoder::new(&bytes[..]).take(METADATA_BYTES_MAX))
            }
            _ => serde_json::from_slice(&bytes),
        };
        let snapshot =
            Metadata { table: self, path: &path, json: json.map_err(|it| damaged(&path, it))? }.snapshot(as_of)?;
        *self.last.lock().unwrap_or_else(PoisonError::into_inner) = Some((key, snapshot.clone()));
        Ok(snapshot)
    }
}

impl Metadata<'_> {
    fn all(&self, list: &str) -> impl DoubleEndedIterator<Item = &Value> {
        self.json[list].as_array().into_iter().flatten()
    }

    /// A table that has been copied elsewhere still names its files by its first location.
    fn resolve(&self, location: &str) -> Result<PathBuf> {
        let top = self.path.parent().filter(|folder| folder.ends_with("metadata")).and_then(Path::parent);
        let below = self.json["location"].as_str().and_then(|old| location.strip_prefix(old.trim_end_matches('/')));
        match (top, below.and_then(|below| below.strip_prefix('/'))) {
            (Some(top), Some(below)) => Ok(top.join(below)),
            _ => resolve(&self.table.path, location),
        }
    }

    /// None if the table has never had rows.
    fn chosen(&self, as_of: AsOf) -> Result<Option<&Value>> {
        let lacking = |what: &str| Error::file(&self.table.path, format!("it has no snapshot {what}"));
        let id = match as_of {
            AsOf::Now if let Some(id @ 0..) = self.json["current-snapshot-id"].as_i64() => id,
            AsOf::Now => return Ok(None),
            AsOf::Version(id) => id,
            AsOf::Time(time_ms) => {
                let last =
                    self.all("snapshot-log").rfind(|it| it["timestamp-ms"].as_i64().is_some_and(|it| it <= time_ms));
                last.and_then(|it| it["snapshot-id"].as_i64()).ok_or_else(|| lacking("from that time or before"))?
            }
        };
        self.all("snapshots")
            .find(|it| it["snapshot-id"] == id)
            .map(Some)
            .ok_or_else(|| lacking(&format!("with the id {id}")))
    }

    fn columns(&self, schema: &Value) -> Result<Fields> {
        let names = self.json["properties"]["schema.name-mapping.default"].as_str().map(serde_json::from_str);
        let names = names.transpose().map_err(|cause| damaged(self.path, cause))?;
        schema::fields(&self.table.path, schema, names.as_ref())
    }

    fn snapshot(&self, as_of: AsOf) -> Result<Arc<Snapshot>> {
        if !matches!(self.json["format-version"].as_u64(), Some(1..=3)) {
            return Err(unsupported(
                &self.table.path,
                &format!("Iceberg's format version {}", self.json["format-version"]),
            ));
        }
        let snapshot = self.chosen(as_of)?;
        let id = snapshot.filter(|_| as_of != AsOf::Now).and_then(|it| it.get("schema-id"));
        let id = id.unwrap_or(&self.json["current-schema-id"]);
        let columns =
            self.columns(self.all("schemas").find(|it| it["schema-id"] == *id).unwrap_or(&self.json["schema"]))?;
        let Some(snapshot) = snapshot else { return Ok(Snapshot::new(columns, Vec::new())) };

        let Table { roots, manifests: cache, path: table, .. } = self.table;
        let list = snapshot["manifest-list"]
            .as_str()
            .ok_or_else(|| unsupported(table, "a snapshot without a manifest list"))?;
        let list = roots.admit(&self.resolve(list)?)?;
        let manifests = manifest::list(&read_whole(&roots.storage, &list, version_of(&roots.storage, &list)?)?);
        let manifests = manifests.map_err(|cause| damaged(&list, cause))?;
        let entries = roots.storage.map(&manifests, at_once(table), |manifest: &Manifest| {
            let (path, version) = (
                roots.admit(&self.resolve(&manifest.manifest_path)?)?,
                FileVersion::of_length(manifest.manifest_length),
            );
            let read =
                || manifest.entries(&read_whole(&roots.storage, &path, version)?).map_err(|it| damaged(&path, it));
            cache.get(&path, version, || read().map(Arc::new))
        })?;
        let (data, deletes): (Vec<&Entry>, Vec<_>) =
            entries.iter().flat_map(|it| it.iter()).partition(|it| it.content == Content::Data);
        if let Some(other) = data.iter().chain(&deletes).find(|it| !["PARQUET", "PUFFIN"].contains(&it.format.as_str()))
        {
            return Err(unsupported(table, &format!("{} files", other.format)));
        }
        let mut by_scope = BTreeMap::<_, Vec<_>>::new();
        deletes.into_iter().for_each(|delete| by_scope.entry(self.scope_of(delete)).or_default().push(delete));
        let file = |entry: &Entry| {
            let scopes =
                [Some((None, entry.path.to_string())), Some((Some(entry.spec), entry.partition.to_string())), None];
            let applies = |delete: &&&Entry| match delete.content {
                Content::Equality => delete.sequence > entry.sequence,
                _ => delete.sequence >= entry.sequence,
            };
            let deletes = scopes.iter().filter_map(|scope| by_scope.get(scope)).flatten().filter(applies);
            Ok(Arc::new(LakeFile {
                path: self.resolve(&entry.path)?,
                bytes: entry.bytes,
                rows: Some(entry.rows),
                partition: self.identities(entry, &columns),
                deletions: deletes.map(|delete| self.deletion(delete, entry)).collect::<Result<_>>()?,
                statistics: Statistics::Iceberg(entry.metrics.clone()),
            }))
        };
        let files = data.into_iter().map(file).collect::<Result<_>>()?;
        Ok(Snapshot::new(columns, files))
    }

    fn partition_fields(&self, spec: i64) -> impl Iterator<Item = &Value> {
        let found = self.all("partition-specs").find(|it| it["spec-id"] == spec).map(|it| &it["fields"]);
        found.unwrap_or(&self.json["partition-spec"]).as_array().into_iter().flatten()
    }

    /// What a delete file applies to: one data file by its path, one partition of a spec, or else all.
    fn scope_of(&self, delete: &Entry) -> Option<(Option<i64>, String)> {
        let is_partitioned = self.partition_fields(delete.spec).any(|field| field["transform"] != "void");
        match &delete.data_file {
            Some(path) if delete.content == Content::Positions => Some((None, path.clone())),
            _ if delete.content == Content::Equality && !is_partitioned => None,
            _ => Some((Some(delete.spec), delete.partition.to_string())),
        }
    }

    /// The columns whose values are a file's partition.
    fn identities(&self, entry: &Entry, columns: &Fields) -> Vec<(usize, datafusion_common::ScalarValue)> {
        let fields =
            self.partition_fields(entry.spec).zip(1000..).filter(|(field, _)| field["transform"] == "identity");
        let identity = |(field, usual_id): (&Value, i64)| {
            let at = columns.iter().position(|column| id_of(column) == field["source-id"].as_i64())?;
            let value = entry.partition.get(field["field-id"].as_i64().unwrap_or(usual_id).to_string())?;
            let plain = logical_schema(&Fields::from([columns[at].clone()]));
            Some((at, manifest::partition_value(value, plain.field(0).data_type())?))
        };
        fields.filter_map(identity).collect()
    }

    fn deletion(&self, delete: &Entry, data: &Entry) -> Result<Deletion> {
        let (path, bytes) = (self.resolve(&delete.path)?, delete.bytes);
        if delete.content == Content::Positions {
            return Ok(match delete.offset.filter(|_| delete.format == "PUFFIN") {
                Some(offset) => Deletion::Vector { path, offset },
                None => Deletion::Positions { path, bytes, of: data.path.clone() },
            });
        }
        // A column may have been dropped since.
        let column = |id: &i64| {
            let fields = self.all("schemas").rev().flat_map(|schema| schema["fields"].as_array().into_iter().flatten());
            let field = { fields }.find(|field| field["id"] == *id);
            let field =
                field.ok_or_else(|| unsupported(&self.table.path, "equality deletes on the fields of structs"))?;
            Ok(self.columns(&serde_json::json!({"fields": [field]}))?[0].clone())
        };
        Ok(Deletion::Equal { path, bytes, columns: delete.equality_ids.iter().map(column).collect::<Result<_>>()? })
    }
}
