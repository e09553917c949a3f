//! Reading and writing checkpoints, which hold actions as the rows of a Parquet file.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use arrow::json::writer::LineDelimited;
use arrow::json::{ReaderBuilder, WriterBuilder};
use bytes::Bytes;
use evenkeel_common::plan::{WriteFormat, WriteOptions};
use evenkeel_common::{Error, Result, limits};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::actions::{Action, State};
use crate::formats::write::FileEncoder;
use crate::lake::damaged;

const KINDS: [&str; 6] = ["add", "remove", "metaData", "protocol", "txn", "sidecar"];

/// The actions in a file of a log, which is Parquet or JSON.
pub fn actions(path: &Path, bytes: Bytes) -> Result<Vec<Action>> {
    let of_json = |text: &[u8]| serde_json::Deserializer::from_slice(text).into_iter().collect::<Result<Vec<_>, _>>();
    if path.extension().is_some_and(|suffix| suffix == "json") {
        return of_json(&bytes).map_err(|cause| damaged(path, cause));
    }
    let reader = ParquetRecordBatchReaderBuilder::try_new(bytes).map_err(|cause| damaged(path, cause))?;
    let is_read =
        |parts: &[String]| KINDS.contains(&parts[0].as_str()) && !parts.iter().any(|it| it.ends_with("_parsed"));
    let leaves = reader.parquet_schema().columns().iter().enumerate().filter(|(_, it)| is_read(it.path().parts()));
    let (projection, mut actions) =
        (ProjectionMask::leaves(reader.parquet_schema(), leaves.map(|(at, _)| at)), Vec::new());
    for batch in reader.with_projection(projection).build().map_err(|cause| damaged(path, cause))? {
        limits::check()?;
        // A NULL is left out, and a partition that is missing is NULL.
        let mut text = WriterBuilder::new().build::<_, LineDelimited>(Vec::new());
        batch.and_then(|batch| text.write(&batch)).map_err(|cause| damaged(path, cause))?;
        actions.extend(of_json(&text.into_inner()).map_err(|cause| damaged(path, cause))?);
    }
    Ok(actions)
}

fn schema() -> Schema {
    let of = |data_type: DataType| move |name: &str| Field::new(name, data_type.clone(), true);
    let (text, long, int, truth) =
        (of(DataType::Utf8), of(DataType::Int64), of(DataType::Int32), of(DataType::Boolean));
    let (key, list) = (Field::new("key", DataType::Utf8, false), |name| Field::new_list(name, text("element"), true));
    let map = |name| Field::new_map(name, "key_value", key.clone(), text("value"), false, true);
    let group = |name, fields: Vec<Field>| Field::new_struct(name, fields, true);
    let file =
        |own: Vec<Field>| [vec![text("path"), map("partitionValues"), long("size"), truth("dataChange")], own].concat();
    let format = group("format", vec![text("provider"), map("options")]);
    let about = [text("id"), text("name"), text("description"), format, text("schemaString"), list("partitionColumns")];
    let versions = [int("minReaderVersion"), int("minWriterVersion"), list("readerFeatures"), list("writerFeatures")];
    Schema::new(vec![
        group("add", file(vec![long("modificationTime"), text("stats")])),
        group("remove", file(vec![long("deletionTimestamp")])),
        group("metaData", [&about[..], &[map("configuration"), long("createdTime")]].concat()),
        group("protocol", versions.to_vec()),
        group("txn", vec![text("appId"), long("version"), long("lastUpdated")]),
    ])
}

/// A checkpoint of a table without deletion vectors.
pub fn encode(state: &State) -> Result<Bytes> {
    let mut actions = vec![
        Action { protocol: state.protocol.clone(), ..Action::default() },
        Action { meta_data: state.metadata.clone(), ..Action::default() },
    ];
    actions.extend(state.transactions.values().map(|txn| Action { txn: Some(txn.clone()), ..Action::default() }));
    actions.extend(state.files.values().map(|file| Action { add: Some(file.clone()), ..Action::default() }));
    actions.extend(state.removed.values().map(|file| Action { remove: Some(file.clone()), ..Action::default() }));
    let (schema, options) = (Arc::new(schema()), WriteOptions::new(WriteFormat::Parquet));
    let mut decoder = ReaderBuilder::new(schema.clone()).build_decoder()?;
    let mut file = FileEncoder::new("".as_ref(), &schema, &options, None)?;
    for some in actions.chunks(1024) {
        decoder.serialize(some)?;
        file.write(&decoder.flush()?.ok_or_else(|| Error::internal("actions gave no rows"))?)?;
    }
    Ok(file.finish()?.0)
}
